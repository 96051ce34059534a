"""The audit of a point in the outer program."""

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.program.outer import Outer
from manyflow.search.audit.violation import Violation, worst
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.tolerances import AUDIT, AUDIT_FLOOR

_NEGLIGIBLE = 1e-4  # Of its row. A smaller term may be nothing but a solver's rounding.
_MOST_FLOW = 1e4  # Times the smallest demand: the largest size that a flow may take on.
_MOST_HOPS = 200
_MOST_RAISES = 3  # Or rows that go round in a circle could raise each other without end.


def audit_outer(
    outer: Outer, x: Floats, load: Floats | None, smallest: float
) -> tuple[Floats, Violation]:
    """The terms of the objective, and the largest violation.

    `load` is what the recognised commodities put on each link, if there are any, and `smallest` is
    the smallest demand.
    """
    program, compiled = outer.program, outer.compiled
    terms, row = program.nonlinear.terms(x), program.nonlinear.row
    in_rows, count = row != OBJECTIVE, program.row_count
    objective = np.r_[program.offset, program.cost * x, terms[~in_rows]]

    lower, upper, magnitudes = program.row_lower, program.row_upper, abs(program.matrix)
    value = program.matrix @ x + np.bincount(row[in_rows], terms[in_rows], count)
    size = magnitudes @ np.abs(x) + np.bincount(row[in_rows], np.abs(terms[in_rows]), count)
    if load is not None:
        rows, upper = outer.link_rows[outer.link_rows >= 0], upper.copy()
        value[rows] -= load[outer.link_rows >= 0]
        size[rows] += load[outer.link_rows >= 0] + AUDIT_FLOOR * smallest
        upper[rows] = lower[rows]
    with np.errstate(invalid="ignore"):
        excess = np.where(np.isfinite(value), np.maximum(lower - value, value - upper), np.inf)
    side = np.abs(np.where(value < lower, lower, np.where(value > upper, upper, 0.0)))
    size = np.maximum(size, side)
    if (excess > 1e-3 * AUDIT * size).any():
        tight = excess > -AUDIT * size
        size = size + _noise(outer, x, size, tight, side == 0, smallest)

    def name_column(column: int) -> str:
        return compiled.name_columns([column])

    outside = np.maximum(program.lower - x, x - program.upper)
    found = [
        worst(excess, size, lambda row: compiled.name_rows([row])),
        worst(outside, np.abs(x) + np.abs(np.clip(x, program.lower, program.upper)), name_column),
        worst(program.integer * np.abs(x - np.round(x)), 1.0, name_column),
    ]
    if not np.isfinite(objective).all():
        found.append(Violation(np.inf, compiled.objective.name))
    return objective, max(found)


def _noise(
    outer: Outer,
    x: Floats,
    size: Floats,
    tight: Bools,
    homogeneous: Bools,
    smallest: float,
) -> Floats:
    """What to add to the size of rows whose terms are themselves rounding errors.

    A solver leaves traces where a value should be zero, as large as rounding is in the tight rows
    that the value was worked out from. So a negligible continuous term takes on the size of its
    tight row, and hands that on. An integer is exact, and so a big M never counts. Nor does a
    giant pair make a trace of the `smallest` one.
    """
    program = outer.program
    entries, most = abs(program.matrix).tocoo(), np.full(len(x), np.inf)
    most[program.matrix[outer.link_rows[outer.link_rows >= 0]].indices] = _MOST_FLOW * smallest
    row, column, entry = entries.row, entries.col, entries.data
    if program.nonlinear:  # A nonlinear term moves with its slope.
        first, slopes = program.nonlinear.first, np.abs(program.nonlinear.slopes(x))
        kept = (first.row != OBJECTIVE) & np.isfinite(slopes)
        row, column = np.r_[row, first.row[kept]], np.r_[column, first.column[kept]]
        entry = np.r_[entry, slopes[kept]]
    kept = (entry > 0) & (~program.integer & (program.lower < program.upper))[column]
    row, column, entry = row[kept], column[kept], entry[kept]

    inherited, beside, raised = np.zeros(len(x)), np.zeros(len(size)), np.zeros(len(x), int)
    for _ in range(_MOST_HOPS):
        offered = np.minimum(
            np.where(tight, np.maximum(size, beside), 0)[row] / entry, most[column]
        )
        new = (np.abs(x[column]) < _NEGLIGIBLE * offered) & (offered > 10 * inherited[column])
        new &= raised[column] < _MOST_RAISES
        if not new.any():
            break
        np.maximum.at(inherited, column[new], offered[new])
        raised[column[new]] += 1
        np.maximum.at(beside, row, entry * inherited[column])
    # A row with a number on its side has a size of its own, which only rounding may blur.
    return AUDIT_FLOOR * beside * np.where(homogeneous, 1, _NEGLIGIBLE)
