"""The quadratic master of the bundle and Newton methods as arrays, and its interior-point method.

    maximise    level + linear @ h - sum of curvature * h ** 2 / 2 + sum over k of pi[k]
    subject to  pi[owner] <= height + slope @ h       for each piece (0 for a ray's pi)
                h >= lower

The level is the cutting-plane model's value at the centre, and a piece's height is how far it
lies above its component's model there. So pi[k] is the rise of that model.

The interior-point method is for many more pieces than multipliers. It takes the scaled form

    minimise    |x| ** 2 / 2 - linear @ x - sum of p
    subject to  p[owner] - slope @ x <= height,    x >= lower

Eliminating each p leaves one dense system in x, which LAPACK factors several times as fast as a
general sparse solver factors the whole. The steps are Mehrotra's predictor and corrector.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from manyflow.arrays import Floats, Ints, selection_matrix
from manyflow.decomposition.lagrangian.dual import RAY, Pieces
from manyflow.decomposition.lagrangian.simplex_qp import on_simplex
from manyflow.decomposition.limits import solve_within
from manyflow.errors import SolverError, UnboundedError
from manyflow.graph.compiling import kernel
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.nonlinear import Nonlinear
from manyflow.solvers.program import Program
from manyflow.solvers.registry import open_solver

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


_MOST_DENSE = 100
_SCHUR_FROM, _SCHUR_UP_TO = 200, 6000


class Step(NamedTuple):
    h: Floats
    weights: Floats
    """The multiplier of each piece. Those of a component add up to 1."""


@dataclass(frozen=True, eq=False)
class QuadraticMaster:
    pieces: Pieces
    components: int
    centre: Floats
    linear: Floats
    curvature: Floats
    lower: Floats
    upper: Floats
    """Infinite, or else equal to `lower` for a multiplier that is held."""

    def solve(self, solver: str | None, gain: float, tracker: Tracker | None = None) -> Step:
        """From the arrays, which are scaled for a `gain` of about this size."""
        is_simplex = solver is None and self.components == 1 and RAY not in self.pieces.owner
        if is_simplex and (step := self._solve_simplex()):
            return step
        return self._solve_arrays(solver, gain, tracker)

    def heights(self) -> tuple[float, Floats]:
        """The level, and the height of each piece."""
        values = self.pieces.at(self.centre)
        lowest = values[self.pieces.lowest(self.centre, self.components)]
        return float(lowest.sum()), values - np.append(lowest, 0.0)[self.pieces.owner]

    def added_to(self, extension: Program) -> tuple[Program, Ints]:
        """The master with what the user has added to its block, and the rows of its cuts."""
        pieces, size, width = self.pieces, len(self.centre), len(extension.cost)
        cost, lower, upper = extension.cost.copy(), extension.lower.copy(), extension.upper.copy()
        cost[:size] -= self.linear
        lower[:size] = np.maximum(lower[:size], self.lower)
        upper[:size] = np.minimum(upper[:size], self.upper)
        squares = Nonlinear.squares(sparse.eye_array(size, width), self.curvature / 2)
        program = replace(
            extension, cost=cost, lower=lower, upper=upper, nonlinear=extension.nonlinear + squares
        )
        cuts = sparse.hstack(
            [-pieces.slope, selection_matrix(pieces.owner, width - size)], format="csr"
        )
        heights = self.heights()[1]
        rows = program.row_count + np.arange(len(heights))
        return program.with_rows(cuts, np.full(len(heights), -np.inf), heights), rows

    def solve_stated(
        self,
        program: Program,
        cuts: Ints,
        solver: str | None,
        gain: float,
        tracker: Tracker | None = None,
    ) -> tuple[Step, Floats]:
        """Solve a statement of it in h, pi and further columns. Returns their values too.

        The solver sees each pi less its component's lowest piece, and all in units that suit the
        gain, which is far smaller than the terms that it is made of.
        """
        size, count, width = len(self.centre), self.components, len(program.cost)
        keys = self.pieces.take(self.pieces.lowest(self.centre, count))
        units = np.r_[np.sqrt(gain / self.curvature), np.full(count, gain)]
        units = np.r_[units, program.sizes_beside(units)]
        slopes = keys.slope.tocoo()
        tilt = sparse.csr_array((slopes.data, (size + slopes.row, slopes.col)), (width, width))
        change = sparse.csr_array((sparse.eye_array(width) + tilt) @ sparse.diags_array(units))
        changed = replace(
            program,
            cost=program.cost @ change,
            lower=program.lower / units,
            upper=program.upper / units,
            matrix=program.matrix @ change,
            nonlinear=Nonlinear(program.nonlinear.combinations @ change, program.nonlinear.groups),
            offset=program.offset - program.evaluate(np.zeros(width))[0] - gain,
            unit=1.0,
        )
        x, duals = _solve(changed, solver, tracker)
        x = change @ x
        return self._step(x[:size], -duals[cuts]), x

    def _solve_simplex(self) -> Step | None:
        """With one component and few pieces, Newton's method on the weights.

        At given weights h is clip(slope / curvature). Holding the clipped multipliers leaves a
        QP over the simplex, and a line search towards its solution makes the method converge.
        """
        movable, count = np.flatnonzero(self.lower < self.upper), len(self.pieces.owner)
        if count > _MOST_DENSE or not len(movable):
            return None
        root = np.sqrt(self.curvature[movable])
        slopes = self.pieces.slope[:, movable].toarray()
        slopes += self.linear[movable]
        slopes /= root
        lower, heights = self.lower[movable] * root, self.pieces.at(self.centre)
        weights = np.eye(count)[np.argmin(heights)]
        for _ in range(30):
            z = weights @ slopes
            free = z > lower
            held = slopes @ np.where(free, 0, lower)
            target = on_simplex(slopes.compress(free, axis=1), heights + held)
            change, rise, length = (target - weights) @ slopes, (target - weights) @ heights, 1.0
            fall = -rise - change @ np.maximum(z, lower)
            if fall <= 1e-9 * ((heights - heights.min()) @ weights + z @ (z * free)):
                break
            while length > 1e-6 and rise + change @ (z + length * change).clip(lower) > fall / 2:
                length /= 2
            weights = weights + length * (target - weights)
            if length == 1 and np.array_equal(free, weights @ slopes > lower):
                break
        h = np.zeros(len(self.centre))
        h[movable] = weights @ slopes / root
        return self._step(h, weights)

    def _solve_arrays(self, solver: str | None, gain: float, tracker: Tracker | None) -> Step:
        """Each pi is measured from its component's lowest piece, so a component with one piece
        drops out. So does a multiplier that cannot move."""
        pieces, movable = self.pieces, np.flatnonzero(self.lower < self.upper)
        lowest = pieces.lowest(self.centre, self.components)
        keys, others = pieces.take(lowest), np.delete(np.arange(len(pieces.owner)), lowest)
        cost, slope = pieces.take(others).relative_to(keys)
        unit = np.sqrt(gain / self.curvature[movable])
        scaled = _StandardForm(
            pieces.owner[others],
            sparse.csr_array(slope[:, movable] @ sparse.diags_array(unit / gain)),
            (cost + slope @ self.centre) / gain,
            (self.linear + keys.slope.sum(axis=0))[movable] * unit / gain,
            self.lower[movable] / unit,
        )
        x, multipliers = (solver is None and scaled.by_schur()) or scaled.by_solver(solver, tracker)
        h, weights = np.zeros(len(self.centre)), np.zeros(len(pieces.owner))
        h[movable], weights[others] = x * unit, np.maximum(multipliers, 0)
        owned = pieces.owner != RAY
        weights[lowest] = 1 - np.bincount(pieces.owner[owned], weights[owned], self.components)
        return self._step(h, weights)

    def _step(self, h: Floats, weights: Floats) -> Step:
        owner, weights = self.pieces.owner, np.maximum(weights, 0)
        totals = np.append(np.bincount(owner[owner != RAY], weights[owner != RAY]), 1.0)
        return Step(np.clip(h, self.lower, self.upper), weights / totals[owner])


class _StandardForm(NamedTuple):
    """Minimise |x| ** 2 / 2 - linear @ x - sum of p, over p <= 0, x >= lower and
    p[owner] - slope @ x <= height."""

    owner: Ints
    slope: sparse.csr_array
    height: Floats
    linear: Floats
    lower: Floats

    def by_solver(self, solver: str | None, tracker: Tracker | None) -> tuple[Floats, Floats]:
        owned, size = np.flatnonzero(self.owner != RAY), len(self.linear)
        present, column = np.unique(self.owner[owned], return_inverse=True)
        p = sparse.csr_array(
            (np.ones(len(owned)), (owned, column)), (len(self.owner), len(present))
        )
        zeros = np.zeros(len(present))
        bounds = (np.r_[self.lower, zeros - np.inf], np.r_[np.full(size, np.inf), zeros])
        rows = sparse.hstack([-self.slope, p], format="csr")
        program = Program.of(-np.r_[self.linear, zeros + 1], bounds, rows, (-np.inf, self.height))
        squares = Nonlinear.squares(sparse.eye_array(size, len(program.cost)), np.full(size, 0.5))
        x, duals = _solve(replace(program, nonlinear=squares, unit=1.0), solver, tracker)
        return x[:size], -duals

    def by_schur(self) -> tuple[Floats, Floats] | None:
        """Where it pays: with many pieces, and enough multipliers for the factor to dominate."""
        size, count = len(self.linear), len(self.owner)
        if RAY in self.owner or not (_SCHUR_FROM <= size <= _SCHUR_UP_TO and count >= size):
            return None
        present = np.unique(self.owner)
        owner, keys = np.r_[self.owner, present], sparse.csr_array((len(present), size))
        order = np.argsort(owner, kind="stable")
        first = np.append(np.searchsorted(owner[order], present), len(owner))
        slope = sparse.vstack([self.slope, keys], format="csr")[order]
        cuts = PieceRows(first, slope, np.r_[self.height, np.zeros(len(present))][order])
        found = minimise(cuts, self.linear, self.lower)
        return found and (found[0], found[1][np.argsort(order)[:count]])


def _solve(program: Program, name: str | None, tracker: Tracker | None) -> tuple[Floats, Floats]:
    """By default PIQP, which is the fastest on bundles. Ipopt takes over from one that fails."""
    outcome, request = Outcome("stalled"), Request(gap=1e-7)
    for choice in dict.fromkeys([name or ("piqp" if program.is_quadratic else "ipopt"), "ipopt"]):
        solver = open_solver(replace(program, assumed_convex=True), choice)
        if tracker is None:
            outcome = solver.solve(request)
        else:
            outcome = solve_within(tracker, solver, request, "the quadratic master")
        if outcome.x is not None and outcome.duals is not None:
            return outcome.x, outcome.duals
        if outcome.status == "infeasible":
            raise UnboundedError(
                "the model is unbounded, or infeasible: no prices keep its blocks bounded and "
                "meet any extension of the master"
            )
    raise SolverError(
        f"the quadratic master could not be solved: {outcome.message or outcome.status}"
    )
