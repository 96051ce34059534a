"""Expressions as Pyomo expressions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import NumericExpression

from manyflow.algebra.expression import ARITHMETIC, Expr, fold
from manyflow.algebra.numeric import integrate


class IntegralExpression(NumericExpression):
    """The integral of an expression from zero to the first argument, exact to rounding.

    Pyomo has no such node. `pyo.value` and manyflow's solvers understand this one.
    """

    __slots__ = ("_operands", "integrand")
    PRECEDENCE = None

    def __init__(self, args: Sequence[Any], integrand: Expr) -> None:
        self._operands = tuple(args)
        self.integrand = integrand

    @property
    def args(self) -> tuple[Any, ...]:
        return self._operands

    def nargs(self) -> int:
        return len(self._operands)

    def arg(self, position: int) -> Any:
        return self._operands[position]

    def getname(self, *args: Any, **options: Any) -> str:
        return "integral"

    def create_node_with_local_data(self, args: Sequence[Any], classtype: Any = None) -> Any:
        return IntegralExpression(args, self.integrand)

    def _apply_operation(self, result: Sequence[float]) -> float:
        return float(integrate(self.integrand, *map(float, result)))

    def _to_string(self, values: Sequence[str], verbose: bool, smap: Any) -> str:
        return f"integral({', '.join(values)})"


def to_pyomo(root: Expr, components: Mapping[str, Any]) -> Any:
    """The expression with a Pyomo component or a number in place of each symbol."""

    def visit(node: Expr, *args: Any) -> Any:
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
