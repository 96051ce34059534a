"""A linear program that its solver sees in other units, so that absolute tolerances suit it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, Matrix
from manyflow.solvers.base import Outcome, Request, Solver
from manyflow.solvers.program import Program


class Scaled(Solver):
    """Edits and outcomes are in the original units. A row's default unit is its largest entry."""

    def __init__(
        self,
        program: Program,
        open_solver: Callable[[Program], Solver],
        units: Floats,
        cost_unit: float,
    ) -> None:
        super().__init__(program)
        self.units, self.cost_unit = units, cost_unit
        self.row_units = np.zeros(0)
        columns = replace(
            program.only_rows(np.zeros(0, dtype=int)),
            cost=program.cost * units / cost_unit,
            lower=program.lower / units,
            upper=program.upper / units,
            offset=program.offset / cost_unit,
        )
        self._inner = open_solver(columns)
        self._pass_rows(program.matrix, program.row_lower, program.row_upper, None)

    def _solve(self, request: Request) -> Outcome:
        watch = request.watch
        if watch is not None:
            request = replace(request, watch=lambda best: watch(self._restore(best)))
        if request.start is not None:
            request = replace(request, start=request.start / self.units)
        return self._restore(self._inner.solve(request))

    def _restore(self, outcome: Outcome) -> Outcome:
        x, duals = outcome.x, outcome.duals
        return replace(
            outcome,
            x=None if x is None else x * self.units,
            objective=outcome.objective * self.cost_unit,
            bound=outcome.bound * self.cost_unit,
            duals=None if duals is None else duals * self.cost_unit / self.row_units,
        )

    def set_cost(self, cost: Floats) -> None:
        super().set_cost(cost)
        self._inner.set_cost(cost * self.units / self.cost_unit)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        super().set_bounds(columns, lower, upper)
        self._inner.set_bounds(columns, lower / self.units[columns], upper / self.units[columns])

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        super().set_row_bounds(rows, lower, upper)
        self._inner.set_row_bounds(rows, lower / self.row_units[rows], upper / self.row_units[rows])

    def set_integer(self, integer: Bools) -> None:
        super().set_integer(integer)
        self._inner.set_integer(integer)

    def add_rows(
        self, matrix: Matrix, lower: Floats, upper: Floats, units: Floats | None = None
    ) -> None:
        super().add_rows(matrix, lower, upper)
        self._pass_rows(matrix, lower, upper, units)

    def _pass_rows(
        self, matrix: Matrix, lower: Floats, upper: Floats, units: Floats | None
    ) -> None:
        matrix = sparse.csr_array(matrix) @ sparse.diags_array(self.units)
        if units is None:
            entries, units = matrix.tocoo(), np.zeros(len(lower))
            np.maximum.at(units, entries.row, np.abs(entries.data))
            units[units == 0] = 1
        self.row_units = np.r_[self.row_units, units]
        self._inner.add_rows(sparse.diags_array(1 / units) @ matrix, lower / units, upper / units)

    def add_columns(
        self, cost: Floats, lower: Floats, upper: Floats, matrix: Matrix, unit: float = 1.0
    ) -> None:
        super().add_columns(cost, lower, upper, matrix)
        self.units = np.r_[self.units, np.full(len(cost), unit)]
        matrix = sparse.diags_array(unit / self.row_units) @ sparse.csr_array(matrix)
        self._inner.add_columns(cost * unit / self.cost_unit, lower / unit, upper / unit, matrix)

    def delete_rows(self, rows: Ints) -> None:
        super().delete_rows(rows)
        self.row_units = np.delete(self.row_units, rows)
        self._inner.delete_rows(rows)
