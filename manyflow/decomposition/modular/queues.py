"""A modular design with queues, as arrays, and its routing for given capacities."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from manyflow.arrays import Floats, Ints, offsets
from manyflow.costs.delays import Kleinrock
from manyflow.costs.link_costs import LinkCosts
from manyflow.decomposition.modular.choices import Choices
from manyflow.decomposition.path_newton import engine
from manyflow.decomposition.relaxations.envelope import Envelope, Ladders
from manyflow.digest import digest
from manyflow.graph.path_flows import PathFlows
from manyflow.graph.paths import Paths
from manyflow.instances.allowed import UNLIMITED
from manyflow.instances.network import Demand, Network
from manyflow.models.modular import Modular
from manyflow.models.modular_limits import ModuleLimits, headroom
from manyflow.program.declaration import Declaration
from manyflow.program.network_loading import NetworkLoading
from manyflow.program.program import FlowProgram
from manyflow.program.routing import Routing
from manyflow.program.solution import Solution
from manyflow.search.tracker import Tracker

_WIDE = 1e15  # Times all demand: the capacity of a link that has no queue.
_WEIGHTS = 1e9  # The range, on either side of the usual one, in which the delay's price is sought.


def unedited_limits(program: FlowProgram) -> ModuleLimits | None:
    """Those of a design with queues whose program is just what its problem would give afresh."""
    problem, declaration = program.problem, Declaration.of(program.outer.compiled.block)
    if not isinstance(problem, Modular) or problem.delay_weight is None or declaration is None:
        return None
    limits, own = declaration.derived, program.require_commodities()
    if not isinstance(limits, ModuleLimits) or limits.queues is None or own.refused or own.barred:
        return None
    if not (own.are_plain and len(own.demand) and not problem.has_side_limits):
        return None
    if program.is_unedited:
        return limits
    fresh = problem.program_with(limits.queues.most_levels)
    return limits if digest(fresh.outer.program) == digest(program.outer.program) else None


class Routed(NamedTuple):
    """The best routing for some capacities. Its `cost` is that of the flows and the delay."""

    cost: float
    bound: float
    flow: Floats | None = None
    paths: Paths | None = None
    delay: float = np.inf
    """Of all packets together. Where that breaks its limit, the cost is infinite."""


@dataclass(frozen=True, eq=False)
class QueueingDesign:
    """Each circuit is at one of the levels of the `choices`."""

    problem: Modular
    program: FlowProgram
    limits: ModuleLimits
    choices: Choices

    @classmethod
    def of(cls, program: FlowProgram, limits: ModuleLimits) -> QueueingDesign:
        problem, outer = program.problem, program.outer
        assert isinstance(problem, Modular)
        catalogue, total = problem.catalogue, float(problem.demand.amount.sum())
        loading = NetworkLoading.of(program.require_commodities(), catalogue, outer)
        spare = max(headroom(catalogue, a, total, problem.delay_weight or 0) for a in loading.first)
        if problem.max_delay is not None:  # No path then waits for more than half of that.
            spare = max(spare, 2 * loading.network.node_count / problem.max_delay)
        choices = Choices(loading, outer.program, outer.flow_columns, 2 * (total + spare))
        return cls(problem, program, limits, choices)

    @property
    def loading(self) -> NetworkLoading:
        return self.choices.loading

    @cached_property
    def ladders(self) -> Ladders:
        return self.choices.ladders()

    @property
    def weight(self) -> float:
        return self.problem.delay_weight or 0.0

    @property
    def most_delay(self) -> float | None:
        """Of all packets together."""
        most = self.problem.max_delay
        return None if most is None else most * float(self.loading.demand.amount.sum())

    @property
    def unit_cost(self) -> Floats:
        return self.problem.network.columns["cost"]

    @property
    def fixed_delay(self) -> Floats:
        return self.problem.network.columns["fixed_delay"]

    @cached_property
    def sunk_cost(self) -> float:
        return float(self.loading.catalogue.sunk_cost[self.loading.first].sum())

    def envelope(self) -> Envelope:
        data = self.loading.network, self.loading.demand, self.ladders
        return Envelope(*data, self.unit_cost, self.fixed_delay, self.weight, self.most_delay)

    def price(self, level: Ints) -> float:
        """Of a design, with what is installed already."""
        return self.sunk_cost + float(self.ladders.price[self.ladders.first[:-1] + level].sum())

    def loads(self, flow: Floats) -> Floats:
        """Circuits by their two queues."""
        return np.append(flow, 0.0)[self.ladders.queues].sum(axis=2)

    def routed(self, level: Ints, tracker: Tracker, gap: float, to_beat: float = np.inf) -> Routed:
        """Under a limit on the delay it seeks the delay's price, unless it cannot beat a cost."""
        capacity = self.ladders.capacity[self.ladders.first[:-1] + level]
        at = partial(self._routed_at, capacity, tracker, gap)
        if (most := self.most_delay) is None:
            return at(self.weight)
        usual = float(self.unit_cost.mean() * self.loading.demand.amount.sum()) / most
        lowest, highest = np.log(
            np.maximum(
                self.weight, np.array([1 / _WEIGHTS, _WEIGHTS]) * usual if usual else np.ones(2)
            )
        )
        tried = {highest: at(np.exp(highest))}

        def excess(log_weight: float) -> float:
            found = tried[log_weight] = tried.get(log_weight) or at(np.exp(log_weight))
            is_settled = max(own.bound for own in tried.values()) >= min(
                to_beat, (1 - gap) * min(own.cost for own in tried.values())
            )
            if is_settled or found.flow is None:
                return 0.0
            return np.log(max(found.delay / most, 1 / _WEIGHTS))  # Endless capacity has no delay.

        if excess(highest) < 0 and lowest < highest and excess(lowest) > 0:
            brentq(excess, lowest, highest, xtol=gap, disp=False)
        best = min(tried.values(), key=lambda own: own.cost)
        return best._replace(bound=max(own.bound for own in tried.values()))

    def _routed_at(self, capacity: Floats, tracker: Tracker, gap: float, weight: float) -> Routed:
        """The engine's routing, with this `weight` on the delay. Its bound is a Lagrangian one."""
        network, demand, circuit = self._stations
        links, total = len(self.unit_cost), demand.amount.sum()
        own = np.where(circuit >= 0, np.minimum(capacity, _WIDE * total)[circuit], _WIDE * total)
        fixed = np.pad(self.fixed_delay + self.unit_cost / weight, (0, len(own) - links))
        network = network.without(own == 0)
        costs = LinkCosts.bind(network, Kleinrock(np.where(own > 0, own, 1), fixed), "system", {})
        inner = tracker.nested(gap)
        found = engine.run(Routing(network, demand, costs), inner, rounds=300)
        if found.status == "infeasible":
            return Routed(np.inf, np.inf)
        most = np.inf if self.most_delay is None else self.most_delay
        bound = weight * inner.bound - (
            (weight - self.weight) * most if weight > self.weight else 0
        )
        if not self.unit_cost.any():  # The least delay is then all that counts.
            bound = np.inf if inner.bound > most else self.weight * max(inner.bound, 0)
        if found.flow is None:
            return Routed(np.inf, bound)
        flow = found.flow[:links]
        loads = self.loads(flow)
        queueing = np.divide(loads, capacity[:, None] - loads, out=0 * loads, where=loads > 0)
        delay = float(queueing.sum() + self.fixed_delay @ flow)
        cost = float(self.unit_cost @ flow) + self.weight * delay if delay <= most else np.inf
        return Routed(cost, bound, flow, found.solution.paths, delay)

    @cached_property
    def _stations(self) -> tuple[Network, Demand, Ints]:
        """A network in which each queue is one link, its demand, and the circuit of each queue.

        Where two links share a queue, each leads to the head of the queue, and from its end a
        further link goes on to where that link went.
        """
        network, demand, loading = self.loading.network, self.loading.demand, self.loading
        if not loading.catalogue.shared:
            return network, demand, loading.circuit_of_link
        nodes, links, circuits = network.node_count, network.link_count, len(loading.first)
        entry = nodes + np.arange(circuits)
        closed_links = np.r_[
            np.bincount(network.usable, minlength=links) == 0, np.zeros(circuits + links, bool)
        ]
        stations = Network(
            np.arange(nodes + 2 * circuits),
            np.r_[network.tail, entry, circuits + entry[loading.circuit_of_link]].astype(np.int32),
            np.r_[entry[loading.circuit_of_link], circuits + entry, network.head].astype(np.int32),
            {},
            np.r_[network.closed, np.zeros(2 * circuits, bool)],
            network.source,
            closed_links=closed_links,
        )
        if (allowed := demand.allowed) is not None:
            own = allowed.links
            steps = np.c_[own, links + loading.circuit_of_link[own], links + circuits + own]
            hops, first_link = np.minimum(3 * allowed.hops, UNLIMITED), 3 * allowed.first_link
            allowed = replace(
                allowed, links=steps.ravel().astype(np.int32), first_link=first_link, hops=hops
            )
        circuit = np.r_[np.full(links, -1), np.arange(circuits), np.full(links, -1)]
        return stations, replace(demand, allowed=allowed), circuit

    def solution(self, level: Ints, routed: Routed) -> Solution:
        """In the columns of the model."""
        assert routed.flow is not None and routed.paths is not None
        outer, loading = self.program.outer, self.loading
        x = np.zeros(len(outer.program.cost) + 1)
        x[loading.column] = self.choices.counts(level)
        x[outer.flow_columns] = routed.flow
        self.limits.complete(outer.compiled, x, routed.flow)
        split = partial(self._path_flows, routed.paths)
        return Solution(
            values=x[:-1], split=split, demand=self.program.require_commodities().pairs.amount
        )

    def _path_flows(self, paths: Paths) -> PathFlows:
        found = paths.flows(self._stations[1])
        is_real = found.links < len(self.unit_cost)
        routed = self.program.require_commodities().routed[found.commodity]
        first_link = offsets(is_real)[found.first_link]
        return found._replace(commodity=routed, first_link=first_link, links=found.links[is_real])
