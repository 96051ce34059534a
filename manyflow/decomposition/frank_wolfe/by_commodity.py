"""Decomposition by commodity on a network: one origin's flow moves while the others are held.

Each step on that single-commodity problem finds the origin's tree at the present prices.
"""

import math

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.decomposition.frank_wolfe.orders import ORDERS, Sweep
from manyflow.decomposition.frank_wolfe.searching import Searching
from manyflow.graph.compiling import inner
from manyflow.graph.loads import Loads
from manyflow.graph.paths import Paths, merge
from manyflow.program.routing import Routing
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker


class ByCommodity(Searching):
    def __init__(self, routing: Routing, tracker: Tracker, rule: str, sweep: Sweep) -> None:
        super().__init__(routing, tracker, Team(None), rule)
        self.sweep, self.origins = sweep, self.share.oracle.by_origin()
        self._marks = np.zeros(len(self.loads.flow), bool)

    def equilibrate(self, excess: float | None) -> None:
        every, ends = self.share.paths, [(pairs.start, pairs.stop) for pairs, _ in self.origins]
        views = (every._replace(first_path=every.first_path[a : b + 1]) for a, b in ends)
        gaps = np.array([self.propose(view)[0] for view in views])
        paths = [every.of_pairs(first, last) for first, last in ends]
        for origin in ORDERS[self.sweep.order](gaps):
            if self.tracker.status:
                break
            pairs, oracle = self.origins[origin]
            for _ in range(self.sweep.steps):
                found = oracle.new_paths(self.loads.price, paths[origin])[1]
                paths[origin] = merge(paths[origin], found, self.routing.demand.amount[pairs])
                gaps[origin], target, direction = self.propose(paths[origin])
                if not self.move(paths[origin].flow, target, direction):
                    gaps[origin] = 0
                    break
        self.share.paths = Paths.join(paths)

    def propose(self, paths: Paths) -> tuple[float, Floats, Floats]:
        """An origin's Frank-Wolfe gap, the path flows to aim at, and the change in link flows."""
        target, direction = np.empty(len(paths.flow)), np.zeros(len(self._marks))
        gap = _shift(paths, self.loads, self.sweep.projects, self._marks, target, direction)
        return gap, target, direction


@inner
def _shift(
    paths: Paths, loads: Loads, projects: bool, on_best: Bools, target: Floats, direction: Floats
) -> float:
    """Each path gives flow to its pair's shortest, and the saving at present prices is returned.

    For Frank-Wolfe it gives all. For gradient projection it gives at most its excess cost over the
    curvature of the links that are on just one of the two paths.
    """
    gap = 0.0
    for pair in range(len(paths.first_path) - 1):
        begin, end = (
            int(np.int64(paths.first_path[pair])),
            int(np.int64(paths.first_path[pair + 1])),
        )
        if end - begin == 1:
            target[begin] = paths.flow[begin]
            continue
        best, least = begin, math.inf
        for path in range(begin, end):
            target[path] = 0.0  # Its cost, until its flow is known.
            for entry in range(paths.start[path], paths.stop[path]):
                target[path] += loads.price[paths.links[entry]]
            if target[path] < least:
                best, least = path, target[path]
        of_best = given = 0.0
        for entry in range(paths.start[best], paths.stop[best]):
            on_best[paths.links[entry]] = True
            of_best += loads.curvature[paths.links[entry]]
        for path in range(begin, end):
            if path == best:
                continue
            excess, amount, curvature = target[path] - least, paths.flow[path], of_best
            gap += excess * amount
            if projects:
                for entry in range(paths.start[path], paths.stop[path]):
                    link = paths.links[entry]
                    curvature += -loads.curvature[link] if on_best[link] else loads.curvature[link]
                if excess < amount * curvature:
                    amount = excess / curvature
            target[path], given = paths.flow[path] - amount, given + amount
            for entry in range(paths.start[path], paths.stop[path]):
                direction[paths.links[entry]] -= amount
        target[best] = paths.flow[best] + given
        for entry in range(paths.start[best], paths.stop[best]):
            on_best[paths.links[entry]] = False
            direction[paths.links[entry]] += given
    return gap
