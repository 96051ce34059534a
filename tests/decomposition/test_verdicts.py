"""What the decomposition methods conclude depends on no unit, and on no unrelated cost."""

import time
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition.frank_wolfe import program_space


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
