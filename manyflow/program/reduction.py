"""Reductions: changes of form that lead from the user's subject to what a method solves.

A form, such as `Routing`, lists the reductions that made it, in the order in which they were
applied. A solution goes back through their inverses, last first.
"""

from collections.abc import Sequence
from typing import Protocol

from manyflow.program.solution import Solution


class Reduction(Protocol):
    """One change of form, which holds what it takes to undo it."""

    def invert(self, solution: Solution) -> Solution:
        """A solution of the reduced form, with its prices, as one of the form before."""


def inverted(reductions: Sequence[Reduction], solution: Solution) -> Solution:
    """A solution of the last form as one of the first."""
    for reduction in reversed(reductions):
        solution = reduction.invert(solution)
    return solution
