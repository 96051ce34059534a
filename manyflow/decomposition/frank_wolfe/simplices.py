"""A polytope that is a product of simplices, as the supplies of a transportation problem are."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.frank_wolfe.masters import cheapest, knapsacks
from manyflow.solvers.program import Program


@dataclass(frozen=True, eq=False)
class Simplices:
    """Row b says that its columns add up to at most `supply[b]`. Its slack is one more column.

    With their slacks the columns are laid out by row, from `first[b]` up to the next.
    """

    supply: Floats
    first: Ints
    place: Ints
    """Of each column in that layout."""

    @classmethod
    def of(cls, polytope: Program) -> Self | None:
        matrix, supply = polytope.matrix, polytope.row_upper
        once = (np.bincount(matrix.indices, minlength=matrix.shape[1]) == 1).all()
        free = (polytope.lower == 0).all() and np.isinf(polytope.upper).all()
        at_most = ((polytope.row_lower <= 0) & (supply > 0) & (supply < np.inf)).all()
        if not (matrix.nnz and once and free and at_most and (matrix.data == 1).all()):
            return None
        rows = np.arange(len(supply) + 1)
        place = np.arange(matrix.nnz) + np.repeat(rows[:-1], np.diff(matrix.indptr))
        return cls(supply, matrix.indptr + rows, place[np.argsort(matrix.indices)])

    def vertex(self, cost: Floats) -> Floats:
        """Each supply goes to its cheapest column, if that pays."""
        z = np.zeros(self.first[-1])
        z[cheapest(self.first, self._laid_out(cost))] = self.supply
        return z[self.place]

    def nearest(self, z: Floats, cost: Floats, curvature: Floats) -> Floats:
        """Minimise cost @ (y - z) + curvature @ (y - z) ** 2 / 2."""
        amounts, curvatures, slacks = (
            self._laid_out(z),
            self._laid_out(curvature),
            self.first[1:] - 1,
        )
        amounts[slacks] = (self.supply - np.add.reduceat(amounts, self.first[:-1])).clip(0)
        curvatures[slacks] = 1e-3 * curvature.min()  # The kernel divides by it.
        return knapsacks(self.first, amounts, self._laid_out(cost), curvatures)[self.place]

    def _laid_out(self, values: Floats) -> Floats:
        laid_out = np.zeros(self.first[-1])
        laid_out[self.place] = values
        return laid_out
