"""Whether a quadratic form is convex, whatever the units of its variables.

The matrix is scaled to a unit diagonal. An eigenvalue within rounding of zero then counts as zero,
unless a term that is not convex is so small that rounding could be hiding it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from manyflow.algebra.intervals import ROUNDING
from manyflow.arrays import Bools, Floats, Ints
from manyflow.deadline import check_deadline

_LARGEST_DENSE = 400
_VISIBLE = 1e-6
"""The least scaled size of a term whose effect on an eigenvalue stands clear of rounding."""


class Entries(NamedTuple):
    """The lower triangle of the Hessians of many forms, term by term. Entries add up."""

    form: Ints
    row: Ints
    column: Ints
    value: Floats
    doubtful: Bools
    """Whether the entry comes from a term that is not convex by itself."""


def indefinite_forms(entries: Entries) -> Ints:
    """The forms that are not shown to be positive semidefinite."""
    form, row, column, value, doubtful = (field[entries.value != 0] for field in entries)
    if not doubtful.any():
        return np.zeros(0, dtype=int)
    width = int(max(row.max(), column.max())) + 1
    keys = form.astype(np.int64) * width + np.stack([row, column])
    nodes, ends = np.unique(keys, return_inverse=True)
    (row, column), size = ends.reshape(keys.shape), len(nodes)
    graph = sparse.coo_array((np.ones(len(row)), (row, column)), shape=(size, size))
    count, block = connected_components(graph, directed=False)
    unit = np.sqrt(np.bincount(row, np.abs(value) * (row == column), size))
    with np.errstate(all="ignore"):
        value = value / unit[row] / unit[column]

    def blocks_with(entry: Bools) -> Bools:
        return np.bincount(block[row[entry]], minlength=count) > 0

    bad = blocks_with(~np.isfinite(value))
    # A margin that is positive asks for a definite block, and a negative one forgives rounding.
    reach = np.zeros(count)
    sums = np.bincount(np.r_[row, column], np.tile(np.nan_to_num(np.abs(value)), 2), size)
    np.maximum.at(reach, block, sums)
    margin = ROUNDING * reach * np.where(blocks_with(doubtful & (np.abs(value) < _VISIBLE)), 1, -1)
    lower = sparse.csr_array((value, (row, column)), shape=(size, size))
    lower = lower - sparse.diags_array(margin[block])
    sizes, order = np.bincount(block), np.argsort(block, kind="stable")
    starts, tested = np.cumsum(sizes) - sizes, blocks_with(doubtful) & ~bad
    for length in np.unique(sizes[tested]):
        check_deadline("proving convexity")
        alike = np.flatnonzero(tested & (sizes == length))
        bad[alike] = ~_definite(lower, order[starts[alike, None] + np.arange(length)])
    return np.unique(nodes[bad[block]] // width)


def _definite(lower: sparse.csr_array, members: Ints) -> Bools:
    """For diagonal blocks of one size, each given by a row of `members`."""
    count, size = members.shape
    if size > _LARGEST_DENSE:
        return np.array([_has_positive_pivots(lower[own][:, own]) for own in members])
    entries = lower[members.ravel()][:, members.ravel()].tocoo()
    blocks = np.zeros((count, size, size))
    blocks[entries.row // size, entries.row % size, entries.col % size] = entries.data
    return np.linalg.eigvalsh(blocks, UPLO="L")[:, 0] >= 0


def _has_positive_pivots(lower: sparse.csr_array) -> bool:
    matrix = sparse.csc_array(lower + sparse.tril(lower, -1).T)
    try:
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # It is singular.
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
