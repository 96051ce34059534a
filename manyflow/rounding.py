"""Whole numbers from computed bounds. Each floor or ceiling that a bound rests on is one of these.

0.3 / 0.1 is 2.9999999999999996, so a plain floor would cut off the feasible value 3.
"""

import numpy as np
from numpy.typing import ArrayLike

from manyflow.arrays import Bools, Floats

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


def most_violated_rounding(
    room: Floats, demand: float, y: Floats, is_binary: Bools
) -> tuple[float, Floats, float]:
    """The mixed-integer rounding of `room @ y >= demand` that a point violates most.

    The y are whole numbers from zero. It tries several divisors, and complements the binaries that
    are mostly open. Returns the violation as a distance, and the row and side.
    """
    links, best = np.flatnonzero(room), (0.0, room, demand)
    a, point = room[links], y[links]
    divisors, share = np.unique(np.abs(a[point > 0.01]))[:, None], point * is_binary[links]
    for flipped in (share > 0.5, share > 0.98, share > 1) if len(divisors) else ():
        ratios = np.where(flipped, -a, a) / divisors
        # The demand and the flipped links may cancel, and leave nothing but rounding error.
        sides = (demand - a[flipped].sum()) / divisors - 1e-9 * (1 + demand / divisors)
        entries = rounding_function(ratios, sides)
        rows = np.where(flipped, -entries, entries)
        sides = round_up(sides[:, 0]) - entries[:, flipped].sum(axis=1)
        violations = (sides - rows @ point) / np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
        if violations[most := violations.argmax()] > best[0]:
            row = np.zeros(len(room))
            row[links] = rows[most]
            best = float(violations[most]), row, float(sides[most])
    return best
