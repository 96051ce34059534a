"""Capacities without a feasible start: quadratic extensions and an augmented Lagrangian."""

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.graph.loads import Loads, reprice
from manyflow.graph.marginals import CONSTANT, Marginals, flows_at_prices
from manyflow.program.routing import FEASIBILITY, POLE_MARGIN, Routing


class Penalties:
    """Owns the parameters of the penalised costs in `Loads`, which converge to the true ones.

    A cost has a quadratic extension past a threshold, which moves towards the limit until the flow
    is below it, where the cost is exact. A hard limit is an augmented Lagrangian term (the method
    of multipliers), whose multiplier is penalty * (limit - shifted_limit).
    """

    def __init__(self, routing: Routing) -> None:
        self._costs = costs = routing.costs
        self._limit, self._pole = limit, pole = routing.limit, routing.pole
        self._hard = hard = np.flatnonzero(limit < pole)
        self._scale = routing.scale[hard]
        self._violation = np.full(len(hard), np.inf)
        flow, price, curvature, penalty = np.zeros((4, len(limit)))
        marginals = Marginals.of(costs, spare=len(limit) - len(costs.limit))
        # A cost need not be defined beyond its limit, so every threshold stays below that.
        threshold = np.where(marginals.form == CONSTANT, np.inf, 0.9 * limit)
        shifted_limit = np.where(limit < pole, limit, np.inf)
        self.loads = Loads(flow, price, curvature, marginals, threshold, shifted_limit, penalty)
        reprice(self.loads)
        self.price_limits_at(np.abs(price).mean() or 1.0)

    @property
    def is_linear(self) -> bool:
        return bool((self.loads.marginals.form == CONSTANT).all())

    def price_limits_at(self, price: float) -> None:
        """Set the penalties so that twice a hard limit has this price."""
        self.loads.penalty[self._hard] = price / self._scale

    def memory(self) -> dict[str, Floats]:
        """What `resume` takes, unless there are no capacities."""
        if not np.isfinite(self._limit).any():
            return {}
        loads, hard = self.loads, self._hard
        multipliers = np.zeros(len(self._limit))
        multipliers[hard] = (loads.penalty * (loads.flow - loads.shifted_limit).clip(0))[hard]
        return {"loads": loads.flow, "multipliers": multipliers}

    def resume(self, flow: Floats, multipliers: Floats) -> None:
        """Begin with penalised costs that are exact at an earlier run's flows and prices."""
        loads, hard = self.loads, self._hard
        near = np.flatnonzero((flow > loads.threshold) & (flow < (1 - 1e-6) * self._limit))
        loads.threshold[near] = (flow[near] + self._limit[near]) / 2
        loads.shifted_limit[hard] = self._limit[hard] - multipliers[hard] / loads.penalty[hard]

    def value(self, flow: Floats) -> float:
        """The sum of the penalised costs, where there are only poles and no hard limits."""
        exact = np.minimum(flow.clip(0), self.loads.threshold)
        total, past = self._costs.value(exact).sum(), flow.clip(0) - exact
        if past.any():
            total += past @ (self._costs.marginal(exact) + past * self._costs.curvature(exact) / 2)
        return float(total)

    def bent(self) -> Ints:
        """The links whose price is not their true marginal cost."""
        loads = self.loads
        return np.flatnonzero(loads.flow > np.minimum(loads.threshold, loads.shifted_limit))

    def response(self) -> Floats:
        """The flow within each link's limit that minimises f(x) - price * x, for the true f."""
        loads, links = self.loads, self.bent()
        high = np.minimum(self._limit[links], (1 - 1e-14) * self._pole[links])
        low = np.minimum(np.minimum(loads.flow[links], loads.threshold[links]), high)
        flow = loads.flow.copy()
        flow[links] = flows_at_prices(loads.marginals, links, loads.price[links], low, high)
        return flow

    def stake(self) -> float:
        """What it would cost, to first order, to tighten every hard limit by its own size."""
        loads, hard = self.loads, self._hard
        excess = (loads.flow - loads.shifted_limit)[hard].clip(0)
        return float((loads.penalty[hard] * excess) @ self._scale)

    def mismatch(self, response: Floats) -> float:
        """How far the penalised costs are from the true costs, in units of cost."""
        return float(np.abs(self.loads.price * (self.loads.flow - response)).sum())

    def tighten(self, response: Floats) -> None:
        """Update the penalised costs, once the flows are near enough to their optimum."""
        loads = self.loads
        past = np.flatnonzero(loads.flow > loads.threshold)
        limit = self._limit[past]
        slack = np.maximum((limit - response[past]) / 2, (limit - loads.threshold[past]) / 4)
        loads.threshold[past] = limit - np.maximum(slack, POLE_MARGIN * limit)

        hard = self._hard
        flow, limit, penalty = loads.flow[hard], self._limit[hard], loads.penalty[hard]
        multiplier = penalty * np.maximum(flow - loads.shifted_limit[hard], 0)
        violation = np.where(multiplier > 0, np.abs(flow - limit) / self._scale, 0)
        slow = violation > np.maximum(self._violation / 4, FEASIBILITY)
        slow &= violation > 0.1 * violation.max(initial=0)
        self._violation = np.where(violation > 0, violation, np.inf)
        # A penalty must also outweigh the cost's own curvature, or its multiplier would crawl.
        own = loads.curvature[hard] - np.where(multiplier > 0, penalty, 0)
        penalty = np.where(slow, 3 * np.maximum(penalty, own), penalty)
        loads.penalty[hard] = penalty
        loads.shifted_limit[hard] = limit - multiplier / penalty
        reprice(loads)
