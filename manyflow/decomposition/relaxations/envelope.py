"""The convex envelope of each link's cost over the capacities that it may have, as a Lagrangian.

With the pairs' balances priced by potentials, each circuit is on its own. It picks a level of
capacity, and lets in the pairs that gain by it, each up to its demand, until the delay outweighs
the gain. The dual bound is that of the envelope in the flows of the pairs. So it is at least that
of the envelope in the load, and knows that a small pair cannot fill a large module.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, pair_keys
from manyflow.decomposition.relaxations.subgradient import Evaluation
from manyflow.graph.compiling import inlined, inner, kernel
from manyflow.instances.network import Demand, Network
from manyflow.instances.reach import distances

_ROW_SLOPE = 0.2  # Of a row's multiplier, beside that of all potentials of one node.


class Ladders(NamedTuple):
    """Circuit c has the levels from `first[c]` up to the next, by rising capacity and price."""

    first: Ints
    capacity: Floats
    price: Floats
    queues: Ints
    """Circuits by their two queues by the two links that load each, or -1."""


class _Flows(NamedTuple):
    tail: Ints
    head: Ints
    closed: Bools
    """By node."""
    origin: Ints
    destination: Ints
    amount: Floats


class _Items(NamedTuple):
    """For each of a circuit's queues, the pairs that gain by it, from the one that gains most."""

    size: Ints
    pair: Ints
    gain: Floats
    """Of a unit."""
    load: Floats
    """Of all before it, as is `total`."""
    total: Floats
    by_link: Floats
    """What a unit of each pair gains on each of the queue's two links."""
    listed: Ints
    buckets: Ints


class Envelope:
    """An oracle for the volume algorithm, on the levels from `lowest` to `highest`.

    It minimises the prices, `unit_cost` times flow, and `weight` times the delay. That is
    `fixed_delay` times flow, and x / (c - x) for each queue. The multipliers are the potentials by
    node and pair, then the price of the limit `most_delay`, and then those of any `rows`.
    """

    def __init__(
        self,
        network: Network,
        demand: Demand,
        ladders: Ladders,
        unit_cost: Floats,
        fixed_delay: Floats,
        weight: float,
        most_delay: float | None = None,
        rows: sparse.csr_array | None = None,
    ) -> None:
        """In each of the `rows`, the entries of a design's levels add up to at least 1."""
        self._unit_cost, self._fixed_delay = np.full(network.link_count, np.inf), fixed_delay
        self._unit_cost[network.usable] = unit_cost[network.usable]
        if _is_symmetric(ladders, self._unit_cost, fixed_delay):
            one, other = np.sort([demand.origin, demand.destination], axis=0)
            _, first, merged = np.unique(pair_keys(one, other), True, True)
            demand = Demand.collect(
                one[first], other[first], np.bincount(merged, demand.amount).astype(float)
            )
        self._network, self._demand, self.ladders = network, demand, ladders
        self._weight, self._most_delay = weight, most_delay
        ends = network.tail, network.head, demand.origin, demand.destination
        tail, head, origin, destination = (end.astype(np.int64) for end in ends)
        amount = demand.amount.astype(float)
        self._flows = _Flows(tail, head, network.closed.copy(), origin, destination, amount)
        self.lowest, self.highest = (
            np.zeros(len(ladders.queues), np.int64),
            np.diff(ladders.first) - 1,
        )
        self._shape = network.node_count, len(demand)
        # Each multiplier is in units in which its slope is about as large as any other's.
        self._units = 1 / np.sqrt(amount * amount.mean())
        self._delay_unit = 0.0 if most_delay is None else len(demand) ** 0.5 / most_delay
        self._rows = sparse.csr_array((0, len(ladders.price))) if rows is None else rows
        largest = self._rows.max(axis=1).toarray() if self._rows.nnz else np.zeros(0)
        self._row_units = _ROW_SLOPE * len(demand) ** 0.5 / largest
        self._by_level = self._rows.T.tocsr()
        self._delay = network.node_count * len(demand)
        """The place of the limit's multiplier."""
        self.lower = np.r_[np.full(self._delay, -np.inf), np.zeros(1 + len(largest))]
        self.upper = np.full(len(self.lower), np.inf)
        self.start = np.zeros(len(self.lower))

    def start_from(self, delay_price: float) -> None:
        """Begin at the distances under each link's least cost for a unit, and this multiplier."""
        demand = self._demand
        origins, of_pair = np.unique(demand.origin, return_inverse=True)
        table = np.vstack([part for _, part in distances(self._network, self.rates(), origins)])
        ends = table[of_pair, demand.destination]
        potentials = np.minimum(table[of_pair].T, np.where(ends < np.inf, ends, 0))
        self.start[: self._delay] = (potentials / self._units).ravel()
        self.start[self._delay] = delay_price / (self._delay_unit or 1)

    def rates(self) -> Floats:
        """The slope of a line below each link's cost, from its cost without flow."""
        ladders, total, rate = self.ladders, self._demand.amount.sum(), self._unit_cost.copy()
        for circuit, queues in enumerate(ladders.queues):
            own = slice(*ladders.first[circuit : circuit + 2])
            extra = ladders.price[own] - ladders.price[own][0]
            held, links = np.minimum(ladders.capacity[own], total), queues[queues >= 0]
            ways = (queues >= 0).any(axis=1).sum()
            rate[links] += (extra[held > 0] / held[held > 0]).min(initial=np.inf) / ways
        return rate + self._weight * self._fixed_delay

    def delay_price(self, u: Floats) -> float:
        return float(u[self._delay] * self._delay_unit)

    def __call__(self, u: Floats) -> Evaluation:
        """The primal has a 1 for each circuit's level, and then each link's flow."""
        return self._evaluate(u, np.zeros(0))

    def excesses(self, u: Floats) -> tuple[float, Floats]:
        """The bound, and for each level at least how much it rises if its circuit has that one."""
        values = np.full(len(self.ladders.price), np.inf)
        bound, first = self._evaluate(u, values).value, self.ladders.first
        return bound, values - np.repeat(np.minimum.reduceat(values, first[:-1]), np.diff(first))

    def _evaluate(self, u: Floats, values: Floats) -> Evaluation:
        ladders, price = self.ladders, self.delay_price(u)
        row_prices = u[self._delay + 1 :] * self._row_units
        potentials = u[: self._delay].reshape(self._shape) * self._units
        if len(row_prices):
            ladders = ladders._replace(price=ladders.price - self._by_level @ row_prices)
        weight, levels = self._weight + price, len(ladders.price)
        slope, primal = np.zeros(len(u)), np.zeros(levels + len(self._unit_cost))
        cost, box = self._unit_cost + weight * self._fixed_delay, (self.lowest, self.highest)
        surplus = slope[: self._delay].reshape(self._shape)
        value, delay = _relaxed(
            ladders, self._flows, cost, weight, potentials, *box, surplus, primal, values
        )
        surplus *= self._units
        if self._most_delay is not None:
            delay += float((self._fixed_delay * primal[levels:]).sum())
            excess = (delay - self._most_delay) * self._delay_unit
            slope[self._delay] = min(excess, len(self._units) ** 0.5)
            value -= price * self._most_delay
        if len(row_prices):
            slope[self._delay + 1 :] = self._row_units * (1 - self._rows @ primal[:levels])
            value += float(row_prices.sum())
        return Evaluation(value, slope, primal)


def _is_symmetric(ladders: Ladders, *costs: Floats) -> bool:
    """Whether a flow and its reverse load the same queues at the same cost. The pairs between two
    nodes are then one, which halves the work and tightens the bound."""
    one, other = ladders.queues[:, 0].T
    return bool((other >= 0).all() and all((cost[one] == cost[other]).all() for cost in costs))


@kernel
def _relaxed(
    ladders: Ladders,
    flows: _Flows,
    cost: Floats,
    weight: float,
    potentials: Floats,
    lowest: Ints,
    highest: Ints,
    surplus: Floats,
    primal: Floats,
    values: Floats,
) -> tuple[float, float]:
    """The Lagrangian and its queues' delay. Adds to the `surplus` of each pair at each node and to
    the `primal`, and writes the `values` of all levels unless that array is empty."""
    pairs, bound, delay = len(flows.amount), 0.0, 0.0
    sums = np.empty((3, 2, pairs + 1))
    items = _Items(
        np.empty(2, np.int64),
        np.empty((2, pairs), np.uint32),
        sums[0],
        sums[1],
        sums[2],
        np.empty((2, 2, pairs)),
        np.empty(pairs + 1, np.uint32),
        np.empty(pairs + 2, np.uint32),
    )
    for pair in range(pairs):
        origin, destination = flows.origin[pair], flows.destination[pair]
        amount = flows.amount[pair]
        bound += amount * (potentials[destination, pair] - potentials[origin, pair])
        surplus[origin, pair], surplus[destination, pair] = -amount, amount
    for circuit in range(len(ladders.queues)):
        first = ladders.first[circuit]
        is_bare = highest[circuit] == 0 and ladders.capacity[first] == 0
        for queue in range(2):
            links = ladders.queues[circuit, queue]
            items.size[queue], items.load[queue, 0], items.total[queue, 0] = 0, 0.0, 0.0
            if links[0] >= 0 and not is_bare:
                _list_items(flows, cost, potentials, links, items, queue)
        most_gain = items.total[0, items.size[0]] + items.total[1, items.size[1]]
        least, best = np.inf, first + lowest[circuit]
        for level in range(best, first + highest[circuit] + 1):
            if ladders.price[level] - most_gain >= least and not len(values):
                continue
            value = ladders.price[level]
            for queue in range(2):
                value += _filled(items, queue, ladders.capacity[level], weight)[0]
            if len(values):
                values[level] = value
            if value < least:
                least, best = value, level
        bound, primal[best] = bound + least, 1.0
        for queue in range(2):
            load = _filled(items, queue, ladders.capacity[best], weight)[1]
            delay += load / (ladders.capacity[best] - load) if load and weight else 0.0
            for item in range(items.size[queue]):
                pair = items.pair[queue, item]
                if items.load[queue, item] >= load:
                    break
                sent = min(load - items.load[queue, item], flows.amount[pair])
                way = items.by_link[queue, 1, pair] > items.by_link[queue, 0, pair]
                link = ladders.queues[circuit, queue, np.int64(way)]
                surplus[flows.tail[link], pair] += sent
                surplus[flows.head[link], pair] -= sent
                primal[len(ladders.price) + link] += sent
    return bound, delay


@inner
def _link_gains(flows: _Flows, cost: Floats, potentials: Floats, link: int, gain: Floats) -> None:
    """No pair goes into its origin, past its end, or through a closed zone."""
    tail, head = flows.tail[link], flows.head[link]
    behind, ahead, is_open = potentials[tail], potentials[head], not flows.closed[tail]
    origin, destination, price = flows.origin, flows.destination, cost[link]
    for pair in range(len(gain)):
        may = (head != origin[pair]) & (tail != destination[pair])
        may &= is_open | (tail == origin[pair])
        gain[pair] = ahead[pair] - behind[pair] - price if may & (link >= 0) else 0.0


@inner
def _list_items(
    flows: _Flows, cost: Floats, potentials: Floats, links: Ints, items: _Items, queue: int
) -> None:
    """A pair takes the better of two opposite links. The items are dealt into buckets by their
    gain, which leaves little for Shell's sort."""
    one, other = items.by_link[queue, 0], items.by_link[queue, 1]
    _link_gains(flows, cost, potentials, links[0], one)
    _link_gains(flows, cost, potentials, links[1], other)
    listed, buckets, count, highest = items.listed, items.buckets, np.uint32(0), 0.0
    for pair in range(len(one)):
        listed[count] = pair
        count = np.uint32(count + (max(one[pair], other[pair]) > 0))
    for bucket in range(count + 2):
        buckets[bucket] = 0
    for pair in listed[:count]:
        highest = max(highest, one[pair], other[pair])
    scale = count / highest
    for pair in listed[:count]:
        buckets[np.uint32((highest - max(one[pair], other[pair])) * scale) + 1] += 1
    fullest = 0
    for bucket in range(count + 1):
        fullest = max(fullest, buckets[bucket + 1])
        buckets[bucket + 1] += buckets[bucket]
    pairs, gains = items.pair[queue], items.gain[queue]
    for pair in listed[:count]:
        gain = max(one[pair], other[pair])
        own = np.uint32((highest - gain) * scale)
        pairs[buckets[own]], gains[buckets[own]] = pair, gain
        buckets[own] += 1
    gap = 1
    while 9 * gap < fullest:
        gap = 3 * gap + 1
    while gap:
        for item in range(gap, count):
            place, pair, gain = item, pairs[item], gains[item]
            while place >= gap and gains[place - gap] < gain:
                pairs[place], gains[place] = pairs[place - gap], gains[place - gap]
                place -= gap
            pairs[place], gains[place] = pair, gain
        gap //= 3
    items.size[queue], load, total = count, 0.0, 0.0
    for item in range(count):
        amount = flows.amount[pairs[item]]
        load, total = load + amount, total + amount * gains[item]
        items.load[queue, item + 1], items.total[queue, item + 1] = load, total


@inlined
def _wanted(capacity: float, weight: float, gain: float) -> float:
    """The load at which the marginal delay, weight * c / (c - x)^2, is this gain."""
    return (
        capacity
        if capacity == np.inf or not weight
        else capacity - np.sqrt(weight * capacity / gain)
    )


@inlined
def _filled(items: _Items, queue: int, capacity: float, weight: float) -> tuple[float, float]:
    """The least of a queue's weighted delay less its pairs' gains, and the load that has it."""
    whole, beyond = 0, items.size[queue]
    while whole < beyond:
        item = (whole + beyond) // 2
        if _wanted(capacity, weight, items.gain[queue, item]) >= items.load[queue, item + 1]:
            whole = item + 1
        else:
            beyond = item
    load, gain = items.load[queue, whole], items.total[queue, whole]
    if whole < items.size[queue]:
        part = max(_wanted(capacity, weight, items.gain[queue, whole]) - load, 0.0)
        load, gain = load + part, gain + part * items.gain[queue, whole]
    return (weight * load / (capacity - load) if load and weight else 0.0) - gain, load
