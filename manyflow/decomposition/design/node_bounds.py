"""The knapsack relaxation's bound at a node of the tree: the volume algorithm, compiled whole.

Its steps use single precision, and look only at the links that are near to opening. The bound
that counts comes from the exact oracle, at the multipliers that they found.

Scenarios on the same network are the lanes of one link, so that one vector pass fills them all.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, Reals
from manyflow.decomposition.relaxations.knapsack import Knapsack, KnapsackLinks, knapsack_links
from manyflow.graph.compiling import inlined, inner, kernel, vectorised
from manyflow.program.fixed_charge import FixedCharge

_FACTOR, _GREEN, _RED, _SHRINK = 0.02, 1.1, 6, 0.66
_LEAST_WEIGHT, _MOST_WEIGHT, _FIRST_WEIGHT = 0.003, 0.1, 0.02  # Of a new slope in the average.
_WINDOW = 30  # Steps between two looks at every link.
_NEAR = 0.15  # Of its fixed cost: the most that opening a listed link may add.
_SETTLED, _QUITE_SETTLED = 0.2, 0.01  # Of the whole rise: what the last window may have added.
_BISECTIONS, _LANE_BISECTIONS, _LEAST_LANES = 15, 12, 8
_TIE = 1e-6  # Of its cost. A slack variable stays at rest while its row's price is at the most.


class VolumeState(NamedTuple):
    """The multipliers in single precision, and the average of the supergradients there."""

    u: Reals
    direction: Reals | None = None
    y: Floats | None = None


class KnapsackBound(NamedTuple):
    bound: float
    ascent: VolumeState
    y: Floats
    """An estimate of the linear relaxation's."""
    gain: Floats


class _SparseColumns(NamedTuple):
    """A matrix by columns: column j has `value[e]` in `row[e]`, for e from `first[j]` on."""

    first: Ints
    row: Ints
    value: Floats

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "_SparseColumns":
        columns = sparse.csc_array(matrix)
        return cls(columns.indptr.astype(np.int64), columns.indices.astype(np.int64), columns.data)


class _Relaxed(NamedTuple):
    links: KnapsackLinks
    """A link has a capacity for each lane, and a cost and a bound for each commodity and lane."""
    fixed: Floats
    supply: Floats
    scale: Floats
    on_y: _SparseColumns
    on_links: _SparseColumns
    on_flows: _SparseColumns
    """The columns of these two are in the order of the capacities, and of the costs."""
    limit: Floats
    most_price: Floats


class _Work(NamedTuple):
    potential: Floats
    cost: Reals
    reduced: Reals
    flow: Reals
    """With `reduced`, a row for each link of one y."""
    filled: Floats
    """The saving and the load of each of those."""
    by_lane: Reals
    gain: Floats
    y: Floats
    near: Ints
    is_near: Bools


def _in_lanes(design: FixedCharge) -> tuple[FixedCharge, Ints, Ints]:
    """The design of the first lane, and the places of its links and of its nodes in each lane."""
    parts, network = design.parts, design.network
    first = parts[0].design
    if len(parts) >= _LEAST_LANES and all(first.has_links_of(part.design) for part in parts):
        links = np.column_stack([part.links for part in parts])
        nodes = np.column_stack([part.nodes for part in parts])
        return replace(first, bound=design.bound[:, links].max(axis=2)), links, nodes
    return design, np.arange(network.link_count)[:, None], np.arange(network.node_count)[:, None]


class CompiledVolume:
    def __init__(self, design: FixedCharge) -> None:
        self._oracle = oracle = Knapsack(design)
        side, (first, link, node) = oracle.side, _in_lanes(design)
        links, lanes, each = (
            knapsack_links(first),
            link.shape[1],
            np.arange(len(design.supply))[:, None],
        )
        flows = (each * design.network.link_count + link[:, None, :]).reshape(len(link), -1)
        cost, bound = (
            table.ravel()[flows].astype(np.float32) for table in (design.cost, design.bound)
        )
        places = (node[:, None, :] * len(each) + each).reshape(len(node), -1)
        self._places = np.r_[places.ravel(), places.size + np.arange(len(side.limit))]
        """Where each of the kernel's multipliers is among the oracle's."""
        capacity: Reals = design.capacity[link].astype(np.float32)
        self._relaxed = _Relaxed(
            links._replace(capacity=capacity, cost=cost, bound=bound),
            design.fixed.astype(float),
            oracle.supply.ravel()[places].astype(np.float32),
            oracle.scale.repeat(lanes).astype(np.float32),
            _SparseColumns.of(side.on_y),
            _SparseColumns.of(side.on_links[:, link.ravel()]),
            _SparseColumns.of(side.on_flows[:, flows.ravel()]),
            side.limit,
            side.most_price.astype(np.float32).astype(float),
        )
        count, commodities, most = (
            design.opens.stop,
            cost.shape[1],
            np.diff(links.first).max(initial=1),
        )
        self._work = _Work(
            potential=np.empty_like(self._relaxed.supply),
            cost=np.empty(commodities, np.float32),
            reduced=np.empty((most, commodities), np.float32),
            flow=np.empty((most, commodities), np.float32),
            filled=np.empty((most, 2)),
            by_lane=np.empty((6, lanes), np.float32),
            gain=np.empty(count),
            y=np.empty(len(design.fixed)),
            near=np.empty(count + 1, np.int64),
            is_near=np.empty(count, bool),
        )

    def solve(
        self,
        lower: Floats,
        upper: Floats,
        start: VolumeState,
        cutoff: float,
        steps: int,
        patient: bool = False,
    ) -> KnapsackBound:
        """It stops at the `cutoff`, or when the bound has nearly stopped rising."""
        oracle = self._oracle
        oracle.lower_y[:], oracle.upper_y[:] = lower, upper
        u = start.u[self._places].astype(np.float32)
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
        u[self._places] = u.copy()
        bound = oracle(np.minimum(u, oracle.upper)).value
        return KnapsackBound(bound, VolumeState(u, direction, y), y, oracle.gain.copy())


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
                if u[row] >= relaxed.most_price[row - prices]:
                    direction[row] = min(direction[row], 0)
                if u[row] == 0:
                    direction[row] = max(direction[row], 0)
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
                trial[row] = min(max(trial[row], 0), relaxed.most_price[row - prices])
            value = _evaluate(relaxed, bounds, trial, slope, work, count)
            along, square = _dot(slope, direction), _dot(slope, slope)
            shortest = (norm - along) / (norm - 2 * along + square + 1e-300)
            weight = min(max(shortest, _LEAST_WEIGHT), _MOST_WEIGHT)
            _average(direction, slope, weight)
            _average(y, work.y, weight)
            if value > best:
                _copy(trial, u)
                best, failures = value, 0
                factor *= _GREEN if along >= 0 else 1.0
            elif (failures := failures + 1) == _RED:
                factor, failures = _SHRINK * factor, 0
        best, count = _survey(relaxed, bounds, u, slope, work)
        if best < before:  # It has leant on links that were not listed.
            _copy(checked, u)
            best, factor = before, factor / 2
        elif best >= cutoff or (window > 0 and best - before < settled * (best - initial)):
            return
        _copy(u, checked)


@inner
def _copy(source: Floats, target: Floats) -> None:
    """`target[:] = source` takes seconds to compile, for the text of its error about shapes."""
    for i in range(len(source)):
        target[i] = source[i]


@inner
def _survey(
    relaxed: _Relaxed, bounds: tuple[Floats, Floats], u: Floats, slope: Floats, work: _Work
) -> tuple[float, int]:
    """The value over all links. Those that are near to opening join the list, which is counted."""
    count = 0
    for link in range(len(work.gain)):
        work.y[link], work.near[count] = 0.0, link
        count += bounds[1][link] > 0
    value, listed = _evaluate(relaxed, bounds, u, slope, work, count), 0
    for place in range(count):
        link = work.near[listed] = work.near[place]
        work.is_near[link] |= work.y[link] > 0 or work.gain[link] <= _NEAR * abs(
            relaxed.fixed[link]
        )
        listed += work.is_near[link]
    return value, listed


@inner
def _evaluate(
    relaxed: _Relaxed,
    bounds: tuple[Floats, Floats],
    u: Floats,
    slope: Floats,
    work: _Work,
    count: int,
) -> float:
    """The dual's value and a supergradient, as if only the listed links could open."""
    links, potential, width = relaxed.links, work.potential, len(relaxed.scale)
    (lower, upper), prices, excess = bounds, u[potential.size :], slope[potential.size :]
    lanes = links.capacity.shape[1]
    value = _begin(relaxed.supply, relaxed.scale, u, potential, slope)
    for row in range(len(relaxed.limit)):
        value -= prices[row] * relaxed.limit[row]
        excess[row] = -relaxed.limit[row]
    for opener in work.near[:count]:
        first, size = links.first[opener], links.first[opener + 1] - links.first[opener]
        gain = relaxed.fixed[opener] + _charge(relaxed.on_y, opener, prices)
        for i in range(size):
            link = links.members[first + i]
            tail, head, cost = links.tail[link], links.head[link], links.cost[link]
            if _is_in_flow_rows(relaxed, link):
                cost = work.cost
                _price_flows(relaxed, link, prices, cost)
            work.filled[i, 0], work.filled[i, 1] = _fill(
                cost,
                potential[tail],
                potential[head],
                links.bound[link],
                work.reduced[i],
                work.flow[i],
            )
            gain += work.filled[i, 0]
        for i in range(size):
            saving, load = work.filled[i, 0], work.filled[i, 1]
            if not (load > 0 and (gain < 0 or lower[opener] > 0)):
                continue
            room = links.capacity[links.members[first + i]]
            if lanes > 1:
                gain += (
                    _shed_lanes(work.reduced[i], work.flow[i], room, work.by_lane, saving) - saving
                )
            elif load > room[0]:
                gain += _shed(work.reduced[i], work.flow[i], load, room[0], saving) - saving
        work.gain[opener], work.y[opener] = gain, gain < 0 or lower[opener] > 0
        if not work.y[opener]:
            continue
        value += gain
        _enter(relaxed.on_y, opener, 1.0, excess)
        for i in range(size):
            link, load = links.members[first + i], work.filled[i, 1]
            if load == 0:
                continue
            tail, head = links.tail[link], links.head[link]
            _move(
                work.flow[i],
                relaxed.scale,
                slope[tail * width : (tail + 1) * width],
                slope[head * width : (head + 1) * width],
            )
            if _is_in_flow_rows(relaxed, link):
                _loads(work.flow[i], work.by_lane[0])
                for lane in range(lanes):
                    _enter(relaxed.on_links, link * lanes + lane, work.by_lane[0, lane], excess)
                for k in range(width if _has_own_rows(relaxed, link) else 0):
                    _enter(relaxed.on_flows, link * width + k, work.flow[i, k], excess)
    for added in range(len(work.gain), len(work.y)):
        gain = relaxed.fixed[added] + _charge(relaxed.on_y, added, prices)
        work.y[added] = upper[added] if gain < -_TIE * abs(relaxed.fixed[added]) else lower[added]
        value += gain * work.y[added]
        _enter(relaxed.on_y, added, work.y[added], excess)
    return value


@inlined
def _charge(entries: _SparseColumns, column: int, prices: Floats) -> float:
    """What the side rows charge for a unit of this column."""
    total = 0.0
    for entry in range(entries.first[column], entries.first[column + 1]):
        total += prices[entries.row[entry]] * entries.value[entry]
    return total


@inlined
def _enter(entries: _SparseColumns, column: int, amount: float, excess: Floats) -> None:
    """Add an amount of this column to the side rows."""
    for entry in range(entries.first[column], entries.first[column + 1]):
        excess[entries.row[entry]] += amount * entries.value[entry]


@inlined
def _has_own_rows(relaxed: _Relaxed, link: int) -> bool:
    """Whether some side row holds one commodity's flow on this link."""
    first, width = relaxed.on_flows.first, len(relaxed.scale)
    return first[link * width] < first[(link + 1) * width]


@inlined
def _is_in_flow_rows(relaxed: _Relaxed, link: int) -> bool:
    first, lanes = relaxed.on_links.first, relaxed.links.capacity.shape[1]
    return first[link * lanes] < first[(link + 1) * lanes] or _has_own_rows(relaxed, link)


@inner
def _price_flows(relaxed: _Relaxed, link: int, prices: Floats, cost: Reals) -> None:
    """Write each commodity's cost on the link, with what the side rows charge."""
    own, lanes = relaxed.links.cost[link], relaxed.links.capacity.shape[1]
    for lane in range(lanes):
        toll = np.float32(_charge(relaxed.on_links, link * lanes + lane, prices))
        for k in range(lane, len(cost), lanes):
            cost[k] = own[k] + toll
    for k in range(len(cost) if _has_own_rows(relaxed, link) else 0):
        cost[k] += _charge(relaxed.on_flows, link * len(cost) + k, prices)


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
def _loads(flow: Floats, load: Floats) -> None:
    lanes = len(load)
    load[:] = 0
    for first in range(0, len(flow), lanes):
        own = flow[first : first + lanes]
        for lane in range(lanes):
            load[lane] += own[lane]


@vectorised
def _shed_lanes(
    reduced: Floats, flow: Floats, capacity: Floats, work: Floats, saving: float
) -> float:
    """`_shed` in all lanes at once. The price of a lane's capacity is between `low` and `high`."""
    lanes, zero, over = len(capacity), np.float32(0), 0
    low, high, middle, kept, above, below = work[0], work[1], work[2], work[3], work[4], work[5]
    _loads(flow, above)
    for lane in range(lanes):
        low[lane] = high[lane] = below[lane] = zero
        over += above[lane] > capacity[lane]
    if not over:
        return saving
    for first in range(0, len(flow), lanes):
        price = reduced[first : first + lanes]
        for lane in range(lanes):
            low[lane] = min(low[lane], price[lane])
    for _ in range(_LANE_BISECTIONS):
        for lane in range(lanes):
            middle[lane], kept[lane] = (low[lane] + high[lane]) / np.float32(2), zero
        for first in range(0, len(flow), lanes):
            price, amount = reduced[first : first + lanes], flow[first : first + lanes]
            for lane in range(lanes):
                kept[lane] += amount[lane] if price[lane] < middle[lane] else zero
        for lane in range(lanes):
            fits = kept[lane] <= capacity[lane]
            low[lane], below[lane] = (
                (middle[lane], kept[lane]) if fits else (low[lane], below[lane])
            )
            high[lane], above[lane] = (
                (high[lane], above[lane]) if fits else (middle[lane], kept[lane])
            )
    share = kept
    for lane in range(lanes):
        spare, tied = capacity[lane] - below[lane], above[lane] - below[lane]
        share[lane] = spare / tied if tied > spare else np.float32(1)
    for first in range(0, len(flow), lanes):
        price, amount = reduced[first : first + lanes], flow[first : first + lanes]
        for lane in range(lanes):
            part = share[lane] if price[lane] < high[lane] else zero
            amount[lane] *= np.float32(1) if price[lane] < low[lane] else part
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
