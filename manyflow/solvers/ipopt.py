"""Ipopt, for smooth nonlinear programs. It is called directly, with exact derivatives."""

import math
import time
from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.errors import MissingSolverError
from manyflow.solvers.base import FEASIBILITY, Outcome, Request, Solver, Termination
from manyflow.solvers.highs import cannot_be_met
from manyflow.solvers.nonlinear import OBJECTIVE

try:
    import cyipopt
except ImportError as error:
    raise MissingSolverError(
        "Ipopt is not installed, because there is no wheel for this platform. Install the "
        "official cyipopt package, for example with `conda install -c conda-forge cyipopt`"
    ) from error

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "mu_strategy": "adaptive",
    "mu_min": 1e-20,
    "bound_relax_factor": 0.0,  # A bound may be a pole.
    "acceptable_iter": 0,  # "Acceptable" is not optimal.
    "constr_viol_tol": FEASIBILITY,
    "mumps_pivtol": 1e-8,
    # The program is scaled already. Together these save a fifth of the time on flow models.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
}
_STATUSES: dict[int, Termination] = {2: "infeasible", 4: "unbounded", -1: "iteration_limit"}
_PATIENCE = 50


class Ipopt(Solver):
    """A convex program stops on its certified gap, not on Ipopt's own measure of error."""

    name = "ipopt"
    takes = frozenset({"quadratic", "nonlinear"})

    def _solve(self, request: Request) -> Outcome:
        program = self.program
        # A row without a free column would make the Jacobian singular, and so is checked here.
        free = (program.lower < program.upper).astype(float)
        live = abs(program.matrix) @ free > 0
        first = program.nonlinear.first
        live[first.row[(first.row != OBJECTIVE) & (free[first.column] > 0)]] = True
        start = program.interior(request.start)
        if program.only_rows(np.flatnonzero(~live)).violation(start) > FEASIBILITY:
            return Outcome("infeasible")
        if not free.any():
            return self.assess("optimal", start, np.zeros(program.row_count), request.gap)
        return _Run(self, request, np.flatnonzero(live), start).finish()


class _Run:
    """One solve: the callbacks that cyipopt asks for, on the program scaled to unit size."""

    def __init__(self, solver: Ipopt, request: Request, rows: Ints, start: Floats) -> None:
        self._solver, self._request, self._rows = solver, request, rows
        self._deadline = time.perf_counter() + request.time_limit
        whole = len(rows) == solver.program.row_count
        program = solver.program if whole else solver.program.only_rows(rows)
        # Ipopt refuses more equations than free columns, and ignores the objective if there are
        # as many. Columns that take part in nothing make up the difference.
        equations = (program.row_lower == program.row_upper).sum()
        lacking = 1 + equations - (program.lower < program.upper).sum()
        if lacking > 0:
            idle, nowhere = np.zeros(lacking), sparse.csr_array((len(rows), lacking))
            program = program.with_columns(idle, idle - 1, idle + 1, nowhere)
            start = np.r_[start, idle]
        self._program = program
        self._best = Outcome("stalled")
        self._stop: Termination | None = None
        self._idle, self._width = 0, math.inf

        self._linear, first = program.matrix.tocoo(), program.nonlinear.first
        self._in_rows = first.row != OBJECTIVE
        self._entry_row = np.r_[self._linear.row, first.row[self._in_rows]]
        self._entry_column = np.r_[self._linear.col, first.column[self._in_rows]]
        self._scale = program.column_scale
        self._row_scale, self._cost_scale = np.ones(len(rows)), 1.0
        self._start = start / self._scale
        largest = np.zeros(len(rows))
        np.fmax.at(largest, self._entry_row, np.abs(self.jacobian(self._start)))
        self._row_scale = 1 / np.where((largest > 0) & (largest < np.inf), largest, 1)
        slopes = np.abs(self.gradient(self._start))
        slopes = slopes[(slopes > 0) & (slopes < np.inf)]
        self._cost_scale = 1 / np.median(slopes) if len(slopes) else 1.0

    def finish(self) -> Outcome:
        program, convex = self._program, self._solver.convex
        bounds = program.lower / self._scale, program.upper / self._scale
        sides = program.row_lower * self._row_scale, program.row_upper * self._row_scale
        self._ipopt = cyipopt.Problem(len(self._scale), len(self._rows), self, *bounds, *sides)
        for name, value in (_OPTIONS | {"tol": 1e-15 if convex else 1e-9}).items():
            self._ipopt.add_option(name, value)
        z, info = self._ipopt.solve(self._start)
        self._ipopt.close()
        code = info["status"]
        if not convex and code == 0:
            return self._assess("local", z, info["mult_g"])
        if np.isfinite(z).all():
            self._record(z, info["mult_g"])
        status = self._stop or _STATUSES.get(code, "stalled")
        if self._closed() or code == 0:
            status = "optimal"
        if status == "unbounded":
            return Outcome(status)
        if self._best.x is None and status not in ("time_limit", "interrupted"):
            # Among convex nonlinear rows, a locally least violation is a least one.
            local = status == "infeasible" and convex and self._in_rows.any()
            if local or self._stop == "infeasible" or self._cannot_be_met():
                return Outcome("infeasible")
        if status in ("infeasible", "stalled") or (status == "optimal" and self._best.x is None):
            reason = "no progress" if self._stop else info["status_msg"].decode()
            return replace(self._best, status="stalled", message=f"Ipopt ended with: {reason}")
        return replace(self._best, status=status)

    def _assess(self, status: Termination, z: Floats, multipliers: Floats) -> Outcome:
        duals = np.zeros(self._solver.program.row_count)
        duals[self._rows] = -multipliers * self._row_scale / self._cost_scale
        x = (z * self._scale)[: len(self._solver.program.cost)]
        return self._solver.assess(status, x, duals, self._request.gap)

    def _record(self, z: Floats, multipliers: Floats) -> None:
        """Keep the best bound, and the point whose own duals prove the most about it."""
        new = self._assess("stalled", z, multipliers)
        bound, width = max(self._best.bound, new.bound), new.objective - new.bound
        self._idle = self._idle + 1 if width >= 0.99 * self._width and self._width < math.inf else 0
        if (width, new.objective) <= (self._width, self._best.objective):
            self._best, self._width = new, width
        self._best = replace(self._best, bound=min(bound, self._best.objective))

    def _closed(self) -> bool:
        best = self._best
        allowed = max(self._request.gap * abs(best.objective), 1e-13 / self._cost_scale)
        return best.x is not None and self._width <= allowed

    def _cannot_be_met(self) -> bool:
        """Ask HiGHS about the linear rows: Ipopt is slow to give up, and proves nothing."""
        return cannot_be_met(self._program, self._deadline)

    def intermediate(self, restoring: int, iteration: int, *_: float) -> bool:
        if not restoring and (iterate := self._ipopt.get_current_iterate(scaled=False)):
            self._record(iterate["x"], iterate["mult_g"])
        if self._request.watch is not None and self._request.watch(self._best):
            self._stop = "interrupted"
        elif time.perf_counter() >= self._deadline:
            self._stop = "time_limit"
        elif self._idle >= _PATIENCE:
            self._stop = "stalled"
        elif iteration == 2 * _PATIENCE and self._best.x is None and self._cannot_be_met():
            self._stop = "infeasible"
        return not (self._stop or self._closed())

    def objective(self, z: Floats) -> float:
        return self._cost_scale * self._program.evaluate(z * self._scale)[0]

    def gradient(self, z: Floats) -> Floats:
        gradient = self._program.reduced_costs(z * self._scale, np.zeros(len(self._rows)))
        return self._cost_scale * self._scale * gradient

    def constraints(self, z: Floats) -> Floats:
        return self._row_scale * self._program.evaluate(z * self._scale)[1]

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._entry_row, self._entry_column

    def jacobian(self, z: Floats) -> Floats:
        entries = self._linear.data
        if self._in_rows.any():
            entries = np.r_[entries, self._program.nonlinear.slopes(z * self._scale)[self._in_rows]]
        return entries * self._row_scale[self._entry_row] * self._scale[self._entry_column]

    def hessianstructure(self) -> tuple[Ints, Ints]:
        second = self._program.nonlinear.second
        return np.r_[second.column, 0], np.r_[second.other_column, 0]  # It may not be empty.

    def hessian(self, z: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        nonlinear, second = self._program.nonlinear, self._program.nonlinear.second
        weights = np.append(multipliers * self._row_scale, objective_factor * self._cost_scale)
        scale = self._scale[second.column] * self._scale[second.other_column]
        with np.errstate(invalid="ignore"):
            entries = weights[second.row] * scale * nonlinear.curvatures(z * self._scale)
        fixed = self._program.lower == self._program.upper
        return np.r_[np.where(fixed[second.column] | fixed[second.other_column], 0, entries), 0]
