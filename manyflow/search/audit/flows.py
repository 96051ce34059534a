"""The audit of the recognised commodities, from whatever detail a solution has of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, gather
from manyflow.graph.compiling import inner
from manyflow.graph.paths import Paths
from manyflow.graph.threads import in_slices
from manyflow.instances.network import Demand, Network
from manyflow.program.commodities import Commodities
from manyflow.program.solution import Solution
from manyflow.search.audit.violation import Violation, worst
from manyflow.tolerances import AUDIT_FLOOR

_ENTRIES_PER_TASK = 500_000


def audit_commodities(
    commodities: Commodities, solution: Solution, threaded: Callable, served: Floats | None = None
) -> tuple[Floats, Violation]:
    """What each class puts on each link, and the largest violation of the commodities' rows.

    `served` is what the paths of each pair must deliver, if that is not its demand.
    """
    network, demand = commodities.network, commodities.demand
    if commodities.supply is not None and solution.by_commodity is not None:
        flows = solution.by_commodity
        found = _of_balances(
            commodities, flows, commodities.supply * commodities.recognised[:, None]
        )
        if demand.single_path:
            found = max(found, _of_whole_flows(commodities, flows))
    elif solution.paths is not None and commodities.are_plain and not demand.single_path:
        flows, found = _of_paths(commodities, solution.paths, threaded, served)
    elif solution.split is not None and solution.demand is not None:
        flows, found = _of_classes(commodities, solution, solution.demand)
    else:  # Link totals can refute a routing, but do not prove one.
        flows = np.zeros((1, network.link_count)) if solution.flow is None else solution.flow[None]
        ends = np.r_[demand.origin, demand.destination]
        supply = np.bincount(ends, np.r_[demand.amount, -demand.amount], network.node_count)
        found = _of_balances(commodities, flows, supply[None].astype(float))
        if demand.single_path:
            found = Violation(np.inf, "single paths, which link totals do not show")

    bound = np.where(commodities.listed, commodities.bound, 0.0)
    if network.closed_links is not None:
        bound[:, network.closed_links] = 0
    if demand.allowed is not None and solution.paths is None:
        bound[:, demand.allowed.unused(network.link_count)] = 0
    size = np.where((bound > 0) & (flows > 0), bound, AUDIT_FLOOR * commodities.pairs.smallest)

    def name(place: int) -> str:
        user_class, link = divmod(place, network.link_count)
        return f"the bound of class or commodity {user_class} on {network.describe(link)}"

    return flows, max(found, worst(np.maximum(flows - bound, -flows), size, name))


def _of_balances(commodities: Commodities, flows: Floats, supply: Floats) -> Violation:
    network = commodities.network
    links, shape = np.arange(network.link_count), (network.link_count, network.node_count)
    leaving, entering = (
        flows @ sparse.csr_array((np.ones(len(links)), (links, end)), shape)
        for end in (network.tail, network.head)
    )
    size = leaving + entering + AUDIT_FLOOR * commodities.pairs.smallest

    def name(place: int) -> str:
        commodity, node = divmod(place, network.node_count)
        return f"commodity[{commodity}].balance[{network.names[node]}]"

    return worst(np.abs(leaving - entering - supply), size, name)


def _of_whole_flows(commodities: Commodities, flows: Floats) -> Violation:
    """Each commodity has all of its demand on a link or none, and keeps within its limits."""
    pairs = commodities.pairs
    amount = pairs.amount[:, None]
    split = np.minimum(np.abs(flows), np.abs(flows - amount)).max(axis=1)
    found = worst(split, pairs.amount, lambda k: f"commodity[{k}].whole")
    if pairs.allowed is None:
        return found
    use, most = pairs.allowed.resources(commodities.network.link_count)
    excess = (((flows > 0) @ use - most) / most).max(axis=1, initial=0, where=most < np.inf)
    return max(found, worst(np.nan_to_num(excess), 1.0, lambda k: f"commodity[{k}].limit"))


def _of_paths(
    commodities: Commodities, paths: Paths, threaded: Callable, served: Floats | None
) -> tuple[Floats, Violation]:
    network, demand = commodities.network, commodities.demand
    walk = _Walk(network.head, network.tail, network.closed, demand.destination, demand.origin)
    tasks = paths.used // _ENTRIES_PER_TASK
    load = sum(in_slices(lambda *pairs: walk.follow(paths, *pairs), len(demand), tasks, threaded))
    if served is not None:
        demand = replace(demand, amount=served)
    found = [_of_pairs(commodities, demand, walk.delivered), _of_allowed(network, demand, paths)]
    for commodity, barred in commodities.barred.items():
        own = np.searchsorted(commodities.routed, commodities.first_pair[commodity : commodity + 2])
        name = partial(_name_bar, commodity, barred)
        on_barred = walk.follow(paths, *own.tolist())[barred]
        found.append(worst(on_barred, AUDIT_FLOOR * demand.smallest, name))
    return np.atleast_2d(load), max(found)


def _of_classes(
    commodities: Commodities, solution: Solution, served: Floats
) -> tuple[Floats, Violation]:
    assert solution.split is not None
    network, pairs, found = commodities.network, commodities.pairs, solution.split()
    first_path = np.searchsorted(found.commodity, np.arange(len(pairs) + 1)).astype(np.uint32)
    start, stop = found.first_link[:-1].astype(np.uint64), found.first_link[1:].astype(np.uint64)
    paths = Paths(first_path, start, stop, start, found.flow, found.links.astype(np.uint32), 0)
    walk = _Walk(network.tail, network.head, network.closed, pairs.origin, pairs.destination)
    classes = np.arange(len(commodities.cost) + 1)
    cuts = np.searchsorted(commodities.class_of[commodities.of_pair], classes).tolist()
    flows = np.array([walk.follow(paths, *cuts[c : c + 2]) for c in classes[:-1]])
    if commodities.unserved is not None:
        elastic = commodities.unserved.links
        walk.delivered[elastic] += (pairs.amount - served)[elastic].clip(0)
    edited = ~commodities.recognised[commodities.of_pair]  # Their balances are outer rows.
    walk.delivered[edited] = pairs.amount[edited]
    violations = [_of_pairs(commodities, pairs, walk.delivered), _of_allowed(network, pairs, paths)]
    if pairs.single_path:
        part = np.minimum(found.flow, np.abs(pairs.amount[found.commodity] - found.flow))
        split = np.bincount(found.commodity, part, len(pairs)) * ~edited
        violations.append(worst(split, pairs.amount, lambda k: f"commodity[{k}].whole"))
    for commodity, barred in commodities.barred.items():
        on_barred = walk.follow(paths, *commodities.first_pair[commodity : commodity + 2].tolist())
        name = partial(_name_bar, commodity, barred)
        violations.append(worst(on_barred[barred], AUDIT_FLOOR * pairs.smallest, name))
    return flows, max(violations)


def _name_bar(commodity: int, barred: Ints, place: int) -> str:
    return f"the bound on commodity[{commodity}].flow[{barred[place]}]"


def _of_allowed(network: Network, demand: Demand, paths: Paths) -> Violation:
    """The share of a pair's demand that is on paths which it may not use."""
    if demand.allowed is None:
        return Violation()
    used = np.flatnonzero(paths.flow)
    links, first = gather(paths.links, paths.start[used].astype(int), paths.stop[used].astype(int))
    pair = paths.pair[used]
    astray = abs(paths.flow[used]) * ~demand.allowed.admits(pair, first, links)

    def name(pair: int) -> str:
        return (
            f"the allowed paths of {network.label(demand.origin[pair], demand.destination[pair])}"
        )

    return worst(np.bincount(pair, astray, len(demand)).astype(float), demand.amount, name)


def _of_pairs(commodities: Commodities, demand: Demand, delivered: Floats) -> Violation:
    def name(pair: int) -> str:
        return (
            f"the demand {commodities.network.label(demand.origin[pair], demand.destination[pair])}"
        )

    return worst(np.abs(delivered - demand.amount), demand.amount, name)


class _Walk:
    """Follows paths from one end of their pairs to the other, link by link from `near` to `far`."""

    def __init__(self, near: Ints, far: Ints, closed: Bools, begin: Ints, end: Ints) -> None:
        onward = np.where(closed[far], -1, far)  # No path goes on from a closed zone.
        self._links = np.ascontiguousarray(np.c_[near, onward, far], np.int32)
        self._ends = begin.astype(np.int32, copy=False), end.astype(np.int32, copy=False)
        self.delivered = np.zeros(len(begin))
        """What arrives for each pair, or NaN if one of its paths is none."""

    def follow(self, paths: Paths, first: int, last: int) -> Floats:
        """The load that some pairs put on each link."""
        load = np.zeros(len(self._links))
        _follow(paths, self._links, *self._ends, first, last, self.delivered, load)
        return load


@inner
def _follow(
    paths: Paths,
    links: Ints,
    begin: Ints,
    end: Ints,
    first: int,
    last: int,
    delivered: Floats,
    load: Floats,
) -> None:
    for pair in range(first, last):
        delivered[pair] = 0.0
        for path in range(paths.first_path[pair], paths.first_path[pair + 1]):
            flow = paths.flow[path]
            if flow == 0:
                continue
            node, link, broken = begin[pair], np.uint32(0), not flow > 0
            for entry in range(paths.start[path], paths.stop[path]):
                link = paths.links[entry]
                broken |= links[link, 0] != node
                node = links[link, 1]
                load[link] += flow
            broken |= paths.start[path] == paths.stop[path] or links[link, 2] != end[pair]
            delivered[pair] += np.nan if broken else flow
