"""The shifts under an outer program, in which a free column is one more swap between its bounds."""

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.decomposition.path_newton.coupled import newton_step
from manyflow.decomposition.path_newton.equilibration import (
    AIM,
    FIRST_EFFORT,
    MOST_EFFORT,
    TOLERATED,
)
from manyflow.decomposition.path_newton.merit import Bounds, Merit
from manyflow.decomposition.path_newton.shifts import sweep
from manyflow.decomposition.path_newton.swaps import Swaps, bound_swaps, commit, find_swaps
from manyflow.graph.paths import Paths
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
