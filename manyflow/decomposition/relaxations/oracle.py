"""A concave function known only by its value and one supergradient at a time."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.decomposition.lagrangian.dual import Pieces
from manyflow.structure.solution import Solution


class Evaluation(NamedTuple):
    value: float
    slope: Floats
    primal: Floats
    """Whatever of the relaxed solution is worth averaging."""


class Oracle(Protocol):
    lower: Floats
    start: Floats

    def __call__(self, u: Floats) -> Evaluation: ...


class OneComponent:
    """An oracle as a `Dual`, for the bundle method. It gives a bound and recovers no solution."""

    components, constant = 1, 0.0

    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self.lower, self.start = oracle, oracle.lower, oracle.start
        self.linear = np.zeros(len(self.lower))

    def evaluate(self, u: Floats) -> tuple[float, Pieces]:
        value, slope, _ = self._oracle(u)
        used = np.flatnonzero(slope).astype(np.int32)
        row = sparse.csr_array((slope[used], used, np.array([0, len(used)], np.int32)), (1, len(u)))
        return value, Pieces(np.zeros(1, int), value - row @ u, row, sparse.csr_array((1, 1)))

    def recover(self, primal: Floats) -> None:
        return None

    def priced(self, solution: Solution, u: Floats) -> Solution:
        return solution

    def refutes(self, u: Floats, primal: Floats) -> None:
        return None
