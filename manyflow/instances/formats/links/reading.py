"""Reads a table of links, with any table of nodes, and notes what it has understood."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.errors import InputError
from manyflow.instances.assembly import implied_cost, named_network
from manyflow.instances.formats.links import directions, streets, zones
from manyflow.instances.formats.links.by_commodity import by_commodity, is_by_commodity
from manyflow.instances.formats.links.roads import Roads, measured
from manyflow.instances.formats.links.table import (
    AEQUILIBRAE,
    GMNS,
    OSM,
    TEXTS,
    LinkTable,
    dialect_of,
)
from manyflow.instances.formats.links.uses import groups_of
from manyflow.instances.formats.records import Records
from manyflow.instances.names import objects, report_lookalikes
from manyflow.instances.network import Instance, Network
from manyflow.instances.notes import Column
from manyflow.instances.shapes import ends_of, shapes_of, turned
from manyflow.instances.spellings import DEMAND, LINKS, NODES, plain
from manyflow.instances.units import KPH, METRE, MINUTE, SECOND, Unit

_CONVENTIONS: Mapping[str, Mapping[str, Unit]] = {
    GMNS: {"free_flow_time": MINUTE},
    OSM: {"length": METRE, "free_speed": KPH},
    AEQUILIBRAE: {"length": METRE, "free_speed": KPH},
}
GRAPH_NODES = "the graph's nodes"
_INFORMATIVE = ("length", "free_speed")
"""Beside a time or a cost, these say nothing more."""
_COPIED = ("length", "free_flow_time", "capacity", "b", "power", "toll", "lower_bound")
_COPIED_FOR_AKCELIK = ("delay_parameter", "period")


@dataclass(frozen=True)
class Context:
    """What a table's companions say about it."""

    units: Mapping[str, Unit] = field(default_factory=dict)
    crs: str = ""
    use_groups: Mapping[str, str] = field(default_factory=dict)
    lines: Mapping[str, str] = field(default_factory=dict)
    """Well-known text, by `geometry_id`."""
    modes: Mapping[str, str] = field(default_factory=dict)
    """The name of each of AequilibraE's letters."""
    invented: Collection[str] = ()
    """The names that the reader has given to some nodes."""
    hours: float = 1.0
    """The length of the period of demand."""
    keeps_headings: bool = False
    """Whether every column is also a link column under its own heading, as a DataFrame's is."""


def read_links(links: Records, nodes: Records | None, context: Context) -> Instance:
    source, notes = links.source, links.options.notes
    dialect = dialect_of(links, nodes is not None and "zone" in nodes.match(NODES, "node"))
    links = _with_lengths(streets.with_single_values(links), context)
    links = streets.with_implied_one_ways(links) if dialect == OSM else links
    records, sides = directions.with_sides_joined(links)
    groups = groups_of(context.modes) if dialect == AEQUILIBRAE else context.use_groups
    table = LinkTable.of(records, dialect)
    if not len(table):
        raise InputError(f"{source.name}: the table has a header but no rows")
    notes.format = ", ".join(filter(None, dict.fromkeys([notes.format, dialect])))
    notes.units |= {**_CONVENTIONS.get(dialect, {}), **context.units}
    if (
        dialect == OSM
        and "free_flow_time" in table
        and table.heading("free_flow_time") == "travel_time"
    ):
        notes.units["free_flow_time"] = SECOND

    if not (kept := streets.for_cars(table, groups)).all():
        table = table.take(np.flatnonzero(kept))
    if dialect == OSM:
        streets.report_tags_against_cars(table.records)
    table, is_reversed, is_two_way = directions.directed(table, sides)
    network = named_network(table.records.ends(table.places, *LINKS.ends), {}, table.records.source)
    if links.sheet is not None or links.is_file:
        report_lookalikes(network.names, source.name)
    network = replace(
        network,
        ids=table.records.names(table.places["link_id"]) if "link_id" in table else None,
        closed_links=streets.closed_to_cars(table, groups),
        crs=context.crs,
        invented=frozenset(context.invented) or None,
    )
    network = (
        network if nodes is None else zones.placed(network, nodes, required=not _tells_more(nodes))
    )
    network = _with_shapes(network, table, context.lines, is_reversed)

    roads = Roads(table, network, is_two_way, context.hours)
    columns = table.records.options.filled(_columns(table, context, roads.columns), len(table))
    columns |= streets.barred_by_class(table, groups)
    network = replace(network, columns=_without_gaps(columns, network.closed_links))
    if is_by_commodity(table, network):
        _note_columns(table, sides, dict.fromkeys(("cost", "capacity", "total_capacity")))
        return zones.with_node_columns(by_commodity(table, network), nodes)
    _note_columns(table.without("commodity"), sides, roads.feeds)
    cost = implied_cost(columns)
    instance = Instance(network, None, cost, is_matched=True, doubt=_doubt(network, cost))
    instance = replace(instance, use_groups=groups)
    instance = zones.with_node_columns(instance, nodes)
    return zones.zoned(instance, nodes, dialect == GMNS, table.records.options)


def _with_lengths(links: Records, context: Context) -> Records:
    """With the measured lengths as a column, if the user names one that the table lacks."""
    is_wanted = "length" in map(plain, links.options.columns.values())
    if not is_wanted or links.place_of("length") is not None:
        return links
    place = links.place_of("geometry", "wkt", "geom")
    if place is None or (shapes := shapes_of(list(links.columns[place]))) is None:
        return links
    metres = measured(shapes, context.crs, links, is_needed=True)
    assert metres is not None
    cells = metres if links.sheet is None else objects([f"{own:.0f}" for own in metres])
    return links.with_column("length (m)", cells)


def _tells_more(nodes: Records) -> bool:
    """Whether a table of nodes may do without coordinates."""
    is_own = nodes.is_file or nodes.source.name == GRAPH_NODES
    is_named = nodes.options.nodes is not None or (nodes.sheet is None and not is_own)
    return (
        not is_named
        or len(nodes.match(NODES)) > 1
        or nodes.place_of("supply", "demand") is not None
    )


def _with_shapes(
    network: Network, table: LinkTable, lines: Mapping[str, str], is_reversed: Bools
) -> Network:
    """Each runs from its link's tail to its head. Their ends place the nodes, if nothing has."""
    given = list(table.records.columns[table.places["geometry"]]) if "geometry" in table else []
    shapes = shapes_of(given)
    if shapes is None and "geometry_id" in table and lines:
        shapes = shapes_of([lines.get(key) for key in table.text("geometry_id")])
    if shapes is None:
        return network
    shapes, points = turned(shapes, is_reversed), network.coordinates
    ends = ends_of(shapes)
    if points is None:
        points, known = np.full((network.node_count, 2), np.nan), np.isfinite(ends[:, 0, 0])
        points[network.head[known]], points[network.tail[known]] = ends[known, 1], ends[known, 0]
    places = np.stack([points[network.tail], points[network.head]], axis=1)
    along, against = (np.abs(own - places).sum(axis=(1, 2)) for own in (ends, ends[:, ::-1]))
    miss = np.minimum(along, against)[np.isfinite(along)]
    if len(miss) and np.median(miss) > np.nanmax(points) - np.nanmin(points):
        table.records.options.notes.remark("the geometry is far from the nodes, and is not kept")
        return network
    return replace(network, coordinates=points, shapes=turned(shapes, against < along))


def _columns(
    table: LinkTable, context: Context, derived: Mapping[str, Floats]
) -> dict[str, Floats]:
    """Further columns of numbers by heading, for a cost of the user's own, and the known ones.

    The names of the files in released sweeps depend on this very order.
    """
    records, columns = table.records, {}
    left_out = {table.places[end] for end in LINKS.ends}
    left_out |= {place for place, own in enumerate(records.header) if own == "element_id"}
    left_out |= set() if context.keeps_headings else set(table.named.values())
    for place, heading in enumerate(records.header):
        if heading and place not in left_out:
            if (values := records.numbers(place)) is not None:
                columns[heading] = values
            elif context.keeps_headings:
                columns[heading] = np.full(len(table), np.nan)
    measures = {name: measure.values for name, measure in table.measures.items()}
    if table.dialect != GMNS:
        columns |= {name: measures[name] for name in table.named if name in measures}
        columns |= {name: measures[name] for name in _COPIED if name in measures}
    if context.keeps_headings:
        for name in filter(TEXTS.__contains__, table.named):
            values = records.numbers(table.named[name])
            columns[name] = np.full(len(table), np.nan) if values is None else values
    columns |= derived
    columns |= {n: measures[n] for n in ("lower_bound", *_COPIED_FOR_AKCELIK) if n in measures}
    keys = [plain(heading) for heading in records.header]
    for name, heading in records.options.columns.items():
        if name in measures and table.dialect != GMNS:
            columns.setdefault(name, measures[name])
        elif not (name in table or name in TEXTS or name in DEMAND or name in NODES):
            found = records.numbers(keys.index(plain(heading))) if plain(heading) in keys else None
            if found is None:
                raise InputError(
                    f"{records.source.name}: no column of numbers {heading!r}; they are "
                    f"{', '.join(columns)}"
                )
            columns[name] = found
    if table.dialect != GMNS:  # A fill is for the gaps of a column, whatever its heading.
        columns |= {name: measures[name] for name in records.options.fill if name in measures}
    if "background" in measures and np.nan_to_num(measures["background"]).any():
        columns["background"] = np.nan_to_num(measures["background"], posinf=np.inf)
    if "lower_bound" in columns:
        columns["lower_bound"] = np.nan_to_num(columns["lower_bound"])
        records.source.check(columns["lower_bound"], "lower_bound")
    return columns


def _without_gaps(columns: dict[str, Floats], closed_links: Bools | None) -> dict[str, Floats]:
    """A link that carries no cars need not have their capacity and time."""
    if closed_links is None:
        return columns
    gaps = {
        name: closed_links & ~(columns[name] > 0)
        for name in ("capacity", "free_flow_time")
        if name in columns
    }
    return columns | {name: np.where(gap, 1.0, columns[name]) for name, gap in gaps.items()}


def _doubt(network: Network, cost: str) -> str:
    numeric = {name for name, column in network.columns.items() if not np.isnan(column).all()}
    if cost != "kleinrock" or not (unused := numeric - {"capacity", "fixed_delay", *TEXTS}):
        return ""
    return (
        f"{network.source.name}: no column is a time or a cost, so the cost is kleinrock; if "
        f"{min(unused)!r} or another is one, say so with --column free_flow_time=HEADING"
    )


def _note_columns(
    table: LinkTable, sides: Mapping[int, tuple[int, int]], feeds: Mapping[str, str | None]
) -> None:
    records = table.records
    keys = [plain(heading) for heading in records.header]
    chosen = {
        keys.index(plain(h)): n for n, h in records.options.columns.items() if plain(h) in keys
    }
    meanings = {place: n for place, n in chosen.items() if not (n in DEMAND or n in NODES)}
    meanings |= {place: name for name, place in table.places.items()}
    joined = {side: place for place, pair in sides.items() for side in pair}
    for place, heading in enumerate(records.header):
        if not heading or place in sides:
            continue
        meaning = meanings.get(joined.get(place, place), "")
        fed = None if meaning in (*LINKS.ends, *TEXTS) else feeds.get(meaning, meaning or heading)
        if not meaning:
            matters = records.looks_meaningful(place)
        elif meaning == "lanes":
            matters = records.varies(place) and "total_capacity" not in table
        else:
            matters = bool(fed) and meaning not in _INFORMATIVE and not records.is_zero(place)
        records.options.notes.columns.append(Column("links", heading, meaning, fed, matters))
