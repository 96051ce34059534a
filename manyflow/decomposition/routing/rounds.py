"""Path generation under separable link costs. The methods differ in how they equilibrate."""

from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.routing.generation import PATIENCE, PathGeneration
from manyflow.decomposition.routing.infeasibility import FarkasSearch
from manyflow.decomposition.routing.penalties import Penalties
from manyflow.graph.loads import reprice
from manyflow.program.routing import Routing
from manyflow.program.solution import Excess, Infeasible, Overload, Solution
from manyflow.search.result import Result, Status
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker
from manyflow.tolerances import ROUNDING


class Rounds(PathGeneration):
    """The merit function is the link costs with their `Penalties`, in the compiled `loads`.

    Any convex outer program could take this one's place, at 1.2 to 1.5 times the time.
    """

    def __init__(self, routing: Routing, tracker: Tracker, team: Team) -> None:
        super().__init__(routing, tracker, team)
        self.penalties = Penalties(routing)
        self.loads = self.penalties.loads
        self._farkas = FarkasSearch(routing, self.share.least)
        self._priced = Solution()
        """The prices that gave the best bound."""

    def restore(self, distance: float) -> None:
        """Try for a feasible flow near the present one, which is this far from optimal in cost."""

    def run(self, rounds: int) -> Result:
        try:
            if (warm := self.take_over()) is not None:
                self.penalties.resume(*warm.capacity_state())
                self.load()
            known = self.share.paths
            self.serve_every_pair(self.link_prices)
            if warm is not None:
                if self.share.paths is not known:
                    self.load()
                self.equilibrate(None)
            status = self.converge(rounds)
        except Infeasible as error:
            return self.tracker.infeasible(error.proof)
        return self.result(
            status, f"no progress in {PATIENCE} rounds" if status == "stalled" else ""
        )

    def load(self) -> Floats:
        flow = self.share.flows()
        self.loads.flow[:] = self.routing.loads(flow)
        reprice(self.loads)
        return flow

    def link_prices(self) -> Floats:
        return self.routing.link_prices(self.loads.price)

    def certify(self, found: Solution) -> None:
        """The bound is the Lagrangian's: shortest paths, plus each link's best response."""
        self._response = response = self.penalties.response()
        self._mismatch = mismatch = self.penalties.mismatch(response)
        routing, loads, costs = self.routing, self.loads, self.routing.costs
        assert found.excess is not None
        costed, links = len(costs.surcharge), routing.network.link_count
        value = routing.offset + costs.value(response[:costed]).sum()
        bound = value + (found.excess.least - (loads.price * response).sum())
        multipliers = loads.price[links:].copy()
        # Within rounding, the later prices are the better ones.
        if not self.cyclic_rounds and bound >= self.tracker.bound - ROUNDING * abs(bound):
            self.tracker.raise_bound(bound)
            self._priced = replace(found, multipliers=multipliers)
        self._is_feasible = routing.admits(loads.flow)
        if self._is_feasible:
            objective = (
                routing.offset + costs.value(loads.flow[:costed]).sum() if mismatch else value
            )
            paths = self.share.paths if self.team.size == 1 else None
            self.tracker.offer(objective, replace(found, paths=paths, multipliers=multipliers))
        else:
            self.restore(found.excess.paid - found.excess.least + mismatch)

    def update_multipliers(self, found: Solution) -> None:
        """Larger penalties slow the shifts down, so they wait until the flows have caught up."""
        assert found.excess is not None
        size, saving = (
            np.abs(self.loads.price * self.loads.flow).sum(),
            found.excess.paid - found.excess.least,
        )
        has_caught_up = saving <= np.clip(self._mismatch / 2, 1e-14 * size, 0.03 * size)
        if (self._mismatch or not self._is_feasible) and (has_caught_up or self.cyclic_rounds):
            if not self._is_feasible and (overload := self.overload()):
                raise Infeasible(overload)
            self.penalties.tighten(self._response)

    def overload(self) -> Overload | None:
        """What the penalties add to the prices points at the resources that cannot cope."""
        loads, penalised, costs = self.loads, self.penalties.penalised(), self.routing.costs
        multipliers, free = np.zeros((2, len(loads.flow)))
        free[: len(costs.limit)] = costs.marginal(np.zeros(len(costs.limit)))
        multipliers[penalised] = loads.price[penalised] - free[penalised]
        return self._farkas.attempt(loads.flow, multipliers)

    def result(self, status: Status, message: str = "") -> Result:
        tracker = self.tracker
        found, priced = tracker.solution, self._priced
        # A restored flow has no prices, and under linear costs a flow does not determine any.
        is_unpriced = found.prices is None or self.penalties.is_linear
        if found.flow is not None and priced.excess is not None and is_unpriced:
            assert priced.prices is not None
            excess = Excess(float(priced.prices @ found.flow), priced.excess.least)
            tracker.solution = replace(priced, flow=found.flow, paths=found.paths, excess=excess)
        tracker.memory = self.penalties.memory
        if self.team.size == 1:
            tracker.basis = self.basis()._replace(is_whole=True)
        return tracker.result(status, message)
