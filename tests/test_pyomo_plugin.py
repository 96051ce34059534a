"""manyflow behaves as Pyomo's users expect of a solver, through both of its factories."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common import util
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

import manyflow as mf
import manyflow.pyomo_plugin
from manyflow.algebra import from_pyomo
from tests.own_models import Style, own_model


def shipping():
    """Two goods go from 0 to 2, directly at 1 a unit up to 5 units, or by way of 1 at 2 + 2."""
    model, cost = pyo.ConcreteModel(), {(0, 2): 1, (0, 1): 2, (1, 2): 2, (2, 0): 9}
    model.amount = pyo.Param("ab", initialize={"a": 4, "b": 3}, mutable=True)
    model.x = pyo.Var("ab", list(cost), within=pyo.NonNegativeReals)

    @model.Constraint("ab", range(3))
    def balance(model, k, node):
        leaving = sum(model.x[k, i, j] * ((i == node) - (j == node)) for i, j in cost)
        return leaving == model.amount[k] * (1 - node)

    model.bulk = pyo.Param(initialize=1, mutable=True)
    model.direct = pyo.Constraint(expr=model.bulk * sum(model.x[:, 0, 2]) <= 5)
    model.around = pyo.Constraint(expr=sum(model.x[:, 0, 1]) <= 10)
    model.cost = pyo.Objective(expr=sum(cost[i, j] * x for (_, i, j), x in model.x.items()))
    return model


@pytest.fixture(params=["auto", "path-newton"])
def solver(request):
    solver = pyo.SolverFactory("manyflow")
    solver.options["method"] = request.param
    return solver


def test_results_have_both_bounds_and_the_model_has_the_values(solver):
    results = solver.solve(model := shipping())
    pyo.assert_optimal_termination(results)
    assert [results.problem.lower_bound, results.problem.upper_bound] == pytest.approx([13, 13])
    assert pyo.value(model.cost) == pytest.approx(13)


def test_a_maximised_objective_has_its_bounds_the_right_way_round():
    model = own_model(1, Style(goal="bpr", maximised=True))
    problem = pyo.SolverFactory("manyflow").solve(model, options={"gap": 0.05}).problem
    assert problem.lower_bound == pytest.approx(pyo.value(model.goal))
    assert problem.lower_bound < problem.upper_bound < 0


def test_suffixes_are_filled(solver):
    model = shipping()
    for name in ("dual", "rc", "slack"):
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    solver.solve(model)
    assert model.dual[model.direct] == pytest.approx(-3, rel=1e-4)
    potential = [model.dual[model.balance["a", node]] for node in range(3)]
    assert potential[0] - potential[2] == pytest.approx(4, rel=1e-4)
    assert model.rc[model.x["a", 2, 0]] == pytest.approx(13, rel=1e-4)
    assert model.slack[model.around] == pytest.approx(8, rel=1e-4)


def test_a_solution_is_loaded_only_when_asked(solver):
    results = solver.solve(model := shipping(), load_solutions=False)
    assert all(x.value is None for x in model.x.values())
    model.solutions.load_from(results)
    assert pyo.value(model.cost) == pytest.approx(13)


def test_an_infeasible_model_raises_nothing_and_names_its_rows(solver):
    (model := shipping()).amount["a"] = 40
    results = solver.solve(model)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert {"direct", "around"} <= set(results.result.conflict)
    assert all(x.value is None for x in model.x.values())


def test_an_unbounded_model_says_so():
    model = shipping()
    model.gift = pyo.Var()
    model.cost.expr += model.gift
    condition = pyo.SolverFactory("manyflow").solve(model).solver.termination_condition
    assert condition == pyo.TerminationCondition.unbounded


def test_tee_shows_a_log(capsys):
    solver = pyo.SolverFactory("manyflow")
    solver.solve(own_model(1, Style(goal="bpr")))
    assert not capsys.readouterr().out
    solver.solve(own_model(1, Style(goal="bpr")), tee=True)
    lines = capsys.readouterr().out.splitlines()
    assert lines[1].split()[:3] == ["iteration", "seconds", "objective"]
    assert len(lines) > 4 and lines[-1].startswith("optimal by path-newton")


def test_options_set_the_gap_the_time_and_the_method():
    solver, style = pyo.SolverFactory("manyflow"), Style(goal="bpr")
    rough = solver.solve(own_model(1, style), options={"mipgap": 0.1}).result
    assert 1e-6 < rough.gap <= 0.1
    assert solver.solve(own_model(1, style)).result.gap < rough.gap
    assert solver.solve(own_model(1, style), options_string="gap=0.1").result.gap == rough.gap
    assert solver.solve(own_model(1, style), method="monolith").result.method == "monolith"
    stopped = solver.solve(own_model(1, style), timelimit=1e-9)
    assert stopped.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    with pytest.raises(mf.InputError, match="threads"):
        solver.solve(own_model(1, style), options={"threads": -1})


def test_a_warm_start_saves_iterations():
    solver, model = pyo.SolverFactory("manyflow"), own_model(1, Style(goal="bpr"), 12, 9)
    cold = solver.solve(model).result
    assert solver.solve(model, warmstart=True).result.iterations < cold.iterations
    assert solver.solve(model).result.iterations == cold.iterations


def test_solving_again_reads_only_the_rows_whose_parameter_changed(solver, monkeypatch):
    solver.solve(model := shipping())
    model.amount["b"], model.bulk = 5, 2.5
    read, parse = [], from_pyomo.read
    monkeypatch.setattr(from_pyomo, "read", lambda *given: read.append(given) or parse(*given))
    solver.solve(model)
    assert pyo.value(model.cost) == pytest.approx(30)
    assert len(read) == 1


def test_the_new_interface():
    solver, model = SolverFactory("manyflow"), shipping()
    results = solver.solve(model, load_solutions=False, rel_gap=1e-8, method="path-newton")
    assert results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied
    assert results.solution_status == SolutionStatus.optimal
    assert [results.objective_bound, results.incumbent_objective] == pytest.approx([13, 13])
    assert model.x["a", 0, 2].value is None
    assert results.solution_loader.get_duals()[model.direct] == pytest.approx(-3, rel=1e-4)
    results.solution_loader.load_vars()
    assert pyo.value(model.cost) == pytest.approx(13)
    model.amount["a"] = 40
    with pytest.raises(util.NoOptimalSolutionError):
        solver.solve(model)


def test_the_module_registers_its_own_class():
    assert isinstance(SolverFactory("manyflow"), manyflow.pyomo_plugin.Manyflow)
