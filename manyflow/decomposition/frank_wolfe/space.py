"""What these methods see of a problem: a smooth objective, and a polytope with a linear oracle."""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.deadline import Stopped
from manyflow.decomposition.path_newton import first_fit
from manyflow.decomposition.routing.path_pieces import PathPieces
from manyflow.decomposition.routing.warm_start import WarmStart
from manyflow.errors import UnsupportedError
from manyflow.graph.oracles import path_oracle
from manyflow.program.outer import Outer, SmoothCosts
from manyflow.program.routing import Routing
from manyflow.program.solution import Excess, Infeasible, Solution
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


class NetworkSpace(Space):
    """A point is the link flows and then its weight on each of `room` vertices, in the order in
    which they were found. Link flows alone show neither its paths nor how far it can be extended.
    """

    def __init__(
        self,
        routing: Routing,
        costs: SmoothCosts,
        convex: bool,
        tracker: Tracker,
        blocks: str,
        keep_paths: bool,
        room: int,
    ) -> None:
        super().__init__(tracker)
        self._routing, self._costs, self.convex = routing, costs, convex
        oracle = path_oracle(routing.network, routing.demand, tracker.threaded, routing.bars)
        self._pieces = PathPieces(routing, oracle, blocks, keep_paths)
        self._links, self._keep_paths = routing.network.link_count, self._pieces.keep_paths
        self._spare, self._vertices = np.zeros(room), list[sparse.csr_array]()

    def value(self, x: Floats) -> float:
        return self._routing.offset + float(self._costs.value(x[: self._links].clip(0)).sum())

    def gradient(self, x: Floats) -> Floats:
        return np.concatenate([self._costs.marginal(x[: self._links]), self._spare])

    def prices(self, x: Floats) -> tuple[Floats, bool]:
        # A concave cost may be infinitely steep at zero, and would then never attract any flow.
        least = 0 if self.convex else 1e-6 * self._routing.demand.amount.min()
        return self.gradient(np.maximum(x, least)), self.convex

    def hessian(self, x: Floats) -> sparse.csr_array:
        diagonal = np.concatenate([self._costs.curvature(x[: self._links]), self._spare])
        return sparse.csr_array((diagonal, np.arange(len(x)), np.arange(len(x) + 1)))

    def start(self) -> Vertices:
        """All or nothing at zero flow or, if that passes a pole, the engine's first flow to fit."""
        routing, tracker = self._routing, self.tracker
        free = self.prices(np.zeros(self._links))[0][: self._links]
        distance = self._pieces.oracle.distances(free)
        if np.isinf(distance).any():
            raise Infeasible(routing.cut_off(np.isinf(distance)))
        if warm := WarmStart.of(tracker.earlier(), routing):
            paths = warm.completed(self._pieces.oracle, lambda x: self.prices(x)[0][: self._links])
            columns = Vertices(*self._pieces.carrying(paths))
        else:
            columns = self.columns(free)
        if routing.admits(super().point(columns)):
            return columns
        fitted = first_fit(routing, tracker)
        if fitted.solution.paths is None:
            if fitted.overload is not None:
                raise Infeasible(fitted.overload)
            raise Stopped("no flow that fits was found")
        return Vertices(*self._pieces.carrying(fitted.solution.paths))

    def columns(self, gradient: Floats) -> Vertices:
        return Vertices(*self._pieces.load(gradient[: self._links])[1:])

    def point(self, columns: Vertices) -> Floats:
        x = np.concatenate([super().point(columns), self._spare])
        x[self._links + len(self._vertices)] = 1
        self._vertices.append(columns.primal if self._keep_paths else sparse.csr_array((1, 1)))
        return x

    def reach(self, x: Floats, direction: Floats) -> float:
        return longest(x[self._links :], -direction[self._links :])

    def before_pole(self, x: Floats, direction: Floats) -> float:
        return (1 - 1e-9) * longest(self._routing.pole - x[: self._links], direction[: self._links])

    def solution(self, x: Floats, primal: Floats | None) -> Solution:
        if primal is None and self._keep_paths:
            primal = np.zeros(self._vertices[-1].shape[1])
            for weight, vertex in zip(x[self._links :], self._vertices, strict=False):
                primal[vertex.indices] += weight * vertex.data
        flow, price = x[: self._links].clip(0), self.prices(x)[0][: self._links]
        least = self._pieces.oracle.least(price)
        paths = None if primal is None else self._pieces.unpack(primal)[1]
        return Solution(flow, paths, Excess(float(price @ flow), float(least)), price)
