"""Fixed-charge network design: choose the links to open, and route every commodity over them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, cast

import numpy as np

from manyflow.arrays import Floats, Ints, first_true
from manyflow.costs.delays import FLOW, Columns, Kleinrock, Linear
from manyflow.costs.link_costs import CostLike, LinkCosts
from manyflow.deadline import check_deadline
from manyflow.digest import LATER
from manyflow.errors import InputError
from manyflow.instances.assembly import dropped_pairs
from manyflow.instances.network import Demand, Instance, Network
from manyflow.instances.reach import check_connected
from manyflow.models.base import DESIGN_GAP, cost_identity, network_identity
from manyflow.models.change import Change
from manyflow.models.forms import Form
from manyflow.models.multiflow import Multiflow
from manyflow.models.problem import checked_delay, checked_scale, nonconvexity
from manyflow.models.restriction import limited_columns
from manyflow.models.verification import Building, Findings, delay_faults
from manyflow.program.operation import Operation
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Solution

if TYPE_CHECKING:
    import pyomo.environ as pyo


@dataclass(frozen=True, eq=False, repr=False)
class Design(Multiflow):
    """Each commodity has one origin and one destination. Links have a `fixed_cost` column."""

    delay: LinkCosts | None = None
    """A cost of congestion, which is added with the weight `delay_weight`."""
    delay_weight: float = 1.0
    own_bound: Floats | float = np.inf
    """Of each record, as the user gave it. A record's `bound` is also within the commodity's
    demand and the link's capacity."""
    max_delay: float | None = field(default=None, metadata={LATER: True})
    """The most that the mean delay of a packet may be."""

    default_gap = DESIGN_GAP
    keywords = ("delay_weight", "max_delay")

    @classmethod
    def of(
        cls,
        instance: Instance,
        cost: CostLike | Sequence[CostLike] | None,
        objective: str | None,
        demand_scale: float,
        delay_weight: float | None,
        max_delay: float | None = None,
    ) -> Design:
        cost = "kleinrock" if cost is None and max_delay is not None else cost
        network, table, scale = instance.network, instance.commodities, checked_scale(demand_scale)
        assert table is not None
        columns = Columns(network, np.arange(network.link_count))
        for name in ("capacity", "fixed_cost"):
            columns.amount(name, None)
        delay = None
        if not (
            cost is None or isinstance(cost, Linear) or (isinstance(cost, str) and cost == "linear")
        ):
            delay = LinkCosts.bind(network, cost, objective, {})
        design = cls(network, table, delay, float(max_delay is None))
        design = design._weighted(delay_weight)._limited(max_delay)
        given = Multiflow(network, table).resized(network, scale)
        return design._with_data(given)._connected(network)

    def _with_data(self, given: Multiflow) -> Design:
        """With other links and commodities, whose bounds are their own."""
        network, table = given.network, given.commodities
        demand, capacity = table.supply.max(axis=1)[table.commodity], given.capacity[table.link]
        bound = np.minimum(table.bound, np.minimum(demand, capacity))
        table, own_bound = replace(table, bound=bound), table.bound
        return replace(self, network=network, commodities=table, own_bound=own_bound)

    @property
    def _given(self) -> Multiflow:
        own = np.broadcast_to(self.own_bound, len(self.commodities.link))
        return Multiflow(self.network, replace(self.commodities, bound=own))

    def _connected(self, network: Network) -> Design:
        """Without the demand that is dropped on this network. Any other must have a path."""
        design, lost = self, dropped_pairs(network, self.demand_in_model)
        if lost.any():
            given = self._given
            table = replace(given.commodities, supply=given.commodities.supply * ~lost[:, None])
            design = self._with_data(replace(given, commodities=table))
        check_connected(network, design.pairs)
        return design

    def _weighted(self, weight: object) -> Design:
        if weight is None:
            return self
        if not (self.delay and isinstance(weight, Real) and 0 < float(weight) < np.inf):
            raise InputError(
                "the delay weight must be positive, and needs a cost such as kleinrock"
            )
        return replace(self, delay_weight=cast(float, weight))

    def _limited(self, max_delay: object) -> Design:
        if max_delay is None:
            return self
        return replace(self, max_delay=checked_delay(max_delay, self._has_queues))

    @property
    def _has_queues(self) -> bool:
        if (delay := self.delay) is None or delay.objective != "system":
            return False
        return all(isinstance(group.cost, Kleinrock) for group in delay.groups)

    def describe(self, solution: Solution, model: pyo.ConcreteModel | None) -> Solution:
        if self.delay is not None and self._has_queues and solution.flow is not None:
            solution = replace(solution, waits=self.delay.delay(solution.flow))
        return super().describe(solution, model)

    def varied(self, change: Change) -> Design:
        if "capacity" in change.columns:
            self.network.source.check(change.columns["capacity"], "capacity")
        design = self._with_data(self._given.varied(change))._connected(change.new_network())
        design = replace(design, delay=self.delay and self.delay.rebound(design.network, {}))
        design = design._weighted(change.options.get("delay_weight"))
        return design._limited(change.options.get("max_delay"))

    def with_amounts(self, amount: Floats) -> Design:
        if (commodity := first_true((self.demand == 0) & (amount != 0))) is not None:
            raise InputError(f"commodity {commodity} was read without demand, so it has no ends")
        given = self._given
        supply = np.sign(given.commodities.supply) * amount[:, None]
        return self._with_data(
            replace(given, commodities=replace(given.commodities, supply=supply))
        )

    def operation(self) -> Operation:
        """How it is routed once the links are opened."""
        own, links = self._given._arrays, np.arange(self.network.link_count)
        capacity = np.zeros(len(links)), self.capacity, links
        return Operation.of(self.network, self.commodities.supply, (own.cost, own.bound), capacity)

    def present(self, model: pyo.ConcreteModel) -> Design:
        from manyflow.models.link_terms import present_value, present_values, require_defined

        given, delay, weight = self._given.present(model), self.delay, self.delay_weight
        demand = present_values(model, "parameters.demand", self.demand)
        if (raised := (self.demand == 0) & (demand != 0)).any():
            raise InputError(
                f"parameters.demand[{raised.argmax()}] must stay zero: a commodity that is read "
                "without demand has no links"
            )
        table = replace(
            given.commodities, supply=np.sign(self.commodities.supply) * demand[:, None]
        )
        fixed_cost = present_values(
            model, "parameters.fixed_cost", given.network.columns["fixed_cost"]
        )
        network = replace(
            given.network, columns={**given.network.columns, "fixed_cost": fixed_cost}
        )
        if delay is not None:
            require_defined(model, delay := self._delay_at(delay, given.capacity))
            weight = present_value(model, "parameters.delay_weight")
        design = self._with_data(Multiflow(network, table))
        most = self.max_delay and present_value(model, "parameters.max_delay")
        return replace(design, delay=delay, delay_weight=weight, max_delay=most)

    def _delay_at(self, delay: LinkCosts, capacity: Floats) -> LinkCosts:
        """The delay of each link whose `capacity` is that of the design, at a new capacity."""
        groups = []
        for group in delay.groups:
            parameters, links = dict(group.parameters), group.links
            if (own := parameters.get("capacity")) is not None:
                parameters["capacity"] = np.where(own == self.capacity[links], capacity[links], own)
            groups.append(replace(group, parameters=parameters))
        return replace(delay, groups=groups)

    @property
    def columns_read(self) -> set[str]:
        delay = set() if self.delay is None else self.delay.columns_read(self.network)
        return {"cost", "capacity", "fixed_cost", *delay, *limited_columns(self._arrays.pairs)}

    def identity(self) -> object:
        network, delay = network_identity(self.network), cost_identity(self.delay)
        # The names of the files in released sweeps depend on this very layout.
        usable = self.commodities.take(self.commodities.bound > 0)
        limit = () if self.max_delay is None else (self.max_delay,)
        return network, usable, *delay, self.delay_weight, *limit

    def verify(self, solution: Solution, tolerance: float) -> Findings:
        flow, delay = solution.flow, self.delay
        assert flow is not None
        opened, cost, faults = self.verify_building(solution, tolerance)
        limit = np.where(opened, self.capacity, 0)
        if delay is not None:
            limit = np.minimum(limit, delay.limit)
            cost += self.delay_weight * delay.value(flow.clip(0, delay.pole)).sum()
            waits, total = delay.delay(flow.clip(0, delay.pole)), float(self.demand.sum())
            faults += delay_faults(flow, waits, total, self.max_delay, tolerance)
        flows = self._verify_within(limit, solution, tolerance)
        objective = None if flows.objective is None else flows.objective + cost
        return Findings(flows.evidence, faults + flows.faults, objective)

    def verify_building(self, solution: Solution, tolerance: float) -> Building:
        assert solution.flow is not None
        opened, faults = solution.flow > 0 if solution.open is None else solution.open > 0.5, []
        if solution.open is not None and np.abs(solution.open - opened).max() > 100 * tolerance:
            faults.append("a link is neither open nor closed")
        return Building(
            opened.astype(float), float(self.network.columns["fixed_cost"] @ opened), faults
        )

    @property
    def demand_in_model(self) -> Demand:
        return Demand(self.origin, self.destination, self.demand)

    @property
    def pairs(self) -> Demand:
        return Demand.collect(self.origin, self.destination, self.demand)

    @cached_property
    def origin(self) -> Ints:
        return self.commodities.supply.argmax(axis=1)

    @cached_property
    def destination(self) -> Ints:
        return self.commodities.supply.argmin(axis=1)

    @cached_property
    def demand(self) -> Floats:
        return self.commodities.supply.max(axis=1)

    def summary(self) -> dict[str, str | int | float]:
        columns, total = self.network.columns, self.demand.sum()
        transport = total * self.commodities.cost.sum()
        delay = "" if self.delay is None else f" and {self.delay.groups[0].cost.name}"
        return super().summary() | {
            "cost": f"fixed, linear{delay}",
            "capacity_ratio": float(
                self.network.link_count * total / (columns["capacity"].sum() or 1)
            ),
            "fixed_cost_ratio": float(
                len(self.demand) * columns["fixed_cost"].sum() / (transport or 1)
            ),
        }

    def model(self, form: Form) -> pyo.ConcreteModel:
        """The multiflow model, with fixed_cost[a] * open[a] in its objective and

        flow[a] <= capacity[a] * open[a]                      forcing[a]
        commodity[k].flow[a] <= its bound * open[a]           commodity[k].forcing[a], if strong

        That bound is the least of its own, demand[k] and capacity[a].
        """
        import pyomo.environ as pyo

        from manyflow.program.declared_parts import mutable
        from manyflow.program.implied_bounds import ImpliedBounds

        declaration, model = self._declaration(self.demand)
        parameters = model.parameters
        parameters.fixed_cost = mutable(model.links, self.network.columns["fixed_cost"])
        model.open = pyo.Var(model.links, within=pyo.Binary)
        model.forcing = pyo.Constraint(model.links)
        for a in model.links:
            check_deadline("building the model")
            model.forcing[a] = model.flow[a] <= parameters.capacity[a] * model.open[a]
        declaration.open = list(model.open.values())
        declaration.derived = declaration.implied = ImpliedBounds(model, self._given._arrays.bound)
        declaration.strong = form.among("arc", "strong", "weak") != "weak"
        model.cost.expr += pyo.quicksum(
            parameters.fixed_cost[a] * model.open[a] for a in model.links
        )
        if self.delay is not None:
            self._add_delay(model, self.delay)
        return model

    def _add_delay(self, model: pyo.ConcreteModel, delay: LinkCosts) -> None:
        import pyomo.environ as pyo

        from manyflow.algebra.to_pyomo import to_pyomo
        from manyflow.models.link_terms import add_delay_limit, remember_link_costs
        from manyflow.program.declared_parts import least

        model.parameters.delay_weight = pyo.Param(initialize=self.delay_weight, mutable=True)
        model.link_cost = pyo.Expression(model.links)
        for group in delay.groups:
            for position, link in enumerate(group.links.tolist()):
                values = {name: float(c[position]) for name, c in group.parameters.items()}
                if values.get("capacity") == self.capacity[link]:
                    values["capacity"] = model.parameters.capacity[link]
                model.link_cost[link] = to_pyomo(group.value, values | {FLOW: model.flow[link]})
                limit = group.cost.limit(values)
                if limit is not model.flow[link].upper:
                    model.flow[link].setub(least([model.flow[link].upper, limit]))
        remember_link_costs(model)
        model.cost.expr += model.parameters.delay_weight * pyo.quicksum(model.link_cost.values())
        if self.max_delay is not None:
            add_delay_limit(model, pyo.quicksum(model.link_cost.values()), self.max_delay)

    def flow_program(self) -> FlowProgram:
        if self.max_delay is not None:
            return self._declared(shortcuts=True)
        program = super().flow_program()
        assert program.separable is not None
        separable = replace(program.separable, fixed_cost=self.network.columns["fixed_cost"])
        if self.delay is not None:
            links = self.delay.nonconvex_links(self.demand.sum())
            separable = replace(
                separable, is_linear=False, nonconvex_costs=nonconvexity(self.network, links)
            )
        return replace(program, separable=separable)
