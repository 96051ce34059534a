"""`path-newton` as a method: what it takes, and where it starts."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from manyflow.decomposition.compiled import compilation
from manyflow.decomposition.method import Method
from manyflow.decomposition.oracles.paths import Paths
from manyflow.decomposition.path_newton import engine
from manyflow.decomposition.result import Result
from manyflow.decomposition.tracker import Settings, Tracker
from manyflow.errors import InputError, UnsupportedError, some_of
from manyflow.instances.generators import bottleneck
from manyflow.models.problem import Problem


@dataclass(frozen=True)
class PathNewton(Method):
    """Path generation with second-order flow shifts, for convex routing.

    `coupled=False` leaves out the Newton step on all pairs at once, to show what it is worth.
    """

    coupled: bool = True
    max_iterations: int = 10_000

    name = "path-newton"

    def solve(self, subject: Any, tracker: Tracker) -> Result:
        if not isinstance(subject, Problem):
            raise UnsupportedError("path-newton takes a problem; for a Pyomo model use monolith")
        if len(links := subject.nonconvex_links):
            names = some_of(map(subject.network.describe, links), len(links), most=3)
            raise UnsupportedError(
                f"path-newton needs convex costs, and the marginal cost falls or is undefined on "
                f"{names}; monolith finds a local optimum"
            )
        tracker.problem = subject
        paths = _resume(subject, tracker.settings.start)
        compiled = compilation.seconds
        result = engine.run(subject, tracker, paths, self.coupled, self.max_iterations)
        if compilation.seconds > compiled and result.status != "interrupted":
            # Compile the kernels that this problem did not need, so that no later run must wait.
            with suppress(KeyboardInterrupt), tracker.abandonable():
                engine.run(saturated_example(), Tracker(self.name, Settings()), None, True, 50)
        return result


def saturated_example() -> Problem:
    """A tiny problem that takes every kernel to solve."""
    return Problem.of(bottleneck(3, 2, 3, access=3, middle=1.01, egress=3, perturb=0.001))


def _resume(problem: Problem, start: Any) -> Paths | None:
    """The paths of an earlier result, with their flows scaled to the present demand."""
    if start is None:
        return None
    if not isinstance(start, Result) or start.problem is None or start._solution.paths is None:
        raise InputError("path-newton starts only from an earlier result of path-newton")
    old, paths = start.problem, start._solution.paths
    for part, names in (("network", "tail head closed"), ("demand", "origin destination")):
        for name in names.split():
            if not np.array_equal(*(getattr(getattr(p, part), name) for p in (old, problem))):
                raise InputError("the start must have the same links, closed zones and pairs")
    flow = paths.flow * (problem.demand.amount / old.demand.amount)[paths.pair]
    return paths._replace(flow=flow, links=paths.links[: paths.used].copy())
