"""Each name in the Frank-Wolfe family is its own method, and each option changes the run."""

from collections import Counter
from dataclasses import replace
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition.frank_wolfe.simplicial import reduced_gradient
from tests.decomposition.test_frank_wolfe import example_2
from tests.helpers import (
    assert_agree,
    assert_conserves_flow,
    public,
    random_problem,
    random_tables,
    two_roads,
)

FW, SD = mf.FrankWolfe, mf.Simplicial
INEXACT = ["armijo", "quadratic"]
BY_COMMODITY = [
    FW("by-commodity", order=order, inner=inner)
    for order in ("cyclic", "gauss-southwell")
    for inner in ("gradient-projection", "frank-wolfe")
]


def objectives(subject, method, iterations):
    result = mf.solve(subject, replace(method, max_iterations=iterations), gap=0)
    assert (result.status, result.iterations) == ("iteration_limit", iterations)
    return result.history.objective.to_numpy()


def congested():
    links, demand = random_tables(1, nodes=6, extra_links=18, pairs=14)
    links = links.assign(power=4, free_flow_time=links.free_flow_time + 1)
    return mf.from_tables(links, demand, demand_scale=3)


ON_PATHS = [
    *(FW(variant) for variant in ("plain", "partan", "conjugate", "biconjugate")),
    *BY_COMMODITY,
    FW("by-commodity", inner_steps=1),
    *(FW(v, step) for v in ("plain", "by-commodity") for step in INEXACT),
    *(SD(b, m) for b in ("commodity", "origin") for m in ("rfw", "reduced-gradient", "newton")),
    SD("aggregated"),
    *(
        SD(blocks, "reduced-gradient", step)
        for blocks in ("commodity", "origin")
        for step in INEXACT
    ),
]
ON_ROWS = [
    *(FW(variant) for variant in ("plain", "cyclic", "partial")),
    *(FW("regularized", distance=d) for d in ("proximal", "diagonal", "entropy")),
    FW("regularized", weight=0.2),
    *(FW("by-commodity", inner=inner) for inner in ("gradient-projection", "frank-wolfe")),
    *(FW(variant, "armijo") for variant in ("cyclic", "partial", "regularized")),
    *(SD(master=master) for master in ("rfw", "reduced-gradient", "newton", "solver")),
    *(SD("aggregated", master) for master in ("newton", "solver")),
    *(SD(master=master, subproblem="regularized") for master in ("auto", "newton", "solver")),
]


@pytest.mark.parametrize(
    ("subject", "methods", "iterations"),
    [(congested, ON_PATHS, 8), (lambda: mf.read("stochastic:2,5"), ON_ROWS, 3)],
    ids=["paths", "rows"],
)
def test_no_two_configurations_take_the_same_steps(subject, methods, iterations):
    problem = subject()
    runs = {method: objectives(problem, method, iterations) for method in methods}
    alike = [(a, b) for a, b in combinations(runs, 2) if np.allclose(runs[a], runs[b], 1e-9, 0)]
    assert not alike


def by_hand(order, steps):
    """Example 2 after a sweep of Frank-Wolfe steps in each of its two triangles."""
    terms = np.r_[[[1, 0, 0, -2], [0, 3, -1, 0]], np.eye(4)]
    aim, x, corners = np.array([0, 0, 2, 5, 2, 3]), np.zeros(4), np.diag([2, 3, 2, 5])
    for block in order:
        own = np.arange(4) // 2 == block
        for _ in range(steps):
            residual = terms @ x - aim
            vertex = min([0 * x, *corners[own]], key=lambda corner: residual @ terms @ corner)
            rate = terms @ (direction := own * (vertex - x))
            x = x + np.clip(-residual @ rate / (rate @ rate), 0, 1) * direction
    return ((terms @ x - aim) ** 2).sum()


@pytest.mark.parametrize(
    ("method", "order", "steps"),
    [
        (FW("cyclic"), [0, 1], 1),
        (FW("by-commodity", inner="frank-wolfe", inner_steps=2), [0, 1], 2),
    ],
)
def test_each_block_sees_the_moves_before_it(method, order, steps):
    assert objectives(example_2(), method, 2)[1] == pytest.approx(by_hand(order, steps))


@pytest.mark.parametrize("order", ["cyclic", "gauss-southwell"])
def test_the_trees_by_commodity_match_their_pyomo_twin(order):
    method = FW("by-commodity", order=order, inner="frank-wolfe", inner_steps=2)
    model = mf.formulate(problem := congested())
    mf.solve(model, replace(method, max_iterations=1))  # The twin starts from these values.
    twin = objectives(model, replace(method, shortcuts=False), 3)
    assert objectives(problem, method, 3) == pytest.approx(twin, rel=1e-5)


def test_gradient_projection_is_newtons_step_between_two_roads():
    roads = two_roads(free_flow_time=[1, 2], capacity=[5, 5], b=[1, 1], power=[2, 1])
    result = mf.solve(roads, FW("by-commodity", inner_steps=1, max_iterations=3), gap=0)
    x = 10.0  # The delays are 1 + (x / 5) ** 2 and 2 + 2 * (10 - x) / 5.
    for _ in range(2):
        x -= (1 + (x / 5) ** 2 - 2 - 2 * (10 - x) / 5) / (2 * x / 25 + 2 / 5)
    assert result.flow == pytest.approx([x, 10 - x])


def test_the_reduced_gradient_empties_one_weight():
    # Reduced costs: (0, 2, -1) and (1, 0). So the direction is (-0.2, -0.8, 1), (-0.2, 0.2).
    weights, cost = np.array([0.6, 0.4, 0, 0.2, 0.8]), np.array([1.0, 3, 0, 1, 0])
    target = reduced_gradient(np.array([0, 3, 5]), weights, cost)
    assert target == pytest.approx([0.5, 0, 0.5, 0.1, 0.9])


@pytest.mark.parametrize("cost", ["bpr", "kleinrock"])
def test_the_surveys_methods_reach_the_optimum(cost):
    problem = random_problem(4, cost)
    optimum = mf.solve(problem, gap=1e-9)
    for method in (*BY_COMMODITY, *(SD(b, "reduced-gradient") for b in ("commodity", "origin"))):
        result = mf.solve(problem, method, gap=1e-3)
        assert_agree(result, optimum, 1e-3)
        assert_conserves_flow(problem, result.flow)


def test_the_two_level_hybrid_on_stochastic_transportation():
    problem = mf.read("stochastic:3,6")
    result = mf.solve(problem, SD(subproblem="regularized"), gap=1e-4)
    assert_agree(result, mf.solve(problem, "monolith"), 1e-4)
    master = result.master
    rows = [list(pyo.expr.identify_variables(c.body)) for c in master.hull.combination.values()]
    used = Counter(id(weight) for row in rows if row[0].name[:4] == "flow" for weight in row[1:])
    assert max(used.values()) > 1  # A vertex sends each supply along one route.


def test_the_knapsacks_of_the_supplies_match_their_pyomo_twin():
    problem = mf.read("stochastic:3,6")
    ours, twin = (
        mf.solve(problem, FW("regularized", shortcuts=shortcuts, max_iterations=3)).history
        for shortcuts in (True, False)
    )
    for column in ("objective", "lower_bound"):
        assert ours[column].tolist() == pytest.approx(twin[column].tolist(), rel=2e-3)


def test_the_seed_draws_the_starts():
    problem = random_problem(4, lambda x, capacity: capacity / np.sqrt(x + 0.01), load=0.4)
    first, again, other = (mf.solve(problem, FW(starts=4, seed=seed)) for seed in (0, 0, 1))
    assert first.history.objective.tolist() == again.history.objective.tolist()
    assert first.history.objective.tolist() != other.history.objective.tolist()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (FW, {"order": "random"}),
        (FW, {"inner": "newton"}),
        (FW, {"inner_steps": 0}),
        (SD, {"subproblem": "cubic"}),
    ],
)
def test_a_bad_option_is_named(method, options):
    with pytest.raises(mf.InputError, match=next(iter(options))):
        method(**options)


@pytest.mark.parametrize("blocks", ["commodity", "origin", "aggregated"])
def test_kleinrock_sioux_falls(blocks):
    problem = mf.read(public("tntp/SiouxFalls"), cost="kleinrock", demand_scale=0.5)
    result = mf.solve(problem, SD(blocks), gap=1e-4)
    assert (result.status, result.objective) == ("optimal", pytest.approx(600.679, rel=1e-4))


@pytest.mark.parametrize("blocks", ["commodity", "origin", "aggregated"])
@pytest.mark.parametrize(("seed", "load"), [(4, 0.97), (5, 0.99)])
def test_full_queues_make_price_times_flow_far_more_than_the_objective(seed, load, blocks):
    problem = random_problem(seed, "kleinrock", load)
    result = mf.solve(problem, SD(blocks), gap=1e-4)
    assert result.prices @ result.flow > 16 * result.objective
    assert_agree(result, mf.solve(problem, gap=1e-9), 1e-4)
