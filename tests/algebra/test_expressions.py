import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import quad

from manyflow.algebra.expression import FUNCTIONS, derivative, integral, symbol
from manyflow.algebra.intervals import enclose
from manyflow.algebra.numeric import evaluate
from manyflow.algebra.to_pyomo import to_pyomo

X, C = symbol("x"), symbol("c")
FORMULAS = [
    lambda x, c: x / (c + 2 - x),
    lambda x, c: (x - 0.7) ** 3 - 1 / (x - 3) ** 2,
    lambda x, c: c**x * x**c,
    lambda x, c: np.maximum(x - 0.5, 0) ** 2,
    *(lambda x, c, name=name: getattr(np, name)(x / c) for name in FUNCTIONS if name != "sign"),
]
POINTS = np.linspace(0.11, 1.4, 7)


@pytest.mark.parametrize("formula", FORMULAS)
def test_derivative_matches_differences(formula):
    slope = evaluate(derivative(formula(X, C), "x"), {"x": POINTS, "c": 1.5})
    expected = (formula(POINTS + 1e-6, 1.5) - formula(POINTS - 1e-6, 1.5)) / 2e-6
    assert slope == pytest.approx(expected, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("formula", FORMULAS)
def test_pyomo_gives_the_same_value(formula):
    variable = pyo.Var(initialize=0.9)
    variable.construct()
    expression = to_pyomo(formula(X, C), {"x": variable, "c": 1.5})
    assert pyo.value(expression) == pytest.approx(formula(0.9, 1.5))


@pytest.mark.parametrize("formula", FORMULAS)
def test_intervals_enclose_every_value(formula):
    left, right = np.sort(np.random.default_rng(0).uniform(-4, 4, (2, 200)), axis=0)
    low, high = enclose(formula(X, C), {"x": (left, right), "c": (1.5, 1.5)})
    values = evaluate(formula(X, C), {"x": np.linspace(left, right, 50), "c": 1.5})
    assert not ((values < low - 1e-9) | (values > high + 1e-9)).any()


@pytest.mark.parametrize(
    "formula",
    [
        lambda x, c: x**0.3,
        lambda x, c: 1 / (c - x),
        lambda x, c: x - 1 + np.sqrt((x - 1) ** 2 + 1e-4 * x),
        lambda x, c: np.maximum(x - 1, 0),
    ],
)
def test_integrals_are_exact_to_rounding(formula):
    limits = np.array([0, 0.3, 1.2, 1.4999])
    values = evaluate(integral(formula(X, C), "x"), {"x": limits, "c": 1.5})
    expected = [
        quad(formula, 0, top, (1.5,), points=[min(top, 1)], epsabs=0, epsrel=1e-12, limit=500)[0]
        for top in limits
    ]
    assert values == pytest.approx(expected, rel=1e-11)
