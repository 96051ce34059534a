"""Expressions as Pyomo expressions."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import NumericExpression, NumericValue

from manyflow.algebra.expression import ARITHMETIC, Expr, fold
from manyflow.algebra.numeric import integrate

Operand: TypeAlias = NumericValue | float


class IntegralExpression(NumericExpression):
    """The integral of an expression from zero to the first argument, exact to rounding.

    Pyomo has no such node. `pyo.value` and manyflow's solvers understand this one.
    """

    __slots__ = ("_operands", "integrand")
    PRECEDENCE = None

    def __init__(self, args: Sequence[Operand], integrand: Expr) -> None:
        self._operands = tuple(args)
        self.integrand = integrand

    @property
    def args(self) -> tuple[Operand, ...]:
        return self._operands

    def nargs(self) -> int:
        return len(self._operands)

    def arg(self, position: int) -> Operand:
        return self._operands[position]

    def getname(self, *args: object, **options: object) -> str:
        return "integral"

    def create_node_with_local_data(
        self, args: Sequence[Operand], classtype: object = None
    ) -> Operand:
        return IntegralExpression(args, self.integrand)

    def _apply_operation(self, result: Sequence[float]) -> float:
        return float(integrate(self.integrand, *map(float, result)))

    def _to_string(self, values: Sequence[str], verbose: bool, smap: object) -> str:
        return f"integral({', '.join(values)})"


def to_pyomo(root: Expr, components: Mapping[str, Operand]) -> NumericValue:
    """The expression with a Pyomo component or a number in place of each symbol."""

    def visit(node: Expr, *args: Operand) -> Operand:
        if node.op == "number":
            return int(node.value) if node.value.is_integer() else node.value
        if node.op == "symbol":
            return components[node.value]
        if node.op == "integral":
            return IntegralExpression(args, node.value)
        if node.op == "abs":
            return abs(args[0])
        return (ARITHMETIC.get(node.op) or getattr(pyo, node.op))(*args)

    return fold(root, visit)
