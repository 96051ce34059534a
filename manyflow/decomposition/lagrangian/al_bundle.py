"""Kiwiel's alternating linearization bundle method, written for the dual as a maximum.

The dual is Phi + Pi: the links' conjugates and the shortest paths. The proximal step on their sum
is hard, so two easier ones take turns. The first has a cutting-plane model of Pi and a
linearisation of Phi, whose slope is -z. The second has Phi itself and the combination x of the
planes that the first chose.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.decomposition.lagrangian.dual import Ascent, Pieces, SmoothDual
from manyflow.decomposition.lagrangian.master import QuadraticMaster
from manyflow.decomposition.lagrangian.masters import Masters
from manyflow.decomposition.lagrangian.memory import resumed
from manyflow.decomposition.lagrangian.relaxation import Oracles, Relaxing, obstacle_to_routing_dual
from manyflow.decomposition.lagrangian.routing_dual import RoutingDual
from manyflow.decomposition.lagrangian.simplex_qp import SimplexQP
from manyflow.errors import InputError
from manyflow.plugins import Extend, Method, later_option
from manyflow.program.obstacle import Obstacle, refuse_if
from manyflow.program.outer_routing import routing_of
from manyflow.program.program import FlowProgram
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker

_SERIOUS, _LOOP = 0.1, 0.2  # The paper's kappa and kappa check.
_MOST_LOOPS, _MOST_ATTENUATIONS = 30, 25
_IDLE, _PATIENCE = 20, 1000

Route = Callable[[Floats], tuple[ArrayLike, float]]
InexactOracle = Callable[[Floats], tuple[float, Pieces, float]]
"""From multipliers to a value of Pi, its piece, and by how much the value may be too high."""


@dataclass(frozen=True, eq=False)
class AlBundle(Method):
    """Kiwiel's alternating linearization bundle method, for a separable term plus an oracle.

    Parameters
    ----------
    t : float
        The first stepsize.
    oracle : function, optional
        Your own shortest paths for a problem, exact or not, as the manual's page on Lagrangian
        methods describes.
    dualise : constraints or their names, optional
        The linear rows that get prices. By default those that span Pyomo blocks, and those on link
        flows.
    oracles : list of pairs, optional
        A block or its variables, with a function from their costs to a minimiser, which then solves
        that block.
    shortcuts : bool
        If false, every oracle and master is solved as its Pyomo block.
    extend : function, optional
        Gets the master, a Pyomo block, once before the run.
    max_iterations : int
        The most iterations.
    separators, heuristics : functions, optional
        Your own cuts and solutions: see `Method`.

    Examples
    --------
    >>> mf.solve(mf.read("braess"), mf.AlBundle(), gap=1e-4).status
    'optimal'
    """

    t: float = 1.0
    oracle: Route | None = None
    shortcuts: bool = True
    max_iterations: int = 50_000
    dualise: object = later_option(None)
    oracles: Oracles = later_option(())
    extend: Extend | None = later_option(None)

    name = "al-bundle"
    alternatives = "bundle, benders or monolith"
    calls_blas = True

    @property
    def _relaxing(self) -> Relaxing:
        return Relaxing("aggregated", True, self.dualise, self.oracles, self.shortcuts)

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        return self._relaxing.obstacle_to_smooth_dual(program)

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        if not self.t > 0:
            raise InputError("al-bundle: t must be positive")
        if self.oracle is not None and program.separable is None:
            raise InputError(
                "an oracle gives no commodity flows, so it is for a problem, not a model"
            )
        if self.oracle is None:
            dual = self._relaxing.smooth_dual(program, tracker)
            return _run(resumed(dual, tracker), lambda u: (*dual.oracle_pieces(u), 0.0), self)
        refuse_if(obstacle_to_routing_dual(program))
        if routing_of(program).demand.allowed is not None:
            raise InputError("an oracle gives no paths, so it is not for allowed paths")
        routing = self._relaxing.routing_dual(program, tracker)
        return _run(resumed(routing, tracker), partial(_supplied, routing, self.oracle), self)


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


class _Aggregate(NamedTuple):
    """The linearisation cost + slope @ u of Pi's model at the first subproblem's solution."""

    cost: float
    slope: Floats
    solution: Floats | None = None
    """Given only where an extension restricts it."""


class _Planes:
    """The cutting planes of Pi, and the first subproblem over them."""

    def __init__(self, piece: Pieces, masters: Masters, lower: Floats) -> None:
        self._qp = SimplexQP(piece.slope.toarray()[0])
        self._masters = masters
        # The second subproblem keeps u within its bounds, unless the trial point is the first's.
        self._lower = lower if masters.is_extended else np.full(len(lower), -np.inf)
        self.cost, self._primal, self._idle = piece.cost, [piece.primal], np.zeros(1, int)

    def at(self, u: Floats) -> Floats:
        return self.cost + self._qp.products(u)

    def master(self, centre: Floats, t: float, z: Floats) -> QuadraticMaster:
        count, free = len(self.cost), np.full(len(z), np.inf)
        slopes, primal = sparse.csr_array(self._qp.slopes()), sparse.csr_array((count, 1))
        pieces = Pieces(np.zeros(count, int), self.cost, slopes, primal)
        return QuadraticMaster(
            pieces, 1, centre, -z, np.full(len(z), 1 / t), self._lower - centre, free
        )

    def combine(
        self, centre: Floats, heights: Floats, t: float, z: Floats, gain: float
    ) -> _Aggregate:
        """Solve the first subproblem. What an extension adds to the slope counts as Pi's."""
        if self._masters.is_plain:
            self._qp.solve(t, z, heights)
            self._masters.show(lambda: self.master(centre, t, z), gain)
        else:
            h, weights = self._masters.solve(self.master(centre, t, z), gain)
            self._qp.weights = np.where(weights > 1e-10, weights, 0)
            self._qp.weights /= self._qp.weights.sum()
            if self._masters.is_extended:
                u, slope = centre + h, z + h / t
                return _Aggregate(float(self.at(u).min() - slope @ u), slope, u)
        return _Aggregate(float(self._qp.weights @ self.cost), self._qp.combination())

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


def _run(ascent: Ascent[SmoothDual], inexact: InexactOracle, options: AlBundle) -> Result:
    dual, tracker = ascent.dual, ascent.tracker
    masters = Masters(dual, 1, tracker, options.shortcuts, options.extend)
    centre = masters.first_centre()

    def oracle(u: Floats, conjugates: float) -> tuple[float, Pieces]:
        paths, piece, error = inexact(u)
        ascent.note(u, conjugates + paths - error)
        return conjugates + paths, piece

    value, piece = oracle(centre, dual.conjugates(centre))
    planes, size = _Planes(piece, masters, dual.lower), Stepsize(options.t)
    if (recalled := ascent.recalled) is not None:
        for row in np.flatnonzero(recalled.owner == 0):
            planes.add(recalled.take(np.array([row])), ageing=False)
        size.t = float(ascent.earlier.get("al-bundle.t", size.t))
    ascent.bundle = planes.pieces
    z, predicted = dual.response(centre), abs(value) or dual.cost_size

    for iteration in range(options.max_iterations):
        heights, loops, attenuations = planes.at(centre), 0, 0
        while True:
            gain = max(predicted, 1e-9 * abs(value)) or dual.cost_size
            cost, x, admitted = planes.combine(centre, heights, size.t, z, gain)
            z = dual.proximal_response(centre, size.t, x, z)
            trial = np.maximum(centre + size.t * (x - z), dual.lower)
            predicted = (
                dual.constant + dual.values(z).sum() + cost + ((x - z) * trial).sum() - value
            )
            if predicted < size.t * ((x - z) ** 2).sum() / 2 - 1e-14 * abs(value):
                # The model lies below the centre's value, so the oracle erred there. Step further.
                size.t, size.noisy, attenuations = 10 * size.t, True, attenuations + 1
                if attenuations > _MOST_ATTENUATIONS:
                    ascent.offer(planes.primal())
                    return ascent.result(
                        tracker.step() or "stalled",
                        f"the oracle is too inexact for this gap{masters.caveat}",
                    )
                continue
            trial = trial if admitted is None else admitted
            conjugates = dual.conjugates(trial)
            if (
                loops == _MOST_LOOPS
                or masters.is_spent(predicted, value)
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
        if iteration % 50 == 49:
            ascent.check_feasible(centre, planes.primal())
        reached, piece = oracle(trial, conjugates)
        if status := tracker.step():
            return ascent.result(status)
        if tracker.stalled(patience := masters.patience(_PATIENCE, predicted, value)):
            return ascent.result("stalled", f"no progress in {patience} iterations{masters.caveat}")
        if serious := reached >= value + _SERIOUS * predicted:
            centre, value, size.noisy = trial, reached, False
        size.update(serious, loops, predicted, tracker.objective - tracker.bound, tracker.gap)
        planes.add(piece)
        ascent.state["al-bundle.t"] = size.t
    return ascent.result("iteration_limit")


def _supplied(dual: RoutingDual, route: Route, u: Floats) -> tuple[float, Pieces, float]:
    """The user's routing at these prices, and by how much it may cost more than the cheapest."""
    prices = dual.prices(u)
    flow, error = route(prices.copy())
    flow = np.asarray(flow, dtype=float)
    if flow.shape != prices.shape or not (error >= 0 and dual.routing.routes_demand(flow)):
        raise InputError(
            "the oracle must return link flows that route the demand, and an error from 0"
        )
    flows = sparse.csr_array(flow[None])
    return float(prices @ flow), dual.pieces_of(flows, flows), float(error)
