"""The knapsack relaxation: the balance rows have prices, and each link decides on its own."""

from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.relaxations.flow_relaxation import Trees
from manyflow.decomposition.relaxations.subgradient import Evaluation
from manyflow.graph.compiling import inner, vectorised
from manyflow.program.fixed_charge import FixedCharge


class KnapsackLinks(NamedTuple):
    """`cost` and `bound` are links by commodities."""

    tail: Ints
    head: Ints
    capacity: Floats
    cost: Floats
    bound: Floats


class Knapsack:
    """The multipliers are the node potentials, then the prices of the side rows.

    A commodity's imbalance grows with its demand, so its potentials are scaled by the root of that.
    `lower_y` and `upper_y` may be changed between calls.
    """

    def __init__(self, design: FixedCharge) -> None:
        network, self.design = design.network, design
        by_link = (np.ascontiguousarray(table.T) for table in (design.cost, design.bound))
        self.links = KnapsackLinks(network.tail, network.head, design.capacity, *by_link)
        self.scale = design.is_balanced / np.sqrt(np.where(design.demand > 0, design.demand, 1))
        """Zero for a commodity whose balances are side rows."""
        self.supply = np.ascontiguousarray(design.supply.T)
        self.side, rows = design.scaled_side(), len(design.side.limit)
        self._by_link, self._prices_flows = self.side.on_y.T.tocsr(), self.side.has_flows.any()
        self.lower_y, self.upper_y = design.lower.copy(), design.upper.copy()
        self.lower = np.r_[np.full(self.supply.size, -np.inf), np.zeros(rows)]
        self.upper = np.r_[np.full(self.supply.size, np.inf), self.side.most_price]
        self.start = np.r_[(self._potentials() * np.sqrt(design.demand)).ravel(), np.zeros(rows)]
        self.gain = np.zeros(len(design.fixed))
        """At the latest multipliers, at most what a unit of each y adds to the bound."""
        self.y = np.zeros(len(design.fixed))
        self.x = np.zeros_like(self.links.cost)
        """The latest flows, links by commodities, on the links that were opened."""
        self._work = (np.empty(len(design.demand)), np.empty(len(design.demand), np.int64))

    def _potentials(self) -> Floats:
        """Distances from each origin at the costs of the weak relaxation."""
        design = self.design
        per_unit = design.fixed[design.links].clip(0) / np.where(
            design.capacity > 0, design.capacity, np.inf
        )
        distance = Trees(design).route(design.cost.clip(0) + per_unit)[0]
        farthest = np.where(np.isfinite(distance), distance, 0).max(
            axis=1, keepdims=True, initial=0
        )
        return np.minimum(distance, farthest).T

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
            excess += side.flow_terms(self.x.T * y[design.links])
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
    """Fill each link with the commodities of negative reduced cost, and open it if that pays."""
    for link in range(len(x)):
        y[link] = 0.0
        if bounds[1][link] == 0:
            continue
        tail, head, flow = links.tail[link], links.head[link], x[link]
        saving, load = _fill(
            links.cost[link], potential[tail], potential[head], links.bound[link], reduced, flow
        )
        # Capacity only lessens the saving, so it is not computed for a link that stays closed.
        if load > links.capacity[link] and (gain[link] + saving < 0 or bounds[0][link] > 0):
            saving += _shed(reduced, flow, load - links.capacity[link], order)
        gain[link] += saving
        if gain[link] < 0 or bounds[0][link] > 0:
            y[link] = 1.0
            for k in range(len(flow)):
                imbalance[tail, k] += flow[k]
                imbalance[head, k] -= flow[k]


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
