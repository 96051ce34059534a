"""Text as numbers, with a decimal point or a decimal comma, and marks between the thousands."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from manyflow.arrays import Floats
from manyflow.errors import InputError
from manyflow.instances.network import Source

_MISSING = frozenset({"", "-", "na", "n/a", "nan", "null", "(null)", "none"})
_MARKS = {"point": ".", "comma": ","}
_STYLES = {
    name: re.compile(
        rf"[+-]?([1-9]\d{{0,2}}([{group} ']\d{{3}})+|\d*)([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for name, mark, group in (("point", ".", ","), ("comma", ",", "."))
}


def read_numbers(
    cells: Mapping[str, Sequence[str]], source: Source, decimal: str | None, likely: str = "point"
) -> dict[str, Floats]:
    """Columns that share a decimal mark. A missing value is NaN.

    Unless `decimal` is given, any value that reads only one way decides it. `1,500` alone does
    not: it is an error unless its mark is the `likely` one.
    """
    if (decimal or likely).lower() == "point":
        with suppress(ValueError):
            return {n: np.fromiter(map(float, c), float, len(c)) for n, c in cells.items()}
    distinct = {cell for column in cells.values() for cell in column}
    readings = {style: {cell: _read(cell, style) for cell in distinct} for style in _STYLES}
    point, comma = readings.values()

    def first(which: set[str]) -> Iterator[str]:
        found = (
            (record, name, cell)
            for name, column in (cells.items() if which else ())
            for record, cell in enumerate(column)
            if cell in which
        )
        if len(faults := sorted(found)):
            record, name, cell = faults[0]
            yield f"{source.locate(record)}: {name} {cell[:40]!r}"

    unread = {style: {c for c in distinct if readings[style][c] is None} for style in _STYLES}
    for place in first(unread["point"] & unread["comma"]):
        raise InputError(f"{place} is not a number")
    style = (decimal or min(_STYLES, key=lambda style: len(unread[style]))).lower()
    for place in first(unread[style]):
        raise InputError(f"{place} is not a number with a decimal {style}, as the others are")
    if not (decimal or unread["point"] or unread["comma"]):
        style = likely
        doubtful = {c for c in distinct if _MARKS[likely] not in c and ("." in c or "," in c)}
        for place in first({cell for cell in doubtful if point[cell] != comma[cell]}):
            raise InputError(
                f"{place} could have a decimal mark or a thousands separator; "
                "say which with --decimal point or --decimal comma"
            )
    value = readings[style].__getitem__
    return {name: np.fromiter(map(value, c), float, len(c)) for name, c in cells.items()}


def _read(cell: str, style: str) -> float | None:
    cell = unicodedata.normalize("NFKC", cell)
    if cell.casefold() in _MISSING:
        return np.nan
    if _STYLES[style].fullmatch(cell):
        cell = re.sub(rf"[^\deE+\-{_MARKS[style]}]", "", cell).replace(",", ".")
    elif not cell.lstrip("+-").isalpha():
        return None
    try:
        return float(cell)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return cell.casefold() not in _MISSING and any(_read(cell, s) is not None for s in _STYLES)
