"""Branch and bound over any relaxation. Any number of threads may work on one tree."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol

from scipy import sparse

from manyflow.arrays import Floats
from manyflow.search.branching import Frontier, Node, PseudoCosts, Start, propagated
from manyflow.search.result import Status
from manyflow.search.tracker import Tracker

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

    def visit(self, relaxation: Relaxation[Start]) -> bool:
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
            diving = 1 if children and self._tracker.objective == math.inf else 0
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
        self._branching.learn(node, min(bound, cutoff))
        if bound >= cutoff:
            return [], bound
        solved = replace(narrowed, bound=bound, start=found.start, branch=None)
        if found.tangent is not None:
            height, reduced = found.tangent
            solved = solved.fix_by_reduced_cost(reduced, cutoff - height)
            if (solved.lower > narrowed.lower).any() or (solved.upper < narrowed.upper).any():
                closed = cutoff
        for heuristic in self._heuristics:
            heuristic(solved, found.values)
        return [solved] if solved.is_leaf else self._branching.children(
            solved, found.values
        ), closed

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
