"""The root of the search: the knapsack relaxation, and rounds of cut-set inequalities."""

from dataclasses import replace

import numpy as np

from manyflow.decomposition.design.cutsets import with_cuts
from manyflow.decomposition.design.guidance import RelaxedDesign, consult
from manyflow.decomposition.design.node_bounds import CompiledVolume, VolumeState
from manyflow.decomposition.relaxations import bounds
from manyflow.decomposition.relaxations.knapsack import Knapsack
from manyflow.decomposition.relaxations.subgradient import volume
from manyflow.program.fixed_charge import FixedCharge
from manyflow.search.tracker import Tracker

_ROUNDS, _STEPS = 10, 1500
_WORTHWHILE = 2e-4  # The least rise of the bound for which another round follows.


def solve_root(design: FixedCharge, tracker: Tracker) -> tuple[FixedCharge, RelaxedDesign]:
    """The design with the cuts that have a price, and what its relaxation says."""
    oracle = Knapsack(design)
    bounds.recall(oracle, tracker, "knapsack")
    for iteration, best in enumerate(volume(oracle, oracle.start)):
        bounds.raise_bound(best.value, design, tracker)
        if (iteration % 100 == 99 and tracker.step()) or tracker.seconds > 2 * tracker.remaining:
            break
    bounds.remember(best.u, tracker, "knapsack")

    relaxed, u, y, bound = design, best.u, best.primal, best.value
    for _ in range(_ROUNDS):
        if tracker.status or tracker.seconds > tracker.remaining / 4:
            break
        if (cut := with_cuts(relaxed, y)) is relaxed:
            break
        start = VolumeState(np.r_[u, np.zeros(len(cut.side.limit) - len(relaxed.side.limit))])
        found = CompiledVolume(cut).solve(
            design.lower, design.upper, start, np.inf, _STEPS, patient=True
        )
        if found.bound <= bound:
            break
        prices = found.ascent.u[len(best.u) :]
        kept = np.r_[np.ones(len(design.side.limit), bool), prices > 0]
        relaxed = replace(cut, side=cut.side.take(kept))
        u = np.r_[found.ascent.u[: len(best.u)], prices[prices > 0]].astype(float)
        y, bound, before = found.y, found.bound, bound
        bounds.raise_bound(bound, design, tracker)
        if bound - before < _WORTHWHILE * abs(bound):
            break
    guide = consult(
        Knapsack(relaxed), u, 0.003, 200 if tracker.remaining > tracker.seconds / 2 else 1
    )
    tracker.raise_bound(guide.bound)
    return relaxed, guide
