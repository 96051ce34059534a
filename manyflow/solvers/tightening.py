"""Bound tightening: what the rows imply for the columns, and the most that they can ask of them."""

from dataclasses import replace
from itertools import count

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints
from manyflow.deadline import check_deadline
from manyflow.rounding import round_up
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program

_PASSES = 50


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


def without_idle_ranges(program: Program, columns: Ints) -> Program:
    """A linear program with bounds on these columns that some optimal solution keeps to."""
    program = tightened(program, np.arange(program.row_count))
    is_narrowed = np.isin(np.arange(len(program.cost)), columns)
    for _ in range(2):  # From above and, with every sign turned, from below.
        asked = most_asked(program, np.where(is_narrowed, program.lower, np.inf))
        upper = np.where(is_narrowed & np.isfinite(asked), asked, program.upper)
        turned = sparse.csr_array(-program.matrix)
        program = replace(
            program, cost=-program.cost, lower=-upper, upper=-program.lower, matrix=turned
        )
    return program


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
