"""The goals of traffic engineering, and the capacities that they are about."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from manyflow.arrays import Floats, Ints, selection_matrix
from manyflow.instances.network import Network
from manyflow.program.routing import Routing, SideRows

GOALS = ("utilisation", "concurrent", "throughput")
MAXIMISED = ("concurrent", "throughput")


def opposite_links(network: Network) -> Ints:
    """The directions of a two-way record are opposite. Of the other links, the i-th from u to v is
    opposite the i-th from v to u. A link with none is its own."""
    opposite = network.way_back()
    single = np.flatnonzero(opposite == np.arange(network.link_count))
    opposite[single] = single[_in_order(network.take(single))]
    return opposite


def _in_order(network: Network) -> Ints:
    key = network.tail.astype(np.int64) << 32 | network.head
    order = np.argsort(key, kind="stable")
    ordered, back = key[order], (network.head.astype(np.int64) << 32 | network.tail)[order]
    place = np.searchsorted(ordered, back) + np.arange(len(key)) - np.searchsorted(ordered, ordered)
    found = place < np.searchsorted(ordered, back, "right")
    opposite = np.arange(len(key))
    opposite[order[found]] = order[place[found]]
    return opposite


@dataclass(frozen=True, eq=False)
class Circuits:
    """A circuit is what has a capacity: a link, or two opposite links that share one."""

    opposite: Ints
    """The other link of each link's circuit, or else itself."""
    link_capacity: Floats

    @classmethod
    def of(cls, network: Network, capacity: Floats, shared: bool) -> Circuits:
        opposite = opposite_links(network) if shared else np.arange(network.link_count)
        return cls(opposite, np.minimum(capacity, capacity[opposite]))

    @cached_property
    def leaders(self) -> Ints:
        """The first link of each."""
        return np.flatnonzero(self.opposite >= np.arange(len(self.opposite)))

    def carried(self, flow: Floats) -> Floats:
        """The flow on each link's circuit."""
        return np.where(self.opposite == np.arange(len(flow)), flow, flow + flow[self.opposite])

    def changed_together(self, old: Floats, new: Floats) -> Floats:
        """A link column's new values. A link that agreed with its opposite, and that was not
        changed itself, goes on agreeing with it."""
        return np.where((new == old) & (old == old[self.opposite]), new[self.opposite], new)

    def limiting(self, routing: Routing) -> Routing:
        """The routing with a side row in place of the limits of each two links."""
        links, is_shared = (
            np.arange(len(self.opposite)),
            self.opposite != np.arange(len(self.opposite)),
        )
        first = np.flatnonzero((self.opposite > links) & np.isfinite(self.link_capacity))
        if not len(first):
            return routing
        matrix = selection_matrix(first, len(links)) + selection_matrix(
            self.opposite[first], len(links)
        )
        names = [f"the shared capacity of {routing.network.describe(link)}" for link in first]
        side = SideRows(matrix, self.link_capacity[first], names)
        return replace(routing, side=side, capacity=np.where(is_shared, np.inf, self.link_capacity))
