"""The forms of a model: how its demand is cut into commodities, and which paths those have."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral

import numpy as np

from manyflow.errors import InputError, UnsupportedError, choose, some_of
from manyflow.instances.network import Demand, Network
from manyflow.instances.reach import Reach
from manyflow.structure.commodities import Commodities, PathsByPair

MAX_PATHS = 500_000

_DEAD_ENDS = 4  # Partial paths that may be tried for each complete one that is allowed.


@dataclass(frozen=True)
class Form:
    """The options of `formulate`."""

    form: str = "arc"
    commodities: str | None = None
    paths: Iterable[Sequence[int]] | None = None
    max_paths: int = MAX_PATHS

    def among(self, *forms: str) -> str:
        """For a problem whose commodities are settled: which of its forms is meant."""
        if (self.commodities, self.paths) != (None, None):
            raise InputError("this problem has only its own form, without options")
        return choose({form: form for form in forms}, self.form, "form")

    def cut(self, network: Network, demand: Demand) -> Commodities:
        each_pair = np.arange(len(demand) + 1)
        if not choose({"arc": False, "path": True}, self.form, "form"):
            if self.paths is not None:
                raise InputError("paths are for form='path'")
            groupings = {"origin": demand.first_pair, "pair": each_pair}
            return Commodities.of(
                network, demand, choose(groupings, self.commodities or "origin", "commodities")
            )
        if self.commodities not in (None, "pair"):
            raise InputError("in path form a commodity is a pair")
        if self.paths is None:
            paths = _all_paths(network, demand, self.max_paths)
        else:
            paths = _given_paths(network, demand, self.paths)
        return replace(Commodities.of(network, demand, each_pair), paths=paths)


def _all_paths(network: Network, demand: Demand, most: int) -> PathsByPair:
    """Every path without a repeated node, by depth-first search from each origin."""
    tail, head = network.tail.tolist(), network.head.tolist()
    reach = Reach(network)
    paths: PathsByPair = [[] for _ in range(len(demand))]
    found = tried = 0
    for first, last in pairwise(demand.first_pair):
        origin, destinations = int(demand.origin[first]), demand.destination[first:last]
        pair_of = dict(zip(destinations.tolist(), range(first, last), strict=True))
        leaving: dict[int, list[int]] = {}
        for link in reach.links(origin, destinations).tolist():
            leaving.setdefault(tail[link], []).append(link)
        trail: list[int] = []
        visited, choices = {origin}, [iter(leaving[origin])]
        while choices:
            link = next(choices[-1], -1)
            if link < 0:
                choices.pop()
                if trail:
                    visited.remove(head[trail.pop()])
            elif (node := head[link]) not in visited:
                trail.append(link)
                visited.add(node)
                choices.append(iter(leaving.get(node, ())))
                tried += 1
                if node in pair_of:
                    paths[pair_of[node]].append(tuple(trail))
                    found += 1
                if found > most or tried > _DEAD_ENDS * most + network.link_count * len(demand):
                    raise UnsupportedError(
                        f"{network.source.name} has too many paths to list (max_paths is "
                        f"{most:,}); use form='arc', or choose some with paths=[...]"
                    )
    return paths


def _given_paths(network: Network, demand: Demand, given: Iterable[Sequence[int]]) -> PathsByPair:
    """Sort paths, each a sequence of link positions, by the pair that they serve."""
    ends = zip(demand.origin.tolist(), demand.destination.tolist(), strict=True)
    pair_of = {pair: position for position, pair in enumerate(ends)}
    paths: PathsByPair = [[] for _ in range(len(demand))]
    for number, path in enumerate(given):
        links = list(path) if isinstance(path, Iterable) else []
        if not links or not all(
            isinstance(a, Integral) and 0 <= a < network.link_count for a in links
        ):
            raise InputError(f"path {number} must list links from 0 to {network.link_count - 1}")
        for before, after in pairwise(links):
            if network.head[before] != network.tail[after]:
                raise InputError(
                    f"path {number}: {network.describe(after)} does not follow "
                    f"{network.describe(before)}"
                )
        if network.shut is not None and network.shut[links].any():
            raise InputError(f"path {number} uses a closed link")
        nodes = np.append(network.tail[links], network.head[links[-1]])
        if len(set(nodes)) < len(nodes):
            raise InputError(f"path {number} visits a node twice")
        for zone in nodes[1:-1][network.closed[nodes[1:-1]]]:
            raise InputError(f"path {number} passes through the closed zone {network.names[zone]}")
        if (nodes[0], nodes[-1]) not in pair_of:
            raise InputError(f"path {number}: {network.label(nodes[0], nodes[-1])} has no demand")
        paths[pair_of[nodes[0], nodes[-1]]].append(tuple(map(int, links)))
    if bare := [network.label(*pair) for pair, k in pair_of.items() if not paths[k]]:
        raise InputError(f"no path is given for {some_of(bare, len(bare))}")
    return paths
