"""Every path that is as short as its pair's shortest, within a tolerance."""

import numpy as np

from manyflow.arrays import Floats, Ints, offsets
from manyflow.graph.compiling import kernel
from manyflow.graph.path_flows import PathFlows
from manyflow.graph.paths import reversed_runs
from manyflow.instances.limits import LIMITS, check_limit
from manyflow.instances.network import Demand, Network
from manyflow.instances.reach import distances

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
