"""An AequilibraE project: a SpatiaLite database with the tables `links` and `nodes`."""

import re
import shutil
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from manyflow.arrays import Floats
from manyflow.errors import InputError
from manyflow.instances.formats import beside
from manyflow.instances.formats.links.reading import Context, read_links
from manyflow.instances.formats.records import Records
from manyflow.instances.formats.rows import Rows
from manyflow.instances.formats.text import TextFile
from manyflow.instances.limits import check_limit
from manyflow.instances.network import Instance, Source

_READ = ("links", "nodes", "turn_restrictions", "modes")
_SLACK = 16 * 2**20  # Bytes that a file may give beyond a few times its own size.
_GENERATED = 2  # SQLite's mark for a column that is computed whenever it is read.
_POINT, _LINE = 1, 2
_CLASS = 39  # Where a geometry's class is, after its byte order, system and bounding box.


def is_network(file: TextFile) -> bool:
    return file.head.data.startswith(b"SQLite format 3\0")


def read_network(file: TextFile) -> Instance:
    try:
        with _copy_of(file) as database:
            tables = _tables(database, file)
    except sqlite3.Error as error:
        raise InputError(
            f"{file.path}: the SQLite file is damaged or too large ({error})"
        ) from None
    links, nodes, turns, modes = map(tables.get, _READ)
    if links is None or "a_node" not in links.header:
        raise InputError(
            f"{file.path}: this SQLite or GeoPackage file has no links of an AequilibraE project; "
            "export its links as CSV or GeoJSON"
        )
    letters = {}
    if modes is not None and {"mode_id", "mode_name"} <= set(modes.header):
        ids, names = (modes.text(modes.header.index(name)) for name in ("mode_id", "mode_name"))
        letters = dict(zip(ids, names, strict=True))
    instance = read_links(links, nodes, Context(modes=letters))
    return instance if turns is None else replace(instance, movements=turns)


@contextmanager
def _copy_of(file: TextFile) -> Iterator[sqlite3.Connection]:
    """With its write-ahead log or its journal. The project is never locked or written to."""
    with TemporaryDirectory() as folder:
        size = (copy := Path(folder, "project")).write_bytes(file.data)
        for ending in ("-wal", "-journal"):
            if (log := Path(f"{file.path}{ending}")).is_file():
                check_limit(size := size + log.stat().st_size, "bytes", log)
                with suppress(FileNotFoundError):  # The editor has just closed it.
                    shutil.copyfile(log, f"{copy}{ending}")
        with closing(sqlite3.connect(copy)) as database:
            database.execute("pragma trusted_schema = off")
            database.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, size + _SLACK // 16)
            steps = count()
            database.set_progress_handler(lambda: next(steps) > 1000 + size // 100, 1000)
            yield database


def _tables(database: sqlite3.Connection, file: TextFile) -> dict[str, Records]:
    """Those that have rows. Generated columns and defaults may give more than the file holds, so
    what is read is counted."""
    query = "select name from sqlite_master where type = 'table' and rootpage > 0"
    room, tables = _SLACK + 4 * database.getlimit(sqlite3.SQLITE_LIMIT_LENGTH), {}
    for (name,) in database.execute(query).fetchall():
        if name not in _READ:
            is_telling = re.fullmatch("|".join(beside.BEARING), name, re.I)
            if is_telling and database.execute(f"select 1 from {name}").fetchone():
                file.options.notes.unused_files.append(f"the table {name}")
            continue
        columns = {
            own[1]: own[6] == _GENERATED for own in database.execute(f"pragma table_xinfo({name})")
        }
        quoted = ('"{}"'.format(column.replace('"', '""')) for column in columns)
        cells = (
            f"case when length({own}) <= 1000 then {own} end" if is_generated else own
            for own, is_generated in zip(quoted, columns.values(), strict=True)
        )
        rows = Rows()
        for values in database.execute(f"select {', '.join(cells)} from {name}"):
            room -= sum(len(own) if isinstance(own, str | bytes) else 1 for own in values)
            if room < 0:
                raise InputError(
                    f"{file.path}: too large: {name} gives far more than the file holds"
                )
            rows.add(_located(name, dict(zip(columns, values, strict=True))))
        if len(rows):
            source = Source(f"{file.path}, {name}", np.arange(len(rows)) + 1, "row")
            tables[name] = rows.records(source, file.options)
    return tables


def _located(table: str, row: dict[str, Any]) -> dict[str, Any]:
    points = _points(row.pop("geometry", None))
    if table == "nodes":
        return row | dict(
            zip(("x_coord", "y_coord"), [None] * 2 if points is None else points[0], strict=True)
        )
    if table == "turn_restrictions" and row.get("penalty") is None:
        return row | {"penalty": "banned"}
    return row | {"geometry": points} if table == "links" else row


def _points(blob: object) -> Floats | None:
    """Of a point or line in SpatiaLite's uncompressed form. Any other geometry gives None."""
    if not isinstance(blob, bytes) or len(blob) < _CLASS + 20:
        return None
    order = "<" if blob[1] else ">"
    kind, count = struct.unpack_from(f"{order}2I", blob, _CLASS)
    extra, shape = divmod(kind, 1000)
    if shape not in (_POINT, _LINE) or extra > 3:
        return None
    start, count = (_CLASS + 4, 1) if shape == _POINT else (_CLASS + 8, count)
    width = (2, 3, 3, 4)[extra]
    if len(blob) < start + 8 * width * count:
        return None
    return np.frombuffer(blob, f"{order}f8", width * count, start).reshape(-1, width)[:, :2]
