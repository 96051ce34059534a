"""Which models need reformulating, and the order of the steps."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import BlockData, ConstraintData
from pyomo.gdp import Disjunct, Disjunction

from manyflow.arrays import Ints
from manyflow.program.declaration import Declaration
from manyflow.program.deferred import unlisted
from manyflow.program.flow_block import FlowBlock
from manyflow.program.outer import Outer
from manyflow.program.reformulation import disjunctions
from manyflow.program.reformulation.bounds import (
    Bounds,
    Limits,
    commodity_limits,
    limited_by_demand,
    limits_otherwise,
    tightened_by_disjunctions,
)
from manyflow.program.reformulation.disjunctions import active, own_rows, restate_sos
from manyflow.program.reformulation.model_copy import ModelCopy
from manyflow.solvers.compile import Compiled
from manyflow.solvers.tightening import tightened

DISCRETE = (pyo.SOSConstraint, pyo.LogicalConstraint, Disjunct, Disjunction)

Read = Callable[
    [BlockData, Sequence[ConstraintData], Collection[type]], tuple[Compiled, list[FlowBlock]]
]
"""Recognises a model with some further rows, and without its components of some types."""


def needs_reformulation(model: BlockData) -> bool:
    return any(active(model, kind) for kind in DISCRETE) or bool(_piecewise_functions(model))


def _piecewise_functions(model: BlockData) -> list[pyo.Block]:
    """Those of `pyomo.contrib.piecewise`, which is slow to import. `pyo.Piecewise` is rows."""
    with unlisted():
        parts = model.component_objects(active=True, descend_into=(pyo.Block, Disjunct))
        return [part for part in parts if part.ctype.__name__ == "PiecewiseLinearFunction"]


def reformulated(model: BlockData, read: Read) -> ModelCopy:
    """A copy that has only variables and algebraic rows."""
    with PauseGC():
        copy = ModelCopy(model)
    if functions := _piecewise_functions(copy.model):
        with unlisted():
            transformation = pyo.TransformationFactory("contrib.piecewise.inner_repn_gdp")
            transformation.apply_to(copy.model, targets=functions)
    disjunctions.restate_logic(copy.model, copy.booleans)
    disjunctions.adopt_lone_disjuncts(copy.model)
    sets, choices = active(copy.model, pyo.SOSConstraint), active(copy.model, Disjunction)
    if not sets and not choices:
        return copy
    bounds = _bounds(copy.model, read)
    for sos in sets:
        for part in restate_sos(sos, bounds).component_data_objects((pyo.Var, pyo.Constraint)):
            copy.note_added(part, sos)
    if choices:
        disjunctions.restate_disjunctions(copy, bounds)
    return copy


def _bounds(model: BlockData, read: Read) -> Bounds:
    optional = [row for disjunct in active(model, Disjunct) for row in own_rows(disjunct)]
    compiled, blocks = read(model, optional, DISCRETE)
    program, outers = compiled.program, [Outer(compiled, block) for block in blocks]
    common = np.setdiff1d(np.arange(program.row_count), compiled.rows_of(optional))
    with unlisted():
        outermost = list(model.component_data_objects(Disjunction, active=True))
    choices = [[d for d in each.disjuncts if d.active] for each in outermost]
    rows = [[_rows_of(disjunct, compiled) for disjunct in choice] for choice in choices]
    upper = np.min([program.upper, *map(limited_by_demand, outers)], axis=0)
    program = tightened(replace(program, upper=upper), common)
    program = tightened_by_disjunctions(program, common, filter(None, rows))
    otherwise: dict[int, Limits] = {}
    for choice, own in zip(choices, rows, strict=True):
        if len(choice) > 1:
            otherwise.update(zip(map(id, choice), limits_otherwise(program, own), strict=True))
    declared, set_aside = Declaration.within(model), dict[int, float]()
    for block, outer in zip(blocks, outers, strict=True):
        set_aside |= commodity_limits(
            declared[block.name][1], block.commodities, outer, program.upper
        )
    return Bounds(replace(compiled, program=program), set_aside, otherwise)


def _rows_of(disjunct: BlockData, compiled: Compiled) -> Ints:
    rows = compiled.rows_of(own_rows(disjunct))
    return rows[rows >= 0]
