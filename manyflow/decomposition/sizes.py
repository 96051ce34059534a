"""The usual sizes of a program's columns, rows and costs. They follow any change of units."""

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats
from manyflow.solvers.program import Program


def row_sizes(matrix: sparse.csr_array, columns: Floats, first: Bools) -> Floats:
    """The largest term of each row among the `first` columns or, without one, among the others.

    So a big M does not pass for the size of its row.
    """
    entries, largest = matrix.tocoo(), np.zeros((2, matrix.shape[0]))
    terms = np.nan_to_num(np.abs(entries.data) * columns[entries.col], posinf=0)
    np.maximum.at(largest, (np.where(first[entries.col], 0, 1), entries.row), terms)
    sizes = np.where(largest[0] > 0, largest[0], largest[1])
    return np.where(sizes > 0, sizes, 1.0)


def usual_point(program: Program, columns: Floats) -> Floats:
    """A tenth of each column's size away from zero, or from the bound that is nearest to zero."""
    margin = np.minimum(columns, program.upper - program.lower) / 10
    return np.clip(margin, program.lower + margin, program.upper - margin)


def cost_size(program: Program, columns: Floats) -> float:
    """The median cost of a column at its size, which a few penalties do not move.

    A constant objective has no unit, so any size suits it.
    """
    gradient = program.reduced_costs(usual_point(program, columns), np.zeros(program.row_count))
    costs = np.abs(gradient) * columns
    costs = np.sort(costs[(costs > 0) & (costs < np.inf)])
    return float(costs[(len(costs) - 1) // 2]) if len(costs) else 1.0
