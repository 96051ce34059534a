"""A local optimum of a leader's continuous variables, by SciPy's L-BFGS-B or, with rows, SLSQP."""

import math
from contextlib import suppress

import numpy as np
from scipy import optimize, sparse

from manyflow.arrays import Floats
from manyflow.decomposition.bilevel.equilibria import Equilibria, Response

_FIRST_STEP = 0.1  # Of a variable's size.
_CALM_STEPS, _IDLE_STEPS = 3, 10
_MOST_RESTARTS, _MOST_ITERATIONS = 5, 1000


class _Ended(Exception):
    pass


class Descent:
    """Within a box. The optimiser sees each free variable in units of its size.

    The objective has a kink wherever a path comes into use, at which a line search may fail. So the
    optimiser is started again for as long as that gains.
    """

    def __init__(
        self, equilibria: Equilibria, lower: Floats, upper: Floats, resolution: float
    ) -> None:
        self._equilibria, self._resolution = equilibria, resolution
        self._lower, self._upper, self._free = lower, upper, np.flatnonzero(lower < upper)

    def run(self, first: Response) -> Response:
        """Returns the best feasible response that it has met or, without any, the first."""
        self._first = self._best = self._latest = first
        for _ in range(_MOST_RESTARTS if len(self._free) else 0):
            before = self._merit(self._best)
            with suppress(_Ended):
                self._minimise(self._best)
            gain = before - self._merit(self._best)
            if self._equilibria.tracker.status or not gain > self._resolution * self._gained:
                break
        return self._best

    @staticmethod
    def _merit(response: Response) -> float:
        return response.objective if response.is_feasible else math.inf

    @property
    def _gained(self) -> float:
        return abs(self._first.objective - self._best.objective)

    def _minimise(self, start: Response) -> None:
        free, program = self._free, start.form.leader.program
        self._size = size = _sizes(start, self._lower, self._upper)[free]
        slopes = start.gradients[:, free] * size
        end = np.where(slopes[-1] > 0, self._lower[free], self._upper[free])
        slopes[-1] *= (start.decision[free] != end) | (program.row_count > 0)
        steepest = np.abs(slopes).max(axis=1)
        self._units = np.where(steepest > 0, steepest, 1.0)
        self._units[-1] /= _FIRST_STEP
        self._latest, self._iterates = start, [(start.decision[free] / size, start.objective)]
        self._seen = self._iterates[0][0]
        bounds = optimize.Bounds(self._lower[free] / size, self._upper[free] / size)
        options = {"maxiter": _MOST_ITERATIONS, "ftol": 1e-12}
        if program.row_count:
            sides = program.row_lower / self._units[:-1], program.row_upper / self._units[:-1]
            rows = [
                optimize.NonlinearConstraint(
                    lambda x, own=own: self._values(x)[own],
                    *(side[own] for side in sides),
                    jac=lambda x, own=own: self._gradients(x)[own],
                )
                for own in map(np.flatnonzero, (sides[0] == sides[1], sides[0] < sides[1]))
                if len(own)
            ]
            method = {"method": "SLSQP", "constraints": rows, "options": options}
        else:
            method = {"method": "L-BFGS-B", "options": options | {"gtol": 1e-9, "maxcor": 20}}
        optimize.minimize(
            lambda x: self._values(x)[-1] - start.objective / self._units[-1],
            self._seen,
            jac=lambda x: self._gradients(x)[-1],
            bounds=bounds,
            callback=self._iterated,
            **method,
        )

    def _respond(self, x: Floats) -> Response | None:
        if not np.array_equal(x, self._seen):
            decision = self._first.decision.copy()
            decision[self._free] = x * self._size
            response = self._equilibria.at(decision.clip(self._lower, self._upper))
            if self._equilibria.tracker.limit_reached:
                raise _Ended
            if response is None:
                return None
            self._seen, self._latest = x.copy(), response
            self._best = min(self._best, response, key=self._merit)
        return self._latest

    def _values(self, x: Floats) -> Floats:
        """Where there is no equilibrium they are worse than the last, so that the step shrinks."""
        if (response := self._respond(x)) is not None:
            return response.values / self._units
        values = self._latest.values / self._units
        values[-1] += abs(self._gradients(self._seen)[-1] @ (x - self._seen)) + _FIRST_STEP
        return values

    def _gradients(self, x: Floats) -> Floats:
        """Row by row in memory, since SciPy's SLSQP misreads a gradient that has strides."""
        response = self._respond(x) or self._latest
        scaled = response.gradients[:, self._free] * self._size / self._units[:, None]
        return np.ascontiguousarray(scaled)

    def _iterated(self, x: Floats) -> None:
        """It ends when a few steps have moved next to nothing, or many have gained that."""
        iterates, resolution = self._iterates, self._resolution
        iterates.append((x.copy(), self._latest.objective))
        if self._equilibria.tracker.step():
            raise _Ended
        if not self._latest.is_feasible:
            return
        if (
            len(iterates) > _CALM_STEPS
            and np.abs(x - iterates[-1 - _CALM_STEPS][0]).max() < resolution
        ):
            raise _Ended
        if len(iterates) > _IDLE_STEPS:
            gain = abs(iterates[-1 - _IDLE_STEPS][1] - self._latest.objective)
            if gain < resolution * self._gained:
                raise _Ended


def _sizes(response: Response, lower: Floats, upper: Floats) -> Floats:
    """For each variable, about the change that doubles a price, a limit or a demand."""
    form, decision, basis = response.form, response.decision, response.result.basis
    assert basis is not None
    routing, loads = basis.routing, response.point[: form.count]
    price, usual = np.abs(routing.costs.marginal(loads)), loads @ loads / loads.sum()
    slopes = form.price_slopes(
        form.point(np.minimum(loads.clip(usual / 2), 0.9 * routing.costs.pole), decision)
    )
    moved = [(slopes, np.maximum(price, price @ loads / loads.sum()))]
    if form.names:
        slopes = form.limit_slopes(decision)
        moved.append((slopes, np.full(slopes.shape[0], loads.max())))
    if len(form.pairs):
        amount = routing.demand.amount
        moved.append((form.demand.slopes(decision), np.sqrt(amount[form.pairs] * amount.mean())))
    relative = sparse.vstack([sparse.diags_array(1 / size) @ abs(own) for own, size in moved])
    with np.errstate(divide="ignore"):
        sizes = np.minimum(1 / relative.max(axis=0).toarray(), upper - lower)
    sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, np.maximum(np.abs(decision), 1))
    return np.maximum(sizes, np.minimum(np.abs(decision) / 4, upper - lower))
