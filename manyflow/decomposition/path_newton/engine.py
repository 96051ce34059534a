"""path-newton for routing: its equilibration, and its restoration of feasibility.

The augmented Lagrangian meets a limit only as it converges, long after the bound is good enough.
So a copy of the path flows is projected onto limits that are tighter by a margin: it minimises

    sum over resources of max(load - limit + margin, 0) ** 2 / (2 * size of the limit),

and stops as soon as the true limits hold. The paths in use have nearly equal prices, so the cost
rises only by the multipliers times the room that is left. Where those paths do not suffice, the
overloaded links are made dearer, and each pair gains its shortest way round them.
"""

import numpy as np

from manyflow.decomposition.path_newton.newton_step import newton_step
from manyflow.decomposition.path_newton.swaps import bound_swaps, commit, find_swaps, sweep
from manyflow.decomposition.routing.generation import Share
from manyflow.decomposition.routing.penalties import Penalties
from manyflow.decomposition.routing.rounds import Rounds
from manyflow.graph.loads import Loads
from manyflow.graph.paths import Paths, link_flows, merge
from manyflow.graph.shortest_paths import NegativeCycleError
from manyflow.program.obstacle import obstacle_to
from manyflow.program.outer_routing import routing_of
from manyflow.program.program import FlowProgram
from manyflow.program.routing import Routing
from manyflow.program.solution import Infeasible, Solution
from manyflow.search.result import Result
from manyflow.search.team import Team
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


_FIRST_DISTANCE, _PROGRESS = 0.1, 30  # An attempt waits until the flows are so much nearer.
_AFFORDABLE, _MOST_MARGIN = 0.2, 0.01  # What the margins may cost is a share of the distance.
# On a small network the last rounds are nearly free, and give exact flows and prices.
_CHEAP_WORK, _CHEAP_ROUNDS = 50_000, 50
_SEARCHES, _GROWTH = 8, 4.0
_CYCLES, _STEPS, _PROJECTION_SWEEPS = 8, 2, 5
_EFFORT = 5e7
_SPARSE = 0.6  # A flow that is kept sheds its empty paths if the others have less of the links.


class Restoration:
    def __init__(
        self, routing: Routing, share: Share, penalties: Penalties, tracker: Tracker
    ) -> None:
        self._routing, self._share, self._penalties = routing, share, penalties
        self._tracker, self._last_distance, self._affordable = tracker, np.inf, _AFFORDABLE

    def consider(self, distance: float) -> None:
        """Offer a feasible flow if it is time for one, and if one can be found.

        `distance` estimates how far the present flows are from the optimum, in units of cost.
        """
        tracker, stake = self._tracker, self._penalties.stake()
        size, gap = abs(tracker.bound), tracker.settings.gap
        if not (stake > 0 and 0 < size < np.inf):
            return
        distance /= size
        is_urgent = tracker.objective == np.inf and tracker.remaining < 10 * tracker.seconds
        is_cheap = self._share.oracle.work < _CHEAP_WORK and len(tracker.history) < _CHEAP_ROUNDS
        if is_cheap and distance**2 < 10 * gap and not is_urgent:  # It might close the gap.
            return
        is_far_better = distance < min(self._last_distance / _PROGRESS, _FIRST_DISTANCE)
        may_finish = distance < min(self._last_distance / 1.2, 2 * gap)
        if is_far_better or may_finish or (is_urgent and distance < self._last_distance / 2):
            self._last_distance = distance
            margin = min(self._affordable * max(distance, gap) * size / stake, _MOST_MARGIN)
            if (paths := self._restored(margin)) is not None:
                self._offer(paths)
                if distance < gap:  # If the run goes on, the margins cost more than was thought.
                    self._affordable /= _GROWTH

    def _offer(self, paths: Paths) -> None:
        routing, costs = self._routing, self._routing.costs
        flow = link_flows(paths, routing.network.link_count, self._tracker.threaded)
        if routing.admits(loads := routing.loads(flow)):
            objective = routing.offset + costs.value(loads[: len(costs.limit)]).sum()
            if (paths.stop - paths.start) @ (paths.flow > 0) < _SPARSE * paths.used:
                paths = paths.of_pairs(0, len(routing.demand))
            self._tracker.offer(objective, Solution(flow, paths))

    def _restored(self, margin: float) -> Paths | None:
        routing, present, paths = self._routing, self._penalties.loads, self._share.paths
        paths = paths._replace(flow=paths.flow.copy(), links=paths.links[: paths.used])
        sizes = np.where(np.isfinite(routing.scale), routing.scale, 1.0)
        loads = Loads.of_excess(present.flow.copy(), routing.limit - margin * sizes, 1 / sizes)
        amounts = np.abs(present.flow)
        surcharge, violation = float(np.abs(present.price) @ amounts / amounts.sum()), np.inf
        for search in range(_SEARCHES + 1):
            if self._project(paths, loads):
                return paths
            before, violation = violation, self._violation(loads)
            is_hopeless = search == _SEARCHES or (search > 2 and violation > 0.9 * before)
            if is_hopeless or self._tracker.status:
                break
            over = loads.flow > routing.limit
            multipliers = np.maximum(loads.price / loads.price[over].mean(), over)
            try:
                price = routing.link_prices(present.price + surcharge * multipliers)
                found = self._share.oracle.new_paths(price, paths)[1]
            except NegativeCycleError:
                break
            paths = merge(paths, found, routing.demand.amount, self._tracker.threaded)
            surcharge *= _GROWTH
        return None

    def _violation(self, loads: Loads) -> float:
        return float(np.maximum(loads.flow - self._routing.limit, 0).sum())

    def _project(self, paths: Paths, loads: Loads) -> bool:
        """Shift flow among these paths until the limits hold, or the violation stops falling."""
        routing, tracker = self._routing, self._tracker
        violation = self._violation(loads)
        for _ in range(_CYCLES):
            swaps, members = find_swaps(paths, routing.network.link_count, tracker.threaded)
            swaps = swaps.over(routing.usage)
            bound_swaps(paths, members, swaps, loads.price)
            for _ in range(_STEPS):
                left = sweep(swaps, loads, 0.0, _PROJECTION_SWEEPS)
                if routing.admits(loads.flow):
                    break
                newton_step(swaps, loads, 0.1 * left, _EFFORT)
            commit(swaps, members, paths.flow)
            before, violation = violation, self._violation(loads)
            if routing.admits(loads.flow) or violation > before / 10 or tracker.status:
                break
        return routing.admits(loads.flow)


def run(routing: Routing, tracker: Tracker, coupled: bool = True, rounds: int = 10_000) -> Result:
    return Engine(routing, tracker, coupled).run(rounds)


def check_fits(program: FlowProgram, tracker: Tracker) -> None:
    """For an unedited problem that is routing: raises `Infeasible` if its demand does not fit."""
    plain = program.separable is not None and program.commodities and program.commodities.are_plain
    if plain and not obstacle_to(routing_of, program):
        require_fit(routing_of(program), tracker)


def require_fit(routing: Routing, tracker: Tracker) -> None:
    """Run only until the demand is seen to fit. Raises `Infeasible` with a proof that it cannot."""
    if np.isfinite(routing.limit).any() and (proof := first_fit(routing, tracker).overload):
        raise Infeasible(proof)


def first_fit(routing: Routing, tracker: Tracker) -> Result:
    return run(routing, tracker.nested(callback=lambda now: now.objective is not None))


class Engine(Rounds):
    def __init__(
        self, routing: Routing, tracker: Tracker, coupled: bool, paths: Paths | None = None
    ) -> None:
        """`paths` take the place of the tracker's start."""
        super().__init__(routing, tracker, Team())
        if paths is not None:
            self.share.paths = paths
        self._equilibration = Equilibration(routing, self.share, self.loads, tracker, coupled)
        self._restoration = Restoration(routing, self.share, self.penalties, tracker)

    def equilibrate(self, excess: float | None) -> None:
        self._equilibration.run()

    def restore(self, distance: float) -> None:
        self._restoration.consider(distance)
