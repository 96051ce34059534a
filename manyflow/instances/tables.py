"""Instances from DataFrames or from dictionaries of arrays, with nodes named in any way."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from manyflow.errors import InputError
from manyflow.instances.canad import design_instance
from manyflow.instances.network import Instance, Network, Source, Trips


def from_tables(
    links: Any, demand: Any, closed_zones: Iterable[Hashable] = (), commodity_links: Any = None
) -> Instance:
    """Links have `tail, head` and parameters, and demand has `origin, destination, demand`."""
    network = network_of(links, Source("links"), closed_zones)
    columns, closed = network.columns, network.closed
    source = Source("demand")
    table = frame(demand, source, names=("origin", "destination"), numbers=("demand",))
    origin, destination = (table[end].to_numpy(object) for end in ("origin", "destination"))
    trips = Trips(origin, destination, _floats(table["demand"]), source)
    if "fixed_cost" in columns:
        if closed.any():
            raise InputError("closed_zones are for routing; in a design, bar their links instead")
        return _design(network, trips, commodity_links)
    if commodity_links is not None:
        raise InputError("commodity_links are for a design, whose links have a column 'fixed_cost'")
    return Instance(network, trips.on(network), _implied_cost(columns))


def network_of(links: Any, source: Source, closed_zones: Iterable[Hashable] = ()) -> Network:
    table = frame(links, source, names=("tail", "head"))
    if table.empty:
        raise InputError(f"{source.name}: the table has no rows")
    ends = np.column_stack([table[end].to_numpy(object) for end in ("tail", "head")])
    nodes, names = pd.factorize(ends.ravel())
    tail, head = np.ascontiguousarray(nodes.reshape(-1, 2).T, dtype=np.int32)
    zones = set(closed_zones)
    for zone in zones.difference(names):
        raise InputError(f"closed_zones: unknown node: {zone!r} is on no link")
    # Text in a column becomes NaN, which is an error only for a cost that reads that entry.
    columns = {
        str(name): _floats(table[name]) for name in table.columns if name not in ("tail", "head")
    }
    closed = np.array([name in zones for name in names])
    return Network(names, tail, head, columns, closed, source)


def _design(network: Network, trips: Trips, commodity_links: Any) -> Instance:
    """`commodity_links` gives some commodities their own `cost` or `bound` on some links."""
    for name in ("cost", "capacity"):
        if name not in network.columns:
            raise InputError(f"links: a design needs a column {name!r}")
        network.source.check(network.columns[name], name)
    shape = (len(trips.amount), network.link_count)
    tables = {
        "cost": np.tile(network.columns["cost"], (shape[0], 1)),
        "bound": np.full(shape, np.inf),
    }
    if commodity_links is not None:
        source = Source("commodity_links")
        table = frame(commodity_links, source, names=("commodity", "link"))
        for name, count in zip(("commodity", "link"), shape, strict=True):
            for row in np.flatnonzero(~table[name].isin(range(count)))[:1]:
                raise InputError(f"{source.locate(row)}: {name} must be from 0 to {count - 1}")
        for name in tables.keys() & set(table.columns):
            values, given = _floats(table[name]), table[name].notna().to_numpy()
            source.check(np.where(given & (values != np.inf), values, 0), name)
            place = tuple(table[column].to_numpy(int)[given] for column in ("commodity", "link"))
            tables[name][place] = values[given]
    return design_instance(network, trips, tables["cost"], tables["bound"])


def frame(
    data: Any, source: Source, names: Sequence[str], numbers: Sequence[str] = ()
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
        for row in np.flatnonzero(table[column].isna())[:1]:
            raise InputError(f"{source.locate(row)}: {column} is missing")
    return table


def amounts(table: pd.DataFrame, name: str, source: Source, default: float | None = None) -> Any:
    """A column of numbers that are not negative. An empty cell, or no column, is the default."""
    if default is None:
        values = _floats(frame(table, source, (), [name])[name])
    else:
        column = table[name] if name in table else pd.Series(np.nan, table.index)
        values = np.where(column.isna(), default, _floats(column))
    source.check(values, name)
    return values


def _floats(column: pd.Series) -> Any:
    return pd.to_numeric(column, errors="coerce").to_numpy(float, copy=True, na_value=np.nan)


def _implied_cost(columns: Iterable[str]) -> str:
    signs = {"free_flow_time": "bpr", "a0": "polynomial", "a1": "polynomial", "cost": "linear"}
    return next((cost for column, cost in signs.items() if column in columns), "kleinrock")
