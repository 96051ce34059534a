import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import manyflow as mf
from manyflow.solvers.compile import compile_block
from manyflow.solvers.convexity import nonconvex_rows


def model_of(objective, bounds=(0.1, 4)):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=bounds), pyo.Var(bounds=bounds)
    model.row = pyo.Constraint(expr=model.x + model.y <= 1000)
    model.cost = pyo.Objective(expr=objective(model.x, model.y))
    return model


@pytest.mark.parametrize(
    "objective",
    [
        lambda x, y: 3 * (x + 2 * y - 1) ** 3 - x / (9 - x),
        lambda x, y: x * y / (1 + y) + pyo.log(pyo.exp(x) + 2 * pyo.exp(x - y)),
        lambda x, y: -(2**x) * pyo.sqrt(x**2 + y**2) + (x - y) * (x + y),
    ],
)
def test_values_and_derivatives_match_pyomo(objective):
    model = model_of(objective)
    compiled = compile_block(model)
    program, point, steps = compiled.program, np.array([1.3, 0.7]), 1e-5 * np.eye(2)

    def value(x):
        compiled.load(x)
        return pyo.value(model.cost)

    def gradient(x):
        return program.reduced_costs(x, np.zeros(1))

    assert program.evaluate(point)[0] == pytest.approx(value(point))
    assert gradient(point) == pytest.approx(
        [(value(point + h) - value(point - h)) / 2e-5 for h in steps]
    )
    second = program.nonlinear.second
    hessian = sparse.coo_array(
        (program.nonlinear.curvatures(point), (second.column, second.other_column))
    )
    expected = [(gradient(point + h) - gradient(point - h)) / 2e-5 for h in steps]
    assert hessian.toarray() == pytest.approx(np.tril(expected), abs=1e-8)


@pytest.mark.parametrize(
    ("objective", "bounds", "convex"),
    [
        (lambda x, y: x**3 + y / (5 - y), (0, 5), True),
        (lambda x, y: x**3, (-1, 5), False),
        (lambda x, y: y / (5 - y), (0, None), False),
        (lambda x, y: x**4 - x**3 + x**2, (None, None), True),
        (lambda x, y: x * pyo.log(x) - pyo.sqrt(y), (0, None), True),
        (lambda x, y: pyo.sqrt(1 + (x - y) ** 2), (None, None), True),
        (lambda x, y: x**2 - 9 * pyo.exp(-1e4 * (x - 371.3) ** 2), (0, None), False),
        (lambda x, y: abs(x - 2), (0, 5), True),
        (lambda x, y: x**2 - abs(x - 2), (0, 4), False),
        (lambda x, y: pyo.sin(x), (0, 7), False),
        (lambda x, y: x * y, (0, 5), False),
        (lambda x, y: x**2 + y**2 - (x + y) ** 2 / 2, (None, None), True),
        (lambda x, y: x**2 + y**2 - 2.1 * x * y, (None, None), False),
        (lambda x, y: x**2 / y + pyo.log(pyo.exp(x) + pyo.exp(y)), (0.1, 9), True),
        (lambda x, y: pyo.sqrt(x**2 + y**2) - pyo.sqrt(x * y), (0, None), True),
        (lambda x, y: x**2 * y**2, (0, None), False),
    ],
)
def test_convexity(objective, bounds, convex):
    program = compile_block(model_of(objective, bounds)).program
    assert (len(nonconvex_rows(program)) == 0) == convex


def test_a_nonconvex_row_makes_the_result_local():
    model = model_of(lambda x, y: x + 2 * y)
    model.outside = pyo.Constraint(expr=model.x**2 + model.y**2 >= 4)
    result = mf.solve(model, "monolith")
    assert (result.status, result.lower_bound) == ("local", None)
    assert "outside is not convex" in result.message


def test_models_that_cannot_be_solved_name_the_cause():
    model = model_of(lambda x, y: pyo.floor(x))
    with pytest.raises(mf.UnsupportedError, match="cost: floor"):
        mf.solve(model)
    model.cost.deactivate()
    with pytest.raises(mf.InputError, match="one active objective"):
        mf.solve(model)

    model = model_of(lambda x, y: x + 1 / (y - 2))
    model.y.fix(2)
    with pytest.raises(mf.InputError, match="cost cannot be evaluated"):
        mf.solve(model)
    model.y.fix(9)
    with pytest.raises(mf.InputError, match="y is fixed at 9, outside"):
        mf.solve(model)

    model = model_of(lambda x, y: x, bounds=(None, 1))
    with pytest.raises(mf.InputError, match="unbounded"):
        mf.solve(model)
    model.z = pyo.Var([1, 2])
    model.one_of = pyo.SOSConstraint(var=model.z, sos=1)
    with pytest.raises(mf.UnsupportedError, match="one_of is a SOSConstraint"):
        mf.solve(model)


@pytest.mark.parametrize("method", ["monolith", "benders"])
def test_a_term_that_is_convex_only_where_a_constraint_holds(method):
    model = model_of(lambda x, y: (x - 5) ** 3 - 3 * x + y, bounds=(0, 9))
    model.floor = pyo.Constraint(expr=model.x >= 5)
    result = mf.solve(model, method, gap=1e-7)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-17))
    assert (result.history.lower_bound.dropna() <= -17 + 1e-9).all()
    with pytest.raises(mf.UnsupportedError, match="cost is not convex"):
        mf.solve(model, mf.Bundle(dualise="floor"))
