"""Any commodities as plain routing.

Each class has its own copy of the network, on which a link has the class's cost and bound. The
copies of a link share one resource, which has the link's cost. A commodity with several sources
starts at a node of its own, which feeds each source up to its supply. A pair whose demand may go
unserved ends at a node of its own, which it can also reach by a bypass: Gartner's excess-demand
form.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, offsets, selection_matrix
from manyflow.costs.link_costs import LinkCosts
from manyflow.graph.bars import Bars
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.network import Demand, Network
from manyflow.program.commodities import Commodities
from manyflow.program.obstacle import Cause, refusal
from manyflow.program.reduction import Reduction
from manyflow.program.routing import Routing, SharedLinks, SideRows
from manyflow.program.solution import Solution

if TYPE_CHECKING:
    from manyflow.graph.paths import Paths


class Bypasses(NamedTuple):
    """Further links, each from a commodity's origin to a node, in that commodity's class."""

    commodity: Ints = np.zeros(0, int)
    node: Ints = np.zeros(0, int)


def routing_over(
    commodities: Commodities,
    costs: LinkCosts,
    offset: float = 0.0,
    side: SideRows | None = None,
    reductions: tuple[Reduction, ...] = (),
) -> Routing:
    """`costs` and `side` are over the demand that is left unserved, if any, and then the links."""
    if commodities.are_plain:
        demand = commodities.demand
        bars = _bars(commodities, demand, dict(commodities.barred))
        return Routing(
            commodities.network, demand, costs, side, bars, offset, reductions=reductions
        )
    layers = Layers(commodities, Bypasses(), side)
    return replace(layers.routing(costs), offset=offset, reductions=(*reductions, layers))


def _bars(commodities: Commodities, demand: Demand, barred: dict[int, Ints]) -> Bars | None:
    return Bars.of(demand, commodities.of_pair[commodities.routed], barred) if barred else None


class Layers:
    """The reduction of classes, supplies and elastic demand to one plain network.

    Its links are the copies, added bypasses, feeds, and elastic pairs' last links and bypasses.
    """

    def __init__(
        self, commodities: Commodities, added: Bypasses, side: SideRows | None = None
    ) -> None:
        """`side` is over the demand that is left unserved, if any, and then the user's links."""
        self.commodities, network, pairs = commodities, commodities.network, commodities.pairs
        self._side = side
        if pairs.allowed is not None:  # Those are on the links, and not on their copies.
            raise refusal(Cause.STRUCTURE, "commodity", "each {} has allowed paths and more")
        # Traffic enters a closed zone at a second node, which no copy of a link leaves.
        size = network.node_count + int(network.closed.sum())
        entry = np.arange(network.node_count)
        entry[network.closed] = np.arange(network.node_count, size)
        self._size, self._entry = size, entry
        self.usable = (commodities.bound > 0) & np.isin(range(network.link_count), network.usable)
        layer, self.original = np.nonzero(self.usable)
        tails: list[Ints] = [size * layer + network.tail[self.original]]
        heads: list[Ints] = [size * layer + entry[network.head[self.original]]]
        layer = commodities.class_of[commodities.of_pair].astype(int)
        origin, destination = size * layer + pairs.origin, size * layer + entry[pairs.destination]
        nodes, self.fed = size * len(self.usable), np.zeros(0)

        added_tails, added_heads = self._ends(added.commodity, added.node)
        tails.append(added_tails)
        heads.append(added_heads)
        self.added = len(self.original) + np.arange(len(added.node))

        if (supply := commodities.supply) is not None:
            several = np.count_nonzero(supply > 0, axis=1) > 1
            commodity, source = np.nonzero((supply > 0) & several[:, None])
            tails.append(nodes + commodity)
            heads.append(size * commodity + source)
            origin = np.where(several[layer], nodes + layer, origin)
            nodes, self.fed = nodes + len(supply), supply[commodity, source]

        unserved = commodities.unserved
        self.elastic = np.zeros(0, int) if unserved is None else unserved.links
        ends = nodes + np.arange(len(self.elastic))
        tails += [destination[self.elastic], origin[self.elastic]]
        heads += [ends, ends]
        destination[self.elastic] = ends

        names = np.arange(nodes + len(ends))
        tail, head = (np.concatenate(parts).astype(np.int32) for parts in (tails, heads))
        self.network = Network(names, tail, head, {}, np.zeros(len(names), bool), network.source)
        layered = Demand(origin.astype(np.int32), destination.astype(np.int32), pairs.amount)
        self.demand = layered.take(commodities.routed)
        self.first_bypass = len(tail) - len(ends)

    def _ends(self, commodity: Ints, node: Ints) -> tuple[Ints, Ints]:
        """Each commodity's origin and a node, in its copy of the network."""
        commodities = self.commodities
        first = self._size * commodities.class_of[commodity].astype(int)
        origin = commodities.pairs.origin[commodities.first_pair[commodity]]
        return first + origin, first + self._entry[node]

    def distances(self, commodity: Ints, node: Ints, price: Floats) -> Floats:
        """From each commodity's origin to a node. The commodities are in order."""
        from manyflow.graph.shortest_paths import ShortestPaths

        origin, end = (nodes.astype(np.int32) for nodes in self._ends(commodity, node))
        return ShortestPaths(self.network, Demand(origin, end, np.ones(len(end)))).distances(price)

    def routing(self, costs: LinkCosts) -> Routing:
        commodities, first, count = self.commodities, self.first_bypass, self.network.link_count
        unit_cost, capacity = np.zeros(first), np.full(first, np.inf)
        unit_cost[: len(self.original)] = commodities.cost[self.usable]
        bounds = np.r_[commodities.bound[self.usable], np.full(len(self.added), np.inf), self.fed]
        capacity[: len(bounds)] = bounds
        costs = LinkCosts.linear(unit_cost, capacity).followed_by(costs)

        originals = np.r_[self.original, np.full(count - len(self.original), -1)]
        copies = selection_matrix(originals, commodities.network.link_count)
        shared = SharedLinks(commodities.network, commodities.demand, copies)
        if (side := self._side) is not None:
            bypasses = sparse.eye_array(count, format="csr")[:, first:]
            usage = sparse.hstack([bypasses, shared.usage])
            side = replace(side, matrix=sparse.csr_array(side.matrix @ usage.T))
        copy = np.cumsum(self.usable).reshape(self.usable.shape) - 1
        barred = {
            k: copy[commodities.class_of[k], links] for k, links in commodities.barred.items()
        }
        bars = _bars(commodities, self.demand, barred)
        return Routing(self.network, self.demand, costs, side, bars, shared=shared)

    def invert(self, solution: Solution) -> Solution:
        if solution.flow is None or solution.paths is None:
            return Solution()
        flows = np.zeros(self.usable.shape)
        flows[self.usable] = solution.flow[: len(self.original)]
        served = self.commodities.pairs.amount.copy()
        served[self.elastic] -= solution.flow[self.first_bypass :]
        prices = multipliers = None
        if solution.multipliers is not None:
            links = self.commodities.network.link_count
            prices, multipliers = np.split(solution.multipliers, [links])
            if self._side is not None:
                prices = prices + (multipliers @ self._side.matrix)[len(self.elastic) :]
        return Solution(
            flow=flows.sum(axis=0),
            excess=solution.excess,
            prices=prices,
            multipliers=multipliers,
            demand=served,
            by_commodity=flows,
            split=partial(self._path_flows, solution.paths),
        )

    def _path_flows(self, paths: Paths) -> PathFlows:
        """On the user's links, and without the bypasses."""
        found, network = paths.flows(self.demand), self.commodities.network
        is_copy = found.links < len(self.original)
        lengths = np.diff(offsets(is_copy)[found.first_link])
        travels, links = lengths > 0, self.original[found.links[is_copy]].astype(np.int32)
        first_link = offsets(lengths[travels])
        return PathFlows(
            commodity=self.commodities.routed[found.commodity[travels]],
            origin=network.tail[links[first_link[:-1]]],
            destination=network.head[links[first_link[1:] - 1]],
            flow=found.flow[travels],
            first_link=first_link,
            links=links,
        )
