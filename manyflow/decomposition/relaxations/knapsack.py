"""The knapsack relaxation: the balance rows have prices, and each link decides on its own."""

from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats, Ints, offsets
from manyflow.decomposition.relaxations.flow_relaxation import Trees
from manyflow.decomposition.relaxations.subgradient import Evaluation
from manyflow.graph.compiling import inner, vectorised
from manyflow.program.fixed_charge import FixedCharge


class KnapsackLinks(NamedTuple):
    """`cost` and `bound` are links by commodities. The i-th y opens the links
    `members[first[i]:first[i + 1]]`."""

    tail: Ints
    head: Ints
    capacity: Floats
    cost: Floats
    bound: Floats
    first: Ints
    members: Ints


def knapsack_links(design: FixedCharge) -> KnapsackLinks:
    network, members = design.network, np.flatnonzero(design.bound.any(axis=0))
    members = members[np.argsort(design.opener[members], kind="stable")]
    first = offsets(np.bincount(design.opener[members], minlength=design.opens.stop))
    cost, bound = (np.ascontiguousarray(table.T) for table in (design.cost, design.bound))
    return KnapsackLinks(network.tail, network.head, design.capacity, cost, bound, first, members)


class Knapsack:
    """The multipliers are the node potentials, then the prices of the side rows.

    A commodity's imbalance grows with its demand, so its potentials are scaled by the root of that.
    `lower_y` and `upper_y` may be changed between calls.
    """

    def __init__(self, design: FixedCharge) -> None:
        self.design, self.links = design, knapsack_links(design)
        root = np.sqrt(np.where(design.demand > 0, design.demand, 1))
        self.scale = design.is_balanced / root
        """Zero for a commodity whose balances are side rows."""
        self.supply = np.ascontiguousarray(design.supply.T)
        self.side, rows = design.scaled_side(), len(design.side.limit)
        self._by_link, self._prices_flows = self.side.on_y.T.tocsr(), self.side.has_flows.any()
        self.lower_y, self.upper_y = design.lower.copy(), design.upper.copy()
        self.lower = np.r_[np.full(self.supply.size, -np.inf), np.zeros(rows)]
        self.upper = np.r_[np.full(self.supply.size, np.inf), self.side.most_price]
        self.start = np.r_[(self._potentials() * root).ravel(), np.zeros(rows)]
        self.gain = np.zeros(len(design.fixed))
        """At the latest multipliers, at most what a unit of each y adds to the bound."""
        self.y = np.zeros(len(design.fixed))
        self.x = np.zeros_like(self.links.cost)
        """The latest flows, links by commodities, on the links that were opened."""
        self._work = (np.empty(len(design.demand)), np.empty(len(design.demand), np.int64))

    def _potentials(self) -> Floats:
        """Distances from each origin at the costs of the weak relaxation."""
        design = self.design
        room = design.by_opener(design.capacity * design.bound.any(axis=0))
        per_unit = design.fixed[design.opens].clip(0) / np.where(room > 0, room, np.inf)
        potentials = np.zeros(self.supply.shape)
        for part, _, nodes, _ in design.parts:
            potentials[nodes] = Trees(part).potentials(part.cost.clip(0) + per_unit[part.opener]).T
        return potentials

    def __call__(self, u: Floats) -> Evaluation:
        potential = u[: self.supply.size].reshape(self.supply.shape) * self.scale
        prices, imbalance, y = u[self.supply.size :], -self.supply, np.empty(len(self.gain))
        design, side, links = self.design, self.side, self.links
        self.gain[:] = design.fixed + self._by_link @ prices
        if self._prices_flows:
            links = links._replace(
                cost=np.ascontiguousarray(links.cost + side.flow_prices(prices).T)
            )
        bounds = self.lower_y, self.upper_y
        _decide(links, potential, bounds, self.gain, y, self.x, imbalance, *self._work)
        y[design.added] = np.where(self.gain < 0, self.upper_y, self.lower_y)[design.added]
        value = (
            (self.gain * y).sum() - (potential * self.supply).sum() - (prices * side.limit).sum()
        )
        # At its most price, a row's slack variable stays at rest whatever the rounding.
        is_tied = np.abs(self.gain) <= 1e-12 * np.abs(design.fixed)
        y[design.added] = np.where(is_tied, self.lower_y, y)[design.added]
        self.y, excess = y, side.on_y @ y - side.limit
        if self._prices_flows:
            excess += side.flow_terms(self.x.T * y[design.opener])
        slope = np.concatenate([(imbalance * self.scale).ravel(), excess])
        return Evaluation(self.design.offset + float(value), slope, y)


@inner
def _decide(
    links: KnapsackLinks,
    potential: Floats,
    bounds: tuple[Floats, Floats],
    gain: Floats,
    y: Floats,
    x: Floats,
    imbalance: Floats,
    reduced: Floats,
    order: Ints,
) -> None:
    """Fill the links of each y with the commodities of negative reduced cost. Open them if that
    pays."""
    for opener in range(len(links.first) - 1):
        y[opener] = 0.0
        if bounds[1][opener] == 0:
            continue
        members = links.members[links.first[opener] : links.first[opener + 1]]
        for link in members:
            tail, head = potential[links.tail[link]], potential[links.head[link]]
            saving, load = _fill(links.cost[link], tail, head, links.bound[link], reduced, x[link])
            # Capacity only lessens the saving, so a lone link that stays closed can do without.
            may_open = gain[opener] + saving < 0 or bounds[0][opener] > 0 or len(members) > 1
            if load > links.capacity[link] and may_open:
                saving += _shed(reduced, x[link], load - links.capacity[link], order)
            gain[opener] += saving
        if gain[opener] < 0 or bounds[0][opener] > 0:
            y[opener] = 1.0
            for link in members:
                for k in range(x.shape[1]):
                    imbalance[links.tail[link], k] += x[link, k]
                    imbalance[links.head[link], k] -= x[link, k]


@vectorised
def _fill(
    cost: Floats, tail: Floats, head: Floats, bound: Floats, reduced: Floats, flow: Floats
) -> tuple[float, float]:
    saving = load = 0.0
    for k in range(len(cost)):
        price = cost[k] + tail[k] - head[k]
        reduced[k], flow[k] = price, bound[k] if price < 0 else 0.0
    for k in range(len(cost)):
        saving, load = saving + reduced[k] * flow[k], load + flow[k]
    return saving, load


@inner
def _shed(reduced: Floats, flow: Floats, surplus: float, order: Ints) -> float:
    """Take off the flow that saves least, by repeated partition. Returns the saving lost."""
    low, high, lost = 0, 0, 0.0
    for k in range(len(flow)):
        order[high] = k
        high += flow[k] > 0
    while low < high:
        middle = (low + high) // 2
        pivot, order[middle] = order[middle], order[high - 1]
        split, amount = low, 0.0
        for position in range(low, high - 1):
            k = order[position]
            if reduced[k] > reduced[pivot]:
                order[position], order[split] = order[split], k
                split, amount = split + 1, amount + flow[k]
        if amount >= surplus:
            high = split
            continue
        for position in range(low, split):
            lost -= reduced[order[position]] * flow[order[position]]
            flow[order[position]] = 0.0
        part = min(flow[pivot], surplus - amount)
        flow[pivot] -= part
        lost -= reduced[pivot] * part
        surplus = surplus - amount - part
        if flow[pivot] > 0:
            break
        low, high = split, high - 1
    return lost
