"""A design problem as dense arrays, with the edits to `open` that the methods can honour."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints
from manyflow.costs.delays import Linear
from manyflow.costs.link_costs import LinkCosts
from manyflow.instances.network import Demand, Network
from manyflow.program.commodities import Commodities
from manyflow.program.routing import Routing
from manyflow.program.solution import Load, unchanged
from manyflow.solvers.program import Program


@dataclass(frozen=True, eq=False)
class FixedCharge:
    """Minimise offset + fixed @ y + sum(cost * x), with lower <= y <= upper, side @ y <= limit.

    `cost` and `bound` are commodities by links, and a bound of zero bars the link.
    """

    network: Network
    origin: Ints
    destination: Ints
    demand: Floats
    cost: Floats
    bound: Floats
    capacity: Floats
    fixed: Floats
    lower: Floats
    upper: Floats
    side: sparse.csr_array
    limit: Floats
    offset: float = 0.0
    load: Load = unchanged

    @classmethod
    def of(cls, commodities: Commodities, capacity: Floats, fixed_cost: Floats) -> FixedCharge:
        """Each commodity is one pair."""
        pairs, links = commodities.pairs, commodities.network.link_count
        ample = np.minimum(pairs.amount[:, None], capacity)
        return cls(
            network=commodities.network,
            origin=pairs.origin,
            destination=pairs.destination,
            demand=pairs.amount,
            cost=commodities.cost,
            bound=np.where(np.isinf(commodities.bound), ample, np.nan_to_num(commodities.bound)),
            capacity=capacity,
            fixed=fixed_cost,
            lower=np.zeros(links),
            upper=np.ones(links),
            side=sparse.csr_array((0, links)),
            limit=np.zeros(0),
        )

    @cached_property
    def supply(self) -> Floats:
        """Commodities by nodes."""
        supply = np.zeros((len(self.demand), self.network.node_count))
        each = np.arange(len(self.demand))
        supply[each, self.origin] += self.demand
        supply[each, self.destination] -= self.demand
        return supply

    @cached_property
    def usable(self) -> Bools:
        """Commodities by links: where there can be flow."""
        return (self.bound > 0) & (self.upper > 0)

    @cached_property
    def has_own_bounds(self) -> Bools:
        """The commodities with a bound that neither their demand nor the capacity implies."""
        implied = np.minimum(self.demand[:, None], self.capacity)
        return np.count_nonzero((self.bound > 0) & (self.bound < implied), axis=1) > 0

    @cached_property
    def most(self) -> float:
        """No solution costs more, so a bound above this proves that there is none."""
        return self.offset + float(self.fixed.clip(0).sum() + (self.cost * self.bound).sum())

    def value(self, y: Floats, x: Floats) -> float:
        return self.offset + float((self.fixed * y).sum() + (self.cost * x).sum())

    def allows(self, y: Floats) -> bool:
        within = (self.side @ y <= self.limit + 1e-9 * (1 + np.abs(self.limit))).all()
        return bool(within and (self.lower <= y).all() and (y <= self.upper).all())

    def scaled_side(self) -> tuple[sparse.csr_array, Floats]:
        """The side rows, in units that make their slopes like those of the flows' rows."""
        largest = abs(self.side).max(axis=1).toarray() if len(self.limit) else self.limit
        scale = np.sqrt(self.demand.mean()) / np.where(largest > 0, largest, 1)
        return sparse.csr_array(sparse.diags_array(scale) @ self.side), scale * self.limit

    def only(self, commodities: Ints) -> FixedCharge:
        names = ("origin", "destination", "demand", "cost", "bound")
        return replace(self, **{name: getattr(self, name)[commodities] for name in names})

    def routing(self) -> Routing:
        """With every link open that may be. If this is infeasible, so is the design."""
        costs = LinkCosts.bind(self.network, Linear(1.0, self.capacity * self.upper), "system", {})
        demand = Demand.collect(self.origin, self.destination, self.demand)
        return Routing(self.network, demand, costs)

    def program(self, usable: Bools, strong: bool = True, integer: bool = True) -> Program:
        """The twin of the Pyomo model. The columns are y, then x where it is `usable`, in order.

        The rows are the forcing rows, the side rows, the balances, and then any strong rows.
        """
        commodity, link = np.nonzero(usable)
        links, count = len(self.fixed), len(link)
        columns, bound = links + np.arange(count), self.bound[commodity, link]
        entries = (
            np.r_[-self.capacity, np.ones(count)],
            (np.r_[:links, link], np.r_[:links, columns]),
        )
        forcing = sparse.csr_array(entries, (links, links + count))
        side = sparse.hstack([self.side, sparse.csr_array((len(self.limit), count))])
        balance, supply = balances(self.network, self.supply, commodity, link)
        balance = sparse.hstack([sparse.csr_array((len(supply), links)), balance])
        above = np.r_[np.zeros(links), self.limit]
        program = Program.of(
            np.r_[self.fixed, self.cost[commodity, link]],
            (np.r_[self.lower, 0 * bound], np.r_[self.upper, bound]),
            sparse.vstack([forcing, side, balance], format="csr"),
            (np.r_[above - np.inf, supply], np.r_[above, supply]),
        )
        program = replace(
            program, integer=(np.arange(links + count) < links) & integer, offset=self.offset
        )
        return program.with_rows(*strong_rows(program, columns, link)) if strong else program


def balances(
    network: Network, supply: Floats, commodity: Ints, link: Ints
) -> tuple[sparse.csr_array, Floats]:
    """Outflow less inflow of these flows, and its value, at each node where either is present."""
    nodes = commodity * network.node_count + np.stack([network.tail[link], network.head[link]])
    entries = (np.repeat([1.0, -1.0], len(link)), (nodes.ravel(), np.tile(np.arange(len(link)), 2)))
    rows = balanced_nodes(network, supply, commodity, link)
    return sparse.csr_array(entries, (supply.size, len(link)))[rows], supply.ravel()[rows]


def balanced_nodes(network: Network, supply: Floats, commodity: Ints, link: Ints) -> Ints:
    """The place in `supply.ravel()` of each row of `balances`."""
    has_row = supply != 0
    has_row[commodity, network.tail[link]] = has_row[commodity, network.head[link]] = True
    return np.flatnonzero(has_row)


def strong_rows(
    program: Program, columns: Ints, link: Ints
) -> tuple[sparse.csr_array, Floats, Floats]:
    """x <= its bound * y, for these flow columns and their links."""
    count = len(columns)
    entries = (
        np.r_[np.ones(count), -program.upper[columns]],
        (np.tile(np.arange(count), 2), np.r_[columns, link]),
    )
    return (
        sparse.csr_array(entries, (count, len(program.cost))),
        np.full(count, -np.inf),
        np.zeros(count),
    )
