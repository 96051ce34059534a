"""The method of multipliers, for the hard limits of routing and the rows of an outer program."""

import numpy as np

from manyflow.arrays import Floats

_LEAST_GROWTH = 3.0


class Multipliers:
    """Each inequality g <= 0 has the augmented Lagrangian term

        max(multiplier + penalty * g, 0) ** 2 / (2 * penalty).

    A penalty grows by at most `most_growth` at a time, and not once the violation is within the
    `tolerance` of the inequality's `size`.
    """

    def __init__(self, size: Floats, tolerance: float, most_growth: float = _LEAST_GROWTH) -> None:
        self.size, self._tolerance, self._most_growth = size, tolerance, most_growth
        self.multiplier, self.penalty, self.margin = np.zeros((3, len(size)))
        """The penalty aims inside by the `margin`, so that a row is met before it has converged."""
        self._violation = np.full(len(size), np.inf)

    def prices(self, excess: Floats) -> Floats:
        """The slope of each term, where g has this value."""
        return np.maximum(self.multiplier + self.penalty * (excess + self.margin), 0)

    def update(self, excess: Floats, curvature: Floats | float = 0.0) -> None:
        """The multipliers become the prices, and a penalty rises where its row is slow to be met.

        It must then outweigh any `curvature` of the cost itself, or its multiplier would crawl.
        """
        self.multiplier = self.prices(excess)
        distance = (np.abs(excess + self.margin) - self.margin).clip(0)
        violation = np.where(self.multiplier > 0, distance / self.size, 0)
        is_slow = violation > np.maximum(self._violation / 4, self._tolerance)
        is_slow &= violation > 0.1 * violation.max(initial=0)
        # With a curvature c behind it, a violation falls to the share c / (c + penalty).
        left = np.minimum(violation / self._violation, 0.99)
        growth = np.clip(10 * left / (1 - left), _LEAST_GROWTH, self._most_growth)
        self.penalty = np.where(is_slow, growth * np.maximum(self.penalty, curvature), self.penalty)
        self._violation = np.where(violation > 0, violation, np.inf)

    def resume(self, multipliers: Floats, penalties: Floats) -> None:
        """Go on from those of an earlier solve."""
        self.multiplier, self.penalty = multipliers, penalties
        self._violation = np.full(len(self.size), np.inf)
