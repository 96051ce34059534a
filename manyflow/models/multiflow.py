"""Linear multiflow in which each commodity has its own costs, bounds, sources and sinks."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Self

import numpy as np

from manyflow.arrays import Floats
from manyflow.errors import InputError
from manyflow.instances.network import Commodities, Network
from manyflow.models import verification
from manyflow.models.base import BaseProblem, network_identity
from manyflow.models.change import Change
from manyflow.models.verification import Findings
from manyflow.structure.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class Multiflow(BaseProblem):
    """Made by `manyflow.read` from Mnetgen files. Every method solves it through its model."""

    commodities: Commodities

    noun = "a design or multiflow"

    def varied(self, change: Change) -> Self:
        """A link is closed by dropping the records that let commodities use it."""
        table, old, new = self.commodities, self.network.columns, change.columns
        for name, column in new.items():
            self.network.source.check(np.where(column == np.inf, 0, column), name)
        if "cost" in new and not np.array_equal(table.cost, old["cost"][table.link]):
            raise InputError("cannot vary 'cost': the commodities have costs of their own")
        cost = new["cost"][table.link] if "cost" in new else table.cost
        kept = ~change.closed[table.link]
        table = Commodities(
            table.commodity[kept], table.link[kept], cost[kept], table.bound[kept], table.supply
        )
        network = replace(self.network, columns={**old, **new})
        return replace(self, commodities=table).resized(network, change.demand_scale)

    def resized(self, network: Network, scale: float) -> Self:
        """With other link columns and a multiple of the demand."""
        table = replace(self.commodities, supply=scale * self.commodities.supply)
        return replace(self, network=network, commodities=table)

    def identity(self) -> object:
        # The names of the files in released sweeps depend on this very layout.
        return network_identity(self.network), self.commodities, None, None, None

    def verify(self, solution: Solution, tolerance: float) -> Findings:
        return self._verify_within(self.capacity, solution, tolerance)

    def _verify_within(self, limit: Floats, solution: Solution, tolerance: float) -> Findings:
        network, table = self.network, self.commodities
        flow, parts = solution.flow, solution.by_commodity
        assert flow is not None
        limit = np.where(np.bincount(table.link, minlength=len(flow)) > 0, limit, 0)
        supply = table.supply.sum(axis=0)
        faults = list(verification.link_faults(network, flow, limit, supply, tolerance))
        if parts is None:
            unit = np.zeros(network.link_count)
            unit[table.link] = table.cost
            is_shared = np.array_equal(unit[table.link], table.cost)
            return Findings("link totals", faults, float(unit @ flow) if is_shared else None)
        verification.require_count(parts, len(table.supply), "commodities")
        bounds = np.zeros(parts.shape)
        bounds[table.commodity, table.link] = table.bound
        own = (
            f"commodity {k}: {fault}"
            for k, supply in enumerate(table.supply)
            for fault in verification.link_faults(network, parts[k], bounds[k], supply, tolerance)
        )
        faults += islice(own, 3)
        faults += verification.sum_faults(network, parts, flow, tolerance)
        objective = float(table.cost @ parts[table.commodity, table.link])
        return Findings("commodities", faults, objective)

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
