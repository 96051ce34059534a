"""The knapsack relaxation's bound at a node of the tree: the volume algorithm, compiled whole.

Its steps use single precision, and look only at the links that are near to opening. The bound
that counts comes from the exact oracle, at the multipliers that they found.
"""

from typing import NamedTuple

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, Reals
from manyflow.decomposition.relaxations.knapsack import Knapsack, Links
from manyflow.graph.compiling import inner, kernel, vectorised
from manyflow.program.fixed_charge import FixedCharge

_FACTOR, _GREEN, _RED, _SHRINK = 0.02, 1.1, 6, 0.66
_LEAST_WEIGHT, _MOST_WEIGHT, _FIRST_WEIGHT = 0.003, 0.1, 0.02  # Of a new slope in the average.
_WINDOW = 30  # Steps between two looks at every link.
_NEAR = 0.15  # Of its fixed cost: the most that opening a listed link may add.
_SETTLED, _QUITE_SETTLED = 0.2, 0.01  # Of the whole rise: what the last window may have added.
_BISECTIONS = 15


class Ascent(NamedTuple):
    """The multipliers in single precision, and the average of the supergradients there."""

    u: Reals
    direction: Reals | None = None
    y: Floats | None = None


class NodeBound(NamedTuple):
    bound: float
    ascent: Ascent
    y: Floats
    """An estimate of the linear relaxation's."""
    gain: Floats


class _Relaxed(NamedTuple):
    """Side rows are by link: link a has `side[e]` in `row[e]`, for e from `first[a]` on."""

    links: Links
    fixed: Floats
    supply: Floats
    scale: Floats
    first: Ints
    row: Ints
    side: Floats
    limit: Floats


class _Work(NamedTuple):
    potential: Floats
    reduced: Reals
    flow: Reals
    gain: Floats
    y: Floats
    near: Ints
    is_near: Bools


class NodeBounds:
    def __init__(self, design: FixedCharge) -> None:
        self._oracle = oracle = Knapsack(design)
        links, side = oracle.links, oracle.side.tocsc()
        cost: Reals = links.cost.astype(np.float32)
        bound: Reals = links.bound.astype(np.float32)
        self._relaxed = _Relaxed(
            links._replace(cost=cost, bound=bound),
            design.fixed.astype(float),
            oracle.supply.astype(np.float32),
            oracle.scale.astype(np.float32),
            side.indptr.astype(np.int64),
            side.indices.astype(np.int64),
            side.data,
            oracle.limit,
        )
        count, commodities = cost.shape
        self._work = _Work(
            potential=np.empty_like(self._relaxed.supply),
            reduced=np.empty(commodities, np.float32),
            flow=np.empty(commodities, np.float32),
            gain=np.empty(count),
            y=np.empty(count),
            near=np.empty(count + 1, np.int64),
            is_near=np.empty(count, bool),
        )

    def solve(
        self,
        lower: Floats,
        upper: Floats,
        start: Ascent,
        cutoff: float,
        steps: int,
        patient: bool = False,
    ) -> NodeBound:
        """It stops at the `cutoff`, or when the bound has nearly stopped rising."""
        oracle = self._oracle
        oracle.lower_y[:], oracle.upper_y[:] = lower, upper
        u = start.u.astype(np.float32)
        direction = np.zeros_like(u) if start.direction is None else start.direction.copy()
        y = (
            np.zeros(len(lower))
            if start.y is None
            else np.clip(start.y, lower, upper).astype(float)
        )
        weights = (
            1.0 if start.direction is None else _FIRST_WEIGHT,
            1.0 if start.y is None else _FIRST_WEIGHT,
        )
        bounds = oracle.lower_y, oracle.upper_y
        ends = cutoff - oracle.design.offset, _QUITE_SETTLED if patient else _SETTLED
        _ascend(
            self._relaxed, bounds, (u, direction, y), weights, ends, steps // _WINDOW, self._work
        )
        bound = oracle(u.astype(float)).value
        return NodeBound(bound, Ascent(u, direction, y), y, oracle.gain.copy())


@kernel
def _ascend(
    relaxed: _Relaxed,
    bounds: tuple[Floats, Floats],
    ascent: tuple[Reals, Reals, Floats],
    first_weights: tuple[float, float],
    ends: tuple[float, float],
    windows: int,
    work: _Work,
) -> None:
    """Step from the best multipliers u along the average of the supergradients."""
    (u, direction, y), (cutoff, settled) = ascent, ends
    checked, trial, slope = u.copy(), u.copy(), np.empty_like(u)
    prices, factor, failures = relaxed.supply.size, _FACTOR, 0
    work.is_near[:] = False
    best, count = _survey(relaxed, bounds, u, slope, work)
    _average(direction, slope, first_weights[0])
    _average(y, work.y, first_weights[1])
    initial = best
    for window in range(windows):
        before = best
        for _ in range(_WINDOW):
            for row in range(prices, len(u)):
                direction[row] = max(direction[row], 0) if u[row] == 0 else direction[row]
            norm = _dot(direction, direction)
            if best >= cutoff or norm == 0:
                break
            size = abs(best) if best != 0 else 1.0
            _step(
                u,
                factor * min(max(cutoff - best, 1e-3 * size), 0.05 * size) / norm,
                direction,
                trial,
            )
            for row in range(prices, len(u)):
                trial[row] = max(trial[row], 0)
            value = _evaluate(relaxed, bounds[0], trial, slope, work, count)
            along, square = _dot(slope, direction), _dot(slope, slope)
            shortest = (norm - along) / (norm - 2 * along + square + 1e-300)
            weight = min(max(shortest, _LEAST_WEIGHT), _MOST_WEIGHT)
            _average(direction, slope, weight)
            _average(y, work.y, weight)
            if value > best:
                u[:], best, failures = trial, value, 0
                factor *= _GREEN if along >= 0 else 1.0
            elif (failures := failures + 1) == _RED:
                factor, failures = _SHRINK * factor, 0
        best, count = _survey(relaxed, bounds, u, slope, work)
        if best < before:  # It has leant on links that were not listed.
            u[:], best, factor = checked, before, factor / 2
        elif best >= cutoff or (window > 0 and best - before < settled * (best - initial)):
            return
        checked[:] = u


@inner
def _survey(
    relaxed: _Relaxed, bounds: tuple[Floats, Floats], u: Floats, slope: Floats, work: _Work
) -> tuple[float, int]:
    """The value over all links. Those that are near to opening join the list, which is counted."""
    count = 0
    for link in range(len(work.y)):
        work.y[link], work.near[count] = 0.0, link
        count += bounds[1][link] > 0
    value, listed = _evaluate(relaxed, bounds[0], u, slope, work, count), 0
    for place in range(count):
        link = work.near[listed] = work.near[place]
        work.is_near[link] |= work.y[link] > 0 or work.gain[link] <= _NEAR * abs(
            relaxed.fixed[link]
        )
        listed += work.is_near[link]
    return value, listed


@inner
def _evaluate(
    relaxed: _Relaxed, lower: Floats, u: Floats, slope: Floats, work: _Work, count: int
) -> float:
    """The dual's value and a supergradient, as if only the listed links could open."""
    links, potential, width = relaxed.links, work.potential, len(relaxed.scale)
    prices = potential.size
    value = _begin(relaxed.supply, relaxed.scale, u, potential, slope)
    for row in range(len(relaxed.limit)):
        value -= u[prices + row] * relaxed.limit[row]
        slope[prices + row] = -relaxed.limit[row]
    for link in work.near[:count]:
        tail, head, gain = links.tail[link], links.head[link], relaxed.fixed[link]
        for entry in range(relaxed.first[link], relaxed.first[link + 1]):
            gain += u[prices + relaxed.row[entry]] * relaxed.side[entry]
        saving, load = _fill(
            links.cost[link],
            potential[tail],
            potential[head],
            links.bound[link],
            work.reduced,
            work.flow,
        )
        gain += saving
        if load > links.capacity[link] and (gain < 0 or lower[link] > 0):
            gain += _shed(work.reduced, work.flow, load, links.capacity[link], saving) - saving
        work.gain[link], work.y[link] = gain, gain < 0 or lower[link] > 0
        if work.y[link]:
            value += gain
            _move(
                work.flow,
                relaxed.scale,
                slope[tail * width : (tail + 1) * width],
                slope[head * width : (head + 1) * width],
            )
            for entry in range(relaxed.first[link], relaxed.first[link + 1]):
                slope[prices + relaxed.row[entry]] += relaxed.side[entry]
    return value


@vectorised
def _begin(supply: Floats, scale: Floats, u: Floats, potential: Floats, slope: Floats) -> float:
    value, width = 0.0, len(scale)
    for node in range(len(supply)):
        own, rise = u[node * width : (node + 1) * width], slope[node * width : (node + 1) * width]
        for k in range(width):
            potential[node, k], rise[k] = own[k] * scale[k], -supply[node, k] * scale[k]
        value += _dot(own, rise)
    return value


@vectorised
def _fill(
    cost: Floats, tail: Floats, head: Floats, bound: Floats, reduced: Floats, flow: Floats
) -> tuple[float, float]:
    saving = load = zero = np.float32(0)
    for k in range(len(cost)):
        price = cost[k] + (tail[k] - head[k])
        reduced[k], flow[k] = price, bound[k] if price < zero else zero
    for k in range(len(cost)):
        saving, load = saving + reduced[k] * flow[k], load + flow[k]
    return float(saving), float(load)


@vectorised
def _shed(reduced: Floats, flow: Floats, load: float, capacity: float, saving: float) -> float:
    """Keep the flow that saves most, and return what it saves.

    A few vector passes bracket the capacity's price. The commodities within share what is left.
    """
    zero = np.float32(0)
    low, high, above, below = zero, np.float32(2 * saving / load), load, -1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / np.float32(2) if below >= 0 else high
        kept = zero
        for k in range(len(flow)):
            kept += flow[k] if reduced[k] < middle else zero
        if kept <= capacity:
            high, below = middle, float(kept)
        elif below < 0:
            low, high, above = high, np.float32(4) * high, float(kept)
        else:
            low, above = middle, float(kept)
    below = max(below, 0.0)
    share = np.float32((capacity - below) / (above - below))
    for k in range(len(flow)):
        amount, price = flow[k], reduced[k]
        flow[k] = amount if price < high else (share * amount if price < low else zero)
    return _dot(reduced, flow)


@vectorised
def _move(flow: Floats, scale: Floats, tail: Floats, head: Floats) -> None:
    for k in range(len(flow)):
        tail[k] += flow[k] * scale[k]
    for k in range(len(flow)):
        head[k] -= flow[k] * scale[k]


@vectorised
def _dot(left: Floats, right: Floats) -> float:
    total = np.float32(0)
    for i in range(len(left)):
        total += left[i] * right[i]
    return float(total)


@vectorised
def _step(u: Floats, length: float, direction: Floats, trial: Floats) -> None:
    single = np.float32(length)
    for i in range(len(u)):
        trial[i] = u[i] + single * direction[i]


@vectorised
def _average(mean: Floats, new: Floats, weight: float) -> None:
    single = np.float32(weight)
    for i in range(len(mean)):
        mean[i] += single * (new[i] - mean[i])
