"""A bound is reported for a model that is proved convex, or vouched for, and for no other."""

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition.methods import METHODS


def roads(size=1.0, cost="bpr"):
    links = {
        "tail": ["a"] * 2,
        "head": ["b"] * 2,
        "free_flow_time": [2, 3],
        "capacity": [8 * size] * 2,
    }
    demand = {"origin": ["a"], "destination": ["b"], "demand": [10 * size]}
    return mf.from_tables(links, demand, cost=cost)


def test_the_monolith_proves_an_optimum_at_a_target_flow():
    model = mf.formulate(roads())
    model.cost.expr += 4 * abs(model.flow[0] - 2.5)
    result = mf.solve(model, "monolith", gap=1e-8)
    assert (result.status, result.flow[0]) == ("optimal", pytest.approx(2.5))


@pytest.mark.parametrize("method", ["auto", "monolith"])
def test_a_barrier_far_below_the_demand(method):
    model = mf.formulate(roads(500))
    model.cost.expr -= 3 * pyo.log(25 - model.flow[0])
    result = mf.solve(model, method, time_limit=20)
    assert result.status == "optimal"
    assert 20 < result.flow[0] < 25


def test_a_large_square_does_not_hide_a_saddle():
    model = pyo.ConcreteModel()
    model.v = pyo.Var(range(2), bounds=(-500, 300))
    model.cost = pyo.Objective(expr=1e7 * (model.v[0] + model.v[1]) ** 2 - 1e-5 * model.v[0] ** 2)
    assert mf.solve(model).lower_bound is None


def rebate(x, y):
    return 50 * (abs(x - 290) + abs(x - 310) - 2 * abs(x - 300))


def dip(x, y):
    return 900 * pyo.exp(-((x - 300) ** 2) - (y - 700) ** 2)


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("saving", [rebate, dip])
def test_no_method_bounds_a_cost_with_a_narrow_saving(saving, method):
    model = mf.formulate(roads(100))
    model.cost.expr -= saving(*model.flow.values())
    try:
        result = mf.solve(model, method, time_limit=5)
    except mf.UnsupportedError:
        assert method != "auto"
    else:
        assert result.lower_bound is None
        assert result.status != "optimal"


def test_a_narrow_dip_in_a_custom_delay_is_seen():
    problem = roads(cost=lambda x: 5 + x - np.exp(-1e10 * (x - 3.21) ** 2))
    assert problem.nonconvex_links.tolist() == [0, 1]


def test_a_custom_delay_that_ends_below_the_demand_is_not_convex_there():
    assert len(roads(cost=lambda x: 5 - np.sqrt(4 - x)).nonconvex_links) == 2


@pytest.mark.parametrize("width", [10, 1000])
def test_a_norm_of_many_variables_is_solved_in_time(width):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(width), bounds=(0, None))
    model.total = pyo.Constraint(expr=sum(model.x.values()) == width)
    model.cost = pyo.Objective(expr=pyo.sqrt(3 + sum(x**2 for x in model.x.values())))
    result = mf.solve(model, time_limit=20)
    assert result.status == "optimal"
    assert result.objective == pytest.approx((3 + width) ** 0.5, rel=1e-4)


def test_a_soft_maximum_of_many_variables():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(150), bounds=(0, 9))
    model.total = pyo.Constraint(expr=sum(model.x.values()) == 150)
    model.cost = pyo.Objective(expr=pyo.log(sum(pyo.exp(x) for x in model.x.values())))
    result = mf.solve(model, "monolith", gap=1e-6)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1 + np.log(150)))


@pytest.mark.parametrize("method", ["auto", "monolith"])
def test_the_user_may_vouch_for_what_is_not_proved(method):
    model = mf.formulate(roads())
    x, y = model.flow.values()
    model.cost.expr += pyo.exp(x / 5) + pyo.exp(y / 5) + x * y / 100
    doubted = mf.solve(model, method)
    vouched = mf.solve(model, method, assume_convex=True)
    assert (doubted.status, doubted.lower_bound) == ("local", None)
    assert vouched.status == "optimal"
    assert vouched.objective == pytest.approx(doubted.objective, rel=1e-4)
