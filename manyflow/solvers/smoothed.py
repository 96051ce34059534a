"""A program with kinks or barriers, whose solver sees its smooth lifting."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.solvers.base import Outcome, Request, Solver
from manyflow.solvers.lifting import Lifting, lifted
from manyflow.solvers.program import Program

Opener = Callable[[Program], Solver]


def smoothed(program: Program, open_solver: Opener) -> Solver:
    """A solver for the program, by way of its lifting if it needs one."""
    lifting = lifted(program)
    if lifting.program is program:
        return open_solver(program)
    return Smoothed(program, lifting, open_solver)


class Smoothed(Solver):
    """Edits and outcomes are in the original columns and rows.

    New costs and narrower bounds are passed on. After any other edit the program is lifted again.
    """

    def __init__(self, program: Program, lifting: Lifting, open_solver: Opener) -> None:
        super().__init__(program)
        self._open_solver = open_solver
        self._open(lifting)

    def _open(self, lifting: Lifting) -> None:
        self._source, self._lifting = self.program, lifting
        self._inner = self._open_solver(lifting.program)
        self._passed_on = self.program

    def _solve(self, request: Request) -> Outcome:
        if self._passed_on is not self.program:
            self._open(lifted(self.program))
        watch, better, extend = request.watch, request.better, self._lifting.extend
        if watch is not None:
            request = replace(request, watch=lambda best: watch(self._restore(best)))
        if better is not None:
            request = replace(
                request, better=lambda value: None if (x := better(value)) is None else extend(x)
            )
        if request.start is not None:
            request = replace(request, start=extend(request.start))
        self._inner.nonconvex = self.nonconvex
        deadline = time.perf_counter() + request.time_limit
        outcome = self._inner.solve(request)
        if outcome.status == "stalled" and len(self._lifting.norms) and self.convex:
            remaining = max(deadline - time.perf_counter(), 0.0)
            outcome = self._beside_apexes(outcome, replace(request, time_limit=remaining))
        return self._restore(outcome)

    def _beside_apexes(self, stalled: Outcome, request: Request) -> Outcome:
        """Solve again with a floor under each norm, which costs a small share of the gap.

        Near zero the gradient of a norm is lost in rounding, and with it the bound. The new point
        and duals are judged in the program without the floors.
        """
        if stalled.duals is None:
            return stalled
        smooth, (columns, rows) = self._inner.program, self._lifting.norms.T
        allowed = request.gap * abs(stalled.objective)
        prices = np.abs(stalled.duals[rows])
        floors = allowed / (4 * len(rows) * np.maximum(prices, 1e-3 * prices.max() or np.inf))
        lower = smooth.lower.copy()
        lower[columns] = np.clip(floors, lower[columns], smooth.upper[columns])
        floored = self._open_solver(replace(smooth, lower=lower))
        floored.nonconvex = self.nonconvex
        again = floored.solve(replace(request, gap=request.gap / 4, watch=None))
        if again.x is None or again.duals is None:
            return stalled
        bound = max(stalled.bound, smooth.dual_bound(again.x, again.duals))
        best = replace(
            min(stalled, again, key=lambda o: o.objective), bound=bound, duals=again.duals
        )
        return (
            replace(best, status="optimal", message="")
            if best.objective - bound <= allowed
            else best
        )

    def _restore(self, outcome: Outcome) -> Outcome:
        program = self.program
        if outcome.duals is not None:
            outcome = replace(outcome, duals=outcome.duals[: program.row_count])
        if outcome.x is None:
            return outcome
        x = outcome.x[: len(program.cost)]
        objective = program.evaluate(x)[0]
        if not np.isfinite(objective):  # Rounding has put it on the wrong side of a barrier.
            status = "stalled" if outcome.status in ("optimal", "local") else outcome.status
            return Outcome(status, bound=outcome.bound, message=outcome.message)
        return replace(outcome, x=x, objective=objective)

    def set_cost(self, cost: Floats) -> None:
        in_step = self._passed_on is self.program
        super().set_cost(cost)
        if in_step:
            full = self._lifting.program.cost.copy()
            full[: len(cost)] = (full[: len(cost)] - self._source.cost) + cost
            self._inner.set_cost(full)
            self._passed_on = self.program

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        in_step, source = self._passed_on is self.program, self._source
        super().set_bounds(columns, lower, upper)
        narrower = (lower >= source.lower[columns]) & (upper <= source.upper[columns])
        if in_step and narrower.all():
            smooth = self._lifting.program
            lower = np.maximum(lower, smooth.lower[columns])
            self._inner.set_bounds(columns, lower, np.minimum(upper, smooth.upper[columns]))
            self._passed_on = self.program
