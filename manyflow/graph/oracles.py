"""Each demand's oracle, with that for pairs that have listed paths, or limits on their paths."""

from collections.abc import Callable
from itertools import pairwise, starmap
from typing import NamedTuple, Self

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.graph.bars import Bars
from manyflow.graph.compiling import inlined, kernel
from manyflow.graph.constrained import NONE, ResourceGraph, cheapest_within, new_labels, search
from manyflow.graph.paths import NewPaths, Paths, in_use
from manyflow.graph.shortest_paths import PathOracle, ShortestPaths, nonnegative
from manyflow.graph.trees import link_keys
from manyflow.instances.allowed import AllowedPaths
from manyflow.instances.network import Demand, Network


class AllowedPairs(NamedTuple):
    """In runs from one origin, with the arrays of their `AllowedPaths`."""

    first_pair: Ints
    origin: Ints
    destination: Ints
    most: Floats
    """Pairs by resources."""
    widest: Floats
    """The same by origins. It is infinite only where none of an origin's pairs has a limit."""
    first_path: Ints
    first_link: Ints
    links: Ints
    longest: int
    """No path has more links."""

    @classmethod
    def of(cls, network: Network, demand: Demand, allowed: AllowedPaths) -> Self:
        most = allowed.resources(network.link_count)[1]
        return cls(
            demand.first_pair.astype(np.int64),
            demand.origin.astype(np.int64),
            demand.destination.astype(np.int64),
            most,
            _widest(most, demand.first_pair[:-1]),
            allowed.first_path,
            allowed.first_link,
            allowed.links.view(np.uint32),
            int(allowed.lengths.max(initial=network.node_count)),
        )


class CheapestAllowed(PathOracle):
    """It adds up the listed paths, for which prices may have any sign. Within limits it finds
    constrained shortest paths, for all pairs of an origin in one search."""

    def __init__(self, network: Network, demand: Demand, run: Callable = map) -> None:
        allowed = demand.allowed
        assert allowed is not None
        self._network, origins = network, len(demand.first_pair) - 1
        use = allowed.resources(network.link_count)[0]
        self._graph, self._keys = ResourceGraph.of(network, use), link_keys(network.link_count)
        self._pairs = AllowedPairs.of(network, demand, allowed)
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
            graph, pairs, keys = self._graph, self._pairs, self._keys
            return _search(graph, pairs, keys, price, known, (first, last), trace, distance)

        found = self._by_origin(task)
        self._last_prices = prices.copy()
        self._last_paths = found if trace and known is self._no_paths else None
        return self._restored(distance, potential), found


def _widest(most: Floats, first_pair: Ints) -> Floats:
    least, widest = (end.reduceat(most, first_pair) for end in (np.minimum, np.maximum))
    return np.where(least < np.inf, np.minimum(widest, np.finfo(float).max), np.inf)


@kernel
def _search(
    graph: ResourceGraph,
    pairs: AllowedPairs,
    key: Ints,
    price: Floats,
    known: Paths,
    origins: tuple[int, int],
    trace: bool,
    distance: Floats,
) -> NewPaths:
    most = pairs.first_pair[origins[1]] - pairs.first_pair[origins[0]]
    served, signatures = np.empty(most, np.int64), np.empty(most, np.uint64)
    first_link, links = np.zeros(most + 1, np.int64), np.empty(4 * most + pairs.longest, np.uint32)
    labels = new_labels(graph, 2 * len(price) + 1)
    count = end = 0
    for i in range(origins[0], origins[1]):
        first, last = pairs.first_pair[i], pairs.first_pair[i + 1]
        labels = search(graph, price, pairs.origin[first], NONE, pairs.widest[i], labels)
        for pair in range(first, last):
            label = cheapest_within(labels, pairs.destination[pair], pairs.most[pair])
            least = np.inf if label == NONE else labels.price[label]
            distance[pair], listed = cheapest_listed(pairs, pair, price, least)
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
                while labels.parent[label] != NONE:
                    links[stop], label = labels.link[label], labels.parent[label]
                    stop += 1
            signature = np.uint64(0)
            for place in range(end, stop):
                signature += key[links[place]]
            if not in_use(known, pair, signature):
                served[count], signatures[count], end = pair, signature, stop
                count += 1
                first_link[count] = end
    return NewPaths(served[:count], first_link[: count + 1], links[:end], signatures[:count])


@inlined
def cheapest_listed(
    pairs: AllowedPairs, pair: int, price: Floats, least: float
) -> tuple[float, int]:
    """The listed path that costs least, or -1 if none beats `least`, after its cost."""
    best = -1
    for path in range(pairs.first_path[pair], pairs.first_path[pair + 1]):
        cost = 0.0
        for entry in range(pairs.first_link[path], pairs.first_link[path + 1]):
            cost += price[pairs.links[np.uint64(entry)]]
        if cost < least:
            least, best = cost, path
    return least, best


def path_oracle(
    network: Network, demand: Demand, run: Callable = map, bars: Bars | None = None
) -> PathOracle:
    if demand.allowed is None:
        return ShortestPaths(network, demand, run, bars)
    assert bars is None, "only a commodity in arc form has barred links"
    return CheapestAllowed(network, demand, run)
