"""Simplicial decomposition: add each block's best vertex, then minimise over those known."""

from collections.abc import Callable

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.frank_wolfe.hull import Hull
from manyflow.decomposition.frank_wolfe.space import Space, Vertices
from manyflow.decomposition.frank_wolfe.steps import search
from manyflow.search.result import Result

LEFT = 0.25  # A master is solved until this share of the whole gap is left in it.
MOST_SEARCHES = 100
PATIENCE = 50

Subproblem = Callable[[Floats, Floats], Vertices]
"""From a point and its prices to a column for each block, in place of its best vertex."""


class ColumnLoop:
    """With a `master` that is a direction for line searches, as those of `masters` are."""

    def __init__(
        self, space: Space, master: Callable[..., Floats], rule: str, subproblem: Subproblem | None
    ) -> None:
        self.space, self.master, self.rule, self.subproblem = space, master, rule, subproblem
        self.hull, self.searches = Hull.of(space.start()), 0

    def run(self, most: int) -> Result:
        space, tracker, hull = self.space, self.space.tracker, self.hull
        for _ in range(most):
            x = hull.point
            value, (gradient, bounds) = space.value(x), space.prices(x)
            found = space.columns(gradient)
            frank_wolfe_gap = float(gradient @ x - (found.points @ gradient).sum())
            space.offer(x, value, hull.weights @ hull.primal)
            if bounds:
                tracker.raise_bound(value - frank_wolfe_gap - found.error)
            note = f"{self.searches} line searches"
            if status := tracker.step():
                return tracker.result(status, note)
            if not space.convex and frank_wolfe_gap <= tracker.settings.gap * abs(value):
                return tracker.result("local", note)
            if tracker.stalled(PATIENCE):
                return tracker.result("stalled" if space.convex else "local", note)
            if self.subproblem is not None:
                found = self.subproblem(x, gradient)
            hull.drop_unused()
            hull.add(found, hull.improved_by(found, gradient))
            saving = gradient @ x - (found.points @ gradient).sum()
            self.minimise(LEFT * min(saving, tracker.objective - tracker.bound))
        return tracker.result("iteration_limit")

    def minimise(self, enough: float) -> None:
        space, hull, x = self.space, self.hull, self.hull.point
        for _ in range(MOST_SEARCHES):
            gradient = space.prices(x)[0]
            cost = hull.points @ gradient
            cost -= np.minimum.reduceat(cost, hull.first[:-1])[hull.owner]
            if cost @ hull.weights <= max(enough, 0) or space.tracker.status:
                return
            target = self.master(hull.first, hull.weights, cost, hull.points, space.hessian(x))
            change = hull.normalised(target) - hull.weights
            direction = change @ hull.points
            if not (step := search(space, self.rule, x, gradient, direction)):
                return
            hull.weights, x = (hull.weights + step * change).clip(0), x + step * direction
            self.searches += 1
