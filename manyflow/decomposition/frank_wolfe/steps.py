"""How far to go along a direction of descent, up to a longest step."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.decomposition.frank_wolfe.space import Space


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
