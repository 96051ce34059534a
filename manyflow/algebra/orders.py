"""Intervals that keep their order of growth, for a range that ends at a pole or at infinity.

Plain intervals cannot tell the sign of x**2 - x for large x, or of 2 / x - x / x**2 near zero.
Let s run over (0, 1], with the troublesome end at s = 0. Then both are a power of s times an
interval of one sign.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from manyflow.algebra.intervals import Interval, operate, power, product
from manyflow.arrays import Bools, Floats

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
