"""The most demand that can be served, as routing at least cost.

Every origin gets a link to a new hub, and the hub one to every destination. That bypass has no
limit and costs 1, so the least cost is the demand that is left unserved. The real links cost a
trace, which keeps paths from wandering.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, offsets
from manyflow.costs.link_costs import LinkCosts
from manyflow.decomposition.path_newton.utilisation import lengths
from manyflow.graph.paths import Paths, least_along, link_flows
from manyflow.instances.network import Network
from manyflow.program.routing import Routing

_TRACE = 1e-3  # Of the gap: the most that a path of real links may cost.


class Bypassed:
    def __init__(self, real: Routing, gap: float) -> None:
        network, demand, links = real.network, real.demand, real.network.link_count
        self._real, self._trace = real, _TRACE * gap
        origins, onto = np.unique(demand.origin, return_inverse=True)
        destinations, off = np.unique(demand.destination, return_inverse=True)
        hub, count = network.node_count, len(origins) + len(destinations)
        extended = Network(
            names=np.arange(hub + 1),
            tail=np.r_[network.tail, origins, np.full(len(destinations), hub)].astype(np.int32),
            head=np.r_[network.head, np.full(len(origins), hub), destinations].astype(np.int32),
            columns={},
            closed=np.append(network.closed, False),
            source=network.source,
            closed_links=None
            if network.closed_links is None
            else np.r_[network.closed_links, np.zeros(count, bool)],
        )
        if demand.allowed is not None:
            bypasses = links + np.c_[onto, len(origins) + off].ravel()
            allowed = demand.allowed.with_one_more(2 * np.arange(len(demand) + 1), bypasses)
            demand = replace(demand, allowed=allowed)
        self._cost = self._trace * lengths(real)
        unit_cost = np.r_[self._cost, np.zeros(len(origins)), np.ones(len(destinations))]
        costs = LinkCosts.linear(unit_cost, np.r_[real.limit[:links], np.full(count, np.inf)])
        side = real.side
        if side is not None:
            unused = sparse.csr_array((len(side.upper), count))
            side = replace(side, matrix=sparse.hstack([side.matrix, unused], format="csr"))
        self.routing = Routing(extended, demand, costs, side, offset=-float(demand.amount.sum()))
        """Its optimum is minus the most that can be served, but for the traces."""

    def bound(self, with_traces: float) -> float:
        return with_traces / (1 - self._trace)

    def prices(self, with_traces: Floats) -> Floats:
        return np.maximum(with_traces[: len(self._cost)] - self._cost, 0)

    def served(self, paths: Paths) -> tuple[Paths, Floats]:
        """The paths on real links and what they serve. Any that are overloaded are cut back."""
        real, links = self._real, len(self._cost)
        room = np.zeros(self.routing.network.link_count)
        room[:links] = 1.0
        flow = paths.flow * least_along(paths, room)
        loads = real.loads(link_flows(paths._replace(flow=flow), len(room))[:links])
        if not real.admits(loads):
            overload = np.divide(loads, real.limit, out=0 * loads, where=loads > real.limit)
            room[:links] = 1 / np.maximum(real.link_prices(overload), 1)
            flow *= least_along(paths, room)
        kept = flow > 0
        paths = paths._replace(
            first_path=offsets(kept)[paths.first_path].astype(np.uint32),
            start=paths.start[kept],
            stop=paths.stop[kept],
            signature=paths.signature[kept],
            flow=flow[kept],
        )
        served = np.bincount(paths.pair, paths.flow, len(real.demand)).astype(float)
        return paths, np.minimum(served, real.demand.amount)
