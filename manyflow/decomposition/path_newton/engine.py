"""path-newton's step within a round: sweeps over the swaps and, if need be, a coupled step."""

import numpy as np

from manyflow.decomposition.path_newton.coupled import newton_step
from manyflow.decomposition.path_newton.shifts import sweep
from manyflow.decomposition.path_newton.swaps import bound_swaps, commit, find_swaps
from manyflow.kernels.threads import threaded_map
from manyflow.routing.rounds import Rounds
from manyflow.runs.result import Result
from manyflow.runs.team import Team
from manyflow.runs.tracker import Tracker
from manyflow.structure.solution import Overload
from manyflow.structure.task import Task

_AIM = 0.01  # Sweeps are cheap, so they aim to leave this share of the excess cost...
_TOLERATED = 0.1  # ...and the coupled step is taken only if they leave more than this.
_SWEEPS = 6
_THRIFT = 20
_OVERHEAD = 100_000  # What the Python of a round costs, in arcs scanned.
# Entries visited in one linear solve of the coupled step. It grows as the step proves necessary,
# up to a limit that bounds the wait at a time limit.
_FIRST_EFFORT, _MOST_EFFORT = 1e7, 2e8
_ENOUGH = 0.1  # Of the gap that is asked for. To leave less excess cost saves no round.
_TRIFLING = 1000  # Entries of the swaps, up to which more accuracy than that is free.


def run(task: Task, tracker: Tracker, coupled: bool = True, rounds: int = 10_000) -> Result:
    return _Engine(task, tracker, coupled).run(rounds)


def overload_of(task: Task, tracker: Tracker) -> Overload | None:
    """For other methods: run only until the demand is seen to fit, or proved not to."""
    return first_fit(task, tracker).overload if np.isfinite(task.limit).any() else None


def first_fit(task: Task, tracker: Tracker) -> Result:
    return run(task, tracker.nested(callback=lambda now: now.objective is not None))


class _Engine(Rounds):
    def __init__(self, task: Task, tracker: Tracker, coupled: bool) -> None:
        super().__init__(task, tracker, threaded_map(tracker.settings.workers), Team())
        self.coupled, self.effort = coupled, _FIRST_EFFORT

    def equilibrate(self, excess: float | None) -> None:
        """Takes a second choice of basic paths, if the first leaves too much."""
        loads, paths, links = self.loads, self.share.paths, self.task.problem.network.link_count
        enough = _ENOUGH * self.tracker.settings.gap * abs(float((loads.price * loads.flow).sum()))
        for cycle in range(2):
            swaps, members = find_swaps(paths, links, self.threaded)
            swaps = swaps.over(self.task.usage)
            left = bound_swaps(paths, members, swaps, loads.price)
            if cycle == 0:
                # Where a sweep is cheap beside pricing, more of them save whole rounds.
                thrift = (self.share.oracle.work + _OVERHEAD) / (_THRIFT * len(swaps.link) + 1)
                thrift = min(max(thrift, 1), 10)
                goal, tolerated = _AIM / thrift**3 * left, _TOLERATED * left
                goal = max(goal, min(enough, tolerated) * (len(swaps.link) > _TRIFLING))
            left = sweep(swaps, loads, goal, int(_SWEEPS * thrift))
            if self.coupled and left > tolerated:
                newton_step(swaps, loads, tolerated / 2, self.effort)
                self.effort = min(2 * self.effort, _MOST_EFFORT)
                left = sweep(swaps, loads, goal, 2)
            commit(swaps, members, paths.flow)
            if left <= goal or self.tracker.status:
                return
