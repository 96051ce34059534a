"""What the decomposition methods conclude depends on no unit, and on no unrelated cost."""

import time
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition.frank_wolfe import program_space
from tests.helpers import two_roads


def two_links():
    links = {"tail": [1, 1], "head": [2, 2], "free_flow_time": [1, 2], "capacity": [10, 10]}
    demand = {"origin": [1], "destination": [2], "demand": [12]}
    return mf.formulate(mf.from_tables(links, demand, cost="bpr"))


@pytest.mark.parametrize("method", ["bundle", "column-generation"])
@pytest.mark.parametrize("penalty", [1e9, 1e13])
def test_a_dear_way_out_is_not_infeasibility(method, penalty):
    model = two_links()
    model.excess = pyo.Var(within=pyo.NonNegativeReals)
    model.cap = pyo.Constraint(expr=model.flow[0] <= 5 + model.excess)
    model.cost.expr += penalty * model.excess
    assert mf.solve(model, method).status == "optimal"


@pytest.mark.parametrize("method", ["bundle", "column-generation"])
@pytest.mark.parametrize("row", [1e-9, 1, 1e9])
def test_infeasibility_is_proved_in_any_units(method, row):
    model = two_links()
    model.excess = pyo.Var(bounds=(0, 1))
    model.cap = pyo.Constraint(expr=row * sum(model.flow.values()) <= row * (5 + model.excess))
    assert mf.solve(model, method).status == "infeasible"


def test_a_slope_along_an_unbounded_column_is_no_noise_beside_a_penalty():
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var([0, 1], within=pyo.NonNegativeReals)
    model.cap = pyo.Constraint(expr=x[0] <= 5 + x[1])
    model.cost = pyo.Objective(expr=1e12 * x[1] - x[0])
    dual = mf.relax(model, dualise=model.cap)
    assert (dual([0.5])[0], dual([1.0])[0]) == (-np.inf, -5)


@pytest.mark.parametrize("method", ["frank-wolfe", "simplicial"])
def test_the_frank_wolfe_bound_rests_on_that_of_the_linear_solver(method, monkeypatch):
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var([0, 1], bounds=(0, 1))
    model.whole = pyo.Constraint(expr=x[0] + x[1] == 1)
    model.cost = pyo.Objective(expr=x[0] ** 2 + x[1] ** 2)
    solve = program_space.solve_within
    monkeypatch.setattr(program_space, "solve_within", lambda *a: replace(solve(*a), bound=-np.inf))
    result = mf.solve(model, method, callback=lambda now: now.iteration >= 5)
    assert (result.objective, result.lower_bound) == (pytest.approx(0.5), None)


def test_a_loop_over_blocks_stops_at_the_time_limit():
    model, calls = pyo.ConcreteModel(), []
    x = model.x = pyo.Var(range(200), bounds=(0, 1))
    model.cap = pyo.Constraint(expr=sum(x.values()) <= 5)
    model.cost = pyo.Objective(expr=-sum(x.values()))

    def slow(cost):
        calls.append(time.sleep(0.05))
        return 1.0 * (cost < 0)

    method = mf.Bundle(model.cap, oracles=[(x[i], slow) for i in x])
    assert mf.solve(model, method, time_limit=1).status == "time_limit"
    assert len(calls) <= 21


def test_a_term_whose_variables_cancel_is_a_constant():
    model = mf.formulate(two_roads(6, "linear", free_flow_time=[1, 3]))
    model.cost.expr += sum(abs(x - y) for x in model.flow.values() for y in model.flow.values())
    model.cost.expr += pyo.exp(model.flow[0] - model.flow[0])
    assert mf.solve(model).objective == pytest.approx(3 * 1 + 3 * 3 + 1, rel=1e-5)


@pytest.mark.parametrize("by_bounds", [False, True])
def test_a_design_with_every_link_decided_has_duals(by_bounds):
    links = {
        "tail": [0, 0],
        "head": [1, 1],
        "cost": [1, 4],
        "capacity": [3, 9],
        "fixed_cost": [5, 5],
    }
    model = mf.formulate(mf.from_tables(links, {(0, 1): 5}), form="weak")
    model.open.setlb(1) if by_bounds else model.open.fix(1)
    result, balance = mf.solve(model), model.commodity[0].balance
    assert result.objective == pytest.approx(10 + 3 * 1 + 2 * 4)
    assert result.duals[balance[0]] - result.duals[balance[1]] == pytest.approx(4)


def test_compared_runs_of_one_method_are_labelled():
    methods = [mf.Benders(), mf.Benders(split=False), "auto", "path-newton", "path-newton"]
    table = mf.compare(mf.read("braess"), methods)
    expected = ["benders", "benders(split=False)", "auto", "path-newton #1", "path-newton #2"]
    assert table.label.tolist() == expected
    assert [
        text.get_text() for text in mf.plot_convergence(table)[1].get_legend().get_texts()
    ] == expected


@pytest.mark.parametrize("as_model", [False, True])
def test_a_tiny_utilisation_is_still_balanced(as_model):
    links = {"tail": list("AAC"), "head": list("BCB"), "capacity": [1e10] * 3}
    problem = mf.from_tables(links, {("A", "B"): 5}, objective="utilisation")
    result = mf.solve(mf.formulate(problem) if as_model else problem)
    assert (result.status, result.objective) == ("optimal", pytest.approx(2.5e-10, 1e-5, 0))


def test_a_small_pair_keeps_off_a_closed_link_and_the_check_sees_if_it_does_not():
    links = {"tail": list("acc"), "head": list("bdd"), "cost": [0, 1, 2], "capacity": [2e10, 0, 5]}
    demand = {("a", "b"): 1e10, ("c", "d"): 1}
    problem = mf.from_tables(links, demand, cost="linear")
    assert mf.solve(problem).flow[1:].tolist() == pytest.approx([0, 1], abs=1e-8)
    assert "over its 0" in mf.check(problem, mf.solve(mf.vary(problem, capacity={1: 5}))).faults[0]
    short = mf.solve(mf.vary(problem, demand=demand | {("c", "d"): 0.5}))
    assert not mf.check(problem, short).feasible


def test_a_ray_frees_the_multipliers_that_it_needs():
    """`factor` has no bound of its own, so only prices on the capacities make the dual finite."""
    links = {"tail": [0, 1, 0], "head": [1, 2, 2], "capacity": [4, 4, 6]}
    model = mf.formulate(mf.from_tables(links, {(0, 2): 5}, objective="concurrent"))
    result = mf.solve(model, "bundle", gap=1e-4)
    assert (result.status, result.objective) == ("optimal", pytest.approx(2, rel=1e-4))
