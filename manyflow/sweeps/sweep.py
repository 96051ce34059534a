"""The sweep itself: which scenarios are still to do, the lanes that solve them, and their files."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from manyflow.api.running import run
from manyflow.api.scenario_table import Row, changes_in, read_scenarios
from manyflow.api.solving import settings_for
from manyflow.decomposition.methods import as_method
from manyflow.errors import InputError, ManyflowError, notice
from manyflow.filenames import PathLike, as_path
from manyflow.models.base import Subject
from manyflow.option_types import typed_options
from manyflow.plugins import Method
from manyflow.program.solution import by_name
from manyflow.reports import archive, exports, staging
from manyflow.search.result import Result
from manyflow.search.settings import Settings
from manyflow.sweeps.folder import Folder, subject_digest
from manyflow.sweeps.scenarios import Baseline, baseline_of

Start = Result | ArrayLike | None


class Solved(NamedTuple):
    result: Result
    subject: str
    """The digest of what was solved, if the result is to be stored."""


@dataclass
class Lane:
    waiting: deque[int]
    start: Start
    executor: Executor | None
    is_own: bool = False
    """Whether the executor is a process that serves this lane alone."""

    def isolate(self) -> None:
        self.close()
        spawning = multiprocessing.get_context("spawn")
        self.executor, self.is_own = ProcessPoolExecutor(1, spawning, _follow_parent), True

    def close(self) -> None:
        if self.is_own and self.executor is not None:
            self.executor.shutdown(cancel_futures=True)


def run_lanes(
    task: Callable[[int], Callable[[Start], Solved]], lanes: Sequence[Lane]
) -> Iterator[tuple[int, Solved | BaseException]]:
    """Each task's number with its result or its exception, as it ends.

    A process that dies breaks its whole pool. Each lane of that pool then gets a process of its
    own and tries again, so that only the task to blame fails.
    """
    running: dict[Future, Lane] = {}

    def submit(lane: Lane) -> None:
        future: Future = Future()
        try:
            if lane.executor is None:
                future.set_result(task(lane.waiting[0])(lane.start))
            else:
                future = lane.executor.submit(task(lane.waiting[0]), lane.start)
        except Exception as error:
            future.set_exception(error)
        running[future] = lane

    try:
        for lane in lanes:
            submit(lane)
        while running:
            future = wait(running, return_when=FIRST_COMPLETED).done.pop()
            lane = running.pop(future)
            error = (
                RuntimeError("the executor cancelled it")
                if future.cancelled()
                else future.exception()
            )
            innocent = isinstance(error, BrokenExecutor) and not lane.is_own
            if isinstance(error, BrokenExecutor):
                lane.isolate()
            if not innocent:
                outcome = future.result() if error is None else error
                yield lane.waiting.popleft(), outcome
                if isinstance(outcome, Solved) and outcome.result.objective is not None:
                    lane.start = outcome.result
            if lane.waiting:
                submit(lane)
    finally:
        for future in running:
            future.cancel()
        for lane in lanes:
            lane.close()


def _follow_parent() -> None:
    """In a worker: Ctrl-C between tasks is for the parent, and the parent's end is the worker's."""

    def watch() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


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
    """Solve a problem or model once for each row of a table of scenarios.

    Parameters
    ----------
    subject : problem or Pyomo model
        It is left as it is.
    scenarios : DataFrame or file
        A row for each scenario, with a column for each change.
    method : str or Method
        A name such as "benders", or an object with options such as `Benders(split=False)`.
    out : folder, optional
        Each result is saved there as it ends, and a later call solves only what is missing.
    executor : Executor, optional
        What the rows run on. By default that is processes.
    workers : int, optional
        Into how many runs the rows are cut.
    warm : bool
        Whether each solve of a run starts from the one before.
    gap : float, optional
        The relative gap to certify: by default 1e-6, and 1e-4 for a design.
    time_limit : float, optional
        In seconds. Like Ctrl-C, it ends a run with the best solution and bound so far.
    threads : int, optional
        By default all cores.
    solver : {"highs", "ipopt", "piqp", "gurobi"}, optional
        For the methods that use a solver.
    start : Result or file, optional
        For the first solve of each run.
    callback : function, optional
        Gets each new row.

    Returns
    -------
    DataFrame
        The scenarios with their figures.

    Examples
    --------
    >>> mf.sweep(mf.read("braess"), [{"demand_scale": 1}, {"demand_scale": 2}]).status.tolist()
    ['optimal', 'optimal']
    """
    baseline = baseline_of(subject)
    executor, workers = _workforce(executor, workers)
    threads = threads or (1 if workers > 1 else None)
    settings = settings_for(subject, gap, time_limit, threads, solver, start)
    table, chosen = read_scenarios(scenarios, baseline.heading), as_method(method)
    given = table.to_dict("records")
    changes = [changes_in(row) for row in given]
    folder, rows, earlier = None, dict[int, dict[str, object]](), dict[int, Path]()
    inputs = [
        *staging.inputs_of(subject),
        *([as_path(scenarios)] if isinstance(scenarios, str | os.PathLike) else []),
    ]
    if out is not None:
        inputs += [
            as_path(c["demand"]) for c in changes if isinstance(c.get("demand"), str | os.PathLike)
        ]
        staging.check_targets([as_path(out) / TABLE], inputs)
        folder = Folder(as_path(out), baseline, given, (chosen, settings.gap, time_limit, solver))
        for number in range(len(given)):
            if (stored := folder.stored(number)) is not None:
                rows[number], earlier[number] = _row(*stored), stored[1]
    if rows:
        notice(f"{len(rows):,} of {len(given):,} scenarios are already in {out}")
    todo = [n for n in range(len(given)) if n not in rows]
    lanes = [
        Lane(
            deque(part.tolist()),
            archive.read(earlier[part[0] - 1]) if part[0] - 1 in rows else settings.start,
            executor,
        )
        for part in np.array_split(np.array(todo, int), workers)
        if len(part)
    ]
    for lane in lanes if executor is None and len(lanes) > 1 else ():
        lane.isolate()
    settings = replace(settings, start=None, keep_paths=folder is not None)

    def task(number: int) -> Callable[[Start], Solved]:
        return partial(_solve, baseline, changes[number], chosen, settings, warm, bool(folder))

    with suppress(KeyboardInterrupt), closing(run_lanes(task, lanes)) as ended:  # type: ignore[type-var]
        for number, outcome in ended:
            if isinstance(outcome, BaseException):
                cause = "" if isinstance(outcome, ManyflowError) else f"{type(outcome).__name__}: "
                rows[number] = {"status": "failed", "message": f"{cause}{outcome}"}
            elif outcome.result.status == "interrupted":
                break
            else:
                file = None if folder is None else folder.file(number, outcome.subject)
                if file is not None:
                    archive.save(outcome.result, file)
                rows[number] = _row(outcome.result, file)
            if callback is not None:
                callback(given[number] | rows[number])
    columns = ["status", "method", *_FIGURES, "message", *(["file"] if folder else [])]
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
    is_stored: bool,
    start: Start,
) -> Solved:
    """The result has no ties to a model, so that it can travel between processes."""
    subject = baseline.changed(changes)
    name = subject_digest(subject) if is_stored else ""
    result = run(method, subject, replace(settings, start=start if warm else None))
    duals = by_name(result.solution.duals)
    solution = replace(result.solution, duals=duals, values=None, row_duals=None)
    return Solved(replace(result, solution=solution, make_master=None), name)


def _row(result: Result, file: Path | None) -> dict[str, object]:
    row = {name: getattr(result, name) for name in ("status", "method", *_FIGURES, "message")}
    return row | ({"file": str(file)} if file else {})
