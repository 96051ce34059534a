"""Routing without hard limits as a space: link flows, with shortest paths as the oracle."""

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.deadline import Stopped
from manyflow.decomposition.frank_wolfe.space import Space, Vertices, longest
from manyflow.decomposition.path_newton import first_fit
from manyflow.decomposition.routing.path_pieces import PathPieces
from manyflow.decomposition.routing.warm_start import WarmStart
from manyflow.graph.oracles import path_oracle
from manyflow.program.outer import SmoothCosts
from manyflow.program.routing import Routing
from manyflow.program.solution import Excess, Infeasible, Solution
from manyflow.search.tracker import Tracker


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
