"""What subproblems tell the master about a value v of the complicating variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, offsets

FEASIBILITY = -1
"""The owner of a feasibility cut."""


class Units(NamedTuple):
    """The usual size of a continuous column, and of what so much of it costs."""

    column: float
    cost: float

    @property
    def slope(self) -> float:
        return self.cost / self.column


class Cuts(NamedTuple):
    """theta[owner] >= constant + slope @ v, with 0 in place of theta in a feasibility cut."""

    owner: Ints
    constant: Floats
    slope: sparse.csr_array

    def at(self, v: Floats) -> Floats:
        return self.constant + self.slope @ v

    def take(self, which: Ints | Bools) -> Cuts:
        return Cuts(self.owner[which], self.constant[which], self.slope[which])


class Answer(NamedTuple):
    """The value of some subproblems, which is infinite where there is no solution, and cuts."""

    values: Floats
    cuts: Cuts

    @classmethod
    def join(cls, answers: Sequence[Answer]) -> Answer:
        """The subproblems of each answer are numbered after those of the one before."""
        values, cuts = zip(*answers, strict=True)
        starts = offsets([len(part) for part in values])
        owners = [
            np.where(part.owner == FEASIBILITY, FEASIBILITY, part.owner + start)
            for part, start in zip(cuts, starts, strict=False)
        ]
        constant = np.concatenate([part.constant for part in cuts])
        slope = sparse.vstack([part.slope for part in cuts], format="csr")
        return cls(np.concatenate(values), Cuts(np.concatenate(owners), constant, slope))

    def merged(self, v: Floats) -> Answer:
        """The answer of all subproblems taken as one, as in the algorithm without split cuts.

        Its optimality cut is the sum of theirs. Its least common breach, the feasibility problem,
        is the largest of theirs, so only that subproblem's multipliers make the feasibility cut.
        """
        cuts, total = self.cuts, self.values.sum(keepdims=True)
        if len(breaches := np.flatnonzero(cuts.owner == FEASIBILITY)):
            return Answer(total, cuts.take(breaches[[np.argmax(cuts.at(v)[breaches])]]))
        if len(cuts.owner) < len(self.values):
            return Answer(total, cuts.take(breaches))
        slope = sparse.csr_array(cuts.slope.sum(axis=0)[None])
        return Answer(total, Cuts(np.zeros(1, int), cuts.constant.sum(keepdims=True), slope))
