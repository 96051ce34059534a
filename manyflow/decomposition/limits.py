"""The time limit and Ctrl-C, for a method's solver calls and its loops over blocks."""

from dataclasses import replace

from manyflow.deadline import Stopped
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Outcome, Request, Solver


def must_stop(tracker: Tracker) -> bool:
    return tracker.status in ("time_limit", "interrupted")


def limited(tracker: Tracker, request: Request) -> Request:
    return replace(request, time_limit=tracker.remaining, watch=lambda _: must_stop(tracker))


def solve_within(tracker: Tracker, solver: Solver, request: Request, what: str) -> Outcome:
    """Solve in the time that remains. Raises `Stopped` if the run must end before that is done."""
    if not must_stop(tracker):
        outcome = solver.solve(limited(tracker, request))
        if outcome.status not in ("time_limit", "interrupted"):
            return outcome
    raise Stopped(f"it stopped while solving {what}")
