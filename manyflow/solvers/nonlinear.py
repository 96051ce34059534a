"""The nonlinear part of a program, with exact first and second derivatives."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.algebra.box import Box
from manyflow.algebra.expression import ZERO, Expr, degree, derivative, symbol
from manyflow.algebra.intervals import operate
from manyflow.algebra.numeric import Tape, evaluate
from manyflow.arrays import Bools, Floats, Ints, Matrix

OBJECTIVE = -1
"""The row number of the objective."""
NOWHERE = -2
WIDE = 4
"""A shape in more arguments is differentiated on a tape, not symbol by symbol."""


@cache
def differentiate(shape: Expr, *arguments: int) -> Expr:
    if not arguments:
        return shape
    return derivative(differentiate(shape, *arguments[:-1]), f"a{arguments[-1]}")


@lru_cache(256)
def _tape(shape: Expr, arity: int) -> Tape:
    return Tape(shape, [f"a{i}" for i in range(arity)])


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms of one shape. Each adds `weight * shape(a0, a1, ..., p0, p1, ...)` to its row."""

    shape: Expr
    row: Ints
    weight: Floats
    arguments: Ints
    """For each term, the rows of `Nonlinear.combinations` that stand for a0, a1 and so on."""
    constants: Floats

    @property
    def arity(self) -> int:
        return self.arguments.shape[1]

    @cached_property
    def is_quadratic(self) -> bool:
        return degree(self.shape, frozenset(f"a{i}" for i in range(self.arity))) <= 2

    @cached_property
    def curved_pairs(self) -> Ints:
        """A row (i, j) for each second derivative that is not always zero."""
        if self.arity > WIDE:
            return _tape(self.shape, self.arity).curved_pairs
        pairs = product(range(self.arity), repeat=2)
        curved = [(i, j) for i, j in pairs if differentiate(self.shape, i, j) != ZERO]
        return np.array(curved, dtype=int).reshape(-1, 2)

    @property
    def named_constants(self) -> dict[str, Floats]:
        return {f"p{i}": column for i, column in enumerate(self.constants.T)}

    def at(self, arguments: Iterable[Floats], *by: int) -> Floats:
        """Each term at these values of a0, a1, ..., or its derivative by some of them."""
        with np.errstate(all="ignore"):
            return self.weight * evaluate(differentiate(self.shape, *by), self._named(arguments))

    def slopes(self, arguments: Floats) -> Floats:
        """For each argument in turn, each term's derivative by it."""
        if self.arity <= WIDE:
            return _join([self.at(arguments, i) for i in range(self.arity)])
        gradient = _tape(self.shape, self.arity).gradient(self._named(arguments), self.weight)
        return gradient.ravel()

    def curvatures(self, arguments: Floats) -> Floats:
        """For each of `curved_pairs` in turn, each term's second derivative by it."""
        if self.arity <= WIDE:
            return _join([self.at(arguments, *by) for by in self.curved_pairs.tolist()])
        hessian = _tape(self.shape, self.arity).hessian(self._named(arguments), self.weight)
        return hessian[*self.curved_pairs.T].ravel()

    def _named(self, arguments: Iterable[Floats]) -> dict[str, Floats]:
        return {f"a{i}": argument for i, argument in enumerate(arguments)} | self.named_constants

    def box(self, low: Floats, high: Floats) -> Box:
        """What the shape's symbols stand for, given the range of each combination."""
        ranges = {f"a{i}": (low[slot], high[slot]) for i, slot in enumerate(self.arguments.T)}
        return Box(ranges, self.named_constants)

    def take(self, which: Ints | Bools) -> Terms:
        row, weight = self.row[which], self.weight[which]
        return Terms(self.shape, row, weight, self.arguments[which], self.constants[which])


class Pattern(NamedTuple):
    """Where derivatives land: entry e is `factor[e] * derivatives[source[e]]`. Entries add up."""

    row: Ints
    column: Ints
    other_column: Ints
    source: Ints
    factor: Floats


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """A sum of terms, each a function of a few linear combinations of the columns."""

    combinations: sparse.csr_array
    groups: Sequence[Terms] = ()

    @classmethod
    def none(cls, columns: int) -> Nonlinear:
        return cls(sparse.csr_array((0, columns)))

    @classmethod
    def squares(cls, combinations: Matrix, weight: Floats) -> Nonlinear:
        """The objective sum of weight * (combinations @ x) ** 2."""
        used = np.flatnonzero(weight)
        row, constants = np.full(len(used), OBJECTIVE), np.zeros((len(used), 0))
        terms = Terms(symbol("a0") ** 2, row, weight[used], used[:, None], constants)
        return cls(sparse.csr_array(combinations), [terms] if len(used) else [])

    def __bool__(self) -> bool:
        return bool(self.groups)

    def __add__(self, other: Nonlinear) -> Nonlinear:
        first = self.combinations.shape[0]
        groups = [replace(group, arguments=group.arguments + first) for group in other.groups]
        combinations = sparse.vstack([self.combinations, other.combinations], format="csr")
        return Nonlinear(combinations, [*self.groups, *groups])

    @cached_property
    def row(self) -> Ints:
        """The row of each term."""
        return _join([group.row for group in self.groups], int)

    def moved(self, rows: Ints) -> Nonlinear:
        """Each term in a new row, or dropped if that is NOWHERE."""
        parts = np.split(rows, np.cumsum([len(group.row) for group in self.groups]))
        moved = (replace(group, row=part) for group, part in zip(self.groups, parts, strict=False))
        kept = [group.take(group.row != NOWHERE) for group in moved]
        kept = [group for group in kept if len(group.row)]
        used = np.unique(_join([group.arguments.ravel() for group in kept], int))
        groups = [replace(g, arguments=np.searchsorted(used, g.arguments)) for g in kept]
        return Nonlinear(self.combinations[used], groups)

    @cached_property
    def arity(self) -> Ints:
        """How many combinations each term takes."""
        return _join([np.full(len(group.row), group.arity) for group in self.groups], int)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Terms by columns, with an entry where the term depends on the column."""
        terms = np.repeat(np.arange(len(self.row)), self.arity)
        source, column, _ = self._expand(_join([g.arguments.ravel() for g in self.groups], int))
        entries = (np.ones(len(source)), (terms[source], column))
        return sparse.csr_array(entries, shape=(len(self.row), self.combinations.shape[1]))

    def ranges(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The least and the most of each combination within these bounds."""
        entries, count = self.combinations.tocoo(), self.combinations.shape[0]
        with np.errstate(invalid="ignore"):
            ends = operate("mul", (entries.data,) * 2, (lower[entries.col], upper[entries.col]))
        low, high = (np.bincount(entries.row, end, count).astype(float) for end in ends)
        return low, high

    def values(self, x: Floats, rows: int) -> Floats:
        """The sum in each row, followed by that in the objective."""
        return np.bincount(self.row % (rows + 1), self.terms(x), rows + 1).astype(float)

    def terms(self, x: Floats) -> Floats:
        return _join([group.at(arguments) for group, arguments in self._at(x)])

    def slopes(self, x: Floats) -> Floats:
        """The entries of `first`."""
        slopes = [group.slopes(arguments) for group, arguments in self._at(x)]
        return self.first.factor * _join(slopes)[self.first.source]

    def curvatures(self, x: Floats) -> Floats:
        """The entries of `second`."""
        values = [group.curvatures(arguments) for group, arguments in self._at(x)]
        return self.second.factor * _join(values)[self.second.source]

    @cached_property
    def first(self) -> Pattern:
        slots = [(g.row, g.arguments[:, i]) for g in self.groups for i in range(g.arity)]
        row, argument = (_join([slot[k] for slot in slots], int) for k in range(2))
        source, column, factor = self._expand(argument)
        return Pattern(row[source], column, column, source, factor)

    @cached_property
    def second(self) -> Pattern:
        """The lower triangle of each row's Hessian."""
        row = _join([np.tile(g.row, len(g.curved_pairs)) for g in self.groups], int)
        left, right = (
            _join([g.arguments.T[g.curved_pairs[:, side]].ravel() for g in self.groups], int)
            for side in range(2)
        )
        source, column, factor = self._expand(left)
        entry, other, other_factor = self._expand(right[source])
        lower = column[entry] >= other
        entry, other, other_factor = entry[lower], other[lower], other_factor[lower]
        source = source[entry]
        return Pattern(row[source], column[entry], other, source, factor[entry] * other_factor)

    def _at(self, x: Floats) -> list[tuple[Terms, Floats]]:
        combined = self.combinations @ x
        return [(group, combined[group.arguments.T]) for group in self.groups]

    def _expand(self, arguments: Ints) -> tuple[Ints, Ints, Floats]:
        entries = self.combinations[arguments].tocoo()
        return entries.row, entries.col, entries.data


def _join(parts: Sequence[np.ndarray], dtype: type = float) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *parts])
