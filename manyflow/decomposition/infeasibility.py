"""Proof that demand cannot fit under the capacities.

Give each link a length w >= 0. Every routing puts at least sum(demand * distance) on the links,
weighted by length, and they can hold at most sum(w * capacity). If the first is the larger, no
routing fits. With lengths of 0 and 1 this is the familiar argument about a cut.
"""

from dataclasses import dataclass

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.oracles.shortest_paths import ShortestPaths
from manyflow.errors import some_of
from manyflow.models.problem import Problem


@dataclass(frozen=True, eq=False)
class Overload:
    links: Ints
    length: Floats
    needed: float
    available: float

    def explain(self, problem: Problem) -> str:
        names = some_of(map(problem.network.describe, self.links), len(self.links))
        unit = "" if (self.length == 1).all() else ", weighted by the certificate,"
        return (
            f"the demand does not fit: it needs {self.needed:.9g}{unit} on links with capacity "
            f"{self.available:.9g}, so the demand scale must fall below "
            f"{self.available / self.needed:.6g} times its value. The links that bind: {names}"
        )


def find_overload(
    problem: Problem, oracle: ShortestPaths, flow: Floats, pressure: Floats
) -> Overload | None:
    """Try lengths made from each link's `pressure`, those on the fewest links first.

    `flow` is any routing. It rules out most candidates without a search for paths.
    """
    limit, pole = problem.costs.limit, problem.costs.pole
    pressure = np.where(np.isfinite(limit), pressure, 0)
    if not pressure.max() > 0:
        return None
    pressure, tried = pressure / pressure.max(), 0
    for level in (0.7, 0.3, 1e-1, 1e-2, 1e-4, 0):
        links = np.flatnonzero(pressure > level)
        if len(links) == tried:
            continue
        tried = len(links)
        for length in (np.ones(len(links)), pressure[links]):
            available = float(length @ limit[links])
            # Flow must stay strictly below a pole, so there a tie is already too much.
            enough = available * (1 - 1e-12 if (limit == pole)[links].any() else 1 + 1e-12)
            if length @ flow[links] > enough:
                lengths = np.zeros(len(flow))
                lengths[links] = length
                needed = float((oracle.distances(lengths) * problem.demand.amount).sum())
                if needed > enough:
                    return Overload(links, length, needed, available)
    return None
