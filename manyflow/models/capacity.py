"""Continuous capacity design: add capacity to links, at a price, and route over them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from manyflow.algebra.box import Box
from manyflow.algebra.curvature import proved_convex
from manyflow.algebra.expression import Expr
from manyflow.arrays import Bools, Floats, Ints
from manyflow.costs.delays import BPR, FLOW, Columns, Cost, Kleinrock
from manyflow.costs.link_costs import CostLike, LinkCosts
from manyflow.instances.network import Demand, Network
from manyflow.models import verification
from manyflow.models.appraisal import appraised
from manyflow.models.base import BaseProblem, cost_identity, delays
from manyflow.models.change import Change
from manyflow.models.forms import Form
from manyflow.models.problem import Problem, nonconvexity
from manyflow.models.verification import Findings
from manyflow.program.commodities import Commodities
from manyflow.program.outer import Separable
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Solution

if TYPE_CHECKING:
    import pyomo.environ as pyo

_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class _Priced(Cost):
    """An investment at a price for each unit added."""

    name = "priced"

    def bind(self, columns: Columns) -> dict[str, Floats]:
        return {"capacity_price": columns.amount("capacity_price", None)}

    def delay(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return p["capacity_price"] * x


def with_trace_of_capacity(network: Network, demand: Demand) -> Network:
    """So that a link which is not built has a finite cost, and no room for even a small pair."""
    capacity = Columns(network, np.arange(network.link_count)).amount("capacity", None)
    capacity = np.maximum(capacity, min(1e-9 * demand.total, 1e-5 * demand.smallest))
    return replace(network, columns={**network.columns, "capacity": capacity})


@dataclass(frozen=True, eq=False, repr=False)
class CapacityDesign(BaseProblem):
    """Minimise the total delay plus the investment. Made by `manyflow.capacity_design`."""

    problem: Problem
    """At system optimum, with nothing added. A link that is not built has a trace of capacity."""
    most: Floats
    investment: LinkCosts
    """Its delay at a flow y is the cost of adding y."""
    bilevel: bool
    """Whether travellers choose their own routes."""

    keywords = Problem.keywords

    @classmethod
    def of(cls, problem: Problem, investment: CostLike | None, bilevel: bool) -> CapacityDesign:
        """With the limits, and without an `investment` the prices, of the link columns."""
        network = problem.network
        columns = Columns(network, np.arange(network.link_count))
        most = columns.read("most_added", None, default=np.inf)
        columns.require(most >= 0, "most_added is negative or not a number", most)
        if investment is None:
            price = columns.amount("capacity_price", None)
            columns.require((price > 0) | (most < np.inf), "capacity is free and unlimited", price)
        outlay = LinkCosts.bind(network, investment or _Priced(), "user", {})
        return cls(network, problem, most, outlay, bilevel)

    @property
    def price(self) -> Floats | None:
        """Per unit, if the investment is linear."""
        group = self.investment.groups[0]
        return group.parameters["capacity_price"] if isinstance(group.cost, _Priced) else None

    @property
    def link_columns(self) -> Mapping[str, Floats]:
        return {**self.problem.link_columns, "most_added": self.most}

    def varied(self, change: Change) -> CapacityDesign:
        problem = self.problem.varied(replace(change, columns={}))
        investment = self.investment.groups[0].cost if self.price is None else None

        def on(network: Network) -> CapacityDesign:
            network = with_trace_of_capacity(network, problem.demand)
            routing = Problem(network, problem.demand, problem.costs.rebound(network, {}))
            return self.of(routing, investment, self.bilevel)

        def read(network: Network) -> object:
            design = on(network)
            return (
                cost_identity(design.problem.costs),
                cost_identity(design.investment),
                design.most,
            )

        change.require_effect(read)
        return on(change.new_network())

    def summary(self) -> dict[str, str | int | float]:
        routing = self.problem.summary()
        return super().summary() | {name: routing[name] for name in ("total_demand", "cost")}

    def close_in(self, model: pyo.ConcreteModel, closed: Bools) -> None:
        """Travellers do not weigh a closed link against their own routes."""
        self.problem.close_in(model, closed)
        for block in model.commodity.values() if self.bilevel else ():
            for link in filter(closed.__getitem__, block.links):
                block.shortest[link].deactivate()

    def identity_beside_model(self) -> object:
        return self.problem.identity()

    def verify(self, solution: Solution, tolerance: float) -> Findings:
        """The flows must be a routing at the new capacities and, if bilevel, an equilibrium."""
        network, flow, faults = self.network, solution.flow, []
        assert flow is not None
        added = np.zeros(len(flow)) if solution.added is None else solution.added
        outside = np.maximum(-added, added - self.most)
        for link in verification.worst(outside, tolerance * (self.capacity + np.abs(added))):
            limits = f"outside 0 to {self.most[link]:.9g}"
            faults.append(f"{network.describe(link)} has {added[link]:.9g} added, {limits}")
        added, flow = added.clip(0), flow.clip(0)
        costs = self.costs(added, "user" if self.bilevel else "system")
        routing = replace(self.problem, costs=costs).verify(solution, tolerance)
        faults += routing.faults
        if self.bilevel and (saving := routing.relative_gap or 0) > tolerance:
            faults.append(f"this is no equilibrium: shortest paths would save {saving:.2e} of it")
        bound = None if faults or self.bilevel else self._lower_bound(flow)
        objective = self.total(flow, added).sum()
        return replace(routing, faults=faults, objective=objective, lower_bound=bound)

    def _lower_bound(self, flow: Floats) -> float | None:
        """From the tangent of the link costs at their best capacities, if those are convex."""
        projected, demand = self.projected, self.problem.demand
        price = projected.marginal(flow)
        if len(projected.nonconvex_links(demand.total)) or not (price >= 0).all():
            return None
        least = verification.pair_distances(self.network, demand, price) @ demand.amount
        return float(projected.value(flow).sum() + least - price @ flow)

    def costs(self, added: Floats, objective: str = "system") -> LinkCosts:
        costs = self.problem.costs.under(objective)
        groups = []
        for group in costs.groups:
            capacity = group.parameters["capacity"] + added[..., group.links]
            groups.append(replace(group, parameters={**group.parameters, "capacity": capacity}))
        return replace(costs, groups=groups)

    def total(self, flow: Floats, added: Floats) -> Floats:
        """Each link's part of the objective, which is infinite past a pole."""
        value = self.delay_cost(flow, added) + self.investment.delay(added)
        return np.nan_to_num(value, nan=np.inf, posinf=np.inf)

    def delay_cost(self, flow: Floats, added: Floats) -> Floats:
        """The same without the investment."""
        costs = self.costs(added)
        value = costs.value(flow)
        for group in costs.groups:
            beyond = flow[..., group.links] >= group.cost.pole(group.parameters)
            value[..., group.links] = np.where(beyond, np.inf, value[..., group.links])
        return np.nan_to_num(value, nan=np.inf, posinf=np.inf)

    @cached_property
    def widest(self) -> LinkCosts:
        return self.costs(np.minimum(self.most, 1e9 * self.problem.demand.total))

    @cached_property
    def projected(self) -> Projected:
        return Projected(self)

    def model(self, form: Form) -> pyo.ConcreteModel:
        """minimise    sum of link_cost[a](flow[a], capacity[a] + added[a]) + investment[a]
        subject to  the rows of routing, and 0 <= added[a] <= most_added[a]
        """
        import pyomo.environ as pyo

        from manyflow.algebra.to_pyomo import to_pyomo
        from manyflow.models.link_terms import add_parameters, by_link, remember_link_costs
        from manyflow.program.declared_parts import mutable

        if self.bilevel:
            form.among("arc")
        model, costs = self.problem.model(form, owner=self), self.problem.costs
        parameters = model.parameters
        most = parameters.most_added = mutable(model.links, self.most)
        parameters.investment = pyo.Block()
        add_parameters(parameters.investment, self.investment)
        model.added = pyo.Var(model.links, bounds={a: (0, most[a]) for a in model.links})
        poles = np.flatnonzero(np.isfinite(costs.pole)).tolist()
        model.spare, model.fits = pyo.Var(poles, within=pyo.NonNegativeReals), pyo.Constraint(poles)
        model.delay, model.investment = pyo.Expression(model.links), pyo.Expression(model.links)
        for a, cost, own in by_link(parameters, costs):
            flow, capacity = model.flow[a], own["capacity"] + model.added[a]
            flow.setub(None)
            if a in model.spare:  # A solver keeps to bounds, and so never crosses the pole.
                model.fits[a] = flow + model.spare[a] == capacity
                capacity = flow + model.spare[a]
            values = own | {FLOW: flow, "capacity": capacity}
            model.delay[a] = to_pyomo(cost.delay, values) + parameters.surcharge[a]
            model.link_cost[a] = to_pyomo(cost.value, values) + parameters.surcharge[a] * flow
        remember_link_costs(model)
        for a, investment, own in by_link(parameters.investment, self.investment):
            model.investment[a] = to_pyomo(investment.delay, own | {FLOW: model.added[a]})
        model.cost.expr += pyo.quicksum(model.investment.values())
        if self.bilevel:
            self._add_equilibrium(model)
        return model

    def _add_equilibrium(self, model: pyo.ConcreteModel) -> None:
        """No link shortens a distance, and travellers pay no more than their distances."""
        import pyomo.environ as pyo

        network, demand, least = self.network, self.problem.demand, []
        for k, block in model.commodity.items():
            block.distance = pyo.Var(block.nodes, within=pyo.NonNegativeReals)
            at = {block.origin: 0, **block.distance}
            block.shortest = pyo.Constraint(block.links)
            for a in block.links:
                tail, head = network.names[[network.tail[a], network.head[a]]].tolist()
                block.shortest[a] = at[head] <= at[tail] + model.delay[a]
            for pair in range(*demand.first_pair[k : k + 2]):
                least.append(
                    model.parameters.demand[pair] * at[network.names[demand.destination[pair]]]
                )
        model.equilibrium = pyo.Constraint(
            expr=sum(model.link_cost.values()) <= (1 + 1e-7) * sum(least)
        )

    def with_leader(self) -> pyo.ConcreteModel:
        import pyomo.environ as pyo

        from manyflow.algebra.to_pyomo import to_pyomo
        from manyflow.models.link_terms import add_parameters, by_link
        from manyflow.models.travel_time import total_time
        from manyflow.program.leader import Leader

        model = self.problem.under("user").finished_model(Form())
        leader = model.leader = Leader()
        links = np.flatnonzero(self.most > 0).tolist()
        leader.added = pyo.Var(links, bounds={a: (0, float(self.most[a])) for a in links})
        add_parameters(leader, self.investment)
        terms = [total_time(model), pyo.sum_product(model.parameters.surcharge, model.flow)]
        for a, investment, own in by_link(leader, self.investment):
            added = leader.added[a] if self.most[a] > 0 else 0
            model.parameters.capacity[a] += added
            terms.append(to_pyomo(investment.delay, own | {FLOW: added}))
        leader.cost = pyo.Objective(expr=pyo.quicksum(terms))
        return model

    def flow_program(self) -> FlowProgram:
        demand = self.problem.demand
        obstacle = nonconvexity(self.network, self.projected.nonconvex_links(demand.total))
        separable = Separable(self.widest, obstacle, investment=self, bilevel=self.bilevel)
        return self._program(Commodities.of(self.network, demand), separable)

    def describe(self, solution: Solution, model: pyo.ConcreteModel | None) -> Solution:
        """Unless the solution or its model says otherwise, each link gets the best capacity."""
        flow, added = solution.flow, solution.added
        assert flow is not None
        if model is not None:
            from manyflow.program.declared_parts import declared_variables
            from manyflow.program.loading import values_of

            added = values_of(declared_variables(model, "added").values())
        elif added is None:
            added = self.projected.added(flow)
        solution = replace(solution, added=added, unit_costs=delays(self.costs(added), flow, model))
        return appraised(solution, self.network, self.problem.costs, model)

    def present(self, model: pyo.ConcreteModel) -> CapacityDesign:
        from manyflow.models.link_terms import present_costs, present_values

        return replace(
            self,
            problem=self.problem.present(model),
            most=present_values(model, "parameters.most_added", self.most),
            investment=present_costs(model, self.investment, "parameters.investment"),
        )


@dataclass(frozen=True, eq=False)
class Projected:
    """Link costs in the flows alone: each link gets the capacity that is best for its flow."""

    design: CapacityDesign

    def added(self, flow: Floats) -> Floats:
        design, costs = self.design, self.design.problem.costs
        if (
            design.price is None
            or len(costs.groups) > 1
            or type(costs.groups[0].cost) not in (BPR, Kleinrock)
        ):
            return self._searched(flow)
        p, price = costs.groups[0].parameters, np.maximum(design.price, 1e-300)
        if isinstance(costs.groups[0].cost, BPR):
            wanted = flow * (p["free_flow_time"] * p["b"] * p["power"] / price) ** (
                1 / (p["power"] + 1)
            )
        else:
            wanted = flow + np.sqrt(flow / price) - p["epsilon"]
        return np.clip(wanted - p["capacity"], 0, design.most)

    def _searched(self, flow: Floats) -> Floats:
        """The best of a geometric grid, refined by golden sections."""
        design = self.design

        def total(added: Floats) -> Floats:
            return design.total(np.broadcast_to(flow, added.shape), added)

        top = np.minimum(design.most, 1e4 * np.maximum(flow, 1e-6 * design.problem.demand.total))
        grid = np.multiply.outer(np.r_[0, np.geomspace(1e-8, 1, 40)], top)
        best = total(grid).argmin(axis=0)[None]
        low, high = (
            np.take_along_axis(grid, np.clip(best + side, 0, 40), 0)[0] for side in (-1, 1)
        )
        for _ in range(40):
            inner = np.array([high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)])
            left, right = total(inner)
            low, high = (
                np.where(left < right, low, inner[0]),
                np.where(left < right, inner[1], high),
            )
        ends = np.array([0 * top, top, high])
        return np.take_along_axis(ends, total(ends).argmin(axis=0)[None], 0)[0]

    def value(self, flow: Floats) -> Floats:
        return self.design.total(flow, self.added(flow))

    def marginal(self, flow: Floats) -> Floats:
        """By the envelope theorem, the marginal cost at the best capacity."""
        flow = np.maximum(flow, 1e-9 * self.design.problem.demand.total)
        return self.design.costs(self.added(flow)).marginal(flow)

    def curvature(self, flow: Floats) -> Floats:
        step = 1e-4 * (flow + 1e-3 * self.design.problem.demand.total)
        return np.maximum(self.marginal(flow) - self.marginal(flow - step), 0) / step

    def nonconvex_links(self, most_flow: float) -> Ints:
        """Those whose cost is not proved convex in flow and capacity together.

        The least of a jointly convex function over one variable is convex in the other.
        """
        design, none = self.design, np.zeros(len(self.design.most))
        costs, convex = design.costs(none), np.ones(len(none), dtype=bool)
        for group in costs.groups:
            constants, links = dict(group.parameters), group.links
            capacity = constants.pop("capacity")
            ranges = {
                FLOW: (none[links], np.minimum(design.widest.limit[links], most_flow)),
                "capacity": (capacity, capacity + design.most[links]),
            }
            convex[links] &= proved_convex(group.value, Box(ranges, constants))
        for group in design.investment.groups:
            added = {FLOW: (none[group.links], design.most[group.links])}
            convex[group.links] &= proved_convex(group.delay, Box(added, group.parameters))
        fixed = design.most == 0
        convex[fixed] = ~np.isin(np.flatnonzero(fixed), costs.nonconvex_links(most_flow))
        return np.flatnonzero(~convex)
