"""Estimates of how large the columns of a linear system are, which follow any change of units."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from manyflow.arrays import Floats, Ints
from manyflow.deadline import check_deadline_before

_MOST_STEPS = 50


class Balance(NamedTuple):
    """Sizes at which `|entry| * column / row` is near 1, up to one factor in each component."""

    rows: Floats
    columns: Floats
    row_component: Ints
    column_component: Ints
    components: int


def entry_rows(matrix: sparse.csr_array) -> Ints:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def balance(row: Ints, column: Ints, entries: Floats, shape: tuple[int, int]) -> Balance:
    """Curtis and Reid's scaling: least squares on the logarithms of the scaled entries.

    The entries are not zero, and come in the order of their rows.
    """
    check_deadline_before(len(row), "scaling the program")
    rows, columns = shape
    logs = np.log2(np.abs(entries))
    in_row = np.bincount(row, minlength=rows)
    in_column = np.maximum(np.bincount(column, minlength=columns), 1)

    def row_means(values: Floats) -> Floats:
        return np.bincount(row, values, rows) / np.maximum(in_row, 1)

    def column_sums(values: Floats) -> Floats:
        """With the best row factors taken out."""
        return np.asarray(np.bincount(column, values - row_means(values)[row], columns), float)

    # Conjugate gradients on the normal equations of the columns.
    size, residual = np.zeros(columns), -column_sums(logs) if logs.any() else np.zeros(columns)
    direction = step = residual / in_column
    for _ in range(_MOST_STEPS):
        check_deadline_before(len(row), "scaling the program")
        if np.abs(step).max(initial=0) < 0.1:
            break
        image, product = column_sums(direction[column]), (residual * step).sum()
        length = product / (direction * image).sum()
        size, residual = size + length * direction, residual - length * image
        step = residual / in_column
        direction = step + (residual * step).sum() / product * direction

    starts = np.r_[0, np.cumsum(in_row), np.full(columns, len(row))]
    graph = sparse.csr_array((np.ones(len(row)), rows + column, starts), (rows + columns,) * 2)
    count, component = connected_components(graph, directed=False)
    row_size = row_means(logs + size[column])
    return Balance(2.0**row_size, 2.0**size, component[:rows], component[rows:], count)


def least_magnitude(lower: Floats, upper: Floats) -> Floats:
    """How far each interval is from zero."""
    return np.maximum(np.maximum(lower, -upper), 0)


def means(component: Ints, values: Floats, count: int) -> Floats:
    """Of the finite, positive values in each component. NaN where there is none."""
    used = (values > 0) & (values < np.inf)
    number = np.bincount(component[used], minlength=count)
    total = np.bincount(component[used], values[used], count)
    return total / np.where(number > 0, number, np.nan)


def medians(component: Ints, values: Floats, count: int) -> Floats:
    """As `means`, and the lower one of two."""
    used = (values > 0) & (values < np.inf)
    component, values = component[used], values[used]
    number = np.bincount(component, minlength=count)
    ordered = np.append(values[np.lexsort((values, component))], np.nan)
    return ordered[np.where(number > 0, np.cumsum(number) - number + (number - 1) // 2, -1)]
