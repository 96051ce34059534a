"""Shortest paths from many origins at once, by two sweeps over a contraction hierarchy.

The first goes up from the origins, and the second down to the destinations (PHAST, by Delling and
others). Neither needs a heap or a branch, so each origin is one lane of a vector.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.graph.compiling import inlined, inner
from manyflow.graph.hierarchy import DOWN, UP, Hierarchy, Metric
from manyflow.graph.paths import NewPaths, Paths, in_use
from manyflow.graph.trees import NO_ARC

LANES = 32
_USUAL_LINKS = 64  # Room for each pair at first. Memory that is not written to costs nothing.


class Terminals(NamedTuple):
    """Pairs in runs from one origin. The nodes that are above an origin or a destination have a
    row of labels, and the ends of the pairs are given by those rows."""

    first_pair: Ints
    origin: Ints
    destination: Ints
    node: Ints
    """Of each row, rising."""
    is_wanted: Bools
    """By row: whether it is above a destination."""
    tail: Ints
    """By arc: the row at which it starts."""

    @classmethod
    def of(cls, hierarchy: Hierarchy, first_pair: Ints, origin: Ints, destination: Ints) -> Self:
        starts, ends = hierarchy.leaving[origin], hierarchy.entering[destination]
        own_start = np.repeat(starts, np.diff(first_pair))
        ends = np.where(hierarchy.leaving[destination] == own_start, own_start, ends)
        is_wanted = hierarchy.above(ends)
        has_row = is_wanted | hierarchy.above(starts)
        row = (np.cumsum(has_row) - 1).astype(np.uint32)
        tail = row[np.column_stack([hierarchy.low, hierarchy.high]).ravel()]
        node = np.flatnonzero(has_row)
        return cls(first_pair, row[starts], row[ends], node, is_wanted[node], tail)


class _Labels(NamedTuple):
    """Rows by lanes. An origin, and a row that it does not reach, have the parent -1."""

    distance: Floats
    parent: Ints
    is_reached: Bools
    """By row: whether some origin has come up to it."""


@inlined
def _relax(labels: _Labels, tail: int, head: int, cost: float, arc: int) -> None:
    behind, distance, parent = labels.distance[tail], labels.distance[head], labels.parent[head]
    for lane in range(len(distance)):
        reached = behind[lane] + cost
        parent[lane] += (arc - parent[lane]) & -np.int64(reached < distance[lane])
        distance[lane] = min(distance[lane], reached)


@inner
def _up_and_down(
    hierarchy: Hierarchy, terminals: Terminals, metric: Metric, origins: Ints, labels: _Labels
) -> None:
    first, rows, lanes = hierarchy.first, len(terminals.node), labels.distance.shape[1]
    for row in range(rows):
        labels.is_reached[row] = False
        for lane in range(lanes):
            labels.distance[row, lane], labels.parent[row, lane] = np.inf, -1
    for lane, row in enumerate(origins):
        labels.distance[row, lane], labels.is_reached[row] = 0.0, True
    for row in range(rows):
        node = terminals.node[row]
        for edge in range(first[node], first[node + labels.is_reached[row]]):
            high, cost = terminals.tail[2 * edge + DOWN], metric.cost[2 * edge + UP]
            if cost < np.inf:
                _relax(labels, row, high, cost, 2 * edge + UP)
                labels.is_reached[high] = True
    for row in range(rows - 1, -1, -1):
        node = terminals.node[row]
        for edge in range(first[node], first[node + terminals.is_wanted[row]]):
            high, cost = terminals.tail[2 * edge + DOWN], metric.cost[2 * edge + DOWN]
            if cost < np.inf:
                _relax(labels, high, row, cost, 2 * edge + DOWN)


class _Tree(NamedTuple):
    """What is known of one origin's tree, by row. An entry counts if its stamp is the origin."""

    signed: Ints
    signature: Ints
    written: Ints
    start: Ints
    stop: Ints
    """Where an earlier path has the links from the row back to the origin."""
    stack: Ints
    place: Ints
    """By node: where the latest link that enters it was written."""


@inlined
def _sign(
    terminals: Terminals, metric: Metric, parent: Ints, tree: _Tree, origin: int, row: int
) -> None:
    """Find the signature of a row, and of those between it and the origin."""
    top, depth = np.uint32(row), np.uint32(0)
    while tree.signed[top] != origin:
        tree.stack[depth], top = top, terminals.tail[np.uint32(parent[top])]
        depth = np.uint32(depth + 1)
    signature = tree.signature[top]
    while depth:
        depth = np.uint32(depth - 1)
        top = tree.stack[depth]
        signature += metric.signature[np.uint32(parent[top])]
        tree.signed[top], tree.signature[top] = origin, signature


@inlined
def _unpack(metric: Metric, arc: np.uint32, stack: Ints, links: Ints, end: int) -> int:
    """Write an arc's links backwards, from `end` on. Returns the new end."""
    part, depth = np.uint32(arc), np.uint32(0)
    while True:
        while metric.before[part] != NO_ARC:
            stack[depth], part = metric.before[part], metric.after[part]
            depth = np.uint32(depth + 1)
        links[np.uint64(end)], end = metric.after[part], end + 1
        if not depth:
            return end
        depth = np.uint32(depth - 1)
        part = stack[depth]


@inlined
def _write(
    terminals: Terminals,
    metric: Metric,
    parent: Ints,
    tree: _Tree,
    origin: int,
    row: int,
    links: Ints,
    start: int,
) -> tuple[int, bool]:
    """Write the path to a row backwards. Once it meets an earlier one, the rest is a copy.

    Returns its end, and whether it might have a loop, which takes two free links in a row.
    """
    top, end = np.uint32(row), start
    while tree.written[top] != origin:
        arc, tree.start[top] = np.uint32(parent[top]), end
        top, end = terminals.tail[arc], _unpack(metric, arc, tree.stack, links, end)
    rest, unpacked = links[tree.start[top] : tree.stop[top]], end
    for step in range(len(rest)):
        links[np.uint64(unpacked + step)] = rest[step]
    end, may_loop, was_free = end + len(rest), False, False
    for entry in range(start, min(unpacked + 1, end)):
        is_free = metric.is_free[links[np.uint64(entry)]]
        may_loop, was_free = may_loop | (was_free & is_free), is_free
    top = np.uint32(row)
    while tree.written[top] != origin and not may_loop:
        tree.written[top], tree.stop[top], top = origin, end, terminals.tail[np.uint32(parent[top])]
    return end, may_loop


@inlined
def _shed_loops(hierarchy: Hierarchy, place: Ints, new: NewPaths, path: int) -> None:
    """Cut out the links between two visits of a node."""
    links, start = new.links, new.first_link[path]
    end = start
    for entry in range(start, new.first_link[path + 1]):
        link = links[end] = links[entry]
        place[hierarchy.head[link]], end = end, end + 1
        seen = place[hierarchy.tail[link]]
        if start <= seen < end and hierarchy.head[links[seen]] == hierarchy.tail[link]:
            for shed in range(seen, end):
                new.signature[path] -= hierarchy.key[links[shed]]
            end = seen
    new.first_link[path + 1] = end


@inner
def _trace(
    hierarchy: Hierarchy,
    terminals: Terminals,
    metric: Metric,
    known: Paths,
    parent: Ints,
    tree: _Tree,
    origin: int,
    first_pair: int,
    new: NewPaths,
    count: int,
) -> tuple[int, int]:
    """Add an origin's unknown paths to the first `count` of the `new`, for as long as there is
    room. Returns the pair at which it stopped, and the new count."""
    root = terminals.origin[origin]
    tree.signed[root] = tree.written[root] = origin
    tree.signature[root] = tree.start[root] = tree.stop[root] = 0
    for pair in range(first_pair, terminals.first_pair[origin + 1]):
        row, start = terminals.destination[pair], new.first_link[count]
        if parent[row] < 0:
            continue
        _sign(terminals, metric, parent, tree, origin, row)
        if in_use(known, pair, tree.signature[row]):
            continue
        if start + metric.most_links > len(new.links):
            return pair, count
        end, may_loop = _write(terminals, metric, parent, tree, origin, row, new.links, start)
        new.pair[count], new.signature[count] = pair, tree.signature[row]
        new.first_link[count + 1] = end
        if may_loop:
            _shed_loops(hierarchy, tree.place, new, count)
        count += not (may_loop and in_use(known, pair, new.signature[count]))
    return terminals.first_pair[origin + 1], count


@inner
def _search(
    hierarchy: Hierarchy,
    terminals: Terminals,
    metric: Metric,
    known: Paths,
    trace: bool,
    distance: Floats,
    work: tuple[_Labels, _Tree, NewPaths],
    origins: tuple[int, int],
    place: tuple[int, int, int],
) -> tuple[int, int, int]:
    """Go on from a `place`, which is an origin, its next pair or -1, and the count of new paths.
    Returns the place at which it ended, or ran out of room."""
    (labels, tree, new), (first, pair, count), first_pair = work, place, terminals.first_pair
    lanes = labels.distance.shape[1]
    for origin in range(first, origins[1]):
        lane = (origin - origins[0]) % lanes
        if lane == 0 and pair < 0:
            batch = terminals.origin[origin : min(origin + lanes, origins[1])]
            _up_and_down(hierarchy, terminals, metric, batch, labels)
        for own in range(first_pair[origin], first_pair[origin + 1]):
            distance[own] = labels.distance[terminals.destination[own], lane]
        if trace:
            parent, pair = labels.parent[:, lane], max(pair, first_pair[origin])
            pair, count = _trace(
                hierarchy, terminals, metric, known, parent, tree, origin, pair, new, count
            )
            if pair < first_pair[origin + 1]:
                return origin, pair, count
        pair = -1
    return origins[1], pair, count


def phast(
    hierarchy: Hierarchy,
    terminals: Terminals,
    metric: Metric,
    known: Paths,
    origins: tuple[int, int],
    trace: bool,
    distance: Floats,
) -> NewPaths:
    """Write the distances of these origins' pairs. With `trace`, return their unknown paths."""
    nodes, rows, (first, last) = len(hierarchy.first), len(terminals.node), origins
    shape = rows, LANES if last - first > LANES // 2 else LANES // 2
    labels = _Labels(np.empty(shape), np.empty(shape, np.int32), np.empty(rows, bool))
    signed, written, start, stop = np.full((4, rows), -1)
    signature, stack = np.empty(rows, np.uint64), np.empty(nodes, np.uint32)
    tree = _Tree(signed, signature, written, start, stop, stack, np.full(nodes, -1))
    most = terminals.first_pair[last] - terminals.first_pair[first]
    links = np.empty(_USUAL_LINKS * most + metric.most_links, known.links.dtype)
    new = NewPaths(np.empty(most, int), np.zeros(most + 1, int), links, np.empty(most, np.uint64))
    search = partial(_search, hierarchy, terminals, metric, known, trace, distance)
    origin, pair, count = search((labels, tree, new), origins, (first, -1, 0))
    while origin < last:
        new = new._replace(links=np.r_[new.links, np.empty_like(new.links)])
        origin, pair, count = search((labels, tree, new), origins, (origin, pair, count))
    links = new.links[: new.first_link[count]]
    return NewPaths(new.pair[:count], new.first_link[: count + 1], links, new.signature[:count])
