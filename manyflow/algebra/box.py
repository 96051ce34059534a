"""What the symbols of an expression stand for, and the plain facts that follow for its nodes."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from manyflow.algebra.expression import ONE, Expr, nodes_of
from manyflow.algebra.intervals import net, operate
from manyflow.algebra.numeric import compute
from manyflow.arrays import Bools, Floats, Ints

Range = tuple[Floats, Floats]


class Affine(NamedTuple):
    """offset + the sum of slope * variable."""

    offset: Floats
    slopes: Mapping[str, Floats]

    def is_multiple_of(self, other: Affine) -> Bools:
        if self.slopes.keys() != other.slopes.keys():
            return np.zeros(len(self.offset), dtype=bool)
        pairs = [(slope, other.slopes[name]) for name, slope in self.slopes.items()]
        (u, v), rest = pairs[0], [*pairs[1:], (self.offset, other.offset)]
        parallel = (net(a * v, -b * u) == 0 for a, b in rest)
        return reduce(np.logical_and, parallel, (u != 0) & (v != 0))


class Box:
    """Many instances of one expression: for each, a range per variable and a value per constant."""

    def __init__(self, ranges: Mapping[str, Range], constants: Mapping[str, Floats]) -> None:
        self.ranges, self.constants = ranges, constants
        self.size = len(next(iter(ranges.values()))[0])
        self._variables = frozenset(ranges)
        self._values: dict[Expr, Floats] = {}
        self._bounds: dict[Expr, Range] = {}
        self._affine: dict[Expr, Affine | None] = {}

    def take(self, which: Ints | Bools, root: Expr) -> Box:
        """Some of the instances, with the symbols of `root` alone."""
        names = sorted(self.variables_of(root)) or self.ranges
        ranges = {
            name: (self.ranges[name][0][which], self.ranges[name][1][which]) for name in names
        }
        constants = {name: self.constants[name][which] for name in root.symbols - self._variables}
        return Box(ranges, constants)

    def variables_of(self, node: Expr) -> frozenset[str]:
        return node.symbols & self._variables

    def is_constant(self, node: Expr) -> bool:
        return node.symbols.isdisjoint(self._variables)

    def value(self, node: Expr) -> Floats:
        """Of a constant node."""
        if node not in self._values:
            value = compute(self.constants, node, *map(self.value, node.args))
            self._values[node] = value if np.ndim(value) else np.full(self.size, value)
        return self._values[node]

    def bounds(self, node: Expr) -> Range:
        """Over the part of the box where the node is defined."""
        if self.is_constant(node):
            return self.value(node), self.value(node)
        if node.op == "symbol":
            return self.ranges[node.value]
        if node not in self._bounds:
            low, high = operate(node.op, *map(self.bounds, node.args))
            self._bounds[node] = np.full(self.size, low), np.full(self.size, high)
        return self._bounds[node]

    def note_not_negative(self, node: Expr, where: Bools) -> None:
        """Keep what was proved by other means, as of x**2 + x * y + y**2, for later bounds."""
        low, high = self.bounds(node)
        self._bounds[node] = np.where(where, np.maximum(low, 0), low), high

    def exponent(self, node: Expr) -> Floats | None:
        """If the node is a constant power of its first argument."""
        if node.op == "sqrt":
            return np.full(self.size, 0.5)
        if node.op == "pow" and self.is_constant(node.args[1]):
            return self.value(node.args[1])
        return None

    def summands(self, node: Expr) -> list[tuple[Floats, Expr]]:
        """The node as a sum of constant * part. The part of a constant is ONE."""
        if self.is_constant(node):
            return [(self.value(node), ONE)]
        if node.op in ("add", "sub"):
            left, right = map(self.summands, node.args)
            return left + (right if node.op == "add" else [(-c, part) for c, part in right])
        if node.op in ("mul", "div") and self.is_constant(node.args[1]):
            inner, factor = node.args[0], self.value(node.args[1])
            factor = factor if node.op == "mul" else 1 / factor
        elif node.op == "mul" and self.is_constant(node.args[0]):
            inner, factor = node.args[1], self.value(node.args[0])
        else:
            return [(np.ones(self.size), node)]
        return [(factor * c, part) for c, part in self.summands(inner)]

    def affine(self, node: Expr) -> Affine | None:
        if node not in self._affine:
            self._affine[node] = self._as_affine(node)
        return self._affine[node]

    def _as_affine(self, node: Expr) -> Affine | None:
        offset = np.zeros(self.size)
        slopes: dict[str, Floats] = {}
        for factor, part in self.summands(node):
            if part is ONE:
                offset = net(offset, factor)
            elif part.op == "symbol":
                slopes[part.value] = net(slopes.get(part.value, 0.0), factor)
            else:
                return None
        return Affine(offset, slopes)

    def restricts(self, node: Expr) -> Bools:
        """Where the node is undefined for a negative first argument."""
        exponent = self.exponent(node)
        if exponent is None:
            return np.full(self.size, node.op in ("log", "log10"))
        return exponent != np.round(exponent)

    def domain(self, root: Expr) -> dict[str, Range]:
        """The ranges, cut to where the logarithms and roots of a single variable are defined."""
        ranges = dict(self.ranges)
        for node in nodes_of(root):
            if not node.args or not (restricted := self.restricts(node)).any():
                continue
            line = self.affine(node.args[0])
            if line is None or len(line.slopes) != 1:
                continue
            ((name, slope),) = line.slopes.items()
            (low, high), zero = ranges[name], 0.0 - line.offset / slope
            restricted &= self.bounds(node.args[0])[0] < 0
            ranges[name] = (
                np.where(restricted & (slope > 0), np.maximum(low, zero), low),
                np.where(restricted & (slope < 0), np.minimum(high, zero), high),
            )
        return ranges
