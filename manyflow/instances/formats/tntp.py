"""TNTP, the format of the Transportation Networks collection: a network and a trips file."""

import re
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Self

import numpy as np

from manyflow.arrays import Floats, Ints, first_true
from manyflow.errors import InputError
from manyflow.instances.formats.text import Row, TextFile, check_column, read_numbers
from manyflow.instances.network import Instance, Source, Trips, numbered_network

_REQUIRED = ("tail", "head", "capacity", "length", "free_flow_time", "b", "power")
_OPTIONAL = ("speed", "toll", "link_type")
_WEIGHTS = {"TOLL FACTOR": "toll", "DISTANCE FACTOR": "length"}

_TAG = re.compile(r"\s*<([^<>]+)>([^~]*)")
_HEADER = re.compile(r"^[ \t]*<\s*(NUMBER\s+OF|TOTAL\s+OD|END\s+OF\s+METADATA)", re.I | re.M)
_OF_TRIPS = re.compile(r"^[ \t]*(Origin\s+\d|<\s*TOTAL\s+OD)", re.I | re.M)
_COUNTS = {"NUMBER OF ZONES": "nodes", "NUMBER OF NODES": "nodes", "NUMBER OF LINKS": "links"}
_SPACED = bytes.maketrans(b":;", b"  ")
_IN_WORD = bytes(not bytes([byte]).isspace() and byte not in b":;" for byte in range(256))


def is_network(file: TextFile) -> bool:
    return bool(_HEADER.search(file.head.text)) and not is_trips(file)


def is_trips(file: TextFile) -> bool:
    """A matrix may have `Origin` in its corner too, but has neither tags nor colons."""
    text = file.head.text
    return bool(_OF_TRIPS.search(text) and (_HEADER.search(text) or re.search(r"\d ?:", text)))


@dataclass(frozen=True)
class _Metadata:
    file: TextFile
    tags: dict[str, Row]
    end: int
    """The line of <END OF METADATA>."""

    @classmethod
    def read(cls, file: TextFile) -> Self:
        tags: dict[str, Row] = {}
        for line, text in enumerate(file.head.lines, 1):
            if tag := _TAG.match(text):
                key = " ".join(tag[1].upper().split())
                if key == "END OF METADATA":
                    return cls(file, tags, line)
                tags[key] = Row(line, tag[2].replace(";", " ").split())
                if key in _COUNTS:
                    file.count(tags[key], f"<{key}>", _COUNTS[key])
        last = max((row.line for row in tags.values()), default=1)
        raise file.error(last, "<END OF METADATA> is missing; the file may be truncated")

    def number(self, key: str) -> float | None:
        if key not in self.tags:
            return None
        line, fields = self.tags[key]
        return float(self.file.table([Row(line, [" ".join(fields)])], [f"<{key}>"])[f"<{key}>"][0])

    @property
    def has_body(self) -> bool:
        return len(self.file.head.lines) > self.end


def read_network(file: TextFile) -> Instance:
    metadata = _Metadata.read(file)
    rows = file.rows(after=metadata.end, comment="~")
    if not rows:
        raise file.error(metadata.end, "no links follow the metadata; the file may be truncated")
    new = metadata.number("NUMBER OF NEW LINKS")
    rows, names = _name_fields(file, rows, [*_OPTIONAL, *["build_cost"] * (new is not None)])
    columns = file.table(rows, names, unchecked=names[2:])
    declared = metadata.number("NUMBER OF LINKS")
    if declared is not None and declared != len(rows) != declared + (new or 0):
        raise file.error(
            rows[-1].line,
            f"the file has {len(rows)} links but line {metadata.tags['NUMBER OF LINKS'].line} "
            f"declares {declared:.0f}" + ("; it may be truncated" if len(rows) < declared else ""),
        )
    _check_nodes(file, rows, columns, metadata.number("NUMBER OF NODES"))
    first_through_node = int(metadata.number("FIRST THRU NODE") or 0)
    network = numbered_network(columns, file.source(rows), first_through_node)
    weights = {name: weight for key, name in _WEIGHTS.items() if (weight := metadata.number(key))}
    zones = np.flatnonzero(network.names.astype(int) <= (metadata.number("NUMBER OF ZONES") or 0))
    named = dict(zip(network.names[zones].tolist(), zones.tolist(), strict=True))
    return Instance(replace(network, zones=named), None, "bpr", weights, complete=names[2:])


def _name_fields(file: TextFile, rows: list[Row], extra: list[str]) -> tuple[list[Row], list[str]]:
    """The link rows and the names of their fields, without the fields that have no name.

    The fields after `power` vary between files, so a header in the collection's own style
    decides what they are. A short row is an error: its fields may have slid to the left.
    """
    width = Counter(len(row.fields) for row in rows).most_common(1)[0][0]
    for text in file.lines[: rows[0].line]:
        header = text.lower().replace(";", " ").replace("~", " ").split()
        if header[:1] == ["init_node"] and len(set(header)) == len(header) == width:
            extra = [name for name in header[len(_REQUIRED) :] if name not in _REQUIRED]
    names = [*_REQUIRED, *extra][: max(width, len(_REQUIRED))]
    rows = [row if len(row.fields) >= width else _by_tabs(file, row, width) for row in rows]
    for line, fields in rows:
        if len(fields) != width > len(names):
            raise file.error(line, f"expected {width} fields but found {len(fields)}")
    if width > len(names):
        rows = [Row(line, fields[: len(names)]) for line, fields in rows]
    return rows, names


def _by_tabs(file: TextFile, row: Row, width: int) -> Row:
    """Between tabs, an empty field still has its place."""
    fields = file.lines[row.line - 1].partition("~")[0].replace(";", " ").strip().split("\t")
    return Row(row.line, [field.strip() for field in fields]) if len(fields) == width else row


def _check_nodes(
    file: TextFile, rows: list[Row], columns: dict[str, Floats], declared: float | None
) -> None:
    """<NUMBER OF NODES> is the highest node number or, in a few files, a plain count."""
    ends = np.stack([columns["tail"], columns["head"]])
    if declared is None or len(np.unique(ends)) == declared:
        return
    if (link := first_true(ends.max(axis=0) > declared)) is not None:
        cause = f"unknown node {ends[:, link].max():.0f}: <NUMBER OF NODES> is {declared:.0f}"
        raise file.error(rows[link].line, cause)


def read_trips(file: TextFile) -> Trips:
    """`Origin 5` is read as the entry `-inf : 5`, so that the whole text is one run of entries."""
    metadata = _Metadata.read(file)
    text = file.text.split("\n", metadata.end)[-1] if metadata.has_body else ""
    text = re.sub("~.*", "", text) if "~" in text else text
    data = text.encode().lower().replace(b"origin", b" -inf:")
    source = Source(str(file.path), metadata.end + 1 + _entry_lines(metadata, data))
    key, value = _entries(file, data.translate(_SPACED), source)
    starts = key == -np.inf
    if len(key) and not starts[0]:
        raise InputError(f"{source.locate(0)}: demand comes before the first 'Origin' line")
    origins, entries = np.flatnonzero(starts), np.flatnonzero(~starts)
    check_column(value[origins], "origin", source.take(origins))
    origin = np.repeat(value[origins].astype(np.int64), np.diff(origins, append=len(key)) - 1)
    destination, amount, source = key[entries], value[entries], source.take(entries)
    check_column(destination, "destination", source)
    check_column(amount, "demand", source)
    _check_total(metadata, amount, np.append(metadata.end, np.asarray(source.lines))[-1])
    return Trips(origin, destination.astype(np.int64), amount, source)


def _entry_lines(metadata: _Metadata, data: bytes) -> Ints:
    """How many line ends come before each entry, which must be a word, a colon and a word."""
    in_word = np.frombuffer(b"\0" + data.translate(_IN_WORD), bool)
    characters = np.frombuffer(data, np.uint8)
    marks = np.flatnonzero((in_word[1:] > in_word[:-1]) | (characters == ord(":")))
    line_ends = np.flatnonzero(characters == ord("\n"))
    expected = np.tile([False, True, False], len(marks) // 3 + 1)[: len(marks)]
    faults = np.flatnonzero((characters[marks] == ord(":")) != expected)
    if len(faults) or len(marks) % 3:
        entry = (faults[0] if len(faults) else len(marks) - 1) // 3
        line = metadata.end + 1 + int(np.searchsorted(line_ends, marks[3 * entry]))
        raise metadata.file.error(
            line,
            "expected entries such as '3 : 250.0;' but found "
            f"{metadata.file.lines[line - 1].strip()[-60:]!r}; "
            "the line is malformed or the file is truncated",
        )
    return np.searchsorted(line_ends, marks[::3])


def _entries(file: TextFile, words: bytes, source: Source) -> tuple[Floats, Floats]:
    if file.options.decimal is None:
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            numbers = np.fromstring(words, sep=" ")
            if len(numbers) == 2 * len(np.asarray(source.lines)):
                return numbers[::2], numbers[1::2]
    fields = [word.decode() for word in words.split()]
    entries = list(zip(fields[::2], fields[1::2], strict=True))
    cells = {
        "destination": fields[::2],
        "origin": [value if key == "-inf" else "0" for key, value in entries],
        "demand": ["0" if key == "-inf" else value for key, value in entries],
    }
    key, origin, demand = read_numbers(cells, source, file.options.decimal).values()
    return key, origin + demand


def _check_total(metadata: _Metadata, amounts: Floats, last_line: int) -> None:
    """The declared total is the only sign that a trips file was cut at the end of a line."""
    declared = metadata.number("TOTAL OD FLOW")
    if declared is None:
        return
    line, fields = metadata.tags["TOTAL OD FLOW"]
    printed = "".join(fields)
    digits = re.sub(r"[^\d.eE+-]", "", printed.replace(",", "."))
    exponent = Decimal(digits).as_tuple().exponent if digits.count(".") < 2 else 0
    last_digit = 10.0 ** min(int(exponent), 300)
    total = amounts.sum()
    if abs(total - declared) > max(0.5 * last_digit, 1e-6 * declared):
        raise metadata.file.error(
            last_line,
            f"the demand adds up to {total:.10g} but line {line} declares {printed}; "
            + ("the file may be truncated. " if total < declared else "an entry may be repeated. ")
            + "If the demand is right, correct or remove <TOTAL OD FLOW>",
        )
