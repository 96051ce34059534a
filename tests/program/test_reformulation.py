"""Piecewise functions, special ordered sets, disjunctions and logic, against enumeration."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import manyflow as mf
from manyflow.models.base import flow_program
from manyflow.program import declaration
from tests.edits import assert_loaded_and_feasible
from tests.helpers import two_roads
from tests.processes import eight_processes_as_disjunctions

POINTS, HEIGHTS = [0, 1, 3, 4, 6], [4, 1, 5, 0.5, 7]


def listing(model):
    parts = model.component_data_objects(descend_into=(pyo.Block, Disjunct))
    return [(part.name, part.active) for part in parts if hasattr(part, "ctype")]


def solved(model, *arguments, **options):
    """Also checks that the model is left as it was, and holds the solution."""
    before = listing(model)
    result = mf.solve(model, *arguments, threads=1, **options)
    assert listing(model) == before
    assert result.status == "optimal"
    assert_loaded_and_feasible(model, result)
    for disjunct in model.component_data_objects(Disjunct, active=True):
        if disjunct.indicator_var.value:
            rows = disjunct.component_data_objects(pyo.Constraint, active=True)
            assert all(row.slack() >= -1e-5 for row in rows)
    assert all(map(pyo.value, model.component_data_objects(pyo.LogicalConstraint, active=True)))
    return result


def piecewise(form):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 6)), pyo.Var()
    model.curve = pyo.Piecewise(
        model.y, model.x, pw_pts=POINTS, f_rule=HEIGHTS, pw_constr_type="EQ", pw_repn=form
    )
    model.window = pyo.Constraint(expr=(2, model.x, 3.5))
    model.cost = pyo.Objective(expr=model.y)
    return model


@pytest.mark.parametrize("form", ["SOS2", "CC", "DCC", "DLOG", "LOG", "MC", "INC"])
def test_piecewise(form):
    assert solved(piecewise(form)).objective == pytest.approx(2.75)


@pytest.mark.parametrize("form", ["BIGM_BIN", "BIGM_SOS1"])
def test_the_deprecated_forms_of_piecewise_are_solved_as_pyomo_states_them(form):
    pyo.SolverFactory("highs").solve(twin := piecewise("BIGM_BIN"))
    assert solved(piecewise(form)).objective == pytest.approx(pyo.value(twin.cost))


def test_a_piecewise_linear_function():
    from pyomo.contrib.piecewise import PiecewiseLinearFunction

    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(2, 3.5))
    model.curve = PiecewiseLinearFunction(
        points=POINTS, function=lambda x: float(np.interp(x, POINTS, HEIGHTS))
    )
    model.cost = pyo.Objective(expr=model.curve(model.x))
    before, result = listing(model), mf.solve(model)  # Old Pyomo cannot evaluate the function.
    assert (result.status, listing(model)) == ("optimal", before)
    assert (result.objective, model.x.value) == pytest.approx((2.75, 3.5))


@pytest.mark.parametrize("level", [1, 2, 3])
@pytest.mark.parametrize("seed", range(2))
def test_special_ordered_sets(level, seed):
    random, model = np.random.default_rng(seed), pyo.ConcreteModel()
    order, price = random.permutation(6).tolist(), random.normal(size=6).tolist()
    model.x = pyo.Var(range(6), bounds=(-1, None))
    model.budget = pyo.Constraint(expr=sum(model.x.values()) <= 2)  # The only limit from above.
    model.cost = pyo.Objective(expr=sum(price[i] * model.x[i] for i in range(6)))
    best = np.inf
    for first in range(7 - level):
        case = model.clone()
        for i in set(order) - set(order[first : first + level]):
            case.x[i].fix(0)
        best = min(best, mf.solve(case).objective)
    weights = {i: place + 1 for place, i in enumerate(order)}
    model.few = pyo.SOSConstraint(var=model.x, weights=weights, sos=level)
    assert solved(model).objective == pytest.approx(best)


@pytest.mark.parametrize("seed", range(4))
def test_logic(seed):
    random, model = np.random.default_rng(seed), pyo.ConcreteModel()
    model.x = pyo.Var(range(3), bounds=(0, 9))
    model.on, model.off, model.free = Disjunct(range(3)), Disjunct(range(3)), pyo.BooleanVar()
    for i in range(3):
        model.on[i].range = pyo.Constraint(expr=(i + 1, model.x[i], i + 3))
        model.off[i].idle = pyo.Constraint(expr=model.x[i] == 0)
    model.choice = Disjunction(range(3), rule=lambda m, i: [m.on[i], m.off[i]])
    flags = [*(model.on[i].indicator_var for i in range(3)), model.free]
    a, b, c, d = (flags[i] for i in random.permutation(4))
    model.rules = pyo.LogicalConstraintList()
    for rule in (a.implies(~b), pyo.atleast(2, a, b, c, d), pyo.xor(c, d) | a):
        model.rules.add(rule)
    model.on[0].also = pyo.LogicalConstraint(expr=~b | c)
    price, values = random.normal(size=3).tolist(), []
    model.cost = pyo.Objective(expr=sum(price[i] * model.x[i] for i in range(3)))
    for case in itertools.product([False, True], repeat=4):
        for flag, value in zip(flags, case, strict=True):
            flag.set_value(value)
        if all(map(pyo.value, model.rules.values())) and (not case[0] or model.on[0].also()):
            values.append(sum(min(p * (i + 1), p * (i + 3)) * case[i] for i, p in enumerate(price)))
    assert solved(model).objective == pytest.approx(min(values))


def test_nested_lone_and_deactivated_disjuncts():
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(bounds=(0, 10))
    model.low, model.high, model.lone = Disjunct(), Disjunct(), Disjunct()
    model.low.row = pyo.Constraint(expr=x <= 1)
    model.high.either = Disjunction(expr=[[x == 4], [x >= 8]])
    model.lone.row = pyo.Constraint(expr=x >= 9)
    model.choice = Disjunction(expr=[model.low, model.high])
    model.cost = pyo.Objective(expr=x + 1)
    assert solved(model).objective == pytest.approx(1)
    model.low.deactivate()
    assert solved(model).objective == pytest.approx(5)
    model.lone.indicator_var.fix(True)
    assert solved(model).objective == pytest.approx(10)


def test_a_bound_comes_from_the_disjuncts_or_the_user_or_is_asked_for():
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(within=pyo.NonNegativeReals)
    model.size = Disjunction(expr=[[x == 0], [x >= 5, x <= 7]])
    model.cost = pyo.Objective(expr=(x - 4) ** 2)
    assert solved(model).objective == pytest.approx(1, rel=1e-5)
    model.size.disjuncts[1].constraint[2].deactivate()
    with pytest.raises(mf.UnsupportedError, match=r"size_disjuncts\[0\].* an upper bound on x"):
        mf.solve(model)
    model.BigM = pyo.Suffix()
    model.BigM[None] = 100
    assert solved(model).objective == pytest.approx(1, rel=1e-5)


def test_the_eight_processes():
    model = eight_processes_as_disjunctions()
    result = solved(model)  # Three of its rows look like balances, which is no reason for paths.
    assert (result.method, result.objective) == ("benders", pytest.approx(68.0097, abs=1e-3))
    used = [unit for unit, choice in model.use.items() if choice.disjuncts[0].indicator_var.value]
    assert used == [2, 4, 6, 8]


def test_options_and_duals_are_in_the_users_own_components():
    model = pyo.ConcreteModel()
    x, y = model.x, model.y = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9))
    model.need = pyo.Constraint(expr=x + y >= 5)
    model.size = Disjunction(expr=[[x <= 1], [x >= 8]])
    model.cost = pyo.Objective(expr=x + 1.5 * y)
    assert solved(model, mf.Benders(complicating=[x])).objective == pytest.approx(7)
    small, large = model.size.disjuncts
    small.indicator_var.fix(True)
    large.indicator_var.fix(False)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    duals = solved(model).duals
    assert duals[model.need] == model.dual[model.need] == pytest.approx(1.5)
    assert duals[small.constraint[1]] == pytest.approx(-0.5)
    assert all(row.model() is model for row in duals)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("method", ["auto", "monolith"])
@pytest.mark.parametrize("kind", ["set", "disjunction", "commodity"])
def test_a_choice_between_links_whose_flows_have_no_bound(kind, method, late, monkeypatch):
    if late:
        monkeypatch.setattr(declaration, "_BUILT_AT_ONCE", 0)
    links = {"tail": [1, 2, 1, 3, 2, 3], "head": [2, 4, 3, 4, 3, 2], "cost": [1, 1, 2, 1, 3, 4]}
    demand = {"origin": [1, 2, 3], "destination": [4, 4, 4], "demand": [3, 2, 1]}
    model = mf.formulate(mf.from_tables(links, demand, cost="linear"))
    flow, best = (model.commodity[0].flow if kind == "commodity" else model.flow), np.inf
    for link in (1, 3):
        flow[link].fix(0)
        best = min(best, mf.solve(model).objective)
        flow[link].unfix()
    if kind == "set":
        model.one = pyo.SOSConstraint(var=flow, index=[1, 3], sos=1)
    else:
        model.one = Disjunction(expr=[[flow[1] == 0], [flow[3] <= 0]])
    assert solved(model, method).objective == pytest.approx(best)


def test_a_least_flow_needs_a_bound_only_where_a_cycle_could_supply_it():
    def with_least_flow(problem):
        model = mf.formulate(problem)
        model.lot = Disjunction(expr=[[model.flow[0] == 0], [model.flow[0] >= 11]])
        return model

    roads = two_roads(cost="linear", free_flow_time=[1, 2])
    assert solved(with_least_flow(roads)).objective == pytest.approx(20)
    links = {"tail": [1, 1, 2, 2], "head": [2, 2, 1, 3], "cost": [1, 2, 1, 0]}
    ring = mf.from_tables(links, {"origin": [1], "destination": [3], "demand": [10]}, cost="linear")
    with pytest.raises(mf.UnsupportedError, match=r"an upper bound on flow\[0\]"):
        mf.solve(with_least_flow(ring))


def test_reformulating_builds_no_commodity(monkeypatch):
    monkeypatch.setattr(declaration, "_BUILT_AT_ONCE", 0)
    model = mf.formulate(mf.read("design:5,12,4"))
    model.one = pyo.SOSConstraint(var=model.flow, index=[0, 1, 2], sos=1)
    model.other = Disjunction(expr=[[model.flow[3] <= 1], [model.flow[4] <= 1]])
    assert not flow_program(model).commodities.refused
    assert not declaration.Declaration.of(model).built()
