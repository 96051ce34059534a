"""What every method shares: stopping, history and comparison."""

import signal
from dataclasses import dataclass

import pytest

import manyflow as mf
from tests.helpers import assert_conserves_flow, random_tables

METHODS = ["path-newton", "monolith", "benders", "al-bundle", "ncp", "bundle", "column-generation"]


@pytest.fixture(scope="module")
def problem():
    return mf.from_tables(*random_tables(0, 20, 60, 60), demand_scale=3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("stop", [lambda: True, lambda: signal.raise_signal(signal.SIGINT)])
def test_an_interrupt_returns_the_best_so_far(problem, method, stop):
    handler = signal.getsignal(signal.SIGINT)
    result = mf.solve(problem, method, gap=1e-12, callback=lambda now: now.gap and stop())
    assert result.status == "interrupted"
    assert result.lower_bound < mf.solve(problem, gap=1e-12).objective < result.objective
    assert result.objective == pytest.approx(problem.costs.value(result.flow).sum())
    assert_conserves_flow(problem, result.flow)
    assert signal.getsignal(signal.SIGINT) is handler


def test_limits_return_the_best_so_far(problem):
    timed = mf.solve(problem, time_limit=0)
    assert timed.status == "time_limit"
    assert timed.lower_bound < timed.objective
    counted = mf.solve(problem, mf.PathNewton(max_iterations=2))
    assert (counted.status, counted.iterations) == ("iteration_limit", 2)
    assert mf.solve(problem, "monolith", time_limit=0).status == "time_limit"


@pytest.mark.parametrize("method", METHODS)
def test_history_closes_in_on_the_result(problem, method):
    seen = []
    result = mf.solve(problem, method, callback=seen.append)
    history = result.history.dropna()
    assert len(seen) == len(result.history) == result.iterations
    assert history.lower_bound.is_monotonic_increasing
    assert history.gap.iloc[-1] == result.gap <= 1e-6
    assert result.gap == (result.objective - result.lower_bound) / result.objective


@pytest.mark.parametrize(
    "options",
    [
        {"gap": -1},
        {"gap": float("nan")},
        {"time_limit": -1},
        {"threads": 0},
        {"method": "magic"},
        {"solver": "magic"},
        {"callback": 3},
        {"start": "quickly"},
    ],
)
def test_bad_settings(problem, options):
    with pytest.raises(mf.InputError, match=next(iter(options)).replace("_", " ")):
        mf.solve(problem, **options)


def test_compare_survives_a_failure(problem):
    @dataclass(frozen=True)
    class Broken(mf.PathNewton):
        def solve(self, subject, tracker):
            raise ZeroDivisionError("by design")

    table = mf.compare(problem, [Broken(), "auto", "monolith"])
    assert table.status.tolist() == ["failed", "optimal", "optimal"]
    assert table.message[0] == "ZeroDivisionError: by design"
    assert table.objective[1] == pytest.approx(table.objective[2])
    assert table.speedup[1:].tolist() == [table.seconds[2] / table.seconds[1], 1]


def test_the_time_limit_reaches_the_reading_of_a_model(monkeypatch):
    model = mf.formulate(mf.read("braess"))
    monkeypatch.setattr("manyflow.search.clock._GRACE", 0)
    result = mf.solve(model, time_limit=0)
    assert result.status == "time_limit"
    assert result.message == "the time ran out while building the model"
