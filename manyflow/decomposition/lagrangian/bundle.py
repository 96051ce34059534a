"""The proximal bundle method, for any `Dual`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.lagrangian.dual import RAY, Ascent, Pieces
from manyflow.decomposition.lagrangian.master import QuadraticMaster
from manyflow.decomposition.lagrangian.proximity import Proximity
from manyflow.decomposition.lagrangian.restricted import Restricted
from manyflow.decomposition.result import Result
from manyflow.solvers.base import Request

if TYPE_CHECKING:
    from manyflow.decomposition.lagrangian.methods import Bundle

_SERIOUS = 0.1
_PATIENCE = 200


class Model:
    """The cutting-plane model: pieces, and for how long each has had no weight."""

    def __init__(self, pieces: Pieces, components: int) -> None:
        self.pieces, self.components = pieces, components
        self._idle = np.zeros(len(pieces.owner), int)

    def at(self, u: Floats) -> float:
        return float(self.pieces.at(u)[self.pieces.lowest(u, self.components)].sum())

    def add(self, pieces: Pieces) -> None:
        new = pieces.take(pieces.new_beside(self.pieces))
        self.pieces = Pieces.join([self.pieces, new])
        self._idle = np.r_[self._idle, np.zeros(len(new.owner), int)]

    def prune(self, weights: Floats, patience: int, most: int | None = None) -> None:
        """Drop idle pieces, and make room for one more within `most` for each component.

        Where pieces with weight must go, their combination takes their place. That leaves the
        master's solution as it is, which is all that convergence needs.
        """
        owner, used = self.pieces.owner, weights > 1e-7
        self._idle = np.where(used | (owner == RAY), 0, self._idle + 1)
        keep = self._idle <= patience
        folded = self.pieces.take(np.zeros(0, int))
        if most is not None:
            order = np.lexsort((self._idle, -weights * used, owner))
            rank = np.empty(len(owner), int)
            rank[order] = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
            crowded = np.unique(owner[used & (rank >= most - 1) & (owner != RAY)])
            fold = np.isin(owner, crowded) & (rank >= most - 2)
            keep &= ~fold & ((rank < most - 1) | (owner == RAY))
            into = np.searchsorted(crowded, owner[fold])
            shares = weights[fold] / np.bincount(into, weights[fold])[into]
            folded = self.pieces.take(fold).combined(into, shares, crowded)
        self.pieces = Pieces.join([self.pieces.take(keep), folded])
        self._idle = np.r_[self._idle[keep], np.zeros(len(folded.owner), int)]


def run(ascent: Ascent, options: Bundle) -> Result:
    dual, tracker = ascent.dual, ascent.tracker
    aggregated, solver = options.aggregated, tracker.settings.solver

    def oracle(u: Floats) -> tuple[float, Pieces]:
        value, pieces = ascent.evaluate(u)
        return value, pieces.summed() if aggregated else pieces

    centre = dual.start
    value, pieces = oracle(centre)
    model = Model(pieces, 1 if aggregated else dual.components)
    ascending = dual.linear + (pieces.owner != RAY) @ pieces.slope
    rising = np.where(centre > dual.lower, ascending, np.maximum(ascending, 0))
    gain = 0.1 * (np.abs(pieces.at(centre)[pieces.owner != RAY]).sum() or 1.0)
    proximity = Proximity(options.t or gain / (rising @ rising or 1.0), options.strategy)
    generated = (centre > dual.lower) | (rising > 0) | (not options.generate)
    recovery = _Recovery(ascent, model, oracle)

    for _ in range(options.max_iterations):
        curvature, upper = np.full(len(centre), 1 / proximity.t), np.where(generated, np.inf, 0)
        master = QuadraticMaster(
            model.pieces,
            model.components,
            centre,
            dual.linear,
            curvature,
            dual.lower - centre,
            upper,
        )
        tracker.master = master.block
        h, weights = master.solve(solver, gain) if options.shortcuts else master.solve_block(solver)
        trial, primal = np.maximum(centre + h, dual.lower), weights @ model.pieces.primal
        ascending = dual.linear + weights @ model.pieces.slope
        promise = dual.constant + dual.linear @ trial + model.at(trial) - value
        # Multiplier generation: one joins the master when the combination breaks its row.
        joining = ~generated & (ascending > 0)
        generated |= joining

        reached, pieces = oracle(trial)
        feasible = ascent.offer(primal)
        model.prune(weights, options.patience, options.size or None)
        model.add(pieces)
        size = abs(value) if np.isfinite(value) and value else gain
        if not feasible:
            recovery.attempt(centre, primal, promise / size)
        if status := tracker.step():
            return ascent.result(status)
        if np.isinf(value):  # No centre yet: rays have been closing in on the dual's domain.
            centre, value = trial, reached
            continue

        norm = h @ h / proximity.t**2
        error = max(promise - proximity.t * norm, 0)
        converged = (
            not joining.any()
            and proximity.measure(norm, error) <= 1e-3 * tracker.settings.gap * size
        )
        if (converged and recovery.exhausted) or tracker.stalled(_PATIENCE):
            return ascent.result(
                "stalled", "the dual has converged, but no solution found meets it"
            )
        serious = reached - value >= _SERIOUS * promise > 0
        if np.isfinite(reached):
            new_error = (
                dual.constant
                + dual.linear @ centre
                + pieces.at(centre)[pieces.owner != RAY].sum()
                - value
            )
            ratio = (reached - value) / promise if promise > 0 else 0.0
            proximity.update(serious, ratio, new_error, norm, error, size)
        if serious:
            centre, value = trial, reached
            if options.generate:
                generated = (
                    (centre > dual.lower + 1e-9 * np.abs(h).max()) | (ascending >= 0) | joining
                )
        gain = max(promise, 1e-9 * size)
    return ascent.result("iteration_limit")


class _Recovery:
    """The master's combination meets the dualised rows only in the limit. Near the end, a linear
    program finds one that meets them exactly, or prices that lead to the pieces that it lacks."""

    def __init__(
        self, ascent: Ascent, model: Model, oracle: Callable[[Floats], tuple[float, Pieces]]
    ) -> None:
        self._ascent, self._model, self._oracle = ascent, model, oracle
        self._calls, self._fruitless = 0, 0

    @property
    def exhausted(self) -> bool:
        return self._fruitless > 30 or not self._calls

    def attempt(self, centre: Floats, primal: Floats, promise: float) -> None:
        ascent, model, tracker = self._ascent, self._model, self._ascent.tracker
        self._calls += 1
        if self._calls % 10 == 0:
            ascent.check_feasible(centre, primal)
        if promise > 10 * tracker.settings.gap + 1e-12 and self._calls % 20:
            return
        lowest = model.pieces.lowest(centre, model.components)
        penalty = 100 * np.abs(centre).max(initial=0) or 1.0
        master = Restricted(ascent.dual, model.pieces.take(lowest), "highs", penalty)
        master.add(model.pieces.take(np.delete(np.arange(len(model.pieces.owner)), lowest)))
        before = tracker.objective
        best = master.solve(Request(time_limit=tracker.remaining))
        if best is not None and not ascent.offer(best.primal) and best.broken.any():
            ascent.check_feasible(best.u, best.primal)
            model.add(self._oracle(best.u)[1])
        self._fruitless = 0 if tracker.objective < before else self._fruitless + 1
