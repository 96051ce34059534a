"""Kiwiel's alternating linearization bundle method, written for the dual as a maximum.

The dual is Phi + Pi: the links' conjugates and the shortest paths. The proximal step on their sum
is hard, so two easier ones take turns. The first has a cutting-plane model of Pi and a
linearisation of Phi, whose slope is -z. The second has Phi itself and the combination x of the
planes that the first chose.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.decomposition.lagrangian.dual import Ascent, Pieces
from manyflow.decomposition.lagrangian.link_steps import link_steps
from manyflow.decomposition.lagrangian.master import QuadraticMaster
from manyflow.decomposition.lagrangian.memory import resumed
from manyflow.decomposition.lagrangian.relaxation import Relaxing, obstacle_to_smooth_dual
from manyflow.decomposition.lagrangian.routing_dual import RoutingDual
from manyflow.decomposition.lagrangian.simplex_qp import SimplexQP
from manyflow.decomposition.method import Method
from manyflow.errors import InputError
from manyflow.runs.result import Result
from manyflow.runs.tracker import Tracker
from manyflow.structure.obstacle import Obstacle
from manyflow.structure.program import FlowProgram

_SERIOUS, _LOOP = 0.1, 0.2  # The paper's kappa and kappa check.
_MOST_LOOPS, _MOST_ATTENUATIONS = 30, 25
_IDLE, _PATIENCE = 20, 1000


@dataclass(frozen=True, eq=False)
class AlBundle(Method):
    """Kiwiel's alternating linearization bundle method, for routing without hard capacities."""

    t: float = 1.0
    oracle: Callable[[Floats], tuple[ArrayLike, float]] | None = None
    """From link prices to link flows, and how much more than the cheapest they may cost."""
    shortcuts: bool = True
    max_iterations: int = 50_000

    name = "al-bundle"
    alternatives = "bundle, benders or monolith"
    calls_blas = True

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        return obstacle_to_smooth_dual(program)

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        if not self.t > 0:
            raise InputError("al-bundle: t must be positive")
        if self.oracle is not None and program.separable is None:
            raise InputError(
                "an oracle gives no commodity flows, so it is for a problem, not a model"
            )
        dual = Relaxing("aggregated").routing_dual(program, tracker)
        return _run(resumed(dual, tracker), dual, self)


@dataclass
class Stepsize:
    """Procedure 7.1: the predicted gain should be of the order of the gap, and t has inertia."""

    t: float
    streak: int = 1
    noisy: bool = False

    def update(
        self, serious: bool, loops: int, predicted: float, gap: float, relative: float
    ) -> None:
        old = self.t
        if serious and not loops:
            if self.streak >= 10 or (predicted < gap / 2 and relative <= 0.01):
                self.t *= 2
            self.streak = max(self.streak + 1, 1) if self.t == old else 1
        else:
            if not self.noisy and self.streak <= -10 and (predicted > gap / 2 or relative > 0.01):
                self.t = max(self.t / 5, 1e-20)
            self.streak = min(self.streak - 1, -1) if self.t == old else -1


class _Planes:
    """The cutting planes of Pi, and the first subproblem over them."""

    def __init__(self, piece: Pieces, solver: str | None, shortcuts: bool) -> None:
        self._qp = SimplexQP(piece.slope.toarray()[0])
        self._solver, self._shortcuts = solver, shortcuts
        self.cost, self._primal, self._idle = piece.cost, [piece.primal], np.zeros(1, int)

    def at(self, u: Floats) -> Floats:
        return self.cost + self._qp.products(u)

    def master(self, centre: Floats, t: float, z: Floats) -> QuadraticMaster:
        count, free = len(self.cost), np.full(len(z), np.inf)
        slopes, primal = sparse.csr_array(self._qp.slopes()), sparse.csr_array((count, 1))
        pieces = Pieces(np.zeros(count, int), self.cost, slopes, primal)
        return QuadraticMaster(pieces, 1, centre, -z, np.full(len(z), 1 / t), -free, free)

    def combine(
        self, centre: Floats, heights: Floats, t: float, z: Floats, gain: float, tracker: Tracker
    ) -> tuple[float, Floats]:
        """The cost and slope of the combination that solves the first subproblem."""
        if self._solver is None and self._shortcuts:
            self._qp.solve(t, z, heights)
        else:
            master = self.master(centre, t, z)
            step = master.solve(self._solver, gain, self._shortcuts, tracker)
            self._qp.weights = np.where(step.weights > 1e-10, step.weights, 0)
            self._qp.weights /= self._qp.weights.sum()
        return float(self._qp.weights @ self.cost), self._qp.combination()

    def primal(self) -> Floats:
        total = np.zeros(self._primal[-1].shape[1])
        for weight, row in zip(self._qp.weights, self._primal, strict=True):
            if weight:
                total[row.indices] += weight * row.data
        return total

    def pieces(self) -> Pieces:
        empty = sparse.csr_array((1, 1))  # The slopes follow from the flows.
        return Pieces.join(
            [Pieces(np.zeros(1, int), np.zeros(1), empty, row) for row in self._primal]
        )

    def add(self, piece: Pieces, ageing: bool = True) -> None:
        self._idle = np.where(self._qp.weights > 0, 0, self._idle + ageing)
        keep = self._idle <= _IDLE
        if (~keep).sum() > 10 + len(keep) // 4:
            self._qp.keep(keep)
            self.cost, self._idle = self.cost[keep], self._idle[keep]
            self._primal = [row for row, kept in zip(self._primal, keep, strict=True) if kept]
        self._qp.add(piece.slope.toarray()[0])
        self.cost, self._idle = np.r_[self.cost, piece.cost], np.r_[self._idle, 0]
        self._primal.append(piece.primal)


def _run(ascent: Ascent, dual: RoutingDual, options: AlBundle) -> Result:
    tracker, centre = ascent.tracker, dual.start

    def oracle(u: Floats, conjugates: float) -> tuple[float, Pieces]:
        if options.oracle:
            paths, piece, error = _supplied(dual, options, u)
        else:
            paths, piece = dual.path_pieces(u)
            error = 0.0
        ascent.note(u, conjugates + paths - error)
        return conjugates + paths, piece

    value, piece = oracle(centre, dual.conjugates(centre))
    planes, size = _Planes(piece, tracker.settings.solver, options.shortcuts), Stepsize(options.t)
    if (recalled := ascent.recalled) is not None:
        for row in np.flatnonzero(recalled.owner == 0):
            planes.add(recalled.take(np.array([row])), ageing=False)
        size.t = float(ascent.earlier.get("al-bundle.t", size.t))
    ascent.bundle = planes.pieces
    z, predicted = dual.response(centre), abs(value) or dual.cost_size
    tracker.master = lambda: planes.master(centre, size.t, z).block()

    for iteration in range(options.max_iterations):
        heights, loops, attenuations = planes.at(centre), 0, 0
        while True:
            cost, x = planes.combine(
                centre, heights, size.t, z, max(predicted, 1e-9 * abs(value)), tracker
            )
            z = link_steps(dual.marginals, dual.curved, dual.most, centre, size.t, x, z)
            trial = np.maximum(centre + size.t * (x - z), 0)
            predicted = (
                dual.constant + dual.values(z).sum() + cost + ((x - z) * trial).sum() - value
            )
            if predicted < size.t * ((x - z) ** 2).sum() / 2 - 1e-14 * abs(value):
                # The model lies below the centre's value, so the oracle erred there. Step further.
                size.t, size.noisy, attenuations = 10 * size.t, True, attenuations + 1
                if attenuations > _MOST_ATTENUATIONS:
                    ascent.offer(planes.primal())
                    return ascent.result(
                        tracker.step() or "stalled", "the oracle is too inexact for this gap"
                    )
                continue
            conjugates = dual.conjugates(trial)
            if (
                loops == _MOST_LOOPS
                or conjugates + planes.at(trial).min() >= value + _LOOP * predicted
            ):
                break
            loops += 1

        if (
            iteration % 10 == 0
            or predicted < 10 * tracker.settings.gap * abs(value)
            or len(heights) < 50
        ):
            ascent.offer(planes.primal())
        reached, piece = oracle(trial, conjugates)
        if status := tracker.step():
            return ascent.result(status)
        if tracker.stalled(_PATIENCE):
            return ascent.result("stalled", f"no progress in {_PATIENCE} iterations")
        if serious := reached >= value + _SERIOUS * predicted:
            centre, value, size.noisy = trial, reached, False
        size.update(serious, loops, predicted, tracker.objective - tracker.bound, tracker.gap)
        planes.add(piece)
        ascent.state["al-bundle.t"] = size.t
    return ascent.result("iteration_limit")


def _supplied(dual: RoutingDual, options: AlBundle, u: Floats) -> tuple[float, Pieces, float]:
    """The user's routing at these prices, and by how much it may cost more than the cheapest."""
    assert options.oracle is not None
    prices = dual.prices(u)
    flow, error = options.oracle(prices.copy())
    flow = np.asarray(flow, dtype=float)
    if flow.shape != prices.shape or not (error >= 0 and dual.routing.routes_demand(flow)):
        raise InputError(
            "the oracle must return link flows that route the demand, and an error from 0"
        )
    flows = sparse.csr_array(flow[None])
    return float(prices @ flow), dual.pieces_of(flows, flows), float(error)
