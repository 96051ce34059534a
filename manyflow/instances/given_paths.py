"""Paths that a user or a file lists: each is checked, and goes to the pair that it serves."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from numbers import Integral

import numpy as np

from manyflow.arrays import Ints, first_of, gather, offsets
from manyflow.errors import InputError, some_of
from manyflow.instances.allowed import AllowedPaths
from manyflow.instances.network import Demand, Network


def given_paths(network: Network, demand: Demand, given: Iterable[Sequence[int]]) -> AllowedPaths:
    """Each is a sequence of link positions. Every pair needs one."""
    paths = [list(path) if isinstance(path, Iterable) else [] for path in given]
    for number, path in enumerate(paths):
        are_whole = all(issubclass(kind, Integral) for kind in set(map(type, path)))
        if not (path and are_whole and 0 <= min(path) <= max(path) < network.link_count):
            raise InputError(f"path {number} must list links from 0 to {network.link_count - 1}")
    allowed = sorted_by_pair(network, demand, paths, "path {}".format)
    if len(bare := np.flatnonzero(allowed.counts == 0)):
        labels = map(network.label, demand.origin[bare], demand.destination[bare])
        raise InputError(f"no path is given for {some_of(labels, len(bare))}")
    return allowed


def sorted_by_pair(
    network: Network, demand: Demand, paths: Sequence[Sequence[int]], name: Callable[[int], str]
) -> AllowedPaths:
    """`name` says what a message calls the path with some number."""
    first = offsets(list(map(len, paths)))
    links: Ints = np.fromiter(chain.from_iterable(paths), np.int32)
    _check_simple(network, first, links, name)
    origin, destination = network.tail[links[first[:-1]]], network.head[links[first[1:] - 1]]
    pair = demand.find(origin, destination)
    for path in np.flatnonzero(pair < 0)[:1].tolist():
        label = network.label(origin[path], destination[path])
        raise InputError(f"{name(path)}: {label} has no demand")
    order = np.argsort(pair, kind="stable")
    links, first = gather(links, first[order], first[order + 1])
    return AllowedPaths.counted(np.bincount(pair, minlength=len(demand)), np.diff(first), links)


def _check_simple(network: Network, first: Ints, links: Ints, name: Callable[[int], str]) -> None:
    path = np.repeat(np.arange(len(first) - 1), np.diff(first))
    tail, head = network.tail[links], network.head[links]
    later = np.flatnonzero(path[1:] == path[:-1]) + 1
    if (entry := first_of(later[tail[later] != head[later - 1]])) is not None:
        before, after = map(network.describe, links[entry - 1 : entry + 1])
        raise InputError(f"{name(path[entry])}: {after} does not follow {before}")
    closed = network.closed_links
    if closed is not None and (number := first_of(path[closed[links]])) is not None:
        raise InputError(f"{name(number)} uses a closed link")
    visits = np.sort(np.r_[path << 32 | head, (path << 32 | tail)[first[:-1]]])
    if (visit := first_of(visits[1:][visits[1:] == visits[:-1]])) is not None:
        raise InputError(f"{name(visit >> 32)} visits a node twice")
    if (entry := first_of(later[network.closed[tail[later]]])) is not None:
        zone = network.names[tail[entry]]
        raise InputError(f"{name(path[entry])} passes through the closed zone {zone}")
