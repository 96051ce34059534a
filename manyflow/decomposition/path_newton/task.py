"""What the engine solves: a problem, and the edits that it can price."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.decomposition.oracles.shortest_paths import Bars
from manyflow.decomposition.path_newton.swaps import Swaps
from manyflow.models.problem import Problem

FEASIBILITY = 1e-9
"""By how much, relatively, flow may exceed a hard limit."""

POLE_MARGIN = 1e-11


@dataclass(frozen=True, eq=False)
class SideRows:
    """matrix @ flow <= upper, with each row's largest entry 1 in size."""

    matrix: sparse.csr_array
    upper: Floats
    names: Sequence[str]


@dataclass(frozen=True, eq=False)
class Task:
    """A side row is treated as one more link, with no cost and a hard limit.

    Links and rows together are the resources. The flow on a row is the value of its left side.
    """

    problem: Problem
    side: SideRows | None = None
    bars: Bars | None = None
    offset: float = 0.0
    capacity: Floats | None = None
    """Hard limits on the links, in place of those of the costs."""
    shared: sparse.csr_array | None = None
    """In place of side rows: links by further resources, whose costs follow those of the links."""

    @cached_property
    def _usage(self) -> sparse.csr_array | None:
        """Links by resources: what a unit of flow on a link uses."""
        others = self.side.matrix.T if self.side and len(self.side.upper) else self.shared
        links = sparse.eye_array(self.problem.network.link_count)
        return None if others is None else sparse.hstack([links, others], format="csr")

    @cached_property
    def limit(self) -> Floats:
        links = self.problem.costs.limit if self.capacity is None else self.capacity
        return np.r_[links, self.side.upper if self.side else []]

    @cached_property
    def pole(self) -> Floats:
        pole = self.problem.costs.pole
        return np.r_[pole, np.full(len(self.limit) - len(pole), np.inf)]

    @cached_property
    def scale(self) -> Floats:
        """The size of each limit or, for a limit of zero, that of a demand."""
        demand = self.problem.demand.amount
        return np.where(self.limit != 0, abs(self.limit), demand.mean() if len(demand) else 1.0)

    def admits(self, loads: Floats) -> bool:
        with np.errstate(invalid="ignore"):
            within = ~(loads - self.limit > FEASIBILITY * self.scale)
        return bool((within & (loads < (1 - POLE_MARGIN) * self.pole)).all())

    def usage_matrix(self) -> sparse.csr_array:
        plain = sparse.eye_array(self.problem.network.link_count, format="csr")
        return plain if self._usage is None else self._usage

    def loads(self, flow: Floats) -> Floats:
        return flow if self._usage is None else flow @ self._usage

    def link_prices(self, prices: Floats) -> Floats:
        return prices.copy() if self._usage is None else self._usage @ prices

    def extend(self, swaps: Swaps) -> Swaps:
        """Swaps over links as swaps over resources."""
        if self._usage is None:
            return swaps
        parts = (swaps.weight, swaps.link.astype(np.int32), swaps.first.astype(np.int32))
        over = sparse.csr_array(parts, shape=(len(swaps.shift), self._usage.shape[0])) @ self._usage
        first, link = over.indptr.astype(np.uint32), over.indices.astype(np.uint32)
        return swaps._replace(first=first, link=link, weight=over.data)
