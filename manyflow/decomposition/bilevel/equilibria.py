"""The leader's objective and rows as functions of its decision alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.path_newton import engine
from manyflow.decomposition.path_newton.adjoint import Adjoint
from manyflow.errors import SolverError
from manyflow.program.solution import Solution
from manyflow.program.stackelberg import Stackelberg
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.tolerances import AUDIT

EXACT, NEARLY_EXACT = 1e-11, 1e-8
"""The gap to which an equilibrium is solved, and that at which one that stalls is accepted."""
_MOST_ROUNDS = 500


@dataclass(frozen=True, eq=False)
class Response:
    """The equilibrium at a decision."""

    form: Stackelberg
    decision: Floats
    result: Result

    @cached_property
    def point(self) -> Floats:
        assert self.result.basis is not None and self.result.flow is not None
        return self.form.point(self.result.basis.routing.loads(self.result.flow), self.decision)

    @cached_property
    def values(self) -> Floats:
        """Of the leader's rows, and then of its objective."""
        objective, rows = self.form.leader.program.evaluate(self.point)
        return np.r_[rows, objective]

    @property
    def objective(self) -> float:
        return float(self.values[-1])

    @property
    def swing(self) -> float:
        """About what the objective changes by, if each load changes by its own size."""
        program = self.form.leader.program
        slopes = program.reduced_costs(self.point, np.zeros(program.row_count))
        return float(np.abs(slopes * self.point)[: self.form.count].sum())

    @cached_property
    def is_feasible(self) -> bool:
        return self.form.leader_violation(self.point) <= AUDIT / 2

    @cached_property
    def gradients(self) -> Floats:
        """Of the `values`, with one adjoint solve for each that depends on the flows."""
        form, decision = self.form, self.decision
        partial = form.leader.program.jacobian(self.point)
        on_flows, total = partial[:, : form.count], partial[:, form.count :].toarray()
        adjoint, prices = Adjoint(self.result), form.price_slopes(self.point)
        limits = form.limit_slopes(decision) if form.names else None
        demand = form.demand.slopes(decision) if len(form.pairs) else None
        for row in np.flatnonzero(np.diff(on_flows.indptr)):
            found = adjoint(on_flows[[row]].toarray()[0], with_demand=demand is not None)
            total[row] += found.price[: form.count] @ prices
            if limits is not None:
                total[row] += found.limit @ limits
            if demand is not None:
                total[row] += found.demand[form.pairs] @ demand
        return np.nan_to_num(total)


class Equilibria:
    """Solves for one decision after another, each from the last, and offers the best."""

    def __init__(self, form: Stackelberg, tracker: Tracker) -> None:
        self.form, self.tracker = form, tracker
        self.best: Response | None = None
        self.latest: Result | None = None
        self.has_none = False
        """Whether the last decision was shown to have no equilibrium."""

    def at(
        self, decision: Floats, is_enough: Callable[[Response], bool] | None = None
    ) -> Response | None:
        """None if there is no equilibrium, or none was found in the time.

        `is_enough` sees rough equilibria on the way, and may settle for one. That is not offered.
        """
        routing = self.form.at(decision)
        for gap in (*((2e-3, 1e-5, 1e-7) if is_enough else ()), EXACT):
            run = self.tracker.nested(gap, self.latest, outlasts=True)
            try:
                found = engine.run(routing, run, rounds=_MOST_ROUNDS)
            except SolverError:  # Some cost is undefined at this decision.
                self.has_none = True
                return None
            self.has_none = found.status == "infeasible"
            if found.gap is None or found.gap > max(gap, NEARLY_EXACT):
                return None
            self.latest, response = found, Response(self.form, decision.copy(), found)
            if gap > EXACT and is_enough and is_enough(response):
                return response
        is_better = response.objective < (self.best.objective if self.best else math.inf)
        if is_better and response.is_feasible:
            self.best = response
            self.tracker.offer(response.objective, Solution())
        return response
