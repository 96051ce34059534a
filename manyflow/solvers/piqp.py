"""PIQP, a proximal interior-point solver for linear and convex quadratic programs."""

import math
import time
from dataclasses import replace

import numpy as np
import piqp
from scipy import sparse

from manyflow.solvers.base import Outcome, Request, Solver
from manyflow.solvers.highs import cannot_be_met

_MOST_ITERATIONS = 250


class Piqp(Solver):
    """PIQP has no clock and no callback. Under a time limit it runs with a cap on iterations,
    which grows for as long as the next attempt is expected to fit."""

    name = "piqp"
    takes = frozenset({"quadratic"})

    def _solve(self, request: Request) -> Outcome:
        deadline = time.perf_counter() + request.time_limit
        if request.time_limit == 0:
            return Outcome("time_limit")
        program = self.program
        hessian, cost, _ = program.quadratic()
        equal = program.row_lower == program.row_upper
        ranged = ~equal & (np.isfinite(program.row_lower) | np.isfinite(program.row_upper))
        solver = piqp.SparseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = 1e-10
        settings.eps_duality_gap_rel = float(np.clip(request.gap / 10, 1e-13, 1e-6))
        solver.setup(
            sparse.csc_matrix(hessian.T),
            cost,
            sparse.csc_matrix(program.matrix[equal]),
            program.row_lower[equal],
            sparse.csc_matrix(program.matrix[ranged]),
            program.row_lower[ranged],
            program.row_upper[ranged],
            program.lower,
            program.upper,
        )
        settings.max_iter = _MOST_ITERATIONS if deadline == math.inf else 1
        while True:
            began = time.perf_counter()
            state = solver.solve()
            now = time.perf_counter()
            affordable = (deadline - now) / (now - began) * (settings.max_iter + 1) - 1
            longer = int(min(affordable, _MOST_ITERATIONS))
            if state != piqp.PIQP_MAX_ITER_REACHED or longer <= settings.max_iter:
                break
            settings.max_iter = longer

        result, duals = solver.result, np.zeros(program.row_count)
        duals[equal], duals[ranged] = -result.y, result.z_l - result.z_u
        outcome = self.assess("optimal", np.array(result.x), duals, request.gap)
        if state == piqp.PIQP_SOLVED and outcome.x is not None:
            return outcome
        if state == piqp.PIQP_MAX_ITER_REACHED and settings.max_iter < _MOST_ITERATIONS:
            return replace(outcome, status="time_limit")
        # PIQP's verdicts of infeasibility are heuristic. The simplex method's are not.
        if outcome.x is None and cannot_be_met(program, deadline):
            return Outcome("infeasible")
        if state == piqp.PIQP_DUAL_INFEASIBLE:
            return Outcome("unbounded")
        return replace(outcome, status="stalled", message=f"PIQP ended with: {state.name}")
