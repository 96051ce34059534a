"""Gurobi, for linear and convex quadratic programs with or without integers. It keeps its basis."""

import math
import time
from functools import cache

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, Matrix
from manyflow.errors import MissingSolverError, SolverError
from manyflow.solvers.base import WATCH_INTERVAL, Backend, Guard, Outcome, Request, Termination
from manyflow.solvers.checked import Checked
from manyflow.solvers.highs import HighsBackend
from manyflow.solvers.program import Program

try:
    import gurobipy as gp
except ImportError as error:
    raise MissingSolverError("Gurobi is not installed; run `pip install gurobipy`") from error

_STATUSES: dict[int, Termination] = {
    gp.GRB.OPTIMAL: "optimal",
    gp.GRB.INFEASIBLE: "infeasible",
    gp.GRB.UNBOUNDED: "unbounded",
    gp.GRB.TIME_LIMIT: "time_limit",
    gp.GRB.ITERATION_LIMIT: "iteration_limit",
    gp.GRB.INTERRUPTED: "interrupted",
}


@cache
def _environment() -> gp.Env:
    try:
        return gp.Env(params={"OutputFlag": 0})
    except gp.GurobiError as error:
        raise SolverError(f"Gurobi did not start: {error}") from None


class GurobiBackend(Backend):
    """Gurobi's rows have one side, so a row with two is kept as two rows."""

    name = "gurobi"
    takes = frozenset({"integer", "quadratic", "integer quadratic"})
    keeps_basis = True

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._model = gp.Model(env=_environment())
        kinds = np.where(program.integer, gp.GRB.INTEGER, gp.GRB.CONTINUOUS)
        columns = self._model.addMVar(len(kinds), program.lower, program.upper, vtype=kinds)
        self._columns = columns.tolist()
        self._rows: list[list[gp.Constr]] = [[] for _ in range(program.row_count)]
        self._declare(np.arange(program.row_count))
        self.set_cost(program.cost)

    def _declare(self, rows: Ints) -> None:
        """Replace Gurobi's copies of these rows with what the program now says."""
        program = self.program
        for row in rows:
            self._model.remove(self._rows[row])
            self._rows[row] = []
        lower, upper = program.row_lower[rows], program.row_upper[rows]
        for sense, side, wanted in (
            ("=", lower, lower == upper),
            (">", lower, (lower != upper) & np.isfinite(lower)),
            ("<", upper, (lower != upper) & np.isfinite(upper)),
        ):
            if wanted.any() and self._columns:
                matrix = sparse.csr_matrix(program.matrix[rows[wanted]])
                added = self._model.addMConstr(matrix, self._columns, sense, side[wanted])
                for row, constraint in zip(rows[wanted], added.tolist(), strict=True):
                    self._rows[row].append(constraint)
        self._model.update()

    @classmethod
    def check_option(cls, name: str, value: object) -> bool:
        with gp.Model(env=_environment()) as model:
            try:
                model.setParam(name, value)
            except (gp.GurobiError, TypeError, ValueError):
                return False
            return model.getParamInfo(name) is not None

    def _solve(self, request: Request) -> Outcome:
        model, integer = self._model, bool(self.program.integer.any())
        model.Params.TimeLimit, model.Params.Threads = request.time_limit, request.threads or 0
        model.Params.MIPGap, model.Params.MIPGapAbs = request.gap, 0
        model.Params.BarConvTol = 1e-10
        model.Params.FeasibilityTol = model.Params.OptimalityTol = max(request.tolerance, 1e-9)
        model.Params.IntFeasTol = 10 * request.tolerance
        for name, value in self.user_options.items():
            model.setParam(name, value)
        due, guard = time.perf_counter(), Guard()

        def check(_: gp.Model, where: int) -> None:
            nonlocal due
            if request.watch is not None and time.perf_counter() >= due:
                due = time.perf_counter() + WATCH_INTERVAL
                stop = True
                with guard.catching():
                    stop = request.watch(Outcome("interrupted"))
                if stop:
                    model.terminate()

        try:
            for reductions in (1, 0):  # With them, infeasible and unbounded can look alike.
                model.Params.DualReductions = reductions
                model.optimize(check if request.watch else None)
                if model.Status != gp.GRB.INF_OR_UNBD:
                    break
        except gp.GurobiError as error:
            raise SolverError(f"Gurobi failed: {error}") from None
        guard.reraise()
        status = _STATUSES.get(model.Status, "stalled")
        if status in ("infeasible", "unbounded"):
            return Outcome(status)
        bound = model.ObjBound if integer and abs(model.ObjBound) < gp.GRB.INFINITY else -math.inf
        if not model.SolCount or (status != "optimal" and not integer):
            return Outcome(status, bound=bound)
        x = np.array(model.getAttr("X", self._columns))
        if integer:
            return Outcome(status, x, model.ObjVal, bound)
        duals = np.array([sum(part.Pi for part in row) for row in self._rows], dtype=float)
        return Outcome(status, x, duals=duals)

    def set_cost(self, cost: Floats) -> None:
        super().set_cost(cost)
        lower, linear, offset = self.program.quadratic()
        half = sparse.csr_matrix(lower - sparse.diags_array(lower.diagonal() / 2))
        x = self._columns
        if x:
            self._model.setMObjective(half if half.nnz else None, linear, offset, x, x, x)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        super().set_bounds(columns, lower, upper)
        changed = [self._columns[column] for column in columns]
        self._model.setAttr("LB", changed, lower.tolist())
        self._model.setAttr("UB", changed, upper.tolist())

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        super().set_row_bounds(rows, lower, upper)
        self._declare(rows)

    def set_integer(self, integer: Bools) -> None:
        super().set_integer(integer)
        kinds = np.where(integer, gp.GRB.INTEGER, gp.GRB.CONTINUOUS)
        self._model.setAttr("VType", self._columns, kinds.tolist())

    def add_rows(self, matrix: Matrix, lower: Floats, upper: Floats) -> None:
        super().add_rows(matrix, lower, upper)
        self._rows += [[] for _ in lower]
        self._declare(np.arange(len(self._rows) - len(lower), len(self._rows)))

    def add_columns(self, cost: Floats, lower: Floats, upper: Floats, matrix: Matrix) -> None:
        super().add_columns(cost, lower, upper, matrix)
        matrix = sparse.csc_array(matrix)
        for j in range(len(cost)):
            span = slice(matrix.indptr[j], matrix.indptr[j + 1])
            column = gp.Column()
            for row, value in zip(matrix.indices[span], matrix.data[span], strict=True):
                column.addTerms([value] * len(self._rows[row]), self._rows[row])
            self._columns.append(self._model.addVar(lower[j], upper[j], cost[j], column=column))
        self._model.update()

    def delete_rows(self, rows: Ints) -> None:
        super().delete_rows(rows)
        for row in np.sort(rows)[::-1]:
            self._model.remove(self._rows.pop(row))
        self._model.update()


class Gurobi(Checked):
    name, takes = GurobiBackend.name, GurobiBackend.takes
    backend, simplex = GurobiBackend, HighsBackend
