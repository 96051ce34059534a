"""Lower bounds on a design: a relaxation's dual by some method, or the linear program itself."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.relaxations.flow_relaxation import FlowRelaxation
from manyflow.decomposition.relaxations.knapsack import Knapsack
from manyflow.decomposition.relaxations.oracle import Oracle
from manyflow.decomposition.relaxations.subgradient import Iterate
from manyflow.runs.result import Result
from manyflow.runs.tracker import Tracker
from manyflow.solvers.base import Request
from manyflow.solvers.registry import solver_class
from manyflow.structure.fixed_charge import DesignTask, strong_rows

CONVERGED = "the relaxation has converged; it gives a bound and no design"


def relaxation_of(task: DesignTask, tracker: Tracker) -> Any:
    """It starts from an earlier run's multipliers, if those fit and give a better bound."""
    kind, start = _kind(tracker), tracker.earlier()
    oracle: Oracle = Knapsack(task) if kind == "knapsack" else FlowRelaxation(task, kind)
    if start is not None and np.shape(u := start.memory.get(kind, ())) == oracle.start.shape:
        oracle.start = max(np.maximum(u, oracle.lower), oracle.start, key=lambda u: oracle(u).value)
    return oracle


def remember(tracker: Tracker, u: Floats) -> None:
    tracker.memory = lambda: {_kind(tracker): u}


def _kind(tracker: Tracker) -> str:
    return (tracker.settings.relaxation or "knapsack").lower()


def beyond_any_design(task: DesignTask, tracker: Tracker) -> Result | None:
    """The result, if the bound has proved that there is no design."""
    if tracker.bound > task.most + 1e-9 * (1 + abs(task.most)):
        return tracker.result("infeasible", "the bound exceeds what any design could cost")
    return None


def follow(iterates: Iterator[Iterate], task: DesignTask, tracker: Tracker, most: int) -> Result:
    for _, best in zip(range(most), iterates, strict=False):
        tracker.raise_bound(best.value)
        remember(tracker, best.u)
        if infeasible := beyond_any_design(task, tracker):
            return infeasible
        if status := tracker.step():
            return tracker.result(status)
    return (
        tracker.result("iteration_limit")
        if len(tracker.history) >= most
        else tracker.result("stalled", CONVERGED)
    )


def linear_program(task: DesignTask, tracker: Tracker) -> Result:
    """The weak program and then, unless it is the one asked for, the strong rows it breaks."""
    usable = (task.bound > 0) & (task.upper > 0)
    program, link = task.program(usable, strong=False, integer=False), np.nonzero(usable)[1]
    solver, links = solver_class(tracker.settings.linear_solver)(program), len(task.fixed)
    while True:
        request = Request(
            time_limit=tracker.remaining, watch=lambda _: bool(tracker.status), tolerance=1e-9
        )
        outcome = solver.solve(request)
        if outcome.status == "infeasible":
            return tracker.result("infeasible", "the linear relaxation has no solution")
        tracker.raise_bound(outcome.bound)
        if (status := tracker.step()) or outcome.status != "optimal" or outcome.x is None:
            return tracker.result(status or "stalled", outcome.message)
        broken = np.flatnonzero(
            outcome.x[links:] > program.upper[links:] * (outcome.x[link] + 1e-8)
        )
        if not len(broken) or _kind(tracker) == "weak":
            return tracker.result("stalled", CONVERGED)
        solver.add_rows(*strong_rows(program, links + broken, link[broken]))
