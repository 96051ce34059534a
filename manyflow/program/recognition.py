"""A Pyomo model as a flow program, whose commodities are set aside in blocks.

Those of a formulated model are known from its declaration. In any other they are looked for.
A formulated model is compiled without building anything. In each sum over blocks, a placeholder
variable stands for those that were never built, so its column shows how they enter the model.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import BlockData, ConstraintData, VarData
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from manyflow.algebra.from_pyomo import ParseCache
from manyflow.arrays import Floats, Ints, first_of, first_true, selection_matrix
from manyflow.errors import InputError
from manyflow.program.block_check import BlockCheck, Layout, set_aside
from manyflow.program.commodities import Commodities
from manyflow.program.declaration import OWN_COSTS, Built, Declaration, Family
from manyflow.program.declared_parts import numbers_in
from manyflow.program.deferred import DeferredSum, only_built
from manyflow.program.finding.blocks import with_found_blocks
from manyflow.program.flow_block import FlowBlock, SideBySide, can_join
from manyflow.program.loading import ModelAsMatrices
from manyflow.program.obstacle import Cause, Obstacle, Refusal, Unproved, refusal
from manyflow.program.outer import Outer
from manyflow.program.outline import ProblemAsProgram
from manyflow.program.program import FlowProgram
from manyflow.program.reduction import Reduction
from manyflow.program.reformulation.steps import needs_reformulation, reformulated
from manyflow.program.states import States, TwoStageDeclaration
from manyflow.program.turning import TurnsAsLinks
from manyflow.program.whole_rows import WholeParts
from manyflow.solvers.compile import Compiled, ExpressionRow, compile_block

Declared = Mapping[str, tuple[BlockData, Declaration]]
_SWITCHED_OFF = Obstacle(Cause.STRUCTURE, "shortcuts", "{} are off")


def recognise(
    model: pyo.ConcreteModel, shortcuts: bool = True, *, finds: bool = False, **form: str | None
) -> FlowProgram:
    """The flow program of a model, with a block for each formulated model within it.

    Where that gives none, and it `finds` them, the commodities in its rows are a block. Without
    `shortcuts` no commodity is set aside. A model has its `form` already.
    """
    with PauseGC():  # None of the many new objects is garbage.
        declared = Declaration.within(model)
        unproved = _refit(model, declared)
        compiled, blocks = _read_reformulated(model, _joinable(declared), shortcuts)
        problems = {
            name: own.problem.present(part)
            for name, (part, own) in declared.items()
            if not own.is_state
        }
    blocks = [
        replace(block, catalogue=problems[block.name].catalogue)
        if block.name in problems
        else block
        for block in blocks
    ]
    named = {name: own for name, (_, own) in Declaration.within(model).items()}
    for states in _states_in(declared):
        named |= {
            states.name(state, model): states.declaration(state) for state in states.unbuilt()
        }
    declarations = [named[block.name] for block in blocks]
    reductions: tuple[Reduction, ...] = (ModelAsMatrices(compiled, blocks, declarations),)
    problem = None
    if len(problems) == 1:
        ((name, problem),) = problems.items()
        first = ProblemAsProgram(problem, declared[name][0]), TurnsAsLinks(problem.junctions)
        reductions = (*first, *reductions)
    declare = partial(recognise, model, finds=finds)
    program = FlowProgram(problem, blocks, reductions, declare, None, compiled, unproved)
    with PauseGC():
        return with_found_blocks(program) if shortcuts and finds and not declared else program


def _states_in(declared: Declared) -> list[States]:
    return [own.states for _, own in declared.values() if isinstance(own, TwoStageDeclaration)]


def _refit(model: pyo.ConcreteModel, declared: Declared) -> Unproved | None:
    """Bring each formulation's derived limits up to date. One's may call for more of another's."""

    def read(name: str) -> tuple[FlowBlock, Outer]:
        compiled, blocks = _read_reformulated(model, _joinable(declared, name), True, name)
        own = next(block for block in blocks if block.name == name)
        return own, Outer(compiled, SideBySide(blocks).block())

    limits = {name: own.derived for name, (_, own) in declared.items() if own.derived is not None}
    unproved: list[Unproved | None] = []
    for _ in range(min(len(limits), 2)):
        unproved = [derived.refit(partial(read, name)) for name, derived in limits.items()]
    return min(filter(None, unproved), default=None)


def _joinable(declared: Declared, first: str | None = None) -> list[str]:
    """The blocks that can lie beside the `first`, by default the largest. The commodities of any
    others are built, and are part of the outer program."""
    blocks = {
        name: FlowBlock(own.commodities, open_columns=np.arange(len(own.open)))
        for name, (_, own) in declared.items()
        if own.commodities is not None
    }
    joined: set[str] = set()
    examples = [states.example for states in _states_in(declared)]
    for name in sorted(blocks, key=lambda name: (name != first, -blocks[name].commodities.size)):
        if all(can_join(blocks[name], other) for other in examples):
            joined.add(name)
            examples += [blocks[name]] * (
                not examples or blocks[name].commodities.unserved is not None
            )
    return [name for name in blocks if name in joined]


def _read_reformulated(
    model: pyo.ConcreteModel, names: list[str], shortcuts: bool, kept: str | None = None
) -> tuple[Compiled, list[FlowBlock]]:
    if not needs_reformulation(model):
        return _read(names, shortcuts, kept, model)
    copy = reformulated(model, partial(_read, names, True, kept))
    compiled, blocks = _read(names, shortcuts, kept, copy.model)
    return copy.in_own_terms(compiled), blocks


def _read(
    names: list[str],
    shortcuts: bool,
    kept: str | None,
    model: pyo.ConcreteModel,
    rows: Sequence[ConstraintData] = (),
    ignored: Collection[type] = (),
) -> tuple[Compiled, list[FlowBlock]]:
    """The model with some further `rows`, and without the components of the `ignored` types.

    Of the named blocks, one that cannot be set aside is dropped, unless it is the last or `kept`.
    """
    declared, names, obstacle = Declaration.within(model), list(names), _SWITCHED_OFF
    states = _states_in(declared)
    while shortcuts and (names or states):
        reading = _Recognition(model, declared, names)
        try:
            return reading.set_aside(rows, ignored)
        except _Entangled:
            known, declared = declared, Declaration.within(model)
            names += [name for name in declared if name not in known]
        except Refusal as refused:
            if (len(names) <= 1 and not states) or reading.latest in (kept, None):
                obstacle = refused.obstacle
                break
            names.remove(reading.latest)
    if states:  # No method has a use for the blocks of an extensive form that is written out.
        names = []
    for name in names:
        for family in declared[name][1].families:
            family.check_size()
    readings = None
    if not declared:
        (readings := _Memory.of(model).readings).begin_pass()
    compiled, blocks = compile_block(model, (), rows, ignored, readings), []
    for name in names:
        commodities = _present(declaration := declared[name][1])
        every = dict.fromkeys(range(max(len(commodities), 1)), obstacle)
        blocks.append(_block(name, compiled, declaration, replace(commodities, refused=every)))
    return compiled, blocks


def _block(
    name: str,
    compiled: Compiled,
    declaration: Declaration,
    commodities: Commodities,
    unserved: Sequence[VarData] = (),
) -> FlowBlock:
    return FlowBlock(
        commodities,
        flow_columns=compiled.columns_of(declaration.flow),
        link_rows=compiled.rows_of(declaration.link_rows),
        open_columns=compiled.columns_of(declaration.open),
        unserved_columns=compiled.columns_of(unserved),
        name=name,
    )


def _present(declaration: Declaration) -> Commodities:
    """The commodities at the present values of the parameters that give the demand."""
    commodities = declaration.commodities
    assert commodities is not None
    amount = commodities.pairs.amount.copy()
    for family in declaration.families:
        if family.demand and family.demand[0].is_parameter_type():
            own = amount[family.pairs] = numbers_in(family.demand)
            if (pair := first_true(~(np.isfinite(own) & (own >= 0)))) is not None:
                raise InputError(
                    f"{family.demand[pair].name} must be zero or more, not {own[pair]}"
                )
    commodities = replace(commodities, pairs=replace(commodities.pairs, amount=amount))
    if declaration.implied is None or commodities.supply is None:
        return commodities
    supply = np.sign(commodities.supply) * amount[:, None]
    return replace(commodities, supply=supply, bound=declaration.implied.present())


class _Entangled(Exception):
    """Some more scenarios had to be built, so the model must be read again."""


class _Memory:
    """What one reading of a model leaves for the next. A copy of the model starts without it."""

    def __init__(self) -> None:
        self.readings = ParseCache()
        self.placeholders: dict[Family, pyo.Var] = {}

    @classmethod
    def of(cls, model: pyo.ConcreteModel) -> _Memory:
        return vars(model).setdefault("_memory_of_readings", cls())

    def __reduce__(self) -> tuple[type, tuple]:
        return _Memory, ()


class _Placeholders:
    """Shows a deferred sum as its terms that exist, plus a variable for the rest."""

    def __init__(
        self, families: list[Family], variables: dict[Family, pyo.Var], built: list[Family]
    ) -> None:
        """The sums of the `built` families are shown whole."""
        self._built = built
        self._terms = {family: family.terms() for family in families}
        self._variables, self._sums = variables, dict[int, NumericValue]()
        for family in set(families) - set(variables):
            keys = [*range(family.commodities.network.link_count), OWN_COSTS]
            self._variables[family] = pyo.Var(keys, name=f"{family.name}[:]")
            self._variables[family].construct()

    def __call__(self, deferred: DeferredSum) -> NumericValue:
        family, key = deferred.builder, deferred.key
        if isinstance(family, States):
            return family.shown(key)
        if family in self._built:
            return self._sums.setdefault(id(deferred), family.whole_sum(key))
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


class _CheckedBlock(NamedTuple):
    """A block's commodities as they now are, and the rows and columns that those stand for."""

    block: FlowBlock
    layout: Layout | None
    rows: Ints
    columns: Ints


class _Recognition:
    """One attempt to set aside the commodities of some formulated models."""

    def __init__(self, model: pyo.ConcreteModel, declared: Declared, names: list[str]) -> None:
        self._model, self._declarations = model, {name: declared[name][1] for name in names}
        self._states = _states_in(declared)
        self.latest = names[-1] if names else None
        """The block that is being checked."""
        self._memory = _Memory.of(model)
        families = [family for own in self._declarations.values() for family in own.families]
        others = [
            f for name, (_, own) in declared.items() if name not in names for f in own.families
        ]
        for family in others:
            family.build_all()
        self._placeholders = _Placeholders(families, self._memory.placeholders, others)
        self._demand_rows = {
            name: [
                ExpressionRow(body.name, body)
                for family in own.families
                if family.demand and not family.demand[0].is_parameter_type()
                for body in family.demand
            ]
            for name, own in self._declarations.items()
        }

    def set_aside(
        self, further_rows: Sequence[ConstraintData], ignored: Collection[type]
    ) -> tuple[Compiled, list[FlowBlock]]:
        """Raises a `Refusal` if no commodity of the `latest` block can be."""
        readings, declarations = self._memory.readings, self._declarations
        readings.begin_pass()
        opened = [variable for own in declarations.values() for variable in own.open]
        opened += [variable for states in self._states for variable in states.columns]
        rows = [*further_rows, *chain.from_iterable(self._demand_rows.values())]
        rows += [row for states in self._states for row in states.rows]
        with only_built(self._placeholders):
            whole = compile_block(self._model, opened, rows, ignored, readings)
        if [states for states in self._states if states.build_entangled(whole)]:
            raise _Entangled
        checked = [self._checked(name, whole) for name in declarations]
        gone, columns = [own.rows for own in checked], [own.columns for own in checked]
        blocks = [(own.block, own.layout) for own in checked]
        for states in self._states:
            whole, unbuilt, own_rows, own_columns = states.stated(whole)
            blocks += [(block, None) for block in unbuilt]
            gone, columns = [*gone, own_rows], [*columns, own_columns]
        if self._states:
            order = {
                name: place
                for place, name in enumerate(
                    chain.from_iterable(s.names(self._model) for s in self._states)
                )
            }
            blocks.sort(key=lambda own: order.get(own[0].name, len(order)))
        unused = np.concatenate(columns)
        return set_aside(whole, blocks, np.concatenate(gone), unused[unused >= 0])

    def _checked(self, name: str, compiled: Compiled) -> _CheckedBlock:
        self.latest, declaration = name, self._declarations[name]
        commodities, families, program = (
            _present(declaration),
            declaration.families,
            compiled.program,
        )
        outer = Outer(compiled, _block(name, compiled, declaration, commodities))
        present = outer.link_rows[outer.link_rows >= 0]
        if (program.row_lower[present] != program.row_upper[present]).any():
            raise refusal(Cause.EDITED, "total_flow", "a row of {} is not an equation")
        rows, unserved = compiled.rows_of(self._demand_rows[name]), list[VarData]()
        if len(rows):
            commodities, unserved = _read_demand(compiled, commodities, rows)
        columns = [self._placeholders.columns(family, compiled) for family in families]
        cost = np.zeros(commodities.cost.shape)
        for family, own in zip(families, columns, strict=True):
            _check_unbuilt(self._model, family, outer, own)
            paid = np.append(program.cost, 0.0)[own]
            classes = np.unique(commodities.class_of[family.members])
            cost[classes] = paid[:-1] + paid[-1] * commodities.cost[classes]
        if cost.any() and commodities.paths is not None and commodities.pairs.allowed is not None:
            raise refusal(Cause.EDITED, "commodity", "each {} has given paths and costs of its own")
        commodities = replace(commodities, cost=cost)
        block, layout = _block(name, compiled, declaration, commodities, unserved), None
        if built := declaration.built():
            names = [f"{f.name}[{index}]" for f in families for index in range(len(f.members))]
            layout = Layout.of_declared(compiled, commodities, built, names)
            commodities, own_rows, own_columns = _recognised(compiled, block, layout, built)
            rows, columns = np.r_[rows, own_rows], [*columns, own_columns]
        block = replace(block, commodities=commodities)
        return _CheckedBlock(block, layout, rows, np.concatenate(columns))


def _recognised(
    compiled: Compiled, block: FlowBlock, layout: Layout, built: Mapping[int, Built]
) -> tuple[Commodities, Ints, Ints]:
    """As `BlockCheck.recognised`, with the binaries and rows of single paths."""
    if not (parts := {k: own.whole for k, own in built.items() if own.whole is not None}):
        return BlockCheck(Outer(compiled, block), block.commodities, layout).recognised()
    whole = WholeParts(compiled, parts)
    layout = layout._replace(missing={**layout.missing, **whole.refused})
    check = BlockCheck(Outer(whole.emptied(), block), block.commodities, layout)
    commodities, rows, columns = check.recognised()
    more_rows, more_columns = whole.of_all_but(commodities.refused)
    return commodities, np.r_[rows, more_rows], np.r_[columns, more_columns]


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
    if (link := first_true(link_rows < 0)) is not None:
        raise refusal(Cause.EDITED, f"total_flow[{link}]", "{} is missing or not active")
    pick = selection_matrix(columns, len(program.cost)).T
    expected = selection_matrix(np.append(link_rows, -1), program.row_count).T
    rows = sparse.coo_array(program.matrix @ pick + expected).row
    rows = np.r_[rows, program.nonlinear.row[(program.nonlinear.incidence @ pick).sum(axis=1) > 0]]
    if (row := first_of(rows)) is not None:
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
    if (row := first_of(rows[faulty])) is not None:
        raise refusal(Cause.EDITED, compiled.name_rows([row]), "{} has been changed")
    unserved = None
    if commodities.unserved is not None and len(elastic):
        kept = np.isin(commodities.unserved.links, elastic)
        parameters = {name: p[kept] for name, p in commodities.unserved.parameters.items()}
        unserved = replace(commodities.unserved, links=elastic, parameters=parameters)
    pairs = replace(commodities.pairs, amount=amount)
    variables = [compiled.variables[column] for column in matrix.indices]
    return replace(commodities, pairs=pairs, unserved=unserved), variables
