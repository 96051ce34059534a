"""A result in one file: a zip archive of JSON and NumPy arrays. Nothing in it is code."""

import json
import zipfile
from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from manyflow.arrays import offsets, packed, unpacked
from manyflow.errors import InputError, UnsupportedError
from manyflow.filenames import PathLike, as_path
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.limits import check_limit
from manyflow.instances.modules import stacked
from manyflow.instances.names import objects
from manyflow.instances.network import Demand, Network, Source
from manyflow.instances.notes import Notes
from manyflow.instances.turns import Turns
from manyflow.instances.units import Unit
from manyflow.models.snapshot import Snapshot
from manyflow.program.scenario_flows import StateFlows
from manyflow.program.solution import Excess, Overload, Solution, by_name
from manyflow.reports.staging import inputs_of, write_whole
from manyflow.search.result import Progress, Result

Record = dict[str, Any]
"""Named JSON values or arrays, whose types a file decides."""

FORMAT_VERSION = 1
FIGURES = (
    "status",
    "method",
    "objective",
    "lower_bound",
    "upper_bound",
    "gap",
    "iterations",
    "seconds",
    "message",
)
_HEADER = "result.json"
_BY_LINK = ("flow", "prices", "open", "added", "unit_costs", "times", "waits")
_ARRAYS = (*_BY_LINK, "by_commodity", "demand", "modules", "tolls")
_OF_STATES = ("figures", "states", "first_row")


def save(result: Result, path: PathLike) -> None:
    """Write a result with its network, its paths and whatever a warm start can use.

    Parameters
    ----------
    result : Result
        Any result.
    path : path
        The file, which `load` reads and `start=` takes.

    Examples
    --------
    >>> result = mf.solve(mf.read("braess"), gap=1e-10)
    >>> mf.save(result, "braess.npz")
    >>> mf.load("braess.npz").objective == result.objective
    True
    """
    write_whole({as_path(path): partial(write, result)}, inputs_of(result))


def write(result: Result, path: Path) -> None:
    if not isinstance(result, Result):
        raise InputError(f"expected a result from solve or load, not {result!r:.60}")
    solution = result.solution
    header: Record = {"format_version": FORMAT_VERSION} | {
        name: getattr(result, name) for name in FIGURES
    }
    header |= {"excess": solution.excess, "history": result.progress, "violation": result.violation}
    header["duals"] = {row: dual for row, dual in by_name(solution.duals).items() if dual == dual}
    groups: dict[str, Record] = {"solution": {name: getattr(solution, name) for name in _ARRAYS}}
    header |= {"split": result.split, "edits": result.edits}
    header |= {"conflict": result.conflict, "tables": solution.tables}
    if solution.names is not None:
        header["variables"], groups["solution"]["values"] = solution.names(), solution.values
    if (found := solution.scenarios) is not None:
        header["scenarios"] = list(found.names)
        groups["scenarios"] = {name: getattr(found, name) for name in _OF_STATES}
        groups["scenarios"] |= packed("flows", found.flows)
    if solution.turn_flow is not None:
        groups["solution"] |= packed("turn_flow", solution.turn_flow)
    groups["memory"] = dict(result.memory)
    if result.overload is not None:
        groups["overload"] = {
            name: getattr(result.overload, name) for name in ("links", "capacity", "length")
        }
    if (problem := result.problem) is not None:
        network, demand = problem.network, problem.od_pairs
        columns = dict(network.columns)
        if (capacity := result.capacity) is not None:
            columns["capacity"] = capacity
        header["problem"] = {
            "summary": problem.summary(),
            "names": network.names.tolist(),
            "ids": None if network.ids is None else network.ids.tolist(),
            "zones": list(network.zones.items()),
            "columns": list(columns),
            "crs": network.crs,
            "units": network.notes.units,
            "classes": list(zip(problem.class_names, problem.class_equivalents, strict=False)),
        }
        groups["network"] = {
            name: getattr(network, name) for name in ("tail", "head", "closed", "coordinates")
        }
        groups["network"]["shut"] = network.closed_links
        groups["network"]["class_tolls"] = (
            problem.class_tolls if problem.class_equivalents else None
        )
        groups["network"] |= {
            "columns": np.reshape(list(columns.values()), (-1, network.link_count))
        }
        if network.turns is not None:
            groups["turns"] = vars(network.turns)
        if network.shapes is not None:
            lines = [np.zeros((0, 2)) if shape is None else shape for shape in network.shapes]
            groups["shapes"] = {"first": offsets(list(map(len, lines))), "points": np.vstack(lines)}
        if demand is not None:
            groups["demand"] = {
                name: getattr(demand, name) for name in ("origin", "destination", "amount")
            }
            header["problem"]["unassigned"] = demand.intrazonal, demand.dropped
        with suppress(UnsupportedError):
            groups["paths"] = {} if result.flow is None else result.path_flows._asdict()
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_HEADER, json.dumps(header, default=_plain))
        for group, arrays in groups.items():
            for name, array in arrays.items():
                if array is not None:
                    with archive.open(f"{group}/{name}.npy", "w", force_zip64=True) as stream:
                        np.lib.format.write_array(stream, np.asarray(array), allow_pickle=False)


def _plain(name: object) -> object:
    return name.item() if isinstance(name, np.generic) else str(name)


def check_version(header: object, newest: int, path: Path) -> None:
    version = header.get("format_version") if isinstance(header, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path}: this is not a manyflow result: it has no format version")
    if version > newest:
        raise InputError(
            f"{path}: format version {version} needs a later manyflow; this one reads {newest}"
        )


def read(path: Path) -> Result:
    try:
        with zipfile.ZipFile(path) as archive:
            check_limit(sum(part.file_size for part in archive.infolist()), "result bytes", path)
            header = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else {}
            check_version(header, FORMAT_VERSION, path)
            groups: dict[str, Record] = {}
            for name in archive.namelist():
                if name.endswith(".npy"):
                    group, _, key = name.removesuffix(".npy").partition("/")
                    with archive.open(name) as stream:
                        array = np.lib.format.read_array(stream, allow_pickle=False)
                    groups.setdefault(group, {})[key] = array
        result = _result(header, groups, path)
        if not all(_soundness(result)):
            raise ValueError("its arrays do not fit together")
    except InputError:
        raise
    except Exception as error:  # Damage shows as whatever the zip, JSON or array reader meets.
        raise InputError(f"{path}: the saved result is damaged ({error!r:.100})") from None
    return result


def _result(header: Record, groups: dict[str, Record], path: Path) -> Result:
    arrays = groups.get("solution", {})
    solution = Solution(
        **{name: arrays.get(name) for name in _ARRAYS},
        turn_flow=unpacked("turn_flow", arrays) if "turn_flow.data" in arrays else None,
        excess=header["excess"] and Excess(*header["excess"]),
        duals=header["duals"],
        values=arrays.get("values"),
        names=partial(list, header["variables"]) if "variables" in header else None,
        scenarios=_states(header["scenarios"], groups["scenarios"])
        if "scenarios" in groups
        else None,
        tables=tables_in(header, path),
        retraced=False,
        lacks_potentials=False,
        is_relaxed=False,
        split=partial(PathFlows, **groups["paths"]) if "paths" in groups else None,
    )
    return Result(
        **{name: header[name] for name in FIGURES},
        problem=_snapshot(header["problem"], groups, path) if "problem" in header else None,
        violation=header.get("violation"),
        split=header.get("split", "solver"),
        edits=header.get("edits", "links"),
        conflict=tuple(header.get("conflict", ())),
        solution=solution,
        memory=groups.get("memory", {}),
        progress=tuple(Progress(*row) for row in header["history"]),
        overload=Overload(**groups["overload"], message=header["message"])
        if "overload" in groups
        else None,
    )


def tables_in(header: Record, path: Path) -> dict[str, dict[str, list]]:
    with suppress(AttributeError, TypeError):
        tables = {
            name: {heading: list(map(_hashable, column)) for heading, column in table.items()}
            for name, table in header.get("tables", {}).items()
        }
        if all(len(set(map(len, table.values()))) == 1 for table in tables.values()):
            return tables
    raise InputError(f"{path}: its tables are damaged")


def _states(names: list[object], arrays: Record) -> StateFlows:
    figures, states, first_row = (arrays[name] for name in _OF_STATES)
    return StateFlows(
        list(map(_hashable, names)), figures, states, first_row, unpacked("flows", arrays)
    )


def _snapshot(problem: Record, groups: dict[str, Record], path: Path) -> Snapshot:
    arrays = groups["network"]
    network = Network(
        _names(problem["names"]),
        arrays["tail"],
        arrays["head"],
        dict(zip(problem["columns"], arrays["columns"], strict=True)),
        arrays["closed"],
        Source(problem["summary"]["name"]),
        None if problem["ids"] is None else _names(problem["ids"]),
        {_hashable(zone): node for zone, node in problem["zones"]},
        arrays.get("coordinates"),
        problem["crs"],
        files=[path.absolute()],
        closed_links=arrays.get("shut"),
        turns=Turns(**groups["turns"]) if "turns" in groups else None,
        shapes=_shapes(**groups["shapes"]) if "shapes" in groups else None,
        notes=Notes(units={name: Unit(*own) for name, own in problem.get("units", {}).items()}),
    )
    demand = None
    if "demand" in groups:
        intrazonal, dropped = problem["unassigned"]
        demand = Demand(**groups["demand"], intrazonal=intrazonal, dropped=dropped)
    classes = [(_hashable(name), float(cars)) for name, cars in problem.get("classes", ())]
    return Snapshot(network, demand, problem["summary"], classes, arrays.get("class_tolls"))


def _shapes(first: np.ndarray, points: np.ndarray) -> np.ndarray:
    lines = np.split(points.reshape(-1, 2).astype(float), first[1:-1])
    return np.fromiter((line if len(line) > 1 else None for line in lines), object, len(lines))


def _names(names: list[object]) -> np.ndarray:
    whole = all(type(name) is int and abs(name) < 2**63 for name in names)
    return np.array(names, np.int64) if whole else objects([_hashable(name) for name in names])


def _hashable(name: object) -> Hashable:
    return tuple(map(_hashable, name)) if isinstance(name, list) else name


def _soundness(result: Result) -> Iterator[object]:
    """Compiled code trusts its indices, so every one is checked here."""

    def within(indices: np.ndarray, size: int, count: int) -> object:
        fits = indices.shape == (size,) and indices.dtype.kind in "iu"
        return fits and (not size or 0 <= indices.min() <= indices.max() < count)

    yield all(isinstance(getattr(result, name), int | float | None) for name in FIGURES[2:-1])
    if result.problem is None:
        return
    network, solution = result.problem.network, result.solution
    nodes, links = network.node_count, network.link_count
    yield within(network.tail, links, nodes) and within(network.head, links, nodes)
    yield network.closed.shape == (nodes,) and all(
        0 <= node < nodes for node in network.zones.values()
    )
    yield network.coordinates is None or network.coordinates.shape == (nodes, 2)
    for array in (
        network.closed_links,
        *network.columns.values(),
        *(getattr(solution, name) for name in _BY_LINK),
    ):
        yield array is None or (array.shape == (links,) and array.dtype.kind in "fiub")
    yield solution.by_commodity is None or solution.by_commodity.shape[1:] == (links,)
    by_class = len(result.problem.class_names), links
    yield all(
        own is None or own.shape == by_class for own in (solution.tolls, result.problem.class_tolls)
    )
    yield solution.scenarios is None or solution.scenarios.is_sound(links)
    yield solution.turn_flow is None or solution.turn_flow.shape == (links, links)
    yield network.shapes is None or len(network.shapes) == links
    if (turns := network.turns) is not None:
        yield within(turns.inbound, len(turns), links) and within(turns.outbound, len(turns), links)
    kinds = {len(stacked(network.columns, name)) for name in ("capacity", "cost")}
    yield solution.modules is None or all(solution.modules.shape == (n, links) for n in kinds)
    if (demand := result.problem.od_pairs) is not None:
        yield within(demand.origin, len(demand), nodes) and within(
            demand.destination, len(demand), nodes
        )
    if solution.split is not None:
        paths = solution.split()
        count, first = len(paths.flow), paths.first_link
        yield within(paths.origin, count, nodes) and within(paths.destination, count, nodes)
        yield within(paths.commodity, count, 2**31) and within(paths.links, first[-1], links)
        yield within(first, count + 1, 2**62) and first[0] == 0 and (first[1:] > first[:-1]).all()
        yield np.isfinite(paths.flow).all()
