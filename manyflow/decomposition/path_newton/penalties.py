"""Capacities without a feasible start: finite stand-in costs that close in on the true ones."""

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.oracles.marginals import Marginals, flows_at_prices
from manyflow.decomposition.path_newton.loads import Loads, reprice
from manyflow.models.link_costs import LinkCosts

FEASIBILITY = 1e-9
"""By how much, relatively, flow may exceed a hard limit."""

_POLE_MARGIN = 1e-11


class Penalties:
    """Owns the parameters of the stand-in costs in `Loads`.

    A threshold moves towards its pole until the flow is below it, where the stand-in is exact.
    A hard limit is an augmented Lagrangian term, whose multiplier is stiffness * (limit - knee).
    """

    def __init__(self, costs: LinkCosts, typical_flow: float) -> None:
        self._costs = costs
        self._limit = np.where(costs.limit < costs.pole, costs.limit, np.inf)
        self._hard = np.flatnonzero(np.isfinite(self._limit))
        self._scale = np.where(self._limit > 0, self._limit, typical_flow)[self._hard]
        self._violation = np.full(len(self._hard), np.inf)
        flow, price, curvature, stiffness = np.zeros((4, len(costs.limit)))
        threshold, knee = 0.9 * costs.pole, self._limit.copy()
        self.loads = Loads(flow, price, curvature, Marginals.of(costs), threshold, knee, stiffness)
        reprice(self.loads)
        stiffness[self._hard] = (price.mean() or 1.0) / self._scale

    def feasible(self) -> bool:
        flow, hard = self.loads.flow, self._hard
        within = flow[hard] <= self._limit[hard] + FEASIBILITY * self._scale
        return bool(within.all() and (flow < (1 - _POLE_MARGIN) * self._costs.pole).all())

    def bent(self) -> Ints:
        """The links whose price is not their true marginal cost."""
        loads = self.loads
        return np.flatnonzero(loads.flow > np.minimum(loads.threshold, loads.knee))

    def response(self) -> Floats:
        """The flow within each link's limit that minimises f(x) - price * x, for the true f."""
        loads, links = self.loads, self.bent()
        high = np.minimum(self._limit[links], (1 - 1e-14) * self._costs.pole[links])
        low = np.minimum(np.minimum(loads.flow[links], loads.threshold[links]), high)
        flow = loads.flow.copy()
        flow[links] = flows_at_prices(loads.marginals, links, loads.price[links], low, high)
        return flow

    def mismatch(self, response: Floats) -> float:
        """How far the stand-ins are from the true costs, in units of cost."""
        return float((self.loads.price * np.abs(self.loads.flow - response)).sum())

    def tighten(self, response: Floats) -> None:
        """Update the stand-ins, once the flows are near enough to their optimum."""
        loads, pole = self.loads, self._costs.pole
        past = np.flatnonzero(loads.flow > loads.threshold)
        slack = np.maximum(
            (pole[past] - response[past]) / 2, (pole[past] - loads.threshold[past]) / 4
        )
        loads.threshold[past] = pole[past] - np.maximum(slack, _POLE_MARGIN * pole[past])

        hard = self._hard
        flow, limit, stiffness = loads.flow[hard], self._limit[hard], loads.stiffness[hard]
        multiplier = stiffness * np.maximum(flow - loads.knee[hard], 0)
        violation = np.where(multiplier > 0, np.abs(flow - limit) / self._scale, 0)
        slow = violation > np.maximum(self._violation / 4, FEASIBILITY)
        slow &= violation > 0.1 * violation.max(initial=0)
        self._violation = np.where(violation > 0, violation, np.inf)
        loads.stiffness[hard] = stiffness = np.where(slow, 3 * stiffness, stiffness)
        loads.knee[hard] = limit - multiplier / stiffness
        reprice(loads)
