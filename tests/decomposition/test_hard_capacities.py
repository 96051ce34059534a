"""Feasible flows long before the multipliers have settled."""

from functools import cache

import pytest

import manyflow as mf
from manyflow.graph.shortest_paths import ShortestPaths
from manyflow.search.clock import Clock
from tests.helpers import assert_agree, public, random_tables


@cache
def crowded(seed, load=0.97):
    """The demand is this share of the most that fits."""
    tables = random_tables(seed, nodes=40, extra_links=160, pairs=200)
    most = mf.solve(mf.from_tables(*tables, objective="concurrent")).objective
    return mf.from_tables(*tables, cost="linear", demand_scale=load * most)


@pytest.mark.parametrize("seed", range(3))
def test_a_flow_comes_early_and_is_kept(seed):
    problem = crowded(seed)
    whole = mf.solve(problem, "path-newton", gap=1e-8)
    assert_agree(whole, mf.solve(problem, "monolith"), 1e-6)
    first = int(whole.history.objective.first_valid_index()) + 1
    assert whole.history.gap[first - 1] > 1e-4  # Long before the multipliers have settled.
    for rounds in (first, first + 2):
        early = mf.solve(problem, mf.PathNewton(max_iterations=rounds), gap=1e-8)
        assert early.status == "iteration_limit"
        assert early.lower_bound <= whole.objective <= early.objective <= 1.05 * whole.objective
        assert mf.check(problem, early, gap=1.001 * early.gap, tolerance=1e-9).faults == []


def test_a_run_that_is_short_of_time_seeks_a_flow_at_once(monkeypatch):
    problem, method = crowded(0), mf.PathNewton(max_iterations=1)
    assert mf.solve(problem, method).objective is None
    monkeypatch.setattr(Clock, "seconds", 20.0)
    assert mf.check(problem, mf.solve(problem, method, time_limit=60))


def test_a_feasible_problem_spends_few_searches_on_refutations(monkeypatch):
    searches, distances = [], ShortestPaths.distances
    monkeypatch.setattr(ShortestPaths, "distances", lambda *a: searches.append(a) or distances(*a))
    result = mf.solve(crowded(1), "path-newton")
    assert len(searches) <= result.iterations / 2 + 12


@pytest.mark.parametrize("load", [1.0001, 1.01, 3])
def test_demand_that_does_not_fit_is_still_refuted(load):
    result = mf.solve(crowded(2, load), "path-newton")
    assert result.status == "infeasible"
    assert len(result.certificate)


@pytest.mark.parametrize(
    ("name", "value"), [("planar300", 689979137.991), ("grid11", 329258288.49)]
)
def test_published_values(name, value):
    problem = mf.read(public(f"pisa/{name}"), cost="linear")
    result = mf.solve(problem, gap=1e-4)
    assert (result.status, result.objective) == ("optimal", pytest.approx(value, rel=1e-4))
    assert mf.check(problem, result, gap=1e-4)
