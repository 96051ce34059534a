"""Bounds for a big M: each holds at some optimal solution, if there is one.

They are the variables' own, tightened by the linear rows and by what all the disjuncts of a
disjunction have in common. This is feasibility-based bound tightening.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from pyomo.core.base import BlockData, VarData

from manyflow.arrays import Bools, Floats, Ints
from manyflow.deadline import check_deadline
from manyflow.rounding import round_up
from manyflow.solvers.compile import Compiled
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program

_PASSES = 50

Limits = Mapping[int, tuple[float, float]]
"""The lower and upper bounds of some columns."""


@dataclass(frozen=True, eq=False)
class Bounds:
    compiled: Compiled
    """With the tightened bounds on its columns."""
    set_aside: Mapping[int, float]
    """Upper bounds of variables that have no column, by their ids."""
    otherwise: Mapping[int, Limits]
    """By the id of a disjunct, the bounds that hold when another one is chosen."""

    def of(self, variable: VarData, unless: BlockData | None = None) -> tuple[float, float]:
        """They need not hold when the disjunct `unless` is chosen."""
        if variable.fixed and variable.value is not None:
            return variable.value, variable.value
        (column,) = self.compiled.columns_of([variable])
        if column in self.otherwise.get(id(unless), ()):
            return self.otherwise[id(unless)][column]
        if column >= 0:
            program = self.compiled.program
            return float(program.lower[column]), float(program.upper[column])
        lower, upper = variable.bounds
        limit = self.set_aside.get(id(variable), np.inf)
        return -np.inf if lower is None else lower, limit if upper is None else min(upper, limit)


def tightened(program: Program, rows: Ints) -> Program:
    """With the bounds that the linear ones among these rows imply."""
    rows = np.setdiff1d(rows, program.nonlinear.row)
    entries = program.matrix[rows].tocoo()
    row, column, entry = entries.row, entries.col, entries.data
    lower, upper = program.lower.copy(), program.upper.copy()
    for _ in range(_PASSES):
        check_deadline("building the model")
        least, most = np.full(len(lower), -np.inf), np.full(len(upper), np.inf)
        for sign, side in ((1, program.row_upper[rows]), (-1, -program.row_lower[rows])):
            weight = sign * entry  # Each row now reads: the sum of weight * x is at most side.
            smallest = weight * np.where(weight > 0, lower[column], upper[column])
            limit = (side[row] - _sum_of_others(smallest, row)) / weight
            np.fmin.at(most, column[weight > 0], limit[weight > 0])
            np.fmax.at(least, column[weight < 0], limit[weight < 0])
        new_lower, new_upper = _improves(-least, -lower), _improves(most, upper)
        if not (new_lower.any() or new_upper.any()):
            break
        # Bounds that cross would go on crossing for ever. The solver will find the contradiction.
        lower = np.where(new_lower, np.minimum(least, upper), lower)
        upper = np.where(new_upper, np.maximum(most, lower), upper)
    return replace(program, lower=lower, upper=upper)


def most_asked(program: Program, floor: Floats) -> Floats:
    """Dual bound strengthening: the most that the rows can ask of each column.

    Some optimal solution has no column above both that and its `floor`. A column is cut back at no
    loss if its cost is not negative, and if it is in no nonlinear term or row.
    """
    lower, upper, nonlinear = program.lower, program.upper, program.nonlinear
    curved_rows = program.matrix[np.setdiff1d(nonlinear.row, OBJECTIVE)]
    is_held = program.cost < 0
    is_held[np.r_[nonlinear.incidence.indices, curved_rows.indices]] = True
    entries = program.matrix.tocoo()
    row, column, entry = entries.row, entries.col, entries.data
    asked = np.where(is_held, upper, lower)
    for turn in count():
        check_deadline("building the model")
        most, before = np.maximum(asked, np.minimum(floor, upper)), asked.copy()
        for sign, side in ((1, program.row_lower), (-1, -program.row_upper)):
            weight = sign * entry  # Each row now reads: the sum of weight * x is at least side.
            smallest = weight * np.where(weight > 0, lower[column], most[column])
            with np.errstate(invalid="ignore"):
                need = (side[row] - _sum_of_others(smallest, row)) / weight
            np.fmax.at(asked, column[weight > 0], need[weight > 0])
        asked = np.minimum(np.where(program.integer, round_up(asked), asked), upper)
        if not (grows := asked > before).any():
            break
        if turn >= _PASSES:  # Columns that go on raising each other have no limit but their own.
            asked[grows] = upper[grows]
    return asked


def _improves(new: Floats, old: Floats) -> Bools:
    """Whether an upper bound is lower by enough to matter."""
    return np.isfinite(new) & (new + 0.01 * np.abs(new) < old)


def _sum_of_others(terms: Floats, row: Ints) -> Floats:
    """For each term, at most the sum of the others in its row. A term may be minus infinity."""
    infinite = np.isinf(terms)
    finite = np.where(infinite, 0.0, terms)
    others = np.bincount(row, finite)[row] - finite
    # The others are lost to rounding beside a term that is far larger.
    swamps = (np.bincount(row, finite != 0)[row] > 1) & (np.abs(finite) > 1e6 * np.abs(others))
    rounding = 1e-15 * np.abs(finite) * swamps
    return np.where(np.bincount(row, infinite)[row] > infinite, -np.inf, others - rounding)


def tightened_by_disjunctions(
    program: Program, common: Ints, disjunctions: Iterable[Sequence[Ints]]
) -> Program:
    """The `common` rows hold, and so do those of at least one disjunct in each disjunction."""
    for disjuncts in disjunctions:
        columns = program.matrix[np.concatenate(disjuncts)].indices
        if np.isfinite(program.upper[columns] - program.lower[columns]).all():
            continue
        cases = [tightened(program, np.r_[common, rows]) for rows in disjuncts]
        lower = np.min([case.lower for case in cases], axis=0)
        upper = np.max([case.upper for case in cases], axis=0)
        program = replace(program, lower=lower, upper=upper)
    return program


def limits_otherwise(program: Program, disjuncts: Sequence[Ints]) -> list[Limits]:
    """For each of two or more disjuncts, given as rows, the bounds that all the others keep."""
    rows = np.concatenate(disjuncts)
    curved = program.nonlinear.incidence[np.isin(program.nonlinear.row, rows)]
    columns = np.union1d(program.matrix[rows].indices, curved.indices)
    lower, upper = np.zeros((2, len(disjuncts), len(columns)))
    for number, own in enumerate(disjuncts):
        case = tightened(program, own)
        lower[number], upper[number] = case.lower[columns], case.upper[columns]
    limits: list[Limits] = []
    for number in range(len(disjuncts)):
        least = np.delete(lower, number, axis=0).min(axis=0).tolist()
        most = np.delete(upper, number, axis=0).max(axis=0).tolist()
        limits.append(dict(zip(columns.tolist(), zip(least, most, strict=True), strict=True)))
    return limits
