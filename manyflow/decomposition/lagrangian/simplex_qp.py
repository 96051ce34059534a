"""The aggregated bundle's master in its dual form, by a warm-started active-set method.

    minimise  t / 2 * |sum of weight[j] * slope[j] - z| ** 2 + sum of weight[j] * height[j]

over the unit simplex. Its Hessian is t times the slopes' Gram matrix, whatever z and the heights
are, so the Cholesky factor of the active part lasts from one solve to the next.
"""

from typing import NamedTuple

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.graph.compiling import inner, vectorised

_RIDGE = 1e-13  # Keeps the factor regular when slopes are nearly dependent.


class Face(NamedTuple):
    """The pieces `active[:size[0]]`, and the factor of their part of the Gram matrix."""

    active: Ints
    size: Ints
    factor: Floats
    work: Floats


class SimplexQP:
    """Slopes are stored less a recent combination, which keeps the Gram matrix small. A constant
    is added to it, which changes nothing on the simplex and makes it definite on each face."""

    def __init__(self, slope: Floats) -> None:
        self.count, self.weights = 0, np.zeros(0)
        self._origin, self._constant = slope, 1.0
        self._slopes, self._gram = np.zeros((0, len(slope))), np.zeros((0, 0))
        self._rebuild(np.zeros((1, len(slope))), np.ones(1))

    def products(self, vector: Floats) -> Floats:
        """Each slope times the vector."""
        return self._products(vector) + (self._origin * vector).sum()

    def _products(self, vector: Floats) -> Floats:
        out = np.empty(self.count)
        _products(self._slopes, vector, out)
        return out

    def combination(self) -> Floats:
        out = self._origin.copy()
        _combine(self._slopes, self.weights, out)
        return out

    def slopes(self) -> Floats:
        return self._slopes[: self.count] + self._origin

    def solve(self, t: float, z: Floats, heights: Floats) -> Floats:
        linear = (heights - heights.min()) / t + self._products(self._origin - z)
        _minimise(self._gram, linear - linear @ self.weights, self.weights, self._face)
        return self.weights

    def add(self, slope: Floats) -> None:
        if self.count == len(self._slopes) or self.count == 1:
            self.keep(np.ones(self.count, bool), slope)
        new = self.count
        self._slopes[new], self.count = slope - self._origin, new + 1
        row = self._products(self._slopes[new]) + self._constant
        self._gram[new, : new + 1] = self._gram[: new + 1, new] = row
        self.weights = np.append(self.weights, 0.0)

    def keep(self, which: Bools, coming: Floats | None = None) -> None:
        """Drop the other pieces, which must have no weight, and recentre on the combination."""
        origin = self.combination()
        slopes, self._origin = self._slopes[: self.count][which] + (self._origin - origin), origin
        lengths = (slopes**2).sum(axis=1)
        self._constant = (
            float(np.median(lengths))
            or (1.0 if coming is None else ((coming - origin) ** 2).sum())
            or 1.0
        )
        self._rebuild(slopes, self.weights[which])

    def _rebuild(self, slopes: Floats, weights: Floats) -> None:
        self.count, self.weights, room = len(slopes), weights, len(slopes) + 64
        self._slopes, self._gram = np.zeros((room, slopes.shape[1])), np.zeros((room, room))
        self._slopes[: self.count] = slopes
        for row in range(self.count):
            _products(self._slopes, slopes[row], self._gram[row, : row + 1])
        self._gram += np.tril(self._gram, -1).T + self._constant
        self._face = Face(
            np.zeros(room, int), np.zeros(1, int), np.zeros((room, room)), np.zeros((3, room))
        )
        for piece in np.flatnonzero(weights).tolist():
            _enter(self._gram, self._face, piece)


def on_simplex(slopes: Floats, heights: Floats) -> Floats:
    """The weights of one such problem, with t = 1 and z = 0, solved from scratch."""
    count, gram = len(heights), slopes @ slopes.T
    first = int(np.argmin(heights + gram.diagonal() / 2))
    gram += np.median(gram.diagonal()) or 1.0
    face = Face(
        np.zeros(count, int), np.zeros(1, int), np.zeros((count, count)), np.zeros((3, count))
    )
    weights = np.eye(count)[first]
    _enter(gram, face, first)
    _minimise(gram, heights - heights[first], weights, face)
    return weights


@vectorised
def _products(rows: Floats, vector: Floats, out: Floats) -> None:
    for i in range(len(out)):
        total = 0.0
        for j in range(len(vector)):
            total += rows[i, j] * vector[j]
        out[i] = total


@vectorised
def _combine(rows: Floats, weights: Floats, out: Floats) -> None:
    for i in range(len(weights)):
        weight = weights[i]
        if weight != 0:
            for j in range(len(out)):
                out[j] += weight * rows[i, j]


@vectorised
def _forward(factor: Floats, size: int, vector: Floats) -> None:
    for i in range(size):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total / factor[i, i]


@vectorised
def _backward(factor: Floats, size: int, vector: Floats) -> None:
    for i in range(size - 1, -1, -1):
        known = vector[i] = vector[i] / factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * known


@inner
def _enter(gram: Floats, face: Face, piece: int) -> None:
    size = face.size[0]
    row = face.factor[size]
    for i in range(size):
        row[i] = gram[piece, face.active[i]]
    _forward(face.factor, size, row)
    pivot = gram[piece, piece]
    for i in range(size):
        pivot -= row[i] ** 2
    row[size] = np.sqrt(max(pivot, _RIDGE * gram[piece, piece]))
    face.active[size], face.size[0] = piece, size + 1


@inner
def _leave(face: Face, position: int) -> None:
    """Delete a row of the factor, and restore its triangle by Givens rotations."""
    factor, size = face.factor, face.size[0] - 1
    cosine, sine = face.work[0], face.work[1]
    for i in range(position, size):
        face.active[i] = face.active[i + 1]
        for k in range(position):
            factor[i, k] = factor[i + 1, k]
        carried = factor[i + 1, position]
        for k in range(position, i):
            following = factor[i + 1, k + 1]
            factor[i, k] = cosine[k] * carried + sine[k] * following
            carried = cosine[k] * following - sine[k] * carried
        factor[i, i] = length = np.hypot(carried, factor[i + 1, i + 1])
        cosine[i], sine[i] = carried / length, factor[i + 1, i + 1] / length
    face.size[0] = size


@inner
def _minimise(gram: Floats, linear: Floats, weights: Floats, face: Face) -> None:
    """Go to the minimum on the face, shedding pieces on the way, and let the best other one in."""
    gradient, entered = face.work[2, : len(weights)], -1
    for _ in range(20 + 5 * len(weights)):
        for j in range(len(weights)):
            gradient[j] = linear[j]
        _combine(gram, weights, gradient)
        level = spread = 0.0
        for j in range(len(weights)):
            level += weights[j] * gradient[j]
            spread += weights[j] * gram[j, j]
        best = -1
        for j in range(len(weights)):
            if (
                weights[j] == 0
                and gradient[j] < level - 1e-14 * spread
                and (best < 0 or gradient[j] < gradient[best])
            ):
                best = j
        if entered == -2:  # The face is at its minimum.
            if best < 0:
                return
            _enter(gram, face, best)
        entered = best if entered == -2 else -1
        blocked = _newton(gradient, level, weights, face)
        if blocked < 0:
            entered = -2
        else:
            stuck = face.active[blocked] == entered
            _leave(face, blocked)
            if stuck:  # Only rounding made it look worth having.
                return
            entered = -1


@inner
def _newton(gradient: Floats, level: float, weights: Floats, face: Face) -> int:
    """Step towards the face's minimum. Returns the position whose weight ran out, if one did."""
    size, step, ones = face.size[0], face.work[0], face.work[1]
    for i in range(size):
        step[i], ones[i] = level - gradient[face.active[i]], 1.0
    _forward(face.factor, size, step)
    _forward(face.factor, size, ones)
    along = norm = 0.0
    for i in range(size):
        along, norm = along + step[i] * ones[i], norm + ones[i] ** 2
    for i in range(size):
        step[i] -= along / norm * ones[i]
    _backward(face.factor, size, step)
    length, blocked, total = 1.0, -1, 0.0
    for i in range(size):
        if weights[face.active[i]] + length * step[i] <= 0:
            length, blocked = weights[face.active[i]] / max(-step[i], 1e-300), i
    for i in range(size):
        piece = face.active[i]
        weights[piece] = 0.0 if i == blocked else max(weights[piece] + length * step[i], 1e-300)
        total += weights[piece]
    for i in range(size):
        weights[face.active[i]] /= total
    return blocked
