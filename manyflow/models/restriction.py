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
            f"{network.source.name} has allowed paths or limits on them already; choose only one"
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
    if new.allowed is not None and (changed := limited_columns(new) & change.columns.keys()):
        change.new_network().require(*changed)
        new = replace(new, allowed=new.allowed.on_columns(change.columns))
    return reachable_demand(change.new_network(), new) if may_disconnect(new, change) else new


def may_disconnect(demand: Demand, change: Change) -> bool:
    """Whether a change may leave some pair without a path."""
    moves_limits = bool(limited_columns(demand) & change.columns.keys())
    return change.demand is not None or bool(change.closed.any()) or moves_limits


def limited_columns(demand: Demand) -> set[str]:
    """The link columns whose sums along paths are limited."""
    return set() if demand.allowed is None else {own.column for own in demand.allowed.sums}


def _with_paths_kept(demand: Demand, costs: LinkCosts, change: Change) -> Demand:
    new, allowed = demand, demand.allowed
    if change.demand is not None:
        new = replace(change.demand, single_path=demand.single_path)
        allowed = new.allowed if allowed is None else _carried_over(demand, new, costs, change)
    if allowed is not None and change.closed.any():
        allowed = allowed.without(change.closed)
    return new if allowed is new.allowed else replace(new, allowed=allowed)


def _carried_over(old: Demand, new: Demand, costs: LinkCosts, change: Change) -> AllowedPaths:
    """For a new table. A pair keeps its own limits, unless the table has a column for them."""
    allowed, given = old.allowed, new.allowed or AllowedPaths.unlimited(len(new))
    assert allowed is not None
    place = old.find(new.origin, new.destination)
    fresh = np.flatnonzero(place < 0)
    if allowed.shortest:
        added = _shortest(change.network, new.take(fresh), costs, allowed.shortest)
    else:
        added = AllowedPaths.of([[]] * len(fresh))
    added = replace(added, hops=added.hops + allowed.default_hops)
    place[fresh] = len(old) + np.arange(len(fresh))
    both = AllowedPaths.join([allowed, added]).take(place)
    both = replace(both, shortest=allowed.shortest, default_hops=allowed.default_hops)
    if (given.hops < UNLIMITED).any():
        both = replace(both, hops=np.where(both.hops > 0, allowed.default_hops, 0))
        both = both.within_hops(given.hops)
    for own in allowed.sums:
        both = both.within_sum(own.column, own.use, own.default)
        if own.column not in limited_columns(new):
            most = np.r_[own.most, np.full(len(fresh), np.inf)][place]
            both = both.within_sum(own.column, own.use, most)
    for own in given.sums:
        both = both.within_sum(own.column, own.use, own.most)
    return both


def summary(demand: Demand) -> dict[str, int]:
    counts: dict[str, int] = {"single_path": demand.single_path}
    if (allowed := demand.allowed) is not None:
        limited = int(((allowed.hops > 0) & (allowed.hops < UNLIMITED)).sum())
        counts |= {"allowed_paths": allowed.path_count, "hop_limited_pairs": limited}
        for own in allowed.sums:
            counts[f"{own.column}_limited_pairs"] = int(np.isfinite(own.most).sum())
    return {name: count for name, count in counts.items() if count}
