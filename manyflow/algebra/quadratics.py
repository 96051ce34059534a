"""Whether a quadratic form is convex, alone or within a larger expression, in any units.

The matrix is scaled to a unit diagonal. An eigenvalue within rounding of zero then counts as zero,
unless a term that is not convex is so small that rounding could be hiding it.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from manyflow.algebra.box import Box
from manyflow.algebra.expression import ONE, Expr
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


class QuadraticFacts(NamedTuple):
    convex: Bools
    concave: Bools
    sum_of_squares: Bools
    """With its linear part and its constant, so that its square root is a norm."""


def quadratic_facts(node: Expr, box: Box) -> QuadraticFacts | None:
    """None unless the node is a sum of products of two affine functions."""
    # Position 0 stands for the constant 1.
    places = {name: place for place, name in enumerate(sorted(box.variables_of(node)), 1)}
    found: list[tuple[int, int, Floats, Floats]] = []
    for factor, part in box.summands(node):
        if (pair := _two_factors(part, box)) is None:
            return None
        lines = []
        for side in pair:
            if (line := box.affine(side)) is None:
                return None
            lines.append([(0, line.offset), *((places[n], s) for n, s in line.slopes.items())])
        square = np.sign(factor) * (pair[0] == pair[1])
        for (i, a), (j, b) in product(*lines):
            found.append((max(i, j), min(i, j), factor * a * b * (1 + (i == j)), square))
    rows, columns, values, squares = zip(*found, strict=True)
    form = np.tile(np.arange(box.size), len(found))
    row, column = np.repeat(rows, box.size), np.repeat(columns, box.size)
    value, square = np.concatenate(values), np.concatenate(squares)

    def semidefinite(sign: float, kept: Bools) -> Bools:
        entries = Entries(form, row, column, sign * value * kept, sign * square <= 0)
        return ~np.isin(np.arange(box.size), indefinite_forms(entries))

    curved = column > 0
    return QuadraticFacts(
        semidefinite(1, curved), semidefinite(-1, curved), semidefinite(1, column >= 0)
    )


def _two_factors(part: Expr, box: Box) -> tuple[Expr, ...] | None:
    if part is ONE or part.op == "symbol":
        return part, ONE
    if (exponent := box.exponent(part)) is not None and (exponent == 2).all():
        return part.args[0], part.args[0]
    return part.args if part.op == "mul" else None
