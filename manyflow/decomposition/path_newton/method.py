"""`path-newton` as a method."""

from dataclasses import dataclass

from manyflow.decomposition.path_newton import engine, goals
from manyflow.decomposition.path_newton.nodes import branch_and_bound
from manyflow.decomposition.path_newton.outer_engine import OuterEngine
from manyflow.instances.generators import bottleneck
from manyflow.models.problem import Problem
from manyflow.plugins import Extend, Method, later_option
from manyflow.program.coupled import Coupled, coupled_of
from manyflow.program.obstacle import Obstacle, obstacle_to
from manyflow.program.outer_routing import routing_of, routing_within_limits
from manyflow.program.program import FlowProgram
from manyflow.program.routing import Routing
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker


@dataclass(frozen=True)
class PathNewton(Method):
    """Path generation with second-order flow shifts, for convex routing and its edits.

    Parameters
    ----------
    coupled : bool
        Whether to take Newton steps on all pairs at once where single shifts are slow.
    max_iterations : int
        The most rounds or, with integer variables, nodes of the tree.
    extend : function, optional
        Gets the outer program, a Pyomo block, once before the run. What it adds is part of the
        problem.
    separators, heuristics : functions, optional
        Your own cuts and solutions: see `Method`.

    Examples
    --------
    >>> mf.solve(mf.read("braess"), mf.PathNewton(), gap=1e-10).status
    'optimal'
    """

    coupled: bool = True
    max_iterations: int = 10_000
    extend: Extend | None = later_option(None)

    name = "path-newton"
    extends_outer_program = True

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        return obstacle_to(_form_of, program)

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        form, separable = tracker.reduced(_form_of(program)), program.separable
        if isinstance(form, Coupled):
            return self._solve_coupled(form, tracker)
        if separable is not None and separable.goal != "cost":
            return goals.run(separable.goal, form, tracker, self.coupled, self.max_iterations)
        return engine.run(form, tracker, self.coupled, self.max_iterations)

    def _solve_coupled(self, coupled: Coupled, tracker: Tracker) -> Result:
        outer = OuterEngine(coupled, tracker, self.coupled)
        if coupled.rest.integer.any():
            status = branch_and_bound(outer, tracker, self.max_iterations)
            if status == "infeasible":
                return tracker.infeasible("no values of the integer variables meet the constraints")
            return tracker.result(status)
        status = outer.converge(self.max_iterations)
        if outer.conflict is not None:
            names = coupled.name(*outer.conflict)
            return tracker.infeasible(f"no routing of the demand meets {names}")
        tracker.memory, tracker.basis = outer.state()._asdict, outer.basis()
        return tracker.result(status)


def _form_of(program: FlowProgram) -> Routing | Coupled:
    """Routing where the outer program is no more than that, since its rounds are the lighter."""
    if (separable := program.separable) is not None and separable.goal != "cost":
        return routing_within_limits(program.require_commodities(), separable)
    if separable is not None or program.terms.has_forcing_rows:
        return routing_of(program)
    if obstacle_to(routing_of, program):
        return coupled_of(program)
    is_lifted = program.outer.has_kinks and not obstacle_to(coupled_of, program)
    return coupled_of(program) if is_lifted else routing_of(program)


def saturated_example() -> Problem:
    """A tiny problem that takes every kernel to solve."""
    return Problem.of(bottleneck(3, 2, 3, access=3, middle=1.01, egress=3, perturb=0.001))
