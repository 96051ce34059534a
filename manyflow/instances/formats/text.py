"""The one place where files become text, and text becomes checked numbers."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import stat
import unicodedata
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, Names, first_true
from manyflow.errors import InputError, notice
from manyflow.instances.limits import check_limit
from manyflow.instances.names import read_names
from manyflow.instances.network import Source
from manyflow.instances.options import Options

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
    cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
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


NODE_COLUMNS = frozenset({"tail", "head", "origin", "destination", "node"})
_LARGEST_NODE = 2**53  # Beyond this, neighbouring numbers are the same float.
_HEAD = 1 << 16  # Bytes that are enough to tell a format.
_MOST_TITLE_LINES = 10


class Row(NamedTuple):
    line: int
    fields: list[str]


@dataclass(frozen=True)
class TextFile:
    """A plain or gzipped file. Nothing is read until it is asked for."""

    path: Path
    options: Options
    is_head: bool = False

    @cached_property
    def head(self) -> TextFile:
        """Only its first lines."""
        return TextFile(self.path, self.options, is_head=True)

    @cached_property
    def data(self) -> bytes:
        try:
            status = self.path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise InputError(f"{self.path}: this is not a regular file")
            check_limit(status.st_size, "bytes", self.path)
            with self.path.open("rb") as stream:
                zipped = stream.peek(2)[:2] == b"\x1f\x8b"
                content = gzip.GzipFile(fileobj=stream) if zipped else stream
                if self.is_head:
                    return content.read(_HEAD)
                self.options.files.append(self.path.absolute())
                return self._inflate(content) if zipped else content.read()
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            cause = f"the gzip file is truncated or damaged ({error})"
            raise InputError(f"{self.path}: {cause}") from None
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}") from None

    def _inflate(self, content: io.BufferedIOBase) -> bytes:
        """Anything large is measured first, with nothing kept."""
        data = content.read(_HEAD << 9)
        size = len(data)
        for block in iter(partial(content.read, _HEAD << 4), b""):
            size += len(block)
            check_limit(size, "bytes", f"{self.path}, decompressed")
        if size > len(data):
            content.seek(0)
            return content.read()
        return data

    @cached_property
    def text(self) -> str:
        text = self._decoded[0].removeprefix("\ufeff")
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        if self.is_head and len(self.data) == _HEAD and "\n" in text[_HEAD // 8 :]:
            text = text.rpartition("\n")[0]
        return text.replace("\xa0", " ").replace("\0", "").rstrip("\x1a")

    @property
    def is_guessed(self) -> bool:
        """Whether the text is in some code page, which was taken to be the Western one."""
        return self._decoded[1]

    @cached_property
    def _decoded(self) -> tuple[str, bool]:
        """Follow a byte-order mark. Without one, try UTF-8 and then a code page."""
        data, encoding = self.data, self.options.encoding
        if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return data.decode("utf-32", errors="replace"), False
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return data.decode("utf-16", errors="replace"), False
        if b"\0" in data[:2]:
            return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace"), False
        try:
            return codecs.utf_8_decode(data, "strict", not self.is_head)[0], False
        except UnicodeDecodeError:
            if encoding is None:
                return data.decode("utf-8", "surrogateescape").translate(_WESTERN), True
        try:
            return data.decode(encoding, "replace" if self.is_head else "strict"), False
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise self.error(line, f"this is not {encoding}; see --encoding") from None

    @cached_property
    def lines(self) -> list[str]:
        return self.text.split("\n")

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {cause}")

    def ends_at(self, line: int) -> bool:
        return not any(text.strip() for text in self.lines[line:])

    def rows(self, after: int = 0, comment: str = "#") -> list[Row]:
        """The fields of each line past line `after`, without blank lines, comments or a title."""
        texts = (line.partition(comment)[0] for line in self.lines[after:])
        once = shared(str)
        split = (list(map(once, text.replace(";", " ").split())) for text in texts)
        rows = [Row(line, fields) for line, fields in enumerate(split, after + 1) if fields]
        title = 0
        while title < min(len(rows), _MOST_TITLE_LINES) and _is_words(rows[title].fields):
            title += 1
        return rows[title:]

    def source(self, rows: Sequence[Row]) -> Source:
        return Source(str(self.path), np.array([row.line for row in rows], dtype=np.int64))

    def table(
        self, rows: Sequence[Row], names: Sequence[str], unchecked: Collection[str] = ()
    ) -> dict[str, Floats]:
        """Rows with exactly these fields, as columns of finite numbers that are not negative."""
        for line, fields in rows:
            if len(fields) != len(names):
                cut = len(fields) < len(names) and line > rows[0].line and self.ends_at(line)
                raise self.error(
                    line,
                    f"expected {len(names)} fields ({' '.join(names)}) but found {len(fields)}"
                    + ("; the file may be truncated" if cut else ""),
                )
        source = self.source(rows)
        cells = {name: [row.fields[column] for row in rows] for column, name in enumerate(names)}
        columns = read_numbers(cells, source, self.options.decimal)
        for name in names:
            if name not in unchecked:
                check_column(columns[name], name, source)
        return columns

    def count(self, row: Row, name: str, kind: str) -> int:
        """A declared number of things, within its limit."""
        (count,) = self.table([Row(row.line, [" ".join(row.fields)])], [name])[name]
        check_limit(count, kind, f"{self.path}, line {row.line}")
        return int(count)

    def check_nodes(self, rows: Sequence[Row], links: dict[str, Floats], declared: int) -> None:
        highest = np.maximum(links["tail"], links["head"])
        if (link := first_true(highest > declared)) is not None:
            cause = f"unknown node {highest[link]:.0f}: the file declares {declared}"
            raise self.error(rows[link].line, cause)


def shared(clean: Callable[[str], str]) -> Callable[[str], str]:
    """With one object for each text that comes again soon. A short cell's is ten times its size."""
    return lru_cache(1 << 14)(clean)


def names_in(cells: Sequence[str], where: object, is_guessed: bool) -> Names:
    """Names are the only text that depends on a guessed code page, so they get the notice."""
    if is_guessed and (odd := next((cell for cell in cells if not cell.isascii()), None)):
        notice(
            f"{where}: not UTF-8, so read as cp1252, which gives {odd[:40]!r}; "
            "if that is wrong, name the code page with --encoding"
        )
    return read_names(cells)


def check_column(values: Floats, name: str, source: Source) -> None:
    source.check(values, name)
    if name in NODE_COLUMNS:
        is_no_node = (values != np.floor(values)) | (values >= _LARGEST_NODE)
        if (bad := first_true(is_no_node)) is not None:
            raise InputError(f"{source.locate(bad)}: {name} {values[bad]:g} is not a node number")


def capacities(values: Floats, source: Source) -> Floats:
    """In the research formats, -1 means no limit."""
    source.check(np.where(values == -1, 0, values), "capacity")
    return np.where(values == -1, np.inf, values)


def is_first(values: Floats | Ints) -> Bools:
    """Whether each value is new where it stands."""
    return np.isin(np.arange(len(values)), np.unique(values, return_index=True)[1])


def _is_words(fields: Sequence[str]) -> bool:
    return not is_number(fields[0]) and 2 * sum(map(is_number, fields)) <= len(fields)


# The bytes that are not UTF-8, as `surrogateescape` leaves them, in the Western code page.
_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
