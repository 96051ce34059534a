"""A model means the same whether its commodities are built at once or late."""

import gc

import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.deadline import Stopped, limited_by
from manyflow.models.base import flow_program
from manyflow.program import declaration
from manyflow.program.declaration import Declaration
from tests.helpers import public, two_roads
from tests.random_edits import edited, outcome
from tests.samples import write_mnetgen


@pytest.fixture(params=["built at once", "built late"])
def late(request, monkeypatch):
    if request.param == "built late":
        monkeypatch.setattr(declaration, "_BUILT_AT_ONCE", 0)


def test_random_edits(tmp_path):
    sources = ["bottleneck:3,2,3", "classes:5,10,4", write_mnetgen(tmp_path), "design:4,10,3"]
    solved = applied = 0
    for seed in range(16):
        problem = mf.read(sources[seed % 4])
        (small, edits), (large, same) = edited(problem, seed, False), edited(problem, seed, True)
        assert edits == same
        expected = outcome(large.clone(), "monolith")
        if expected not in ("infeasible", "refused"):
            expected, solved = pytest.approx(float(expected), rel=1e-4, abs=1e-6), solved + 1
        assert [outcome(small), outcome(large)] == [expected, expected], edits
        applied += not any(":" in name for name in edits)
    assert solved >= 14
    assert applied >= 14


def chain():
    """Nodes 1, 2 and 3 each send a unit to node 4, over links that cost 1."""
    links = {"tail": [1, 2, 3], "head": [2, 3, 4], "cost": [1, 1, 1]}
    demand = {"origin": [1, 2, 3], "destination": [4, 4, 4], "demand": [1, 1, 1]}
    return mf.formulate(mf.from_tables(links, demand, cost="linear"))


@pytest.mark.parametrize("how", ["delete", "clear", "deactivate"])
def test_a_commodity_that_is_gone_has_no_demand(how, late):
    model = chain()
    if how == "delete":
        del model.commodity[0]
    else:
        getattr(model.commodity[0], how)()
    gc.collect()
    for subject in (model.clone(), model):
        assert mf.solve(subject).objective == pytest.approx(2 + 1)


def test_an_assigned_link_row_replaces_the_declared_one(late):
    model = chain()
    model.total_flow[2] = model.flow[2] == 10
    assert mf.solve(model).objective == pytest.approx(1 + 2 + 10)


def test_rows_keep_a_deleted_link_flow(late):
    model = mf.formulate(two_roads(cost="linear", free_flow_time=[1, 2]))
    model.flow[0].fix(0)
    del model.flow[0]
    result = mf.solve(model)
    assert (result.objective, *result.flow) == pytest.approx((20, 0, 10))


def test_rows_keep_a_parameter_that_is_deleted_or_replaced(late):
    model = chain()
    model.parameters.demand[0] = 2
    model.parameters.del_component("surcharge")
    model.parameters.del_component("demand")
    model.parameters.demand = pyo.Param(initialize="unrelated", within=pyo.Any)
    gc.collect()
    for subject in (model.clone(), model):
        result = mf.solve(subject)
        assert (result.objective, result.problem.demand.total) == pytest.approx((9, 4))


@pytest.mark.parametrize("name", ["capacity:5,9,4", "intermediary:3,4"])
def test_a_result_describes_variables_that_were_deleted(name):
    model = mf.formulate(mf.read(name))
    expected = mf.solve(model)
    del model.flow[0]
    model.del_component("added")
    result = mf.solve(model)
    assert result.flow == pytest.approx(expected.flow, rel=1e-3, abs=1e-3)


def test_crossed_bounds_in_one_commodity_make_a_design_infeasible(late):
    model = mf.formulate(mf.read("design:4,10,3"))
    next(iter(model.commodity[1].flow.values())).setub(-2)
    assert mf.solve(model).status == "infeasible"


def test_a_reference_changes_no_row_and_no_dual(late):
    model = mf.formulate(two_roads(cost="linear", free_flow_time=[1, 3]))
    model.rules = pyo.Block([0])
    model.rules[0].cap = pyo.Constraint(expr=model.flow[0] <= 4)
    rows = flow_program(model).outer.program.row_count
    model.caps = pyo.Reference(model.rules[:].cap)
    model.more_rules = pyo.Reference(model.rules)
    model.link_rows, model.goal = pyo.Reference(model.total_flow), pyo.Reference(model.cost)
    assert flow_program(model).outer.program.row_count == rows
    for method in ("auto", "monolith"):
        assert mf.solve(model, method).duals[model.rules[0].cap] == pytest.approx(-2, rel=1e-4)


def test_building_can_be_stopped_at_any_point(monkeypatch):
    monkeypatch.setattr(declaration, "_BUILT_AT_ONCE", 0)
    for checks in range(0, 24, 2):
        model, clock = chain(), iter(range(checks, -1, -1))
        with limited_by(clock.__next__), pytest.raises(Stopped, match="building the model"):
            flow_program(model, shortcuts=False)
        assert gc.isenabled()
        assert mf.solve(model, "monolith").objective == pytest.approx(6)


def test_the_time_limit_holds_while_chicago_sketch_is_built():
    model = mf.formulate(mf.read(public("tntp/Chicago-Sketch/ChicagoSketch_net.tntp")))
    clock = iter(range(20, -1, -1))  # A tick for each look at it.
    with limited_by(clock.__next__), pytest.raises(Stopped):
        flow_program(model, shortcuts=False)
    assert len(Declaration.of(model).built()) < len(model.commodities) / 2


def test_running_out_of_memory_is_one_line(run, monkeypatch):
    def exhaust(*arguments, **options):
        raise MemoryError("Unable to allocate\n9 GiB")

    monkeypatch.setattr("manyflow.api.reading.load", exhaust)
    assert run("info", "braess") == (1, "", "error: out of memory: Unable to allocate 9 GiB\n")
