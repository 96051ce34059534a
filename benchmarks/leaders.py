"""Decisions over an equilibrium: gradients, widening, tolls, projects and counts."""

from statistics import mean
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import manyflow as mf
from benchmarks import common
from benchmarks.common import Rows, Run, Wrong, data, table, timed

_NETWORKS = {
    "SF": ("SiouxFalls", 1),
    "EM": ("EasternMassachusetts", 4),
    "BMC": ("BerlinMitteCenter", 2),
}


def _roads(name: str) -> mf.Problem:
    weights = {"toll_weight": 0.02, "distance_weight": 0.04} if "Chicago" in name else {}
    return mf.read(data(f"tntp/{name}"), **weights)


@table
def gradients(run: Run) -> Rows:
    yield ["Network", "Gradient, s", "Warm solve, s", "Ratio", "Error against differences"]
    for name in run.some(["SiouxFalls", "Winnipeg", "Chicago-Sketch"], 1):
        problem = _roads(name)
        result = common.solve(problem, gap=1e-12)[1]
        seconds, slopes = timed(lambda result=result: mf.gradient(result), 5)
        direction = np.random.default_rng(0).uniform(size=len(result.flow)) * result.capacity
        (warm, up), (_, down) = (
            common.solve(varied, repeats=5, gap=1e-12, start=result)
            for step in (1e-4, -1e-4)
            for varied in [mf.vary(problem, capacity=result.capacity + step * direction)]
        )
        error = slopes.capacity @ direction * 2e-4 / (up.total_time - down.total_time) - 1
        yield [name, seconds, warm, seconds / warm, f"{abs(error):.0e}"]


def _widening() -> pyo.ConcreteModel:
    folder = data("bilevel/widening")
    links = pd.read_csv(folder / "SiouxFalls2_net2.txt", sep="\t", index_col=0)
    price = links.pop("d").reset_index(drop=True).dropna()
    matrix = np.loadtxt(folder / "SiouxFalls2_demand2.txt")
    trips = {(o + 1, d + 1): matrix[o, d] for o, d in np.argwhere(matrix).tolist()}
    model = mf.formulate(mf.from_tables(links, trips, cost="bpr"))
    model.leader = leader = mf.Leader()
    leader.added = pyo.Var(price.index.tolist(), bounds=(0, 25))
    for link, added in leader.added.items():
        model.parameters.capacity[link] += added
    investment = sum(price[link] * added**2 for link, added in leader.added.items())
    leader.cost = pyo.Objective(expr=mf.total_time(model) + 0.001 * investment)
    return model


@table
def continuous_leaders(run: Run) -> Rows:
    yield ["Case", "Variables", "Status", "Seconds", "Result"]
    seconds, found = timed(lambda: mf.solve(_widening()), 3)
    yield ["widening Sioux Falls", 10, found.status, seconds, f"{found.objective:.4f}"]
    folder = data("bilevel/tolls")
    nine = mf.read(folder / "nine-node-links.csv", demand=folder / "nine-node-demand.csv")
    cases = [("nine nodes", nine, None), ("Sioux Falls", _roads("SiouxFalls"), None)]
    cases += [("Chicago Sketch", _roads("Chicago-Sketch"), 100)] if run.full else []
    for name, problem, count in cases:
        anarchy = mf.price_of_anarchy(problem)
        links = count and np.argsort(-anarchy.tolls * anarchy.system.flow)[:count].tolist()
        seconds, found = timed(lambda p=problem, own=links: mf.best_tolls(p, own, time_limit=120))
        today = anarchy.user.total_time
        won = f"{(today - found.objective) / (today - found.lower_bound):.2%} of the gain"
        yield [f"tolls, {name}", len(found.decisions), found.status, seconds, won]


@table
def counts(run: Run) -> Rows:
    yield ["Network", "Seconds", "RMSE on the counts", "After", "RMSE elsewhere", "After"]
    for name in run.some(["SiouxFalls", "Winnipeg"], 1):
        truth, random = _roads(name), np.random.default_rng(0)
        flow, pairs = common.solve(truth, gap=1e-10)[1].flow, truth.demand
        prior = truth.with_amounts(pairs.amount * random.uniform(0.7, 1.3, len(pairs)))
        is_counted = random.permutation(len(flow)) < len(flow) // 5
        given = {"link": np.flatnonzero(is_counted), "count": flow[is_counted]}
        seconds, found = timed(lambda p=prior, c=given: mf.estimate_demand(p, c, time_limit=20))
        errors = common.solve(prior, gap=1e-10)[1].flow - flow, found.flow - flow
        parts = is_counted, ~is_counted
        yield [name, seconds, *(float(np.sqrt(np.mean(e[p] ** 2))) for p in parts for e in errors)]


def _projects(name: str, share: float, seconds: float) -> tuple[float, Any]:
    network, scale = _NETWORKS[name.partition("_")[0]]
    folder = data(f"bilevel/projects/{network}")
    problem = mf.read(folder / f"{name}.txt", demand=folder / "trips.txt", demand_scale=scale)
    budget = share * problem.network.columns["build_cost"].sum()
    return timed(lambda: mf.select_projects(problem, None, budget, time_limit=seconds))


def _reys(size: int) -> pd.DataFrame:
    published = pd.read_csv(data("bilevel/projects/rey2020.csv")).query("experiment == 'budget'")
    return published[published.instance.str.contains(f"_{size}_")]


def _is_as_good(value: float, thousands: float) -> bool:
    """His values are rounded to a hundred."""
    return value <= 1000 * thousands + 50


@table
def ten_projects(run: Run) -> Rows:
    yield ["Network", "Cases", "Proved", "Mean, s", "Worst, s", "At or below Rey's value"]
    known = pd.read_csv(data("bilevel/projects/computed.csv")).query("status == 'optimal'")
    reys = _reys(10).set_index(["instance", "budget_share"]).tstt_thousands
    for prefix, (network, _) in _NETWORKS.items():
        rows = []
        for case in run.some(list(known[known.instance.str.startswith(prefix)].itertuples()), 1):
            seconds, found = _projects(case.instance, case.budget_share, 60)
            if abs(found.objective / case.total_travel_time - 1) > 2e-6:
                raise Wrong(f"{case.instance}: {found} is not {case.total_travel_time}")
            his = reys.get((case.instance, case.budget_share))
            rows.append(
                (seconds, found.status == "optimal", his and _is_as_good(found.objective, his))
            )
        times, proved, good = zip(*rows, strict=True)
        beside = "" if None in good else sum(good)
        yield [network, len(rows), sum(proved), mean(times), max(times), beside]


@table
def twenty_projects(run: Run) -> Rows:
    limit = 120 if run.full else run.seconds
    yield [
        *("Budget", "Cases", "Rey's value or better at 10 s", f"Proved at {limit:g} s"),
        *("Mean gap", "Worst gap", "Mean, s"),
    ]
    every = []
    for share, cases in _reys(20).groupby("budget_share"):
        rows = []
        for case in run.some(list(cases.itertuples()), 1):
            seconds, found = _projects(case.instance, share, limit)
            early = found.history.query("seconds <= 10").objective.min()
            rows.append((_is_as_good(early, case.tstt_thousands), found.gap, seconds))
            common.log(case.instance, share, early, case.tstt_thousands, found.gap, seconds)
        every += rows
        yield [f"{share:.0%}", *_figures(rows)]
    yield ["**all**", *_figures(every)]


def _figures(rows: list[tuple[bool, float, float]]) -> list[Any]:
    good, gaps, seconds = zip(*rows, strict=True)
    proved = sum(gap <= 1e-6 for gap in gaps)
    return [len(rows), sum(good), proved, f"{mean(gaps):.2%}", f"{max(gaps):.2%}", mean(seconds)]
