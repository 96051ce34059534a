"""Instances from DataFrames or from dictionaries of arrays, with nodes named in any way."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from manyflow.arrays import Floats
from manyflow.errors import InputError
from manyflow.instances.assembly import (
    check_design_size,
    design_instance,
    named_network,
    with_allowed_paths,
    with_trips,
)
from manyflow.instances.demand_tables import demand_of, trips_of
from manyflow.instances.formats.graphs import records_of
from manyflow.instances.formats.links.reading import Context, read_links
from manyflow.instances.formats.records import Records, as_frame
from manyflow.instances.loading import settled
from manyflow.instances.network import Instance, Network, Source, Supplies, Trips
from manyflow.instances.options import Options
from manyflow.instances.path_limits import common_limits
from manyflow.instances.supplies import with_supplies


class GivenGraph(NamedTuple):
    """Marks a NetworkX graph, which stands for the tables of links and nodes."""

    graph: object


def from_tables(
    links: object,
    demand: object,
    closed_zones: Iterable[Hashable] = (),
    options: Options | None = None,
) -> Instance:
    """Links have `tail, head` and parameters, and demand has `origin, destination, demand`."""
    options = options or Options(has_cost=True)
    instance = linked(links, None, closed_zones, options)
    return with_trips(instance, trips_of(demand, options))


def linked(
    links: object, nodes: object, closed_zones: Iterable[Hashable], options: Options
) -> Instance:
    """Still without its demand."""
    if isinstance(links, GivenGraph):
        records, own = records_of(links.graph, options)
    else:
        records, own = Records.of_frame(links, "links", options), None
    options.notes.format = "graph" if isinstance(links, GivenGraph) else "table"
    own = own if nodes is None else Records.of_frame(nodes, "nodes", options)
    instance = settled(read_links(records, own, Context(keeps_headings=True)), options)
    network, zones = instance.network, set(closed_zones)
    if isinstance(links, GivenGraph):  # That was said for the graph, and is none of its attributes.
        columns = {name: own for name, own in network.columns.items() if name != "two_way"}
        network = replace(network, columns=columns)
    for zone in zones.difference(network.names):
        raise InputError(f"closed_zones: unknown node: {zone!r} is on no link")
    closed = network.closed | np.array([name in zones for name in network.names])
    return replace(instance, network=replace(network, closed=closed))


def with_demand(
    instance: Instance, demand: object, options: Options, commodity_links: object = None
) -> Instance:
    """Without `demand`, the nodes must have supplies."""
    if demand is None and instance.supplies is None:
        raise InputError("there is no demand: give a table of it, or give the nodes a demand")
    trips = (
        instance.supplies() if demand is None and instance.supplies else demand_of(demand, options)
    )
    instance = replace(instance, network=replace(instance.network, files=tuple(options.files)))
    if isinstance(trips, Supplies):
        whole = with_supplies(instance, trips, options, commodity_links)
    elif commodity_links is None:
        whole = with_trips(instance, trips, options.drop_unreachable)
    elif "fixed_cost" in instance.network.columns:
        network = with_trips(instance, trips, options.drop_unreachable).network
        whole = _design(network, trips, commodity_links)
    else:
        raise InputError(
            "commodity_links are for a design, whose links have a column 'fixed_cost', or for "
            "supplies"
        )
    common = common_limits(whole.network, options.max_hops, options.path_limits)
    return with_allowed_paths(whole, common)


def network_of(links: object, source: Source) -> Network:
    """Of a table that the library has put together, with `tail`, `head` and parameters."""
    table = frame(links, source, names=("tail", "head"))
    if table.empty:
        raise InputError(f"{source.name}: the table has no rows")
    ends = np.column_stack([table[end].to_numpy(object) for end in ("tail", "head")])
    others = [name for name in table.columns if name not in ("tail", "head")]
    return named_network(ends.ravel(), {str(name): _floats(table[name]) for name in others}, source)


def _design(network: Network, trips: Trips, commodity_links: object) -> Instance:
    """`commodity_links` gives some commodities their own `cost` or `bound` on some links."""
    check_design_size(len(trips.amount), network)
    shape = (len(trips.amount), network.link_count)
    tables = {
        "cost": np.tile(network.columns["cost"], (shape[0], 1)),
        "bound": np.full(shape, np.inf),
    }
    source = Source("commodity_links")
    table = frame(commodity_links, source, names=("commodity", "link"))
    for name, count in zip(("commodity", "link"), shape, strict=True):
        known = table[name].isin(range(count)).to_numpy()
        source.require(known, f"{name} must be from 0 to {count - 1}")
    for name in tables.keys() & set(table.columns):
        values, given = _floats(table[name]), table[name].notna().to_numpy()
        source.check(np.where(given & (values != np.inf), values, 0), name)
        place = tuple(table[column].to_numpy(int)[given] for column in ("commodity", "link"))
        tables[name][place] = values[given]
    return design_instance(network, trips, tables["cost"], tables["bound"])


def frame(
    data: object, source: Source, names: Sequence[str], numbers: Sequence[str] = ()
) -> pd.DataFrame:
    table = as_frame(data, source)
    for column in (*names, *numbers):
        if column not in table:
            found = ", ".join(map(str, table.columns)) or "none"
            raise InputError(f"{source.name}: no column {column!r}; its columns are {found}")
    for column in names:
        source.require(table[column].notna().to_numpy(), f"{column} is missing")
    return table


def amounts(table: pd.DataFrame, name: str, source: Source, default: float | None = None) -> Floats:
    """A column of numbers that are not negative. An empty cell, or no column, is the default."""
    if default is None:
        values = _floats(frame(table, source, (), [name])[name])
    else:
        column = table[name] if name in table else pd.Series(np.nan, table.index)
        values = np.where(column.isna(), default, _floats(column))
    source.check(values, name)
    return values


def _floats(column: pd.Series) -> Floats:
    return pd.to_numeric(column, errors="coerce").to_numpy(float, copy=True, na_value=np.nan)
