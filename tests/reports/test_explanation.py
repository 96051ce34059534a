import io

import pyomo.environ as pyo

import manyflow as mf
from manyflow.decomposition.methods import METHODS
from tests.decomposition.test_benders import farmer


def explained(capsys, *arguments):
    mf.explain(*arguments)
    return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]


def test_an_edited_routing_model(capsys):
    model = mf.formulate(mf.read("bottleneck:3,2,3"))
    model.corridor = pyo.Constraint(expr=model.flow[6] + model.flow[0] <= 2)
    lines = explained(capsys, model)
    assert "terms 0 linear, 14 separable, 0 other" in lines
    assert "Coupling rows total_flow (14), corridor (1)" in lines
    assert {"priced rows corridor", "path-newton applies", "benders applies"} <= set(lines)
    assert "ncp no, corridor is a constraint on link flows" in lines
    assert all(any(line.startswith(f"{name} ") for line in lines) for name in METHODS)
    assert lines[-1] == "auto picks path-newton"

    model.commodity[1].flow[6].setub(0.1)
    lines = explained(capsys, model)
    assert "shortest paths 2 of 3 commodities" in lines
    assert "not commodity[1]: commodity[1].flow[6] has a bound" in lines
    assert "Coupling rows total_flow (14), corridor (1)" in lines
    assert lines[-1] == f"auto picks {mf.solve(model).method}"


def test_another_model_is_explained_and_left_unchanged(capsys):
    model, before, after = farmer(), io.StringIO(), io.StringIO()
    model.pprint(before)
    lines = explained(capsys, model, model.acres)
    model.pprint(after)
    assert before.getvalue() == after.getvalue()
    assert "complicating acres (3)" in lines
    assert "subproblems 0 with analytic cuts, 9 for a solver" in lines
    assert "linking rows year.wheat (3), year.corn (3), year.beets (3)" in lines


def test_a_design_names_the_edit_that_costs_its_relaxations(capsys):
    model = mf.formulate(mf.read("design:5,12,4"))
    lines = explained(capsys, model)
    assert {"design-search applies", "volume applies", "auto picks design-search"} <= set(lines)
    model.cap = pyo.Constraint(expr=model.flow[0] + model.flow[1] <= 5)
    assert explained(capsys, model)[-1] == "auto picks design-search"
    model.ball = pyo.Constraint(expr=model.flow[0] ** 2 <= 9)
    lines = explained(capsys, model)
    assert "design-search no, ball is not linear" in lines
    assert lines[-1] == "auto picks benders"


def test_an_extended_problem_names_the_method_that_solves_it(capsys):
    mf.explain(problem := mf.read("classes:5,10,4"))
    assert capsys.readouterr().out.split()[-1] == mf.solve(problem).method
