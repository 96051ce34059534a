"""The user's own solver and solver options, and the rows that make a model infeasible."""

import pyomo.environ as pyo
import pytest

import manyflow as mf
from tests.own_models import Style, own_model


@pytest.mark.parametrize(
    ("goal", "solver", "options"),
    [
        ("cost", "highs", {"simplex_iteration_limit": 1, "presolve": "off", "solver": "simplex"}),
        ("bpr", "ipopt", {"max_iter": 1}),
        ("cost", "gurobi", {"IterationLimit": 1, "Presolve": 0, "Method": 1}),
    ],
)
def test_options_reach_the_solver(goal, solver, options):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    model = own_model(1, Style(goal=goal))
    assert mf.solve(model, "monolith", solver=solver).status == "optimal"
    assert mf.solve(model, "monolith", solver=solver, solver_options=options).status != "optimal"


@pytest.mark.parametrize("goal", ["cost", "bpr"])
def test_an_unknown_option_is_named(goal):
    with pytest.raises(mf.InputError, match="no_such_option"):
        mf.solve(own_model(1, Style(goal=goal)), "monolith", solver_options={"no_such_option": 1})


@pytest.mark.parametrize("goal", ["cost", "weak"])
def test_the_monolith_takes_any_installed_pyomo_solver(goal):
    model, style = own_model(2, Style(goal=goal), 6, 3), Style(goal=goal)
    result = mf.solve(model, "monolith", solver="appsi_highs")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(mf.solve(own_model(2, style, 6, 3)).objective)
    assert pyo.value(model.goal) == pytest.approx(result.objective)


def test_a_solver_that_is_not_installed_is_named():
    with pytest.raises(mf.InputError, match="unknown solver 'nosuch'"):
        mf.solve(own_model(1, Style()), "monolith", solver="nosuch")


def with_contradiction(model):
    first, second = list(model.x.values())[:2]
    model.extra = pyo.Var(bounds=(0, None))
    model.few = pyo.Constraint(expr=first + second + model.extra <= 1)
    model.idle = pyo.Constraint(expr=first - model.extra <= 50)
    model.many = pyo.Constraint(expr=model.extra >= 2)
    return model


@pytest.mark.parametrize(
    ("goal", "method"),
    [
        ("cost", "monolith"),
        ("cost", "path-newton"),
        ("cost", "benders"),
        ("bpr", "monolith"),
        ("bpr", "auto"),
        ("weak", "monolith"),
        ("weak", "design-search"),
        ("modules", "modular"),
    ],
)
def test_every_method_names_the_conflicting_rows(goal, method):
    model = with_contradiction(own_model(1, Style(goal=goal, by="pair"), 6, 3))
    result = mf.solve(model, method)
    assert result.status == "infeasible"
    assert set(result.conflict) == {"few", "many"} and "few" in result.message


def test_a_conflict_may_lie_in_the_integers():
    model = own_model(1, Style(goal="weak"), 6, 3)
    model.half = pyo.Constraint(expr=2 * model.build[1] + 2 * model.build[2] == 1)
    assert mf.solve(model, "monolith").conflict == ("half",)


def test_a_conflict_is_irreducible():
    model = own_model(2, Style(goal="cost", by="pair"))
    model.shut = pyo.ConstraintList()
    for x in model.x[0, :]:
        model.shut.add(x <= 0.01)
    names = mf.solve(model, "monolith").conflict
    for row in model.component_data_objects(pyo.Constraint):
        row.deactivate()
    for name in names:
        model.find_component(name).activate()
    assert mf.solve(model, "monolith").status == "infeasible"
    for name in names:
        model.find_component(name).deactivate()
        assert mf.solve(model, "monolith").status == "optimal"
        model.find_component(name).activate()
