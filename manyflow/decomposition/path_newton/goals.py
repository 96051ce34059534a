"""The objectives of traffic engineering, in two stages.

The first finds the best value, to half of the gap. The second breaks ties: it routes the same
amounts at the least cost, within capacities that leave a quarter of the gap as room.

Throughput is routing at least cost. Every origin gets a link to a new hub, and the hub one to every
destination. That bypass has no limit and costs 1, so the least cost is the demand that is left
unserved. The real links cost a trace, which keeps paths from wandering.

The least worst utilisation comes from the method of multipliers, with a level between its bounds.
With u the utilisations, the shifts minimise the sum of capacity * max(u - aim, 0) ** 2 / 2, so a
resource's price is its excess over its aim. Any prices w give the bound

    sum of demand * distance / sum of w * capacity,

and any flow is feasible. Once the flows have caught up, each aim becomes the middle of the
two bounds, less a share of the price. To keep all of it is the usual update of a multiplier. To
keep less raises the penalty, which is done while prices are large beside the gap.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, offsets
from manyflow.costs.link_costs import LinkCosts
from manyflow.decomposition.path_newton.engine import Engine, Equilibration
from manyflow.decomposition.routing.generation import PathGeneration
from manyflow.decomposition.routing.warm_start import WarmStart
from manyflow.errors import InputError, some_of
from manyflow.graph.loads import Loads, reprice
from manyflow.graph.paths import Paths, least_along, link_flows
from manyflow.instances.network import Network
from manyflow.program.routing import Routing
from manyflow.program.solution import Infeasible, Solution
from manyflow.search.result import Result, Status
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker
from manyflow.tolerances import LEAST_GAP

_FIRST_LEVEL = 0.7  # Of the worst utilisation on shortest paths.
_LEAST_KEPT = 0.2
_TIE_BREAK = 1e-5  # Of the gap and the highest price: the most that length adds to a path's price.


def lengths(routing: Routing) -> Floats:
    """The costs, made positive, in units in which no path is longer than 1."""
    cost = routing.costs.marginal(np.zeros(routing.network.link_count))
    length = cost + (1e-6 * cost.mean() or 1.0)
    return length / (routing.network.node_count * length.max())


class LeastUtilisation(PathGeneration):
    """The routing's limits are the capacities, and its costs only break ties between paths."""

    def __init__(
        self, routing: Routing, tracker: Tracker, coupled: bool, start: Paths | None
    ) -> None:
        super().__init__(routing, tracker, Team())
        self._limited = np.isfinite(routing.limit) & (routing.limit > 0)
        self._capacity = np.where(self._limited, routing.limit, 0.0)
        self._per_unit = np.divide(1, routing.limit, out=0 * self._capacity, where=self._limited)
        self._length = lengths(routing)
        if start is not None:
            self.share.paths = start
        self._loads = Loads.of_excess(0 * self._capacity, routing.limit.copy(), self._per_unit)
        self._equilibration = Equilibration(routing, self.share, self._loads, tracker, coupled)
        self.prices = 0 * self._capacity
        """Of the resources, from the best bound. Their sum weighted by the capacities is 1."""

    def run(self, rounds: int) -> Status:
        """Each pair without a path starts on its shortest, on links without a limit if it can."""
        self.tracker.raise_bound(0.0)
        self.serve_every_pair(
            lambda: self._length + (self.routing.link_prices(self._per_unit) != 0)
        )
        self.tracker.offer(*self._loaded(self.load()))
        self._aim_at(_FIRST_LEVEL * self.tracker.objective, 0 * self._capacity)
        return self.converge(rounds)

    def load(self) -> Floats:
        flow = self.share.flows()
        self._loads.flow[:] = self.routing.loads(flow)
        reprice(self._loads)
        return flow

    def _loaded(self, flow: Floats | None) -> tuple[float, Solution]:
        """The worst utilisation of the present flows, and those as a solution."""
        return float((self._loads.flow * self._per_unit).max()), Solution(flow, self.share.paths)

    @property
    def _trace(self) -> float:
        """The price of a unit of length."""
        return max(_TIE_BREAK * self.tracker.settings.gap, 1e-15) * self._loads.price.max()

    def link_prices(self) -> Floats:
        return self.routing.link_prices(self._loads.price) + self._trace * self._length

    def price(self, price: Floats | None = None) -> tuple[Floats, float]:
        """While every resource is within its aim, no path is better than another."""
        if price is None and not self._loads.price.any():
            return 0 * self._length, 0.0
        return super().price(price)

    def certify(self, found: Solution) -> None:
        tracker, prices = self.tracker, self._loads.price
        self._worst, solution = self._loaded(found.flow)
        tracker.offer(self._worst, solution)
        self._saving = 0.0
        """What shortest paths would save, in utilisation."""
        if prices.any():
            least, worth = self.share.paid_above(self._trace), float(prices @ self._capacity)
            if least / worth > tracker.bound:
                self.prices = prices / worth
                tracker.raise_bound(least / worth)
            self._saving = (float(prices @ self._loads.flow) - least) / worth

    def update_multipliers(self, found: Solution) -> None:
        tracker, prices = self.tracker, self._loads.price
        if self._saving <= 2 * (self._worst - tracker.bound):
            width = tracker.objective - tracker.bound
            kept = np.clip(width / prices.max(), _LEAST_KEPT, 1) if prices.any() else 0.0
            self._aim_at(tracker.bound + width / 2, kept * prices)

    def equilibrate(self, excess: float | None) -> None:
        self._equilibration.run()

    def _aim_at(self, level: float, multipliers: Floats) -> None:
        aim = (level - multipliers) * self._capacity
        self._loads.shifted_limit[:] = np.where(self._limited, aim, np.inf)
        reprice(self._loads)


_TRACE = 1e-3  # Of the gap: the most that a path of real links may cost.


class Bypassed:
    def __init__(self, real: Routing, gap: float) -> None:
        network, demand, links = real.network, real.demand, real.network.link_count
        self._real, self._trace = real, _TRACE * gap
        origins, onto = np.unique(demand.origin, return_inverse=True)
        destinations, off = np.unique(demand.destination, return_inverse=True)
        hub, count = network.node_count, len(origins) + len(destinations)
        extended = Network(
            names=np.arange(hub + 1),
            tail=np.r_[network.tail, origins, np.full(len(destinations), hub)].astype(np.int32),
            head=np.r_[network.head, np.full(len(origins), hub), destinations].astype(np.int32),
            columns={},
            closed=np.append(network.closed, False),
            source=network.source,
            closed_links=None
            if network.closed_links is None
            else np.r_[network.closed_links, np.zeros(count, bool)],
        )
        if demand.allowed is not None:
            bypasses = links + np.c_[onto, len(origins) + off].ravel()
            allowed = demand.allowed.with_one_more(2 * np.arange(len(demand) + 1), bypasses)
            demand = replace(demand, allowed=allowed)
        self._cost = self._trace * lengths(real)
        unit_cost = np.r_[self._cost, np.zeros(len(origins)), np.ones(len(destinations))]
        costs = LinkCosts.linear(unit_cost, np.r_[real.limit[:links], np.full(count, np.inf)])
        side = real.side
        if side is not None:
            unused = sparse.csr_array((len(side.upper), count))
            side = replace(side, matrix=sparse.hstack([side.matrix, unused], format="csr"))
        self.routing = Routing(extended, demand, costs, side, offset=-float(demand.amount.sum()))
        """Its optimum is minus the most that can be served, but for the traces."""

    def bound(self, with_traces: float) -> float:
        return with_traces / (1 - self._trace)

    def prices(self, with_traces: Floats) -> Floats:
        return np.maximum(with_traces[: len(self._cost)] - self._cost, 0)

    def served(self, paths: Paths) -> tuple[Paths, Floats]:
        """The paths on real links and what they serve. Any that are overloaded are cut back."""
        real, links = self._real, len(self._cost)
        room = np.zeros(self.routing.network.link_count)
        room[:links] = 1.0
        flow = paths.flow * least_along(paths, room)
        loads = real.loads(link_flows(paths._replace(flow=flow), len(room))[:links])
        if not real.admits(loads):
            overload = np.divide(loads, real.limit, out=0 * loads, where=loads > real.limit)
            room[:links] = 1 / np.maximum(real.link_prices(overload), 1)
            flow *= least_along(paths, room)
        kept = flow > 0
        paths = paths._replace(
            first_path=offsets(kept)[paths.first_path].astype(np.uint32),
            start=paths.start[kept],
            stop=paths.stop[kept],
            signature=paths.signature[kept],
            flow=flow[kept],
        )
        served = np.bincount(paths.pair, paths.flow, len(real.demand)).astype(float)
        return paths, np.minimum(served, real.demand.amount)


_TIGHTEST_GAP = 10 * LEAST_GAP  # Each stage gets a share of it.
_TIE_ROUNDS = 200
_TIE_GAP, _WIDEST_TIE_GAP = 10, 1e-3  # The second stage's gap is a multiple of the run's.


def run(goal: str, routing: Routing, tracker: Tracker, coupled: bool, rounds: int) -> Result:
    """The routing's limits are the capacities, and its costs are what breaks ties."""
    stages = _Stages(routing, tracker, coupled, rounds)
    if goal == "throughput":
        status = stages.throughput()
    else:
        status = stages.utilisation(is_concurrent=goal == "concurrent")
    tracker.solution = replace(tracker.solution, prices=stages.prices)
    return tracker.result(tracker.status or status, stages.message())


class _Stages:
    def __init__(self, routing: Routing, tracker: Tracker, coupled: bool, rounds: int) -> None:
        blocked = routing.link_prices((routing.limit == 0).astype(float)) > 0
        if blocked.any():
            routing = replace(routing, network=routing.network.without(blocked))
        self._routing, self._tracker, self._coupled, self._rounds = (
            routing,
            tracker,
            coupled,
            rounds,
        )
        self._gap = max(tracker.settings.gap, _TIGHTEST_GAP)
        warm = WarmStart.of(tracker.earlier(), routing)
        self._start = None if warm is None else warm.paths(routing.demand)
        self.prices = np.zeros(routing.network.link_count)
        """What a unit more on each link would take from the optimum."""
        self._remarks: list[str] = []

    def message(self) -> str:
        links = np.flatnonzero(self.prices > 1e-6 * self.prices.max())
        links = links[np.argsort(-self.prices[links], kind="stable")]
        names = some_of(map(self._routing.network.describe, links), len(links), most=4)
        return "; ".join([*self._remarks, *([f"the bottleneck is {names}"] if len(links) else [])])

    def _stage(self, gap: float, relay: Callable[[Tracker], None]) -> Tracker:
        """Each of its rounds is one of the run's, to which `relay` passes what it has found."""

        def step(_: object) -> None:
            relay(stage)
            self._tracker.step()

        stage = self._tracker.nested(gap, callback=step, outlasts=True)
        return stage

    def utilisation(self, is_concurrent: bool) -> Status:
        """The most that fits concurrently is the inverse of the least worst utilisation."""
        routing, tracker, amount = self._routing, self._tracker, self._routing.demand.amount

        def terms(worst: float, found: Solution) -> tuple[float, Solution]:
            assert found.paths is not None and found.flow is not None
            if not is_concurrent:
                return worst, found
            if not worst:
                raise InputError("any multiple of the demand fits: no capacity is in its way")
            paths = found.paths._replace(flow=found.paths.flow / worst)
            return -1 / worst, Solution(found.flow / worst, paths, demand=amount / worst)

        def relay(stage: Tracker) -> None:
            if not is_concurrent or stage.bound > 0:
                tracker.raise_bound(-1 / stage.bound if is_concurrent else stage.bound)
            tracker.offer(*terms(stage.objective, stage.solution))

        first = self._stage(self._gap / 2, relay)
        first.unit = 0.0  # However small a utilisation is, it is no rounding error.
        engine = LeastUtilisation(routing, first, self._coupled, self._start)
        try:
            status = engine.run(self._rounds)
        except Infeasible as error:
            if not is_concurrent:
                raise
            self._remarks.append(str(error.proof))
            tracker.raise_bound(0.0)
            tracker.offer(0.0, self._solution(Paths.none(len(amount)), 0 * amount))
            return tracker.step() or "optimal"
        self.prices = routing.link_prices(engine.prices) / (first.objective if is_concurrent else 1)
        if first.solution.paths is not None and first.objective > 0:
            level = first.objective * (1 + self._gap / 4)
            if (
                paths := self._shortened(routing.with_limits(level), first.solution.paths)
            ) is not None:
                found = self._solution(paths, None)
                assert found.flow is not None
                loads = routing.loads(found.flow)
                worst = float((loads[loads > 0] / routing.limit[loads > 0]).max())
                tracker.settle_for(*terms(worst, found))
        return status

    def throughput(self) -> Status:
        routing, tracker = self._routing, self._tracker
        bypassed, amount = Bypassed(routing, self._gap), routing.demand.amount

        def relay(stage: Tracker) -> None:
            tracker.raise_bound(max(bypassed.bound(stage.bound), -amount.sum()))
            found = stage.solution.paths if stage.solution.paths is not None else engine.share.paths
            paths, served = bypassed.served(found)
            tracker.offer(-served.sum(), self._solution(paths, served))

        first = self._stage(self._gap / 2, relay)
        engine = Engine(bypassed.routing, first, self._coupled, self._start)
        engine.penalties.price_limits_at(1.0)
        result = engine.run(self._rounds)
        paths, served = tracker.solution.paths, tracker.solution.demand
        if result.prices is not None:
            self.prices = bypassed.prices(result.prices)
        if paths is None or served is None or not served.any():
            return result.status
        if served.sum() < amount.sum() * (1 - _TIGHTEST_GAP):
            share = 1 - self._gap / 4
            paths, served = paths._replace(flow=share * paths.flow), share * served
        pairs = np.flatnonzero(served)
        demand = replace(routing.demand, amount=served).take(pairs)
        own = paths._replace(first_path=paths.first_path[np.r_[pairs, len(served)]])
        if (short := self._shortened(replace(routing, demand=demand), own)) is not None:
            first_path = short.first_path[np.searchsorted(pairs, np.arange(len(served) + 1))]
            tracker.settle_for(
                -served.sum(), self._solution(short._replace(first_path=first_path), served)
            )
        return result.status

    def _shortened(self, routing: Routing, paths: Paths) -> Paths | None:
        """The cheapest routing within its limits, which these paths meet."""
        if self._tracker.limit_reached:
            self._remarks.append("it stopped before ties were broken")
            return None
        links = routing.network.link_count
        routing = replace(routing, costs=LinkCosts.linear(lengths(routing), routing.limit[:links]))
        stage = self._stage(min(_TIE_GAP * self._gap, _WIDEST_TIE_GAP), lambda _: None)
        stage.unit, flow = 0.0, self._solution(paths, None).flow
        assert flow is not None
        stage.offer(float(routing.costs.value(flow).sum()), Solution(flow, paths))
        start = paths._replace(flow=paths.flow.copy(), links=paths.links[: paths.used])
        result = Engine(routing, stage, self._coupled, start).run(min(self._rounds, _TIE_ROUNDS))
        if result.status != "optimal":
            self._remarks.append("some detours may remain")
        return result.solution.paths

    def _solution(self, paths: Paths, served: Floats | None) -> Solution:
        flow = link_flows(paths, self._routing.network.link_count, self._tracker.threaded)
        return Solution(flow, paths, demand=served)
