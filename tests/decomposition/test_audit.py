"""The audit objects to wrong points and wrong bounds, whichever method offers them."""

from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition import methods
from manyflow.decomposition.path_newton import run
from manyflow.plugins import Method
from manyflow.program import declaration
from manyflow.program.outer_routing import routing_of
from manyflow.program.solution import Solution
from manyflow.search.audit.verdict import audit
from tests.helpers import random_problem, two_roads


@dataclass(frozen=True)
class Claims(Method):
    """Offers the values of some variables, with an objective and a bound, as optimal."""

    values: object = None
    objective: object = None
    bound: object = None

    name = "claims"

    def solve(self, program, tracker):
        compiled = tracker.declared(program, shortcuts=False).outer.compiled
        x = np.array([self.values[variable.name] for variable in compiled.variables], float)
        tracker.offer(self.objective, Solution(values=x))
        tracker.raise_bound(self.objective if self.bound is None else self.bound)
        return tracker.result(tracker.step())


def blend(unit=1.0):
    """The optimum is 9, at x = 3 and y = 1 in this unit."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 3 * unit)), pyo.Var(bounds=(0, None))
    model.enough = pyo.Constraint(expr=model.x + model.y >= 4 * unit)
    model.slack = pyo.Constraint(expr=model.x + model.y <= 1e12 * unit)
    model.cost = pyo.Objective(expr=(2 * model.x + 3 * model.y) / unit)
    return model


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_point_that_violates_a_row_is_withheld_with_its_name(unit):
    model = blend(unit)
    result = mf.solve(model, Claims({"x": 3 * unit, "y": 0.9999 * unit}, 8.9997))
    assert (result.status, result.objective, model.x.value) == ("stalled", None, None)
    assert "violates enough by 2.5e-05" in result.message


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_point_within_rounding_passes_and_reports_its_violation(unit):
    result = mf.solve(blend(unit), Claims({"x": 3 * unit, "y": (1 - 4e-10) * unit}, 9 - 12e-10))
    assert (result.status, result.violation) == ("optimal", pytest.approx(1e-10, rel=1e-3))


def test_the_objective_is_recomputed():
    result = mf.solve(blend(), Claims({"x": 0, "y": 4}, objective=9))
    assert (result.status, result.objective, result.lower_bound) == ("stalled", 12, 9)


def test_a_bound_above_the_objective_is_withheld():
    result = mf.solve(blend(), Claims({"x": 3, "y": 1}, objective=9, bound=9.5))
    assert (result.status, result.objective, result.lower_bound) == ("stalled", 9, None)
    assert result.gap is None and result.history.gap.isna().all()
    assert "the bound 9.5 was withheld" in result.message


def test_a_point_outside_a_domain_is_withheld():
    model = blend()
    model.cost.expr -= pyo.log(model.y - 2)
    assert "violates cost" in mf.solve(model, Claims({"x": 3, "y": 1}, 9)).message


@pytest.mark.parametrize("big", [1e7, 1e12])
def test_a_big_m_hides_nothing_and_the_rest_is_solved_again(big):
    model = pyo.ConcreteModel()
    model.sent, model.lost = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    model.open = pyo.Var(within=pyo.Binary)
    model.gate = pyo.Constraint(expr=model.sent <= big * model.open)
    model.need = pyo.Constraint(expr=model.sent + model.lost >= 5)
    model.cost = pyo.Objective(expr=10 * model.open + 100 * model.lost)
    result = mf.solve(model, Claims({"sent": 5, "lost": 0, "open": 5 / big}, 50 / big))
    assert (result.status, result.objective) == ("stalled", pytest.approx(500))
    assert (model.open.value, model.sent.value) == (0, 0)


def test_a_tiny_objective_is_not_taken_for_zero():
    model = blend()
    model.cost.expr *= 1e-12
    claims = Claims({"x": 0, "y": 4}, objective=12e-12, bound=1e-12)
    assert mf.solve(model, claims, time_limit=0).status == "time_limit"


def _short(paths, flow):
    return paths._replace(flow=0.999 * paths.flow), 0.999 * flow


def _hidden(paths, flow):
    return paths, np.where(flow == flow.max(), 0.999 * flow, flow)


def _broken(paths, flow):
    links, path = paths.links.copy(), np.argmax(paths.flow * (paths.stop - paths.start > 1))
    first = int(paths.start[path])
    links[[first, first + 1]] = links[[first + 1, first]]
    return paths._replace(links=links), flow


@pytest.mark.parametrize(
    ("spoil", "named"), [(_short, "the demand"), (_hidden, "total_flow"), (_broken, "the demand")]
)
def test_paths_are_followed_link_by_link(spoil, named):
    problem = random_problem(1)
    program, solution = problem.flow_program(), mf.solve(problem).solution
    assert audit(program, solution).is_feasible
    paths, flow = spoil(solution.paths, solution.flow)
    verdict = audit(program, replace(solution, paths=paths, flow=flow))
    assert not verdict.is_feasible and named in verdict.violation.component


def test_a_path_through_a_closed_zone_or_over_a_capacity_fails():
    links = {"tail": ["a", "z", "a"], "head": ["z", "b", "b"], "cost": [1, 1, 5], "capacity": 9}
    demand = {"origin": ["a"], "destination": ["b"], "demand": [3]}
    solution = mf.solve(free := mf.from_tables(links, demand, cost="linear")).solution
    closed = mf.from_tables(links, demand, cost="linear", closed_zones=["z"])
    for problem in (closed, mf.vary(free, capacity={0: 2.9}), mf.vary(free, close=1)):
        assert not audit(problem.flow_program(), solution).is_feasible


def test_a_barred_link_is_audited_without_building_a_commodity(monkeypatch):
    monkeypatch.setattr(declaration, "_BUILT_AT_ONCE", 0)

    @dataclass(frozen=True)
    class IgnoresBars(mf.PathNewton):
        def solve(self, program, tracker):
            return run(replace(tracker.reduced(routing_of(program)), bars=None), tracker)

    model = mf.formulate(problem := random_problem(1))
    mf.solve(model)
    busiest = max(model.commodity[0].flow.values(), key=pyo.value)
    busiest.fix(0)
    assert "commodity[0].flow" in mf.solve(model, IgnoresBars()).message
    assert len(model.commodity.unbuilt) == problem.summary()["origins"] - 1


def test_auto_goes_on_from_the_best_so_far(monkeypatch):
    brief = mf.PathNewton(max_iterations=1)
    named = methods.as_method
    monkeypatch.setattr(methods, "as_method", lambda n: brief if n == "path-newton" else named(n))
    problem = two_roads(free_flow_time=[1, 2], capacity=[5, 5])
    first, result = mf.solve(problem, brief), mf.solve(problem, methods.Auto())
    assert (first.status, result.status, result.method) == (
        "iteration_limit",
        "optimal",
        "monolith",
    )
    assert result.history.objective.iloc[0] == first.objective
    assert result.history.objective.is_monotonic_decreasing


def test_auto_keeps_its_best_when_the_later_methods_fail(monkeypatch):
    def fail(*_):
        raise mf.SolverError("broken")

    problem, named = two_roads(free_flow_time=[1, 2], capacity=[5, 5]), methods.as_method
    brief = mf.PathNewton(max_iterations=1)
    monkeypatch.setattr(methods, "as_method", lambda n: brief if n == "path-newton" else named(n))
    for method in (mf.Monolith, mf.Benders):
        monkeypatch.setattr(method, "solve", fail)
    result = mf.solve(problem, methods.Auto())
    assert (result.method, result.objective) == ("path-newton", mf.solve(problem, brief).objective)
