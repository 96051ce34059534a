"""The problem over the known paths as swaps between bounds, and Newton steps on one at a time.

Each pair's fullest path is its basic path. Moving flow from there to another of its paths changes
only the links that the two do not share: a swap. Many pairs make the same swap, so they share one
variable, and their paths' signatures show this without a look at the links.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, offsets
from manyflow.graph.compiling import inlined, inner, kernel
from manyflow.graph.loads import Loads, add_flow
from manyflow.graph.paths import Paths
from manyflow.graph.threads import in_slices

_SWAPS_PER_TASK = 4000


class Swaps(NamedTuple):
    """Shifting swap j by t adds `t * weight[e]` to `link[e]`, for e from `first[j]` on."""

    first: Ints
    link: Ints
    weight: Floats
    shift: Floats
    lower: Floats
    upper: Floats

    def over(self, usage: sparse.csr_array | None) -> Swaps:
        """Swaps over links as swaps over the resources that the links use."""
        if usage is None:
            return self
        over = Swaps.of(self.matrix(usage.shape[0]) @ usage, self.lower, self.upper)
        return over._replace(shift=self.shift)

    def matrix(self, link_count: int) -> sparse.csr_array:
        parts = (
            self.weight.astype(float, copy=False),
            self.link.astype(np.int32),
            self.first.astype(np.int32),
        )
        return sparse.csr_array(parts, shape=(len(self.shift), link_count))

    @classmethod
    def of(cls, matrix: sparse.csr_array, lower: Floats, upper: Floats) -> Swaps:
        first, link = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
        return cls(first, link, matrix.data, np.zeros(len(lower)), lower, upper)


class Members(NamedTuple):
    """A positive shift of `swap` moves flow from path `source` to path `target`.

    The member can move `forward` that way and `backward` the other way.
    """

    swap: Ints
    source: Ints
    target: Ints
    forward: Floats
    backward: Floats


@inlined
def slope(swaps: Swaps, swap: int, values: Floats) -> float:
    """The swap's weighted sum of link values. Of the prices, that is its derivative."""
    total = 0.0
    for entry in range(swaps.first[swap], swaps.first[swap + 1]):
        total += swaps.weight[entry] * values[swaps.link[entry]]
    return total


@inlined
def spread(swaps: Swaps, swap: int, amount: float, flow: Floats) -> None:
    for entry in range(swaps.first[swap], swaps.first[swap + 1]):
        flow[swaps.link[entry]] += amount * swaps.weight[entry]


@inlined
def swap_curvature(swaps: Swaps, swap: int, curvature: Floats) -> float:
    """The swap's second derivative."""
    total = 0.0
    for entry in range(swaps.first[swap], swaps.first[swap + 1]):
        total += swaps.weight[entry] ** 2 * curvature[swaps.link[entry]]
    return total


@inlined
def excess(swaps: Swaps, swap: int, shift: float, derivative: float) -> float:
    """What the swap would save, if prices held, by going from this shift to its bound."""
    return derivative * (shift - (swaps.lower[swap] if derivative > 0 else swaps.upper[swap]))


@inlined
def clip(swaps: Swaps, swap: int, shift: float) -> float:
    return min(max(shift, swaps.lower[swap]), swaps.upper[swap])


def find_swaps(paths: Paths, link_count: int, threaded: Callable) -> tuple[Swaps, Members]:
    """The swaps and their members, still without bounds."""
    count = len(paths.flow) - (len(paths.first_path) - 1)
    members = Members(
        np.empty(count, np.uint32),
        np.empty(count, np.uint32),
        np.empty(count, np.uint32),
        np.empty(count),
        np.empty(count),
    )
    examples = _group(paths, members)

    def differences(first: int, last: int) -> tuple[Ints, Ints, Ints]:
        return _differences(paths, members, examples[first:last], link_count)

    parts = in_slices(differences, len(examples), len(examples) // _SWAPS_PER_TASK, threaded)
    places = offsets([len(links) for _, links, _ in parts])
    is_narrow = paths.links.itemsize < 4  # With so many pairs, the signs too stay in one byte.
    link = np.empty(places[-1], paths.links.dtype)
    weight = np.empty(places[-1], np.int8 if is_narrow else float)

    def collect(first: int, last: int) -> None:
        for part in range(first, last):
            place = slice(places[part], places[part + 1])
            link[place], weight[place] = parts[part][1:]
            parts[part] = (parts[part][0],) * 3  # Its links are let go, to lower the peak.

    in_slices(collect, len(parts), len(parts), threaded)
    first = offsets(np.concatenate([lengths for lengths, _, _ in parts])).astype(np.uint32)
    return Swaps(first, link, weight, *np.zeros((3, len(examples)))), members


@kernel
def bound_swaps(paths: Paths, members: Members, swaps: Swaps, price: Floats) -> float:
    """Set the bounds, and return the total excess at these prices."""
    slopes = np.empty(len(swaps.shift))
    for swap in range(len(slopes)):
        slopes[swap] = slope(swaps, swap, price)
    _allot(paths, members, swaps, slopes)
    total = 0.0
    for swap in range(len(slopes)):
        total += excess(swaps, swap, 0.0, slopes[swap])
    return total


@inlined
def _basic_path(paths: Paths, pair: int) -> int:
    basic = paths.first_path[pair]
    for path in range(basic + 1, paths.first_path[pair + 1]):
        if paths.flow[path] > paths.flow[basic]:
            basic = path
    return basic


@kernel
def _group(paths: Paths, members: Members) -> Ints:
    """Number the distinct swaps through a hash table. Returns one member of each."""
    mask = 1
    while mask < 2 * len(members.swap):
        mask = 2 * mask + 1
    table = np.full(mask + 1, -1, np.int32)
    keys, examples = np.empty(len(members.swap), np.int64), np.empty(len(members.swap), np.int64)
    member = found = 0
    for pair in range(len(paths.first_path) - 1):
        basic = _basic_path(paths, pair)
        for path in range(paths.first_path[pair], paths.first_path[pair + 1]):
            if path == basic:
                continue
            key = np.int64(paths.signature[path] - paths.signature[basic])
            members.source[member] = basic if key > 0 else path
            members.target[member] = path if key > 0 else basic
            key = abs(key)
            place = key & mask
            while table[place] >= 0 and keys[table[place]] != key:
                place = (place + 1) & mask
            if table[place] < 0:
                table[place], keys[found], examples[found] = found, key, member
                found += 1
            members.swap[member] = table[place]
            member += 1
    return examples[:found]


@kernel
def _differences(
    paths: Paths, members: Members, examples: Ints, link_count: int
) -> tuple[Ints, Ints, Ints]:
    """Each example's number of links that differ, and those links with their signs."""
    start, stop, links = paths.start, paths.stop, paths.links
    most = 1
    for member in examples:
        for path in (members.source[member], members.target[member]):
            most += int(np.int64(stop[path] - start[path]))
    lengths = np.empty(len(examples), np.int64)
    link, weight = np.empty(most, links.dtype), np.empty(most, np.int8)
    net = np.zeros(link_count, np.int8)
    end = 0
    for swap, member in enumerate(examples):
        source, target, before = members.source[member], members.target[member], end
        a, a_end = np.int64(start[source]), np.int64(stop[source])
        b, b_end = np.int64(start[target]), np.int64(stop[target])
        while a < a_end and b < b_end and links[a] == links[b]:
            a, b = a + 1, b + 1
        while a < a_end and b < b_end and links[a_end - 1] == links[b_end - 1]:
            a_end, b_end = a_end - 1, b_end - 1
        for entry in range(a, a_end):
            net[links[np.uint64(entry)]] -= 1
        for entry in range(b, b_end):
            net[links[np.uint64(entry)]] += 1
        for low, high in ((a, a_end), (b, b_end)):
            for entry in range(low, high):
                changed = links[np.uint64(entry)]
                link[np.uint64(end)], weight[np.uint64(end)] = changed, net[changed]
                end += net[changed] != 0
                net[changed] = 0
        lengths[swap] = end - before
    return lengths, link[:end], weight[:end]


@kernel
def _allot(paths: Paths, members: Members, swaps: Swaps, slopes: Floats) -> None:
    """Bound the shifts. A basic path's flow is split among the paths that may want some of it."""
    first = 0
    for pair in range(len(paths.first_path) - 1):
        last = first + paths.first_path[pair + 1] - paths.first_path[pair] - 1
        if last == first:
            continue
        basic, claims = _basic_path(paths, pair), 0.0
        for member in range(first, last):
            outward = members.source[member] == basic
            other = members.target[member] if outward else members.source[member]
            cheaper = (slopes[members.swap[member]] < 0) == outward
            members.forward[member] = 1.0 if cheaper or paths.flow[other] > 0 else 0.1
            members.backward[member] = paths.flow[other]
            claims += members.forward[member]
        for member in range(first, last):
            share = paths.flow[basic] * (members.forward[member] / claims)
            if members.source[member] == basic:
                members.forward[member] = share
            else:
                members.forward[member], members.backward[member] = members.backward[member], share
            swaps.upper[members.swap[member]] += members.forward[member]
            swaps.lower[members.swap[member]] -= members.backward[member]
        first = last


@inner
def commit(swaps: Swaps, members: Members, flow: Floats) -> None:
    """Move the path flows: each member takes its part of its swap's shift."""
    for member in range(len(members.swap)):
        swap = members.swap[member]
        shift = swaps.shift[swap]
        if shift != 0:
            source, target = members.source[member], members.target[member]
            if shift > 0:
                moved = min(members.forward[member] * (shift / swaps.upper[swap]), flow[source])
            else:
                moved = -min(members.backward[member] * (shift / swaps.lower[swap]), flow[target])
            flow[source] -= moved
            flow[target] += moved


@inner
def sweep(swaps: Swaps, loads: Loads, goal: float, passes: int) -> float:
    """Gauss-Seidel passes until the total excess meets the goal. Returns that of the last pass."""
    negligible = 0.2 * goal / max(len(swaps.shift), 1)
    total = 0.0
    for _ in range(passes):
        total = 0.0
        for swap in range(len(swaps.shift)):
            derivative = slope(swaps, swap, loads.price)
            saving = excess(swaps, swap, swaps.shift[swap], derivative)
            total += saving
            if saving > negligible:
                _minimise(swaps, swap, loads, derivative)
        if total <= goal:
            break
    return total


@inlined
def _minimise(swaps: Swaps, swap: int, loads: Loads, derivative: float) -> None:
    """One Newton step, and more within a bracket if it overshoots badly."""
    initial, near = derivative, swaps.shift[swap]
    far = trial = clip(
        swaps, swap, near - derivative / swap_curvature(swaps, swap, loads.curvature)
    )
    resolution = 1e-15 * (swaps.upper[swap] - swaps.lower[swap])
    for attempt in range(60):
        step, derivative = trial - swaps.shift[swap], 0.0
        swaps.shift[swap] = trial
        for entry in range(swaps.first[swap], swaps.first[swap + 1]):
            link, weight = swaps.link[entry], swaps.weight[entry]
            add_flow(loads, link, step * weight)
            derivative += weight * loads.price[link]
        remaining = derivative / initial
        if remaining >= -0.5 and (attempt == 0 or remaining <= 0.5):
            return
        near, far = (trial, far) if remaining > 0 else (near, trial)
        if abs(far - near) <= resolution:
            return
        trial -= derivative / swap_curvature(swaps, swap, loads.curvature)
        if not (trial - near) * (trial - far) < 0:
            trial = (near + far) / 2
