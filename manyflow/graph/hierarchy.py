"""A customisable contraction hierarchy, after Dibbelt, Strasser and Wagner.

Nodes are eliminated by least degree, and the neighbours of each are joined by shortcuts. That does
not depend on the prices. At given prices a shortcut is the cheapest way between its ends through
lower nodes, so some shortest path of each pair goes only up in the order and then only down.
"""

from typing import NamedTuple, Self

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, gather, offsets, pair_keys
from manyflow.graph.compiling import inlined, inner
from manyflow.graph.trees import NO_ARC, Graph, Heap, new_heap, pop, push

UP, DOWN = 0, 1
_MOST_GROWTH = 60  # Of the lists of neighbours, with the room that they leave behind.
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
        lists, pool = _neighbours(tail, head, count, 2 * len(zones))
        heap, (mark, order) = new_heap(count), np.full((2, count), -1)
        if not _eliminate(lists, pool, 2 * len(zones), float(most_work), heap, mark, order):
            return None
        rank = np.empty(count, np.uint32)
        rank[order] = np.arange(count)
        higher, first = gather(pool, lists.start[order], (lists.start[:-1] + lists.size)[order])
        low = np.repeat(np.arange(count, dtype=np.uint32), np.diff(first))
        edges = np.sort(pair_keys(low, rank[higher]))
        edge = np.searchsorted(edges, pair_keys(*np.sort([rank[tail], rank[head]], axis=0)))
        arc = np.where(tail == head, NO_ARC, 2 * edge + np.where(rank[tail] < rank[head], UP, DOWN))
        return cls(
            first=first.astype(np.uint32),
            low=low,
            high=edges.astype(np.uint32),
            lowest_open=2 * len(zones),
            arc=arc.astype(np.uint32),
            tail=rank[tail],
            head=rank[head],
            key=graph.key[by_link],
            leaving=rank[leaving],
            entering=rank[entering],
        )

    def above(self, nodes: Ints) -> Bools:
        """These nodes, and all that can be reached upwards from them."""
        is_above = np.zeros(len(self.first) - 1, bool)
        is_above[nodes] = True
        _spread_upwards(self.first, self.high, is_above)
        return is_above


class _Lists(NamedTuple):
    """Node v's neighbours are `size[v]` entries of a pool from `start[v]` on, out of `room[v]`."""

    start: Ints
    size: Ints
    room: Ints


def _neighbours(tail: Ints, head: Ints, count: int, lowest_open: int) -> tuple[_Lists, Ints]:
    """The lists and their pool. An edge of a closed zone is listed only at its lower end."""
    ends = np.sort([tail, head], axis=0)[:, tail != head]
    ends = np.c_[ends, ends[::-1, ends[0] >= lowest_open]]
    keys = np.sort(pair_keys(*ends))
    node, neighbour = np.divmod(keys[np.diff(keys, prepend=-1) > 0], 2**32)
    size = np.bincount(node, minlength=count)
    pool = np.empty(_MOST_GROWTH * len(neighbour), np.uint32)
    pool[: len(neighbour)] = neighbour
    return _Lists(offsets(size), size, size.copy()), pool


@inner
def _eliminate(
    lists: _Lists,
    pool: Ints,
    lowest_open: int,
    most_work: float,
    heap: Heap,
    mark: Ints,
    order: Ints,
) -> bool:
    """Write the nodes' `order`. Each keeps its higher neighbours. Returns False on giving up."""
    (start, size, room), count, end, waiting = lists, len(order), lists.start[-1], 0
    for node in range(count):
        waiting = push(heap, waiting, node, size[node] if node >= lowest_open else node - count)
    work, stamp = 0.0, 0
    while waiting:
        key, node = heap.key[0], pop(heap, waiting)
        waiting -= 1
        if node >= lowest_open and size[node] > key:  # The heap knows only of keys that fall.
            waiting = push(heap, waiting, node, size[node])
            continue
        order[count - 1 - waiting], degree = node, size[node] if node >= lowest_open else 0
        if work + degree**3 / 3 > most_work:
            return False
        for place in range(degree):
            other, stamp = pool[start[node] + place], stamp + 1
            if size[other] + degree > room[other]:
                room[other] = 2 * (size[other] + degree)
                if end + room[other] > len(pool):
                    return False
                for entry in range(size[other]):
                    pool[end + entry] = pool[start[other] + entry]
                start[other], end = end, end + room[other]
            own, before = pool[start[other] :], size[other]
            for entry in range(degree):
                own[before + entry] = pool[start[node] + entry]
            mark[node] = mark[other] = stamp
            size[other] = _keep_unmarked(own, before + degree, mark, stamp)
            work += (before + degree) / 3
            if size[other] < heap.key[heap.position[other]]:
                push(heap, waiting, other, size[other])
    return True


@inlined
def _keep_unmarked(nodes: Ints, size: int, mark: Ints, stamp: int) -> int:
    """Keep the first of each node, unless it has this stamp. Returns how many are left."""
    kept = 0
    for entry in range(size):
        node = nodes[np.uint32(kept)] = nodes[np.uint32(entry)]
        kept += mark[node] != stamp
        mark[node] = stamp
    return kept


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


def customise(hierarchy: Hierarchy, price: Floats) -> Metric:
    arcs, is_free = 2 * len(hierarchy.high), price <= _NEGLIGIBLE * price.sum(where=price < np.inf)
    parts = np.full(arcs, NO_ARC), np.empty(arcs, np.uint32), np.empty(arcs, np.uint64)
    metric, sizes = Metric(np.full(arcs, np.inf), *parts, is_free, 0), np.zeros(arcs, int)
    height = _offer_all(hierarchy, price, metric, sizes, np.zeros(len(hierarchy.first), int))
    return metric._replace(most_links=2 * height)


@inner
def _offer_all(
    hierarchy: Hierarchy, price: Floats, metric: Metric, size: Ints, height: Ints
) -> int:
    """From the lowest node up, each offers the way through it to every two of its neighbours.

    Writes each arc's `size` in links, and the most links up to each node. Returns the most of all.
    """
    first, high, (cost, before, after, signature, _, highest) = (
        hierarchy.first,
        hierarchy.high,
        metric,
    )
    for link, arc in enumerate(hierarchy.arc):
        if arc != NO_ARC and price[link] < cost[arc]:
            cost[arc], after[arc] = price[link], link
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
    return highest


@inlined
def _offer(metric: Metric, arc: int, before: int, after: int) -> None:
    shortcut, through = (
        np.uint32(arc),
        metric.cost[np.uint32(before)] + metric.cost[np.uint32(after)],
    )
    if through < metric.cost[shortcut]:
        metric.cost[shortcut], metric.before[shortcut], metric.after[shortcut] = (
            through,
            before,
            after,
        )
