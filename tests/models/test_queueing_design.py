"""Capacity and flow under queueing delay, against enumeration with SciPy's optimiser."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

import manyflow as mf
from tests.helpers import public

SIZES = {"capacity": [5, 12], "cost": [4, 7]}
PAIRS = {(0, 1): 3.0, (2, 1): 4.0, (2, 0): 2.0}
DIRECT, ROUND = np.zeros((2, 3, 6))
DIRECT[[0, 1, 2], [0, 4, 2]] = 1
ROUND[[0, 0, 1, 1, 2, 2], [5, 4, 2, 0, 4, 3]] = 1
"""Pairs by the links of a triangle: 0 -> 1, 1 -> 2, 2 -> 0, and then the ways back."""


def triangle(seed, **options):
    random = np.random.default_rng(seed)
    links = pd.DataFrame({"tail": [0, 1, 2], "head": [1, 2, 0], "two_way": 1})
    links["cost"] = random.uniform(0, 0.5, 3) * (seed % 2)
    links["fixed_delay"], links["setup_cost"] = random.uniform(0, 0.05, 3), random.integers(0, 3, 3)
    links["capacity"] = [0, 3 * (seed % 3 == 0), 0]
    return links, mf.from_tables(links, PAIRS, module_table=SIZES, **options)


def routing_cost(links, capacity, shared, weight, most):
    """The least for given capacities, over the share of each pair that takes its own link."""
    amount = np.array([*PAIRS.values()])
    capacity = np.tile(capacity, 1 if shared else 2)

    def flow(share):
        return amount * share @ DIRECT + amount * (1 - share) @ ROUND

    def load(share):
        return flow(share).reshape(2, 3).sum(axis=0) if shared else flow(share)

    def delay(share):
        queueing = load(share) / np.maximum(capacity - load(share), 1e-6)
        return queueing[capacity > 0].sum() + np.tile(links.fixed_delay, 2) @ flow(share)

    def cost(share):
        return np.tile(links.cost, 2) @ flow(share) + weight * delay(share)

    def slacks(share):
        return np.r_[0.999 * capacity - load(share), min(most * amount.sum(), 1e4) - delay(share)]

    starts = map(np.array, product((0.0, 0.5, 1.0), repeat=3))
    if not (starts := [x for x in starts if slacks(x)[:-1].min() >= 0]):
        return np.inf
    rows = {"type": "ineq", "fun": slacks}
    found = minimize(cost, min(starts, key=delay), bounds=[(0, 1)] * 3, constraints=rows, tol=1e-10)
    return found.fun if slacks(found.x).min() > -1e-7 else np.inf


def by_enumeration(links, modules, shared, weight, most, ceiling):
    counts = [(0, 0), (1, 0), (0, 1)] + [(1, 1), (0, 2), (1, 2), (0, 3)] * (modules == "any")
    best = np.inf
    for design in map(np.array, product(counts, repeat=3)):
        price = (design @ SIZES["cost"]).sum() + links.setup_cost @ design.any(axis=1)
        if price < min(best, ceiling):
            capacity = links.capacity + design @ SIZES["capacity"]
            best = min(best, price + routing_cost(links, capacity, shared, weight, most))
    return best


FORMS = {"weighted": (3.0, np.inf), "limited": (0.0, 0.3), "both": (0.5, 0.25)}


def options_of(form):
    weight, most = FORMS[form]
    return {
        "cost": "kleinrock",
        "delay_weight": weight or None,
        "max_delay": most if most < 9 else None,
    }


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("seed", "modules", "shared"),
    [(0, "one", True), (1, "one", False), (2, "any", False), (3, "any", True)],
)
def test_small_designs_agree_with_enumeration(seed, modules, shared, form):
    links, problem = triangle(seed, modules=modules, shared_capacity=shared, **options_of(form))
    result = mf.solve(problem, gap=1e-5)
    assert (result.status, result.method) == ("optimal", "modular")
    known = by_enumeration(links, modules, shared, *FORMS[form], result.objective + 0.1)
    assert result.objective == pytest.approx(known, rel=2e-5)
    assert result.mean_delay <= FORMS[form][1] and mf.check(problem, result)


@pytest.mark.parametrize("form", ["weighted", "limited"])
@pytest.mark.parametrize("modules", ["one", "any"])
def test_an_edited_model_agrees_with_the_same_change_to_its_problem(modules, form):
    """The edit takes the model to HiGHS's tree, on its levels or its digits."""
    options = {"max_delay": 0.9} if form == "limited" else options_of(form)
    problem = triangle(1, modules=modules, **options)[1]
    model, first = mf.formulate(problem), mf.solve(problem)
    assert mf.solve(model).objective == pytest.approx(first.objective, rel=2e-4)
    assert pyo.value(model.delay) / 9 == pytest.approx(first.mean_delay, rel=1e-2)
    link = int(first.modules.link.iloc[0])
    model.none = pyo.Constraint(expr=model.added[link] <= 0)
    result, known = mf.solve(model, gap=1e-3), mf.solve(mf.vary(problem, close=[link]))
    assert (result.status, result.method) == ("optimal", "modular")
    assert first.objective < result.objective == pytest.approx(known.objective, rel=1e-3)


def test_thousands_of_capacities():
    """One link that carries x costs least with x + sqrt(weight * x / price)."""
    links, table = {"tail": [0], "head": [1]}, {"capacity": [1], "cost": [2]}
    options = {"modules": "any", "module_table": table}
    problem = mf.from_tables(links, {(0, 1): 3600}, cost="kleinrock", delay_weight=50, **options)
    for subject in (problem, mf.formulate(problem)):
        assert mf.solve(subject, gap=1e-8).modules["count"].tolist() == [3900]
    limited = mf.solve(
        mf.from_tables(links, {(0, 1): 3600}, max_delay=0.00399, **options), gap=1e-8
    )
    assert limited.modules["count"].tolist() == [3851]
    assert limited.mean_delay == pytest.approx(1 / 251)


def test_hop_limits_hold_where_two_directions_share_a_queue():
    options = {"modules": "any", "shared_capacity": True, **options_of("weighted")}
    problem = triangle(2, max_hops=1, **options)[1]
    result, free = mf.solve(problem), mf.solve(triangle(2, **options)[1])
    assert result.status == "optimal" and result.objective > 1.01 * free.objective
    assert result.flow.tolist() == pytest.approx([*PAIRS.values()] @ DIRECT)


def test_a_limit_that_cannot_be_met():
    assert mf.solve(triangle(2, modules="one", max_delay=0.1)[1]).status == "infeasible"
    with pytest.raises(mf.InputError, match="the fixed delays alone have a mean of at least"):
        triangle(2, modules="any", max_delay=0.001)
    with pytest.raises(mf.InputError, match="--max-delay needs the cost kleinrock"):
        triangle(2, modules="any", max_delay=1, cost="linear")
    with pytest.raises(mf.InputError, match="--max-delay is for a design"):
        mf.read("braess", max_delay=1)


def test_check_and_vary_know_the_limit(tmp_path):
    problem = triangle(2, modules="any", max_delay=0.5)[1]
    result, tighter = mf.solve(problem), mf.vary(problem, max_delay=0.15)
    assert "over its limit of 0.15" in mf.check(tighter, result).faults[0]
    assert mf.solve(tighter, start=result).mean_delay <= 0.15 < result.mean_delay
    mf.save(result, tmp_path / "plan.npz")
    assert mf.load(tmp_path / "plan.npz").mean_delay == result.mean_delay


def test_a_fixed_charge_design_under_a_limit(run, tmp_path):
    """Two links of 8 carry 6 with a delay of 1 / 5. One alone has 1 / 2."""
    links = {"tail": "a", "head": "b", "capacity": [8, 8], "cost": 0, "fixed_cost": [3, 4]}
    pd.DataFrame(links).to_csv(tmp_path / "links.csv", index=False)
    (tmp_path / "demand.csv").write_text("origin,destination,demand\na,b,6\n")
    for most, cost in ((0.6, 3), (0.3, 7)):
        answer = json.loads(run("solve", tmp_path, "--max-delay", most, "--json")[1])
        assert (answer["status"], answer["objective"]) == ("optimal", pytest.approx(cost))
        assert 0.2 - 1e-9 <= answer["mean_delay"] <= most * (1 + 1e-6)


def test_routing_gives_its_mean_delay():
    links = {"tail": "ab", "head": "bc", "capacity": [8, 12], "fixed_delay": [0.5, 0]}
    links |= {end: list(links[end]) for end in ("tail", "head")}
    result = mf.solve(mf.from_tables(links, {("a", "c"): 4, ("b", "c"): 4}))
    assert result.mean_delay == pytest.approx((4 * (0.5 + 1 / 4) + 8 / 4) / 8)
    assert mf.solve(mf.read("braess")).mean_delay is None


@pytest.mark.parametrize("investment", [None, lambda y: 1.5 * y**0.6], ids=["priced", "concave"])
@pytest.mark.parametrize("seed", range(3))
def test_continuous_capacity_has_a_valid_bound(seed, investment):
    """The cost of a link is concave in its flow, so some optimum splits no pair."""
    price = np.random.default_rng(seed).uniform(0.2, 1, 6)
    links = {
        "tail": [0, 1, 2, 1, 2, 0],
        "head": [1, 2, 0, 0, 1, 2],
        "capacity": 0,
        "capacity_price": price,
    }
    result = mf.solve(mf.capacity_design(links, PAIRS, cost="kleinrock", investment=investment))
    spare, amount, costs = np.geomspace(1e-2, 1e2, 4000)[:, None], np.array([*PAIRS.values()]), []
    for share in map(np.array, product((0, 1), repeat=3)):
        flow = amount * share @ DIRECT + amount * (1 - share) @ ROUND
        outlay = price * (flow + spare) if investment is None else investment(flow + spare)
        costs.append((flow / spare + outlay).min(axis=0)[flow > 0].sum())
    assert 0.9 * min(costs) < result.lower_bound <= min(costs) <= result.objective * (1 + 1e-5)


def test_polska_with_its_own_modules():
    problem = mf.read(
        public("sndlib/polska.txt"), modules="any", shared_capacity=True, max_delay=0.004
    )
    result = mf.solve(problem, gap=0.02)
    assert result.status == "optimal" and mf.check(problem, result)
