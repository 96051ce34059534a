"""A solver for a caller that knows the sizes of its columns before the rows that show them."""

from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats, Matrix
from manyflow.solvers.checked import Checked
from manyflow.solvers.program import Program
from manyflow.solvers.scaled_backend import ScaledBackend
from manyflow.solvers.units import Units, power_of_two


class Scaled(Checked):
    """The caller's units, rounded down to powers of two, replace the estimated ones."""

    chooses_units = False
    _scaled: ScaledBackend

    def __init__(
        self, program: Program, adapter: type[Checked], units: Floats, cost_unit: float
    ) -> None:
        super().__init__(program)
        self.backend, self.simplex = adapter.backend, adapter.simplex
        given = replace(Units.of(program, units), cost=float(power_of_two(np.array(cost_unit))))
        self._scaled = ScaledBackend(self.backend, program, given, self.nonconvex)

    @property
    def units(self) -> Floats:
        return self._scaled.units.columns

    @property
    def row_units(self) -> Floats:
        return self._scaled.units.rows

    @property
    def cost_unit(self) -> float:
        return self._scaled.units.cost

    def add_columns(
        self, cost: Floats, lower: Floats, upper: Floats, matrix: Matrix, unit: float | None = 1.0
    ) -> None:
        super().add_columns(cost, lower, upper, matrix, unit)
