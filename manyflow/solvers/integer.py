"""A program with integer columns: the checks on a solver's own tree, and a tree to mend it."""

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
from manyflow.solvers.base import Backend, Outcome, Request, Termination
from manyflow.solvers.continuous import TIGHTEST, ContinuousSolve
from manyflow.solvers.feasibility import feasible_point
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program
from manyflow.solvers.scaled_backend import ScaledBackend
from manyflow.solvers.units import Units, power_of_two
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


class IntegerSolve:
    """A solver with a tree of its own usually settles the root. Any other solves relaxations."""

    def __init__(self, program: Program, first: ScaledBackend, simplex: type[Backend]) -> None:
        self._program, self._scaled, self._simplex = program, first, simplex
        self._kind, self._nonconvex = type(first.backend), first.backend.nonconvex
        self._columns = np.flatnonzero(program.integer)
        self._relaxed = replace(program, integer=np.zeros_like(program.integer))
        self._whole: Outcome | None = None
        """The last answer of the solver's tree, if it was whole and feasible as it stood."""

    def run(self, request: Request) -> Outcome:
        deadline, convex = time.perf_counter() + request.time_limit, not len(self._nonconvex)
        if not self._program.undecided.any():  # So the outcome has duals.
            fixed = self._program.lower[self._columns]
            return self._continuous(fixed, fixed, request).run()
        has_tree = "integer" in self._kind.takes
        big_m = self._scaled.units.big_m_columns(self._program)[self._columns]

        def relax(lower: Floats, upper: Floats, request: Request) -> Outcome:
            # Solvers' trees prune optima away while a very big M is in play.
            trusted = has_tree and not (big_m & (lower < upper)).any()
            return (self._search if trusted else self._relax)(lower, upper, request)

        tree = Branching(self._program, relax, self._complete, convex, first=big_m)
        if has_tree and big_m.any():
            tree.offer(self._guess(request))
        return tree.solve(request.until(deadline))

    def _guess(self, request: Request) -> Outcome:
        """A first incumbent from the solver's own tree, whose bound is not believed."""
        deadline, watch = time.perf_counter() + request.time_limit, request.watch
        if watch is not None:
            request = replace(request, watch=lambda best: watch(replace(best, bound=-np.inf)))
        lower, upper = self._program.lower[self._columns], self._program.upper[self._columns]
        x = self._own_tree(lower, upper, replace(request, time_limit=request.time_limit / 2)).x
        if x is None:
            return Outcome("stalled")
        fixed = np.clip(np.round(x[self._columns]), round_up(lower), round_down(upper))
        return self._complete(fixed, fixed, replace(request, watch=None).until(deadline))

    def _continuous(self, lower: Floats, upper: Floats, request: Request) -> ContinuousSolve:
        lowers, uppers = self._program.lower.copy(), self._program.upper.copy()
        lowers[self._columns], uppers[self._columns] = lower, upper
        node = self._relaxed.with_vectors(lower=lowers, upper=uppers)
        # A fixed integer is a constant, so its entries must not set the unit of a row.
        fixed = replace(node, integer=self._program.integer & (lowers == uppers))
        units = Units.of(fixed, self._scaled.units.columns)
        scaled = ScaledBackend(self._kind, node, units, self._nonconvex)
        request = replace(request, gap=request.gap / 4, better=None, afresh=False)
        return ContinuousSolve(node, scaled, self._simplex, request)

    def _complete(self, lower: Floats, upper: Floats, request: Request) -> Outcome:
        whole = self._whole
        if whole is not None and whole.x is not None and request.start is whole.x:
            return whole
        return self._continuous(lower, upper, request).run()

    def _relax(self, lower: Floats, upper: Floats, request: Request) -> Outcome:
        deadline, watch = time.perf_counter() + request.time_limit, request.watch
        if watch is not None:
            request = replace(
                request, watch=lambda best: watch(Outcome(best.status, bound=best.bound))
            )
        outcome = self._continuous(lower, upper, request).run()
        if outcome.status == "unbounded":
            return self._unbounded(lower, upper, request.until(deadline))
        return outcome

    def _search(self, lower: Floats, upper: Floats, request: Request) -> Outcome:
        """The solver's own tree over one node."""
        deadline = time.perf_counter() + request.time_limit
        claim = self._own_tree(lower, upper, request)
        if claim.status == "optimal" and (cost := self._finer_cost_unit(claim.objective)):
            units = replace(self._scaled.units, cost=cost)
            self._scaled = ScaledBackend(self._kind, self._program, units, self._nonconvex)
            claim = self._own_tree(lower, upper, replace(request, start=claim.x).until(deadline))
        found = self._checked(claim)
        is_whole = claim.x is not None and not (claim.x[self._columns] % 1).any()
        if claim.status == "optimal" and is_whole and found.x is None:
            # No integer is to blame, so the tolerance on rows is.
            tighter = replace(request, tolerance=TIGHTEST).until(deadline)
            if (again := self._own_tree(lower, upper, tighter)).x is not None:
                claim, found = again, self._checked(again)
        if claim.status == "unbounded":
            return self._unbounded(lower, upper, request.until(deadline))
        if self._is_refuted(claim, lower, upper, request.start):
            return self._relax(lower, upper, request.until(deadline))
        if found.x is not None and abs(found.objective - claim.objective) <= 1e-10 * abs(
            claim.objective
        ):
            self._whole = found
            return found
        return claim

    def _own_tree(self, lower: Floats, upper: Floats, request: Request) -> Outcome:
        program, columns, watch = self._program, self._columns, request.watch
        seen = Outcome("interrupted")
        checked = seen

        def watch_checked(best: Outcome) -> bool:
            nonlocal seen, checked
            if best.objective != seen.objective:
                seen, checked = best, self._checked(best)
            return watch is not None and watch(replace(checked, bound=best.bound))

        request = replace(request, watch=watch_checked if watch else None)
        if (lower == program.lower[columns]).all() and (upper == program.upper[columns]).all():
            return self._scaled.solve(request)
        self._scaled.set_bounds(columns, lower, upper)
        try:
            return self._scaled.solve(replace(request, better=None))
        finally:
            self._scaled.set_bounds(columns, program.lower[columns], program.upper[columns])

    def _checked(self, claim: Outcome) -> Outcome:
        units = self._scaled.units.columns
        if claim.x is None or (x := feasible_point(self._program, claim.x, units)) is None:
            return Outcome(claim.status, bound=claim.bound, message=claim.message)
        return replace(claim, x=x, objective=self._program.evaluate(x)[0])

    def _finer_cost_unit(self, objective: float) -> float | None:
        """A tree prunes by an absolute tolerance, which must be small beside the objective."""
        units = self._scaled.units
        costs = np.abs(self._program.cost * units.columns)
        size = max(abs(objective), costs[costs > 0].min(initial=units.cost), 1e-12 * costs.max())
        return float(power_of_two(np.array(size / 16))) if size < units.cost / 16 else None

    def _is_refuted(
        self, claim: Outcome, lower: Floats, upper: Floats, start: Floats | None
    ) -> bool:
        """Whether the start is a feasible point of this node that the claim says cannot exist."""
        if start is None or (known := self._checked(Outcome("stalled", start))).x is None:
            return False
        values = known.x[self._columns]
        inside = bool((lower <= values).all() and (values <= upper).all())
        slack = 1e-6 * max(abs(known.objective), self._scaled.units.cost)
        return inside and (claim.status == "infeasible" or claim.bound > known.objective + slack)

    def _unbounded(self, lower: Floats, upper: Floats, request: Request) -> Outcome:
        """An unbounded relaxation makes an unbounded program only with a ray and a whole point."""
        deadline, watch = time.perf_counter() + request.time_limit, request.watch
        has_ray = self._continuous(lower, upper, request).has_ray(self._scaled.units)
        doubt = Outcome("stalled", message="the relaxation seems unbounded, but has no ray")
        if not (self._program.cost.any() or OBJECTIVE in self._program.nonlinear.row):
            return doubt
        rows_only, units = self._program.without_objective(), self._scaled.units
        kind = self._kind if rows_only.nonlinear else self._simplex
        scaled = ScaledBackend(kind, rows_only, units, self._nonconvex)
        blind = replace(request, better=None, watch=watch and (lambda _: watch(Outcome("stalled"))))
        found = IntegerSolve(rows_only, scaled, self._simplex).run(blind.until(deadline))
        if found.x is None:
            return Outcome(found.status, message=found.message)
        return Outcome("unbounded") if has_ray else doubt
