"""Simulated annealing over the flows, by ruin and recreate. A link is open while it has flow.

A move empties a few neighbouring links. Each commodity loses a stretch of its route through them,
which is sent again along shortest paths in its residual network. There a closed link's fixed cost
is spread over the amount that it could take.
"""

from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats, Ints, offsets
from manyflow.graph.compiling import inlined, inner, kernel
from manyflow.graph.trees import ABSENT, Heap, new_heap, pop, push
from manyflow.program.fixed_charge import FixedCharge

_CHANGES, _STRETCHES, _WORK = range(3)
_DUST = 1e-9  # Of a commodity's demand.
_MOST_STRETCHES, _MOST_CHANGES = 512, 32768

# The chances within a move: that it empties one more link, that it bars an emptied link or makes it
# dearer, that it makes a closed neighbour cheaper, that its stretches share the fixed costs, and
# that a search avoids nearly full links.
_FURTHER, _BARRED, _DEARER, _CHEAPER, _POOLED, _ROOMY = 0.5, 0.25, 0.5, 0.5, 0.3, 0.3


class Incidence(NamedTuple):
    """Node v is an end of the links `incident[first[v]:first[v + 1]]`."""

    tail: Ints
    head: Ints
    first: Ints
    incident: Ints
    capacity: Floats
    fixed: Floats
    """Zero for a link that is open in any case."""
    cost: Floats
    bound: Floats
    dust: Floats


class AnnealingState(NamedTuple):
    x: Floats
    load: Floats
    users: Ints
    """How many commodities each link carries."""
    changed: Ints
    amounts: Floats
    """With `changed`, the log of the present move: commodity and link, and the old flow."""
    counts: Ints
    """Of the changes, of the stretches, and of the links that have been scanned."""
    stretches: Ints
    wanted: Floats
    """With `stretches`, what must be sent again: commodity, from and to, and the amount."""
    weight: Floats
    """The share of each link's fixed cost that this move charges. Infinite bars the link."""
    distance: Floats
    parent: Ints
    heap: Heap


def anneal(
    design: FixedCharge,
    x: Floats,
    heat: tuple[float, float],
    work: float,
    random: np.random.Generator,
) -> Floats:
    """The best flows that were met, from feasible ones.

    The temperature falls between the two shares `heat` of an open link's mean fixed cost, while
    about `work` links are scanned.
    """
    network, nodes = design.network, design.network.node_count
    links = np.flatnonzero((design.upper[design.opens] > 0) & (network.tail != network.head))
    ends = np.r_[network.tail[links], network.head[links]]
    graph = Incidence(
        network.tail.astype(np.uint32),
        network.head.astype(np.uint32),
        offsets(np.bincount(ends, minlength=nodes)).astype(np.uint32),
        np.tile(links, 2)[np.argsort(ends, kind="stable")].astype(np.uint32),
        design.capacity.astype(float),
        (design.fixed.clip(0) * (design.lower == 0))[design.opens],
        np.ascontiguousarray(design.cost.clip(0), float),
        np.ascontiguousarray(design.bound, float),
        _DUST * np.where(design.is_balanced, design.demand, design.bound.max(axis=1)),
    )
    x = np.where((x > graph.dust[:, None]) & (network.tail != network.head), x, 0.0)
    state = AnnealingState(
        x=np.ascontiguousarray(x),
        load=x.sum(axis=0),
        users=np.count_nonzero(x, axis=0),
        changed=np.empty((_MOST_CHANGES, 2), np.int64),
        amounts=np.empty(_MOST_CHANGES),
        counts=np.zeros(3, np.int64),
        stretches=np.empty((_MOST_STRETCHES, 3), np.int64),
        wanted=np.empty(_MOST_STRETCHES),
        weight=np.ones(len(graph.fixed)),
        distance=np.empty(nodes),
        parent=np.empty(nodes, np.int64),
        heap=new_heap(nodes),
    )
    if not (charged := graph.fixed[state.users > 0]).any():
        return x
    unit = float(charged.mean())
    return _anneal(
        graph, state, unit * heat[0], heat[1] / heat[0], work, int(random.integers(2**31))
    )


@kernel
def _anneal(
    links: Incidence, state: AnnealingState, first: float, fall: float, work: float, seed: int
) -> Floats:
    np.random.seed(seed)
    best, value, least = state.x.copy(), 0.0, 0.0
    while state.counts[_WORK] < work:
        temperature = first * fall ** (state.counts[_WORK] / work)
        allowed = -temperature * np.log(1 - np.random.random())
        state.counts[_CHANGES] = state.counts[_STRETCHES] = 0
        state.counts[_WORK] += len(state.weight)
        rise = _recreate(links, state, _ruin(links, state), allowed)
        if rise > allowed:
            _undo(links, state)
            continue
        value += rise
        if value < least - 1e-9 * first:
            best, least = state.x.copy(), value
    return best


@inner
def _ruin(links: Incidence, state: AnnealingState) -> float:
    """Returns the change in cost."""
    for link in range(len(state.weight)):
        state.weight[link] = 1.0
    link = np.random.randint(len(state.users))
    while state.users[link] == 0:
        link = np.random.randint(len(state.users))
    reach, rise = 1 - np.random.random() ** 2 / 2, 0.0
    for _ in range(20):
        chance = np.random.random()
        if chance < _DEARER:
            state.weight[link] = np.inf if chance < _BARRED else 1 + np.random.random()
        for k in range(len(state.x)):
            while state.x[k, link] > 0 and state.counts[_STRETCHES] < _MOST_STRETCHES:
                rise += _lift(links, state, k, link, reach)
        state.counts[_WORK] += len(state.x)
        if np.random.random() > _FURTHER:
            break
        for _ in range(np.random.randint(1, 3)):
            link = _neighbour(links, link)
        for _ in range(10):
            if state.users[link] > 0:
                break
            if np.random.random() < _CHEAPER:
                state.weight[link] = np.random.random()
            link = _neighbour(links, link)
    return rise


@inlined
def _neighbour(links: Incidence, link: int) -> int:
    node = links.tail[link] if np.random.random() < 0.5 else links.head[link]
    first, last = np.int64(links.first[node]), np.int64(links.first[node + 1])
    return int(np.int64(links.incident[np.random.randint(first, last)]))


@inner
def _lift(links: Incidence, state: AnnealingState, k: int, link: int, reach: float) -> float:
    """Take off a stretch of the commodity's flow. It goes on from each end with chance `reach`."""
    seen, stretch, count = state.distance, state.parent, 1
    for node in range(len(seen)):
        seen[node] = 0
    start, end, amount = links.tail[link], links.head[link], state.x[k, link]
    seen[start], seen[end], stretch[0] = 1, 1, link
    for near, far, is_forward in ((links.tail, links.head, True), (links.head, links.tail, False)):
        node = end if is_forward else start
        while np.random.random() < reach:
            chosen, total = -1, 0.0
            for entry in range(links.first[node], links.first[node + 1]):
                other = links.incident[entry]
                if near[other] == node and state.x[k, other] > 0 and not seen[far[other]]:
                    total += state.x[k, other]
                    if np.random.random() * total <= state.x[k, other]:
                        chosen = int(np.int64(other))
            if chosen < 0:
                break
            node, amount = far[chosen], min(amount, state.x[k, chosen])
            seen[node], stretch[count], count = 1, chosen, count + 1
        start, end = (start, node) if is_forward else (node, end)
    rise = 0.0
    for place in range(count):
        rise += _add(links, state, k, stretch[place], -amount)
    last = state.counts[_STRETCHES] - 1
    if last < 0 or not (
        state.stretches[last, 0] == k
        and state.stretches[last, 1] == start
        and state.stretches[last, 2] == end
    ):
        last, state.counts[_STRETCHES] = last + 1, last + 2
        state.stretches[last, 0], state.stretches[last, 1], state.stretches[last, 2] = k, start, end
        state.wanted[last] = 0.0
    state.wanted[last] += amount
    return rise


@inner
def _recreate(links: Incidence, state: AnnealingState, rise: float, allowed: float) -> float:
    """Send the stretches again in a random order. Gives up, with infinity, beyond `allowed`."""
    left, total = state.counts[_STRETCHES], 0.0
    for place in range(left):
        total += state.wanted[place]
    pooled = np.random.random() ** 2 if np.random.random() < _POOLED else 0.0
    while left:
        place = np.random.randint(left)
        k, start, end = (
            state.stretches[place, 0],
            state.stretches[place, 1],
            state.stretches[place, 2],
        )
        amount = state.wanted[place]
        left -= 1
        state.wanted[place] = state.wanted[left]
        for field in range(3):
            state.stretches[place, field] = state.stretches[left, field]
        while amount > links.dust[k]:
            is_full = state.counts[_CHANGES] + len(state.parent) > _MOST_CHANGES
            if is_full or not _search(
                links, state, k, start, end, amount, pooled * (total - amount)
            ):
                return np.inf
            sent, change = _send(links, state, k, start, end, amount)
            amount, total, rise = amount - sent, total - sent, rise + change
            if rise > allowed:
                return np.inf
    return rise


@inner
def _search(
    links: Incidence,
    state: AnnealingState,
    k: int,
    start: int,
    end: int,
    amount: float,
    others: float,
) -> bool:
    """Dijkstra's algorithm. To cancel the commodity's own flow on a link is free.

    `others` is further flow that is expected to share a link's fixed cost.
    """
    distance, heap, x, dust = state.distance, state.heap, state.x[k], links.dust[k]
    for node in range(len(distance)):
        distance[node] = np.inf
    distance[start] = 0.0
    waiting, found = push(heap, 0, start, 0.0), False
    least = dust if np.random.random() > _ROOMY else amount * np.random.random()
    while waiting:
        node = pop(heap, waiting)
        waiting -= 1
        if node == end:
            found = True
            break
        state.counts[_WORK] += links.first[node + 1] - links.first[node]
        for entry in range(links.first[node], links.first[node + 1]):
            link = links.incident[entry]
            if links.tail[link] == node:
                room = min(links.capacity[link] - state.load[link], links.bound[k, link] - x[link])
                if room <= dust:
                    continue
                other, length = links.head[link], links.cost[k, link]
                if state.users[link] == 0:
                    carried = min(min(amount, room) + others, links.capacity[link])
                    length += state.weight[link] * links.fixed[link] / carried
                elif room < least:
                    length += links.fixed[link] / amount
            elif x[link] > 0:
                other, length = links.tail[link], 0.0
            else:
                continue
            if distance[node] + length < distance[other]:
                distance[other], state.parent[other] = distance[node] + length, link
                waiting = push(heap, waiting, other, distance[other])
    for place in range(waiting):
        heap.position[heap.node[place]] = ABSENT
    return found


@inner
def _send(
    links: Incidence, state: AnnealingState, k: int, start: int, end: int, amount: float
) -> tuple[float, float]:
    """As much as fits along the path that was found. Returns that, and the change in cost."""
    node = end
    while node != start:
        link = state.parent[node]
        if links.head[link] == node:
            room = min(
                links.capacity[link] - state.load[link], links.bound[k, link] - state.x[k, link]
            )
            amount, node = min(amount, room), int(np.int64(links.tail[link]))
        else:
            amount, node = min(amount, state.x[k, link]), int(np.int64(links.head[link]))
    node, rise = end, 0.0
    while node != start:
        link = state.parent[node]
        is_forward = links.head[link] == node
        rise += _add(links, state, k, link, amount if is_forward else -amount)
        node = int(np.int64(links.tail[link] if is_forward else links.head[link]))
    return amount, rise


@inlined
def _add(links: Incidence, state: AnnealingState, k: int, link: int, amount: float) -> float:
    old, place = state.x[k, link], state.counts[_CHANGES]
    state.changed[place, 0], state.changed[place, 1], state.amounts[place] = k, link, old
    state.counts[_CHANGES] += 1
    return _set(links, state, k, link, old + amount if old + amount > links.dust[k] else 0.0)


@inlined
def _set(links: Incidence, state: AnnealingState, k: int, link: int, flow: float) -> float:
    old, was_open = state.x[k, link], state.users[link] > 0
    state.x[k, link] = flow
    state.users[link] += int(flow > 0) - int(old > 0)
    state.load[link] = state.load[link] + flow - old if state.users[link] else 0.0
    opening = int(state.users[link] > 0) - int(was_open)
    return links.cost[k, link] * (flow - old) + opening * links.fixed[link]


@inner
def _undo(links: Incidence, state: AnnealingState) -> None:
    for place in range(state.counts[_CHANGES] - 1, -1, -1):
        _set(links, state, state.changed[place, 0], state.changed[place, 1], state.amounts[place])
