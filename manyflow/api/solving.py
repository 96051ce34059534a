"""Solving, bounding and comparing."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from manyflow.decomposition.comparison import as_table, compare_methods
from manyflow.decomposition.method import Method
from manyflow.decomposition.methods import as_method, for_bound, run
from manyflow.decomposition.result import AnyProblem, Progress, Result
from manyflow.decomposition.tracker import Settings

if TYPE_CHECKING:
    import pandas as pd
    import pyomo.environ as pyo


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
    returns True all end the run with the best solution and bound so far.
    """
    settings = Settings.of(subject, gap, time_limit, threads, solver, start, callback)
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
    settings = Settings.of(subject, gap, time_limit, threads, solver, start, callback, relaxation)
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
