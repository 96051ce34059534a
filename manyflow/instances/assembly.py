"""From a network and trips, wherever they came from, to an instance."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, Names
from manyflow.errors import InputError, notice, some_of
from manyflow.instances.limits import check_limit
from manyflow.instances.names import objects, positions
from manyflow.instances.network import CommodityRecords, Demand, Instance, Network, Source, Trips
from manyflow.instances.path_limits import limited, own_limits
from manyflow.instances.reach import cut_off, unserved_pairs


def named_network(ends: Names, columns: Mapping[str, Floats], source: Source) -> Network:
    """`ends` has each link's tail and then its head. Nodes are in order of first appearance."""
    if ends.dtype.kind == "i":  # Without an object for each of millions.
        names = ends[np.sort(np.unique(ends, return_index=True)[1])]
    else:
        names = objects(list(dict.fromkeys(ends.tolist()))).astype(ends.dtype)
    nodes = positions(names, ends, source.name, exactly=True)
    closed = np.zeros(len(names), bool)
    return Network(names, nodes[::2].copy(), nodes[1::2].copy(), columns, closed, source)


def both_ways(network: Network, which: Bools) -> Network:
    """With a copy of these links in the other direction, after all of the others."""
    every, back = np.arange(network.link_count), np.flatnonzero(which)
    tail, head = np.r_[network.tail, network.head[back]], np.r_[network.head, network.tail[back]]
    return replace(network.take(np.r_[every, back]), tail=tail, head=head)


def with_coordinates(network: Network, nodes: Names, x: Floats, y: Floats, where: str) -> Network:
    coordinates = np.full((network.node_count + 1, 2), np.nan)  # The last is for unused nodes.
    coordinates[positions(network.names, nodes, where)] = np.column_stack([x, y])
    return replace(network, coordinates=coordinates[:-1])


def implied_cost(columns: Iterable[str]) -> str:
    signs = {"free_flow_time": "bpr", "a0": "polynomial", "a1": "polynomial", "cost": "linear"}
    return next((cost for column, cost in signs.items() if column in columns), "kleinrock")


def with_trips(instance: Instance, trips: Trips, drop_unreachable: bool = False) -> Instance:
    """Routing or, with fixed costs, a design. Reports the demand that takes no link."""
    trips.source.check(trips.amount, "demand")
    factor = instance.network.notes.factor_of_demand(trips.unit, trips.source.name)
    trips = trips if factor == 1 else replace(trips, amount=factor * trips.amount)
    whole = trips.amount.sum()
    if instance.locate is not None:
        trips = instance.locate(trips, drop_unreachable)
    network = _with_zones_closed(instance, trips)
    if drop_unreachable:
        trips = _reachable(network, trips)
    ends = trips.nodes(network)
    demand = Demand.collect(*ends, trips.amount)
    if demand.intrazonal:
        notice(
            f"{trips.source.name}: {demand.intrazonal:,.9g} of {whole:,.9g} trips stay within "
            "their zone and use no link"
        )
    if instance.locate is None:
        is_zone = np.zeros(network.node_count + 1, bool)  # The last is for the unknown ones.
        for nodes in (*ends, list(network.zones.values())):
            is_zone[nodes] = True
        zones = np.flatnonzero(is_zone[:-1])
        named = dict(zip(network.names[zones].tolist(), zones.tolist(), strict=True))
        network = replace(network, zones=named)
    if instance.with_commodities is not None:
        if network.closed.any():
            raise InputError("closed zones are for routing; leave a commodity's links out instead")
        for limit in trips.limits.values():
            notice(f"{trips.source.name}: not used: {limit.heading!r}, in a multiflow by commodity")
        return instance.with_commodities(network, trips)
    if "fixed_cost" in network.columns:
        network.require("cost", "capacity", "fixed_cost")
        if network.closed.any():
            raise InputError("closed_zones are for routing; in a design, bar their links instead")
        return design_instance(network, trips, network.columns["cost"])
    dropped = float(whole - trips.amount.sum())
    limits = own_limits(network, trips, demand.find(*ends), len(demand)) if trips.limits else {}
    demand = replace(demand, dropped=dropped)
    return replace(instance, network=network, demand=demand, trips=None, limits=limits)


def _with_zones_closed(instance: Instance, trips: Trips) -> Network:
    network, centroids = instance.network, instance.centroids
    is_routing = "fixed_cost" not in network.columns and instance.with_commodities is None
    if not instance.closes_zones and (centroids is None or not is_routing):
        return network
    closed = network if centroids is None else replace(network, closed=network.closed | centroids)
    names = trips.origin, trips.destination
    ends = np.array([positions(network.names, own, trips.source.name) for own in names])
    if instance.closes_zones:
        zones = [*network.zones.values(), *(() if instance.locate else np.unique(ends))]
        return replace(closed, closed=closed.closed | np.isin(range(network.node_count), zones))
    pairs = ends[:, (ends >= 0).all(axis=0) & (ends[0] != ends[1]) & (trips.amount > 0)]
    lost = cut_off(closed, *pairs)
    if not lost.any() or cut_off(network, *pairs[:, lost]).all():
        return closed
    if not closed.closed.all():
        notice(f"{network.source.name}: trips pass through the centroids, since some need to")
    return network


def with_allowed_paths(instance: Instance, common: Mapping[str, float]) -> Instance:
    """With its demand kept to the paths that its file allows, and within the limits of its own
    columns and those that are `common` to all pairs."""
    network, demand, table = instance.network, instance.demand, instance.commodities
    if instance.allowed is None and not instance.limits and not common:
        return instance
    if demand is None:
        assert table is not None
        if instance.allowed is not None:
            raise InputError(f"{network.source.name}: allowed paths are for routing, not a design")
        allowed, count = None, len(table.supply)
    else:
        allowed, count = instance.allowed and instance.allowed(network, demand), len(demand)
    for limits in (instance.limits, common):
        allowed = limited(network, allowed, count, limits)
    instance = replace(instance, allowed=None, limits={})
    if demand is None:
        return replace(instance, commodities=table and replace(table, allowed=allowed))
    return replace(instance, demand=reachable_demand(network, replace(demand, allowed=allowed)))


def dropped_pairs(network: Network, demand: Demand) -> Bools:
    """The pairs without a path, if the user has asked to leave those out. A notice names them."""
    if not network.drops_unreachable:
        return np.zeros(len(demand), bool)
    lost = unserved_pairs(network, demand) & (demand.amount > 0)
    ends = network.names[demand.origin], network.names[demand.destination]
    cause = "no path serves them" if demand.allowed is None else "no allowed path serves them"
    without(Trips(*ends, demand.amount, network.source), lost, cause)
    return lost


def reachable_demand(network: Network, demand: Demand) -> Demand:
    """The demand less its `dropped_pairs`."""
    return demand.without(dropped_pairs(network, demand))


def _reachable(network: Network, trips: Trips) -> Trips:
    origin = positions(network.names, trips.origin, trips.source.name)
    destination = positions(network.names, trips.destination, trips.source.name)
    lost = (origin < 0) | (destination < 0)
    travels = np.flatnonzero(~lost & (origin != destination) & (trips.amount > 0))
    lost[travels] = cut_off(network, origin[travels], destination[travels])
    return without(trips, lost & (trips.amount > 0), "no path serves them")


def without(trips: Trips, lost: Bools, cause: str) -> Trips:
    if lost.any():
        pairs = (f"{trips.origin[k]} -> {trips.destination[k]}" for k in np.flatnonzero(lost))
        notice(
            f"{trips.source.name}: dropped {trips.amount[lost].sum():,.9g} trips, since {cause}: "
            f"{some_of(pairs, int(lost.sum()), most=5)}"
        )
    return replace(trips, amount=np.where(lost, 0.0, trips.amount))


def design_instance(
    network: Network, trips: Trips, cost: Floats, bound: Floats | float = np.inf
) -> Instance:
    """One commodity for each trip, repeated pairs included. `cost` and `bound` are by commodity and
    link, or by link alone. A bound of zero bars the link."""
    check_design_size(len(trips.amount), network)
    origin, destination = trips.nodes(network)
    shape, commodity = (len(origin), network.link_count), np.arange(len(origin))
    supply = np.zeros((len(origin), network.node_count))
    supply[commodity, origin] += trips.amount
    supply[commodity, destination] -= trips.amount
    bound = np.broadcast_to(bound, shape)
    is_usable = (bound > 0) & (origin != destination)[:, None] & (trips.amount > 0)[:, None]
    used = np.nonzero(
        is_usable if network.closed_links is None else is_usable & ~network.closed_links
    )
    table = CommodityRecords(
        used[0], used[1], np.broadcast_to(cost, shape)[used], bound[used], supply
    )
    limits = own_limits(network, trips, commodity, len(commodity))
    return Instance(network, None, "linear", commodities=table, limits=limits)


def check_design_size(commodities: int, network: Network) -> None:
    size = commodities * max(network.link_count, network.node_count)
    check_limit(size, "commodity variables", network.source.name)


def matching(links: Network, network: Network) -> Ints:
    """The position in `network` of each of these links, or -1. Parallel links pair up in order."""
    node = positions(network.names, links.names, links.source.name)
    tail, head = node[links.tail], node[links.head]
    if np.array_equal(tail, network.tail) and np.array_equal(head, network.head):
        return np.arange(network.link_count)
    waiting = defaultdict(list)
    for link in reversed(range(network.link_count)):
        waiting[network.tail[link], network.head[link]].append(link)
    return np.array([(waiting[ends] or [-1]).pop() for ends in zip(tail, head, strict=True)], int)
