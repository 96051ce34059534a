"""Pyomo expressions taken apart into a linear part and nonlinear terms, and a cache of that.

A term's shape is its expression with a slot in place of every constant and of every affine
subexpression. A model has many terms but few shapes, so each shape is differentiated once and
evaluated for all of its terms together.

The cache relies on this: Pyomo never alters an expression. Its meaning changes only through its
leaves: a parameter's value, whether and where a variable is fixed, and what a named expression
holds.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cache, reduce
from operator import attrgetter
from typing import Any, NamedTuple

from pyomo.core.base import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue, value
from pyomo.core.expr.visitor import identify_mutable_parameters

from manyflow.algebra.expression import EXTREMES, FUNCTIONS, Expr, apply, balanced, lift, symbol
from manyflow.algebra.numeric import evaluate
from manyflow.algebra.to_pyomo import IntegralExpression
from manyflow.deadline import check_deadline

_LONGEST_CHAIN = 100
"""A longer sum becomes a balanced tree, which recursion can walk."""


class _Kind(Enum):
    """Of a node. Asking Pyomo would take several calls for each."""

    NUMBER = auto()
    PARAMETER = auto()
    VARIABLE = auto()
    NAMED = auto()
    SUM = auto()
    NEGATION = auto()
    PRODUCT = auto()
    QUOTIENT = auto()
    POWER = auto()
    CHOICE = auto()
    OTHER = auto()


# A member of an Enum is slow to look up.
(
    _NUMBER,
    _PARAMETER,
    _VARIABLE,
    _NAMED,
    _SUM,
    _NEGATION,
    _PRODUCT,
    _QUOTIENT,
    _POWER,
    _CHOICE,
    _OTHER,
) = _Kind
_ARITHMETIC = {
    nodes.SumExpression: _SUM,
    nodes.NegationExpression: _NEGATION,
    nodes.ProductExpression: _PRODUCT,
    nodes.DivisionExpression: _QUOTIENT,
    nodes.PowExpression: _POWER,
    nodes.Expr_ifExpression: _CHOICE,
}
_KINDS: dict[type, _Kind] = {}
_MONOMIAL, _NUMBERS = nodes.MonomialTermExpression, (float, int)
_IS_FIXED = attrgetter("fixed")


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


class Leaves(NamedTuple):
    """Those that a reading has met, with the values that it took."""

    parameters: list[tuple[NumericValue, float | None]]
    fixed: list[tuple[VarData, float | None]]
    free: list[VarData]
    named: list[tuple[NumericValue, object]]

    @property
    def are_unchanged(self) -> bool:
        return (
            not any(map(_IS_FIXED, self.free))
            and all(parameter(exception=False) == old for parameter, old in self.parameters)
            and all(variable.fixed and variable.value == old for variable, old in self.fixed)
            and all(expression.args[0] is old for expression, old in self.named)
        )


class Reader:
    """Reads expressions at the present values of their parameters and fixed variables.

    A variable's column is its place in `variables`, which lists them as they are met.
    """

    __slots__ = ("_columns", "leaves", "variables")

    def __init__(self) -> None:
        self.variables: list[VarData] = []
        self.leaves, self._columns = Leaves([], [], [], []), dict[int, int]()

    def split(self, expression: NumericValue | float) -> Sum:
        total = Sum()
        self._add(expression, 1.0, total)
        if 0.0 in total.linear.values():
            total.linear = {column: c for column, c in total.linear.items() if c}
        return total

    def _add(self, node: Any, weight: float, total: Sum) -> None:
        kind = _kind_of(node)
        if kind is _SUM:
            self._add_all(node.args, weight, total)
        elif kind is _VARIABLE and not node.fixed:
            self._add_all((node,), weight, total)
        elif kind is _NAMED:
            self.leaves.named.append((node, body := node.args[0]))
            self._add(body, weight, total)
        elif (multiple := self._as_multiple(node, kind)) is not None:
            if factor := multiple[0]:
                self._add(multiple[1], weight * factor, total)
        elif (number := self._number(node)) is not None:
            total.constant += weight * number
        else:
            total.nonlinear.append((weight, node))

    def _add_all(self, summands: Iterable[Any], weight: float, total: Sum) -> None:
        """Most of a model's time goes here, so a free variable times a number takes no call."""
        linear, columns, variables = total.linear, self._columns, self.variables
        for summand in summands:
            factor, node = 1, summand
            if type(node) is _MONOMIAL and type((args := node.args)[0]) in _NUMBERS:
                factor, node = args
            if _KINDS.get(type(node)) is not _VARIABLE or node.fixed or not factor:
                self._add(summand, weight, total)
                continue
            column = columns.setdefault(id(node), len(variables))
            if column == len(variables):
                variables.append(node)
            linear[column] = linear.get(column, 0.0) + weight * factor

    def _number(self, node: Any, depth: int = 0) -> float | None:
        """Its value, if no free variable has a say in that. Zero times one has none."""
        kind = _kind_of(node)
        if kind is _NUMBER:
            return float(node)
        if kind is _PARAMETER:
            self.leaves.parameters.append((node, number := node(exception=False)))
            return float(value(node) if number is None else number)
        if kind is _VARIABLE:
            if not node.fixed:
                self.leaves.free.append(node)
                return None
            self.leaves.fixed.append((node, node.value))
            return float(value(node))
        if kind is _NAMED:
            self.leaves.named.append((node, body := node.args[0]))
            return self._number(body)
        if (multiple := self._as_multiple(node, kind)) is not None:
            number = multiple[0] and self._number(multiple[1])
            return number and multiple[0] * number
        if kind is _PRODUCT or kind is _QUOTIENT or kind is _CHOICE:
            return None
        if depth > _LONGEST_CHAIN and not node.is_potentially_variable():
            # A sum of parameters is nested as deep as it is long.
            parameters = identify_mutable_parameters(node)
            self.leaves.parameters.extend((own, own(exception=False)) for own in parameters)
            return float(value(node))
        numbers = []
        for arg in node.args:
            if (number := self._number(arg, depth + 1)) is None:
                return None
            numbers.append(number)
        return float(node._apply_operation(numbers))

    def _as_multiple(self, node: Any, kind: _Kind) -> tuple[float, NumericValue | float] | None:
        """The node as a constant times something, if that is what it is."""
        if kind is _PRODUCT:
            for factor, other in (node.args, node.args[::-1]):
                if (number := self._number(factor)) is not None:
                    return number, other
        elif kind is _NEGATION:
            return -1.0, node.args[0]
        elif kind is _QUOTIENT:
            if (number := self._number(node.args[1])) is not None:
                return 1 / number, node.args[0]
        elif kind is _POWER:
            if (number := self._number(node.args[1])) in (0, 1):
                return 1.0, node.args[0] if number else 1.0
        elif kind is _CHOICE:
            condition, then, otherwise = node.args
            if (number := self._number(condition)) is not None:
                return 1.0, then if number else otherwise
        return None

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
            if isinstance(node, nodes.PowExpression) and self._number(node.args[1]) == 2:
                return ("pow", operand(node.args[0]), ("number", 2))
            return (_operation_of(node), *map(operand, node.args))

        return Term(_shape(operation(node)), arguments, constants)


def _kind_of(node: Any) -> _Kind:
    return _KINDS.get(type(node)) or _KINDS.setdefault(type(node), _classify(node))


def _classify(node: Any) -> _Kind:
    if not hasattr(node, "is_expression_type"):
        return _NUMBER
    if not node.is_expression_type():
        return _VARIABLE if node.is_variable_type() else _PARAMETER
    if node.is_named_expression_type():
        return _NAMED
    if node.is_potentially_variable() or isinstance(node, nodes.Expr_ifExpression):
        for base, kind in _ARITHMETIC.items():
            if isinstance(node, base):
                return kind
    return _OTHER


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


class ParsedExpression(NamedTuple):
    """An expression whose columns are positions in `variables`."""

    constant: float
    linear: dict[int, float]
    terms: list[tuple[float, Term]]
    variables: list[VarData]
    linear_count: int
    """So many of the variables come before those that are only in the terms."""
    leaves: Leaves | None
    """Besides the variables."""

    @property
    def is_current(self) -> bool:
        """Whether the expression would still be read so."""
        return not any(map(_IS_FIXED, self.variables)) and (
            not self.leaves or self.leaves.are_unchanged
        )


def read(expression: NumericValue | float) -> ParsedExpression:
    reader = Reader()
    total, linear_count = reader.split(expression), len(reader.variables)
    terms = []
    for weight, node in total.nonlinear:
        check_deadline("building the model")
        term = reader.term(node)
        if term.arguments:
            terms.append((weight, term))
        else:  # Its variables cancel, as in abs(x - x).
            constants = {f"p{i}": constant for i, constant in enumerate(term.constants)}
            total.constant += weight * float(evaluate(term.shape, constants))
    leaves, variables = reader.leaves, reader.variables
    met = leaves if any(leaves) else None
    return ParsedExpression(total.constant, total.linear, terms, variables, linear_count, met)


class ParseCache:
    """It keeps those of one pass over a model for the next pass."""

    def __init__(self) -> None:
        self._earlier: dict[int, tuple[object, ParsedExpression]] = {}
        self._present: dict[int, tuple[object, ParsedExpression]] = {}

    def begin_pass(self) -> None:
        self._earlier, self._present = self._present, {}

    def read(self, expression: NumericValue | float, source: object) -> ParsedExpression:
        """The `source` is the lasting object that the expression was taken from."""
        known = self._earlier.pop(id(source), None)
        if known is None or not known[1].is_current:
            known = source, read(expression)
        self._present[id(source)] = known
        return known[1]
