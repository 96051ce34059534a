"""Long steps look at the clock. The tests' clock ticks with each look, and not with time."""

import signal
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

import manyflow as mf
from manyflow.deadline import Stopped, limited_by
from manyflow.decomposition.modular.separation import CutSetSeparator
from manyflow.graph import shortest_paths
from manyflow.program.network_loading import NetworkLoading
from manyflow.search import clock


@pytest.fixture
def slices(monkeypatch):
    """Each origin is searched apart, and moves the run's clock on by a second."""
    searched, search = [], shortest_paths._search

    def slow_search(*arguments):
        searched.append(arguments[4])
        return search(*arguments)

    mf.solve(mf.read("braess"))  # Time for compiling would be taken off the clock.
    monkeypatch.setattr(shortest_paths, "_ARCS_PER_TASK", 1)
    monkeypatch.setattr(shortest_paths, "_search", slow_search)
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: float(len(searched))))
    return searched


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("auto", {}),
        ("auto", {"cost": "linear"}),
        ("auto", {"objective": "utilisation"}),
        *((name, {}) for name in ("frank-wolfe", "simplicial", "bundle", "al-bundle", "benders")),
    ],
)
def test_the_time_limit_ends_the_first_search(method, options, slices):
    result = mf.solve(mf.read("city:6,20", **options), method, time_limit=3, threads=1)
    assert (result.status, len(slices)) == ("time_limit", 4)


def test_so_does_ctrl_c(slices, monkeypatch):
    search = shortest_paths._search

    def interrupted(*arguments):
        if len(slices) == 2:
            signal.raise_signal(signal.SIGINT)
        return search(*arguments)

    monkeypatch.setattr(shortest_paths, "_search", interrupted)
    assert (mf.solve(mf.read("city:6,20"), threads=1).status, len(slices)) == ("interrupted", 3)


def test_a_later_search_that_is_dropped_leaves_the_best_solution(slices):
    problem = mf.read("city:6,20")
    result = mf.solve(problem, time_limit=50, threads=1)
    assert (result.status, len(slices)) == ("time_limit", 51)
    assert mf.check(problem, result).passed


def test_modular_separation_looks_at_the_clock_for_each_node():
    links = {"tail": list(range(40)), "head": [*range(1, 40), 0], "two_way": [1] * 40}
    sizes = {"capacity": [10, 40], "cost": [4, 10]}
    problem = mf.from_tables(links, {(0, 13): 7}, modules="any", module_table=sizes)
    program = problem.flow_program()
    loading = NetworkLoading.of(program.commodities, problem.catalogue, program.outer)
    separator, clock = CutSetSeparator(loading, np.random.default_rng(0)), count(30, -1)
    with limited_by(clock.__next__), pytest.raises(Stopped, match="separating"):
        separator.by_shrinking(0 * loading.size, np.zeros(80))
