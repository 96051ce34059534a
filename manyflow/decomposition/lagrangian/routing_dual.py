"""The dual of routing, in which the rows `flow = load` and the side rows have prices.

A link's price is its marginal cost at zero flow plus a multiplier u >= 0, since a lower price never
raises the dual. What remains is shortest paths, and each link's conjugate min f(y) - price * y. A
link with a constant marginal cost needs no component of its own: its conjugate is -u * capacity,
and without a capacity it has no multiplier.

The alternating linearization method has a second subproblem, which is solved link by link.
With the paths' model linearised at the flow x, and g the link's marginal cost above that at zero
flow, the link's part is to find the flow z at which

    g(z) = u(z),    where u(z) = centre + t * (x - z).

Below zero flow g is continued as 0, so z may be negative while u stays at its bound.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.lagrangian.dual import Legend, Pieces
from manyflow.decomposition.routing.infeasibility import find_overload
from manyflow.decomposition.routing.path_pieces import PathPieces
from manyflow.decomposition.sizes import row_sizes
from manyflow.graph.compiling import kernel
from manyflow.graph.loads import CONSTANT, Marginals, flow_at_price, flows_at_prices, marginal
from manyflow.program.routing import Routing
from manyflow.program.solution import Overload, Solution

_ACCURACY = 1e-3  # The paper's kappa_N.


@kernel
def link_steps(
    table: Marginals, links: Ints, most: Floats, centre: Floats, t: float, x: Floats, z: Floats
) -> Floats:
    """Newton's method from the last z, within a bracket, until z is accurate enough.

    The conjugate's linearisation at z errs at u by at most (u - g(z)) * (y - z), where y is the
    flow at price u. That must be small beside t * (x - z) ** 2, the least predicted gain.
    """
    result = np.empty(len(links))
    for i, link in enumerate(links):
        base, free = marginal(table, link, 0.0)[0], x[i] + centre[i] / t
        low, high = 0.0, min(free, most[i])
        if free <= 0:
            result[i] = free
            continue
        flow = z[i] if low < z[i] < high else high / 2
        for _ in range(100):
            first, second = marginal(table, link, flow)
            price = base + t * (free - flow)
            error = (price - first) * (flow_at_price(table, link, price, 0.0, most[i]) - flow)
            if error <= _ACCURACY * t * (x[i] - flow) ** 2:
                break
            low, high = (flow, high) if first < price else (low, flow)
            step = flow + (price - first) / (second + t)
            if abs(step - flow) <= 1e-15 * flow:
                break
            flow = step if low < step < high else (low + high) / 2
        result[i] = flow
    return result


class RoutingDual:
    """The components are the paths', then the curved links', or one for all of those."""

    def __init__(self, routing: Routing, paths: PathPieces, split_links: bool = True) -> None:
        self.routing, self.paths, self.costs = routing, paths, routing.costs
        self._links = links = routing.network.link_count
        self.marginals = Marginals.of(self.costs, spare=len(routing.limit) - links)
        is_curved = self.marginals.form != CONSTANT
        self.resources = np.flatnonzero(is_curved | np.isfinite(routing.limit))
        """The resource of each multiplier."""
        self.curved = np.flatnonzero(is_curved)
        self._curved_at = np.searchsorted(self.resources, self.curved)
        self.base = self.costs.marginal(np.zeros(links))
        # No link carries more than all of the demand, which keeps every conjugate finite.
        most = np.minimum(routing.limit, (1 - 1e-14) * routing.pole)
        self.most = np.minimum(most, 2 * routing.demand.total)[self.curved]
        self._usage = routing.usage_matrix()[:, self.resources]
        self.has_pole = np.isfinite(routing.pole[self.curved])

        self.oracle_components = paths.components
        self.splits_links = split_links or not len(self.curved)
        self.components = paths.components + (len(self.curved) if self.splits_links else 1)
        self.constant = routing.offset
        self.linear = np.where(is_curved, 0, -routing.limit)[self.resources]
        self.lower = np.zeros(len(self.resources))
        flow = routing.demand.total / max(paths.components, 1) or 1.0
        every = np.ones(links, bool)
        self.sizes = row_sizes(sparse.csr_array(self._usage.T), np.full(links, flow), every)
        self.cost_size = flow * float(np.abs(self.base).mean()) or 1.0
        quarter = np.where(np.isfinite(routing.pole), routing.limit / 4, 0)[:links]
        self.start = np.r_[
            self.costs.marginal(quarter) - self.base, np.zeros(len(routing.limit) - links)
        ][self.resources]

    def prices(self, u: Floats) -> Floats:
        return self.base + self._usage @ u

    def legend(self) -> Legend:
        return Legend(self.base, self._usage)

    def curvatures(self, flow: Floats) -> Floats:
        whole = np.zeros(self._links)
        whole[self.curved] = flow
        return self.costs.curvature(whole)[self.curved]

    def proximal_response(self, centre: Floats, t: float, x: Floats, z: Floats) -> Floats:
        return link_steps(self.marginals, self.curved, self.most, centre, t, x, z)

    def values(self, flow: Floats) -> Floats:
        """The cost of each curved link above its tangent at zero, which continues it below zero."""
        whole = np.zeros(self._links)
        whole[self.curved] = np.maximum(flow, 0)
        return (self.costs.value(whole) - self.base * whole)[self.curved]

    def response(self, u: Floats) -> Floats:
        """The flow on each curved link that attains its conjugate."""
        price = self.base[self.curved] + u[self._curved_at]
        return flows_at_prices(self.marginals, self.curved, price, 0 * price, self.most)

    def oracle_pieces(self, u: Floats) -> tuple[float, Pieces]:
        cost, flows, primal = self.paths.load(self.prices(u))
        return cost, self.pieces_of(flows, primal)

    def pieces_of(self, flows: sparse.csr_array, primal: sparse.csr_array) -> Pieces:
        return Pieces(np.arange(flows.shape[0]), flows @ self.base, flows @ self._usage, primal)

    def conjugates(self, u: Floats) -> float:
        """All of the dual but its shortest paths."""
        flow = self.response(u)
        return self.constant + float(
            (self.values(flow) - u[self._curved_at] * flow).sum() + (self.linear * u).sum()
        )

    def link_pieces(self, flow: Floats) -> Pieces:
        count = len(self.curved)
        slope = sparse.csr_array(
            (-flow, self._curved_at, np.arange(count + 1)), (count, len(self.lower))
        )
        pieces = Pieces(np.arange(count), self.values(flow), slope, sparse.csr_array((count, 1)))
        pieces = pieces if self.splits_links else pieces.summed()
        return pieces._replace(owner=pieces.owner + self.paths.components)

    def evaluate(self, u: Floats) -> tuple[float, Pieces]:
        cost, on_paths = self.oracle_pieces(u)
        on_links = self.link_pieces(self.response(u))
        value = self.constant + self.linear @ u + cost + on_links.at(u).sum()
        return float(value), Pieces.join([on_paths, on_links])

    def recover(self, primal: Floats) -> tuple[float, Solution] | None:
        flow, paths = self.paths.unpack(primal)
        flow = np.maximum(flow, 0)
        if not self.routing.admits(self.routing.loads(flow)):
            return None
        return self.constant + float(self.costs.value(flow).sum()), Solution(flow, paths)

    def priced(self, solution: Solution, u: Floats) -> Solution:
        multipliers = u[self.resources >= self._links]
        return replace(solution, prices=self.prices(u), multipliers=multipliers)

    def refutes(self, u: Floats, primal: Floats) -> Overload | None:
        multipliers = np.zeros(len(self.routing.limit))
        multipliers[self.resources] = u
        loads = self.routing.loads(primal[: self._links])
        return find_overload(self.routing, self.paths.oracle.least, loads, multipliers)
