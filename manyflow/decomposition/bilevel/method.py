"""`bilevel` as a method."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from manyflow.decomposition.bilevel.conclusion import concluded, equilibrium
from manyflow.decomposition.bilevel.search import LeaderSearch
from manyflow.decomposition.bilevel.system_optimum import bound_by_system_optimum
from manyflow.decomposition.frank_wolfe.methods import Simplicial
from manyflow.errors import InputError
from manyflow.graph.paths import link_flows
from manyflow.models.base import flow_program
from manyflow.plugins import Method, later_option
from manyflow.program.obstacle import Cause, Obstacle, obstacle_to
from manyflow.program.program import FlowProgram
from manyflow.program.stackelberg import stackelberg_of
from manyflow.search.result import Result
from manyflow.search.settings import Settings
from manyflow.search.tracker import Tracker


@dataclass(frozen=True)
class Bilevel(Method):
    """A leader's decision over an equilibrium.

    It takes a model with a `Leader`, or the problem of `capacity_design(..., bilevel=True)`.
    Continuous variables descend along exact gradients to the status `local`. Integer ones are
    searched on a tree, which ends with `optimal`.

    Parameters
    ----------
    resolution : float
        A descent ends when three steps have moved no variable by this share of its size, or ten
        have gained less than this share of its whole gain.
    max_iterations : int
        The most nodes of the tree.
    separators, heuristics : functions, optional
        Not for a model with a leader.

    Examples
    --------
    >>> mf.solve(mf.read("capacity:4,7,3,bilevel=1"), mf.Bilevel()).method
    'bilevel'
    """

    resolution: float = 1e-3
    max_iterations: int = later_option(10_000_000)

    name = "bilevel"
    alternatives = "auto or, for a small model with a leader, monolith"
    takes_leader = True

    def prefers_source(self, program: FlowProgram) -> bool:
        return False

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        if program.leader is not None:
            return obstacle_to(stackelberg_of, program)
        if program.separable is not None and program.separable.bilevel:
            return None
        fault = "it needs an mf.Leader, or the {} of mf.capacity_design(..., bilevel=True)"
        return Obstacle(Cause.STRUCTURE, "equilibrium", f"{fault}, not of its model")

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        if not self.resolution > 0:
            raise InputError("bilevel needs a positive resolution")
        if program.leader is None:
            return self._widen(program, tracker)
        form = stackelberg_of(program)
        levels, start = form.levels, tracker.settings.start
        given = levels.given(start.decisions if isinstance(start, Result) else start)
        relaxed = bound_by_system_optimum(form, given, tracker)
        search = LeaderSearch(form, tracker, given, relaxed, self.resolution)
        status = search.run(self.max_iterations)
        if status == "infeasible":
            return tracker.infeasible("no decision meets the leader's rows and has an equilibrium")
        if (best := search.equilibria.best) is None:
            return tracker.result(status, "no decision was found that meets the leader's rows")
        settings = Settings(threads=tracker.settings.threads, start=best.result)
        found = equilibrium(levels, best.decision, settings, form.as_bounds(best.decision))

        def value() -> tuple[float, float]:
            assert found.basis is not None
            routing, paths = found.basis.routing, found.basis.paths
            loads = routing.loads(link_flows(paths, routing.network.link_count))
            point = form.point(loads, best.decision)
            return form.leader.program.evaluate(point)[0], form.leader_violation(point)

        return concluded(levels, found, value, status, tracker)

    def _widen(self, program: FlowProgram, tracker: Tracker) -> Result:
        """A capacity design has its system optimum in closed form, and its own audit."""
        separable = program.separable
        assert separable is not None and separable.investment is not None
        design = separable.investment
        tracker.decline_start()
        relaxed = replace(program, separable=replace(separable, bilevel=False))
        system = Simplicial().attempt(relaxed, tracker.nested(gap=1e-6))
        if system.status == "infeasible":
            return tracker.result("infeasible", system.message, system.overload)
        if (added := system.solution.added) is None:
            return tracker.result(tracker.status or "stalled")
        tracker.raise_bound(-np.inf if system.lower_bound is None else system.lower_bound)
        form, links = stackelberg_of(flow_program(design.with_leader())), design.most > 0
        search = LeaderSearch(form, tracker, 0 * added[links], added[links], self.resolution)
        status = search.run(1)
        if (best := search.equilibria.best) is not None:
            added = np.zeros(len(links))
            added[links] = best.decision
            tracker.settle_for(best.objective, replace(best.result.solution, added=added))
        result = tracker.result(status, f"the system optimum is {system.objective:.9g}")
        return replace(result, status="local") if result.status == "optimal" else result
