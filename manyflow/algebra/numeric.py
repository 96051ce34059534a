"""Expressions as numbers: evaluated on NumPy arrays, or written out as source for Numba."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from manyflow.algebra.expression import ARITHMETIC, Expr, fold, slot
from manyflow.arrays import Floats, Ints

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


def evaluate(root: Expr, values: Mapping[str, ArrayLike]) -> Floats:
    """The value for each element of the broadcast arrays. Outside its domain it is NaN."""
    with np.errstate(all="ignore"):
        result = fold(root, partial(compute, values))
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    return result if np.shape(result) == shape else np.broadcast_to(result, shape).copy()


def compute(values: Mapping[str, ArrayLike], node: Expr, *args: Floats) -> Any:
    """One node, from the values of its arguments."""
    if node.op == "number":
        return np.float64(node.value)
    if node.op == "symbol":
        return np.asarray(values[node.value], dtype=float)
    if node.op == "integral":
        return integrate(node.value, *args)
    if node.op in ("cdf", "pdf"):
        return getattr(node.value, node.op)(*args)
    return (ARITHMETIC.get(node.op) or getattr(np, node.op))(*args)


def integrate(integrand: Expr, *arguments: ArrayLike) -> Floats:
    """Integrate over `slot(0)` from zero to the first argument; the others fill the later slots.

    Adaptive Gauss-Legendre quadrature, for all elements at once: a piece is halved until halving
    changes it by less than 1e-14 of the whole, so kinks and nearby poles keep full accuracy.
    """
    limit, *parameters = (a.ravel() for a in np.broadcast_arrays(*arguments))

    def rule(owner: Ints, start: Floats, width: Floats) -> Floats:
        values = {slot(i): column[owner, None] for i, column in enumerate(parameters, 1)}
        values[slot(0)] = start[:, None] + width[:, None] * (_NODES + 1) / 2
        return evaluate(integrand, values) @ _WEIGHTS * width / 2

    total = np.zeros(len(limit))
    owner = np.flatnonzero(limit)
    start, width = np.zeros(len(owner)), limit[owner]
    # An uneven first cut keeps a kink at a round fraction of the limit from hiding at an edge.
    coarse, share = rule(owner, start, width), 0.382
    size = np.zeros(len(limit))
    while len(owner):
        cut = share * width
        left, right = rule(owner, start, cut), rule(owner, start + cut, width - cut)
        size = np.fmax(size, np.bincount(owner, np.abs(left) + np.abs(right), len(limit)))
        rough = np.abs(left + right - coarse) > 1e-14 * size[owner]
        rough &= np.abs(width) > 1e-14 * np.abs(limit[owner])
        rough &= np.bincount(owner)[owner] < 256  # Rounding noise is not worth chasing.
        total += np.bincount(owner[~rough], (left + right)[~rough], len(limit))
        owner = np.tile(owner[rough], 2)
        start = np.concatenate([start[rough], (start + cut)[rough]])
        width = np.concatenate([cut[rough], (width - cut)[rough]])
        coarse = np.concatenate([left[rough], right[rough]])
    return total.reshape(np.broadcast_shapes(*map(np.shape, arguments)))


def source(roots: Sequence[Expr], names: Mapping[str, str]) -> tuple[list[str], list[str]]:
    """Assignments that compute each distinct subexpression once, and the name of each root."""
    temporaries: dict[str, str] = {}

    def visit(node: Expr, *args: str) -> str:
        if node.op == "number":
            return f"({node.value!r})" if np.isfinite(node.value) else f"float('{node.value}')"
        if node.op == "symbol":
            return names[node.value]
        if node.op in _SIGNS:
            code = f" {_SIGNS[node.op]} ".join(args)
        else:
            code = f"np.{getattr(np, node.op).__name__}({', '.join(args)})"
        return temporaries.setdefault(code, f"t{len(temporaries)}")

    results = [fold(root, visit) for root in roots]
    return [f"{name} = {code}" for code, name in temporaries.items()], results
