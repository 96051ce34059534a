"""The units in which a solver sees a program. They are powers of two, so no digit is lost."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, least_positive
from manyflow.deadline import check_deadline_before
from manyflow.solvers.balance import entry_rows
from manyflow.solvers.base import Outcome
from manyflow.solvers.feasibility import broken_rows
from manyflow.solvers.nonlinear import OBJECTIVE, Nonlinear
from manyflow.solvers.program import Program, with_entries

_WIDEST_ROW = 1e9
_BIG_M = 1e8
_WIDEST_DEMANDS = 1e6
_MOST_SHRINKING = 1e-5


@dataclass(frozen=True, eq=False)
class Units:
    """A solver sees each column, each row and the objective divided by its unit."""

    columns: Floats
    rows: Floats
    cost: float

    @classmethod
    def of(cls, program: Program, sizes: Floats, at: Floats | None = None) -> Self:
        """For columns of these sizes. Nonlinear terms are measured at a point."""
        check_deadline_before(program.matrix.nnz, "scaling the program")
        columns = np.where(program.integer, 1.0, power_of_two(sizes))
        row, column, entries = (
            entry_rows(program.matrix),
            program.matrix.indices,
            program.matrix.data,
        )
        gradient = program.cost
        if program.nonlinear:
            x, first = program.interior() if at is None else at, program.nonlinear.first
            slopes = np.nan_to_num(program.nonlinear.slopes(x), posinf=0, neginf=0)
            in_rows = first.row != OBJECTIVE
            row, column = np.r_[row, first.row[in_rows]], np.r_[column, first.column[in_rows]]
            entries = np.r_[entries, slopes[in_rows]]
            gradient = gradient + np.bincount(first.column, slopes * ~in_rows, len(x))
        whole = program.integer[column]
        rows = row_units(row, entries * columns[column], whole, program.row_count)
        return cls(columns, rows, cost_unit(gradient * columns))

    def refitted(self, program: Program, x: Floats) -> Self:
        """For another try, at the sizes that a solver's answer has shown."""
        x = np.clip(x, program.lower, program.upper)
        relative = np.abs(x) / self.columns
        level = np.clip(relative[~program.integer].max(initial=0) or 1, _MOST_SHRINKING, 1)
        sizes = self.columns * np.where(x != 0, np.maximum(relative, _MOST_SHRINKING), level)
        # A broken row is measured by its own terms, and none of its columns may dwarf those.
        sides = np.abs(np.clip(program.evaluate(x)[1], program.row_lower, program.row_upper))
        terms = np.nan_to_num(program.term_sizes(x) + sides, posinf=0)
        broken = broken_rows(program, x, self.columns) & (terms > 0)
        entries = program.magnitudes.tocoo()
        used = broken[entries.row] & (entries.data > 0)
        np.minimum.at(sizes, entries.col[used], terms[entries.row[used]] / entries.data[used])
        units = self.of(program, sizes, x)
        rows = np.where(broken, np.minimum(units.rows, power_of_two(terms)), units.rows)
        cost, objective = units.cost, abs(program.evaluate(x)[0])
        if program.nonlinear and 0 < objective < np.inf:  # Slopes vanish at a minimum.
            cost = objective / np.sqrt(len(x))
        elif 0 < objective < cost:
            cost = max(objective, 1e-12 * cost)
        return replace(units, rows=rows, cost=float(power_of_two(np.array(cost))))

    def with_rows(self, matrix: sparse.csr_array, integer: Bools, sizes: Floats | None) -> Self:
        """By default a new row's unit suits its entries."""
        if sizes is None:
            entries = matrix.data * self.columns[matrix.indices]
            sizes = row_units(entry_rows(matrix), entries, integer[matrix.indices], matrix.shape[0])
        return replace(self, rows=np.concatenate([self.rows, power_of_two(sizes)]))

    def with_columns(
        self, matrix: sparse.csr_array, lower: Floats, upper: Floats, size: float | None
    ) -> Self:
        """By default a new column's unit makes its largest entry 1, as far as its bounds allow."""
        sizes = np.full(len(lower), size or 0.0)
        if size is None:
            entries = np.abs(matrix.data) / self.rows[entry_rows(matrix)]
            np.maximum.at(sizes, matrix.indices, entries)
            with np.errstate(divide="ignore"):
                sizes = np.minimum(1 / sizes, np.maximum(-lower, upper))
        return replace(self, columns=np.concatenate([self.columns, power_of_two(sizes)]))

    def without_rows(self, rows: Ints) -> Self:
        return replace(self, rows=np.delete(self.rows, rows))

    def scale(self, program: Program) -> Program:
        nonlinear = program.nonlinear
        if nonlinear:
            unit, combinations = np.append(self.rows, self.cost), nonlinear.combinations
            groups = [replace(g, weight=g.weight / unit[g.row]) for g in nonlinear.groups]
            unscaled = np.ones(combinations.shape[0])
            nonlinear = Nonlinear(scale_matrix(combinations, unscaled, self.columns), groups)
        return replace(
            program,
            cost=program.cost * self.columns / self.cost,
            lower=program.lower / self.columns,
            upper=program.upper / self.columns,
            matrix=scale_matrix(program.matrix, self.rows, self.columns),
            row_lower=program.row_lower / self.rows,
            row_upper=program.row_upper / self.rows,
            nonlinear=nonlinear,
            offset=program.offset / self.cost,
            unit=1.0,
        )

    def restore(self, outcome: Outcome) -> Outcome:
        x, duals = outcome.x, outcome.duals
        return Outcome(
            status=outcome.status,
            x=None if x is None else x * self.columns,
            objective=outcome.objective * self.cost,
            bound=outcome.bound * self.cost,
            duals=None if duals is None else duals * self.cost / self.rows,
            message=outcome.message,
        )

    def wide_rows(self, program: Program) -> Ints:
        """The rows whose entries differ by more than a solver's tolerances can span."""
        matrix = program.matrix
        entries = matrix.data * self.columns[matrix.indices]
        least, most = _extremes(entry_rows(matrix), entries, program.row_count)
        return np.flatnonzero(most > _WIDEST_ROW * least)

    def big_m_columns(self, program: Program) -> Bools:
        """The integer columns that a solver's own tree cannot be trusted with.

        One has an entry that dwarfs the continuous ones in its row or, in a row of integers, that
        of a count. All are so where one demand dwarfs another, since no tolerance suits both.
        """
        demands = np.abs(program.row_lower / self.rows)[program.row_lower == program.row_upper]
        if demands.max(initial=0) > _WIDEST_DEMANDS * least_positive(demands):
            return program.integer
        matrix = program.matrix
        row, whole = entry_rows(matrix), program.integer[matrix.indices]
        entries = np.abs(matrix.data) * self.columns[matrix.indices]
        most = _extremes(row, entries * ~whole, program.row_count)[1]
        is_count = (program.upper - program.lower > 1)[matrix.indices]
        others = np.where(most > 0, most, _extremes(row, entries * is_count, program.row_count)[0])
        big = whole & (entries > _BIG_M * others[row])
        return np.bincount(matrix.indices[big], minlength=len(self.columns)) > 0


def power_of_two(sizes: Floats) -> Floats:
    """The one at or below each size, and 1 for a size that is zero or infinite."""
    usable = (sizes > 0) & (sizes < np.inf)
    return np.ldexp(0.5, np.frexp(np.where(usable, sizes, 1.0))[1])


def cost_unit(costs: Floats) -> float:
    """The median, which a few penalties do not move, unless those would then look infinite."""
    costs = np.abs(costs[(costs != 0) & np.isfinite(costs)])
    if not len(costs):
        return 1.0
    middle = (len(costs) - 1) // 2
    size = max(np.partition(costs, middle)[middle], 1e-15 * costs.max())
    return math.ldexp(0.5, math.frexp(size)[1])


def row_units(row: Ints, entries: Floats, whole: Bools, count: int) -> Floats:
    """The largest entry of a continuous column, or less to keep the smallest from being dropped.

    An integer column's entry may be a big M, so it counts only in a row of integers.
    """
    least, most = _extremes(row, np.where(whole, 0, entries), count)
    units = np.maximum(np.minimum(most, least * 2.0**27), most / 2**10)
    if whole.any():
        least, most = _extremes(row[whole], entries[whole], count)
        units = np.where(units > 0, units, least)
        units = np.maximum(units, most / 2**46)  # Solvers refuse entries beyond 1e15.
    return power_of_two(units)


def scale_matrix(matrix: sparse.csr_array, rows: Floats, columns: Floats) -> sparse.csr_array:
    data = matrix.data * columns[matrix.indices] / np.repeat(rows, np.diff(matrix.indptr))
    return with_entries(matrix, data)


def _extremes(row: Ints, entries: Floats, count: int) -> tuple[Floats, Floats]:
    """The least and greatest magnitude of each row's entries, other than zeros."""
    least, most, entries = np.full(count, np.inf), np.zeros(count), np.abs(entries)
    np.minimum.at(least, row, np.where(entries > 0, entries, np.inf))
    np.maximum.at(most, row, entries)
    return least, most
