"""From a flow program to its dual: which rows are dualised, and which shortcuts apply."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from manyflow.arrays import Bools, Floats, Ints
from manyflow.decomposition.lagrangian.dual import RAY
from manyflow.decomposition.lagrangian.flow_dual import FlowDual, suits_flows
from manyflow.decomposition.lagrangian.model_dual import ModelDual
from manyflow.decomposition.lagrangian.routing_dual import RoutingDual
from manyflow.decomposition.lagrangian.split_dual import Separation, SplitDual
from manyflow.decomposition.path_newton import require_fit
from manyflow.decomposition.routing.path_pieces import PathPieces
from manyflow.errors import InputError, some_of
from manyflow.graph.oracles import path_oracle
from manyflow.models.base import Subject, flow_program
from manyflow.program.obstacle import (
    Cause,
    Obstacle,
    Refusal,
    obstacle_to,
    refuse_if,
)
from manyflow.program.outer import Outer
from manyflow.program.outer_routing import obstacle_to_pricing, pricing_of, routing_of
from manyflow.program.partition import coupling_rows, rows_in, variables_in
from manyflow.program.program import FlowProgram
from manyflow.program.routing import Routing
from manyflow.program.solution import Infeasible
from manyflow.search.settings import Settings
from manyflow.search.tracker import Tracker

Oracles = Sequence[tuple[object, Callable[[Floats], ArrayLike]]]
CUTS = ("auto", "commodity", "origin", "aggregated")
_NOTHING_TO_DUALISE = Obstacle(
    Cause.STRUCTURE, "dualise", "there is nothing to dualise; name constraints with {}="
)


def obstacle_to_routing_dual(program: FlowProgram) -> Obstacle | None:
    """All of the program must be plain routing, at prices from zero."""
    if obstacle := obstacle_to(routing_of, program):
        return obstacle
    routing = routing_of(program)
    if routing.shared is not None:
        return Obstacle(Cause.STRUCTURE, "commodity", "a {} has costs or bounds of its own")
    free = routing.costs.marginal(np.zeros(routing.network.link_count))
    if (free < 0).any():
        return Obstacle(Cause.STRUCTURE, _flows(free < 0), "the objective rewards {}")
    if routing.side is not None and len(rows := (routing.side.matrix < 0).nonzero()[0]):
        name = routing.side.names[rows[0]]
        return Obstacle(Cause.STRUCTURE, name, "{} may call for more flow on a link")
    return None


def _hard_limit(program: FlowProgram) -> Obstacle | None:
    """Flows from a smooth dual would meet one only in the limit."""
    if obstacle_to(routing_of, program):
        return None
    routing = routing_of(program)
    if routing.side is not None and routing.side.names:
        return Obstacle(Cause.STRUCTURE, routing.side.names[0], "{} is a constraint on link flows")
    if routing.shared is None and (hard := routing.limit < 0.999 * routing.pole).any():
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
    master_rows: Sequence[object] = ()
    """Constraints that are dualised in any case."""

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

    def obstacle_to_smooth_dual(self, program: FlowProgram) -> Obstacle | None:
        if (obstacle := _hard_limit(program)) or self._is_routing(program):
            return obstacle
        obstacle = program.terms.nonconvexity or program.terms.integrality
        return obstacle or obstacle_to(lambda: self._separation(program.declared()))

    def _is_routing(self, program: FlowProgram) -> bool:
        return self.prices_paths and self.dualise is None and not obstacle_to_routing_dual(program)

    def _prices_flows(self, program: FlowProgram) -> bool:
        is_default = self.prices_paths and self.dualise is None
        is_routing = is_default and not obstacle_to(routing_of, program)
        return is_routing and suits_flows(routing_of(program))

    def dual(
        self, program: FlowProgram, tracker: Tracker, named: bool = False
    ) -> RoutingDual | FlowDual | ModelDual:
        """With `named`, each constraint on link flows has a multiplier in the user's terms."""
        if not named and self._prices_flows(program):
            return FlowDual(tracker.reduced(routing_of(program)), tracker)
        if self._is_routing(program):
            side = routing_of(program).side
            if not (named and side is not None and side.names):
                return self.routing_dual(program, tracker)
        return self.model_dual(program, tracker)

    def smooth_dual(self, program: FlowProgram, tracker: Tracker) -> RoutingDual | SplitDual:
        if self._is_routing(program):
            return self.routing_dual(program, tracker)
        program, paths = self._declared(program, tracker)
        with tracker.clock.abandonable():
            separation, sizes = self._separation(program), program.column_sizes()
            rest, count = separation.rest, len(separation.shift)
            dualised = np.arange(rest.program.row_count) >= rest.program.row_count - count
            inner_sizes, oracles = sizes[separation.columns], self._oracles(rest)
            inner = ModelDual(rest, inner_sizes, dualised, tracker, paths, oracles, self.shortcuts)
            sizes = np.r_[sizes[separation.defined], inner.sizes[len(separation.defined) :]]
            summed = self.cuts == "aggregated"
            return SplitDual(
                program.outer, separation, inner, sizes, tracker, self.shortcuts, summed
            )

    def _separation(self, program: FlowProgram) -> Separation:
        outer = program.outer
        named = None if self.dualise is None else rows_in(self.dualise, outer, "dualise")
        return Separation.of(outer, program.has_shortcuts, named)

    def routing_dual(self, program: FlowProgram, tracker: Tracker) -> RoutingDual:
        routing = tracker.reduced(routing_of(program))
        # Demand that only just fails to pass a pole makes a dual diverge too slowly to be caught.
        if np.isfinite(routing.pole).any():
            require_fit(routing, tracker)
        keep_paths = tracker.settings.keep_paths or program.separable is None
        return RoutingDual(routing, self._paths(routing, tracker, keep_paths), self.split_links)

    def model_dual(self, program: FlowProgram, tracker: Tracker) -> ModelDual:
        program, paths = self._declared(program, tracker)
        outer, oracles = program.outer, self._oracles(program.outer)
        dualised, sizes = self._dualised(outer), program.column_sizes()
        with tracker.clock.abandonable():
            return ModelDual(outer, sizes, dualised, tracker, paths, oracles, self.shortcuts)

    def _declared(
        self, program: FlowProgram, tracker: Tracker
    ) -> tuple[FlowProgram, PathPieces | None]:
        """The program of the model and, where they can stand for its commodities, paths."""
        program = tracker.declared(program, self.prices_paths, **self.form(program))
        outer = program.outer
        if obstacle_to_pricing(program) is None and self._dualised(outer)[outer.link_rows].all():
            return program, self._paths(pricing_of(program), tracker, keep_paths=True)
        return tracker.declared(program, shortcuts=False), None

    def form(self, program: FlowProgram) -> dict[str, str]:
        """Where solvers stand in for shortest paths, a problem has a block for each cut."""
        is_plain = program.separable is not None and not obstacle_to_routing_dual(program)
        by_pair = is_plain and not self.shortcuts and self.cuts == "commodity"
        return {"commodities": "pair"} if by_pair else {}

    def _oracles(self, outer: Outer) -> list[tuple[Ints, Callable[[Floats], ArrayLike]]]:
        compiled = outer.compiled
        return [
            (compiled.require_columns(variables_in(variables, compiled.block, "oracles")), function)
            for variables, function in self.oracles
        ]

    def _paths(self, routing: Routing, tracker: Tracker, keep_paths: bool) -> PathPieces:
        oracle = path_oracle(routing.network, routing.demand, tracker.threaded, routing.bars)
        return PathPieces(routing, oracle, self.cuts, keep_paths)

    def _dualised(self, outer: Outer) -> Bools:
        if self.dualise is None:
            rows = np.setdiff1d(coupling_rows(outer), outer.program.nonlinear.row)
        else:
            rows = rows_in(self.dualise, outer, "dualise")
        rows = np.r_[rows, outer.compiled.rows_of(self.master_rows)]
        if not len(rows):
            raise Refusal(_NOTHING_TO_DUALISE)
        return np.isin(np.arange(outer.program.row_count), rows)


class LagrangianDual:
    """Call it with a multiplier for each of `constraints`, at least `lower`.

    It returns the dual's value and a supergradient, which is how far the blocks' solution violates
    each constraint. The value bounds the model's minimum, or minus its maximum, from below.
    """

    def __init__(self, program: FlowProgram, relaxing: Relaxing) -> None:
        refuse_if(relaxing.obstacle(program))
        self._dual = relaxing.model_dual(program, Tracker("relax", Settings(threads=1)))
        self.constraints: list[str] = self._dual.names()
        self.lower: Floats = self._dual.lower.copy()
        self.blocks: int = self._dual.components

    def __call__(self, multipliers: ArrayLike) -> tuple[float, Floats]:
        u = np.asarray(multipliers, dtype=float)
        if u.shape != self.lower.shape or not (np.isfinite(u) & (u >= self.lower)).all():
            raise InputError(f"give {len(self.lower)} multipliers, none below its entry in `lower`")
        try:
            value, pieces = self._dual.evaluate(u)
        except Infeasible as error:
            raise InputError(f"the model is infeasible: {error.proof}") from None
        return value, self._dual.linear + (pieces.owner != RAY) @ pieces.slope


def relax(model: Subject, dualise: object = None, oracles: Oracles = ()) -> LagrangianDual:
    """The Lagrangian dual of a model, as a function.

    Parameters
    ----------
    model : Pyomo model or problem
        It must be convex.
    dualise, oracles : optional
        As for `Bundle`.

    Returns
    -------
    LagrangianDual
        Call it with a multiplier for each of its `constraints`, for the value and a supergradient.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> model = pyo.ConcreteModel()
    >>> model.x = pyo.Var(bounds=(0, 5))
    >>> model.need = pyo.Constraint(expr=model.x >= 2)
    >>> model.cost = pyo.Objective(expr=3 * model.x)
    >>> value, slope = mf.relax(model, dualise=model.need)([1.0])
    >>> round(value, 6)
    2.0
    """
    relaxing = Relaxing("origin", dualise=dualise, oracles=oracles)
    return LagrangianDual(flow_program(model, relaxing.prices_paths), relaxing)


def design_dual(program: FlowProgram, tracker: Tracker) -> ModelDual:
    """The knapsack relaxation prices the balances and the rows that join links, which leaves a
    block for each link. The shortest-path relaxation prices everything but the balances."""
    from manyflow.program.declaration import Declaration

    kind = (tracker.settings.relaxation or "knapsack").lower()
    if kind not in ("knapsack", "shortest-path"):
        raise InputError(
            f"the {kind} relaxation eliminates open, so the model has no blocks for it; with "
            "shortcuts=False use knapsack or shortest-path"
        )
    program = tracker.declared(program, shortcuts=False)
    outer, matrices = program.outer, program.outer.program
    declared = Declaration.within(outer.compiled.block).values()
    built = (block for _, declaration in declared for block in declaration.built().values())
    rows = (row for block in built for row in block.balance.values())
    balances = outer.compiled.rows_of(rows)
    is_balance = np.isin(np.arange(matrices.row_count), balances)
    opens = matrices.matrix[:, outer.open_columns[outer.open_columns >= 0]]
    joins_links = np.diff(opens.indptr) > 1
    dualised = is_balance | joins_links if kind == "knapsack" else ~is_balance
    return ModelDual(outer, program.column_sizes(), dualised, tracker, shortcuts=False)
