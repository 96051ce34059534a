"""C/D pairs: a headerless file of links, and another of demand."""

import numpy as np

from manyflow.instances.formats import tabular
from manyflow.instances.formats.text import Row, TextFile, is_number
from manyflow.instances.network import Instance, Trips, numbered_network


def is_network(file: TextFile) -> bool:
    return _mostly_has(file, fields=4)


def is_trips(file: TextFile) -> bool:
    return _mostly_has(file, fields=3)


def _mostly_has(file: TextFile, fields: int) -> bool:
    """A few bad lines should not hide the format: the reader has a better message for them."""
    if tabular.is_unknown_table(file) or tabular.is_trips(file) or tabular.is_nodes(file):
        return False
    rows = file.head.rows()[:20]
    fitting = sum(len(row.fields) == fields and is_number(row.fields[0]) for row in rows)
    return fitting > 0 and 2 * fitting >= len(rows)


def read_network(file: TextFile) -> Instance:
    rows = file.rows()
    order = ["cost", "capacity"] if file.options.cost_first else ["capacity", "cost"]
    columns = file.table(rows, ["tail", "head", *order])
    return Instance(numbered_network(columns, file.source(rows)), None, "linear")


def read_trips(file: TextFile) -> Trips:
    return trips_in(file, file.rows())


def trips_in(file: TextFile, rows: list[Row]) -> Trips:
    origin, destination, amount = file.table(rows, ["origin", "destination", "demand"]).values()
    return Trips(origin.astype(np.int64), destination.astype(np.int64), amount, file.source(rows))
