"""A preconditioner for M + D'HD that is exact in the most curved links and diagonal elsewhere.

A few nearly saturated links have far more curvature than all others, and a diagonal alone leaves
conjugate gradients to crawl. Clip H at a level, keep the diagonal N of what remains, and let S be
the rows of D above that level, with surplus curvature E. By Woodbury's identity

    inverse(N + S'ES) = inverse(N) - inverse(N) S' inverse(C) S inverse(N),

where C = inverse(E) + S inverse(N) S' is small enough to factor.
"""

from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.path_newton.swaps import Swaps, swap_curvature
from manyflow.graph.compiling import inner, kernel, vectorised


class Preconditioner(NamedTuple):
    scale: Floats
    """The inverse of N."""
    first: Ints
    row: Ints
    weight: Floats
    """S, column by column."""
    factor: Floats
    """The Cholesky factor of C."""
    work: Floats


@kernel
def precondition(swaps: Swaps, free: Ints, curvature: Floats, damping: Floats) -> Preconditioner:
    used, entries = np.zeros(len(curvature)), 0
    for swap in free:
        for entry in range(swaps.first[swap], swaps.first[swap + 1]):
            used[swaps.link[entry]] = curvature[swaps.link[entry]]
            entries += 1
    # With this many rows, applying C costs about as much as a product with D.
    level = _level(used, int(0.7 * np.sqrt(entries)))
    row_of, size = np.full(len(used), -1), 0
    for link in range(len(used)):
        if used[link] > 2 * level:
            row_of[link], size = size, size + 1
    matrix = np.zeros((size, size))
    for link in range(len(used)):
        if row_of[link] >= 0:
            matrix[row_of[link], row_of[link]] = 1 / (used[link] - level)
            used[link] = level

    scale, first = np.empty(len(free)), np.zeros(len(free) + 1, np.uint32)
    row, weight, end = np.empty(entries, np.uint32), np.empty(entries), 0
    for i, swap in enumerate(free):
        scale[i] = 1 / (swap_curvature(swaps, swap, used) + damping[i])
        for entry in range(swaps.first[swap], swaps.first[swap + 1]):
            if row_of[swaps.link[entry]] >= 0:
                row[end], weight[end] = row_of[swaps.link[entry]], swaps.weight[entry]
                end += 1
        first[i + 1] = end
        for a in range(first[i], first[i + 1]):
            for b in range(first[i], first[i + 1]):
                matrix[row[a], row[b]] += weight[a] * scale[i] * weight[b]
    _factor(matrix)
    return Preconditioner(scale, first, row, weight, matrix, np.empty(size))


@inner
def _level(curvature: Floats, most: int) -> float:
    """A low level that leaves at most this many links above twice its height."""
    level = 0.0
    for value in curvature:
        level = max(level, value)
    for _ in range(40):
        above = 0
        for value in curvature:
            if value > level:
                above += 1
        if above > most:
            break
        level /= 2
    return level


@vectorised
def _factor(matrix: Floats) -> None:
    """Overwrite the lower triangle with its Cholesky factor."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = total / matrix[j, j]
            else:  # Rounding must not make a pivot vanish.
                matrix[i, i] = np.sqrt(max(total, 1e-12 * matrix[i, i]))


@vectorised
def solve(p: Preconditioner, residual: Floats, out: Floats) -> None:
    work, factor = p.work, p.factor
    for i in range(len(work)):
        work[i] = 0.0
    for i in range(len(residual)):
        for entry in range(p.first[i], p.first[i + 1]):
            work[p.row[entry]] += p.weight[entry] * p.scale[i] * residual[i]
    for i in range(len(work)):
        total = work[i]
        for k in range(i):
            total -= factor[i, k] * work[k]
        work[i] = total / factor[i, i]
    for i in range(len(work) - 1, -1, -1):
        known = work[i] = work[i] / factor[i, i]
        for k in range(i):
            work[k] -= factor[i, k] * known
    for i in range(len(residual)):
        total = residual[i]
        for entry in range(p.first[i], p.first[i + 1]):
            total -= p.weight[entry] * work[p.row[entry]]
        out[i] = p.scale[i] * total
