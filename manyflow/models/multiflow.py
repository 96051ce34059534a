"""Linear multiflow in which each commodity has its own costs, bounds, sources and sinks."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from manyflow.arrays import Floats
from manyflow.display import Summarised
from manyflow.instances.network import Commodities, Network


@dataclass(frozen=True, eq=False, repr=False)
class Multiflow(Summarised):
    """Made by `manyflow.read` from Mnetgen files. Every method solves it through its model."""

    network: Network
    commodities: Commodities

    def __deepcopy__(self, memo: Any) -> Multiflow:
        return self  # It never changes, so a clone of its model shares it.

    def summary(self) -> dict[str, str | int | float]:
        network, supply = self.network, self.commodities.supply
        return {
            "name": network.source.name,
            "nodes": network.node_count,
            "links": network.link_count,
            "commodities": len(supply),
            "total_demand": float(supply.clip(0).sum()),
            "cost": "linear",
        }

    def __repr__(self) -> str:
        return "<{0} {name}: {links:,} links, {commodities:,} commodities>".format(
            type(self).__name__, **self.summary()
        )

    def model(self) -> Any:
        """minimise    sum over k and a of commodity[k].unit_cost[a] * commodity[k].flow[a]
        subject to  flow[a] = sum over k of commodity[k].flow[a] <= capacity      total_flow[a]
                    outflow - inflow = supply, at each node                commodity[k].balance
        """
        import pyomo.environ as pyo

        network, table = self.network, self.commodities
        capacity = network.columns["capacity"].tolist()
        model = pyo.ConcreteModel(name="multiflow")
        model._multiflow = self
        model.links = pyo.Set(initialize=range(network.link_count))
        model.commodities = pyo.Set(initialize=range(len(table.supply)))
        model.parameters = pyo.Block()
        limit = model.parameters.capacity = pyo.Param(
            model.links, initialize=capacity, mutable=True
        )
        model.flow = pyo.Var(model.links, bounds=lambda _, link: (0, limit[link]))

        @model.Block(model.commodities)
        def commodity(block: Any, k: int) -> None:
            own = table.commodity == k
            links = table.link[own].tolist()
            costs, bounds = (
                dict(zip(links, c[own].tolist(), strict=True)) for c in (table.cost, table.bound)
            )
            block.links = pyo.Set(initialize=links)
            block.unit_cost = pyo.Param(block.links, initialize=costs, mutable=True)
            block.flow = pyo.Var(block.links, bounds=lambda _, link: (0, bounds[link]))
            net: dict[int, list[Any]] = defaultdict(list)
            for link in links:
                net[network.tail[link]].append(block.flow[link])
                net[network.head[link]].append(-block.flow[link])
            nodes = sorted({*net, *np.flatnonzero(table.supply[k])})
            block.balance = pyo.Constraint(network.names[nodes].tolist())
            for node, name in zip(nodes, block.balance.index_set(), strict=True):
                # A supply at a node with no usable link must still be a row, which cannot be met.
                outflow = pyo.quicksum(net[node]) if net[node] else 0 * model.flow[0]
                block.balance[name] = outflow == float(table.supply[k, node])
            block.cost = pyo.Expression(
                expr=pyo.quicksum(block.unit_cost[a] * block.flow[a] for a in links)
            )

        @model.Constraint(model.links)
        def total_flow(model: Any, link: int) -> Any:
            blocks = model.commodity.values()
            return model.flow[link] == pyo.quicksum(b.flow[link] for b in blocks if link in b.links)

        model.cost = pyo.Objective(
            expr=pyo.quicksum(block.cost for block in model.commodity.values())
        )
        return model

    def flows_in(self, model: Any) -> tuple[Floats, Floats]:
        """A solved model's flows, commodities by links, and the unit cost of each link."""
        flows = np.zeros((len(self.commodities.supply), self.network.link_count))
        costs = np.full(flows.shape, np.inf)
        for k, block in model.commodity.items():
            for link, variable in block.flow.items():
                flows[k, link], costs[k, link] = variable.value or 0.0, block.unit_cost[link].value
        return flows, unit_costs(flows, costs)


def unit_costs(flows: Floats, costs: Floats) -> Floats:
    """What the average unit on each link pays or, on an empty link, the least that one would.

    A cost is infinite where the link is barred.
    """
    paid, load = (np.where(flows > 0, costs, 0) * flows).sum(axis=0), flows.sum(axis=0)
    least = np.nan_to_num(costs.min(axis=0, initial=np.inf), posinf=0)
    return np.divide(paid, load, out=least, where=load > 1e-9 * load.max())
