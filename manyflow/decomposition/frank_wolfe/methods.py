"""`frank-wolfe` and `simplicial` as methods."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from manyflow.decomposition.frank_wolfe import descent, directions, masters, simplicial, subproblems
from manyflow.decomposition.frank_wolfe.disaggregate import Disaggregate
from manyflow.decomposition.frank_wolfe.network_space import NetworkSpace
from manyflow.decomposition.frank_wolfe.program_space import ProgramSpace
from manyflow.decomposition.frank_wolfe.space import Space
from manyflow.decomposition.method import Method
from manyflow.digest import digest
from manyflow.errors import InputError
from manyflow.runs.result import Result
from manyflow.runs.team import Team
from manyflow.runs.tracker import Tracker
from manyflow.structure.layers import routing_over
from manyflow.structure.obstacle import Cause, Obstacle
from manyflow.structure.program import FlowProgram
from manyflow.structure.routing import Routing

_STEPS = ("exact", "armijo", "quadratic")
_ON_VERTICES = ("plain", "partan", "conjugate", "biconjugate")


@dataclass(frozen=True)
class _Linearising(Method):
    calls_blas = True

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        return program.terms.integrality or program.terms.nonlinear_row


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

    @property
    def uses_shortcuts(self) -> bool:
        return self.shortcuts and self.variant in _ON_VERTICES

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        routing = _free_routing(program) if self.uses_shortcuts else None
        if self.variant in _ON_VERTICES:
            room = self.max_iterations + self.starts + 1
            space = _space(program, routing, tracker, "aggregated", room)
            variant = getattr(directions, self.variant.title())
        else:
            space = _space(program, None, tracker, "commodity")
            variant = getattr(subproblems, self.variant.title())
        options = (self.distance, self.weight) if self.variant == "regularized" else ()
        fresh = partial(variant, space, self.step, *options)
        return descent.run(space, fresh, self.starts, self.seed, self.max_iterations)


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
    comm: object = None
    """An MPI communicator, whose ranks share the origins. Each must call `solve` alike."""

    name = "simplicial"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("blocks", ("commodity", "origin", "aggregated"))
        self._check_choice("master", ("auto", "rfw", "newton"))
        self._check_choice("step", _STEPS)

    @property
    def uses_shortcuts(self) -> bool:
        return self.shortcuts

    @property
    def runs_alone(self) -> bool:
        return Team(self.comm).size == 1

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        if self.runs_alone or (program.separable is not None and self._pairwise(program)):
            return super().obstacle(program)
        fault = (
            "over several ranks of {} it takes a convex routing problem without hard capacities, "
            "with the default blocks and master"
        )
        return Obstacle(Cause.STRUCTURE, "comm", fault)

    def _pairwise(self, program: FlowProgram) -> Routing | None:
        """The routing, if DSD-RFW's own kernels take it."""
        if self.blocks != "commodity" or self.master == "newton" or not self.shortcuts:
            return None
        routing = program.routing
        return routing if isinstance(routing, Routing) and _is_free(routing) else None

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        if (routing := self._pairwise(program)) is not None:
            team, tracker.load = Team(self.comm), routing.load
            _check_alike(routing, team)
            return Disaggregate(routing, tracker, team, self.step).run(self.max_iterations)
        routing = _free_routing(program) if self.shortcuts else None
        space = _space(program, routing, tracker, self.blocks)
        on_pairs = routing is not None and self.blocks == "commodity"
        rfw = self.master == "rfw" or (self.master == "auto" and on_pairs)
        master = masters.regularized if rfw else masters.newton
        return simplicial.Simplicial(space, master, self.step).run(self.max_iterations)


def _check_alike(routing: Routing, team: Team) -> None:
    if team.size > 1:
        delay = routing.costs.delay(np.minimum(routing.limit / 2, 1))
        if len(set(team.gather(digest(routing.network.head, routing.demand, delay)))) > 1:
            raise InputError("the ranks have different problems; give each the same input")


def _free_routing(program: FlowProgram) -> Routing | None:
    """The program as routing that no hard limit can bind. An unedited one need not be convex."""
    commodities, separable = program.commodities, program.separable
    if separable is not None and commodities is not None and commodities.are_plain:
        routing = routing_over(commodities, separable.costs, separable.offset)
        return routing if separable.investment or _is_free(routing) else None
    found = program.routing
    return found if isinstance(found, Routing) and _is_free(found) else None


def _is_free(routing: Routing) -> bool:
    if routing.usage is not None or (routing.limit < routing.pole).any() or not len(routing.demand):
        return False
    return routing.costs.marginal(np.zeros(routing.network.link_count)).min() >= 0


def _space(
    program: FlowProgram, routing: Routing | None, tracker: Tracker, blocks: str, room: int = 0
) -> Space:
    """With shortest paths as the oracle if there is a routing, and otherwise with HiGHS."""
    if routing is None:
        outer = tracker.declared(program, shortcuts=False).outer
        return ProgramSpace(outer, tracker, split=blocks != "aggregated")
    tracker.load, separable = routing.load, program.separable
    if separable is None:
        return NetworkSpace(routing, routing.costs, True, tracker, blocks, True, room)
    keep_paths = tracker.settings.keep_paths or tracker.settings.start is not None
    keep_paths |= blocks == "commodity" and not separable.investment
    costs = separable.investment.projected if separable.investment else routing.costs
    convex = separable.nonconvexity is None
    return NetworkSpace(routing, costs, convex, tracker, blocks, keep_paths, room)
