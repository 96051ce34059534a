"""Demand from a file, a list of pairs, a matrix, a dictionary by pair, or a table of supplies."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from manyflow.errors import InputError
from manyflow.filenames import as_path
from manyflow.instances.formats.records import Records, as_frame
from manyflow.instances.formats.registry import identify
from manyflow.instances.formats.supply_tables import amount_columns, listed_supplies
from manyflow.instances.formats.tabular import listed_trips, without_dashes
from manyflow.instances.formats.text import TextFile
from manyflow.instances.names import objects
from manyflow.instances.network import Source, Supplies, Trips
from manyflow.instances.options import Options
from manyflow.instances.spellings import DEMAND, SUPPLIES

if TYPE_CHECKING:
    import pandas as pd


def demand_of(demand: object, options: Options) -> Trips | Supplies:
    import pandas as pd

    if isinstance(demand, str | os.PathLike):
        file = TextFile(as_path(demand), options)
        return identify(file, "demand").read(file)
    if isinstance(demand, Mapping | pd.Series) and len(demand) and _is_by_pair(demand.keys()):
        rows = [(*pair, amount) for pair, amount in demand.items()]
        table = pd.DataFrame(rows, columns=["origin", "destination", "demand"])
        return listed_trips(Records.of_frame(table, "demand", replace(options, columns={})))
    table = as_frame(demand, Source("demand"))
    found, of_nodes = (own.find(list(table.columns), options.columns) for own in (DEMAND, SUPPLIES))
    has_labels = not table.empty and (table.columns[0] == "Unnamed: 0" or _has_labels(table))
    has_ends = found.keys() & set(DEMAND.ends)
    if not has_ends and "node" in of_nodes and amount_columns(of_nodes):
        return listed_supplies(Records.of_frame(table, "demand", options))
    if not has_labels or (has_ends and "demand" in found):
        return listed_trips(Records.of_frame(table, "demand", options))
    if table.columns[0] == "Unnamed: 0":  # As pandas reads an empty corner.
        table = table.set_index(table.columns[0])
    origins, destinations = objects(list(table.index)), objects(list(table.columns))
    cells = pd.Series(table.to_numpy(object).ravel())
    cells = cells.map(lambda cell: without_dashes(cell) if isinstance(cell, str) else cell)
    source = Source("demand", np.repeat(np.arange(len(origins)), len(destinations)), "row")
    amount = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    return Trips.of_matrix(origins, destinations, np.where(cells.isna(), 0.0, amount), source)


def trips_of(demand: object, options: Options) -> Trips:
    """For a use that needs origins and destinations."""
    if isinstance(found := demand_of(demand, options), Supplies):
        raise InputError(f"{found.source.name}: this needs origins and destinations, not supplies")
    return found


def _is_by_pair(keys: Iterable[Hashable]) -> bool:
    return all(isinstance(key, tuple) and len(key) == 2 for key in keys)


def _has_labels(table: pd.DataFrame) -> bool:
    """Whether its rows are named as those of a matrix are."""
    is_square = list(map(str, table.index)) == list(map(str, table.columns))
    return is_square or list(table.index) != list(range(len(table)))
