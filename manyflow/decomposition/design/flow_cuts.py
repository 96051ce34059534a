"""Flow cut-set inequalities, for designs whose links are narrow beside the demands.

Take a set of nodes and a set of commodities, whose flow x on a link is at most c * y. What leaves
the nodes less what enters is their supply d. For each crossing link, keep x, or put c * y in its
place less a slack, and perhaps complement y. Mixed-integer rounding of that equation gives the flow
covers, flow packs and cut-set inequalities at once (Marchand and Wolsey; Atamturk).

The sets are found by climbing from random ones, a node or a commodity at a time.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints
from manyflow.graph.compiling import inlined, inner, kernel
from manyflow.program.fixed_charge import FixedCharge, strong_rows
from manyflow.solvers.base import Request
from manyflow.solvers.highs import Highs
from manyflow.solvers.program import Program

_STARTS_PER_LINK = 10  # For each link that is open in part.
_MOST_GROWTH, _MOST_PASSES = 4, 8
_COMPLEMENTED_FROM = (0.5, 0.95, 2.0)  # The values of y that are tried as a threshold.
_MOST_CUTS, _LEAST_DEPTH, _PARALLEL = 150, 0.01, 0.8
_NOTHING = 1e-7


class _Point(NamedTuple):
    """A solution of the linear relaxation on some links. `x` and `bound` are by commodity."""

    tail: Ints
    head: Ints
    capacity: Floats
    y: Floats
    x: Floats
    bound: Floats


class _Sets(NamedTuple):
    """The nodes and the commodities, and the sum of those commodities' flows and bounds by link."""

    inside: Bools
    chosen: Bools
    flow: Floats
    bound: Floats


class _Base(NamedTuple):
    """The equation of two sets, with an entry for each link that crosses."""

    sign: Floats
    """1 for a link that leaves, and -1 for one that enters."""
    room: Floats
    x: Floats
    y: Floats
    on_y: Floats
    on_x: Floats
    """These two are the entries of the latest rounding."""


@inlined
def _whole_part(entry: float, fraction: float) -> float:
    """`rounding.rounding_function` of one entry."""
    whole = np.floor(entry + 1e-9)
    return whole + min(max(entry - whole, 0.0) / fraction, 1.0)


@inlined
def _is_complemented(base: _Base, i: int, threshold: float) -> bool:
    return base.y[i] > threshold and base.x[i] > 0.6 * base.room[i] * base.y[i]


@inner
def _round(
    base: _Base, count: int, supply: float, divisor: float, threshold: float
) -> tuple[float, float]:
    """Write on_y @ y + on_x @ x >= side. Returns the side, and how deeply that cuts the point."""
    rest = supply
    for i in range(count):
        rest -= base.sign[i] * base.room[i] * _is_complemented(base, i, threshold)
    ratio = rest / divisor - 1e-9 * (1 + abs(supply) / divisor)
    side = np.ceil(ratio)
    fraction, met, norm = ratio - side + 1, 0.0, 1.0
    if not 0.02 < fraction < 0.999:
        return side, 0.0
    rate = 1 / (divisor * fraction)
    for i in range(count):
        entry, x, y = base.sign[i] * base.room[i] / divisor, base.x[i], base.y[i]
        is_complemented = _is_complemented(base, i, threshold)
        on_y = -_whole_part(-entry, fraction) if is_complemented else _whole_part(entry, fraction)
        on_x, side, norm = 0.0, side + on_y * is_complemented, norm + on_y * on_y
        if entry < 0:
            on_y, on_x = on_y + rate * base.room[i], -rate
        # A link's own flow serves as well, and so does nothing for one that enters.
        kept = rate if entry > 0 else 0.0
        if not is_complemented and kept * x < on_y * y + on_x * x + (1e-9 if entry < 0 else -1e-9):
            on_y, on_x = 0.0, kept
        base.on_y[i], base.on_x[i] = on_y, on_x
        met += on_y * y + on_x * x
    return side, (side - met) / np.sqrt(norm)


@inner
def _deepest(base: _Base, count: int, supply: float) -> tuple[float, float, float]:
    """The depth, divisor and threshold of the best rounding."""
    best, widest = (0.0, 1.0, 2.0), abs(supply)
    for i in range(count + 1):
        if i < count and not 0.01 < base.y[i] < 0.99:
            continue
        divisor = base.room[i] if i < count else 1.001 * widest
        widest = max(widest, divisor)
        for threshold in _COMPLEMENTED_FROM:
            depth = _round(base, count, supply, divisor, threshold)[1]
            if depth > best[0]:
                best = depth, divisor, threshold
    return best


@inner
def _cross(point: _Point, sets: _Sets, base: _Base) -> tuple[int, float]:
    """Write the base of the links that cross with flow. Returns their number and the supply."""
    (inside, _, flow, bound), count, supply = sets, 0, 0.0
    for link in range(len(flow)):
        if flow[link] > _NOTHING and inside[point.tail[link]] != inside[point.head[link]]:
            base.sign[count] = 1.0 if inside[point.tail[link]] else -1.0
            base.room[count] = min(bound[link], point.capacity[link])
            base.x[count], base.y[count] = flow[link], point.y[link]
            supply, count = supply + base.sign[count] * flow[link], count + 1
    return count, supply


@inner
def _toggle(point: _Point, sets: _Sets, member: int) -> None:
    """Put a member in or take it out. The commodities are numbered after the nodes."""
    k = member - len(sets.inside)
    if k < 0:
        sets.inside[member] = not sets.inside[member]
        return
    sets.chosen[k] = not sets.chosen[k]
    sign = 1.0 if sets.chosen[k] else -1.0
    for link in range(len(sets.flow)):
        sets.flow[link] += sign * point.x[k, link]
        sets.bound[link] += sign * point.bound[k, link]


@inner
def _grow(point: _Point, sets: _Sets, barred: int, random: np.random.Generator) -> None:
    """Add a neighbour, most likely over a link that is neither full nor empty."""
    inside, flow = sets.inside, sets.flow
    most, node = 0.0, -1
    for link in range(len(flow)):
        tail, head, y = point.tail[link], point.head[link], point.y[link]
        other = head if inside[tail] else tail
        if flow[link] > _NOTHING and inside[tail] != inside[head] and other != barred:
            share = flow[link] / point.capacity[link]
            tie = (0.05 + min(y - share, share) + 0.3 * y) * random.random()
            if tie > most:
                most, node = tie, other
    if node >= 0:
        inside[node] = True


@inner
def _seed(point: _Point, sets: _Sets, link: int, random: np.random.Generator) -> None:
    """Random sets that this link crosses: a few nodes at one end or all others, and one of its
    commodities or all."""
    is_alone, most, lone = random.random() < 0.6, 0.0, 0
    for k in range(len(sets.chosen)):
        weight = point.x[k, link] * random.random()
        most, lone = (weight, k) if weight > most else (most, lone)
    for k in range(len(sets.chosen)):
        if k == lone or (point.x[k, link] > _NOTHING and not is_alone):
            _toggle(point, sets, len(sets.inside) + k)
    first, barred = point.tail[link], point.head[link]
    first, barred = (first, barred) if random.random() < 0.5 else (barred, first)
    sets.inside[first] = True
    for _ in range(int(_MOST_GROWTH * random.random() ** 2)):
        _grow(point, sets, barred, random)
    for node in range(len(sets.inside) if random.random() < 0.5 else 0):
        _toggle(point, sets, node)


@kernel
def _climb(
    point: _Point,
    base: _Base,
    seeds: Ints,
    random: np.random.Generator,
    nodes: Bools,
    commodities: Bools,
) -> Floats:
    """From each of the `seeds`, which are links, fill a row of `nodes` and of `commodities`.
    Returns a row of depth, divisor and threshold for each."""
    found, links = np.zeros((len(seeds), 3)), len(point.y)
    near = np.empty(nodes.shape[1] + commodities.shape[1], np.bool_)
    for start, seed in enumerate(seeds):
        sets = _Sets(nodes[start], commodities[start], np.zeros(links), np.zeros(links))
        _seed(point, sets, seed, random)
        best = _deepest(base, *_cross(point, sets, base))
        for _ in range(_MOST_PASSES):
            before = best[0]
            _mark_near(point, sets, near)
            for member in range(len(near)):
                if near[member]:
                    best = _try(point, sets, base, member, best)
            tried = _deepest(base, *_cross(point, sets, base))
            best = tried if tried[0] > best[0] else best
            if best[0] <= before:
                break
        found[start, 0], found[start, 1], found[start, 2] = best
    return found


@inner
def _try(
    point: _Point, sets: _Sets, base: _Base, member: int, best: tuple[float, float, float]
) -> tuple[float, float, float]:
    """Toggle a member if that deepens the cut. Once there is one, it keeps its rounding."""
    _toggle(point, sets, member)
    count, supply = _cross(point, sets, base)
    if best[0] > 0:
        tried = _round(base, count, supply, best[1], best[2])[1], best[1], best[2]
    else:
        tried = _deepest(base, count, supply)
    if tried[0] > best[0] + 1e-6:
        return tried
    _toggle(point, sets, member)
    return best


@inner
def _mark_near(point: _Point, sets: _Sets, near: Bools) -> None:
    """The nodes and commodities of the links that cross with flow."""
    inside, flow = sets.inside, sets.flow
    for member in range(len(near)):
        near[member] = False
    for link in range(len(flow)):
        tail, head = point.tail[link], point.head[link]
        if flow[link] > _NOTHING and inside[tail] != inside[head]:
            near[tail] = near[head] = True
            for k in range(len(point.x)):
                near[len(inside) + k] |= point.x[k, link] > _NOTHING


def separate(
    design: FixedCharge, values: Floats, random: np.random.Generator
) -> tuple[sparse.csr_array, Floats]:
    """Rows and their lower sides that cut off a point of `design.program(design.usable)`.

    The deepest come first, and none is nearly parallel to an earlier one.
    """
    network, usable = design.network, design.usable
    x = np.zeros(usable.shape)
    x[usable] = values[len(design.fixed) :]
    whole = _Point(
        network.tail.astype(np.int64),
        network.head.astype(np.int64),
        design.capacity,
        values[design.opener],
        x * design.is_balanced[:, None],
        design.bound * usable,
    )
    used = np.flatnonzero(whole.x.sum(axis=0) > _NOTHING)
    point = _Point._make(np.ascontiguousarray(own[..., used]) for own in whole)
    seeds = np.tile(np.flatnonzero(np.abs(point.y - 0.5) < 0.48), _STARTS_PER_LINK)
    nodes, commodities = (np.zeros((len(seeds), count), bool) for count in design.supply.T.shape)
    found = _climb(point, _Base(*np.empty((6, len(used)))), seeds, random, nodes, commodities)

    depths, starts = np.unique(found[:, 0].round(7), return_index=True)
    sizes, is_used = np.r_[np.ones(len(design.fixed)), design.bound[usable]], values > _NOTHING
    rows, sides = list[Floats](), list[float]()
    directions = np.zeros((0, np.count_nonzero(is_used)))
    for start in starts[depths > _LEAST_DEPTH][::-1][: 4 * _MOST_CUTS]:
        row, side = _inequality(design, whole, nodes[start], commodities[start], *found[start, 1:])
        direction = (row * sizes)[is_used]
        direction /= np.linalg.norm(direction) or 1.0
        if row @ values < side and (directions @ direction).max(initial=0) < _PARALLEL:
            rows.append(row)
            sides.append(side)
            directions = np.r_[directions, direction[None]]
        if len(rows) == _MOST_CUTS:
            break
    return sparse.csr_array(np.reshape(rows, (-1, len(values)))), np.array(sides)


def _inequality(
    design: FixedCharge,
    point: _Point,
    inside: Bools,
    chosen: Bools,
    divisor: float,
    threshold: float,
) -> tuple[Floats, float]:
    """The rounding over every link that crosses, with or without flow, and the exact supply."""
    room = np.minimum(point.bound[chosen].sum(axis=0), point.capacity)
    sign = inside[point.tail].astype(float) - inside[point.head]
    links = np.flatnonzero(sign * room)
    x, on_y, on_x = point.x[chosen].sum(axis=0), np.zeros(len(links)), np.zeros(len(links))
    base = _Base(sign[links], room[links], x[links], point.y[links], on_y, on_x)
    side, depth = _round(
        base, len(links), design.supply[chosen][:, inside].sum(), divisor, threshold
    )
    on_flows = np.outer(chosen, np.bincount(links, on_x, len(x)))
    row = np.r_[np.bincount(design.opener[links], on_y, len(design.fixed)), on_flows[design.usable]]
    return row, side if depth > 0 else -np.inf


_PATIENCE = 2  # The rounds for which a row may stay slack.


def cut_rounds(
    design: FixedCharge, request: Callable[[], Request], random: np.random.Generator
) -> Iterator[tuple[float, Program]]:
    """Yields the bound of the linear relaxation after each round, and the rows that then bind.

    The strong forcing rows are added as they are violated.
    """
    weak = design.program(design.usable, strong=False, integer=False)
    link = np.nonzero(design.usable)[1]
    strong = -strong_rows(weak, len(design.fixed) + np.arange(len(link)), design.opener[link])[0]
    solver, first, idle = Highs(weak), weak.row_count, np.zeros(0)
    while (found := solver.solve(request())).status == "optimal":
        assert found.x is not None
        added = solver.program.only_rows(np.arange(first, solver.program.row_count))
        is_slack = added.matrix @ found.x - added.row_lower > 1e-6
        yield found.bound, added.only_rows(np.flatnonzero(~is_slack))
        idle = np.where(is_slack, np.pad(idle, (0, len(is_slack) - len(idle))) + 1, 0)
        solver.delete_rows(first + np.flatnonzero(idle >= _PATIENCE))
        idle = idle[idle < _PATIENCE]
        broken = strong[strong @ found.x < -1e-4 * weak.upper[len(design.fixed) :]]
        cuts, sides = separate(design, found.x, random)
        if not len(sides) + broken.shape[0]:
            return
        sides = np.r_[np.zeros(broken.shape[0]), sides]
        solver.add_rows(sparse.vstack([broken, cuts], "csr"), sides, sides + np.inf)
