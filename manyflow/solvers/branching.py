"""Branch and bound over Ipopt, for nonlinear programs with a few integer columns."""

import heapq
import math
import time
from dataclasses import replace
from itertools import count

import numpy as np

from manyflow.solvers.base import Outcome, Request, Solver, Termination
from manyflow.solvers.ipopt import Ipopt


class Branching(Solver):
    """Best bound first, and deepest first among equals, on the most fractional column.

    In a nonconvex program local optima stand in for bounds, and the result is `local`.
    """

    name = "ipopt"

    def _solve(self, request: Request) -> Outcome:
        program, deadline = self.program, time.perf_counter() + request.time_limit
        columns = np.flatnonzero(program.integer)
        relaxation = Ipopt(replace(program, integer=np.zeros_like(program.integer)))
        relaxation.nonconvex = self.nonconvex
        best, closed, order = Outcome("infeasible"), math.inf, count(0, -1)
        root = (np.ceil(program.lower[columns] - 1e-9), np.floor(program.upper[columns] + 1e-9))
        nodes = [(-math.inf, next(order), *root)]

        def so_far(status: Termination) -> Outcome:
            bound = min(closed, best.objective, *(node[0] for node in nodes[:1]))
            return Outcome(status, best.x, best.objective, bound if self.convex else -math.inf)

        def watch(_: Outcome) -> bool:
            return request.watch is not None and request.watch(so_far("interrupted"))

        while nodes and not best.objective - request.gap * abs(best.objective) <= nodes[0][0]:
            inherited, _, lower, upper = nodes[0]
            relaxation.set_bounds(columns, lower, upper)
            remaining = deadline - time.perf_counter()
            part = Request(request.gap / 4, remaining, start=request.start, watch=watch)
            outcome = relaxation.solve(part)
            if outcome.status in ("time_limit", "interrupted", "unbounded"):
                return so_far(outcome.status)
            heapq.heappop(nodes)
            if outcome.status == "infeasible":
                continue
            estimate = outcome.objective if outcome.status == "local" else outcome.bound
            bound, free = max(inherited, estimate), lower < upper
            if not free.any() or (outcome.x is None and not np.isfinite(upper - lower).all()):
                best, closed = min(best, outcome, key=lambda o: o.objective), min(closed, bound)
                continue
            values = (lower + upper) / 2 if outcome.x is None else outcome.x[columns]
            nearest = np.round(values)
            column = np.argmax(np.where(free, np.abs(values - nearest), -1))
            # Three ways, so that the nearest whole value is tried first and a dive ends fixed.
            value = nearest[column]
            below, above = (lower[column], value - 1), (value + 1, upper[column])
            for low, high in (below, above, (value, value)):
                if low <= high:
                    child = (lower.copy(), upper.copy())
                    child[0][column], child[1][column] = low, high
                    heapq.heappush(nodes, (bound, next(order), *child))
        if best.x is not None:
            return so_far("optimal" if self.convex else "local")
        if closed == math.inf:
            return Outcome("infeasible")
        return replace(so_far("stalled"), message="Ipopt found no feasible point")
