import itertools
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition.frank_wolfe.simplicial import knapsacks
from tests.decomposition.test_edits import CASES, edited
from tests.edits import EDITS, assert_loaded_and_feasible
from tests.helpers import (
    assert_agree,
    assert_conserves_flow,
    public,
    random_problem,
    shortest_distances,
)

STEPS = ["exact", "armijo", "quadratic"]
FAST = [
    *(mf.FrankWolfe(variant) for variant in ("partan", "conjugate", "biconjugate", "partial")),
    *(mf.FrankWolfe("regularized", distance=d) for d in ("proximal", "diagonal", "entropy")),
    *(mf.Simplicial(b, m) for b in ("commodity", "aggregated") for m in ("rfw", "newton")),
]


@cache
def solved(seed, cost, load=0.8):
    problem = random_problem(seed, cost, load)
    return problem, mf.solve(problem, gap=1e-9)


def example_2():
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var([1, 2, 3, 4], within=pyo.NonNegativeReals, initialize=0)
    model.first = pyo.Constraint(expr=3 * x[1] + 2 * x[2] <= 6)
    model.second = pyo.Constraint(expr=5 * x[3] + 2 * x[4] <= 10)
    own = sum((x[i] - aim) ** 2 for i, aim in {1: 2, 2: 5, 3: 2, 4: 3}.items())
    model.cost = pyo.Objective(expr=(x[1] - 2 * x[4]) ** 2 + (3 * x[2] - x[3]) ** 2 + own)
    return model


@pytest.mark.parametrize("method", FAST, ids=str)
def test_example_2(method):
    result = mf.solve(model := example_2(), method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(22.891544))
    found = [x.value for x in model.x.values()]
    assert found == pytest.approx([1.40656, 0.89016, 1.58309, 1.04228], abs=1e-4)


def test_table_1_which_skips_the_third_iterate():
    history = mf.solve(example_2(), mf.FrankWolfe(max_iterations=35)).history
    printed = [42, 37.814, 29.102, 23.861, 23.847]
    assert history.objective[[0, 1, 3, 33, 34]].tolist() == pytest.approx(printed, abs=6e-4)
    assert history.lower_bound[:2].tolist() == pytest.approx([-18, 11.209], abs=6e-4)


def test_table_2():
    history = mf.solve(example_2(), mf.FrankWolfe("partial", max_iterations=4)).history
    # The table cuts off some last digits and rounds others: 22.91372 is printed as 22.913.
    assert history.objective.tolist() == pytest.approx([42, 23.625, 22.913, 22.894], abs=1e-3)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("variant", ["plain", "partan", "biconjugate", "cyclic", "regularized"])
@pytest.mark.parametrize("cost", ["bpr", "kleinrock"])
def test_each_variant_and_step_brackets_the_optimum(cost, variant, step):
    problem, optimum = solved(4, cost, 0.4)
    model = mf.formulate(problem)
    result = mf.solve(model, mf.FrankWolfe(variant, step), gap=1e-2)
    assert_agree(result, optimum, 1e-2)
    assert_loaded_and_feasible(model, result)


@pytest.mark.parametrize("blocks", ["commodity", "origin", "aggregated"])
@pytest.mark.parametrize("cost", ["bpr", "kleinrock", "linear"])
@pytest.mark.parametrize("seed", range(2))
def test_simplicial_meets_wardrops_conditions(seed, cost, blocks):
    problem, optimum = solved(seed, cost)
    result = mf.solve(problem, mf.Simplicial(blocks))
    assert_agree(result, optimum, 2e-6)
    assert_conserves_flow(problem, result.flow)
    if cost == "bpr":
        delay = result.links.cost.to_numpy()
        least = shortest_distances(problem, delay) @ problem.demand.amount
        assert delay @ result.flow == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("method", ["frank-wolfe", "simplicial"])
@pytest.mark.parametrize("cost", ["kleinrock", "linear"])
def test_demand_that_does_not_fit(method, cost):
    assert mf.solve(random_problem(0, cost, load=1.2), method).status == "infeasible"


@pytest.mark.parametrize("seed", range(3))
def test_the_knapsacks_match_their_pyomo_twin(seed):
    random, first = np.random.default_rng(seed), np.array([0, 1, 4, 12])
    weights = np.concatenate([random.dirichlet(np.ones(size)) for size in np.diff(first)])
    cost, curvature = random.exponential(2, (2, 12))
    twin = pyo.ConcreteModel()
    y = twin.y = pyo.Var(range(12), bounds=(0, 1))
    twin.sums = pyo.Constraint(
        range(3), rule=lambda _, b: sum(y[j] for j in range(*first[b : b + 2])) == 1
    )
    twin.cost = pyo.Objective(
        expr=sum(cost[j] * y[j] + curvature[j] / 2 * (y[j] - weights[j]) ** 2 for j in y)
    )
    mf.solve(twin, "monolith", solver="highs")
    assert knapsacks(first, weights, cost, curvature) == pytest.approx(
        [v.value for v in y.values()], abs=1e-6
    )


@pytest.mark.parametrize("as_model", [False, True])
def test_more_starts_find_the_best_concave_routing(as_model):
    links = {"tail": ["a", "b", "a", "b", "hub"], "head": ["z", "z", "hub", "hub", "z"]}
    links["size"] = [10, 10, 1, 1, 11]
    demand = {"origin": ["a", "b"], "destination": ["z", "z"], "demand": [1, 1]}
    problem = mf.from_tables(
        links, demand, cost=lambda x, size: size / np.sqrt(x + 0.01), objective="system"
    )
    routings = [[1 - a, 1 - b, a, b, a + b] for a, b in itertools.product([0, 1], repeat=2)]
    values = problem.costs.value(np.array(routings, float)).sum(axis=1)
    one, many = (
        mf.solve(mf.formulate(problem) if as_model else problem, mf.FrankWolfe(starts=starts))
        for starts in (1, 30)
    )
    assert (many.status, many.lower_bound) == ("local", None)
    assert many.objective == pytest.approx(values.min())
    assert one.objective == pytest.approx(values[0])
    assert values[0] > values.min()


REFUSED = {
    "nonlinear_constraint": "noise is not linear",
    "new_variable_in_a_nonlinear_row": "measure is not linear",
    "new_binary_variables": r"use\[0\], use\[1\] is an integer",
}


@pytest.mark.parametrize(
    ("method", "gap"),
    [("simplicial", 1e-6), (mf.FrankWolfe("biconjugate"), 1e-3)],
    ids=["simplicial", "biconjugate"],
)
@pytest.mark.parametrize("name", EDITS)
@pytest.mark.parametrize("case", CASES)
def test_an_edit_is_honoured_or_named(case, name, method, gap):
    model, expected = edited(case, name)
    model = model.clone()
    if name in REFUSED:
        with pytest.raises(mf.UnsupportedError, match=REFUSED[name]):
            mf.solve(model, method)
    elif name == "infeasible":
        assert mf.solve(model, method).status == "infeasible"
    else:
        result = mf.solve(model, method, gap=gap)
        assert_agree(result, expected, 2 * gap)
        assert_loaded_and_feasible(model, result)


def test_sioux_falls_by_dsd_rfw():
    result = mf.solve(mf.read(public("tntp/SiouxFalls")), "simplicial")
    assert (result.status, result.objective) == ("optimal", pytest.approx(4231335.287, rel=1e-6))
