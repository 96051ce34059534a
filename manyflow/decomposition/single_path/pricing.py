"""Pricing for single paths: each pair has its own prices, and its own barred links."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, gather, offsets, pair_keys
from manyflow.graph.compiling import inlined, kernel
from manyflow.graph.constrained import NONE, Labels, ResourceGraph, new_labels, search
from manyflow.graph.oracles import AllowedPairs, cheapest_listed
from manyflow.instances.allowed import AllowedPaths
from manyflow.program.commodities import Commodities
from manyflow.tolerances import SUMMATION, WHOLE


class Columns(NamedTuple):
    """Path p of the pair `owner[p]` is `links[first_link[p]:first_link[p + 1]]`."""

    owner: Ints
    first_link: Ints
    links: Ints

    @classmethod
    def none(cls) -> Columns:
        return cls(np.zeros(0, np.int64), np.zeros(1, np.int64), np.zeros(0, np.int64))

    @classmethod
    def join(cls, parts: Sequence[Columns]) -> Columns:
        arrays = [(part.owner, np.diff(part.first_link), part.links) for part in parts]
        owner, lengths, links = map(np.concatenate, zip(*arrays, strict=True))
        return cls(owner, offsets(lengths), links)

    def take(self, which: Ints | Bools) -> Columns:
        links, first = gather(self.links, self.first_link[:-1][which], self.first_link[1:][which])
        return Columns(self.owner[which], first, links)

    @property
    def path(self) -> Ints:
        """That of each entry of `links`."""
        return np.repeat(np.arange(len(self.owner)), np.diff(self.first_link))

    @property
    def uses(self) -> Ints:
        """For each entry of `links`, one number for its pair and its link."""
        return pair_keys(self.owner[self.path], self.links)

    def fullest(self, shares: Floats, count: int) -> Columns:
        """For each of so many pairs its path with the largest share, or a path without links if
        more than that is on none."""
        used = np.flatnonzero(shares > WHOLE)
        lacking = 1 - np.bincount(self.owner[used], shares[used], count)
        empty = Columns(np.arange(count), np.zeros(count + 1, np.int64), self.links[:0])
        both = Columns.join([self.take(used), empty])
        order = np.lexsort((-np.r_[shares[used], lacking], both.owner))
        return both.take(order[np.searchsorted(both.owner[order], np.arange(count))])

    def keys(self) -> list[tuple[int, bytes]]:
        """What tells each path from any other."""
        text, ends = self.links.tobytes(), (self.links.itemsize * self.first_link).tolist()
        return [
            (k, text[a:b]) for k, a, b in zip(self.owner.tolist(), ends, ends[1:], strict=False)
        ]

    def loads(self, flow: Floats, link_count: int) -> Floats:
        return np.bincount(self.links, flow[self.path], link_count).astype(float)


class Surcharges(NamedTuple):
    """Pair k pays `price[i]` more on `link[i]`, for i from `first[k]` up to the next."""

    first: Ints
    link: Ints
    price: Floats
    """Infinite for a link that is barred."""

    @classmethod
    def of(cls, uses: Ints, price: Floats, pairs: int) -> Surcharges:
        """From `uses` as `Columns` numbers them."""
        order = np.argsort(uses, kind="stable")
        first = np.searchsorted(uses[order] >> 32, np.arange(pairs + 1))
        return cls(first, uses[order] & 0xFFFFFFFF, price[order].astype(float))


class Pairs(NamedTuple):
    """The routed pairs of a block, as kernels take them."""

    graph: ResourceGraph
    allowed: AllowedPairs
    amount: Floats
    class_of: Ints
    cost: Floats
    """Classes by links, as is `bound`."""
    bound: Floats
    """Zero where a class may not go."""

    @classmethod
    def of(cls, commodities: Commodities) -> Pairs:
        network, demand = commodities.network, commodities.demand
        allowed = demand.allowed or AllowedPaths.unlimited(len(demand))
        use, pairs = (
            allowed.resources(network.link_count)[0],
            AllowedPairs.of(network, demand, allowed),
        )
        if demand.allowed is None:  # Without a resource, the search is Dijkstra's.
            use, pairs = use[:, :0], pairs._replace(most=np.zeros((len(demand), 0)))
        bound = np.zeros(commodities.bound.shape)
        bound[:, network.usable] = np.nan_to_num(commodities.bound, posinf=np.inf)[
            :, network.usable
        ]
        return cls(
            ResourceGraph.of(network, use),
            pairs,
            demand.amount.astype(float),
            commodities.class_of[commodities.of_pair[commodities.routed]].astype(np.int64),
            np.ascontiguousarray(commodities.cost, float),
            (1 + SUMMATION) * bound,
        )

    def own_costs(self, columns: Columns) -> Floats:
        """What each path costs its pair, apart from the outer objective."""
        pair = columns.owner[columns.path]
        paid = self.amount[pair] * self.cost[self.class_of[pair], columns.links]
        return np.bincount(columns.path, paid, len(columns.owner)).astype(float)

    def cheapest(self, prices: Floats, room: Floats, extra: Surcharges) -> tuple[Floats, Columns]:
        """What each pair pays on its cheapest path, at `prices` for a unit, and those paths.

        A pair takes no link whose `room` is less than its demand. One that has no path pays
        infinity, and its column has no links.
        """
        paid, first_link, links = _price_all(self, prices, room, extra)
        return paid, Columns(np.arange(len(paid)), first_link, links)


@kernel
def _price_all(
    pairs: Pairs, prices: Floats, room: Floats, extra: Surcharges
) -> tuple[Floats, Ints, Ints]:
    count, longest, price = len(pairs.amount), pairs.allowed.longest, np.empty(len(prices))
    paid, first_link = np.empty(count), np.zeros(count + 1, np.int64)
    links, labels = np.empty(4 * count + longest, np.int64), first_labels(pairs)
    for pair in range(count):
        for link in range(len(price)):
            price[link] = pairs.amount[pair] * prices[link]
        add_own_prices(pairs, pair, room, extra, price)
        if first_link[pair] + longest > len(links):
            links = np.concatenate((links, np.empty_like(links)))
        paid[pair], steps, labels = route(pairs, pair, price, labels, links[first_link[pair] :])
        first_link[pair + 1] = first_link[pair] + steps
    return paid, first_link, links[: first_link[count]]


@kernel
def first_labels(pairs: Pairs) -> Labels:
    return new_labels(pairs.graph, 2 * len(pairs.graph.head) + 1)


@inlined
def add_own_prices(pairs: Pairs, pair: int, room: Floats, extra: Surcharges, price: Floats) -> None:
    """Add a pair's own costs and surcharges to each link's `price`, and bar the narrow links."""
    amount, own = pairs.amount[pair], pairs.class_of[pair]
    for link in range(len(price)):
        fits = amount <= room[link] and amount <= pairs.bound[own, link]
        price[link] = price[link] + amount * pairs.cost[own, link] if fits else np.inf
    for place in range(extra.first[pair], extra.first[pair + 1]):
        price[extra.link[place]] += extra.price[place]


@kernel
def route(
    pairs: Pairs, pair: int, price: Floats, labels: Labels, path: Ints
) -> tuple[float, int, Labels]:
    """Write a pair's cheapest allowed `path`. Returns its price and its number of links."""
    allowed, steps = pairs.allowed, 0
    end = allowed.destination[pair]
    labels = search(pairs.graph, price, allowed.origin[pair], end, allowed.most[pair], labels)
    label = labels.settled[end]
    least = np.inf if label == NONE else labels.price[label]
    least, listed = cheapest_listed(allowed, pair, price, least)
    if listed >= 0:
        for entry in range(allowed.first_link[listed], allowed.first_link[listed + 1]):
            path[steps], steps = allowed.links[entry], steps + 1
    elif label != NONE:
        while labels.parent[label] != NONE:
            path[steps], label, steps = labels.link[label], labels.parent[label], steps + 1
        for step in range(steps // 2):
            path[step], path[steps - 1 - step] = path[steps - 1 - step], path[step]
    return least, steps, labels
