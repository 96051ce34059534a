"""Disaggregate simplicial decomposition on a network, for one process or for many.

Each pair has a simplex of paths. In DSD-RFW the restricted master is solved by the regularized
Frank-Wolfe method: every pair minimises a separable quadratic model of its own, the changes in link
flow are summed over the team, and one line search in the links gives the step for all. Classical
DSD differs only in its direction.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, gather
from manyflow.decomposition.frank_wolfe.hull import Hull
from manyflow.decomposition.frank_wolfe.masters import FLATTEST, knapsack, reduced_gradient
from manyflow.decomposition.frank_wolfe.searching import Searching
from manyflow.decomposition.frank_wolfe.simplicial import LEFT, MOST_SEARCHES
from manyflow.graph.compiling import inner, kernel
from manyflow.graph.loads import Loads
from manyflow.graph.paths import Paths
from manyflow.program.routing import Routing


class Choices(NamedTuple):
    """The pairs with several paths. Pair i has the columns from `first[i]` up to the next.

    A column is a path without the links that all paths of its pair share, whose flow no choice
    changes.
    """

    first: Ints
    path: Ints
    first_link: Ints
    links: Ints


Proposal = Callable[[Floats, Floats], float]
"""Fills in the path flows to aim at and the change in link flows. Returns the excess cost."""


class DsdRfw(Searching):
    def equilibrate(self, excess: float | None) -> None:
        tracker, loads, paths = self.tracker, self.loads, self.share.paths
        choices = _choices(paths, len(loads.flow))
        flow, target = paths.flow[choices.path], np.empty(len(choices.path))
        propose = self.proposal(choices, flow)
        enough = 0.0 if excess is None else LEFT * min(excess, tracker.objective - tracker.bound)
        # The gap is relative to the objective, which near a pole is far less than price times flow.
        objective = self.routing.offset + self.value(loads.flow)
        enough = max(enough, LEFT * tracker.settings.gap * abs(objective) / 4)
        for search in range(1, MOST_SEARCHES + 1):
            # One message carries the direction, the excess cost and the wish to stop.
            message = np.zeros(len(loads.flow) + 2)
            message[-2] = propose(target, message[:-2])
            message[-1] = tracker.status is not None
            message = self.team.sum(message)
            direction, left, stop = message[:-2], message[-2], message[-1]
            # A master that runs out of searches is zig-zagging across a valley. Half a step ends
            # on its floor, where the prices give a far better bound than on either side.
            share = 0.5 if search == MOST_SEARCHES else 1.0
            if left <= enough or stop or not self.move(flow, target, direction, share):
                break
        paths.flow[choices.path] = flow

    def proposal(self, choices: Choices, flow: Floats) -> Proposal:
        return partial(_propose, choices, flow, self.loads, *np.empty((2, len(flow))))


class Dsd(DsdRfw):
    """With the reduced gradient in the paths' shares of their demand. It runs on one process."""

    def proposal(self, choices: Choices, flow: Floats) -> Proposal:
        first, count = choices.first, np.diff(choices.first)
        demand = np.repeat(np.add.reduceat(flow, first[:-1]), count)
        parts = (np.ones(len(choices.links)), choices.links, choices.first_link)
        incidence = sparse.csr_array(parts, (len(flow), len(self.loads.flow)))

        def propose(target: Floats, direction: Floats) -> float:
            cost = incidence @ self.loads.price
            cost -= np.repeat(np.minimum.reduceat(cost, first[:-1]), count)
            target[:] = demand * reduced_gradient(first, flow / demand, demand * cost)
            direction[:] = (target - flow) @ incidence
            return float(cost @ flow)

        return propose


def hull_of(paths: Paths, routing: Routing) -> Hull:
    """A column is all of a pair's demand on one path."""
    links, first_link = gather(paths.links, paths.start.astype(int), paths.stop.astype(int))
    demand = routing.demand.amount[paths.pair]
    parts = (np.repeat(demand, np.diff(first_link)), links, first_link)
    points = sparse.csr_array(parts, (len(demand), routing.network.link_count))
    return Hull(points, points, paths.first_path.astype(int), paths.flow / demand)


@kernel
def _choices(paths: Paths, link_count: int) -> Choices:
    pairs = columns = entries = 0
    for pair in range(len(paths.first_path) - 1):
        if paths.first_path[pair + 1] - paths.first_path[pair] > 1:
            pairs += 1
            for path in range(paths.first_path[pair], paths.first_path[pair + 1]):
                columns += 1
                entries += int(np.int64(paths.stop[path] - paths.start[path]))
    first, first_link = np.zeros(pairs + 1, np.int64), np.zeros(columns + 1, np.uint64)
    chosen, links = np.empty(columns, np.int64), np.empty(entries + 1, np.uint32)
    users = np.zeros(link_count, np.uint32)
    pairs = columns = entries = 0
    for pair in range(len(paths.first_path) - 1):
        begin, end = paths.first_path[pair], paths.first_path[pair + 1]
        if end - begin < 2:
            continue
        for path in range(begin, end):
            for entry in range(paths.start[path], paths.stop[path]):
                users[paths.links[entry]] += 1
        for path in range(begin, end):
            for entry in range(paths.start[path], paths.stop[path]):
                links[entries] = paths.links[entry]
                entries += users[paths.links[entry]] < end - begin
            chosen[columns], first_link[columns + 1] = path, entries
            columns += 1
        for path in range(begin, end):
            for entry in range(paths.start[path], paths.stop[path]):
                users[paths.links[entry]] = 0
        pairs += 1
        first[pairs] = columns
    return Choices(first, chosen, first_link, links[:entries])


@inner
def _propose(
    choices: Choices,
    flow: Floats,
    loads: Loads,
    cost: Floats,
    curvature: Floats,
    target: Floats,
    direction: Floats,
) -> float:
    """Solve each pair's knapsack, and add its change to `direction`. Returns the excess cost."""
    excess = 0.0
    for pair in range(len(choices.first) - 1):
        begin, end = choices.first[pair], choices.first[pair + 1]
        least, most = math.inf, -math.inf
        for column in range(begin, end):
            price = second = 0.0
            for entry in range(choices.first_link[column], choices.first_link[column + 1]):
                price += loads.price[choices.links[entry]]
                second += loads.curvature[choices.links[entry]]
            cost[column], curvature[column] = price, second
            least, most = min(least, price), max(most, price)
        demand = 0.0
        for column in range(begin, end):
            cost[column] -= least
            excess, demand = excess + cost[column] * flow[column], demand + flow[column]
        for column in range(begin, end):
            curvature[column] = max(
                curvature[column], (FLATTEST * (most - least) + 1e-100) / demand
            )
        knapsack(begin, end, flow, cost, curvature, target)
        for column in range(begin, end):
            change = target[column] - flow[column]
            if change != 0:
                for entry in range(choices.first_link[column], choices.first_link[column + 1]):
                    direction[choices.links[entry]] += change
    return excess
