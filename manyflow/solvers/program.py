"""An optimisation problem as arrays: the one form in which the solvers see it."""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, Matrix
from manyflow.digest import LATER
from manyflow.solvers.balance import Balance, balance, entry_rows, least_magnitude, means, medians
from manyflow.solvers.nonlinear import NOWHERE, OBJECTIVE, Nonlinear

Bounds = tuple[ArrayLike, ArrayLike]
Sparse = TypeVar("Sparse", sparse.csr_array, sparse.csc_array)

_DUAL_TOLERANCE = 1e-7
_NEGLIGIBLE = 1e-11


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise offset + cost @ x over lower <= x <= upper and row_lower <= matrix @ x <= row_upper,
    with the terms of `nonlinear` added to the objective and the rows.

    A row's dual is the rate at which the optimum rises with the row's bounds.
    """

    cost: Floats
    lower: Floats
    upper: Floats
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    integer: Bools
    nonlinear: Nonlinear
    offset: float = 0.0
    unit: float | None = None
    """The usual size of a column, for a program that was built to a known scale."""
    assumed_convex: bool = field(default=False, metadata={LATER: True})
    """Whether the user vouches for it."""

    @classmethod
    def of(cls, cost: ArrayLike, bounds: Bounds, matrix: Matrix, row_bounds: Bounds) -> Self:
        """A linear program. A number stands for an array that is full of it."""
        matrix = sparse.csr_array(matrix, dtype=float)
        rows, columns = matrix.shape
        cost, lower, upper = (np.full(columns, values, float) for values in (cost, *bounds))
        row_lower, row_upper = (np.full(rows, values, float) for values in row_bounds)
        integer, linear = np.zeros(columns, dtype=bool), Nonlinear.none(columns)
        return cls(cost, lower, upper, matrix, row_lower, row_upper, integer, linear)

    @property
    def row_count(self) -> int:
        return self.matrix.shape[0]

    @property
    def undecided(self) -> Bools:
        """The integer columns, but for those whose bounds hold them at one whole value."""
        return self.integer & ((self.lower != self.upper) | (self.lower != np.round(self.lower)))

    @property
    def is_quadratic(self) -> bool:
        """Whether the rows are linear and the objective is at most quadratic."""
        quadratic = all(group.is_quadratic for group in self.nonlinear.groups)
        return quadratic and bool((self.nonlinear.row == OBJECTIVE).all())

    def quadratic(self) -> tuple[sparse.csc_array, Floats, float]:
        """The lower triangle of Q, with c and k, for the objective x'Qx / 2 + c'x + k."""
        zero, second = np.zeros(len(self.cost)), self.nonlinear.second
        entries = (self.nonlinear.curvatures(zero), (second.column, second.other_column))
        hessian = sparse.csc_array(entries, shape=(len(zero), len(zero)))
        return hessian, self.reduced_costs(zero, np.zeros(self.row_count)), self.evaluate(zero)[0]

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        """The objective and the rows."""
        objective, rows = self.offset + float((self.cost * x).sum()), self.matrix @ x
        if not self.nonlinear:
            return objective, rows
        extra = self.nonlinear.values(x, self.row_count)
        return objective + float(extra[-1]), rows + extra[:-1]

    def reduced_costs(self, x: Floats, duals: Floats) -> Floats:
        """The gradient of the Lagrangian, objective - duals @ rows."""
        gradient = self.cost - self._transposed @ duals
        if not self.nonlinear:
            return gradient
        first = self.nonlinear.first
        with np.errstate(invalid="ignore"):
            entries = np.append(-duals, 1.0)[first.row] * self.nonlinear.slopes(x)
        return gradient + np.bincount(first.column, entries, len(x))

    def jacobian(self, x: Floats) -> sparse.csr_array:
        """The gradients of the rows, and then that of the objective."""
        first, count = self.nonlinear.first, self.row_count + 1
        entries = self.nonlinear.slopes(x), (first.row % count, first.column)
        linear = _stacked(self.matrix, sparse.csr_array(self.cost[None]))
        return linear + sparse.csr_array(entries, linear.shape)

    @cached_property
    def column_scale(self) -> Floats:
        """A guess at the size of each column, which follows any change of units."""
        sizes = np.full(len(self.cost), self.unit) if self.unit else self._estimated_sizes()
        most = np.maximum(-self.lower, self.upper)
        sizes = np.where(most > 0, np.minimum(sizes, most), sizes)
        return np.where(self.integer, 1, np.maximum(sizes, least_magnitude(self.lower, self.upper)))

    def sizes_beside(self, known: Floats) -> Floats:
        """The sizes of the later columns, in proportion to those of the first ones."""
        if len(known) == len(self.cost):
            return np.zeros(0)
        first = sparse.eye_array(len(known), len(self.cost), format="csr")
        return self.with_rows(first, known, known).column_scale[len(known) :]

    def _estimated_sizes(self) -> Floats:
        """The entries give the ratios of sizes, and the demands, which rule out zero, the level.

        A limit may be far from binding, so limits count only where there is no demand.
        """
        row_size, size, row_part, part, count = self._balance
        row_size, row_part = row_size[: self.row_count], row_part[: self.row_count]
        linear = np.ones(self.row_count + 1)
        linear[self.nonlinear.row] = 0
        per_size = linear[:-1] / row_size
        level = means(row_part, least_magnitude(self.row_lower, self.row_upper) * per_size, count)
        if np.isnan(level[part[~self.integer]]).any():
            fixed = means(
                part, np.where(self.lower == self.upper, abs(self.lower), 0) / size, count
            )
            whole = self.magnitudes @ self.integer.astype(float)
            with np.errstate(invalid="ignore"):
                sides = np.abs([self.row_lower, self.row_upper, whole]) * per_size
            bounds = np.abs([self.upper, np.minimum(self.lower, 0)]) / size
            limit = np.fmin(
                medians(np.tile(row_part, 3), sides.ravel(), count),
                medians(np.tile(part, 2), bounds.ravel(), count),
            )
            level = np.where(np.isnan(level), np.where(np.isnan(fixed), limit, fixed), level)
            if np.isnan(level[part]).any() and (self.nonlinear.row != OBJECTIVE).any():
                first = self.nonlinear.first
                reach = medians(part[first.column], self._reach_of_rows(size)[first.row], count)
                level = np.where(np.isnan(level), reach, level)
            level = np.nan_to_num(level, nan=1.0)
        return size * level[part]

    def _reach_of_rows(self, direction: Floats) -> Floats:
        """The step from zero over which each row moves by half the distance to its side.

        The last entry, for the objective, is NaN, as is that of a row where nothing shows.
        """
        reach = np.full(self.row_count + 1, np.nan)
        with np.errstate(all="ignore"):
            start = self.evaluate(0 * direction)[1]
            distance = np.fmin(abs(self.row_lower - start), abs(self.row_upper - start))
            for step in 8.0 ** np.arange(14, -15, -1):
                moved = abs(self.evaluate(step * direction)[1] - start)
                reach[:-1][(moved > distance / 2) & (distance > 0)] = step
        return reach

    @cached_property
    def _balance(self) -> Balance:
        """Of the continuous columns, in the rows and in the arguments of nonlinear terms."""
        matrix = self.matrix
        if self.nonlinear:
            matrix = sparse.vstack([matrix, self.nonlinear.combinations], format="csr")
        used = (matrix.data != 0) & ~self.integer[matrix.indices]
        row, column = entry_rows(matrix)[used], matrix.indices[used]
        return balance(row, column, matrix.data[used], matrix.shape)

    @cached_property
    def implied_bounds(self) -> tuple[Floats, Floats]:
        """The bounds, tightened by the linear rows with one column. Convexity holds there."""
        lower, upper = self.lower.copy(), self.upper.copy()
        rows = np.setdiff1d(np.flatnonzero(np.diff(self.matrix.indptr) == 1), self.nonlinear.row)
        entries = self.matrix[rows]
        with np.errstate(all="ignore"):
            ends = np.sort([self.row_lower[rows], self.row_upper[rows]] / entries.data, axis=0)
        np.fmax.at(lower, entries.indices, ends[0])
        np.fmin.at(upper, entries.indices, ends[1])
        return lower, upper

    def interior(self, hint: Floats | None = None) -> Floats:
        """The hint, or else the point nearest to zero, moved well inside the bounds."""
        margin = np.minimum(self.column_scale, self.upper - self.lower) / 10
        x = np.clip(0, self.lower + margin, self.upper - margin)
        x = np.where(x == 0, np.minimum(margin, self.upper), x)  # Zero is a common singularity.
        if hint is None:
            return x
        hinted = np.clip(hint, self.lower + margin / 100, self.upper - margin / 100)
        return np.where(np.isnan(hint), x, hinted)

    def row_sizes(self, x: Floats) -> Floats:
        """The size of what each row is made of. A nonlinear part counts as 1."""
        sizes = self.magnitudes @ (np.abs(x) + self.column_scale)
        sizes[self.nonlinear.row[self.nonlinear.row != OBJECTIVE]] += 1
        return np.where(sizes > 0, sizes, 1)

    def term_sizes(self, x: Floats) -> Floats:
        """The sum of the magnitudes of each row's terms at x."""
        sizes = self.magnitudes @ np.abs(x)
        if not self.nonlinear:
            return sizes
        nonlinear, first, count = self.nonlinear, self.nonlinear.first, self.row_count + 1
        with np.errstate(invalid="ignore"):
            # A term such as log(x) near 1 is only as exact as its argument.
            entries = np.r_[nonlinear.terms(x), 1e-3 * nonlinear.slopes(x) * x[first.column]]
        entries = np.nan_to_num(np.abs(entries), posinf=0)
        return sizes + np.bincount(np.r_[nonlinear.row, first.row] % count, entries, count)[:-1]

    def violation(self, x: Floats) -> float:
        """The worst violation of a bound or row, relative to its size."""
        rows = self.evaluate(x)[1]
        size = np.abs(x) + self.column_scale
        row_size = np.maximum(self.row_sizes(x), np.abs(rows))
        with np.errstate(invalid="ignore"):
            of_rows = np.maximum(self.row_lower - rows, rows - self.row_upper) / row_size
        of_columns = np.maximum(self.lower - x, x - self.upper) / size
        return float(np.nan_to_num(np.max(np.r_[of_rows, of_columns, 0]), nan=np.inf))

    def admissible(self, duals: Floats) -> Floats:
        """The duals, with zero for those whose sign points at a side that has no bound."""
        side = np.where(duals > 0, self.row_lower, self.row_upper)
        return np.where(np.isfinite(side), duals, 0.0)

    def dual_bound(self, x: Floats, duals: Floats, units: Floats | None = None) -> float:
        """A lower bound on a convex program: the Lagrangian's tangent at x, least over the box.

        A column with a distant bound or none on its downhill side would ruin that. If its reduced
        cost is noise, it is charged for a move of ten times its size instead. Noise is a trace of
        the reduced cost's own parts or, over the column's size, of the Lagrangian's terms.
        """
        side = np.where(duals > 0, self.row_lower, self.row_upper)
        bounded = np.isfinite(side)
        duals, side = np.where(bounded, duals, 0.0), np.where(bounded, side, 0.0)
        objective, rows = self.evaluate(x)
        reduced = self.reduced_costs(x, duals)
        size = np.abs(x) + (self.column_scale if units is None else units)
        reach = np.abs(np.where(reduced > 0, self.lower, self.upper) - x)
        reduced = np.abs(reduced)
        reach[reduced == 0] = 0
        if (far := reach > 10 * size).any():
            noise = reduced <= _DUAL_TOLERANCE * self._gradient_sizes(x, duals, size)
            if (far & ~noise).any():
                terms = abs(objective - self.offset) + np.abs(duals * side).sum()
                noise |= reduced * np.maximum(size, self.column_scale) <= _NEGLIGIBLE * terms
            reach = np.where(far & noise, 10 * size, reach)
        with np.errstate(invalid="ignore"):
            slack = np.where(duals != 0, duals * (rows - side), 0).sum()
            bound = objective - slack - np.where(reach > 0, reduced * reach, 0).sum()
        return float(bound) if np.isfinite(bound) else -np.inf

    def _gradient_sizes(self, x: Floats, duals: Floats, size: Floats) -> Floats:
        """How large the parts of each reduced cost are, or would be a step of `size` away."""
        parts = np.abs(self.cost) + self._transposed_magnitudes @ np.abs(duals)
        if not self.nonlinear:
            return parts
        nonlinear, weight = self.nonlinear, np.append(np.abs(duals), 1.0)
        first, second = nonlinear.first, nonlinear.second
        with np.errstate(invalid="ignore"):
            slopes = weight[first.row] * np.abs(nonlinear.slopes(x))
            second_order = (
                weight[second.row] * np.abs(nonlinear.curvatures(x)) * size[second.other_column]
            )
        # Curvature counts only for a column that no bound holds: near a pole it is huge.
        second_order = np.where(np.isinf(self.upper - self.lower)[second.column], second_order, 0)
        entries = np.nan_to_num(np.r_[slopes, second_order], posinf=0)
        return parts + np.bincount(np.r_[first.column, second.column], entries, len(x))

    def with_vectors(self, **vectors: Any) -> Self:
        """With other costs or bounds. What was worked out from the matrix is kept."""
        program = object.__new__(type(self))
        vars(program).update(vars(self), **vectors)
        if not vectors.keys() <= {"cost", "offset"}:
            for stale in ("column_scale", "implied_bounds"):
                vars(program).pop(stale, None)
        return program

    def without_objective(self) -> Self:
        row = self.nonlinear.row
        terms = self.nonlinear.moved(np.where(row == OBJECTIVE, NOWHERE, row))
        return replace(self, cost=np.zeros(len(self.cost)), offset=0.0, nonlinear=terms)

    def with_rows(self, matrix: Matrix, lower: Floats, upper: Floats) -> Self:
        return replace(
            self,
            matrix=_stacked(self.matrix, as_rows(matrix)),
            row_lower=np.append(self.row_lower, lower),
            row_upper=np.append(self.row_upper, upper),
        )

    def with_rows_of(self, other: Self) -> Self:
        """And those of a program that has the same columns, and no objective."""
        terms = other.nonlinear.moved(self.row_count + other.nonlinear.row)
        joined = self.with_rows(other.matrix, other.row_lower, other.row_upper)
        return replace(joined, nonlinear=self.nonlinear + terms)

    def with_columns(self, cost: Floats, lower: Floats, upper: Floats, matrix: Matrix) -> Self:
        combinations = self.nonlinear.combinations.copy()
        combinations.resize(combinations.shape[0], len(self.cost) + len(cost))
        return replace(
            self,
            cost=np.r_[self.cost, cost],
            lower=np.r_[self.lower, lower],
            upper=np.r_[self.upper, upper],
            matrix=sparse.hstack([self.matrix, sparse.csr_array(matrix)], format="csr"),
            integer=np.r_[self.integer, np.zeros(len(cost), dtype=bool)],
            nonlinear=Nonlinear(combinations, self.nonlinear.groups),
        )

    def only_rows(self, rows: Ints) -> Self:
        numbers = np.full(self.row_count + 1, NOWHERE)
        numbers[rows], numbers[-1] = np.arange(len(rows)), OBJECTIVE
        return replace(
            self,
            matrix=self.matrix[rows],
            row_lower=self.row_lower[rows],
            row_upper=self.row_upper[rows],
            nonlinear=self.nonlinear.moved(numbers[self.nonlinear.row]),
        )

    def only_terms(self, terms: Ints) -> Self:
        rows = np.full(len(self.nonlinear.row), NOWHERE)
        rows[terms] = self.nonlinear.row[terms]
        return replace(self, nonlinear=self.nonlinear.moved(rows))

    def only_columns(self, columns: Ints) -> Self:
        """The other columns must be in no nonlinear term."""
        nonlinear = Nonlinear(self.nonlinear.combinations[:, columns], self.nonlinear.groups)
        names = ("cost", "lower", "upper", "integer")
        vectors = {name: getattr(self, name)[columns] for name in names}
        return replace(self, matrix=self.matrix[:, columns], nonlinear=nonlinear, **vectors)

    def linear_relaxation(self) -> Self:
        """The linear rows alone, with no objective. If they cannot be met, nothing can."""
        linear = self.only_rows(np.setdiff1d(np.arange(self.row_count), self.nonlinear.row))
        return replace(linear, cost=0 * self.cost, nonlinear=Nonlinear.none(len(self.cost)))

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.matrix.T

    @cached_property
    def magnitudes(self) -> sparse.csr_array:
        return with_entries(self.matrix, np.abs(self.matrix.data))

    @cached_property
    def _transposed_magnitudes(self) -> sparse.csc_array:
        return with_entries(self._transposed, np.abs(self._transposed.data))


def as_rows(matrix: Matrix) -> sparse.csr_array:
    return matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix, dtype=float)


def with_entries(matrix: Sparse, entries: Floats) -> Sparse:
    """The same pattern, without the checks that take most of the time for a small matrix."""
    other = copy(matrix)
    # SciPy sorts indices in place, so they cannot be shared.
    other.data, other.indices, other.indptr = entries, matrix.indices.copy(), matrix.indptr.copy()
    return other


def _stacked(top: sparse.csr_array, bottom: sparse.csr_array) -> sparse.csr_array:
    if top.shape[1] != bottom.shape[1]:
        raise ValueError(f"rows of {bottom.shape[1]} columns for a program of {top.shape[1]}")
    data, indices = np.append(top.data, bottom.data), np.append(top.indices, bottom.indices)
    starts = np.append(top.indptr, top.indptr[-1] + bottom.indptr[1:])
    return sparse.csr_array((data, indices, starts), (len(starts) - 1, top.shape[1]))
