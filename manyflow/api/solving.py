"""Solving, bounding and comparing."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from manyflow.api.comparison import as_table, compare_methods
from manyflow.decomposition.benders.method import STARTS
from manyflow.decomposition.method import Method
from manyflow.decomposition.methods import as_method, for_bound, run
from manyflow.errors import InputError
from manyflow.filenames import as_path
from manyflow.runs.result import AnyProblem, Progress, Result
from manyflow.runs.tracker import Settings

if TYPE_CHECKING:
    import pandas as pd
    import pyomo.environ as pyo


def as_start(start: Any) -> Any:
    """A file's result, or whatever else was given."""
    if not isinstance(start, str | os.PathLike) or start in STARTS:
        return start
    from manyflow.reports.stored import load

    if not os.path.lexists(as_path(start)):
        raise InputError(f"the start {start} is no file, nor one of {', '.join(STARTS)}")
    return load(start)


def solve(
    subject: AnyProblem | pyo.ConcreteModel,
    method: str | Method = "auto",
    *,
    gap: float | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    solver: str | None = None,
    start: Any = None,
    callback: Callable[[Progress], object] | None = None,
) -> Result:
    """Solve a problem, or a Pyomo model as it stands, to a relative `gap` (1e-6; for design, 1e-4).

    A model's variables are set to the solution. The time limit, Ctrl-C, and a `callback` that
    returns True all end the run with the best solution and bound so far. `start` is an earlier
    result or its file, which may be for other demand, costs, capacities or links.
    """
    settings = Settings.of(subject, gap, time_limit, threads, solver, as_start(start), callback)
    return run(as_method(method), subject, settings)


def bound(
    subject: AnyProblem | pyo.ConcreteModel,
    method: str | Method = "auto",
    *,
    relaxation: str = "knapsack",
    gap: float | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    solver: str | None = None,
    start: Any = None,
    callback: Callable[[Progress], object] | None = None,
) -> Result:
    """A lower bound on a design, from the `knapsack`, `shortest-path`, `projected` or `weak`
    relaxation. Anything else gets its bound by being solved."""
    settings = Settings.of(
        subject, gap, time_limit, threads, solver, as_start(start), callback, relaxation
    )
    return run(for_bound(as_method(method), subject), subject, settings)


def compare(
    subject: AnyProblem | pyo.ConcreteModel,
    methods: Iterable[str | Method] | None = None,
    *,
    gap: float | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    solver: str | None = None,
) -> pd.DataFrame:
    """Run each method in turn, by default `monolith` and `auto`: a table with a row for each.

    A method that fails gets the status `failed` and a message. `speedup` is over the monolith
    or, if that found nothing, over the first method that did.
    """
    settings = Settings.of(subject, gap, time_limit, threads, solver)
    return as_table(subject, *compare_methods(subject, methods, settings))
