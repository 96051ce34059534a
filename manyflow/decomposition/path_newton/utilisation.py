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
from manyflow.decomposition.routing.generation import PathGeneration
from manyflow.graph.loads import Loads, reprice
from manyflow.graph.paths import Paths
from manyflow.program.routing import Routing
from manyflow.program.solution import Solution
from manyflow.search.result import Status
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker

_FIRST_LEVEL = 0.7  # Of the worst utilisation on shortest paths.
_LEAST_KEPT = 0.2
_TIE_BREAK = 1e-5  # Of the gap and the highest price: the most that length adds to a path's price.


def lengths(routing: Routing) -> Floats:
    """The costs, made positive, in units in which no path is longer than 1."""
    cost = routing.costs.marginal(np.zeros(routing.network.link_count))
    length = cost + (1e-6 * cost.mean() or 1.0)
    return length / (routing.network.node_count * length.max())


class LeastUtilisation(PathGeneration):
    """The routing's limits are the capacities, and its costs only break ties between paths."""

    def __init__(
        self, routing: Routing, tracker: Tracker, coupled: bool, start: Paths | None
    ) -> None:
        super().__init__(routing, tracker, Team())
        self._limited = np.isfinite(routing.limit) & (routing.limit > 0)
        self._capacity = np.where(self._limited, routing.limit, 0.0)
        self._per_unit = np.divide(1, routing.limit, out=0 * self._capacity, where=self._limited)
        self._length = lengths(routing)
        if start is not None:
            self.share.paths = start
        self._loads = Loads.of_excess(0 * self._capacity, routing.limit.copy(), self._per_unit)
        self._equilibration = Equilibration(routing, self.share, self._loads, tracker, coupled)
        self.prices = 0 * self._capacity
        """Of the resources, from the best bound. Their sum weighted by the capacities is 1."""

    def run(self, rounds: int) -> Status:
        """Each pair without a path starts on its shortest, on links without a limit if it can."""
        self.tracker.raise_bound(0.0)
        self.serve_every_pair(
            lambda: self._length + (self.routing.link_prices(self._per_unit) != 0)
        )
        self.tracker.offer(*self._loaded(self.load()))
        self._aim_at(_FIRST_LEVEL * self.tracker.objective, 0 * self._capacity)
        return self.converge(rounds)

    def load(self) -> Floats:
        flow = self.share.flows()
        self._loads.flow[:] = self.routing.loads(flow)
        reprice(self._loads)
        return flow

    def _loaded(self, flow: Floats | None) -> tuple[float, Solution]:
        """The worst utilisation of the present flows, and those as a solution."""
        return float((self._loads.flow * self._per_unit).max()), Solution(flow, self.share.paths)

    @property
    def _trace(self) -> float:
        """The price of a unit of length."""
        return max(_TIE_BREAK * self.tracker.settings.gap, 1e-15) * self._loads.price.max()

    def link_prices(self) -> Floats:
        return self.routing.link_prices(self._loads.price) + self._trace * self._length

    def price(self, price: Floats | None = None) -> tuple[Floats, float]:
        """While every resource is within its aim, no path is better than another."""
        if price is None and not self._loads.price.any():
            return 0 * self._length, 0.0
        return super().price(price)

    def certify(self, found: Solution) -> None:
        tracker, prices = self.tracker, self._loads.price
        self._worst, solution = self._loaded(found.flow)
        tracker.offer(self._worst, solution)
        self._saving = 0.0
        """What shortest paths would save, in utilisation."""
        if prices.any():
            least, worth = self.share.paid_above(self._trace), float(prices @ self._capacity)
            if least / worth > tracker.bound:
                self.prices = prices / worth
                tracker.raise_bound(least / worth)
            self._saving = (float(prices @ self._loads.flow) - least) / worth

    def update_multipliers(self, found: Solution) -> None:
        tracker, prices = self.tracker, self._loads.price
        if self._saving <= 2 * (self._worst - tracker.bound):
            width = tracker.objective - tracker.bound
            kept = np.clip(width / prices.max(), _LEAST_KEPT, 1) if prices.any() else 0.0
            self._aim_at(tracker.bound + width / 2, kept * prices)

    def equilibrate(self, excess: float | None) -> None:
        self._equilibration.run()

    def _aim_at(self, level: float, multipliers: Floats) -> None:
        aim = (level - multipliers) * self._capacity
        self._loads.shifted_limit[:] = np.where(self._limited, aim, np.inf)
        reprice(self._loads)
