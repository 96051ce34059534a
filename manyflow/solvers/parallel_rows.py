"""Rows that are multiples of one another, such as a limit on a sum and that sum in a cost."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.tolerances import SUMMATION


class Parallel(NamedTuple):
    """Each `row` is `multiple` times the `pattern` of that number."""

    row: Ints
    pattern: Ints
    multiple: Floats


def parallel_rows(matrix: sparse.csr_array, patterns: sparse.csr_array) -> Parallel:
    """The rows of a matrix that are multiples of a pattern, each with the first such pattern."""
    matrix, patterns = matrix.sorted_indices(), patterns.sorted_indices()
    first, found = dict[tuple[bytes, bytes], int](), []
    lengths = np.diff(patterns.indptr)
    for pattern in np.flatnonzero(lengths).tolist():
        first.setdefault(_direction(patterns, pattern), pattern)
    for row in np.flatnonzero(np.isin(np.diff(matrix.indptr), lengths[lengths > 0])).tolist():
        if (pattern := first.get(_direction(matrix, row), -1)) >= 0:
            entries, given = _entries(matrix, row), _entries(patterns, pattern)
            multiple = entries[0] / given[0]
            if (np.abs(entries - multiple * given) <= SUMMATION * np.abs(entries)).all():
                found.append((row, pattern, multiple))
    rows, numbers, multiples = np.reshape(found, (-1, 3)).T
    return Parallel(rows.astype(int), numbers.astype(int), multiples)


def _entries(matrix: sparse.csr_array, row: int) -> Floats:
    return matrix.data[matrix.indptr[row] : matrix.indptr[row + 1]]


def _direction(matrix: sparse.csr_array, row: int) -> tuple[bytes, bytes]:
    columns, entries = matrix.indices[slice(*matrix.indptr[row : row + 2])], _entries(matrix, row)
    return columns.astype(np.int64).tobytes(), (entries / entries[0]).astype(np.float32).tobytes()
