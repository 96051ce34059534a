"""The gradient and Hessian of an expression in many variables, by reverse differentiation.

Symbolic second derivatives of a norm of n variables are n * n expressions of size n. Here one pass
gives each node's adjoint, and the Hessian is the sum over the nodes f(u, v) of
adjoint * f_uv * gradient(u) gradient(v)'.
"""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from itertools import product

import numpy as np

from manyflow.algebra.expression import ZERO, Expr, derivative, nodes_of, slot, symbol
from manyflow.algebra.numeric import compute, evaluate
from manyflow.arrays import Floats, Ints


def partial(node: Expr, *by: int) -> Expr:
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
        return [by for by in pairs if partial(self._nodes[place], *by) != ZERO]

    def _values(self, symbols: Mapping[str, Floats]) -> list[Floats]:
        values: list[Floats] = []
        for node, args in zip(self._nodes, self._args, strict=True):
            values.append(compute(symbols, node, *(values[arg] for arg in args)))
        return values

    def _local(self, place: int, values: list[Floats], *by: int) -> Floats:
        expression = partial(self._nodes[place], *by)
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
