"""Expression trees that are built by ordinary Python arithmetic and can be differentiated."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias, TypeVar

import numpy as np

T = TypeVar("T")
Step: TypeAlias = "tuple[Expr | None, list[int]]"


@dataclass(frozen=True, eq=False)
class Expr:
    """A `number`, a `symbol`, or an operation on other expressions.

    An `integral` has the upper limit and the integrand's parameters as its arguments. Its
    `value` is the integrand, written in the symbols `slot(0)`, `slot(1)` and so on. A `cdf`
    or `pdf` has a SciPy family as its `value`, and its point and fixed parameters as arguments.
    """

    op: str
    args: tuple[Expr, ...] = ()
    value: Any = None

    def __add__(self, other: Expr | float) -> Expr:
        return apply("add", self, other)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: Expr | float) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("mul", self, other)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: Expr | float) -> Expr:
        return apply("div", other, self)

    def __pow__(self, other: Expr | float) -> Expr:
        return apply("pow", self, other)

    def __rpow__(self, other: Expr | float) -> Expr:
        return apply("pow", other, self)

    def __neg__(self) -> Expr:
        return apply("mul", -1, self)

    def __pos__(self) -> Expr:
        return self

    def __abs__(self) -> Expr:
        return apply("abs", self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Expr):  # Or `if kind == 1` would quietly take one branch.
            raise TypeError("an expression cannot be compared with a number")
        return (self.op, self.args, self.value) == (other.op, other.args, other.value)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.op, self.args, self.value))

    @cached_property
    def steps(self) -> list[Step]:
        """Each node once, from the leaves up, with the places of its arguments in this list.

        The last is this node, as None: to name it would make a cycle of references.
        """
        steps: list[Step] = []
        _list_steps(self, steps, {})
        return [*steps[:-1], (None, steps[-1][1])]

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object) -> Expr:
        """Let `np.exp(x)` and its kin build expressions."""
        if method != "__call__" or ufunc.__name__ not in _UFUNCS:
            raise TypeError(f"numpy.{ufunc.__name__} is not supported")
        return _UFUNCS[ufunc.__name__](*map(lift, inputs))

    @cached_property
    def symbols(self) -> frozenset[str]:
        if self.op == "symbol":
            return frozenset([self.value])
        return frozenset().union(*(arg.symbols for arg in self.args))


def symbol(name: str) -> Expr:
    return Expr("symbol", value=name)


def slot(position: int) -> str:
    """The name of a positional symbol."""
    return f"s{position}"


def lift(value: object) -> Expr:
    if isinstance(value, Expr):
        return value
    if not isinstance(value, Real):
        raise TypeError(f"a {type(value).__name__} cannot be part of an expression")
    return Expr("number", value=float(value))


ZERO, ONE = lift(0), lift(1)

ARITHMETIC: Mapping[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
}

FUNCTIONS: Mapping[str, Callable[[Expr], Expr]] = {
    "abs": lambda x: apply("sign", x),
    "sign": lambda x: ZERO,
    "exp": lambda x: apply("exp", x),
    "log": lambda x: 1 / x,
    "log10": lambda x: 1 / (x * np.log(10)),
    "sqrt": lambda x: 0.5 / apply("sqrt", x),
    "sin": lambda x: apply("cos", x),
    "cos": lambda x: -apply("sin", x),
    "tan": lambda x: 1 + apply("tan", x) ** 2,
    "atan": lambda x: 1 / (1 + x**2),
    "sinh": lambda x: apply("cosh", x),
    "cosh": lambda x: apply("sinh", x),
    "tanh": lambda x: 1 - apply("tanh", x) ** 2,
}
"""The functions of one argument, under their NumPy names, each with its derivative."""

EXTREMES = ("maximum", "minimum")
"""The functions of two arguments, under their NumPy names."""

_UFUNCS: Mapping[str, Callable[..., Expr]] = {
    **{getattr(np, name).__name__: lambda x, name=name: apply(name, x) for name in FUNCTIONS},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "square": lambda x: x**2,
    "log1p": lambda x: apply("log", 1 + x),
    "expm1": lambda x: apply("exp", x) - 1,
    "maximum": lambda x, y: (x + y + abs(x - y)) / 2,
    "minimum": lambda x, y: (x + y - abs(x - y)) / 2,
}


def apply(op: str, *operands: Expr | float) -> Expr:
    """Build a node, dropping the zeros and ones that differentiation leaves behind."""
    args = tuple(map(lift, operands))
    if all(arg.op == "number" for arg in args):
        function = ARITHMETIC.get(op) or getattr(np, op)
        with np.errstate(all="ignore"):
            return lift(function(*(np.float64(arg.value) for arg in args)))
    left, right = args[0], args[-1]
    if (op in ("mul", "div") and left == ZERO) or (op == "mul" and right == ZERO):
        return ZERO
    if (op in ("add", "sub") and right == ZERO) or (op in ("mul", "div", "pow") and right == ONE):
        return left
    if (op == "add" and left == ZERO) or (op == "mul" and left == ONE):
        return right
    return ONE if op == "pow" and right == ZERO else Expr(op, args)


def balanced(op: str, operands: Sequence[Expr]) -> Expr:
    """Any number of operands under an associative operation, as a shallow tree."""
    if len(operands) == 1:
        return operands[0]
    half = len(operands) // 2
    return apply(op, balanced(op, operands[:half]), balanced(op, operands[half:]))


def nodes_of(root: Expr) -> list[Expr]:
    """Every node, each after its arguments."""
    found: list[Expr] = []
    fold(root, lambda node, *_: found.append(node))
    return found


def fold(root: Expr, visit: Callable[..., T]) -> T:
    """Call `visit(node, *results of its arguments)` from the leaves up, once per shared node."""
    results: list[T] = []
    for node, places in root.steps:
        results.append(visit(root if node is None else node, *[results[i] for i in places]))
    return results[-1]


def _list_steps(node: Expr, steps: list[Step], places: dict[int, int]) -> int:
    if id(node) not in places:
        arguments = [_list_steps(arg, steps, places) for arg in node.args]
        places[id(node)] = len(steps)
        steps.append((node, arguments))
    return places[id(node)]


def substitute(root: Expr, replacements: Mapping[str, Expr | float]) -> Expr:
    def visit(node: Expr, *args: Expr) -> Expr:
        if node.op == "symbol":
            return lift(replacements.get(node.value, node))
        if node.op in ("number", "integral", "cdf", "pdf"):
            return Expr(node.op, args, node.value)
        return apply(node.op, *args)

    return fold(root, visit)


def integral(integrand: Expr, variable: str) -> Expr:
    """The integral from zero to `variable`."""
    names = [variable, *sorted(integrand.symbols - {variable})]
    body = substitute(integrand, {name: symbol(slot(i)) for i, name in enumerate(names)})
    return Expr("integral", tuple(map(symbol, names)), body)


def derivative(root: Expr, variable: str) -> Expr:
    def visit(node: Expr, *slopes: Expr) -> Expr:
        if variable not in node.symbols:
            return ZERO
        if node.op == "symbol":
            return ONE
        if node.op in FUNCTIONS:
            return FUNCTIONS[node.op](node.args[0]) * slopes[0]
        if node.op == "cdf":
            return Expr("pdf", node.args, node.value) * slopes[0]
        if node.op == "integral":
            bound = {slot(i): arg for i, arg in enumerate(node.args)}
            total = substitute(node.value, bound) * slopes[0]
            for i, slope in enumerate(slopes[1:], 1):
                total += slope * Expr("integral", node.args, derivative(node.value, slot(i)))
            return total
        (u, v), (du, dv) = node.args, slopes
        if node.op == "mul":
            return du * v + u * dv
        if node.op == "div":
            return (du - node * dv) / v
        if node.op == "pow":
            return v * u ** (v - 1) * du + node * apply("log", u) * dv
        if node.op in EXTREMES:
            side = apply("sign", u - v if node.op == "maximum" else v - u)
            return (1 + side) / 2 * du + (1 - side) / 2 * dv
        return apply(node.op, du, dv)

    return fold(root, visit)


def degree(root: Expr, variables: frozenset[str]) -> float:
    """The polynomial degree in these variables, which is infinite for other functions."""

    def visit(node: Expr, *degrees: float) -> float:
        if not node.symbols & variables:
            return 0
        if node.op == "symbol":
            return 1
        if node.op in ("add", "sub") or (node.op == "div" and degrees[1] == 0):
            return max(degrees)
        if node.op == "mul":
            return sum(degrees)
        if node.op == "pow" and node.args[1].op == "number" and node.args[1].value in range(9):
            return degrees[0] * node.args[1].value
        return np.inf

    return fold(root, visit)
