"""Proposes designs by simulated annealing. It knows no edits, so the model judges each proposal."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.modular.rerouting import Layout, Plan, anneal, construct
from manyflow.program.catalogue import Level, levels
from manyflow.program.network_loading import NetworkLoading
from manyflow.rounding import round_down, round_up
from manyflow.solvers.program import Program

_MOST_LEVELS = 2000
_OVERFLOWS = 1 + np.geomspace(0.02, 50, 10)  # Levels beyond the last real one, at a penalty.
_STAGES = 40
_PIECES = 400  # About how many are added by splitting the large demands.


class Annealing:
    def __init__(self, loading: NetworkLoading, program: Program, unit_cost: Floats) -> None:
        self._loading, self._lower = loading, round_up(program.lower[loading.column])
        price = program.cost[loading.column].clip(0)
        room = round_down(program.upper[loading.column]) - self._lower
        self._levels = [self._levels_of(c, price, room) for c in range(len(loading.first))]
        self._layout = layout = self._laid_out(unit_cost.clip(0))
        # What a circuit's first module costs, and its capacity by the unit at best.
        steps = [own[1].cost for own in self._levels if len(own) > 1]
        self._step = float(np.median(steps)) if steps else 0.0
        rates = [min((lv.cost / lv.capacity for lv in own[1:]), default=0) for own in self._levels]
        self._rate = np.array(rates)[layout.circuit] + 1e-3 * np.mean(rates) + 1e-12

    def propose(
        self, random: np.random.Generator, effort: int, margin: float, stopped: Callable[[], bool]
    ) -> Floats | None:
        """The counts of the offers after one cooling, which routes each piece `effort` times.

        All demand is multiplied by the `margin`.
        """
        layout, loading = self._layout._replace(amount=margin * self._layout.amount), self._loading
        pieces, circuits, nodes = len(layout.amount), len(self._levels), len(layout.closed)
        plan = Plan(
            np.zeros((pieces, nodes), np.int32),
            np.zeros(pieces, int),
            np.zeros((circuits, pieces), bool),
            np.zeros(len(layout.tail)),
            np.zeros(circuits, int),
            np.zeros(circuits),
        )
        # Capacity in use has a price too, or paths would wander through whatever is free.
        length = layout.unit_cost[layout.queue]
        length = length + random.uniform(0.2, 0.7) * self._rate
        order = np.argsort(-layout.amount * random.uniform(0.3, 1, pieces))
        if not construct(layout, plan, length, order):
            return None
        best, least, hottest = plan.level.copy(), np.inf, random.uniform(0.4, 1.2)
        ramps = np.geomspace(random.choice([0.05, 0.4]), 0.02, _STAGES)
        for temperature, ramp in zip(
            self._step * np.geomspace(hottest, 0.08, _STAGES), ramps, strict=True
        ):
            layout = layout._replace(ramp=float(ramp))
            work = effort * pieces // _STAGES
            least = anneal(layout, plan, length, temperature, work, random, best, least)
            if stopped():
                break
        counts = self._lower.copy()
        for circuit, (own, level) in enumerate(zip(self._levels, best, strict=True)):
            counts[loading.circuit == circuit] += own[min(level, len(own) - 1)].counts
        return counts

    def _levels_of(self, circuit: int, price: Floats, room: Floats) -> list[Level]:
        """Above the modules that it must have, up to one that holds all demand with a margin."""
        loading, own = self._loading, self._loading.circuit == circuit
        is_bare, exclusive = not self._lower[own].any(), loading.catalogue.exclusive
        setup = is_bare * loading.catalogue.setup_cost[loading.first[circuit]]
        most = room[own] * (is_bare or not exclusive)
        found = []
        for level in islice(levels(loading.size[own], price[own], most, exclusive), _MOST_LEVELS):
            found.append(level._replace(cost=level.cost + setup * any(level.counts)))
            if level.capacity >= 2 * loading.demand.amount.sum():
                break
        return found if found[0].capacity == 0 else [Level(0, 0, (0,) * own.sum()), *found]

    def _laid_out(self, unit_cost: Floats) -> Layout:
        loading, network, demand = self._loading, self._loading.network, self._loading.demand
        total, count = demand.amount.sum(), max(map(len, self._levels)) + len(_OVERFLOWS) + 1
        penalty = sum(own[-1].cost for own in self._levels) / 4 + total * unit_cost.max()
        capacity = np.full((len(self._levels), count), np.inf)
        price = np.full(capacity.shape, 1e3 * penalty)
        for c, (own, base) in enumerate(
            zip(self._levels, loading.capacity(self._lower), strict=True)
        ):
            sizes = np.r_[[lv.capacity for lv in own], own[-1].capacity * _OVERFLOWS]
            costs = np.r_[[lv.cost for lv in own], own[-1].cost + penalty * _OVERFLOWS]
            capacity[c, : len(sizes)], price[c, : len(costs)] = base + sizes + 1e-11 * total, costs
        parts = np.ceil(demand.amount / max(total / _PIECES, loading.size.min() / 16)).astype(int)
        leaving = network.usable[np.argsort(network.tail[network.usable], kind="stable")]
        circuit, links = loading.circuit_of_link, np.arange(network.link_count)
        queue = loading.first[circuit] if loading.catalogue.shared else links
        mean_cost = np.bincount(queue, unit_cost, len(links)) / np.bincount(
            queue, None, len(links)
        ).clip(1)
        return Layout(
            np.searchsorted(network.tail[leaving], np.arange(network.node_count + 1)),
            leaving,
            network.tail.astype(int),
            network.head.astype(int),
            network.closed,
            circuit,
            queue,
            np.c_[loading.first, loading.second],
            capacity,
            price,
            mean_cost,
            np.repeat(demand.origin, parts).astype(int),
            np.repeat(demand.destination, parts).astype(int),
            np.repeat(demand.amount / parts, parts),
        )
