"""What an earlier result is worth to a changed routing problem: its paths, trees and prices."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.errors import InputError, UnsupportedError, notice
from manyflow.graph.path_flows import PathFlows
from manyflow.graph.paths import NewPaths, Paths, link_flows, merge
from manyflow.graph.shortest_paths import PathOracle
from manyflow.instances.assembly import matching
from manyflow.instances.names import positions
from manyflow.instances.network import Demand, Network
from manyflow.program.routing import Routing
from manyflow.search.result import Result


class WarmStart:
    """Links are matched by the names of their ends, and pairs by those of their zones."""

    def __init__(self, start: Result, old: Network, routing: Routing) -> None:
        self.start, self._routing, new = start, routing, routing.network
        self._basis = start.basis if start.basis and start.basis.routing.network is old else None
        self._same = old is new or _agree(old, new, "tail", "head", "names", "closed")
        self.node = (
            np.arange(new.node_count) if self._same else positions(new.names, old.names, "start")
        )
        self.link = np.arange(new.link_count) if self._same else matching(old, new)
        """Where each of the earlier links is now, or -1."""
        if 2 * np.count_nonzero(self.link >= 0) < min(old.link_count, new.link_count):
            raise InputError(f"the start is for another network, {old.source.name}")
        usable = routing.limit[: new.link_count] > 0
        self.lost = ~np.append(
            usable if new.closed_links is None else usable & ~new.closed_links, False
        )[self.link]
        """Which of the earlier links can carry nothing now."""
        self.closes_zones = bool((np.append(new.closed, False)[self.node] & ~old.closed).any())

    @classmethod
    def of(cls, start: Result | None, routing: Routing) -> WarmStart | None:
        if start is None:
            return None
        basis = start.basis
        if basis is not None and (basis.routing.shared is None) == (routing.shared is None):
            return cls(start, basis.routing.network, routing)
        if routing.shared is not None:  # Only a basis has the paths on the copies of the links.
            notice("the start has no paths by class to offer")
            return None
        return None if start.problem is None else cls(start, start.problem.network, routing)

    def moved(self, values: Floats | None, otherwise: Floats) -> Floats:
        """Values of the earlier links, on the present ones."""
        moved = otherwise.copy()
        if values is not None and len(values) == len(self.link):
            moved[self.link[self.link >= 0]] = values[self.link >= 0]
        return moved

    def paths(self, demand: Demand) -> Paths:
        """Those that can still be used, scaled to each pair's demand. A pair may have none."""
        basis = self._basis
        untouched = self._same and self._routing.bars is None and not self.lost.any()
        if basis and demand.allowed is not None:
            untouched &= demand.allowed is basis.routing.demand.allowed
        if basis and untouched and _agree(basis.routing.demand, demand, "origin", "destination"):
            paths, growth = basis.paths, demand.amount / basis.routing.demand.amount
            return paths._replace(
                flow=paths.flow * np.repeat(growth, np.diff(paths.first_path)),
                links=paths.links[: paths.used],
            )
        if not basis and self.start.flow is None:
            return Paths.none(len(demand))
        try:
            found = basis.paths.flows(basis.routing.demand) if basis else self.start.path_flows
        except UnsupportedError as error:
            notice(f"the start has no paths to offer: {error}")
            return Paths.none(len(demand))
        kept, new = self.surviving(found, demand)
        kept = kept[positive := np.flatnonzero(found.flow[kept] > 0)]
        signatures, first, same = np.unique(new.signature[positive], True, True)
        order = np.argsort(new.pair[positive[first]], kind="stable")
        pair, chosen = new.pair[positive[first[order]]], positive[first[order]]
        earlier = np.bincount(same, found.flow[kept], len(signatures))[order]
        flow = earlier * (demand.amount[pair] / np.bincount(pair, earlier, len(demand))[pair])
        return new.with_flows(chosen, flow, len(demand))

    def completed(self, oracle: PathOracle, price: Callable[[Floats], Floats]) -> Paths:
        """With each pair's shortest path at the prices of their flows, which serves the rest."""
        demand, paths = self._routing.demand, self.paths(self._routing.demand)
        flow = np.minimum(
            link_flows(paths, self._routing.network.link_count), 0.9 * self._routing.pole
        )
        return merge(paths, oracle.new_paths(price(flow), paths)[1], demand.amount)

    def pairs(self, origin: Ints, destination: Ints, demand: Demand) -> Ints:
        """Where each of some earlier pairs is now, or -1."""
        ends = (self.node[origin].astype(np.int64) << 32) | self.node[destination]
        return positions((demand.origin.astype(np.int64) << 32) | demand.destination, ends, "start")

    def surviving(self, found: PathFlows, demand: Demand) -> tuple[Ints, NewPaths]:
        """Which of some earlier paths still serve a pair, and those on the present links."""
        network, first = self._routing.network, found.first_link
        if not len(found.flow):
            return np.zeros(0, int), NewPaths.none()
        pair = self.pairs(found.origin, found.destination, demand)
        links = found.links if self._same else self.link.astype(np.int32)[found.links]
        faulty = network.closed[network.tail][links]
        faulty[first[:-1]] = False
        faulty |= self.lost[found.links] | self._barred(pair, links, first)
        usable = (pair >= 0) & ~np.logical_or.reduceat(faulty, first[:-1])
        if demand.allowed is not None and usable.any():
            usable &= demand.allowed.admits(pair, first, links)
        kept = np.flatnonzero(usable)
        new = NewPaths.of(pair, first, links, network.link_count)
        return kept, new if usable.all() else new.take(kept)

    def _barred(self, pair: Ints, links: Ints, first: Ints) -> Bools | bool:
        if (bars := self._routing.bars) is None:
            return False
        width, runs = self._routing.network.link_count, np.arange(len(bars.first_pair) - 1)
        run = np.repeat(np.searchsorted(bars.first_pair, pair, "right") - 1, np.diff(first))
        return np.isin(
            run * width + links, np.repeat(runs, np.diff(bars.first_link)) * width + bars.links
        )

    def trees(self, demand: Demand) -> tuple[Ints, Ints] | None:
        """Any tree can be repaired, if the arcs and the origins are the same."""
        basis = self._basis
        if not (basis and self._same and self._routing.bars is None):
            return None
        if basis.routing.demand.allowed is not None:  # Its oracle kept no trees.
            return None
        old, new = (d.origin[d.first_pair[:-1]] for d in (basis.routing.demand, demand))
        fits = np.array_equal(old, new) and len(basis.trees[1]) == len(demand.first_pair) - 1
        return basis.trees if fits else None

    def capacity_state(self) -> tuple[Floats, Floats]:
        """Each resource's earlier load and the price of its hard limit, or zeros."""
        links, resources = self._routing.network.link_count, len(self._routing.limit)
        state = np.zeros((2, resources))
        for row, name in zip(state, ("loads", "multipliers"), strict=True):
            if (values := self.start.memory.get(name)) is not None:
                row[:links] = self.moved(values[: len(self.link)], row[:links])
                if len(values) - len(self.link) == resources - links:
                    row[links:] = values[len(self.link) :]
        return state[0], state[1]


def _agree(old: Network | Demand, new: Network | Demand, *names: str) -> bool:
    return all(np.array_equal(getattr(old, name), getattr(new, name)) for name in names)
