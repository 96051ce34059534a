"""Interval arithmetic: bounds on an expression while its symbols range over intervals."""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from manyflow.algebra.expression import Expr, fold
from manyflow.arrays import Floats

Interval = tuple[Floats | float, Floats | float]

_RISING = frozenset({"exp", "log", "log10", "sqrt", "atan", "sinh", "tanh", "sign"})
_ANYTHING = (-np.inf, np.inf)


def enclose(root: Expr, ranges: Mapping[str, Interval]) -> Interval:
    """Lower and upper bounds, element by element, over the part of the ranges in its domain."""

    def visit(node: Expr, *args: Interval) -> Interval:
        if node.op == "number":
            return np.float64(node.value), np.float64(node.value)
        if node.op == "symbol":
            return ranges[node.value]
        low, high = _operate(node.op, *args)
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    with np.errstate(all="ignore"):
        return fold(root, visit)


def _operate(op: str, u: Interval, *others: Interval) -> Interval:
    v = others[0] if others else u
    if op == "add":
        return u[0] + v[0], u[1] + v[1]
    if op == "sub":
        return u[0] - v[1], u[1] - v[0]
    if op == "mul":
        return _product(u, v)
    if op == "div":
        return _product(u, _power(v, (-1.0, -1.0)))
    if op == "pow":
        return _power(u, v)
    if op in ("cdf", "pdf"):
        return 0.0, 1.0 if op == "cdf" else np.inf
    if op in _RISING:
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


def _product(u: Interval, v: Interval) -> Interval:
    return _hull(*(np.where((a == 0) | (b == 0), 0, a * b) for a in u for b in v))


def _power(u: Interval, v: Interval) -> Interval:
    """On each side of zero a power is monotone in base and exponent, so corners bound it."""
    whole = (v[0] == v[1]) & (v[0] == np.round(v[0]))
    low = np.where(whole, u[0], np.maximum(u[0], 0))
    low, high = np.where(low == 0, 0.0, low), np.where((u[1] == 0) & (low < 0), -0.0, u[1])
    straddles = (low < 0) & (high > 0)
    bases = (low, high, np.where(straddles, 0.0, low), np.where(straddles, -0.0, low))
    return _hull(*(np.power(base, exponent) for base in bases for exponent in v))
