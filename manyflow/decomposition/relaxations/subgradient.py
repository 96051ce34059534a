"""The subgradient method with deflected directions, and the volume algorithm.

Both yield after each call of the oracle, and end when their step has dwindled to nothing.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np

from manyflow.arrays import Floats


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
    least_size = abs(value) / 10  # Or a value that rises from below zero could never pass it.
    for iteration in count(1):
        yield best
        usable = _projected(direction, best.u, oracle)
        norm = _dot(usable, usable)
        if factor < _LEAST_FACTOR:
            return
        length = factor * _AHEAD * (max(abs(best.value), least_size) or 1.0) / (norm or 1.0)
        u = np.clip(best.u + length * usable, oracle.lower, oracle.upper)
        value, slope, primal = oracle(u)
        change = _projected(slope, best.u, oracle) - usable
        if norm == 0 and not change.any():  # Only its own slope proves the best point optimal.
            return
        shortest = -_dot(usable, change) / (_dot(change, change) or 1.0)
        weight = min(max(shortest, most / 10), most)
        rising = _dot(slope, usable) >= 0
        direction = direction + weight * (slope - direction)
        best = best._replace(primal=best.primal + weight * (primal - best.primal))
        if value > best.value:
            best, failures = Iterate(value, u, best.primal), 0
            factor = min(factor * _GREEN, 2.0) if rising else factor
        elif (failures := failures + 1) == _RED:
            factor, failures = _SHRINK * factor, 0
        if iteration % 100 == 0:
            slow = best.value - checkpoint < 0.01 * abs(best.value)
            most, checkpoint = max(most / 2, _LEAST_WEIGHT) if slow else most, best.value
