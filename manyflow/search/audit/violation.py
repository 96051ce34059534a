"""How far a point is from meeting a row, bound or domain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Violation(NamedTuple):
    amount: float = 0.0
    """Relative to the size of the row's terms at the point."""
    component: str = ""


def worst(excess: ArrayLike, size: ArrayLike, name: Callable[[int], str]) -> Violation:
    """The largest of some excesses over their sizes. A NaN is an infinite one."""
    excess = np.asarray(excess, float)
    with np.errstate(all="ignore"):
        relative = np.where(excess <= 0, 0.0, excess / size).ravel()
    if not relative.any():
        return Violation()
    relative[np.isnan(relative)] = np.inf
    place = int(np.argmax(relative))
    return Violation(float(relative[place]), name(place))
