"""`monolith`: the whole Pyomo model handed to one solver. It is the baseline."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from manyflow.decomposition.method import Method
from manyflow.decomposition.oracles.shortest_paths import ShortestPaths
from manyflow.decomposition.path_newton.method import PathNewton
from manyflow.decomposition.result import Excess, Result, Solution
from manyflow.decomposition.tracker import Settings, Tracker
from manyflow.errors import InputError
from manyflow.models.problem import Problem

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
        from manyflow.models.formulations import Formulation, formulate
        from manyflow.solvers.compile import compile_block

        if tracker.settings.start is not None:
            raise InputError("monolith takes no start; it begins at the variables' values")
        problem = subject if isinstance(subject, Problem) else None
        with tracker.abandonable():
            if problem is not None:
                tracker.problem = problem
                if (overload := _overload(problem, tracker)) is not None:
                    return tracker.result("infeasible", overload.explain(problem), overload)
                subject = formulate(problem, self.form, commodities=self.commodities)
            compiled = compile_block(subject)
        tracker.sign = compiled.sign
        if formulation := Formulation.of(subject):
            tracker.problem = formulation.problem
        outcome = _run(compiled, tracker)
        if outcome.x is not None:
            compiled.load(outcome.x, outcome.duals)
            flow = (
                np.array([v.value for v in subject.flow.values()], float) if formulation else None
            )
            excess = _excess(problem, flow) if problem and flow is not None else None
            tracker.objective = outcome.objective
            tracker.solution = Solution(flow, excess=excess)
        if outcome.status == "unbounded":
            raise InputError(f"the model is unbounded: nothing limits {compiled.objective.name}")
        if outcome.status in ("optimal", "interrupted"):
            return tracker.result(tracker.status or "stalled")
        return tracker.result(outcome.status, outcome.message)


def _run(compiled: Compiled, tracker: Tracker) -> Outcome:
    from manyflow.solvers.base import Request
    from manyflow.solvers.highs import Highs
    from manyflow.solvers.registry import open_solver

    def watch(best: Outcome) -> bool:
        tracker.offer(best.objective, Solution())
        tracker.raise_bound(best.bound)
        return tracker.step() not in (None, "optimal")

    settings, program = tracker.settings, compiled.program
    solver = open_solver(program, settings.solver, compiled.name_rows, compiled.name_columns)
    request = Request(settings.gap, tracker.remaining, settings.threads, compiled.values(), watch)
    outcome = solver.solve(request)
    if outcome.x is None and outcome.status in ("stalled", "iteration_limit"):
        check = Highs(program.linear_relaxation()).solve(Request(time_limit=tracker.remaining))
        outcome = check if check.status == "infeasible" else outcome
    if outcome.status == "local":
        outcome = replace(outcome, message=f"{compiled.name_rows(solver.nonconvex)} is not convex")
    if outcome.objective < tracker.objective or outcome.bound > tracker.bound:
        watch(outcome)
    return outcome


def _overload(problem: Problem, tracker: Tracker) -> Any:
    """Interior-point methods prove nothing when demand cannot fit, so that is settled first."""
    if not np.isfinite(problem.costs.limit).any() or len(problem.nonconvex_links):
        return None
    until_feasible = Settings(
        time_limit=tracker.remaining,
        threads=tracker.settings.threads,
        callback=lambda progress: progress.objective is not None,
    )
    return PathNewton().solve(problem, Tracker(PathNewton.name, until_feasible))._overload


def _excess(problem: Problem, flow: Any) -> Excess | None:
    """Marginal costs are the prices, unless a hard limit may add to them."""
    price = problem.costs.marginal(flow)
    if (flow > 0.999 * problem.costs.limit).any() or not (price >= 0).all():
        return None
    distance = ShortestPaths(problem.network, problem.demand).distances(price)
    return Excess(float((price * flow).sum()), float((distance * problem.demand.amount).sum()))
