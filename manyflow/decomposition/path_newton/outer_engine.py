"""path-newton under any convex outer program.

Each round prices paths at the gradient of the augmented Lagrangian. The shifts then minimise it
over those paths, and the multipliers are updated whenever the flows have caught up.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.path_newton import certificate
from manyflow.decomposition.path_newton.merit import Bounds, Merit
from manyflow.decomposition.path_newton.outer_shifts import OuterShifts
from manyflow.decomposition.routing.generation import PathGeneration
from manyflow.program.coupled import Coupled
from manyflow.program.solution import Solution
from manyflow.search.result import Status
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker

_DIVERGED = 1e15  # Of a column's size. Whether the model is unbounded is for a solver to say.
_MARGINS = 0.3  # Of the gap: what it may cost to aim inside the inequalities.


class EngineState(NamedTuple):
    """All that a later solve takes over, besides the paths."""

    free: Floats
    row_prices: Floats
    row_penalties: Floats

    @classmethod
    def of(cls, memory: Mapping[str, Floats], like: Self) -> Self | None:
        """That of an earlier run, if its program had the same shape."""
        fits = all(k in memory and len(memory[k]) == len(v) for k, v in like._asdict().items())
        return cls(*(memory[name] for name in cls._fields)) if fits else None


class OuterEngine(PathGeneration):
    """It keeps its paths and prices from one call of `converge` to the next."""

    def __init__(self, coupled: Coupled, tracker: Tracker, coupled_step: bool = True) -> None:
        super().__init__(coupled.paths, tracker, Team())
        self.coupled, self.merit = coupled, Merit(coupled)
        self.bounds = coupled.rest.lower[coupled.free], coupled.rest.upper[coupled.free]
        """Of the free columns."""
        self._shifts = OuterShifts(self.merit, coupled_step)
        self._best_bound, self._duals = -np.inf, Solution()
        self.earlier: EngineState | None = None
        """That of the start, if it fits."""
        self.tangent = -np.inf, np.zeros(len(coupled.free))
        """The last round's bound, and the free columns' reduced costs that go with it."""
        self.conflict: certificate.Conflict | None = None
        self._start()

    def _start(self) -> None:
        """Take over an earlier run, route every pair, and set the first penalties from that."""
        merit, warm = self.merit, self.take_over()
        self.serve_every_pair(self._first_prices)
        flow = self.load()
        merit.move_to(np.clip(self.coupled.derive(merit.z), *merit.box(self.bounds)), False)
        if (z := certificate.completed(merit, self.bounds)) is not None:
            merit.move_to(z)
        merit.size_up(flow)
        if warm is not None and (state := EngineState.of(warm.start.memory, self.state())):
            self._resume(state)
            self.earlier = state
        self.equilibrate(None)

    def _first_prices(self) -> Floats:
        """Those of the objective. If that ignores the flows, every row counts alike."""
        merit, ties = self.merit, self.coupled.ties
        of_rows = (merit.rows.signs @ merit.expansion.jacobian).sum(axis=0)
        for price in (ties @ merit.gradient, ties @ of_rows):
            if (price > 0).any():
                return np.maximum(price, 0)
        return np.ones(ties.shape[0])

    def state(self) -> EngineState:
        rows = self.merit.rows
        return EngineState(self.merit.z[self.coupled.free], self.merit.prices, rows.penalty)

    def point(self) -> Solution:
        """The present flows and columns, which need not be feasible."""
        paths, merit = self.share.paths, self.merit
        paths = paths._replace(flow=paths.flow.copy())
        return Solution(
            self.share.flows(), paths, multipliers=merit.gradient, values=merit.z.copy()
        )

    def _resume(self, state: EngineState) -> None:
        z = self.merit.z.copy()
        z[self.coupled.free] = np.clip(state.free, *self.bounds)
        self.merit.rows.resume(state.row_prices, state.row_penalties)
        self.merit.move_to(z)

    def restrict(self, bounds: Bounds, state: EngineState, tracker: Tracker) -> None:
        """Go on from the present paths and an earlier state, within other bounds, for a new run."""
        self.bounds, self.tracker, self._best_bound = bounds, tracker, -np.inf
        self._resume(state)
        self.price()
        self.share.extend()
        self.equilibrate(None)

    def load(self) -> Floats:
        flow, free = self.share.flows(), self.coupled.free
        z = flow @ self.coupled.ties
        z[free] = self.merit.z[free]
        self.merit.move_to(z)
        return flow

    def link_prices(self) -> Floats:
        return self.coupled.ties @ self.merit.gradient

    def certify(self, found: Solution) -> None:
        """The best solution gets the duals that gave the best bound."""
        assert found.excess is not None
        merit, tracker = self.merit, self.tracker
        self._response = merit.columns.response()
        bound = found.excess.least + certificate.lagrangian(merit, self._response, self.bounds)
        bound = -np.inf if self.cyclic_rounds else bound
        self.tangent = bound, merit.rest_gradient[self.coupled.free]
        tracker.raise_bound(bound)
        if bound >= self._best_bound:
            duals = -(merit.prices @ merit.rows.signs)
            self._best_bound, self._duals = (
                bound,
                Solution(multipliers=merit.gradient, row_duals=duals),
            )
        self._is_feasible = self._offer(Solution(found.flow, self.share.paths, found.excess))
        tracker.solution = replace(
            tracker.solution, row_duals=self._duals.row_duals, multipliers=self._duals.multipliers
        )

    def update_multipliers(self, found: Solution) -> Status | None:
        """Larger penalties slow the shifts down, so they wait until the flows have caught up."""
        assert found.excess is not None and found.prices is not None
        merit, tracker, response = self.merit, self.tracker, self._response
        if (np.abs(merit.z) > _DIVERGED * merit.sizes.columns).any():
            return "stalled"
        mismatch = merit.columns.mismatch(response) + float(merit.prices @ np.abs(merit.excess))
        size, saving = np.abs(found.prices) @ found.flow, found.excess.paid - found.excess.least
        if saving <= np.clip(mismatch, 1e-14 * size, 0.3 * size) or self.cyclic_rounds:
            if not self._is_feasible and tracker.objective == np.inf:
                self.conflict = certificate.conflict(merit, self.bounds, self.share.least)
                if self.conflict is not None:
                    return "infeasible"
            merit.columns.tighten(response)
            objective = merit.expansion.objective + self.coupled.costs.value(response).sum()
            merit.rows.update(merit.excess)
            merit.rows.set_margins(_MARGINS * tracker.settings.gap * abs(objective))
            merit.reprice()
        self._shifts.keep_off_apexes(self.bounds, tracker)
        return None

    def equilibrate(self, excess: float | None) -> None:
        self._shifts.equilibrate(self.share.paths, self.bounds, self.tracker)

    def _offer(self, found: Solution) -> bool:
        """Offer the point, and what it can be completed to. Returns whether any is feasible."""
        merit, feasible = self.merit, False
        completed = certificate.completed(merit, self.bounds)
        points = [merit.z] if completed is None else [merit.z, completed]
        derived = self.coupled.derive(certificate.without_noise(merit, points[-1]))
        for z in (*points, derived):
            if (objective := certificate.objective_if_feasible(merit, z)) is not None:
                self.tracker.offer(objective, replace(found, values=z))
                feasible = True
        return feasible
