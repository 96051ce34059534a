"""Flow on paths as users see it, and how a commodity's link flows are decomposed into it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, gather, offsets
from manyflow.instances.network import Network

_NEGLIGIBLE = 1e-10  # Of a sink's demand. Interior-point solvers leave such traces on every link.


class PathFlows(NamedTuple):
    """Path p is `links[first_link[p]:first_link[p + 1]]`, from its origin to its destination."""

    commodity: Ints
    """The pair of a routing problem, the commodity of a design, or the class."""
    origin: Ints
    destination: Ints
    flow: Floats
    first_link: Ints
    links: Ints

    def incidence(self, link_count: int) -> sparse.csr_array:
        """Paths by links."""
        entries = (np.ones(len(self.links)), self.links, self.first_link)
        return sparse.csr_array(entries, shape=(len(self.flow), link_count))

    def take(self, which: Ints) -> Self:
        links, first_link = gather(self.links, self.first_link[which], self.first_link[which + 1])
        ends = self.origin[which], self.destination[which]
        return type(self)(self.commodity[which], *ends, self.flow[which], first_link, links)

    def vehicles_by_class(self, link_count: int, equivalents: Sequence[float]) -> Floats:
        """Classes by links, for paths whose commodity is their class and whose flow is in cars."""
        uses = self.incidence(link_count)
        return np.array(
            [self.flow * (self.commodity == k) @ uses / cars for k, cars in enumerate(equivalents)]
        )

    @classmethod
    def of(cls, network: Network, found: Iterable[tuple[int, list[int], float]]) -> Self:
        """From each path's commodity, links and flow."""
        listed = sorted(found, key=lambda path: (path[0], -path[2]))
        first = offsets([len(links) for _, links, _ in listed])
        links = np.array([link for _, links, _ in listed for link in links], np.int32)
        return cls(
            np.array([commodity for commodity, _, _ in listed], np.int32),
            network.tail[links[first[:-1]]],
            network.head[links[first[1:] - 1]],
            np.array([flow for _, _, flow in listed], float),
            first,
            links,
        )


def decompose(
    network: Network, flow: Mapping[int, float], supply: Mapping[int, float]
) -> Iterator[tuple[list[int], float]]:
    """Paths from the sources to the sinks, where `supply` is negative, and their flows.

    Each is traced back from a sink along the fullest links. Flow that goes in a circle is dropped.
    """
    left, spare = dict(flow), {node: amount for node, amount in supply.items() if amount > 0}
    entering = defaultdict(list)
    for link in left:
        entering[int(network.head[link])].append(link)
    for sink, surplus in supply.items():
        wanted, negligible = -surplus, -surplus * _NEGLIGIBLE
        while wanted > max(negligible, 0):
            node, path, seen = sink, list[int](), {sink: 0}
            while spare.get(node, 0) <= negligible and entering[node]:
                path.append(max(entering[node], key=left.__getitem__))
                node = int(network.tail[path[-1]])
                if seen.setdefault(node, len(path)) < len(path):
                    break
            circle = seen[node] < len(path)
            if not path:
                break
            if not circle and spare.get(node, 0) <= negligible:  # A dead end, made of rounding.
                path, circle = path[-1:], True
            elif circle:
                path = path[seen[node] :]
            amount = min(left[link] for link in path)
            amount = amount if circle else min(amount, wanted, spare[node])
            for link in path:
                left[link] -= amount
                if left[link] <= 0:
                    entering[int(network.head[link])].remove(link)
            if not circle and amount > 0:
                wanted, spare[node] = wanted - amount, spare[node] - amount
                yield path[::-1], amount


def of_commodities(network: Network, flows: Floats, supply: Floats) -> PathFlows:
    """From link flows and supplies, each a row for every commodity."""

    def entries(row: Floats) -> dict[int, float]:
        return {int(place): float(row[place]) for place in np.flatnonzero(row)}

    found = (
        (k, *path)
        for k in range(len(flows))
        for path in decompose(network, entries(flows[k].clip(0)), entries(supply[k]))
    )
    return PathFlows.of(network, found)
