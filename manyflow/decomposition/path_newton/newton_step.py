"""A projected Newton step on all swaps together, for links that are nearly saturated.

There a shift by one pair is undone by the next, and only a move by several pairs at once makes
progress. With D the swaps and H the links' curvature, the step minimises the quadratic model
g's + s'(D'HD)s / 2 within the bounds. Sweeps settle which bounds hold, and conjugate gradients
move the swaps that are free.

Their preconditioner is exact in the most curved links, and diagonal elsewhere. A few nearly
saturated links have far more curvature than all others, and a diagonal alone leaves conjugate
gradients to crawl. Clip H at a level, keep the diagonal N of what remains, and let S be the rows of
D above that level, with surplus curvature E. By Woodbury's identity

    inverse(N + S'ES) = inverse(N) - inverse(N) S' inverse(C) S inverse(N),

where C = inverse(E) + S inverse(N) S' is small enough to factor.
"""

from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.path_newton.swaps import (
    Swaps,
    clip,
    excess,
    slope,
    spread,
    swap_curvature,
)
from manyflow.graph.compiling import inner, kernel, vectorised
from manyflow.graph.loads import Loads, advance, line_search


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


_FACES = 5
_DAMPING = 10.0
_TOLERANCE = 1e-2  # On the squared residual.
_MOST_ITERATIONS = 500


class Model(NamedTuple):
    """A point, and the link prices that the quadratic model predicts there."""

    shift: Floats
    price: Floats
    curvature: Floats


def newton_step(swaps: Swaps, loads: Loads, goal: float, effort: float) -> None:
    """`effort` limits the entries of D that one solve visits."""
    model = Model(swaps.shift.copy(), loads.price.copy(), loads.curvature)
    for _ in range(_FACES):
        if _sweep(swaps, model, 2) <= goal:
            break
        room = np.minimum(model.shift - swaps.lower, swaps.upper - model.shift)
        free = np.flatnonzero(room > 0).astype(np.uint32)
        if len(free):
            _project(swaps, model, free, _direction(swaps, model, free, room[free], effort))
    _advance(swaps, loads, model.shift)


@inner
def _sweep(swaps: Swaps, model: Model, passes: int) -> float:
    """Minimise the model over each swap in turn. Returns the excess met in the last pass."""
    total = 0.0
    for _ in range(passes):
        total = 0.0
        for swap in range(len(model.shift)):
            old, derivative = model.shift[swap], slope(swaps, swap, model.price)
            saving = excess(swaps, swap, old, derivative)
            if saving > 0:
                total += saving
                new = clip(
                    swaps, swap, old - derivative / swap_curvature(swaps, swap, model.curvature)
                )
                model.shift[swap] = new
                for entry in range(swaps.first[swap], swaps.first[swap + 1]):
                    link = swaps.link[entry]
                    model.price[link] += (new - old) * swaps.weight[entry] * model.curvature[link]
    return total


@kernel
def _direction(swaps: Swaps, model: Model, free: Ints, room: Floats, effort: float) -> Floats:
    """Solve (M + D'HD)s = -g over the free swaps by preconditioned conjugate gradients.

    D'HD is singular, since many routings load the links alike. The damping M is the typical
    derivative over each swap's room, so the swaps with room do the moving and few cross a
    bound. It vanishes at the optimum.
    """
    size = len(free)
    residual, damping = np.empty(size), np.empty(size)
    typical = 0.0
    for i in range(size):
        residual[i] = -slope(swaps, free[i], model.price)
        typical += abs(residual[i]) / size
    if typical == 0:
        return np.zeros(size)
    for i in range(size):
        damping[i] = _DAMPING * typical / room[i]
    iterations = min(_MOST_ITERATIONS, 10 + int(effort / len(swaps.link)))
    return conjugate_gradients(
        swaps, free, model.curvature, damping, residual, np.float64(_TOLERANCE), iterations
    )


@kernel
def conjugate_gradients(
    swaps: Swaps,
    free: Ints,
    curvature: Floats,
    damping: Floats,
    residual: Floats,
    tolerance: float,
    iterations: int,
) -> Floats:
    """Solve (damping + D'HD)s = residual over the free swaps. The residual is overwritten."""
    size = len(free)
    preconditioner = precondition(swaps, free, curvature, damping)
    step, direction, product = np.zeros(size), np.empty(size), np.empty(size)
    change = np.empty(len(curvature))
    solve(preconditioner, residual, direction)
    norm = initial = _dot(residual, direction)
    for _ in range(iterations):
        _link_change(swaps, free, direction, change)
        for link in range(len(change)):
            change[link] *= curvature[link]
        for i in range(size):
            product[i] = slope(swaps, free[i], change) + damping[i] * direction[i]
        length = norm / _dot(direction, product)
        if not 0 < length < np.inf:
            break
        for i in range(size):
            step[i] += length * direction[i]
            residual[i] -= length * product[i]
        solve(preconditioner, residual, product)
        previous, norm = norm, _dot(residual, product)
        if norm <= tolerance * initial:
            break
        for i in range(size):
            direction[i] = product[i] + norm / previous * direction[i]
    return step


@kernel
def _project(swaps: Swaps, model: Model, free: Ints, step: Floats) -> None:
    """Take the step, clipped to the bounds and halved until the model falls."""
    move, change, length = np.empty(len(free)), np.empty(len(model.price)), 1.0
    for _ in range(20):
        for i, swap in enumerate(free):
            move[i] = clip(swaps, swap, model.shift[swap] + length * step[i]) - model.shift[swap]
        _link_change(swaps, free, move, change)
        rise = 0.0
        for link in range(len(change)):
            rise += (model.price[link] + model.curvature[link] * change[link] / 2) * change[link]
        if rise < 0:
            for i, swap in enumerate(free):
                model.shift[swap] = clip(swaps, swap, model.shift[swap] + length * step[i])
            for link in range(len(change)):
                model.price[link] += model.curvature[link] * change[link]
            return
        length /= 2


@kernel
def _advance(swaps: Swaps, loads: Loads, target: Floats) -> None:
    """Move towards the model's minimum for as long as the true cost falls."""
    change = np.zeros(len(loads.flow))
    for swap in range(len(target)):
        spread(swaps, swap, target[swap] - swaps.shift[swap], change)
    length = line_search(loads, change, 0.3)
    for swap in range(len(target)):
        short = (1 - length) * (target[swap] - swaps.shift[swap])
        swaps.shift[swap] = clip(swaps, swap, target[swap] - short)
    advance(loads, change, length)


@inner
def _link_change(swaps: Swaps, free: Ints, amounts: Floats, change: Floats) -> None:
    for link in range(len(change)):
        change[link] = 0.0
    for i in range(len(free)):
        spread(swaps, free[i], amounts[i], change)


@vectorised
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total
