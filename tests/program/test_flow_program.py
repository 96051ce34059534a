"""Every problem and model reaches the methods as one flow program."""

import pickle
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition.methods import METHODS, as_method
from manyflow.models.base import flow_program
from manyflow.program import declaration
from manyflow.program.obstacle import Cause
from tests.edits import assert_loaded_and_feasible
from tests.helpers import assert_agree, public
from tests.samples import write_mnetgen

TRAFFIC = ["classes:6,14,6", "elastic:6,14,6", "elastic:6,14,6,exponential=1"]
KINDS = ["bottleneck:3,2,3", "design:5,12,4", "capacity:5,9,4", "intermediary:3,4", *TRAFFIC]


def built(model):
    return len(declaration.Declaration.of(model).built())


def test_an_unedited_problem_needs_no_pyomo(tmp_path):
    sources = [str(write_mnetgen(tmp_path)), *(k for k in KINDS if "intermediary" not in k)]
    script = f"""
import sys, manyflow as mf
for source in {sources!r}:
    assert mf.read(source).flow_program().commodities is not None
assert mf.solve(mf.read("classes:6,14,6")).status == "optimal"
assert "pyomo" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("form", ["arc", "path"])
@pytest.mark.parametrize("name", TRAFFIC)
def test_the_engine_solves_a_traffic_model_as_it_does_its_problem(name, form, late):
    problem = mf.read(name)
    expected, model = mf.solve(problem, gap=1e-11), mf.formulate(problem, form)
    result = mf.solve(model, gap=1e-11)
    assert result.method == "path-newton"
    assert (built(model) == 0) == late
    assert_agree(result, expected, 1e-9)
    assert result.demand == pytest.approx(expected.demand, abs=1e-3)
    assert result.flow == pytest.approx(expected.flow, abs=1e-2)
    assert_loaded_and_feasible(model, result)


def _data(model, flow):
    model.parameters.capacity[int(np.argmax(flow))] *= 0.5
    for users in model.users.values():
        users.potential_demand[0] *= 1.5
        users.toll[int(np.argmax(flow))] = 4
        for pair in users.slope:
            users.slope[pair] *= 1.3


def _corridor(model, flow):
    model.cap = pyo.Constraint(expr=sum(model.flow.values()) <= 0.97 * flow.sum())


def _toll_on_a_class(model, flow):
    model.cost.expr += 3 * next(iter(model.users.values())).flow[int(np.argmax(flow))]


def _scaled_and_maximised(model, flow):
    model.cost.deactivate()
    model.welfare = pyo.Objective(expr=7 - 2 * model.cost.expr, sense=pyo.maximize)


@pytest.mark.parametrize("edit", [_data, _corridor, _toll_on_a_class, _scaled_and_maximised])
@pytest.mark.parametrize("name", TRAFFIC)
def test_edits_to_traffic_stay_with_the_engine(name, edit, late):
    model = mf.formulate(mf.read(name))
    before = mf.solve(model)
    edit(model, before.flow)
    whole = mf.solve(twin := model.clone(), "monolith", gap=1e-9)
    result = mf.solve(model, gap=1e-9)
    assert (result.method, built(model) == 0) == ("path-newton", late)
    assert result.status == whole.status
    if whole.status == "optimal":
        assert whole.objective != pytest.approx(before.objective, rel=1e-5)
        assert_agree(result, whole, 1e-7)
        assert_loaded_and_feasible(model, result)
        if edit is _corridor:
            assert result.duals[model.cap] == pytest.approx(whole.duals[twin.cap], rel=1e-3)


def test_a_row_on_unserved_demand_is_priced(late):
    model = mf.formulate(mf.read("elastic:6,14,6"))
    mf.solve(model)
    deterred = model.users["all"].deterred
    model.serve = pyo.Constraint(expr=sum(deterred.values()) <= 0.5 * pyo.value(sum(deterred[:])))
    result = mf.solve(model, "path-newton", gap=1e-9)
    assert_agree(result, mf.solve(model.clone(), "monolith", gap=1e-9), 1e-7)
    assert_loaded_and_feasible(model, result)


def test_a_row_on_a_whole_class_is_named_until_its_commodities_are_built(late):
    model = mf.formulate(mf.read("classes:6,14,6"))
    trucks, before = model.users["truck"], mf.solve(model)
    link = int(before.commodity_flows[1].argmax())
    model.few = pyo.Constraint(expr=trucks.flow[link] <= 2 * before.commodity_flows[1, link])
    if late:
        with pytest.raises(mf.UnsupportedError, match=r"users\[truck\].commodity.* is in few"):
            mf.solve(model, "path-newton")
    result = mf.solve(model)
    assert result.method == "path-newton"
    assert_agree(result, mf.solve(model, "monolith"), 1e-6)
    assert result.objective > before.objective


def _capped(flow, amount, model):
    flow.setub(0.5 * amount)


def _in_a_row(flow, amount, model):
    model.row = pyo.Constraint(expr=2 * flow + model.flow[0] <= amount + model.flow[0].value)


def _charged(flow, amount, model):
    model.cost.expr += flow**2 / amount


@pytest.mark.parametrize("edit", [_capped, _in_a_row, _charged])
@pytest.mark.parametrize("source", TRAFFIC)
def test_an_edit_to_one_commodity_of_a_class_keeps_the_engine(source, edit, late):
    model = mf.formulate(mf.read(source))
    before, users = mf.solve(model), list(model.users.values())[-1]
    flow = max(users.commodity[0].flow.values(), key=lambda variable: variable.value)
    edit(flow, flow.value, model)
    whole, result = mf.solve(model, "monolith", gap=1e-9), mf.solve(model, gap=1e-9)
    assert result.method == "path-newton"
    assert_agree(result, whole, 1e-7)
    assert result.objective > before.objective + 1e-6 * abs(before.objective)
    assert_loaded_and_feasible(model, result)
    assert result.demand == pytest.approx(whole.demand, abs=1e-3 * whole.demand.max())
    assert result.commodity_flows.sum(axis=1) == pytest.approx(
        whole.commodity_flows.sum(axis=1), rel=0.05
    )
    assert result.path_flows.incidence(
        len(result.flow)
    ).T @ result.path_flows.flow == pytest.approx(result.flow, abs=1e-6 * result.flow.max())


def test_the_engine_takes_mnetgen_files_and_their_models(tmp_path, late):
    problem = mf.read(write_mnetgen(tmp_path))
    for subject in (problem, model := mf.formulate(problem)):
        result = mf.solve(subject, "path-newton", gap=1e-8)
        assert (result.status, result.objective) == ("optimal", pytest.approx(27))
        assert mf.check(problem, result)
    assert_loaded_and_feasible(model, result)


def test_the_engine_on_the_public_mnetgen_instance():
    problem = mf.read(public("mnetgen/64-4-1.nod"))
    assert_agree(mf.solve(problem, "path-newton"), mf.solve(problem, "monolith"), 2e-6)


def test_a_design_is_edited_and_solved_without_its_commodities(late):
    model = mf.formulate(mf.read("design:7,24,8"))
    model.parameters.fixed_cost[3] = 1
    model.few = pyo.Constraint(expr=sum(model.open.values()) <= 12)
    for link in model.commodity[2].links:
        model.commodity[2].unit_cost[link] *= 3
    whole, result = mf.solve(model.clone(), "monolith", gap=1e-7), mf.solve(model, gap=1e-7)
    assert (result.method, built(model)) == ("design-search", 1 if late else 8)
    assert_agree(result, whole, 1e-6)
    assert_loaded_and_feasible(model, result)


@pytest.mark.parametrize("name", ["design:5,12,4", "city:4,5"])
def test_pyomo_takes_a_model_whose_blocks_come_late(name, late, tmp_path):
    problem = mf.read(name, cost="linear", demand_scale=0.2)
    model = pickle.loads(pickle.dumps(mf.formulate(problem).clone()))
    assert (built(model) == 0) == late
    for ending in ("lp", "nl"):
        model.clone().write(str(tmp_path / f"model.{ending}"))
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.cost) == pytest.approx(mf.solve(problem).objective, rel=1e-4)


@pytest.mark.parametrize("name", KINDS)
def test_a_solved_model_can_go_to_another_process(name, late):
    expected = mf.solve(model := mf.formulate(mf.read(name)))
    copy = pickle.loads(pickle.dumps(model))
    assert_loaded_and_feasible(copy, expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("as_model", [False, True])
@pytest.mark.parametrize("name", KINDS)
def test_a_method_refuses_exactly_where_it_states_an_obstacle(name, as_model, method):
    subject = mf.formulate(mf.read(name)) if as_model else mf.read(name)
    obstacle = as_method(method).obstacle(flow_program(subject))
    if as_model and "capacity" in name and method in ("frank-wolfe", "simplicial"):
        with pytest.raises(mf.UnsupportedError, match=r"unbounded; bound added\[0\]"):
            mf.solve(subject, method)  # That shows only when a vertex is sought.
    elif obstacle is None:
        result = mf.solve(subject, method, gap=1e-2, callback=lambda now: now.iteration > 2)
        assert result.status != "infeasible"
    else:
        assert isinstance(obstacle.cause, Cause)
        with pytest.raises(mf.UnsupportedError, match=f"{method} cannot take this") as error:
            mf.solve(subject, method)
        assert obstacle.component in str(error.value)
