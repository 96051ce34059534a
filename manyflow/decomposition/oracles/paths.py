"""The paths of all pairs and their flows, in flat arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats, Ints, gather, offsets
from manyflow.decomposition.compiled import inlined, kernel
from manyflow.decomposition.path_flows import PathFlows
from manyflow.instances.network import Demand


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
    def none(cls, pairs: int) -> Paths:
        start, stop, signature = (np.zeros(0, np.uint64) for _ in range(3))
        links = np.zeros(0, np.uint32)
        return cls(np.zeros(pairs + 1, np.uint32), start, stop, signature, np.zeros(0), links, 0)

    @property
    def pair(self) -> Ints:
        """The pair of each path."""
        return np.repeat(np.arange(len(self.first_path) - 1), np.diff(self.first_path))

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
        return cls(
            np.zeros(0, np.int64), offsets([]), np.zeros(0, np.uint32), np.zeros(0, np.uint64)
        )

    def take(self, which: Ints) -> NewPaths:
        links, first_link = gather(self.links, self.first_link[which], self.first_link[which + 1])
        return NewPaths(self.pair[which], first_link, links, self.signature[which])

    @classmethod
    def join(cls, parts: Sequence[NewPaths]) -> NewPaths:
        if len(parts) == 1:
            return parts[0]
        pair, first_link, links, signature = zip(*parts, strict=True)
        lengths = np.concatenate([np.diff(first) for first in first_link])
        return cls(
            np.concatenate(pair), offsets(lengths), np.concatenate(links), np.concatenate(signature)
        )


@kernel
def reversed_runs(values: Ints, start: Ints, first: Ints) -> Ints:
    """Run i begins at `start[i]`, and goes backwards into the places from `first[i]` on."""
    turned = np.empty(first[-1], np.uint32)
    for run in range(len(start)):
        for step in range(first[run + 1] - first[run]):
            turned[first[run + 1] - 1 - step] = values[start[run] + step]
    return turned


def merge(paths: Paths, new: NewPaths, demand: Floats) -> Paths:
    """Drop the empty paths and add the new ones. A pair's first path gets all of its demand."""
    if paths.used + len(new.links) > len(paths.links):
        live = int((paths.stop - paths.start)[paths.flow > 0].sum())
        paths = _repack(paths, np.empty(live + 3 * len(new.links) + live // 4, np.uint32))
    paths.links[paths.used : paths.used + len(new.links)] = new.links
    return _merge(paths, new, demand)


@kernel
def _repack(paths: Paths, links: Ints) -> Paths:
    start, stop, used = np.empty_like(paths.start), np.empty_like(paths.stop), 0
    for path in range(len(paths.flow)):
        start[path] = used
        if paths.flow[path] > 0:
            for entry in range(paths.start[path], paths.stop[path]):
                links[used] = paths.links[entry]
                used += 1
        stop[path] = used
    return Paths(paths.first_path, start, stop, paths.signature, paths.flow, links, used)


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
        paths.used + len(new.links),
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


@kernel
def link_flows(paths: Paths, link_count: int) -> Floats:
    flow = np.zeros(link_count)
    for path in range(len(paths.flow)):
        amount = paths.flow[path]
        if amount > 0:
            for entry in range(paths.start[path], paths.stop[path]):
                flow[paths.links[entry]] += amount
    return flow
