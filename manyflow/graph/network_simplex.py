"""Least-cost flows by the primal network simplex method, each from its last spanning tree.

Prices change between solves and supplies do not, so the last basis is still feasible. Every node
has an artificial arc to a root, which is dearer than any path. The leaving arc is the last
blocking one from the cycle's apex, which keeps the tree strongly feasible (Cunningham, 1976).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from manyflow.arrays import Floats, Ints, offsets
from manyflow.graph.compiling import inlined, inner, kernel
from manyflow.graph.threads import in_slices

_AT_ZERO, _IN_TREE, _AT_BOUND = 1, 0, -1
_SHUT = 0  # An arc without room never enters, as one in the tree does not.
_NONE = -1
_TOLERANCE = 1e-14  # Of an artificial arc's cost, which is what potentials are rounded to.
_ARCS_PER_TASK = 10_000


class Transshipment(NamedTuple):
    """One commodity, on nodes numbered from 0."""

    tail: Ints
    head: Ints
    bound: Floats
    supply: Floats


class Bases(NamedTuple):
    """Of many commodities side by side. Each has its root last, and its artificial arcs last."""

    first_node: Ints
    first_arc: Ints
    tail: Ints
    head: Ints
    bound: Floats
    flow: Floats
    state: Ints
    supply: Floats
    potential: Floats
    depth: Ints
    parent: Ints
    up: Ints
    """The arc between a node and its parent."""
    child: Ints
    after: Ints
    before: Ints
    """With `after`, the list of a node's siblings, of which `child` is the parent's first."""

    @classmethod
    def of(cls, parts: Sequence[Transshipment]) -> Self:
        """All supply goes by way of the root."""
        first_node = offsets([len(part.supply) + 1 for part in parts])
        first_arc = offsets([len(part.tail) + len(part.supply) for part in parts])
        arcs, nodes = [], []
        for part, first, end in zip(parts, first_node, first_arc[1:], strict=False):
            count, real, sends = len(part.supply), len(part.tail), part.supply >= 0
            own, root = first + np.arange(count), first + count
            tail = np.r_[first + part.tail, np.where(sends, own, root)]
            head = np.r_[first + part.head, np.where(sends, root, own)]
            flow = np.r_[np.zeros(real), abs(part.supply)]
            state = np.r_[np.where(part.bound > 0, _AT_ZERO, _SHUT), np.full(count, _IN_TREE)]
            arcs.append((tail, head, np.r_[part.bound, np.full(count, np.inf)], flow, state))
            parent, up = np.r_[np.full(count, root), _NONE], np.r_[end - count : end, _NONE]
            child = np.r_[np.full(count, _NONE), first]
            after, before = np.r_[own[1:], _NONE, _NONE], np.r_[_NONE, own[:-1], _NONE]
            nodes.append((np.r_[part.supply, 0.0], parent, up, child, after, before))
        supply, *tree = map(np.concatenate, zip(*nodes, strict=True))
        of_arcs = map(np.concatenate, zip(*arcs, strict=True))
        labels = np.zeros(len(supply)), np.zeros(len(supply), np.int64)
        return cls._make([first_node, first_arc, *of_arcs, supply, *labels, *tree])

    def real_arcs(self) -> Ints:
        is_root = self.parent == _NONE
        return np.flatnonzero(~is_root[self.tail] & ~is_root[self.head])

    def solve(self, cost: Floats, threaded: Callable = map) -> float:
        """Make `flow` the cheapest, and return a bound on its cost that rounding cannot spoil.
        `cost` is by arc, from zero, and those of the artificial arcs are overwritten."""

        def task(first: int, last: int) -> float:
            return _solve(self, cost, first, last)

        count, tasks = len(self.first_arc) - 1, len(cost) // _ARCS_PER_TASK
        return sum(in_slices(task, count, tasks, threaded))


@kernel
def _solve(bases: Bases, cost: Floats, first: int, last: int) -> float:
    least = 0.0
    for k in range(first, last):
        root, start, stop = bases.first_node[k + 1] - 1, bases.first_arc[k], bases.first_arc[k + 1]
        nodes = root - bases.first_node[k]
        dearest = 0.0
        for arc in range(start, stop - nodes):
            dearest = max(dearest, cost[arc])
        dear = (dearest or 1.0) * nodes
        cost[stop - nodes : stop] = dear
        _label(bases, cost, root)
        entering = _entering(bases, cost, start, stop, start, _TOLERANCE * dear)
        while entering != _NONE:
            _pivot(bases, cost, entering)
            entering = _entering(bases, cost, start, stop, entering, _TOLERANCE * dear)
        for node in range(bases.first_node[k], root):
            least -= bases.supply[node] * (bases.potential[node] - bases.potential[root - 1])
        for arc in range(start, stop - nodes):
            least += min(_reduced(bases, cost, arc), 0.0) * bases.bound[arc]
    return least


@inlined
def _reduced(bases: Bases, cost: Floats, arc: int) -> float:
    tail, head = np.uint64(bases.tail[arc]), np.uint64(bases.head[arc])
    return cost[arc] + (bases.potential[tail] - bases.potential[head])


@inner
def _entering(bases: Bases, cost: Floats, start: int, stop: int, arc: int, least: float) -> int:
    """Block search: the best of the next few arcs after this one, or -1 if no arc gains."""
    best, block = _NONE, int(np.sqrt(stop - start)) + 8
    for seen in range(stop - start):
        arc = arc + 1 if arc + 1 < stop else start
        gain = -bases.state[arc] * _reduced(bases, cost, arc)
        if gain > least:
            best, least = arc, gain
        if best != _NONE and seen >= block:
            break
    return best


@inner
def _pivot(bases: Bases, cost: Floats, entering: int) -> None:
    """Send flow round the arc's cycle: down the tree to `first`, across, and up from `second`."""
    way, flow, up, parent = bases.state[entering], bases.flow, bases.up, bases.parent
    first, second = bases.tail[entering], bases.head[entering]
    if way == _AT_BOUND:
        first, second = second, first
    apex, other = first, second
    while apex != other:
        if bases.depth[apex] >= bases.depth[other]:
            apex = parent[apex]
        else:
            other = parent[other]

    step, blocked, inside, outside = bases.bound[entering], _NONE, first, second
    for start, rises in ((first, False), (second, True)):
        node = start
        while node != apex:
            is_along = (bases.tail[up[node]] == node) == rises
            room = bases.bound[up[node]] - flow[up[node]] if is_along else flow[up[node]]
            if room < step or (rises and room == step):
                step, blocked, inside, outside = room, node, start, first + second - start
            node = parent[node]
    if step > 0:
        flow[entering] += way * step
        for start, rises in ((first, False), (second, True)):
            node = start
            while node != apex:
                flow[up[node]] += step if (bases.tail[up[node]] == node) == rises else -step
                node = parent[node]

    leaving = entering if blocked == _NONE else up[blocked]
    bases.state[entering] = _IN_TREE
    is_full = 2 * flow[leaving] > bases.bound[leaving]
    bases.state[leaving] = _AT_BOUND if is_full else _AT_ZERO
    flow[leaving] = bases.bound[leaving] if is_full else 0.0
    if blocked != _NONE:
        node, arc, above = inside, entering, outside
        while above != blocked:  # The path from the entering arc to the leaving one turns over.
            old_parent, old_arc = parent[node], up[node]
            _hang(bases, node, above, arc)
            node, arc, above = old_parent, old_arc, node
        _label(bases, cost, inside)


@inlined
def _hang(bases: Bases, node: int, parent: int, arc: int) -> None:
    after, before = bases.after[node], bases.before[node]
    if before == _NONE:
        bases.child[bases.parent[node]] = after
    else:
        bases.after[before] = after
    if after != _NONE:
        bases.before[after] = before
    bases.parent[node], bases.up[node], sibling = parent, arc, bases.child[parent]
    bases.child[parent], bases.after[node], bases.before[node] = node, sibling, _NONE
    if sibling != _NONE:
        bases.before[sibling] = node


@inner
def _label(bases: Bases, cost: Floats, top: int) -> None:
    """The depths and potentials of a subtree, at which its arcs have no reduced cost."""
    node = top
    while node != _NONE:
        parent, arc = bases.parent[node], bases.up[node]
        if parent != _NONE:
            rise = cost[arc] if bases.head[arc] == node else -cost[arc]
            bases.potential[node] = bases.potential[parent] + rise
            bases.depth[node] = bases.depth[parent] + 1
        following = bases.child[node]
        while following == _NONE and node != top:
            following, node = bases.after[node], bases.parent[node]
        node = following
