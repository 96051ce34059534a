"""`monolith`: the whole Pyomo model handed to one solver. It is the baseline."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from manyflow.decomposition.method import Method
from manyflow.decomposition.path_newton.engine import overload_of
from manyflow.errors import InputError
from manyflow.kernels.shortest_paths import ShortestPaths
from manyflow.models.problem import Problem
from manyflow.runs.result import Result
from manyflow.runs.tracker import Tracker
from manyflow.structure.solution import Excess, Solution
from manyflow.structure.task import Task

if TYPE_CHECKING:
    from manyflow.solvers.base import Outcome
    from manyflow.solvers.compile import Compiled


@dataclass(frozen=True)
class Monolith(Method):
    """HiGHS for a linear model and Ipopt for any other, unless the run names a solver.

    The options say how to formulate a problem. A model is solved as it stands.
    """

    form: str = "arc"
    commodities: str | None = None

    name = "monolith"

    def solve(self, subject: Any, tracker: Tracker) -> Result:
        # Pyomo is slow to import, and so waits until a model is needed.
        from manyflow.models.pyomo_model import formulate
        from manyflow.structure.reading import read_model

        tracker.decline_start()
        problem = subject if isinstance(subject, Problem) else None
        if problem is not None:
            tracker.problem = problem
            # An interior-point method proves nothing when demand cannot fit.
            if not len(problem.nonconvex_links) and (proof := overload_of(Task(problem), tracker)):
                return tracker.infeasible(proof)
            with tracker.abandonable():
                subject = formulate(problem, self.form, commodities=self.commodities)
        reading = read_model(subject, tracker, shortcuts=False)
        compiled = reading.compiled
        outcome = _run(compiled, tracker)
        if outcome.x is not None:
            excess = _excess(problem, outcome.x[reading.flow_columns]) if problem else None
            tracker.objective = outcome.objective
            tracker.solution = Solution(excess=excess, values=outcome.x, row_duals=outcome.duals)
        if outcome.status == "unbounded":
            raise InputError(f"the model is unbounded: nothing limits {compiled.objective.name}")
        if outcome.status in ("optimal", "interrupted"):
            return tracker.result(tracker.status or "stalled")
        return tracker.result(outcome.status, outcome.message)


def _run(compiled: Compiled, tracker: Tracker) -> Outcome:
    from manyflow.solvers.base import Request
    from manyflow.solvers.registry import open_solver

    def watch(best: Outcome) -> bool:
        tracker.offer(best.objective, Solution(values=best.x))
        tracker.raise_bound(best.bound)
        return tracker.step() not in (None, "optimal")

    settings, program = tracker.settings, compiled.program
    solver = open_solver(program, settings.solver, compiled.name_rows, compiled.name_columns)
    # A warm start does an interior-point method little good, and would make timings depend on
    # what ran before. So the variables' values matter only where they may be needed.
    start = None if tracker.problem is not None and solver.convex else compiled.values()
    request = Request(settings.gap, tracker.remaining, settings.threads, start, watch)
    outcome = solver.solve(request)
    if outcome.status == "local":
        outcome = replace(outcome, message=f"{compiled.name_rows(solver.nonconvex)} is not convex")
    if outcome.objective < tracker.objective or outcome.bound > tracker.bound:
        watch(outcome)
    return outcome


def _excess(problem: Problem, flow: Any) -> Excess | None:
    """Marginal costs are the prices, unless a hard limit may add to them."""
    price = problem.costs.marginal(flow)
    if (flow > 0.999 * problem.costs.limit).any() or not (price >= 0).all():
        return None
    least = ShortestPaths(problem.network, problem.demand).least(price)
    return Excess(float((price * flow).sum()), least)
