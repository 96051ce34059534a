"""What subproblems tell the master: cuts, and the analytic ones of convex functions of a number.

A link's subproblem is to minimise f(y) subject to y = load and y <= capacity. Its feasibility cut
is load <= capacity, which the master has from the start as a bound. Its multiplier is f'(load), so
its optimality cut is the tangent of f there. No solver runs.

Where a row says load <= bound * switch for a binary switch, the tangent is that of the perspective
switch * f(load / switch), which is far higher between 0 and 1.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, layers, offsets
from manyflow.solvers.nonlinear import NOWHERE, OBJECTIVE, Nonlinear
from manyflow.solvers.program import Program

ALL = -1
"""The source of a cut that is the sum over all subproblems."""

FEASIBILITY_CUT = -1
"""The owner of a feasibility cut."""


class MasterUnits(NamedTuple):
    """The usual size of a path's flow, and of what a column costs."""

    column: float
    cost: float

    @property
    def slope(self) -> float:
        return self.cost / self.column


class Cuts(NamedTuple):
    """theta[owner] >= constant + slope @ v, with 0 in place of theta in a feasibility cut."""

    owner: Ints
    constant: Floats
    slope: sparse.csr_array
    source: Ints
    """The subproblem that gave it."""
    point: Floats
    """Where an analytic cut touches its function, and otherwise NaN."""

    @classmethod
    def of(
        cls,
        owner: Sequence[int] | Ints,
        constant: ArrayLike,
        slope: sparse.csr_array,
        source: int = 0,
    ) -> Cuts:
        owner, count = np.array(owner, int), len(owner)
        return cls(
            owner, np.array(constant, float), slope, np.full(count, source), np.full(count, np.nan)
        )

    @classmethod
    def join(cls, parts: Sequence[Cuts]) -> Cuts:
        if len(parts) == 1:
            return parts[0]
        stacks = (
            sparse.vstack(f, "csr") if sparse.issparse(f[0]) else np.concatenate(f)
            for f in zip(*parts, strict=True)
        )
        return cls._make(stacks)

    def at(self, v: Floats) -> Floats:
        return self.constant + self.slope @ v

    def take(self, which: Ints | Bools) -> Cuts:
        return Cuts._make(field[which] for field in self)


class Answer(NamedTuple):
    """The value of some subproblems, which is infinite where there is no solution, and cuts."""

    values: Floats
    cuts: Cuts

    @classmethod
    def join(cls, answers: Sequence[Answer]) -> Answer:
        """The subproblems of each answer are numbered after those of the one before."""
        values, cuts = zip(*answers, strict=True)
        starts = offsets([len(part) for part in values])
        numbered = [
            part._replace(
                owner=np.where(part.owner == FEASIBILITY_CUT, FEASIBILITY_CUT, part.owner + start),
                source=part.source + start,
            )
            for part, start in zip(cuts, starts, strict=False)
        ]
        return cls(np.concatenate(values), Cuts.join(numbered))

    def merged(self, v: Floats) -> Answer:
        """The answer of all subproblems taken as one, as in the algorithm without split cuts.

        Its optimality cut is the sum of theirs. Its least common violation, the feasibility
        problem, is the largest of theirs, so only that subproblem's multipliers make the
        feasibility cut.
        """
        cuts, total = self.cuts, self.values.sum(keepdims=True)
        if len(violated := np.flatnonzero(cuts.owner == FEASIBILITY_CUT)):
            return Answer(total, cuts.take(violated[[np.argmax(cuts.at(v)[violated])]]))
        if len(cuts.owner) < len(self.values):
            return Answer(total, cuts.take(violated))
        slope = sparse.csr_array(cuts.slope.sum(axis=0)[None])
        return Answer(total, Cuts.of([0], [cuts.constant.sum()], slope, ALL))


_GROWTH = 30.0
_GENTLE = 1e3


class Tangents:
    """One subproblem for each combination u of columns that has separable objective terms."""

    def __init__(self, program: Program) -> None:
        nonlinear = program.nonlinear
        separable = (nonlinear.row == OBJECTIVE) & (nonlinear.arity == 1)
        self._program = program
        self._terms = nonlinear.moved(np.where(separable, OBJECTIVE, NOWHERE))
        self.combine = self._terms.combinations
        zero = self.combine @ np.clip(0, program.lower, program.upper)
        smooth = np.isfinite(self._at(zero)) & np.isfinite(self._at(zero, 0))
        self._anchor = np.where(smooth, zero, self.combine @ program.interior())
        self._explored = (self._anchor, self._anchor)
        self._switches = _switches(program, self.combine)

    def __len__(self) -> int:
        return self.combine.shape[0]

    @property
    def arguments(self) -> Ints:
        """The column that each u is, or -1 if it is any other combination."""
        combine, first = self.combine, self.combine.indptr[:-1]
        is_column = (np.diff(combine.indptr) == 1) & (np.append(combine.data, 0)[first] == 1)
        return np.where(is_column, np.append(combine.indices, -1)[first], -1)

    def _at(self, u: Floats, *derivative: int) -> Floats:
        """`u` may have a row for each of several points."""
        total, points = np.zeros(u.size), len(self) * np.arange(u.size // max(len(self), 1))
        for group in self._terms.groups:
            argument = group.arguments[:, 0]
            with np.errstate(invalid="ignore"):
                values = group.at([u[..., argument]], *derivative)
                values = np.broadcast_to(values, (len(points), len(argument))).ravel()
                total += np.bincount(np.add.outer(points, argument).ravel(), values, u.size)
        return total.reshape(u.shape)

    def first_cuts(self) -> Answer:
        """The tangents at zero. A master with these alone is the linear approximation."""
        return Answer(self._at(self._anchor), self._cuts(self._anchor))

    def answer(self, v: Floats, usual_slope: Floats) -> Answer:
        """The values at v, and tangents as near to v as stays well scaled."""
        values = self._at(self.combine @ v)
        values = np.where(np.isfinite(values), values, np.inf)
        return Answer(values, self.near(v[None], usual_slope))

    def near(self, points: Floats, usual_slope: Floats, centre: Floats | None = None) -> Cuts:
        """The tangents at each row of `points` in turn.

        At a pole there is no tangent, and near one it would swamp the master. So a point steps
        back towards those already seen until its slope is a moderate multiple of theirs. A point
        that only surrounds a `centre` counts as seen no further out than that.
        """
        u, on = (self.combine @ points.T).T, (self._switches @ points.T).T
        u = np.divide(u, on, out=u, where=on > 1e-6)
        seen = np.clip(u, *self._explored)
        steepest = np.maximum(_GROWTH * np.abs(self._at(seen, 0)), _GENTLE * usual_slope)
        for _ in range(100):
            steep = ~((np.abs(self._at(u, 0)) <= steepest) & np.isfinite(self._at(u)))
            if not steep.any():
                break
            u = np.where(steep, (u + seen) / 2, u)
        (low, high), reach = self._explored, u if centre is None else self.combine @ centre
        lowest, highest = np.fmax(u, reach).min(axis=0), np.fmin(u, reach).max(axis=0)
        self._explored = np.fmin(low, lowest), np.fmax(high, highest)
        return self._cuts(u)

    def again(self, earlier: Cuts) -> Iterator[Cuts]:
        """The tangents at earlier points, kept in range, unless they are too steep."""
        program = self._program
        rising, falling = self.combine.maximum(0).copy(), self.combine.minimum(0).copy()
        for matrix in (rising, falling):  # An older SciPy shares the indices with `combine`.
            matrix.eliminate_zeros()
        low, high = (
            rising @ a + falling @ b for a, b in permutations((program.lower, program.upper))
        )
        for layer in layers(earlier.source):
            old = earlier.take(layer)
            u = self._anchor.copy()
            u[old.source] = np.clip(old.point, low[old.source], high[old.source])
            u = np.where(np.isfinite(self._at(u)) & np.isfinite(self._at(u, 0)), u, self._anchor)
            new = self._cuts(u).take(old.source)
            was, now = (abs(cuts.slope).sum(axis=1) for cuts in (old, new))
            yield new.take(now <= _GROWTH * np.maximum(was, np.median(was)))

    def _cuts(self, u: Floats) -> Cuts:
        owner = np.resize(np.arange(len(self)), u.size)
        slope, is_one = self._at(u, 0).ravel(), u.size == len(self)
        rows = _times(slope, self.combine if is_one else self.combine[owner])
        constant = self._at(u).ravel() - slope * u.ravel()
        if self._switches.nnz:  # A perspective cut: the intercept counts only while switched on.
            off, intercept, switches = self._at(0 * u).ravel(), constant, self._switches[owner]
            switched = np.diff(switches.indptr) > 0
            constant = np.where(switched & np.isfinite(off), off, intercept)
            rows += _times(intercept - constant, switches)
        return Cuts(owner, constant, rows, owner, u.ravel())

    def approximation(self, order: int) -> Program:
        """The program's linear rows, with the Maclaurin series of these terms in its objective."""
        anchor, program = self._anchor, self._program
        curvature = np.nan_to_num(self._at(anchor, 0, 0), posinf=0).clip(0)
        if order != 2:
            curvature = np.zeros_like(curvature)
        cost = program.cost + (self._at(anchor, 0) - curvature * anchor) @ self.combine
        nonlinear = Nonlinear.squares(self.combine, curvature / 2)
        relaxed = np.zeros_like(program.integer)
        return replace(program.linear_relaxation(), cost=cost, nonlinear=nonlinear, integer=relaxed)


def _times(factors: Floats, matrix: sparse.csr_array) -> sparse.csr_array:
    """Each row times its factor."""
    product = matrix.astype(float)
    product.data *= np.repeat(factors, np.diff(matrix.indptr))
    product.eliminate_zeros()
    return product


def _switches(program: Program, combine: sparse.csr_array) -> sparse.csr_array:
    """Combinations by columns: a 1 at the binary column that holds the combination at zero."""
    matrix, switch = program.matrix, np.full(len(program.cost), -1)
    rows = np.flatnonzero((np.diff(matrix.indptr) == 2) & (program.row_upper == 0))
    rows = np.setdiff1d(rows, program.nonlinear.row)
    entries = matrix.indptr[rows, None] + np.arange(2)
    entries = np.take_along_axis(entries, np.argsort(matrix.data[entries], axis=1), axis=1)
    (binary, held), (negative, positive) = matrix.indices[entries].T, matrix.data[entries].T
    is_binary = program.integer & (program.lower == 0) & (program.upper == 1)
    found = (negative < 0) & (positive > 0) & is_binary[binary] & (program.lower[held] == 0)
    switch[held[found]] = binary[found]
    alone = np.flatnonzero(np.diff(combine.indptr) == 1)
    alone = alone[switch[combine.indices[combine.indptr[alone]]] >= 0]
    places = (alone, switch[combine.indices[combine.indptr[alone]]])
    return sparse.csr_array((np.ones(len(alone)), places), shape=combine.shape)
