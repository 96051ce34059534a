"""The lines and points of a GeoJSON file, as tables of their properties."""

import json
import re
from typing import Any, NamedTuple

import numpy as np

from manyflow.arrays import Floats
from manyflow.errors import InputError
from manyflow.instances.formats.records import Records
from manyflow.instances.formats.rows import Rows
from manyflow.instances.formats.text import TextFile
from manyflow.instances.network import Source
from manyflow.instances.shapes import joined_parts
from manyflow.instances.spellings import NODES, plain

_FAULTS = (AttributeError, IndexError, KeyError, TypeError, ValueError, OverflowError)
_INVALID = "the GeoJSON is not valid here"
_TAKEN = object()  # Stands in the parsed file for a feature that has become a row.


class Features(NamedTuple):
    lines: Records
    points: Records
    crs: str


def is_geojson(file: TextFile) -> bool:
    text = file.head.data.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return text.startswith(b"{") and bool(re.search(rb'"Feature(Collection)?"', text))


def read_nodes(file: TextFile) -> Records:
    if not len(points := features_in(file).points):
        raise InputError(f"{file.path}: the GeoJSON has no points, and so no nodes")
    return points


def features_in(file: TextFile) -> Features:
    """Each feature becomes a row as soon as it is parsed, so the file is never held as objects."""
    tables = _Tables(file)
    try:
        collection = json.loads(file.text, object_hook=tables.take)
    except json.JSONDecodeError as error:
        raise file.error(error.lineno, f"the GeoJSON is malformed ({error.msg})") from None
    except (RecursionError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{file.path}: the GeoJSON is malformed") from None
    try:
        collection = {"features": []} if collection is _TAKEN else collection
        for number, feature in enumerate(collection["features"], 1):
            if feature is not _TAKEN:
                cause = "it has neither a line nor properties" if feature == {} else _INVALID
                raise InputError(f"{file.path}, feature {number}: {cause}")
        name = ((collection.get("crs") or {}).get("properties") or {}).get("name", "")
        code = re.search(r"EPSG\D*(?:[\d.]*[:/])?(\d+)$", name[-100:])
    except InputError:
        raise
    except _FAULTS as error:
        raise InputError(f"{file.path}: {_INVALID} ({error!r:.80})") from None
    return Features(tables.records("lines"), tables.records("points"), code[1] if code else "")


class _Tables:
    def __init__(self, file: TextFile) -> None:
        self._file, self._count = file, 0
        self._rows = {"lines": Rows(), "points": Rows()}
        self._numbers: dict[str, list[int]] = {"lines": [], "points": []}

    def records(self, kind: str) -> Records:
        source = Source(str(self._file.path), np.array(self._numbers[kind], np.int64), "feature")
        return self._rows[kind].records(source, self._file.options)

    def take(self, member: dict[str, Any]) -> object:
        """For each JSON object, from the innermost outwards."""
        has_parts = "geometry" in member or "properties" in member
        if not (
            has_parts and member.get("type", "Feature" * ("properties" in member)) == "Feature"
        ):
            return member
        self._count += 1
        try:
            self._add(member)
        except _FAULTS as error:
            where = f"{self._file.path}, feature {self._count}"
            raise InputError(f"{where}: {_INVALID} ({error!r:.80})") from None
        return _TAKEN

    def _add(self, feature: dict[str, Any]) -> None:
        geometry, row = feature.get("geometry") or {}, dict(feature.get("properties") or {})
        if (shape := geometry.get("type")) == "Point":
            x, y, *_ = map(float, geometry["coordinates"])
            row = {
                name: own for name, own in row.items() if plain(name) not in ("xcoord", "ycoord")
            }
            if "id" in feature and "node" not in NODES.find(list(row), {}):
                row["id"] = feature["id"]
            kind, row = "points", row | {"x_coord": x, "y_coord": y}
        elif shape in ("LineString", "MultiLineString", None):
            kind, row = "lines", row | {"geometry": _line(geometry)}
            row |= {"element_id": feature["id"]} if "id" in feature else {}
        else:
            self._file.options.notes.remark(f"features of the type {shape!s:.40} are not used")
            return
        self._rows[kind].add(row)
        self._numbers[kind].append(self._count)


def _line(geometry: dict[str, Any]) -> Floats | None:
    if not (coordinates := geometry.get("coordinates")):
        return None
    parts = [coordinates] if geometry["type"] == "LineString" else filter(None, coordinates)
    return joined_parts([np.array([(x, y) for x, y, *_ in part], float) for part in parts])
