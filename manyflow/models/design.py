"""Fixed-charge network design: choose the links to open, and route every commodity over them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, cast

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.costs.delays import FLOW, Columns, Linear
from manyflow.costs.link_costs import CostLike, LinkCosts
from manyflow.errors import InputError, choose
from manyflow.instances.network import Demand, Instance, Network
from manyflow.instances.reach import check_connected
from manyflow.models.base import cost_identity, declared_problem, network_identity
from manyflow.models.change import Change
from manyflow.models.multiflow import Multiflow
from manyflow.models.problem import checked_scale
from manyflow.models.verification import Findings
from manyflow.structure.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class Design(Multiflow):
    """Each commodity has one origin and one destination. Links have a `fixed_cost` column."""

    delay: LinkCosts | None = None
    """A cost of congestion, which is added with the weight `delay_weight`."""
    delay_weight: float = 1.0

    default_gap = 1e-4
    keywords = ("delay_weight",)

    @classmethod
    def of(
        cls,
        instance: Instance,
        cost: CostLike | Sequence[CostLike] | None,
        objective: str | None,
        demand_scale: float,
        delay_weight: float | None,
    ) -> Design:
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
        design = cls(network, table, delay)._weighted(delay_weight)
        check_connected(network, design.pairs)
        return design if scale == 1 else design.resized(network, scale)

    def _weighted(self, weight: object) -> Design:
        if weight is None:
            return self
        if not (self.delay and isinstance(weight, Real) and 0 < float(weight) < np.inf):
            raise InputError(
                "the delay weight must be positive, and needs a cost such as kleinrock"
            )
        return replace(self, delay_weight=cast(float, weight))

    def varied(self, change: Change) -> Design:
        design = super().varied(change)
        check_connected(change.new_network(), self.pairs)
        return design._weighted(change.options.get("delay_weight"))

    def identity(self) -> object:
        network, delay = network_identity(self.network), cost_identity(self.delay)
        return network, self.commodities, *delay, self.delay_weight

    def verify(self, solution: Solution, tolerance: float) -> Findings:
        flow, delay, faults = solution.flow, self.delay, []
        assert flow is not None
        opened = flow > 0 if solution.open is None else solution.open > 0.5
        if solution.open is not None and np.abs(solution.open - opened).max() > 100 * tolerance:
            faults.append("a link is neither open nor closed")
        limit = np.where(opened, self.capacity, 0)
        cost = float(self.network.columns["fixed_cost"] @ opened)
        if delay is not None:
            limit = np.minimum(limit, delay.limit)
            cost += self.delay_weight * delay.value(flow.clip(0, delay.pole)).sum()
        flows = self._verify_within(limit, solution, tolerance)
        objective = None if flows.objective is None else flows.objective + cost
        return Findings(flows.evidence, faults + flows.faults, objective)

    def resized(self, network: Network, scale: float) -> Design:
        """A bound that was no more than the demand or the capacity stays so."""
        table, demand = self.commodities, self.demand[self.commodities.commodity]
        before, after = (n.columns["capacity"][table.link] for n in (self.network, network))
        own = np.where(table.bound < np.minimum(demand, before), table.bound, np.inf)
        bound = np.minimum(own, np.minimum(scale * demand, after))
        table = replace(table, supply=scale * table.supply, bound=bound)
        return Design(
            network, table, self.delay and self.delay.rebound(network, {}), self.delay_weight
        )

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

    def by_commodity(self, values: Floats) -> Floats:
        """Values of the records as commodities by links, with zero where a link is barred."""
        table = np.zeros((len(self.demand), self.network.link_count))
        table[self.commodities.commodity, self.commodities.link] = values
        return table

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

    def model(self, form: str = "strong") -> Any:
        """The multiflow model, with fixed_cost[a] * open[a] in its objective and

        flow[a] <= capacity[a] * open[a]                      forcing[a]
        commodity[k].flow[a] <= its bound * open[a]           commodity[k].forcing[a], if strong
        """
        import pyomo.environ as pyo

        strong = choose({"arc": True, "strong": True, "weak": False}, form, "form")
        model = super().model()
        parameters, fixed_cost = model.parameters, self.network.columns["fixed_cost"].tolist()
        parameters.fixed_cost = pyo.Param(model.links, initialize=fixed_cost, mutable=True)
        model.open = pyo.Var(model.links, within=pyo.Binary)
        model.forcing = pyo.Constraint(
            model.links, rule=lambda m, a: m.flow[a] <= parameters.capacity[a] * m.open[a]
        )
        for block in model.commodity.values() if strong else ():
            block.forcing = pyo.Constraint(
                block.links, rule=lambda b, a: b.flow[a] <= b.flow[a].ub * model.open[a]
            )
        model.cost.expr += pyo.quicksum(
            parameters.fixed_cost[a] * model.open[a] for a in model.links
        )
        if self.delay is not None:
            self._add_delay(model, self.delay)
        return model

    def _add_delay(self, model: Any, delay: LinkCosts) -> None:
        import pyomo.environ as pyo

        from manyflow.algebra.to_pyomo import to_pyomo

        model.parameters.delay_weight = pyo.Param(initialize=self.delay_weight, mutable=True)
        model.link_cost = pyo.Expression(model.links)
        for group in delay.groups:
            for position, link in enumerate(group.links.tolist()):
                values: dict[str, Any] = {
                    name: float(c[position]) for name, c in group.parameters.items()
                }
                if values.get("capacity") == self.network.columns["capacity"][link]:
                    values["capacity"] = model.parameters.capacity[link]
                model.link_cost[link] = to_pyomo(group.value, values | {FLOW: model.flow[link]})
                if delay.limit[link] < self.network.columns["capacity"][link]:
                    model.flow[link].setub(float(delay.limit[link]))
        model.cost.expr += model.parameters.delay_weight * pyo.quicksum(model.link_cost.values())


def is_design(subject: object) -> bool:
    """Whether this is a design or a model of one."""
    return isinstance(declared_problem(subject) or subject, Design)
