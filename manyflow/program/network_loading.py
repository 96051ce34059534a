"""The network loading problem inside a modular design: demand, and rows that buy its capacity.

Any other row only narrows the designs, so an inequality that holds here holds under every edit.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.instances.network import Demand, Network
from manyflow.program.catalogue import Catalogue
from manyflow.program.commodities import Commodities
from manyflow.program.outer import Outer
from manyflow.solvers.program import Program

_Capacity = tuple[float, tuple[int, ...], tuple[float, ...]]
"""What is installed, and the columns that add to it, with their sizes."""


@dataclass(frozen=True, eq=False)
class NetworkLoading:
    """A circuit's load is at most what is `installed`, plus size times count of its offers."""

    network: Network
    demand: Demand
    catalogue: Catalogue
    installed: Floats
    """All of the demand, for a circuit whose row is gone or has another shape."""
    column: Ints
    """Of each offer's count in the outer program, as `circuit` and `size` are of each offer."""
    circuit: Ints
    size: Floats

    @classmethod
    def of(cls, commodities: Commodities, catalogue: Catalogue, outer: Outer) -> NetworkLoading:
        found, installed, offers = capacity_rows(outer.program, outer.flow_columns), [], []
        for circuit, link in enumerate(catalogue.circuits.leaders.tolist()):
            own, *others = (found.get(tuple(links)) for links in catalogue.loaded_together(link))
            if own is None or any(other != own for other in others):
                own = float(commodities.pairs.amount.sum()), (), ()
            installed.append(own[0])
            offers += [(column, circuit, size) for column, size in zip(*own[1:], strict=True)]
        column, circuits, size = np.reshape(offers, (-1, 3)).T
        network, demand = commodities.network, commodities.demand
        places = column.astype(int), circuits.astype(int)
        return cls(network, demand, catalogue, np.array(installed), *places, size)

    @cached_property
    def first(self) -> Ints:
        """The first link of each circuit."""
        return self.catalogue.circuits.leaders

    @cached_property
    def second(self) -> Ints:
        """Its other link, or the first again."""
        return self.catalogue.circuits.opposite[self.first]

    @cached_property
    def ends(self) -> tuple[Ints, Ints]:
        return self.network.tail[self.first], self.network.head[self.first]

    @cached_property
    def circuit_of_link(self) -> Ints:
        circuit = np.empty(self.network.link_count, int)
        circuit[self.first] = circuit[self.second] = np.arange(len(self.first))
        return circuit

    @cached_property
    def traffic(self) -> sparse.csr_array:
        """Origins by destinations."""
        demand, nodes = self.demand, self.network.node_count
        return sparse.csr_array(
            (demand.amount, (demand.origin, demand.destination)), (nodes, nodes)
        )

    def by_circuit(self, values: Floats) -> Floats:
        """The sum over each circuit's offers."""
        return np.bincount(self.circuit, values, len(self.first)).astype(float)

    def capacity(self, counts: Floats) -> Floats:
        return self.installed + self.by_circuit(self.size * counts)

    def weights(self, length: Floats) -> Floats:
        """What a unit of each circuit's capacity can be worth, at these lengths of the links."""
        first, second = length[..., self.first], length[..., self.second]
        if self.catalogue.shared:
            return np.maximum(first, second)
        return first + second * (self.first != self.second)


def capacity_rows(program: Program, flow_columns: Ints) -> dict[tuple[int, ...], _Capacity]:
    """By their links, the rows that read: the sum of flows <= a number + sizes times counts."""
    found = dict[tuple[int, ...], _Capacity]()
    link_of = np.full(len(program.cost) + 1, -1)
    link_of[flow_columns] = np.arange(len(flow_columns))
    is_count, matrix = program.integer & (program.lower >= 0), program.matrix.sorted_indices()
    rows = np.flatnonzero((abs(matrix) @ (link_of[:-1] >= 0) > 0) & np.isfinite(program.row_upper))
    is_limit = program.row_lower < program.row_upper
    for row in np.setdiff1d(rows[is_limit[rows]], program.nonlinear.row):
        span = slice(*matrix.indptr[row : row + 2])
        columns, entries = matrix.indices[span], matrix.data[span]
        is_flow = link_of[columns] >= 0
        counts, sizes = columns[~is_flow], -entries[~is_flow]
        if (entries[is_flow] == 1).all() and is_count[counts].all() and (sizes > 0).all():
            capacity = float(program.row_upper[row]), tuple(counts.tolist()), tuple(sizes.tolist())
            found.setdefault(tuple(sorted(link_of[columns[is_flow]].tolist())), capacity)
    return found
