"""A back end that works in scaled units, behind edits and answers in the caller's."""

from dataclasses import replace

from manyflow.arrays import Floats, Ints, Matrix
from manyflow.deadline import check_deadline_before
from manyflow.solvers import child
from manyflow.solvers.base import Backend, Outcome, Request
from manyflow.solvers.program import Program, as_rows
from manyflow.solvers.units import Units, cost_unit, scale_matrix


class ScaledBackend:
    def __init__(
        self, kind: type[Backend], program: Program, units: Units, nonconvex: Ints
    ) -> None:
        check_deadline_before(program.matrix.nnz, "loading the solver")
        self.units = units
        self.backend = kind(units.scale(program))
        self.backend.nonconvex = nonconvex

    def solve(self, request: Request) -> Outcome:
        check_deadline_before(self.backend.program.matrix.nnz, "loading the solver")
        units, watch, better = self.units, request.watch, request.better

        def scaled_watch(best: Outcome) -> bool:
            return watch is not None and watch(units.restore(best))

        def scaled_better(objective: float) -> Floats | None:
            x = better(objective * units.cost) if better else None
            return None if x is None else x / units.columns

        if request.start is not None:
            request = replace(request, start=request.start / units.columns)
        if watch is not None:
            request = replace(request, watch=scaled_watch)
        if better is not None:
            request = replace(request, better=scaled_better)
        if child.is_needed(self.backend, request):
            return units.restore(child.solve(self.backend, request))
        return units.restore(self.backend.solve(request))

    def set_cost(self, cost: Floats, keep_unit: bool) -> None:
        cost, program = cost * self.units.columns, self.backend.program
        if not keep_unit:
            offset = program.offset * self.units.cost
            self.units = replace(self.units, cost=cost_unit(cost))
            if offset:
                self.backend.program = program.with_vectors(offset=offset / self.units.cost)
        self.backend.set_cost(cost / self.units.cost)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        units = self.units.columns[columns]
        self.backend.set_bounds(columns, lower / units, upper / units)

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        units = self.units.rows[rows]
        self.backend.set_row_bounds(rows, lower / units, upper / units)

    def add_rows(self, matrix: Matrix, lower: Floats, upper: Floats, sizes: Floats | None) -> None:
        matrix, known = as_rows(matrix), len(self.units.rows)
        self.units = self.units.with_rows(matrix, self.backend.program.integer, sizes)
        units = self.units.rows[known:]
        matrix = scale_matrix(matrix, units, self.units.columns)
        self.backend.add_rows(matrix, lower / units, upper / units)

    def add_columns(
        self, cost: Floats, lower: Floats, upper: Floats, matrix: Matrix, size: float | None
    ) -> None:
        matrix, known = as_rows(matrix), len(self.units.columns)
        self.units = self.units.with_columns(matrix, lower, upper, size)
        units = self.units.columns[known:]
        cost, matrix = cost * units / self.units.cost, scale_matrix(matrix, self.units.rows, units)
        self.backend.add_columns(cost, lower / units, upper / units, matrix)

    def delete_rows(self, rows: Ints) -> None:
        self.units = self.units.without_rows(rows)
        self.backend.delete_rows(rows)
