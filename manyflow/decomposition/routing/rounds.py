"""Path generation: price, certify, add paths, equilibrate. The methods differ in the last step."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.routing.carry import Carry
from manyflow.decomposition.routing.infeasibility import Refuter
from manyflow.decomposition.routing.penalties import Penalties
from manyflow.decomposition.routing.share import Share
from manyflow.errors import some_of
from manyflow.graph.loads import reprice
from manyflow.graph.shortest_paths import NegativeCycleError
from manyflow.program.obstacle import Cause, refusal
from manyflow.program.routing import Routing
from manyflow.program.solution import Excess, Overload, Solution
from manyflow.search.result import Basis, Result, Status
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker

_PATIENCE = 60
_ROUNDING = 1e-13
_MOST_CYCLIC_ROUNDS = 25


class Rounds(ABC):
    """In a team, each member has its share of the paths, and all have the same link flows."""

    def __init__(self, routing: Routing, tracker: Tracker, team: Team) -> None:
        self.routing, self.tracker, self.team = routing, tracker, team
        self.share = Share(routing, tracker.threaded, team)
        self.penalties = Penalties(routing)
        self.loads = self.penalties.loads
        self._refuter = Refuter(routing, self.share.least)
        self._cyclic_rounds = 0
        self._priced = Solution()
        """The prices that gave the best bound."""

    @abstractmethod
    def equilibrate(self, excess: float | None) -> None:
        """Shift flow among the known paths, and keep `loads` in step.

        `excess` is what shortest paths would have saved, or None for paths from an earlier run,
        which may be all that is needed.
        """

    def restore(self, distance: float) -> None:  # noqa: B027
        """Try for a feasible flow near the present one, which is this far from optimal in cost."""

    def run(self, rounds: int) -> Result:
        routing, tracker, share = self.routing, self.tracker, self.share
        if not self.start():
            return tracker.result("infeasible", routing.cut_off(share.cut_off()))
        for turn in range(rounds):
            flow = self.load()
            price, least = self.price()
            paid, response = float((price * flow).sum()), self.penalties.response()
            mismatch = self.penalties.mismatch(response)
            feasible = self.certify(
                Solution(flow, None, Excess(paid, least), price), response, mismatch
            )
            if not feasible:
                self.restore(paid - least + mismatch)
            if status := self.team.first(tracker.step()):
                return self.result(status)
            if tracker.stalled(_PATIENCE):
                return self.result("stalled", f"no progress in {_PATIENCE} rounds")

            # Larger penalties slow the shifts down, so they wait until the flows have caught up.
            size = np.abs(self.loads.price * self.loads.flow).sum()
            caught_up = paid - least <= np.clip(mismatch / 2, 1e-14 * size, 0.03 * size)
            if (mismatch or not feasible) and (caught_up or self._cyclic_rounds):
                if not feasible and (overload := self.overload()):
                    return tracker.infeasible(overload)
                self.penalties.tighten(response)
            share.extend()
            self.equilibrate(paid - least)
            if self.team.size > 1:
                share.rebalance(turn)
        return self.result("iteration_limit")

    def start(self) -> bool:
        """Take over an earlier run's paths, and give each pair without one its shortest."""
        share, carry = self.share, Carry.of(self.tracker.earlier(), self.routing)
        if carry is not None:
            share.paths = carry.paths(share.demand)
            if trees := carry.trees(share.demand):
                share.oracle.plant(*trees)
            self.penalties.resume(*carry.capacity_state())
            self.load()
        if self.team.first(
            not (len(share.paths.flow) and np.diff(share.paths.first_path).all()) or None
        ):
            if np.isinf(self.price()[1]):
                return False
            share.extend()
            if carry is not None:
                self.load()
        if carry is not None:
            self.equilibrate(None)
        return True

    def load(self) -> Floats:
        flow = self.share.flows()
        self.loads.flow[:] = self.routing.loads(flow)
        reprice(self.loads)
        return flow

    def price(self) -> tuple[Floats, float]:
        """The link prices, and the cost of shortest paths. A passing negative cycle costs zero."""
        price = self.routing.link_prices(self.loads.price)
        try:
            least = self.share.search(price)
            self._cyclic_rounds = 0
        except NegativeCycleError:
            self._cyclic_rounds += 1
            if self._cyclic_rounds > _MOST_CYCLIC_ROUNDS:
                links, shared = np.flatnonzero(price < 0), self.routing.shared
                links = links if shared is None else np.unique(shared.usage[links].indices)
                names = some_of((f"flow[{link}]" for link in links), len(links), most=3)
                fault = "the model rewards {} so much that flow would go round in circles"
                raise refusal(Cause.STRUCTURE, names, fault) from None
            price = np.maximum(price, 0)
            least = self.share.search(price)
        return price, least

    def certify(self, found: Solution, response: Floats, mismatch: float) -> bool:
        """Raise the bound to the Lagrangian at these prices: shortest paths, plus each link's best
        response. Offer the flow if it is feasible, and return whether it is."""
        routing, loads, costs = self.routing, self.loads, self.routing.costs
        assert found.excess is not None
        costed, links = len(costs.surcharge), routing.network.link_count
        value = routing.offset + costs.value(response[:costed]).sum()
        bound = value + (found.excess.least - (loads.price * response).sum())
        multipliers = loads.price[links:].copy()
        # Within rounding, the later prices are the better ones.
        if not self._cyclic_rounds and bound >= self.tracker.bound - _ROUNDING * abs(bound):
            self.tracker.raise_bound(bound)
            self._priced = replace(found, multipliers=multipliers)
        if feasible := routing.admits(loads.flow):
            objective = (
                routing.offset + costs.value(loads.flow[:costed]).sum() if mismatch else value
            )
            paths = self.share.paths if self.team.size == 1 else None
            self.tracker.offer(objective, replace(found, paths=paths, multipliers=multipliers))
        return feasible

    def overload(self) -> Overload | None:
        """What the penalties add to the prices points at the resources that cannot cope."""
        loads, bent, costs = self.loads, self.penalties.bent(), self.routing.costs
        pressure, free = np.zeros((2, len(loads.flow)))
        free[: len(costs.limit)] = costs.marginal(np.zeros(len(costs.limit)))
        pressure[bent] = loads.price[bent] - free[bent]
        return self._refuter.attempt(loads.flow, pressure)

    def result(self, status: Status, message: str = "") -> Result:
        tracker, share = self.tracker, self.share
        found, priced = tracker.solution, self._priced
        # A restored flow has no prices, and under linear costs a flow does not determine any.
        is_unpriced = found.prices is None or self.penalties.is_linear
        if found.flow is not None and priced.excess is not None and is_unpriced:
            assert priced.prices is not None
            excess = Excess(float(priced.prices @ found.flow), priced.excess.least)
            tracker.solution = replace(priced, flow=found.flow, paths=found.paths, excess=excess)
        tracker.memory = self.penalties.memory
        if self.team.size == 1:
            tracker.basis = Basis(
                replace(self.routing, reductions=()), share.paths, share.oracle.trees
            )
        return tracker.result(status, message)
