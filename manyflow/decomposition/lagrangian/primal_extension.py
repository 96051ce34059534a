"""What the user adds to the Dantzig-Wolfe master, in the model's own variables.

It becomes part of the flow program. Its rows are dualised, so pricing sees their multipliers.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from manyflow.errors import UnsupportedError
from manyflow.program.extension import add_references, apply_extension, extended, stays_within
from manyflow.program.outer import Outer
from manyflow.program.program import FlowProgram
from manyflow.solvers.compile import compile_block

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
