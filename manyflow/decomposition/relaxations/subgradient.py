"""The subgradient method with deflected directions, and the volume algorithm.

Both yield after each call of the oracle, and end when their step has dwindled to nothing.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np

from manyflow.arrays import Floats
from manyflow.graph.compiling import inlined, vectorised


class Evaluation(NamedTuple):
    value: float
    slope: Floats
    primal: Floats
    """Whatever of the relaxed solution is worth averaging."""


class Oracle(Protocol):
    lower: Floats
    upper: Floats
    """No multiplier need be higher. The value is a valid bound beyond it too."""
    start: Floats

    def __call__(self, u: Floats) -> Evaluation: ...


# The volume algorithm's parameters.
_AHEAD = 0.05  # How far above the best value its target lies.
_MOST_WEIGHT, _LEAST_WEIGHT = 0.1, 0.004  # Of a new slope in the average.
_GREEN, _RED, _SHRINK, _LEAST_FACTOR = 1.1, 15, 0.66, 3e-6


class Iterate(NamedTuple):
    """The best value so far, where it was found, and an estimate of the primal optimum."""

    value: float
    u: Floats
    primal: Floats


def _dot(left: Floats, right: Floats) -> float:
    return float(np.einsum("i,i", left, right))  # BLAS would start threads for this.


def _camerini(slope: Floats, last: Floats) -> float:
    product = _dot(slope, last)
    return -1.5 * product / _dot(last, last) if product < 0 else 0.0


def _modified_camerini(slope: Floats, last: Floats) -> float:
    return (_dot(slope, slope) / _dot(last, last)) ** 0.5 if _dot(slope, last) < 0 else 0.0


RULES: Mapping[str, Callable[[Floats, Floats], float]] = {
    "plain": lambda slope, last: 0.0,
    "crowder": lambda slope, last: 0.7,
    "camerini": _camerini,
    "modified-camerini": _modified_camerini,
}
"""How much of the last direction is added to the supergradient."""


def _projected(direction: Floats, u: Floats, oracle: Oracle) -> Floats:
    return np.where(np.where(direction > 0, u < oracle.upper, u > oracle.lower), direction, 0.0)


def subgradient(oracle: Oracle, rule: str, project: bool, factor: float) -> Iterator[Iterate]:
    """Step by factor * (target - value) / (slope @ direction), towards twice the best value.

    The factor is halved after ten steps that beat no value since it was last halved. So it does
    not dwindle while the method climbs back from a step that was too long.
    """
    u, direction, failures = oracle.start, np.zeros(len(oracle.start)), 0
    value, slope, primal = oracle(u)
    best, record = Iterate(value, u, primal), value
    while factor > 1e-7:
        yield best
        direction = slope + RULES[rule](slope, direction) * direction
        step, usable = direction, slope
        if project:
            step = _projected(direction, u, oracle)
            usable = _projected(slope, u, oracle)
        # A direction at right angles to the slope must not make the step infinite.
        along = max(_dot(slope, step), 0.1 * _dot(usable, usable))
        if along == 0:
            return
        target = best.value + (abs(best.value) or 1.0)
        u = np.clip(u + factor * (target - value) / along * step, oracle.lower, oracle.upper)
        value, slope, primal = oracle(u)
        failures, record = 0 if value > record else failures + 1, max(record, value)
        best = Iterate(value, u, primal) if value > best.value else best
        if failures == 10:
            factor, failures, record = factor / 2, 0, value
    yield best


def volume(oracle: Oracle, start: Floats, factor: float = 0.1) -> Iterator[Iterate]:
    """Barahona and Anbil's method: step from the best point along an average of past slopes.

    The same average of the relaxed solutions estimates the primal optimum. The step grows when a
    better value is found with the slope still rising, and shrinks after a run of failures.
    """
    value, direction, primal = oracle(start)
    best, failures, most, checkpoint = Iterate(value, start, primal), 0, _MOST_WEIGHT, value
    direction, box = direction.astype(float), (oracle.lower, oracle.upper)
    least_size = abs(value) / 10  # Or a value that rises from below zero could never pass it.
    usable, change = np.empty((2, len(start)))
    for iteration in count(1):
        yield best
        if factor < _LEAST_FACTOR:
            return
        rise = factor * _AHEAD * (max(abs(best.value), least_size) or 1.0)
        norm = _step(best.u, box, direction, rise, usable, u := np.empty(len(start)))
        value, slope, primal = oracle(u)
        along, square = _turn(best.u, box, slope, usable, change)
        if norm == 0 and square == 0:  # Only its own slope proves the best point optimal.
            return
        weight = min(max(-along / (square or 1.0), most / 10), most)
        _average(direction, slope, weight)
        primal = best.primal + weight * (primal - best.primal)
        if value > best.value:
            best, failures = Iterate(value, u, primal), 0
            factor = min(factor * _GREEN, 2.0) if along + norm >= 0 else factor
        else:
            best, failures = Iterate(best.value, best.u, primal), failures + 1
        if failures == _RED:
            factor, failures = _SHRINK * factor, 0
        if iteration % 100 == 0:
            slow = best.value - checkpoint < 0.01 * abs(best.value)
            most, checkpoint = max(most / 2, _LEAST_WEIGHT) if slow else most, best.value


@inlined
def _within(u: Floats, box: tuple[Floats, Floats], i: int, direction: float) -> float:
    """A direction's component, unless it points out of the box."""
    is_free = (u[i] < box[1][i]) if direction > 0 else (u[i] > box[0][i])
    return direction if is_free else 0.0


@vectorised
def _step(
    u: Floats,
    box: tuple[Floats, Floats],
    direction: Floats,
    rise: float,
    usable: Floats,
    to: Floats,
) -> float:
    """Write the `usable` direction, and the point `to` which it promises this rise. Returns the
    square of its norm."""
    norm = 0.0
    for i in range(len(u)):
        usable[i] = _within(u, box, i, direction[i])
    for i in range(len(u)):
        norm += usable[i] * usable[i]
    length = rise / (norm if norm else 1.0)
    for i in range(len(u)):
        to[i] = min(max(u[i] + length * usable[i], box[0][i]), box[1][i])
    return norm


@vectorised
def _turn(
    u: Floats, box: tuple[Floats, Floats], slope: Floats, usable: Floats, change: Floats
) -> tuple[float, float]:
    """Write the `change` from the usable direction to the usable slope. Returns its products with
    that direction and with itself."""
    along = square = 0.0
    for i in range(len(u)):
        change[i] = _within(u, box, i, slope[i]) - usable[i]
    for i in range(len(u)):
        along, square = along + change[i] * usable[i], square + change[i] * change[i]
    return along, square


@vectorised
def _average(mean: Floats, new: Floats, weight: float) -> None:
    for i in range(len(mean)):
        mean[i] += weight * (new[i] - mean[i])
