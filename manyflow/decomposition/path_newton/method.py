"""`path-newton` as a method."""

from contextlib import suppress
from dataclasses import dataclass

from manyflow.decomposition.method import Method
from manyflow.decomposition.path_newton import engine, goals
from manyflow.decomposition.path_newton.outer_engine import OuterEngine
from manyflow.decomposition.path_newton.tree import Tree
from manyflow.graph.compiling import compilation
from manyflow.instances.generators import bottleneck
from manyflow.models.problem import Problem
from manyflow.program.coupled import Coupled
from manyflow.program.obstacle import Obstacle, granted, in_the_way
from manyflow.program.program import FlowProgram
from manyflow.program.routing import Routing
from manyflow.search.result import Result
from manyflow.search.settings import Settings
from manyflow.search.tracker import Tracker


@dataclass(frozen=True)
class PathNewton(Method):
    """Path generation with second-order flow shifts, for convex routing and its edits.

    `coupled=False` leaves out the Newton step on all pairs at once, to show what it is worth.
    With integer variables, an iteration is a node of the tree.
    """

    coupled: bool = True
    max_iterations: int = 10_000

    name = "path-newton"

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        return in_the_way(_form_of(program)) if program.goal == "cost" else None

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        if program.goal != "cost":
            routing = program.capacitated
            return goals.run(program.goal, routing, tracker, self.coupled, self.max_iterations)
        form = _form_of(program)
        if isinstance(form, Coupled):
            return self._solve_coupled(form, tracker)
        compiled, routing = compilation.count, granted(form)
        tracker.load = routing.load
        result = engine.run(routing, tracker, self.coupled, self.max_iterations)
        if compilation.count > compiled and result.status != "interrupted":
            # Compile the kernels that this problem did not need, so that no later run must wait.
            with suppress(KeyboardInterrupt), tracker.abandonable():
                example = granted(saturated_example().flow_program().routing)
                engine.run(example, Tracker(self.name, Settings()))
        return result

    def _solve_coupled(self, coupled: Coupled, tracker: Tracker) -> Result:
        tracker.load = coupled.load
        outer = OuterEngine(coupled, tracker, self.coupled)
        if coupled.rest.integer.any():
            status = Tree(outer, tracker).search(self.max_iterations)
            if status == "infeasible":
                return tracker.infeasible("no values of the integer variables meet the constraints")
            return tracker.result(status)
        status = outer.converge(tracker, self.max_iterations)
        if outer.conflict is not None:
            names = coupled.name(*outer.conflict)
            return tracker.infeasible(f"no routing of the demand meets {names}")
        tracker.memory, tracker.basis = outer.state()._asdict, outer.basis()
        return tracker.result(status)


def _form_of(program: FlowProgram) -> Routing | Coupled | Obstacle:
    """Routing, where the outer program is no more than that, has the lighter rounds."""
    if program.separable is not None or program.is_design:
        return program.routing
    if isinstance(program.routing, Routing):
        lifts = program.outer.has_kinks and isinstance(program.coupled, Coupled)
        return program.coupled if lifts else program.routing
    return program.coupled


def saturated_example() -> Problem:
    """A tiny problem that takes every kernel to solve."""
    return Problem.of(bottleneck(3, 2, 3, access=3, middle=1.01, egress=3, perturb=0.001))
