"""The variants that keep paths: decomposition by commodity, and disaggregate simplicial.

By commodity, one origin's flow moves while the others are held. Each step on that single-commodity
problem finds the origin's tree at the present prices.

In disaggregate simplicial decomposition (DSD), each pair has a simplex of paths. In DSD-RFW the
restricted master is solved by the regularized Frank-Wolfe method: every pair minimises a separable
quadratic model of its own, the changes in link flow are summed over the team, and one line search
in the links gives the step for all. Classical DSD differs only in its direction.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, gather
from manyflow.decomposition.frank_wolfe.descent import ORDERS, RULES, Sweep
from manyflow.decomposition.frank_wolfe.simplicial import (
    FLATTEST,
    LEFT,
    MOST_SEARCHES,
    Hull,
    knapsack,
    reduced_gradient,
)
from manyflow.decomposition.routing.rounds import Rounds
from manyflow.graph.compiling import inner, kernel
from manyflow.graph.loads import Loads, advance, line_search
from manyflow.graph.paths import Paths, merge
from manyflow.program.routing import Routing
from manyflow.search.result import Result, Status
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker


class Searching(Rounds):
    def __init__(self, routing: Routing, tracker: Tracker, team: Team, rule: str) -> None:
        super().__init__(routing, tracker, team)
        self.rule, self.searches = rule, 0

    def move(self, flow: Floats, target: Floats, direction: Floats, share: float = 1.0) -> bool:
        """Move the path flows towards their target, which changes the link flows by `direction`.

        It takes this `share` of the rule's step, and returns whether that descends.
        """
        loads = self.loads
        if not (slope := float(loads.price @ direction)) < 0:
            return False
        if self.rule == "exact":
            step = line_search(loads, direction, 1e-6)
        else:
            step = RULES[self.rule](self, loads.flow, direction, slope, 1.0)
        step *= share
        advance(loads, direction, step)
        flow[:] = target if step == 1 else flow + step * (target - flow)
        self.searches += step > 0
        return step > 0

    def value(self, x: Floats) -> float:
        return self.penalties.value(x)

    def hessian(self, x: Floats) -> sparse.dia_array:
        return sparse.diags_array(self.loads.curvature)

    def result(self, status: Status, message: str = "") -> Result:
        note = f"{self.searches} line searches"
        return super().result(status, f"{note}; {message}" if message else note)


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
