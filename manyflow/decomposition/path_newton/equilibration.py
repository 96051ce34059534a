"""path-newton's step within a round: sweeps over the swaps and, if need be, a coupled step."""

from manyflow.decomposition.path_newton.coupled import newton_step
from manyflow.decomposition.path_newton.shifts import sweep
from manyflow.decomposition.path_newton.swaps import bound_swaps, commit, find_swaps
from manyflow.decomposition.routing.share import Share
from manyflow.graph.loads import Loads
from manyflow.program.routing import Routing
from manyflow.search.tracker import Tracker

AIM = 0.01  # Sweeps are cheap, so they aim to leave this share of the excess cost...
TOLERATED = 0.1  # ...and the coupled step is taken only if they leave more than this.
_SWEEPS = 6
_SWEEP_COST = 20  # Of one entry of the swaps, in arcs scanned.
_OVERHEAD = 100_000  # What the Python of a round costs, in arcs scanned.
# Entries visited in one linear solve of the coupled step. It grows as the step proves necessary,
# up to a limit that bounds the wait at a time limit.
FIRST_EFFORT, MOST_EFFORT = 1e7, 2e8
_ENOUGH = 0.1  # Of the gap that is asked for. To leave less excess cost saves no round.
_FEW_ENTRIES = 1000  # Entries of the swaps, up to which more accuracy than that is free.


class Equilibration:
    """Shifts flow among a share's paths, and keeps `loads` in step."""

    def __init__(
        self, routing: Routing, share: Share, loads: Loads, tracker: Tracker, coupled: bool
    ) -> None:
        self._routing, self._share, self._loads, self._tracker = routing, share, loads, tracker
        self._coupled, self._effort = coupled, FIRST_EFFORT

    def run(self) -> None:
        """Takes a second choice of basic paths, if the first leaves too much."""
        loads, paths, links = self._loads, self._share.paths, self._routing.network.link_count
        enough = _ENOUGH * self._tracker.settings.gap * abs(float((loads.price * loads.flow).sum()))
        for cycle in range(2):
            swaps, members = find_swaps(paths, links, self._tracker.threaded)
            swaps = swaps.over(self._routing.usage)
            left = bound_swaps(paths, members, swaps, loads.price)
            if cycle == 0:
                # Where a sweep is cheap beside pricing, more of them save whole rounds.
                pricing_work = self._share.oracle.work + _OVERHEAD
                sweep_work = _SWEEP_COST * len(swaps.link) + 1
                work_ratio = min(max(pricing_work / sweep_work, 1), 10)
                goal, tolerated = AIM / work_ratio**3 * left, TOLERATED * left
                if len(swaps.link) > _FEW_ENTRIES:
                    goal = max(goal, min(enough, tolerated))
            left = sweep(swaps, loads, goal, int(_SWEEPS * work_ratio))
            if self._coupled and left > tolerated:
                newton_step(swaps, loads, tolerated / 2, self._effort)
                self._effort = min(2 * self._effort, MOST_EFFORT)
                left = sweep(swaps, loads, goal, 2)
            commit(swaps, members, paths.flow)
            if left <= goal or self._tracker.status:
                return
