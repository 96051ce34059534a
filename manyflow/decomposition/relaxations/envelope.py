"""The convex envelope of each link's cost over the capacities that it may have, as a Lagrangian.

With the pairs' balances priced by potentials, each circuit is on its own. It picks a level of
capacity, and lets in the pairs that gain by it, each up to its demand, until the delay outweighs
the gain. The dual bound is that of the envelope in the flows of the pairs. So it is at least that
of the envelope in the load, and knows that a small pair cannot fill a large module.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.decomposition.relaxations.subgradient import Evaluation
from manyflow.graph.compiling import inlined, inner, kernel
from manyflow.instances.network import Demand, Network
from manyflow.instances.reach import distances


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
    link: Ints
    gain: Floats
    """Of a unit."""
    load: Floats
    """Of all before it, as is `total`."""
    total: Floats


class Envelope:
    """An oracle for the volume algorithm, on the levels from `lowest` to `highest`.

    It minimises the prices, `unit_cost` times flow, and `weight` times the delay. That is
    `fixed_delay` times flow, and x / (c - x) for each queue. With `most_delay`, the last multiplier
    prices that limit.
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
    ) -> None:
        self._network, self._demand, self.ladders = network, demand, ladders
        self._unit_cost, self._fixed_delay = np.full(network.link_count, np.inf), fixed_delay
        self._unit_cost[network.usable] = unit_cost[network.usable]
        self._weight, self._most_delay = weight, most_delay
        ends = network.tail, network.head, demand.origin, demand.destination
        tail, head, origin, destination = (end.astype(np.int64) for end in ends)
        amount = demand.amount.astype(float)
        self._flows = _Flows(tail, head, network.closed.copy(), origin, destination, amount)
        self.lowest, self.highest = (
            np.zeros(len(ladders.queues), np.int64),
            np.diff(ladders.first) - 1,
        )
        self._shape = len(demand), network.node_count
        # Each multiplier is in units in which its slope is about as large as any other's.
        self._units = np.repeat(1 / np.sqrt(demand.amount * demand.amount.mean()), self._shape[1])
        self._delay_unit = 0.0 if most_delay is None else len(demand) ** 0.5 / most_delay
        self.lower = np.r_[np.full(len(self._units), -np.inf), 0.0]
        self.upper = np.full(len(self.lower), np.inf)
        self.start = np.zeros(len(self.lower))

    def start_from(self, delay_price: float) -> None:
        """Begin at the distances under each link's least cost for a unit, and this multiplier."""
        demand = self._demand
        origins, of_pair = np.unique(demand.origin, return_inverse=True)
        table = np.vstack([part for _, part in distances(self._network, self.rates(), origins)])
        ends = table[of_pair, demand.destination]
        potentials = np.minimum(table[of_pair], np.where(ends < np.inf, ends, 0)[:, None])
        self.start = np.r_[potentials.ravel() / self._units, delay_price / (self._delay_unit or 1)]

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
        return float(u[-1] * self._delay_unit)

    def __call__(self, u: Floats) -> Evaluation:
        """The primal has each circuit's price and its square, and then each link's flow."""
        return self._evaluate(u, np.zeros(0))

    def excesses(self, u: Floats) -> tuple[float, Floats]:
        """The bound, and for each level at least how much it rises if its circuit has that one."""
        values = np.full(len(self.ladders.price), np.inf)
        bound, first = self._evaluate(u, values).value, self.ladders.first
        return bound, values - np.repeat(np.minimum.reduceat(values, first[:-1]), np.diff(first))

    def _evaluate(self, u: Floats, values: Floats) -> Evaluation:
        ladders, price = self.ladders, self.delay_price(u)
        potentials, weight = (u[:-1] * self._units).reshape(self._shape), self._weight + price
        slope = np.zeros(len(u))
        primal = np.zeros(2 * len(ladders.queues) + len(self._unit_cost))
        cost, box = self._unit_cost + weight * self._fixed_delay, (self.lowest, self.highest)
        surplus = slope[:-1].reshape(self._shape)
        value, delay = _relaxed(
            ladders, self._flows, cost, weight, potentials, *box, surplus, primal, values
        )
        slope[:-1] *= self._units
        if self._most_delay is not None:
            delay += float((self._fixed_delay * primal[2 * len(ladders.queues) :]).sum())
            slope[-1] = min((delay - self._most_delay) * self._delay_unit, len(surplus) ** 0.5)
            value -= price * self._most_delay
        return Evaluation(value, slope, primal)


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
    pairs, circuits, bound, delay = len(flows.amount), len(ladders.queues), 0.0, 0.0
    places, sums = np.empty((2, 2, pairs), np.int64), np.empty((3, 2, pairs + 1))
    items = _Items(np.empty(2, np.int64), places[0], places[1], sums[0], sums[1], sums[2])
    for pair in range(pairs):
        origin, destination, amount = (
            flows.origin[pair],
            flows.destination[pair],
            flows.amount[pair],
        )
        bound += amount * (potentials[pair, destination] - potentials[pair, origin])
        surplus[pair, origin], surplus[pair, destination] = -amount, amount
    for circuit in range(circuits):
        for queue in range(2):
            _list_items(flows, cost, potentials, ladders.queues[circuit, queue], items, queue)
        most_gain = items.total[0, items.size[0]] + items.total[1, items.size[1]]
        least, best = np.inf, ladders.first[circuit] + lowest[circuit]
        for level in range(best, ladders.first[circuit] + highest[circuit] + 1):
            if ladders.price[level] - most_gain >= least and not len(values):
                break
            value = ladders.price[level]
            for queue in range(2):
                value += _filled(items, queue, ladders.capacity[level], weight)[0]
            if len(values):
                values[level] = value
            if value < least:
                least, best = value, level
        bound += least
        primal[circuit], primal[circuits + circuit] = ladders.price[best], ladders.price[best] ** 2
        for queue in range(2):
            load = _filled(items, queue, ladders.capacity[best], weight)[1]
            delay += load / (ladders.capacity[best] - load) if load else 0.0
            for item in range(items.size[queue]):
                pair, link = items.pair[queue, item], items.link[queue, item]
                sent = min(max(load - items.load[queue, item], 0.0), flows.amount[pair])
                surplus[pair, flows.tail[link]] += sent
                surplus[pair, flows.head[link]] -= sent
                primal[2 * circuits + link] += sent
    return bound, delay


@inner
def _list_items(
    flows: _Flows, cost: Floats, potentials: Floats, links: Ints, items: _Items, queue: int
) -> None:
    """A pair takes at most one of two opposite links, and none into its origin or past its end."""
    count = 0
    for pair in range(len(flows.amount) if links[0] >= 0 else 0):
        origin, gain, taken = flows.origin[pair], 0.0, -1
        for link in links:
            tail, head = flows.tail[link], flows.head[link]
            own = potentials[pair, head] - potentials[pair, tail] - cost[link]
            is_useful = head != origin and tail != flows.destination[pair]
            if (
                own > gain
                and link >= 0
                and is_useful
                and (tail == origin or not flows.closed[tail])
            ):
                gain, taken = own, link
        if taken < 0:
            continue
        place, count = count, count + 1
        while place and items.gain[queue, place - 1] < gain:
            items.gain[queue, place] = items.gain[queue, place - 1]
            items.pair[queue, place] = items.pair[queue, place - 1]
            items.link[queue, place] = items.link[queue, place - 1]
            place -= 1
        items.gain[queue, place], items.pair[queue, place], items.link[queue, place] = (
            gain,
            pair,
            taken,
        )
    items.size[queue], items.load[queue, 0], items.total[queue, 0] = count, 0.0, 0.0
    for item in range(count):
        amount = flows.amount[items.pair[queue, item]]
        items.load[queue, item + 1] = items.load[queue, item] + amount
        items.total[queue, item + 1] = items.total[queue, item] + amount * items.gain[queue, item]


@inlined
def _wanted(capacity: float, weight: float, gain: float) -> float:
    """The load at which the marginal delay, weight * c / (c - x)^2, is this gain."""
    return capacity if capacity == np.inf else capacity - np.sqrt(weight * capacity / gain)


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
