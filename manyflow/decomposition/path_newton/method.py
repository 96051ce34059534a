"""`path-newton` as a method: what it takes, and how it refuses the rest."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from manyflow.decomposition.method import Method
from manyflow.decomposition.path_newton import engine
from manyflow.errors import UnsupportedError
from manyflow.instances.generators import bottleneck
from manyflow.kernels.compiling import compilation
from manyflow.models.extension import Extension
from manyflow.models.problem import Problem
from manyflow.routing.subjects import task_of
from manyflow.runs.result import Result
from manyflow.runs.tracker import Settings, Tracker
from manyflow.structure.task import Task


@dataclass(frozen=True)
class PathNewton(Method):
    """Path generation with second-order flow shifts, for convex routing.

    `coupled=False` leaves out the Newton step on all pairs at once, to show what it is worth.
    """

    coupled: bool = True
    max_iterations: int = 10_000

    name = "path-newton"
    reads = (Extension,)

    def solve(self, subject: Any, tracker: Tracker) -> Result:
        compiled = compilation.count
        try:
            task = task_of(subject, tracker)
            result = engine.run(task, tracker, self.coupled, self.max_iterations)
        except UnsupportedError as error:
            others = "monolith" if "convex" in str(error) else "benders or monolith"
            raise UnsupportedError(f"path-newton cannot take this: {error}; use {others}") from None
        if compilation.count > compiled and result.status != "interrupted":
            # Compile the kernels that this problem did not need, so that no later run must wait.
            with suppress(KeyboardInterrupt), tracker.abandonable():
                engine.run(Task(saturated_example()), Tracker(self.name, Settings()))
        return result


def saturated_example() -> Problem:
    """A tiny problem that takes every kernel to solve."""
    return Problem.of(bottleneck(3, 2, 3, access=3, middle=1.01, egress=3, perturb=0.001))
