"""Shortest paths as pieces of a dual: one for each pair, one for each origin, or one in all."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.errors import choose
from manyflow.graph.paths import NewPaths, PathPool, Paths
from manyflow.graph.shortest_paths import PathOracle
from manyflow.program.routing import Routing
from manyflow.program.solution import Infeasible

_MOST_PAIRS = 25_000


class Loading(NamedTuple):
    cost: float
    flows: sparse.csr_array
    """Components by links."""
    primal: sparse.csr_array
    """Components by links and then, if they are kept, by paths."""


class PathPieces:
    """`keep_paths` is for a model, whose commodities need values. A problem needs only links,
    unless the audit must see that its paths are allowed."""

    def __init__(self, routing: Routing, oracle: PathOracle, cuts: str, keep_paths: bool) -> None:
        self.routing, self.oracle, demand = routing, oracle, routing.demand
        self.keep_paths = keep_paths or demand.allowed is not None
        each, origins = np.arange(len(demand) + 1), demand.first_pair
        groupings = {"commodity": each, "origin": origins, "aggregated": each[[0, -1]]}
        groupings["auto"] = each if len(demand) <= _MOST_PAIRS else origins
        first = choose(groupings, cuts, "cuts")
        self.components = len(first) - 1
        if self.components > 1:
            oracle.forgo_loads()
        self._sum = sparse.csr_array(
            (demand.amount, each[:-1], first), (self.components, len(demand))
        )
        self.first, self.owner = first, np.repeat(np.arange(self.components), np.diff(first))
        """Each component's first pair, and each pair's component."""
        self._links = routing.network.link_count
        self.pool = PathPool()

    def load(self, prices: Floats) -> Loading:
        if self.components == 1 and not self.keep_paths:
            distance, flow = self.oracle.loads(prices)
            flows = primal = sparse.csr_array(flow[None])
        else:
            distance, new = self.oracle.paths(prices)
            if np.isinf(distance).any():
                raise Infeasible(self.routing.cut_off(np.isinf(distance)))
            parts = (np.ones(len(new.links)), new.links.astype(np.int32), new.first_link)
            if self.components == 1:  # Rounded as above, so that keeping paths changes nothing.
                flows = primal = sparse.csr_array(self.oracle.tree_flows()[None])
            else:
                flows = primal = self._sum @ sparse.csr_array(parts, (len(distance), self._links))
            if self.keep_paths:
                amounts = (self._sum.data, self.pool.add(new), self._sum.indptr)
                on_paths = sparse.csr_array(amounts, (self.components, len(self.pool)))
                primal = sparse.hstack([flows, on_paths], format="csr")
        return Loading(float((distance * self.routing.demand.amount).sum()), flows, primal)

    def carrying(self, paths: Paths) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The `flows` and `primal` of some flow on paths."""
        pair, count = paths.pair, len(paths.flow)
        shares = sparse.csr_array(
            (paths.flow, (self.owner[pair], np.arange(count))), (self.components, count)
        )
        return self.rows(shares, paths.without_flows(np.arange(count)))

    def rows(
        self, shares: sparse.csr_array, paths: NewPaths
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The `flows` and `primal` of pieces that put these amounts on these paths."""
        parts = (np.ones(len(paths.links)), paths.links.astype(np.int32), paths.first_link)
        flows = shares @ sparse.csr_array(parts, (len(paths.pair), self._links))
        if not self.keep_paths:
            return flows, flows
        parts = (shares.data, self.pool.add(paths)[shares.indices], shares.indptr)
        on_paths = sparse.csr_array(parts, (shares.shape[0], len(self.pool)))
        return flows, sparse.hstack([flows, on_paths], format="csr")

    def unpack(self, primal: Floats) -> tuple[Floats, Paths | None]:
        """The link flows and the paths of a combination of `Loading.primal`."""
        if not self.keep_paths:
            return primal[: self._links], None
        paths = self.pool.with_flows(primal[self._links :], self._sum.shape[1])
        return primal[: self._links], paths
