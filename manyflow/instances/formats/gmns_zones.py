"""GMNS demand is between zones, which may have any number of nodes. This finds their centroids."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from manyflow.arrays import Ints
from manyflow.errors import InputError
from manyflow.instances.assembly import without
from manyflow.instances.formats.sheets import Table
from manyflow.instances.names import objects, positions
from manyflow.instances.network import Network, Trips

_NOWHERE, _SEVERAL = -1, -2


def members_of(nodes: Table, row_of_node: Ints) -> dict[Hashable, list[int]]:
    """The nodes on links in each zone. Zone 0 and -1 stand for none, unless one node has them."""
    cells = nodes.cells("zone") if "zone" in nodes else []
    zoned = [row for row, cell in enumerate(cells) if cell]
    zones = nodes.sheet.names([cells[row] for row in zoned])
    zone_of = dict(zip(zoned, zones.tolist(), strict=True))
    members = defaultdict[Hashable, list[int]](list, {zone: [] for zone in zone_of.values()})
    for node, row in enumerate(row_of_node.tolist()):
        if row in zone_of:
            members[zone_of[row]].append(node)
    return {z: own for z, own in members.items() if str(z) not in ("0", "-1") or len(own) == 1}


def centroid_of(network: Network, zone: Hashable, nodes: list[int]) -> int:
    """The zone's only node, its only marked one, or the one that has its id."""
    marked = [node for node in nodes if network.closed[node]]
    namesakes = [node for node in nodes if str(network.names[node]) == str(zone)]
    single = next((some[0] for some in (nodes, marked, namesakes) if len(some) == 1), None)
    return single if single is not None else _SEVERAL if nodes else _NOWHERE


def connected(network: Network, members: dict[Hashable, list[int]]) -> Network:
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
        zones=zones,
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
        for record, end in np.argwhere(((ends == fault) & (trips.amount > 0)).T)[:1]:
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
