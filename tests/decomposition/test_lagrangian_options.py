"""Each option of the Lagrangian methods shows in the run, as its description says."""

from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition.lagrangian.bundle import Proximity
from tests.decomposition.test_lagrangian import factories
from tests.helpers import random_problem, two_roads


@cache
def network():
    """Nine pairs of three origins, and fifteen links."""
    return mf.read("bottleneck:3,3,3,middle=2,perturb=0.3")


def master_of(method, problem=None):
    return mf.solve(problem or network(), method, gap=0).master


def first_step(method):
    return np.array([step.value for step in master_of(method).h.values()])


@pytest.mark.parametrize("method", [mf.Bundle, mf.Ncp, mf.AlBundle, mf.ColumnGeneration])
def test_max_iterations(method):
    result = mf.solve(network(), method(max_iterations=2), gap=0)
    assert (result.status, result.iterations) == ("iteration_limit", 2)


@pytest.mark.parametrize(("cuts", "models"), [("commodity", 9), ("origin", 3), ("aggregated", 1)])
def test_cuts_and_split_links_set_the_number_of_models(cuts, models):
    links, once = network().network.link_count, {"cuts": cuts, "max_iterations": 1}
    assert len(master_of(mf.Ncp(**once)).pi) == models
    assert len(master_of(mf.ColumnGeneration(**once)).convexity) == models + links
    split, whole = (len(master_of(mf.Bundle(split_links=s, **once)).pi) for s in (True, False))
    assert (split, whole) == ((1, 1) if cuts == "aggregated" else (models + links, models + 1))


def test_the_first_step_of_the_bundle_is_t_times_the_supergradient():
    short, long = (first_step(mf.Bundle(t=t, max_iterations=1)) for t in (1e-5, 2e-5))
    assert np.abs(short).max() > 0
    assert long == pytest.approx(2 * short, rel=1e-3, abs=1e-9)


def test_al_bundle_starts_from_its_t():
    """Both prices start from the delays at zero flow, 1 and 3, and the first then rises by 10 t."""
    for t in (0.01, 0.1):
        result = mf.solve(two_roads(a0=[1, 3], a1=[1, 1]), mf.AlBundle(t=t, max_iterations=1))
        assert result.prices == pytest.approx([1 + 10 * t / (1 + t), 3], rel=1e-3)


@pytest.mark.parametrize("method", [mf.Bundle, mf.Ncp])
def test_less_patience_keeps_fewer_pieces(method):
    few, many = (
        len(master_of(method(cuts="aggregated", patience=p, max_iterations=25)).cuts)
        for p in (0, 100)
    )
    assert few < many


def test_a_multiplier_is_generated_once_its_row_is_violated():
    problem = random_problem(1, "linear", load=0.95)
    held = [
        sum(step.ub == 0 for step in master_of(method, problem).h.values())
        for method in (mf.Bundle(max_iterations=1), mf.Bundle(max_iterations=1, generate=False))
    ]
    assert held[0] > held[1] == 0


@pytest.mark.parametrize("strategy", ["heuristic", "soft", "hard"])
def test_the_strategy_steers_t(strategy, monkeypatch):
    seen, update = set(), Proximity.update
    monkeypatch.setattr(Proximity, "update", lambda s, *a: seen.add(s.strategy) or update(s, *a))
    mf.solve(network(), mf.Bundle(strategy=strategy, max_iterations=2))
    assert seen == {strategy}


@pytest.mark.parametrize("method", [mf.Bundle, mf.ColumnGeneration])
def test_only_the_named_rows_have_multipliers(method):
    model = factories()
    assert set(mf.solve(model, method(dualise="budget")).duals) == {model.budget}
    assert set(mf.solve(model, method()).duals) == {model.budget, model.labour}


@pytest.mark.parametrize("method", [mf.Bundle, mf.Ncp, mf.AlBundle, mf.ColumnGeneration])
def test_an_extension_must_be_a_function(method):
    with pytest.raises(mf.InputError, match="extend must be a function"):
        method(extend=pyo.ConcreteModel().name)
