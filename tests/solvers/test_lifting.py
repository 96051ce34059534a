import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.environ import exp, log, sqrt

import manyflow as mf
from manyflow.solvers.compile import compile_block
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.lifting import lifted
from manyflow.solvers.registry import open_solver


def model_of(objective, row=None):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(-20, 30)), pyo.Var(bounds=(-20, None))
    model.cost = pyo.Objective(expr=objective(model.x, model.y))
    model.total = pyo.Constraint(expr=model.x + model.y <= 50)
    if row is not None:
        model.row = pyo.Constraint(expr=row(model.x, model.y))
    return model


def program_of(objective, row=None):
    model = model_of(objective, row)
    return compile_block(model, [model.x, model.y]).program


PIECEWISE_LINEAR = [
    (lambda x, y: 1 + abs(x - 3) + 2 * abs(x + y) + y / 2, None, -0.5),
    (lambda x, y: MaxExpression([x, y, 6 - x - y]), None, 2),
    (lambda x, y: -MinExpression([x, 4 - abs(y), 2 - x]), None, -1),
    (lambda x, y: -x - 2 * y, lambda x, y: abs(x) + abs(y - 1) <= 3, -8),
    (lambda x, y: -x - y, lambda x, y: MinExpression([2 - x, 5 - y]) >= 1, -5),
]
CURVED = [
    (lambda x, y: exp(abs(x - 1) + abs(y)) + x / 2, None, 1.5),
    (lambda x, y: MaxExpression([x**2, (x - 2) ** 2]) + y**2, None, 1),
    (lambda x, y: 1 + MaxExpression([x + y, 0]) ** 2 + abs(x - 1) + abs(y - 1), None, 2.75),
    (lambda x, y: 2 * sqrt((x - 1) ** 2 + (y - 2) ** 2) + x + y, None, 3),
    (lambda x, y: 1 + 3 * sqrt(x**2 + x * y + y**2) + x, None, 1),
    (lambda x, y: 1 + 3 * (abs(x) ** 3 + abs(y) ** 3) ** (1 / 3) + x, None, 1),
    (lambda x, y: x + y, lambda x, y: sqrt(x**2 + y**2) <= 2**0.5, -2),
    (lambda x, y: -log(-10 - x) - x + y**2, None, 11),
    (lambda x, y: -log(x - y - 30) + x - y, None, 31),
    (lambda x, y: 1 - log(1 - (x - 9) ** 2 - (y - 9) ** 2), None, 1),
    (lambda x, y: x - log(x - 20 - abs(y - 7)), None, 21),
]


@pytest.mark.parametrize(("objective", "row", "optimum"), PIECEWISE_LINEAR + CURVED)
def test_the_optimum_at_a_kink_or_within_a_barrier_is_proved(objective, row, optimum):
    model = model_of(objective, row)
    result = mf.solve(model, "monolith", gap=1e-6)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=2e-6))
    assert result.lower_bound <= optimum + 1e-9
    assert pyo.value(model.cost) == pytest.approx(result.objective, rel=1e-12)


@pytest.mark.parametrize(("objective", "row", "optimum"), PIECEWISE_LINEAR + CURVED)
def test_an_extended_point_keeps_its_values(objective, row, optimum):
    program = program_of(objective, row)
    lifting, x = lifted(program), open_solver(program).solve().x - [0.01, 0.02]
    point, (value, rows) = lifting.extend(x), program.evaluate(x)
    smooth, old = lifting.program, program.row_count
    assert not len(nonconvex_rows(smooth))
    assert bool(smooth.nonlinear) == ((objective, row, optimum) in CURVED)
    assert smooth.evaluate(point)[0] == pytest.approx(value)
    slack = (smooth.row_upper - smooth.evaluate(point)[1])[:old]
    assert slack == pytest.approx(program.row_upper - rows)
    assert smooth.only_rows(np.arange(old, smooth.row_count)).violation(point) < 1e-12


@pytest.mark.parametrize(
    "objective",
    [
        lambda x, y: x + y,
        lambda x, y: sqrt(1 + x**2 + y**2) - log(x + 21),
        lambda x, y: y**2 - abs(x),
        lambda x, y: 2 * abs(x - 1) - abs(1 - x) + y,
    ],
)
def test_what_is_smooth_or_cannot_be_lifted_is_left_alone(objective):
    program = program_of(objective)
    assert lifted(program).program is program


def test_edits_reach_the_lifted_program():
    solver = open_solver(program_of(lambda x, y: abs(x - 3) + 2 * abs(y - 60)))
    first = solver.solve()
    assert (*first.x, *first.duals) == pytest.approx([-10, 60, -1])
    solver.set_cost(np.array([0.0, 5.0]))
    assert solver.solve().x == pytest.approx([3, -20])
    solver.set_bounds(np.array([0]), np.array([5.0]), np.array([6.0]))
    assert solver.solve().x == pytest.approx([5, -20])
    solver.set_bounds(np.array([0]), np.array([-200.0]), np.array([-100.0]))
    assert solver.solve().x == pytest.approx([-100, -20])
    solver.add_rows(np.array([[0.0, 1.0]]), np.array([7.0]), np.array([np.inf]))
    assert solver.solve().objective == pytest.approx(103 + 106 + 35)


def test_a_solver_that_cannot_take_a_lifted_row_names_the_original():
    with pytest.raises(mf.UnsupportedError, match="cost is not linear"):
        mf.solve(model_of(lambda x, y: sqrt(x**2 + y**2)), "monolith", solver="highs")
