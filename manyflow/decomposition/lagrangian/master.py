"""The quadratic master of the bundle and Newton methods, as a Pyomo block and as arrays.

maximise    linear @ h - sum of curvature * h ** 2 / 2 + sum over k of pi[k]
subject to  pi[owner] <= cost + slope @ (centre + h)       for each piece (0 for a ray's pi)
            h >= lower
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.lagrangian import interior
from manyflow.decomposition.lagrangian.dual import RAY, Pieces
from manyflow.decomposition.lagrangian.simplex_qp import on_simplex
from manyflow.decomposition.limits import solve_within
from manyflow.errors import InputError, SolverError
from manyflow.runs.tracker import Tracker
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.nonlinear import Nonlinear
from manyflow.solvers.program import Program
from manyflow.solvers.registry import solver_class

if TYPE_CHECKING:
    from pyomo.core.expr.relational_expr import RelationalExpression
    from pyomo.environ import ConcreteModel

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

    def block(self) -> ConcreteModel:
        import pyomo.environ as pyo

        pieces, heights, size = self.pieces, self.pieces.at(self.centre), len(self.centre)
        block = pyo.ConcreteModel(name="master")
        h = block.h = pyo.Var(range(size), bounds=lambda _, j: (self.lower[j], self.upper[j]))
        pi = block.pi = pyo.Var(range(self.components))

        @block.Constraint(range(len(heights)))
        def cuts(_: ConcreteModel, piece: int) -> RelationalExpression:
            row, owner = pieces.slope[[piece]], int(pieces.owner[piece])
            rise = sum(
                slope * h[j]
                for j, slope in zip(row.indices.tolist(), row.data.tolist(), strict=True)
            )
            return (0 * h[0] if owner == RAY else pi[owner]) - rise <= heights[piece]

        gain = sum(self.linear[j] * h[j] - self.curvature[j] / 2 * h[j] ** 2 for j in range(size))
        block.gain = pyo.Objective(expr=gain + sum(pi.values()), sense=pyo.maximize)
        return block

    def solve(
        self, solver: str | None, gain: float, shortcut: bool = True, tracker: Tracker | None = None
    ) -> Step:
        """By the arrays, which are scaled for a `gain` of about this size, or through Pyomo."""
        if (
            shortcut
            and solver is None
            and self.components == 1
            and RAY not in self.pieces.owner
            and (step := self._solve_simplex())
        ):
            return step
        if shortcut:
            return self._solve_arrays(solver, gain, tracker)
        return self._solve_block(solver, tracker)

    def _solve_block(self, solver: str | None, tracker: Tracker | None) -> Step:
        from manyflow.solvers.compile import compile_block

        block = self.block()
        program = compile_block(block, block.h.values()).program
        x, duals = _solve(program, solver, tracker)
        return self._step(x[: len(self.centre)], -duals)

    def _solve_simplex(self) -> Step | None:
        """With one component and few pieces, Newton's method on the weights.

        At given weights h is clip(slope / curvature). Holding the clipped multipliers leaves a
        QP over the simplex, and a line search towards its solution makes the method converge.
        """
        moving, count = np.flatnonzero(self.lower < self.upper), len(self.pieces.owner)
        if count > _MOST_DENSE or not len(moving):
            return None
        root = np.sqrt(self.curvature[moving])
        slopes = self.pieces.slope[:, moving].toarray()
        slopes += self.linear[moving]
        slopes /= root
        lower, heights = self.lower[moving] * root, self.pieces.at(self.centre)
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
        h[moving] = weights @ slopes / root
        return self._step(h, weights)

    def _solve_arrays(self, solver: str | None, gain: float, tracker: Tracker | None) -> Step:
        """Each pi is measured from its component's lowest piece, so a component with one piece
        drops out. So does a multiplier that cannot move."""
        pieces, moving = self.pieces, np.flatnonzero(self.lower < self.upper)
        lowest = pieces.lowest(self.centre, self.components)
        keys, others = pieces.take(lowest), np.delete(np.arange(len(pieces.owner)), lowest)
        cost, slope = pieces.take(others).relative_to(keys)
        unit = np.sqrt(gain / self.curvature[moving])
        scaled = _Scaled(
            pieces.owner[others],
            sparse.csr_array(slope[:, moving] @ sparse.diags_array(unit / gain)),
            (cost + slope @ self.centre) / gain,
            (self.linear + keys.slope.sum(axis=0))[moving] * unit / gain,
            self.lower[moving] / unit,
        )
        x, multipliers = (solver is None and scaled.by_schur()) or scaled.by_solver(solver, tracker)
        h, weights = np.zeros(len(self.centre)), np.zeros(len(pieces.owner))
        h[moving], weights[others] = x * unit, np.maximum(multipliers, 0)
        owned = pieces.owner != RAY
        weights[lowest] = 1 - np.bincount(pieces.owner[owned], weights[owned], self.components)
        return self._step(h, weights)

    def _step(self, h: Floats, weights: Floats) -> Step:
        owner, weights = self.pieces.owner, np.maximum(weights, 0)
        totals = np.append(np.bincount(owner[owner != RAY], weights[owner != RAY]), 1.0)
        return Step(np.clip(h, self.lower, self.upper), weights / totals[owner])


class _Scaled(NamedTuple):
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
        cuts = interior.Cuts(first, slope, np.r_[self.height, np.zeros(len(present))][order])
        found = interior.minimise(cuts, self.linear, self.lower)
        return found and (found[0], found[1][np.argsort(order)[:count]])


def _solve(program: Program, name: str | None, tracker: Tracker | None) -> tuple[Floats, Floats]:
    """By default PIQP, which is the fastest on bundles. Ipopt takes over from one that fails."""
    outcome, request = Outcome("stalled"), Request(gap=1e-7)
    for choice in dict.fromkeys([name or "piqp", "ipopt"]):
        solver = solver_class(choice)(program)
        solver.nonconvex = np.zeros(0, int)
        if tracker is None:
            outcome = solver.solve(request)
        else:
            outcome = solve_within(tracker, solver, request, "the quadratic master")
        if outcome.x is not None and outcome.duals is not None:
            return outcome.x, outcome.duals
        if outcome.status == "infeasible":
            raise InputError(
                "the model is unbounded, or infeasible: no prices keep its blocks bounded"
            )
    raise SolverError(
        f"the quadratic master could not be solved: {outcome.message or outcome.status}"
    )
