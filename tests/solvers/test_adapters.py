"""One suite for every solver."""

import sys
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.solvers.base import Request
from manyflow.solvers.compile import compile_block
from manyflow.solvers.program import Program
from manyflow.solvers.registry import open_solver, solver_class

INF = np.inf


def close(values):
    return pytest.approx(values, abs=1e-6)


def blend(sense=pyo.minimize):
    """The optimum is at (2, 1, 2, 4), with one active row of each kind."""
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(4), bounds=(0, 10))
    model.floor = pyo.Constraint(expr=x[0] + x[1] >= 3)
    model.cap = pyo.Constraint(expr=x[0] <= 2)
    model.tie = pyo.Constraint(expr=x[2] == 2)
    model.band = pyo.Constraint(expr=(1, x[3], 4))
    model.slack = pyo.Constraint(expr=x[1] + x[2] <= 9)
    model.cost = pyo.Objective(expr=sense * (x[0] + 3 * x[1] + 5 * x[2] - x[3] + 7), sense=sense)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def random_program(seed, rows=8, columns=12):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(rows, columns))
    middle = matrix @ random.uniform(0, 1, columns)
    below, above = random.choice([0, 0.5, INF], (2, rows))
    return Program.of(random.normal(size=columns), (0, 2), matrix, (middle - below, middle + above))


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_the_objectives_slope_in_each_bound(name, sense):
    model = blend(sense)
    result = mf.solve(model, "monolith", solver=name, gap=1e-9)
    assert result.status == "optimal"
    assert [result.lower_bound, result.objective, result.upper_bound] == close([sense * 18] * 3)
    assert result.lower_bound <= result.upper_bound
    assert [x.value for x in model.x.values()] == close([2, 1, 2, 4])
    rows = [model.floor, model.cap, model.tie, model.band, model.slack]
    assert [sense * model.dual[row] for row in rows] == close([3, -2, 5, -1, 0])


def test_quadratic_objective(name):
    model = pyo.ConcreteModel()
    x, y = model.x, model.y = pyo.Var(), pyo.Var()
    model.row = pyo.Constraint(expr=x + y >= 5)
    model.cost = pyo.Objective(expr=(x - 1) ** 2 + x * y + y**2)
    outcome = open_solver(compile_block(model).program, name).solve()
    assert [outcome.objective, *outcome.x, *outcome.duals] == close([13.75, 3.5, 1.5, 6.5])


@pytest.mark.parametrize("seed", range(5))
def test_optimality_conditions(name, seed):
    program = random_program(seed)
    outcome = open_solver(program, name).solve()
    x, y, rows = outcome.x, outcome.duals, program.matrix @ outcome.x
    reduced = program.cost - program.matrix.T @ y
    assert (rows >= program.row_lower - 1e-7).all()
    assert (rows <= program.row_upper + 1e-7).all()
    assert rows[y > 1e-5] == close(program.row_lower[y > 1e-5])
    assert rows[y < -1e-5] == close(program.row_upper[y < -1e-5])
    assert x[reduced > 1e-5] == close(0)
    assert x[reduced < -1e-5] == close(2)
    assert outcome.bound == close(outcome.objective)


def test_infeasible_and_unbounded(name):
    crossed = Program.of([1, 1], (0, INF), [[1, 1], [1, 2]], ([3, -INF], [INF, 1]))
    outcome = open_solver(crossed, name).solve()
    assert (outcome.status, outcome.x) == ("infeasible", None)
    open_ended = Program.of([-1, 0], (0, INF), [[1, -1]], (-INF, 1))
    assert open_solver(open_ended, name).solve().status == "unbounded"


def test_each_solve_has_its_own_time_limit(name):
    solver = open_solver(random_program(0, rows=60, columns=90), name)
    stopped = solver.solve(Request(time_limit=0))
    finished = solver.solve(Request(time_limit=60))
    assert (stopped.status, finished.status) == ("time_limit", "optimal")
    assert stopped.bound <= finished.objective + 1e-6
    assert finished.bound <= stopped.objective + 1e-6


def test_edits_and_re_solves(name):
    solver = open_solver(compile_block(blend()).program, name)
    one = np.ones(1)
    edits = [
        (lambda: None, 18),
        (lambda: solver.set_cost(np.array([1.0, 2, 5, -1])), 17),
        (lambda: solver.set_bounds(np.array([0]), 0 * one, one), 18),
        (lambda: solver.set_row_bounds(np.array([3]), one, 6 * one), 16),
        (lambda: solver.add_rows(np.array([[0.0, 1, 0, 1]]), -INF * one, 5 * one), 19),
        (lambda: solver.add_columns(one, 0 * one, 9 * one, np.eye(6)[:, [0]]), 15),
        (lambda: solver.delete_rows(np.array([0, 2])), 2),
    ]
    for edit, objective in edits:
        edit()
        outcome = solver.solve()
        assert outcome.objective == close(objective)
        assert len(outcome.duals) == solver.program.row_count


def test_integers_are_solved_or_refused_by_name(name):
    model = blend()
    model.x[3].domain = pyo.Integers
    model.band.set_value((1, model.x[3], 3.5))
    if name != "piqp":
        assert mf.solve(model, "monolith", solver=name).objective == close(19)
    else:
        with pytest.raises(mf.UnsupportedError, match=r"x\[3\] must be whole; use solver='highs'"):
            mf.solve(model, "monolith", solver=name)


def test_nonlinear_rows_are_solved_or_refused_by_name(name):
    model = blend()
    model.disc = pyo.Constraint(expr=pyo.exp(model.x[3]) <= 9)
    if "nonlinear" in solver_class(name).takes:
        assert mf.solve(model, "monolith", solver=name, gap=1e-9).objective == close(22 - np.log(9))
        assert model.dual[model.disc] == close(-1 / 9)
    else:
        with pytest.raises(mf.UnsupportedError, match="disc is not linear; use solver='ipopt'"):
            mf.solve(model, "monolith", solver=name)


@pytest.mark.parametrize("name", ["highs", "ipopt", "gurobi"], indirect=True)
def test_a_watcher_stops_one_solve_only(name):
    solver = open_solver(random_program(0, rows=60, columns=90), name)
    assert solver.solve(Request(watch=lambda best: True)).status == "interrupted"
    assert solver.solve().status == "optimal"


def test_a_stopped_integer_search_keeps_a_valid_bound():
    program = replace(random_program(3, 6, 30), integer=np.arange(30) < 20)
    rough, exact = (open_solver(program).solve(Request(gap=gap)) for gap in (0.5, 0))
    assert rough.bound - 1e-9 <= exact.objective <= rough.objective + 1e-9


def test_missing_gurobi_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    monkeypatch.delitem(sys.modules, "manyflow.solvers.gurobi", raising=False)
    with pytest.raises(mf.SolverError, match="pip install gurobipy"):
        mf.solve(blend(), solver="gurobi")
