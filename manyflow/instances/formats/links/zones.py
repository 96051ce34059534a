"""What a table of nodes adds: coordinates, centroids and, in GMNS, the zones of the demand."""

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from manyflow.arrays import Bools, Ints, first_true
from manyflow.errors import InputError, choose, notice
from manyflow.instances.assembly import with_coordinates, without
from manyflow.instances.formats.records import Records
from manyflow.instances.formats.supply_tables import amount_columns, listed_supplies
from manyflow.instances.names import objects, positions
from manyflow.instances.network import Instance, Network, Trips
from manyflow.instances.options import Options
from manyflow.instances.spellings import NODES, SUPPLIES

_NOWHERE, _SEVERAL = -1, -2
_ZONINGS = {name: name for name in ("centroids", "nodes", "connect")}


def placed(network: Network, nodes: Records, required: bool = True) -> Network:
    """With the coordinates in a table of nodes."""
    places = nodes.match(NODES, "node")
    if not ("x" in places and "y" in places):
        if required:
            raise InputError(f"{nodes.source.name}: no columns x and y; see --column x=HEADING")
        return network
    x, y = (axis.values for axis in nodes.measures({a: places[a] for a in "xy"}).values())
    return with_coordinates(network, nodes.names(places["node"]), x, y, nodes.source.name)


def with_node_columns(instance: Instance, nodes: Records | None) -> Instance:
    """With the capacities of the nodes, and their supplies in case there is no other demand."""
    if nodes is None:
        return instance
    network, places, notes = instance.network, nodes.match(NODES, "node"), nodes.options.notes
    if amount_columns(found := SUPPLIES.find(nodes.header, nodes.options.columns)) != ["amount"] * (
        "amount" in found
    ):
        instance = replace(instance, supplies=partial(listed_supplies, nodes))
    nodes.note("nodes", {name: place for name, place in places.items() if name != "zone"})
    if (place := places.get("node_capacity")) is None or nodes.is_zero(place):
        return instance
    (values, unit), is_empty = (
        nodes.measures({"node_capacity": place})["node_capacity"],
        nodes.is_empty(place),
    )
    nodes.source.check(np.where(is_empty | (values == np.inf), 0, values), "capacity")
    most = np.full(network.node_count + 1, np.inf)  # The last is for unused nodes.
    at = positions(network.names, nodes.names(places["node"]), nodes.source.name)
    np.fmin.at(most, at, values * notes.factor_of_demand(unit, nodes.source.name))
    notice(
        f"{nodes.source.name}: a node's {nodes.header[place]!r} limits what enters it, and "
        "what leaves it"
    )
    return replace(instance, network=replace(network, node_capacity=most[:-1]))


def zoned(instance: Instance, nodes: Records | None, is_gmns: bool, options: Options) -> Instance:
    """In GMNS the demand is between zones. Elsewhere it is between nodes, unless the user says."""
    network = instance.network
    zoning = choose(_ZONINGS, options.zones or ("centroids" if is_gmns else "nodes"), "--zones")
    if nodes is None:
        if options.zones is not None and zoning != "nodes":
            raise InputError(f"{network.source.name}: --zones {zoning} needs a table of --nodes")
        return instance
    places = nodes.match(NODES, "node")
    row = positions(nodes.names(places["node"]), network.names, network.source.name)
    if (
        link := first_true(is_gmns & (np.minimum(row[network.tail], row[network.head]) < 0))
    ) is not None:
        raise InputError(
            f"{network.source.locate(link)}: unknown node on {network.describe(link)}: "
            f"it is not in {nodes.source.name}"
        )

    def marked(name: str, pattern: str) -> Bools:
        cells = nodes.text(places[name]) if name in places else [""] * len(nodes)
        return np.array([*(bool(re.search(pattern, cell, re.I)) for cell in cells), False])[row]

    is_typed = marked("node_type", "centroid")
    is_flagged = marked("is_centroid", r"^(1([.,]0+)?|true|yes|t|y)$")
    network = replace(network, closed=is_typed & is_gmns)
    members = _members(nodes, places, row)
    presumed = is_flagged | (is_typed & (not is_gmns))
    if is_gmns and not (is_typed | is_flagged).any():
        every = np.arange(network.node_count)
        is_passable = np.isin(every, network.tail) & np.isin(every, network.head)
        presumed = _listed_first(network, members, row) & is_passable
    instance = replace(instance, network=network, centroids=presumed if presumed.any() else None)
    if zoning != "nodes":
        nodes.note("nodes", places)
    if zoning == "nodes":
        is_own = all(
            [str(zone)] == [str(network.names[n]) for n in own]
            for zone, own in members.items()
            if own
        )
        if options.zones is None and not is_own:
            notice(f"{nodes.source.name}: demand is read as between nodes, not zones; see --zones")
        return instance
    if not members:
        notice(f"{nodes.source.name}: no node has a zone_id, so demand is read as between nodes")
        return instance
    if zoning == "connect":
        network = connected(network, members, options.fill)
        instance = replace(instance, centroids=None) if network.zones else instance
    centroids = {
        zone: network.zones.get(zone, centroid_of(network, is_typed | is_flagged, zone, own))
        for zone, own in members.items()
    }
    network = replace(network, zones={zone: at for zone, at in centroids.items() if at >= 0})
    return replace(instance, network=network, locate=partial(locate, network, centroids))


def _members(nodes: Records, places: Mapping[str, int], row: Ints) -> dict[Hashable, list[int]]:
    """The nodes on links in each zone. Zone 0 and -1 stand for none, unless one node has them."""
    if "zone" not in places:
        return {}
    zoned = np.flatnonzero(~nodes.is_empty(places["zone"]))
    zones = nodes.take(zoned).names(places["zone"]).tolist()
    zones = [int(z) if isinstance(z, float) and z.is_integer() else z for z in zones]
    zone_of = dict(zip(zoned.tolist(), zones, strict=True))
    members = defaultdict[Hashable, list[int]](list, {zone: [] for zone in zone_of.values()})
    for node, own in enumerate(row.tolist()):
        if own in zone_of:
            members[zone_of[own]].append(node)
    return {z: own for z, own in members.items() if str(z) not in ("0", "-1") or len(own) == 1}


def _listed_first(network: Network, members: Mapping[Hashable, list[int]], row: Ints) -> Bools:
    """DTALite and GMNS Plus list the centroids before the other nodes, each with its zone's id."""
    is_zone = np.zeros(network.node_count, bool)
    for zone, own in members.items():
        if any(str(network.names[node]) != str(zone) for node in own):
            return np.zeros_like(is_zone)
        is_zone[own] = True
    return is_zone & (
        row[is_zone].max(initial=-1) < row[~is_zone].min(initial=len(row) + row.max())
    )


def centroid_of(network: Network, is_marked: Bools, zone: Hashable, nodes: list[int]) -> int:
    """The zone's only node, its only marked one, or the one that has its id."""
    marked = [node for node in nodes if is_marked[node]]
    namesakes = [node for node in nodes if str(network.names[node]) == str(zone)]
    single = next((some[0] for some in (nodes, marked, namesakes) if len(some) == 1), None)
    return single if single is not None else _SEVERAL if nodes else _NOWHERE


def connected(
    network: Network, members: dict[Hashable, list[int]], fill: Mapping[str, float]
) -> Network:
    """With a new centroid for each zone of several nodes, and free links to and from them all."""
    wide = {zone: own for zone, own in members.items() if len(own) > 1}
    if not wide:
        return network
    zones = {zone: node for node, zone in enumerate(wide, network.node_count)}
    inner = np.concatenate(list(wide.values()))
    centre = np.repeat(list(zones.values()), [len(own) for own in wide.values()])
    count, coordinates = 2 * len(inner), network.coordinates
    if coordinates is not None:
        coordinates = np.vstack([coordinates, *(coordinates[own].mean(0) for own in wide.values())])
    longer = network.take(np.r_[: network.link_count, np.zeros(count, int)])
    free = {"capacity": network.columns["capacity"].max() * network.link_count}
    free |= {name: fill[name] for name in ("lanes", "free_speed") if name in fill}
    is_inner = np.isin(np.arange(network.node_count), inner)
    return replace(
        longer,
        names=objects(network.names.tolist() + [f"zone {zone}" for zone in wide]),
        tail=np.r_[network.tail, centre, inner].astype(np.int32),
        head=np.r_[network.head, inner, centre].astype(np.int32),
        columns={n: np.r_[c, np.full(count, free.get(n, 0.0))] for n, c in network.columns.items()},
        closed=np.r_[network.closed & ~is_inner, np.ones(len(wide), bool)],
        ids=None if network.ids is None else objects(network.ids.tolist() + ["connector"] * count),
        coordinates=coordinates,
        closed_links=None
        if network.closed_links is None
        else np.r_[network.closed_links, np.zeros(count, bool)],
        shapes=None if network.shapes is None else np.r_[network.shapes, np.full(count, None)],
        zones=zones,
        node_capacity=None
        if (own := network.node_capacity) is None
        else np.r_[own, np.full(len(wide), np.inf)],
    )


def locate(network: Network, centroids: dict[Hashable, int], trips: Trips, drop: bool) -> Trips:
    """Trips between zones as trips between their centroids."""
    nodes = np.array([*centroids.values(), _NOWHERE])
    zones = np.stack([trips.origin, trips.destination])
    places = positions(objects(list(centroids)), zones.ravel(), trips.source.name)
    ends = nodes[places].reshape(2, -1)
    if drop:
        lost = (ends == _NOWHERE).any(axis=0) & (trips.amount > 0)
        trips = without(trips, lost, "a zone has no node")
    for fault in (_NOWHERE, _SEVERAL):
        if len(faults := np.argwhere(((ends == fault) & (trips.amount > 0)).T)):
            record, end = faults[0]
            where = f"{trips.source.locate(record)}: zone {zones[end, record]}"
            if fault == _SEVERAL:
                raise InputError(
                    f"{where} has several nodes, and no centroid on a link; join each zone to all "
                    "of its nodes with --zones connect"
                )
            raise InputError(
                f"{where} is the zone_id of no node on a link. If the demand is between nodes, "
                "use --zones nodes; to leave such trips out, use --drop-unreachable"
            )
    origin, destination = network.names[ends.clip(0)]
    return replace(trips, origin=origin, destination=destination)
