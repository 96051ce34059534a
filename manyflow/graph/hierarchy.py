"""A customisable contraction hierarchy, after Dibbelt, Strasser and Wagner.

Nodes are eliminated by least degree, and the neighbours of each are joined by shortcuts. That does
not depend on the prices. At given prices a shortcut is the cheapest way between its ends through
lower nodes, so some shortest path of each pair goes only up in the order and then only down.
"""

from typing import NamedTuple, Self

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, offsets
from manyflow.graph.compiling import inlined, inner, kernel
from manyflow.graph.trees import NO_ARC, Graph, new_heap, pop, push

UP, DOWN = 0, 1
_NEGLIGIBLE = 1e-13  # Of the sum of the prices. Rounding may swallow such a price.


class Hierarchy(NamedTuple):
    """Nodes go by their rank. Node v has the edges from `first[v]` up to `first[v + 1]`, to its
    higher neighbours in rising order. Edge e has the arcs 2e + UP and 2e + DOWN.

    A closed zone is two nodes, one that paths leave and one that they enter. Those rank below
    `lowest_open`, and no shortcut passes them.
    """

    first: Ints
    low: Ints
    high: Ints
    """The ends of each edge."""
    lowest_open: int
    arc: Ints
    """Of each link, or `NO_ARC` for a loop."""
    tail: Ints
    head: Ints
    """The ranks of each link's ends."""
    key: Ints
    """Each link's share of a path's signature."""
    leaving: Ints
    entering: Ints
    """The rank of each of the graph's nodes."""

    @classmethod
    def of(cls, graph: Graph, most_work: float) -> Self | None:
        """None if it would take more than so many steps to build, or to customise."""
        nodes, zones = len(graph.first), np.flatnonzero(graph.closed)
        leaving, entering = np.arange(nodes) + 2 * len(zones), np.arange(nodes) + 2 * len(zones)
        leaving[zones], entering[zones] = np.arange(2 * len(zones)).reshape(2, -1)
        by_link, count = np.argsort(graph.link), nodes + 2 * len(zones)
        tail, head = leaving[graph.tail[by_link]], entering[graph.head[by_link]]
        rank, first, high = _eliminate(tail, head, count, 2 * len(zones), float(most_work))
        if not len(first):
            return None
        low = np.repeat(np.arange(count, dtype=np.uint32), np.diff(first))
        links = _arcs(first, high, rank[tail], rank[head]), rank[tail], rank[head], graph.key[by_link]
        return cls(first, low, high, 2 * len(zones), *links, rank[leaving], rank[entering])

    def above(self, nodes: Ints) -> Bools:
        """These nodes, and all that can be reached upwards from them."""
        is_above = np.zeros(len(self.first) - 1, bool)
        is_above[nodes] = True
        _spread_upwards(self.first, self.high, is_above)
        return is_above


class _Lists(NamedTuple):
    """Node v's neighbours are `size[v]` entries of a pool from `start[v]` on, with `room[v]`."""

    start: Ints
    size: Ints
    room: Ints


@kernel
def _eliminate(
    tail: Ints, head: Ints, count: int, lowest_open: int, most_work: float
) -> tuple[Ints, Ints, Ints]:
    """Each node's rank, and `first` and `high` of the hierarchy. `first` is empty on giving up."""
    start, size, room = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count, np.int64)
    for link in range(len(tail)):
        room[tail[link]] += 2
        room[head[link]] += 2
    end = 0
    for node in range(count):
        start[node], end = end, end + room[node]
    pool, mark, stamp = np.empty(4 * end, np.uint32), np.full(count, -1), 0
    for link in range(len(tail)):  # An edge of a closed zone is listed only at its lower end.
        one, other = min(tail[link], head[link]), max(tail[link], head[link])
        for _ in range(0 if one == other else 1 if one < lowest_open else 2):
            pool[start[one] + size[one]] = other
            size[one], one, other = size[one] + 1, other, one
    heap, waiting = new_heap(count), 0
    for node in range(count):
        size[node] = _keep_unmarked(pool[start[node] :], size[node], mark, node)
        waiting = push(heap, waiting, node, size[node] if node >= lowest_open else node - count)

    rank, order, work, stamp = np.empty(count, np.uint32), np.empty(count, np.int64), 0.0, count
    while waiting:
        key, node = heap.key[0], np.int64(pop(heap, waiting))
        waiting -= 1
        if node >= lowest_open and size[node] > key:  # The heap knows only of keys that fall.
            waiting = push(heap, waiting, node, size[node])
            continue
        rank[node], order[count - 1 - waiting] = count - 1 - waiting, node
        degree = size[node] if node >= lowest_open else 0
        work += degree * degree
        if work + degree**3 / 3 > most_work:
            return rank, np.zeros(0, np.uint32), rank
        for place in range(degree):
            other, stamp = np.int64(pool[start[node] + place]), stamp + 1
            if size[other] + degree > room[other]:
                room[other] = 2 * (size[other] + degree)
                if end + room[other] > len(pool):
                    pool = np.concatenate((pool, np.empty_like(pool)))
                for entry in range(size[other]):
                    pool[end + entry] = pool[start[other] + entry]
                start[other], end = end, end + room[other]
            own, before = pool[start[other] :], size[other]
            for entry in range(degree):
                own[before + entry] = pool[start[node] + entry]
            mark[node] = mark[other] = stamp
            size[other] = _keep_unmarked(own, before + degree, mark, stamp)
            if size[other] < heap.key[heap.position[other]]:
                push(heap, waiting, other, size[other])
    first, high = _sorted_edges(pool, start, size, rank, order)
    return rank, first, high


@inlined
def _keep_unmarked(nodes: Ints, size: int, mark: Ints, stamp: int) -> int:
    """Keep the first of each node, unless it has this stamp. Returns how many are left."""
    kept = 0
    for entry in range(size):
        node = nodes[np.uint32(kept)] = nodes[np.uint32(entry)]
        kept += mark[node] != stamp
        mark[node] = stamp
    return kept


@kernel
def _sorted_edges(pool: Ints, start: Ints, size: Ints, rank: Ints, order: Ints) -> tuple[Ints, Ints]:
    """The lists by rank. To transpose them twice sorts each."""
    first, below = np.zeros(len(rank) + 1, np.uint32), np.zeros(len(rank) + 2, np.int64)
    for low, node in enumerate(order):
        first[low + 1] = first[low] + size[node]
        for other in pool[start[node] : start[node] + size[node]]:
            below[rank[other] + 2] += 1
    for high in range(len(rank)):
        below[high + 2] += below[high + 1]
    lows, highs = np.empty(first[-1], np.uint32), np.empty(first[-1], np.uint32)
    for low, node in enumerate(order):
        for other in pool[start[node] : start[node] + size[node]]:
            lows[below[rank[other] + 1]] = low
            below[rank[other] + 1] += 1
    place = first.copy()
    for high in range(len(rank)):
        for low in lows[below[high] : below[high + 1]]:
            highs[place[low]] = high
            place[low] += 1
    return first, highs


@kernel
def _arcs(first: Ints, high: Ints, tail: Ints, head: Ints) -> Ints:
    arcs = np.full(len(tail), NO_ARC)
    for link in range(len(tail)):
        low, other = min(tail[link], head[link]), max(tail[link], head[link])
        for edge in range(first[low], first[low + 1]):
            if high[edge] == other:
                arcs[link] = 2 * edge + (UP if tail[link] == low else DOWN)
    return arcs


@inner
def _spread_upwards(first: Ints, high: Ints, is_above: Bools) -> None:
    for node in range(len(is_above)):
        for edge in range(first[node], first[node + 1] if is_above[node] else first[node]):
            is_above[high[edge]] = True


class Metric(NamedTuple):
    """By arc of a hierarchy. A shortcut is its arc `before` and then its arc `after`. For a link,
    `before` is `NO_ARC`, and `after` is the link."""

    cost: Floats
    before: Ints
    after: Ints
    signature: Ints
    is_free: Bools
    """By link: whether it is so cheap that a shortest path might take it round a loop."""
    most_links: int
    """No path that goes up and then down has more."""


@kernel
def customise(hierarchy: Hierarchy, price: Floats) -> Metric:
    """From the lowest node up, each offers the way through it to every two of its neighbours."""
    first, high, arcs = hierarchy.first, hierarchy.high, 2 * len(hierarchy.high)
    cost, before, after = np.full(arcs, np.inf), np.full(arcs, NO_ARC), np.empty(arcs, np.uint32)
    signature, size, total = np.empty(arcs, np.uint64), np.full(arcs, 0), 0.0
    for link, arc in enumerate(hierarchy.arc):
        if arc != NO_ARC and price[link] < cost[arc]:
            cost[arc], after[arc], total = price[link], link, total + price[link]
    is_free, height, highest = np.empty(len(price), np.bool_), np.full(len(first), 0), 0
    for link in range(len(price)):
        is_free[link] = price[link] <= _NEGLIGIBLE * total
    metric = Metric(cost, before, after, signature, is_free, 0)
    for node in range(len(first) - 1):
        highest = max(highest, height[node])
        for arc in range(2 * first[node], 2 * first[node + 1]):
            if before[arc] != NO_ARC:
                signature[arc] = signature[before[arc]] + signature[after[arc]]
                size[arc] = size[before[arc]] + size[after[arc]]
            elif cost[arc] < np.inf:
                signature[arc], size[arc] = hierarchy.key[after[arc]], 1
            height[high[arc // 2]] = max(height[high[arc // 2]], height[node] + size[arc])
        for lower in range(first[node], first[node + 1] if node >= hierarchy.lowest_open else 0):
            across = first[high[lower]]
            for upper in range(np.uint32(lower + 1), first[node + 1]):
                while high[across] != high[upper]:
                    across = np.uint32(across + 1)
                _offer(metric, 2 * across + UP, 2 * lower + DOWN, 2 * upper + UP)
                _offer(metric, 2 * across + DOWN, 2 * upper + DOWN, 2 * lower + UP)
    return Metric(cost, before, after, signature, is_free, 2 * highest)


@inlined
def _offer(metric: Metric, arc: int, before: int, after: int) -> None:
    shortcut, through = np.uint32(arc), metric.cost[np.uint32(before)] + metric.cost[np.uint32(after)]
    if through < metric.cost[shortcut]:
        metric.cost[shortcut], metric.before[shortcut], metric.after[shortcut] = through, before, after
