"""Simplicial decomposition: add each block's best vertex, then minimise over those known.

The restricted master is over a product of simplices, where block b has the columns from `first[b]`
up to the next. Each of its subproblems returns the weights to move towards.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, offsets
from manyflow.decomposition.frank_wolfe.descent import search
from manyflow.decomposition.frank_wolfe.space import Space, Vertices, longest
from manyflow.graph.compiling import inlined, kernel
from manyflow.search.result import Result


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


FLATTEST = 1e-3
"""The least curvature of a column, over its block's spread in cost."""


@inlined
def knapsack(
    first: int, last: int, weights: Floats, cost: Floats, curvature: Floats, y: Floats
) -> None:
    """Minimise cost @ (y - weights) + curvature @ (y - weights) ** 2 / 2 over one simplex.

    At the multiplier m, y = weights + (m - cost) / curvature. Solve for m over the columns that
    are still in, and put out those that turn negative. None ever has to come back.
    """
    whole, settled = 0.0, False
    for j in range(first, last):
        whole, y[j] = whole + weights[j], 1.0
    while not settled:
        missing = give = total = 0.0
        for j in range(first, last):
            missing += cost[j] / curvature[j] if y[j] > 0 else weights[j]
            give += (y[j] > 0) / curvature[j]
        settled = True
        for j in range(first, last):
            if y[j] > 0:
                y[j] = max(weights[j] + (missing / give - cost[j]) / curvature[j], 0.0)
                settled &= y[j] > 0
                total += y[j]
    if abs(total - whole) > 1e-14 * whole:  # Curvatures far apart magnify rounding errors.
        for j in range(first, last):
            y[j] = y[j] * (whole / total) if total > 0 else weights[j]


@kernel
def knapsacks(first: Ints, weights: Floats, cost: Floats, curvature: Floats) -> Floats:
    y = np.empty(len(weights))
    for block in range(len(first) - 1):
        knapsack(first[block], first[block + 1], weights, cost, curvature, y)
    return y


def cheapest(first: Ints, cost: Floats) -> Ints:
    """Each block's first column of least cost."""
    least = np.repeat(np.minimum.reduceat(cost, first[:-1]), np.diff(first))
    ties = np.flatnonzero(cost == least)
    return ties[np.searchsorted(ties, first[:-1])]


def reduced_gradient(first: Ints, weights: Floats, cost: Floats, *_: object) -> Floats:
    """Wolfe's direction, up to the first weight that it empties. It needs no curvature.

    Each block's largest weight is basic. Another moves against its reduced cost r, by -r if that
    is up and by -r times its weight if down, which is McCormick's guard against jamming.
    """
    basic = cheapest(first, -weights)
    reduced = cost - np.repeat(cost[basic], np.diff(first))
    change = -reduced * np.where(reduced > 0, weights, 1)
    change[basic] = -np.add.reduceat(change, first[:-1])
    if (step := longest(weights, -change)) == np.inf:
        return weights
    target = weights + step * change
    return np.where(target > 1e-14 * weights, target, 0)


def regularized(
    first: Ints, weights: Floats, cost: Floats, points: sparse.csr_array, hessian: sparse.csr_array
) -> Floats:
    """The regularized Frank-Wolfe subproblem, with the diagonal of the Hessian in the weights.

    A column is measured from its block's present point, since what all share never changes.
    """
    count = len(weights)
    centres = sparse.csr_array((weights, np.arange(count), first)) @ points
    points = points - centres[np.repeat(np.arange(len(first) - 1), np.diff(first))]
    diagonal = hessian.diagonal()
    if np.count_nonzero(diagonal) == np.count_nonzero(hessian.data):
        curvature = (
            sparse.csr_array((points.data**2, points.indices, points.indptr), points.shape)
            @ diagonal
        )
    else:
        curvature = (points @ hessian * points).sum(axis=1)
    dearest = np.repeat(np.maximum.reduceat(cost, first[:-1]), np.diff(first))
    return knapsacks(first, weights, cost, np.maximum(curvature, FLATTEST * dearest + 1e-100))


def newton(
    first: Ints, weights: Floats, cost: Floats, points: sparse.csr_array, hessian: sparse.csr_array
) -> Floats:
    """The second-order model, whose variables are the changes in the weights and in the point."""
    import piqp

    curved, count = np.flatnonzero(hessian.diagonal() > 0), len(weights)
    gap = cost @ weights  # The master's Frank-Wolfe gap, which scales the objective.
    blocks = len(first) - 1
    unit = sparse.diags_array(np.sqrt(hessian.diagonal()[curved] / gap))
    inverse = sparse.diags_array(1 / unit.diagonal())
    scaled_hessian = inverse @ hessian[curved][:, curved] @ inverse / gap
    sums = sparse.csr_array((np.ones(count), np.arange(count), first), (blocks, count))
    moves = sparse.hstack([unit @ points[:, curved].T, -sparse.eye_array(len(curved))])
    sums.resize(blocks, count + len(curved))
    solver = piqp.SparseSolver()
    solver.setup(
        P=sparse.csc_matrix(sparse.block_diag([1e-9 * sparse.eye_array(count), scaled_hessian])),
        c=np.r_[cost / gap, np.zeros(len(curved))],
        A=sparse.csc_matrix(sparse.vstack([sums, moves])),
        b=np.zeros(blocks + len(curved)),
        x_l=np.r_[-weights, np.full(len(curved), -np.inf)],
    )
    solver.solve()
    target = weights + np.nan_to_num(solver.result.x[:count])
    return np.where(target > 1e-4 * weights + 1e-13, target, 0)
