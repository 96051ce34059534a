"""A flow program as shortest paths can solve it: link costs, and rows that can be priced."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import starmap

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats
from manyflow.costs.link_costs import LinkCosts
from manyflow.errors import some_of
from manyflow.graph.bars import Bars
from manyflow.instances.network import Demand, Network
from manyflow.program.reduction import Reduction
from manyflow.tolerances import FEASIBILITY, POLE_MARGIN


@dataclass(frozen=True, eq=False)
class SideRows:
    """matrix @ flow <= upper, with each row's largest entry 1 in size."""

    matrix: sparse.csr_array
    upper: Floats
    names: Sequence[str]


@dataclass(frozen=True, eq=False)
class SharedLinks:
    """The user's links and pairs, where paths run on copies of the links."""

    network: Network
    demand: Demand
    usage: sparse.csr_array
    """Copies by the links that they are copies of."""


@dataclass(frozen=True, eq=False)
class Routing:
    """A side row is treated as one more link, with no cost and a hard limit.

    The links, any shared links and the rows are the resources.
    The flow on a row is the value of its left side. If the pairs may use only some paths, those
    are `demand.allowed`.
    """

    network: Network
    demand: Demand
    costs: LinkCosts
    side: SideRows | None = None
    bars: Bars | None = None
    offset: float = 0.0
    capacity: Floats | None = None
    """Hard limits on the links, in place of those of the costs."""
    shared: SharedLinks | None = None
    reductions: tuple[Reduction, ...] = ()
    """Those that lead here from the flow program."""

    @cached_property
    def usage(self) -> sparse.csr_array | None:
        """Links by resources: what a unit of flow on a link uses. None if it is only that link."""
        others = [] if self.shared is None else [self.shared.usage]
        if self.side is not None and self.side.names:
            others.append(self.side.matrix.T)
        if not others:
            return None
        return sparse.hstack([sparse.eye_array(self.network.link_count), *others], format="csr")

    @cached_property
    def limit(self) -> Floats:
        links = self.costs.limit if self.capacity is None else self.capacity
        return np.r_[links, self.side.upper if self.side else []]

    @cached_property
    def pole(self) -> Floats:
        pole = self.costs.pole
        return np.r_[pole, np.full(len(self.limit) - len(pole), np.inf)]

    @cached_property
    def scale(self) -> Floats:
        """The size of each limit or, for a limit of zero, that of the smallest demand."""
        return np.where(self.limit != 0, abs(self.limit), self.demand.smallest)

    def with_limits(self, factor: float) -> Routing:
        """With every limit multiplied by this."""
        side = self.side and replace(self.side, upper=factor * self.side.upper)
        return replace(self, side=side, capacity=factor * self.limit[: len(self.costs.limit)])

    def closing(self, resources: Bools) -> Routing:
        """Without the links that use any of these resources, which are those that have a cost."""
        if not resources.any():
            return self
        links = self.link_prices(np.r_[resources, np.zeros(len(self.limit) - len(resources))]) > 0
        return replace(self, network=self.network.without(links))

    def admits(self, loads: Floats) -> bool:
        with np.errstate(invalid="ignore"):
            within = ~(loads - self.limit > FEASIBILITY * self.scale)
        return bool((within & (loads < (1 - POLE_MARGIN) * self.pole)).all())

    def usage_matrix(self) -> sparse.csr_array:
        plain = sparse.eye_array(self.network.link_count, format="csr")
        return plain if self.usage is None else self.usage

    def loads(self, flow: Floats) -> Floats:
        return flow if self.usage is None else flow @ self.usage

    def link_prices(self, prices: Floats) -> Floats:
        return prices.copy() if self.usage is None else self.usage @ prices

    def routes_demand(self, flow: Floats) -> bool:
        """Whether link flows balance the demand at every node, as any routing of it does."""
        network, demand = self.network, self.demand
        nodes = np.r_[network.head, network.tail, demand.origin, demand.destination]
        net = np.bincount(nodes, np.r_[flow, -flow, demand.amount, -demand.amount])
        return bool((flow >= 0).all() and np.abs(net).max() <= 1e-9 * demand.total)

    def cut_off(self, pairs: Bools) -> str:
        """The message for pairs that have lost their last path to an edit."""
        own = self.shared or self
        ends = zip(own.demand.origin[pairs], own.demand.destination[pairs], strict=True)
        return f"no path is left for {some_of(starmap(own.network.label, ends), pairs.sum())}"
