"""The root of the search: the knapsack relaxation, and rounds of cut-set inequalities.

The links out of a set of nodes must carry the demand D that has to leave it. A link carries at
most a of that: its capacity, or the bounds of those commodities. So sum of a * y >= D, and
mixed-integer rounding strengthens this, after complementing the links that are mostly open.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from manyflow.arrays import Bools, Floats, selection_matrix
from manyflow.deadline import check_deadline
from manyflow.decomposition.design.heuristics import RelaxedDesign, consult
from manyflow.decomposition.design.node_bounds import CompiledVolume, VolumeState
from manyflow.decomposition.relaxations import bounds
from manyflow.decomposition.relaxations.knapsack import Knapsack
from manyflow.decomposition.relaxations.subgradient import Iterate, volume
from manyflow.program.fixed_charge import FixedCharge
from manyflow.rounding import most_violated_rounding
from manyflow.search.tracker import Tracker
from manyflow.tolerances import SUMMATION

_MOST_SETS, _MOST_TRIED, _MOST_CUTS = 3000, 400, 100
_LEAST_VIOLATION = 0.02  # As a distance from the point.


def with_cuts(design: FixedCharge, y: Floats) -> FixedCharge:
    """With the inequalities that the fractional design y violates most, as further side rows."""
    y = y[design.opens]
    found: dict[bytes, tuple[float, Floats, float]] = {}
    for room, demand in _tightest(design, y):
        violation, row, side = most_violated_rounding(room, demand, y, np.ones(len(y), bool))
        if violation > _LEAST_VIOLATION:
            found[row.tobytes()] = violation, row, side
    cuts = sorted(found.values(), key=lambda cut: -cut[0])[:_MOST_CUTS]
    if not cuts:
        return design
    rows = np.zeros((len(cuts), len(design.fixed)))
    rows[:, design.opens] = [-row for _, row, _ in cuts]
    limit = np.array([-side for *_, side in cuts])
    return replace(design, side=design.side.with_rows_on_y(rows, limit))


def _tightest(design: FixedCharge, y: Floats) -> Iterator[tuple[Floats, float]]:
    """The coefficients a and the demand of those cuts that y leaves the least to spare."""
    tightest: dict[bytes, tuple[Bools, Floats, Floats, Floats]] = {}
    for part, *_ in design.parts:  # Alike scenarios share their sets. The worst counts for each.
        check_deadline("separating inequalities")
        if not part.supply.any():
            continue
        key = np.r_[part.network.tail, part.network.head].tobytes()
        inside = tightest[key][0] if key in tightest else _node_sets(part, y[part.opener])
        room, demand = _across(part, inside)
        is_open = (demand > 0) & (room @ (y * (1 - y)) > 0)
        spare = np.where(
            is_open, (room @ y - demand) / np.maximum(room.max(axis=1), 1e-300), np.inf
        )
        _, least, rooms, demands = tightest.setdefault(key, (inside, spare, room, demand))
        is_worse = spare < least
        least[is_worse], rooms[is_worse], demands[is_worse] = (
            spare[is_worse],
            room[is_worse],
            demand[is_worse],
        )
    if tightest:
        spare, room, demand = map(np.concatenate, list(zip(*tightest.values(), strict=True))[1:])
        for cut in np.argsort(spare, kind="stable")[: min(np.isfinite(spare).sum(), _MOST_TRIED)]:
            yield room[cut], float(demand[cut])


def _across(part: FixedCharge, inside: Bools) -> tuple[Floats, Floats]:
    """For sets of nodes: what each y lets out, and the demand that has to leave."""
    network, leaving = part.network, (inside @ part.supply.T).clip(0)
    leaving[leaving <= SUMMATION * part.demand] = 0
    demand = leaving.sum(axis=1)
    crosses = inside[:, network.tail] & ~inside[:, network.head] & (part.upper[part.opener] > 0)
    room = np.minimum(np.minimum((leaving > 0) @ part.bound, part.capacity), demand[:, None])
    return (crosses * room) @ selection_matrix(part.opener, part.opens.stop), demand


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
    inside = np.unique(np.concatenate(sets), axis=0)
    return np.r_[inside, ~inside]


_ROUNDS, _STEPS = 10, 1500
_WORTHWHILE = 2e-4  # The least rise of the bound for which another round follows.


def _compiled_ascent(oracle: Knapsack) -> Iterator[Iterate]:
    """Runs of the compiled volume algorithm, which is many times as fast on scenarios."""
    design, state, before = oracle.design, VolumeState(oracle.start), -np.inf
    steps = CompiledVolume(design)
    while True:
        found = steps.solve(design.lower, design.upper, state, np.inf, _STEPS // 5, patient=True)
        yield Iterate(found.bound, found.ascent.u.astype(float), found.y)
        if not found.bound - before > _WORTHWHILE * abs(found.bound):
            return
        state, before = found.ascent, found.bound


def solve_root(design: FixedCharge, tracker: Tracker) -> tuple[FixedCharge, RelaxedDesign]:
    """The design with the cuts that have a price, and what its relaxation says."""
    oracle = Knapsack(design)
    bounds.recall(oracle, tracker, "knapsack")
    ascent = volume(oracle, oracle.start) if design.is_plain else _compiled_ascent(oracle)
    for iteration, best in enumerate(ascent):
        bounds.raise_bound(best.value, design, tracker)
        is_due = iteration % 100 == 99 or not design.is_plain
        if (is_due and tracker.step()) or tracker.seconds > 2 * tracker.remaining:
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
    steps = 1 if tracker.remaining < tracker.seconds / 2 else 200 if design.is_plain else 20
    guide = consult(Knapsack(relaxed), u, 0.003, steps)
    guide = guide if design.is_plain else guide._replace(y=y)
    tracker.raise_bound(guide.bound)
    return relaxed, guide
