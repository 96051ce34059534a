"""The Frank-Wolfe loop, its directions from the linear oracle, and its step rules."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.decomposition.frank_wolfe.space import Space
from manyflow.search.result import Result, Status


class Curved(Protocol):
    """All that the inexact rules need of an objective."""

    def value(self, x: Floats) -> float: ...

    def hessian(self, x: Floats) -> sparse.csr_array: ...


Rule = Callable[[Any, Floats, Floats, float, float], float]
"""From the space, a point, a direction, the slope along it and the longest step, to a step.

The exact rule needs a `Space`, and the others only a `Curved`.
"""

_SUFFICIENT = 0.25


def _exact(space: Space, x: Floats, direction: Floats, slope: float, most: float) -> float:
    from scipy.optimize import brentq  # It is slow to import, and DSD-RFW has a search of its own.

    def rise(step: float) -> float:
        found = slope
        if step:
            found = (space.gradient(x + step * direction) * direction)[direction != 0].sum()
        return float(found) if np.isfinite(found) else -1e6 * slope

    with np.errstate(all="ignore"):
        return most if rise(most) <= 0 else brentq(rise, 0, most, xtol=1e-16, rtol=1e-8, disp=False)


def _armijo(space: Curved, x: Floats, direction: Floats, slope: float, most: float) -> float:
    value, step = space.value(x), most
    while not space.value(x + step * direction) <= value + _SUFFICIENT * step * slope:
        if (step := step / 2) < 1e-16:
            return 0.0
    return step


def _quadratic(space: Curved, x: Floats, direction: Floats, slope: float, most: float) -> float:
    """The minimum of the second-order model, halved if the objective turns out steeper."""
    curvature = direction @ (space.hessian(x) @ direction)
    step = min(most, -slope / curvature) if curvature > 0 else most
    return _armijo(space, x, direction, slope / 100, step)


RULES: Mapping[str, Rule] = {"exact": _exact, "armijo": _armijo, "quadratic": _quadratic}


def search(
    space: Space, rule: str, x: Floats, gradient: Floats, direction: Floats, most: float = 1.0
) -> float:
    """The step, which is zero if the direction does not descend. `gradient` is the prices at x."""
    slope = float(gradient @ direction)
    most = min(most, space.before_pole(x, direction))
    if not (slope < 0 < most):
        return 0.0
    if space.convex:
        return RULES[rule](space, x, direction, slope, most)
    # A concave objective is least at the end of the segment, and so takes the whole step.
    whole = space.value(x + most * direction) < space.value(x) + _SUFFICIENT * most * slope
    return most if whole else _armijo(space, x, direction, slope, most)


class Plain:
    def __init__(self, space: Space, rule: str) -> None:
        self.space, self.rule = space, rule
        self.step = 1.0
        """The latest."""

    def move(self, x: Floats, gradient: Floats, vertex: Floats) -> Floats:
        return self.along(x, gradient, vertex - x)

    def along(self, x: Floats, gradient: Floats, direction: Floats, most: float = 1.0) -> Floats:
        self.step = search(self.space, self.rule, x, gradient, direction, most)
        return x + self.step * direction


class Partan(Plain):
    """Parallel tangents: after the plain step, go on along the line from the point before x."""

    before: Floats | None = None

    def move(self, x: Floats, gradient: Floats, vertex: Floats) -> Floats:
        before, self.before = self.before, x
        plain = self.along(x, gradient, vertex - x)
        if before is None:
            return plain
        direction = plain - before
        most = min(self.space.reach(plain, direction), 10)
        return self.along(plain, self.space.prices(plain)[0], direction, most)


class Conjugate(Plain):
    """Aim at the mix of the vertex and the last target whose direction is conjugate to the last.

    This and the next are Mitradjieva and Lindberg's methods.
    """

    targets: tuple[Floats, ...] = ()
    """The latest first."""

    def move(self, x: Floats, gradient: Floats, vertex: Floats) -> Floats:
        if not 0 < self.step < 1:
            self.targets = ()
        target = self.mix(x, vertex) if self.targets else vertex
        if not gradient @ (target - x) < 0:
            target, self.targets = vertex, ()
        self.targets = (target, *self.targets[:1])
        return self.along(x, gradient, target - x)

    def mix(self, x: Floats, vertex: Floats) -> Floats:
        last = self.targets[0]
        conjugate = self.space.hessian(x) @ (last - x)
        share = _ratio(conjugate @ (vertex - x), conjugate @ (vertex - last))
        return vertex + np.clip(share, 0, 0.99) * (last - vertex)


class Biconjugate(Conjugate):
    """The same, with a direction that is conjugate to the last two."""

    def mix(self, x: Floats, vertex: Floats) -> Floats:
        if len(self.targets) < 2:
            return super().mix(x, vertex)
        (last, older), step, hessian = self.targets, self.step, self.space.hessian(x)
        conjugate, older_conjugate = (
            hessian @ (last - x),
            hessian @ (step * last + (1 - step) * older - x),
        )
        on_older = max(-_ratio(older_conjugate @ (vertex - x), older_conjugate @ (older - last)), 0)
        on_last = -_ratio(conjugate @ (vertex - x), conjugate @ (last - x)) + on_older * step / (
            1 - step
        )
        on_last = max(on_last, 0)
        return (vertex + on_last * last + on_older * older) / (1 + on_last + on_older)


def _ratio(top: float, bottom: float) -> float:
    return float(top / bottom) if bottom else 0.0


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


def _cyclic(gaps: Floats) -> Iterator[int]:
    return iter(range(len(gaps)))


def _gauss_southwell(gaps: Floats) -> Iterator[int]:
    """The block that is furthest from optimal, by its latest Frank-Wolfe gap."""
    return (int(gaps.argmax()) for _ in gaps)


ORDERS: Mapping[str, Callable[[Floats], Iterator[int]]] = {
    "cyclic": _cyclic,
    "gauss-southwell": _gauss_southwell,
}
"""Each gives as many blocks as there are. The caller keeps their gaps up to date meanwhile."""


class Sweep(NamedTuple):
    order: str
    projects: bool
    """Whether a block takes steps of gradient projection, or else of Frank-Wolfe."""
    steps: int
