"""PIQP, a proximal interior-point solver for linear and convex quadratic programs."""

import math
import time

import numpy as np
import piqp
from scipy import sparse

from manyflow.solvers.base import Backend, Outcome, Request
from manyflow.solvers.checked import Checked
from manyflow.solvers.continuous import TIGHTEST
from manyflow.solvers.highs import HighsBackend
from manyflow.solvers.program import Program

_MOST_ITERATIONS = 250
_FAR = 1e8


class PiqpBackend(Backend):
    """PIQP has no clock and no callback. Under a time limit it runs with a cap on iterations,
    which grows for as long as the next attempt is expected to fit."""

    name = "piqp"
    takes = frozenset({"quadratic"})

    def _solve(self, request: Request) -> Outcome:
        deadline = time.perf_counter() + request.time_limit
        if request.time_limit == 0:
            return Outcome("time_limit")
        program = self.program
        if request.tolerance <= TIGHTEST:  # A second try.
            program = _without_far_limits(program)
        hessian, cost, _ = program.quadratic()
        equal = program.row_lower == program.row_upper
        ranged = ~equal & (np.isfinite(program.row_lower) | np.isfinite(program.row_upper))
        solver = piqp.SparseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_rel = min(1e-10, request.tolerance / 100)
        settings.eps_duality_gap_abs = settings.eps_abs / 100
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
        x = np.array(result.x)
        if state == piqp.PIQP_SOLVED:
            return Outcome("optimal", x, duals=duals)
        if state == piqp.PIQP_MAX_ITER_REACHED and settings.max_iter < _MOST_ITERATIONS:
            return Outcome("time_limit", x, duals=duals)
        if state == piqp.PIQP_DUAL_INFEASIBLE:
            return Outcome("unbounded")
        return Outcome("stalled", x, duals=duals, message=f"PIQP ended with: {state.name}")


def _without_far_limits(program: Program) -> Program:
    """PIQP's tolerances grow with its largest number. The answer is checked against all limits."""
    return program.with_vectors(
        lower=np.where(program.lower < -_FAR, -np.inf, program.lower),
        upper=np.where(program.upper > _FAR, np.inf, program.upper),
        row_lower=np.where(program.row_lower < -_FAR, -np.inf, program.row_lower),
        row_upper=np.where(program.row_upper > _FAR, np.inf, program.row_upper),
    )


class Piqp(Checked):
    name, takes = PiqpBackend.name, PiqpBackend.takes
    backend, simplex = PiqpBackend, HighsBackend
