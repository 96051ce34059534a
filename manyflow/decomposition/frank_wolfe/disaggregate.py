"""DSD-RFW on a network: disaggregate simplicial decomposition, for one process or for many.

Each pair has a simplex of paths. The restricted master is solved by the regularized Frank-Wolfe
method: every pair minimises a separable quadratic model of its own, the changes in link flow are
summed over the team, and one line search in the links gives the step for all.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.frank_wolfe.masters import FLATTEST, knapsack
from manyflow.decomposition.frank_wolfe.simplicial import LEFT, MOST_SEARCHES
from manyflow.decomposition.frank_wolfe.steps import RULES
from manyflow.kernels.compiling import inner, kernel
from manyflow.kernels.loads import Loads, advance, line_search
from manyflow.kernels.paths import Paths
from manyflow.routing.rounds import Rounds
from manyflow.runs.result import Result, Status
from manyflow.runs.team import Team
from manyflow.runs.tracker import Tracker
from manyflow.structure.routing import Routing


class Choices(NamedTuple):
    """The pairs with several paths. Pair i has the columns from `first[i]` up to the next.

    A column is a path without the links that all paths of its pair share, whose flow no choice
    changes.
    """

    first: Ints
    path: Ints
    first_link: Ints
    links: Ints


class Disaggregate(Rounds):
    def __init__(self, routing: Routing, tracker: Tracker, team: Team, rule: str) -> None:
        super().__init__(routing, tracker, team)
        self.rule, self.searches = rule, 0

    def equilibrate(self, excess: float | None) -> None:
        tracker, loads, paths = self.tracker, self.loads, self.share.paths
        choices = _choices(paths, len(loads.flow))
        flow = paths.flow[choices.path]
        target, cost, curvature = np.empty((3, len(flow)))
        enough = 0.0 if excess is None else LEFT * min(excess, tracker.objective - tracker.bound)
        enough = max(enough, LEFT * tracker.settings.gap * abs(float(loads.price @ loads.flow)) / 4)
        for _ in range(MOST_SEARCHES):
            # One message carries the direction, the excess cost and the wish to stop.
            message = np.zeros(len(loads.flow) + 2)
            message[-2] = _propose(choices, flow, loads, target, cost, curvature, message)
            message[-1] = tracker.status is not None
            message = self.team.sum(message)
            direction, left, stop = message[:-2], message[-2], message[-1]
            if left <= enough or stop or not (step := self._step(direction)):
                break
            advance(loads, direction, step)
            flow = target.copy() if step == 1 else flow + step * (target - flow)
            self.searches += 1
        paths.flow[choices.path] = flow

    def _step(self, direction: Floats) -> float:
        if not (slope := float(self.loads.price @ direction)) < 0:
            return 0.0
        if self.rule == "exact":
            return line_search(self.loads, direction, 1e-6)
        return RULES[self.rule](self, self.loads.flow, direction, slope, 1.0)

    def value(self, x: Floats) -> float:
        return self.penalties.value(x)

    def hessian(self, x: Floats) -> sparse.dia_array:
        return sparse.diags_array(self.loads.curvature)

    def result(self, status: Status, message: str = "") -> Result:
        note = f"{self.searches} line searches"
        return super().result(status, f"{note}; {message}" if message else note)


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
    target: Floats,
    cost: Floats,
    curvature: Floats,
    direction: Floats,
) -> float:
    """Solve each pair's knapsack, and add its change to `direction`. Returns the excess cost."""
    excess = 0.0
    for pair in range(len(choices.first) - 1):
        begin, end = choices.first[pair], choices.first[pair + 1]
        least, most = math.inf, -math.inf
        for column in range(begin, end):
            price = bend = 0.0
            for entry in range(choices.first_link[column], choices.first_link[column + 1]):
                price += loads.price[choices.links[entry]]
                bend += loads.curvature[choices.links[entry]]
            cost[column], curvature[column] = price, bend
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
