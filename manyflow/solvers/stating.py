"""From arrays to Pyomo expressions, for a master that is written back to its block."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base import BlockData, ConstraintData, ObjectiveData, VarData
from pyomo.core.expr.numeric_expr import LinearExpression, NumericValue, SumExpression
from scipy import sparse

from manyflow.algebra.to_pyomo import to_pyomo
from manyflow.arrays import Matrix
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program


def weighted_sums(matrix: Matrix, parts: Sequence[NumericValue]) -> list[NumericValue]:
    """matrix @ parts. An empty sum stays an expression, so that it can still make a row."""
    rows = sparse.csr_array(matrix)
    entries, columns = rows.data.tolist(), rows.indices.tolist()
    terms = [entry * parts[column] for entry, column in zip(entries, columns, strict=True)]
    total = LinearExpression if all(part.is_variable_type() for part in parts) else SumExpression
    return [total([0, *terms[start:stop]]) for start, stop in pairwise(rows.indptr.tolist())]


def variables_for(program: Program, block: BlockData, index: Iterable[Hashable]) -> list[VarData]:
    """`block.x`, with a member for each column of a program."""
    block.x = pyo.Var(list(index))
    variables = list(block.x.values())
    columns = zip(variables, program.lower.tolist(), program.upper.tolist(), strict=True)
    for variable, lower, upper in columns:
        variable.bounds = lower, upper
    for column in np.flatnonzero(program.integer):
        variables[column].domain = pyo.Integers
    return variables


def state_objective(
    program: Program, block: BlockData, x: Sequence[VarData], sign: int = 1
) -> ObjectiveData:
    """`block.cost`, the program's objective times the sign. It is maximised if that is -1."""
    linear = weighted_sums(sign * program.cost[None], x)[0]
    terms = _terms(program, x).get(OBJECTIVE, [])
    total = sum((sign * term for term in terms), linear + sign * program.offset)
    block.cost = pyo.Objective(expr=total, sense=pyo.minimize if sign > 0 else pyo.maximize)
    return block.cost


def state_rows(
    program: Program, block: BlockData, x: Sequence[VarData], index: Iterable[Hashable]
) -> list[ConstraintData | None]:
    """`block.rows`, and its member for each row of a program that has a side."""
    index, terms = list(index), _terms(program, x)
    block.rows = pyo.Constraint(index)
    sides = zip(program.row_lower.tolist(), program.row_upper.tolist(), strict=True)
    for row, (body, (lower, upper)) in enumerate(
        zip(weighted_sums(program.matrix, x), sides, strict=True)
    ):
        body = sum(terms.get(row, ()), body)
        if lower == upper:
            block.rows[index[row]] = body, lower
        elif lower > -np.inf or upper < np.inf:
            block.rows[index[row]] = lower, body, upper
    return [block.rows[key] if key in block.rows else None for key in index]  # noqa: SIM401


def _terms(program: Program, x: Sequence[VarData]) -> dict[int, list[NumericValue]]:
    """The nonlinear terms by row."""
    arguments, terms = weighted_sums(program.nonlinear.combinations, x), defaultdict(list)
    for group in program.nonlinear.groups:
        parts = group.row, group.weight, group.arguments, group.constants
        for row, weight, slots, constants in zip(*(part.tolist() for part in parts), strict=True):
            symbols = {f"a{i}": arguments[slot] for i, slot in enumerate(slots)}
            symbols |= {f"p{i}": constant for i, constant in enumerate(constants)}
            terms[row].append(weight * to_pyomo(group.shape, symbols))
    return terms
