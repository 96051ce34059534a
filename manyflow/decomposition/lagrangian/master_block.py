"""The quadratic master as a Pyomo block, for the user to extend before the run and read after."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.lagrangian.dual import RAY, Legend
from manyflow.decomposition.lagrangian.master import QuadraticMaster
from manyflow.errors import InputError, UnsupportedError
from manyflow.solvers.compile import Compiled, compile_block
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.program import Program
from manyflow.solvers.stating import weighted_sums


class MasterBlock:
    """Its columns are the step h, the estimates pi, and then the variables of any extension."""

    def __init__(self, centre: Floats, components: int, legend: Legend) -> None:
        self.block = block = pyo.ConcreteModel(name="master")
        multipliers = range(len(centre))
        block.centre = pyo.Param(multipliers, mutable=True, initialize=dict(enumerate(centre)))
        block.h = pyo.Var(multipliers, initialize=0.0)
        block.u = pyo.Expression(multipliers, rule=lambda _, j: block.centre[j] + block.h[j])
        block.pi = pyo.Var(range(components))
        block.smooth_gain = pyo.Expression(expr=0.0)
        block.gain = pyo.Objective(
            expr=block.smooth_gain + pyo.quicksum(block.pi.values()), sense=pyo.maximize
        )
        self._name_multipliers(legend)
        self._variables = [*block.h.values(), *block.pi.values()]
        self._ranges = [(None, None)] * len(centre)
        """The bounds that an extension has put on h."""

    def _name_multipliers(self, legend: Legend) -> None:
        block = self.block
        block.links = pyo.Set(initialize=range(len(legend.base)))
        lifts = weighted_sums(legend.usage, list(block.u.values()))
        prices = [base + lift for base, lift in zip(legend.base.tolist(), lifts, strict=True)]
        block.price = pyo.Expression(block.links, initialize=dict(enumerate(prices)))
        steps = weighted_sums(legend.usage, list(block.h.values()))
        block.price_step = pyo.Expression(block.links, initialize=dict(enumerate(steps)))
        sides = defaultdict(list)
        for j, (name, least) in enumerate(zip(legend.names, legend.offsets.tolist(), strict=True)):
            sides[name].append(least + block.u[j])
        block.multiplier = pyo.Expression(list(sides), rule=lambda _, name: sum(sides[name]))

    def extend(self, extension: Callable[[pyo.ConcreteModel], object]) -> None:
        extension(self.block)
        compiled = compile_block(self.block, self._variables)
        self._variables = compiled.variables
        self._ranges = [(step.lower, step.upper) for step in self.block.h.values()]
        self._check(compiled)

    def _check(self, compiled: Compiled) -> None:
        program, pi = compiled.program, compiled.columns_of(self.block.pi.values())
        for variable in compiled.variables:
            if variable.model() is not self.block:
                raise InputError(f"the master is in prices, so it cannot use {variable.name}")
        if compiled.objective is not self.block.gain or (program.cost[pi] != -1).any():
            raise InputError("the master must go on maximising gain; add to gain.expr")
        if program.integer.any():
            names = compiled.name_columns(np.flatnonzero(program.integer))
            raise UnsupportedError(f"the master must stay continuous, unlike {names}")
        if len(rows := nonconvex_rows(program)):
            raise UnsupportedError(
                f"the master must stay convex, unlike {compiled.name_rows(rows)}"
            )
        is_bounded = np.isfinite([program.lower[pi], program.upper[pi]]).any()
        if is_bounded or np.isin(program.nonlinear.incidence.indices, pi).any():
            raise UnsupportedError("the master takes pi in linear constraints only")

    def extension(self, centre: Floats) -> Program:
        """What the user has added, at this centre. It is for a block that was never `state`d."""
        self.block.centre.store_values(dict(enumerate(centre.tolist())))
        return compile_block(self.block, self._variables).program

    def state(self, master: QuadraticMaster) -> None:
        block, pieces = self.block, master.pieces
        h, pi = list(block.h.values()), block.pi
        block.centre.store_values(dict(enumerate(master.centre.tolist())))
        terms = zip(master.linear.tolist(), master.curvature.tolist(), h, strict=True)
        level, heights = master.heights()
        block.smooth_gain.set_value(
            level
            + pyo.quicksum(
                slope * step - curvature / 2 * step**2 for slope, curvature, step in terms
            )
        )
        ranges = zip(master.lower.tolist(), master.upper.tolist(), self._ranges, strict=True)
        for step, (lower, upper, (least, most)) in zip(h, ranges, strict=True):
            step.setlb(lower if least is None else max(lower, pyo.value(least)))
            step.setub(upper if most is None else min(upper, pyo.value(most)))
        block.del_component("cuts")
        block.cuts = pyo.Constraint(range(len(pieces.owner)))
        rises = weighted_sums(pieces.slope, h)
        for piece, owner in enumerate(pieces.owner.tolist()):
            estimate = 0 if owner == RAY else pi[owner]
            block.cuts[piece] = (None, estimate - rises[piece], float(heights[piece]))

    def compiled(self) -> tuple[Program, Ints]:
        """The whole block, and the rows of its cuts."""
        compiled = compile_block(self.block, self._variables)
        return compiled.program, compiled.rows_of(self.block.cuts.values())

    def load(self, x: Floats) -> None:
        for variable, value in zip(self._variables, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
