"""Exact changes of a program's variables and rows, which bring out the flows in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.algebra.expression import Expr, substitute, symbol
from manyflow.arrays import Bools, Floats, Ints, selection_matrix
from manyflow.program.solution import Solution
from manyflow.solvers.balance import entry_rows
from manyflow.solvers.nonlinear import NOWHERE, Nonlinear, Terms
from manyflow.solvers.program import Program
from manyflow.tolerances import SUMMATION

_MOST_USES = 8  # Of a total that is written out, since each use gets all of its terms.


def with_arguments(program: Program, combinations: sparse.csr_array, constant: Floats) -> Program:
    """The program with `combinations @ x + constant` as the arguments of its nonlinear terms.

    A combination's first coefficient must be 1, so any other goes into the terms' shapes, as does
    the constant. A term with no column left becomes a number.
    """
    combinations = sparse.csr_array(combinations).sorted_indices()
    length = np.diff(combinations.indptr)
    lead = np.where(length > 0, np.append(combinations.data, 1.0)[combinations.indptr[:-1]], 1.0)
    combinations.data = combinations.data / np.repeat(lead, length)
    is_plain = (np.abs(lead - 1) <= SUMMATION) & (constant == 0)
    groups = [
        group if is_plain[group.arguments].all() else _affine(group, lead, constant)
        for group in program.nonlinear.groups
    ]
    nonlinear = Nonlinear(combinations, groups)
    if length.all():
        return replace(program, nonlinear=nonlinear)
    is_number, row = np.diff(nonlinear.incidence.indptr) == 0, nonlinear.row
    numbers = nonlinear.moved(np.where(is_number, row, NOWHERE))
    values = numbers.values(np.zeros(combinations.shape[1]), program.row_count)
    return replace(
        program,
        nonlinear=nonlinear.moved(np.where(is_number, NOWHERE, row)),
        row_lower=program.row_lower - values[:-1],
        row_upper=program.row_upper - values[:-1],
        offset=program.offset + float(values[-1]),
    )


def _affine(group: Terms, factor: Floats, constant: Floats) -> Terms:
    is_shifted = bool(constant[group.arguments].any())
    shape = _affine_shape(group.shape, group.arity, group.constants.shape[1], is_shifted)
    numbers = [factor[group.arguments], *[constant[group.arguments]] * is_shifted]
    return replace(group, shape=shape, constants=np.hstack([group.constants, *numbers]))


@cache
def _affine_shape(shape: Expr, arity: int, constants: int, is_shifted: bool) -> Expr:
    arguments = {f"a{i}": symbol(f"p{constants + i}") * symbol(f"a{i}") for i in range(arity)}
    for i, name in enumerate(arguments if is_shifted else ()):
        arguments[name] += symbol(f"p{constants + arity + i}")
    return substitute(shape, arguments)


@dataclass(frozen=True, eq=False)
class Substitution:
    """The reduction of a program in x to one in z, where x = matrix @ z + shift."""

    matrix: sparse.csr_array
    shift: Floats

    def apply(self, program: Program) -> Program:
        """Its objective and rows in z, which has as many columns as x. The bounds stay."""
        taken, combinations = program.matrix @ self.shift, program.nonlinear.combinations
        changed = replace(
            program,
            cost=program.cost @ self.matrix,
            offset=program.offset + float(program.cost @ self.shift),
            matrix=sparse.csr_array(program.matrix @ self.matrix),
            row_lower=program.row_lower - taken,
            row_upper=program.row_upper - taken,
        )
        return with_arguments(changed, combinations @ self.matrix, combinations @ self.shift)

    def invert(self, solution: Solution) -> Solution:
        if solution.values is None:
            return solution
        return replace(solution, values=self.matrix @ solution.values + self.shift)


@dataclass(frozen=True, eq=False)
class TotalsWrittenOut:
    """The reduction that puts its sum of flows in place of each variable that an equation defines.

    The equation's row then holds the variable's bounds, and its column is empty and fixed at zero.
    """

    program: Program
    """From before."""
    rows: Ints
    columns: Ints
    entries: Floats
    substitution: Substitution

    @classmethod
    def of(cls, program: Program, is_flow: Bools, is_balance: Bools) -> TotalsWrittenOut | None:
        others = program.matrix @ sparse.diags_array((~is_flow).astype(float))
        defines = (np.diff(others.indptr) == 1) & (program.row_lower == program.row_upper)
        defines[program.nonlinear.row[program.nonlinear.row >= 0]] = False
        rows = np.flatnonzero(defines & ~is_balance)
        columns, first = np.unique(others.indices[others.indptr[rows]], return_index=True)
        uses = np.r_[program.matrix.indices, program.nonlinear.combinations.indices]
        is_few = np.bincount(uses, minlength=len(is_flow)) <= _MOST_USES
        fits = (is_few & ~program.integer)[columns]
        rows, columns = rows[first[fits]], columns[fits]
        if not len(rows):
            return None
        entries, width = others.data[others.indptr[rows]], len(is_flow)
        sums = sparse.diags_array(-1 / entries) @ (program.matrix[rows] - others[rows])
        kept = np.where(np.isin(np.arange(width), columns), -1, np.arange(width))
        matrix = selection_matrix(kept, width) + selection_matrix(columns, width).T @ sums
        shift = np.bincount(columns, program.row_lower[rows] / entries, width).astype(float)
        return cls(program, rows, columns, entries, Substitution(sparse.csr_array(matrix), shift))

    def apply(self) -> Program:
        program, rows, columns = self.program, self.rows, self.columns
        column_of_row = np.full(program.row_count, -1)
        column_of_row[rows] = columns
        others = sparse.diags_array((column_of_row < 0).astype(float)) @ program.matrix
        matrix = others + selection_matrix(column_of_row, len(program.cost))
        row_lower, row_upper = program.row_lower.copy(), program.row_upper.copy()
        lower, upper = program.lower.copy(), program.upper.copy()
        row_lower[rows], row_upper[rows] = lower[columns], upper[columns]
        lower[columns] = upper[columns] = 0
        bounds: dict = {
            "row_lower": row_lower,
            "row_upper": row_upper,
            "lower": lower,
            "upper": upper,
        }
        return self.substitution.apply(replace(program, matrix=matrix, **bounds))

    def invert(self, solution: Solution) -> Solution:
        """An equation's dual is what leaves its variable the dual of its bounds as reduced cost."""
        solution = self.substitution.invert(solution)
        if solution.values is None or solution.row_duals is None:
            return solution
        duals = solution.row_duals.copy()
        of_bounds, duals[self.rows] = duals[self.rows], 0
        reduced = self.program.reduced_costs(solution.values, duals)[self.columns]
        duals[self.rows] = (reduced - of_bounds) / self.entries
        return replace(solution, row_duals=duals)


def without_implied_sides(program: Program, rows: Bools) -> Program:
    """Some linear rows lose a side that holds because none of their columns can be negative."""
    matrix, row = program.matrix, entry_rows(program.matrix)
    may_be_negative = program.lower[matrix.indices] < 0
    rows = rows & (np.bincount(row, may_be_negative, len(rows)) == 0)
    rows[program.nonlinear.row[program.nonlinear.row >= 0]] = False
    rises, falls = (np.bincount(row, sign * matrix.data > 0, len(rows)) > 0 for sign in (1, -1))
    row_lower = np.where(rows & ~falls & (program.row_lower <= 0), -np.inf, program.row_lower)
    row_upper = np.where(rows & ~rises & (program.row_upper >= 0), np.inf, program.row_upper)
    return program.with_vectors(row_lower=row_lower, row_upper=row_upper)


class RowsAsBounds(NamedTuple):
    """The reduction that turns rows with one entry into bounds, and leaves them without sides."""

    program: Program
    """From before."""
    rows: Ints

    @classmethod
    def of(cls, program: Program, rows: Bools, columns: Bools) -> RowsAsBounds:
        """Among some rows, those on one of these columns."""
        matrix = program.matrix
        rows = rows & (np.diff(matrix.indptr) == 1)
        rows[program.nonlinear.row[program.nonlinear.row >= 0]] = False
        single = np.flatnonzero(rows)
        return cls(program, single[columns[matrix.indices[matrix.indptr[single]]]])

    def upper_rows(self) -> Ints:
        """For each column, a row that gives it its upper bound, or -1."""
        own, rows = self.program.only_rows(self.rows), np.full(len(self.program.cost), -1)
        column, entry = own.matrix.indices, own.matrix.data
        binds = (
            np.where(entry > 0, own.row_upper, own.row_lower) / entry
            == own.implied_bounds[1][column]
        )
        rows[column[binds]] = self.rows[binds]
        return rows

    def apply(self) -> Program:
        program = self.program
        lower, upper = program.only_rows(self.rows).implied_bounds
        row_lower, row_upper = program.row_lower.copy(), program.row_upper.copy()
        row_lower[self.rows], row_upper[self.rows] = -np.inf, np.inf
        return program.with_vectors(
            lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper
        )

    def invert(self, solution: Solution) -> Solution:
        """A column's reduced cost goes to a row that gave it the bound on its downhill side."""
        if solution.values is None or solution.row_duals is None:
            return solution
        program, duals, own = (
            self.program,
            solution.row_duals.copy(),
            self.program.only_rows(self.rows),
        )
        duals[self.rows] = 0
        column, entry = own.matrix.indices, own.matrix.data
        reduced = program.reduced_costs(solution.values, duals)[column]
        side = np.where(reduced * entry > 0, own.row_lower, own.row_upper) / entry
        lower, upper = own.implied_bounds
        binds = np.isfinite(side) & (side == np.where(reduced > 0, lower[column], upper[column]))
        first = np.flatnonzero(binds)[np.unique(column[binds], return_index=True)[1]]
        duals[self.rows[first]] = (reduced / entry)[first]
        duals[self.rows[np.isnan(reduced)]] = np.nan
        return replace(solution, row_duals=duals)
