"""A bound on a binary leader's objective that knows of its budget.

Let the leader choose the routes too, and price the loads x at any p. Its objective is then at least

    least(p) + sum over resources r of min over x of (F[r](x, y) - p[r] x) + its terms in y alone,

where least(p) is what the demand pays on shortest paths. Each minimum depends on a few binaries, so
the whole is at least linear in y: a generalised Benders cut. Its least value under the leader's
linear rows is the bound, and for one budget that is a fractional knapsack.

Good prices come from the system optimum of a fractional design, in which a link that is half open
has half of its capacity. The design then moves towards the projects that gain most for their cost.
"""

from __future__ import annotations

from contextlib import suppress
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
from manyflow.program.obstacle import Refusal
from manyflow.program.stackelberg import Stackelberg
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker

_MOST_COLOURS = 4
_AJAR = 0.03  # The least share of an undecided project, so that its links have prices.
_ROUGH, _MOST_ROUNDS = 3e-4, 30


class Cut(NamedTuple):
    """The objective is at least `constant + slope @ y`, within the box that it was made for."""

    constant: float
    slope: Floats


class Corner(NamedTuple):
    """The leader's link costs at one value of the binaries."""

    decision: Floats
    costs: LinkCosts
    marginals: Marginals
    most: Floats


class BudgetBound:
    def __init__(self, form: Stackelberg, tracker: Tracker, costs: MovingCosts) -> None:
        self._form, self._tracker, self._costs, count = form, tracker, costs, form.count
        limits = sparse.csr_array(abs(form.on_flows[form.is_limit]).T)
        on_resources = costs.incidence + limits @ form.excess.incidence[form.is_limit]
        pieces = sparse.vstack([on_resources, costs.on_decision.incidence[:, count:]], format="csr")
        self._pieces = sparse.coo_array(pieces)
        """Resources, and then terms without flows, by the variables that they depend on."""
        self.colour = _colours(pieces)

    @classmethod
    def of(cls, form: Stackelberg, tracker: Tracker) -> BudgetBound | None:
        """None unless the objective is a sum of convex link costs, each moved by a few binaries."""
        with suppress(Refusal):
            bound = cls(form, tracker, MovingCosts(form.leader, form.count))
            lower, upper = form.levels.bounds
            is_binary = form.levels.integer & (lower >= 0) & (upper <= 1)
            is_few = bound.colour.max(initial=0) < _MOST_COLOURS
            if is_few and is_binary[bound._pieces.col].all() and not len(form.pairs):
                return bound if bound._prepare() else None
        return None

    def _prepare(self) -> bool:
        """Variables of one colour share no piece, so each corner serves all pieces at once."""
        form, self._corners = self._form, []
        self._switches = np.array(list(product((0, 1), repeat=self.colour.max(initial=0) + 1)))
        for switches in self._switches:
            decision = switches[self.colour].astype(float)
            limit = np.minimum(form.limit(decision), form.base.demand.total)
            costs = form.link_costs(self._costs, decision, limit)
            if not self._costs.is_convex(decision, costs.limit):
                return False
            most = np.minimum(costs.limit, (1 - 1e-14) * costs.pole)
            self._corners.append(Corner(decision, costs, Marginals.of(costs), most))
        self._is_switched = np.any([corner.most == 0 for corner in self._corners], axis=0)
        return True

    def cut(self, design: Floats, start: Result | None) -> tuple[Cut | None, Result]:
        """From the system optimum of a fractional design. It holds while what is at zero there
        stays at zero."""
        form = self._form
        limit = form.limit(design)
        routing = form.routing(self._costs, design, limit)
        share, widest = np.ones(form.count), form.limit(np.ceil(design))
        is_ajar = self._is_switched & (limit > 0) & (limit < widest) & np.isfinite(widest)
        share[is_ajar] = limit[is_ajar] / widest[is_ajar]
        routing = replace(routing, costs=_perspective(routing.costs, share))
        found = engine.run(routing, self._tracker.nested(_ROUGH, start), rounds=_MOST_ROUNDS)
        if found.flow is None or found.basis is None:
            return None, found
        loads = routing.loads(found.flow)[: form.count]
        price = routing.costs.marginal(loads)
        price += found.memory.get("multipliers", 0 * price)[: form.count]
        by_link = routing.link_prices(np.r_[price, np.zeros(len(routing.limit) - form.count)])
        excess, priced = found.solution.excess, found.prices
        if excess is not None and priced is not None and np.allclose(priced, by_link, 1e-12, 0):
            least = excess.least
        else:
            try:
                least = path_oracle(routing.network, routing.demand, map, routing.bars).least(by_link)
            except NegativeCycleError:
                return None, found
        is_open = np.minimum(limit, routing.costs.limit) > 0
        values = np.array([self._least_of_pieces(corner, price, is_open) for corner in self._corners])
        program = form.leader.program
        constant = least + program.offset + values[0].sum()
        cut = Cut(float(constant), program.cost[form.count :] + self._slopes(values))
        return (cut if np.isfinite([cut.constant, *cut.slope]).all() else None), found

    def _least_of_pieces(self, corner: Corner, price: Floats, is_open: Bools) -> Floats:
        zero, most = np.zeros(len(price)), corner.most * is_open
        flow = flows_at_prices(corner.marginals, np.arange(len(price)), price, zero, most)
        own = self._costs.on_decision.terms(np.r_[zero, corner.decision])
        return np.r_[corner.costs.value(flow) - price * flow, own]

    def _slopes(self, values: Floats) -> Floats:
        """A variable is credited with the most that it takes off a piece, whatever the others."""
        switches, pieces = self._switches, self._pieces
        changes = np.array([(values[own == 1] - values[own == 0]).min(axis=0) for own in switches.T])
        return np.bincount(pieces.col, changes[self.colour[pieces.col], pieces.row], pieces.shape[1])


def _colours(pieces: sparse.csr_array) -> Ints:
    """Greedily, so that variables which share a piece differ."""
    shared = sparse.csr_array(pieces.T @ pieces)
    colour = np.full(shared.shape[0], -1)
    for variable in range(len(colour)):
        taken = set(colour[shared.indices[slice(*shared.indptr[variable : variable + 2])]].tolist())
        colour[variable] = min(set(range(len(taken) + 1)) - taken)
    return colour


def _perspective(costs: LinkCosts, share: Floats) -> LinkCosts:
    """share * f(x / share), for the costs that are powers."""
    groups = [
        replace(
            group,
            parameters={
                **group.parameters,
                "weight": group.parameters["weight"] * share[group.links],
                "scale": group.parameters["scale"] / share[group.links],
            },
        )
        if isinstance(group.cost, Power)
        else group
        for group in costs.groups
    ]
    return replace(costs, groups=groups)


class Knapsack:
    """The leader's linear rows on its variables, as `matrix @ y <= sides`, with a price on each."""

    def __init__(self, matrix: Floats, sides: Floats) -> None:
        self._matrix, self._sides = matrix, sides

    def least(self, cut: Cut, lower: Floats, upper: Floats) -> tuple[float, Floats]:
        """A bound on the cut within the rows and a box, and the reduced costs that go with it.

        Each row's price is set at its best in turn, which for one row is the optimum.
        """
        prices, reduced = np.zeros(len(self._sides)), cut.slope
        for _ in range(min(len(prices), 3)):
            for row, (entries, side) in enumerate(zip(self._matrix, self._sides, strict=True)):
                reduced = reduced - prices[row] * entries
                trials = np.r_[0, (-reduced[entries != 0] / entries[entries != 0]).clip(0)]
                tried = reduced + trials[:, None] * entries
                prices[row] = trials[np.argmax(_least_within(tried, lower, upper) - trials * side)]
                reduced = reduced + prices[row] * entries
        return cut.constant + _least_within(reduced, lower, upper) - prices @ self._sides, reduced

    def next_design(self, cut: Cut, design: Floats, lower: Floats, upper: Floats) -> Floats:
        """Each share grows in proportion to its gain over its price, at which the rows are met."""
        gain, spent = (-cut.slope).clip(0), np.zeros(len(design))
        loss = cut.slope.clip(0) + 1e-9 * (gain.max() or 1.0)
        least = np.minimum(upper, np.maximum(lower, _AJAR))
        trials = np.r_[0, np.geomspace(1e-4, 1e2, 150)] * (gain.max() or 1.0)
        for entries, side in zip(self._matrix, self._sides, strict=True):
            if (entries >= 0).all() and entries.any():
                prices = spent + trials[:, None] * entries / entries.max()
                shares = np.clip(design * (gain / (loss + prices)) ** THETA, least, upper)
                spent = prices[min(np.count_nonzero(shares @ entries > side), len(trials) - 1)]
        return np.clip(design * (gain / (loss + spent)) ** THETA, least, upper)

import os
THETA=float(os.environ.get("TH",1))

def _least_within(slopes: Floats, lower: Floats, upper: Floats) -> Floats:
    return (slopes * np.where(slopes > 0, lower, np.where(slopes < 0, upper, 0))).sum(axis=-1)
