"""A leader over an equilibrium, against enumeration, differences and the optimality conditions."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition.bilevel.equilibria import Equilibria
from manyflow.models.base import flow_program
from manyflow.program.stackelberg import stackelberg_of
from manyflow.search.settings import Settings
from manyflow.search.tracker import Tracker
from tests.roads import KINDS, exact, grid, roads


def led(problem, count, **options):
    model = mf.formulate(problem)
    model.leader = mf.Leader()
    model.leader.y = pyo.Var(range(count), **options)
    model.leader.time = pyo.Objective(expr=mf.total_time(model))
    return model, model.leader.y


def tolled(problem, links=(0, 6, 12), most=5):
    model, toll = led(problem, len(links), bounds=(0, most))
    for place, link in enumerate(links):
        model.link_cost[link] += toll[place] * model.flow[link]
    return model, toll


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_pass_through_costs_bounds_and_demands(kind):
    model, y = led(roads(kind), 6, bounds=(0, 2))
    model.link_cost[1] += y[0] * model.flow[1]
    model.parameters.capacity[6] += y[1] ** 2
    model.cap = pyo.Constraint(expr=model.flow[12] <= 1 + y[2])
    most = 12 if kind == "limited" else 4
    model.screen = pyo.Constraint(expr=model.flow[3] + 2 * model.flow[8] <= most + y[3] * y[2])
    if hasattr(model, "users"):
        users = next(iter(model.users.values()))
        users.potential_demand[0] += y[4]
        users.toll[0] += y[5]
        model.leader.time.expr += y[5] * users.flow[0]
    else:
        model.parameters.demand[0] *= 1 + y[4] / 10
        model.parameters.surcharge[0] = y[5]
    model.leader.row = pyo.Constraint(expr=model.flow[6] ** 2 + y[0] <= 1000)
    equilibria = Equilibria(stackelberg_of(flow_program(model)), Tracker("test", Settings()))
    decision, step = np.linspace(0.5, 1.2, 6), 1e-3
    slopes = equilibria.at(decision).gradients
    for place, direction in enumerate(step * np.eye(6)):
        up, down = (equilibria.at(decision + own).values for own in (direction, -direction))
        assert slopes[:, place] == pytest.approx((up - down) / (2 * step), rel=5e-3, abs=5e-3)
    assert np.count_nonzero(np.abs(slopes[-1]) > 1e-3) >= 4


@pytest.mark.parametrize("kind", ["plain", "turns", "classes", "linear"])
def test_the_optimality_conditions_agree(kind):
    model, toll = tolled(roads(kind), most=0.5)
    twin = mf.solve(model.clone(), "monolith")
    result = mf.solve(model, mf.Bilevel(resolution=1e-6))
    assert (result.status, twin.status, result.method) == ("local", "local", "bilevel")
    assert result.objective == pytest.approx(twin.objective, rel=1e-4)
    assert result.objective < exact(roads(kind)).total_time
    assert result.objective == pytest.approx(result.total_time) == pyo.value(model.leader.time)
    assert result.decisions.value.tolist() == [own.value for own in toll.values()]


def test_the_objective_is_that_of_the_equilibrium_at_the_decision():
    model, toll = tolled(problem := roads("plain"))
    result = mf.solve(model, time_limit=0.05)
    charged = np.bincount([0, 6, 12], [own.value for own in toll.values()], 24)
    again = exact(mf.vary(problem, toll=charged, toll_weight=1))
    assert result.objective == pytest.approx(again.total_time, rel=1e-7)
    assert result.lower_bound == pytest.approx(exact(problem.under("system")).total_time, rel=1e-6)
    assert result.violation < 1e-9 and not any(own.fixed for own in toll.values())


def test_tolls_on_every_link_give_the_system_optimum():
    result = mf.solve(tolled(roads("turns"), range(24), None)[0])
    assert (result.status, result.gap < 1e-6) == ("local", True)


def test_a_leaders_rows_hold_and_it_may_maximise():
    links = {"tail": [1, 1], "head": [2, 2], "a0": [0, 4], "a1": [1, 1]}
    problem = mf.from_tables(links, {(1, 2): 10}, cost="polynomial", objective="user")
    model, toll = tolled(problem, [0], 20)  # The first link carries 7 less half of its toll.
    model.leader.time.deactivate()
    model.leader.revenue = pyo.Objective(expr=toll[0] * model.flow[0], sense=pyo.maximize)
    assert (mf.solve(model).objective, toll[0].value) == pytest.approx((24.5, 7), rel=1e-3)
    model.leader.quiet = pyo.Constraint(expr=model.flow[0] <= 2)
    result = mf.solve(model)
    assert (result.objective, result.toll_revenue, toll[0].value) == pytest.approx((20, 20, 10))
    model.outside = pyo.Constraint(expr=toll[0] == 12)
    assert mf.solve(model).objective == pytest.approx(12)
    model.leader.quiet.set_value(model.flow[0] <= 0.5)
    assert mf.solve(model).objective is None


@pytest.mark.parametrize("way", ["parameter", "balance", "expression"])
def test_a_demand_may_be_a_decision(way):
    links = {"tail": [1, 1], "head": [2, 2], "a0": [0, 4], "a1": [1, 1]}
    trips = {"origin": [1], "destination": [2], "demand": [10]}
    make = mf.traffic if way == "expression" else mf.from_tables
    model, y = led(make(links, trips, cost="polynomial", objective="user"), 1, bounds=(0, 50))
    if way == "parameter":
        model.parameters.demand[0] = y[0]
    elif way == "balance":
        model.commodity[0].balance[2].set_value(sum(model.commodity[0].flow.values()) == y[0])
    else:
        next(iter(model.users.values())).demand[0] = y[0]
    model.leader.time.set_value((model.flow[1] - 6) ** 2)
    y[0].value = 8
    assert mf.solve(model).flow == pytest.approx([10, 6], abs=1e-3)
    assert y[0].value == pytest.approx(16, abs=1e-2)


def projects(kind, seed):
    """Two close links, two widen one link, one is a toll, and one closes a link when it is on."""
    model, y = led(roads(kind, seed), 6, within=pyo.Binary)
    model.needs = pyo.ConstraintList()
    for project, link in ((0, 2), (0, 14), (1, 7)):
        model.needs.add(model.flow[link] <= 1e3 * y[project])
    model.needs.add(model.flow[9] <= 1e3 * (1 - y[5]))
    model.parameters.capacity[6] += 3 * y[2] + 2 * y[3]
    model.link_cost[0] += 2 * y[4] * model.flow[0]
    cost = np.random.default_rng(seed).uniform(1, 2, 6)
    model.leader.budget = pyo.Constraint(expr=sum(cost[p] * y[p] for p in y) <= 4)
    model.leader.time.expr += 2 * y[2] + 3 * y[0] * y[3]
    return model, y, cost


@pytest.mark.parametrize(("kind", "seed"), [*zip(KINDS, range(8), strict=True), ("plain", 9)])
def test_binaries_are_proved_at_the_best_of_all_designs(kind, seed):
    model, y, cost = projects(kind, seed)
    result = mf.solve(model)
    equilibria = Equilibria(stackelberg_of(flow_program(model)), Tracker("test", Settings()))
    designs = [np.array(own, float) for own in itertools.product((0, 1), repeat=6)]
    found = filter(None, (equilibria.at(own) for own in designs if cost @ own <= 4))
    least = min(own.objective for own in found)
    assert (result.status, result.objective) == ("optimal", pytest.approx(least, rel=1e-6))
    assert result.history.lower_bound.max() <= least * (1 + 1e-7)
    assert result.objective == pytest.approx(pyo.value(model.leader.time))
    assert cost @ [own.value for own in y.values()] <= 4


def test_the_bound_knows_of_the_budget():
    problem, bounds = roads("plain"), []
    for budget in (1, 6):
        model, y = led(problem, 6, within=pyo.Binary)
        for project, link in enumerate((0, 6, 12, 18, 1, 8)):
            model.parameters.capacity[link] += 6 * y[project]
        model.leader.budget = pyo.Constraint(expr=sum(y.values()) <= budget)
        result = mf.solve(model, mf.Bilevel(max_iterations=1))
        assert result.iterations == 1
        bounds.append(result.lower_bound)
    assert bounds[0] > 1.03 * bounds[1]


def test_integers_beside_continuous_variables_and_in_the_twin():
    model, y = led(mf.read("braess"), 1, within=pyo.Binary)
    model.bridge = pyo.Constraint(expr=model.flow[3] <= 6 * y[0])
    for method, status in (("auto", "optimal"), ("monolith", "local")):
        result = mf.solve(model, method)
        assert (result.status, result.objective, y[0].value) == (status, pytest.approx(498), 0)
    model.leader.toll = pyo.Var(bounds=(0, 20))
    model.link_cost[3] += model.leader.toll * model.flow[3]
    model.leader.time.expr += 0.1 * model.leader.toll - 10 * y[0]
    assert (mf.solve(model).objective, y[0].value) == (pytest.approx(489.3, abs=0.05), 1)


def own_model(count):
    """Braess's network, written without `formulate`."""
    links = {(1, 3): (0, 10), (1, 4): (50, 1), (3, 2): (50, 1), (3, 4): (10, 1), (4, 2): (0, 10)}
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(count), list(links), within=pyo.NonNegativeReals)
    model.total = pyo.Var(list(links), within=pyo.NonNegativeReals)
    model.rows = pyo.ConstraintList()
    for k, (node, supply) in itertools.product(range(count), {1: 6, 2: -6, 3: 0, 4: 0}.items()):
        net = sum(model.x[k, a] * ((a[0] == node) - (a[1] == node)) for a in links)
        model.rows.add(net == supply / count)
    for link in links:
        model.rows.add(model.total[link] == sum(model.x[k, link] for k in range(count)))
    model.leader = mf.Leader()
    model.leader.toll = pyo.Var(bounds=(0, 20))
    terms = [(a, b, model.total[link]) for link, (a, b) in links.items()]
    beckmann = sum(a * x + b * x**2 / 2 for a, b, x in terms)
    model.cost = pyo.Objective(expr=beckmann + model.leader.toll * model.total[3, 4])
    model.leader.time = pyo.Objective(expr=sum(a * x + b * x**2 for a, b, x in terms))
    return model


@pytest.mark.parametrize("method", ["bilevel", "monolith"])
@pytest.mark.parametrize("count", [1, 2])
def test_a_model_of_ones_own_takes_a_leader(method, count):
    result = mf.solve(model := own_model(count), method)
    assert result.objective == pytest.approx(498, rel=1e-5) and model.leader.toll.value > 12.9


def test_a_tie_survives_copies_and_a_number_undoes_it():
    model, y = led(roads("plain"), 1, bounds=(0, 3))
    before = model.parameters.capacity[6].value
    model.parameters.capacity[6] += y[0]
    assert model.parameters.capacity[6].value == before
    for copy in (model.clone(), pickle.loads(pickle.dumps(model)), model, model):
        assert mf.solve(copy).capacity[6] == pytest.approx(before + 3)
    model.parameters.capacity[6] = before
    assert mf.solve(model).objective == pytest.approx(exact(roads("plain")).total_time)


def test_a_start_gives_the_first_decision():
    model, _ = tolled(roads("plain"))
    best = mf.solve(model.clone())
    for start in (best, dict(zip(best.decisions.variable, best.decisions.value, strict=True))):
        first = mf.solve(model.clone(), start=start, callback=lambda _: True)
        assert first.objective <= best.objective * (1 + 1e-9)
    with pytest.raises(mf.InputError, match="no free variable"):
        mf.solve(model, start={"flow[0]": 1})


def test_what_cannot_be_solved_is_named(capsys):
    model, toll = tolled(roads("plain"))
    mf.explain(model)
    assert "leader.y (3)" in capsys.readouterr().out
    with pytest.raises(mf.UnsupportedError, match="leader decides over"):
        mf.solve(model, "path-newton")
    with pytest.raises(mf.UnsupportedError, match="no separators"):
        mf.solve(model, separators=lambda _: [])
    model.odd = pyo.Constraint(expr=toll[0] * model.flow[0] <= 5)
    with pytest.raises(mf.UnsupportedError, match="odd is not linear in the flows"):
        mf.solve(model, "bilevel")
    model.leader.time.deactivate()
    with pytest.raises(mf.InputError, match="leader needs one active objective"):
        mf.solve(model)
    model.other = mf.Leader()
    with pytest.raises(mf.InputError, match="one leader"):
        mf.solve(model)
    with pytest.raises(mf.InputError, match="routing model"):
        mf.total_time(mf.formulate(mf.read("design:5,12,4")))


def test_total_time_follows_a_rewritten_cost():
    links, trips = grid(0)
    model, y = led(mf.from_tables(links, trips, cost="bpr"), 1, bounds=(2, 2))
    flow, wider = model.flow[6], links["capacity"][6] + y[0]
    model.link_cost[6] = links["free_flow_time"][6] * (flow + 0.03 * flow**5 / wider**4)
    widened = mf.vary(roads("plain"), capacity={6: links["capacity"][6] + 2})
    assert mf.solve(model).objective == pytest.approx(exact(widened).total_time)


def test_a_budget_is_spent_where_its_last_unit_gains_the_same_everywhere():
    """These are the optimality conditions of widening under one row."""
    problem = mf.read("city:6,8")
    model, jammed = mf.formulate(problem), mf.solve(problem).links.utilisation.nlargest(6).index
    model.leader = leader = mf.Leader()
    leader.added = pyo.Var(jammed, bounds=(0, None))
    leader.budget = pyo.Constraint(expr=sum(leader.added.values()) <= 600)
    leader.time = pyo.Objective(expr=mf.total_time(model))
    for a in jammed:
        model.parameters.capacity[a] += leader.added[a]
    assert mf.solve(model).iterations < 60
    added = np.array([leader.added[a].value for a in jammed])
    capacity = dict(zip(jammed, problem.network.columns["capacity"][jammed] + added, strict=True))
    widened = mf.solve(mf.vary(problem, capacity=capacity), gap=1e-12)
    slopes = mf.gradient(widened, "total_time").capacity[jammed]
    assert added.sum() == pytest.approx(600)
    assert slopes[added > 1] == pytest.approx(slopes.min(), rel=0.02)
