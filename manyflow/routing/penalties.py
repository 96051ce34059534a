"""Capacities without a feasible start: finite stand-in costs that close in on the true ones."""

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.kernels.loads import Loads, reprice
from manyflow.kernels.marginals import CONSTANT, Marginals, flows_at_prices
from manyflow.structure.routing import FEASIBILITY, POLE_MARGIN, Routing


class Penalties:
    """Owns the parameters of the stand-in costs in `Loads`.

    A threshold moves towards its limit until the flow is below it, where the stand-in is exact.
    A hard limit is an augmented Lagrangian term, whose multiplier is stiffness * (limit - knee).
    """

    def __init__(self, routing: Routing) -> None:
        self._costs = costs = routing.costs
        self._limit, self._pole = limit, pole = routing.limit, routing.pole
        self._hard = hard = np.flatnonzero(limit < pole)
        self._scale = routing.scale[hard]
        self._violation = np.full(len(hard), np.inf)
        flow, price, curvature, stiffness = np.zeros((4, len(limit)))
        marginals = Marginals.of(costs, spare=len(limit) - len(costs.limit))
        # A cost need not be defined beyond its limit, so every threshold stays below that.
        threshold = np.where(marginals.form == CONSTANT, np.inf, 0.9 * limit)
        knee = np.where(limit < pole, limit, np.inf)
        self.loads = Loads(flow, price, curvature, marginals, threshold, knee, stiffness)
        reprice(self.loads)
        stiffness[hard] = (np.abs(price).mean() or 1.0) / self._scale

    def memory(self) -> dict[str, Floats]:
        """What `resume` takes, unless there are no capacities."""
        loads, multipliers = self.loads, np.zeros(len(self._limit))
        multipliers[self._hard] = (loads.stiffness * (loads.flow - loads.knee).clip(0))[self._hard]
        return (
            {"loads": loads.flow, "multipliers": multipliers}
            if np.isfinite(self._limit).any()
            else {}
        )

    def resume(self, flow: Floats, multipliers: Floats) -> None:
        """Begin with stand-ins that are exact at an earlier run's flows and prices."""
        loads, hard = self.loads, self._hard
        near = np.flatnonzero((flow > loads.threshold) & (flow < (1 - 1e-6) * self._limit))
        loads.threshold[near] = (flow[near] + self._limit[near]) / 2
        loads.knee[hard] = self._limit[hard] - multipliers[hard] / loads.stiffness[hard]

    def value(self, flow: Floats) -> float:
        """The sum of the stand-in costs, where there are only poles and no hard limits."""
        exact = np.minimum(flow.clip(0), self.loads.threshold)
        total, past = self._costs.value(exact).sum(), flow.clip(0) - exact
        if past.any():
            total += past @ (self._costs.marginal(exact) + past * self._costs.curvature(exact) / 2)
        return float(total)

    def bent(self) -> Ints:
        """The links whose price is not their true marginal cost."""
        loads = self.loads
        return np.flatnonzero(loads.flow > np.minimum(loads.threshold, loads.knee))

    def response(self) -> Floats:
        """The flow within each link's limit that minimises f(x) - price * x, for the true f."""
        loads, links = self.loads, self.bent()
        high = np.minimum(self._limit[links], (1 - 1e-14) * self._pole[links])
        low = np.minimum(np.minimum(loads.flow[links], loads.threshold[links]), high)
        flow = loads.flow.copy()
        flow[links] = flows_at_prices(loads.marginals, links, loads.price[links], low, high)
        return flow

    def mismatch(self, response: Floats) -> float:
        """How far the stand-ins are from the true costs, in units of cost."""
        return float(np.abs(self.loads.price * (self.loads.flow - response)).sum())

    def tighten(self, response: Floats) -> None:
        """Update the stand-ins, once the flows are near enough to their optimum."""
        loads = self.loads
        past = np.flatnonzero(loads.flow > loads.threshold)
        limit = self._limit[past]
        slack = np.maximum((limit - response[past]) / 2, (limit - loads.threshold[past]) / 4)
        loads.threshold[past] = limit - np.maximum(slack, POLE_MARGIN * limit)

        hard = self._hard
        flow, limit, stiffness = loads.flow[hard], self._limit[hard], loads.stiffness[hard]
        multiplier = stiffness * np.maximum(flow - loads.knee[hard], 0)
        violation = np.where(multiplier > 0, np.abs(flow - limit) / self._scale, 0)
        slow = violation > np.maximum(self._violation / 4, FEASIBILITY)
        slow &= violation > 0.1 * violation.max(initial=0)
        self._violation = np.where(violation > 0, violation, np.inf)
        # A penalty must also outweigh the cost's own curvature, or its multiplier would crawl.
        own = loads.curvature[hard] - np.where(multiplier > 0, stiffness, 0)
        loads.stiffness[hard] = stiffness = np.where(
            slow, 3 * np.maximum(stiffness, own), stiffness
        )
        loads.knee[hard] = limit - multiplier / stiffness
        reprice(loads)
