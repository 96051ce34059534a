"""A result from any of the files that can hold one."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, first_true, selection_matrix
from manyflow.errors import InputError, notice
from manyflow.filenames import PathLike, as_path
from manyflow.instances.assembly import matching
from manyflow.instances.formats.flows import read_flows
from manyflow.instances.formats.sheets import Sheet
from manyflow.instances.formats.text import TextFile
from manyflow.instances.limits import LIMITS, check_limit
from manyflow.instances.modules import module_columns
from manyflow.instances.network import Network
from manyflow.instances.options import Options
from manyflow.instances.spellings import Vocabulary
from manyflow.instances.turns import Turns
from manyflow.models.snapshot import Snapshot
from manyflow.program.scenario_flows import FIGURES, INTACT, RECORDS, StateFlows
from manyflow.program.solution import Solution
from manyflow.reports import archive, files
from manyflow.search.result import Result

_TURNS = Vocabulary((), "", dict.fromkeys(("from_link", "to_link", "flow", "penalty"), ""))
_RECORDS = Vocabulary((), "", dict.fromkeys(RECORDS, ""))


def load(path: PathLike) -> Result:
    """Read a stored result.

    Parameters
    ----------
    path : path
        A file from `save`, an `--out` folder, or another tool's file of link flows. Only the first
        has the paths, the demand and the history.

    Returns
    -------
    Result
        As it was stored.

    Examples
    --------
    >>> mf.save(mf.solve(mf.read("braess")), "braess.npz")
    >>> mf.load("braess.npz").status
    'optimal'
    """
    source = as_path(path)
    if source.name == files.SUMMARY or (
        source.name == files.LINKS and source.with_name(files.SUMMARY).is_file()
    ):
        source = source.parent
    if source.is_dir():
        return _of_flows(source / files.LINKS, _summary(source / files.SUMMARY))
    try:
        with source.open("rb") as stream:
            is_archive = stream.read(2) == b"PK"
    except OSError as error:
        raise InputError(f"{source}: {error.strerror}") from None
    if not is_archive:
        return _of_flows(source, {})
    return archive.read(source)


def _summary(path: Path) -> archive.Record:
    try:
        summary = json.loads(TextFile(path, Options()).text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not JSON ({error})") from None
    archive.check_version(summary, files.FORMAT_VERSION, path)
    for name in archive.FIGURES[2:-1]:
        if not isinstance(summary.get(name), int | float | None):
            raise InputError(f"{path}: {name} is not a number")
    return summary


def _of_flows(path: Path, summary: archive.Record) -> Result:
    figures = {
        "status": "unknown",
        "method": path.name,
        "iterations": 0,
        "seconds": 0.0,
        "message": "",
    }
    summary = {"upper_bound": summary.get("objective")} | figures | summary
    known: archive.Record = {name: summary.get(name) for name in archive.FIGURES}
    known |= {"violation": summary.get("violation"), "split": summary.get("split", "solver")}
    options = Options()
    links = read_flows(TextFile(path, options))
    if not links.link_count:
        return Result(**known, problem=None)
    flow, column = links.columns["flow"], links.columns.get
    solution = Solution(
        flow,
        prices=column("price"),
        open=column("open"),
        added=column("added"),
        unit_costs=column("cost", np.full(len(flow), np.nan)),
        tables=archive.tables_in(summary, path.with_name(files.SUMMARY)),
    )
    columns = {}
    if (used := column("utilisation")) is not None:
        capacity = np.divide(flow, used, out=np.full(len(flow), np.inf), where=used > 0)
        columns["capacity"] = capacity - column("added", 0.0)
    if "modules" in summary:
        modules, offers = _modules(summary["modules"], len(flow), path.with_name(files.SUMMARY))
        solution, columns = replace(solution, modules=modules), columns | offers
    network = replace(links, columns=columns, files=[*options.files, path.with_name(files.SUMMARY)])
    if "turns" in summary:
        turns, turn_flow = _turns(TextFile(path.with_name(files.TURNS), options), len(flow))
        network, solution = replace(network, turns=turns), replace(solution, turn_flow=turn_flow)
    if "scenarios" in summary:
        file = TextFile(path.with_name(files.SCENARIO_FLOWS), options)
        solution = replace(solution, scenarios=_states(summary["scenarios"], file, len(flow)))
    description = {"name": str(path), "nodes": network.node_count, "links": network.link_count}
    return Result(**known, problem=Snapshot(network, None, description), solution=solution)


def _turns(file: TextFile, links: int) -> tuple[Turns, sparse.csr_array]:
    table = Sheet.split(file, ",").table(_TURNS, *_TURNS.spellings)
    inbound, outbound, flow, penalty = table.numbers(*_TURNS.spellings).values()
    table.source.require(
        np.isin(inbound, range(links)) & np.isin(outbound, range(links)), "unknown link"
    )
    table.source.check(flow, "flow")
    ends = inbound.astype(int), outbound.astype(int)
    return Turns.collect(*ends, penalty), sparse.csr_array((flow, ends), (links, links))


def _states(rows: Any, file: TextFile, links: int) -> StateFlows:
    table = Sheet.split(file, ",").table(_RECORDS, *RECORDS)
    records = table.numbers(*RECORDS)
    try:
        names = [row["scenario"] for row in rows]
        figures = np.array([[row[name] for name in FIGURES] for row in rows], float)
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{file.path.with_name(files.SUMMARY)}: its scenarios are damaged"
        ) from None
    ranges = (len(names), 0), (links, INTACT), (LIMITS["commodities"], 0), (links, 0)
    for name, (stop, start) in zip(RECORDS, ranges, strict=False):
        column = records[name]
        table.source.require(
            (start <= column) & (column < stop) & (column % 1 == 0), f"unknown {name}"
        )
    return StateFlows.of_records(names, figures, records, links)


def _modules(rows: Any, links: int, path: Path) -> tuple[Floats, dict[str, Floats]]:
    """The counts of a summary's modules, and the link columns of those that are installed."""
    try:
        kinds = 1 + max((row["module"] for row in rows), default=0)
        check_limit(kinds * links, "commodity variables", path)
        table = np.zeros((links, kinds, 3))
        for row in rows:
            place = np.ravel_multi_index((row["link"], row["module"]), (links, kinds))
            table.reshape(-1, 3)[place] = row["capacity"], row["cost"], row["count"]
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path}: its list of modules is damaged") from None
    return table[..., 2].T, module_columns(table[..., :2].tolist())


def on_network(result: Result, network: Network) -> tuple[Solution, Ints]:
    """The solution in this network's order of links, and where each of its own links went."""
    assert result.problem is not None
    own = result.problem.network
    place = matching(own, network)
    if (link := first_true(place < 0)) is not None:
        raise InputError(
            f"{own.source.locate(link)}: {own.describe(link)} is not in {network.source.name}; "
            "is the result for another network?"
        )
    if absent := network.link_count - len(place):
        notice(f"{own.source.name}: {absent:,} links are not listed, and are taken to be empty")
    moved = {}
    for name in ("flow", "prices", "open", "added", "by_commodity", "modules"):
        if (values := getattr(result.solution, name)) is not None:
            moved[name] = np.zeros((*values.shape[:-1], network.link_count))
            moved[name][..., place] = values
    if (turn_flow := result.solution.turn_flow) is not None:
        into = selection_matrix(place, network.link_count)
        moved["turn_flow"] = sparse.csr_array(into.T @ turn_flow @ into)
    solution = result.solution
    if (found := solution.scenarios) is not None:
        states = np.c_[found.states[:, 0], np.append(place, INTACT)[found.states[:, 1]]]
        flows = sparse.csr_array(found.flows @ selection_matrix(place, network.link_count))
        solution = replace(solution, scenarios=replace(found, states=states, flows=flows))
    return replace(solution, **moved), place  # type: ignore[arg-type]
