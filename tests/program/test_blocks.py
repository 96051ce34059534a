"""A formulated model keeps its methods inside a Block, and so do several that are joined."""

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.program import declaration
from tests.edits import assert_loaded_and_feasible
from tests.helpers import assert_agree, random_problem, random_tables

METHODS = {
    "routing": "path-newton",
    "paths": "path-newton",
    "classes": "path-newton",
    "elastic": "path-newton",
    "design": "design-search",
    "modular": "modular",
}


def formulated(kind, seed):
    sources = {
        "classes": f"classes:6,14,6,seed={seed}",
        "elastic": f"elastic:6,14,6,seed={seed}",
        "design": f"design:5,14,4,capacity=2,seed={2 * seed}",
    }
    if kind in sources:
        return mf.formulate(mf.read(sources[kind]))
    if kind == "modular":
        links, demand = random_tables(seed, nodes=5, extra_links=5, pairs=4)
        links = links[["tail", "head"]].assign(
            cost=0.1, module_capacity_0=4, module_cost_0=1 + links.b
        )
        return mf.formulate(mf.from_tables(links, demand, modules="any"))
    problem = random_problem(seed)
    return mf.formulate(problem, "path", paths=3) if kind == "paths" else mf.formulate(problem)


def joined(*parts):
    model = pyo.ConcreteModel()
    for name, part in zip("abc", parts, strict=False):
        model.add_component(name, part)
        part.cost.deactivate()
    model.total = pyo.Objective(expr=sum(part.cost.expr for part in parts))
    return model


def built(part):
    return len(declaration.Declaration.of(part).built())


@pytest.mark.parametrize("kind", METHODS)
def test_inside_a_block_it_has_the_same_method_and_result(kind, late):
    alone = mf.solve(formulated(kind, 0))
    model = joined(formulated(kind, 0))
    result = mf.solve(model)
    assert result.method == METHODS[kind]
    assert_agree(result, alone, 2e-4)
    assert result.flow.tolist() == [flow.value for flow in model.a.flow.values()]
    assert (built(model.a) == 0) == (late and kind != "modular")
    assert_loaded_and_feasible(model, result)


def test_a_rule_may_give_each_member_of_a_block_its_model():
    model = pyo.ConcreteModel()
    model.day = pyo.Block(range(3), rule=lambda _, day: formulated("routing", day))
    for day in model.day.values():
        day.cost.deactivate()
    model.total = pyo.Objective(expr=sum(day.cost.expr for day in model.day.values()))
    apart = sum(mf.solve(formulated("routing", day)).objective for day in range(3))
    result = mf.solve(model)
    assert (result.method, result.objective) == ("path-newton", pytest.approx(apart, rel=1e-5))


def with_a_binding_row(first, second):
    model = joined(formulated(first, 1), formulated(second, 2))
    free = mf.solve(model, gap=1e-6)
    both = sum(max(part.flow.values(), key=lambda flow: flow.value) for part in (model.a, model.b))
    most = 0.9 * pyo.value(both)
    if {first, second} & {"classes", "design"}:  # Their busiest links have no way round.
        model.over = pyo.Var(within=pyo.NonNegativeReals)
        model.total.expr += free.objective / most * model.over
        most += model.over
    model.row = pyo.Constraint(expr=both <= most)
    return model, free


@pytest.mark.parametrize(
    ("first", "second"),
    [*zip(METHODS, METHODS, strict=True), ("routing", "classes"), ("elastic", "classes")],
)
def test_two_joined_by_a_row_keep_their_method(first, second, late):
    model, free = with_a_binding_row(first, second)
    result = mf.solve(model, gap=1e-6)
    assert result.method == METHODS[first]
    assert (built(model.a) + built(model.b) == 0) == (late and first != "modular")
    assert_loaded_and_feasible(model, result)
    assert_agree(result, mf.solve(model, "monolith", gap=1e-7), 2e-6)
    assert result.objective > free.objective
    assert result.flow is None and result.links.empty


@pytest.mark.parametrize("method", ["benders", "bundle", "simplicial"])
def test_the_other_families_take_joined_models(method):
    model, _ = with_a_binding_row("routing", "routing")
    result = mf.solve(model, method, gap=1e-5)
    assert_loaded_and_feasible(model, result)
    assert_agree(result, mf.solve(model, "monolith"), 1e-5)


@pytest.mark.parametrize(("first", "second"), [("routing", "paths"), ("design", "classes")])
def test_models_that_are_stated_differently_are_still_solved(first, second, late):
    model, _ = with_a_binding_row(first, second)
    result = mf.solve(model, gap=1e-5)
    assert_loaded_and_feasible(model, result)
    assert_agree(result, mf.solve(model, "monolith", gap=1e-6), 2e-5)


def test_an_edited_commodity_of_the_second_model_keeps_the_engine(late):
    model, _ = with_a_binding_row("routing", "routing")
    flow = max(model.b.commodity[0].flow.values(), key=lambda variable: variable.value)
    flow.setub(0.7 * flow.value)
    result = mf.solve(model)
    assert result.method == "path-newton"
    assert_loaded_and_feasible(model, result)
    assert_agree(result, mf.solve(model, "monolith"), 2e-6)


def test_a_model_that_cannot_be_set_aside_leaves_the_other_its_paths(late):
    model, _ = with_a_binding_row("routing", "routing")
    row = model.b.total_flow[0]
    row.set_value(row.body >= 0)
    result = mf.solve(model)
    assert (built(model.a) == 0) == (late and result.method == "path-newton")
    assert_agree(result, mf.solve(model, "monolith"), 2e-6)


def test_a_nested_designs_bounds_follow_its_edits():
    def raised(part):
        for row in part.commodity[0].balance.values():
            row.set_value(row.body == 1.1 * pyo.value(row.upper))
        return part

    alone = mf.solve(raised(formulated("design", 0)))
    assert_agree(mf.solve(joined(raised(formulated("design", 0)))), alone, 2e-4)


def test_a_joined_result_is_stored_and_starts_the_next_run(tmp_path):
    model, _ = with_a_binding_row("design", "design")
    mf.save(first := mf.solve(model), tmp_path / "result.npz")
    again = mf.solve(model, mf.DesignSearch(max_iterations=1), start=tmp_path / "result.npz")
    assert again.history.objective[0] == pytest.approx(first.objective)
    assert np.isfinite(again.lower_bound)


def test_explain_names_each_block(capsys):
    mf.explain(with_a_binding_row("routing", "routing")[0])
    printed = capsys.readouterr().out
    assert "a.commodity (" in printed and "b.commodity (" in printed
