"""The part of an outer program that the kernels cannot take as it is, to second order."""

from itertools import product

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program


class Expansion:
    """The objective and the rows of a program, linearised at a point in their domain."""

    def __init__(self, program: Program, point: Floats) -> None:
        self.program, self.point = program, point
        self.gradient, self.jacobian = program.cost, program.matrix
        with np.errstate(all="ignore"):
            self.objective, self.rows = program.evaluate(point)
            slopes = program.nonlinear.slopes(point) if program.nonlinear else np.zeros(0)
        self.is_finite = bool(np.isfinite(np.r_[self.objective, self.rows, slopes]).all())
        if program.nonlinear and self.is_finite:
            first = program.nonlinear.first
            own = first.row == OBJECTIVE
            self.gradient = self.gradient + np.bincount(first.column[own], slopes[own], len(point))
            if not own.all():
                entries = (slopes[~own], (first.row[~own], first.column[~own]))
                self.jacobian = self.jacobian + sparse.csr_array(entries, self.jacobian.shape)

    def rows_at(self, z: Floats) -> Floats:
        return self.rows + self.jacobian @ (z - self.point)

    def squares(self, weights: Floats) -> tuple[sparse.csr_array, Floats]:
        """Directions V and curvatures h >= 0, for the Hessian V' diag(h) V of the objective plus
        the weighted rows.

        Terms in one combination of columns are added up. A term in several is taken apart by its
        eigenvalues. Leaving out the negative ones can only shorten a step.
        """
        nonlinear, weight = self.program.nonlinear, np.append(weights, 1.0)
        combinations = nonlinear.combinations
        combined, count = combinations @ self.point, combinations.shape[0]
        single, mixes, curvatures = np.zeros(count), [sparse.eye_array(count, format="csr")], []
        for group in nonlinear.groups:
            group = group.take(weight[group.row] != 0)
            arguments, arity = combined[group.arguments.T], group.arity
            hessians = np.zeros((len(group.row), arity, arity))
            for i, j in product(range(arity), repeat=2):
                hessians[:, i, j] = weight[group.row] * _finite(group.at(arguments, i, j))
            if arity == 1:
                single += np.bincount(group.arguments[:, 0], hessians[:, 0, 0], count)
                continue
            # With a unit diagonal, rounding does not depend on the units of the arguments.
            scale = np.sqrt(np.abs(np.diagonal(hessians, axis1=1, axis2=2)))
            scale = np.where(scale > 0, scale, 1)[:, None, :]
            values, vectors = np.linalg.eigh(hessians / scale / scale.transpose(0, 2, 1))
            entries = (vectors.transpose(0, 2, 1) * scale).ravel()
            columns = np.repeat(group.arguments, arity, axis=0).ravel()
            starts = np.arange(0, len(entries) + 1, arity)
            mixes.append(sparse.csr_array((entries, columns, starts), (values.size, count)))
            curvatures.append(np.where(values > 1e-10, values, 0).ravel())
        curvature = np.concatenate([single, *curvatures])
        curved = np.flatnonzero(curvature > 0)
        return sparse.vstack(mixes, format="csr")[curved] @ combinations, curvature[curved]


def _finite(curvature: Floats) -> Floats:
    """At the edge of a domain there is none to use, and the line search takes over."""
    return np.where(np.isfinite(curvature), curvature, 0)
