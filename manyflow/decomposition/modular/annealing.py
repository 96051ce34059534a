"""Simulated annealing on the routes. It knows no edits, so the model judges each design.

Demand is in pieces, each on one path. A circuit has the lowest level of capacity that holds its
load, and a piece pays for what it adds. While the annealing is warm, a level's price is due only
gradually, so that a small overflow can move from circuit to circuit until it finds room.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.decomposition.modular.choices import Choices
from manyflow.graph.compiling import inlined, inner, kernel
from manyflow.graph.trees import ABSENT, Heap, new_heap, pop, push


class Layout(NamedTuple):
    """The usable links that leave node v are `leaving[first[v] : first[v + 1]]`."""

    first: Ints
    leaving: Ints
    tail: Ints
    head: Ints
    closed: Bools
    circuit: Ints
    queue: Ints
    """The load that each link adds to: its own, or one that both directions share."""
    links: Ints
    """Circuits by their two links."""
    capacity: Floats
    """Circuits by levels, as is `price`. The last level holds anything."""
    price: Floats
    unit_cost: Floats
    origin: Ints
    destination: Ints
    amount: Floats
    ramp: float = 0.0
    """The share of a level that must be filled before all of its price is due."""
    weight: float = 0.0
    """That of the queueing delay. With it, a circuit has the level that costs least in all."""


class Plan(NamedTuple):
    path: Ints
    """Pieces by steps, from the destination backwards."""
    steps: Ints
    uses: Bools
    """Circuits by pieces."""
    load: Floats
    level: Ints
    paid: Floats


class _Scratch(NamedTuple):
    heap: Heap
    distance: Floats
    via: Ints
    ceiling: Ints
    """The highest level that each circuit may reach in this move."""


@kernel
def _scratch(layout: Layout) -> _Scratch:
    nodes, (circuits, levels) = len(layout.closed), layout.price.shape
    ceiling = np.full(circuits, levels - 1)
    return _Scratch(new_heap(nodes), np.empty(nodes), np.empty(nodes, np.int64), ceiling)


@inlined
def _level_for(layout: Layout, circuit: int, level: int, load: float) -> int:
    while layout.capacity[circuit, level] < load:
        level += 1
    return level


@inlined
def _due(layout: Layout, circuit: int, level: int, load: float) -> float:
    price, capacity = layout.price[circuit, level], layout.capacity[circuit, level]
    if level == 0 or capacity == np.inf:
        return price
    cheaper, smaller = layout.price[circuit, level - 1], layout.capacity[circuit, level - 1]
    over, ramp = load - smaller, layout.ramp * (capacity - smaller)
    return price if over >= ramp else cheaper + (price - cheaper) * over / ramp


@inlined
def _delay(layout: Layout, circuit: int, level: int, load: float, other: float) -> float:
    capacity = layout.capacity[circuit, level]
    if max(load, other) <= 1e-12 * capacity:
        return 0.0
    if max(load, other) >= capacity:
        return np.inf
    return layout.weight * (load / (capacity - load) + other / (capacity - other))


@inlined
def _other_load(layout: Layout, plan: Plan, circuit: int, queue: int) -> float:
    """That of the circuit's second queue, if it has two."""
    one, other = layout.queue[layout.links[circuit, 0]], layout.queue[layout.links[circuit, 1]]
    return 0.0 if one == other else plan.load[other if queue == one else one]


@inlined
def _best_level(
    layout: Layout, circuit: int, level: int, highest: int, load: float, other: float
) -> tuple[int, float]:
    """The one from `level` to the `highest` with the least price and delay, and that least."""
    best, least = level, np.inf
    while level <= highest and layout.price[circuit, level] < least:
        due = layout.price[circuit, level] + _delay(layout, circuit, level, load, other)
        if due < least:
            best, least = level, due
        level += 1
    return best, least


@inner
def _search(
    layout: Layout, plan: Plan, length: Floats, work: _Scratch, start: int, end: int, amount: float
) -> float:
    """Dijkstra's algorithm, at the cost of adding this amount. Without an end, to every node."""
    heap, distance = work.heap, work.distance
    for node in range(len(distance)):
        distance[node], heap.position[node] = np.inf, ABSENT
    for place in range(len(heap.key)):
        heap.key[place] = np.inf
    distance[start], size = 0.0, push(heap, 0, start, 0.0)
    while size:
        node = pop(heap, size)
        size -= 1
        if node == end:
            return distance[node]
        if layout.closed[node] and node != start:
            continue
        for place in range(layout.first[node], layout.first[node + 1]):
            link = layout.leaving[place]
            head, reach = layout.head[link], distance[node] + amount * length[link]
            if reach >= distance[head]:
                continue
            circuit = layout.circuit[link]
            load = plan.load[layout.queue[link]] + amount
            if layout.weight:
                other = _other_load(layout, plan, circuit, layout.queue[link])
                level, highest = plan.level[circuit], work.ceiling[circuit]
                level, due = _best_level(layout, circuit, level, highest, load, other)
            else:
                level = _level_for(layout, circuit, plan.level[circuit], load)
                due = _due(layout, circuit, level, load)
            reach += max(due - plan.paid[circuit], 0.0)
            if reach < distance[head] and level <= work.ceiling[circuit]:
                distance[head], work.via[head] = reach, link
                size = push(heap, size, head, reach)
    return np.inf


@inner
def _carry(layout: Layout, plan: Plan, length: Floats, piece: int, sign: int) -> float:
    """Puts a piece on its path or lifts it off, and returns the change in cost."""
    change, amount = 0.0, sign * layout.amount[piece]
    for step in range(plan.steps[piece]):
        link = plan.path[piece, step]
        circuit = layout.circuit[link]
        plan.load[layout.queue[link]] += amount
        plan.uses[circuit, piece] = sign > 0
        change += amount * length[link] + _settle(layout, plan, circuit, sign < 0)
    return change


@inlined
def _settle(layout: Layout, plan: Plan, circuit: int, may_fall: bool) -> float:
    """Gives a circuit the level that its load needs, and returns the change in cost."""
    one, other = layout.queue[layout.links[circuit, 0]], layout.queue[layout.links[circuit, 1]]
    load, before = max(plan.load[one], plan.load[other]), plan.paid[circuit]
    level = _level_for(layout, circuit, plan.level[circuit], load)
    while may_fall and level > 0 and layout.capacity[circuit, level - 1] >= load:
        level -= 1
    if layout.weight:
        other_load, highest = _other_load(layout, plan, circuit, one), layout.price.shape[1] - 1
        level, due = _best_level(layout, circuit, level, highest, plan.load[one], other_load)
    else:
        due = _due(layout, circuit, level, load)
    plan.level[circuit], plan.paid[circuit] = level, due if may_fall else max(due, before)
    return plan.paid[circuit] - before


@inlined
def _paid_in_full(layout: Layout, plan: Plan, circuit: int) -> float:
    level, queue = plan.level[circuit], layout.queue[layout.links[circuit, 0]]
    if not layout.weight:
        return layout.price[circuit, level]
    other = _other_load(layout, plan, circuit, queue)
    return layout.price[circuit, level] + _delay(layout, circuit, level, plan.load[queue], other)


@inner
def _route(layout: Layout, plan: Plan, length: Floats, work: _Scratch, piece: int) -> float:
    """Puts a piece on its cheapest path, and returns what that costs."""
    start, node = layout.origin[piece], layout.destination[piece]
    if _search(layout, plan, length, work, start, node, layout.amount[piece]) == np.inf:
        return np.inf
    steps = 0
    while node != start:
        plan.path[piece, steps] = work.via[node]
        node, steps = layout.tail[work.via[node]], steps + 1
    plan.steps[piece] = steps
    return _carry(layout, plan, length, piece, 1)


@kernel
def construct(layout: Layout, plan: Plan, length: Floats, order: Ints) -> bool:
    """Routes the pieces of an empty plan in this order. False if one has no path."""
    work = _scratch(layout)
    for piece in order:  # noqa: SIM110
        if _route(layout, plan, length, work, piece) == np.inf:
            return False
    return True


@kernel
def _shortened(layout: Layout, plan: Plan, length: Floats, work: _Scratch, circuit: int) -> Bools:
    """The pieces that would have a shorter way through this circuit, over those in use."""
    link = layout.links[circuit, 0]
    trace = 1e-5 * layout.amount.min()
    _search(layout, plan, length, work, layout.tail[link], -1, trace)
    near = work.distance / trace
    _search(layout, plan, length, work, layout.head[link], -1, trace)
    far, gains = work.distance / trace, np.zeros(len(layout.amount), np.bool_)
    for piece in range(len(gains)):
        start, end, now = layout.origin[piece], layout.destination[piece], 0.0
        for step in range(plan.steps[piece]):
            now += length[plan.path[piece, step]]
        gains[piece] = min(near[start] + far[end], far[start] + near[end]) + length[link] < now
    return gains


@kernel
def _beside(layout: Layout, circuit: int, random: np.random.Generator) -> int:
    """A circuit at the end of a short random walk from this one."""
    link = layout.links[circuit, int(2 * random.random())]
    for _ in range(1 + int(2 * random.random())):
        node = layout.head[link]
        count = layout.first[node + 1] - layout.first[node]
        if count > 0:
            link = layout.leaving[layout.first[node] + int(count * random.random())]
    return layout.circuit[link]


@kernel
def anneal(
    layout: Layout,
    plan: Plan,
    length: Floats,
    temperature: float,
    effort: int,
    random: np.random.Generator,
    best: Ints,
    least: float,
) -> float:
    """Makes moves until about `effort` pieces were routed. `best` holds the levels of the cheapest
    design that was met, whose cost is `least`. Returns that cost.

    A move takes a circuit down by a level or to nothing, or offers a circuit's next level, or both.
    """
    work, (circuits, levels) = _scratch(layout), layout.price.shape
    pieces = len(layout.amount)
    lifted, old_path, old_steps = np.empty(pieces, np.int64), plan.path.copy(), plan.steps.copy()
    for circuit in range(circuits):
        _settle(layout, plan, circuit, True)
    while effort > 0:
        lowered = raised = int(circuits * random.random())
        lowers, raises = random.random() < 0.85, random.random() < 0.4
        for _ in range(20 if lowers else 0):
            if plan.level[lowered] == 0:
                lowered = int(circuits * random.random())
        if lowers:
            raised = _beside(layout, lowered, random)
        raises = (raises and raised != lowered) or not lowers
        target = 0 if random.random() < 0.15 else max(plan.level[lowered] - 1, 0)
        gains = np.zeros(pieces, np.bool_)
        if raises and (not lowers or random.random() < 0.5):
            gains = _shortened(layout, plan, length, work, raised)

        # Ruin: enough to reach the target, what would gain, and some pieces nearby.
        change, count = 0.0, 0
        near, share = _beside(layout, lowered, random), random.random() ** 3
        offset, stride = int(pieces * random.random()), 1 if random.random() < 0.5 else pieces - 1
        for turn in range(pieces):
            piece = (offset + turn * stride) % pieces
            is_over = lowers and plan.uses[lowered, piece] and plan.level[lowered] > target
            is_near = plan.uses[near, piece] or plan.uses[lowered, piece]
            if is_over or gains[piece] or (is_near and random.random() < share * 30 / (30 + count)):
                change += _carry(layout, plan, length, piece, -1)
                for step in range(plan.steps[piece]):
                    old_path[piece, step] = plan.path[piece, step]
                old_steps[piece], lifted[count], count = plan.steps[piece], piece, count + 1
        if lowers and random.random() < 0.9:
            work.ceiling[lowered] = max(target, plan.level[lowered])
        gift = 0.0
        if raises and plan.level[raised] < work.ceiling[raised]:
            plan.level[raised] += 1
            gift = _paid_in_full(layout, plan, raised) - plan.paid[raised]
            plan.paid[raised] += gift

        # Recreate, large pieces first, and give up as soon as the cost is beyond acceptance.
        allowed = -temperature * np.log(1 - random.random())
        keys = np.empty(count)
        for i in range(count):
            keys[i] = -layout.amount[lifted[i]] * (0.3 + random.random())
        order, routed = lifted[:count][np.argsort(keys)], 0
        while routed < count and change <= allowed:
            change += _route(layout, plan, length, work, order[routed])
            routed += change < np.inf
        change += gift + _settle(layout, plan, raised, True)
        work.ceiling[lowered], effort = levels - 1, effort - routed - 5
        if routed == count and change <= allowed:
            least = _record(layout, plan, best, least)
            continue
        for piece in order[:routed]:
            _carry(layout, plan, length, piece, -1)
        for piece in order:
            plan.steps[piece] = old_steps[piece]
            for step in range(old_steps[piece]):
                plan.path[piece, step] = old_path[piece, step]
            _carry(layout, plan, length, piece, 1)
    return _record(layout, plan, best, least)


@inner
def _record(layout: Layout, plan: Plan, best: Ints, least: float) -> float:
    cost = 0.0
    for circuit in range(len(best)):
        cost += _paid_in_full(layout, plan, circuit)
    for link in range(len(plan.load)):
        cost += layout.unit_cost[link] * plan.load[link]
    if cost < least:
        for circuit in range(len(best)):
            best[circuit] = plan.level[circuit]
    return min(cost, least)


_OVERFLOWS = 1 + np.geomspace(0.02, 50, 10)  # Levels beyond the last real one, at a penalty.
_STAGES = 40
_PIECES = 400  # About how many are added by splitting the large demands.


class Annealing:
    def __init__(self, choices: Choices) -> None:
        self._choices, self._loading, self._levels = choices, choices.loading, choices.levels
        self._layout = layout = self._laid_out(choices.unit_cost.clip(0))
        # What a circuit's first module costs, and its capacity by the unit at best.
        steps = [own[1].cost for own in self._levels if len(own) > 1]
        self._step = float(np.median(steps)) if steps else 0.0
        rates = [min((lv.cost / lv.capacity for lv in own[1:]), default=0) for own in self._levels]
        self._rate = np.array(rates)[layout.circuit] + 1e-3 * np.mean(rates) + 1e-12

    def propose(
        self, random: np.random.Generator, effort: int, margin: float, stopped: Callable[[], bool]
    ) -> Floats | None:
        """The counts of the offers after one cooling, which routes each piece `effort` times.

        All demand is multiplied by the `margin`.
        """
        layout = self._layout._replace(amount=margin * self._layout.amount)
        best = self._cooled(layout, random, effort, stopped)
        return None if best is None else self._choices.counts(best)

    def levels_after(
        self,
        random: np.random.Generator,
        effort: int,
        weight: float,
        fixed_delay: Floats,
        stopped: Callable[[], bool],
    ) -> Ints | None:
        """The level of each circuit after one cooling, with this `weight` on the delay."""
        layout = self._layout
        unit_cost = layout.unit_cost + weight * fixed_delay
        layout = layout._replace(unit_cost=unit_cost, weight=float(weight))
        return self._cooled(layout, random, effort, stopped)

    def _cooled(
        self, layout: Layout, random: np.random.Generator, effort: int, stopped: Callable[[], bool]
    ) -> Ints | None:
        pieces, circuits, nodes = len(layout.amount), len(self._levels), len(layout.closed)
        plan = Plan(
            np.zeros((pieces, nodes), np.int32),
            np.zeros(pieces, int),
            np.zeros((circuits, pieces), bool),
            np.zeros(len(layout.tail)),
            np.zeros(circuits, int),
            np.zeros(circuits),
        )
        # Capacity in use has a price too, or paths would wander through whatever is free.
        length = layout.unit_cost[layout.queue]
        length = length + random.uniform(0.2, 0.7) * self._rate
        order = np.argsort(-layout.amount * random.uniform(0.3, 1, pieces))
        if not construct(layout, plan, length, order):
            return None
        best, least, hottest = plan.level.copy(), np.inf, random.uniform(0.4, 1.2)
        ramps = np.geomspace(random.choice([0.05, 0.4]), 0.02, _STAGES)
        for temperature, ramp in zip(
            self._step * np.geomspace(hottest, 0.08, _STAGES), ramps, strict=True
        ):
            layout = layout._replace(ramp=float(ramp))
            work = effort * pieces // _STAGES
            least = anneal(layout, plan, length, temperature, work, random, best, least)
            if stopped():
                break
        return np.minimum(best, self._choices.top)

    def _laid_out(self, unit_cost: Floats) -> Layout:
        loading, network, demand = self._loading, self._loading.network, self._loading.demand
        total, count = demand.amount.sum(), max(map(len, self._levels)) + len(_OVERFLOWS) + 1
        penalty = sum(own[-1].cost for own in self._levels) / 4 + total * unit_cost.max()
        capacity = np.full((len(self._levels), count), np.inf)
        price = np.full(capacity.shape, 1e3 * penalty)
        for c, (own, base) in enumerate(
            zip(self._levels, loading.capacity(self._choices.fewest), strict=True)
        ):
            sizes = np.r_[[lv.capacity for lv in own], own[-1].capacity * _OVERFLOWS]
            costs = np.r_[[lv.cost for lv in own], own[-1].cost + penalty * _OVERFLOWS]
            capacity[c, : len(sizes)], price[c, : len(costs)] = base + sizes + 1e-11 * total, costs
        parts = np.ceil(demand.amount / max(total / _PIECES, loading.size.min() / 16)).astype(int)
        leaving = network.usable[np.argsort(network.tail[network.usable], kind="stable")]
        circuit, links = loading.circuit_of_link, np.arange(network.link_count)
        queue = loading.first[circuit] if loading.catalogue.shared else links
        mean_cost = np.bincount(queue, unit_cost, len(links)) / np.bincount(
            queue, None, len(links)
        ).clip(1)
        return Layout(
            np.searchsorted(network.tail[leaving], np.arange(network.node_count + 1)),
            leaving,
            network.tail.astype(int),
            network.head.astype(int),
            network.closed,
            circuit,
            queue,
            np.c_[loading.first, loading.second],
            capacity,
            price,
            mean_cost,
            np.repeat(demand.origin, parts).astype(int),
            np.repeat(demand.destination, parts).astype(int),
            np.repeat(demand.amount / parts, parts),
        )
