"""Whole numbers from bounds that floating point has moved."""

from fractions import Fraction
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.rounding import round_down, round_towards_zero, round_up, rounding_function
from tests.helpers import two_roads


def test_quotients_of_decimals_round_as_exact_fractions_do():
    for top, bottom in product(range(-60, 61), range(1, 30)):
        computed, exact = (top / 10) / (bottom / 10), Fraction(top, bottom)
        rounded = round_down(computed), round_up(computed), round_towards_zero(computed)
        assert rounded == (exact.__floor__(), exact.__ceil__(), int(exact))


def test_large_and_infinite_bounds_stay_where_they_are():
    bounds = np.array([-np.inf, -1e12, 1e12, np.inf])
    assert round_down(bounds).tolist() == round_up(bounds).tolist() == bounds.tolist()


def test_mixed_integer_rounding_cuts_off_no_whole_point():
    random, points = np.random.default_rng(0), np.array(list(product(range(6), repeat=3)))
    for _ in range(200):
        entries, side, divisor = (
            random.integers(1, 30, 3),
            random.integers(1, 60),
            random.integers(1, 12),
        )
        stronger = rounding_function((entries / 10) / (divisor / 10), (side / 10) / (divisor / 10))
        least = round_up((side / 10) / (divisor / 10))
        assert (points[points @ entries >= side] @ stronger >= least - 1e-9).all()


@pytest.mark.parametrize("method", ["path-newton", "benders", "monolith"])
@pytest.mark.parametrize("as_bound", [False, True])
def test_a_budget_of_three_tenths_buys_three_lanes(method, as_bound):
    model = mf.formulate(two_roads(6, "linear", free_flow_time=[1, 3]))
    model.lanes = pyo.Var(
        within=pyo.NonNegativeIntegers, bounds=(0, 0.3 / 0.1 if as_bound else None)
    )
    model.room = pyo.Constraint(expr=model.flow[0] <= 2 * model.lanes)
    model.budget = pyo.Constraint(expr=0.1 * model.lanes <= 0.3)
    result = mf.solve(model, method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(6))


@pytest.mark.parametrize("method", ["design-search", "monolith"])
def test_it_opens_three_links_too(method):
    links = {
        "tail": [0] * 4,
        "head": [1] * 4,
        "cost": [1] * 4,
        "capacity": [2] * 4,
        "fixed_cost": [1, 2, 3, 4],
    }
    model = mf.formulate(mf.from_tables(links, {(0, 1): 5}))
    model.budget = pyo.Constraint(expr=0.1 * sum(model.open.values()) <= 0.3)
    model.open[0].setub(0.3 / (0.1 + 0.2))
    result = mf.solve(model, method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(5 + 6))
