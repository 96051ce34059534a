"""The columns of a restricted master, and the weights that combine them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, offsets
from manyflow.decomposition.frank_wolfe.space import Vertices


@dataclass(eq=False)
class Hull:
    """Block b has the columns `first[b]` up to the next, and their weights add up to 1."""

    points: sparse.csr_array
    primal: sparse.csr_array
    first: Ints
    weights: Floats

    @classmethod
    def of(cls, start: Vertices) -> Self:
        blocks = start.points.shape[0]
        return cls(start.points, start.primal, np.arange(blocks + 1), np.ones(blocks))

    @property
    def blocks(self) -> int:
        return len(self.first) - 1

    @property
    def owner(self) -> Ints:
        """The block of each column."""
        return np.repeat(np.arange(self.blocks), np.diff(self.first))

    @property
    def point(self) -> Floats:
        return self.weights @ self.points

    def improved_by(self, found: Vertices, prices: Floats) -> Bools:
        """The blocks whose new column costs less than all that they have."""
        known = np.minimum.reduceat(self.points @ prices, self.first[:-1])
        return found.points @ prices < known - 1e-13 * np.abs(known)

    def add(self, found: Vertices, new: Bools) -> None:
        owner = np.r_[self.owner, np.flatnonzero(new)]
        self.primal = self.primal.copy()
        self.primal.resize(len(self.weights), found.primal.shape[1])
        self.points = sparse.vstack([self.points, found.points[new]], format="csr")
        self.primal = sparse.vstack([self.primal, found.primal[new]], format="csr")
        self.weights = np.r_[self.weights, np.zeros(new.sum())]
        self._take(np.argsort(owner, kind="stable"), owner)

    def drop_unused(self) -> None:
        self._take(np.flatnonzero(self.weights > 1e-14), self.owner)

    def _take(self, columns: Ints, owner: Ints) -> None:
        self.points, self.primal = self.points[columns], self.primal[columns]
        self.first = offsets(np.bincount(owner[columns], minlength=self.blocks))
        self.weights = self.normalised(self.weights[columns])

    def normalised(self, weights: Floats) -> Floats:
        return weights / np.add.reduceat(weights, self.first[:-1])[self.owner]
