"""`path-newton` as a method: what it takes, and where it starts."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from manyflow.decomposition.compiled import compilation
from manyflow.decomposition.method import Method
from manyflow.decomposition.oracles.paths import Paths
from manyflow.decomposition.path_newton import engine
from manyflow.decomposition.path_newton.layers import Layers
from manyflow.decomposition.path_newton.task import Task
from manyflow.decomposition.result import Result
from manyflow.decomposition.tracker import Settings, Tracker
from manyflow.errors import InputError, UnsupportedError, some_of
from manyflow.instances.generators import bottleneck
from manyflow.models.extension import Extension
from manyflow.models.problem import Problem
from manyflow.models.traffic import Traffic


@dataclass(frozen=True)
class PathNewton(Method):
    """Path generation with second-order flow shifts, for convex routing.

    `coupled=False` leaves out the Newton step on all pairs at once, to show what it is worth.
    """

    coupled: bool = True
    max_iterations: int = 10_000

    name = "path-newton"
    reads_extensions = True

    def solve(self, subject: Any, tracker: Tracker) -> Result:
        compiled = compilation.seconds
        try:
            task = task_of(subject, tracker)
            paths = resume(task, tracker.settings.start)
            result = engine.run(task, tracker, paths, self.coupled, self.max_iterations)
        except UnsupportedError as error:
            others = "monolith" if "convex" in str(error) else "benders or monolith"
            raise UnsupportedError(f"path-newton cannot take this: {error}; use {others}") from None
        if compilation.seconds > compiled and result.status != "interrupted":
            # Compile the kernels that this problem did not need, so that no later run must wait.
            with suppress(KeyboardInterrupt), tracker.abandonable():
                engine.run(Task(saturated_example()), Tracker(self.name, Settings()))
        return result


def saturated_example() -> Problem:
    """A tiny problem that takes every kernel to solve."""
    return Problem.of(bottleneck(3, 2, 3, access=3, middle=1.01, egress=3, perturb=0.001))


def task_of(subject: Any, tracker: Tracker) -> Task:
    if isinstance(subject, Problem):
        if len(links := subject.nonconvex_links):
            names = some_of(map(subject.network.describe, links), len(links), most=3)
            raise UnsupportedError(f"the cost is not convex on {names}")
        tracker.problem = subject
        return Task(subject)
    if isinstance(subject, Traffic):
        if len(subject.costs.nonconvex_links(sum(users.demand.total for users in subject.classes))):
            raise UnsupportedError("a link's cost is not convex")
        if tracker.settings.start is not None:
            raise InputError("traffic with classes or elastic demand takes no start")
        layers = Layers(subject)
        tracker.problem, tracker.load = subject, layers.load
        return layers.task
    if isinstance(subject, Extension):
        raise UnsupportedError("it is not routing")
    from manyflow.decomposition.structure.reading import read_model
    from manyflow.decomposition.structure.routing import Routing

    routing = Routing.of(read_model(subject, tracker))
    tracker.load = routing.load
    return routing.task


def resume(task: Task, start: Any) -> Paths | None:
    """The paths of an earlier result, with their flows scaled to the present demand."""
    if start is None:
        return None
    if not (
        isinstance(start, Result) and isinstance(start.problem, Problem) and start._solution.paths
    ):
        raise InputError("the start must be an earlier result that has paths")
    old, new, paths = start.problem, task.problem, start._solution.paths
    for part, names in (("network", "tail head closed"), ("demand", "origin destination")):
        for name in names.split():
            if not np.array_equal(*(getattr(getattr(p, part), name) for p in (old, new))):
                raise InputError("the start must have the same links, closed zones and pairs")
    if task.bars is not None:
        return None  # Its paths may use a link that has been barred since.
    flow = paths.flow * (new.demand.amount / old.demand.amount)[paths.pair]
    return paths._replace(flow=flow, links=paths.links[: paths.used].copy())
