"""Names for the array types that the package passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]


def offsets(lengths: Any) -> Ints:
    """Where each of some consecutive runs starts, followed by where the last one ends."""
    return np.concatenate(([0], np.cumsum(lengths))).astype(np.int64)


def gather(values: Ints, start: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """The runs `values[start[i]:stop[i]]` end to end, and their offsets."""
    first = offsets(stop - start)
    return values[np.arange(first[-1]) + np.repeat(start - first[:-1], stop - start)], first
