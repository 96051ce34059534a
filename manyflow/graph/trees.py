"""Shortest-path trees that are repaired when the link prices change, and Dijkstra's heap."""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, offsets
from manyflow.graph.compiling import inlined, inner, kernel
from manyflow.instances.network import Network

ABSENT = -1


class Heap(NamedTuple):
    """The caller keeps the size, which then stays in a register."""

    key: Floats
    node: Ints
    position: Ints


@kernel
def new_heap(nodes: int) -> Heap:
    return Heap(
        np.empty(nodes + 4), np.empty(nodes + 4, np.uint32), np.full(nodes, ABSENT, np.int32)
    )


@inlined
def _put(heap: Heap, position: int | np.int64, node: int, key: float) -> None:
    place = np.uint32(position)
    heap.key[place], heap.node[place], heap.position[node] = key, node, position


@inlined
def push(heap: Heap, size: int, node: int, key: float) -> int:
    """Insert a node or lower its key. Returns the new size."""
    position: int | np.int64 = np.int64(heap.position[node])
    if position == ABSENT:
        position, size = size, size + 1
    while position > 0:
        parent = np.uint32((position - 1) >> 2)
        if heap.key[parent] <= key:
            break
        _put(heap, position, heap.node[parent], heap.key[parent])
        position = np.int64(parent)
    _put(heap, position, node, key)
    return size


@inlined
def pop(heap: Heap, size: int) -> int:
    """Remove the node with the least key and return it. The size is then one less."""
    top, last = heap.node[0], np.uint32(size - 1)
    node, key = heap.node[last], heap.key[last]
    heap.key[last] = heap.key[last + 1] = heap.key[last + 2] = heap.key[last + 3] = np.inf
    position: int | np.int64 = 0
    while 4 * position + 1 < last:
        # The padding above lets the least of four children be found without a branch.
        first = np.int64(np.uint32(4 * position + 1))
        left = np.uint32(first + (heap.key[first + 1] < heap.key[first]))
        right = np.uint32(first + 2 + (heap.key[first + 3] < heap.key[first + 2]))
        child = right if heap.key[right] < heap.key[left] else left
        if heap.key[child] >= key:
            break
        _put(heap, position, heap.node[child], heap.key[child])
        position = np.int64(child)
    _put(heap, position, node, key)
    heap.position[top] = ABSENT
    return top


NO_ARC = np.uint32(2**32 - 1)


class Graph(NamedTuple):
    """The links as arcs sorted by tail, with those that leave closed zones last.

    Node v's arcs are `first[v]` up to `last[v]`. Indices are unsigned, which spares Numba the
    test for a negative index at every access.
    """

    first: Ints
    last: Ints
    tail: Ints
    head: Ints
    link: Ints
    key: Ints
    """A random number per arc. Their sum over a path, modulo 2**64, is its signature."""
    closed: Bools
    open_arcs: int

    @classmethod
    def of(cls, network: Network) -> Self:
        closed = network.closed
        link = np.lexsort((network.tail, closed[network.tail]))
        degree = np.bincount(network.tail, minlength=network.node_count)
        nodes = np.argsort(closed, kind="stable")
        first = np.empty_like(degree)
        first[nodes] = offsets(degree[nodes])[:-1]
        indices = (first, first + degree, network.tail[link], network.head[link], link)
        unsigned = [array.astype(np.uint32) for array in indices]
        key = link_keys(len(link))[link]
        return cls._make([*unsigned, key, closed.copy(), int(degree[~closed].sum())])


@lru_cache(1)
def link_keys(count: int) -> Ints:
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)


class Labels(NamedTuple):
    """One origin's tree by node, and the space to compute it in."""

    distance: Floats
    parent: Ints
    signature: Ints
    state: Ints
    order: Ints
    stack: Ints
    heap: Heap


_STAYED, _QUEUED, _MOVED, _LISTED = range(4)
_FEW = 16  # Gains are few if at most one node in so many has one.


@kernel
def new_labels(nodes: int) -> Labels:
    return Labels(
        np.empty(nodes),
        np.empty(nodes, np.uint32),
        np.empty(nodes, np.uint64),
        np.empty(nodes, np.uint8),
        np.empty(3 * nodes + 1, np.uint32),
        np.empty(nodes, np.uint32),
        new_heap(nodes),
    )


@inner
def repair(graph: Graph, price: Floats, origin: int, tree: Ints, size: int, labels: Labels) -> int:
    """Make `tree[:size]`, a list of arcs with parents first, shortest at these arc prices.

    Distances along the old tree are upper bounds. One pass finds the arcs that beat them, and
    only those gains are spread, in the end by Dijkstra's algorithm. From an empty tree that is
    all there is to it. Prices must not be negative. Returns the new size.
    """
    distance, parent, signature = labels.distance, labels.parent, labels.signature
    for node in range(len(distance)):
        clear(labels, node)
    distance[origin], signature[origin] = 0.0, 0
    for position in range(size):
        arc = tree[position]
        tail, head = graph.tail[arc], graph.head[arc]
        distance[head] = distance[tail] + price[arc]
        signature[head] = signature[tail] + graph.key[arc]
        parent[head] = arc

    waiting = 0
    for first, last in (
        (np.uint32(0), np.uint32(graph.open_arcs if size else 0)),
        (graph.first[origin], graph.last[origin]),
    ):
        for arc in range(first, last):
            reached = distance[graph.tail[arc]] + price[arc]
            if reached < distance[graph.head[arc]]:
                waiting = _relabel(graph, labels, waiting, arc, reached)

    moved = 0
    if size and waiting * _FEW <= size:
        moved, waiting = _spread(graph, price, labels, size, waiting)
    while waiting:
        node = pop(labels.heap, waiting)
        waiting -= 1
        labels.order[size + moved], labels.state[node] = node, _MOVED
        moved += 1
        if not graph.closed[node]:
            for arc in range(graph.first[node], graph.last[node]):
                reached = distance[node] + price[arc]
                if reached < distance[graph.head[arc]]:
                    waiting = _relabel(graph, labels, waiting, arc, reached)
    return _relist(graph, origin, tree, size, labels, moved) if moved else size


NEAR = 8
"""Dijkstra's algorithm on one node in so many costs about as much as repairing a whole tree."""


@inner
def reach(
    graph: Graph, price: Floats, origin: int, destinations: Ints, tree: Ints, labels: Labels
) -> int:
    """Dijkstra's algorithm, until the destinations are settled. Returns the size of that part of
    the tree, or -1 if they are not near. The labels must be clear."""
    distance, heap = labels.distance, labels.heap
    distance[origin], labels.signature[origin] = 0.0, 0
    node, size, waiting, found = np.int64(origin), 0, 0, 0
    while True:
        labels.state[node] = _LISTED
        while found < len(destinations) and labels.state[destinations[found]] == _LISTED:
            found += 1
        if found == len(destinations) or size * NEAR > len(distance):
            break
        if node == origin or not graph.closed[node]:
            for arc in range(graph.first[node], graph.last[node]):
                reached = distance[node] + price[arc]
                if reached < distance[graph.head[arc]]:
                    waiting = _relabel(graph, labels, waiting, arc, reached)
        if not waiting:
            break
        node, waiting = np.int64(pop(heap, waiting)), waiting - 1
        arc = tree[size] = labels.parent[node]
        labels.signature[node] = labels.signature[graph.tail[arc]] + graph.key[arc]
        size += 1
    for place in range(waiting):
        heap.position[heap.node[place]] = ABSENT
        clear(labels, heap.node[place])
    return size if size * NEAR <= len(distance) else -1


@inner
def trim(graph: Graph, destinations: Ints, tree: Ints, size: int, labels: Labels) -> int:
    """End a whole tree at the destinations, if they are well within `NEAR`. Returns its size."""
    distance, farthest, nearer, kept = labels.distance, 0.0, 0, 0
    for node in destinations:
        farthest = max(farthest, distance[node])
    for node in range(len(distance)):
        nearer += distance[node] <= farthest
    if 2 * nearer * NEAR > len(distance):
        return size
    for arc in tree[:size]:
        tree[kept] = arc
        kept += distance[graph.head[arc]] <= farthest
    return kept


@inlined
def clear(labels: Labels, node: int) -> None:
    labels.distance[node], labels.parent[node], labels.state[node] = np.inf, NO_ARC, _STAYED


@inlined
def _spread(
    graph: Graph, price: Floats, labels: Labels, size: int, waiting: int
) -> tuple[int, int]:
    """A few gains seldom meet, so a plain queue spreads them faster than a heap. If it drags on,
    what is left goes back on the heap. Returns how many nodes moved, and how many are waiting."""
    distance, state, queue, heap = labels.distance, labels.state, labels.order, labels.heap
    for place in range(waiting):
        node = queue[size + place] = heap.node[place]
        heap.position[node], state[node] = ABSENT, _QUEUED
    front, back = size, size + waiting
    while front < back < 2 * len(distance):
        node = queue[np.uint32(front)]
        front, state[node] = front + 1, _MOVED
        if not graph.closed[node]:
            for arc in range(graph.first[node], graph.last[node]):
                head, reached = graph.head[arc], distance[node] + price[arc]
                if reached < distance[head]:
                    distance[head], labels.parent[head] = reached, arc
                    queue[np.uint32(back)] = head
                    back += state[head] != _QUEUED
                    state[head] = _QUEUED
    waiting = 0
    for place in range(front, back):
        waiting = push(heap, waiting, queue[place], distance[queue[place]])
    return front - size, waiting


@inlined
def _relabel(graph: Graph, labels: Labels, waiting: int, arc: int, distance: float) -> int:
    head = graph.head[arc]
    labels.distance[head], labels.parent[head] = distance, arc
    return push(labels.heap, waiting, head, distance)


@inner
def _relist(graph: Graph, origin: int, tree: Ints, size: int, labels: Labels, moved: int) -> int:
    """List the nodes that stayed, then those that moved, and renew their signatures.

    That order puts parents first, except after a tie or a gain that rounding has swallowed.
    So each node first lists whichever of its ancestors are missing.
    """
    state, order, parent = labels.state, labels.order, labels.parent
    stayed = 0
    for position in range(size):
        node = graph.head[tree[position]]
        order[np.uint32(stayed)] = node
        stayed += state[node] == _STAYED
    state[origin], listed = _LISTED, 0
    for first, last in ((0, stayed), (size, size + moved)):
        for position in range(first, last):
            node, depth = order[np.uint32(position)], 0
            while state[node] != _LISTED:
                labels.stack[np.uint32(depth)] = parent[node]
                state[node], node, depth = _LISTED, graph.tail[parent[node]], depth + 1
            while depth:
                depth -= 1
                arc = labels.stack[np.uint32(depth)]
                tree[np.uint32(listed)] = arc
                listed += 1
                labels.signature[graph.head[arc]] = (
                    labels.signature[graph.tail[arc]] + graph.key[arc]
                )
    return listed
