"""Local search on single paths: ruin and recreate under annealing, with capacities as penalties.

A move lifts some pairs off a link and puts each back on its cheapest path. Or it gives one pair the
path that it would like best, and lifts whoever is in the way. A row's penalty grows while the row
is overfull, and fades while it is not.
"""

from typing import NamedTuple

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.decomposition.single_path.pricing import (
    Pairs,
    Surcharges,
    add_own_prices,
    first_labels,
    route,
)
from manyflow.graph.compiling import inlined, inner, kernel
from manyflow.graph.constrained import Labels

_MOST_LIFTED, _MOST_EJECTED = 200, 12
_LIFTED, _ROUTED, _SHUNNED = range(3)  # The last is a link that the move must avoid, or -1.
_GROWTH, _FADING = 1.15, 0.97


class Terrain(NamedTuple):
    """What the search takes the outer program to be. The program itself judges the outcome."""

    unit_cost: Floats
    fixed_cost: Floats
    """Paid by a link that is in use."""
    curve: Floats
    """Links by steps: a further cost, at loads that are `step` apart."""
    step: Floats
    link_room: Floats
    """No pair with more demand takes the link."""
    first: Ints
    """A unit on link a adds `entry[i]` to `row[i]`, for i from `first[a]` up to the next."""
    row: Ints
    entry: Floats
    room: Floats
    """By row, as is `least_weight`."""
    least_weight: Floats
    skip_cost: Floats
    """By pair: that of not serving it, which may be infinite."""
    bars: Surcharges


class Plan(NamedTuple):
    path: Ints
    """Pairs by steps."""
    steps: Ints
    marks: Ints
    """A bit for each link of a pair's path, modulo 64."""
    load: Floats
    users: Ints
    used: Floats
    """By row, as is `weight`."""
    weight: Floats
    totals: Floats
    """The cost, and the number of overfull rows."""


class Record(NamedTuple):
    """The cheapest plan that has fitted."""

    path: Ints
    steps: Ints
    cost: Floats
    is_stale: Bools
    """The pairs that have moved since."""


@inlined
def _curve_at(terrain: Terrain, link: int, load: float) -> float:
    place = load / terrain.step[link]
    below = max(min(int(place), terrain.curve.shape[1] - 2), 0)
    low, high = terrain.curve[link, below], terrain.curve[link, below + 1]
    return low + (place - below) * (high - low)


@inlined
def _cost_change(terrain: Terrain, plan: Plan, link: int, amount: float) -> float:
    change = amount * terrain.unit_cost[link]
    if plan.users[link] == (amount < 0):
        change += terrain.fixed_cost[link] if amount > 0 else -terrain.fixed_cost[link]
    if terrain.curve.shape[1]:
        load = plan.load[link]
        change += _curve_at(terrain, link, load + amount) - _curve_at(terrain, link, load)
    return change


@inlined
def _penalty_change(terrain: Terrain, plan: Plan, link: int, amount: float) -> float:
    change = 0.0
    for place in range(terrain.first[link], terrain.first[link + 1]):
        row = terrain.row[place]
        over = plan.used[row] - terrain.room[row]
        change += plan.weight[row] * (max(over + amount * terrain.entry[place], 0) - max(over, 0))
    return change


@inlined
def _is_overfull(terrain: Terrain, plan: Plan, link: int) -> bool:
    for place in range(terrain.first[link], terrain.first[link + 1]):
        if plan.used[terrain.row[place]] > terrain.room[terrain.row[place]]:
            return True
    return False


@inner
def _carry(pairs: Pairs, terrain: Terrain, plan: Plan, pair: int, sign: float) -> float:
    """Put a pair on its path or lift it off. Returns the change in cost and penalties."""
    amount, penalty = sign * pairs.amount[pair], 0.0
    cost, plan.marks[pair] = 0.0 if plan.steps[pair] else sign * terrain.skip_cost[pair], 0
    for step in range(plan.steps[pair]):
        link = plan.path[pair, step]
        cost += _cost_change(terrain, plan, link, amount)
        cost += amount * pairs.cost[pairs.class_of[pair], link]
        penalty += _penalty_change(terrain, plan, link, amount)
        plan.load[link] += amount
        plan.users[link] += int(sign)
        plan.marks[pair] |= (sign > 0) << (link & 63)
        for place in range(terrain.first[link], terrain.first[link + 1]):
            row = terrain.row[place]
            plan.totals[1] -= plan.used[row] > terrain.room[row]
            plan.used[row] += amount * terrain.entry[place]
            plan.totals[1] += plan.used[row] > terrain.room[row]
    plan.totals[0] += cost
    return cost + penalty


class _Move(NamedTuple):
    """The first `counts[_LIFTED]` of `pairs` were lifted, and `counts[_ROUTED]` are back."""

    pairs: Ints
    old_path: Ints
    old_steps: Ints
    counts: Ints
    change: Floats
    """In cost and penalties, so far."""
    price: Floats
    path: Ints


@inner
def _lift(pairs: Pairs, terrain: Terrain, plan: Plan, move: _Move, pair: int) -> None:
    place = move.counts[_LIFTED]
    move.pairs[place], move.old_steps[place] = pair, plan.steps[pair]
    for step in range(plan.steps[pair]):
        move.old_path[place, step] = plan.path[pair, step]
    move.change[0] += _carry(pairs, terrain, plan, pair, -1.0)
    move.counts[_LIFTED] += 1


@kernel
def _route_next(
    pairs: Pairs, terrain: Terrain, plan: Plan, move: _Move, labels: Labels, heed: float
) -> bool:
    """Give the next lifted pair its cheapest path, with so much `heed` for the penalties, or no
    path if that is cheaper. Returns whether it has found a place."""
    pair, price = move.pairs[move.counts[_ROUTED]], move.price
    for link in range(len(price)):
        price[link] = max(_cost_change(terrain, plan, link, pairs.amount[pair]), 0.0)
        price[link] += heed * _penalty_change(terrain, plan, link, pairs.amount[pair])
    add_own_prices(pairs, pair, terrain.link_room, terrain.bars, price)
    if move.counts[_SHUNNED] >= 0:
        price[move.counts[_SHUNNED]] = np.inf
    least, steps, _ = route(pairs, pair, price, labels, move.path)
    is_served = least < terrain.skip_cost[pair] and steps <= plan.path.shape[1]
    if not is_served and terrain.skip_cost[pair] == np.inf:
        return False
    plan.steps[pair] = steps if is_served else 0
    for step in range(plan.steps[pair]):
        plan.path[pair, step] = move.path[step]
    move.change[0] += _carry(pairs, terrain, plan, pair, 1.0)
    move.counts[_ROUTED] += 1
    return True


@inner
def _undo(pairs: Pairs, terrain: Terrain, plan: Plan, move: _Move) -> None:
    for place in range(move.counts[_ROUTED]):
        _carry(pairs, terrain, plan, move.pairs[place], -1.0)
    for place in range(move.counts[_LIFTED]):
        pair = move.pairs[place]
        plan.steps[pair] = move.old_steps[place]
        for step in range(plan.steps[pair]):
            plan.path[pair, step] = move.old_path[place, step]
        _carry(pairs, terrain, plan, pair, 1.0)


@inner
def _some_user(plan: Plan, move: _Move, link: int, draw: float) -> int:
    """The first pair on a link from a random one onwards, or -1. It is not the move's first."""
    start, other_than = int(draw * len(plan.steps)), move.pairs[0] if move.counts[_LIFTED] else -1
    count, bit = len(plan.steps), 1 << (link & 63)
    for turn in range(count):
        pair = start + turn - count * (start + turn >= count)
        if plan.marks[pair] & bit and pair != other_than:
            for step in range(plan.steps[pair]):
                if plan.path[pair, step] == link:
                    return pair
    return -1


@inner
def _some_link(terrain: Terrain, plan: Plan, start: int, is_overfull: bool) -> int:
    """The first from the `start` onwards that is in use and, if asked, overfull, or -1."""
    for turn in range(len(plan.load)):
        link = (start + turn) % len(plan.load)
        if plan.users[link] and (not is_overfull or _is_overfull(terrain, plan, link)):
            return link
    return -1


@inner
def _note(plan: Plan, record: Record) -> None:
    if plan.totals[1] or plan.totals[0] >= record.cost[0]:
        return
    record.cost[0] = plan.totals[0] - 1e-12 * abs(plan.totals[0])
    for pair in range(len(plan.steps)):
        if record.is_stale[pair]:
            record.steps[pair], record.is_stale[pair] = plan.steps[pair], False
            for step in range(plan.steps[pair]):
                record.path[pair, step] = plan.path[pair, step]


@kernel
def load_plan(pairs: Pairs, terrain: Terrain, plan: Plan) -> None:
    """Put every pair on its path."""
    for pair in range(len(plan.steps)):
        _carry(pairs, terrain, plan, pair, 1.0)


@kernel
def _favour(
    pairs: Pairs,
    terrain: Terrain,
    plan: Plan,
    move: _Move,
    labels: Labels,
    link: int,
    random: np.random.Generator,
) -> None:
    """Route one pair, perhaps of this link, with little heed. Lift those who are in its way."""
    pair = int(len(plan.steps) * random.random())
    if link >= 0 and random.random() < 0.5:
        pair = _some_user(plan, move, link, random.random())
    _lift(pairs, terrain, plan, move, pair)
    move.counts[_SHUNNED] = link if random.random() < 0.5 else -1
    is_routed = _route_next(pairs, terrain, plan, move, labels, 0.3 * random.random() ** 3)
    move.counts[_SHUNNED] = -1
    for step in range(plan.steps[pair] if is_routed else 0):
        link = plan.path[pair, step]
        while _is_overfull(terrain, plan, link) and move.counts[_LIFTED] < _MOST_EJECTED:
            other = _some_user(plan, move, link, random.random())
            if other < 0:
                break
            _lift(pairs, terrain, plan, move, other)


@kernel
def _clear(
    pairs: Pairs, terrain: Terrain, plan: Plan, move: _Move, link: int, random: np.random.Generator
) -> None:
    """Lift a few pairs off a link and off their other links or, to close it, all of its pairs."""
    closes = terrain.fixed_cost[link] > 0 and random.random() < 0.5
    move.counts[_SHUNNED] = link if closes else -1
    for _ in range(_MOST_LIFTED if closes else 1 + int(10 * random.random() ** 3)):
        pair = _some_user(plan, move, link, random.random())
        if pair < 0:
            break
        _lift(pairs, terrain, plan, move, pair)
        if not closes and random.random() < 0.3:
            link = plan.path[pair, int(plan.steps[pair] * random.random())]


@kernel
def anneal(
    pairs: Pairs,
    terrain: Terrain,
    plan: Plan,
    record: Record,
    temperature: float,
    effort: int,
    random: np.random.Generator,
) -> None:
    """Make moves until about `effort` pairs have been routed."""
    count, links, labels = len(plan.steps), len(plan.load), first_labels(pairs)
    lists, counts = np.empty((2, _MOST_LIFTED), np.int64), np.empty(3, np.int64)
    old_path = np.empty((_MOST_LIFTED, plan.path.shape[1]), np.int32)
    path = np.empty(pairs.allowed.longest, np.int64)
    move = _Move(lists[0], old_path, lists[1], counts, np.empty(1), np.empty(links), path)
    period = due = 30 + count // 20
    _note(plan, record)
    while effort > 0:
        counts[_LIFTED], counts[_ROUTED], move.change[0] = 0, 0, 0.0
        mends = plan.totals[1] > 0 and random.random() < 0.7
        link = _some_link(terrain, plan, int(links * random.random()), mends)
        if link < 0 or random.random() < 0.35:
            _favour(pairs, terrain, plan, move, labels, link, random)
        else:
            _clear(pairs, terrain, plan, move, link, random)

        # Recreate, and give up as soon as the cost is beyond acceptance.
        allowed = -temperature * np.log(1 - random.random())
        while counts[_ROUTED] < counts[_LIFTED] and move.change[0] <= allowed:
            if not _route_next(pairs, terrain, plan, move, labels, 1.0):
                break
        if counts[_ROUTED] == counts[_LIFTED] and move.change[0] <= allowed:
            for place in range(counts[_LIFTED]):
                record.is_stale[move.pairs[place]] = True
            _note(plan, record)
        else:
            _undo(pairs, terrain, plan, move)

        effort, due = effort - counts[_ROUTED] - 1, due - counts[_ROUTED] - 1
        if due <= 0:
            due = period
            for row in range(len(plan.used)):
                factor = _GROWTH if plan.used[row] > terrain.room[row] else _FADING
                least = terrain.least_weight[row]
                plan.weight[row] = min(max(factor * plan.weight[row], least), 1e9 * least)
