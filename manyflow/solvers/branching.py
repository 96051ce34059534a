"""Branch and bound: over continuous relaxations, or to mend what a solver took for whole."""

import heapq
import math
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.rounding import round_down, round_up
from manyflow.solvers.base import Outcome, Request, Termination
from manyflow.solvers.program import Program
from manyflow.tolerances import SOLVER_GAP

NodeSolver = Callable[[Floats, Floats, Request], Outcome]
"""Solves the program with these lower and upper bounds on its integer columns."""

_NEARLY_WHOLE = 1e-5
_GRACE = 1.0
"""Seconds past the time limit, in which a last point may still be made whole."""


class _SolverNode(NamedTuple):
    bound: float
    order: int
    lower: Floats
    upper: Floats


class Branching:
    """Best bound first, and deepest first among equals, on the most fractional column.

    `relax` gives a node's bound and a point that need not be whole. `complete` is given fixed
    integers, and finds the rest. In a nonconvex program local optima stand in for bounds.
    """

    def __init__(
        self, program: Program, relax: NodeSolver, complete: NodeSolver, convex: bool, first: Bools
    ) -> None:
        """`first` marks those of the integer columns that are to be branched on before the rest."""
        self._relax, self._complete, self._convex, self._first = relax, complete, convex, first
        self._columns = columns = np.flatnonzero(program.integer)
        self._order = count(0, -1)
        lower, upper = round_up(program.lower[columns]), round_down(program.upper[columns])
        self._nodes = [_SolverNode(-math.inf, next(self._order), lower, upper)]
        self._best, self._closed = Outcome("infeasible"), math.inf
        self._trouble = ""

    def offer(self, found: Outcome) -> None:
        """A whole and feasible point, or an outcome with none."""
        if found.objective < self._best.objective:
            self._best = found

    def solve(self, request: Request) -> Outcome:
        deadline, nodes = time.perf_counter() + request.time_limit, self._nodes
        gap = max(request.gap, SOLVER_GAP)
        if (nodes[0].lower > nodes[0].upper).any():
            return Outcome("infeasible")

        def watch(node: Outcome) -> bool:
            return request.watch is not None and request.watch(self._so_far("interrupted", node))

        def watch_completion(_: Outcome) -> bool:
            return watch(Outcome("interrupted"))

        relaxing = replace(request, watch=watch if request.watch else None)
        completing = replace(request, watch=watch_completion if request.watch else None)
        while nodes and not _within(gap, self._best.objective, nodes[0].bound):
            node = nodes[0]
            is_leaf = (node.lower == node.upper).all()
            if is_leaf:
                outcome = self._complete(node.lower, node.upper, completing.until(deadline))
            else:
                outcome = self._relax(node.lower, node.upper, relaxing.until(deadline))
            if outcome.status == "unbounded":
                return Outcome("unbounded")
            stopped = outcome.status in ("time_limit", "interrupted")
            stopped |= outcome.status == "iteration_limit" and request.node_limit is not None
            values = None if outcome.x is None else outcome.x[self._columns]
            whole = outcome if is_leaf else Outcome("stalled")
            if not is_leaf and values is not None and _fraction(values).max() <= _NEARLY_WHOLE:
                fixed = np.round(values)
                last = replace(completing, start=outcome.x, watch=None).until(deadline + _GRACE)
                if stopped:
                    last = replace(last, time_limit=min(last.time_limit, _GRACE))
                whole = self._complete(fixed, fixed, last)
                if whole.status == "unbounded":
                    return Outcome("unbounded")
            self.offer(whole)
            if stopped:
                return self._so_far(outcome.status, Outcome("stalled", bound=outcome.bound))
            heapq.heappop(nodes)
            if outcome.status == "infeasible":
                continue
            estimate = outcome.objective if outcome.status == "local" else outcome.bound
            if estimate > whole.objective + 1e-6 * abs(whole.objective) and self._convex:
                estimate = -math.inf  # The point refutes it.
            node = node._replace(bound=max(node.bound, estimate))
            if outcome.status == "optimal" and _within(
                gap / 100, whole.objective, outcome.objective
            ):
                self._closed = min(self._closed, node.bound)
            elif is_leaf or _within(gap, self._best.objective, node.bound):
                self._close(node, outcome)
            elif values is not None:
                self._branch(node, values)
            elif np.isfinite(node.upper - node.lower).all():
                self._branch(node, (node.lower + node.upper) / 2)
            else:
                self._close(node, outcome)
            if nodes and self._closed < math.inf and request.watch and watch(Outcome("stalled")):
                return self._so_far("interrupted")
        return self._verdict(gap)

    def _close(self, node: _SolverNode, outcome: Outcome) -> None:
        self._closed = min(self._closed, node.bound)
        if outcome.status not in ("optimal", "local"):
            self._trouble = outcome.message or outcome.status

    def _branch(self, node: _SolverNode, values: Floats) -> None:
        """Three ways, so that the nearest whole value is tried first and a dive ends fixed."""
        column = np.argmax(np.where(node.lower < node.upper, _fraction(values) + self._first, -1))
        value = np.clip(np.round(values[column]), node.lower[column], node.upper[column])
        below, above = (node.lower[column], value - 1), (value + 1, node.upper[column])
        for low, high in (below, above, (value, value)):
            if low <= high:
                lower, upper = node.lower.copy(), node.upper.copy()
                lower[column], upper[column] = low, high
                heapq.heappush(
                    self._nodes, _SolverNode(node.bound, next(self._order), lower, upper)
                )

    def _so_far(self, status: Termination, current: Outcome | None = None) -> Outcome:
        """`current` has what is known of the first node: a bound, and perhaps a whole point."""
        best, bounds = self._best, [node.bound for node in self._nodes[:3]]  # The heap's top.
        if current is not None and bounds:
            bounds[0] = max(bounds[0], current.bound)
            if current.x is not None and current.objective < best.objective:
                best = current
        bound = min(self._closed, best.objective, *bounds) if self._convex else -math.inf
        return Outcome(status, best.x, best.objective, bound)

    def _verdict(self, gap: float) -> Outcome:
        found = self._so_far("optimal" if self._convex else "local")
        if found.x is None and self._closed == math.inf:
            return Outcome("infeasible")
        if found.x is None:
            return replace(found, status="stalled", message=self._trouble or "no point was found")
        if self._convex and self._trouble and not _within(gap, found.objective, found.bound):
            return replace(found, status="stalled", message=self._trouble)
        return found


def _fraction(values: Floats) -> Floats:
    return np.abs(values - np.round(values))


def _within(gap: float, objective: float, bound: float) -> bool:
    return objective - max(gap, SOLVER_GAP) * abs(objective) <= bound
