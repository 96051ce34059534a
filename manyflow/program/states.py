"""The blocks `scenario[s]` and `failure[s, a]` of a design, which are built only when touched.

One that was never built cannot have been edited, so its rows join the outer program as arrays.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base import BlockData, VarData
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from manyflow.arrays import Ints, offsets, selection_matrix
from manyflow.deadline import check_deadline
from manyflow.program.declaration import Declaration
from manyflow.program.declared_parts import declared_part, mutable
from manyflow.program.deferred import DeferredBlock, DeferredSum
from manyflow.program.flow_block import FlowBlock
from manyflow.program.operation import Operation
from manyflow.program.outline import Outline
from manyflow.program.scenario_flows import INTACT
from manyflow.solvers.compile import Compiled, ExpressionRow

State = tuple[int, int]
"""A scenario, and the link that has failed or `INTACT`."""


class HasStates(Protocol):
    @property
    def states(self) -> Sequence[Any]: ...

    def operation(self, state: Any) -> Operation: ...


class Stated(NamedTuple):
    """A program with the states that were never built, and what stood in for them."""

    compiled: Compiled
    blocks: list[FlowBlock]
    rows: Ints
    columns: Ints


@dataclass(eq=False)
class States:
    problem: HasStates
    bought: Sequence[NumericValue]
    """For each link: whether it is open, or the capacity that is added to it."""
    open: Sequence[VarData]
    strong: bool
    built: dict[State, BlockData] = field(default_factory=dict)
    _operations: dict[State, Operation] = field(default_factory=dict)
    _declarations: dict[State, Declaration] = field(default_factory=dict)

    def add_blocks(self, model: BlockData) -> None:
        self._block, states = model, self.problem.states
        model.scenarios = pyo.Set(initialize=[s for s, link in states if link == INTACT])
        model.failures = pyo.Set(initialize=[(s, a) for s, a in states if a != INTACT], dimen=2)
        model.scenario = self._scenario = DeferredBlock(model.scenarios, self)
        model.failure = self._failure = DeferredBlock(model.failures, self)
        self._always = pyo.Var(name="always", within=pyo.Binary, bounds=(1, 1), initialize=1)
        self._placeholders = pyo.Var(range(len(model.scenarios)), name="scenario[:].cost")
        self._always.construct()
        self._placeholders.construct()

    def cost(self, scenario: int) -> DeferredSum:
        return DeferredSum(self, scenario, f"scenario[{scenario}].cost")

    def shown(self, scenario: int) -> NumericValue:
        """A scenario's cost if it has been built, and otherwise a placeholder."""
        block = self.built.get((scenario, INTACT))
        return self._placeholders[scenario] if block is None else declared_part(block, "cost")

    def whole_sum(self, key: int) -> NumericValue:
        self._scenario[key]
        return self.shown(key)

    def check_size(self) -> None:
        """Their commodities are checked when those are built."""

    def operation(self, state: State) -> Operation:
        if state not in self._operations:
            self._operations[state] = self.problem.operation(self._named[state])
        return self._operations[state]

    @cached_property
    def _named(self) -> dict[State, Any]:
        return {state: state for state in self.problem.states}

    def declaration(self, state: State) -> Declaration:
        """It exists before its block does, to hold the latest solution."""
        if state not in self._declarations:
            commodities = self.operation(state).commodities
            own = Declaration(Outline(commodities.network), commodities, is_state=True)
            own.open = [*self.open, *[self._always] * (len(commodities.cost.T) - len(self.open))]
            own.strong = self.strong and bool(self.open)
            self._declarations[state] = own
        return self._declarations[state]

    def build(self, block: BlockData, index: Any) -> None:
        """flow[a] <= capacity[a] * open[a]                                          forcing[a]

        or, with modules, load[a] <= capacity[a] + added[a]                          capacity[a]
        """
        state = index if isinstance(index, tuple) else (index, INTACT)
        operation, declaration = self.operation(state), self.declaration(state)
        links, real = range(len(operation.unit_cost)), range(len(operation.installed))
        declaration.begin(block)
        parameters, most = block.parameters, operation.most.tolist()
        parameters.unit_cost = mutable(links, operation.unit_cost)
        parameters.capacity = mutable(real, operation.factor if self.open else operation.installed)
        block.flow = pyo.Var(links, bounds={a: (0, most[a]) for a in links})
        family = declaration.add_commodities(block)
        declaration.add_total_flow(block, family.loads())
        block.add_component(self._row_name, rows := pyo.Constraint(real))
        for a in operation.leaders.tolist():
            load = pyo.quicksum(block.flow[b] for b in sorted({a, int(operation.partner[a])}))
            if self.open:
                rows[a] = load <= parameters.capacity[a] * self.bought[a]
            else:
                rows[a] = load <= parameters.capacity[a] + self.bought[a]
        own = family.cost() if operation.commodities.cost.any() else 0
        routing = pyo.quicksum(parameters.unit_cost[a] * block.flow[a] for a in links)
        block.cost = pyo.Expression(expr=routing + own)
        block.unserved = pyo.Expression(
            expr=pyo.quicksum(block.flow[a] for a in links[len(real) :])
        )
        declaration.finish(block)
        if declaration.routes is not None:
            loads = declaration.commodity_flows().sum(axis=0).tolist()
            for flow, load in zip(block.flow.values(), loads, strict=True):
                flow.set_value(load, skip_validation=True)
        self.built[state] = block

    @property
    def _row_name(self) -> str:
        return "forcing" if self.open else "capacity"

    def name(self, state: State, model: BlockData) -> str:
        """That of its block, within a model."""
        (scenario, link), block = state, self._block
        prefix = "" if block is model else f"{block.getname(True, relative_to=model)}."
        return prefix + (
            f"scenario[{scenario}]" if link == INTACT else f"failure[{scenario},{link}]"
        )

    def names(self, model: BlockData) -> list[str]:
        return [self.name(state, model) for state in self.problem.states]

    @property
    def example(self) -> FlowBlock:
        """Another block must be stated like this one, to lie beside the states."""
        return FlowBlock(self.operation((0, INTACT)).commodities, open_columns=np.zeros(1, int))

    def unbuilt(self) -> list[State]:
        """Of those that the model still has."""
        scenarios, failures = (
            sorted(blocks.unbuilt) if blocks.active and blocks.parent_block() is not None else []
            for blocks in (self._scenario, self._failure)
        )
        return [*((scenario, INTACT) for scenario in scenarios), *failures]

    @property
    def columns(self) -> list[VarData]:
        """The variables that must have columns, whether or not a row uses them."""
        return [*self.open, self._always]

    @cached_property
    def rows(self) -> list[ExpressionRow]:
        """To be compiled with the model, since the states that were never built depend on them."""
        return [ExpressionRow(bought.name, bought) for bought in self.bought]

    def build_entangled(self, compiled: Compiled) -> bool:
        """Build the scenarios whose cost is in a row or a nonlinear term. Says if there are any."""
        program, columns = compiled.program, compiled.columns_of(self._placeholders.values())
        used = np.r_[program.matrix.indices, program.nonlinear.combinations.indices]
        wanted = np.flatnonzero(np.isin(columns, used)).tolist()
        for scenario in wanted:
            self._scenario[scenario]
        return bool(wanted)

    def stated(self, compiled: Compiled) -> Stated:
        """With each unbuilt state's link flows, link rows and capacity rows."""
        program, states = compiled.program, self.unbuilt()
        rows, placeholders = (
            compiled.rows_of(self.rows),
            compiled.columns_of(self._placeholders.values()),
        )
        if not states:
            return Stated(compiled, [], rows, placeholders)
        check_deadline("building the model")
        operations, weights = (
            [*map(self.operation, states)],
            np.append(program.cost, 0.0)[placeholders],
        )
        weight = [weights[scenario] * (link == INTACT) for scenario, link in states]
        first = offsets([len(own.unit_cost) for own in operations])
        count, (height, width) = first[-1], program.matrix.shape

        def joined(values: Any) -> np.ndarray:
            return np.concatenate([values(own) for own in operations])

        leaders = joined(lambda own: own.leaders)
        start = np.repeat(first[:-1], [len(own.leaders) for own in operations])
        partners = joined(lambda own: own.partner[own.leaders])
        loads = selection_matrix(start + leaders, count)
        loads += selection_matrix(np.where(partners == leaders, -1, start + partners), count)
        factor = joined(lambda own: own.factor[own.leaders])
        buying = sparse.diags_array(-factor) @ program.matrix[rows[leaders]]
        room = (
            joined(lambda own: own.installed[own.leaders])
            - factor * program.row_lower[rows[leaders]]
        )
        cost, nothing = (
            np.repeat(weight, np.diff(first)) * joined(lambda own: own.unit_cost),
            np.zeros(count),
        )
        program = program.with_columns(
            cost, nothing, joined(lambda own: own.most), sparse.csr_array((height, count))
        )
        program = program.with_rows(
            sparse.eye_array(count, width + count, k=width), nothing, nothing
        )
        program = program.with_rows(sparse.hstack([buying, loads]), room - np.inf, room)

        flows = pyo.Var(range(count), name="a scenario's flow")
        flows.construct()
        self._flows = flows  # A variable without its component has no name.
        names = [self.name(state, compiled.block) for state in states]
        new_rows = [
            *(
                f"{name}.total_flow[{a}]"
                for name, own in zip(names, operations, strict=True)
                for a in range(len(own.unit_cost))
            ),
            *(
                f"{name}.{self._row_name}[{a}]"
                for name, own in zip(names, operations, strict=True)
                for a in own.leaders.tolist()
            ),
        ]
        opened = compiled.columns_of(self.columns)
        blocks = [
            FlowBlock(
                replace(own.commodities, cost=share * own.commodities.cost),
                flow_columns=width + np.arange(begin, end),
                link_rows=height + np.arange(begin, end),
                open_columns=opened[np.arange(end - begin).clip(max=len(self.open))],
                name=name,
            )
            for own, share, name, begin, end in zip(
                operations, weight, names, first, first[1:], strict=False
            )
        ]
        compiled = replace(
            compiled,
            program=program,
            variables=[*compiled.variables, *flows.values()],
            constraints=[*compiled.constraints, *(ExpressionRow(name, None) for name in new_rows)],
        )
        return Stated(compiled, blocks, rows, placeholders)


@dataclass(eq=False)
class TwoStageDeclaration(Declaration):
    """That of a design, whose scenarios and failures have declarations of their own."""

    states: States = field(init=False)
