"""The dual of linear routing in which each origin's pricer is a least-cost flow.

Many sources, or a commodity's own bounds, are limits on links that only one origin can use.
Shortest paths would need a multiplier for each of them. A least-cost flow meets them by itself, so
only the shared limits are dualised.
"""

from copy import deepcopy
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, offsets
from manyflow.decomposition.lagrangian.dual import Legend, Pieces
from manyflow.decomposition.routing.infeasibility import find_overload
from manyflow.graph.loads import CONSTANT, Marginals
from manyflow.graph.network_simplex import Bases, Transshipment
from manyflow.graph.path_flows import PathFlows, decompose
from manyflow.graph.paths import NewPaths, Paths, link_flows
from manyflow.graph.shortest_paths import ShortestPaths
from manyflow.instances.reach import Reach
from manyflow.program.routing import Routing
from manyflow.program.solution import Infeasible, Overload, Solution
from manyflow.search.tracker import Tracker
from manyflow.tolerances import FEASIBILITY

_NEARLY = 3
FEW_SOURCES = 4
"""For each commodity. Up to so many, shortest paths with a multiplier for each are as fast."""


class FlowDual:
    """A piece's `primal` is its flow on the arcs, which are each origin's links in turn."""

    def __init__(self, routing: Routing, tracker: Tracker) -> None:
        self.routing, self._tracker, demand = routing, tracker, routing.demand
        reach, runs = Reach(routing.network), pairwise(demand.first_pair)
        links = [reach.links(demand.origin[a], demand.destination[a:b]) for a, b in runs]
        self._link, self._first = np.concatenate(links), offsets(list(map(len, links)))
        self._bases = Bases.of([self._block(k, own) for k, own in enumerate(links)])
        self._real, count = self._bases.real_arcs(), routing.network.link_count
        usage, resources = routing.usage_matrix(), len(routing.limit)
        unit_cost = routing.costs.marginal(np.zeros(len(routing.costs.limit)))
        self._unit_cost = np.pad(unit_cost, (0, resources - len(unit_cost)))
        self._base = routing.link_prices(self._unit_cost)
        is_own = np.pad(np.bincount(self._link, minlength=count) < 2, (0, resources - count))
        self.resources = np.flatnonzero(np.isfinite(routing.limit) & ~is_own)
        """The resource of each multiplier."""
        self._usage = usage[:, self.resources]
        self._arc_usage = self._usage[self._link]

        self.components, self.constant = len(links), routing.offset
        self.linear, self.sizes = -routing.limit[self.resources], routing.scale[self.resources]
        self.lower, self.start = np.zeros((2, len(self.resources)))
        self.cost_size = demand.total / len(links) * float(self._base.mean()) or 1.0
        self._offered_at = 0.0

    def _block(self, origin: int, links: Ints) -> Transshipment:
        network, (nodes, supply) = self.routing.network, self._supplies(origin)
        ends = np.r_[network.tail[links], network.head[links], nodes]
        tail, head, nodes = np.split(
            np.unique(ends, return_inverse=True)[1], [len(links), 2 * len(links)]
        )
        net = np.zeros(np.r_[tail, head, nodes].max() + 1)
        np.add.at(net, nodes, supply)
        return Transshipment(tail, head, np.minimum(self.routing.limit[links], supply[0]), net)

    def _supplies(self, origin: int) -> tuple[Ints, Floats]:
        demand = self.routing.demand
        pairs = slice(*demand.first_pair[origin : origin + 2])
        nodes = np.r_[demand.origin[pairs.start], demand.destination[pairs]]
        return nodes, np.r_[demand.amount[pairs].sum(), -demand.amount[pairs]]

    def resume(self, prices: Floats | None) -> bool:
        """Start from an earlier result's prices, if those are of as many links."""
        routing, lifted = self.routing, np.zeros(len(self._unit_cost))
        links = np.arange(len(self._base) if routing.shared else 0, len(routing.costs.limit))
        if prices is None or len(prices) != len(links):
            return False
        lifted[links] = np.nan_to_num(prices - self._unit_cost[links], posinf=0).clip(0)
        self.start = lifted[self.resources]
        return True

    def _prices(self, u: Floats) -> Floats:
        return self._base + self._usage @ u

    def legend(self) -> Legend:
        return Legend(self._base, self._usage)

    def evaluate(self, u: Floats) -> tuple[float, Pieces]:
        bases, cost = self._bases, np.empty(len(self._bases.flow))
        cost[self._real] = self._prices(u)[self._link]
        least = bases.solve(cost, self._tracker.threaded)
        flow = bases.flow[self._real]
        if bases.flow.sum() - flow.sum() > FEASIBILITY * self.routing.demand.total:
            raise Infeasible("a commodity cannot be routed within its own supplies and bounds")
        used = np.flatnonzero(flow)
        entries = flow[used], used, np.searchsorted(used, self._first)
        flows = sparse.csr_array(entries, (self.components, len(flow)))
        own = flows @ self._base[self._link], flows @ self._arc_usage
        value = self.constant + float(self.linear @ u) + least
        return value, Pieces(np.arange(self.components), *own, flows)

    def _flow(self, primal: Floats) -> Floats:
        return np.bincount(self._link, primal.clip(0), len(self._base)).astype(float)

    def recover(self, primal: Floats) -> tuple[float, Solution] | None:
        """Finding a flow's paths takes as long as many iterations. So that waits for a flow that
        may end the run, or until the run has taken twice as long."""
        routing, tracker, flow = self.routing, self._tracker, self._flow(primal)
        cost = self.constant + float(self._base @ flow)
        is_final = cost - tracker.bound <= _NEARLY * tracker.settings.gap * abs(cost)
        is_due = is_final or tracker.status or tracker.seconds > 2 * self._offered_at
        if not (is_due and routing.admits(routing.loads(flow))):
            return None
        paths, self._offered_at = self._paths(primal), tracker.seconds
        flow = link_flows(paths, len(flow))
        return self.constant + float(self._base @ flow), Solution(flow, paths)

    def _paths(self, primal: Floats) -> Paths:
        network, demand, found = self.routing.network, self.routing.demand, []
        for origin, first in enumerate(demand.first_pair[:-1].tolist()):
            arcs = self._first[origin] + np.flatnonzero(
                primal[slice(*self._first[origin : origin + 2])] > 0
            )
            flow = dict(zip(self._link[arcs].tolist(), primal[arcs].tolist(), strict=True))
            nodes, supply = (own.tolist() for own in self._supplies(origin))
            pair = {node: first + place for place, node in enumerate(nodes[1:])}
            for links, amount in decompose(network, flow, dict(zip(nodes, supply, strict=True))):
                found.append((pair[network.head[links[-1]]], links, amount))
        paths = PathFlows.of(network, found)
        new = NewPaths.of(paths.commodity, paths.first_link, paths.links, network.link_count)
        return new.with_flows(np.arange(len(paths.flow)), paths.flow, len(demand))

    def _multipliers(self, u: Floats) -> Floats:
        return np.bincount(self.resources, u, len(self.routing.limit)).astype(float)

    def priced(self, solution: Solution, u: Floats) -> Solution:
        beyond_links = (self._unit_cost + self._multipliers(u))[self.routing.network.link_count :]
        return replace(solution, prices=self._prices(u), multipliers=beyond_links)

    def refutes(self, u: Floats, primal: Floats) -> Overload | str | None:
        """If even the cheapest flows at the prices u alone pay more than all capacity is worth."""
        cost = np.empty(len(self._bases.flow))
        cost[self._real] = self._arc_usage @ u
        least = deepcopy(self._bases).solve(cost)
        if least <= -(self.linear @ u) + FEASIBILITY * (self.sizes @ u):
            return None
        routing = self.routing
        paths, loads = ShortestPaths(routing.network, routing.demand), self._flow(primal)
        proof = find_overload(routing, paths.least, routing.loads(loads), self._multipliers(u))
        return proof or "the demand does not fit the shared capacities within its own bounds"


def suits_flows(routing: Routing) -> bool:
    """Whether commodities have links or several sources of their own, under linear costs and
    prices from zero."""
    network, costs, demand = routing.network, routing.costs, routing.demand
    if demand.allowed is not None or routing.bars is not None or not len(demand):
        return False
    is_linear = (Marginals.of(costs).form == CONSTANT).all()
    if not is_linear or (costs.marginal(np.zeros(len(costs.limit))) < 0).any():
        return False
    if (routing.limit < 0).any() or (routing.side and (routing.side.matrix.data < 0).any()):
        return False
    is_feed = ~np.isin(network.tail, network.head) & np.isfinite(routing.limit[: len(network.tail)])
    has_many = int(is_feed.sum()) > FEW_SOURCES * (len(demand.first_pair) - 1)
    return routing.shared is not None or has_many
