"""From a flow program to its dual: which rows are dualised, and which shortcuts apply."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from manyflow.arrays import Bools, Floats
from manyflow.decomposition.lagrangian.model_dual import ModelDual
from manyflow.decomposition.lagrangian.routing_dual import RoutingDual
from manyflow.decomposition.path_newton import require_fit
from manyflow.decomposition.sizes import column_sizes
from manyflow.errors import some_of
from manyflow.kernels.shortest_paths import ShortestPaths
from manyflow.routing.path_pieces import PathPieces
from manyflow.runs.tracker import Tracker
from manyflow.structure.obstacle import Cause, Obstacle, Refusal, granted
from manyflow.structure.outer import Outer
from manyflow.structure.program import FlowProgram
from manyflow.structure.routing import Routing
from manyflow.structure.selection import coupling_rows, rows_in, variables_in

Oracles = Sequence[tuple[object, Callable[[Floats], ArrayLike]]]
_NOTHING_TO_DUALISE = Obstacle(
    Cause.STRUCTURE, "dualise", "there is nothing to dualise; name constraints with {}="
)


def obstacle_to_routing_dual(program: FlowProgram) -> Obstacle | None:
    """All of the program must be plain routing, at prices from zero."""
    routing = program.routing
    if isinstance(routing, Obstacle):
        return routing
    if routing.shared is not None:
        return Obstacle(Cause.STRUCTURE, "commodity", "a {} has costs or bounds of its own")
    free = routing.costs.marginal(np.zeros(routing.network.link_count))
    if (free < 0).any():
        return Obstacle(Cause.STRUCTURE, _flows(free < 0), "the objective rewards {}")
    if routing.side is not None and len(rows := (routing.side.matrix < 0).nonzero()[0]):
        name = routing.side.names[rows[0]]
        return Obstacle(Cause.STRUCTURE, name, "{} may call for more flow on a link")
    return None


def obstacle_to_smooth_dual(program: FlowProgram) -> Obstacle | None:
    """For the methods whose flows meet a hard limit only in the limit, so that none may bind."""
    if (obstacle := obstacle_to_routing_dual(program)) is not None:
        return obstacle
    routing = granted(program.routing)
    if routing.side is not None and routing.side.names:
        return Obstacle(Cause.STRUCTURE, routing.side.names[0], "{} is a constraint on link flows")
    if (hard := routing.limit < 0.999 * routing.pole).any():
        return Obstacle(Cause.STRUCTURE, _flows(hard), "{} has a hard capacity")
    return None


def _flows(links: Bools) -> str:
    return some_of((f"flow[{link}]" for link in np.flatnonzero(links)), links.sum(), most=3)


@dataclass(frozen=True)
class Relaxing:
    """How to relax."""

    cuts: str = "auto"
    split_links: bool = True
    dualise: object = None
    oracles: Oracles = ()
    shortcuts: bool = True

    @property
    def prices_paths(self) -> bool:
        return self.shortcuts and not self.oracles

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        if self._is_routing(program):
            return None
        if self.dualise is not None:
            return program.terms.nonconvexity
        if (integer := program.terms.integrality) is not None:
            fault = "{} is an integer, so the dual may leave a gap, and dualise= gives only a bound"
            return Obstacle(Cause.INTEGER, integer.component, fault)
        if program.commodities is None and not len(coupling_rows(program.outer)):
            return _NOTHING_TO_DUALISE
        return program.terms.nonconvexity

    def _is_routing(self, program: FlowProgram) -> bool:
        return self.prices_paths and self.dualise is None and not obstacle_to_routing_dual(program)

    def dual(self, program: FlowProgram, tracker: Tracker) -> RoutingDual | ModelDual:
        if self._is_routing(program):
            return self.routing_dual(program, tracker)
        return self.model_dual(program, tracker)

    def routing_dual(self, program: FlowProgram, tracker: Tracker) -> RoutingDual:
        routing = granted(program.routing)
        tracker.load = routing.load
        # Demand that only just fails to pass a pole makes a dual diverge too slowly to be caught.
        if np.isfinite(routing.pole).any():
            require_fit(routing, tracker)
        keep_paths = tracker.settings.keep_paths or program.separable is None
        return RoutingDual(routing, self._paths(routing, tracker, keep_paths), self.split_links)

    def model_dual(self, program: FlowProgram, tracker: Tracker) -> ModelDual:
        program, paths = tracker.declared(program, self.prices_paths), None
        outer = program.outer
        if program.obstacle_to_pricing is None and self._dualised(outer)[outer.link_rows].all():
            paths = self._paths(program.priced, tracker, keep_paths=True)
        else:
            program = tracker.declared(program, shortcuts=False)
            outer = program.outer
        compiled = outer.compiled
        oracles = [
            (compiled.require_columns(variables_in(variables, compiled.block, "oracles")), function)
            for variables, function in self.oracles
        ]
        dualised = self._dualised(outer)
        with tracker.abandonable():
            return ModelDual(outer, column_sizes(program), dualised, tracker, paths, oracles)

    def _paths(self, routing: Routing, tracker: Tracker, keep_paths: bool) -> PathPieces:
        oracle = ShortestPaths(routing.network, routing.demand, tracker.threaded, routing.bars)
        return PathPieces(routing, oracle, self.cuts, keep_paths)

    def _dualised(self, outer: Outer) -> Bools:
        if self.dualise is None:
            rows = np.setdiff1d(coupling_rows(outer), outer.program.nonlinear.row)
        else:
            rows = rows_in(self.dualise, outer, "dualise")
        if not len(rows):
            raise Refusal(_NOTHING_TO_DUALISE)
        return np.isin(np.arange(outer.program.row_count), rows)
