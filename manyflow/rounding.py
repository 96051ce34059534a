"""Whole numbers from computed bounds. Each floor or ceiling that a bound rests on is one of these.

0.3 / 0.1 is 2.9999999999999996, so a plain floor would cut off the feasible value 3.
"""

import numpy as np
from numpy.typing import ArrayLike

from manyflow.arrays import Floats

_RELATIVE = 1e-9
_MOST = 1e-3  # So that a large bound does not move by a whole unit.


def round_down(bound: ArrayLike) -> Floats:
    """The largest whole number that is at most `bound`, or above it only by rounding error."""
    bound = np.asarray(bound, float)
    return np.floor(bound + np.clip(_RELATIVE * np.abs(bound), _RELATIVE, _MOST)) + 0.0


def round_up(bound: ArrayLike) -> Floats:
    """The least whole number that is at least `bound`, or below it only by rounding error."""
    return 0.0 - round_down(np.negative(bound))


def round_towards_zero(step: ArrayLike) -> Floats:
    """The longest whole step, of either sign, that `step` allows but for rounding error."""
    return np.sign(step) * round_down(np.abs(step))


def rounding_function(entries: Floats, side: Floats) -> Floats:
    """Mixed-integer rounding of `entries @ n >= side`, for whole n from zero.

    Returns the entries of the stronger inequality, whose side is `round_up(side)`.
    """
    whole, fraction = round_down(entries), side - (round_up(side) - 1)
    return whole + np.clip((entries - whole) / np.minimum(fraction, 1), 0, 1)
