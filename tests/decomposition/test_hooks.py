"""A valid cut changes no optimum, and nothing that a hook does stays in the caller's model."""

import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.program import declaration
from tests.helpers import assert_agree, random_problem, two_roads

PRIMAL = [mf.Benders, mf.ColumnGeneration, mf.Simplicial]
DUAL = [mf.Bundle, mf.Ncp, mf.AlBundle]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("method", PRIMAL + DUAL)
def test_cuts_that_the_optimum_meets_change_nothing(method, seed):
    problem = random_problem(seed, "kleinrock", load=0.6)
    best, calls = mf.solve(problem, gap=1e-10), []

    def near_the_optimum(master):
        calls.append(master)
        master.mine = pyo.ConstraintList()
        values, near = (master.flow, best.flow) if method in PRIMAL else (master.price, best.prices)
        for a in range(0, len(near), 2):
            master.mine.add(values[a] <= 1.2 * near[a] + 0.01)
        if method is mf.Benders:
            master.mine.add(sum(master.theta.values()) >= 0.9 * best.objective)

    assert_agree(mf.solve(problem, method(extend=near_the_optimum), gap=1e-4), best, 1e-4)
    assert calls


def two_scenarios():
    """Opening both links costs 16, and then the scenarios cost 2 and 6. That is the optimum."""
    model = pyo.ConcreteModel()
    model.open = pyo.Var([0, 1], within=pyo.Binary)
    model.scenario = pyo.Block([0, 1])
    for block, demand in zip(model.scenario.values(), (4, 9), strict=True):
        block.x = pyo.Var([0, 1, 2], bounds=(0, None))
        block.need = pyo.Constraint(expr=sum(block.x.values()) == demand)
        block.room = pyo.Constraint([0, 1], rule=lambda b, i: b.x[i] <= 6 * model.open[i])
    recourse = sum(b.x[0] + 2 * b.x[1] + 20 * b.x[2] for b in model.scenario.values()) / 2
    model.cost = pyo.Objective(expr=7 * model.open[0] + 9 * model.open[1] + recourse)
    return model


@pytest.mark.parametrize("split", [True, False])
@pytest.mark.parametrize(
    "cut",
    [
        lambda m: m.theta[0] >= 4 - 2 * m.open[0],
        lambda m: sum(m.theta.values()) >= 8,
        lambda m: m.theta[0] <= 200,
        lambda m: m.theta[len(m.theta) - 1] >= m.theta[0] - m.open[1],
    ],
)
def test_a_valid_cut_on_an_estimate_that_has_no_cut_yet(cut, split):
    def add_cut(master):
        master.mine = pyo.Constraint(expr=cut(master))

    result = mf.solve(two_scenarios(), mf.Benders(split=split, extend=add_cut))
    assert (result.status, result.objective) == ("optimal", pytest.approx(16 + 2 + 6))


def settings(model):
    variables = model.component_data_objects(pyo.Var)
    return [(v.name, v.bounds, v.fixed, v.domain) for v in variables]


@pytest.mark.parametrize("method", PRIMAL)
@pytest.mark.parametrize(
    ("hook", "on_link_0"),
    [
        (lambda master, model: master.flow[0].setub(2), 2),
        (lambda master, model: master.flow[0].fix(1), 1),
        (lambda master, model: master.flow[1].setlb(2), 3),
        (lambda master, model: model.flow[0].setub(4), 4),
    ],
)
def test_a_bound_holds_for_the_run_alone(method, hook, on_link_0):
    model = mf.formulate(two_roads(5, "linear", free_flow_time=[1, 3], capacity=[10, 10]))
    before = settings(model)
    result = mf.solve(model, method(extend=lambda master: hook(master, model)))
    assert (result.status, result.flow[0]) == ("optimal", pytest.approx(on_link_0, abs=1e-4))
    assert settings(model) == before
    model.parameters.capacity[0] = 4.5  # The bound is still the Param.
    assert mf.solve(model).flow[0] == pytest.approx(4.5, abs=1e-4)


def test_so_does_one_on_a_commodity_that_the_hook_builds(monkeypatch):
    monkeypatch.setattr(declaration, "_BUILT_AT_ONCE", 0)
    model = mf.formulate(two_roads(5, "linear", free_flow_time=[1, 3]))
    method = mf.ColumnGeneration(extend=lambda master: model.commodity[0].flow[0].setub(2))
    assert mf.solve(model, method).objective == pytest.approx(2 + 3 * 3)
    assert mf.solve(model).objective == pytest.approx(5)


def test_a_domain_holds_for_the_run_alone():
    model = mf.formulate(two_roads(5, "linear", free_flow_time=[1, 3], capacity=[2.5, 10]))
    whole = mf.Benders(extend=lambda master: setattr(master.flow[0], "domain", pyo.Integers))
    assert mf.solve(model, whole).objective == pytest.approx(2 + 3 * 3)
    assert mf.solve(model).objective == pytest.approx(2.5 + 2.5 * 3)


@pytest.mark.parametrize("method", PRIMAL)
def test_a_hook_that_fails_leaves_nothing_behind(method):
    model = mf.formulate(two_roads(5, "linear", free_flow_time=[1, 3]))
    before = settings(model)
    with pytest.raises(ZeroDivisionError):
        mf.solve(model, method(extend=lambda master: [master.flow[0].fix(0), 1 / 0]))
    assert settings(model) == before
