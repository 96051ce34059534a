"""`path-newton` as a method."""

from contextlib import suppress
from dataclasses import dataclass

from manyflow.decomposition.method import Method
from manyflow.decomposition.path_newton import engine
from manyflow.instances.generators import bottleneck
from manyflow.kernels.compiling import compilation
from manyflow.models.problem import Problem
from manyflow.runs.result import Result
from manyflow.runs.settings import Settings
from manyflow.runs.tracker import Tracker
from manyflow.structure.obstacle import Obstacle, granted, in_the_way
from manyflow.structure.program import FlowProgram


@dataclass(frozen=True)
class PathNewton(Method):
    """Path generation with second-order flow shifts, for convex routing.

    `coupled=False` leaves out the Newton step on all pairs at once, to show what it is worth.
    """

    coupled: bool = True
    max_iterations: int = 10_000

    name = "path-newton"

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        return in_the_way(program.routing)

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        compiled, routing = compilation.count, granted(program.routing)
        tracker.load = routing.load
        result = engine.run(routing, tracker, self.coupled, self.max_iterations)
        if compilation.count > compiled and result.status != "interrupted":
            # Compile the kernels that this problem did not need, so that no later run must wait.
            with suppress(KeyboardInterrupt), tracker.abandonable():
                example = granted(saturated_example().flow_program().routing)
                engine.run(example, Tracker(self.name, Settings()))
        return result


def saturated_example() -> Problem:
    """A tiny problem that takes every kernel to solve."""
    return Problem.of(bottleneck(3, 2, 3, access=3, middle=1.01, egress=3, perturb=0.001))
