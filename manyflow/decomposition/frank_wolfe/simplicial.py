"""Simplicial decomposition: add each block's best vertex, then minimise over those known."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, offsets
from manyflow.decomposition.frank_wolfe.space import Columns, Space
from manyflow.decomposition.frank_wolfe.steps import search
from manyflow.runs.result import Result

LEFT = 0.25  # A master is solved until this share of the whole gap is left in it.
MOST_SEARCHES = 100
_PATIENCE = 50


class Simplicial:
    """The columns are sorted by block, and each block's weights add up to 1."""

    def __init__(self, space: Space, master: Callable[..., Floats], rule: str) -> None:
        self.space, self.master, self.rule = space, master, rule
        self.points, self.primal, _ = space.start()
        self.blocks = self.points.shape[0]
        self.owner, self.weights = np.arange(self.blocks), np.ones(self.blocks)
        self.first = np.arange(self.blocks + 1)
        self.searches = 0

    def run(self, most: int) -> Result:
        space, tracker = self.space, self.space.tracker
        for _ in range(most):
            x = self.weights @ self.points
            value, (gradient, bounds) = space.value(x), space.prices(x)
            found = space.columns(gradient)
            least = found.points @ gradient
            frank_wolfe_gap = float(gradient @ x - least.sum())
            space.offer(x, value, self.weights @ self.primal)
            if bounds:
                tracker.raise_bound(value - frank_wolfe_gap - found.error)
            note = f"{self.searches} line searches"
            if status := tracker.step():
                return tracker.result(status, note)
            if not space.convex and frank_wolfe_gap <= tracker.settings.gap * abs(value):
                return tracker.result("local", note)
            if tracker.stalled(_PATIENCE):
                return tracker.result("stalled" if space.convex else "local", note)
            self.keep(self.weights > 1e-14)
            known = np.minimum.reduceat(self.points @ gradient, self.first[:-1])
            self.add(found, least < known - 1e-13 * np.abs(known))
            self.minimise(LEFT * min(frank_wolfe_gap, tracker.objective - tracker.bound))
        return tracker.result("iteration_limit")

    def add(self, found: Columns, new: Bools) -> None:
        self.primal = self.primal.copy()
        self.primal.resize(len(self.owner), found.primal.shape[1])
        self.points = sparse.vstack([self.points, found.points[new]], format="csr")
        self.primal = sparse.vstack([self.primal, found.primal[new]], format="csr")
        self.owner = np.r_[self.owner, np.flatnonzero(new)]
        self.weights = np.r_[self.weights, np.zeros(new.sum())]
        self.keep(np.argsort(self.owner, kind="stable"))

    def keep(self, which: np.ndarray) -> None:
        self.points, self.primal = self.points[which], self.primal[which]
        self.owner = self.owner[which]
        self.first = offsets(np.bincount(self.owner, minlength=self.blocks))
        self.weights = self.normalised(self.weights[which])

    def normalised(self, weights: Floats) -> Floats:
        return weights / np.add.reduceat(weights, self.first[:-1])[self.owner]

    def minimise(self, enough: float) -> None:
        space, x = self.space, self.weights @ self.points
        for _ in range(MOST_SEARCHES):
            gradient = space.prices(x)[0]
            cost = self.points @ gradient
            cost -= np.minimum.reduceat(cost, self.first[:-1])[self.owner]
            if cost @ self.weights <= max(enough, 0) or space.tracker.status:
                return
            target = self.master(self.first, self.weights, cost, self.points, space.hessian(x))
            change = self.normalised(target) - self.weights
            direction = change @ self.points
            if not (step := search(space, self.rule, x, gradient, direction)):
                return
            self.weights, x = (self.weights + step * change).clip(0), x + step * direction
            self.searches += 1
