"""Outer approximation: a column for each convex term, above its tangents."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, selection_matrix
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.nonlinear import OBJECTIVE, Nonlinear, Terms
from manyflow.solvers.program import Program

_FIRST = 0.62 ** np.arange(1, 8)  # Shares of an argument's range, for the first tangents.
_STEPS_BACK = np.r_[0, np.geomspace(1e-6, 1, 19)]
_STEEPER = 30.0  # Than any earlier tangent of the term, at most.
_TOLERANCE = 1e-7

Rows = tuple[sparse.csr_array, Floats, Floats]


def nonconvex_terms(program: Program) -> bool:
    """Whether some term is not convex on its own, or is in a row that has a lower side."""
    count, rows = len(program.nonlinear.row), program.nonlinear.row
    if np.isfinite(program.row_lower[rows[rows != OBJECTIVE]]).any():
        return True
    empty = sparse.csr_array((count, len(program.cost)))
    apart = program.with_rows(empty, np.full(count, -np.inf), np.zeros(count))
    moved = program.nonlinear.moved(program.row_count + np.arange(count))
    return bool(len(nonconvex_rows(replace(apart, nonlinear=moved))))


class Epigraph:
    """A term is in the objective, or in a row that has only an upper side. For a linear program it
    changes nothing."""

    def __init__(self, program: Program) -> None:
        self._program, self._nonlinear = program, program.nonlinear
        self._count = len(program.nonlinear.row)
        combinations = program.nonlinear.combinations
        rising, falling = combinations.maximum(0), combinations.minimum(0)
        lower, upper = program.implied_bounds
        inside = combinations @ program.interior()
        low, high = rising @ lower + falling @ upper, rising @ upper + falling @ lower
        self._low = np.where(np.isfinite(low), low, inside)
        self._high = np.where(np.isfinite(high), high, inside)
        self._steepest = [np.zeros(len(group.row)) for group in self._nonlinear.groups]

    def relaxation(self) -> Program:
        """With tangents in the middle of the box, and along each edge that rises from its top."""
        program, count = self._program, self._count
        if not count:
            return program
        linear = replace(program, nonlinear=Nonlinear.none(len(program.cost)))
        free, rows = np.full(count, np.inf), program.nonlinear.row
        in_rows = selection_matrix(rows, program.row_count).T
        linear = linear.with_columns((rows == OBJECTIVE).astype(float), -free, free, in_rows)
        for number, group in enumerate(self._nonlinear.groups):
            low, high = self._low[group.arguments.T], self._high[group.arguments.T]
            linear = linear.with_rows(*self._rows(number, (low + high) / 2, np.isfinite(low[0])))
            for i in range(group.arity):
                for share in _FIRST:
                    point = high.copy()
                    point[i] = low[i] + share * (high[i] - low[i])
                    rises = ~(group.at(point) <= group.at(high))
                    linear = linear.with_rows(*self._rows(number, point, rises))
        return linear

    def point(self, x: Floats) -> Floats:
        """In the program's own columns."""
        own = x[: len(self._program.cost)]
        return np.clip(own, self._program.lower, self._program.upper)

    def lifted(self, x: Floats) -> Floats:
        """A point of the program, with the values of its terms."""
        return np.r_[x, self._nonlinear.terms(x)] if self._count else x

    def shortfall(self, x: Floats) -> float:
        """By how much a point of the relaxation underrates the terms. In a row, any is too much."""
        if not self._count:
            return 0.0
        own, rows = self.point(x), self._nonlinear.row
        lack = np.nan_to_num(self._nonlinear.terms(own) - x[len(own) :], nan=np.inf).clip(0)
        return np.inf if lack[rows != OBJECTIVE].any() else float(lack.sum())

    def tangents(self, x: Floats) -> list[Rows]:
        """For the terms that x underrates. Near a pole, the tangent is taken a step back."""
        if not self._count:
            return []
        own, found = self.point(x), []
        values, arguments = self._nonlinear.terms(own), self._nonlinear.combinations @ own
        lack = values - x[len(own) :]
        rows, sizes = self._nonlinear.row, np.abs(np.append(self._program.row_upper, 0.0))
        sizes[OBJECTIVE] = abs(self._program.cost @ own) or np.abs(x[len(own) :]).sum()
        underrated = ~(lack <= _TOLERANCE * sizes[rows] / self._count**0.5)
        for number, group in enumerate(self._nonlinear.groups):
            wanted = underrated[self._first(number) :][: len(group.row)]
            at, middle = (
                arguments[group.arguments.T],
                (self._low + self._high)[group.arguments.T] / 2,
            )
            point, most = middle, _STEEPER * self._steepest[number]
            for step in _STEPS_BACK[::-1]:
                trial = at + step * (middle - at)
                is_tame = (_steepness(group, trial) <= most) | (most == 0)
                point = np.where(is_tame & np.isfinite(group.at(trial)), trial, point)
            if wanted.any():
                found.append(self._rows(number, point, wanted))
        return found

    def _first(self, number: int) -> int:
        return sum(len(group.row) for group in self._nonlinear.groups[:number])

    def _rows(self, number: int, point: Floats, wanted: np.ndarray) -> Rows:
        """term - slopes @ arguments >= the intercept, for some terms of a group."""
        group, combinations = self._nonlinear.groups[number], self._nonlinear.combinations
        slopes, steepness = group.slopes(point).reshape(point.shape), _steepness(group, point)
        intercept = group.at(point) - (slopes * point).sum(axis=0)
        terms = np.flatnonzero(wanted & np.isfinite(intercept))
        self._steepest[number][terms] = np.maximum(self._steepest[number], steepness)[terms]
        rows = np.tile(np.arange(len(terms)), group.arity)
        entries = slopes[:, terms].ravel(), (rows, group.arguments[terms].T.ravel())
        linear = sparse.csr_array(entries, (len(terms), combinations.shape[0])) @ combinations
        own = sparse.eye_array(self._count, format="csr")[self._first(number) + terms]
        matrix = sparse.hstack([-linear, own], format="csr")
        return matrix, intercept[terms], np.full(len(terms), np.inf)


def _steepness(group: Terms, point: Floats) -> Floats:
    return np.abs(group.slopes(point).reshape(point.shape)).max(axis=0)
