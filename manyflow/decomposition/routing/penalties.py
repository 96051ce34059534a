"""Capacities without a feasible start: quadratic extensions, and the method of multipliers."""

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.graph.loads import CONSTANT, Loads, Marginals, flows_at_prices, reprice
from manyflow.program.routing import Routing
from manyflow.tolerances import FEASIBILITY, POLE_MARGIN

_LEAST_GROWTH = 3.0


class Multipliers:
    """Each inequality g <= 0 has the augmented Lagrangian term

        max(multiplier + penalty * g, 0) ** 2 / (2 * penalty).

    A penalty grows by at most `most_growth` at a time, and not once the violation is within the
    `tolerance` of the inequality's `size`.
    """

    def __init__(self, size: Floats, tolerance: float, most_growth: float = _LEAST_GROWTH) -> None:
        self.size, self._tolerance, self._most_growth = size, tolerance, most_growth
        self.multiplier, self.penalty, self.margin = np.zeros((3, len(size)))
        """The penalty aims inside by the `margin`, so that a row is met before it has converged."""
        self._violation = np.full(len(size), np.inf)

    def prices(self, excess: Floats) -> Floats:
        """The slope of each term, where g has this value."""
        return np.maximum(self.multiplier + self.penalty * (excess + self.margin), 0)

    def update(self, excess: Floats, curvature: Floats | float = 0.0) -> None:
        """The multipliers become the prices, and a penalty rises where its row is slow to be met.

        It must then outweigh any `curvature` of the cost itself, or its multiplier would crawl.
        """
        self.multiplier = self.prices(excess)
        distance = (np.abs(excess + self.margin) - self.margin).clip(0)
        violation = np.where(self.multiplier > 0, distance / self.size, 0)
        is_slow = violation > np.maximum(self._violation / 4, self._tolerance)
        is_slow &= violation > 0.1 * violation.max(initial=0)
        # With a curvature c behind it, a violation falls to the share c / (c + penalty).
        left = np.minimum(violation / self._violation, 0.99)
        growth = np.clip(10 * left / (1 - left), _LEAST_GROWTH, self._most_growth)
        self.penalty = np.where(is_slow, growth * np.maximum(self.penalty, curvature), self.penalty)
        self._violation = np.where(violation > 0, violation, np.inf)

    def resume(self, multipliers: Floats, penalties: Floats) -> None:
        """Go on from those of an earlier solve."""
        self.multiplier, self.penalty = multipliers, penalties
        self._violation = np.full(len(self.size), np.inf)


class Penalties:
    """Owns the parameters of the penalised costs in `Loads`, which converge to the true ones.

    A cost has a quadratic extension past a threshold, which moves towards the limit until the flow
    is below it, where the cost is exact. A hard limit has one of the `Multipliers`, which the
    kernels see as penalty * (limit - shifted_limit).
    """

    def __init__(self, routing: Routing) -> None:
        self._costs = costs = routing.costs
        self._limit, self._pole = limit, pole = routing.limit, routing.pole
        self._hard = hard = np.flatnonzero(limit < pole)
        self._limits = Multipliers(routing.scale[hard], FEASIBILITY)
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
        self._limits.penalty = price / self._limits.size
        self._write_limits()

    def _write_limits(self) -> None:
        limits, loads, hard = self._limits, self.loads, self._hard
        loads.penalty[hard] = limits.penalty
        loads.shifted_limit[hard] = self._limit[hard] - limits.multiplier / limits.penalty

    @property
    def _excess(self) -> Floats:
        return self.loads.flow[self._hard] - self._limit[self._hard]

    def memory(self) -> dict[str, Floats]:
        """What `resume` takes, unless there are no capacities."""
        if not np.isfinite(self._limit).any():
            return {}
        multipliers = np.zeros(len(self._limit))
        multipliers[self._hard] = self._limits.prices(self._excess)
        return {"loads": self.loads.flow, "multipliers": multipliers}

    def resume(self, flow: Floats, multipliers: Floats) -> None:
        """Begin with penalised costs that are exact at an earlier run's flows and prices."""
        loads, hard = self.loads, self._hard
        near = np.flatnonzero((flow > loads.threshold) & (flow < (1 - 1e-6) * self._limit))
        loads.threshold[near] = (flow[near] + self._limit[near]) / 2
        self._limits.resume(multipliers[hard], self._limits.penalty)
        self._write_limits()

    def value(self, flow: Floats) -> float:
        """The sum of the penalised costs, where there are only poles and no hard limits."""
        exact = np.minimum(flow.clip(0), self.loads.threshold)
        total, past = self._costs.value(exact).sum(), flow.clip(0) - exact
        if past.any():
            total += past @ (self._costs.marginal(exact) + past * self._costs.curvature(exact) / 2)
        return float(total)

    def penalised(self) -> Ints:
        """The links whose price is not their true marginal cost."""
        loads = self.loads
        return np.flatnonzero(loads.flow > np.minimum(loads.threshold, loads.shifted_limit))

    def response(self) -> Floats:
        """The flow within each link's limit that minimises f(x) - price * x, for the true f."""
        loads, links = self.loads, self.penalised()
        high = np.minimum(self._limit[links], (1 - 1e-14) * self._pole[links])
        low = np.minimum(np.minimum(loads.flow[links], loads.threshold[links]), high)
        flow = loads.flow.copy()
        flow[links] = flows_at_prices(loads.marginals, links, loads.price[links], low, high)
        return flow

    def stake(self) -> float:
        """What it would cost, to first order, to tighten every hard limit by its own size."""
        return float(self._limits.prices(self._excess) @ self._limits.size)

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

        limits, excess = self._limits, self._excess
        of_penalty = np.where(limits.prices(excess) > 0, limits.penalty, 0)
        limits.update(excess, curvature=loads.curvature[self._hard] - of_penalty)
        self._write_limits()
        reprice(loads)
