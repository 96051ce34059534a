"""path-newton under any convex outer program.

Each round prices paths at the gradient of the augmented Lagrangian. The shifts then minimise it
over those paths, and the multipliers are updated whenever the flows have caught up.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.path_newton import certificate
from manyflow.decomposition.path_newton.merit import Bounds, Merit
from manyflow.decomposition.path_newton.outer_shifts import OuterShifts
from manyflow.decomposition.routing.carry import Carry
from manyflow.decomposition.routing.share import Share
from manyflow.graph.shortest_paths import NegativeCycleError
from manyflow.program.coupled import Coupled
from manyflow.program.obstacle import Cause, refusal
from manyflow.program.solution import Excess, Infeasible, Solution
from manyflow.search.result import Basis, Status
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker

_PATIENCE = 60
_MOST_CYCLIC_ROUNDS = 25
_DIVERGED = 1e15  # Of a column's size. Whether the model is unbounded is for a solver to say.
_MARGINS = 0.3  # Of the gap: what it may cost to aim inside the inequalities.


class State(NamedTuple):
    """All that a later solve takes over, besides the paths."""

    free: Floats
    row_prices: Floats
    row_penalties: Floats

    @classmethod
    def of(cls, memory: Mapping[str, Floats], like: Self) -> Self | None:
        """That of an earlier run, if its program had the same shape."""
        fits = all(k in memory and len(memory[k]) == len(v) for k, v in like._asdict().items())
        return cls(*(memory[name] for name in cls._fields)) if fits else None


class OuterEngine:
    """It keeps its paths and prices from one call of `converge` to the next."""

    def __init__(self, coupled: Coupled, tracker: Tracker, coupled_step: bool = True) -> None:
        self.coupled, self.merit = coupled, Merit(coupled)
        self.share = Share(coupled.paths, tracker.threaded, Team())
        self.bounds = coupled.rest.lower[coupled.free], coupled.rest.upper[coupled.free]
        """Of the free columns."""
        self._shifts, self._cyclic_rounds = OuterShifts(self.merit, coupled_step), 0
        self.earlier: State | None = None
        """That of the start, if it fits."""
        self.tangent = -np.inf, np.zeros(len(coupled.free))
        """The last round's bound, and the free columns' reduced costs that go with it."""
        self.conflict: certificate.Conflict | None = None
        self._start(tracker)

    def _start(self, tracker: Tracker) -> None:
        """Take over an earlier run's paths, and give each pair without one its shortest."""
        share, merit, routing = self.share, self.merit, self.coupled.paths
        if (carry := Carry.of(tracker.earlier(), routing)) is not None:
            share.paths = carry.paths(share.demand)
            if trees := carry.trees(share.demand):
                share.oracle.plant(*trees)
        if not np.diff(share.paths.first_path).all():
            if np.isinf(share.search(self._first_prices())):
                raise Infeasible(routing.cut_off(share.cut_off()))
            share.extend()
        flow = self._load()
        merit.move_to(np.clip(self.coupled.derive(merit.z), *merit.box(self.bounds)), False)
        if (z := certificate.completed(merit, self.bounds)) is not None:
            merit.move_to(z)
        merit.size_up(flow)
        if carry is not None and (state := State.of(carry.start.memory, self.state())):
            self._resume(state)
            self.earlier = state
        self._shifts.equilibrate(self.share.paths, self.bounds, tracker)

    def _first_prices(self) -> Floats:
        """Those of the objective. If that ignores the flows, every row counts alike."""
        merit, ties = self.merit, self.coupled.ties
        of_rows = (merit.rows.signs @ merit.expansion.jacobian).sum(axis=0)
        for price in (ties @ merit.gradient, ties @ of_rows):
            if (price > 0).any():
                return np.maximum(price, 0)
        return np.ones(ties.shape[0])

    def state(self) -> State:
        rows = self.merit.rows
        return State(self.merit.z[self.coupled.free], self.merit.prices, rows.penalty)

    def point(self) -> Solution:
        """The present flows and columns, which need not be feasible."""
        paths, merit = self.share.paths, self.merit
        paths = paths._replace(flow=paths.flow.copy())
        return Solution(
            self.share.flows(), paths, multipliers=merit.gradient, values=merit.z.copy()
        )

    def _resume(self, state: State) -> None:
        z = self.merit.z.copy()
        z[self.coupled.free] = np.clip(state.free, *self.bounds)
        self.merit.rows.resume(state.row_prices, state.row_penalties)
        self.merit.move_to(z)

    def basis(self) -> Basis:
        routing = replace(self.coupled.paths, reductions=())
        return Basis(routing, self.share.paths, self.share.oracle.trees)

    def restrict(self, bounds: Bounds, state: State, tracker: Tracker) -> None:
        """Go on from the present paths and an earlier state, within other bounds."""
        self.bounds = bounds
        self._resume(state)
        self._price()
        self.share.extend()
        self._shifts.equilibrate(self.share.paths, self.bounds, tracker)

    def converge(self, tracker: Tracker, rounds: int) -> Status:
        """The best solution gets the duals that gave the best bound."""
        merit, share, best_bound = self.merit, self.share, -np.inf
        for _ in range(rounds):
            flow = self._load()
            price, least = self._price()
            excess = Excess(float(price @ flow), least)
            response = merit.columns.response()
            bound = least + certificate.lagrangian(merit, response, self.bounds)
            bound = -np.inf if self._cyclic_rounds else bound
            self.tangent = bound, merit.rest_gradient[self.coupled.free]
            tracker.raise_bound(bound)
            if bound >= best_bound:
                best_bound, duals, prices = (
                    bound,
                    -(merit.prices @ merit.rows.signs),
                    merit.gradient,
                )
            feasible = self._offer(tracker, Solution(flow, share.paths, excess))
            tracker.solution = replace(tracker.solution, row_duals=duals, multipliers=prices)
            if status := tracker.step():
                return status
            diverged = (np.abs(merit.z) > _DIVERGED * merit.sizes.columns).any()
            if diverged or tracker.stalled(_PATIENCE):
                return "stalled"
            # Larger penalties slow the shifts down, so they wait until the flows have caught up.
            mismatch = merit.columns.mismatch(response) + float(merit.prices @ np.abs(merit.excess))
            size = np.abs(price) @ flow
            caught_up = excess.paid - least <= np.clip(mismatch, 1e-14 * size, 0.3 * size)
            if caught_up or self._cyclic_rounds:
                if not feasible and tracker.objective == np.inf:
                    self.conflict = certificate.conflict(merit, self.bounds, share.least)
                    if self.conflict is not None:
                        return "infeasible"
                self._tighten(response, tracker.settings.gap)
            self._shifts.keep_off_apexes(self.bounds, tracker)
            share.extend()
            self._shifts.equilibrate(self.share.paths, self.bounds, tracker)
        return "iteration_limit"

    def _tighten(self, response: Floats, gap: float) -> None:
        merit = self.merit
        merit.columns.tighten(response)
        objective = merit.expansion.objective + self.coupled.costs.value(response).sum()
        merit.rows.update(merit.excess, _MARGINS * gap * abs(objective))
        merit.reprice()

    def _load(self) -> Floats:
        flow, free = self.share.flows(), self.coupled.free
        z = flow @ self.coupled.ties
        z[free] = self.merit.z[free]
        self.merit.move_to(z)
        return flow

    def _price(self) -> tuple[Floats, float]:
        """The link prices, and the cost of shortest paths. A passing negative cycle costs zero."""
        price = self.coupled.ties @ self.merit.gradient
        try:
            least, self._cyclic_rounds = self.share.search(price), 0
        except NegativeCycleError:
            self._cyclic_rounds += 1
            if self._cyclic_rounds > _MOST_CYCLIC_ROUNDS:
                fault = "the model rewards some {} so much that it would go round in circles"
                raise refusal(Cause.STRUCTURE, "flow", fault) from None
            price = np.maximum(price, 0)
            least = self.share.search(price)
        return price, least

    def _offer(self, tracker: Tracker, found: Solution) -> bool:
        """Offer the point, and what it can be completed to. Returns whether any is feasible."""
        merit, feasible = self.merit, False
        completed = certificate.completed(merit, self.bounds)
        points = [merit.z] if completed is None else [merit.z, completed]
        derived = self.coupled.derive(certificate.without_noise(merit, points[-1]))
        for z in (*points, derived):
            if (objective := certificate.objective_if_feasible(merit, z)) is not None:
                tracker.offer(objective, replace(found, values=z))
                feasible = True
        return feasible
