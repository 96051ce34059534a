"""Branch and bound over the outer engine, which keeps its paths from node to node."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.decomposition.path_newton import certificate
from manyflow.decomposition.path_newton.outer_engine import OuterEngine, State
from manyflow.runs.result import Progress, Status
from manyflow.runs.tracker import Tracker
from manyflow.solvers.program import Program

_WHOLE = 1e-6
_NODE_ROUNDS = 200
_ROUNDING_EVERY = 10  # Nodes.
_MOST_PROPAGATIONS = 10


@dataclass(order=True)
class Node:
    bound: float
    order: int
    lower: Floats = field(compare=False)
    upper: Floats = field(compare=False)
    """Of the integers."""
    start: State = field(compare=False)
    """Where its parent ended."""
    branch: tuple[int, int, float] | None = field(default=None, compare=False)
    """The direction (0 for down), the integer, and how far that had to move."""


class Tree:
    """Best bound first, after a dive for the first solution. It branches by pseudo-costs.

    A node's bound is the Lagrangian's, so it holds however roughly the node was solved. A solution
    always comes from a solve with every integer fixed.
    """

    def __init__(self, engine: OuterEngine, tracker: Tracker) -> None:
        self.engine, self.tracker, coupled = engine, tracker, engine.coupled
        self.integers = np.flatnonzero(coupled.rest.integer[coupled.free])
        """Among the free columns."""
        self._bounds, self._order = engine.bounds, count()
        self._rows = _rows_on_integers(coupled.rest)
        self._closed = math.inf
        """The least bound of the nodes that are done with."""
        self._tried: dict[bytes, float] = {}
        self._gains, self._branchings = np.zeros((2, 2, len(self.integers)))
        lower, upper = (bound[self.integers] for bound in engine.bounds)
        root = np.ceil(lower - _WHOLE), np.floor(upper + _WHOLE)
        self._open = [Node(-math.inf, next(self._order), *root, engine.state())]

    def search(self, most_nodes: int) -> Status:
        tracker, dive = self.tracker, None
        if self.engine.earlier is not None:
            self._try(np.round(self.engine.earlier.free[self.integers]), self._open[0])
        for turn in range(most_nodes):
            node = dive or heapq.heappop(self._open)
            children = self._visit(node, rounds_off=turn % _ROUNDING_EVERY == 0)
            dive = children.pop(0) if children and tracker.objective == math.inf else None
            for child in children:
                heapq.heappush(self._open, child)
            waiting = [other.bound for other in (*self._open[:1], dive) if other is not None]
            if (bound := min([self._closed, tracker.objective, *waiting])) == math.inf:
                return "infeasible"
            tracker.raise_bound(bound)
            if status := tracker.step():
                return status
            if not waiting:
                return "stalled"
        return "iteration_limit"

    @property
    def _cutoff(self) -> float:
        best = self.tracker.objective
        return best - 0.999 * self.tracker.settings.gap * abs(best) if best < math.inf else best

    def _visit(self, node: Node, rounds_off: bool) -> list[Node]:
        """Its children, the more promising first."""
        if (box := _propagated(self._rows, node.lower, node.upper)) is None:
            return []
        node = replace(node, lower=box[0], upper=box[1])
        if node.bound >= self._cutoff:
            return self._close(node.bound)
        if (node.lower == node.upper).all():
            return self._close(max(node.bound, self._try(node.lower, node)))

        bound = max(node.bound, self._solve(node, self._is_decided).bound)
        self._learn(node, bound)
        if bound >= self._cutoff:
            return self._close(bound)
        node, values = replace(node, bound=bound, start=self.engine.state()), self._values()
        node = self._without_dear_values(node)
        if _fractionality(values).max() <= _WHOLE:
            self._try(np.round(values), node)
        elif rounds_off:
            self._round_off(values, node)
        if (node.lower == node.upper).all():
            return [replace(node, branch=None)]
        return self._children(node, np.clip(values, node.lower, node.upper))

    def _close(self, bound: float) -> list[Node]:
        self._closed = min(self._closed, bound)
        return []

    def _values(self) -> Floats:
        return self.engine.state().free[self.integers]

    def _solve(self, node: Node, is_enough: Callable[[Progress], bool]) -> Tracker:
        """The bound that it returns is infinite if the node is infeasible."""
        lower, upper = (bound.copy() for bound in self._bounds)
        lower[self.integers], upper[self.integers] = node.lower, node.upper
        run = self.tracker.nested(self.tracker.settings.gap / 4, callback=is_enough)
        self.engine.restrict((lower, upper), node.start, run)
        if self.engine.converge(run, _NODE_ROUNDS) == "infeasible":
            run.raise_bound(math.inf)
        return run

    def _is_cut_off(self, now: Progress) -> bool:
        return now.lower_bound is not None and now.lower_bound >= self._cutoff

    def _is_decided(self, now: Progress) -> bool:
        """Or else it cannot be cut off, and more accuracy would hardly change the branching."""
        if now.objective is None or now.lower_bound is None:
            return self._is_cut_off(now)
        room = min(self._cutoff - now.objective, 1e-4 * abs(now.objective))
        return self._is_cut_off(now) or now.objective - now.lower_bound <= room / 10

    def _try(self, values: Floats, node: Node) -> float:
        """Offer the best solution with these integers, and return a bound on it."""
        values = np.clip(values, node.lower, node.upper) + 0.0
        if (key := values.tobytes()) not in self._tried:
            if self.tracker.status:
                return -math.inf
            self._tried[key] = math.inf
            if _propagated(self._rows, values, values) is not None:
                run = self._solve(replace(node, lower=values, upper=values), self._is_cut_off)
                self._tried[key] = run.bound
                if self.tracker.offer(run.objective, run.solution):
                    self.tracker.memory = self.engine.state()._asdict
                    self.tracker.basis = self.engine.basis()
        return self._tried[key]

    def _round_off(self, values: Floats, node: Node) -> None:
        """Try the nearest integers, and the best that the present flows allow."""
        merit, seconds = self.engine.merit, min(self.tracker.remaining, 1.0)
        fitting = certificate.completed(merit, self.engine.bounds, whole_within=seconds)
        if fitting is not None:
            self._try(np.round(fitting[merit.coupled.free][self.integers]), node)
        self._try(np.round(values), node)

    def _without_dear_values(self, node: Node) -> Node:
        """Reduced-cost fixing: the Lagrangian's tangent cuts off the far end of a range."""
        bound, reduced = self.engine.tangent
        reduced = reduced[self.integers]
        if not 0 < (room := self._cutoff - bound) < math.inf:
            return node
        cheapest = np.where(reduced > 0, node.lower, node.upper)
        with np.errstate(divide="ignore", invalid="ignore"):
            farthest = np.where(np.isfinite(cheapest), cheapest + np.trunc(room / reduced), np.nan)
        upper = np.where(reduced > 0, np.fmin(node.upper, farthest), node.upper)
        lower = np.where(reduced < 0, np.fmax(node.lower, farthest), node.lower)
        if (upper < node.upper).any() or (lower > node.lower).any():
            self._close(self._cutoff)
        return replace(node, lower=lower, upper=upper)

    def _learn(self, node: Node, bound: float) -> None:
        if node.branch is not None and math.isfinite(gain := min(bound, self._cutoff) - node.bound):
            direction, integer, distance = node.branch
            self._gains[direction, integer] += max(gain, 0) / max(distance, 0.01)
            self._branchings[direction, integer] += 1

    def _children(self, node: Node, values: Floats) -> list[Node]:
        below = np.minimum(np.floor(values + _WHOLE), node.upper - 1)
        distances = np.array([values - below, below + 1 - values]).clip(0)
        usual = self._gains.sum(axis=1) / np.maximum(self._branchings.sum(axis=1), 1)
        usual = np.where(usual > 0, usual, usual.max() or 1.0)[:, None]
        known = self._branchings > 0
        expected = distances * np.where(known, self._gains / np.maximum(self._branchings, 1), usual)
        score = np.maximum(expected, 1e-3 * usual * distances).prod(axis=0)
        integer = int(np.argmax(np.where(node.lower < node.upper, score, -1)))

        children = []
        for direction in np.argsort(distances[:, integer]).tolist():
            lower, upper = node.lower.copy(), node.upper.copy()
            (upper, lower)[direction][integer] = below[integer] + direction
            branch = direction, integer, float(distances[direction, integer])
            children.append(Node(node.bound, next(self._order), lower, upper, node.start, branch))
        return children


def _fractionality(values: Floats) -> Floats:
    return np.abs(values - np.round(values))


def _rows_on_integers(program: Program) -> tuple[sparse.coo_array, Floats]:
    """The linear rows that hold nothing else, as matrix @ integers <= sides."""
    pure = abs(program.matrix) @ ~program.integer == 0
    pure[program.nonlinear.row[program.nonlinear.row >= 0]] = False
    matrix = program.matrix[pure][:, program.integer]
    matrix = sparse.vstack([matrix, -matrix], format="csr")
    sides = np.r_[program.row_upper[pure], -program.row_lower[pure]]
    matrix.eliminate_zeros()
    return matrix[np.isfinite(sides)].tocoo(), sides[np.isfinite(sides)]


def _propagated(
    rows: tuple[sparse.coo_array, Floats], lower: Floats, upper: Floats
) -> tuple[Floats, Floats] | None:
    """The bounds that those rows leave, such as a budget, or None if they cannot be met."""
    (matrix, sides), lower, upper = rows, lower.copy(), upper.copy()
    rising = matrix.data > 0
    for _ in range(_MOST_PROPAGATIONS):
        cheapest = np.where(rising, lower[matrix.col], upper[matrix.col])
        least = matrix.data * cheapest
        slack = sides - np.bincount(matrix.row, least, len(sides))
        slack += 1e-9 * np.bincount(matrix.row, np.abs(least), len(sides))
        if (slack < 0).any() or (lower > upper).any():
            return None
        with np.errstate(invalid="ignore"):
            farthest = cheapest + np.trunc(slack[matrix.row] / matrix.data)
        before = np.r_[lower, upper]
        np.fmin.at(upper, matrix.col[rising], farthest[rising])
        np.fmax.at(lower, matrix.col[~rising], farthest[~rising])
        if (before == np.r_[lower, upper]).all():
            break
    return (lower, upper) if (lower <= upper).all() else None
