"""Callbacks, threads, forks, option files and time limits."""

import multiprocessing
import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from manyflow.solvers import child, highs
from manyflow.solvers.base import Request
from manyflow.solvers.highs import Highs
from manyflow.solvers.ipopt import IpoptBackend
from manyflow.solvers.program import Program
from manyflow.solvers.registry import open_solver

SMALL = Program.of([1, 2], (0, 3), [[1, 1]], (4, np.inf))
"""The optimum is 5."""


def partition(rows=5, items=40):
    """Split the items evenly by every weight at once, which takes a tree search very long."""
    weights = np.random.default_rng(1).integers(1, 100, (rows, items))
    matrix, half = np.c_[weights, np.eye(rows), -np.eye(rows)], weights.sum(axis=1) // 2
    is_item = np.arange(items + 2 * rows) < items
    program = Program.of(~is_item, (0, np.where(is_item, 1, np.inf)), matrix, (half, half))
    return replace(program, integer=is_item)


@pytest.mark.parametrize("error", [LookupError, KeyboardInterrupt])
@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("name", ["highs", "ipopt", "gurobi"], indirect=True)
def test_a_watchers_exception_reaches_the_caller(name, integer, error):
    def watch(best):
        raise error

    program = partition()
    solver = open_solver(replace(program, integer=program.integer & integer), name)
    with pytest.raises(error):
        solver.solve(Request(time_limit=20, watch=watch))


def test_a_stop_is_not_taken_back(monkeypatch):
    """HiGHS drops a node when told to stop, so to let it go on would leave too high a bound."""
    asked = []

    def watch(best):
        asked.append(best.bound)
        return len(asked) == 200

    monkeypatch.setattr(highs, "WATCH_INTERVAL", 0)
    outcome = Highs(partition()).solve(Request(time_limit=20, watch=watch))
    assert (outcome.status, len(asked)) == ("interrupted", 200)
    assert outcome.bound <= asked[-1] + 1e-6


def test_an_exception_in_the_source_of_solutions_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        Highs(partition()).solve(Request(time_limit=20, better=lambda _: 1 / 0))


def test_each_tree_search_has_its_own_time_limit(monkeypatch):
    """HiGHS's clock starts again with each tree, so the time of earlier ones must not be added."""
    monkeypatch.setattr(highs, "time", SimpleNamespace(perf_counter=lambda: 0.0))
    backend = highs.HighsBackend(partition())
    for limit in (0.2, 0.05):
        assert backend.solve(Request(time_limit=limit)).status == "time_limit"
        assert backend._highs.getOptionValue("time_limit")[1] == limit


@pytest.mark.skipif(not Path("/proc/self/task").is_dir(), reason="needs a count of threads")
def test_threads_bind_highs():
    def count(threads):
        assert Highs(SMALL).solve(Request(threads=threads)).objective == 5
        time.sleep(0.2)
        return len(list(Path("/proc/self/task").iterdir()))

    alone = count(1)
    assert [count(3), count(1)] == [alone + 2, alone]


def test_python_threads_solve_side_by_side():
    def solve(threads):
        return Highs(partition(2, 8)).solve(Request(threads=threads)).objective

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(solve, [1, 1, 2] * 4)) == pytest.approx([solve(1)] * 12)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_worker_does_not_wait_for_its_parents_threads():
    def search():
        Highs(partition()).solve(Request(time_limit=0.5, threads=2))

    search()
    worker = multiprocessing.get_context("fork").Process(target=search)
    worker.start()
    worker.join(20)
    code = worker.exitcode
    worker.kill()
    assert code == 0


def test_ipopt_ignores_an_option_file(tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    monkeypatch.chdir(tmp_path)
    assert open_solver(SMALL, "ipopt").solve().objective == pytest.approx(5)


class Stuck(IpoptBackend):
    """Reports its answer, and then sits in a factorisation."""

    def _solve(self, request):
        request.watch(super()._solve(request))
        time.sleep(600)


class TestChildProcess:
    @pytest.fixture(autouse=True)
    def every_program_is_large(self, monkeypatch):
        monkeypatch.setattr(child, "LARGE", 0)

    @pytest.mark.parametrize("name", ["ipopt", "piqp"])
    def test_it_gives_the_same_answer(self, name):
        outcome = open_solver(SMALL, name).solve(Request(time_limit=60))
        assert (outcome.status, outcome.objective) == ("optimal", pytest.approx(5))

    def test_the_time_limit_ends_it(self, monkeypatch):
        """The clock stands still until the child is stuck, and then ticks with each look."""
        clock = SimpleNamespace(now=0, perf_counter=lambda: clock.now)

        def tick(best):
            clock.now += best.x is not None

        monkeypatch.setattr(child, "time", clock)
        outcome = child.solve(Stuck(SMALL), Request(time_limit=3, watch=tick))
        assert (outcome.status, clock.now) == ("time_limit", 3)

    def test_a_watcher_ends_it_and_keeps_its_best(self):
        request = Request(time_limit=60, watch=lambda best: best.x is not None)
        outcome = child.solve(Stuck(SMALL), request)
        assert (outcome.status, outcome.x is None) == ("interrupted", False)
