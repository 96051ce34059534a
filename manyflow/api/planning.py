"""The three usual leaders, as recipes: tolls, projects, and a demand that fits counts."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from manyflow.api.solving import solve
from manyflow.api.varying import vary
from manyflow.arrays import Floats, Ints
from manyflow.errors import InputError
from manyflow.instances.link_table import LinkTable
from manyflow.instances.network import Demand
from manyflow.models.formulation import formulate
from manyflow.models.problem import Problem, checked_weight
from manyflow.models.traffic import Traffic
from manyflow.models.travel_time import total_time
from manyflow.option_types import typed_options
from manyflow.program.leader import Leader
from manyflow.search.result import Result

Roads = Problem | Traffic

_TOLLS = {"min_toll": "min least lower lb", "max_toll": "max most upper ub limit"}
_PROJECTS = {"project": "name", "cost": "price buildcost", "capacity": "newcapacity cap"}
_LEAST = 1e-6  # Of its prior: a pair keeps so much, and with it its paths and its demand curve.
_COUNTS = {"count": "counts volume flow observed"}


@typed_options
def best_tolls(
    problem: Roads,
    links: object = None,
    *,
    min_toll: float = 0.0,
    max_toll: float | None = None,
    **options: Any,
) -> Result:
    """The tolls on some links that make the total time least, at equilibrium.

    They come on top of any that the links have. They are in the unit of the column `toll` if
    travellers weigh that, and otherwise in the unit of time.

    Parameters
    ----------
    problem : problem
        Routing or traffic.
    links : list of links, table or file, optional
        By default all. A table has `link`, or `tail` and `head`, and may have `min_toll` and
        `max_toll`. A dictionary gives each link its most, or its least and most.
    min_toll, max_toll : float, optional
        For the links that have no limits of their own.
    **options
        As for `solve`.

    Returns
    -------
    Result
        Its `decisions` have `link, tail, head, toll`. The status is `local`.

    Examples
    --------
    >>> round(mf.best_tolls(mf.read("braess"), [3]).total_time)
    498
    """
    model, leader = _with_leader(problem, "best_tolls")
    table = LinkTable.read(_toll_table(problem, links), "links", problem.network, _TOLLS)
    table.require_distinct()
    least = table.numbers("min_toll", _number("min_toll", min_toll))
    most = table.numbers(
        "max_toll", math.inf if max_toll is None else _number("max_toll", max_toll)
    )
    table.source.check(least, "min_toll")
    table.source.require(least <= most, "min_toll is above max_toll")
    limits = zip(least.tolist(), most.tolist(), strict=True)
    bounds = {a: own for row, own in enumerate(limits) for a in table.links_of(row)}
    leader.toll = pyo.Var(list(bounds), bounds=bounds)
    for charge, weight in problem.toll_parameters(model):
        for link, toll in leader.toll.items():
            charge[link] += weight * toll
    leader.time = pyo.Objective(expr=total_time(model))
    result = solve(model, **options)
    return _named(result, problem.network.listing(np.array(list(bounds))), "toll")


def _toll_table(problem: Roads, links: Any) -> object:
    if isinstance(links, str | os.PathLike | pd.DataFrame) or _is_by_column(links):
        return links
    if isinstance(links, Mapping):
        limits = [own if isinstance(own, Sequence) else (None, own) for own in links.values()]
        least, most = ([own[side] for own in limits] for side in (0, 1))
        return {"link": list(links), "min_toll": least, "max_toll": most}
    if links is None:
        return {"link": problem.network.usable}
    return {"link": [links] if isinstance(links, tuple | Real) else list(links)}


@typed_options
def select_projects(problem: Roads, projects: object, budget: float, **options: Any) -> Result:
    """The projects within a budget that make the total time least, at equilibrium.

    Parameters
    ----------
    problem : problem
        Routing or traffic, with the links of all projects.
    projects : table or file
        With `project, link, cost`, or `tail` and `head` in place of `link`. A project costs the sum
        of its rows. A row's link is closed unless its project is built or, where the row has a
        `capacity`, gets that capacity if it is. With None, each link that has a `build_cost` is a
        project.
    budget : float
        The most that they may cost together.
    **options
        As for `solve`.

    Returns
    -------
    Result
        Its `decisions` have `project, cost, links, built`.

    Examples
    --------
    >>> bridge = {"project": ["bridge"], "link": [3], "cost": [1]}
    >>> mf.select_projects(mf.read("braess"), bridge, budget=1).decisions.built.tolist()
    [False]
    """
    model, leader = _with_leader(problem, "select_projects")
    table, budget = project_table(problem, projects), checked_weight("budget", budget)
    cost, capacity = table.numbers("cost", 0.0), table.numbers("capacity", math.nan)
    of_row, names = pd.factorize(table.records.ends(table.places, "project"))
    price = np.bincount(of_row, cost)
    leader.build = pyo.Var(range(len(names)), within=pyo.Binary)
    spent = pyo.quicksum(price[p] * build for p, build in leader.build.items())
    leader.budget = pyo.Constraint(expr=spent + 0 * leader.build[0] <= budget)
    opening, widening = dict[int, dict[int, float]](), dict[int, dict[int, float]]()
    for row, project in enumerate(of_row.tolist()):
        for link in table.links_of(row):
            changes = opening if np.isnan(capacity[row]) else widening
            changes.setdefault(link, {})[project] = capacity[row]
    most = sum(pairs.total for pairs in _demands(problem).values())
    model.only_if_built, leader.one_capacity = pyo.ConstraintList(), pyo.ConstraintList()
    for link, own in opening.items():
        model.only_if_built.add(model.flow[link] <= most * sum(leader.build[p] for p in own))
    for link, own in widening.items():
        if link not in (given := getattr(model.parameters, "capacity", {})):
            fault = f"the cost of {problem.network.describe(link)} has no capacity"
            raise InputError(f"{table.source.locate(table.links[:, [link]].argmax())}: {fault}")
        given[link] += sum((size - given[link].value) * leader.build[p] for p, size in own.items())
        if len(own) > 1:
            leader.one_capacity.add(sum(leader.build[p] for p in own) <= 1)
    leader.time = pyo.Objective(expr=total_time(model))
    if (result := solve(model, **options)).status == "infeasible":
        _require_connected(problem, table, np.flatnonzero(np.isnan(capacity)), budget)
    rows = [np.flatnonzero(of_row == project) for project in leader.build]
    links = [tuple(table.links[own].indices.tolist()) for own in rows]
    return _named(result, {"project": names, "cost": price, "links": links}, "built", bool)


def project_table(problem: Roads, projects: object) -> LinkTable:
    if projects is None:
        problem.network.require("build_cost")
        links = np.flatnonzero(cost := problem.network.columns["build_cost"])
        projects = {"project": 1 + np.arange(len(links)), "link": links, "cost": cost[links]}
    table = LinkTable.read(projects, "projects", problem.network, _PROJECTS, "project", "cost")
    table.source.check(table.numbers("cost", 0.0), "cost")
    capacity = table.numbers("capacity", 1.0)
    table.source.require((capacity > 0) & (capacity < math.inf), "capacity must be positive")
    return table


def _require_connected(problem: Roads, table: LinkTable, rows: Ints, budget: float) -> None:
    """The error names the first row whose link, with those before it, some pair needs."""
    strict = replace(problem, network=replace(problem.network, drops_unreachable=False))
    for count, row in enumerate(rows.tolist(), 1):
        try:
            vary(strict, close=table.links[rows[:count]].indices.tolist())
        except InputError as error:
            lost = str(error).partition("unreachable demand: ")[2].partition(". T")[0]
            raise InputError(
                f"{table.source.locate(row)}: a budget of {budget:g} cannot connect the demand. "
                f"Without the links up to this row, {lost}"
            ) from None


@typed_options
def estimate_demand(
    problem: Roads, counts: object, *, prior_weight: float = 0.01, **options: Any
) -> Result:
    """The demand near the problem's own whose equilibrium fits some counts.

    It minimises the squared errors on the counts, plus `prior_weight` times the squared change of
    each pair, which is weighted by the mean demand over the pair's own.

    Parameters
    ----------
    problem : problem
        Routing or traffic. Its demand is the prior, and a pair without any keeps none.
    counts : table, file or dictionary by link
        With `link, count`, or `tail` and `head` in place of `link`. In passenger-car units.
    prior_weight : float
        The larger it is, the nearer the demand stays to the prior.
    **options
        As for `solve`.

    Returns
    -------
    Result
        Its `decisions` have `origin, destination, prior, demand`, and its `problem` has that
        demand. Its `counts`, `rmse` and `geh` say how well it fits.

    Examples
    --------
    >>> fitted = mf.estimate_demand(mf.read("braess"), {0: 5, 1: 3.9})
    >>> fitted.rmse < 0.5
    True
    """
    model, leader = _with_leader(problem, "estimate_demand")
    if isinstance(counts, Mapping | pd.Series) and not _is_by_column(counts):
        counts = {"link": list(dict(counts)), "count": list(dict(counts).values())}
    table = LinkTable.read(counts, "counts", problem.network, _COUNTS, "count")
    table.source.check(counted := table.numbers("count"), "count")
    demands, weight = _demands(problem), checked_weight("prior_weight", prior_weight)
    prior = np.concatenate([pairs.amount for pairs in demands.values()])
    bounds = {k: (_LEAST * own, None) for k, own in enumerate(prior.tolist())}
    trips = leader.trips = pyo.Var(list(bounds), bounds=bounds, initialize=prior.tolist())
    members = ((own, pair) for own in _demand_parameters(problem, model) for pair in own)
    for place, (parameter, pair) in enumerate(members):
        parameter[pair] = trips[place]
    errors = (
        (sum(model.flow[a] for a in table.links_of(row)) - count) ** 2
        for row, count in enumerate(counted.tolist())
    )
    weights = (weight * prior.mean() / prior).tolist()
    changes = (weights[k] * (trips[k] - own) ** 2 for k, own in enumerate(prior.tolist()))
    leader.error = pyo.Objective(expr=pyo.quicksum([*errors, *changes]))
    result = solve(model, **options)
    if (flow := result.flow) is None:
        return result
    result = _named(result, _pair_columns(problem, demands), "demand", scale=_vehicles(problem))
    before = solve(problem, gap=1e-8, threads=options.get("threads")).flow
    fit = _fit(problem, table, counted, before, flow)
    solution = replace(result.solution, tables={**result.solution.tables, "counts": fit})
    return replace(result, solution=solution)


def _fit(
    problem: Roads, table: LinkTable, counted: Floats, before: Floats | None, after: Floats
) -> dict[str, list]:
    flow, prior = table.links @ after, np.nan * counted if before is None else table.links @ before
    geh = np.sqrt(2 * (flow - counted) ** 2 / np.maximum(flow + counted, 1e-300))
    figures = {"count": counted, "prior_flow": prior, "flow": flow, "geh": geh}
    columns = problem.network.listing(table.first_links) | figures
    return {name: column.tolist() for name, column in columns.items()}


def _demands(problem: Roads) -> dict[object, Demand]:
    """By class, in passenger-car units."""
    if isinstance(problem, Traffic):
        return {users.name: users.demand for users in problem.classes}
    return {None: problem.demand}


def _demand_parameters(problem: Roads, model: pyo.ConcreteModel) -> list[pyo.Param]:
    if isinstance(problem, Traffic):
        return [users.potential_demand for users in model.users.values()]
    return [model.parameters.demand]


def _vehicles(problem: Roads) -> Floats | float:
    """For each pair, the vehicles in a passenger-car unit."""
    if isinstance(problem, Traffic):
        return np.concatenate([[1 / u.equivalent] * len(u.demand) for u in problem.classes])
    return 1.0


def _pair_columns(problem: Roads, demands: Mapping[object, Demand]) -> dict[str, Any]:
    names, every = problem.network.zone_names, list(demands.values())
    classes = [name for name, pairs in demands.items() for _ in range(len(pairs))]
    return {
        **({"class": classes} if isinstance(problem, Traffic) else {}),
        "origin": names[np.concatenate([pairs.origin for pairs in every])],
        "destination": names[np.concatenate([pairs.destination for pairs in every])],
        "prior": np.concatenate([pairs.amount for pairs in every]) * _vehicles(problem),
    }


def _with_leader(problem: Roads, function: str) -> tuple[pyo.ConcreteModel, Leader]:
    if not isinstance(problem, Roads) or problem.delay_costs is None:
        raise InputError(f"{function} takes routing or traffic from read, not {problem!r:.80}")
    model = formulate(problem)
    model.leader = Leader()
    return model, model.leader


def _is_by_column(table: object) -> bool:
    return isinstance(table, Mapping) and any(isinstance(k, str) and "->" not in k for k in table)


def _number(name: str, value: object) -> float:
    return math.inf if value == math.inf else checked_weight(name, value)


def _named(
    result: Result, columns: Mapping[str, Any], name: str, kind: type = float, scale: Any = 1.0
) -> Result:
    """With the decisions in the recipe's own words, before those of the model."""
    if (own := result.solution.tables.get("decisions")) is None:
        return result
    table = {key: c.tolist() if hasattr(c, "tolist") else c for key, c in columns.items()}
    table[name] = (np.array(own["value"]) * scale).astype(kind).tolist()
    return replace(
        result, solution=replace(result.solution, tables={"decisions": {**table, **own}})
    )
