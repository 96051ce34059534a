"""The shortest-path oracle: every pair's distance at given link prices, and the paths."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import cached_property, partial
from typing import NamedTuple, Self, TypeVar

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.deadline import check_deadline
from manyflow.errors import SolverError
from manyflow.graph.bars import Bars
from manyflow.graph.compiling import kernel
from manyflow.graph.hierarchy import Hierarchy, customise
from manyflow.graph.paths import NewPaths, Paths, in_use
from manyflow.graph.phast import LANES, Terminals, phast
from manyflow.graph.threads import in_slices
from manyflow.graph.trees import NEAR, NO_ARC, Graph, clear, new_labels, reach, repair, trim
from manyflow.instances.network import Demand, Network

T = TypeVar("T")

_NODES_PER_PAIR = 64  # With fewer, an origin's destinations are seldom all near it.
_MOST_NODES_PER_PAIR = 1000  # With more, a sweep over all nodes is wasted on so few pairs.
_MOST_FILL = 0.6  # The work of customising a hierarchy, over that of scanning the arcs by origin.
_LEAST_CONTRACTED = 25_000  # Arcs in a search.
_PHAST_SAVING = 2  # At least, over repairing the trees.
_LAST_DIGIT = 2.0**-51
_ARCS_PER_TASK = 50_000  # Less work than this is not worth handing to a thread.


class NegativeCycleError(Exception):
    """The prices leave shortest paths undefined."""


class Forest(NamedTuple):
    """The pairs in runs from one origin, each with its barred arcs and its latest tree."""

    origin: Ints
    first_pair: Ints
    destination: Ints
    first_barred: Ints
    barred: Ints
    tree: Ints
    size: Ints


class PathOracle(ABC):
    """Each pair's cheapest path among those that it may use. `oracles.path_oracle` makes one."""

    def __init__(self, demand: Demand, run: Callable, origins: int, work: int) -> None:
        self._demand, self._run, self._origins = demand, run, origins
        self._no_paths, self._needs_trees = Paths.none(len(demand)), True
        self.work = work
        """The arcs that a search scans."""

    @abstractmethod
    def _search(self, prices: Floats, known: Paths, trace: bool) -> tuple[Floats, list[NewPaths]]:
        """The distances and, with `trace`, the paths that are not known with flow."""

    @abstractmethod
    def tree_flows(self) -> Floats:
        """The link flows when all demand takes the paths of the last search."""

    @property
    def trees(self) -> tuple[Ints, Ints]:
        """Each origin's list of arcs, and its length. They are empty if it keeps no trees."""
        return np.zeros((self._origins, 0), np.uint32), np.zeros(self._origins, np.int64)

    def plant(self, tree: Ints, size: Ints) -> None:  # noqa: B027
        """Let the next search repair these trees, of the same origins on the same graph."""

    def forgo_loads(self) -> Self:
        """Promise never to ask for `loads` or `tree_flows`, so that a search needs no trees."""
        self._needs_trees = False
        return self

    @abstractmethod
    def by_origin(self) -> Sequence[tuple[slice, "PathOracle"]]:
        """Each origin's pairs, with an oracle for those alone that shares its tree, if any."""

    def _by_origin(
        self, task: Callable[[int, int], T], together: int = 1, saving: int = 1
    ) -> list[T]:
        """The slices keep so many origins `together`, and their work is less by a `saving`."""

        def timed(first: int, last: int) -> T:
            if first:  # A search that is worth slicing may be long.
                check_deadline("searching for shortest paths")
            return task(first * together, min(last * together, self._origins))

        groups, tasks = -(-self._origins // together), self.work // (saving * _ARCS_PER_TASK)
        return in_slices(timed, groups, tasks, self._run)

    def distances(self, prices: Floats) -> Floats:
        return self._search(prices, self._no_paths, trace=False)[0]

    def paths(self, prices: Floats, known: Paths | None = None) -> tuple[Floats, NewPaths]:
        """The distances, and the shortest path of each pair unless it is known and has flow."""
        distance, parts = self.new_paths(prices, self._no_paths if known is None else known)
        return distance, NewPaths.join(parts)

    def new_paths(self, prices: Floats, known: Paths) -> tuple[Floats, list[NewPaths]]:
        """The same, in the parts that the threads found."""
        return self._search(prices, known, trace=True)

    def least(self, prices: Floats) -> float:
        """What the demand pays on shortest paths."""
        return float((self.distances(prices) * self._demand.amount).sum())

    def loads(self, prices: Floats) -> tuple[Floats, Floats]:
        """The distances, and the link flows when all demand takes its shortest path."""
        return self.distances(prices), self.tree_flows()

    def _checked(self, prices: Floats) -> Floats:
        if np.isnan(prices).any():
            raise SolverError("a link's marginal cost is not a number")
        return prices

    def _restored(self, distance: Floats, potential: Floats | None) -> Floats:
        """At the prices from before `nonnegative`."""
        if potential is not None:
            distance += potential[self._demand.destination] - potential[self._demand.origin]
        return distance


class ShortestPaths(PathOracle):
    """For pairs that may use any path. It repairs each origin's tree from one search to the next.

    Where an origin's few destinations are near it, as on timetables, the tree ends at those. After
    `forgo_loads` it sweeps over a contraction hierarchy instead, if that pays.
    """

    def __init__(
        self,
        network: Network,
        demand: Demand,
        run: Callable[..., Iterable[object]] = map,
        bars: Bars | None = None,
    ) -> None:
        assert demand.allowed is None, "these pairs may use only some paths"
        self._graph = Graph.of(network)
        self._closed_arcs = (
            None if network.closed_links is None else network.closed_links[self._graph.link]
        )
        if bars is None:
            bars = Bars(demand.first_pair, np.zeros_like(demand.first_pair), np.zeros(0, np.int64))
        origins = demand.origin[bars.first_pair[:-1]].astype(np.uint32)
        self._forest = Forest(
            origins,
            bars.first_pair.astype(np.int64),
            demand.destination.astype(np.uint32),
            bars.first_link.astype(np.int64),
            np.argsort(self._graph.link)[bars.links] if len(bars.links) else bars.links,
            np.empty((len(origins), network.node_count), np.uint32),
            np.zeros(len(origins), np.int64),
        )
        super().__init__(demand, run, len(origins), len(origins) * network.link_count)

    @property
    def trees(self) -> tuple[Ints, Ints]:
        return self._forest.tree, self._forest.size

    def plant(self, tree: Ints, size: Ints) -> None:
        if size.any():
            self._forest.tree[:], self._forest.size[:] = tree, size

    def by_origin(self) -> list[tuple[slice, Self]]:
        forest, parts = self._forest, []
        for i in range(len(forest.origin)):
            one, ends, part = slice(i, i + 1), slice(i, i + 2), copy(self)
            pairs = slice(*forest.first_pair[ends].tolist())
            part._forest = forest._replace(
                origin=forest.origin[one],
                first_pair=forest.first_pair[ends] - pairs.start,
                destination=forest.destination[pairs],
                first_barred=forest.first_barred[ends],
                tree=forest.tree[one],
                size=forest.size[one],
            )
            part._demand, part.work = self._demand.take(pairs), len(self._graph.link)
            part._origins, part._contracted = 1, None
            parts.append((pairs, part))
        return parts

    def tree_flows(self) -> Floats:
        def task(first: int, last: int) -> Floats:
            return _load(self._graph, self._forest, self._demand.amount, first, last)

        assert self._needs_trees, "loads were forgone"
        return sum(self._by_origin(task), np.zeros(len(self._graph.link)))

    @cached_property
    def _contracted(self) -> tuple[Hierarchy, Terminals] | None:
        """A hierarchy pays for many origins that reach far, on a network with small separators."""
        forest, nodes = self._forest, len(self._graph.first)
        is_far = len(forest.destination) * _MOST_NODES_PER_PAIR > self._origins * nodes
        is_large = self._origins >= LANES and self.work >= _LEAST_CONTRACTED
        if self._needs_trees or len(forest.barred) or not (is_large and is_far):
            return None
        if (hierarchy := Hierarchy.of(self._graph, _MOST_FILL * self.work)) is None:
            return None
        return hierarchy, Terminals.of(
            hierarchy, forest.first_pair, forest.origin, forest.destination
        )

    def _search(self, prices: Floats, known: Paths, trace: bool) -> tuple[Floats, list[NewPaths]]:
        graph, price = self._graph, self._checked(prices)[self._graph.link]
        price, potential = nonnegative(graph.tail, graph.head, len(graph.first), price)
        if self._closed_arcs is not None:
            price[self._closed_arcs] = np.inf
        distance = np.empty(len(self._forest.destination))
        if self._contracted is None:
            search, slicing = partial(_search, graph, self._forest, price), (1, 1)
        else:
            by_link = np.empty(len(price))
            by_link[graph.link] = _with_ties_broken(price)
            metric = customise(self._contracted[0], by_link)
            search, slicing = partial(phast, *self._contracted, metric), (LANES, _PHAST_SAVING)
        found = self._by_origin(lambda *origins: search(known, origins, trace, distance), *slicing)
        return self._restored(distance, potential), found


def _with_ties_broken(price: Floats) -> Floats:
    """Where most links are free, a path would wander. A price at the level of rounding makes it
    take the fewest links instead."""
    if 2 * np.count_nonzero(price) > len(price):
        return price
    return np.maximum(price, _LAST_DIGIT * price.max(initial=1e-280, where=price < np.inf))


def nonnegative(tail: Ints, head: Ints, nodes: int, price: Floats) -> tuple[Floats, Floats | None]:
    """Prices from zero with the same shortest paths, and the potentials that it took, if any.

    Those are Bellman and Ford's distances from everywhere.
    """
    if price.min() >= 0:
        return price, None
    potential, tolerance = np.zeros(nodes), 1e-14 * np.abs(price).max()
    for turn in range(nodes + 1):
        if turn % 64 == 63:
            check_deadline("searching for shortest paths")
        reached = potential[tail] + price
        better = reached < potential[head] - tolerance
        if not better.any():
            return np.maximum(reached - potential[head], 0), potential
        np.minimum.at(potential, head[better], reached[better])
        if potential.min() < price[price < 0].sum() * (1 + 1e-9):  # No simple path gets that low.
            break
    raise NegativeCycleError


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
    first_link, links = np.zeros(most + 1, np.int64), np.empty(4 * most + nodes, known.links.dtype)
    count = end = 0
    is_clear = False
    for i in range(origins[0], origins[1]):
        origin = forest.origin[i]
        own = price
        if forest.first_barred[i] < forest.first_barred[i + 1]:
            own = price.copy()
            for bar in range(forest.first_barred[i], forest.first_barred[i + 1]):
                own[forest.barred[bar]] = np.inf
        tree, size = forest.tree[i], forest.size[i]
        destinations = forest.destination[forest.first_pair[i] : forest.first_pair[i + 1]]
        are_few = len(destinations) * _NODES_PER_PAIR <= nodes
        is_near = are_few and size * NEAR <= nodes
        if is_near:
            for other in range(0 if is_clear else nodes):
                clear(labels, other)
            size = reach(graph, own, origin, destinations, tree, labels)
            is_near = size >= 0
        if not is_near:
            size = repair(graph, own, origin, tree, max(size, 0), labels)
            size = trim(graph, destinations, tree, size, labels) if are_few else size
        forest.size[i] = size
        for pair in range(forest.first_pair[i], forest.first_pair[i + 1]):
            node = forest.destination[pair]
            distance[pair] = labels.distance[node]
            if not trace or labels.parent[node] == NO_ARC:
                continue
            if not in_use(known, pair, labels.signature[node]):
                if end + nodes > len(links):
                    links = np.concatenate((links, np.empty_like(links)))
                pairs[count], signatures[count] = pair, labels.signature[node]
                while node != origin:
                    arc = labels.parent[node]
                    links[np.uint64(end)], node = graph.link[arc], graph.tail[arc]
                    end += 1
                count += 1
                first_link[count] = end
        is_clear = is_near
        if is_near:
            clear(labels, origin)
            for arc in tree[:size]:
                clear(labels, graph.head[arc])
    return NewPaths(pairs[:count], first_link[: count + 1], links[:end], signatures[:count])


@kernel
def _load(graph: Graph, forest: Forest, demand: Floats, first: int, last: int) -> Floats:
    """Carry each origin's demand up its tree, from the leaves."""
    flow, passing = np.zeros(len(graph.link)), np.zeros(len(graph.first))
    for i in range(first, last):
        for pair in range(forest.first_pair[i], forest.first_pair[i + 1]):
            passing[forest.destination[pair]] += demand[pair]
        for position in range(forest.size[i] - 1, -1, -1):
            arc = forest.tree[i, position]
            amount, passing[graph.head[arc]] = passing[graph.head[arc]], 0.0
            flow[graph.link[arc]] += amount
            passing[graph.tail[arc]] += amount
        passing[forest.origin[i]] = 0.0
        for pair in range(forest.first_pair[i], forest.first_pair[i + 1]):
            passing[forest.destination[pair]] = 0.0  # It may have had no path.
    return flow
