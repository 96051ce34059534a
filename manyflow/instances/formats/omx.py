"""Open Matrix files: HDF5 with tables under /data and the ids of their zones under /lookup."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from manyflow.arrays import Floats, Names
from manyflow.errors import InputError, notice, optional
from manyflow.instances.formats.text import TextFile
from manyflow.instances.limits import check_limit
from manyflow.instances.names import read_names
from manyflow.instances.network import Source, Trips

_BLOCK = 1 << 22  # Cells held at a time.


def is_trips(file: TextFile) -> bool:
    return file.head.data.startswith(b"\x89HDF\r\n")


def read_trips(file: TextFile) -> Trips:
    h5py = optional("h5py", "omx", f"reading {file.path}")
    try:
        with h5py.File(io.BytesIO(file.data)) as store:
            tables, lookups = (_datasets(h5py, store, group) for group in ("data", "lookup"))
            matrices = _matrices(file, tables)
            return _trips(file, matrices, _zones(file, lookups, matrices[0].shape[0]))
    except InputError:
        raise
    except Exception as error:  # HDF5 has an exception for each kind of damage.
        raise InputError(f"{file.path}: the OMX file is damaged ({error!r:.100})") from None


def write(path: Path, zones: Sequence[object], matrices: Mapping[str, Floats]) -> None:
    h5py = optional("h5py", "omx", f"writing {path}")
    is_whole = all(isinstance(zone, int) and abs(zone) < 2**63 for zone in zones)
    with h5py.File(path, "w") as store:
        store.attrs["OMX_VERSION"] = np.bytes_("0.2")
        store.attrs["SHAPE"] = np.array([len(zones)] * 2, np.int32)
        for name, matrix in matrices.items():
            store.create_dataset(f"data/{name.replace('/', '_')}", data=matrix, compression="gzip")
        store["lookup/zone"] = np.array(zones if is_whole else [str(z).encode() for z in zones])


def _datasets(h5py: ModuleType, store: Any, name: str) -> dict[str, Any]:
    """Only those whose data is in the file itself: HDF5 can point to any other."""

    def own(group: Any, name: str) -> Any:
        is_own = isinstance(group.get(name, getlink=True), h5py.HardLink)
        return group[name] if is_own else None

    group = own(store, name)
    found = {name: own(group, name) for name in group or ()}
    return {
        name: item
        for name, item in found.items()
        if isinstance(item, h5py.Dataset) and not (item.is_virtual or item.external)
    }


def _named(datasets: dict[str, Any], name: str, kind: str) -> Any:
    """Case counts wherever it tells two names apart."""
    alike = [name] if name in datasets else [own for own in datasets if own.lower() == name.lower()]
    if len(alike) != 1:
        raise InputError(f"unknown {kind} {name!r}; choose from {', '.join(datasets)}")
    return datasets[alike[0]]


def _without_missing(matrix: Any, cells: np.ndarray) -> Floats:
    """The attribute NA is the value that stands for none."""
    if (marker := np.ravel(matrix.attrs.get("NA", ()))).size != 1 or marker.dtype.kind not in "fiu":
        return cells.astype(float)
    marker = marker.astype(cells.dtype) if cells.dtype.kind == "f" else marker
    is_missing = np.isnan(cells) if np.isnan(marker) else cells == marker
    return np.where(is_missing, 0.0, cells.astype(float))


def _matrices(file: TextFile, tables: dict[str, Any]) -> list[Any]:
    chosen = file.options.matrix
    if not tables:
        raise InputError(f"{file.path}: the OMX file has no matrix under /data")
    if chosen is None and len(tables) > 1:
        raise InputError(
            f"{file.path}: the file has the matrices {', '.join(tables)}; choose one with "
            f"--matrix NAME, or add them up with --matrix {'+'.join(list(tables)[:2])}"
        )
    if chosen is None:
        names = list(tables)
    else:
        names = [chosen] if chosen.lower() in map(str.lower, tables) else chosen.split("+")
    matrices = [_named(tables, name.strip(), f"matrix of {file.path}:") for name in names]
    for matrix in matrices:
        if matrix.shape != (matrices[0].shape or (0,))[:1] * 2 or matrix.dtype.kind not in "fiu":
            raise InputError(f"{file.path}: {matrix.name} is not a square matrix of numbers")
        check_limit(matrix.size, "matrix cells", file.path)
        check_limit(np.prod(matrix.chunks or 0, dtype=float) * 8, "bytes", f"{file.path}, a chunk")
    return matrices


def _zones(file: TextFile, lookups: dict[str, Any], count: int) -> Names:
    if not lookups:
        notice(f"{file.path}: the file has no lookup, so its zones are taken to be 1 to {count}")
        return np.arange(1, count + 1)
    chosen = file.options.columns.get("zone")
    if chosen is None and len(lookups) > 1:
        raise InputError(
            f"{file.path}: the file has the lookups {', '.join(lookups)}; say which has the "
            "zone ids with --column zone=NAME"
        )
    lookup = _named(lookups, chosen or next(iter(lookups)), f"lookup of {file.path}:")
    if lookup.shape != (count,) or lookup.dtype.itemsize > 1000:
        raise InputError(f"{file.path}: {lookup.name} is not a list of {count} zones")
    ids = (z.decode() if isinstance(z, bytes) else str(z) for z in lookup[...].tolist())
    zones = read_names([zone.strip() for zone in ids])
    if len(set(zones.tolist())) < count:
        raise InputError(f"{file.path}: {lookup.name} repeats a zone")
    return zones


def _trips(file: TextFile, matrices: list[Any], zones: Names) -> Trips:
    """The cells that are not zero, and the diagonal, so that every zone is named."""
    count, parts, pairs = len(zones), [], 0
    step = max(_BLOCK // max(count, 1), *((m.chunks or (1,))[0] for m in matrices))
    check_limit(min(step, count) * count * 8, "bytes", f"{file.path}, a row of chunks")
    for first in range(0, count, step):
        blocks = [_without_missing(matrix, matrix[first : first + step]) for matrix in matrices]
        for block in blocks:
            if len(faults := np.argwhere(~(np.isfinite(block) & (block >= 0)))):
                row, column = faults[0]
                raise InputError(
                    f"{file.path}, origin {zones[first + row]}, destination {zones[column]}: the "
                    f"demand is negative or not a finite number ({block[row, column]:g})"
                )
        block = np.sum(blocks, axis=0)
        kept = (block != 0) | np.eye(len(block), count, first, dtype=bool)
        check_limit(pairs := pairs + int(kept.sum()), "pairs", file.path)
        rows, columns = np.nonzero(kept)
        parts.append((first + rows, columns, block[kept]))
    origin, destination, amount = map(np.concatenate, zip(*parts, strict=True))
    source = Source(str(file.path), origin + 1, "row")
    return Trips(zones[origin], zones[destination], amount, source)
