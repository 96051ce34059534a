"""What a user adds to a primal master becomes part of the flow program, and so of its audit."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base import BlockData, VarData
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from manyflow.errors import UnsupportedError
from manyflow.program.deferred import DeferredBlock, unlisted, watching_builds
from manyflow.program.loading import ModelAsMatrices
from manyflow.program.program import FlowProgram
from manyflow.solvers.compile import Compiled


def add_references(
    master: pyo.ConcreteModel, model: pyo.Block, variables: Iterable[VarData], kept: Collection[str]
) -> None:
    """The model's indexed variables get their own names in the master, but for the `kept` ones."""
    for variable in {id(v.parent_component()): v.parent_component() for v in variables}.values():
        name = variable.local_name
        is_top = variable.parent_block() is model and variable.is_indexed()
        if is_top and not hasattr(master, name) and name not in kept:
            master.add_component(name, pyo.Reference(variable))


class _Setting(NamedTuple):
    """All that can be set on a variable."""

    lower: NumericValue | float | None
    upper: NumericValue | float | None
    domain: object
    fixed: bool
    value: float | None

    @classmethod
    def of(cls, variable: VarData) -> "_Setting":
        lower, upper = variable.lower, variable.upper
        return cls(lower, upper, variable.domain, variable.fixed, variable.value)

    def restore(self, variable: VarData) -> None:
        variable.domain, variable.fixed = self.domain, self.fixed
        variable.set_value(self.value, skip_validation=True)
        variable.setlb(self.lower)
        variable.setub(self.upper)


def apply_extension(
    extension: Callable[[pyo.ConcreteModel], object], master: pyo.ConcreteModel, model: pyo.Block
) -> None:
    """Let the user edit a master that shares the model's variables, and leave those as they were.

    A bound, a domain or a `fix` that it sets on one of them becomes a row of the master.
    """
    before: list[tuple[VarData, _Setting, tuple]] = []

    def note(block: BlockData) -> None:
        with unlisted():
            variables = block.component_data_objects(pyo.Var)
            before.extend((own, _Setting.of(own), _limits(own)) for own in variables)

    note(model)
    try:
        with watching_builds(note):
            extension(master)
    finally:
        changed = [(v, old, _limits(v)) for v, old, limits in before if _limits(v) != limits]
        for variable, setting, _ in changed:
            setting.restore(variable)
    if changed:
        _narrow(master, [(variable, limits) for variable, _, limits in changed])


def _limits(variable: VarData) -> tuple[float | None, float | None, bool, bool]:
    """Its bounds, whether it is whole, and whether it is fixed."""
    lower, upper = (variable.value,) * 2 if variable.fixed else variable.bounds
    return lower, upper, variable.is_integer(), variable.fixed


def _narrow(master: pyo.ConcreteModel, changes: list[tuple[VarData, tuple]]) -> None:
    block = pyo.Block()
    master.add_component(unique_component_name(master, "narrowed"), block)
    block.rows, block.whole = (
        pyo.ConstraintList(),
        pyo.Var(pyo.Any, within=pyo.Integers, dense=False),
    )
    for variable, (lower, upper, is_whole, is_fixed) in changes:
        if variable.fixed and not is_fixed:
            raise UnsupportedError(f"the master cannot free {variable.name}; unfix it in the model")
        if is_whole and not variable.is_integer():
            block.rows.add(variable == block.whole[variable.name])
        least, most, *_ = _limits(variable)
        lower, upper = (None if lower == least else lower), (None if upper == most else upper)
        if lower is not None and lower == upper:
            block.rows.add(variable == lower)
        elif (lower, upper) != (None, None):
            block.rows.add((lower, variable, upper))


def stays_within(added: Compiled, program: FlowProgram) -> bool:
    """Whether a master uses no variable of the model but those of the outer program."""
    own = added.variables[len(program.outer.compiled.variables) :]
    return all(variable.model() is added.block for variable in own)


def extended(program: FlowProgram, added: Compiled, replaces_cost: bool = False) -> FlowProgram:
    """With a master's rows, bounds and further variables, and its objective added.

    The master must have been compiled with the outer program's variables as its first columns.
    """
    outer, new = program.outer, added.program
    old = outer.program.without_objective() if replaces_cost else outer.program
    extra = slice(len(old.cost), None)
    empty = sparse.csr_array((old.row_count, len(new.cost[extra])))
    wide = old.with_columns(0 * new.cost[extra], new.lower[extra], new.upper[extra], empty)
    rows = new.nonlinear.row
    joined = replace(
        wide.with_rows(new.matrix, new.row_lower, new.row_upper),
        cost=wide.cost + new.cost,
        offset=wide.offset + new.offset,
        lower=np.maximum(wide.lower, new.lower),
        upper=np.minimum(wide.upper, new.upper),
        integer=new.integer,
        nonlinear=wide.nonlinear + new.nonlinear.moved(rows + old.row_count * (rows >= 0)),
    )
    constraints = [*outer.compiled.constraints, *added.constraints]
    compiled = replace(
        outer.compiled, program=joined, variables=added.variables, constraints=constraints
    )
    reductions = tuple(
        replace(step, compiled=compiled) if isinstance(step, ModelAsMatrices) else step
        for step in program.reductions
    )
    return replace(program, compiled=compiled, reductions=reductions)


class Extension:
    """The outer program of a model as a Pyomo block, which is read together with the model.

    The block has the model's variables, sets and blocks under their own names, and its objective as
    `cost`. The model is the same afterwards.
    """

    def __init__(self, program: FlowProgram) -> None:
        self._program = program.declared()
        compiled = self._program.outer.compiled
        self.model, self._objective = compiled.block, compiled.objective
        self.block = block = pyo.ConcreteModel(name="master")
        block.cost = pyo.Objective(expr=self._objective.expr, sense=self._objective.sense)
        for name, part in self.model.component_map((pyo.Var, pyo.Block, pyo.Set)).items():
            if hasattr(block, name):
                continue
            if part.ctype is pyo.Var and part.is_indexed() and len(part):
                block.add_component(name, pyo.Reference(part))
            else:  # As a plain attribute it stays the model's, and is not read twice.
                vars(block)[name] = part

    def program(self, shortcuts: bool = True, **form: str | None) -> FlowProgram:
        """The flow program of the model with the block as it now stands."""
        self.model.add_component(unique_component_name(self.model, "master"), self.block)
        self._objective.deactivate()
        try:
            return replace(self._program.declare(shortcuts), declare=self.program)
        finally:
            self._objective.activate()
            self.model.del_component(self.block)


def count_rows(model: BlockData) -> int:
    """The constraints of a model outside its commodities, to notice that one has been added."""
    blocks = model.component_map(pyo.Block).values()
    inner = (
        part for block in blocks if not isinstance(block, DeferredBlock) for part in block.values()
    )
    return sum(map(len, model.component_map(pyo.Constraint).values())) + sum(map(count_rows, inner))
