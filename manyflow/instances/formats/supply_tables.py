"""Supplies from a table by node, whose columns say which sign is a source's."""

from collections.abc import Mapping

import numpy as np

from manyflow.errors import InputError
from manyflow.instances.formats.records import Records
from manyflow.instances.formats.rows import Rows
from manyflow.instances.network import Supplies
from manyflow.instances.spellings import SUPPLIES

_SIGNS = {"supply": 1, "amount": 1, "demand": -1}
_VERBS = {1: "sent", -1: "taken"}


def amount_columns(found: Mapping[str, object]) -> list[str]:
    """Among those of `SUPPLIES` that a header has. A mere `amount` counts only on its own."""
    return [name for name in ("supply", "demand") if name in found] or ["amount"] * (
        "amount" in found
    )


def listed_supplies(records: Records) -> Supplies:
    places = records.match(SUPPLIES, "node")
    places = {n: p for n, p in places.items() if n not in _SIGNS or n in amount_columns(places)}
    if not len(records):
        raise InputError(f"{records.source.name}: the table has no rows")
    records.note("supplies", places)
    records, places = _by_commodity(records, places)
    amount, unit, said = np.zeros(len(records)), None, []
    for name, (values, own) in records.measures(
        {n: places[n] for n in amount_columns(places)}
    ).items():
        is_read = np.isfinite(values) | records.is_empty(places[name])
        records.source.require(is_read, f"{name} is not a finite number")
        amount, unit = amount + _SIGNS[name] * np.nan_to_num(values), unit or own
        said.append(f"a positive {records.header[places[name]]!r} is {_VERBS[_SIGNS[name]]}")
    commodity = (
        records.ends(places, "commodity") if "commodity" in places else np.full(len(records), None)
    )
    sign = " and ".join(said) + (
        " by its node" if len(said) > 1 else " by its node, and a negative one the reverse"
    )
    return Supplies(commodity, records.ends(places, "node"), amount, records.source, sign, unit)


def _by_commodity(records: Records, places: dict[str, int]) -> tuple[Records, dict[str, int]]:
    """A graph's node may have a dictionary by commodity. It then gets a row for each."""
    columns = {name: records.columns[places[name]] for name in amount_columns(places)}
    if not any(isinstance(cell, Mapping) for column in columns.values() for cell in column):
        return records, places
    rows, origins = Rows(), []
    for name, column in columns.items():
        is_read = np.array([cell is None or isinstance(cell, Mapping) for cell in column])
        records.source.require(is_read, f"{name} is not by commodity, as that of other nodes is")
        for row, (node, cell) in enumerate(
            zip(records.columns[places["node"]], column, strict=True)
        ):
            for commodity, amount in (cell or {}).items():
                rows.add({"commodity": commodity, "node": node, name: amount})
                origins.append(row)
    listed = rows.records(records.source.take(np.array(origins)), records.options, records.is_file)
    return listed, {name: place for place, name in enumerate(listed.header)}
