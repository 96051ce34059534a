"""A concave function known only by its value and one supergradient at a time."""

from typing import NamedTuple, Protocol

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
