"""How a function of an equilibrium's loads moves with the data, by one adjoint solve.

While the same paths stay in use, their costs stay equal. With D the swaps among them and H the
curvature of the resources, a change dp of the marginal costs moves the loads by -P dp, where

    P = D' pseudoinverse(D H D') D.

P is symmetric, so the response v = P g gives every derivative of a function whose gradient is g. A
limit that binds counts as a very steep cost.
"""

from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.path_newton.newton_step import conjugate_gradients
from manyflow.decomposition.path_newton.swaps import find_swaps
from manyflow.graph.paths import link_flows
from manyflow.search.result import Result

_USED = 1e-9  # Of its pair's demand: the least flow of a path that is in use.
_FLAT, _STEEP = 1e-9, 1e7  # Of the usual curvature.
_DAMPING = 1e-11  # Of the diagonal.
_TOLERANCE, _MOST_ITERATIONS = 1e-14, 3000  # On the squared residual.


class Sensitivity(NamedTuple):
    """The derivatives of one function of the loads."""

    price: Floats
    """By a constant that is added to each resource's marginal cost."""
    limit: Floats
    """By each resource's limit."""
    demand: Floats
    """By each routed pair's demand."""


class Adjoint:
    """Of a result of the engine for routing, which still has its paths."""

    def __init__(self, result: Result) -> None:
        assert result.basis is not None
        self._routing, self._paths = routing, paths = result.basis.routing, result.basis.paths
        links, costs = routing.network.link_count, routing.costs
        self.loads = loads = routing.loads(link_flows(paths, links))
        swaps, members = find_swaps(paths, links, map)
        self._swaps = swaps.over(routing.usage)
        is_used = paths.flow > _USED * routing.demand.amount[paths.pair]
        is_free = is_used[members.source] & is_used[members.target]
        self._free = np.unique(members.swap[is_free]).astype(np.uint32)
        self._matrix = self._swaps.matrix(len(loads))[self._free]

        costed, curvature = loads[: len(costs.limit)], np.zeros(len(loads))
        usual = float(np.abs(costs.marginal(costed)) @ costed / (costed @ costed or 1.0)) or 1.0
        curvature[: len(costed)] = np.nan_to_num(costs.curvature(costed), posinf=_STEEP * usual)
        self._binds = result.memory.get("multipliers", 0 * loads) > 0
        self._curvature = np.where(self._binds, _STEEP * usual, curvature.clip(_FLAT * usual))

    def __call__(self, gradient: Floats, with_demand: bool = True) -> Sensitivity:
        """`gradient` is by the loads of the resources that have a cost."""
        gradient = np.r_[gradient, np.zeros(len(self.loads) - len(gradient))]
        matrix, curvature = self._matrix, self._curvature
        response = np.zeros(len(gradient))
        if (residual := matrix @ gradient).any():
            damping = _DAMPING * (matrix.power(2) @ np.where(self._binds, 0, curvature))
            limits = _TOLERANCE, _MOST_ITERATIONS
            shifts = conjugate_gradients(
                self._swaps, self._free, curvature, damping, residual, *limits
            )
            response = shifts @ matrix
        resisted = curvature * response
        demand = self._along_paths(gradient - resisted) if with_demand else np.zeros(0)
        return Sensitivity(-response, np.where(self._binds, resisted, 0), demand)

    def _along_paths(self, values: Floats) -> Floats:
        """Each pair's mean sum of the resources' values over its paths."""
        routing = self._routing
        found = self._paths.flows(routing.demand)
        sums = np.add.reduceat(routing.link_prices(values)[found.links], found.first_link[:-1])
        pairs = len(routing.demand)
        return np.bincount(found.commodity, found.flow * sums, pairs) / routing.demand.amount
