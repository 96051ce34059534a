"""Commodities are found in models that manyflow did not write, and change no answer."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.models.base import flow_program
from manyflow.solvers.compile import compile_block
from tests.own_models import DESIGNS, GOALS, MISSES, Style, own_model, path_model


def by_pyomo(model):
    """A linear model's optimum, from HiGHS through Pyomo's own interface. None if it has none."""
    solver = pyo.SolverFactory("highs")
    results = solver.solve(model, load_solutions=False, options={"mip_rel_gap": 1e-9})
    if not pyo.check_optimal_termination(results):
        assert "infeasible" in str(results.solver.termination_condition).lower()
        return None
    model.solutions.load_from(results)
    return pyo.value(model.goal)


def optimum(model, style):
    if style.goal in ("bpr", "queue"):
        return mf.solve(model, "monolith", gap=1e-7).objective
    return by_pyomo(model)


def assert_solves_as_written(model, result, expected):
    if expected is None:
        assert result.status == "infeasible"
        return
    assert result.status == "optimal"
    assert result.objective == pytest.approx(expected, rel=3e-6, abs=1e-8)
    assert pyo.value(model.goal) == pytest.approx(result.objective, rel=1e-7, abs=1e-9)
    for row in model.component_data_objects(pyo.Constraint, active=True):
        assert min(row.lslack(), row.uslack()) > -1e-4, row.name


def assert_duals_prove(model, result):
    """The Lagrangian bound of the model's own rows, near the solution, meets the objective."""
    compiled = compile_block(model)
    duals = compiled.sign * np.array([result.duals[row] for row in compiled.constraints])
    program, x = compiled.program, compiled.values()
    near = program.with_vectors(
        lower=np.maximum(program.lower, x - abs(x) - 1),
        upper=np.minimum(program.upper, x + abs(x) + 1),
    )
    assert compiled.sign * near.dual_bound(x, duals) == pytest.approx(result.objective, rel=2e-2)


@pytest.mark.parametrize("seed", range(48))
def test_every_style_of_arc_flows_is_found_and_solved(seed):
    style = Style.drawn(seed, goal=GOALS[seed % len(GOALS)])
    model = own_model(seed, style)
    commodities = flow_program(model, finds=True).commodities
    assert len(commodities) == 5
    for obstacle in commodities.refused.values():  # A slack's bound may bind, with several sources.
        assert obstacle.component.startswith("unmet") and style.by != "pair"
    result = mf.solve(model, "path-newton")
    assert_solves_as_written(model, result, optimum(own_model(seed, style), style))
    if result.status == "optimal":
        assert_duals_prove(model, result)


@pytest.mark.parametrize("seed", range(12))
def test_path_formulations_are_found_and_solved(seed):
    style = Style.drawn(seed, goal=GOALS[seed % len(GOALS)], two_way=False)
    model = path_model(seed, style)
    result = mf.solve(model, "path-newton")
    assert_solves_as_written(model, result, optimum(path_model(seed, style), style))


@pytest.mark.parametrize("seed", range(15))
def test_designs_get_their_search(seed):
    style = Style.drawn(seed, goal=DESIGNS[seed % len(DESIGNS)], own_bounds=False, two_way=False)
    style = replace(style, unmet=None) if style.by == "several" else style
    model = own_model(seed, style, 6, 3)
    result = mf.solve(model, "modular" if style.goal == "modules" else "design-search")
    assert_solves_as_written(model, result, by_pyomo(own_model(seed, style, 6, 3)))


@pytest.mark.parametrize("miss", MISSES)
@pytest.mark.parametrize("seed", range(4))
def test_a_near_miss_is_solved_as_written(miss, seed):
    style = Style.drawn(seed, goal=GOALS[seed], miss=miss)
    model = own_model(seed, style)
    assert_solves_as_written(model, mf.solve(model), optimum(own_model(seed, style), style))


@pytest.mark.parametrize("miss", ["gain", "lower bound"])
def test_a_near_miss_costs_only_its_own_commodity(miss):
    style = Style(goal="bpr", miss=miss)
    model = own_model(1, style)
    commodities = flow_program(model, finds=True).commodities
    assert len(commodities) - len(commodities.refused) >= 4
    result = mf.solve(model, "path-newton")
    assert_solves_as_written(model, result, optimum(own_model(1, style), style))


def test_a_weak_design_gets_the_strong_bound():
    weak, strong = (own_model(2, Style(goal=goal, by="pair"), 6, 3) for goal in ("weak", "strong"))
    root = mf.solve(weak, mf.DesignSearch(max_nodes=1)).lower_bound
    relaxed = []
    for model in (weak, strong):
        pyo.TransformationFactory("core.relax_integer_vars").apply_to(model)
        relaxed.append(by_pyomo(model))
    assert root > relaxed[0] + 0.8 * (relaxed[1] - relaxed[0]) > relaxed[0]


def test_explain_speaks_in_the_users_names(capsys):
    mf.explain(own_model(1, Style(goal="bpr")))
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {"flows x (130)", "balances rows (40)", "shortest paths 5 of 5 commodities"} <= set(
        lines
    )


def test_explain_names_the_row_of_a_near_miss(capsys):
    model = own_model(1, Style(goal="bpr", miss="gain"))
    odd = [row.name for row in model.rows.values() if "0.9*x[0,0]" in str(row.expr)]
    mf.explain(model)
    assert len(odd) == 1 and f"x[0,0] is in {odd[0]}" in capsys.readouterr().out


def test_a_limit_on_a_sum_makes_its_queue_convex_for_the_monolith_too():
    result = mf.solve(own_model(1, Style(goal="queue", weighted=True)), "monolith")
    assert result.status == "optimal"


@pytest.mark.parametrize("method", ["benders", "al-bundle", "bundle", "simplicial", "frank-wolfe"])
def test_other_methods_take_a_found_model(method):
    style = Style(goal="bpr", totals="variable")
    result = mf.solve(model := own_model(3, style), method, gap=1e-3)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum(own_model(3, style), style), rel=1e-3)
    assert pyo.value(model.goal) == pytest.approx(result.objective)


def test_a_lazy_row_and_a_start_steer_a_found_design():
    style = Style(goal="weak", by="pair")
    model, twin = own_model(4, style, 6, 3), own_model(4, style, 6, 3)
    free = mf.solve(model, "design-search")
    built = [i for i, y in model.build.items() if y.value > 0.5]

    def not_that_design(model):
        return sum(model.build[i] for i in built) <= len(built) - 1

    twin.other = pyo.Constraint(expr=not_that_design(twin))
    lazy = mf.solve(model, "design-search", separators=[lambda point: [not_that_design(model)]])
    assert lazy.objective == pytest.approx(by_pyomo(twin)) and lazy.objective > free.objective
    again = mf.solve(model, mf.DesignSearch(max_iterations=1), start=free)
    assert again.objective == pytest.approx(free.objective)


def test_a_changed_bound_is_seen_by_the_next_solve():
    style = replace(Style(), goal="bpr")
    model, twin = own_model(5, style), own_model(5, style)
    mf.solve(model)
    busiest = max(model.x, key=lambda key: model.x[key].value)
    twin.x[busiest].setub(0)
    model.x[busiest].setub(0)
    assert_solves_as_written(model, mf.solve(model), optimum(twin, style))
