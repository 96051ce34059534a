"""Bounds on a function of one variable and on its two derivatives, over many cells at once.

Plain intervals cannot tell the sign of x**2 - x for large x, or of 2 / x - x / x**2 near zero.
Let s run over (0, 1], with the troublesome end at s = 0. Then both are a power of s times an
interval of one sign.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from manyflow.algebra.box import Box
from manyflow.algebra.expression import EXTREMES, FUNCTIONS, Expr, derivative, symbol
from manyflow.algebra.intervals import Interval, enclose, net, operate, power, product
from manyflow.arrays import Bools, Floats, Ints

_STEEPEST = 50.0


@dataclass(frozen=True, eq=False, slots=True)
class Growth:
    """At each s, a value between s**order * low and s**order * high."""

    order: Floats | float
    low: Floats | float
    high: Floats | float

    @property
    def is_zero(self) -> Bools:
        return np.equal(self.low, 0) & np.equal(self.high, 0)

    @property
    def interval(self) -> Interval:
        """Plain bounds, over all s."""
        factor = np.where(self.order > 0, 0.0, 1.0), np.where(self.order < 0, np.inf, 1.0)
        return product((self.low, self.high), factor)

    def __add__(self, other: Growth) -> Growth:
        if self is NOTHING or other is NOTHING:
            return other if self is NOTHING else self
        order = np.minimum(self.order, other.order)
        order = np.where(self.is_zero, other.order, np.where(other.is_zero, self.order, order))
        return Growth(order, *operate("add", self._at(order), other._at(order)))

    def __neg__(self) -> Growth:
        return self if self is NOTHING else Growth(self.order, -self.high, -self.low)

    def __sub__(self, other: Growth) -> Growth:
        return self + -other

    def __mul__(self, other: Growth) -> Growth:
        if self is NOTHING or other is NOTHING:
            return NOTHING
        ends = product((self.low, self.high), (other.low, other.high))
        return Growth(self.order + other.order, *ends)

    def __pow__(self, exponent: Floats | float) -> Growth:
        low, high = power((self.low, self.high), (exponent, exponent))
        return Growth(self.order * exponent, np.fmax(low, -np.inf), np.fmin(high, np.inf))

    def through(self, function: str) -> Growth:
        return Growth(0.0, *operate(function, self.interval))

    def exp(self) -> Growth:
        """Since 1 / s >= 1 - log(s), the exponential of a large value outruns powers of s."""
        plain, large = self.through("exp"), np.less(self.order, 0)
        nearest = np.clip(0.0, self.low, self.high)
        order = np.where(large, np.clip(self.order * nearest, -_STEEPEST, _STEEPEST), 0.0)
        return Growth(order, plain.low, plain.high)

    def hull(self, other: Growth) -> Growth:
        order = np.minimum(self.order, other.order)
        (a, b), (c, d) = self._at(order), other._at(order)
        return Growth(order, np.minimum(a, c), np.maximum(b, d))

    def where(self, condition: Bools, other: Growth) -> Growth:
        """This where the condition holds, and elsewhere the other."""
        return Growth(
            np.where(condition, self.order, other.order),
            np.where(condition, self.low, other.low),
            np.where(condition, self.high, other.high),
        )

    def _at(self, order: Floats) -> Interval:
        """The interval that goes with an order no higher than its own."""
        fades = self.order > order + 1e-14
        return (
            np.where(fades, np.minimum(self.low, 0), self.low),
            np.where(fades, np.maximum(self.high, 0), self.high),
        )


def exactly(value: Floats | float) -> Growth:
    return Growth(0.0, value, value)


NOTHING = exactly(0.0)
ANYTHING = Growth(0.0, -np.inf, np.inf)
POSITIVE = Growth(0.0, 0.0, np.inf)


class Cells(NamedTuple):
    """The points anchor + direction * t, for t from near to far. An anchor is left out."""

    owner: Ints
    anchor: Floats
    direction: Floats
    near: Floats
    far: Floats

    def take(self, which: Ints | Bools) -> Cells:
        return Cells._make(field[which] for field in self)

    @property
    def distance(self) -> Growth:
        first, last = self.near == 0, np.isinf(self.far)
        order = first.astype(float) - last
        low, high = np.where(first, self.far, self.near), np.where(last, self.near, self.far)
        return Growth(order, low, high)


class Jet(NamedTuple):
    """A kink within a cell counts as infinite curvature, of the sign of the slope's jump."""

    value: Growth
    slope: Growth
    curvature: Growth

    def __neg__(self) -> Jet:
        return Jet(-self.value, -self.slope, -self.curvature)

    def times(self, other: Jet) -> Jet:
        (u, du, ddu), (v, dv, ddv) = self, other
        return Jet(u * v, du * v + u * dv, ddu * v + exactly(2.0) * du * dv + u * ddv)

    def inside(self, value: Growth, slope: Growth, curvature: Growth) -> Jet:
        """The chain rule, given the outer function and its derivatives at this one's value."""
        return Jet(value, slope * self.slope, curvature * self.slope**2 + slope * self.curvature)


def switch(node: Expr) -> Expr | None:
    """What changes sign at the node's kink."""
    if node.op in EXTREMES:
        return node.args[0] - node.args[1]
    return node.args[0] if node.op == "abs" else None


class Jets:
    """No cell may hold a zero of an affine `switch`, and none may reach across one from its anchor.

    A `primitive` node is an integral, with its upper limit and the integrand at that limit.
    """

    def __init__(self, box: Box, cells: Cells) -> None:
        self._box, self._cells, self._distance = box, cells, cells.distance
        self._known: dict[Expr, Jet] = {}
        self.defined = np.ones(len(cells.owner), dtype=bool)
        """Whether all nodes so far are finite throughout the cell."""
        self.regular = np.ones(len(cells.owner), dtype=bool)
        """Whether they stay so at the anchor of a cell that touches it."""

    def of(self, node: Expr) -> Jet:
        if node not in self._known:
            summands = self._box.summands(node)
            alone = summands[0][1] is node and self._line(node) is None
            self._known[node] = self._operation(node) if alone else self._sum(summands)
        return self._known[node]

    def _sum(self, summands: list[tuple[Floats, Expr]]) -> Jet:
        """The straight parts are added up first, so that they cancel exactly."""
        height = slope = np.zeros(len(self._cells.owner))
        jets = []
        for factors, part in summands:
            factor = factors[self._cells.owner]
            if (line := self._line(part)) is None:
                jets.append(Jet._make(exactly(factor) * bound for bound in self.of(part)))
            else:
                height, slope = net(height, factor * line[0]), net(slope, factor * line[1])
        self.defined &= np.isfinite(height) & np.isfinite(slope)
        if slope.any():
            rise = exactly(slope * self._cells.direction) * self._distance
            jets.append(Jet(exactly(height) + rise, exactly(slope), NOTHING))
        else:
            jets.append(Jet(exactly(height), NOTHING, NOTHING))
        return Jet._make(reduce(add, bounds) for bounds in zip(*jets, strict=True))

    def _line(self, node: Expr) -> tuple[Floats, Floats] | None:
        """The height at the anchor and the slope, of a node that is straight in every cell."""
        cells = self._cells
        if (line := self._box.affine(node)) is not None:
            slope = sum(line.slopes.values(), np.zeros(self._box.size))[cells.owner]
            return net(line.offset[cells.owner], slope * cells.anchor), slope
        if switch(node) is None or any(self._box.affine(arg) is None for arg in node.args):
            return None
        first, last = self._line(node.args[0]), self._line(node.args[-1])
        assert first is not None and last is not None
        other = (-last[0], -last[1]) if node.op == "abs" else last
        lead = net(first[0], -other[0])
        above = np.where(lead == 0, (first[1] - other[1]) * cells.direction, lead) > 0
        chosen = ~above if node.op == "minimum" else above
        return np.where(chosen, first[0], other[0]), np.where(chosen, first[1], other[1])

    def _operation(self, node: Expr) -> Jet:
        u, v = self.of(node.args[0]), self.of(node.args[-1])
        if (exponent := self._box.exponent(node)) is not None:
            return self._power(u, exponent[self._cells.owner])
        match node.op:
            case "mul":
                return u.times(v)
            case "div":
                return u.times(self._power(v, -1.0))
            case "pow":
                return _exp(v.times(self._log(u)))
            case "exp":
                return _exp(u)
            case "log":
                return self._log(u)
            case "log10":
                return self._log(u).times(Jet(exactly(1 / np.log(10)), NOTHING, NOTHING))
            case "abs":
                return _larger(u, -u)
            case "maximum":
                return _larger(u, v)
            case "minimum":
                return -_larger(-u, -v)
            case "primitive":
                curvature = v.slope * u.slope + v.value * u.curvature
                return Jet(ANYTHING, v.value * u.slope, curvature)
            case "cdf" if all(map(self._box.is_constant, node.args[1:])):
                fixed = [self._box.value(arg)[self._cells.owner] for arg in node.args[1:]]
                low, high = (node.value.cdf(end, *fixed) for end in u.value.interval)
                return u.inside(Growth(0.0, low, high), POSITIVE, ANYTHING)
            case "sin" | "cos" | "atan" | "sinh" | "cosh" | "tanh":
                return _smooth(node.op, u)
            case "tan":
                return _smooth("sin", u).times(self._power(_smooth("cos", u), -1.0))
        self.defined[:] = False
        return Jet(ANYTHING, ANYTHING, ANYTHING)

    def _power(self, u: Jet, exponent: Floats | float) -> Jet:
        base, whole = u.value, exponent == np.round(exponent)
        clear = (base.low > 0) | (whole & (base.high < 0))
        harmless = (whole & (exponent >= 0)) | ((exponent > 1) & (base.low >= 0))
        self.defined &= clear | harmless | (base.is_zero & (exponent > 0))
        self.regular &= (exponent >= 0) | (base.order == 0)
        slope = exactly(exponent) * base ** (exponent - 1)
        curvature = exactly(exponent * (exponent - 1)) * base ** (exponent - 2)
        return u.inside(base**exponent, slope, curvature)

    def _log(self, u: Jet) -> Jet:
        self.defined &= u.value.low > 0
        self.regular &= u.value.order == 0
        return u.inside(u.value.through("log"), u.value**-1, -(u.value**-2))


def _exp(u: Jet) -> Jet:
    value = u.value.exp()
    return Jet(value, value * u.slope, value * (u.slope**2 + u.curvature))


def _smooth(function: str, u: Jet) -> Jet:
    slope, ranges = FUNCTIONS[function](symbol("u")), {"u": u.value.interval}
    first, second = (Growth(0.0, *enclose(d, ranges)) for d in (slope, derivative(slope, "u")))
    return u.inside(u.value.through(function), first, second)


def _larger(u: Jet, v: Jet) -> Jet:
    lead = u.value - v.value
    value = Growth(0.0, *map(np.maximum, u.value.interval, v.value.interval))
    either = Jet(value, u.slope.hull(v.slope), u.curvature.hull(v.curvature) + POSITIVE)
    return Jet._make(
        a.where(np.greater(lead.low, 0), b.where(np.less(lead.high, 0), both))
        for a, b, both in zip(u, v, either, strict=True)
    )
