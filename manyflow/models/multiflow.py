"""Linear multiflow in which each commodity has its own costs, bounds, sources and sinks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import TYPE_CHECKING, Self

import numpy as np

from manyflow.arrays import Floats, first_true, least_positive
from manyflow.costs.delays import Linear
from manyflow.costs.link_costs import LinkCosts
from manyflow.errors import InputError
from manyflow.graph.path_flows import of_commodities
from manyflow.instances.network import CommodityRecords, Network
from manyflow.models import restriction, verification
from manyflow.models.base import BaseProblem, network_identity
from manyflow.models.change import Change
from manyflow.models.forms import Form
from manyflow.models.verification import Findings
from manyflow.program.commodities import Commodities
from manyflow.program.outer import Separable
from manyflow.program.program import FlowProgram
from manyflow.program.solution import DeferredDuals, Solution

if TYPE_CHECKING:
    import pyomo.environ as pyo

    from manyflow.program.declaration import Declaration


@dataclass(frozen=True, eq=False, repr=False)
class Multiflow(BaseProblem):
    """Made by `manyflow.read` from Mnetgen and DIMACS files."""

    commodities: CommodityRecords

    noun = "a design or multiflow"

    def varied(self, change: Change) -> Self:
        """A link is closed by dropping the records that let commodities use it."""
        table, old, new = self.commodities, self.network.columns, change.columns
        for name, column in new.items():
            is_unlimited = (column == np.inf) & (name == "capacity")
            self.network.source.check(np.where(is_unlimited, 0, column), name)
        if "cost" in new and not np.array_equal(table.cost, old["cost"][table.link]):
            raise InputError("cannot vary 'cost': the commodities have costs of their own")
        cost = new["cost"][table.link] if "cost" in new else table.cost
        table = replace(table, cost=cost).take(~change.closed[table.link])
        table = replace(table, allowed=table.allowed and table.allowed.on_columns(new))
        network = replace(self.network, columns={**old, **new})
        return replace(self, commodities=table).resized(network, change.demand_scale)

    def resized(self, network: Network, scale: float) -> Self:
        """With other link columns and a multiple of the demand."""
        table = replace(self.commodities, supply=scale * self.commodities.supply)
        return replace(self, network=network, commodities=table)

    def present(self, model: pyo.ConcreteModel) -> Self:
        from manyflow.models.link_terms import present_own_costs, present_values

        table, columns = self.commodities, dict(self.network.columns)
        columns["capacity"] = present_values(model, "parameters.capacity", self.capacity)
        cost = present_own_costs(model, self._arrays.cost)[table.commodity, table.link]
        network = replace(self.network, columns=columns)
        return replace(self, network=network, commodities=replace(table, cost=cost))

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
        supply, smallest = table.supply.sum(axis=0), least_positive(np.abs(table.supply))
        faults = list(verification.link_faults(network, flow, limit, supply, tolerance, smallest))
        if parts is None and table.single_path:
            raise InputError(verification.LACKS_PATHS)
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
            for fault in verification.link_faults(
                network, parts[k], bounds[k], supply, tolerance, smallest
            )
        )
        faults += islice(own, 3)
        faults += verification.sum_faults(network, parts, flow, tolerance, smallest)
        faults += self._single_path_faults(parts, tolerance) if table.single_path else []
        objective = float(table.cost @ parts[table.commodity, table.link])
        return Findings("commodities", faults, objective)

    def _single_path_faults(self, parts: Floats, tolerance: float) -> Iterator[str]:
        pairs = self._arrays.pairs
        amount = pairs.amount[:, None]
        split = np.minimum(np.abs(parts), np.abs(parts - amount)).max(axis=1)
        for k in verification.worst(split, tolerance * (pairs.amount + pairs.smallest)):
            yield f"commodity {k} is split over several paths"
        if pairs.allowed is not None:
            use, most = pairs.allowed.resources(self.network.link_count)
            excess = (((parts > amount / 2) & (amount > 0)) @ use - most).max(axis=1)
            for k in verification.worst(excess, 0.0):
                yield f"commodity {k} takes a path that is not allowed"

    @property
    def single_path(self) -> bool:
        return self.commodities.single_path

    def on_single_paths(self) -> Self:
        table = self.commodities
        if (k := first_true(np.count_nonzero(table.supply, axis=1) > 2)) is not None:
            raise InputError(
                f"{self.network.source.name}: commodity {k} has several sources or sinks, so it "
                "cannot take a single path"
            )
        return replace(self, commodities=replace(table, single_path=True))

    def summary(self) -> dict[str, str | int | float]:
        network, supply = self.network, self.commodities.supply
        return {
            "name": network.source.name,
            "nodes": network.node_count,
            "links": network.link_count,
            "commodities": len(supply),
            "total_demand": float(supply.clip(0).sum()),
            **restriction.summary(self._arrays.pairs),
            "cost": "linear",
        }

    def __repr__(self) -> str:
        return "<{0} {name}: {links:,} links, {commodities:,} commodities>".format(
            type(self).__name__, **self.summary()
        )

    def model(self, form: Form) -> pyo.ConcreteModel:
        form.among("arc")
        return self._declaration()[1]

    def _declaration(self, demand: Floats | None = None) -> tuple[Declaration, pyo.ConcreteModel]:
        """minimise    sum over k and a of commodity[k].unit_cost[a] * commodity[k].flow[a]
        subject to  flow[a] = sum over k of commodity[k].flow[a] <= capacity      total_flow[a]
                    outflow - inflow = supply, at each node                commodity[k].balance

        With a `demand`, each commodity is one pair, and its supplies follow `parameters.demand`.
        """
        import pyomo.environ as pyo

        from manyflow.program.declaration import Declaration
        from manyflow.program.declared_parts import members_of, mutable

        declaration = Declaration(self, self._arrays)
        model = declaration.new_model("multiflow")
        capacity = model.parameters.capacity = mutable(model.links, self.capacity)
        model.flow = pyo.Var(model.links, bounds={a: (0, capacity[a]) for a in model.links})
        amounts = []
        if demand is not None:
            model.parameters.demand = mutable(range(len(demand)), demand)
            amounts = members_of(model.parameters.demand)
        commodities = declaration.add_commodities(model, amounts)
        declaration.add_total_flow(model, commodities.loads())
        model.cost = pyo.Objective(expr=commodities.cost())
        return declaration, model

    def flow_program(self) -> FlowProgram:
        costs = LinkCosts.bind(self.network, Linear(0.0, self.capacity), "system", {})
        return self._program(self._arrays, Separable(costs, is_linear=True))

    @cached_property
    def _arrays(self) -> Commodities:
        """Each commodity is a class of its own."""
        table, count = self.commodities, len(self.commodities.supply)
        cost = np.zeros((count, self.network.link_count))
        bound = np.full(cost.shape, np.nan)
        cost[table.commodity, table.link], bound[table.commodity, table.link] = (
            table.cost,
            table.bound,
        )
        arrays = Commodities.with_supplies(self.network, table.supply, cost, bound)
        pairs = replace(arrays.pairs, allowed=table.allowed, single_path=table.single_path)
        return replace(arrays, pairs=pairs)

    def describe(self, solution: Solution, model: pyo.ConcreteModel | None) -> Solution:
        """A link costs what its average unit pays or, if it is empty, the least that one would."""
        flows, costs = (
            solution.by_commodity,
            np.where(self._arrays.bound > 0, self._arrays.cost, np.inf),
        )
        assert flows is not None
        if model is None and solution.prices is not None:
            named = partial(self._named_duals, solution.prices, solution.potentials)
            solution = replace(solution, duals=DeferredDuals(named, partial(self.model, Form())))
        paid, load = (np.where(np.isfinite(costs), costs, 0) * flows).sum(axis=0), flows.sum(axis=0)
        least = np.nan_to_num(costs.min(axis=0, initial=np.inf), posinf=0)
        unit_costs = np.divide(
            paid, load, out=least, where=load > 1e-9 * self._arrays.pairs.smallest
        )
        split = partial(of_commodities, self.network, flows, self.commodities.supply)
        return replace(solution, unit_costs=unit_costs, split=split, demand=None)

    def _named_duals(self, prices: Floats, potentials: Floats | None) -> dict[str, float]:
        duals = {f"total_flow[{link}]": price for link, price in enumerate(prices.tolist())}
        for k, row in enumerate([] if potentials is None else potentials.tolist()):
            for node, potential in zip(self.network.names.tolist(), row, strict=True):
                if not math.isnan(potential):
                    duals[f"commodity[{k}].balance[{node}]"] = potential
        return duals
