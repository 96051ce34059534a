"""Generalised Benders cuts on a binary leader's objective, from any prices on the loads.

Let the leader choose the routes too, and price the loads x at p. Its objective is then at least

    least(p) + sum over resources r of min over x of (F[r](x, y) - p[r] x) + its terms in y alone,

where least(p) is what the demand pays on shortest paths. Each minimum depends on a few binaries, so
the whole is at least linear in y. Good prices come from the system optimum of a fractional design,
in which a link that is half open has half of its capacity.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints
from manyflow.costs.compiled import Power
from manyflow.costs.link_costs import LinkCosts
from manyflow.decomposition.path_newton import engine
from manyflow.graph.loads import Marginals, flows_at_prices
from manyflow.graph.oracles import path_oracle
from manyflow.graph.shortest_paths import NegativeCycleError
from manyflow.program.moving_costs import MovingCosts
from manyflow.program.obstacle import Cause, refusal
from manyflow.program.routing import Routing
from manyflow.program.stackelberg import Stackelberg
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.solvers.compile import Compiled

_MOST_COLOURS = 4
_ROUGH, _MOST_ROUNDS = 1e-3, 30


class Cut(NamedTuple):
    """The objective is at least `constant + slope @ y`, within the box that it was made for."""

    constant: float
    slope: Floats
    follower: float
    """The follower's objective at the flows that gave the prices."""


class _Corner(NamedTuple):
    decision: Floats
    costs: LinkCosts
    marginals: Marginals
    most: Floats


class Cuts:
    """On the leader's objective plus `weight` times the follower's.

    Raises a `Refusal` unless that is a sum of convex link costs, each moved by a few binaries.
    """

    def __init__(self, form: Stackelberg, tracker: Tracker, weight: float) -> None:
        self._form, self._tracker, self.weight, count = form, tracker, weight, form.count
        self._costs = costs = MovingCosts(_blended(form, weight), count)
        limits = abs(form.on_flows[form.is_limit]).T @ form.excess.incidence[form.is_limit]
        parts = [costs.incidence + limits, costs.on_decision.incidence[:, count:]]
        self._pieces = pieces = sparse.vstack(parts, format="coo")
        """Resources, and then terms without flows, by the variables that they depend on."""
        self._colour = _colours(pieces)
        lower, upper = form.levels.bounds
        is_binary = form.levels.integer & (lower >= 0) & (upper <= 1)
        colours = self._colour.max(initial=0) + 1
        if colours > _MOST_COLOURS or not is_binary[pieces.col].all() or len(form.pairs):
            raise refusal(Cause.STRUCTURE, form.levels.leader.name, "{} has no cuts")
        self._switches = np.array(list(product((0.0, 1.0), repeat=colours)))
        self._corners = [self._corner(switches[self._colour]) for switches in self._switches]
        """Variables of one colour share no piece, so these show each piece at all of its values."""
        self._is_switched = np.any([corner.most == 0 for corner in self._corners], axis=0)

    def _corner(self, decision: Floats) -> _Corner:
        form = self._form
        limit = np.minimum(form.limit(decision), form.base.demand.total)
        costs = form.link_costs(self._costs, decision, limit)
        if not self._costs.is_convex(decision, costs.limit):
            raise refusal(Cause.NONCONVEX, form.levels.objective.name, "{} is not convex")
        most = np.minimum(costs.limit, (1 - 1e-14) * costs.pole)
        return _Corner(decision, costs, Marginals.of(costs), most)

    def corners(self, lower: Floats, upper: Floats) -> list[Floats]:
        """Decisions within a box that show each piece at all of its values there."""
        return [corner.decision.clip(lower, upper) for corner in self._corners]

    def at(
        self, design: Floats, box: tuple[Floats, Floats], start: Result | None
    ) -> tuple[Cut | None, Result | None]:
        """A cut for the box, and the system optimum of the fractional design that it comes from."""
        form = self._form
        limit = form.limit(design)
        widest = np.max([form.limit(corner) for corner in self.corners(*box)], axis=0)
        if ((limit <= 0) & (widest > 0)).any():  # A link that may open needs a price.
            return None, None
        share, is_ajar = np.ones(form.count), self._is_switched & (limit < widest)
        share[is_ajar] = (limit[is_ajar] / widest[is_ajar]).clip(1e-6)
        limit = np.where(is_ajar & (widest >= form.base.demand.total), widest, limit)
        routing = form.routing(self._costs, design, limit)
        routing = replace(routing, costs=_perspective(routing.costs, share))
        found = engine.run(routing, self._tracker.nested(_ROUGH, start), rounds=_MOST_ROUNDS)
        if found.flow is None or (priced := _priced(routing, found)) is None:
            return None, found
        loads, price, least = priced
        values = np.array([self._pieces_at(corner, price, widest > 0) for corner in self._corners])
        program, follower = form.leader.program, form.routing(form.costs, design, limit).costs
        cut = Cut(
            constant=float(least + program.offset + values[0].sum()),
            slope=program.cost[form.count :] + self._slopes(values),
            follower=float(_perspective(follower, share).value(loads).sum()),
        )
        return (cut if np.isfinite([cut.constant, *cut.slope]).all() else None), found

    def _pieces_at(self, corner: _Corner, price: Floats, may_open: Bools) -> Floats:
        zero, most = np.zeros(len(price)), corner.most * may_open
        flow = flows_at_prices(corner.marginals, np.arange(len(price)), price, zero, most)
        own = self._costs.on_decision.terms(np.r_[zero, corner.decision])
        return np.r_[corner.costs.value(flow) - price * flow, own]

    def _slopes(self, values: Floats) -> Floats:
        """A variable is credited with the most that it takes off a piece, whatever the others."""
        changes = [(values[own == 1] - values[own == 0]).min(axis=0) for own in self._switches.T]
        piece, variable = self._pieces.coords
        entries = np.array(changes)[self._colour[variable], piece]
        return np.bincount(variable, entries, len(self._colour)).astype(float)


def _priced(routing: Routing, found: Result) -> tuple[Floats, Floats, float] | None:
    """The loads that have a cost, their prices, and what the demand pays on shortest paths."""
    assert found.flow is not None
    count, excess = len(routing.costs.surcharge), found.solution.excess
    loads = routing.loads(found.flow)[:count]
    price = routing.costs.marginal(loads) + found.memory.get("multipliers", 0 * loads)[:count]
    by_link = routing.link_prices(np.r_[price, np.zeros(len(routing.limit) - count)])
    if excess and found.prices is not None and np.allclose(found.prices, by_link, 1e-12, 0):
        return loads, price, excess.least
    try:
        oracle = path_oracle(routing.network, routing.demand, map, routing.bars).forgo_loads()
        return loads, price, oracle.least(by_link)
    except NegativeCycleError:
        return None


def _blended(form: Stackelberg, weight: float) -> Compiled:
    """The follower's terms without flows are left out, as they are of its link costs."""
    leader, follower, count = form.leader.program, form.follower.program, form.count
    if not weight:
        return form.leader
    has_flows = follower.nonlinear.incidence[:, :count].sum(axis=1) > 0
    terms = follower.only_terms(np.flatnonzero(has_flows)).nonlinear
    groups = [replace(group, weight=weight * group.weight) for group in terms.groups]
    cost = leader.cost + weight * follower.cost * (np.arange(len(leader.cost)) < count)
    nonlinear = leader.nonlinear + replace(terms, groups=groups)
    return replace(form.leader, program=replace(leader, cost=cost, nonlinear=nonlinear))


def _colours(pieces: sparse.coo_array) -> Ints:
    """Greedily, so that variables which share a piece differ."""
    shared = sparse.csr_array(pieces.T @ pieces)
    colour = np.full(shared.shape[0], -1)
    for variable in range(len(colour)):
        taken = set(colour[shared.indices[slice(*shared.indptr[variable : variable + 2])]].tolist())
        colour[variable] = min(set(range(len(taken) + 1)) - taken)
    return colour


def _perspective(costs: LinkCosts, share: Floats) -> LinkCosts:
    """share * f(x / share), for the costs that are powers."""
    groups = list(costs.groups)
    for place, group in enumerate(groups):
        if isinstance(group.cost, Power):
            own, before = share[group.links], group.parameters
            scaled = {"weight": before["weight"] * own, "scale": before["scale"] / own}
            groups[place] = replace(group, parameters={**before, **scaled})
    return replace(costs, groups=groups)
