"""The bundle itself: the pieces that are kept as a model of the dual."""

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.lagrangian.dual import RAY, Pieces


class CuttingPlanes:
    """Pieces, and for how long each has had no weight."""

    def __init__(self, pieces: Pieces, components: int) -> None:
        self.pieces, self.components = pieces, components
        self._idle = np.zeros(len(pieces.owner), int)

    def at(self, u: Floats) -> float:
        return float(self.pieces.at(u)[self.pieces.lowest(u, self.components)].sum())

    def add(self, pieces: Pieces) -> None:
        new = pieces.take(pieces.new_beside(self.pieces))
        self.pieces = Pieces.join([self.pieces, new])
        self._idle = np.r_[self._idle, np.zeros(len(new.owner), int)]

    def prune(self, weights: Floats, patience: int, most: int | None = None) -> None:
        """Drop idle pieces, and make room for one more within `most` for each component.

        Where pieces with weight must go, their combination takes their place. That leaves the
        master's solution as it is, which is all that convergence needs.
        """
        owner, used = self.pieces.owner, weights > 1e-7
        self._idle = np.where(used | (owner == RAY), 0, self._idle + 1)
        keep = self._idle <= patience
        folded = self.pieces.take(np.zeros(0, int))
        if most is not None:
            order = np.lexsort((self._idle, -weights * used, owner))
            rank = np.empty(len(owner), int)
            rank[order] = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
            crowded = np.unique(owner[used & (rank >= most - 1) & (owner != RAY)])
            fold = np.isin(owner, crowded) & (rank >= most - 2)
            keep &= ~fold & ((rank < most - 1) | (owner == RAY))
            into = np.searchsorted(crowded, owner[fold])
            shares = weights[fold] / np.bincount(into, weights[fold])[into]
            folded = self.pieces.take(fold).combined(into, shares, crowded)
        self.pieces = Pieces.join([self.pieces.take(keep), folded])
        self._idle = np.r_[self._idle[keep], np.zeros(len(folded.owner), int)]
