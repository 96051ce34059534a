"""A four-way heap of nodes with decrease-key, for Dijkstra's algorithm."""

from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.graph.compiling import inlined, kernel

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
