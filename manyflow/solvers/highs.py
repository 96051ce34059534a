"""HiGHS, for linear, mixed-integer and convex quadratic programs. It keeps its basis."""

import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import highspy
import numpy as np
from highspy.highs import HighsCallbackEvent
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, Matrix
from manyflow.errors import SolverError
from manyflow.solvers.base import WATCH_INTERVAL, Backend, Guard, Outcome, Request, Termination
from manyflow.solvers.checked import Checked
from manyflow.solvers.program import Program, as_rows


class _Pool(threading.local):
    size: int | None = None
    in_use = False


_pool = _Pool()


@contextmanager
def pool_of(threads: int | None, integer: bool) -> Iterator[int]:
    """Makes room for a pool of this size, and gives the value for HiGHS's option `threads`."""
    if _pool.in_use:  # A solve inside a callback shares the pool.
        yield 0
        return
    # The simplex method is serial, so any pool will do. Zero is HiGHS's own choice.
    size = threads or (0 if integer else 1 if _pool.size is None else _pool.size)
    if size != _pool.size:
        discard_pool()
    _pool.size, _pool.in_use = size, True
    try:
        yield size
    finally:
        _pool.in_use = False


def discard_pool(wait: bool = False) -> None:
    highspy.Highs.resetGlobalScheduler(wait)


def _before_fork() -> None:
    """A child would wait for ever on workers that it does not inherit."""
    if not _pool.in_use:
        discard_pool(wait=_pool.size is not None)
        _pool.size = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)


_NO_LIMIT = 2**31 - 1
_STATUSES: dict[str, Termination] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kTimeLimit": "time_limit",
    "kIterationLimit": "iteration_limit",
    "kSolutionLimit": "iteration_limit",
    "kInterrupt": "interrupted",
}


class HighsBackend(Backend):
    name = "highs"
    takes = frozenset({"integer", "quadratic"})
    keeps_basis = True

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._highs = highspy.Highs()
        self._options: dict[str, str | float] = {}
        self.set_option("output_flag", False)
        self.set_option("small_matrix_value", 1e-12)  # The least that it allows.
        self.set_option("large_matrix_value", 1e30)
        hessian, cost, offset = None, program.cost, program.offset
        if program.nonlinear:
            hessian, cost, offset = program.quadratic()
        self._hidden_offset = offset - program.offset
        self._hidden_cost = cost - program.cost
        none = np.zeros(0, np.int32)
        bounds = program.lower, program.upper
        self._check(self._highs.addCols(len(cost), cost, *bounds, 0, none, none, []))
        self._add_rows(program.matrix, program.row_lower, program.row_upper)
        self._highs.changeObjectiveOffset(offset)
        if program.integer.any():
            self.set_integer(program.integer)
        if hessian is not None and hessian.nnz:
            self._check(self._highs.passHessian(len(cost), hessian.nnz, 1, *_parts(hessian)))
            self.set_option("qp_regularization_value", 1e-12)
            # Its active-set method can cycle on nearly equal rows.
            self.set_option("qp_iteration_limit", 1000 + 20 * sum(program.matrix.shape))

    @classmethod
    def check_option(cls, name: str, value: object) -> bool:
        (highs := highspy.Highs()).setOptionValue("log_to_console", False)
        try:
            return highs.setOptionValue(name, value) == highspy.HighsStatus.kOk
        except TypeError:
            return False

    def set_option(self, name: str, value: str | float) -> None:
        if self._options.get(name) == value:
            return
        if self._highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise SolverError(f"HiGHS does not take the option {name}={value!r}")
        self._options[name] = value

    def _solve(self, request: Request) -> Outcome:
        highs, integer = self._highs, bool(self.program.integer.any())
        deadline = time.perf_counter() + request.time_limit
        self.set_option("mip_rel_gap", float(request.gap))
        self.set_option("mip_abs_gap", 0.0)
        self.set_option("mip_max_nodes", min(request.node_limit or _NO_LIMIT, _NO_LIMIT))
        self.set_option("parallel", "off" if request.threads == 1 else "choose")
        self.set_option("primal_feasibility_tolerance", request.tolerance)
        self.set_option("dual_feasibility_tolerance", request.tolerance)
        self.set_option("mip_feasibility_tolerance", 10 * request.tolerance)
        afresh = request.afresh and not (integer or self.program.nonlinear)
        self.set_option("solver", "ipm" if afresh else "choose")
        self.set_option("presolve", "choose" if request.presolve else "off")
        start = request.start
        if integer and start is not None and np.isfinite(start).all():
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        with self._watching(request), pool_of(request.threads, integer) as threads:
            self.set_option("threads", threads)
            state = self._run(deadline)
            if state.name == "kNotset":  # Another user of HiGHS has left a pool of another size.
                discard_pool()
                state = self._run(deadline)
            # Presolve cannot tell infeasible from unbounded, or the old basis went bad.
            if state.name not in _STATUSES:
                highs.clearSolver()
                self.set_option("presolve", "off")
                self.set_option("solver", "choose")
                state = self._run(deadline)
            if state.name == "kInfeasible":
                return Outcome("infeasible", duals=self._farkas_ray())
        if state.name in ("kUnbounded", "kUnboundedOrInfeasible"):
            return Outcome("unbounded")
        status = _STATUSES.get(state.name, "stalled")
        message = ""
        if status == "stalled":
            message = f"HiGHS ended with: {highs.modelStatusToString(state)}"
        solution = highs.getSolution()
        x = np.array(solution.col_value) if solution.value_valid else None
        if not integer:
            duals = np.array(solution.row_dual) if solution.dual_valid else None
            return Outcome(status, x, duals=duals, message=message)
        info = highs.getInfo()
        bound = -math.inf if status == "stalled" else info.mip_dual_bound
        if info.primal_solution_status != highspy.kSolutionStatusFeasible and status != "optimal":
            return Outcome(status, bound=bound, message=message)
        return Outcome(status, x, info.objective_function_value, bound, message=message)

    def _run(self, deadline: float) -> highspy.HighsModelStatus:
        # HiGHS's clock runs on from one solve to the next, except in a tree search.
        spent = 0.0 if self.program.integer.any() else self._highs.getRunTime()
        self.set_option("time_limit", spent + max(deadline - time.perf_counter(), 0))
        for name in self.user_options.keys() - {"threads"}:  # Those are in a shared pool.
            self.set_option(name, self.user_options[name])
        self._highs.run()
        return self._highs.getModelStatus()

    def _farkas_ray(self) -> Floats | None:
        if self.program.integer.any() or self.program.nonlinear:
            return None
        _, exists, ray = self._highs.getDualRay()
        return np.array(ray) if exists else None

    @contextmanager
    def _watching(self, request: Request) -> Iterator[None]:
        if request.watch is None and request.better is None:
            yield
            return
        highs, due = self._highs, time.perf_counter()
        integer = bool(self.program.integer.any())
        best, guard, stop = Outcome("interrupted"), Guard(), False

        def improved(event: HighsCallbackEvent) -> None:
            nonlocal best
            x, objective = event.data_out.mip_solution, event.data_out.objective_function_value
            best = replace(best, x=np.array(x), objective=objective)

        def check(event: HighsCallbackEvent) -> None:
            """HiGHS drops the node at hand when told to stop. If it were then let go on, its bound
            would leave that node out, so a stop is never taken back."""
            nonlocal due, stop
            stop = stop or guard.error is not None
            if request.watch is not None and not stop and time.perf_counter() >= due:
                due = time.perf_counter() + WATCH_INTERVAL
                bound = event.data_out.mip_dual_bound if integer else -math.inf
                with guard.catching():
                    stop = request.watch(replace(best, bound=bound))
            event.interrupt(stop or guard.error is not None)

        def supply(event: HighsCallbackEvent) -> None:
            x = None
            with guard.catching():
                x = request.better(event.data_out.mip_primal_bound) if request.better else None
            if x is not None:
                event.data_in.setSolution(x)
            event.data_in.user_has_solution = x is not None

        hooks = [(highs.cbSimplexInterrupt, check), (highs.cbIpmInterrupt, check)]
        if integer:
            hooks = [(highs.cbMipInterrupt, check), (highs.cbMipImprovingSolution, improved)]
        if integer and request.better is not None:
            hooks.append((highs.cbMipUserSolution, supply))
        for hook, function in hooks:
            hook.subscribe(function)
        try:
            yield
        finally:
            for hook, _ in hooks:
                hook.clear()
            guard.reraise()

    def set_cost(self, cost: Floats) -> None:
        super().set_cost(cost)
        self._highs.changeColsCost(len(cost), np.arange(len(cost)), cost + self._hidden_cost)
        self._highs.changeObjectiveOffset(self.program.offset + self._hidden_offset)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        super().set_bounds(columns, lower, upper)
        self._highs.changeColsBounds(len(columns), columns, lower, upper)

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        super().set_row_bounds(rows, lower, upper)
        for row, low, high in zip(rows.tolist(), lower.tolist(), upper.tolist(), strict=True):
            self._highs.changeRowBounds(row, low, high)

    def set_integer(self, integer: Bools) -> None:
        super().set_integer(integer)
        columns = np.arange(len(integer))
        self._highs.changeColsIntegrality(len(columns), columns, integer.astype("u1"))

    def add_rows(self, matrix: Matrix, lower: Floats, upper: Floats) -> None:
        super().add_rows(matrix, lower, upper)
        self._add_rows(as_rows(matrix), lower, upper)

    def add_columns(self, cost: Floats, lower: Floats, upper: Floats, matrix: Matrix) -> None:
        super().add_columns(cost, lower, upper, matrix)
        self._hidden_cost = np.r_[self._hidden_cost, np.zeros(len(cost))]
        matrix = sparse.csc_array(matrix)
        self._check(self._highs.addCols(len(cost), cost, lower, upper, matrix.nnz, *_parts(matrix)))

    def delete_rows(self, rows: Ints) -> None:
        super().delete_rows(rows)
        self._check(self._highs.deleteRows(len(rows), np.sort(rows)))

    def _add_rows(self, matrix: sparse.csr_array, lower: Floats, upper: Floats) -> None:
        self._check(self._highs.addRows(len(lower), lower, upper, matrix.nnz, *_parts(matrix)))

    @staticmethod
    def _check(status: highspy.HighsStatus) -> None:
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused the model; a coefficient or bound may not be finite")


class Highs(Checked):
    name, takes = HighsBackend.name, HighsBackend.takes
    backend, simplex = HighsBackend, HighsBackend


def _parts(matrix: sparse.csr_array | sparse.csc_array) -> tuple[Ints, Ints, Floats]:
    return matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data
