"""Routing as the methods see it: a problem, and the edits that can be priced."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.kernels.shortest_paths import Bars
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
    def usage(self) -> sparse.csr_array | None:
        """Links by resources: what a unit of flow on a link uses. None if it is only that link."""
        others = self.side.matrix.T if self.side and len(self.side.upper) else self.shared
        if others is None:
            return None
        return sparse.hstack([sparse.eye_array(others.shape[0]), others], format="csr")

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
        return plain if self.usage is None else self.usage

    def loads(self, flow: Floats) -> Floats:
        return flow if self.usage is None else flow @ self.usage

    def link_prices(self, prices: Floats) -> Floats:
        return prices.copy() if self.usage is None else self.usage @ prices
