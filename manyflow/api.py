"""The functions that scripts call."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from manyflow.decomposition.comparison import compare_methods
from manyflow.decomposition.method import Method
from manyflow.decomposition.methods import as_method, for_bound, run
from manyflow.decomposition.result import AnyProblem, Progress, Result
from manyflow.decomposition.tracker import Settings
from manyflow.errors import InputError
from manyflow.instances.formats import load
from manyflow.instances.generators import generate
from manyflow.instances.network import Instance
from manyflow.models.design import Design
from manyflow.models.link_costs import CostLike
from manyflow.models.multiflow import Multiflow
from manyflow.models.problem import Problem, checked_scale

if TYPE_CHECKING:
    import pandas as pd
    import pyomo.environ as pyo

_EXTENDED = re.compile("(elastic|classes|capacity|customers|stochastic|intermediary):", re.I)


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
    delay_weight: float | None = None,
) -> AnyProblem:
    """A routing problem from a file, a folder or a generator such as `"bottleneck:40,5,40"`.

    The format is found from the content, and the demand file beside the network. `cost` is a
    name, a cost object or a function of flow and link parameters, or a list with one per link.
    """
    if isinstance(source, str) and _EXTENDED.match(source):
        from manyflow.models.generators import GENERATORS

        given = (demand, cost, objective, distance_weight, toll_weight, delay_weight)
        if any(option is not None for option in given) or demand_scale != 1:
            raise InputError(f"{source}: this generator takes no options but its own")
        return generate(source, GENERATORS)
    instance = load(source, demand, cost_first)
    weights = {"distance_weight": distance_weight, "toll_weight": toll_weight}
    return _problem(instance, cost, objective, demand_scale, delay_weight, through_zones, weights)


def _problem(
    instance: Instance,
    cost: Any,
    objective: str | None,
    demand_scale: float,
    delay_weight: float | None,
    through_zones: bool,
    weights: dict[str, float | None],
) -> Problem | Multiflow:
    """The kind of problem that the instance describes."""
    name, table = instance.network.source.name, instance.commodities
    is_design = table is not None and "fixed_cost" in instance.network.columns
    if delay_weight is not None and not is_design:
        raise InputError(f"{name}: the delay weight is for a design, and this has no fixed costs")
    if table is None:
        return Problem.of(
            instance,
            cost=cost,
            objective=objective,
            demand_scale=demand_scale,
            through_zones=through_zones,
            **weights,
        )
    if any(weights.values()) or (cost not in (None, "linear") and not is_design):
        raise InputError(f"{name}: the commodities have their own linear costs")
    if is_design:
        return Design.of(instance, cost, objective, demand_scale, delay_weight)
    return Multiflow(
        instance.network, replace(table, supply=table.supply * checked_scale(demand_scale))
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
    commodity_links: Any = None,
    delay_weight: float | None = None,
) -> Problem | Multiflow:
    """A routing problem from two DataFrames, or two dictionaries of arrays.

    `links` has the columns `tail`, `head` and the cost's parameters. `demand` has `origin`,
    `destination` and `demand`. No path passes through one of the `closed_zones`. With a column
    `fixed_cost` it is a design, in which `commodity_links` may give commodities their own costs.
    """
    from manyflow.instances import tables

    instance = tables.from_tables(links, demand, closed_zones, commodity_links)
    weights = {"distance_weight": distance_weight, "toll_weight": toll_weight}
    return _problem(instance, cost, objective, demand_scale, delay_weight, False, weights)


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
    import pandas as pd

    settings = Settings.of(subject, gap, time_limit, threads, solver)
    figures = ["objective", "lower_bound", "gap", "iterations", "seconds", "speedup"]
    rows = compare_methods(subject, methods, settings)
    table = pd.DataFrame(rows, columns=["method", "status", *figures, "message"])
    return table.astype(dict.fromkeys(figures, float) | {"iterations": "Int64"})
