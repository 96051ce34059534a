"""The solver that callers get: it scales the program for a back end, and checks every answer."""

import time
from dataclasses import replace
from typing import ClassVar

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, Matrix
from manyflow.errors import notice
from manyflow.solvers.base import Backend, Namer, Outcome, Request, Solver
from manyflow.solvers.child import LARGE
from manyflow.solvers.continuous import ContinuousSolve
from manyflow.solvers.integer import IntegerSolve
from manyflow.solvers.program import Program, as_rows
from manyflow.solvers.scaled_backend import ScaledBackend
from manyflow.solvers.units import Units, power_of_two

_OUTGROWN = 1e9


class Checked(Solver):
    """The back end is opened at the first solve. One that keeps a basis follows later edits."""

    backend: type[Backend]
    simplex: type[Backend]
    """The back end for the linear programs that look for evidence."""
    chooses_units: ClassVar[bool] = True

    def __init__(self, program: Program, name_rows: Namer | None = None) -> None:
        """With `name_rows`, rows that scaling cannot mend get a notice."""
        super().__init__(program)
        self._name_rows = name_rows
        self._scaled: ScaledBackend | None = None

    def _solve(self, request: Request) -> Outcome:
        program, deadline = self.program, time.perf_counter() + request.time_limit
        if request.time_limit <= 0 and program.matrix.nnz >= LARGE:
            return Outcome("time_limit")
        scaled = self._scaled or self._open(request.start)
        if self.backend.keeps_basis:
            self._scaled = scaled
        if program.integer.any():
            return IntegerSolve(program, scaled, self.simplex).run(request.until(deadline))
        return ContinuousSolve(program, scaled, self.simplex, request.until(deadline)).run()

    def _open(self, start: Floats | None) -> ScaledBackend:
        program = self.program
        at = program.interior(start) if program.nonlinear else None
        units = Units.of(program, program.column_scale, at)
        if self._name_rows is not None and len(wide := units.wide_rows(program)):
            notice(
                f"the coefficients of {self._name_rows(wide)} span more than nine orders of "
                "magnitude in any units, so the solver may stall; use a smaller big M, or drop "
                "the negligible terms"
            )
        self._name_rows = None
        return ScaledBackend(self.backend, program, units, self.nonconvex)

    def set_cost(self, cost: Floats) -> None:
        super().set_cost(cost)
        if self._scaled is not None:
            keep_unit = bool(self.program.nonlinear) or not self.chooses_units
            self._scaled.set_cost(cost, keep_unit)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        super().set_bounds(columns, lower, upper)
        if self._scaled is not None and self._outgrow(
            lower, upper, self._scaled.units.columns[columns]
        ):
            self._scaled = None
        if self._scaled is not None:
            self._scaled.set_bounds(columns, lower, upper)

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        super().set_row_bounds(rows, lower, upper)
        if self._scaled is not None and self._outgrow(lower, upper, self._scaled.units.rows[rows]):
            self._scaled = None
        if self._scaled is not None:
            self._scaled.set_row_bounds(rows, lower, upper)

    def _outgrow(self, lower: Floats, upper: Floats, units: Floats) -> bool:
        """Whether new bounds force values so far above their units that these no longer fit."""
        return self.chooses_units and bool((np.maximum(lower, -upper) > _OUTGROWN * units).any())

    def set_integer(self, integer: Bools) -> None:
        super().set_integer(integer)
        if self._scaled is None:
            return
        if (self._scaled.units.columns[integer] == 1).all():
            self._scaled.backend.set_integer(integer)
        else:  # An integer column keeps its unit.
            units = Units.of(self.program, self._scaled.units.columns)
            self._scaled = ScaledBackend(self.backend, self.program, units, self.nonconvex)

    def add_rows(
        self, matrix: Matrix, lower: Floats, upper: Floats, units: Floats | None = None
    ) -> None:
        super().add_rows(matrix, lower, upper)
        if self._scaled is not None:
            self._scaled.add_rows(matrix, lower, upper, units)

    def add_columns(
        self, cost: Floats, lower: Floats, upper: Floats, matrix: Matrix, unit: float | None = None
    ) -> None:
        super().add_columns(cost, lower, upper, matrix)
        if self._scaled is not None:
            self._scaled.add_columns(cost, lower, upper, matrix, unit)

    def delete_rows(self, rows: Ints) -> None:
        super().delete_rows(rows)
        if self._scaled is not None:
            self._scaled.delete_rows(rows)


class Scaled(Checked):
    """The caller's units, rounded down to powers of two, replace the estimated ones.

    The back end is opened at the first solve, so a program that is only edited is held once.
    """

    chooses_units = False

    def __init__(
        self, program: Program, adapter: type[Checked], units: Floats, cost_unit: float
    ) -> None:
        super().__init__(program)
        self.backend, self.simplex = adapter.backend, adapter.simplex
        self._given = replace(
            Units.of(program, units), cost=float(power_of_two(np.array(cost_unit)))
        )

    def _open(self, start: Floats | None) -> ScaledBackend:
        return ScaledBackend(self.backend, self.program, self._given, self.nonconvex)

    @property
    def _units(self) -> Units:
        return self._given if self._scaled is None else self._scaled.units

    @property
    def units(self) -> Floats:
        return self._units.columns

    @property
    def row_units(self) -> Floats:
        return self._units.rows

    @property
    def cost_unit(self) -> float:
        return self._units.cost

    def set_integer(self, integer: Bools) -> None:
        super().set_integer(integer)
        if (self._given.columns[integer] != 1).any():
            self._given = Units.of(self.program, self._given.columns)

    def add_rows(
        self, matrix: Matrix, lower: Floats, upper: Floats, units: Floats | None = None
    ) -> None:
        self._given = self._units.with_rows(as_rows(matrix), self.program.integer, units)
        super().add_rows(matrix, lower, upper, self._given.rows[self.program.row_count :])

    def add_columns(
        self, cost: Floats, lower: Floats, upper: Floats, matrix: Matrix, unit: float | None = 1.0
    ) -> None:
        self._given = self._units.with_columns(as_rows(matrix), lower, upper, unit)
        super().add_columns(cost, lower, upper, matrix, unit)

    def delete_rows(self, rows: Ints) -> None:
        self._given = self._units.without_rows(rows)
        super().delete_rows(rows)
