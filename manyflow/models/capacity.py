"""Continuous capacity design: add capacity to links, at a price, and route over them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from manyflow.algebra.expression import substitute, symbol
from manyflow.arrays import Floats, Ints
from manyflow.costs.delays import BPR, FLOW, Columns, Kleinrock, Polynomial
from manyflow.costs.link_costs import CostLike, LinkCosts
from manyflow.errors import choose
from manyflow.instances.network import Network
from manyflow.models import verification
from manyflow.models.base import cost_identity
from manyflow.models.change import Change
from manyflow.models.extension import Extension, values_of
from manyflow.models.problem import Problem
from manyflow.models.verification import Findings
from manyflow.structure.solution import Solution

_GOLDEN = (5**0.5 - 1) / 2


def with_trace_of_capacity(network: Network, total_demand: float) -> Network:
    """So that a link which is not built has a finite cost."""
    capacity = Columns(network, np.arange(network.link_count)).amount("capacity", None)
    capacity = np.maximum(capacity, 1e-9 * total_demand)
    return replace(network, columns={**network.columns, "capacity": capacity})


@dataclass(frozen=True, eq=False, repr=False)
class CapacityDesign(Extension):
    """Minimise the total delay plus the investment. Made by `manyflow.capacity_design`."""

    problem: Problem
    """At system optimum, with nothing added. A link that is not built has a trace of capacity."""
    most: Floats
    investment: LinkCosts
    """Its delay at a flow y is the cost of adding y."""
    price: Floats | None
    """Per unit, if the investment is linear."""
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
        price = columns.amount("capacity_price", None) if investment is None else None
        if price is not None:
            columns.require((price > 0) | (most < np.inf), "capacity is free and unlimited", price)
        outlay = LinkCosts.bind(network, investment or Polynomial([0, price]), "user", {})
        return cls(network, problem, most, outlay, price, bilevel)

    @property
    def link_columns(self) -> Mapping[str, Floats]:
        return {**self.problem.link_columns, "most_added": self.most}

    def varied(self, change: Change) -> CapacityDesign:
        problem = self.problem.varied(replace(change, columns={}))
        investment = self.investment.groups[0].cost if self.price is None else None

        def on(network: Network) -> CapacityDesign:
            network = with_trace_of_capacity(network, problem.demand.total)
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
        groups = [
            replace(
                g,
                parameters={
                    **g.parameters,
                    "capacity": g.parameters["capacity"] + added[..., g.links],
                },
            )
            for g in costs.groups
        ]
        return replace(costs, groups=groups)

    def total(self, flow: Floats, added: Floats) -> Floats:
        """Each link's part of the objective, which is infinite past a pole."""
        costs = self.costs(added)
        value = costs.value(flow) + self.investment.delay(added)
        for group in costs.groups:
            beyond = flow[..., group.links] >= group.cost.pole(group.parameters)
            value[..., group.links] = np.where(beyond, np.inf, value[..., group.links])
        return np.nan_to_num(value, nan=np.inf, posinf=np.inf)

    @cached_property
    def widest(self) -> Problem:
        return replace(
            self.problem, costs=self.costs(np.minimum(self.most, 1e9 * self.problem.demand.total))
        )

    @cached_property
    def projected(self) -> Projected:
        return Projected(self)

    def _build(self, form: str) -> Any:
        """The routing model with `added[a]` and, if bilevel, the equilibrium as rows."""
        import pyomo.environ as pyo

        from manyflow.algebra.to_pyomo import to_pyomo
        from manyflow.models.pyomo_model import formulate

        if self.bilevel:
            choose({"arc": None}, form, "form")
        model, costs, most = formulate(self.problem, form), self.problem.costs, self.most.tolist()
        model.added = pyo.Var(model.links, bounds=lambda _, link: (0, most[link]))
        poles = np.flatnonzero(np.isfinite(costs.pole)).tolist()
        model.spare, model.fits = pyo.Var(poles, within=pyo.NonNegativeReals), pyo.Constraint(poles)
        model.delay, model.investment = pyo.Expression(model.links), pyo.Expression(model.links)
        for link, flow in model.flow.items():
            group = costs.groups[costs.group_of[link]]
            values = {name: model.parameters.component(name)[link] for name in group.parameters}
            values |= {FLOW: flow, "capacity": values["capacity"] + model.added[link]}
            flow.setub(None)
            if link in model.spare:  # A solver keeps to bounds, and so never crosses the pole.
                model.fits[link] = flow + model.spare[link] == values["capacity"]
                values["capacity"] = flow + model.spare[link]
            surcharge = model.parameters.surcharge[link]
            model.delay[link] = to_pyomo(group.delay, values) + surcharge
            model.link_cost[link] = to_pyomo(group.value, values) + surcharge * flow
        for group in self.investment.groups:
            for i, link in enumerate(group.links.tolist()):
                numbers = {name: float(column[i]) for name, column in group.parameters.items()}
                outlay = substitute(group.delay, numbers | {FLOW: symbol("y")})
                model.investment[link] = to_pyomo(outlay, {"y": model.added[link]})
        model.cost.expr += pyo.quicksum(model.investment.values())
        if self.bilevel:
            self._add_equilibrium(model)
        return model

    def _add_equilibrium(self, model: Any) -> None:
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

    def answer(self, model: Any) -> dict[str, Floats]:
        flow, added = values_of(model.flow), values_of(model.added)
        return {"flow": flow, "added": added, "unit_costs": self.costs(added).delay(flow)}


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
        """Those whose cost lies above a chord, at one of 130 flows."""
        shares = np.unique(np.r_[np.linspace(0, 1, 65), np.geomspace(1e-5, 1, 65)])
        flow = np.outer(shares, np.minimum(0.999 * self.design.widest.costs.limit, most_flow))
        slope = np.diff(self.value(flow), axis=0) / np.diff(flow, axis=0)
        return np.flatnonzero((slope[1:] < slope[:-1] - 1e-6 * np.abs(slope[:-1])).any(axis=0))
