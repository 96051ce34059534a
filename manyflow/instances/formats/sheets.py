"""Tables as people save them: any separator, a title above the header, empty rows and totals."""

from __future__ import annotations

import csv
import re
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from manyflow.arrays import Floats, Names
from manyflow.errors import InputError, notice
from manyflow.instances.formats.text import TextFile, is_number, names_in, read_numbers, shared
from manyflow.instances.network import Source
from manyflow.instances.options import Options
from manyflow.instances.spellings import Vocabulary

TOP = 50
"""The rows within which a header must stand."""

TOTAL = re.compile(r"(grand |row |column )?(total|sum)s?:?", re.I)
_SEPARATORS = "\t;|, "


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty, as cells without stray spaces."""

    rows: Sequence[Sequence[str]]
    source: Source
    options: Options
    title: str = ""
    separator: str = ""
    is_guessed: bool = False

    @classmethod
    def split(cls, file: TextFile, separator: str) -> Sheet:
        rows, lines, line, stripped = [], array("q"), 1, shared(str.strip)
        text = file.text.replace("\t", " ") if separator == " " else file.text
        texts = (found[0] for found in re.finditer(r".*\n|.+", text))
        reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
        try:
            for row in reader:
                if any(cells := tuple(map(stripped, row))):
                    rows.append(cells)
                    lines.append(line)
                line = reader.line_num + 1
                if file.is_head and len(rows) == 2 * TOP:
                    break
        except csv.Error:
            if not file.is_head:
                raise file.error(line, "a cell is too long, or its quote is not closed") from None
        source = Source(str(file.path), np.array(lines, dtype=np.int64))
        return cls(rows, source, file.options, "", separator, file.is_guessed)

    @classmethod
    def glimpses(cls, file: TextFile) -> Iterator[Sheet]:
        """The top of a text file under each separator that occurs in it."""
        return (cls.split(file.head, mark) for mark in _SEPARATORS if mark in file.head.text)

    @classmethod
    def of(cls, file: TextFile, *fits: Callable[[Sheet], object]) -> Sheet:
        """Split by a separator under which it passes the earliest of these tests.

        One that most rows lack is tried last, since it is likely to be inside a few cells.
        """
        glimpses = sorted(cls.glimpses(file), key=lambda sheet: sheet.is_ragged)
        fitting = (sheet.separator for test in fits for sheet in glimpses if test(sheet))
        return cls.split(file, next(fitting, glimpses[0].separator if glimpses else ","))

    @property
    def is_ragged(self) -> bool:
        is_split = [len(row) > 1 for row in self.rows[:TOP]]
        return self.separator == " " or 2 * sum(is_split) <= len(is_split)

    def header(self, vocabulary: Vocabulary, *needed: str) -> int | None:
        """The first row that names the ends and the `needed` columns, unless it is one of data."""
        wanted, chosen = {*vocabulary.ends, *needed}, self.options.columns
        for position, row in enumerate(self.rows[:TOP]):
            has_words = any(map(str.isalpha, "".join(row[:500])))
            if has_words and (found := vocabulary.find(row[:500], chosen)).keys() >= wanted:
                keys = [found[name][0] for name in wanted - chosen.keys()]
                if not self._is_data(position, keys, len(found)):
                    return position
        return None

    def _is_data(self, position: int, keys: Sequence[int], known: int) -> bool:
        """Whether a row only happens to have the headings at these places, as `U,V,4` does.

        A title is narrower than the header. Headings are seldom numbers, and never come again as
        names.
        """
        row, filled = self.rows[position], [sum(map(bool, own)) for own in self.rows[:TOP]]
        others = (own for at, own in enumerate(self.rows[:TOP]) if at != position and own != row)
        names = {own[key] for own in others for key in keys if key < len(own)}
        is_like_names = any(row[key] in names or len(row[key]) == 1 for key in keys)
        above = [
            own for at, own in enumerate(self.rows[:position]) if filled[at] >= filled[position]
        ]
        above = [own for own in above if not own[0].startswith(("#", "```"))]
        has_numbers = any(map(is_number, row[:500]))
        if sum(any(map(is_number, own[:500])) for own in above) > 1:  # Another table is above it.
            return True
        if has_numbers:
            return bool(above) or (is_like_names and known == len(keys))
        return bool(above) and is_like_names and known == len(keys)

    def found(self, vocabulary: Vocabulary, *needed: str) -> set[str]:
        """The columns in that row."""
        if (position := self.header(vocabulary, *needed)) is None:
            return set()
        return set(vocabulary.find(self.rows[position], self.options.columns))

    def widest(self) -> int:
        """The first row that reaches as far as any: a header whose words are not known."""
        reach = [max(i for i, cell in enumerate(row) if cell) for row in self.rows[:TOP]]
        return reach.index(max(reach))

    def table(self, vocabulary: Vocabulary, *needed: str) -> Table:
        if not self.rows:
            raise InputError(f"{self.source.name}: the table is empty")
        top = self.header(vocabulary, *needed)
        top = self.widest() if top is None else top
        header = self.rows[top]
        places = vocabulary.match(header, self.options.columns, self.source.locate(top), *needed)
        return Table.below(self, top, places, vocabulary.ends or needed[:1])

    def numbers(self, cells: Mapping[str, Sequence[str]], source: Source) -> dict[str, Floats]:
        likely = "comma" if self.separator == ";" else "point"
        return read_numbers(cells, source, self.options.decimal, likely)

    def names(self, cells: Sequence[str]) -> Names:
        return names_in(cells, self.source.name, self.is_guessed)


@dataclass(frozen=True)
class Table:
    """The rows under a header, and the place of each known column."""

    sheet: Sheet
    header: Sequence[str]
    places: Mapping[str, int]
    rows: Sequence[Sequence[str]]
    source: Source

    @classmethod
    def below(cls, sheet: Sheet, top: int, places: Mapping[str, int], keys: Sequence[str]) -> Table:
        """Every row must have its `keys`, apart from comments and totals, which are left out."""
        header, kept = sheet.rows[top], array("q")
        width, reach, ends = len(header), max(places.values()) + 1, [places[key] for key in keys]
        for position, row in enumerate(sheet.rows[top + 1 :], top + 1):
            is_whole = (
                len(row) >= reach and all(map(row.__getitem__, ends)) and not any(row[width:])
            )
            may_be_totals = position == len(sheet.rows) - 1 and len(ends) < 2
            if is_whole and not (may_be_totals and TOTAL.fullmatch(next(filter(None, row)))):
                kept.append(position)
                continue
            where, first = sheet.source.locate(position), next(filter(None, row))
            if TOTAL.fullmatch(first):
                notice(f"{where}: left out a row of totals")
            elif position == top + 1 and _is_units(row, ends[0]):
                notice(f"{where}: left out a row of units")
            elif not first.startswith(("#", "```")):
                is_last = position == len(sheet.rows) - 1
                fault = _fault(row, width, dict(zip(keys, ends, strict=True)), is_last)
                raise InputError(f"{where}: {fault}")
        rows = [sheet.rows[position] for position in kept]
        return cls(sheet, header, places, rows, sheet.source.take(np.array(kept, dtype=int)))

    def __contains__(self, name: str) -> bool:
        return name in self.places

    def cells(self, column: str | int) -> list[str]:
        place = self.places[column] if isinstance(column, str) else column
        return [row[place] if place < len(row) else "" for row in self.rows]

    def names(self, *columns: str) -> Names:
        """Those of the first row, then those of the second, and so on."""
        places = [self.places[column] for column in columns]
        return self.sheet.names([row[place] for row in self.rows for place in places])

    def numbers(self, *columns: str) -> dict[str, Floats]:
        """Those of these columns that the table has. A missing value is NaN."""
        return self.sheet.numbers({c: self.cells(c) for c in columns if c in self}, self.source)


def _is_units(row: Sequence[str], key: int) -> bool:
    return key < len(row) and not row[key] and not any(map(is_number, row))


def _fault(row: Sequence[str], width: int, keys: Mapping[str, int], is_last: bool) -> str:
    if any(row[width:]):
        return f"the row has more cells than the header's {width}; is a decimal comma not quoted?"
    if len(row) < width:
        return (
            f"expected {width} cells but found {len(row)}" + "; the file may be truncated" * is_last
        )
    return f"{next(name for name, place in keys.items() if not row[place])} is missing"
