"""The objectives of traffic engineering, in two stages.

The first finds the best value, to half of the gap. The second breaks ties: it routes the same
amounts at the least cost, within capacities that leave a quarter of the gap as room.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.costs.link_costs import LinkCosts
from manyflow.decomposition.path_newton.engine import Engine
from manyflow.decomposition.path_newton.throughput import Bypassed
from manyflow.decomposition.path_newton.utilisation import LeastUtilisation, lengths
from manyflow.decomposition.routing.warm_start import WarmStart
from manyflow.errors import InputError, some_of
from manyflow.graph.paths import Paths, link_flows
from manyflow.program.routing import Routing
from manyflow.program.solution import Infeasible, Solution
from manyflow.search.result import Result, Status
from manyflow.search.tracker import Tracker
from manyflow.tolerances import LEAST_GAP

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
