"""The functions that scripts call."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from manyflow.decomposition.comparison import compare_methods
from manyflow.decomposition.method import Method
from manyflow.decomposition.methods import as_method, run
from manyflow.decomposition.result import Progress, Result
from manyflow.decomposition.tracker import Settings
from manyflow.errors import InputError
from manyflow.instances.formats import load
from manyflow.models.link_costs import CostLike
from manyflow.models.multiflow import Multiflow
from manyflow.models.problem import Problem, checked_scale

if TYPE_CHECKING:
    import pandas as pd
    import pyomo.environ as pyo


def read(
    source: str | os.PathLike[str],
    *,
    demand: str | os.PathLike[str] | None = None,
    cost: CostLike | Sequence[CostLike] | None = None,
    objective: str | None = None,
    demand_scale: float = 1.0,
    distance_weight: float | None = None,
    toll_weight: float | None = None,
    through_zones: bool = False,
    cost_first: bool = False,
) -> Problem | Multiflow:
    """A routing problem from a file, a folder or a generator such as `"bottleneck:40,5,40"`.

    The format is found from the content, and the demand file beside the network. `cost` is a
    name, a cost object or a function of flow and link parameters, or a list with one per link.
    """
    instance = load(source, demand, cost_first)
    if instance.commodities is not None:
        if cost not in (None, "linear") or distance_weight or toll_weight:
            raise InputError(f"{source}: Mnetgen files have their own linear costs")
        supply = instance.commodities.supply * checked_scale(demand_scale)
        return Multiflow(instance.network, replace(instance.commodities, supply=supply))
    return Problem.of(
        instance,
        cost=cost,
        objective=objective,
        demand_scale=demand_scale,
        distance_weight=distance_weight,
        toll_weight=toll_weight,
        through_zones=through_zones,
    )


def from_tables(
    links: Any,
    demand: Any,
    *,
    cost: CostLike | Sequence[CostLike] | None = None,
    objective: str | None = None,
    closed_zones: Iterable[Hashable] = (),
    demand_scale: float = 1.0,
    distance_weight: float | None = None,
    toll_weight: float | None = None,
) -> Problem:
    """A routing problem from two DataFrames, or two dictionaries of arrays.

    `links` has the columns `tail`, `head` and the cost's parameters. `demand` has `origin`,
    `destination` and `demand`. No path passes through one of the `closed_zones`.
    """
    from manyflow.instances import tables

    return Problem.of(
        tables.from_tables(links, demand, closed_zones),
        cost=cost,
        objective=objective,
        demand_scale=demand_scale,
        distance_weight=distance_weight,
        toll_weight=toll_weight,
    )


def solve(
    subject: Problem | Multiflow | pyo.ConcreteModel,
    method: str | Method = "auto",
    *,
    gap: float | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    solver: str | None = None,
    start: Any = None,
    callback: Callable[[Progress], object] | None = None,
) -> Result:
    """Solve a problem, or a Pyomo model as it stands, to a relative `gap` (by default 1e-6).

    A model's variables are set to the solution. The time limit, Ctrl-C, and a `callback` that
    returns True all end the run with the best solution and bound so far.
    """
    settings = Settings.of(gap, time_limit, threads, solver, start, callback)
    return run(as_method(method), subject, settings)


def compare(
    subject: Problem | Multiflow | pyo.ConcreteModel,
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
    import pandas as pd

    settings = Settings.of(gap, time_limit, threads, solver)
    figures = ["objective", "lower_bound", "gap", "iterations", "seconds", "speedup"]
    rows = compare_methods(subject, methods, settings)
    table = pd.DataFrame(rows, columns=["method", "status", *figures, "message"])
    return table.astype(dict.fromkeys(figures, float) | {"iterations": "Int64"})
