"""The restricted master as a Pyomo block, for the user to extend before the run and read after it.

It is stated in the model's own variables, and always minimises. During the run the columns go to
the solver as arrays. They are written back, as the block `hull`, when someone asks for it.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue

from manyflow.algebra.to_pyomo import to_pyomo
from manyflow.decomposition.frank_wolfe.simplicial import Hull
from manyflow.decomposition.frank_wolfe.space import coordinates
from manyflow.errors import InputError, UnsupportedError
from manyflow.program.extension import add_references, apply_extension, extended, stays_within
from manyflow.program.outer import Outer
from manyflow.program.program import FlowProgram
from manyflow.solvers.compile import compile_block
from manyflow.solvers.stating import weighted_sums


class HullBlock:
    def __init__(self, outer: Outer) -> None:
        compiled, self._model = outer.compiled, outer.compiled.block
        self.block = block = pyo.ConcreteModel(name="master")
        block.cost = pyo.Objective(expr=_objective(outer))
        add_references(block, compiled.block, compiled.variables, ["hull"])

    def extend(self, extension: Callable[[pyo.ConcreteModel], object]) -> None:
        apply_extension(extension, self.block, self._model)
        if hasattr(self.block, "hull"):
            raise InputError("the master's name hull is kept for its columns; choose another")

    def stays_outside_commodities(self, program: FlowProgram) -> bool:
        return stays_within(compile_block(self.block, program.outer.compiled.variables), program)

    def extended(self, program: FlowProgram) -> FlowProgram:
        """The program with the block's objective and bounds. Its variables and rows come last."""
        own = compile_block(self.block, program.outer.compiled.variables)
        if own.sign < 0:
            raise UnsupportedError(f"the master must minimise, unlike {own.objective.name}")
        if len(whole := np.flatnonzero(own.program.integer)):
            raise UnsupportedError(
                f"the master must stay continuous, unlike {own.name_columns(whole)}"
            )
        return extended(program, own, replaces_cost=True)

    def with_hull(self, outer: Outer, on_links: bool, hull: Hull) -> pyo.ConcreteModel:
        """Add the columns, with their weights as values."""
        variables, columns = outer.compiled.variables, coordinates(outer, on_links)
        self.block.hull = block = pyo.Block()
        block.weight = pyo.Var(range(len(hull.weights)), within=pyo.NonNegativeReals)
        block.weight.set_values(dict(enumerate(hull.weights.tolist())))
        weights = list(block.weight.values())
        block.convexity = pyo.Constraint(range(hull.blocks))
        for b, (first, last) in enumerate(pairwise(hull.first.tolist())):
            block.convexity[b] = pyo.quicksum(weights[first:last]) == 1
        present = np.flatnonzero(columns >= 0).tolist()
        combinations = weighted_sums(hull.points.T, weights)
        block.combination = pyo.Constraint(present)
        for i in present:
            block.combination[i] = variables[columns[i]] == combinations[i]
        if on_links:  # Paths know nothing of the rows that tie other variables to the flows.
            program, block.rows = outer.program, pyo.ConstraintList()
            rows = np.setdiff1d(np.arange(program.row_count), outer.link_rows)
            for row, body in zip(rows, weighted_sums(program.matrix[rows], variables), strict=True):
                block.rows.add((float(program.row_lower[row]), body, float(program.row_upper[row])))
        return self.block


def _objective(outer: Outer) -> NumericValue:
    """From the arrays, so that a later change to the model's parameters leaves it as it was."""
    program, variables = outer.program, outer.compiled.variables
    terms = weighted_sums(program.cost[None], variables)
    arguments = weighted_sums(program.nonlinear.combinations, variables)
    for group in program.nonlinear.groups:
        for weight, slots, constants in zip(
            group.weight.tolist(), group.arguments, group.constants.tolist(), strict=True
        ):
            symbols = {f"p{i}": constant for i, constant in enumerate(constants)}
            symbols |= {f"a{i}": arguments[slot] for i, slot in enumerate(slots)}
            terms.append(weight * to_pyomo(group.shape, symbols))
    return pyo.quicksum(terms, program.offset)
