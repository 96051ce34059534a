"""The one declaration of commodity blocks, which every model of a network shares.

    flow[a] = sum over k of what commodity k puts on link a               total_flow[a]
    commodity k delivers its demand                                       commodity[k].balance

A block that was never built cannot have been edited, so a large model builds none until it must.
No component has a rule that is a closure, so that a model can be pickled for another process.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from manyflow.arrays import Floats, Ints
from manyflow.deadline import check_deadline
from manyflow.program.commodities import Commodities
from manyflow.program.declared_parts import remember_parts, remember_variables
from manyflow.program.deferred import DeferredBlock, DeferredSum, unlisted
from manyflow.program.flow_block import FlowBlock
from manyflow.program.implied_bounds import ImpliedBounds
from manyflow.program.obstacle import Refusal, Unproved
from manyflow.program.outer import Outer
from manyflow.program.outline import Outline
from manyflow.program.routes import Routes
from manyflow.program.whole_rows import WholeRows

OWN_COSTS = -1
"""The key of the sum of the commodities' own costs. Any other sum's key is its link."""
_BUILT_AT_ONCE = 20_000  # Variables.


class Built(NamedTuple):
    """The members of a block, whatever has become of it since."""

    block: BlockData
    flow: dict[int, VarData]
    balance: dict[int, ConstraintData]
    """By node. In path form the one row is that of the destination."""
    forcing: dict[int, ConstraintData]
    cost: NumericValue | None
    whole: WholeRows | None = None
    """If it takes a single path."""

    def members(self) -> list[VarData | ConstraintData]:
        return [*self.flow.values(), *self.balance.values(), *self.forcing.values()]


class Derived(Protocol):
    """Limits that a formulation works out from its data, so that an edit may outdate them."""

    def refit(self, read: Callable[[], tuple[FlowBlock, Outer]]) -> Unproved | None:
        """Widen them until they cut off no optimum. `read` gives the formulation's own block, and
        the outer program of the whole model.

        Returns what is known of the solutions beyond them, where that cannot be proved.
        """


@dataclass(eq=False)
class Declaration:
    """What a model was made from, and the members that were made for it."""

    problem: Outline
    commodities: Commodities | None = None
    flow: Sequence[VarData] = ()
    link_rows: Sequence[ConstraintData] = ()
    open: Sequence[VarData] = ()
    strong: bool = False
    """Whether each commodity has forcing rows of its own."""
    implied: ImpliedBounds | None = None
    """The bounds of a design's commodities."""
    derived: Derived | None = None
    families: list[Family] = field(default_factory=list)
    parts: list[Component] = field(default_factory=list)
    """Every component that was declared, so that it outlives its deletion."""
    routes: Routes | None = None
    """The latest solution, for the blocks that are built after it."""
    is_state: bool = False
    """Whether it is that of a scenario or a failure, within a design."""

    @staticmethod
    def of(model: pyo.ConcreteModel) -> Declaration | None:
        return getattr(model, "_declaration", None)

    @staticmethod
    def within(model: BlockData) -> dict[str, tuple[BlockData, Declaration]]:
        """The formulated models among a model and its active blocks, by their names in it."""
        with unlisted():
            blocks = [model, *model.component_data_objects(pyo.Block, active=True)]
        return {
            "" if block is model else block.getname(True, relative_to=model): (block, declaration)
            for block in blocks
            if (declaration := Declaration.of(block)) is not None
        }

    def new_model(self, name: str) -> pyo.ConcreteModel:
        self.begin(model := pyo.ConcreteModel(name=name))
        return model

    def begin(self, block: BlockData) -> None:
        block._declaration = self
        block.links = pyo.Set(initialize=range(self.problem.network.link_count))
        block.parameters = pyo.Block()

    def add_commodities(
        self, parent: BlockData, demand: Iterable[NumericValue] = (), members: range | None = None
    ) -> Family:
        """`parent.commodity[k]` for some commodities, or all, whose pairs have this `demand`."""
        assert self.commodities is not None
        members = range(len(self.commodities)) if members is None else members
        self.families.append(family := Family(self, self.commodities, members, list(demand)))
        parent.commodities = pyo.Set(initialize=range(len(members)))
        parent.commodity = family.blocks = DeferredBlock(parent.commodities, family)
        family.name = family.blocks.name
        return family

    def add_total_flow(self, model: pyo.ConcreteModel, load: Sequence[NumericValue]) -> None:
        model.total_flow = pyo.Constraint(model.links)
        self.add_link_rows(model.flow, model.total_flow, load)

    def add_link_rows(
        self, flow: pyo.Var, rows: pyo.Constraint, load: Sequence[NumericValue]
    ) -> None:
        """The members of `flow` are those of the next links."""
        for link, (index, variable) in enumerate(flow.items(), len(self.flow)):
            check_deadline("building the model")
            rows[index] = variable == load[link]
        self.flow, self.link_rows = [*self.flow, *flow.values()], [*self.link_rows, *rows.values()]

    def finish(self, model: pyo.ConcreteModel) -> None:
        """Remember the components as they were declared."""
        with unlisted():
            for block in model.block_data_objects():
                self.parts += remember_parts(block)
                remember_variables(block)

    def build_if_small(self) -> None:
        if self.commodities is not None and self.commodities.size <= _BUILT_AT_ONCE:
            for family in self.families:
                family.blocks.build()

    def built(self) -> dict[int, Built]:
        return {k: built for family in self.families for k, built in sorted(family.built.items())}

    def load_routes(self, routes: Routes | None) -> None:
        """Set the flows of the commodities that have routes, now or when they are built."""
        self.routes = routes
        for commodity, built in self.built().items():
            self.set_flows(commodity, built)

    def commodity_flows(self) -> Floats:
        """Commodities with supplies by links, at the solution that the model holds."""
        assert self.commodities is not None
        known = None if self.routes is None else self.routes.by_class
        flows = np.zeros(self.commodities.cost.shape) if known is None else known.copy()
        for commodity, built in self.built().items():
            flows[commodity, list(built.flow)] = [own.value or 0.0 for own in built.flow.values()]
        return flows

    def set_flows(self, commodity: int, built: Built) -> None:
        if self.routes is not None and (flows := self.routes.flows(commodity)) is not None:
            for index, variable in built.flow.items():
                variable.set_value(flows.get(index, 0.0), skip_validation=True)
            for index, variable in built.whole.uses.items() if built.whole else ():
                variable.set_value(int(flows.get(index, 0.0) > 0), skip_validation=True)


@dataclass(eq=False)
class Family:
    """The commodities of one indexed block."""

    declaration: Declaration
    commodities: Commodities
    members: range
    demand: list[NumericValue]
    """For each of their pairs, a parameter or an expression. Fixed supplies need none."""
    name: str = ""
    offered: list[NumericValue] | None = None
    """What each pair sends on its single path if it is served, where it need not be."""
    blocks: DeferredBlock = field(init=False)
    built: dict[int, Built] = field(default_factory=dict)

    def loads(self) -> list[DeferredSum]:
        """What they put on each link."""
        links = range(self.commodities.network.link_count)
        return [DeferredSum(self, link, f"{self.name}[:].flow[{link}]") for link in links]

    def cost(self) -> DeferredSum:
        """The sum of their own costs."""
        return DeferredSum(self, OWN_COSTS, f"{self.name}[:].cost")

    @property
    def pairs(self) -> range:
        return range(*self.commodities.first_pair[[self.members.start, self.members.stop]])

    def check_size(self) -> None:
        if (obstacle := self.commodities.too_large) is not None:
            raise Refusal(obstacle)

    def terms(self) -> dict[int, list[NumericValue]]:
        """Those of each sum that come from the blocks that exist."""
        terms = defaultdict(list)
        for commodity, built in sorted(self.built.items()):
            check_deadline("building the model")
            links, indices = self.commodities.uses(commodity)
            for link, index in zip(links.tolist(), indices.tolist(), strict=True):
                terms[link].append(built.flow[index])
            if built.cost is not None:
                terms[OWN_COSTS].append(built.cost)
        return terms

    def whole_sum(self, key: int) -> NumericValue:
        check_deadline("building the model")
        return pyo.quicksum(self._all_terms[key])

    @cached_property
    def _all_terms(self) -> dict[int, list[NumericValue]]:
        self.build_all()
        with PauseGC():
            return self.terms()

    def build_all(self) -> None:
        if len(self.built) < len(self.members):
            self.check_size()
        with PauseGC():
            for commodity in self.members:
                self.require(commodity)

    def require(self, commodity: int) -> Built:
        """Build it if need be, even if the model has lost the blocks: it still has their flows."""
        if commodity not in self.built:
            check_deadline("building the model")
            index = commodity - self.members.start
            if self.blocks.builder is self:
                self.blocks[index]
            else:  # A clone shares the deleted blocks of its original.
                self.build(pyo.Block(concrete=True), index)
        return self.built[commodity]

    def build(self, block: BlockData, index: int) -> None:
        commodity, commodities = self.members[index], self.commodities
        if commodities.paths is not None:
            balance = self._on_paths(block, commodity, commodities.paths.of_pair(commodity))
        elif commodities.supply is None:
            balance = self._from_origin(block, commodity)
        else:
            balance = self._from_sources(block, commodity, commodities.supply[commodity].tolist())
        forcing = {}
        if self.declaration.strong:
            block.forcing = pyo.Constraint(block.links)
            for link, own in block.flow.items():
                if (opened := self.declaration.open[link]).parent_block() is not None:
                    block.forcing[link] = own <= own.upper * opened
            forcing = dict(block.forcing.items())
        if self.declaration.implied is not None:
            self.declaration.implied.remember(commodity, block, balance)
        whole = self._whole_rows(block, index) if commodities.pairs.single_path else None
        self.declaration.parts += remember_parts(block)
        flow, cost = dict(block.flow.items()), block.component("cost")
        self.built[commodity] = Built(block, flow, balance, forcing, cost, whole)
        self.declaration.set_flows(commodity, self.built[commodity])

    def _whole_rows(self, block: BlockData, index: int) -> WholeRows:
        """Each commodity is one pair."""
        pairs, pair, amounts = (
            self.commodities.pairs,
            self.members[index],
            self.offered or self.demand,
        )
        amount = amounts[index] if amounts else float(pairs.amount[pair])
        limits = pairs.allowed if self.commodities.paths is None else None
        return WholeRows.add_to(block, amount, limits, pair)

    def _on_paths(
        self, block: BlockData, pair: int, paths: list[tuple[int, ...]]
    ) -> dict[int, ConstraintData]:
        pairs, names = self.commodities.pairs, self.commodities.network.names
        ends = [pairs.origin[pair], pairs.destination[pair]]
        block.origin, block.destination = names[ends].tolist()
        block.paths = tuple(paths)
        block.flow = pyo.Var(range(len(paths)), within=pyo.NonNegativeReals)
        block.balance = pyo.Constraint(
            expr=pyo.quicksum(block.flow.values()) == self.demand[pair - self.pairs.start]
        )
        return {int(ends[1]): block.balance}

    def _from_origin(self, block: BlockData, commodity: int) -> dict[int, ConstraintData]:
        """What enters a node and does not leave is its demand. The origin's row is implied."""
        pairs, names = self.commodities.pairs, self.commodities.network.names
        own, first = self.commodities.pairs_of(commodity), self.pairs.start
        wanted = {int(pairs.destination[pair]): self.demand[pair - first] for pair in own}
        origin, links = pairs.origin[own.start], self.commodities.uses(commodity)[0]
        block.origin = names[[origin]].tolist()[0]
        block.links = pyo.Set(initialize=links.tolist())
        entering, leaving = self._at_nodes(links)
        nodes = [node for node in entering if node != origin]
        block.nodes = pyo.Set(initialize=names[nodes].tolist(), dimen=None)
        block.flow = pyo.Var(block.links, within=pyo.NonNegativeReals)
        block.balance = pyo.Constraint(block.nodes)
        for node, name in zip(nodes, block.nodes, strict=True):
            inflow = pyo.quicksum(block.flow[a] for a in entering[node])
            outflow = pyo.quicksum(block.flow[a] for a in leaving[node])
            block.balance[name] = inflow - outflow == wanted.get(node, 0)
        return dict(zip(nodes, block.balance.values(), strict=True))

    def _from_sources(
        self, block: BlockData, commodity: int, supply: list[float]
    ) -> dict[int, ConstraintData]:
        """What leaves a node and did not enter is its supply. Its costs and bounds are its own."""
        commodities, links = self.commodities, self.commodities.uses(commodity)[0]
        cost = {a: float(commodities.cost[commodity, a]) for a in links.tolist()}
        if (implied := self.declaration.implied) is None:
            bounds = {a: (0, float(commodities.bound[commodity, a])) for a in links.tolist()}
        else:
            bounds = {a: (0, implied.bound(commodity, a)) for a in links.tolist()}
        block.links = pyo.Set(initialize=links.tolist())
        block.unit_cost = pyo.Param(block.links, initialize=cost, mutable=True)
        block.flow = pyo.Var(block.links, bounds=bounds)
        entering, leaving = self._at_nodes(links)
        nodes = sorted({*entering, *leaving, *np.flatnonzero(supply).tolist()})
        if self.demand:
            amount = self.demand[commodity]
            supply = [amount if own > 0 else -amount if own < 0 else 0.0 for own in supply]
        block.balance = pyo.Constraint(commodities.network.names[nodes].tolist())
        for node, name in zip(nodes, block.balance.index_set(), strict=True):
            net = [block.flow[a] for a in leaving[node]] + [-block.flow[a] for a in entering[node]]
            # A supply at a node with no usable link must still be a row, which cannot be met.
            outflow = pyo.quicksum(net) if net else 0 * self.declaration.flow[0]
            block.balance[name] = outflow == supply[node]
        block.cost = pyo.Expression(
            expr=pyo.quicksum(block.unit_cost[a] * block.flow[a] for a in block.links)
        )
        return dict(zip(nodes, block.balance.values(), strict=True))

    def _at_nodes(self, links: Ints) -> tuple[dict[int, list[int]], dict[int, list[int]]]:
        """The links that enter each node, and those that leave it."""
        network, entering, leaving = self.commodities.network, defaultdict(list), defaultdict(list)
        ends = zip(network.tail[links].tolist(), network.head[links].tolist(), strict=True)
        for link, (tail, head) in zip(links.tolist(), ends, strict=True):
            leaving[tail].append(link)
            entering[head].append(link)
        return entering, leaving
