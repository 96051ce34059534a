"""A Pyomo model as a flow program: its blocks that are as declared are set aside as commodities.

The model is compiled without building anything. In each sum over blocks, a placeholder variable
stands for those that were never built, so its column shows how they enter the model.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import ConstraintData
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from manyflow.algebra.readings import Readings
from manyflow.arrays import Floats, Ints, moving
from manyflow.errors import InputError
from manyflow.program.block_check import BlockCheck
from manyflow.program.commodities import Commodities
from manyflow.program.declaration import OWN_COSTS, Built, Declaration, Family
from manyflow.program.deferred import DeferredSum, only_built
from manyflow.program.loading import load_model
from manyflow.program.obstacle import Cause, Obstacle, Refusal, refusal
from manyflow.program.outer import BlockPlaces, Outer
from manyflow.program.parameters import numbers_in
from manyflow.program.program import FlowProgram
from manyflow.program.reformulation.steps import needs_reformulation, reformulated
from manyflow.solvers.compile import Compiled, ExpressionRow, compile_block

_SWITCHED_OFF = Obstacle(Cause.STRUCTURE, "shortcuts", "{} are off")


def recognise(model: pyo.ConcreteModel, shortcuts: bool = True, **form: str | None) -> FlowProgram:
    """Without `shortcuts` no block is set aside. A model has its `form` already."""
    with PauseGC():  # None of the many new objects is garbage.
        return _recognise(model, shortcuts)


def _recognise(model: pyo.ConcreteModel, shortcuts: bool) -> FlowProgram:
    declaration, unproved = Declaration.of(model), None
    if declaration is not None and declaration.derived is not None:
        unproved = declaration.derived.refit(partial(_read_reformulated, True, model))
    commodities, outer = _read_reformulated(shortcuts, model)
    problem = None if declaration is None else declaration.problem.present(model)
    return FlowProgram(
        problem=problem,
        commodities=commodities,
        load=partial(load_model, outer, commodities, problem),
        declare=partial(recognise, model),
        compiled=outer,
        unproved=unproved,
    )


def _read_reformulated(
    shortcuts: bool, model: pyo.ConcreteModel
) -> tuple[Commodities | None, Outer]:
    if not needs_reformulation(model):
        return _read(shortcuts, model)
    copy = reformulated(model, partial(_read, True))
    commodities, outer = _read(shortcuts, copy.model)
    return commodities, replace(outer, compiled=copy.in_own_terms(outer.compiled))


def _read(
    shortcuts: bool,
    model: pyo.ConcreteModel,
    rows: Sequence[ConstraintData] = (),
    ignored: Collection[type] = (),
) -> tuple[Commodities | None, Outer]:
    """With some further `rows`, and without the components of the `ignored` types."""
    declaration = Declaration.of(model)
    if declaration is None or declaration.commodities is None:
        return None, _outer(compile_block(model, rows=rows, ignored=ignored), None)
    commodities = _present(declaration, declaration.commodities)
    try:
        if not shortcuts:
            raise Refusal(_SWITCHED_OFF)
        return _set_aside(model, declaration, commodities, rows, ignored)
    except Refusal as refused:
        every = dict.fromkeys(range(len(commodities)), refused.obstacle)
        commodities = replace(commodities, refused=every or {0: refused.obstacle})
    for family in declaration.families:
        family.check_size()
    return commodities, _outer(compile_block(model, rows=rows, ignored=ignored), declaration)


def _outer(
    compiled: Compiled, declaration: Declaration | None, unserved: list | None = None
) -> Outer:
    declared = declaration.flow if declaration else ()
    return Outer(
        compiled,
        flow_columns=compiled.columns_of(declared),
        link_rows=compiled.rows_of(declaration.link_rows if declaration else ()),
        open_columns=compiled.columns_of(declaration.open if declaration else ()),
        unserved_columns=compiled.columns_of(unserved or ()),
    )


def _present(declaration: Declaration, commodities: Commodities) -> Commodities:
    """At the present values of the parameters that give the demand."""
    amount = commodities.pairs.amount.copy()
    for family in declaration.families:
        if family.demand and family.demand[0].is_parameter_type():
            own = amount[family.pairs] = numbers_in(family.demand)
            for pair in np.flatnonzero(~(np.isfinite(own) & (own >= 0)))[:1]:
                raise InputError(
                    f"{family.demand[pair].name} must be zero or more, not {own[pair]}"
                )
    commodities = replace(commodities, pairs=replace(commodities.pairs, amount=amount))
    if declaration.implied is None or commodities.supply is None:
        return commodities
    supply = np.sign(commodities.supply) * amount[:, None]
    return replace(commodities, supply=supply, bound=declaration.implied.present())


class _Memory:
    """What one reading of a model leaves for the next. A copy of the model starts without it."""

    def __init__(self) -> None:
        self.readings = Readings()
        self.placeholders: dict[Family, pyo.Var] = {}

    def __reduce__(self) -> tuple[type, tuple]:
        return _Memory, ()


class _Placeholders:
    """Shows a deferred sum as its terms that exist, plus a variable for the rest."""

    def __init__(self, families: list[Family], variables: dict[Family, pyo.Var]) -> None:
        self._terms = {family: family.terms() for family in families}
        self._variables, self._sums = variables, dict[int, NumericValue]()
        for family in set(families) - set(variables):
            keys = [*range(family.commodities.network.link_count), OWN_COSTS]
            self._variables[family] = pyo.Var(keys, name=f"{family.name}[:]")
            self._variables[family].construct()

    def __call__(self, deferred: DeferredSum) -> NumericValue:
        family, key = deferred.builder, deferred.key
        if family not in self._terms:
            raise refusal(Cause.EDITED, deferred.name, "{} belongs to another model")
        if id(deferred) not in self._sums:
            rest = self._variables[family][key]
            terms = self._terms[family].get(key)
            self._sums[id(deferred)] = pyo.quicksum([*terms, rest]) if terms else rest
        return self._sums[id(deferred)]

    def columns(self, family: Family, compiled: Compiled) -> Ints:
        """For each link, and then for the commodities' own costs."""
        return compiled.columns_of(self._variables[family].values())


def _set_aside(
    model: pyo.ConcreteModel,
    declaration: Declaration,
    commodities: Commodities,
    further_rows: Sequence[ConstraintData],
    ignored: Collection[type],
) -> tuple[Commodities, Outer]:
    """Raises a `Refusal` if no commodity can be."""
    families = declaration.families
    memory = vars(model).setdefault("_memory_of_readings", _Memory())
    memory.readings.begin_pass()
    placeholders = _Placeholders(families, memory.placeholders)
    varying = [f for f in families if f.demand and not f.demand[0].is_parameter_type()]
    demand_rows = [ExpressionRow(body.name, body) for family in varying for body in family.demand]
    with only_built(placeholders):
        compiled = compile_block(
            model, declaration.open, [*further_rows, *demand_rows], ignored, memory.readings
        )
    outer = _outer(compiled, declaration)
    program, present = compiled.program, outer.link_rows[outer.link_rows >= 0]
    if (program.row_lower[present] != program.row_upper[present]).any():
        raise refusal(Cause.EDITED, "total_flow", "a row of {} is not an equation")

    rows, unserved = compiled.rows_of(demand_rows), None
    if varying:
        commodities, unserved = _read_demand(compiled, commodities, rows)
    columns = [placeholders.columns(family, compiled) for family in families]
    cost = np.zeros(commodities.cost.shape)
    for family, own in zip(families, columns, strict=True):
        _check_unbuilt(model, family, outer, own)
        paid = np.append(program.cost, 0.0)[own]
        classes = np.unique(commodities.class_of[family.members])
        cost[classes] = paid[:-1] + paid[-1] * commodities.cost[classes]
    if cost.any() and commodities.pairs.allowed is not None:
        raise refusal(Cause.EDITED, "commodity", "each {} has given paths and costs of its own")
    commodities = replace(commodities, cost=cost)

    if built := declaration.built():
        names = [f"{f.name}[{index}]" for f in families for index in range(len(f.members))]
        check = BlockCheck(_outer(compiled, declaration, unserved), commodities, built, names)
        commodities, own_rows, own_columns = check.recognised()
        rows, columns = np.r_[rows, own_rows], [*columns, own_columns]
    known = np.concatenate(columns)
    outer = _outer(compiled.without(rows, known[known >= 0]), declaration, unserved)
    if commodities.any_recognised:  # Their flow is missing from the link rows.
        outer.program.row_upper[outer.link_rows[outer.link_rows >= 0]] = np.inf
    edited = {k: built[k] for k in commodities.refused if commodities.paths is None}
    blocks = {
        k: places for k, block in edited.items() if (places := _places(block, outer.compiled))
    }
    return commodities, replace(outer, blocks=blocks)


def _places(block: Built, compiled: Compiled) -> BlockPlaces | None:
    """None if one of its flows is held at something other than zero."""
    variables = list(block.flow.values())
    columns = compiled.columns_of(variables)
    if not all(variables[i].fixed and variables[i].value == 0 for i in np.flatnonzero(columns < 0)):
        return None
    rows = compiled.rows_of(block.balance.values())
    return BlockPlaces(np.array(list(block.flow)), columns, np.array(list(block.balance)), rows)


def _check_unbuilt(model: pyo.ConcreteModel, family: Family, outer: Outer, columns: Ints) -> None:
    """The commodities that were never built must load each link, and be in no other row."""
    if len(family.built) == len(family.members):
        return
    block = family.blocks
    while block is not None and block is not model and block.active:
        block = block.parent_block()
    if block is not model:
        raise refusal(Cause.EDITED, family.name, "{} is missing or not active")
    program, compiled, link_rows = outer.program, outer.compiled, outer.link_rows
    for link in np.flatnonzero(link_rows < 0)[:1]:
        raise refusal(Cause.EDITED, f"total_flow[{link}]", "{} is missing or not active")
    pick = moving(columns, len(program.cost)).T
    expected = moving(np.append(link_rows, -1), program.row_count).T
    rows = sparse.coo_array(program.matrix @ pick + expected).row
    rows = np.r_[rows, program.nonlinear.row[(program.nonlinear.incidence @ pick).sum(axis=1) > 0]]
    for row in rows[:1]:
        fault = "{} has been changed" if row in link_rows else f"{family.name} is in {{}}"
        raise refusal(Cause.EDITED, compiled.name_rows([row]), fault)


def _read_demand(
    compiled: Compiled, commodities: Commodities, rows: Ints
) -> tuple[Commodities, list]:
    """Each pair's demand must be a number or, if it is elastic, that less what goes unserved."""
    program, matrix = compiled.program, compiled.program.matrix[rows]
    amount: Floats = -program.row_lower[rows]
    elastic = np.flatnonzero(np.diff(matrix.indptr))
    faulty = (np.diff(matrix.indptr) > 1) | ~(amount >= 0) | np.isin(rows, program.nonlinear.row)
    if not faulty.any():
        columns = matrix.indices
        faulty[elastic] = (matrix.data != -1) | (np.bincount(columns)[columns] > 1)
        faulty[elastic] |= (program.lower[columns] < 0) | (program.upper[columns] > amount[elastic])
        faulty[elastic] |= ~np.isin(
            elastic, commodities.unserved.links if commodities.unserved else []
        )
    for row in rows[faulty][:1]:
        raise refusal(Cause.EDITED, compiled.name_rows([row]), "{} has been changed")
    unserved = None
    if commodities.unserved is not None and len(elastic):
        kept = np.isin(commodities.unserved.links, elastic)
        parameters = {name: p[kept] for name, p in commodities.unserved.parameters.items()}
        unserved = replace(commodities.unserved, links=elastic, parameters=parameters)
    pairs = replace(commodities.pairs, amount=amount)
    variables = [compiled.variables[column] for column in matrix.indices]
    return replace(commodities, pairs=pairs, unserved=unserved), variables
