"""The method of multipliers for the rows of an outer program."""

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.program.routing import FEASIBILITY
from manyflow.solvers.program import Program

_LEAST_GROWTH, _MOST_GROWTH = 3.0, 20.0
_MOST_MARGIN = 1e-4  # Of a row's size.


class Multipliers:
    """Each finite side of a row is an inequality g <= 0, with the augmented Lagrangian term
    max(multiplier + penalty * g, 0) ** 2 / (2 * penalty)."""

    def __init__(self, program: Program) -> None:
        capped, floored = (
            np.flatnonzero(np.isfinite(b)) for b in (program.row_upper, program.row_lower)
        )
        self.row = np.r_[capped, floored]
        sign = np.repeat([1.0, -1.0], [len(capped), len(floored)])
        places = (np.arange(len(sign)), self.row)
        self.signs = sparse.csr_array((sign, places), (len(sign), program.row_count))
        """Inequalities by rows."""
        self.side = np.r_[program.row_upper[capped], -program.row_lower[floored]]
        self.multiplier, self.penalty = np.zeros((2, len(sign)))
        self.size = np.ones(len(sign))
        self.margin = np.zeros(len(sign))
        """By how much the penalty aims inside, so that a row is met before it has converged."""
        self._has_room = (program.row_lower < program.row_upper)[self.row]
        self._violation = np.full(len(sign), np.inf)

    def excess(self, rows: Floats) -> Floats:
        return self.signs @ rows - self.side

    def prices(self, excess: Floats) -> Floats:
        return np.maximum(self.multiplier + self.penalty * (excess + self.margin), 0)

    def update(self, excess: Floats, affordable: float) -> None:
        """The multipliers become the prices, and a penalty rises where its row is slow to be met.

        The margins are set to cost what is `affordable`.
        """
        self.multiplier = self.prices(excess)
        violation = np.where(
            self.multiplier > 0, (np.abs(excess + self.margin) - self.margin).clip(0) / self.size, 0
        )
        slow = violation > np.maximum(self._violation / 4, FEASIBILITY / 10)
        slow &= violation > 0.1 * violation.max(initial=0)
        # With a curvature c behind it, a violation falls to the share c / (c + penalty).
        left = np.minimum(violation / self._violation, 0.99)
        growth = np.clip(10 * left / (1 - left), _LEAST_GROWTH, _MOST_GROWTH)
        self.penalty = np.where(slow, growth * self.penalty, self.penalty)
        self._violation = np.where(violation > 0, violation, np.inf)
        stake = float(self.multiplier @ self.size)
        share = min(affordable / stake, _MOST_MARGIN) if stake > 0 else 0.0
        self.margin = np.where(self._has_room, share * self.size, 0)

    def resume(self, prices: Floats, penalties: Floats) -> None:
        self.multiplier, self.penalty = prices, penalties
        self._violation = np.full(len(self.row), np.inf)
