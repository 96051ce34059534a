"""The routing problem: send every pair's demand at the least total link cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import starmap
from numbers import Real

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.costs.link_costs import CostLike, LinkCosts
from manyflow.display import Summarised
from manyflow.errors import InputError, notice, some_of
from manyflow.instances.network import Demand, Instance, Network
from manyflow.instances.reach import check_connected

WEIGHTS = {"distance_weight": "length", "toll_weight": "toll"}
"""Each option, and the link column that it prices."""


def checked_weight(name: str, weight: float) -> float:
    if not (isinstance(weight, Real) and 0 <= weight < math.inf):
        raise InputError(f"the {name.replace('_', ' ')} must be zero or more, not {weight!r}")
    return float(weight)


def checked_scale(demand_scale: float) -> float:
    if not (isinstance(demand_scale, Real) and 0 < demand_scale < math.inf):
        raise InputError(f"the demand scale must be a positive number, not {demand_scale!r}")
    return float(demand_scale)


@dataclass(frozen=True, eq=False, repr=False)
class Problem(Summarised):
    """Made by `manyflow.read` and `manyflow.from_tables`."""

    network: Network
    demand: Demand
    costs: LinkCosts

    @classmethod
    def of(
        cls,
        instance: Instance,
        *,
        cost: CostLike | Sequence[CostLike] | None = None,
        objective: str | None = None,
        demand_scale: float = 1.0,
        distance_weight: float | None = None,
        toll_weight: float | None = None,
    ) -> Problem:
        """Apply the user's options to an instance, whose format supplies the defaults."""
        assert instance.demand is not None
        weights = dict(instance.weights)
        for name, weight in zip(WEIGHTS, (distance_weight, toll_weight), strict=True):
            if weight is not None:
                weights[WEIGHTS[name]] = checked_weight(name, weight)
        network = instance.network
        if cost is None and instance.doubt:
            notice(instance.doubt)
        costs = LinkCosts.bind(network, instance.cost if cost is None else cost, objective, weights)
        check_connected(network, instance.demand)
        return cls(network, instance.demand.scaled(checked_scale(demand_scale)), costs)

    @cached_property
    def nonconvex_links(self) -> Ints:
        return self.costs.nonconvex_links(self.demand.total)

    def routes_demand(self, flow: Floats) -> bool:
        """Whether link flows balance the demand at every node, as any routing of it does."""
        network, demand = self.network, self.demand
        nodes = np.r_[network.head, network.tail, demand.origin, demand.destination]
        net = np.bincount(nodes, np.r_[flow, -flow, demand.amount, -demand.amount])
        return bool((flow >= 0).all() and np.abs(net).max() <= 1e-9 * demand.total)

    def cut_off(self, pairs: Bools) -> str:
        """The message for pairs that have lost their last path to an edit."""
        ends = zip(self.demand.origin[pairs], self.demand.destination[pairs], strict=True)
        return f"no path is left for {some_of(starmap(self.network.label, ends), pairs.sum())}"

    def summary(self) -> dict[str, str | int | float]:
        """Sizes and options, as `manyflow info` shows them."""
        network, demand = self.network, self.demand
        return {
            "name": network.source.name,
            "nodes": network.node_count,
            "links": network.link_count,
            "closed_zones": int(network.closed.sum()),
            "origins": len(demand.first_pair) - 1,
            "pairs": len(demand),
            "total_demand": demand.total,
            "intrazonal_demand": demand.intrazonal,
            **({"dropped_demand": demand.dropped} if demand.dropped else {}),
            "cost": ", ".join(dict.fromkeys(group.cost.name for group in self.costs.groups)),
            "objective": self.costs.objective,
        }

    def __repr__(self) -> str:
        layout = (
            "<Problem {name}: {links:,} links, {pairs:,} pairs, {cost} cost, {objective} optimum>"
        )
        return layout.format(**self.summary())
