"""Pyomo expressions taken apart into a linear part and nonlinear terms of known shape.

A term's shape is its expression with a slot in place of every constant and of every affine
subexpression. A model has many terms but few shapes, so each shape is differentiated once and
evaluated for all of its terms together.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, reduce
from typing import Any, NamedTuple

from pyomo.core.base import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue, native_numeric_types, value

from manyflow.algebra.expression import EXTREMES, FUNCTIONS, Expr, apply, balanced, lift, symbol
from manyflow.algebra.to_pyomo import IntegralExpression

_LONGEST_CHAIN = 100
"""A longer sum becomes a balanced tree, which recursion can walk."""


class UnreadableError(Exception):
    """The expression holds a node that has no derivative here."""


@dataclass(slots=True)
class Sum:
    """constant + sum of coefficient * variable + sum of weight * nonlinear node."""

    constant: float = 0.0
    linear: dict[int, float] = field(default_factory=dict)
    nonlinear: list[tuple[float, NumericValue]] = field(default_factory=list)


class Term(NamedTuple):
    """`shape` is written in `a0, a1, ...` for the arguments and `p0, p1, ...` for the constants."""

    shape: Expr
    arguments: list[dict[int, float]]
    constants: list[float]


class Reader:
    """Reads expressions at the present values of their parameters and fixed variables."""

    def __init__(self, column_of: Callable[[VarData], int]) -> None:
        self._column_of = column_of

    def split(self, expression: NumericValue | float) -> Sum:
        total = Sum()
        self._add(expression, 1.0, total)
        if 0.0 in total.linear.values():
            total.linear = {column: c for column, c in total.linear.items() if c}
        return total

    def _add(self, node: Any, weight: float, total: Sum) -> None:
        if type(node) in native_numeric_types or not node.is_potentially_variable():
            total.constant += weight * _number(node)
        elif node.is_variable_type():
            if node.fixed:
                total.constant += weight * _number(node)
            else:
                column = self._column_of(node)
                total.linear[column] = total.linear.get(column, 0.0) + weight
        elif isinstance(node, nodes.SumExpression) or node.is_named_expression_type():
            for arg in node.args:
                self._add(arg, weight, total)
        elif isinstance(node, nodes.NegationExpression):
            self._add(node.args[0], -weight, total)
        elif (multiple := _as_multiple(node)) is not None:
            if factor := multiple[0]:
                self._add(multiple[1], weight * factor, total)
        elif node.is_fixed():
            total.constant += weight * _number(node)
        else:
            total.nonlinear.append((weight, node))

    def term(self, node: NumericValue) -> Term:
        """The shape of one of the nonlinear nodes that `split` returned."""
        arguments: list[dict[int, float]] = []
        positions: dict[frozenset, int] = {}
        constants: list[float] = []

        def constant(number: float) -> tuple:
            constants.append(number)
            return ("symbol", f"p{len(constants) - 1}")

        def scaled(weight: float, key: tuple) -> tuple:
            return key if weight == 1 else ("mul", constant(weight), key)

        def operand(child: NumericValue | float) -> tuple:
            part = self.split(child)
            keys = [scaled(weight, operation(inner)) for weight, inner in part.nonlinear]
            if part.linear:
                # Multiples of one combination share an argument, so x / (c - x) has only one.
                lead = next(iter(part.linear.values()))
                combination = {column: c / lead for column, c in part.linear.items()}
                position = positions.setdefault(frozenset(combination.items()), len(arguments))
                if position == len(arguments):
                    arguments.append(combination)
                keys.append(scaled(lead, ("symbol", f"a{position}")))
            if part.constant or not keys:
                keys.append(constant(part.constant))
            return keys[0] if len(keys) == 1 else ("add", *keys)

        def operation(node: NumericValue) -> tuple:
            if isinstance(node, IntegralExpression):
                return ("integral", node.integrand, *map(operand, node.args))
            if isinstance(node, nodes.PowExpression) and _fixed_value(node.args[1]) == 2:
                return ("pow", operand(node.args[0]), ("number", 2))
            return (_operation_of(node), *map(operand, node.args))

        return Term(_shape(operation(node)), arguments, constants)


def _number(node: Any) -> float:
    """The value of a fixed node. Zero times a free variable is one, which Pyomo cannot evaluate."""
    if type(node) in native_numeric_types:
        return float(node)
    if not node.is_expression_type() or not node.is_potentially_variable():
        return float(value(node))
    if (multiple := _as_multiple(node)) is not None:
        return multiple[0] and multiple[0] * _number(multiple[1])
    return float(node._apply_operation([_number(arg) for arg in node.args]))


def _fixed_value(node: Any) -> float | None:
    return _number(node) if type(node) in native_numeric_types or node.is_fixed() else None


def _as_multiple(node: NumericValue) -> tuple[float, NumericValue | float] | None:
    """The node as a constant times something, if that is what it is."""
    if isinstance(node, nodes.ProductExpression):
        for factor, other in (node.args, node.args[::-1]):
            if (number := _fixed_value(factor)) is not None:
                return number, other
    elif isinstance(node, nodes.DivisionExpression):
        if (number := _fixed_value(node.args[1])) is not None:
            return 1 / number, node.args[0]
    elif isinstance(node, nodes.PowExpression):
        if (number := _fixed_value(node.args[1])) in (0, 1):
            return 1.0, node.args[0] if number else 1.0
    elif isinstance(node, nodes.Expr_ifExpression):
        condition, then, otherwise = node.args
        if type(condition) is bool or condition.is_fixed():
            return 1.0, then if value(condition) else otherwise
    return None


def _operation_of(node: NumericValue) -> str:
    if isinstance(node, nodes.ProductExpression):
        return "mul"
    if isinstance(node, nodes.DivisionExpression):
        return "div"
    if isinstance(node, nodes.PowExpression):
        return "pow"
    if isinstance(node, nodes.MaxExpression):
        return "maximum"
    if isinstance(node, nodes.MinExpression):
        return "minimum"
    if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in FUNCTIONS:
        return node.getname()
    raise UnreadableError(f"{node.getname()}() of a variable is not supported")


@cache
def _shape(key: tuple) -> Expr:
    """The expression that nested tuples describe. Equal shapes are the same object."""
    op, *rest = key
    if op in ("symbol", "number"):
        return symbol(rest[0]) if op == "symbol" else lift(rest[0])
    if op == "integral":
        return Expr("integral", tuple(map(_shape, rest[1:])), rest[0])
    args = list(map(_shape, rest))
    if op in EXTREMES or len(args) > _LONGEST_CHAIN:
        return balanced(op, args)
    return reduce(Expr.__add__, args) if op == "add" else apply(op, *args)
