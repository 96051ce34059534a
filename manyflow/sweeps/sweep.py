"""The sweep itself: which scenarios are still to do, who solves them, and where they are kept."""

from __future__ import annotations

import os
import re
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from manyflow.api.running import run
from manyflow.api.solving import settings_for
from manyflow.decomposition.method import Method
from manyflow.decomposition.methods import as_method
from manyflow.digest import digest
from manyflow.errors import InputError, ManyflowError, notice
from manyflow.filenames import PathLike, as_path
from manyflow.models.base import Subject
from manyflow.option_types import typed_options
from manyflow.reports import archive, exports, staging
from manyflow.runs.result import Result
from manyflow.runs.settings import Settings
from manyflow.structure.duals import by_name
from manyflow.sweeps.lanes import Lane, Start, run_lanes
from manyflow.sweeps.scenarios import LABELS, Baseline, Row, baseline_of, changes_in, read_scenarios

TABLE = "results.csv"
_FIGURES = ("objective", "lower_bound", "gap", "total_cost", "iterations", "seconds")


@typed_options
def sweep(
    subject: Subject,
    scenarios: object,
    method: str | Method = "auto",
    *,
    out: PathLike | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    warm: bool = True,
    gap: float | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    solver: str | None = None,
    start: Start | PathLike = None,
    callback: Callable[[Row], object] | None = None,
) -> pd.DataFrame:
    """Solve a problem or model once for each row of `scenarios`, a table or its file.

    The rows are cut into a run for each of the `workers`, in which each solve starts from the one
    before. They run on the `executor`, or else on processes. In the folder `out`, each result is
    saved as it ends, and a later call solves only what is missing. `callback` gets each new row.
    """
    baseline = baseline_of(subject)
    executor, workers = _workforce(executor, workers)
    threads = threads or (1 if workers > 1 else None)
    settings = settings_for(subject, gap, time_limit, threads, solver, start)
    table, chosen = read_scenarios(scenarios, baseline), as_method(method)
    given = table.to_dict("records")
    changes = [changes_in(row) for row in given]
    files: list[Path] = []
    inputs = [
        *staging.inputs_of(subject),
        *([as_path(scenarios)] if isinstance(scenarios, str | os.PathLike) else []),
    ]
    if out is not None:
        inputs += [
            as_path(c["demand"]) for c in changes if isinstance(c.get("demand"), str | os.PathLike)
        ]
        files = _files(
            as_path(out),
            given,
            digest(baseline.identity(), chosen, settings.gap, time_limit, solver),
        )
        staging.check_targets([as_path(out) / TABLE], inputs)

    rows = {n: _row(saved, file) for n, file in enumerate(files) if (saved := _saved(file))}
    if rows:
        notice(f"{len(rows):,} of {len(given):,} scenarios are already in {out}")
    todo = [n for n in range(len(given)) if n not in rows]
    lanes = [
        Lane(
            deque(part.tolist()),
            _saved(files[part[0] - 1]) if part[0] - 1 in rows else settings.start,
            executor,
        )
        for part in np.array_split(np.array(todo, int), workers)
        if len(part)
    ]
    for lane in lanes if executor is None and len(lanes) > 1 else ():
        lane.isolate()
    settings = replace(settings, start=None, keep_paths=bool(files))

    def task(number: int) -> Callable[[Start], Result]:
        return partial(_solve, baseline, changes[number], chosen, settings, warm)

    with suppress(KeyboardInterrupt), closing(run_lanes(task, lanes)) as ended:  # type: ignore[type-var]
        for number, outcome in ended:
            if isinstance(outcome, BaseException):
                cause = "" if isinstance(outcome, ManyflowError) else f"{type(outcome).__name__}: "
                rows[number] = {"status": "failed", "message": f"{cause}{outcome}"}
            elif outcome.status == "interrupted":
                break
            else:
                if files:
                    archive.save(outcome, files[number])
                rows[number] = _row(outcome, files[number] if files else None)
            if callback is not None:
                callback(given[number] | rows[number])
    columns = ["status", "method", *_FIGURES, "message", *["file"] * bool(files)]
    results = pd.DataFrame(
        [rows.get(n, {"status": "interrupted"}) for n in range(len(given))], columns=columns
    )
    results = results.astype(dict.fromkeys(_FIGURES, float) | {"iterations": "Int64"})
    table = pd.concat([table, results.fillna({"message": ""})], axis=1)
    if out is not None:
        staging.write_whole({as_path(out) / TABLE: partial(exports.write_csv, table)}, inputs)
    return table


def _workforce(executor: Any, workers: int | None) -> tuple[Executor | None, int]:
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise InputError(f"workers must be a whole number from 1, not {workers!r}")
    if executor is None:
        return None, workers or 1
    if hasattr(executor, "get_executor"):  # A Dask client.
        workers, executor = (
            workers or sum(executor.nthreads().values()),
            executor.get_executor(pure=False),
        )
    if not hasattr(executor, "submit"):
        raise InputError(f"expected an executor of concurrent.futures, not {executor!r:.60}")
    return executor, workers or getattr(executor, "_max_workers", None) or Settings().workers


def _solve(
    baseline: Baseline,
    changes: Row,
    method: Method,
    settings: Settings,
    warm: bool,
    start: Start,
) -> Result:
    """The result has no ties to a model, so that it can travel between processes."""
    result = run(
        method, baseline.changed(changes), replace(settings, start=start if warm else None)
    )
    duals = by_name(result.solution.duals)
    solution = replace(result.solution, duals=duals, values=None, row_duals=None)
    return replace(result, solution=solution, make_master=None)


def _row(result: Result, file: Path | None) -> dict[str, object]:
    row = {name: getattr(result, name) for name in ("status", "method", *_FIGURES, "message")}
    return row | ({"file": str(file)} if file else {})


def _saved(file: Path) -> Result | None:
    try:
        return archive.read(file) if file.exists() else None
    except InputError as error:
        notice(f"{error}; it is solved again")
        return None


def _files(folder: Path, rows: list[Row], run_key: str) -> list[Path]:
    """A name holds a digest of all that decides the result, so a stale file is never taken."""
    files = []
    for row in rows:
        changes = {name: _content(value) for name, value in changes_in(row).items()}
        label = next((str(row[name]) for name in LABELS[:4] if name in row), "scenario")
        stem = re.sub(r"[^A-Za-z0-9]+", "-", label)[:40].strip("-")
        files.append(folder / f"{stem}-{digest(run_key, sorted(changes.items()))}.npz".lstrip("-"))
    return files


def _content(value: object) -> object:
    if isinstance(value, str | os.PathLike) and os.path.isfile(value):  # noqa: PTH113
        return np.fromfile(value, np.uint8)
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.to_csv()
    return float(value) if isinstance(value, int | float) else value
