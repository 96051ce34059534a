"""What can be installed on the links of a modular design, and what that costs."""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats
from manyflow.program.goals import Circuits


@dataclass(frozen=True, eq=False)
class Catalogue:
    """A two-way link is one circuit. Its modules are counted, and paid, on its first link."""

    circuits: Circuits
    """With the capacity that is installed already."""
    shared: bool
    """Whether both directions share a circuit's capacity. If not, each has all of it."""
    exclusive: bool
    """Whether a circuit takes at most one module."""
    size: Floats
    """Modules by links, as is `price`. It is zero where a module is not offered."""
    price: Floats
    setup_cost: Floats
    """Paid once if a circuit gets any module."""
    sunk_cost: Floats
    """Of the installed capacity."""

    def offered(self, link: int) -> list[int]:
        return np.flatnonzero(self.size[:, link]).tolist()

    def loaded_together(self, link: int) -> list[list[int]]:
        """For each capacity of this link's circuit, the links whose flows it must hold."""
        links = sorted({link, int(self.circuits.opposite[link])})
        return [links] if self.shared else [[a] for a in links]

    def load(self, flow: Floats) -> Floats:
        """What each link's capacity must hold."""
        return self.circuits.carried(flow) if self.shared else flow

    def added(self, modules: Floats) -> Floats:
        """The capacity that these modules give to each link."""
        return self.circuits.carried((self.size * modules).sum(axis=0))

    def cost(self, modules: Floats) -> float:
        leaders = self.circuits.leaders
        is_set_up = self.circuits.carried(modules.sum(axis=0))[leaders] > 0.5
        fixed = self.sunk_cost[leaders].sum() + self.setup_cost[leaders] @ is_set_up
        return float(fixed + (self.price * modules).sum())


class Level(NamedTuple):
    capacity: float
    cost: float
    counts: tuple[int, ...]


def levels(size: Floats, price: Floats, most: Floats, exclusive: bool) -> Iterator[Level]:
    """From no module upwards, the combinations that have more capacity than any cheaper one.

    `most` limits the number of each module.
    """
    offers = list(enumerate(zip(size.tolist(), price.tolist(), most.tolist(), strict=True)))
    waiting, reached = [(0.0, 0.0, (0,) * len(offers))], -1.0
    while waiting:
        cost, lack, counts = heapq.heappop(waiting)
        if -lack <= reached:
            continue
        reached = -lack
        yield Level(reached + 0.0, cost, counts)
        for m, (capacity, extra, limit) in [] if exclusive and any(counts) else offers:
            if counts[m] + 1 <= limit:
                more = (*counts[:m], counts[m] + 1, *counts[m + 1 :])
                heapq.heappush(waiting, (cost + extra, lack - capacity, more))


def in_words(size: Floats, modules: Floats) -> list[str]:
    """For each link, such as `2 x 155 + 1 x 622`."""
    words = [list[str]() for _ in range(modules.shape[1])]
    for m, link in np.argwhere(modules > 0.5).tolist():
        words[link].append(f"{modules[m, link]:.0f} x {size[m, link]:.12g}")
    return [" + ".join(own) for own in words]
