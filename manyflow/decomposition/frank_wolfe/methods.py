"""`frank-wolfe` and `simplicial` as methods."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from manyflow.decomposition.frank_wolfe import descent, simplicial, subproblems
from manyflow.decomposition.frank_wolfe.descent import ORDERS, Sweep
from manyflow.decomposition.frank_wolfe.on_paths import ByCommodity, Dsd, DsdRfw, hull_of
from manyflow.decomposition.frank_wolfe.on_solver import OnSolver, SolverMaster
from manyflow.decomposition.frank_wolfe.program_space import ProgramSpace
from manyflow.decomposition.frank_wolfe.space import NetworkSpace, Space
from manyflow.digest import digest
from manyflow.errors import InputError
from manyflow.graph.paths import Paths
from manyflow.graph.shortest_paths import NegativeCycleError
from manyflow.plugins import Method, later_option
from manyflow.program.layers import routing_over
from manyflow.program.obstacle import Cause, Obstacle, obstacle_to
from manyflow.program.outer import Outer
from manyflow.program.outer_routing import routing_of
from manyflow.program.program import FlowProgram
from manyflow.program.routing import Routing
from manyflow.search.result import Result
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker

if TYPE_CHECKING:
    import pyomo.environ as pyo

    from manyflow.decomposition.frank_wolfe.declaration import HullBlock

_MASTERS: dict[str, Callable] = {
    "rfw": simplicial.regularized,
    "newton": simplicial.newton,
    "reduced-gradient": simplicial.reduced_gradient,
}
_STEPS = ("exact", "armijo", "quadratic")
_ON_VERTICES = ("plain", "partan", "conjugate", "biconjugate")


@dataclass(frozen=True)
class _Linearising(Method):
    calls_blas = True

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        return program.terms.integrality or program.terms.nonlinear_row


@dataclass(frozen=True)
class FrankWolfe(_Linearising):
    """The Frank-Wolfe family, for a smooth objective over linear constraints.

    Without convexity it is multi-start, and the status is `local`.

    Parameters
    ----------
    variant : str
        "plain", "partan", "conjugate", "biconjugate", "cyclic", "partial", "regularized" or "by-
        commodity".
    step : {"exact", "armijo", "quadratic"}
        The line search.
    distance : {"diagonal", "proximal", "entropy"}
        What the `regularized` variant adds to its subproblem.
    weight : float
        The factor on that distance.
    starts, seed : int
        How many starts a nonconvex problem gets, and their random seed.
    shortcuts : bool
        If false, the oracle is a linear program on HiGHS.
    max_iterations : int
        The most iterations.
    order : {"cyclic", "gauss-southwell"}
        Of the commodities in the `by-commodity` variant.
    inner : {"gradient-projection", "frank-wolfe"}
        The steps that each commodity then takes.
    inner_steps : int
        How many it takes at a time.
    separators, heuristics : functions, optional
        Your own cuts and solutions: see `Method`.

    Examples
    --------
    >>> mf.solve(mf.read("braess"), mf.FrankWolfe("biconjugate"), gap=1e-4).status
    'optimal'
    """

    variant: str = "plain"
    step: str = "exact"
    distance: str = "diagonal"
    weight: float = 1.0
    starts: int = 10
    seed: int = 0
    shortcuts: bool = True
    max_iterations: int = 10_000
    order: str = later_option("cyclic")
    inner: str = later_option("gradient-projection")
    inner_steps: int = later_option(3)

    name = "frank-wolfe"

    def __post_init__(self) -> None:
        super().__post_init__()
        others = ("cyclic", "partial", "regularized", "by-commodity")
        self._check_choice("variant", (*_ON_VERTICES, *others))
        self._check_choice("step", _STEPS)
        self._check_choice("distance", ("proximal", "diagonal", "entropy"))
        self._check_choice("order", tuple(ORDERS))
        self._check_choice("inner", ("gradient-projection", "frank-wolfe"))
        if not self.weight > 0:
            raise InputError("frank-wolfe: weight must be positive")
        if not (isinstance(self.inner_steps, Integral) and self.inner_steps >= 1):
            raise InputError("frank-wolfe: inner_steps must be a whole number from 1")

    @property
    def uses_shortcuts(self) -> bool:
        return self.shortcuts and self.variant in (*_ON_VERTICES, "by-commodity")

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        sweep = Sweep(self.order, self.inner == "gradient-projection", self.inner_steps)
        if self.variant in _ON_VERTICES:
            routing = _free_routing(program) if self.shortcuts else None
            room = self.max_iterations + self.starts + 1
            space = _space(program, routing, tracker, "aggregated", self.shortcuts, room)
            fresh = partial(getattr(descent, self.variant.title()), space, self.step)
        elif self.uses_shortcuts and (routing := _convex_routing(program)) is not None:
            return ByCommodity(tracker.reduced(routing), tracker, self.step, sweep).run(
                self.max_iterations
            )
        else:
            space = _space(program, None, tracker, "commodity", self.shortcuts)
            variants: dict[str, Callable] = {
                "cyclic": partial(subproblems.ByBlock, sweep=Sweep("cyclic", False, 1)),
                "by-commodity": partial(subproblems.ByBlock, sweep=sweep),
                "partial": subproblems.Partial,
                "regularized": partial(
                    subproblems.Regularized, distance=self.distance, weight=self.weight
                ),
            }
            fresh = partial(variants[self.variant], space, self.step)
        return descent.run(space, fresh, self.starts, self.seed, self.max_iterations)


@dataclass(frozen=True)
class Simplicial(_Linearising):
    """Simplicial decomposition. On routing the defaults make it DSD-RFW.

    Parameters
    ----------
    blocks : {"commodity", "origin", "aggregated"}
        A simplex for each pair or block, for each origin, or one in all.
    master : {"auto", "rfw", "reduced-gradient", "newton", "solver"}
        By default `rfw` for the pairs of a network and for regularized subproblems, and otherwise
        `newton`.
    step : {"exact", "armijo", "quadratic"}
        The line search.
    shortcuts : bool
        If false, the oracle and the master both go to a solver.
    max_iterations : int
        The most iterations.
    comm : MPI communicator, optional
        Its ranks share the origins. Each must call `solve` alike.
    extend : function, optional
        Gets the master, a Pyomo block, before the run. The master then goes to a solver.
    subproblem : {"linear", "regularized"}
        With `regularized` the columns are not vertices: the two-level hybrid.
    separators, heuristics : functions, optional
        Your own cuts and solutions: see `Method`.

    Examples
    --------
    >>> mf.solve(mf.read("braess"), mf.Simplicial(master="newton"), gap=1e-4).status
    'optimal'
    """

    blocks: str = "commodity"
    master: str = "auto"
    step: str = "exact"
    shortcuts: bool = True
    max_iterations: int = 10_000
    comm: object = None
    extend: "Callable[[pyo.ConcreteModel], object] | None" = later_option(None)
    subproblem: str = later_option("linear")

    name = "simplicial"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("blocks", ("commodity", "origin", "aggregated"))
        self._check_choice("master", ("auto", *_MASTERS, "solver"))
        self._check_choice("step", _STEPS)
        self._check_choice("subproblem", ("linear", "regularized"))

    @property
    def uses_shortcuts(self) -> bool:
        return self.shortcuts and self.subproblem == "linear"

    @property
    def runs_alone(self) -> bool:
        return Team(self.comm).size == 1

    @property
    def _on_solver(self) -> bool:
        return self.master == "solver" or self.extend is not None or not self.shortcuts

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        if self.runs_alone or (
            program.separable is not None
            and self.master != "reduced-gradient"
            and self._pairwise(program)
        ):
            return super().obstacle(program)
        fault = (
            "over several ranks of {} it takes a convex routing problem without hard capacities, "
            "with the default blocks and master"
        )
        return Obstacle(Cause.STRUCTURE, "comm", fault)

    def _pairwise(self, program: FlowProgram) -> Routing | None:
        """The routing, if the kernels of DSD take it."""
        if self.blocks != "commodity" or self.master == "newton" or self._on_solver:
            return None
        return _convex_routing(program) if self.uses_shortcuts else None

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        if self._on_solver:
            return self._solve_on_solver(program, tracker)
        if (routing := self._pairwise(program)) is not None:
            return self._solve_pairwise(program, routing, tracker)
        routing = _free_routing(program) if self.uses_shortcuts else None
        if routing is None:
            program = tracker.declared(program, shortcuts=False)
        space = _space(program, routing, tracker, self.blocks, self.shortcuts)
        master, subproblem = self.master, self._subproblem(space)
        if master == "auto":
            on_pairs = routing is not None and self.blocks == "commodity"
            master = "rfw" if on_pairs or subproblem else "newton"
        search = simplicial.ColumnLoop(space, _MASTERS[master], self.step, subproblem)
        on_links, hull = routing is not None, search.hull
        tracker.master = lambda: _declared(program.outer).with_hull(program.outer, on_links, hull)
        return search.run(self.max_iterations)

    def _solve_pairwise(self, program: FlowProgram, routing: Routing, tracker: Tracker) -> Result:
        team, routing = Team(self.comm), tracker.reduced(routing)
        _check_alike(routing, team)
        kind = Dsd if self.master == "reduced-gradient" else DsdRfw
        rounds = kind(routing, tracker, team, self.step)
        result = rounds.run(self.max_iterations)
        if team.size > 1 or (paths := result.solution.paths) is None:
            return result
        return replace(result, make_master=partial(_master_of_paths, program, routing, paths))

    def _solve_on_solver(self, program: FlowProgram, tracker: Tracker) -> Result:
        """Shortest paths are the oracle unless the extension calls for more than they can give."""
        program = tracker.declared(program, self.uses_shortcuts)
        if (routing := _free_routing(program) if self.uses_shortcuts else None) is None:
            program = tracker.declared(program, shortcuts=False)
        with tracker.clock.abandonable():
            declaration = _declared(program.outer)
        if self.extend is not None:
            declaration.extend(self.extend)
        if routing is not None:
            if declaration.stays_outside_commodities(program):
                with suppress(NegativeCycleError):
                    return self._run_on_solver(declaration, program, routing, tracker)
            tracker.begin(self.name, program)
            program = tracker.declared(program, shortcuts=False)
        return self._run_on_solver(declaration, program, None, tracker)

    def _run_on_solver(
        self,
        declaration: "HullBlock",
        program: FlowProgram,
        routing: Routing | None,
        tracker: Tracker,
    ) -> Result:
        space = _space(program, routing, tracker, self.blocks, self.shortcuts)
        with tracker.clock.abandonable():
            tracker.way_back.program = extended = declaration.extended(program)
        outer, on_links = extended.outer, routing is not None
        master = SolverMaster(program.outer, extended, on_links, tracker)
        search = OnSolver(space, master, outer, self._subproblem(space))
        tracker.master = partial(declaration.with_hull, program.outer, on_links, search.hull)
        return search.run(self.max_iterations)

    def _subproblem(self, space: Space) -> simplicial.Subproblem | None:
        if self.subproblem == "regularized" and isinstance(space, ProgramSpace):
            return space.regularized_columns
        return None


def _declared(outer: Outer) -> "HullBlock":
    from manyflow.decomposition.frank_wolfe.declaration import HullBlock  # It imports Pyomo.

    return HullBlock(outer)


def _master_of_paths(program: FlowProgram, routing: Routing, paths: Paths) -> "pyo.ConcreteModel":
    return _declared(program.outer).with_hull(program.outer, True, hull_of(paths, routing))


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
    return _convex_routing(program)


def _convex_routing(program: FlowProgram) -> Routing | None:
    if obstacle_to(routing_of, program) or not _is_free(routing := routing_of(program)):
        return None
    return routing


def _is_free(routing: Routing) -> bool:
    if routing.usage is not None or (routing.limit < routing.pole).any() or not len(routing.demand):
        return False
    return routing.costs.marginal(np.zeros(routing.network.link_count)).min() >= 0


def _space(
    program: FlowProgram,
    routing: Routing | None,
    tracker: Tracker,
    blocks: str,
    shortcuts: bool,
    room: int = 0,
) -> Space:
    """With shortest paths as the oracle if there is a routing, and otherwise with HiGHS."""
    if routing is None:
        outer = tracker.declared(program, shortcuts=False).outer
        return ProgramSpace(outer, tracker, blocks != "aggregated", shortcuts)
    routing, separable = tracker.reduced(routing), program.separable
    if separable is None:
        return NetworkSpace(routing, routing.costs, True, tracker, blocks, True, room)
    keep_paths = tracker.settings.keep_paths or tracker.settings.start is not None
    keep_paths |= blocks == "commodity" and not separable.investment
    costs = separable.investment.projected if separable.investment else routing.costs
    convex = separable.nonconvexity is None
    return NetworkSpace(routing, costs, convex, tracker, blocks, keep_paths, room)
