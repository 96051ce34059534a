"""Which nodes and links the traffic of an origin can get to."""

from collections import defaultdict
from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import pairwise
from operator import add, le

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

from manyflow.arrays import Bools, Floats, Ints
from manyflow.deadline import check_deadline
from manyflow.errors import InputError, some_of
from manyflow.instances.junctions import Junctions, without_turns
from manyflow.instances.network import Demand, Network


class Reach:
    """Searches over a network in which closed zones are dead ends.

    The links out of a closed zone leave from a copy of it, where only its own traffic starts.
    """

    def __init__(self, network: Network) -> None:
        nodes = np.arange(network.node_count, dtype=np.int32)
        self._exit = np.where(network.closed, nodes + len(nodes), nodes)
        self._links = links = network.usable
        self._tail, self._head = self._exit[network.tail[links]], network.head[links]
        entries = (np.ones(len(links)), (self._tail, self._head))
        self._forward = csr_array(entries, shape=(2 * len(nodes), 2 * len(nodes)))
        self._backward = self._forward.T.tocsr()

    def nodes(self, origin: int) -> Bools:
        return _search(self._forward, np.array([self._exit[origin]]))

    def hub(self) -> tuple[Bools, Bools]:
        """The origins that reach the largest strong component, and the nodes that it reaches."""
        component = connected_components(self._forward, connection="strong")[1]
        hub = np.flatnonzero(component == np.bincount(component).argmax())[:1]
        return _search(self._backward, hub)[self._exit], _search(self._forward, hub)

    def links(self, origin: int, destinations: Ints) -> Ints:
        """The links on some walk from the origin to one of the destinations."""
        useful = _search(self._backward, destinations)
        return self._links[self.nodes(origin)[self._tail] & useful[self._head]]


def _search(graph: csr_array, starts: Ints) -> Bools:
    found = np.zeros(graph.shape[0], dtype=bool)
    while len(starts):
        found[breadth_first_order(graph, starts[0], return_predecessors=False)] = True
        starts = starts[~found[starts]]
    return found


def distances(network: Network, length: Floats, origins: Ints) -> Iterator[tuple[slice, Floats]]:
    """Blocks of origins by nodes, by SciPy's Dijkstra: the methods' own oracle plays no part."""
    assert network.turns is None, "turns must be links here"
    count = network.node_count
    leaving = np.arange(count) + count * network.closed
    order = network.usable[np.argsort(length[network.usable])]  # Of parallel links, the shortest.
    ends, first = np.unique([leaving[network.tail[order]], network.head[order]], True, axis=1)
    graph = csr_array((length[order[first]], ends.astype(np.int32)), shape=(2 * count, 2 * count))
    step = max(2_000_000 // count, 1)
    for start in range(0, len(origins), step):
        check_deadline("searching for shortest paths")
        rows = slice(start, min(start + step, len(origins)))
        table = dijkstra(graph, indices=leaving[origins[rows]])[:, :count]
        table[range(len(table)), origins[rows]] = 0
        yield rows, table


def check_connected(network: Network, demand: Demand) -> None:
    """Refuse demand that has no path, naming its pairs."""
    lost = np.flatnonzero(cut_off(network, demand.origin, demand.destination))
    if len(lost):
        ends = demand.origin[lost], demand.destination[lost]
        advice = (
            "To leave them out, use --drop-unreachable"
            if cut_off(network.opened(), *ends).any()
            else "Their paths cross closed zones; see --through-zones"
        )
        if network.turns is not None and not cut_off(without_turns(network), *ends).any():
            advice = "Their paths take banned turns; see --turns none and --drop-unreachable"
        raise InputError(
            f"{network.source.name}: unreachable demand: no path serves {len(lost):,} of "
            f"{len(demand):,} pairs: {some_of(map(network.label, *ends), len(lost))}. {advice}"
        )
    if demand.allowed is not None and len(lost := np.flatnonzero(stranded(network, demand))):
        labels = map(network.label, demand.origin[lost], demand.destination[lost])
        raise InputError(
            f"{network.source.name}: unreachable demand: no allowed path serves {len(lost):,} of "
            f"{len(demand):,} pairs: {some_of(labels, len(lost))}"
        )


def stranded(network: Network, demand: Demand) -> Bools:
    """Which pairs have none of their allowed paths."""
    return np.isinf(allowed_distances(network, demand, np.zeros(network.link_count)))


def allowed_distances(network: Network, demand: Demand, length: Floats) -> Floats:
    """The length of each pair's shortest allowed path. The methods' own oracle plays no part."""
    allowed, found = demand.allowed, np.full(len(demand), np.inf)
    assert allowed is not None
    length = (
        length if network.closed_links is None else np.where(network.closed_links, np.inf, length)
    )
    use, most = allowed.resources(network.link_count)
    search = _by_labels if allowed.sums else _by_rounds
    for first, last in pairwise(demand.first_pair if allowed.hops.any() else ()):
        check_deadline("searching for shortest paths")
        origin, ends = int(demand.origin[first]), demand.destination[first:last]
        onward = np.where(network.closed[network.tail] & (network.tail != origin), np.inf, length)
        found[first:last] = search(network, onward, use, origin, ends, most[first:last])
    np.minimum.at(found, allowed.pair, allowed.totals(length))
    return found


def _by_rounds(
    network: Network, length: Floats, use: Floats, origin: int, ends: Ints, most: Floats
) -> Floats:
    """The distances to some ends within limits on hops alone, by Bellman and Ford's rounds."""
    found = np.full(len(ends), np.inf)
    reached = np.where(np.arange(network.node_count) == origin, 0, np.inf)
    for step in range(1, int(min(most.max(), network.node_count)) + 1):
        before = reached.copy()
        np.minimum.at(reached, network.head, before[network.tail] + length)
        if (reached == before).all():
            break
        found = np.where(most[:, 0] >= step, reached[ends], found)
    return found


def _by_labels(
    network: Network, length: Floats, use: Floats, origin: int, ends: Ints, most: Floats
) -> Floats:
    """The same within any limits, from each node's Pareto front of length and resources."""
    is_limited = np.isfinite(most).any(axis=0)
    most, steps = most[:, is_limited], np.c_[length, use[:, is_limited]].tolist()
    widest, leaving = most.max(axis=0).tolist(), defaultdict(list)
    fronts: dict[int, list[tuple[float, ...]]] = defaultdict(list)
    for link in np.flatnonzero(length < np.inf).tolist():
        leaving[int(network.tail[link])].append((steps[link], int(network.head[link])))
    waiting = [((0.0,) * (1 + len(widest)), origin)]
    while waiting:
        label, node = heappop(waiting)
        if any(all(map(le, other[1:], label[1:])) for other in reversed(fronts[node])):
            continue
        fronts[node].append(label)
        for step, head in leaving[node]:
            if all(map(le, (longer := tuple(map(add, label, step)))[1:], widest)):
                heappush(waiting, (longer, head))
    found = np.full(len(ends), np.inf)
    for k, (end, own) in enumerate(zip(ends.tolist(), most.tolist(), strict=True)):
        lengths = (label[0] for label in fronts[end] if all(map(le, label[1:], own)))
        found[k] = min(lengths, default=np.inf)
    return found


def unserved_pairs(network: Network, demand: Demand) -> Bools:
    """Which pairs have no path that they may use."""
    if demand.allowed is not None:
        return stranded(network, demand)
    return cut_off(network, demand.origin, demand.destination)


def cut_off(network: Network, origin: Ints, destination: Ints) -> Bools:
    """Which of these pairs have no path. Most have one through the hub, and need no search."""
    if network.turns is not None:
        network = Junctions.of(network, np.union1d(origin, destination)).network
    reach = Reach(network)
    inward, outward = reach.hub()
    lost = ~(inward[origin] & outward[destination])
    doubtful = np.flatnonzero(lost)
    doubtful = doubtful[np.argsort(origin[doubtful], kind="stable")]
    for pairs in np.split(doubtful, np.flatnonzero(np.diff(origin[doubtful])) + 1):
        if len(pairs):
            lost[pairs] = ~reach.nodes(origin[pairs[0]])[destination[pairs]]
    return lost
