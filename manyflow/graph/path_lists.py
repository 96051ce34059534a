"""Lists of paths for each pair: its k shortest, or all that tie with its shortest.

The k shortest come from Yen's algorithm, with Lawler's rule against repeats. Paths grow from the
destination back to the origin. So one tree from the origin serves all of its pairs as the estimate
of an A* search, which then goes almost straight. The length of a path is its cost and then its
number of links, both whole numbers so that ties are exact.
"""

from dataclasses import replace
from heapq import heappop, heappush
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, offsets
from manyflow.graph.compiling import inlined, kernel
from manyflow.graph.path_flows import PathFlows
from manyflow.graph.paths import reversed_runs
from manyflow.instances.allowed import AllowedPaths
from manyflow.instances.limits import LIMITS, check_limit
from manyflow.instances.network import Demand, Network
from manyflow.instances.reach import distances

_FAR = 2**62
_DIGITS = 14  # Of the dearest link's cost.


class _Star(NamedTuple):
    """The usable links by one of their ends: node v has `link[first[v]:first[v + 1]]`."""

    first: Ints
    link: Ints
    near_end: Ints
    """By link, as are the rest."""
    far_end: Ints
    cost: Ints


class _Labels(NamedTuple):
    """By node. A label counts only if its mark is the number of the present search."""

    least_cost: Ints
    least_hops: Ints
    """From the origin. The cost is `_FAR` at a node that no path may pass."""
    cost: Ints
    hops: Ints
    via: Ints
    mark: Ints
    on_root: Ints
    banned: Ints
    """By link: the number of the search that may not use it."""
    number: Ints


def k_shortest(network: Network, demand: Demand, cost: Floats, k: int) -> AllowedPaths:
    """Shortest first. No path has a closed link or one of infinite cost, or crosses a closed zone.

    No cost may be negative. A pair gets fewer paths if there are no more.
    """
    usable = network.usable[np.isfinite(cost[network.usable])]
    whole = np.zeros(network.link_count, np.int64)
    whole[usable] = _as_whole_numbers(cost[usable])

    def star(near: Ints, far: Ints) -> _Star:
        first = offsets(np.bincount(near[usable], minlength=network.node_count))
        links = usable[np.argsort(near[usable], kind="stable")]
        return _Star(
            first, links.astype(np.int64), near.astype(np.int64), far.astype(np.int64), whole
        )

    leaving, entering = star(network.tail, network.head), star(network.head, network.tail)
    closed, parts = network.closed.copy(), [AllowedPaths.of([])]
    for first, last in pairwise(demand.first_pair):
        origin, ends = int(demand.origin[first]), demand.destination[first:last].astype(np.int64)
        parts.append(
            AllowedPaths.counted(*_from_origin(leaving, entering, closed, origin, ends, k))
        )
    return replace(AllowedPaths.join(parts), shortest=k)


def _as_whole_numbers(cost: Floats) -> Floats:
    """In units of a power of ten, in which 0.1 + 0.2 is 0.3 and no sum overflows."""
    if not cost.any():
        return cost
    exponent = max(np.log10(cost.max()) - _DIGITS, np.log10(4 * cost.sum() / _FAR))
    return np.round(cost / 10 ** np.ceil(exponent))


@kernel
def _from_origin(
    leaving: _Star, entering: _Star, closed: Bools, origin: int, destinations: Ints, k: int
) -> tuple[Ints, Ints, Ints]:
    """The number of paths of each destination, the number of links of each path, and the links."""
    space = np.zeros((7, len(closed)), np.int64)
    banned, number = np.zeros(len(leaving.cost), np.int64), np.zeros(1, np.int64)
    search = _Labels(
        space[0], space[1], space[2], space[3], space[4], space[5], space[6], banned, number
    )
    _dijkstra(leaving, closed, origin, search.least_cost, search.least_hops)
    counts, lengths, links = np.zeros(len(destinations), np.int64), [0][:0], [0][:0]
    for pair in range(len(destinations)):
        for path in _yen(leaving, entering, search, origin, destinations[pair], k):
            counts[pair] += 1
            lengths.append(len(path))
            for place in range(len(path) - 1, -1, -1):
                links.append(path[place])
    return counts, np.array(lengths), np.array(links)


@kernel
def _dijkstra(leaving: _Star, closed: Bools, origin: int, cost: Ints, hops: Ints) -> None:
    cost[:] = _FAR
    cost[origin], heap = 0, [(0, 0, origin)]
    while heap:
        so_far, steps, node = heappop(heap)
        if (so_far, steps) != (cost[node], hops[node]):
            continue
        for link in leaving.link[leaving.first[node] : leaving.first[node + 1]]:
            head, label = leaving.far_end[link], (so_far + leaving.cost[link], steps + 1)
            if not closed[head] and label < (cost[head], hops[head]):
                cost[head], hops[head] = label
                heappush(heap, (label[0], label[1], head))


@kernel
def _yen(
    leaving: _Star, entering: _Star, search: _Labels, origin: int, destination: int, k: int
) -> list[Ints]:
    """Each path runs backwards. It shares its first `fork` links, its root, with its parent."""
    no_links: Ints = np.zeros(0, np.int64)
    found, forks, parents = [no_links][:0], [0][:0], [0][:0]
    zero = len(no_links)  # For a literal, Numba would compile each callee once more.
    search.number[0] += 1
    cost, path = _completed(entering, search, origin, destination, no_links, zero, (_FAR, zero))
    # The candidates that may still be needed, in order: cost, hops, fork, parent and links.
    waiting = [(cost, len(path), 0, -1, path)][: int(cost < _FAR)]
    while waiting:
        _, _, fork, parent, path = waiting.pop(0)
        newest, wanted = len(found), k - len(found) - 1
        found.append(path)
        forks.append(fork)
        parents.append(parent)
        node, root_cost = destination, zero
        for place in range(len(path) if wanted else 0):
            if place >= fork:
                search.number[0] += 1
                search.banned[path[place]], kin = search.number[0], newest
                while forks[kin] == place and parents[kin] >= 0:  # Those with the same root.
                    kin = parents[kin]
                    search.banned[found[kin][place]] = search.number[0]
                to_beat = (
                    (waiting[-1][0], waiting[-1][1]) if len(waiting) == wanted else (_FAR, zero)
                )
                cost, new = _FAR, path
                promising = _may_beat(entering, search, node, (root_cost, place), to_beat)
                if promising and _may_leave(leaving, search, origin):
                    root = path[:place]
                    cost, new = _completed(entering, search, origin, node, root, root_cost, to_beat)
                if cost < _FAR:
                    rank = len(waiting)
                    while rank and (cost, len(new)) < (waiting[rank - 1][0], waiting[rank - 1][1]):
                        rank -= 1
                    waiting.insert(rank, (cost, len(new), place, newest, new))
                    if len(waiting) > wanted:
                        waiting.pop()
            search.on_root[node] = 1
            node, root_cost = entering.far_end[path[place]], root_cost + entering.cost[path[place]]
        search.on_root[destination] = 0
        for link in path:
            search.on_root[entering.far_end[link]] = 0
    return found


@inlined
def _may_beat(
    entering: _Star, search: _Labels, spur: int, root: tuple[int, int], to_beat: tuple[int, int]
) -> bool:
    """Most searches would end at their first step, and so need not begin."""
    for place in range(entering.first[spur], entering.first[spur + 1]):
        link = entering.link[place]
        if _is_open(entering, search, link) and _estimate(entering, search, link, root) < to_beat:
            return True
    return False


@inlined
def _may_leave(leaving: _Star, search: _Labels, origin: int) -> bool:
    """A zone often has one way out. If that is blocked, a search would scan everything in vain."""
    for place in range(leaving.first[origin], leaving.first[origin + 1]):
        if _is_open(leaving, search, leaving.link[place]):
            return True
    return False


@inlined
def _is_open(star: _Star, search: _Labels, link: int) -> bool:
    return not search.on_root[star.far_end[link]] and search.banned[link] != search.number[0]


@inlined
def _estimate(
    entering: _Star, search: _Labels, link: int, label: tuple[int, int]
) -> tuple[int, int]:
    """The least length of a whole path that has this link, and this length from its head on."""
    tail = entering.far_end[link]
    cost = label[0] + entering.cost[link] + search.least_cost[tail]
    return cost, label[1] + 1 + search.least_hops[tail]


@kernel
def _completed(
    entering: _Star,
    search: _Labels,
    origin: int,
    spur: int,
    root: Ints,
    root_cost: int,
    to_beat: tuple[int, int],
) -> tuple[int, Ints]:
    """The cost and links of the shortest path that goes on from a root's end, the `spur`, to the
    origin. The cost is `_FAR` if none is shorter than `to_beat`."""
    number, cost, hops = search.number[0], search.cost, search.hops
    cost[spur], hops[spur], search.mark[spur] = root_cost, len(root), number
    heap = [(0, 0, 0, spur, -1)]  # Of equal estimates, the one nearest to the origin leads.
    while heap:
        _, _, _, node, last_link = heappop(heap)
        if node != spur and search.via[node] != last_link:  # It has had a better label since.
            continue
        if node == origin:
            path = np.empty(hops[origin], np.int64)
            for place in range(len(root)):
                path[place] = root[place]
            for place in range(len(path) - 1, len(root) - 1, -1):
                path[place], node = search.via[node], entering.near_end[search.via[node]]
            return cost[origin], path
        for place in range(entering.first[node], entering.first[node + 1]):
            link = entering.link[place]
            if not _is_open(entering, search, link):
                continue
            tail = entering.far_end[link]
            label = (cost[node] + entering.cost[link], hops[node] + 1)
            estimate = _estimate(entering, search, link, (cost[node], hops[node]))
            is_new = search.mark[tail] != number
            if estimate < to_beat and (is_new or label < (cost[tail], hops[tail])):
                cost[tail], hops[tail] = label
                search.mark[tail], search.via[tail] = number, link
                heappush(heap, (estimate[0], estimate[1], search.least_hops[tail], tail, link))
    return _FAR, root


_LIMIT = "links of tied paths"


def tied_paths(network: Network, pairs: Demand, length: Floats, tolerance: float) -> PathFlows:
    """Those without a repeated node, and without flow. An infinite length bars its link."""
    usable = network.usable[np.isfinite(length[network.usable])]
    entering = usable[np.argsort(network.head[usable], kind="stable")].astype(np.int64)
    first = offsets(np.bincount(network.head[usable], minlength=network.node_count))
    graph = first, entering, network.tail.astype(np.int64), network.closed, length
    first_pair, parts, spent = pairs.first_pair, [], 0
    for rows, table in distances(network, length, pairs.origin[first_pair[:-1]]):
        for distance, start, stop in zip(
            table, first_pair[rows], first_pair[1:][rows], strict=True
        ):
            ends = int(pairs.origin[start]), pairs.destination[start:stop].astype(np.int64)
            most = LIMITS[_LIMIT] - spent
            pair, sizes, links, steps = _search(*graph, distance.copy(), *ends, tolerance, most)
            check_limit(spent := spent + steps, _LIMIT, network.source.name)
            parts.append((start + pair, sizes, links))
    pair, sizes, links = map(np.concatenate, zip(*parts, strict=True))
    first_link = offsets(sizes)
    links = reversed_runs(links, first_link[:-1], first_link).view(np.int32)
    origin, destination = pairs.origin[pair], pairs.destination[pair]
    return PathFlows(pair, origin, destination, np.zeros(len(pair)), first_link, links)


@kernel
def _search(
    first: Ints,
    entering: Ints,
    tail: Ints,
    closed: np.ndarray,
    length: Floats,
    distance: Floats,
    origin: int,
    destinations: Ints,
    tolerance: float,
    most: int,
) -> tuple[Ints, Ints, Ints, int]:
    """Depth first from each destination, while the reduced lengths add up to no more than the
    tolerance. Returns each path's pair and size, their links backwards, and the steps taken."""
    nodes = len(distance)
    trail, at, cursor = (
        np.empty(nodes, np.int64),
        np.empty(nodes, np.int64),
        np.empty(nodes, np.int64),
    )
    excess, is_on_trail = np.zeros(nodes), np.zeros(nodes, np.bool_)
    pairs, sizes = [0 for _ in range(0)], [0 for _ in range(0)]
    links, steps = [np.uint32(0) for _ in range(0)], 0
    for pair in range(len(destinations)):
        depth, at[0], cursor[0] = 0, destinations[pair], first[destinations[pair]]
        is_on_trail[at[0]] = True
        while depth >= 0 and steps <= most:
            node = at[depth]
            if cursor[depth] == first[node + 1]:
                is_on_trail[node] = False
                depth -= 1
                continue
            link = trail[depth] = entering[cursor[depth]]
            cursor[depth] += 1
            other = tail[link]
            total = excess[depth] + (distance[other] + length[link] - distance[node])
            if not total <= tolerance or is_on_trail[other]:
                continue
            if other == origin:
                pairs.append(pair)
                sizes.append(depth + 1)
                for step in range(depth + 1):
                    links.append(np.uint32(trail[step]))
                steps += depth + 1
            elif not closed[other]:
                depth, steps = depth + 1, steps + 1
                at[depth], cursor[depth], excess[depth] = other, first[other], total
                is_on_trail[other] = True
    return np.array(pairs, np.int64), np.array(sizes, np.int64), np.array(links, np.uint32), steps
