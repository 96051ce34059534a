"""The Frank-Wolfe loop: linearise, bound, move. Without convexity, again from other starts."""

from collections.abc import Callable

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.frank_wolfe.directions import Plain
from manyflow.decomposition.frank_wolfe.space import Space
from manyflow.search.result import Result, Status

_PATIENCE = 500


def run(space: Space, variant: Callable[[], Plain], starts: int, seed: int, most: int) -> Result:
    tracker, random = space.tracker, np.random.default_rng(seed)
    first = space.point(space.start())
    status = _descend(space, variant(), first, most)
    if space.convex:
        return tracker.result(status)
    prices = space.prices(first)[0]
    typical = np.median(np.abs(prices[prices != 0])) if prices.any() else 1.0
    for _ in range(starts - 1):
        if status != "local" or len(tracker.history) >= most:
            break
        # The vertex for randomly distorted prices, or as near to it as a pole allows.
        direction = space.vertex(typical * random.exponential(size=len(first)) ** 2) - first
        x = first + min(1, 0.9 * space.before_pole(first, direction)) * direction
        status = _descend(
            space, variant(), x if np.isfinite(space.value(x)) else (first + x) / 2, most
        )
    return tracker.result(status)


def _descend(space: Space, variant: Plain, x: Floats, most: int) -> Status:
    tracker = space.tracker
    while len(tracker.history) < most:
        value, (gradient, bounds) = space.value(x), space.prices(x)
        found = space.columns(gradient)
        vertex = space.point(found)
        frank_wolfe_gap = float(gradient @ (x - vertex))
        space.offer(x, value)
        if bounds:
            tracker.raise_bound(value - frank_wolfe_gap - found.error)
        if status := tracker.step():
            return status
        if not space.convex and frank_wolfe_gap <= tracker.settings.gap * abs(value):
            return "local"
        before, x = x, variant.move(x, gradient, vertex)
        if np.array_equal(x, before) or (space.convex and tracker.stalled(_PATIENCE)):
            return "stalled" if space.convex else "local"
    return "iteration_limit"
