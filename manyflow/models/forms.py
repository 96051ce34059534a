"""The forms of a model: how its demand is cut into commodities, and which paths those have."""

from dataclasses import dataclass, replace
from itertools import pairwise
from operator import add, le

import numpy as np

from manyflow.deadline import check_deadline
from manyflow.errors import InputError, UnsupportedError, choose
from manyflow.instances.allowed import AllowedPaths
from manyflow.instances.network import Demand, Network
from manyflow.instances.reach import Reach
from manyflow.models.restriction import PathChoice
from manyflow.program.commodities import Commodities

MAX_PATHS = 500_000

_DEAD_ENDS = 4  # Partial paths that may be tried for each complete one that is allowed.


@dataclass(frozen=True)
class Form:
    """The options of `formulate`."""

    form: str = "arc"
    commodities: str | None = None
    paths: PathChoice | None = None
    max_paths: int = MAX_PATHS

    def among(self, *forms: str) -> str:
        """For a problem whose commodities are settled: which of its forms is meant."""
        if (self.commodities, self.paths) != (None, None):
            raise InputError("this problem has only its own form, without options")
        return choose({form: form for form in forms}, self.form, "form")

    def cut(self, network: Network, demand: Demand) -> Commodities:
        """Demand with allowed paths has only the path form, unless rows on single paths can state
        its limits. It has this form's `paths` already."""
        each_pair, allowed = np.arange(len(demand) + 1), demand.allowed
        if not choose({"arc": False, "path": True}, self.form, "form"):
            if self.paths is not None:
                raise InputError("paths are for form='path'")
            has_lists = allowed is not None and (allowed.path_count or not allowed.hops.all())
            if demand.single_path and not has_lists:
                if self.commodities not in (None, "pair"):
                    raise InputError("with single paths a commodity is a pair")
                return Commodities.of(network, demand, each_pair)
            if allowed is None:
                groupings = {"origin": demand.first_pair, "pair": each_pair}
                first_pair = choose(groupings, self.commodities or "origin", "commodities")
                return Commodities.of(network, demand, first_pair)
        if self.commodities not in (None, "pair"):
            raise InputError("in path form a commodity is a pair")
        assert self.paths is None or allowed is not None
        if allowed is None:
            paths = _all_paths(network, demand, self.max_paths)
        else:
            paths = _all_paths(network, demand, self.max_paths) if allowed.hops.any() else allowed
            demand = replace(demand, allowed=paths)
        return replace(Commodities.of(network, demand, each_pair), paths=paths)


def _all_paths(network: Network, demand: Demand, most: int) -> AllowedPaths:
    """Every allowed path without a repeated node, by depth-first search from each origin."""
    tail, head = network.tail.tolist(), network.head.tolist()
    reach, allowed = Reach(network), demand.allowed
    allowed = allowed or AllowedPaths.unlimited(len(demand))
    use, limits = (table.tolist() for table in allowed.resources(network.link_count))
    paths = [dict.fromkeys(allowed.of_pair(pair)) for pair in range(len(demand))]
    advice = "choose some with paths=[...] or paths=K, or use form='arc'"
    if demand.allowed is not None:
        advice = "path-newton solves the problem itself without listing them"
    found = tried = 0
    for first, last in pairwise(demand.first_pair):
        origin, destinations = int(demand.origin[first]), demand.destination[first:last]
        pair_of = dict(zip(destinations.tolist(), range(first, last), strict=True))
        leaving: dict[int, list[int]] = {}
        for link in reach.links(origin, destinations).tolist():
            leaving.setdefault(tail[link], []).append(link)
        trail: list[int] = []
        visited, choices = {origin}, [iter(leaving.get(origin, ()))]
        used, widest = [[0.0] * len(use[0])], np.max(limits[first:last], axis=0).tolist()
        while choices:
            link = next(choices[-1], -1)
            if link < 0:
                choices.pop()
                if trail:
                    visited.remove(head[trail.pop()])
                    used.pop()
            elif (node := head[link]) not in visited:
                if not all(map(le, more := list(map(add, used[-1], use[link])), widest)):
                    continue
                used.append(more)
                trail.append(link)
                visited.add(node)
                choices.append(iter(leaving.get(node, ())))
                tried += 1
                if tried % 100_000 == 0:
                    check_deadline("listing paths")
                if node in pair_of and all(map(le, more, limits[pair_of[node]])):
                    paths[pair_of[node]][tuple(trail)] = None
                    found += 1
                if found > most or tried > _DEAD_ENDS * most + network.link_count * len(demand):
                    raise UnsupportedError(
                        f"{network.source.name} has too many paths to list (max_paths is "
                        f"{most:,}); {advice}"
                    )
    return AllowedPaths.of(list(map(list, paths)))
