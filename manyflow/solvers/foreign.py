"""Any other solver that Pyomo has installed, for the monolith."""

import logging
import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

from manyflow.errors import InputError, SolverError
from manyflow.solvers import SOLVERS
from manyflow.solvers.base import Outcome, Request, Solver, Termination
from manyflow.solvers.options import options_for
from manyflow.solvers.program import Program
from manyflow.solvers.stating import state_objective, state_rows, variables_for

_STATUSES: dict[str, Termination] = {
    "optimal": "optimal",
    "globallyOptimal": "optimal",
    "locallyOptimal": "optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "maxTimeLimit": "time_limit",
    "maxIterations": "iteration_limit",
    "maxEvaluations": "iteration_limit",
    "userInterrupt": "interrupted",
}


def installed_solver(name: str) -> Any:
    """Pyomo's interface to a solver. Raises `InputError` if there is none that can run."""
    with LoggingIntercept(None, "pyomo", logging.WARNING):  # It warns of an unknown name.
        solver = None if name.lower() == "manyflow" else pyo.SolverFactory(name)
        if solver is not None and solver.available(exception_flag=False):
            return solver
    raise InputError(
        f"unknown solver {name!r}; choose from {', '.join(SOLVERS)}, or for the monolith any "
        "solver that Pyomo's SolverFactory finds installed"
    )


class Foreign(Solver):
    """It gets the program as a new Pyomo model. Its bound is taken at its word where the program
    is proved convex but for its integers."""

    def __init__(self, program: Program, name: str) -> None:
        super().__init__(program)
        self._name = name

    def _solve(self, request: Request) -> Outcome:
        program, model, solver = self.program, pyo.ConcreteModel(), installed_solver(self._name)
        x = variables_for(program, model, range(len(program.cost)))
        state_objective(program, model, x)
        rows = state_rows(program, model, x, range(program.row_count))
        if not program.integer.any():
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        start = program.interior(request.start) if program.nonlinear else np.zeros(0)
        for variable, value in zip(x, start, strict=False):
            variable.set_value(float(value), skip_validation=True)
        given: dict[str, Any] = {"options": dict(options_for(self._name.lower()))}
        if request.time_limit < math.inf:
            given["timelimit"] = math.ceil(request.time_limit)
        for gap in {"rel_gap", "mip_gap"}.intersection(getattr(solver, "config", ())):
            setattr(solver.config, gap, request.gap)
        try:
            results = solver.solve(model, load_solutions=False, **given)
            condition = str(results.solver.termination_condition)
            status = _STATUSES.get(condition, "stalled")
            has_point = len(results.solution) and status not in ("infeasible", "unbounded")
            if has_point:
                with LoggingIntercept(None, "pyomo", logging.WARNING):
                    model.solutions.load_from(results)
        except Exception as error:  # Each interface has errors of its own.
            raise SolverError(f"{self._name} failed: {error}") from None
        message = f"{self._name} ended with: {condition}" if status == "stalled" else ""
        if not has_point:
            is_unproved = status == "infeasible" and not self.convex
            return Outcome("stalled" if is_unproved else status, message=message)
        point = np.array([np.nan if v.value is None else v.value for v in x])
        point = np.where(np.isnan(point), np.clip(0, program.lower, program.upper), point)
        objective, duals = program.evaluate(point)[0], None
        if len(getattr(model, "dual", ())):
            duals = np.array([0.0 if row is None else model.dual.get(row, 0.0) for row in rows])
        if not self.convex:
            return Outcome(
                "local" if status == "optimal" else status, point, objective, duals=duals
            )
        bound = results.problem.lower_bound
        if not (isinstance(bound, float | int) and math.isfinite(bound)):
            bound = objective if status == "optimal" else -math.inf
        return Outcome(status, point, objective, min(bound, objective), duals, message)
