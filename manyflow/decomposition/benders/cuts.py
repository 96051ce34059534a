"""What subproblems tell the master about a value v of the complicating variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, offsets

ALL = -1
"""The source of a cut that is the sum over all subproblems."""

FEASIBILITY_CUT = -1
"""The owner of a feasibility cut."""


class MasterUnits(NamedTuple):
    """The usual size of a path's flow, and of what a column costs."""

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
    source: Ints
    """The subproblem that gave it."""
    point: Floats
    """Where an analytic cut touches its function, and otherwise NaN."""

    @classmethod
    def of(
        cls,
        owner: Sequence[int] | Ints,
        constant: ArrayLike,
        slope: sparse.csr_array,
        source: int = 0,
    ) -> Cuts:
        owner, count = np.array(owner, int), len(owner)
        return cls(
            owner, np.array(constant, float), slope, np.full(count, source), np.full(count, np.nan)
        )

    @classmethod
    def join(cls, parts: Sequence[Cuts]) -> Cuts:
        stacks = (
            sparse.vstack(f, "csr") if sparse.issparse(f[0]) else np.concatenate(f)
            for f in zip(*parts, strict=True)
        )
        return cls._make(stacks)

    def at(self, v: Floats) -> Floats:
        return self.constant + self.slope @ v

    def take(self, which: Ints | Bools) -> Cuts:
        return Cuts._make(field[which] for field in self)


class Answer(NamedTuple):
    """The value of some subproblems, which is infinite where there is no solution, and cuts."""

    values: Floats
    cuts: Cuts

    @classmethod
    def join(cls, answers: Sequence[Answer]) -> Answer:
        """The subproblems of each answer are numbered after those of the one before."""
        values, cuts = zip(*answers, strict=True)
        starts = offsets([len(part) for part in values])
        numbered = [
            part._replace(
                owner=np.where(part.owner == FEASIBILITY_CUT, FEASIBILITY_CUT, part.owner + start),
                source=part.source + start,
            )
            for part, start in zip(cuts, starts, strict=False)
        ]
        return cls(np.concatenate(values), Cuts.join(numbered))

    def merged(self, v: Floats) -> Answer:
        """The answer of all subproblems taken as one, as in the algorithm without split cuts.

        Its optimality cut is the sum of theirs. Its least common violation, the feasibility
        problem, is the largest of theirs, so only that subproblem's multipliers make the
        feasibility cut.
        """
        cuts, total = self.cuts, self.values.sum(keepdims=True)
        if len(violated := np.flatnonzero(cuts.owner == FEASIBILITY_CUT)):
            return Answer(total, cuts.take(violated[[np.argmax(cuts.at(v)[violated])]]))
        if len(cuts.owner) < len(self.values):
            return Answer(total, cuts.take(violated))
        slope = sparse.csr_array(cuts.slope.sum(axis=0)[None])
        return Answer(total, Cuts.of([0], [cuts.constant.sum()], slope, ALL))
