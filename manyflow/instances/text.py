"""The one place where files become text, and text becomes checked numbers."""

from __future__ import annotations

import codecs
import gzip
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats
from manyflow.errors import InputError
from manyflow.instances.network import Source

NODE_COLUMNS = frozenset({"tail", "head", "origin", "destination", "node"})
_LARGEST_NODE = 2**53  # Beyond this, neighbouring numbers are the same float.


class Row(NamedTuple):
    line: int
    fields: list[str]


@dataclass(frozen=True)
class TextFile:
    path: Path
    text: str

    @classmethod
    def open(cls, path: Path, size: int = -1) -> TextFile:
        """Read a plain or gzipped file, or only its first `size` bytes."""
        try:
            with path.open("rb") as stream:
                zipped = stream.peek(2)[:2] == b"\x1f\x8b"
                data = (gzip.GzipFile(fileobj=stream) if zipped else stream).read(size)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{path}: the gzip file is truncated or damaged ({error})") from None
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        text = _decode(data).replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
        return cls(path, text.rstrip("\x1a"))

    @cached_property
    def lines(self) -> list[str]:
        return self.text.split("\n")

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {cause}")

    def rows(self, after: int = 0, comment: str = "#") -> list[Row]:
        """The fields of each line past line `after`, leaving out blank lines and comments."""
        split = (
            line.partition(comment)[0].replace(";", " ").split() for line in self.lines[after:]
        )
        return [Row(line, fields) for line, fields in enumerate(split, after + 1) if fields]

    def source(self, rows: Sequence[Row]) -> Source:
        return Source(str(self.path), np.array([row.line for row in rows], dtype=np.int64))

    def table(
        self, rows: Sequence[Row], names: Sequence[str], signed: Sequence[str] = ()
    ) -> dict[str, Floats]:
        """Rows with exactly these fields, as checked columns. Only the `signed` may be negative."""
        for line, fields in rows:
            if len(fields) != len(names):
                cut = len(fields) < len(names) and line == rows[-1].line
                raise self.error(
                    line,
                    f"expected {len(names)} fields ({' '.join(names)}) but found {len(fields)}"
                    + ("; the file may be truncated" if cut else ""),
                )
        source = self.source(rows)
        return {
            name: numbers([row.fields[column] for row in rows], name, source, name in signed)
            for column, name in enumerate(names)
        }


def numbers(fields: Sequence[str], name: str, source: Source, signed: bool = False) -> Floats:
    """One column as finite, non-negative numbers, which are whole if they stand for nodes."""
    try:
        values = np.array(fields, dtype=float)
    except ValueError:
        record, field = next((i, f) for i, f in enumerate(fields) if not is_number(f))
        comma = re.fullmatch(r"[\d.]+,[\d,.]+", field)
        advice = "; use a decimal point and no thousands separator" if comma else ""
        raise InputError(
            f"{source.locate(record)}: {name} {field[:40]!r} is not a number{advice}"
        ) from None
    source.check(np.abs(values) if signed else values, name)
    if name in NODE_COLUMNS:
        for bad in np.flatnonzero((values != np.floor(values)) | (values >= _LARGEST_NODE))[:1]:
            raise InputError(f"{source.locate(bad)}: {name} {fields[bad]} is not a node number")
    return values


def is_number(field: str) -> bool:
    try:
        float(field)
    except ValueError:
        return False
    return True


def _decode(data: bytes) -> str:
    """Follow a byte-order mark. Without one, try UTF-8 and then the Western code page."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", errors="replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
