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

from manyflow.arrays import Bools, Floats, least_positive, selection_matrix
from manyflow.deadline import Stopped
from manyflow.decomposition.relaxations.flow_relaxation import Trees
from manyflow.program.fixed_charge import FixedCharge, balanced_nodes, balances
from manyflow.solvers.base import Outcome, Request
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
    """The limits are the links' capacities, and then the side rows. One thread solves at a time.

    An `elastic` program minimises the price of exceeding them, and has hardly any other cost.
    """

    def __init__(self, design: FixedCharge, cost: Floats, usable: Bools, elastic: bool) -> None:
        self._design, self._usable, self._elastic = design, usable, elastic
        (commodity, link), side, network = np.nonzero(usable), design.side, design.network
        self._unit = float(power_of_two(np.array(design.demand.mean() or 1.0)))
        self._cost_unit = float(
            power_of_two(np.array(np.median(np.abs(cost[cost != 0])) if cost.any() else 1.0))
        )
        loads = selection_matrix(link, network.link_count).T
        on_flows = side.on_links @ loads + side.on_flows[:, network.link_count * commodity + link]
        limits = sparse.vstack([loads, on_flows], format="csr")
        largest = abs(limits).max(axis=1).toarray() if len(link) else np.zeros(limits.shape[0])
        self._row_unit = np.where(largest > 0, largest, 1.0)
        balanced = np.flatnonzero(design.is_balanced[commodity])
        ends = network, design.supply, commodity[balanced], link[balanced]
        (balance, supply), self._nodes = balances(*ends), balanced_nodes(*ends)
        # Each limit is the bound of a column, since those change in one call.
        each, count = -sparse.eye_array(limits.shape[0]), limits.shape[0]
        rows = [
            [sparse.diags_array(1 / self._row_unit) @ limits, each, *[each] * elastic],
            [balance @ selection_matrix(balanced, len(link)), None, *[None] * elastic],
        ]
        matrix, sides = sparse.block_array(rows, format="csr"), np.r_[np.zeros(count), supply]
        lower, own = np.zeros(matrix.shape[1]), np.zeros(matrix.shape[1])
        self._limits = slice(len(link), len(link) + count)
        lower[self._limits], own[: len(link)] = -np.inf, cost[usable] / self._cost_unit
        program = Program.of(own, (lower, np.inf), matrix, (sides / self._unit,) * 2)
        self._hops = _HOP * np.random.default_rng(0).uniform(1, 1.2, len(link))
        self._solver, self._lock = HighsBackend(program), threading.Lock()

    def solve(
        self, bound: Floats, limit: Floats, seconds: float, price: Floats | None = None
    ) -> Routed:
        """Within bounds on the flows, and these limits. `price` is that of each excess."""
        solver, count = self._solver, len(limit)
        with self._lock:
            program = solver.program
            upper = np.r_[bound[self._usable], limit / self._row_unit] / self._unit
            changed = np.flatnonzero(upper != program.upper[: len(upper)])
            solver.set_bounds(changed, program.lower[changed], upper[changed])
            if price is not None:
                cost = price * self._row_unit
                cost = np.r_[self._hops, np.zeros(count), cost / np.median(cost)]
                if not np.array_equal(cost, program.cost):
                    solver.set_cost(cost)
            request = Request(time_limit=seconds, threads=1, tolerance=_TOLERANCE, presolve=False)
            outcome = solver.solve(request)
        if outcome.status not in ("optimal", "infeasible"):
            raise Stopped(outcome.message or "it stopped while routing a scenario")
        potentials, prices = self._duals(outcome, count)
        if outcome.x is None:
            return Routed(None, potentials, prices)
        flows, excess = np.zeros(bound.shape), outcome.x[self._limits.stop :]
        flows[self._usable] = outcome.x[: self._limits.start] * self._unit
        flows = np.where(
            flows > _TOLERANCE * least_positive(self._design.demand), np.minimum(flows, bound), 0
        )
        if not self._elastic:
            return Routed(flows, potentials, prices)
        excess = np.where(excess > 2 * _TOLERANCE, excess, 0) * self._unit * self._row_unit
        return Routed(flows, potentials, prices, excess)

    def _duals(self, outcome: Outcome, count: int) -> tuple[Floats, Floats]:
        design, potentials = self._design, np.zeros(self._design.supply.size)
        duals = np.zeros(count + len(self._nodes)) if outcome.duals is None else outcome.duals
        potentials[self._nodes] = -self._cost_unit * duals[count:]
        prices = (-self._cost_unit * duals[:count] / self._row_unit).clip(0)
        return potentials.reshape(design.supply.shape), prices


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
