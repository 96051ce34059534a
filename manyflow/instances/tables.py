"""Instances from DataFrames or from dictionaries of arrays, with nodes named in any way."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from manyflow.arrays import Floats
from manyflow.errors import InputError
from manyflow.instances.assembly import (
    check_design_size,
    design_instance,
    implied_cost,
    named_network,
    with_coordinates,
    with_trips,
)
from manyflow.instances.names import objects
from manyflow.instances.network import Instance, Network, Source, Trips
from manyflow.instances.spellings import DEMAND, LINKS, NODES, Vocabulary


def from_tables(
    links: object,
    demand: object,
    closed_zones: Iterable[Hashable] = (),
    commodity_links: object = None,
) -> Instance:
    """Links have `tail, head` and parameters, and demand has `origin, destination, demand`."""
    network = network_of(links, Source("links"), closed_zones)
    return instance_of(network, _trips(demand), commodity_links)


def instance_of(network: Network, trips: Trips, commodity_links: object = None) -> Instance:
    if commodity_links is None:
        return with_trips(Instance(network, None, implied_cost(network.columns)), trips)
    if "fixed_cost" not in network.columns:
        raise InputError("commodity_links are for a design, whose links have a column 'fixed_cost'")
    return _design(instance_of(network, trips).network, trips, commodity_links)


def respelled(
    data: object, name: str, vocabulary: Vocabulary, chosen: Mapping[str, str], *needed: str
) -> pd.DataFrame:
    """With a copy of each known column under its usual name. The ends are renamed."""
    table = frame(data, Source(name), ())
    places = vocabulary.match(list(table.columns), chosen, name, *needed)
    known = {column: table.iloc[:, place] for column, place in places.items()}
    ends = [table.columns[places[end]] for end in vocabulary.ends]
    return table.drop(columns=ends).assign(**known)


def trips_of(demand: object, chosen: Mapping[str, str]) -> Trips:
    """From a list of pairs, a DataFrame of origins by destinations, or a dictionary by pair."""
    if isinstance(demand, Mapping | pd.Series) and len(demand) and _is_by_pair(demand.keys()):
        rows = [(*pair, amount) for pair, amount in demand.items()]
        return _trips(pd.DataFrame(rows, columns=["origin", "destination", "demand"]))
    table, source = frame(demand, Source("demand"), ()), Source("demand")
    found = DEMAND.find(list(table.columns), chosen)
    by_zone = not isinstance(table.index, pd.RangeIndex) or list(table.index) == list(table.columns)
    if by_zone and not table.empty and not found.keys() & set(DEMAND.ends):
        origins, destinations = objects(list(table.index)), objects(list(table.columns))
        cells = pd.Series(table.to_numpy(object).ravel())
        source = Source("demand", np.repeat(np.arange(len(origins)), len(destinations)), "row")
        amount = np.where(cells.isna(), 0.0, _floats(cells))
        return Trips.of_matrix(origins, destinations, amount, source)
    return _trips(respelled(table, source.name, DEMAND, chosen, "demand"))


def _is_by_pair(keys: Iterable[Hashable]) -> bool:
    return all(isinstance(key, tuple) and len(key) == 2 for key in keys)


def linked(links: object, chosen: Mapping[str, str], closed_zones: Iterable[Hashable]) -> Network:
    """The network of a table whose columns are spelled in any of the usual ways."""
    table = respelled(links, "links", LINKS, chosen)
    for name, heading in chosen.items():
        if not (name in LINKS or name in DEMAND or name in NODES):
            table[name] = frame(table, Source("links"), (), [heading])[heading]
    network = network_of(table, Source("links"), closed_zones)
    return replace(network, ids=table["link_id"].to_numpy(object) if "link_id" in table else None)


def with_nodes(network: Network, nodes: object, chosen: Mapping[str, str]) -> Network:
    table = respelled(nodes, "nodes", NODES, chosen, "node", "x", "y")
    x, y = (_floats(table[axis]) for axis in "xy")
    return with_coordinates(network, table["node"].to_numpy(object), x, y, "nodes")


def _trips(demand: object) -> Trips:
    source = Source("demand")
    table = frame(demand, source, names=("origin", "destination"), numbers=("demand",))
    origin, destination = (table[end].to_numpy(object) for end in ("origin", "destination"))
    return Trips(origin, destination, _floats(table["demand"]), source)


def network_of(links: object, source: Source, closed_zones: Iterable[Hashable] = ()) -> Network:
    table = frame(links, source, names=("tail", "head"))
    if table.empty:
        raise InputError(f"{source.name}: the table has no rows")
    ends = np.column_stack([table[end].to_numpy(object) for end in ("tail", "head")])
    # Text in a column becomes NaN, which is an error only for a cost that reads that entry.
    others = [name for name in table.columns if name not in ("tail", "head")]
    columns = {str(name): _floats(table[name]) for name in others}
    network, zones = named_network(ends.ravel(), columns, source), set(closed_zones)
    for zone in zones.difference(network.names):
        raise InputError(f"closed_zones: unknown node: {zone!r} is on no link")
    return replace(network, closed=np.array([name in zones for name in network.names]))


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
    try:
        table = pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source.name}: not a table ({error})") from None
    for column in table.columns[table.columns.duplicated()]:
        raise InputError(f"{source.name}: the column {column!r} appears twice")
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
