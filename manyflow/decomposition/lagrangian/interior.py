"""An interior-point method for a quadratic master with many more pieces than multipliers.

    minimise    |x| ** 2 / 2 - linear @ x - sum of p
    subject to  p[owner] - slope @ x <= height,    x >= lower

Eliminating each p leaves one dense system in x, which LAPACK factors several times as fast as a
general sparse solver factors the whole. The steps are Mehrotra's predictor and corrector.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from manyflow.arrays import Floats, Ints
from manyflow.graph.compiling import kernel

_MOST_ITERATIONS = 80
_TOLERANCE = 1e-7


class PieceRows(NamedTuple):
    """The rows, sorted by owner. Those of owner k are `first[k]` up to `first[k + 1]`."""

    first: Ints
    slope: sparse.csr_array
    height: Floats


def minimise(cuts: PieceRows, linear: Floats, lower: Floats) -> tuple[Floats, Floats] | None:
    """The solution x and the rows' multipliers, or None if rounding errors got in the way."""
    counts, bounded = np.diff(cuts.first), np.flatnonzero(np.isfinite(lower))
    owner, size = np.repeat(np.arange(len(counts)), counts), len(linear)
    # All inequalities as G (x, p) <= side, with slacks s and multipliers y.
    shares = sparse.csr_array((np.ones(len(owner)), (np.arange(len(owner)), owner)))
    floors = -sparse.eye_array(size, format="csr")[bounded]
    rows = sparse.block_array([[-cuts.slope, shares], [floors, None]], format="csr")
    side, cost = np.r_[cuts.height, -lower[bounded]], -np.r_[linear, np.ones(len(counts))]
    squared = np.r_[np.ones(size), np.zeros(len(counts))]
    point, y = np.zeros(len(cost)), np.r_[1 / counts[owner], np.ones(len(bounded))]
    s = np.maximum(side, 0) + 1
    point[size:] = -1

    for _ in range(_MOST_ITERATIONS):
        dual, primal = squared * point + cost + y @ rows, rows @ point + s - side
        scale = 1 + abs(squared @ point**2 / 2 + cost @ point)
        if max(s @ y, dual @ dual, np.abs(primal) @ y) <= _TOLERANCE * scale:
            return point[:size], y[: len(owner)]
        try:
            system = _System(cuts, shares, y / s, bounded)
        except (LinAlgError, ValueError):
            return None
        target = -s * y
        for corrector in (False, True):
            step = system.solve(-dual - ((target + y * primal) / s) @ rows)
            ds = -primal - rows @ step
            dy = (target - y * ds) / s
            length = 1 / max(1.0, np.max(-ds / s) / 0.995, np.max(-dy / y) / 0.995)
            if not corrector:
                centring = ((s + length * ds) @ (y + length * dy) / (s @ y)) ** 3
                target = target - ds * dy + centring * (s @ y) / len(s)
        point, s, y = point + length * step, s + length * ds, y + length * dy
    return None


class _System:
    """Newton's system, I + G' D G, with the block of the p eliminated."""

    def __init__(self, cuts: PieceRows, shares: sparse.csr_array, d: Floats, bounded: Ints) -> None:
        slope, count = cuts.slope, len(cuts.height)
        self._slope, self._shares, self._d = slope, shares, d[:count]
        self._total = self._d @ shares
        size = slope.shape[1]
        matrix = _schur(cuts.first, slope.indptr, slope.indices, slope.data, self._d, size)
        matrix[np.diag_indices(size)] += 1 + np.bincount(bounded, d[count:], size)
        self._factor = cho_factor(matrix.T, overwrite_a=True)

    def solve(self, right: Floats) -> Floats:
        for_x, for_p = np.split(right, [self._slope.shape[1]])
        carried = (self._d * (self._shares @ (for_p / self._total))) @ self._slope
        x = cho_solve(self._factor, for_x + carried, check_finite=False)
        return np.r_[x, (for_p + (self._d * (self._slope @ x)) @ self._shares) / self._total]


@kernel
def _schur(first: Ints, start: Ints, column: Ints, value: Floats, d: Floats, size: int) -> Floats:
    """The lower triangle of the sum, over owners, of their rows' d-weighted covariance.

    Each row is measured from its owner's heaviest, so that nothing large has to cancel.
    """
    matrix, row, mean = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    for owner in range(len(first) - 1):
        low, high = first[owner], first[owner + 1]
        heaviest = low + np.argmax(d[low:high])
        support = np.unique(column[start[low] : start[high]])
        for piece in range(low, high):
            if piece != heaviest:
                for sign, source in ((1.0, piece), (-1.0, heaviest)):
                    for entry in range(start[source], start[source + 1]):
                        row[column[entry]] += sign * value[entry]
                for j in support:
                    mean[j] += d[piece] * row[j]
                _add_square(matrix, d[piece], row, support)
        _add_square(matrix, -1 / d[low:high].sum(), mean, support)
    return matrix


@kernel
def _add_square(matrix: Floats, weight: float, vector: Floats, support: Ints) -> None:
    """Add weight * vector * vector', and clear the vector."""
    used = support[vector[support] != 0]
    for position, i in enumerate(used):
        scaled = weight * vector[i]
        for j in used[: position + 1]:
            matrix[i, j] += scaled * vector[j]
    vector[used] = 0.0
