import pyomo.environ as pyo
import pytest

import manyflow as mf
from tests.helpers import assert_agree, assert_conserves_flow, random_problem

FORMS = [{}, {"commodities": "pair"}, {"form": "path"}]


@pytest.mark.parametrize("options", FORMS)
@pytest.mark.parametrize("cost", ["bpr", "kleinrock", "linear"])
def test_every_form_has_the_same_optimum(options, cost):
    problem = random_problem(5, cost)
    model = mf.formulate(problem, **options)
    result = mf.solve(model, "monolith", gap=1e-8)
    assert_agree(result, mf.solve(problem, gap=1e-8), 1e-7)
    assert_conserves_flow(problem, result.flow)
    assert pyo.value(model.cost) == pytest.approx(result.objective, rel=1e-12)
    assert [model.flow[a].value for a in model.links] == result.links.flow.tolist()


def test_pyomos_own_interface_solves_the_model():
    problem = random_problem(2, "linear")
    model = mf.formulate(problem)
    assert isinstance(model, pyo.ConcreteModel)
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.cost) == pytest.approx(mf.solve(problem).objective)


@pytest.mark.parametrize("options", FORMS)
def test_edits_reach_the_solver(options):
    model = mf.formulate(mf.read("braess"), **options)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.closed = pyo.Constraint(expr=model.flow[3] <= 1)
    assert mf.solve(model, gap=1e-10).flow == pytest.approx([3.5, 2.5, 2.5, 1, 3.5])
    assert model.dual[model.closed] == pytest.approx(81 - 87.5)

    twin = model.clone()
    twin.closed.deactivate()
    twin.parameters.demand[0] = 1
    assert mf.solve(twin, gap=1e-10).flow == pytest.approx([1, 0, 0, 1, 1], abs=1e-6)
    assert model.flow[3].value == pytest.approx(1)


def test_given_paths_are_the_only_ones():
    model = mf.formulate(mf.read("braess"), "path", paths=[[0, 2], [1, 4]])
    assert model.commodity[0].paths == ((0, 2), (1, 4))
    assert mf.solve(model).total_cost == pytest.approx(498)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "tree"}, "unknown form"),
        ({"form": "path", "max_paths": 2}, "too many paths"),
        ({"form": "path", "paths": [[0, 4]]}, r"path 0: link 4 \(4 -> 2\) does not follow"),
        ({"form": "path", "paths": [[0, 2], [7]]}, "path 1 must list links from 0 to 4"),
        ({"form": "path", "paths": [[0]]}, "1 -> 3 has no demand"),
        ({"form": "path", "paths": []}, "no path is given for 1 -> 2"),
        ({"paths": [[0, 2]]}, "form='path'"),
    ],
)
def test_bad_formulations(options, message):
    with pytest.raises(mf.ManyflowError, match=message):
        mf.formulate(mf.read("braess"), **options)
