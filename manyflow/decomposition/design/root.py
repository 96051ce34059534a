"""The root of the search: the knapsack relaxation, and rounds of cut-set inequalities.

The links out of a set of nodes must carry the demand D that has to leave it. A link carries at
most a of that: its capacity, or the bounds of those commodities. So sum of a * y >= D, and
mixed-integer rounding strengthens this, after complementing the links that are mostly open.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.deadline import check_deadline
from manyflow.decomposition.design.heuristics import RelaxedDesign, consult
from manyflow.decomposition.design.node_bounds import CompiledVolume, VolumeState
from manyflow.decomposition.relaxations import bounds
from manyflow.decomposition.relaxations.knapsack import Knapsack
from manyflow.decomposition.relaxations.subgradient import volume
from manyflow.program.fixed_charge import FixedCharge
from manyflow.rounding import round_up, rounding_function
from manyflow.search.tracker import Tracker

_MOST_SETS, _MOST_TRIED, _MOST_CUTS = 3000, 400, 100
_LEAST_VIOLATION = 0.02  # As a distance from the point.


def with_cuts(design: FixedCharge, y: Floats) -> FixedCharge:
    """With the inequalities that the fractional design y violates most, as further side rows."""
    y = y[design.links]
    found: dict[bytes, tuple[float, Floats, float]] = {}
    for room, demand in _tightest(design, y):
        violation, row, side = _rounded(room, demand, y)
        if violation > _LEAST_VIOLATION:
            found[row.tobytes()] = violation, row, side
    cuts = sorted(found.values(), key=lambda cut: -cut[0])[:_MOST_CUTS]
    if not cuts:
        return design
    rows = np.zeros((len(cuts), len(design.fixed)))
    rows[:, design.links] = [-row for _, row, _ in cuts]
    limit = np.array([-side for *_, side in cuts])
    return replace(design, side=design.side.with_rows_on_y(rows, limit))


def _tightest(design: FixedCharge, y: Floats) -> Iterator[tuple[Floats, float]]:
    """The coefficients a and the demand of those cuts that y leaves the least to spare."""
    network, inside = design.network, _node_sets(design, y)
    inside = np.r_[inside, ~inside]
    leaves = inside[:, design.origin] & ~inside[:, design.destination]
    demand = leaves @ design.demand
    crosses = inside[:, network.tail] & ~inside[:, network.head] & (design.upper[design.links] > 0)
    room = crosses * np.minimum(np.minimum(leaves @ design.bound, design.capacity), demand[:, None])
    is_open = (demand > 0) & (room @ (y * (1 - y)) > 0)
    spare = np.where(is_open, (room @ y - demand) / np.maximum(room.max(axis=1), 1e-300), np.inf)
    for cut in np.argsort(spare, kind="stable")[: min(is_open.sum(), _MOST_TRIED)]:
        yield room[cut], float(demand[cut])


def _node_sets(design: FixedCharge, y: Floats) -> Bools:
    """Sets by nodes. From each node, a region grows by the node that is most closely tied to it."""
    network, count = design.network, design.network.node_count
    ties = np.zeros((count, count))
    np.add.at(
        ties, (network.tail, network.head), y * np.minimum(design.capacity, design.demand.sum())
    )
    ties += ties.T
    first, second = np.nonzero(np.triu(ties) > 0)
    regions, every = np.eye(count, dtype=bool), np.arange(count)
    sets = [regions.copy(), regions[first] | regions[second]]
    for _ in range(min(count // 2, _MOST_SETS // count)):
        check_deadline("separating inequalities")
        regions[every, np.where(regions, -1, regions @ ties).argmax(axis=1)] = True
        sets.append(regions.copy())
    return np.unique(np.concatenate(sets), axis=0)


def _rounded(room: Floats, demand: float, y: Floats) -> tuple[float, Floats, float]:
    """The most violated rounding row @ y >= side, over divisors and two ways to complement."""
    links, best = np.flatnonzero(room), (0.0, room, demand)
    a, point = room[links], y[links]
    divisors = np.unique(a[point > 0.01])[:, None]
    for flipped in (point > 0.5, point > 0.98, point > 1) if len(divisors) else ():
        ratios = np.where(flipped, -a, a) / divisors
        # The demand and the flipped links may cancel, and leave nothing but rounding error.
        sides = (demand - a[flipped].sum()) / divisors - 1e-9 * (1 + demand / divisors)
        entries = rounding_function(ratios, sides)
        rows = np.where(flipped, -entries, entries)
        sides = round_up(sides[:, 0]) - entries[:, flipped].sum(axis=1)
        violations = (sides - rows @ point) / np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
        if violations[most := violations.argmax()] > best[0]:
            row = np.zeros(len(room))
            row[links] = rows[most]
            best = float(violations[most]), row, float(sides[most])
    return best


_ROUNDS, _STEPS = 10, 1500
_WORTHWHILE = 2e-4  # The least rise of the bound for which another round follows.


def solve_root(design: FixedCharge, tracker: Tracker) -> tuple[FixedCharge, RelaxedDesign]:
    """The design with the cuts that have a price, and what its relaxation says."""
    oracle = Knapsack(design)
    bounds.recall(oracle, tracker, "knapsack")
    for iteration, best in enumerate(volume(oracle, oracle.start)):
        bounds.raise_bound(best.value, design, tracker)
        if (iteration % 100 == 99 and tracker.step()) or tracker.seconds > 2 * tracker.remaining:
            break
    bounds.remember(best.u, tracker, "knapsack")

    relaxed, u, y, bound = design, best.u, best.primal, best.value
    for _ in range(_ROUNDS):
        if tracker.status or tracker.seconds > tracker.remaining / 4:
            break
        if (cut := with_cuts(relaxed, y)) is relaxed:
            break
        start = VolumeState(np.r_[u, np.zeros(len(cut.side.limit) - len(relaxed.side.limit))])
        found = CompiledVolume(cut).solve(
            design.lower, design.upper, start, np.inf, _STEPS, patient=True
        )
        if found.bound <= bound:
            break
        prices = found.ascent.u[len(best.u) :]
        kept = np.r_[np.ones(len(design.side.limit), bool), prices > 0]
        relaxed = replace(cut, side=cut.side.take(kept))
        u = np.r_[found.ascent.u[: len(best.u)], prices[prices > 0]].astype(float)
        y, bound, before = found.y, found.bound, bound
        bounds.raise_bound(bound, design, tracker)
        if bound - before < _WORTHWHILE * abs(bound):
            break
    guide = consult(
        Knapsack(relaxed), u, 0.003, 200 if tracker.remaining > tracker.seconds / 2 else 1
    )
    tracker.raise_bound(guide.bound)
    return relaxed, guide
