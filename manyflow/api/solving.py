"""Solving, bounding and comparing."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from manyflow.api.comparison import as_table, compare_methods
from manyflow.api.running import run
from manyflow.decomposition.methods import as_method
from manyflow.errors import InputError, ManyflowError, choose, notice
from manyflow.filenames import PathLike, as_path
from manyflow.models.base import Subject, default_gap
from manyflow.option_types import as_functions, typed_options
from manyflow.plugins import Heuristic, Method, Separator
from manyflow.reports.stored import load
from manyflow.search.result import Progress, Result
from manyflow.search.settings import STARTS, Settings

if TYPE_CHECKING:
    import pandas as pd

SPLITS = ("solver", "proportional")
Start = Result | PathLike | ArrayLike | None


def settings_for(
    subject: Subject,
    gap: float | None,
    time_limit: float | None,
    threads: int | None,
    solver: str | None,
    start: Start = None,
    callback: Callable[[Progress], object] | None = None,
    relaxation: str | None = None,
    assume_convex: bool = False,
) -> Settings:
    """With the subject's default for a gap of None, and the result in a start that is a file."""
    if gap is None:
        gap = default_gap(subject)
    if isinstance(start, str | os.PathLike) and start not in STARTS:
        if not os.path.lexists(as_path(start)):
            raise InputError(f"the start {start} is no file, nor one of {', '.join(STARTS)}")
        start = load(start)
    return Settings(
        gap,
        time_limit,
        threads,
        solver,
        start,
        callback,
        relaxation,
        assume_convex=assume_convex,
    )


@typed_options
def solve(
    subject: Subject,
    method: str | Method = "auto",
    *,
    gap: float | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    solver: str | None = None,
    start: Start = None,
    callback: Callable[[Progress], object] | None = None,
    assume_convex: bool = False,
    split: str = "solver",
    separators: Separator | Iterable[Separator] | None = None,
    heuristics: Heuristic | Iterable[Heuristic] | None = None,
    solver_options: Mapping[str, object] | None = None,
) -> Result:
    """Solve a problem or a Pyomo model, with a certificate.

    Parameters
    ----------
    subject : problem or Pyomo model
        A model is solved as it stands, and its variables are set to the solution.
    method : str or Method
        A name such as "benders", or an object with options such as `Benders(split=False)`.
    gap : float, optional
        The relative gap to certify: by default 1e-6, and 1e-4 for a design.
    time_limit : float, optional
        In seconds. Like Ctrl-C, it ends a run with the best solution and bound so far.
    threads : int, optional
        By default all cores.
    solver : {"highs", "ipopt", "piqp", "gurobi"}, optional
        For the methods that use a solver. The monolith also takes any that Pyomo has installed.
    solver_options : dict, optional
        For that solver or, by default, for HiGHS and Ipopt, under their own names.
    start : optional
        An earlier result or its file, which may be for other demand, costs, capacities or links. Or
        a design of your own: 0 or 1 for each link, a table like `result.links` or `result.modules`,
        a mapping from variables or their names to values, or "values" for those that the model
        holds.
    callback : function, optional
        Gets a `Progress` after each iteration, and stops the run by returning True.
    assume_convex : bool
        You vouch for convexity that cannot be proved, and the bound rests on your word.
    split : {"solver", "proportional"}
        Whose paths the result has: the method's own, or the most likely ones.
    separators, heuristics : functions, optional
        Your own cuts and solutions: see `Method`.

    Returns
    -------
    Result
        The audited solution, and bounds that bracket the optimum.

    Examples
    --------
    >>> result = mf.solve(mf.read("braess"))
    >>> result.status, round(result.total_cost)
    ('optimal', 552)
    """
    choose(dict.fromkeys(SPLITS), split, "split")
    settings = settings_for(
        subject, gap, time_limit, threads, solver, start, callback, None, assume_convex
    )
    settings = replace(
        settings,
        separators=as_functions(separators, "separators"),
        heuristics=as_functions(heuristics, "heuristics"),
        solver_options={} if solver_options is None else solver_options,
    )
    return with_split(run(as_method(method), subject, settings), split, threads)


def with_split(result: Result, split: str, threads: int | None) -> Result:
    """A split that cannot be made costs no solution."""
    if split.lower() == "solver" or result.flow is None or result.status == "interrupted":
        return result
    from manyflow.api.splitting import proportional

    try:
        return proportional(result, threads)
    except ManyflowError as error:
        notice(f"the paths are the solver's own: {error}")
        return result


@typed_options
def bound(
    subject: Subject,
    method: str | Method = "auto",
    *,
    relaxation: str = "knapsack",
    gap: float | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    solver: str | None = None,
    start: Start = None,
    callback: Callable[[Progress], object] | None = None,
) -> Result:
    """A lower bound on a fixed-charge design. Anything else gets its bound by being solved.

    Parameters
    ----------
    subject : problem or Pyomo model
        A model is solved as it stands, and its variables are set to the solution.
    method : str or Method
        A name such as "benders", or an object with options such as `Benders(split=False)`.
    relaxation : {"knapsack", "shortest-path", "projected", "weak"}
        The weak one also gives its flows.
    gap : float, optional
        The relative gap to certify: by default 1e-6, and 1e-4 for a design.
    time_limit : float, optional
        In seconds. Like Ctrl-C, it ends a run with the best solution and bound so far.
    threads : int, optional
        By default all cores.
    solver : {"highs", "ipopt", "piqp", "gurobi"}, optional
        For the methods that use a solver.
    start : Result or file, optional
        Its multipliers are taken up.
    callback : function, optional
        Gets a `Progress` after each iteration, and stops the run by returning True.

    Returns
    -------
    Result
        With the bound as its `lower_bound`.

    Examples
    --------
    >>> design = mf.read("design:5,12,4")
    >>> mf.bound(design).lower_bound <= mf.solve(design).objective
    True
    """
    settings = settings_for(subject, gap, time_limit, threads, solver, start, callback, relaxation)
    return run(as_method(method), subject, settings)


@typed_options
def compare(
    subject: Subject,
    methods: Iterable[str | Method] | None = None,
    *,
    gap: float | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    solver: str | None = None,
    assume_convex: bool = False,
) -> pd.DataFrame:
    """Run several methods in turn on one subject, timed alike.

    Parameters
    ----------
    subject : problem or Pyomo model
        A model is solved as it stands, and its variables are set to the solution.
    methods : list of names or Methods, optional
        By default `monolith` and `auto`.
    gap : float, optional
        The relative gap to certify: by default 1e-6, and 1e-4 for a design.
    time_limit : float, optional
        In seconds. Like Ctrl-C, it ends a run with the best solution and bound so far.
    threads : int, optional
        By default all cores.
    solver : {"highs", "ipopt", "piqp", "gurobi"}, optional
        For the methods that use a solver.
    assume_convex : bool
        You vouch for convexity that cannot be proved, and the bound rests on your word.

    Returns
    -------
    DataFrame
        A row for each method. One that fails gets the status `failed` and a message. `speedup` is
        over the monolith or, if that found nothing, over the first method that finished. A run that
        was stopped, or ended at a worse value, has none and is no baseline. `variables` and
        `constraints` count the model that the method held, without flows on paths.

    Examples
    --------
    >>> mf.compare(mf.read("braess")).method.tolist()
    ['monolith', 'path-newton']
    """
    settings = settings_for(subject, gap, time_limit, threads, solver, assume_convex=assume_convex)
    return as_table(subject, *compare_methods(subject, methods, settings))
