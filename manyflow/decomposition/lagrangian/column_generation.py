"""Column generation: the linear master prices the rows, and the blocks answer with pieces."""

import numpy as np

from manyflow.decomposition.lagrangian.dual import RAY, Ascent
from manyflow.decomposition.lagrangian.restricted import Restricted
from manyflow.decomposition.result import Result
from manyflow.solvers.base import Request


def run(ascent: Ascent, solver: str, max_iterations: int) -> Result:
    tracker = ascent.tracker
    _, pieces = ascent.evaluate(ascent.dual.start)
    master = Restricted(ascent.dual, pieces.take(pieces.owner != RAY), solver)
    master.add(pieces.take(pieces.owner == RAY))
    for _ in range(max_iterations):
        request = Request(time_limit=tracker.remaining, watch=lambda _: bool(tracker.status))
        if (best := master.solve(request)) is None:
            return ascent.result(tracker.status or "time_limit")
        _, pieces = ascent.evaluate(best.u)
        ascent.offer(best.primal)
        if status := tracker.step():
            return ascent.result(status)

        saving = best.lowest[pieces.owner] - pieces.at(best.u)
        wanted = saving > 3e-9 * master.cost_unit
        if best.broken and np.maximum(saving, 0).sum() <= 1e-3 * abs(best.lowest.sum()):
            # The paths have settled and rows are still broken, so the penalty is too low.
            ascent.check_feasible(best.u, best.primal)
            if master.penalty < 1e9 * master.first_penalty:
                master.stiffen()
            elif not wanted.any():
                return ascent.result("stalled", "no combination of the blocks meets the rows")
        elif not wanted.any():
            return ascent.result("stalled", "no block has a better piece to offer")
        master.add(pieces.take(wanted))
    return ascent.result("iteration_limit")
