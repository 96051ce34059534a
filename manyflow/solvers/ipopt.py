"""Ipopt, for smooth nonlinear programs. It is called directly, with exact derivatives."""

import math
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.errors import MissingSolverError
from manyflow.solvers.base import Backend, Guard, Outcome, Request, Termination
from manyflow.solvers.checked import Checked
from manyflow.solvers.checks import assess, directions, is_descent_ray, is_farkas_ray
from manyflow.solvers.feasibility import broken_rows
from manyflow.solvers.highs import HighsBackend
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.units import Units
from manyflow.tolerances import FEASIBILITY

try:
    import cyipopt
except ImportError as error:
    raise MissingSolverError(
        "Ipopt is not installed, because there is no wheel for this platform. Install the "
        "official cyipopt package, for example with `conda install -c conda-forge cyipopt`"
    ) from error

_OPTIONS = {
    "option_file_name": "",  # Or it would obey an ipopt.opt in the working folder.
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


class IpoptBackend(Backend):
    """A convex program stops on its certified gap, not on Ipopt's own measure of error."""

    name = "ipopt"
    takes = frozenset({"quadratic", "nonlinear"})

    @classmethod
    def check_option(cls, name: str, value: object) -> bool:
        nothing = SimpleNamespace(objective=float, gradient=float)
        (problem := cyipopt.Problem(1, 0, nothing)).add_option("print_level", 0)
        try:
            problem.add_option(name, value)
        except TypeError:
            return False
        return True

    def _solve(self, request: Request) -> Outcome:
        program = self.program
        # A row without a free column would make the Jacobian singular, and so is checked here.
        free = (program.lower < program.upper).astype(float)
        live = program.magnitudes @ free > 0
        first = program.nonlinear.first
        live[first.row[(first.row != OBJECTIVE) & (free[first.column] > 0)]] = True
        start = program.interior(request.start)
        if not live.all() and broken_rows(program, start, program.column_scale)[~live].any():
            return Outcome("infeasible")
        if not free.any():
            status: Termination = "optimal" if self.convex else "local"
            return Outcome(status, start, duals=np.zeros(program.row_count))
        return _Run(self, request, np.flatnonzero(live), start).finish()


class Ipopt(Checked):
    name, takes = IpoptBackend.name, IpoptBackend.takes
    backend, simplex = IpoptBackend, HighsBackend


class _Run:
    """One solve: the callbacks that cyipopt asks for."""

    def __init__(self, solver: IpoptBackend, request: Request, rows: Ints, start: Floats) -> None:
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
        self._start, self._guard = start, Guard()
        self._units = Units(np.ones(len(start)), np.ones(len(rows)), 1.0)

    def finish(self) -> Outcome:
        program, convex = self._program, self._solver.convex
        limits = program.lower, program.upper, program.row_lower, program.row_upper
        self._ipopt = cyipopt.Problem(len(program.cost), len(self._rows), self, *limits)
        own = _OPTIONS | {"tol": 1e-15 if convex else 1e-9}
        for name, value in {**own, **self._solver.user_options}.items():
            self._ipopt.add_option(name, value)
        try:
            z, info = self._ipopt.solve(self._start)
        finally:
            self._ipopt.close()
        self._guard.reraise()
        code, last = info["status"], self._iterate(z, info["mult_g"])
        if not convex and code == 0:
            return replace(last, status="local")
        self._record(z, info["mult_g"])
        status = self._stop or _STATUSES.get(code, "stalled")
        if self._closed() or code == 0:
            status = "optimal"
        if status == "unbounded":
            return replace(last, status=status)
        message = ""
        if status in ("infeasible", "stalled"):
            message = (
                f"Ipopt ended with: {'no progress' if self._stop else info['status_msg'].decode()}"
            )
        best = last if self._best.x is None else self._best
        return replace(best, status=status, bound=self._best.bound, message=message)

    def _iterate(self, z: Floats, multipliers: Floats) -> Outcome:
        duals = np.zeros(self._solver.program.row_count)
        duals[self._rows] = -multipliers
        return Outcome("stalled", z[: len(self._solver.program.cost)], duals=duals)

    def _record(self, z: Floats, multipliers: Floats) -> None:
        """Keep the best bound, and the point whose own duals prove the most about it."""
        program, iterate = self._solver.program, self._iterate(z, multipliers)
        new = assess(program, iterate, program.column_scale, self._request.gap, self._solver.convex)
        bound, width = max(self._best.bound, new.bound), new.objective - new.bound
        self._idle = self._idle + 1 if width >= 0.99 * self._width and self._width < math.inf else 0
        if (width, new.objective) <= (self._width, self._best.objective):
            self._best, self._width = new, width
        self._best = replace(self._best, bound=min(bound, self._best.objective))

    def _closed(self) -> bool:
        best = self._best
        allowed = max(self._request.gap * abs(best.objective), 1e-13)
        return best.x is not None and self._width <= allowed

    def _is_refuted(self, z: Floats, multipliers: Floats) -> bool:
        """Whether the multipliers, which grow where there is no solution, prove that."""
        if self._best.x is not None or not self._solver.convex:
            return False
        return is_farkas_ray(self._program, -multipliers, self._units, z)

    def _cannot_be_met(self) -> bool:
        """Ask HiGHS about the linear rows: Ipopt is slow to give up."""
        linear = HighsBackend(self._program.linear_relaxation())
        return linear.solve(Request().until(self._deadline)).status == "infeasible"

    def _has_ray(self) -> bool:
        """Ipopt can take thousands of steps to run far enough along one."""
        cone = directions(self._program, self._units)
        ray = HighsBackend(cone).solve(Request().until(self._deadline)).x
        return ray is not None and is_descent_ray(cone, ray, self._units)

    def intermediate(self, restoring: int, iteration: int, *_: float) -> bool:
        with self._guard.catching():
            return self._goes_on(restoring, iteration)
        return False

    def _goes_on(self, restoring: int, iteration: int) -> bool:
        if not restoring and (iterate := self._ipopt.get_current_iterate(scaled=False)):
            self._record(iterate["x"], iterate["mult_g"])
            if iteration % 10 == 9 and self._is_refuted(iterate["x"], iterate["mult_g"]):
                self._stop = "infeasible"
                return False
        if self._request.watch is not None and self._request.watch(self._best):
            self._stop = "interrupted"
        elif time.perf_counter() >= self._deadline:
            self._stop = "time_limit"
        elif self._idle >= _PATIENCE:
            self._stop = "stalled"
        elif iteration == 2 * _PATIENCE and self._best.x is None and self._cannot_be_met():
            self._stop = "infeasible"
        elif iteration == 2 * _PATIENCE and self._best.bound == -math.inf and self._has_ray():
            self._stop = "unbounded"
        return not (self._stop or self._closed())

    def objective(self, z: Floats) -> float:
        return self._program.evaluate(z)[0]

    def gradient(self, z: Floats) -> Floats:
        return self._program.reduced_costs(z, np.zeros(len(self._rows)))

    def constraints(self, z: Floats) -> Floats:
        return self._program.evaluate(z)[1]

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._entry_row, self._entry_column

    def jacobian(self, z: Floats) -> Floats:
        entries = self._linear.data
        if self._in_rows.any():
            entries = np.r_[entries, self._program.nonlinear.slopes(z)[self._in_rows]]
        return entries

    def hessianstructure(self) -> tuple[Ints, Ints]:
        second = self._program.nonlinear.second
        return np.r_[second.column, 0], np.r_[second.other_column, 0]  # It may not be empty.

    def hessian(self, z: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        nonlinear, second = self._program.nonlinear, self._program.nonlinear.second
        weights = np.append(multipliers, objective_factor)
        with np.errstate(invalid="ignore"):
            entries = weights[second.row] * nonlinear.curvatures(z)
        fixed = self._program.lower == self._program.upper
        return np.r_[np.where(fixed[second.column] | fixed[second.other_column], 0, entries), 0]
