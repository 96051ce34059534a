"""The objectives of traffic engineering, against linear programs that are written out here."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog
from typer.testing import CliRunner

import manyflow as mf
from manyflow.cli.main import app
from tests.helpers import assert_agree, public, random_tables

GOALS = ["utilisation", "concurrent", "throughput"]


def tables(seed, unit=1.0, hostile=False):
    """Each link has an opposite one in the second half. A hostile network has zero and endless
    capacities, and a pair that is cut off."""
    links, demand = random_tables(seed)
    links = links[["tail", "head", "capacity"]].assign(cost=1 + links.free_flow_time)
    links = links[~links[["tail", "head"]].apply(frozenset, axis=1).duplicated()]
    if hostile:
        links.iloc[[-1, -2], 2] = 0, np.inf
    back = links.rename(columns={"tail": "head", "head": "tail"})
    links = pd.concat([links, back], ignore_index=True)
    demand = demand.groupby(["origin", "destination"], as_index=False).sum()
    if hostile == "cut":
        links.loc[len(links)] = {"tail": 7, "head": 0, "capacity": 5, "cost": 1}
        demand.loc[len(demand)] = {"origin": 6, "destination": 7, "demand": 2}
    links["capacity"] *= unit
    return links, demand.assign(demand=6 * unit * demand.demand)


def by_linprog(links, demand, goal, shared, value=None):
    """The optimum or, given its `value`, the least cost of a flow that attains it.

    The columns are each pair's link flows, what each pair is served, and a level.
    """
    unit = demand.demand.mean()
    capacity, amount = links.capacity.to_numpy() / unit, demand.demand.to_numpy() / unit
    m, k, nodes = len(links), len(demand), np.unique(links[["tail", "head"]])[:, None]
    incidence = 1.0 * (nodes == links["head"].to_numpy()) - (nodes == links["tail"].to_numpy())
    ends = 1.0 * (nodes == demand.destination.to_numpy()) - (nodes == demand.origin.to_numpy())
    served = np.vstack([np.outer(ends[:, pair], np.eye(k)[pair]) for pair in range(k)])
    equal = np.c_[np.kron(np.eye(k), incidence), -served, np.zeros(len(served))]
    counted = np.eye(m)
    if shared:
        counted[: m // 2 * 2, : m // 2 * 2] += np.roll(np.eye(m // 2 * 2), m // 2, axis=1)
    finite = np.isfinite(capacity)
    rows, side = np.c_[np.tile(counted, k), np.zeros((m, k + 1))][finite], capacity[finite]
    bounds = [(0, None)] * (m * k) + [(d, d) for d in amount] + [(0, None)]
    cost = np.zeros(m * k + k + 1)
    if goal == "utilisation":
        rows[:, -1], side, cost[-1] = -side, 0 * side, 1
    elif goal == "concurrent":
        equal = np.r_[equal, np.c_[np.zeros((k, m * k)), np.eye(k), -amount]]
        bounds[m * k : -1], cost[-1] = [(0, None)] * k, -1
    elif goal == "throughput":
        bounds[m * k : -1], cost[m * k : -1] = [(0, d) for d in amount], -unit
    if value is not None:
        bounds[-1] = (value, value) if goal != "throughput" else (0, 0)
    if value is not None and goal == "throughput":
        bounds[m * k : -1] = [(d, d) for d in value / unit]
    if value is not None or goal == "cost":
        cost = unit * np.r_[np.tile(links.cost, k), np.zeros(k + 1)]
    best = linprog(cost, rows, side, equal, np.zeros(len(equal)), bounds)
    return None if best.fun is None else abs(best.fun)


@cache
def case(goal, seed, shared, unit=1.0, hostile=False):
    links, demand = tables(seed, unit, hostile)
    problem = mf.from_tables(links, demand, objective=goal, shared_capacity=shared)
    return links, demand, problem, mf.solve(problem, "path-newton")


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(
    ("seed", "unit", "hostile"), [(0, 1, False), (1, 1e9, True), (2, 1e-6, True), (3, 1e9, "cut")]
)
def test_the_engine_the_monolith_and_a_plain_program_agree(goal, shared, seed, unit, hostile):
    links, demand, problem, result = case(goal, seed, shared, unit, hostile)
    expected, monolith = by_linprog(links, demand, goal, shared), mf.solve(problem, "monolith")
    if expected is None:
        assert (goal, result.status, monolith.status) == ("utilisation", "infeasible", "infeasible")
        assert "no path is left for 6 -> 7" in result.message
        return
    assert result.objective == pytest.approx(expected, rel=2e-6)
    assert_agree(result, monolith, 2e-6)
    assert mf.check(problem, result, gap=1.01e-6).faults == []
    assert mf.check(problem, monolith, gap=1e-6 if expected else None).faults == []


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("shared", [False, True])
def test_among_ties_the_flow_is_the_cheapest(goal, shared):
    links, demand, _, result = case(goal, 0, shared)
    value = result.demand * (1 - 1e-9) if goal == "throughput" else result.objective
    least = by_linprog(links, demand, goal, shared, value)
    assert result.total_cost == pytest.approx(least, rel=1e-4)


def dumbbell(**options):
    """Two wide links lead to and from a narrow one, 1 -> 2, which has a detour by way of 4."""
    links = {
        "tail": [0, 1, 2, 1, 4, 0, 5],
        "head": [1, 2, 3, 4, 2, 5, 1],
        "capacity": [100, 6, 100, 2, 50, 100, 100],
    }
    return mf.from_tables(links, {(0, 3): 12, (0, 1): 4}, **options)


@pytest.mark.parametrize(
    ("goal", "value", "price"),
    [("utilisation", 1.5, 1 / 8), ("concurrent", 2 / 3, 1 / 12), ("throughput", 12, 1)],
)
@pytest.mark.parametrize("method", ["path-newton", "monolith"])
def test_the_prices_name_the_bottleneck(goal, value, price, method):
    result = mf.solve(dumbbell(objective=goal), method)
    assert result.objective == pytest.approx(value)
    assert result.prices == pytest.approx([0, price, 0, price, 0, 0, 0], abs=1e-5)
    if method == "path-newton":
        assert "link 1 (1 -> 2)" in result.message
        assert "link 3 (1 -> 4)" in result.message
        assert result.flow[5] == 0  # With no column of costs, a detour is a path of more links.


@pytest.mark.parametrize(("goal", "seed"), [("concurrent", 22), ("throughput", 7)])
def test_noise_in_the_prices_of_free_links_costs_column_generation_no_bound(goal, seed):
    links, demand = tables(seed)
    shared = seed % 2 == 0
    model = mf.formulate(mf.from_tables(links, demand, objective=goal, shared_capacity=shared))
    result = mf.solve(model, "column-generation")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(by_linprog(links, demand, goal, shared), rel=2e-6)


@pytest.mark.parametrize("goal", [*GOALS, None])
@pytest.mark.parametrize("method", ["auto", "benders", "column-generation"])
def test_the_model_can_be_edited(goal, method):
    links, demand = tables(0)
    scale = 1 if goal else 0.9 / by_linprog(links, demand, "utilisation", True)
    problem = mf.from_tables(
        links, demand, objective=goal, shared_capacity=True, demand_scale=scale
    )
    model = mf.formulate(problem)
    before = mf.solve(model, method)
    assert_agree(before, plain := mf.solve(problem), 2e-6)
    assert mf.check(problem, before)
    link = int(np.argmax(plain.prices * (before.flow > 0) - (goal is None) * links.cost))
    model.cap = pyo.Constraint(expr=model.flow[link] <= 0.95 * before.flow[link])
    after = mf.solve(model, method)
    assert_agree(after, mf.solve(model, "monolith"), 2e-6)
    assert after.flow[link] <= 0.951 * before.flow[link]


@pytest.mark.parametrize("method", ["auto", "monolith", "bundle", "column-generation", "benders"])
def test_the_least_cost_with_shared_capacity(method):
    links, demand = tables(0)
    demand["demand"] *= 0.95 / by_linprog(links, demand, "utilisation", True)
    problem = mf.from_tables(links, demand, shared_capacity=True)
    result = mf.solve(problem, method)
    assert result.objective == pytest.approx(by_linprog(links, demand, "cost", True), rel=2e-6)
    assert result.objective > by_linprog(links, demand, "cost", False) * 1.001
    assert result.links.utilisation.max() == pytest.approx(1, rel=1e-4)
    assert mf.check(problem, result, gap=None if method == "benders" else 2e-6).faults == []
    assert mf.solve(mf.vary(problem, demand_scale=1.1), method).status == "infeasible"


@pytest.mark.parametrize("goal", GOALS)
def test_allowed_paths_are_inherited(goal):
    problem = mf.from_tables(*tables(0), objective=goal, paths=2)
    result = mf.solve(problem, "path-newton")
    assert_agree(result, mf.solve(problem, "monolith"), 2e-6)
    assert result.objective != pytest.approx(case(goal, 0, False)[3].objective, rel=1e-3)
    assert mf.check(problem, result, gap=1.01e-6).faults == []


@pytest.mark.parametrize("goal", GOALS)
def test_a_stored_result_is_checked_and_a_false_one_is_not_passed(goal, tmp_path):
    _, _, problem, result = case(goal, 0, True)
    mf.save(result, tmp_path / "result.npz")
    stored = mf.load(tmp_path / "result.npz")
    assert mf.check(problem, stored, gap=1.01e-6)
    assert stored.links.utilisation.tolist() == pytest.approx(result.links.utilisation.tolist())
    assert mf.solve(problem, start=stored).objective == pytest.approx(result.objective, rel=2e-6)
    assert not mf.check(mf.vary(problem, capacity_scale=0.9), stored)


@pytest.mark.parametrize("goal", GOALS)
def test_a_table_of_single_link_failures(goal, tmp_path):
    links = pd.DataFrame({"tail": [1, 2, 1, 3], "head": [2, 3, 3, 4], "capacity": [4, 4, 6, 20]})
    links.to_csv(tmp_path / "links.csv", index=False)
    (tmp_path / "demand.csv").write_text("origin,destination,demand\n1,3,6\n4,1,2\n")
    arguments = f"--objective {goal} --two-way --shared-capacity --failures --json".split()
    ran = CliRunner().invoke(app, ["sweep", str(tmp_path / "links.csv"), *arguments])
    rows = {row["scenario"]: row["objective"] for row in json.loads(ran.stdout)}
    expected = {
        "utilisation": [0.8, 8 / 6, 8 / 6, 2, np.nan],
        "concurrent": [1.25, 0.75, 0.75, 0.5, 0],
        "throughput": [8, 6, 6, 4, 6],
    }
    assert list(rows) == ["intact", "1 <-> 2", "2 <-> 3", "1 <-> 3", "3 <-> 4"]
    assert np.array([*rows.values()], float) == pytest.approx(expected[goal], 2e-6, nan_ok=True)


def test_a_change_to_one_direction_of_a_shared_link_is_one_to_both():
    links = {"tail": [1, 2], "head": [2, 1], "capacity": 10}
    problem = mf.from_tables(
        links, {(1, 2): 3, (2, 1): 2}, objective="utilisation", shared_capacity=True
    )
    assert mf.solve(mf.vary(problem, capacity={1: 20})).objective == pytest.approx(0.25)
    assert mf.vary(problem, close=0).network.closed_links.all()


def test_links_without_a_limit():
    links = {"tail": [1, 1], "head": [2, 2], "capacity": [5, np.inf], "cost": [1, 9]}
    assert mf.solve(mf.from_tables(links, {(1, 2): 3}, objective="utilisation")).objective == 0
    with pytest.raises(mf.InputError, match="any multiple of the demand fits"):
        mf.solve(mf.from_tables(links, {(1, 2): 3}, objective="concurrent"))


@pytest.mark.parametrize("goal", GOALS)
def test_a_run_that_is_cut_short_has_a_flow_and_a_valid_bound(goal):
    _, _, problem, best = case(goal, 0, False)
    result = mf.solve(problem, "path-newton", callback=lambda now: now.iteration == 4)
    assert (result.status, result.iterations) == ("interrupted", 4)
    assert result.lower_bound <= best.objective <= result.upper_bound
    assert mf.check(problem, result)


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"objective": "utilisation", "cost": "kleinrock"}, "is for linear costs"),
        ({"shared_capacity": True, "cost": "linear"}, "no link has one in the other direction"),
        ({"objective": "utilization"}, "utilisation"),
    ],
)
def test_what_does_not_go_together(options, fault):
    with pytest.raises(mf.InputError, match=fault):
        dumbbell(**options)


@pytest.mark.parametrize(
    ("name", "value"),
    [("Abilene", 0.8999992465), ("Geant2012", 0.8999944136), ("rf1755_real_hard", 0.8999788839)],
)
def test_repetita(name, value):
    result = mf.solve(mf.read(public(f"repetita/{name}.graph"), objective="utilisation"))
    assert (result.status, result.objective) == ("optimal", pytest.approx(value, rel=1e-6))
