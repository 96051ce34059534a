"""Capacity design over the user equilibrium, by a pattern search on warm-started equilibria."""

from dataclasses import dataclass, replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition import path_newton
from manyflow.decomposition.frank_wolfe.methods import Simplicial
from manyflow.errors import InputError
from manyflow.plugins import Method
from manyflow.program.commodities import Commodities
from manyflow.program.layers import routing_over
from manyflow.program.obstacle import Cause, Obstacle
from manyflow.program.outer import Investment
from manyflow.program.program import FlowProgram
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker


@dataclass(frozen=True)
class Bilevel(Method):
    """Capacity design over the user equilibrium, by a pattern search.

    It takes the problem of `capacity_design(..., bilevel=True)`, and searches from the system
    optimum's capacities and from none added. The status is `local`.

    Parameters
    ----------
    resolution : float
        The last step, relative to a link's capacity.
    separators, heuristics : functions, optional
        Your own cuts and solutions: see `Method`.
    """

    resolution: float = 1e-3

    name = "bilevel"
    alternatives = "auto"

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        if program.separable is not None and program.separable.bilevel:
            return None
        fault = "it needs the {} of mf.capacity_design(..., bilevel=True), not of its model"
        return Obstacle(Cause.STRUCTURE, "equilibrium", fault)

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        commodities, separable = program.commodities, program.separable
        assert commodities is not None and separable and separable.investment
        if not self.resolution > 0:
            raise InputError("bilevel needs a positive resolution")
        tracker.decline_start()
        relaxed = replace(program, separable=replace(separable, bilevel=False))
        system = Simplicial().attempt(relaxed, tracker.nested(gap=1e-6))
        if system.status == "infeasible":
            return tracker.result("infeasible", system.message, system.overload)
        if system.solution.added is None or system.flow is None:
            return tracker.result(tracker.status or "stalled")
        tracker.raise_bound(-np.inf if system.lower_bound is None else system.lower_bound)
        size = np.maximum(system.solution.added, np.maximum(system.flow, system.flow.mean()) / 2)
        for start in (system.solution.added, 0 * size):
            _PatternSearch(commodities, separable.investment, tracker).run(
                start, size, self.resolution
            )
        status = tracker.status
        note = f"the system optimum is {system.objective:.9g}"
        return tracker.result("local" if status in (None, "optimal") else status, note)


class _PatternSearch:
    def __init__(self, commodities: Commodities, design: Investment, tracker: Tracker) -> None:
        self.commodities, self.design, self.tracker = commodities, design, tracker
        self.best = np.inf
        self.latest: Result | None = None

    def run(self, added: Floats, size: Floats, resolution: float) -> None:
        """Change one link at a time while that pays, and otherwise halve the step."""
        design, share = self.design, 1.0
        if not self.improves(added):
            return
        while share >= resolution:
            before = self.best
            for link in np.flatnonzero(design.most > 0):
                for sign in (1, -1):
                    trial = added.copy()
                    trial[link] = np.clip(
                        added[link] + sign * share * size[link], 0, design.most[link]
                    )
                    if self.tracker.status:
                        return
                    if trial[link] != added[link] and self.improves(trial):
                        added = trial
                        break
            self.tracker.step()
            if not self.best < before * (1 - 1e-6):
                share /= 2

    def improves(self, added: Floats) -> bool:
        design, tracker = self.design, self.tracker
        routing = routing_over(self.commodities, design.costs(added, "user"))
        found = path_newton.run(routing, tracker.nested(gap=1e-12, start=self.latest), rounds=100)
        if found.flow is None or (found.gap or 0) > 1e-9:
            return False
        value = float(design.total(found.flow, added).sum())
        if value >= self.best * (1 - 1e-9):
            return False
        self.best, self.latest = value, found
        tracker.offer(value, replace(found.solution, added=added))
        return True
