"""What these methods see of a problem: a smooth objective, and a polytope with a linear oracle."""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.errors import UnsupportedError
from manyflow.program.outer import Outer
from manyflow.program.solution import Solution
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Solver
from manyflow.solvers.program import Program
from manyflow.solvers.registry import open_solver


class Vertices(NamedTuple):
    """A row for each block. The rows add up to a point of the space."""

    points: sparse.csr_array
    primal: sparse.csr_array
    """The same rows in enough detail to be loaded as a solution."""
    error: float = 0.0
    """How much more they may cost than the least, by the bound that the oracle proved."""


class Space(ABC):
    """A product of polytopes. It is the last reduction, and holds the best point itself."""

    convex: bool

    def __init__(self, tracker: Tracker) -> None:
        self.tracker = tracker
        self._best: tuple[Floats, Floats | None] | None = None
        tracker.way_back.reductions += (self,)

    def invert(self, solution: Solution) -> Solution:
        """The best point that was offered. Its paths are worked out only now."""
        return self.solution(*self._best) if self._best else solution

    @abstractmethod
    def value(self, x: Floats) -> float: ...

    @abstractmethod
    def gradient(self, x: Floats) -> Floats: ...

    @abstractmethod
    def hessian(self, x: Floats) -> sparse.csr_array: ...

    @abstractmethod
    def start(self) -> Vertices:
        """A point with a finite objective. Raises `Infeasible` if there is none."""

    @abstractmethod
    def columns(self, gradient: Floats) -> Vertices:
        """The vertex of each block that minimises this linear function."""

    @abstractmethod
    def solution(self, x: Floats, primal: Floats | None) -> Solution: ...

    @abstractmethod
    def reach(self, x: Floats, direction: Floats) -> float:
        """The longest step that stays in the polytope."""

    def before_pole(self, x: Floats, direction: Floats) -> float:
        """The longest step that keeps the objective finite, where the polytope does not."""
        return np.inf

    def columns_near(self, x: Floats, gradient: Floats) -> Vertices:
        """The same or, where no vertex is best, a point far from x along a ray of descent."""
        return self.columns(gradient)

    def point(self, columns: Vertices) -> Floats:
        return np.ones(columns.points.shape[0]) @ columns.points

    def vertex(self, gradient: Floats) -> Floats:
        return self.point(self.columns(gradient))

    def prices(self, x: Floats) -> tuple[Floats, bool]:
        """Finite prices for the oracle, and whether their linearisation bounds the objective."""
        return self.gradient(x), self.convex

    def offer(self, x: Floats, value: float, primal: Floats | None = None) -> None:
        if self.tracker.offer(value, Solution()):
            self._best = x, primal


def coordinates(outer: Outer, on_links: bool) -> Ints:
    """The column of the outer program that each entry of a point stands for, or -1."""
    return outer.flow_columns if on_links else np.arange(len(outer.program.cost))


def solver_for(program: Program, name: str | None) -> Solver:
    """The named one or, if that does not take such a program, HiGHS or Ipopt."""
    with suppress(UnsupportedError):
        return open_solver(program, name)
    return open_solver(program)


def longest(slack: Floats, rate: Floats) -> float:
    """The step at which the first slack is used up."""
    using = rate > 0
    return float((np.maximum(slack[using], 0) / rate[using]).min(initial=np.inf))
