"""Interval arithmetic: bounds on an expression while its symbols range over intervals."""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from manyflow.algebra.expression import EXTREMES, Expr, fold
from manyflow.arrays import Floats

Interval = tuple[Floats | float, Floats | float]

ROUNDING = 2e-15
"""The relative error of a few floating-point operations."""

RISING = frozenset({"exp", "log", "log10", "sqrt", "atan", "sinh", "tanh", "sign"})
_ANYTHING = (-np.inf, np.inf)


def enclose(root: Expr, ranges: Mapping[str, Interval]) -> Interval:
    """Lower and upper bounds, element by element, over the part of the ranges in its domain."""

    def visit(node: Expr, *args: Interval) -> Interval:
        if node.op == "number":
            return np.float64(node.value), np.float64(node.value)
        if node.op == "symbol":
            return ranges[node.value]
        return operate(node.op, *args)

    with np.errstate(all="ignore"):
        return fold(root, visit)


def operate(op: str, *args: Interval) -> Interval:
    """Bounds on one operation."""
    low, high = _bounds(op, *args)
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)  # A NaN bounds nothing.


def net(a: Floats | float, b: Floats | float) -> Floats:
    """The sum, or zero if the two cancel to rounding, as 1 - x * (1 / c) does at x = c."""
    total = a + b
    return np.where(np.abs(total) < ROUNDING * np.abs(a), 0.0, total)


def _bounds(op: str, u: Interval, *others: Interval) -> Interval:
    v = others[0] if others else u
    if op == "add":
        return net(u[0], v[0]), net(u[1], v[1])
    if op == "sub":
        return net(u[0], -v[1]), net(u[1], -v[0])
    if op == "mul":
        return product(u, v)
    if op == "div":
        return product(u, power(v, (-1.0, -1.0)))
    if op == "pow":
        return power(u, v)
    if op in EXTREMES:
        return getattr(np, op)(u[0], v[0]), getattr(np, op)(u[1], v[1])
    if op in ("cdf", "pdf"):
        return 0.0, 1.0 if op == "cdf" else np.inf
    if op in RISING:
        low = np.maximum(u[0], 0) if op in ("log", "log10", "sqrt") else u[0]
        return getattr(np, op)(low), getattr(np, op)(u[1])
    if op in ("abs", "cosh"):
        return getattr(np, op)(np.clip(0, *u)), getattr(np, op)(np.maximum(-u[0], u[1]))
    if op in ("sin", "cos"):
        middle, radius = getattr(np, op)((u[0] + u[1]) / 2), (u[1] - u[0]) / 2
        return np.fmax(middle - radius, -1), np.fmin(middle + radius, 1)
    return _ANYTHING


def _hull(*values: Floats) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def product(u: Interval, v: Interval) -> Interval:
    corners = (np.multiply(a, b) for a in u for b in v)
    return _hull(*(np.where(np.isnan(corner), 0, corner) for corner in corners))  # 0 * inf is 0.


def power(u: Interval, v: Interval) -> Interval:
    """On each side of zero a power is monotone in base and exponent, so corners bound it."""
    whole = (v[0] == v[1]) & (v[0] == np.round(v[0]))
    low = np.where(whole, u[0], np.maximum(u[0], 0))
    low, high = np.where(low == 0, 0.0, low), np.where((u[1] == 0) & (low < 0), -0.0, u[1])
    straddles = (low < 0) & (high > 0)
    high = np.maximum(low, high)
    bases = (low, high, np.where(straddles, 0.0, low), np.where(straddles, -0.0, low))
    return _hull(*(np.power(base, exponent) for base in bases for exponent in v))
