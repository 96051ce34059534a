"""A continuous program, solved again and again until the answer stands our own checks."""

import math
import time
from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.solvers import checks
from manyflow.solvers.base import Backend, Outcome, Request
from manyflow.solvers.checks import assess, is_closed
from manyflow.solvers.feasibility import feasible_point
from manyflow.solvers.program import Program
from manyflow.solvers.scaled_backend import ScaledBackend
from manyflow.solvers.units import Units

TIGHTEST = 1e-10
"""The least tolerance that the simplex solvers take."""

_REFITS = 3
_NO_ROWS = np.zeros(0, int)
_FINAL = ("time_limit", "interrupted")


class ContinuousSolve:
    """`simplex` is the back end for the linear programs that look for evidence."""

    def __init__(
        self, program: Program, first: ScaledBackend, simplex: type[Backend], request: Request
    ) -> None:
        self._program, self._first, self._simplex, self._request = program, first, simplex, request
        self._kind, self._nonconvex = type(first.backend), first.backend.nonconvex
        self._convex = not len(self._nonconvex)
        self._deadline = time.perf_counter() + request.time_limit
        self._interrupted = False

    def run(self) -> Outcome:
        """As asked, then at the tightest tolerance, then in units refitted to the last answer."""
        program, request, scaled = self._program, self._request, self._first
        best, refits, sought = Outcome("stalled"), 0, False
        while True:
            claim, units = scaled.solve(request), scaled.units
            found = assess(program, claim, units.columns, request.gap, self._convex)
            if not refits and claim.bound > found.bound:
                found = replace(found, bound=claim.bound)
            before, best = best, _merged(best, found)
            if self._convex and is_closed(program, best, request.gap):
                return Outcome("optimal", best.x, best.objective, best.bound, best.duals)
            if claim.status in _FINAL:
                return replace(best, status=claim.status)
            if found.status == "local" and found.x is not None:
                if refits or _fits(units, found.x):
                    return replace(found, message="")
            elif claim.status == "unbounded":
                if self._is_unbounded(claim, units):
                    return Outcome("unbounded")
            elif best.x is None and self._has_farkas_ray(claim, units):
                return Outcome("infeasible")
            can_tighten = self._kind.keeps_basis and request.tolerance > TIGHTEST
            if best.x is None and not sought and (claim.x is None or not can_tighten):
                sought = True
                if self._is_infeasible(units):
                    return Outcome("infeasible")
            # At an optimum of zero no relative gap closes, so the cost's unit is the measure.
            at_zero = best.objective - best.bound <= 1e-12 * units.cost
            patience = 0 if claim.status == "iteration_limit" else 1
            hopeless = refits > patience and not _width(best) < _width(before) / 2
            last = refits == _REFITS or hopeless or (claim.x is None and refits > 0)
            if best.x is not None and at_zero and (last or _fits(units, best.x)):
                return replace(best, status="optimal", message="")
            if self._interrupted or time.perf_counter() >= self._deadline:
                return replace(best, status="interrupted" if self._interrupted else "time_limit")
            if last:
                return self._given_up(best, claim)
            request = replace(request, tolerance=TIGHTEST, afresh=False).until(self._deadline)
            if not can_tighten:
                refits += 1
                scaled = ScaledBackend(
                    self._kind, program, self._refit(units, claim), self._nonconvex
                )
                request = self._again(request, claim, best)

    def _refit(self, units: Units, claim: Outcome) -> Units:
        if claim.x is None or not np.isfinite(claim.x).all():
            return Units.of(self._program, self._program.column_scale)
        return units.refitted(self._program, claim.x)

    def _again(self, request: Request, claim: Outcome, best: Outcome) -> Request:
        """The watcher goes on seeing what was checked, and a local search goes on from its end."""
        watch = self._request.watch
        start = claim.x if claim.status == "local" else request.start
        return replace(request, start=start, watch=(lambda _: watch(best)) if watch else None)

    def _given_up(self, best: Outcome, claim: Outcome) -> Outcome:
        if best.status == "local" and best.x is not None:
            return best
        if claim.status == "iteration_limit":
            return replace(best, status=claim.status)
        fault = "its duals leave a gap" if best.x is not None else "its point breaks a row"
        if claim.status in ("infeasible", "unbounded"):
            fault = "no evidence for that was found"
        doubt = f"{self._kind.name} reported {claim.status}, but {fault}"
        return replace(best, status="stalled", message=claim.message or doubt)

    def _has_farkas_ray(self, claim: Outcome, units: Units) -> bool:
        if claim.status != "infeasible" or claim.duals is None or not self._convex:
            return False
        return checks.is_farkas_ray(self._program, claim.duals, units, claim.x)

    def _is_infeasible(self, units: Units) -> bool:
        """By the linear rows alone, or else with the convex ones."""
        program = self._program
        if checks.has_broken_constant_row(program, units):
            return True
        every = np.arange(program.row_count)
        linear, convex = (
            np.setdiff1d(every, out) for out in (program.nonlinear.row, self._nonconvex)
        )
        trials = [(self._simplex, linear)]
        if len(convex) > len(linear):
            trials.append((self._kind, convex))
        for kind, rows in trials:
            if not len(rows):
                continue
            part, its_units = program.only_rows(rows), replace(units, rows=units.rows[rows])
            claim = self._auxiliary(kind, *checks.elastic(part, its_units), gap=1e-3)
            if claim.x is not None and claim.duals is not None:
                x = claim.x[: len(program.cost)]
                if checks.is_farkas_ray(part, claim.duals, its_units, x):
                    return True
        return False

    def _is_unbounded(self, claim: Outcome, units: Units) -> bool:
        program = self._program
        if (
            program.nonlinear
            and claim.x is not None
            and checks.has_diverged(program, claim.x, units)
        ):
            return True
        if not self.has_ray(units):
            return False
        rows_only = program.without_objective()
        kind = self._kind if rows_only.nonlinear else self._simplex
        x = self._auxiliary(kind, rows_only, units).x
        return x is not None and feasible_point(program, x, units.columns) is not None

    def has_ray(self, units: Units) -> bool:
        """Whether the cost falls without end from any feasible point."""
        cone = checks.directions(self._program, units)
        ray = self._auxiliary(self._simplex, cone, Units.of(cone, units.columns)).x
        return ray is not None and checks.is_descent_ray(cone, ray, units)

    def _auxiliary(
        self, kind: type[Backend], program: Program, units: Units, gap: float = 1e-9
    ) -> Outcome:
        watch = self._request.watch

        def stop(_: Outcome) -> bool:
            self._interrupted |= watch is not None and watch(Outcome("interrupted"))
            return self._interrupted

        request = Request(gap, threads=self._request.threads, tolerance=TIGHTEST)
        request = replace(request, watch=stop if watch else None).until(self._deadline)
        return ScaledBackend(kind, program, units, _NO_ROWS).solve(request)


def _merged(old: Outcome, new: Outcome) -> Outcome:
    """The better point with its own duals, and the better bound."""
    best = old if old.objective < new.objective and _width(old) <= _width(new) else new
    bound = min(max(old.bound, new.bound), best.objective)
    return best if bound == best.bound else replace(best, bound=bound)


def _width(outcome: Outcome) -> float:
    return math.inf if outcome.x is None else outcome.objective - outcome.bound


def _fits(units: Units, x: Floats) -> bool:
    """Whether the point is large enough, in these units, for a solver's tolerances to see it."""
    largest = (np.abs(x) / units.columns).max()
    return bool(largest == 0 or largest > 1e-3)
