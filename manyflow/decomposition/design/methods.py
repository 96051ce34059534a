"""The methods for design, and their options. Their algorithms load when one of them runs."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from manyflow.decomposition.method import Method
from manyflow.decomposition.path_newton.engine import overload_of
from manyflow.errors import UnsupportedError
from manyflow.models.design import Design
from manyflow.runs.result import Result
from manyflow.runs.tracker import Tracker

if TYPE_CHECKING:
    from manyflow.structure.fixed_charge import DesignTask


def on_design(name: str, subject: Any, tracker: Tracker, run: Any) -> Result:
    """Read the subject as a linear design, check that its demand fits, and call `run(task)`."""
    from manyflow.structure.fixed_charge import DesignTask

    try:
        if not isinstance(subject, Design):
            from manyflow.decomposition.design.reading import read_design

            task = read_design(subject, tracker)
        elif subject.delay is not None:
            raise UnsupportedError("the cost of congestion is not linear")
        else:
            task, tracker.problem = DesignTask.of(subject), subject
    except UnsupportedError as error:
        raise UnsupportedError(
            f"{name} cannot take this: {error}; use benders or monolith"
        ) from None
    if (task.lower > task.upper).any():
        return tracker.result("infeasible", "a link can be neither open nor shut")
    if proof := overload_of(task.routing(), tracker):
        return tracker.infeasible(proof)
    return run(task)


@dataclass(frozen=True)
class _ForDesign(Method):
    reads = (Design,)

    def solve(self, subject: Any, tracker: Tracker) -> Result:
        return on_design(self.name, subject, tracker, lambda task: self._run(task, tracker))

    @abstractmethod
    def _run(self, task: DesignTask, tracker: Tracker) -> Result: ...


@dataclass(frozen=True)
class DesignSearch(_ForDesign):
    """Good designs soon and, given time, a proof of optimality."""

    seed: int = 0

    name = "design-search"

    def _run(self, task: DesignTask, tracker: Tracker) -> Result:
        from manyflow.decomposition.design.search import Search

        return Search(task, tracker, self.seed).run()


@dataclass(frozen=True)
class Volume(_ForDesign):
    """A bound by the volume algorithm."""

    max_iterations: int = 20_000

    name = "volume"

    def _run(self, task: DesignTask, tracker: Tracker) -> Result:
        from manyflow.decomposition.relaxations import bounds
        from manyflow.decomposition.relaxations.subgradient import volume

        oracle = bounds.relaxation_of(task, tracker)
        return bounds.follow(volume(oracle, oracle.start), task, tracker, self.max_iterations)


@dataclass(frozen=True)
class Subgradient(_ForDesign):
    """A bound by the subgradient method."""

    rule: str = "crowder"
    project: bool = True
    """Whether a direction loses the parts that would leave the multipliers' bounds."""
    warm_start: bool = True
    """Whether the knapsack relaxation starts from shortest-path potentials, or from zero."""
    factor: float = 0.3
    max_iterations: int = 20_000

    name = "subgradient"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("rule", ("plain", "crowder", "camerini", "modified-camerini"))

    def _run(self, task: DesignTask, tracker: Tracker) -> Result:
        from manyflow.decomposition.relaxations import bounds
        from manyflow.decomposition.relaxations.subgradient import subgradient

        oracle = bounds.relaxation_of(task, tracker)
        oracle.start = oracle.start * self.warm_start
        iterates = subgradient(oracle, self.rule, self.project, self.factor)
        return bounds.follow(iterates, task, tracker, self.max_iterations)


@dataclass(frozen=True)
class Lp(_ForDesign):
    """The exact bound of the strong linear program or, with that relaxation, of the weak one."""

    name = "lp"

    def _run(self, task: DesignTask, tracker: Tracker) -> Result:
        from manyflow.decomposition.relaxations.bounds import linear_program

        tracker.decline_start()
        return linear_program(task, tracker)


def bound_by_bundle(options: Any, subject: Any, tracker: Tracker) -> Result:
    """The bundle core on a relaxation of a design, with a small bundle unless one is asked for."""
    from manyflow.decomposition.lagrangian.bundle import ProximalBundle
    from manyflow.decomposition.lagrangian.dual import Ascent
    from manyflow.decomposition.relaxations import bounds
    from manyflow.decomposition.relaxations.oracle import OneComponent

    def run(task: DesignTask) -> Result:
        ascent = Ascent(OneComponent(bounds.relaxation_of(task, tracker)), tracker)
        bundle = ProximalBundle(ascent, replace(options, size=options.size or 20), recovers=False)
        return bounds.follow(bundle.iterates(), task, tracker, options.max_iterations)

    return on_design(options.name, subject, tracker, run)
