"""The proximal bundle method, for any `Dual`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from manyflow.arrays import Floats, layers
from manyflow.decomposition.lagrangian.dual import RAY, Ascent, Dual, Pieces
from manyflow.decomposition.lagrangian.master import QuadraticMaster, Step
from manyflow.decomposition.lagrangian.planes import CuttingPlanes
from manyflow.decomposition.lagrangian.proximity import Proximity
from manyflow.decomposition.lagrangian.restricted import Restricted
from manyflow.decomposition.relaxations.subgradient import Iterate
from manyflow.runs.result import Result
from manyflow.solvers.base import Request

if TYPE_CHECKING:
    from manyflow.decomposition.lagrangian.methods import Bundle

_SERIOUS = 0.1
_PATIENCE = 200


class ProximalBundle:
    """Maximise the model, less |u - centre| ** 2 / 2t. Move the centre if the dual rose enough."""

    def __init__(self, ascent: Ascent, options: Bundle, recovers: bool = True) -> None:
        self.ascent, self.options, self.dual = ascent, options, ascent.dual
        dual = self.dual
        self.centre = dual.start
        self.value, pieces = self.oracle(self.centre)
        self.model = CuttingPlanes(pieces, 1 if options.aggregated else dual.components)
        if (recalled := ascent.recalled) is not None:
            self.model.add(_completed(recalled, dual) if options.aggregated else recalled)
        ascent.bundle = lambda: self.model.pieces
        self.recovery = _Recovery(ascent, self.model, self.oracle)
        self.recovers = recovers

        # The first step should gain about a tenth of the dual's size.
        points, inside = pieces.owner != RAY, self.centre > dual.lower
        slope = dual.linear + points @ pieces.slope
        rising = np.where(inside, slope, np.maximum(slope, 0))
        self.gain = 0.1 * float(np.abs(pieces.at(self.centre)[points]).sum() or 1.0)
        t = options.t or self.gain / float(rising @ rising or 1.0)
        self.proximity = Proximity(t, options.strategy)
        self.generated = inside | (rising > 0) | (not options.generate)
        """The multipliers that the master may move. The others stay at zero."""

    def oracle(self, u: Floats) -> tuple[float, Pieces]:
        value, pieces = self.ascent.evaluate(u)
        return value, pieces.summed() if self.options.aggregated else pieces

    def run(self) -> Result:
        ascent, tracker = self.ascent, self.ascent.tracker
        for _ in range(self.options.max_iterations):
            converged = self.iterate()
            if status := tracker.step():
                return ascent.result(status)
            if (converged and self.recovery.exhausted) or tracker.stalled(_PATIENCE):
                return ascent.result("stalled", "the dual has converged, but no solution meets it")
        return ascent.result("iteration_limit")

    def iterates(self) -> Iterator[Iterate]:
        """For a bound alone: the best value after each iteration, until the dual has converged."""
        while not (self.iterate() or self.ascent.tracker.stalled(_PATIENCE)):
            yield Iterate(self.ascent.tracker.bound, self.ascent.best, np.zeros(0))

    def iterate(self) -> bool:
        """Returns whether the dual has converged."""
        dual, model, options = self.dual, self.model, self.options
        h, weights = self.propose()
        trial = np.maximum(self.centre + h, dual.lower)
        promise = dual.constant + float(dual.linear @ trial) + model.at(trial) - self.value
        size = abs(self.value) if 0 < abs(self.value) < np.inf else self.gain
        primal, breach = weights @ model.pieces.primal, dual.linear + weights @ model.pieces.slope
        joining = ~self.generated & (breach > 0)
        self.generated |= joining

        # Opposite rays can have any weights, so a combination with rays is left to the recovery.
        feasible = RAY not in model.pieces.owner and self.ascent.offer(primal)
        reached, pieces = self.oracle(trial)
        model.prune(weights, options.patience, options.size or None)
        model.add(pieces)
        if not feasible and self.recovers:
            self.recovery.attempt(self.centre, primal, promise / size)
        if np.isinf(self.value):  # No centre yet: rays are closing in on the dual's domain.
            self.centre, self.value = trial, reached
            return False

        t = self.proximity.t
        norm = float(h @ h) / t**2
        error = max(promise - t * norm, 0.0)
        ratio = (reached - self.value) / promise if promise > 0 else 0.0
        serious = ratio >= _SERIOUS
        if np.isfinite(reached):
            self.proximity.update(serious, ratio, self.error_of(pieces), norm, error, size)
        if serious:
            self.centre, self.value = trial, reached
            inside = trial > dual.lower + 1e-9 * np.abs(h).max()
            self.generated = inside | (breach >= 0) | (not options.generate)
        self.gain = max(promise, 1e-9 * size)
        enough = (1e-3 if self.recovers else 0.1) * self.ascent.tracker.settings.gap * size
        return not joining.any() and self.proximity.measure(norm, error) <= enough

    def propose(self) -> Step:
        model, dual, centre, tracker = self.model, self.dual, self.centre, self.ascent.tracker
        curvature = np.full(len(centre), 1 / self.proximity.t)
        bounds = (dual.lower - centre, np.where(self.generated, np.inf, 0))
        master = QuadraticMaster(
            model.pieces, model.components, centre, dual.linear, curvature, *bounds
        )
        tracker.master = master.block
        return master.solve(tracker.settings.solver, self.gain, self.options.shortcuts)

    def error_of(self, pieces: Pieces) -> float:
        """How far the new pieces lie above the dual at the centre."""
        height = pieces.at(self.centre)[pieces.owner != RAY].sum() + self.dual.linear @ self.centre
        return float(self.dual.constant + height - self.value)


def _completed(recalled: Pieces, dual: Dual) -> Pieces:
    """Pieces of single components as pieces of their sum: the first of each, the second, and so
    on, with a fresh piece for any component that has run out."""
    sums, fresh = [recalled.take(np.zeros(0, int))], dual.evaluate(dual.start)[1]
    for layer in layers(recalled.owner):
        others = fresh.take(~np.isin(fresh.owner, [RAY, *recalled.owner[layer]]))
        sums.append(Pieces.join([recalled.take(layer), others]).summed())
    return Pieces.join(sums)


class _Recovery:
    """The master's combination meets the dualised rows only in the limit. Near the end, a linear
    program finds one that meets them exactly, or prices that lead to the pieces that it lacks."""

    def __init__(
        self, ascent: Ascent, model: CuttingPlanes, oracle: Callable[[Floats], tuple[float, Pieces]]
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
        penalty = 100 * np.abs(centre).max(initial=0)
        master = Restricted(ascent.dual, model.pieces.take(lowest), "highs", penalty)
        master.add(model.pieces.take(np.delete(np.arange(len(model.pieces.owner)), lowest)))
        before = tracker.objective
        best = master.solve(Request(time_limit=tracker.remaining))
        if best is not None and not ascent.offer(best.primal) and best.broken.any():
            ascent.check_feasible(best.u, best.primal)
            model.add(self._oracle(best.u)[1])
        self._fruitless = 0 if tracker.objective < before else self._fruitless + 1
