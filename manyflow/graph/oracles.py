"""Each demand's oracle, with that for pairs that may use only listed paths or those of few hops."""

from collections.abc import Callable
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.graph.bars import Bars
from manyflow.graph.compiling import inlined, kernel
from manyflow.graph.paths import NewPaths, Paths
from manyflow.graph.shortest_paths import PathOracle, ShortestPaths, in_use, nonnegative
from manyflow.graph.trees import NO_ARC, link_keys
from manyflow.instances.network import Demand, Network


class _HopGraph(NamedTuple):
    tail: Ints
    head: Ints
    key: Ints
    closed: Bools
    """By node."""


class _Pairs(NamedTuple):
    """In runs from one origin, with the arrays of their `AllowedPaths`."""

    first_pair: Ints
    origin: Ints
    destination: Ints
    hops: Ints
    first_path: Ints
    first_link: Ints
    links: Ints
    longest: int
    """No path has more links."""


class CheapestAllowed(PathOracle):
    """It adds up the listed paths, for which prices may have any sign. Within a hop limit it
    searches by the rounds of Bellman and Ford."""

    def __init__(self, network: Network, demand: Demand, run: Callable = map) -> None:
        allowed = demand.allowed
        assert allowed is not None
        self._network, origins = network, len(demand.first_pair) - 1
        tail, head = network.tail.astype(np.uint32), network.head.astype(np.uint32)
        self._links = _HopGraph(tail, head, link_keys(len(tail)), network.closed.copy())
        self._pairs = _Pairs(
            demand.first_pair.astype(np.int64),
            demand.origin.astype(np.uint32),
            demand.destination.astype(np.uint32),
            allowed.hops,
            allowed.first_path,
            allowed.first_link,
            allowed.links.view(np.uint32),
            int(allowed.lengths.max(initial=network.node_count)),
        )
        self._searches = bool(allowed.hops.any())
        work = len(allowed.links) + self._searches * origins * network.link_count
        super().__init__(demand, run, origins, work)
        self._last_prices = np.zeros(0)
        self._last_paths: list[NewPaths] | None = None

    def by_origin(self) -> list[tuple[slice, PathOracle]]:
        runs = starmap(slice, pairwise(self._demand.first_pair.tolist()))
        return [(run, CheapestAllowed(self._network, self._demand.take(run))) for run in runs]

    def tree_flows(self) -> Floats:
        parts = self._last_paths or self._search(self._last_prices, self._no_paths, True)[1]
        flow = np.zeros(self._network.link_count)
        for part in parts:
            amounts = np.repeat(self._demand.amount[part.pair], np.diff(part.first_link))
            flow += np.bincount(part.links, amounts, len(flow))
        return flow

    def _search(self, prices: Floats, known: Paths, trace: bool) -> tuple[Floats, list[NewPaths]]:
        network, price, potential = self._network, self._checked(prices).copy(), None
        if self._searches:
            price, potential = nonnegative(network.tail, network.head, network.node_count, price)
        if network.closed_links is not None:
            price[network.closed_links] = np.inf
        distance = np.empty(len(self._demand))

        def task(first: int, last: int) -> NewPaths:
            return _search(self._links, self._pairs, price, known, (first, last), trace, distance)

        found = self._by_origin(task)
        self._last_prices = prices.copy()
        self._last_paths = found if trace and known is self._no_paths else None
        return self._restored(distance, potential), found


@kernel
def _search(
    network: _HopGraph,
    pairs: _Pairs,
    price: Floats,
    known: Paths,
    origins: tuple[int, int],
    trace: bool,
    distance: Floats,
) -> NewPaths:
    most = pairs.first_pair[origins[1]] - pairs.first_pair[origins[0]]
    served, signatures = np.empty(most, np.int64), np.empty(most, np.uint64)
    first_link, links = np.zeros(most + 1, np.int64), np.empty(4 * most + pairs.longest, np.uint32)
    count = end = 0
    for i in range(origins[0], origins[1]):
        first, last = pairs.first_pair[i], pairs.first_pair[i + 1]
        hops = pairs.hops[first]
        for pair in range(first, last):
            hops = max(hops, pairs.hops[pair])
        reached, parent = _within_hops(network, price, pairs.origin[first], hops)
        for pair in range(first, last):
            node, hops = pairs.destination[pair], min(pairs.hops[pair], len(reached) - 1)
            distance[pair], listed = _cheapest(pairs, pair, price, reached[hops][node])
            if not trace or distance[pair] == np.inf:
                continue
            if end + pairs.longest > len(links):
                links = np.concatenate((links, np.empty_like(links)))
            stop = end
            if listed >= 0:
                for entry in range(pairs.first_link[listed + 1], pairs.first_link[listed], -1):
                    links[stop] = pairs.links[entry - 1]
                    stop += 1
            else:
                for step in range(hops, 0, -1):
                    link = parent[step][node]
                    if link != NO_ARC:
                        links[stop], node = link, network.tail[link]
                        stop += 1
            signature = np.uint64(0)
            for place in range(end, stop):
                signature += network.key[links[place]]
            if not in_use(known, pair, signature):
                served[count], signatures[count], end = pair, signature, stop
                count += 1
                first_link[count] = end
    return NewPaths(served[:count], first_link[: count + 1], links[:end], signatures[:count])


@inlined
def _cheapest(pairs: _Pairs, pair: int, price: Floats, least: float) -> tuple[float, int]:
    """The listed path that costs least, or -1 if none beats `least`, after its cost."""
    best = -1
    for path in range(pairs.first_path[pair], pairs.first_path[pair + 1]):
        cost = 0.0
        for entry in range(pairs.first_link[path], pairs.first_link[path + 1]):
            cost += price[pairs.links[np.uint64(entry)]]
        if cost < least:
            least, best = cost, path
    return least, best


@kernel
def _within_hops(
    network: _HopGraph, price: Floats, origin: int, hops: int
) -> tuple[list[Floats], list[Ints]]:
    """For each h, every node's distance over at most h links, and the last link where that is less
    than for h - 1. They end early once nothing gains. A circle gains nothing, so no path has one.
    """
    nodes = len(network.closed)
    reached: list[Floats] = [np.full(nodes, np.inf)]
    parent: list[Ints] = [np.full(nodes, NO_ARC)]
    reached[0][origin] = 0.0
    for _ in range(hops):
        before, now, via, gains = reached[-1], reached[-1].copy(), parent[0].copy(), False
        for link in range(len(price)):
            tail, head = network.tail[link], network.head[link]
            cost = before[tail] + price[link]
            if cost < now[head] and (tail == origin or not network.closed[tail]):
                now[head], via[head], gains = cost, link, True
        if not gains:
            break
        reached.append(now)
        parent.append(via)
    return reached, parent


def path_oracle(
    network: Network, demand: Demand, run: Callable = map, bars: Bars | None = None
) -> PathOracle:
    if demand.allowed is None:
        return ShortestPaths(network, demand, run, bars)
    assert bars is None, "only a commodity in arc form has barred links"
    return CheapestAllowed(network, demand, run)
