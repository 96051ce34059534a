"""Feasibility restoration: from flows that nearly meet the hard limits to flows that do.

The augmented Lagrangian meets a limit only as it converges, long after the bound is good enough.
So a copy of the path flows is projected onto limits that are tighter by a margin: it minimises

    sum over resources of max(load - limit + margin, 0) ** 2 / (2 * size of the limit),

and stops as soon as the true limits hold. The paths in use have nearly equal prices, so the cost
rises only by the multipliers times the room that is left. Where those paths do not suffice, the
overloaded links are made dearer, and each pair gains its shortest way round them.
"""

import numpy as np

from manyflow.decomposition.path_newton.coupled import newton_step
from manyflow.decomposition.path_newton.shifts import sweep
from manyflow.decomposition.path_newton.swaps import bound_swaps, commit, find_swaps
from manyflow.decomposition.routing.penalties import Penalties
from manyflow.decomposition.routing.share import Share
from manyflow.graph.loads import Loads
from manyflow.graph.paths import Paths, link_flows, merge
from manyflow.graph.shortest_paths import NegativeCycleError
from manyflow.program.routing import Routing
from manyflow.program.solution import Solution
from manyflow.search.tracker import Tracker

_FIRST_DISTANCE, _PROGRESS = 0.02, 30  # An attempt waits until the flows are so much nearer.
_AFFORDABLE, _MOST_MARGIN = 0.2, 0.01  # What the margins may cost is a share of the distance.
# On a small network the last rounds are nearly free, and give exact flows and prices.
_CHEAP_WORK, _CHEAP_ROUNDS = 50_000, 50
_SEARCHES, _GROWTH = 8, 4.0
_CYCLES, _STEPS, _SWEEPS = 8, 2, 5
_EFFORT = 5e7
_SPARSE = 0.6  # A flow that is kept sheds its empty paths if the others have less of the links.


class Restoration:
    def __init__(
        self, routing: Routing, share: Share, penalties: Penalties, tracker: Tracker
    ) -> None:
        self._routing, self._share, self._penalties = routing, share, penalties
        self._tracker, self._last_distance = tracker, np.inf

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
            margin = min(_AFFORDABLE * max(distance, gap) * size / stake, _MOST_MARGIN)
            if (paths := self._restored(margin)) is not None:
                self._offer(paths)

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
                left = sweep(swaps, loads, 0.0, _SWEEPS)
                if routing.admits(loads.flow):
                    break
                newton_step(swaps, loads, 0.1 * left, _EFFORT)
            commit(swaps, members, paths.flow)
            before, violation = violation, self._violation(loads)
            if routing.admits(loads.flow) or violation > before / 10 or tracker.status:
                break
        return routing.admits(loads.flow)
