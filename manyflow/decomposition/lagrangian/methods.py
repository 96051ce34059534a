"""The Lagrangian methods and their options. Their algorithms load when one of them runs."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.design.methods import bound_by_bundle
from manyflow.decomposition.lagrangian.dual import Ascent
from manyflow.decomposition.lagrangian.relaxation import Relaxing
from manyflow.decomposition.method import Method
from manyflow.decomposition.path_newton.engine import overload_of
from manyflow.errors import InputError, UnsupportedError, some_of
from manyflow.kernels.threads import oracle_threads
from manyflow.models.design import Design, is_design
from manyflow.models.problem import Problem
from manyflow.runs.result import Result
from manyflow.runs.tracker import Tracker
from manyflow.structure.solution import Infeasible

if TYPE_CHECKING:
    from manyflow.decomposition.lagrangian.routing_dual import RoutingDual


@dataclass(frozen=True, eq=False)
class _Lagrangian(Method):
    def solve(self, subject: Any, tracker: Tracker) -> Result:
        try:
            with oracle_threads(tracker.settings.workers) as threaded:
                return self._solve(subject, tracker, threaded)
        except Infeasible as error:
            return tracker.infeasible(error.proof)
        except UnsupportedError as error:
            cause = str(error).removeprefix(f"{self.name} cannot take this: ")
            raise UnsupportedError(f"{self.name} cannot take this: {cause}") from None

    @abstractmethod
    def _solve(self, subject: Any, tracker: Tracker, threaded: Callable) -> Result: ...


@dataclass(frozen=True, eq=False)
class Bundle(_Lagrangian):
    """The proximal bundle method, on the dual of any convex model."""

    dualise: Any = None
    """Constraints or their names. By default, those that join blocks."""
    oracles: Sequence[tuple[Any, Callable[[Floats], Any]]] = ()
    """Pairs of some variables and a function that minimises given costs over their block."""
    cuts: str = "auto"
    """A model for each `commodity`, for each `origin`, or one for everything: `aggregated`."""
    split_links: bool = True
    strategy: str = "soft"
    t: float = 0.0
    """The first proximal parameter. With 0 it is estimated."""
    size: int = 0
    """The most pieces for each component. With 0 there is no cap."""
    patience: int = 20
    generate: bool = True
    shortcuts: bool = True
    max_iterations: int = 10_000

    name = "bundle"
    reads = (Design,)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("strategy", ("heuristic", "soft", "hard"))
        self._check_choice("cuts", ("auto", "commodity", "origin", "aggregated"))
        if self.size == 1:
            raise InputError("bundle: size must leave room for two pieces")

    @property
    def aggregated(self) -> bool:
        return self.cuts == "aggregated"

    def _solve(self, subject: Any, tracker: Tracker, threaded: Callable) -> Result:
        from manyflow.decomposition.lagrangian.bundle import ProximalBundle

        if is_design(subject) and self.dualise is None:
            return bound_by_bundle(self, subject, tracker)
        subject = subject.model() if isinstance(subject, Design) else subject
        how = Relaxing(
            self.cuts, self.split_links, self.dualise, self.oracles, self.shortcuts, threaded
        )
        return ProximalBundle(
            _ascent(how.dual(subject, tracker), tracker, self.aggregated), self
        ).run()


@dataclass(frozen=True, eq=False)
class ColumnGeneration(_Lagrangian):
    """Dantzig-Wolfe decomposition with a linear master, which suits linear models."""

    dualise: Any = None
    oracles: Sequence[tuple[Any, Callable[[Floats], Any]]] = ()
    cuts: str = "commodity"
    shortcuts: bool = True
    max_iterations: int = 10_000

    name = "column-generation"

    def _solve(self, subject: Any, tracker: Tracker, threaded: Callable) -> Result:
        from manyflow.decomposition.lagrangian import column_generation

        how = Relaxing(self.cuts, True, self.dualise, self.oracles, self.shortcuts, threaded)
        solver = tracker.settings.linear_solver
        return column_generation.run(
            _ascent(how.dual(subject, tracker), tracker), solver, self.max_iterations
        )


@dataclass(frozen=True, eq=False)
class Ncp(_Lagrangian):
    """The Newton cutting-plane method, for routing without hard capacities."""

    cuts: str = "commodity"
    patience: int = 20
    shortcuts: bool = True
    max_iterations: int = 10_000

    name = "ncp"

    def _solve(self, subject: Any, tracker: Tracker, threaded: Callable) -> Result:
        from manyflow.decomposition.lagrangian import ncp

        dual = _smooth_dual(Relaxing(self.cuts, run=threaded), subject, tracker)
        return ncp.run(_ascent(dual, tracker), dual, self)


@dataclass(frozen=True, eq=False)
class AlBundle(_Lagrangian):
    """Kiwiel's alternating linearization bundle method, for routing without hard capacities."""

    t: float = 1.0
    oracle: Callable[[Floats], tuple[Any, float]] | None = None
    """From link prices to link flows, and how much more than the cheapest they may cost."""
    shortcuts: bool = True
    max_iterations: int = 50_000

    name = "al-bundle"

    def _solve(self, subject: Any, tracker: Tracker, threaded: Callable) -> Result:
        from manyflow.decomposition.lagrangian import al_bundle

        if not self.t > 0:
            raise InputError("al-bundle: t must be positive")
        if self.oracle is not None and not isinstance(subject, Problem):
            raise InputError(
                "an oracle gives no commodity flows, so it is for a problem, not a model"
            )
        dual = _smooth_dual(Relaxing("aggregated", run=threaded), subject, tracker)
        return al_bundle.run(_ascent(dual, tracker), dual, self)


def _ascent(dual: Any, tracker: Tracker, summed: bool = False) -> Ascent:
    from manyflow.decomposition.lagrangian import memory

    # Demand that only just fails to pass a pole makes a dual diverge too slowly to be caught.
    task = getattr(dual, "task", None)
    if task is not None and np.isfinite(task.pole).any() and (proof := overload_of(task, tracker)):
        raise Infeasible(proof)
    start = tracker.earlier()
    ascent = Ascent(dual, tracker, None if start is None else memory.recall(dual, start))

    def remember() -> dict[str, Any]:
        pieces = ascent.bundle()
        return (
            ascent.state
            | memory.multipliers(dual, ascent.best)
            | (memory.remember(dual, pieces, summed) if pieces else {})
        )

    tracker.memory = remember
    return ascent


def _smooth_dual(how: Relaxing, subject: Any, tracker: Tracker) -> RoutingDual:
    """These methods' flows meet a hard limit only in the limit, so none may be able to bind."""
    try:
        dual = how.routing_dual(subject, tracker)
        task = dual.task
        if task.side is not None and task.side.names:
            raise UnsupportedError(f"{task.side.names[0]} is a constraint on link flows")
        if len(hard := np.flatnonzero(task.limit < 0.999 * task.pole)):
            names = some_of((f"flow[{link}]" for link in hard), len(hard), most=3)
            raise UnsupportedError(f"{names} has a hard capacity")
    except UnsupportedError as error:
        others = "monolith" if "convex" in str(error) else "bundle, benders or monolith"
        raise UnsupportedError(f"{error}; use {others}") from None
    return dual
