"""How the pairs of a problem come by their allowed paths, and keep them when it is varied."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import TypeAlias

import numpy as np

from manyflow.arrays import first_true
from manyflow.costs.link_costs import LinkCosts
from manyflow.errors import InputError
from manyflow.instances.allowed import UNLIMITED, AllowedPaths
from manyflow.instances.assembly import reachable_demand
from manyflow.instances.given_paths import given_paths
from manyflow.instances.limits import check_limit
from manyflow.instances.network import Demand, Network
from manyflow.models.change import Change

PathChoice: TypeAlias = int | Iterable[Sequence[int]]
"""A number of shortest paths for each pair, or paths as sequences of link positions."""


def restricted(network: Network, demand: Demand, costs: LinkCosts, paths: PathChoice) -> Demand:
    if demand.allowed is not None:
        raise InputError(
            f"{network.source.name} has allowed paths or hop limits already; choose only one"
        )
    if isinstance(paths, Iterable) and not isinstance(paths, str):
        return replace(demand, allowed=given_paths(network, demand, paths))
    if isinstance(paths, bool) or not isinstance(paths, Integral) or int(paths) < 1:
        raise InputError(f"paths must be a whole number from 1 or a list of paths, not {paths!r}")
    return replace(demand, allowed=_shortest(network, demand, costs, int(paths)))


def _shortest(network: Network, demand: Demand, costs: LinkCosts, k: int) -> AllowedPaths:
    """By cost at zero flow. A link without capacity is as good as closed."""
    from manyflow.graph.path_lists import k_shortest

    check_limit(k * len(demand), "paths", network.source.name)
    with np.errstate(all="ignore"):
        cost = np.where(costs.limit > 0, costs.delay(np.zeros(network.link_count)), np.inf)
    if (link := first_true(~(cost >= 0))) is not None:
        raise InputError(
            f"{network.describe(link)} costs {cost[link]:g} at zero flow, and shortest paths need "
            "costs of zero or more; list the paths instead"
        )
    return k_shortest(network, demand, cost, k)


def varied(demand: Demand, costs: LinkCosts, change: Change) -> Demand:
    """Before any scaling. Each pair keeps its paths, apart from those through closed links."""
    new = _with_paths_kept(demand, costs, change)
    is_connected_as_before = change.demand is None and not change.closed.any()
    return new if is_connected_as_before else reachable_demand(change.new_network(), new)


def _with_paths_kept(demand: Demand, costs: LinkCosts, change: Change) -> Demand:
    new, allowed = demand if change.demand is None else change.demand, demand.allowed
    if allowed is None:
        return new
    if change.demand is not None:
        place = demand.find(new.origin, new.destination)
        fresh = np.flatnonzero(place < 0)
        if allowed.shortest:
            added = _shortest(change.network, new.take(fresh), costs, allowed.shortest)
        else:
            added = AllowedPaths.of([[]] * len(fresh))
        added = replace(added, hops=added.hops + allowed.default_hops)
        place[fresh] = len(demand) + np.arange(len(fresh))
        both = AllowedPaths.join([allowed, added]).take(place)
        allowed = replace(both, shortest=allowed.shortest, default_hops=allowed.default_hops)
    return replace(new, allowed=allowed.without(change.closed) if change.closed.any() else allowed)


def summary(demand: Demand) -> dict[str, int]:
    if (allowed := demand.allowed) is None:
        return {}
    limited = int(((allowed.hops > 0) & (allowed.hops < UNLIMITED)).sum())
    counts = {"allowed_paths": allowed.path_count, "hop_limited_pairs": limited}
    return {name: count for name, count in counts.items() if count}
