"""A table by columns, whether it was a file, a sheet, a DataFrame or the edges of a graph."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from manyflow.arrays import Floats, Ints, Names
from manyflow.errors import InputError
from manyflow.instances.formats.sheets import Sheet, Table
from manyflow.instances.formats.text import is_number, read_numbers
from manyflow.instances.names import objects, read_names
from manyflow.instances.network import Source
from manyflow.instances.notes import Column
from manyflow.instances.options import Options
from manyflow.instances.spellings import Vocabulary, plain, words_of
from manyflow.instances.units import Unit, split_cells, split_heading

if TYPE_CHECKING:
    import pandas as pd

_AMOUNTS = ("traffic", "bit rate", "mass")
_DIMENSIONS = {
    "length": ("length",),
    "free_speed": ("speed",),
    **dict.fromkeys(("free_flow_time", "penalty", "period"), ("time",)),
    **dict.fromkeys(("capacity", "lane_capacity", "total_capacity", "node_capacity"), _AMOUNTS),
    **dict.fromkeys(("lower_bound", "demand", "supply", "amount", "background"), _AMOUNTS),
}
BEARS_ON_THE_ANSWER = re.compile(
    r"(?<![a-z])(costs?|prices?|fares?|tolls?|tariffs?|fees?|charges?|revenue|profit|weights?|"
    r"cap|capacit\w*|throughput|bandwidth|ub|lb|upper|lower|max\w*|min(imum|flow)?|limits?|bounds?|"
    r"times?|delays?|latency|impedance|penalt\w*|dir|direction|one.?way|closed|closures?|ban(ned)?|"
    r"barred|prohibit\w*|restrict\w*|allowed|available|active|enabled|commodity|products?|modes?|"
    r"class(es)?|vehicle.?type|agent.?type|purpose|priority|scenario|probability|preload|background|"
    r"plf|phf\d*|pc[eu]|occupancy|vot|factor|multiplier|scale|gain|loss(es)?|efficiency|periods?|"
    r"duration|centroid|slope|elasticity|trips|demand|supply|inflow|production|volume|trucks?)(?![a-z])"
)
_ONLY_DESCRIBES = re.compile(
    r"(ref|obs|observed)[\W_]|dir.?flag|(road|func\w*|f).?class|max.?speed"
)


class Measure(NamedTuple):
    values: Floats
    unit: Unit | None


@dataclass(frozen=True)
class Records:
    header: Sequence[str]
    columns: Sequence[np.ndarray]
    source: Source
    options: Options
    sheet: Sheet | None = None
    """With it, every cell is text that someone typed."""
    is_file: bool = False
    """Whether its names come from a file that has types, where 3 and "3" are still one name."""

    @classmethod
    def of_table(cls, table: Table) -> Records:
        columns = [objects(table.cells(place)) for place in range(len(table.header))]
        return cls(table.header, columns, table.source, table.sheet.options, table.sheet)

    @classmethod
    def of_sheet(cls, sheet: Sheet, vocabulary: Vocabulary, *needed: str) -> Records:
        return cls.of_table(sheet.table(vocabulary, *needed))

    @classmethod
    def of_frame(cls, data: object, name: str, options: Options) -> Records:
        table = as_frame(data, source := Source(name))

        def cells(column: pd.Series) -> np.ndarray:
            if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
                return column.to_numpy()
            own = column.to_numpy(object, copy=True)
            own[column.isna().to_numpy()] = None
            return own

        columns = [cells(table.iloc[:, place]) for place in range(table.shape[1])]
        return cls(list(map(str, table.columns)), columns, source, options)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def match(self, vocabulary: Vocabulary, *needed: str) -> dict[str, int]:
        return vocabulary.match(self.header, self.options.columns, self.source.name, *needed)

    def take(self, rows: Ints) -> Records:
        columns = [column[rows] for column in self.columns]
        return replace(self, columns=columns, source=self.source.take(rows))

    def with_column(self, heading: str, column: np.ndarray) -> Records:
        """In place of any with that heading."""
        place = self.header.index(heading) if heading in self.header else len(self.header)
        header, columns = list(self.header), list(self.columns)
        header[place : place + 1], columns[place : place + 1] = [heading], [column]
        return replace(self, header=header, columns=columns)

    def place_of(self, *keys: str) -> int | None:
        """That of the first column whose `plain` heading is one of these."""
        return next((i for i, heading in enumerate(self.header) if plain(heading) in keys), None)

    def without_nan(self) -> Records:
        """GMNS may write a missing value as NaN."""
        if self.sheet is None:
            return self
        return replace(self, columns=[np.where(own == "NaN", "", own) for own in self.columns])

    def text(self, place: int) -> list[str]:
        """A missing value is empty."""
        cells = self.columns[place].tolist()
        return cells if self.sheet is not None else list(map(as_text, cells))

    def is_empty(self, place: int) -> np.ndarray:
        column = self.columns[place]
        if column.dtype.kind != "O":
            return np.isnan(column)
        return np.array(
            [cell is None or (isinstance(cell, str) and not cell) for cell in column], bool
        )

    def names(self, *places: int) -> Names:
        """Those of the first row, then those of the second, and so on."""
        cells = np.column_stack([self.columns[place].astype(object) for place in places]).ravel()
        if self.sheet is not None:
            return self.sheet.names(cells.tolist())
        return read_names(list(map(as_text, cells.tolist()))) if self.is_file else cells

    def ends(self, places: Mapping[str, int], *ends: str) -> Names:
        """Names that every row must have."""
        for end in ends if self.sheet is None else ():
            self.source.require(~self.is_empty(places[end]), f"{end} is missing")
        return self.names(*(places[end] for end in ends))

    def numbers(self, place: int) -> Floats | None:
        """Of a column that is not known: None unless it holds numbers."""
        if self.sheet is None:
            values = _floats(self.columns[place])
            return None if np.isnan(values).all() else values
        with suppress(InputError):
            if any(cells := self.text(place)):
                return self.sheet.numbers({"": cells}, self.source)[""]
        return None

    def measures(
        self, places: Mapping[str, int], lenient: Collection[str] = ()
    ) -> dict[str, Measure]:
        """Columns of numbers by their meaning, each in one unit. A missing value is NaN.

        So is text that is no number, in a `lenient` column or in data that nobody typed. That is an
        error only for a model that reads it.
        """
        values, units = self._numbers(places, lenient)
        found = {}
        for name, place in places.items():
            unit = split_heading(self.header[place])[1]
            unit = (
                unit if unit is not None and unit.dimension in _DIMENSIONS.get(name, ()) else None
            )
            found[name] = self._in_one_unit(name, values[name], units.get(name, []), unit)
        return found

    def _numbers(
        self, places: Mapping[str, int], lenient: Collection[str]
    ) -> tuple[dict[str, Floats], dict[str, list[Unit | None]]]:
        values: dict[str, Floats] = {}
        if self.sheet is None:
            values = {name: _floats(self.columns[place]) for name, place in places.items()}
            unread = {
                n: p for n, p in places.items() if (np.isnan(values[n]) > self.is_empty(p)).any()
            }
            places = lenient = unread
        cells = {name: self.text(place) for name, place in places.items()}
        if self.sheet is not None:
            with suppress(InputError):
                return self.sheet.numbers(cells, self.source), {}
        units = {}
        for name in places:
            cells[name], units[name] = split_cells(cells[name], _DIMENSIONS.get(name, ()))
            if name in lenient:
                numbers = set(filter(is_number, set(cells[name])))
                cells[name] = [cell if cell in numbers else "" for cell in cells[name]]
        if self.sheet is not None:
            return self.sheet.numbers(cells, self.source), units
        return values | read_numbers(cells, self.source, self.options.decimal), units

    def _in_one_unit(
        self, name: str, values: Floats, own: list[Unit | None], unit: Unit | None
    ) -> Measure:
        """That of the heading, or else the smallest of the cells'."""
        if not (stated := {cell for cell in own if cell is not None}):
            return Measure(values, unit)
        if unit is None and (implied := self.options.notes.units.get(name)) is not None:
            unit = implied
        if unit is None and len(stated) > 1:
            is_bare = np.array([cell is None for cell in own]) & (np.nan_to_num(values) != 0)
            self.source.require(~is_bare, f"{name} has no unit, and those of other rows differ")
        unit = unit or min(stated, key=lambda cell: cell.size)
        fits = [cell is None or cell.dimension == unit.dimension for cell in own]
        self.source.require(np.array(fits), f"the unit of {name} does not go with {unit.name}")
        return Measure(values * [(cell or unit).size / unit.size for cell in own], unit)

    def varies(self, place: int) -> bool:
        """Whether a column says anything: one that is all empty, 0 or 1 does not."""
        return not (self._has_only(place, 0) or self._has_only(place, 1))

    def is_zero(self, place: int) -> bool:
        return self._has_only(place, 0)

    def _has_only(self, place: int, number: int) -> bool:
        if (column := self.columns[place]).dtype.kind != "O":
            return bool((np.isnan(column) | (column == number)).all())
        same = re.compile(rf"({number}([.,]0*)?)?")
        return all(same.fullmatch(as_text(cell)) for cell in column)

    def note(self, table: str, places: Mapping[str, int]) -> None:
        """For a table whose known columns are all used."""
        meanings = {place: name for name, place in places.items()}
        for place, heading in enumerate(self.header):
            matters = place not in meanings and self.looks_meaningful(place)
            column = Column(
                table, heading, meanings.get(place, ""), None, matters, self.source.name
            )
            self.options.notes.columns += [column] if heading else []

    def looks_meaningful(self, place: int) -> bool:
        words = words_of(self.header[place])
        is_telling = BEARS_ON_THE_ANSWER.search(words) and not _ONLY_DESCRIBES.match(words)
        return bool(is_telling) and self.varies(place)


def as_frame(data: object, source: Source) -> pd.DataFrame:
    import pandas as pd  # Only here: it would add a fifth to the command line's start-up.

    try:
        table = pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source.name}: not a table ({error})") from None
    for column in table.columns[table.columns.duplicated()]:
        raise InputError(f"{source.name}: the column {column!r} appears twice")
    return table


def as_text(cell: object) -> str:
    if isinstance(cell, float):
        return "" if cell != cell else str(int(cell)) if cell.is_integer() else repr(cell)
    return "" if cell is None else str(cell).strip()


def _floats(column: np.ndarray) -> Floats:
    def number(cell: object) -> float:
        try:
            return float(cell)  # type: ignore[arg-type]
        except (TypeError, ValueError, OverflowError):
            return np.nan

    if column.dtype.kind != "O":
        return column.astype(float)
    return np.fromiter(map(number, column), float, len(column))
