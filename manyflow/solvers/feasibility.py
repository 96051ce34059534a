"""Whether a point is feasible, judged by the size of each row's terms at that point."""

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.rounding import round_down, round_up
from manyflow.solvers.balance import entry_rows
from manyflow.solvers.program import Program

_OF_TERMS = 5e-8
_OF_NEIGHBOURS = 5e-10
_NOISE = (1e-13, 1e-11, 1e-9)


def broken_rows(program: Program, x: Floats, units: Floats) -> Bools:
    """The rows that are off by more than a trace of their terms, or of their tight neighbours'."""
    rows, sizes = program.evaluate(x)[1], program.term_sizes(x)
    if not np.isfinite(rows).all():
        return ~np.isfinite(rows)
    excess = np.maximum(program.row_lower - rows, rows - program.row_upper)
    broken = excess > _OF_TERMS * sizes
    if not broken.any():
        return broken
    # A row of nothing but rounding errors is measured by what its columns meet in other rows.
    matrix = program.magnitudes
    row, column = entry_rows(matrix), matrix.indices
    tight = ~broken & (excess >= -_OF_TERMS * sizes)
    movable = (program.lower < program.upper) & ~program.integer
    used = tight[row] & movable[column] & (matrix.data > 0)
    carried = np.zeros(len(x))
    np.maximum.at(carried, column[used], sizes[row[used]] / matrix.data[used])
    # A tiny entry in a large row says nothing of how large its column is.
    carried = np.minimum(carried, np.abs(x) + units)
    return broken & ~(excess <= _OF_NEIGHBOURS * (matrix @ carried))


def feasible_point(program: Program, x: Floats, units: Floats) -> Floats | None:
    """The point within its bounds and rounded, if that is feasible. Noise around zero may go."""
    if not np.isfinite(x).all():
        return None
    x = np.minimum(np.maximum(x, program.lower), program.upper)
    if program.integer.any():
        x = np.where(program.integer, np.round(x), x)
        outside = (x < round_up(program.lower)) | (x > round_down(program.upper))
        if outside[program.integer].any():
            return None
    if not broken_rows(program, x, units).any():
        return x
    nearest = np.clip(0, program.lower, program.upper)
    distance = np.abs(x - nearest) / units
    for noise in _NOISE:
        small = (distance > 0) & (distance < noise)
        cleaned = np.where(small, nearest, x)
        if small.any() and not broken_rows(program, cleaned, units).any():
            return cleaned
    return None
