"""Tables and results in the formats of other tools: CSV, Excel, TNTP flows, GeoJSON and OMX."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from manyflow.arrays import Floats
from manyflow.errors import InputError, choose, notice, optional
from manyflow.filenames import PathLike, as_path
from manyflow.instances.formats import omx
from manyflow.instances.formats.flows import as_text
from manyflow.instances.network import Network
from manyflow.instances.shapes import parts_of
from manyflow.reports.staging import inputs_of, write_whole
from manyflow.search.result import Result

if TYPE_CHECKING:
    import pandas as pd

Exportable: TypeAlias = "Result | pd.DataFrame"

_EXCEL_ROWS, _EXCEL_COLUMNS = 1_048_575, 16_384


def export(subject: Exportable, path: PathLike) -> None:
    """Write a result's links, or any table, in the format that the file's ending names.

    Parameters
    ----------
    subject : Result or DataFrame
        What to write.
    path : path
        `.csv` and `.xlsx` take any table. `.tntp`, a flow file, and `.geojson` take a result.
        `.omx` takes a table of skims, or a result for its time, distance and toll by class.

    Examples
    --------
    >>> result = mf.solve(mf.read("braess"), gap=1e-10)
    >>> mf.export(result, "links.csv")
    """
    target = as_path(path)
    write_whole({target: partial(writer_for(target), subject)}, inputs_of(subject))


def writer_for(target: Path, network: Network | None = None) -> Callable[[Exportable, Path], None]:
    """Given the network, this also says at once if the format needs something that it lacks."""
    write = choose(_WRITERS, target.suffix, f"ending of {target}:")
    if write is _write_excel:
        optional("openpyxl", "excel", f"writing {target}")
    if write is _write_omx:
        optional("h5py", "omx", f"writing {target}")
    if write is _write_geojson and network is not None:
        _coordinates(network)
    return write


def _table(subject: Exportable) -> pd.DataFrame:
    """Its names are all columns, and a path is one cell."""
    import pandas as pd

    table = subject.links if isinstance(subject, Result) else subject
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"expected a result or a DataFrame, not {subject!r:.60}")
    table = table.reset_index(drop=not any(table.index.names))
    for name, between in (("nodes", " > "), ("links", " ")):
        if name in table and table[name].dtype == object:
            table[name] = [
                between.join(map(str, p)) if isinstance(p, tuple) else p for p in table[name]
            ]
    return table


def write_csv(subject: Exportable, path: Path) -> None:
    table = _table(subject)
    for place, kind in enumerate(table.dtypes):
        if kind.kind not in "biufmM":
            table.isetitem(place, table.iloc[:, place].astype(object).map(as_text))
    table.rename(columns=as_text).to_csv(path, index=False, lineterminator="\n")


def _write_excel(subject: Exportable, path: Path) -> None:
    openpyxl, table = optional("openpyxl", "excel", "writing a workbook"), _table(subject)
    if len(table) > _EXCEL_ROWS or table.shape[1] > _EXCEL_COLUMNS:
        raise InputError(f"a table of {len(table):,} rows does not fit in Excel; write CSV")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("links" if isinstance(subject, Result) else "table")

    def cell(value: object) -> object:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, int | float) and abs(value) < 1e15:
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        text = openpyxl.cell.WriteOnlyCell(sheet, re.sub(r"[\x00-\x08\x0b-\x1f]", " ", str(value)))
        text.data_type = "s"  # Not a formula, whatever it starts with.
        return text

    sheet.append([cell(name) for name in table.columns])
    for row, gaps in zip(table.itertuples(index=False), table.isna().to_numpy(), strict=True):
        sheet.append([None if gap else cell(value) for value, gap in zip(row, gaps, strict=True)])
    book.save(path)


def _solved(subject: Exportable) -> tuple[Network, pd.DataFrame]:
    from manyflow.reports.tables import solved

    return solved(subject)[0], subject.links


def _write_tntp(subject: Exportable, path: Path) -> None:
    links = _solved(subject)[1][["tail", "head", "flow", "cost"]].astype(
        {"tail": object, "head": object}
    )
    links = links.set_axis(["From", "To", "Volume", "Cost"], axis=1).map(as_text)
    links.to_csv(path, sep="\t", index=False, lineterminator="\n")


def _coordinates(network: Network) -> Floats:
    if network.coordinates is None:
        raise InputError(
            f"{network.source.name}: GeoJSON needs coordinates; give a table of node, x and y "
            "with --nodes FILE"
        )
    return network.coordinates


def _write_geojson(subject: Exportable, path: Path) -> None:
    network, links = _solved(subject)
    places = _coordinates(network)
    lines = np.stack([places[network.tail], places[network.head]], axis=1)
    placed = np.asarray(np.isfinite(lines).all(axis=(1, 2)))
    drawn = [{"type": "LineString", "coordinates": line} for line in lines.tolist()]
    for link, shape in enumerate(() if network.shapes is None else network.shapes):
        if shape is not None:
            parts, placed[link] = [part.tolist() for part in parts_of(shape)], True
            drawn[link] = {"type": "MultiLineString", "coordinates": parts}
            if len(parts) == 1:
                drawn[link] = {"type": "LineString", "coordinates": parts[0]}
    features = [
        {
            "type": "Feature",
            "geometry": line if known else None,
            "properties": {name: None if value != value else value for name, value in row.items()},
        }
        for line, known, row in zip(drawn, placed.tolist(), links.to_dict("records"), strict=True)
    ]
    collection: dict[str, object] = {"type": "FeatureCollection", "features": features}
    if not placed.all():
        notice(f"{(~placed).sum():,} links have an end without coordinates, and so no geometry")
    if (code := network.crs.upper().removeprefix("EPSG:")).isdigit() and code != "4326":
        collection["crs"] = {"type": "name", "properties": {"name": f"EPSG:{code}"}}
    elif (np.abs(lines[placed]) > (180, 90)).any():
        notice("the coordinates are not longitude and latitude; set their system in your GIS")
    path.write_text(json.dumps(collection, default=str, allow_nan=False) + "\n", encoding="utf-8")


def _write_omx(subject: Exportable, path: Path) -> None:
    from manyflow.reports.tables import all_skims

    tables = all_skims(subject) if isinstance(subject, Result) else {"skim": subject}
    first = next(iter(tables.values()))
    if not (hasattr(first, "columns") and first.index.equals(first.columns)):
        raise InputError("an OMX file takes a result, or a table of zones by the same zones")
    omx.write(path, first.index.tolist(), {n: own.to_numpy(float) for n, own in tables.items()})


_WRITERS = {
    ".omx": _write_omx,
    ".csv": write_csv,
    ".xlsx": _write_excel,
    ".tntp": _write_tntp,
    ".geojson": _write_geojson,
}
