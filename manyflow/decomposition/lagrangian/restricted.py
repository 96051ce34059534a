"""The Dantzig-Wolfe master: the cheapest combination of known pieces that meets the dualised rows.

It is kept small in two ways. Each component's first piece is in it from the start with weight 1,
and a column moves weight from there, so a component with one piece has no row. And an inequality
has a row only once it has been violated. Every row may be violated at a penalty, which caps its
price. Penalties start low and rise only where they are paid, which keeps prices from swinging.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints
from manyflow.decomposition.lagrangian.dual import RAY, Dual, Pieces
from manyflow.errors import SolverError, UnboundedError
from manyflow.solvers.base import Request
from manyflow.solvers.checked import Scaled
from manyflow.solvers.program import Program
from manyflow.solvers.registry import solver_class
from manyflow.tolerances import MASTER

_ABSENT = -1
_MANY_COLUMNS = 500
_FIRST, _GROWTH, _LARGEST = 0.01, 2.0, 1e12


class Combination(NamedTuple):
    primal: Floats
    u: Floats
    lowest: Floats
    """The least value at u among each component's pieces, followed by 0 for rays."""
    violated: Bools
    """Which slacks are in use, in the shape of `Restricted.penalty`."""


class Restricted:
    def __init__(self, dual: Dual, keys: Pieces, solver: str, penalty: float = 0.0) -> None:
        """`keys` has one piece for each component, in their order.

        `penalty` is the first price of violating a row by its usual size.
        """
        self.dual, self._keys, self._columns = dual, keys, keys.take(np.zeros(0, int))
        self._shift = sparse.csr_array((0, len(dual.linear)))
        self._excess = dual.linear + keys.slope.sum(axis=0)
        self._sizes, self.cost_unit = dual.sizes, _typical(keys.at(dual.start), dual.cost_size)
        self.penalty = np.full((2, len(dual.linear)), max(penalty, _FIRST * self.cost_unit))
        """Of exceeding each row by its size and, for an equation, of falling that much short."""
        self._top_penalty, self.most_slack = _LARGEST * self.penalty.max(initial=0), np.inf
        empty = Program.of([], (0, 0), np.zeros((0, 0)), (0, 0))
        self._solver = Scaled(empty, solver_class(solver), np.zeros(0), self.cost_unit)
        self._row_of = np.full(len(dual.linear), _ABSENT)
        self._share_row = np.full(len(keys.owner), _ABSENT)
        self._afresh = False
        self._weights, self._slacks = np.zeros(0, int), np.full(self.penalty.shape, _ABSENT)
        self._add_rows(np.flatnonzero((self._excess > 0) | np.isinf(dual.lower)))

    def add(self, pieces: Pieces) -> None:
        solver, count = self._solver, len(pieces.owner)
        self._afresh = count > _MANY_COLUMNS
        cost, shift = pieces.relative_to(self._keys)
        owned = np.flatnonzero(pieces.owner != RAY)
        new = np.unique(pieces.owner[owned])
        new = new[self._share_row[new] == _ABSENT]
        self._share_row[new] = solver.program.row_count + np.arange(len(new))
        ones = np.ones(len(new))
        solver.add_rows(
            sparse.csr_array((len(new), len(solver.program.cost))), -np.inf * ones, ones
        )
        entries = shift.tocoo()
        kept = self._row_of[entries.col] != _ABSENT
        rows = np.r_[self._row_of[entries.col[kept]], self._share_row[pieces.owner[owned]]]
        data = (
            np.r_[entries.data[kept], np.ones(len(owned))],
            (rows, np.r_[entries.row[kept], owned]),
        )
        matrix = sparse.csr_array(data, shape=(solver.program.row_count, count))
        self._weights = np.r_[self._weights, len(solver.program.cost) + np.arange(count)]
        solver.add_columns(cost, np.zeros(count), np.full(count, np.inf), matrix)
        self._columns = Pieces.join([self._columns, pieces])
        self._shift = sparse.vstack([self._shift, shift], format="csr")

    def _add_rows(self, multipliers: Ints) -> None:
        solver, count = self._solver, len(multipliers)
        rows = self._row_of[multipliers] = solver.program.row_count + np.arange(count)
        entries = self._shift[:, multipliers].tocoo()
        shape = (count, len(solver.program.cost))
        matrix = sparse.csr_array((entries.data, (entries.col, self._weights[entries.row])), shape)
        upper, equal = -self._excess[multipliers], np.isinf(self.dual.lower[multipliers])
        sizes = self._sizes[multipliers]
        solver.add_rows(matrix, np.where(equal, upper, -np.inf), upper, sizes)
        signs = np.r_[-sizes, sizes[equal]]  # A slack is a share of its row's size.
        places = (np.r_[rows, rows[equal]], np.arange(len(signs)))
        slacks = sparse.csr_array((signs, places), shape=(solver.program.row_count, len(signs)))
        side = np.repeat([0, 1], [count, equal.sum()]), np.r_[multipliers, multipliers[equal]]
        self._slacks[side] = len(solver.program.cost) + places[1]
        ones = np.ones(len(signs))
        solver.add_columns(self.penalty[side], 0 * ones, self.most_slack * ones, slacks)

    def expect(self, binds: Bools) -> None:
        """Add these rows now, which saves finding out that they are violated."""
        self._add_rows(np.flatnonzero(binds & (self._row_of == _ABSENT)))

    def pieces(self) -> Pieces:
        return Pieces.join([self._keys, self._columns])

    def raise_penalties(self, which: Bools) -> bool:
        """Raise the penalty of some slacks. Returns whether any had room to rise."""
        which = which & (self.penalty < self._top_penalty)
        self.penalty[which] *= _GROWTH
        cost, present = self._solver.program.cost.copy(), self._slacks != _ABSENT
        cost[self._slacks[present]] = self.penalty[present]
        self._solver.set_cost(cost)
        return bool(which.any())

    def resist_rays(self) -> None:
        """The master is unbounded, so a ray beats a penalty or breaks no row at all.

        No penalty could show the latter, but a limit on the slacks does.
        """
        if self.raise_penalties(np.ones(self.penalty.shape, bool)):
            return
        if np.isfinite(self.most_slack):
            raise UnboundedError("the model is unbounded, or infeasible")
        self.most_slack = 1 + float(np.abs(self._excess / self._sizes).max())
        columns = self._slacks[self._slacks != _ABSENT]
        self._solver.set_bounds(columns, 0.0 * columns, np.full(len(columns), self.most_slack))

    def solve(self, request: Request) -> Combination | None:
        """Solves again until no absent row is violated. None if the request ended it first."""
        dual, columns = self.dual, self._columns
        while True:
            outcome = self._solver.solve(replace(request, tolerance=MASTER, afresh=self._afresh))
            self._afresh = False
            if outcome.status == "unbounded":  # A ray runs past an absent row, or beats a penalty.
                if len(absent := np.flatnonzero(self._row_of == _ABSENT)):
                    self._add_rows(absent)
                else:
                    self.resist_rays()
                continue
            if outcome.status in ("time_limit", "interrupted"):
                return None
            if outcome.x is None or outcome.duals is None:
                raise SolverError(f"the linear master failed: {outcome.message or outcome.status}")
            weights = np.maximum(outcome.x[self._weights], 0)
            violated = self._excess + weights @ self._shift > MASTER * self._sizes
            if not len(absent := np.flatnonzero(violated & (self._row_of == _ABSENT))):
                break
            self._add_rows(absent)
        duals = np.append(outcome.duals, 0.0)
        u = np.maximum(-duals[self._row_of], dual.lower)
        owned = columns.owner != RAY
        kept = np.maximum(
            1 - np.bincount(columns.owner[owned], weights[owned], len(self._share_row)), 0
        )
        primal = np.r_[kept, weights] @ self.pieces().primal
        lowest = np.append(self._keys.at(u) + duals[self._share_row], 0.0)
        return Combination(primal, u, lowest, np.append(outcome.x, 0.0)[self._slacks] > MASTER)


def _typical(values: Floats, usual: float) -> float:
    """The mean size of the values that are more than rounding noise, or else the usual size."""
    sizes = np.abs(values)[np.abs(values) > 1e-13 * usual]
    return float(sizes.mean()) if len(sizes) else usual
