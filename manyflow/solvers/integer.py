"""A program with integer columns: the nodes of its tree, and the checks on a solver's own tree."""

import time
from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.rounding import round_down, round_up
from manyflow.solvers.base import Backend, Outcome, Request
from manyflow.solvers.branching import Branching
from manyflow.solvers.continuous import TIGHTEST, ContinuousSolve
from manyflow.solvers.feasibility import feasible_point
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program
from manyflow.solvers.scaled_backend import ScaledBackend
from manyflow.solvers.units import Units, power_of_two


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
