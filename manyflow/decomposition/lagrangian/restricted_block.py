"""The Dantzig-Wolfe master as a Pyomo block, and what the user adds to it.

    minimise    cost of the pieces @ weight + penalties on excess and shortfall
    subject to  the weights of each component's pieces add up to 1                convexity[k]
                the combination violates dualised row j by at most its excess     rows[j]

An equation may also fall short. Excess and shortfall are shares of the row's usual size.

The user's extension is in the model's own variables, and becomes part of the flow program. Its rows
are dualised, so pricing sees their multipliers.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from manyflow.arrays import Floats, selection_matrix
from manyflow.decomposition.lagrangian.dual import Dual, Pieces
from manyflow.decomposition.lagrangian.restricted import Combination, Restricted
from manyflow.errors import SolverError, UnsupportedError
from manyflow.program.extension import add_references, apply_extension, extended, stays_within
from manyflow.program.outer import Outer
from manyflow.program.program import FlowProgram
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.checked import Scaled
from manyflow.solvers.compile import Compiled, compile_block
from manyflow.solvers.registry import solver_class
from manyflow.solvers.stating import weighted_sums
from manyflow.tolerances import MASTER

_PARTS = ("weight", "excess", "shortfall", "convexity", "rows")


def _state(
    block: pyo.ConcreteModel, dual: Dual, pieces: Pieces, penalty: Floats, most: float
) -> None:
    """`penalty` has a row for the excesses and one for the shortfalls, which are at most `most`.

    The dualised rows include those of an extension, so the block's own are deactivated.
    """
    for name in (*_PARTS, "cost"):
        block.del_component(name)
    for row in block.component_objects(pyo.Constraint):
        row.deactivate()
    multipliers, equations = range(len(dual.linear)), np.flatnonzero(np.isinf(dual.lower)).tolist()
    block.weight = pyo.Var(range(len(pieces.owner)), within=pyo.NonNegativeReals)
    block.excess = pyo.Var(multipliers, bounds=(0, most), initialize=0.0)
    block.shortfall = pyo.Var(equations, bounds=(0, most), initialize=0.0)
    weights = list(block.weight.values())

    shares = weighted_sums(selection_matrix(pieces.owner, dual.components).T, weights)
    block.convexity = pyo.Constraint(range(dual.components), rule=lambda _, k: shares[k] == 1)
    block.rows = pyo.Constraint(multipliers)
    sides, sizes = (-dual.linear).tolist(), dual.sizes.tolist()
    for j, activity in enumerate(weighted_sums(pieces.slope.T, weights)):
        if j in block.shortfall:
            block.rows[j] = activity - sizes[j] * (block.excess[j] - block.shortfall[j]) == sides[j]
        else:
            block.rows[j] = activity - sizes[j] * block.excess[j] <= sides[j]

    costs = sparse.csr_array(np.r_[pieces.cost, penalty[0], penalty[1, equations]][None])
    variables = [*weights, *block.excess.values(), *block.shortfall.values()]
    block.cost = pyo.Objective(expr=float(dual.constant) + weighted_sums(costs, variables)[0])


class RestrictedBlock:
    """The twin of a `Restricted`, which keeps the pieces and the penalties for it."""

    def __init__(
        self, master: Restricted, solver: str | None, block: pyo.ConcreteModel | None
    ) -> None:
        self._master, self._solver = master, solver
        self.block = pyo.ConcreteModel(name="master") if block is None else block

    def _optimise(self, request: Request) -> tuple[Compiled, Outcome]:
        master = self._master
        _state(self.block, master.dual, master.pieces(), master.penalty, master.most_slack)
        compiled = compile_block(self.block, self.block.weight.values())
        program, adapter = compiled.program, solver_class(self._solver or "highs")
        solver = Scaled(program, adapter, np.ones(len(program.cost)), master.cost_unit)
        outcome = solver.solve(replace(request, tolerance=MASTER))
        if outcome.x is not None:
            compiled.load(outcome.x)
        return compiled, outcome

    def solved(self) -> pyo.ConcreteModel:
        self._optimise(Request())
        return self.block

    def solve(self, request: Request) -> Combination | None:
        """None if the request ended it first."""
        master, block = self._master, self.block
        compiled, outcome = self._optimise(request)
        while outcome.status == "unbounded":
            master.resist_rays()
            compiled, outcome = self._optimise(request)
        if outcome.status in ("time_limit", "interrupted"):
            return None
        if outcome.x is None or outcome.duals is None:
            raise SolverError(f"the linear master failed: {outcome.message or outcome.status}")
        u = np.maximum(-outcome.duals[compiled.rows_of(block.rows.values())], master.dual.lower)
        lowest = np.append(outcome.duals[compiled.rows_of(block.convexity.values())], 0.0)
        violated = np.zeros(master.penalty.shape, bool)
        for side, slacks in enumerate((block.excess, block.shortfall)):
            violated[side, list(slacks)] = outcome.x[compiled.columns_of(slacks.values())] > MASTER
        primal = outcome.x[: len(block.weight)].clip(0) @ master.pieces().primal
        return Combination(primal, u, lowest, violated)


_RESERVED = ("weight", "excess", "shortfall", "rows", "convexity")


class PrimalExtension:
    def __init__(self, outer: Outer, extension: Callable[[pyo.ConcreteModel], object]) -> None:
        self.block = block = pyo.ConcreteModel(name="master")
        block.cost = pyo.Objective(expr=0.0)
        add_references(block, outer.compiled.block, outer.compiled.variables, _RESERVED)
        apply_extension(extension, block, outer.compiled.block)
        self.rows = list(block.component_data_objects(pyo.Constraint, active=True))

    def applied_to(self, program: FlowProgram) -> FlowProgram:
        """`program` is a model's. Commodities whose variables are used go to a solver."""
        added = compile_block(self.block, known := program.outer.compiled.variables)
        if program.has_shortcuts and not stays_within(added, program):
            return self.applied_to(program.declared(shortcuts=False))
        extra, width = added.program, len(known)
        if extra.nonlinear or added.sign < 0:
            fault = added.name_rows(np.unique(extra.nonlinear.row)) or "its objective"
            raise UnsupportedError(f"the master must stay linear and minimise, unlike {fault}")
        if len(integer := width + np.flatnonzero(extra.integer[width:])):
            names = added.name_columns(integer)
            raise UnsupportedError(f"the master must stay continuous, unlike {names}")

        def declare(shortcuts: bool, **form: str | None) -> FlowProgram:
            return self.applied_to(program.declare(shortcuts, **form))

        return replace(extended(program, added), declare=declare)
