"""What was read from a model's expressions, so that only those that changed are read again.

Pyomo never alters an expression. What it means changes only through its leaves: a parameter's
value, whether and where a variable is fixed, and what a named expression holds.
"""

from typing import NamedTuple

from pyomo.core.base import VarData
from pyomo.core.expr.numvalue import NumericValue

from manyflow.algebra.from_pyomo import Leaves, Reader, Term
from manyflow.algebra.numeric import evaluate
from manyflow.deadline import check_deadline


class ParsedExpression(NamedTuple):
    """An expression whose columns are positions in `variables`."""

    constant: float
    linear: dict[int, float]
    terms: list[tuple[float, Term]]
    variables: list[VarData]
    linear_count: int
    """So many of the variables come before those that are only in the terms."""


class _Known(NamedTuple):
    source: object
    reading: ParsedExpression
    leaves: Leaves
    state: tuple[list, list, list]


def read(expression: NumericValue | float, leaves: Leaves | None = None) -> ParsedExpression:
    variables: list[VarData] = []
    positions: dict[int, int] = {}

    def position(variable: VarData) -> int:
        found = positions.setdefault(id(variable), len(variables))
        if found == len(variables):
            variables.append(variable)
        return found

    reader = Reader(position, leaves)
    total, linear_count = reader.split(expression), len(variables)
    terms = []
    for weight, node in total.nonlinear:
        check_deadline("building the model")
        term = reader.term(node)
        if term.arguments:
            terms.append((weight, term))
        else:  # Its variables cancel, as in abs(x - x).
            constants = {f"p{i}": constant for i, constant in enumerate(term.constants)}
            total.constant += weight * float(evaluate(term.shape, constants))
    return ParsedExpression(total.constant, total.linear, terms, variables, linear_count)


class ParseCache:
    """It keeps those of one pass over a model for the next pass."""

    def __init__(self) -> None:
        self._earlier: dict[int, _Known] = {}
        self._present: dict[int, _Known] = {}

    def begin_pass(self) -> None:
        self._earlier, self._present = self._present, {}

    def read(self, expression: NumericValue | float, source: object) -> ParsedExpression:
        """The `source` is the lasting object that the expression was taken from."""
        known = self._earlier.pop(id(source), None)
        if known is None or not known.leaves.are_in(known.state):
            leaves = Leaves([], [], [])
            known = _Known(source, read(expression, leaves), leaves, leaves.state())
        self._present[id(source)] = known
        return known.reading
