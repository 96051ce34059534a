"""Expressions as numbers: on NumPy arrays, as source for Numba, and with their Hessians.

Hessians come from reverse differentiation, since the symbolic ones of a norm of n variables are
n * n expressions of size n. One pass gives each node's adjoint, and the Hessian is the sum over the
nodes f(u, v) of adjoint * f_uv * gradient(u) gradient(v)'.
"""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property, partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from manyflow.algebra.expression import (
    ARITHMETIC,
    ZERO,
    Expr,
    derivative,
    fold,
    nodes_of,
    slot,
    symbol,
)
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


def partial_derivative(node: Expr, *by: int) -> Expr:
    """A derivative of the node's own operation, written in a slot for each argument."""
    return _partial(node.op, len(node.args), node.value, by)


@cache
def _partial(op: str, count: int, value: object, by: tuple[int, ...]) -> Expr:
    if not by:
        return Expr(op, tuple(symbol(slot(i)) for i in range(count)), value)
    return derivative(_partial(op, count, value, by[:-1]), slot(by[-1]))


class Tape:
    """Results have an axis for each derivative, and then one for the elements."""

    def __init__(self, root: Expr, variables: Sequence[str]) -> None:
        self._nodes, self._size = nodes_of(root), len(variables)
        places = {id(node): place for place, node in enumerate(self._nodes)}
        self._args = [[places[id(arg)] for arg in node.args] for node in self._nodes]
        positions = {name: position for position, name in enumerate(variables)}
        self._support = [
            np.array(sorted(positions[name] for name in node.symbols if name in positions), int)
            for node in self._nodes
        ]

    @cached_property
    def curved_pairs(self) -> Ints:
        """A row (i, j) for each entry of the Hessian that is not always zero."""
        curved = np.zeros((self._size, self._size), dtype=bool)
        for place, args in enumerate(self._args):
            for i, j in self._curved(place):
                curved[np.ix_(self._support[args[i]], self._support[args[j]])] = True
        return np.argwhere(curved)

    @np.errstate(all="ignore")
    def gradient(self, symbols: Mapping[str, Floats], weight: Floats) -> Floats:
        adjoints = self._adjoints(self._slopes(self._values(symbols)), weight)
        gradient = np.zeros((self._size, len(weight)))
        for node, support, adjoint in zip(self._nodes, self._support, adjoints, strict=True):
            if node.op == "symbol":
                gradient[support] += adjoint
        return gradient

    @np.errstate(all="ignore")
    def hessian(self, symbols: Mapping[str, Floats], weight: Floats) -> Floats:
        values = self._values(symbols)
        slopes = self._slopes(values)
        adjoints = self._adjoints(slopes, weight)
        hessian = np.zeros((self._size, self._size, len(weight)))
        gradients: list[Floats] = []
        for place, (support, args) in enumerate(zip(self._support, self._args, strict=True)):
            gradient = np.full((len(support), len(weight)), 0.0 if args else 1.0)
            for arg, slope in slopes[place]:
                gradient[np.searchsorted(support, self._support[arg])] += slope * gradients[arg]
            gradients.append(gradient)
            for i, j in self._curved(place):
                second = adjoints[place] * self._local(place, values, i, j)
                block = np.ix_(self._support[args[i]], self._support[args[j]])
                hessian[block] += second * gradients[args[i]][:, None] * gradients[args[j]]
        return hessian

    def _varying(self, place: int) -> list[int]:
        return [i for i, arg in enumerate(self._args[place]) if len(self._support[arg])]

    def _curved(self, place: int) -> list[tuple[int, ...]]:
        pairs = product(self._varying(place), repeat=2)
        return [by for by in pairs if partial_derivative(self._nodes[place], *by) != ZERO]

    def _values(self, symbols: Mapping[str, Floats]) -> list[Floats]:
        values: list[Floats] = []
        for node, args in zip(self._nodes, self._args, strict=True):
            values.append(compute(symbols, node, *(values[arg] for arg in args)))
        return values

    def _local(self, place: int, values: list[Floats], *by: int) -> Floats:
        expression = partial_derivative(self._nodes[place], *by)
        if expression.op == "number":
            return expression.value
        slots = {slot(i): values[arg] for i, arg in enumerate(self._args[place])}
        return evaluate(expression, slots)

    def _slopes(self, values: list[Floats]) -> list[list[tuple[int, Floats]]]:
        """For each node, its arguments that vary and its derivative by each."""
        return [
            [(args[i], self._local(place, values, i)) for i in self._varying(place)]
            for place, args in enumerate(self._args)
        ]

    def _adjoints(self, slopes: list[list[tuple[int, Floats]]], weight: Floats) -> list[Floats]:
        adjoints = [np.zeros(len(weight))] * (len(self._nodes) - 1) + [weight]
        for place in reversed(range(len(self._nodes))):
            for arg, slope in slopes[place]:
                adjoints[arg] = adjoints[arg] + adjoints[place] * slope
        return adjoints
