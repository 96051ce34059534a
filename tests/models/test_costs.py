import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import manyflow as mf
from manyflow.graph.loads import Marginals, marginal
from tests.helpers import assert_agree, random_tables, two_roads

COLUMNS = {"free_flow_time": [2.0, 3.0], "capacity": [8.0, 12.0]}


def conical(x, free_flow_time, capacity, alpha=4):
    beta = (2 * alpha - 1) / (2 * alpha - 2)
    spare = alpha * (1 - x / capacity)
    return free_flow_time * (2 + np.sqrt(spare**2 + beta**2) - spare - beta)


DELAYS = [
    (mf.BPR(), lambda x, t, c: t * (1 + 0.15 * (x / c) ** 4)),
    (mf.BPR(b=2, power=0.5), lambda x, t, c: t * (1 + 2 * (x / c) ** 0.5)),
    (mf.BPR(b=2, power=0), lambda x, t, c: 3 * t),
    (mf.Kleinrock(), lambda x, t, c: 1 / (c - x)),
    (
        mf.Kleinrock(fixed_delay="free_flow_time", epsilon=0.5),
        lambda x, t, c: t + 1 / (c + 0.5 - x),
    ),
    (mf.Polynomial(["free_flow_time", 0, 0.5, 0, 0, 2]), lambda x, t, c: t + 0.5 * x**2 + 2 * x**5),
    (mf.Linear(), lambda x, t, c: t),
    (conical, conical),
    (lambda x, capacity: pyo.exp(2 * x / capacity) + x, lambda x, t, c: math.exp(2 * x / c) + x),
]


@pytest.mark.parametrize("objective", ["user", "system"])
@pytest.mark.parametrize(("cost", "delay"), DELAYS)
def test_numpy_pyomo_and_kernel_follow_the_definition(cost, delay, objective):
    problem = two_roads(cost=cost, objective=objective, **COLUMNS)
    costs, flow = problem.costs, np.array([3.0, 7.0])
    model, table = mf.formulate(problem), Marginals.of(costs)
    for link, (x, *p) in enumerate(zip(flow, *COLUMNS.values(), strict=True)):
        value = quad(delay, 0, x, tuple(p))[0] if objective == "user" else x * delay(x, *p)
        model.flow[link] = x
        assert costs.delay(flow)[link] == pytest.approx(delay(x, *p))
        assert costs.value(flow)[link] == pytest.approx(value)
        assert pyo.value(model.link_cost[link]) == pytest.approx(value)
        slope = (costs.value(flow + 1e-5) - costs.value(flow - 1e-5))[link] / 2e-5
        compiled = marginal(table, link, x)
        assert compiled[0] == pytest.approx(slope)
        assert compiled == pytest.approx((costs.marginal(flow)[link], costs.curvature(flow)[link]))


@pytest.mark.parametrize("method", ["path-newton", "monolith"])
def test_own_cost_reaches_equal_delays(method):
    split = brentq(lambda x: conical(x, 2, 8) - conical(10 - x, 3, 12), 0, 10)
    result = mf.solve(two_roads(cost=conical, **COLUMNS), method, gap=1e-11)
    assert result.flow == pytest.approx([split, 10 - split])


def test_own_cost_finds_its_pole():
    own = two_roads(19.9, lambda x, capacity: 1 / (capacity - x), "system", **COLUMNS)
    assert_agree(mf.solve(own), mf.solve(two_roads(19.9, "kleinrock", **COLUMNS)), 1e-6)
    given = mf.CustomCost(lambda x, capacity: 1 / (capacity / 2 - x), pole=[4, 6])
    assert mf.solve(two_roads(10.5, given, **COLUMNS)).status == "infeasible"


@pytest.mark.parametrize("objective", ["user", "system"])
@pytest.mark.parametrize("seed", range(3))
def test_costs_mixed_link_by_link(seed, objective):
    links, demand = random_tables(seed)
    kinds = ["bpr", mf.Kleinrock(fixed_delay=1), "linear", conical, mf.Polynomial([1, 0, 1])]
    cost = [kinds[link % 5] for link in range(len(links))]
    problem = mf.from_tables(links, demand, cost=cost, objective=objective, demand_scale=0.3)
    assert_agree(mf.solve(problem, gap=1e-8), mf.solve(problem, "monolith", gap=1e-8), 1e-7)


@pytest.mark.parametrize("method", ["path-newton", "monolith"])
def test_epsilon_lets_flow_reach_capacity_but_not_pass_it(method):
    cost = mf.Kleinrock(epsilon=5, fixed_delay=[0, 9])
    result = mf.solve(two_roads(cost=cost, **COLUMNS), method)
    assert result.flow == pytest.approx([8, 2], rel=1e-5)


def test_a_falling_cost_gives_a_local_optimum():
    problem = two_roads(cost=lambda x, free_flow_time: free_flow_time / (1 + x), **COLUMNS)
    with pytest.raises(mf.UnsupportedError, match=r"link 0 \(a -> b\).*; use monolith"):
        mf.solve(problem, "path-newton")
    result = mf.solve(problem)
    assert (result.status, result.lower_bound, result.gap) == ("local", None, None)
    assert sorted(result.flow) == pytest.approx([0, 10], abs=1e-6)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda x: math.exp(x), "not one expression"),
        (lambda x: 1 if x > 3 else x, "not one expression"),
        (lambda x, capacity: 1 if capacity == 8 else x, "not one expression"),
        (lambda x, lanes: x / lanes, "link column 'lanes'"),
        (lambda x: x - 1, "delay at zero flow is negative"),
        (lambda x: 1 / x, "delay at zero flow is not a finite"),
        ("quartic", "unknown cost 'quartic'; choose from bpr"),
        (["bpr"], "a list of 2"),
        (["bpr", "kleinrock"], "different objectives"),
        (mf.BPR(b=[1, 2, 3]), "one for each link"),
        (mf.Kleinrock(capacity=[1, 0]), "row 1: Kleinrock needs a positive capacity"),
    ],
)
def test_bad_costs(cost, message):
    with pytest.raises(mf.InputError, match=message):
        two_roads(cost=cost, **COLUMNS)
