"""Repetita: a `.graph` file of nodes and links, and a `.demands` file for each traffic matrix."""

import re
from itertools import pairwise

import numpy as np

from manyflow.instances.assembly import with_coordinates
from manyflow.instances.formats.pairs import trips_in
from manyflow.instances.formats.text import Row, TextFile, is_number
from manyflow.instances.network import Instance, Trips, numbered_network

_COUNTED = {"NODES": "nodes", "EDGES": "links", "DEMANDS": "pairs"}


def is_network(file: TextFile) -> bool:
    return _has_section(file, "NODES")


def is_trips(file: TextFile) -> bool:
    return _has_section(file, "DEMANDS")


def _has_section(file: TextFile, keyword: str) -> bool:
    return (
        re.search(rf"^[ \t]*{keyword}[ \t]+\d\S*[ \t]*$", file.head.text, re.I | re.M) is not None
    )


def read_network(file: TextFile) -> Instance:
    """The IGP weight is the link's cost."""
    node_rows, link_rows = _sections(file, "NODES", "EDGES")
    places = file.table(node_rows, ["x", "y"], unchecked=("x", "y"))
    links = file.table(link_rows, ["tail", "head", "cost", "capacity", "delay"])
    source, count = file.source(link_rows), len(node_rows)
    is_known = np.maximum(links["tail"], links["head"]) < count
    source.require(is_known, f"unknown node: they are numbered from 0 to {count - 1}")
    network = numbered_network(links, source)
    network = with_coordinates(network, np.arange(count), places["x"], places["y"], source.name)
    return Instance(network, None, "linear")


def read_trips(file: TextFile) -> Trips:
    (rows,) = _sections(file, "DEMANDS")
    return trips_in(file, rows)


def _sections(file: TextFile, *keywords: str) -> list[list[Row]]:
    """The records of each section without their labels, once they have been counted."""
    lines = (Row(line, text.split()) for line, text in enumerate(file.lines, 1))
    rows = [row for row in lines if row.fields and not row.fields[0].startswith("#")]
    starts = [i for i, row in enumerate(rows) if _is_count(row)]
    found = [rows[start].fields[0].upper() for start in starts]
    if found != list(keywords):
        raise file.error(
            rows[-1].line,
            f"expected the sections {' and '.join(keywords)} but found "
            f"{' and '.join(found) or 'none'}; the file may be truncated",
        )
    return [_records(file, rows[start:end]) for start, end in pairwise([*starts, len(rows)])]


def _is_count(row: Row) -> bool:
    return len(row.fields) == 2 and row.fields[0].upper() in _COUNTED


def _records(file: TextFile, section: list[Row]) -> list[Row]:
    (line, (keyword, number)), *rows = section
    kind = _COUNTED[keyword.upper()]
    declared = file.count(Row(line, [number]), f"the number of {kind}", kind)
    if rows and not any(map(is_number, rows[0].fields[1:3])):
        rows = rows[1:]  # The header.
    if len(rows) != declared:
        raise file.error(
            section[-1].line,
            f"the file has {len(rows)} {kind} but declares {declared}"
            + ("; it may be truncated" if len(rows) < declared else ""),
        )
    return [Row(row.line, row.fields[1:]) for row in rows]
