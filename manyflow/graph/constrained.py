"""Shortest paths within limits on resources, by label setting.

A label is a path from the origin, with its price and what it has used of each resource. Labels are
settled cheapest first. One is dropped if another at its node has no greater price and no greater
use of any resource. So no path has a circle and, without resources, this is Dijkstra's algorithm.
"""

from typing import NamedTuple, Self

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, offsets
from manyflow.graph.compiling import inlined, inner, kernel
from manyflow.instances.network import Network

NONE = -1


class ResourceGraph(NamedTuple):
    """The usable links that leave node v are `leaving[first[v] : first[v + 1]]`."""

    first: Ints
    leaving: Ints
    head: Ints
    closed: Bools
    """By node."""
    use: Floats
    """Links by resources."""

    @classmethod
    def of(cls, network: Network, use: Floats) -> Self:
        usable, tail = network.usable, network.tail
        leaving = usable[np.argsort(tail[usable], kind="stable")].astype(np.int64)
        first = offsets(np.bincount(tail[usable], minlength=network.node_count))
        head, use = network.head.astype(np.int64), np.ascontiguousarray(use, float)
        return cls(first, leaving, head, network.closed.copy(), use)


class Labels(NamedTuple):
    price: Floats
    used: Floats
    """Labels by resources."""
    link: Ints
    parent: Ints
    """The label that `link` extends, or `NONE` at the origin."""
    earlier: Ints
    """The one that was settled before it at its node, or `NONE`."""
    heap: Ints
    settled: Ints
    """By node: the last label that was settled there, or `NONE`."""
    cheapest: Ints
    """By node: the cheapest label that has been made there, or `NONE`."""


@kernel
def new_labels(graph: ResourceGraph, count: int) -> Labels:
    by_label, by_node = np.empty((4, count), np.int64), np.empty((2, len(graph.closed)), np.int64)
    price, used = np.empty(count), np.empty((count, graph.use.shape[1]))
    return Labels(
        price, used, by_label[0], by_label[1], by_label[2], by_label[3], by_node[0], by_node[1]
    )


@kernel
def search(
    graph: ResourceGraph, price: Floats, origin: int, target: int, most: Floats, labels: Labels
) -> Labels:
    """Settle the labels within the `most` of each resource, until one reaches the `target`, or all
    of them if that is `NONE`. No price may be negative, and an infinite one bars its link. A
    resource whose limit is infinite does not tell labels apart.

    Returns the `labels`, or larger ones if those were too few.
    """
    while not _settle(graph, price, origin, target, most, labels):
        labels = new_labels(graph, 2 * len(labels.price))
    return labels


@inner
def cheapest_within(labels: Labels, node: int, most: Floats) -> int:
    """The cheapest settled label at a node that keeps within some limits, or `NONE`."""
    label, best = labels.settled[node], NONE
    while label != NONE:
        is_within = True
        for resource in range(len(most)):
            is_within &= labels.used[label, resource] <= most[resource]
        best, label = label if is_within else best, labels.earlier[label]
    return best


@inner
def _settle(
    graph: ResourceGraph, price: Floats, origin: int, target: int, most: Floats, labels: Labels
) -> bool:
    """False if it runs out of labels."""
    for node in range(len(labels.settled)):
        labels.settled[node] = labels.cheapest[node] = NONE
    for resource in range(len(most)):
        labels.used[0, resource] = 0.0
    labels.price[0], labels.parent[0], labels.heap[0] = 0.0, NONE, 0
    labels.cheapest[origin], count, waiting = 0, 1, 1
    while waiting:
        label, waiting = _pop(labels, waiting), waiting - 1
        node = graph.head[labels.link[label]] if label else origin
        if _is_dominated(labels, label, node, most):
            continue
        labels.earlier[label], labels.settled[node] = labels.settled[node], label
        if node == target:
            break
        if graph.closed[node] and label:
            continue
        if count + graph.first[node + 1] - graph.first[node] > len(labels.price):
            return False
        for place in range(graph.first[node], graph.first[node + 1]):
            if _extend(graph, price, most, labels, label, graph.leaving[place], count):
                _push(labels, waiting, count)
                count, waiting = count + 1, waiting + 1
    return True


@inlined
def _extend(
    graph: ResourceGraph, price: Floats, most: Floats, labels: Labels, old: int, link: int, new: int
) -> bool:
    """Write a new label, and say whether it is worth keeping."""
    head, total = graph.head[link], labels.price[old] + price[link]
    is_within, rival = total < np.inf, labels.cheapest[head]
    for resource in range(len(most)):
        labels.used[new, resource] = labels.used[old, resource] + graph.use[link, resource]
        is_within &= labels.used[new, resource] <= most[resource]
    if not is_within:
        return False
    if rival == NONE or total < labels.price[rival]:
        labels.cheapest[head] = new
    elif _uses_no_more(labels, rival, new, most) or _is_dominated(labels, new, head, most):
        return False
    labels.price[new], labels.link[new], labels.parent[new] = total, link, old
    return True


@inlined
def _is_dominated(labels: Labels, label: int, node: int, most: Floats) -> bool:
    """By a settled label, whose price is no greater."""
    other = labels.settled[node]
    while other != NONE and not _uses_no_more(labels, other, label, most):
        other = labels.earlier[other]
    return other != NONE


@inlined
def _uses_no_more(labels: Labels, label: int, other: int, most: Floats) -> bool:
    for resource in range(len(most)):
        if labels.used[label, resource] > labels.used[other, resource] and most[resource] < np.inf:
            return False
    return True


@inlined
def _precedes(labels: Labels, label: int, other: int) -> bool:
    """Of equal prices the older label goes first, so that free links make no long paths."""
    price, rival = labels.price[label], labels.price[other]
    return price < rival or (price == rival and label < other)


@inlined
def _push(labels: Labels, place: int, label: int) -> None:
    heap = labels.heap
    while place and _precedes(labels, label, heap[(place - 1) >> 1]):
        heap[place], place = heap[(place - 1) >> 1], (place - 1) >> 1
    heap[place] = label


@inlined
def _pop(labels: Labels, size: int) -> int:
    heap = labels.heap
    first, last, place, size = heap[0], heap[size - 1], 0, size - 1
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and _precedes(labels, heap[child + 1], heap[child]):
            child += 1
        if not _precedes(labels, heap[child], last):
            break
        heap[place], place = heap[child], child
    heap[place] = last
    return first
