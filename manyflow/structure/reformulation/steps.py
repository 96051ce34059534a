"""Which models need reformulating, and the order of the steps."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import BlockData, ConstraintData
from pyomo.gdp import Disjunct, Disjunction

from manyflow.structure.commodities import Commodities
from manyflow.structure.declaration import Declaration
from manyflow.structure.deferred import unlisted
from manyflow.structure.outer import Outer
from manyflow.structure.reformulation import disjunctions
from manyflow.structure.reformulation.bounds import Bounds, tightened, tightened_by_disjunctions
from manyflow.structure.reformulation.disjunctions import active, own_rows
from manyflow.structure.reformulation.flow_bounds import commodity_limits, limited_by_demand
from manyflow.structure.reformulation.model_copy import ModelCopy
from manyflow.structure.reformulation.sos import restate_sos

DISCRETE = (pyo.SOSConstraint, pyo.LogicalConstraint, Disjunct, Disjunction)

Read = Callable[
    [BlockData, Sequence[ConstraintData], Collection[type]], tuple[Commodities | None, Outer]
]
"""Recognises a model with some further rows, and without its components of some types."""


def needs_reformulation(model: BlockData) -> bool:
    return any(active(model, kind) for kind in DISCRETE) or _has_piecewise_functions(model)


def _has_piecewise_functions(model: BlockData) -> bool:
    """Those of `pyomo.contrib.piecewise`, which is slow to import. `pyo.Piecewise` is rows."""
    package = "pyomo.contrib.piecewise"
    return any(type(block).__module__.startswith(package) for block in active(model, pyo.Block))


def reformulated(model: BlockData, read: Read) -> ModelCopy:
    """A copy that has only variables and algebraic rows."""
    with PauseGC():
        copy = ModelCopy(model)
    if _has_piecewise_functions(copy.model):
        with unlisted():
            pyo.TransformationFactory("contrib.piecewise.inner_repn_gdp").apply_to(copy.model)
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
    commodities, outer = read(model, optional, DISCRETE)
    compiled, program = outer.compiled, outer.program
    common = np.setdiff1d(np.arange(program.row_count), compiled.rows_of(optional))
    with unlisted():
        outermost = list(model.component_data_objects(Disjunction, active=True))
    choices = [
        [compiled.rows_of(own_rows(disjunct)) for disjunct in each.disjuncts if disjunct.active]
        for each in outermost
    ]
    choices = [[rows[rows >= 0] for rows in choice] for choice in choices if choice]
    program = tightened(replace(program, upper=limited_by_demand(commodities, outer)), common)
    program = tightened_by_disjunctions(program, common, choices)
    set_aside = commodity_limits(Declaration.of(model), commodities, outer, program.upper)
    return Bounds(replace(compiled, program=program), set_aside)
