"""The parts of branch and bound: nodes, the frontier, pseudo-cost branching and propagation."""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Reals
from manyflow.rounding import round_towards_zero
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

    @property
    def is_leaf(self) -> bool:
        return bool((self.lower == self.upper).all())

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

    def learn(self, node: Node, bound: float) -> None:
        if node.branch is not None and math.isfinite(gain := bound - node.bound):
            direction, integer, distance = node.branch
            self._gains[direction, integer] += max(gain, 0) / max(distance, 0.01)
            self._branchings[direction, integer] += 1

    def children(self, node: Node[Start], values: Floats) -> list[Node[Start]]:
        """By the product rule. The nearer one is first."""
        values = np.clip(values, node.lower, node.upper)
        below = np.minimum(np.floor(values + WHOLE), node.upper - 1.0)
        distances = np.array([values - below, below + 1 - values]).clip(0)
        usual = self._gains.sum(axis=1) / np.maximum(self._branchings @ self._prior, 1e-300)
        usual = np.where(usual > 0, usual, usual.max() or 1.0)[:, None] * self._prior
        known = self._branchings > 0
        expected = distances * np.where(known, self._gains / np.maximum(self._branchings, 1), usual)
        score = np.maximum(expected, 1e-3 * usual * distances).prod(axis=0)
        integer = int(np.argmax(np.where(node.lower < node.upper, score, -1)))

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
