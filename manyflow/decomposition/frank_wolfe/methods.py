"""`frank-wolfe` and `simplicial` as methods. Their algorithms load when one of them runs."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from manyflow.decomposition.method import Method
from manyflow.digest import digest
from manyflow.errors import InputError, UnsupportedError
from manyflow.kernels.threads import oracle_threads
from manyflow.models.capacity import CapacityDesign
from manyflow.models.extension import Extension
from manyflow.models.problem import Problem
from manyflow.routing.subjects import task_of
from manyflow.runs.result import Result
from manyflow.runs.team import Team
from manyflow.runs.tracker import Tracker
from manyflow.structure.solution import Infeasible, Solution
from manyflow.structure.task import Task

if TYPE_CHECKING:
    from manyflow.decomposition.frank_wolfe.space import Space

_STEPS = ("exact", "armijo", "quadratic")
_ON_VERTICES = ("plain", "partan", "conjugate", "biconjugate")


@dataclass(frozen=True)
class _Linearising(Method):
    reads = (Extension,)

    def solve(self, subject: Any, tracker: Tracker) -> Result:
        try:
            with oracle_threads(tracker.settings.workers) as threaded:
                return self._run(subject, tracker, threaded)
        except Infeasible as error:
            return tracker.infeasible(error.proof)
        except TimeoutError:
            return tracker.result(tracker.status or "stalled", "no flow that fits was found")
        except UnsupportedError as error:
            raise UnsupportedError(f"{self.name} cannot take this: {error}") from None

    @abstractmethod
    def _run(self, subject: Any, tracker: Tracker, threaded: Callable) -> Result: ...


@dataclass(frozen=True)
class FrankWolfe(_Linearising):
    """For a smooth objective over linear constraints. Without convexity it is multi-start."""

    variant: str = "plain"
    step: str = "exact"
    distance: str = "diagonal"
    """Of the `regularized` variant, as `weight` is the factor on it."""
    weight: float = 1.0
    starts: int = 10
    seed: int = 0
    shortcuts: bool = True
    max_iterations: int = 10_000

    name = "frank-wolfe"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("variant", (*_ON_VERTICES, "cyclic", "partial", "regularized"))
        self._check_choice("step", _STEPS)
        self._check_choice("distance", ("proximal", "diagonal", "entropy"))
        if not self.weight > 0:
            raise InputError("frank-wolfe: weight must be positive")

    def _run(self, subject: Any, tracker: Tracker, threaded: Callable) -> Result:
        from manyflow.decomposition.frank_wolfe import descent, directions

        space = partial(_space, subject, tracker, threaded)
        if self.variant in _ON_VERTICES:
            where = space("aggregated", self.shortcuts, self.max_iterations + self.starts + 1)
            variant = getattr(directions, self.variant.title())
        else:
            from manyflow.decomposition.frank_wolfe import subproblems

            where, variant = space("commodity", False), getattr(subproblems, self.variant.title())
        options = (self.distance, self.weight) if self.variant == "regularized" else ()
        fresh = partial(variant, where, self.step, *options)
        return descent.run(where, fresh, self.starts, self.seed, self.max_iterations)


@dataclass(frozen=True)
class Simplicial(_Linearising):
    """Simplicial decomposition. On routing the defaults make it DSD-RFW."""

    blocks: str = "commodity"
    """A simplex for each `commodity` or block, for each `origin`, or one in all: `aggregated`."""
    master: str = "auto"
    """`rfw` or `newton`. By default, `rfw` where the blocks are the pairs of a network."""
    step: str = "exact"
    shortcuts: bool = True
    max_iterations: int = 10_000
    comm: Any = None
    """An MPI communicator, whose ranks share the origins. Each must call `solve` alike."""

    name = "simplicial"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("blocks", ("commodity", "origin", "aggregated"))
        self._check_choice("master", ("auto", "rfw", "newton"))
        self._check_choice("step", _STEPS)

    def _run(self, subject: Any, tracker: Tracker, threaded: Callable) -> Result:
        from manyflow.decomposition.frank_wolfe import masters, simplicial
        from manyflow.decomposition.frank_wolfe.disaggregate import Disaggregate
        from manyflow.decomposition.frank_wolfe.network_space import NetworkSpace

        team, task = Team(self.comm), None
        if self.blocks == "commodity" and self.master != "newton" and self.shortcuts:
            subject, task = _free_task(subject, tracker)
        if task is not None and (team.size == 1 or isinstance(subject, Problem)):
            _check_alike(task, team)
            return Disaggregate(task, tracker, threaded, team, self.step).run(self.max_iterations)
        if team.size > 1:
            raise UnsupportedError(
                "over several ranks it takes a convex routing problem without hard capacities, "
                "with the default blocks and master"
            )
        where = _space(subject, tracker, threaded, self.blocks, self.shortcuts)
        on_pairs = isinstance(where, NetworkSpace) and self.blocks == "commodity"
        rfw = self.master == "rfw" or (self.master == "auto" and on_pairs)
        master = masters.regularized if rfw else masters.newton
        return simplicial.Simplicial(where, master, self.step).run(self.max_iterations)


def _free_task(subject: Any, tracker: Tracker) -> tuple[Any, Task | None]:
    """The subject, read if it is a model, and its task if that is convex with no hard limit."""
    if not isinstance(subject, Problem | Extension):
        from manyflow.structure.reading import read_model

        subject = read_model(subject, tracker)
    with suppress(UnsupportedError):
        if not isinstance(subject, Extension) and _is_free(task := task_of(subject, tracker)):
            return subject, task
    return subject, None


def _check_alike(task: Task, team: Team) -> None:
    if team.size > 1:
        problem = task.problem
        delay = problem.costs.delay(np.minimum(task.limit / 2, 1))
        if len(set(team.gather(digest(problem.network.head, problem.demand, delay)))) > 1:
            raise InputError("the ranks have different problems; give each the same input")


def _space(
    subject: Any, tracker: Tracker, threaded: Callable, blocks: str, shortcuts: bool, room: int = 0
) -> Space:
    """Shortest paths where the subject is routing that no hard limit can bind, or else HiGHS."""
    from manyflow.decomposition.frank_wolfe.network_space import NetworkSpace

    network = partial(NetworkSpace, tracker=tracker, threaded=threaded, blocks=blocks, room=room)
    wanted = tracker.settings.keep_paths or tracker.settings.start is not None
    if isinstance(subject, CapacityDesign) and shortcuts and not subject.bilevel:
        tracker.problem, tracker.load = subject, partial(_with_capacities, subject)
        return network(Task(subject.widest), keep_paths=wanted, costs=subject.projected)
    if isinstance(subject, Problem) and shortcuts and _is_free(task := Task(subject)):
        tracker.problem = subject
        return network(task, keep_paths=wanted or (not room and blocks == "commodity"))

    from manyflow.decomposition.frank_wolfe.program_space import ProgramSpace
    from manyflow.models.pyomo_model import formulate
    from manyflow.structure.reading import read_model
    from manyflow.structure.routing import Routing

    with tracker.abandonable():
        subject = formulate(subject) if isinstance(subject, Problem | Extension) else subject
    reading = read_model(subject, tracker, shortcuts)
    with suppress(UnsupportedError):
        if _is_free((routing := Routing.of(reading)).task):
            tracker.load = routing.load
            return network(routing.task, keep_paths=True)
    compiled = read_model(reading, tracker, shortcuts=False).compiled
    return ProgramSpace(compiled, tracker, split=blocks != "aggregated")


def _is_free(task: Task) -> bool:
    problem = task.problem
    cheapest = problem.costs.marginal(np.zeros(problem.network.link_count)).min()
    limited = (task.limit < task.pole).any() or (task.side is not None and task.side.names)
    return bool(len(problem.demand) and cheapest >= 0 and not limited)


def _with_capacities(design: CapacityDesign, solution: Solution) -> Solution:
    if solution.flow is None:
        return solution
    added = design.projected.added(solution.flow)
    return replace(solution, added=added, unit_costs=design.costs(added).delay(solution.flow))
