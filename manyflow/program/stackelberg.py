"""A model with a leader as arrays: the follower's routing at any decision, and the leader's rows.

Both levels have the same columns: the loads of the routing's resources, and then the decision.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base import ConstraintData, VarData
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, first_of
from manyflow.costs.link_costs import TINY_FLOW, LinkCosts
from manyflow.instances.network import Demand
from manyflow.program.commodities import Commodities
from manyflow.program.declaration import Declaration
from manyflow.program.deferred import DeferredSum, only_built
from manyflow.program.layers import Layers
from manyflow.program.levels import Levels, Row
from manyflow.program.moving_costs import MovingCosts
from manyflow.program.obstacle import Cause, refusal
from manyflow.program.outer_routing import routing_of
from manyflow.program.program import FlowProgram, once_per_program
from manyflow.program.routing import Routing, SideRows
from manyflow.solvers.compile import Compiled
from manyflow.solvers.nonlinear import Nonlinear
from manyflow.solvers.program import Program

_TRACE = 1e-9  # Of the mean demand: the least that a pair has, so that it keeps its paths.
_CRACK = 1e-6  # Of the mean demand: the least of a continuous limit, so that it has a slope.


@dataclass(frozen=True, eq=False)
class Functions:
    """Some numbers that depend on the decision alone, as the rows of a program."""

    program: Program
    first: int
    """The column of the first of the leader's variables."""

    def at(self, decision: Floats) -> Floats:
        return self.program.evaluate(self._point(decision))[1] - self.program.row_upper

    def slopes(self, decision: Floats) -> sparse.csr_array:
        return self.program.jacobian(self._point(decision))[:-1, self.first :]

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """With an entry where a number depends on a variable."""
        nonlinear, rows = self.program.nonlinear, self.program.row_count
        terms = sparse.csr_array(
            (np.ones(len(nonlinear.row)), (nonlinear.row, np.arange(len(nonlinear.row)))),
            (rows, len(nonlinear.row)),
        )
        return sparse.csr_array(self.program.magnitudes + terms @ nonlinear.incidence)[
            :, self.first :
        ]

    def _point(self, decision: Floats) -> Floats:
        return np.r_[np.zeros(self.first), decision]


@dataclass(frozen=True, eq=False)
class Stackelberg:
    """A moving row is `on_flows @ loads + excess(decision) <= 0`. One on a single flow is a limit,
    and the others are further side rows."""

    levels: Levels
    base: Routing
    """The follower at some decision, without its moving rows."""
    commodities: Commodities
    flows: Sequence[VarData]
    """The variable of each resource that has a cost."""
    leader: Compiled
    follower: Compiled
    """Its objective."""
    fixed_limit: Floats
    on_flows: sparse.csr_array
    excess: Functions
    names: Sequence[str]
    """Of the moving rows."""
    pairs: Ints
    """The routed pairs whose `demand` depends on the decision."""
    demand: Functions

    @property
    def count(self) -> int:
        """The resources that have a cost."""
        return len(self.flows)

    @cached_property
    def costs(self) -> MovingCosts:
        return MovingCosts(self.follower, self.count)

    @cached_property
    def is_limit(self) -> Bools:
        return (np.diff(self.on_flows.indptr) == 1) & (self.on_flows.sum(axis=1) > 0)

    @cached_property
    def limited(self) -> Ints:
        """The resource of each limit."""
        return self.on_flows[self.is_limit].indices

    @cached_property
    def _side(self) -> sparse.csr_array:
        """The further side rows, on the links of the routing."""
        usage = self.base.usage_matrix()[:, : self.count]
        return sparse.csr_array(self.on_flows[~self.is_limit] @ usage.T)

    @cached_property
    def _largest(self) -> Floats:
        """Each moving row's largest entry, by which it is divided."""
        return abs(self.on_flows).max(axis=1).toarray() if len(self.names) else np.zeros(0)

    @cached_property
    def _least_limit(self) -> Floats:
        is_continuous = self.excess.incidence @ ~self.levels.integer > 0
        return _CRACK * self.base.demand.amount.mean() * is_continuous[self.is_limit]

    def limit(self, decision: Floats) -> Floats:
        """Of each resource that has a cost."""
        limit = self.fixed_limit.copy()
        if len(self.limited):
            room = np.maximum(self._room(decision)[self.is_limit], self._least_limit)
            np.minimum.at(limit, self.limited, room)
        return limit

    def _room(self, decision: Floats) -> Floats:
        return -self.excess.at(decision) / self._largest

    def at(self, decision: Floats) -> Routing:
        """The follower's problem."""
        routing = self.routing(self.costs, decision, self.limit(decision))
        if self.is_limit.all():
            return routing
        own = self.base.side or SideRows(self._side[:0], np.zeros(0), [])
        scale = sparse.diags_array(1 / self._largest[~self.is_limit])
        matrix = sparse.vstack([own.matrix, scale @ self._side], format="csr")
        upper = np.r_[own.upper, self._room(decision)[~self.is_limit]]
        names = [*own.names, *(self.names[row] for row in np.flatnonzero(~self.is_limit).tolist())]
        return replace(routing, side=SideRows(matrix, upper, names))

    def routing(self, moving: MovingCosts, decision: Floats, limit: Floats) -> Routing:
        """Under either level's objective, and without the further side rows."""
        demand = self._demand_at(decision)
        is_closed = limit <= 0
        is_loose = moving.is_polynomial & (limit >= demand.total * (1 - 1e-12))
        costs = self.link_costs(moving, decision, np.where(is_closed | is_loose, np.inf, limit))
        routing = replace(self.base, costs=costs, demand=demand, offset=0.0)
        return routing.closing(is_closed | (costs.limit <= 0))

    def link_costs(self, moving: MovingCosts, decision: Floats, limit: Floats) -> LinkCosts:
        """No more than its demand can go unserved, and a steep demand curve has its pole there."""
        pole = np.full(self.count, np.inf)
        if (unserved := self.commodities.unserved) is not None:
            amount = self.commodities.pairs.amount.copy()
            amount[self.commodities.routed] = self._demand_at(decision).amount
            last = self.count - self.commodities.network.link_count
            own = slice(last - len(unserved.links), last)
            pole[own] = np.where(np.isfinite(self.base.pole[own]), amount[unserved.links], np.inf)
        return moving.at(decision, np.minimum(limit, pole), pole)

    def _demand_at(self, decision: Floats) -> Demand:
        demand = self.base.demand
        if not len(self.pairs):
            return demand
        amount = demand.amount.copy()
        amount[self.pairs] = np.maximum(self.demand.at(decision), _TRACE * amount.mean())
        return replace(demand, amount=amount)

    def point(self, loads: Floats, decision: Floats) -> Floats:
        """The values of all columns."""
        return np.r_[np.maximum(loads[: self.count], TINY_FLOW), decision]

    def leader_violation(self, point: Floats) -> float:
        """The largest of its rows, relative to the size of that row's terms."""
        program = self.leader.program
        if not program.row_count:
            return 0.0
        rows = program.evaluate(point)[1]
        excess = np.maximum(program.row_lower - rows, rows - program.row_upper).clip(0)
        sizes = np.maximum(program.term_sizes(point), 1e-3 * program.row_sizes(point))
        return float(np.nan_to_num(excess / sizes, nan=np.inf).max())

    def price_slopes(self, point: Floats) -> sparse.csr_array:
        """Resources by variables: how the marginal costs move with the decision."""
        nonlinear, count = self._moving_terms, self.count
        second, shape = nonlinear.second, (count, len(point) - count)
        is_mixed = (second.column >= count) & (second.other_column < count)
        entries = np.nan_to_num(nonlinear.curvatures(point)[is_mixed], posinf=0, neginf=0)
        places = second.other_column[is_mixed], second.column[is_mixed] - count
        return sparse.csr_array((entries, places), shape)

    @cached_property
    def _moving_terms(self) -> Nonlinear:
        program = self.follower.program
        is_moving = program.nonlinear.incidence[:, self.count :].sum(axis=1) > 0
        return program.only_terms(np.flatnonzero(is_moving)).nonlinear

    def limit_slopes(self, decision: Floats) -> sparse.csr_array:
        """All resources of `at` by variables: how their limits move with the decision."""
        resource, room = np.zeros(len(self.names), int), self._room(decision)
        first = len(self.base.limit)
        resource[self.is_limit] = self.limited
        resource[~self.is_limit] = first + np.arange(np.count_nonzero(~self.is_limit))
        is_tightest = ~self.is_limit
        is_tightest[self.is_limit] = room[self.is_limit] <= self.limit(decision)[self.limited]
        entries = -1.0 * is_tightest / self._largest, (resource, np.arange(len(room)))
        shape = first + np.count_nonzero(~self.is_limit), len(room)
        return sparse.csr_array(entries, shape) @ self.excess.slopes(decision)

    def as_bounds(
        self, decision: Floats
    ) -> tuple[list[ConstraintData], list[tuple[VarData, float]]]:
        """The model's rows that are limits, and the upper bounds that say the same."""
        is_bound = self.is_limit.copy()
        is_bound[self.is_limit] = self.limited >= self.count - self.commodities.network.link_count
        others = {self.names[row] for row in np.flatnonzero(~is_bound).tolist()}
        rows = [row for row in self.levels.moving_rows if row.name not in others]
        room = self._room(decision)[self.is_limit].clip(0).tolist()
        return rows, [(self.flows[r], most) for r, most in zip(self.limited, room, strict=True)]


@once_per_program
def stackelberg_of(program: FlowProgram) -> Stackelberg:
    """Raises a `Refusal` unless the follower is routing, and the leader looks at its link flows."""
    levels, block = program.leader, program.block
    assert levels is not None
    commodities, declaration = program.require_commodities(), Declaration.of(levels.model)
    demands = dict(_moving_demands(levels, declaration))
    if demands:
        assert block is not None
        amount = commodities.pairs.amount.copy()
        amount[list(demands)] = np.maximum(amount[list(demands)], _TRACE * (amount.mean() or 1))
        commodities = replace(commodities, pairs=replace(commodities.pairs, amount=amount))
        program = replace(program, blocks=[replace(block, commodities=commodities)])
    base = routing_of(program)
    resources = _Resources(program, base, declaration)
    flows, count = resources.variables, len(resources.variables)
    bounds = list(levels.moving_bounds(flows[count - commodities.network.link_count :]))
    with only_built(resources.class_flow):
        moving = [*levels.rows(levels.moving_rows), *(row for _, row in bounds)]
        asked = [Row(own.name, levels.untied(body), 0, 0) for own, body in demands.values()]
        follower = levels.compiled(levels.follower_objective, [*moving, *asked], flows)
        leader = levels.compiled(levels.objective, levels.rows(levels.leader_rows), flows)
    for level in (follower, leader):
        if len(level.variables) > (known := count + len(levels.variables)):
            names = level.name_columns(range(known, len(level.variables)))
            raise refusal(Cause.STRUCTURE, names, "{} is neither a link flow nor the leader's")
    matrices = follower.program
    limit = np.where(resources.is_stated, matrices.upper[:count], base.limit[:count])
    limit[follower.columns_of(own for own, _ in bounds)] = np.inf
    limit[resources.unserved] = np.where(
        base.limit[resources.unserved] < base.pole[resources.unserved],
        base.limit[resources.unserved],
        np.inf,
    )
    rows, source = _one_sided(follower, len(moving), count)
    stackelberg = Stackelberg(
        levels=levels,
        base=base,
        commodities=commodities,
        flows=flows,
        leader=leader,
        follower=replace(follower, program=matrices.only_rows(np.zeros(0, int))),
        fixed_limit=limit,
        on_flows=rows.matrix[:, :count],
        excess=Functions(rows, count),
        names=[moving[row].name for row in source],
        pairs=np.searchsorted(commodities.routed, list(demands)),
        demand=Functions(
            matrices.only_rows(np.arange(len(moving), matrices.row_count)).without_objective(),
            count,
        ),
    )
    assert stackelberg.costs  # Or the follower's objective is refused.
    return stackelberg


def _moving_demands(
    levels: Levels, declaration: Declaration | None
) -> Iterator[tuple[int, tuple[NumericValue, NumericValue]]]:
    """Each pair whose demand depends on the decision, with its component and its expression."""
    written = {id(own): expression for own, expression in (*levels.ties, *levels.balance_ties)}
    for family in () if declaration is None else declaration.families:
        for pair, own in enumerate(family.demand, family.pairs.start):
            if id(own) in written:
                yield pair, (own, written[id(own)])
            elif not own.is_parameter_type() and levels.depends_on_decision(own):
                yield pair, (own, own)


class _Resources:
    """A variable for each resource that has a cost. A class's copy of a link gets a stand-in."""

    def __init__(
        self, program: FlowProgram, base: Routing, declaration: Declaration | None
    ) -> None:
        outer, count = program.outer, len(base.costs.surcharge)
        stand_ins = pyo.Var(range(count), name="class_flow", bounds=(0, None))
        stand_ins.construct()
        self._stand_ins, self.variables = stand_ins, list(stand_ins.values())
        columns = np.r_[outer.unserved_columns, outer.flow_columns]
        first = count - len(columns)
        self.unserved = first + np.arange(len(outer.unserved_columns))
        self.is_stated = np.r_[np.zeros(first, bool), columns >= 0]
        for resource in np.flatnonzero(self.is_stated):
            self.variables[resource] = outer.compiled.variables[columns[resource - first]]
        for link, total in _own_totals(program):
            self.is_stated[first + link] = False  # Its bounds are in the routing's limits.
            self.variables[first + link] = total
        self._layers = next((own for own in base.reductions if isinstance(own, Layers)), None)
        self._class_of = program.require_commodities().class_of

    def class_flow(self, deferred: DeferredSum) -> NumericValue | float:
        """What stands for a sum over the commodities of one class."""
        members, link = getattr(deferred.builder, "members", None), deferred.key
        if members is None or link < 0:
            raise refusal(Cause.STRUCTURE, deferred.name, "{} is not a link flow")
        if not members:
            return 0.0
        if self._layers is None:
            return self.variables[link]
        copy = self._copies[self._class_of[members[0]], link]
        return 0.0 if copy < 0 else self.variables[copy]

    @cached_property
    def _copies(self) -> Ints:
        assert self._layers is not None
        usable = self._layers.usable
        return np.where(usable, np.cumsum(usable).reshape(usable.shape) - 1, -1)


def _own_totals(program: FlowProgram) -> Iterator[tuple[int, VarData]]:
    """In a model of the user's own, the variables that an equation makes a link's total flow."""
    if program.source is None or program.block is None or program.block.written is None:
        return
    written, compiled = program.block.written, program.source.outer.compiled
    matrices, link_of = compiled.program, np.full(len(compiled.variables), -1)
    link_of[written.flows] = written.links
    sizes = np.bincount(written.links + 1)[1:]
    is_zero = (matrices.row_lower == 0) & (matrices.row_upper == 0)
    is_zero[np.r_[written.balances, matrices.nonlinear.row[matrices.nonlinear.row >= 0]]] = False
    for row in np.flatnonzero(is_zero):
        own = slice(*matrices.matrix.indptr[row : row + 2])
        columns, entries = matrices.matrix.indices[own], matrices.matrix.data[own]
        is_flow, links = link_of[columns] >= 0, set(link_of[columns].tolist()) - {-1}
        is_whole = len(links) == 1 and len(columns) - 1 == is_flow.sum() == sizes[min(links)]
        if is_whole and (entries[is_flow] == -entries[~is_flow]).all():
            yield min(links), compiled.variables[columns[~is_flow][0]]


def _one_sided(follower: Compiled, rows: int, count: int) -> tuple[Program, Ints]:
    """The first rows with an upper side each, and where each came from."""
    program = follower.program.only_rows(np.arange(rows)).without_objective()
    nonlinear = program.nonlinear
    is_on_flows = nonlinear.incidence[:, :count].sum(axis=1) > 0
    if (row := first_of(nonlinear.row[is_on_flows])) is not None:
        raise refusal(Cause.NONLINEAR, follower.name_rows([row]), "{} is not linear in the flows")
    capped, floored = (
        np.flatnonzero(np.isfinite(b)) for b in (program.row_upper, program.row_lower)
    )
    above, below = program.only_rows(capped), program.only_rows(floored)
    turned = [replace(group, weight=-group.weight) for group in below.nonlinear.groups]
    below = replace(
        below,
        matrix=-below.matrix,
        row_upper=-below.row_lower,
        nonlinear=replace(below.nonlinear, groups=turned),
    )
    both = above.with_rows_of(below)
    return replace(both, row_lower=np.full(both.row_count, -np.inf)), np.r_[capped, floored]
