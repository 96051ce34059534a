"""The paths of all pairs and their flows, in flat arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats, Ints, gather, offsets
from manyflow.graph.compiling import inlined, inner, kernel
from manyflow.graph.path_flows import PathFlows
from manyflow.graph.threads import in_slices
from manyflow.graph.trees import link_keys
from manyflow.instances.network import Demand

_ENTRIES_PER_TASK = 250_000
MANY_PAIRS = 500_000
"""From here on, halving the links' memory is worth compiling the kernels for another type."""


class Paths(NamedTuple):
    """Pair k has the paths `first_path[k]` up to `first_path[k + 1]`.

    Path p is `links[start[p]:stop[p]]`, from the destination back to the origin. New paths are
    written to `links` from `used` on, so that earlier sets of paths stay whole.
    """

    first_path: Ints
    start: Ints
    stop: Ints
    signature: Ints
    flow: Floats
    links: Ints
    used: int

    @classmethod
    def none(cls, pairs: int, link_count: int = 2**32) -> Paths:
        """Those that are added later keep the type of link numbers that is chosen here."""
        start, stop, signature = (np.zeros(0, np.uint64) for _ in range(3))
        is_narrow = pairs >= MANY_PAIRS and link_count <= 2**16
        links: Ints = np.zeros(0, np.uint16) if is_narrow else np.zeros(0, np.uint32)
        return cls(np.zeros(pairs + 1, np.uint32), start, stop, signature, np.zeros(0), links, 0)

    @property
    def pair(self) -> Ints:
        """The pair of each path."""
        return np.repeat(np.arange(len(self.first_path) - 1), np.diff(self.first_path))

    def of_pairs(self, first: int, last: int) -> Paths:
        """Those of these pairs, with links of their own."""
        begin, end = self.first_path[[first, last]]
        arrays = {n: getattr(self, n)[begin:end] for n in ("start", "stop", "signature", "flow")}
        first_path = self.first_path[first : last + 1] - begin
        part = _repacked(self._replace(first_path=first_path, **arrays), 0, map)
        return part._replace(links=part.links[: part.used])

    @classmethod
    def join(cls, parts: Sequence[Paths]) -> Paths:
        """The pairs of one part after those of another."""
        shifts = offsets([part.used for part in parts]).astype(np.uint64)
        shifted = list(zip(parts, shifts, strict=False))
        return cls(
            offsets(np.concatenate([np.diff(part.first_path) for part in parts])).astype(np.uint32),
            np.concatenate([part.start + shift for part, shift in shifted]),
            np.concatenate([part.stop + shift for part, shift in shifted]),
            np.concatenate([part.signature for part in parts]),
            np.concatenate([part.flow for part in parts]),
            np.concatenate([part.links[: part.used] for part in parts]),
            int(shifts[-1]),
        )

    def without_flows(self, which: Ints) -> NewPaths:
        """Some of the paths, with links of their own."""
        start, stop = self.start[which].astype(int), self.stop[which].astype(int)
        links, first_link = gather(self.links, start, stop)
        return NewPaths(self.pair[which], first_link, links, self.signature[which])

    def flows(self, demand: Demand) -> PathFlows:
        """The paths that have flow."""
        used = np.flatnonzero(self.flow > 0)
        pair, start, stop = self.pair[used], self.start[used], self.stop[used]
        first = offsets((stop - start).astype(np.int64))
        links = reversed_runs(self.links, start.astype(np.int64), first).view(np.int32)
        ends = demand.origin[pair], demand.destination[pair]
        return PathFlows(pair, *ends, self.flow[used], first, links)


class NewPaths(NamedTuple):
    """Paths without flows. A search gives at most one for each pair, in the order of the pairs."""

    pair: Ints
    first_link: Ints
    links: Ints
    signature: Ints

    @classmethod
    def none(cls) -> NewPaths:
        links, signature = np.zeros(0, np.uint32), np.zeros(0, np.uint64)
        return cls(np.zeros(0, np.int64), offsets([]), links, signature)

    @classmethod
    def of(cls, pair: Ints, first_link: Ints, links: Ints, link_count: int) -> NewPaths:
        """From paths that run from their origins, as those of `PathFlows` do."""
        first_link = first_link.astype(np.int64)
        signature = np.add.reduceat(link_keys(link_count)[links], first_link[:-1])
        backwards = reversed_runs(links.astype(np.uint32), first_link[:-1], first_link)
        return cls(pair.astype(np.int64), first_link, backwards, signature)

    def take(self, which: Ints) -> NewPaths:
        links, first_link = gather(self.links, self.first_link[which], self.first_link[which + 1])
        return NewPaths(self.pair[which], first_link, links, self.signature[which])

    def with_flows(self, which: Ints, flow: Floats, pairs: int) -> Paths:
        """Some of them, which must be in the order of their pairs."""
        first_path = offsets(np.bincount(self.pair[which], minlength=pairs)).astype(np.uint32)
        start, stop = (self.first_link[which + end].astype(np.uint64) for end in (0, 1))
        return Paths(
            first_path, start, stop, self.signature[which], flow, self.links, len(self.links)
        )

    @classmethod
    def join(cls, parts: Sequence[NewPaths]) -> NewPaths:
        if len(parts) == 1:
            return parts[0]
        pair, first_link, links, signature = zip(*parts, strict=True)
        first = offsets(np.concatenate([np.diff(part) for part in first_link]))
        return cls(np.concatenate(pair), first, np.concatenate(links), np.concatenate(signature))


@kernel
def reversed_runs(values: Ints, start: Ints, first: Ints) -> Ints:
    """Run i begins at `start[i]`, and goes backwards into the places from `first[i]` on."""
    turned = np.empty(first[-1], np.uint32)
    for run in range(len(start)):
        for step in range(first[run + 1] - first[run]):
            turned[first[run + 1] - 1 - step] = values[start[run] + step]
    return turned


def merge(
    paths: Paths, parts: Sequence[NewPaths], demand: Floats, threaded: Callable = map
) -> Paths:
    """Drop the empty paths and add the new ones. A pair's first path gets all of its demand."""
    places = offsets([len(part.links) for part in parts])
    if paths.used + places[-1] > len(paths.links):
        paths = _with_room(paths, int(3 * places[-1]), threaded)

    def copy(first: int, last: int) -> None:
        for part, place in zip(parts[first:last], paths.used + places[first:last], strict=True):
            paths.links[place : place + len(part.links)] = part.links

    in_slices(copy, len(parts), places[-1] // _ENTRIES_PER_TASK, threaded)
    new = NewPaths.join([part._replace(links=part.links[:0]) for part in parts])
    return _merge(paths, new, demand)


def _with_room(paths: Paths, room: int, threaded: Callable) -> Paths:
    """While few links belong to empty paths, one plain copy is faster than leaving those out."""
    if 4 * ((paths.stop - paths.start) @ (paths.flow > 0)) < 3 * paths.used:
        return _repacked(paths, room, threaded)
    links = np.empty(paths.used + paths.used // 4 + room, paths.links.dtype)
    links[: paths.used] = paths.links[: paths.used]
    return paths._replace(links=links)


def _repacked(paths: Paths, room: int, threaded: Callable) -> Paths:
    """In a new array of links, with this much room, and without those of the empty paths."""
    first = offsets((paths.stop - paths.start) * (paths.flow > 0)).view(np.uint64)
    used = int(first[-1])
    links = np.empty(used + used // 4 + room, paths.links.dtype)
    packed = paths._replace(start=first[:-1], stop=first[1:], links=links, used=used)
    in_slices(partial(_copy, paths, packed), len(paths.flow), used // _ENTRIES_PER_TASK, threaded)
    return packed


@inner
def _copy(paths: Paths, packed: Paths, first: int, last: int) -> None:
    for path in range(first, last):
        source, target = paths.start[path], packed.start[path]
        for step in range(packed.stop[path] - target):
            packed.links[target + step] = paths.links[source + step]


@kernel
def _merge(paths: Paths, new: NewPaths, demand: Floats) -> Paths:
    count = len(new.pair)
    for flow in paths.flow:
        count += flow > 0
    merged = Paths(
        np.zeros_like(paths.first_path),
        np.empty(count, np.uint64),
        np.empty(count, np.uint64),
        np.empty(count, np.uint64),
        np.empty(count),
        paths.links,
        paths.used + new.first_link[-1],
    )
    count = added = 0
    for pair in range(len(demand)):
        for path in range(paths.first_path[pair], paths.first_path[pair + 1]):
            if paths.flow[path] > 0:
                span = (paths.start[path], paths.stop[path])
                count = _put(merged, count, span, paths.signature[path], paths.flow[path])
        if added < len(new.pair) and new.pair[added] == pair:
            place = (paths.used + new.first_link[added], paths.used + new.first_link[added + 1])
            flow = demand[pair] if count == merged.first_path[pair] else 0.0
            count = _put(merged, count, place, new.signature[added], flow)
            added += 1
        merged.first_path[pair + 1] = count
    return merged


@inlined
def _put(paths: Paths, path: int, span: tuple[int, int], signature: int, flow: float) -> int:
    paths.start[path], paths.stop[path] = span
    paths.signature[path], paths.flow[path] = signature, flow
    return path + 1


@inlined
def in_use(known: Paths, pair: int, signature: int | np.uint64) -> bool:
    """Whether the pair has flow on the path with this signature."""
    for path in range(known.first_path[pair], known.first_path[pair + 1]):
        if known.signature[path] == signature:
            return known.flow[path] > 0
    return False


def link_flows(paths: Paths, link_count: int, threaded: Callable = map) -> Floats:
    tasks = paths.used // max(_ENTRIES_PER_TASK, 50 * link_count)
    parts = in_slices(partial(_link_flows, paths, link_count), len(paths.flow), tasks, threaded)
    return sum(parts[1:], parts[0])


@kernel
def _link_flows(paths: Paths, link_count: int, first: int, last: int) -> Floats:
    flow = np.zeros(link_count)
    for path in range(first, last):
        amount = paths.flow[path]
        if amount > 0:
            for entry in range(paths.start[path], paths.stop[path]):
                flow[paths.links[entry]] += amount
    return flow


@kernel
def least_along(paths: Paths, values: Floats) -> Floats:
    """The least of some link values on each path, or 0 on an empty one that has lost its links."""
    least = np.where(paths.start < paths.stop, np.inf, 0.0)
    for path in range(len(least)):
        for entry in range(paths.start[path], paths.stop[path]):
            least[path] = min(least[path], values[paths.links[entry]])
    return least


class PathPool:
    """Distinct paths without flows, numbered in the order in which they came."""

    def __init__(self) -> None:
        self.paths = NewPaths.none()
        self._keys, self._order = np.zeros(0, np.uint64), np.zeros(0, np.intp)

    def __len__(self) -> int:
        return len(self._keys)

    def add(self, new: NewPaths) -> Ints:
        """Keep those that are not known yet. Returns the number of each."""
        keys = new.signature + new.pair.astype(np.uint64)  # Two pairs may have the same path.
        known = np.append(self._keys[self._order], np.uint64(0))
        unknown = np.flatnonzero(known[np.searchsorted(known[:-1], keys)] != keys)
        unknown = unknown[np.sort(np.unique(keys[unknown], return_index=True)[1])]
        if len(unknown):
            self.paths = NewPaths.join([self.paths, new.take(unknown)])
            self._keys = np.r_[self._keys, keys[unknown]]
            self._order = np.argsort(self._keys)
        return self._order[np.searchsorted(self._keys, keys, sorter=self._order)]

    def with_flows(self, flow: Floats, pairs: int) -> Paths:
        """The paths to which `flow`, which is by number, gives any."""
        used = np.flatnonzero(flow > 0)
        used = used[np.argsort(self.paths.pair[used], kind="stable")]
        return self.paths.with_flows(used, flow[used], pairs)
