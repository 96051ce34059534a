"""Branch and bound over any relaxation. Any number of threads may work on one tree."""

from __future__ import annotations

import heapq
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Reals
from manyflow.rounding import round_towards_zero
from manyflow.search.result import Status
from manyflow.search.tracker import Tracker
from manyflow.solvers.program import Program
from manyflow.tolerances import CANCELLATION, WHOLE

_MOST_PROPAGATIONS = 10

Start = TypeVar("Start")


class Branch(NamedTuple):
    direction: int
    """0 for down, and 1 for up."""
    integer: int
    distance: float
    """How far the integer had to move."""


@dataclass(frozen=True, eq=False)
class Node(Generic[Start]):
    bound: float
    lower: Reals
    upper: Reals
    """Of the integers."""
    start: Start
    """Where its parent ended."""
    branch: Branch | None = None
    rules: tuple | None = None
    """Restrictions beyond the box, for a relaxation that divides its nodes in ways of its own."""

    @property
    def is_leaf(self) -> bool:
        return self.rules is None and bool((self.lower == self.upper).all())

    def fix_by_reduced_cost(self, reduced: Floats, room: float) -> Node[Start]:
        """Reduced-cost fixing: no integer leaves its cheaper end by more than the `room` pays."""
        if not 0 < room < math.inf:
            return self
        cheapest = np.where(reduced > 0, self.lower, self.upper)
        with np.errstate(divide="ignore", invalid="ignore"):
            farthest = np.where(
                np.isfinite(cheapest), cheapest + round_towards_zero(room / reduced), np.nan
            )
        upper = np.where(reduced > 0, np.fmin(self.upper, farthest), self.upper)
        lower = np.where(reduced < 0, np.fmax(self.lower, farthest), self.lower)
        kind = self.lower.dtype
        return replace(self, lower=lower.astype(kind), upper=upper.astype(kind))


@dataclass
class Frontier(Generic[Start]):
    """The open nodes, least bound first, and the least bound of what has been closed."""

    closed: float = math.inf
    _heap: list[tuple[float, int, Node[Start]]] = field(default_factory=list)
    _count: int = 0

    def __len__(self) -> int:
        return len(self._heap)

    @property
    def bound(self) -> float:
        return min(self.closed, self._heap[0][0]) if self._heap else self.closed

    def push(self, node: Node[Start]) -> None:
        self._count += 1
        heapq.heappush(self._heap, (node.bound, self._count, node))

    def pop(self) -> Node[Start]:
        return heapq.heappop(self._heap)[2]

    def close(self, bound: float) -> None:
        self.closed = min(self.closed, bound)

    def restart_from(self, start: Start, kept: int) -> None:
        """All but so many of the first nodes give up their own starts for this one."""
        self._heap.sort()
        self._heap[kept:] = [
            (bound, count, replace(node, start=start)) for bound, count, node in self._heap[kept:]
        ]


class PseudoCosts:
    """The mean rise of the bound for a unit of each integer, down and up.

    One that has not been branched on is taken to be like the others, in proportion to its `prior`.
    """

    def __init__(self, prior: Floats) -> None:
        self._prior = prior
        self._gains, self._branchings = np.zeros((2, 2, len(prior)))

    def learn(self, branch: Branch | None, gain: float) -> None:
        """From the rise of the bound after a branch."""
        if branch is not None and math.isfinite(gain):
            direction, integer, distance = branch
            self._gains[direction, integer] += max(gain, 0) / max(distance, 0.01)
            self._branchings[direction, integer] += 1

    def scores(self, distances: Floats) -> Floats:
        """The product of each integer's expected gains, if it must move so far down and up."""
        usual = self._gains.sum(axis=1) / np.maximum(self._branchings @ self._prior, 1e-300)
        usual = np.where(usual > 0, usual, usual.max() or 1.0)[:, None] * self._prior
        known = self._branchings > 0
        expected = distances * np.where(known, self._gains / np.maximum(self._branchings, 1), usual)
        return np.maximum(expected, 1e-3 * usual * distances).prod(axis=0)

    def children(self, node: Node[Start], values: Floats) -> list[Node[Start]]:
        """By the product rule. The nearer one is first."""
        values = np.clip(values, node.lower, node.upper)
        below = np.minimum(np.floor(values + WHOLE), node.upper - 1.0)
        distances = np.array([values - below, below + 1 - values]).clip(0)
        integer = int(np.argmax(np.where(node.lower < node.upper, self.scores(distances), -1)))

        children = []
        for direction in np.argsort(distances[:, integer]).tolist():
            lower, upper = node.lower.copy(), node.upper.copy()
            (upper, lower)[direction][integer] = below[integer] + direction
            branch = Branch(direction, integer, float(distances[direction, integer]))
            children.append(replace(node, lower=lower, upper=upper, branch=branch))
        return children


def propagated(node: Node[Start], matrix: sparse.coo_array, sides: Floats) -> Node[Start] | None:
    """With the bounds that matrix @ integers <= sides leaves, or None if that cannot be met."""
    lower, upper, rising = node.lower.astype(float), node.upper.astype(float), matrix.data > 0
    for _ in range(_MOST_PROPAGATIONS if len(sides) else 0):
        cheapest = np.where(rising, lower[matrix.col], upper[matrix.col])
        least = matrix.data * cheapest
        slack = sides - np.bincount(matrix.row, least, len(sides))
        slack += CANCELLATION * np.bincount(matrix.row, np.abs(least), len(sides))
        if (slack < 0).any() or (lower > upper).any():
            return None
        with np.errstate(invalid="ignore"):
            farthest = cheapest + round_towards_zero(slack[matrix.row] / matrix.data)
        before = np.r_[lower, upper]
        np.fmin.at(upper, matrix.col[rising], farthest[rising])
        np.fmax.at(lower, matrix.col[~rising], farthest[~rising])
        if (before == np.r_[lower, upper]).all():
            break
    if (lower > upper).any():
        return None
    return replace(node, lower=lower.astype(node.lower.dtype), upper=upper.astype(node.lower.dtype))


def rows_on_integers(program: Program) -> tuple[sparse.coo_array, Floats]:
    """The linear rows that hold nothing but integer columns, as matrix @ integers <= sides."""
    pure = abs(program.matrix) @ ~program.integer == 0
    pure[program.nonlinear.row[program.nonlinear.row >= 0]] = False
    matrix = program.matrix[pure][:, program.integer]
    matrix = sparse.vstack([matrix, -matrix], format="csr")
    sides = np.r_[program.row_upper[pure], -program.row_lower[pure]]
    matrix.eliminate_zeros()
    return matrix[np.isfinite(sides)].tocoo(), sides[np.isfinite(sides)]


def no_rows(integers: int) -> tuple[sparse.coo_array, Floats]:
    """In place of `rows_on_integers`."""
    return sparse.coo_array((0, integers)), np.zeros(0)


MEMORY = 400e6
"""Bytes for the open nodes: half for their warm starts, and half for the nodes themselves."""
_NODE_BYTES = 600  # Besides its bounds.


@dataclass(frozen=True, eq=False)
class NodeBound(Generic[Start]):
    """What a relaxation finds at a node."""

    bound: float
    """Infinite if the node has no solution."""
    values: Floats
    """Of the integers, or an estimate of them."""
    start: Start
    """A warm start for the node's children: a tuple of arrays."""
    tangent: tuple[float, Floats] | None = None
    """A bound, and the integers' reduced costs that go with it, for reduced-cost fixing."""
    rules: Sequence[object] | None = None
    """One for each child, if the relaxation divides the node itself. An empty list closes it."""
    box: tuple[Reals, Reals] | None = None
    """Narrower bounds on the integers, outside of which nothing beats the cutoff."""


class Relaxation(Protocol[Start]):
    """A bound and a point for a node's box, from a warm start. Each thread has its own."""

    def solve(self, node: Node[Start], cutoff: float) -> NodeBound[Start]:
        """It may stop as soon as its bound reaches the `cutoff`."""

    def settle(self, leaf: Node[Start]) -> float:
        """With every integer fixed: offer the best solution, and return a bound on its cost."""


NodeHeuristic = Callable[[Node, Floats], None]
"""Tries for a solution near the values that the relaxation has at a node."""


class Tree(Generic[Start]):
    """Best bound first, and depth first until there is a solution or once the memory is used up.

    `rows` hold only integers, as `rows_on_integers` gives them, and narrow each node. No solution
    costs as much as the `ceiling`.
    """

    def __init__(
        self,
        root: Node[Start],
        tracker: Tracker,
        branching: PseudoCosts,
        rows: tuple[sparse.coo_array, Floats],
        heuristics: Sequence[NodeHeuristic] = (),
        ceiling: float = math.inf,
    ) -> None:
        self._root, self._tracker, self._branching = root, tracker, branching
        self._rows, self._heuristics, self._ceiling = rows, heuristics, ceiling
        self._frontier, self._lock = Frontier[Start](), threading.Lock()
        self._frontier.push(root)
        self._taken: dict[int, list[Node[Start]]] = {}
        """What each thread is working on, the next node last."""
        self._most_nodes = MEMORY / 2 / (_NODE_BYTES + root.lower.nbytes + root.upper.nbytes)
        self._starts = self.nodes = 0

    @property
    def bound(self) -> float:
        with self._lock:
            taken = (node.bound for stack in self._taken.values() for node in stack)
            return min([self._frontier.bound, *taken])

    @property
    def is_done(self) -> bool:
        with self._lock:
            return not (self._frontier or any(self._taken.values()))

    @property
    def is_infeasible(self) -> bool:
        """Whether it has proved that there is no solution."""
        return self._tracker.objective == math.inf and self.bound >= self._ceiling

    def search(self, relaxation: Relaxation[Start], most_nodes: int) -> Status:
        """The whole search on this thread, with an iteration for each node."""
        for _ in range(most_nodes):
            self.visit(relaxation)
            if self.is_infeasible:
                return "infeasible"
            self.raise_bound()
            if status := self._tracker.step():
                return status
            if self.is_done:
                return "stalled"
        return "iteration_limit"

    def raise_bound(self) -> None:
        """Tell the tracker the least bound of any node."""
        if not self.is_infeasible:
            self._tracker.raise_bound(min(self.bound, self._tracker.objective))

    def plunge(self, relaxation: Relaxation[Start], stop: Callable[[], bool]) -> None:
        """From the best node, follow the nearer children for as long as there are any."""
        while self.visit(relaxation, plunging=True) and self._taken[threading.get_ident()]:
            if stop():
                return

    def visit(self, relaxation: Relaxation[Start], plunging: bool = False) -> bool:
        """Solve one node. Returns False if there is none for this thread."""
        with self._lock:
            stack = self._taken.setdefault(threading.get_ident(), [])
            if not stack and not self._frontier:
                return False
            if not stack:
                stack.append(self._frontier.pop())
            self.nodes += 1
        children, closed = self._expand(stack[-1], relaxation)
        with self._lock:
            self._frontier.close(closed)
            stack[-1:] = reversed(children)
            diving = 1 if children and (plunging or self._tracker.objective == math.inf) else 0
            while len(stack) > diving and len(self._frontier) < self._most_nodes:
                self._frontier.push(stack.pop(-1 - diving))
            if children:
                self._count_start(children[0].start)
        return True

    def _expand(
        self, node: Node[Start], relaxation: Relaxation[Start]
    ) -> tuple[list[Node[Start]], float]:
        """Its children, the more promising first, and the least bound of what it has cut off."""
        if node.bound >= self._cutoff:
            return [], node.bound
        if (narrowed := propagated(node, *self._rows)) is None:
            return [], math.inf
        if narrowed.is_leaf:
            return [], max(node.bound, relaxation.settle(narrowed))
        found = relaxation.solve(narrowed, self._cutoff)
        bound, cutoff, closed = max(node.bound, found.bound), self._cutoff, math.inf
        self._branching.learn(node.branch, min(bound, cutoff) - node.bound)
        if bound >= cutoff:
            return [], bound
        solved = replace(narrowed, bound=bound, start=found.start, branch=None)
        if found.box is not None:
            solved = replace(solved, lower=found.box[0], upper=found.box[1])
        if found.tangent is not None:
            height, reduced = found.tangent
            solved = solved.fix_by_reduced_cost(reduced, cutoff - height)
        if (solved.lower > narrowed.lower).any() or (solved.upper < narrowed.upper).any():
            closed = cutoff
        for heuristic in self._heuristics:
            heuristic(solved, found.values)
        if found.rules is not None:
            children = [replace(solved, rules=(*(node.rules or ()), rule)) for rule in found.rules]
            return children, closed if children else min(closed, bound)
        if (solved.lower == solved.upper).all():
            return [solved], closed
        return self._branching.children(solved, found.values), closed

    @property
    def _cutoff(self) -> float:
        return min(self._tracker.cutoff, self._ceiling)

    def _count_start(self, start: Any) -> None:
        """When warm starts fill their memory, the worse half of the nodes go back to the root's."""
        self._starts += 1
        most = MEMORY / 2 / max(sum(getattr(part, "nbytes", 0) for part in start), 1)
        if self._starts > most:
            self._starts = int(most / 2)
            self._frontier.restart_from(self._root.start, kept=self._starts)
