"""One scenario's routing under a given design: a linear program that keeps its basis, and its cut.

For any node potentials u and row prices p >= 0, the cost of routing under y is at least

    -u @ supply + p @ (on_y @ y - limit) + the sum over links of knapsack[a] * y[opener[a]],

where knapsack[a] is the most that the link can save at the reduced costs. With no costs, a positive
value proves that y is too small: that is a metric inequality.
"""

import threading
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, least_positive, selection_matrix
from manyflow.deadline import Stopped
from manyflow.decomposition.relaxations.flow_relaxation import Trees
from manyflow.digest import digest
from manyflow.program.fixed_charge import FixedCharge, balances
from manyflow.solvers.base import Request
from manyflow.solvers.highs import HighsBackend
from manyflow.solvers.program import Program
from manyflow.solvers.units import power_of_two

_TOLERANCE = 1e-9  # Of a mean demand.
_HOP = 1e-4
"""What a unit pays for each link, of the usual price of an excess. Without it the elastic program
is so degenerate that the simplex method takes 25 times as long."""


class Routed(NamedTuple):
    flows: Floats | None
    """Commodities by links, or None if nothing fits."""
    potentials: Floats
    prices: Floats
    """With `potentials`, the duals or a Farkas ray: of the balances, and of the limits."""
    excess: Floats | None = None
    """By which each limit is exceeded, where that is allowed."""


class Recourse:
    """It serves every scenario with the same `structure`, one at a time.

    The limits are the links' capacities, and then the side rows. An `elastic` program may exceed
    them. Supplies and limits are bounds on columns, since HiGHS changes those in one call.
    """

    def __init__(self, design: FixedCharge, elastic: bool) -> None:
        side, network, shape = design.side, design.network, design.cost.shape
        commodity, link = np.indices(shape).reshape(2, -1)
        self._unit = float(power_of_two(np.array(design.demand.mean() or 1.0)))
        loads = selection_matrix(link, network.link_count).T
        limits = sparse.vstack([loads, side.on_links @ loads + side.on_flows], format="csr")
        largest = abs(limits).max(axis=1).toarray() if len(link) else np.zeros(limits.shape[0])
        self._row_unit = np.where(largest > 0, largest, 1.0)
        balanced = np.flatnonzero(design.is_balanced[commodity])
        balance = balances(
            network, np.ones(design.supply.shape), commodity[balanced], link[balanced]
        )[0]
        each_limit, each_node = (-sparse.eye_array(own.shape[0]) for own in (limits, balance))
        rows = [
            [
                sparse.diags_array(1 / self._row_unit) @ limits,
                each_limit,
                None,
                *[each_limit] * elastic,
            ],
            [balance @ selection_matrix(balanced, len(link)), None, each_node, *[None] * elastic],
        ]
        program = Program.of(0, (0, np.inf), sparse.block_array(rows, format="csr"), (0, 0))
        self._hops = _HOP * np.random.default_rng(0).uniform(1, 1.2, len(link))
        self._solver, self._lock = HighsBackend(program), threading.Lock()

    @staticmethod
    def structure(design: FixedCharge) -> str:
        rows = [
            (own.indptr, own.indices, own.data)
            for own in (design.side.on_links, design.side.on_flows)
        ]
        return digest(design.network.tail, design.network.head, design.supply.shape, rows)

    def cheapest(
        self, supply: Floats, bound: Floats, limit: Floats, cost: Floats, seconds: float
    ) -> Routed:
        unit = float(np.abs(cost).mean()) or 1.0
        own = np.r_[cost.ravel() / unit, np.zeros(len(limit) + supply.size)]
        found = self._solve(supply, bound, limit, own, seconds)
        return Routed(found.flows, unit * found.potentials, unit * found.prices)

    def least_excess(
        self, supply: Floats, bound: Floats, limit: Floats, price: Floats, seconds: float
    ) -> Routed:
        """At a price for exceeding each limit, and hardly any other cost."""
        price = price * self._row_unit
        own = np.r_[self._hops, np.zeros(len(limit) + supply.size), price / np.median(price)]
        return self._solve(supply, bound, limit, own, seconds)

    def _solve(
        self, supply: Floats, bound: Floats, limit: Floats, cost: Floats, seconds: float
    ) -> Routed:
        solver, count = self._solver, len(limit)
        lower = np.r_[np.zeros(bound.size), np.full(count, -np.inf), supply.ravel()] / self._unit
        upper = np.r_[bound.ravel(), limit / self._row_unit, supply.ravel()] / self._unit
        with self._lock:
            program, stated = solver.program, slice(len(upper))
            changed = np.flatnonzero(
                (lower != program.lower[stated]) | (upper != program.upper[stated])
            )
            solver.set_bounds(changed, lower[changed], upper[changed])
            if not np.array_equal(cost, program.cost):
                solver.set_cost(cost)
            request = Request(time_limit=seconds, threads=1, tolerance=_TOLERANCE, presolve=False)
            outcome = solver.solve(request)
        if outcome.status not in ("optimal", "infeasible"):
            raise Stopped(outcome.message or "it stopped while routing a scenario")
        duals = np.zeros(count + supply.size) if outcome.duals is None else -outcome.duals
        potentials, prices = (
            duals[count:].reshape(supply.shape),
            (duals[:count] / self._row_unit).clip(0),
        )
        if outcome.x is None:
            return Routed(None, potentials, prices)
        flows, excess = (
            outcome.x[: bound.size].reshape(bound.shape) * self._unit,
            outcome.x[len(upper) :],
        )
        flows = np.where(flows > _TOLERANCE * least_positive(supply), np.minimum(flows, bound), 0)
        excess = (
            np.where(excess > 2 * _TOLERANCE, excess, 0)
            * self._unit
            * self._row_unit[: len(excess)]
        )
        return Routed(flows, potentials, prices, excess)


def cut_from(
    design: FixedCharge, potentials: Floats, prices: Floats, with_costs: bool
) -> tuple[float, Floats]:
    """The constant of the cut at these multipliers, and its slope in y."""
    network, side, prices = design.network, design.side, prices[design.network.link_count :]
    reduced = with_costs * design.cost + potentials[:, network.tail] - potentials[:, network.head]
    size = np.abs(potentials).max(initial=0)
    if prices.any():
        reduced += side.flow_prices(prices)
    order = np.argsort(reduced, axis=0)
    reduced, bound = (np.take_along_axis(own, order, axis=0) for own in (reduced, design.bound))
    taken = np.diff(np.minimum(bound.cumsum(axis=0), design.capacity), axis=0, prepend=0)
    knapsack = (reduced.clip(max=0) * taken).sum(axis=0)
    constant, slope = -float((potentials * design.supply).sum()), np.zeros(len(design.fixed))
    # A link that is open in any case, or saves only a rounding error, leaves the slope sparse.
    is_folded = (design.lower[design.opener] > 0) | (-knapsack <= 1e-12 * size * design.capacity)
    slope[design.opens] = design.by_opener(knapsack * ~is_folded)
    constant += float(knapsack[is_folded].sum())
    if prices.any():
        constant, slope = constant - float(prices @ side.limit), slope + prices @ side.on_y
    return constant, slope


def metric_inequality(design: FixedCharge, found: Routed, y: Floats) -> tuple[float, Floats]:
    """From the prices of an elastic program: the demand's distances at those lengths must be paid.

    The program's own potentials serve only where that leaves y in, as own bounds may.
    """
    links, largest = design.network.link_count, found.prices.max(initial=0)
    for prices in (np.where(found.prices > 100 * _HOP * largest, found.prices, 0), found.prices):
        length = prices[:links] + design.side.flow_prices(prices[links:])
        if (length >= 0).all():
            constant, slope = cut_from(design, Trees(design).potentials(length), prices, False)
            if constant + slope @ y > _TOLERANCE * abs(constant):
                return constant, slope
    return cut_from(design, found.potentials, found.prices, False)
