"""TNTP, the format of the Transportation Networks collection: a network and a trips file."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from manyflow.arrays import Floats
from manyflow.instances.network import Instance, Source, Trips, numbered_network
from manyflow.instances.text import Row, TextFile, numbers

_REQUIRED = ("tail", "head", "capacity", "length", "free_flow_time", "b", "power")
_OPTIONAL = ("speed", "toll", "link_type")
_WEIGHTS = {"TOLL FACTOR": "toll", "DISTANCE FACTOR": "length"}

_TAG = re.compile(r"\s*<([^<>]+)>([^~]*)")
_HEADER = re.compile(r"^\s*<\s*(NUMBER\s+OF|TOTAL\s+OD|END\s+OF\s+METADATA)", re.I | re.M)
_OF_TRIPS = re.compile(r"^[ \t]*(Origin\s+\d|<\s*TOTAL\s+OD)", re.I | re.M)
_ORIGIN = re.compile(r"\s*Origin\s*(\S+)", re.I)
_ENTRIES = re.compile(r"(?:\s*+[^\s:;]++\s*+:\s*+[^\s:;]++\s*+;?)*+\s*+")


def is_network(file: TextFile) -> bool:
    return bool(_HEADER.search(file.text)) and not is_trips(file)


def is_trips(file: TextFile) -> bool:
    return bool(_OF_TRIPS.search(file.text))


@dataclass(frozen=True)
class _Metadata:
    file: TextFile
    tags: dict[str, Row]
    end: int
    """The line of <END OF METADATA>."""

    @classmethod
    def read(cls, file: TextFile) -> _Metadata:
        tags: dict[str, Row] = {}
        for line, text in enumerate(file.lines, 1):
            if tag := _TAG.match(text):
                key = " ".join(tag[1].upper().split())
                if key == "END OF METADATA":
                    return cls(file, tags, line)
                tags[key] = Row(line, tag[2].split())
        last = max((row.line for row in tags.values()), default=1)
        raise file.error(last, "<END OF METADATA> is missing; the file may be truncated")

    def number(self, key: str) -> float | None:
        if key not in self.tags:
            return None
        row = self.tags[key]
        return float(numbers([" ".join(row.fields)], f"<{key}>", self.file.source([row]))[0])


def read_network(file: TextFile) -> Instance:
    metadata = _Metadata.read(file)
    rows = file.rows(after=metadata.end, comment="~")
    if not rows:
        raise file.error(metadata.end, "no links follow the metadata; the file may be truncated")
    columns = file.table(*_name_fields(file, rows))
    declared = metadata.number("NUMBER OF LINKS")
    if declared is not None and declared != len(rows):
        raise file.error(
            rows[-1].line,
            f"the file has {len(rows)} links but line {metadata.tags['NUMBER OF LINKS'].line} "
            f"declares {declared:.0f}" + ("; it may be truncated" if len(rows) < declared else ""),
        )
    _check_nodes(file, rows, columns, metadata.number("NUMBER OF NODES"))
    first_through_node = int(metadata.number("FIRST THRU NODE") or 0)
    network = numbered_network(columns, file.source(rows), first_through_node)
    weights = {name: weight for key, name in _WEIGHTS.items() if (weight := metadata.number(key))}
    return Instance(network, None, "bpr", weights)


def _name_fields(file: TextFile, rows: list[Row]) -> tuple[list[Row], list[str]]:
    """The link rows and the names of their fields, without the fields that have no name.

    The fields after `power` vary between files, so a header in the collection's own style
    decides what they are. A short row is an error: its fields may have slid to the left.
    """
    width = Counter(len(row.fields) for row in rows).most_common(1)[0][0]
    extra = list(_OPTIONAL)
    for text in file.lines[: rows[0].line]:
        header = text.lower().replace(";", " ").replace("~", " ").split()
        if header[:1] == ["init_node"] and len(set(header)) == len(header) == width:
            extra = [name for name in header[len(_REQUIRED) :] if name not in _REQUIRED]
    names = [*_REQUIRED, *extra][: max(width, len(_REQUIRED))]
    for line, fields in rows:
        if len(fields) != width > len(names):
            raise file.error(line, f"expected {width} fields but found {len(fields)}")
    if width > len(names):
        rows = [Row(line, fields[: len(names)]) for line, fields in rows]
    return rows, names


def _check_nodes(
    file: TextFile, rows: list[Row], columns: dict[str, Floats], declared: float | None
) -> None:
    """<NUMBER OF NODES> is the highest node number or, in a few files, a plain count."""
    ends = np.stack([columns["tail"], columns["head"]])
    if declared is None or len(np.unique(ends)) == declared:
        return
    for link in np.flatnonzero(ends.max(axis=0) > declared)[:1]:
        raise file.error(
            rows[link].line,
            f"unknown node {ends[:, link].max():.0f}: <NUMBER OF NODES> is {declared:.0f}",
        )


def read_trips(file: TextFile) -> Trips:
    metadata = _Metadata.read(file)
    origins: list[Row] = []
    fields: list[str] = []
    lines: list[tuple[int, int, int]] = []  # Each line's number, origin and count of entries.
    for line, text in enumerate(file.lines[metadata.end :], metadata.end + 1):
        text = text.partition("~")[0]
        if origin := _ORIGIN.match(text):
            origins.append(Row(line, [origin[1]]))
            text = text[origin.end() :]
        if not _ENTRIES.fullmatch(text):
            raise file.error(
                line,
                f"expected entries such as '3 : 250.0;' but found {text.strip()[-60:]!r}; "
                "the line is malformed or the file is truncated",
            )
        if entries := text.replace(":", " ").replace(";", " ").split():
            if not origins:
                raise file.error(line, "demand comes before the first 'Origin' line")
            fields += entries
            lines.append((line, len(origins) - 1, len(entries) // 2))
    line_of, origin_of, counts = np.array(lines, dtype=np.int64).reshape(-1, 3).T
    source = Source(str(file.path), np.repeat(line_of, counts))
    starts = file.table(origins, ["origin"])["origin"].astype(np.int64)
    trips = Trips(
        origin=np.repeat(starts[origin_of], counts),
        destination=numbers(fields[::2], "destination", source).astype(np.int64),
        amount=numbers(fields[1::2], "demand", source),
        source=source,
    )
    _check_total(metadata, trips.amount, lines[-1][0] if lines else metadata.end)
    return trips


def _check_total(metadata: _Metadata, amounts: Floats, last_line: int) -> None:
    """The declared total is the only sign that a trips file was cut at the end of a line."""
    declared = metadata.number("TOTAL OD FLOW")
    if declared is None:
        return
    line, (printed,) = metadata.tags["TOTAL OD FLOW"]
    last_digit = 10.0 ** min(int(Decimal(printed).as_tuple().exponent), 300)
    total = amounts.sum()
    if abs(total - declared) > max(0.5 * last_digit, 1e-6 * declared):
        raise metadata.file.error(
            last_line,
            f"the demand adds up to {total:.10g} but line {line} declares {printed}; "
            + ("the file may be truncated. " if total < declared else "an entry may be repeated. ")
            + "If the demand is right, correct or remove <TOTAL OD FLOW>",
        )
