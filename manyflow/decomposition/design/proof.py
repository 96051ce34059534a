"""The whole integer program on HiGHS, whose cuts lift the bound where commodities are few."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.design.guidance import Guidance
from manyflow.decomposition.design.incumbents import Incumbents
from manyflow.decomposition.design.neighbourhoods import solve_part
from manyflow.program.fixed_charge import FixedCharge
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Outcome, Request


def prove(
    design: FixedCharge,
    guide: Guidance,
    incumbents: Incumbents,
    tracker: Tracker,
    gives_up: Callable[[float], bool],
) -> Outcome:
    """Less the links that the relaxation has decided. `gives_up` sees each of its bounds."""
    incumbent, known = next(iter(incumbents.kept), None), incumbents.best
    lower, upper = guide.fixings(design, known)
    if incumbent is not None:
        lower, upper = np.minimum(lower, incumbent.y), np.maximum(upper, incumbent.y)
    usable = (design.bound > 0) & (upper > 0)

    def watch(best: Outcome) -> bool:
        if best.x is not None and best.objective < incumbents.best:
            incumbents.offer(best.x[: len(lower)])
        tracker.raise_bound(min(best.bound, known))
        return gives_up(best.bound)

    def better(objective: float) -> Floats | None:
        best = next(iter(incumbents.kept), None)
        if best is None or best.x[~usable].any():
            return None
        improves = best.value < objective - 1e-9 * abs(best.value)
        return np.r_[best.y, best.x[usable]] if improves else None

    request = Request(0.99 * tracker.settings.gap, tracker.remaining, 1, watch=watch, better=better)
    outcome = solve_part(replace(design, lower=lower, upper=upper), usable, incumbent, request)
    watch(outcome)
    return outcome
