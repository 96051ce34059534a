"""The least worst utilisation, by the method of multipliers with a level between its bounds.

With u the utilisations, the shifts minimise the sum of capacity * max(u - aim, 0) ** 2 / 2, so a
resource's price is its excess over its aim. Any prices w give the bound

    sum of demand * distance / sum of w * capacity,

and any flow is feasible. Once the flows have caught up, each aim becomes the middle of the
two bounds, less a share of the price. To keep all of it is the usual update of a multiplier. To
keep less raises the penalty, which is done while prices are large beside the gap.
"""

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.path_newton.equilibration import Equilibration
from manyflow.decomposition.routing.share import Share
from manyflow.graph.loads import Loads, reprice
from manyflow.graph.paths import Paths
from manyflow.program.routing import Routing
from manyflow.program.solution import Infeasible, Solution
from manyflow.search.result import Status
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker

_PATIENCE = 60
_FIRST_LEVEL = 0.7  # Of the worst utilisation on shortest paths.
_LEAST_KEPT = 0.2
_TIE_BREAK = 1e-5  # Of the gap and the highest price: the most that length adds to a path's price.


def lengths(routing: Routing) -> Floats:
    """The costs, made positive, in units in which no path is longer than 1."""
    cost = routing.costs.marginal(np.zeros(routing.network.link_count))
    length = cost + (1e-6 * cost.mean() or 1.0)
    return length / (routing.network.node_count * length.max())


class LeastUtilisation:
    """The routing's limits are the capacities, and its costs only break ties between paths."""

    def __init__(
        self, routing: Routing, tracker: Tracker, coupled: bool, start: Paths | None
    ) -> None:
        self._routing, self._tracker = routing, tracker
        self._limited = np.isfinite(routing.limit) & (routing.limit > 0)
        self._capacity = np.where(self._limited, routing.limit, 0.0)
        self._per_unit = np.divide(1, routing.limit, out=0 * self._capacity, where=self._limited)
        self._length = lengths(routing)
        self.share = Share(routing, tracker.threaded, Team())
        if start is not None:
            self.share.paths = start
        self._loads = Loads.of_excess(0 * self._capacity, routing.limit.copy(), self._per_unit)
        self._equilibration = Equilibration(routing, self.share, self._loads, tracker, coupled)
        self.prices = 0 * self._capacity
        """Of the resources, from the best bound. Their sum weighted by the capacities is 1."""

    def run(self, rounds: int) -> Status:
        tracker, share, loads = self._tracker, self.share, self._loads
        self._start()
        self._aim_at(_FIRST_LEVEL * self._offer(), 0 * self._capacity)
        for _ in range(rounds):
            worst, is_priced = self._offer(), loads.price.any()
            excess = self._price() if is_priced else 0.0
            if status := tracker.step():
                return status
            if tracker.stalled(_PATIENCE):
                return "stalled"
            if excess <= 2 * (worst - tracker.bound):
                width = tracker.objective - tracker.bound
                kept = np.clip(width / loads.price.max(), _LEAST_KEPT, 1) if is_priced else 0.0
                self._aim_at(tracker.bound + width / 2, kept * loads.price)
            if is_priced:
                share.extend()
            self._equilibration.run()
        return "iteration_limit"

    def _start(self) -> None:
        """Each pair without a path takes its shortest, on links without a limit if it can."""
        share, routing = self.share, self._routing
        self._tracker.raise_bound(0.0)
        if not np.diff(share.paths.first_path).all():
            is_free = routing.link_prices(self._per_unit) == 0
            toll = 1.0 * ~is_free
            if np.isinf(share.search(self._length + toll)):
                raise Infeasible(routing.cut_off(share.cut_off()))
            share.extend()

    def _offer(self) -> float:
        flow = self.share.flows()
        self._loads.flow[:] = self._routing.loads(flow)
        reprice(self._loads)
        worst = float((self._loads.flow * self._per_unit).max())
        self._tracker.offer(worst, Solution(flow, self.share.paths))
        return worst

    def _price(self) -> float:
        """Find shortest paths, and raise the bound. Returns what they would save in utilisation."""
        routing, prices, tracker = self._routing, self._loads.price, self._tracker
        trace = max(_TIE_BREAK * tracker.settings.gap, 1e-15) * prices.max()
        self.share.search(routing.link_prices(prices) + trace * self._length)
        least = self.share.paid_above(trace)
        worth = float(prices @ self._capacity)
        if least / worth > tracker.bound:
            self.prices = prices / worth
            tracker.raise_bound(least / worth)
        return (float(prices @ self._loads.flow) - least) / worth

    def _aim_at(self, level: float, multipliers: Floats) -> None:
        aim = (level - multipliers) * self._capacity
        self._loads.shifted_limit[:] = np.where(self._limited, aim, np.inf)
        reprice(self._loads)
