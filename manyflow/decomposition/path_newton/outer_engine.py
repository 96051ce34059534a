"""path-newton under any convex outer program.

Each round prices paths at the gradient of the augmented Lagrangian. The shifts then minimise it
over those paths, and the multipliers are updated whenever the flows have caught up.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.decomposition.path_newton import certificate
from manyflow.decomposition.path_newton.engine import (
    AIM,
    FIRST_EFFORT,
    MOST_EFFORT,
    TOLERATED,
)
from manyflow.decomposition.path_newton.merit import Bounds, Merit
from manyflow.decomposition.path_newton.newton_step import newton_step
from manyflow.decomposition.path_newton.swaps import Swaps, bound_swaps, commit, find_swaps, sweep
from manyflow.decomposition.routing.generation import PathGeneration
from manyflow.graph.paths import Paths
from manyflow.program.coupled import Coupled
from manyflow.program.solution import Solution
from manyflow.search.result import Status
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker

_CYCLES = 3
_SWEEPS = 10


class OuterShifts:
    """Each step minimises the merit's local model, and then searches along the line to there."""

    def __init__(self, merit: Merit, coupled_step: bool) -> None:
        self.merit, self.coupled_step, self._effort = merit, coupled_step, FIRST_EFFORT
        self._floors = np.full(len(merit.coupled.free), -np.inf)
        self._bounds = self._floors, -self._floors

    def equilibrate(self, paths: Paths, bounds: Bounds, tracker: Tracker) -> None:
        """Shift flow among the known paths, and move the free columns."""
        merit, ties, self._bounds = self.merit, self.merit.coupled.ties, bounds
        for cycle in range(_CYCLES):
            swaps, members = find_swaps(paths, ties.shape[0], tracker.threaded)
            left = bound_swaps(paths, members, swaps, ties @ merit.gradient)
            moves, lower, upper = self._column_moves()
            left += self._excess(moves, lower, upper)
            if cycle == 0:
                goal, tolerated = AIM * left, TOLERATED * left
            moves = sparse.vstack([swaps.matrix(ties.shape[0]) @ ties, moves], format="csr")
            reach = np.r_[swaps.lower, lower], np.r_[swaps.upper, upper]
            shift, left, length = self._minimise(moves, reach, goal, tolerated)
            swaps.shift[:] = shift[: len(swaps.shift)]
            commit(swaps, members, paths.flow)
            if (left <= goal and length == 1) or tracker.status:
                break
        self._settle_columns()

    def _settle_columns(self) -> None:
        """Only with the free columns at their very best do their reduced costs give a bound."""
        for _ in range(8 if len(self.merit.coupled.free) else 0):
            moves, lower, upper = self._column_moves()
            left = self._excess(moves, lower, upper)
            if left <= (negligible := 1e-11 * self.merit.sizes.cost):
                return
            self._minimise(moves, (lower, upper), negligible, negligible)

    def _column_moves(self) -> tuple[sparse.csr_array, Floats, Floats]:
        """Each free column as a swap, in units like those of flow, and how far it may go."""
        free, typical = self.merit.coupled.free, self.merit.sizes.columns[self.merit.coupled.free]
        y, unit = self.merit.z[free], typical / self.merit.sizes.flow
        reach = 2 * (np.abs(y) + typical)
        moves = sparse.csr_array(
            (unit, free, np.arange(len(free) + 1)), (len(free), len(self.merit.z))
        )
        return (
            moves,
            np.maximum(np.maximum(self._bounds[0], self._floors) - y, -reach).clip(max=0) / unit,
            np.minimum(self._bounds[1] - y, reach) / unit,
        )

    def _excess(self, moves: sparse.csr_array, lower: Floats, upper: Floats) -> float:
        """What the moves would save at the present prices."""
        slope = moves @ self.merit.gradient
        return float(-slope @ np.where(slope > 0, lower, upper))

    def _minimise(
        self, moves: sparse.csr_array, reach: Bounds, goal: float, tolerated: float
    ) -> tuple[Floats, float, float]:
        """The shifts that were made, the excess that the model had left, and the step's length."""
        merit, free = self.merit, self.merit.coupled.free
        usage, loads = merit.model()
        swaps = Swaps.of(moves @ usage, *reach)
        left = sweep(swaps, loads, goal, _SWEEPS)
        if self.coupled_step and left > tolerated:
            newton_step(swaps, loads, tolerated / 2, self._effort)
            self._effort = min(2 * self._effort, MOST_EFFORT)
            left = sweep(swaps, loads, goal, 2)
        direction = swaps.shift @ moves
        direction[free] = np.clip(merit.z[free] + direction[free], *self._bounds) - merit.z[free]
        length = merit.advance(direction)
        merit.z[free] = np.clip(merit.z[free], *self._bounds)
        return length * swaps.shift, left, length

    def keep_off_apexes(self, bounds: Bounds, tracker: Tracker) -> None:
        """A norm has no gradient at zero, so it gets a floor that costs a share of the gap."""
        if not len(self.merit.coupled.norms):
            return
        merit, (columns, rows) = self.merit, self.merit.coupled.norms.T
        best = min(abs(tracker.objective), merit.sizes.cost)
        allowed = best * max(tracker.settings.gap, min(tracker.gap, 1e-2) / 10)
        prices = np.abs(merit.prices @ merit.rows.signs)[rows]
        worth = np.maximum(prices, merit.sizes.cost / merit.sizes.columns[columns])
        places = np.searchsorted(self.merit.coupled.free, columns)
        self._floors[places] = np.minimum(allowed / (4 * len(rows) * worth), bounds[1][places])
        z = merit.z.copy()
        z[columns] = np.maximum(z[columns], self._floors[places])
        merit.move_to(z)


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
