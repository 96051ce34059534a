"""The shortest-path oracle: every pair's distance at given link prices, and the paths."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.compiled import inlined, kernel
from manyflow.decomposition.oracles.paths import NewPaths, Paths
from manyflow.decomposition.oracles.trees import NO_ARC, Graph, new_labels, repair
from manyflow.instances.network import Demand, Network

_ARCS_PER_TASK = 100_000  # Less work than this is not worth handing to a thread.
_MOST_TASKS = 64


class Forest(NamedTuple):
    """The pairs grouped by origin, and each origin's tree as the last search left it."""

    origin: Ints
    first_pair: Ints
    destination: Ints
    tree: Ints
    size: Ints


class ShortestPaths:
    """The origins are split by the network's size alone, so threads never change the answer."""

    def __init__(
        self, network: Network, demand: Demand, run: Callable[..., Iterable[NewPaths]] = map
    ) -> None:
        self._graph = Graph.of(network)
        origins = demand.origin[demand.first_pair[:-1]].astype(np.uint32)
        self._forest = Forest(
            origins,
            demand.first_pair.astype(np.int64),
            demand.destination.astype(np.uint32),
            np.empty((len(origins), network.node_count), np.uint32),
            np.zeros(len(origins), np.int64),
        )
        self.work = len(origins) * network.link_count
        """The arcs that a search scans."""
        tasks = min(self.work // _ARCS_PER_TASK, len(origins), _MOST_TASKS)
        self._cuts = np.linspace(0, len(origins), max(tasks, 1) + 1).astype(int).tolist()
        self._run = run if tasks > 1 else map
        self._no_paths = Paths.none(len(demand))

    def distances(self, prices: Floats) -> Floats:
        return self._search(prices, self._no_paths, trace=False)[0]

    def paths(self, prices: Floats, known: Paths | None = None) -> tuple[Floats, NewPaths]:
        """The distances, and the shortest path of each pair unless it is known and has flow."""
        return self._search(prices, self._no_paths if known is None else known, trace=True)

    def _search(self, prices: Floats, known: Paths, trace: bool) -> tuple[Floats, NewPaths]:
        price = prices[self._graph.link]
        if not (price >= 0).all():
            raise ValueError("shortest paths need prices that are not negative")
        distance = np.empty(len(self._forest.destination))

        def task(first: int, last: int) -> NewPaths:
            return _search(self._graph, self._forest, price, known, (first, last), trace, distance)

        return distance, NewPaths.join(list(self._run(task, self._cuts[:-1], self._cuts[1:])))


@kernel
def _search(
    graph: Graph,
    forest: Forest,
    price: Floats,
    known: Paths,
    origins: tuple[int, int],
    trace: bool,
    distance: Floats,
) -> NewPaths:
    nodes = len(graph.first)
    labels = new_labels(nodes)
    most = forest.first_pair[origins[1]] - forest.first_pair[origins[0]]
    pairs, signatures = np.empty(most, np.int64), np.empty(most, np.uint64)
    first_link, links = np.zeros(most + 1, np.int64), np.empty(4 * most + nodes, np.uint32)
    count = end = 0
    for i in range(origins[0], origins[1]):
        origin = forest.origin[i]
        forest.size[i] = repair(graph, price, origin, forest.tree[i], forest.size[i], labels)
        for pair in range(forest.first_pair[i], forest.first_pair[i + 1]):
            node = forest.destination[pair]
            distance[pair] = labels.distance[node]
            if not trace or labels.parent[node] == NO_ARC:
                continue
            if not _in_use(known, pair, labels.signature[node]):
                if end + nodes > len(links):
                    links = np.concatenate((links, np.empty_like(links)))
                pairs[count], signatures[count] = pair, labels.signature[node]
                while node != origin:
                    arc = labels.parent[node]
                    links[np.uint64(end)], node = graph.link[arc], graph.tail[arc]
                    end += 1
                count += 1
                first_link[count] = end
    return NewPaths(pairs[:count], first_link[: count + 1], links[:end], signatures[:count])


@inlined
def _in_use(known: Paths, pair: int, signature: int) -> bool:
    for path in range(known.first_path[pair], known.first_path[pair + 1]):
        if known.signature[path] == signature:
            return known.flow[path] > 0
    return False
