"""What the knapsack relaxation says about a design, and two ways to build one from that."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.design.flows import Flows
from manyflow.decomposition.design.node_bounds import CompiledVolume, VolumeState
from manyflow.decomposition.relaxations.knapsack import Knapsack
from manyflow.decomposition.relaxations.subgradient import volume
from manyflow.program.fixed_charge import FixedCharge
from manyflow.program.solution import Solution

# In a dive: the shares of opening at which a link is unwanted, sure and useless. A step opens at
# least one in so many of the wanted links, and takes so many steps of the volume algorithm.
_UNWANTED, _SURE, _USELESS, _SHARE, _STEPS = 0.1, 0.95, 1e-4, 20, 150


class RelaxedDesign(NamedTuple):
    bound: float
    u: Floats
    y: Floats
    """An estimate of the relaxation's design, as `x` is of its flows, by commodity and link."""
    x: Floats
    gain: Floats
    """At least what opening a link adds to the bound or, if negative, what closing it does."""

    def fixings(self, design: FixedCharge, to_beat: float) -> FixedCharge:
        """The design with the links decided that every better solution must have so."""
        lower, upper, gain = (
            values[design.links] for values in (design.lower, design.upper, self.gain)
        )
        decided = (self.bound + np.abs(gain) >= to_beat) & (lower < upper)
        return design.with_open(
            np.where(decided & (gain < 0), 1, lower), np.where(decided & (gain > 0), 0, upper)
        )

    def point(self) -> Solution:
        return Solution(self.x.sum(axis=0), open=self.y, by_commodity=self.x, is_relaxed=True)

    def priced(self, design: FixedCharge) -> FixedCharge:
        """The design with its side rows' prices in its costs, for a heuristic that sees no rows."""
        side = design.scaled_side()
        prices = self.u[design.supply.size :][: len(side.limit)]
        cost, fixed = design.cost + side.flow_prices(prices), design.fixed + prices @ side.on_y
        return replace(design, cost=cost, fixed=fixed)


def consult(oracle: Knapsack, start: Floats, factor: float, iterations: int) -> RelaxedDesign:
    """Run the volume algorithm a little further, and average the flows over its later steps."""
    x, count = np.zeros_like(oracle.x), 0
    for iteration, best in enumerate(islice(volume(oracle, start, factor), iterations)):  # noqa: B007
        if iteration % 2 == 0:
            opened = np.flatnonzero(oracle.y[oracle.design.links])
            x[opened] += oracle.x[opened]
            count += 1
    oracle(best.u)
    return RelaxedDesign(best.value, best.u, best.primal, x.T / count, oracle.gain.copy())


def slope_scaling(
    design: FixedCharge, flows: Flows, y: Floats, remaining: Callable[[], float]
) -> Iterator[Floats]:
    """Spread each fixed cost over the flow that its link had last time, starting from y."""
    y, fixed, lower = (values[design.links] for values in (y, design.fixed, design.lower))
    load = np.maximum(y, 0.01) * np.minimum(design.capacity, design.demand.sum())
    charged = np.maximum(fixed, 0) * (1 - lower)
    for _ in range(4):
        if (used := flows.loads(charged / np.maximum(load, 1e-9), remaining())) is None:
            return
        yield np.maximum(used > 0, lower)
        load = np.where(used > 0, used, load / 2)


def dive(
    oracle: CompiledVolume,
    guide: RelaxedDesign,
    design: FixedCharge,
    to_beat: float,
    random: np.random.Generator,
    noise: float,
    stop: Callable[[], bool],
) -> Iterator[Floats]:
    """Open the links that the relaxation wants most, a few at a time, and solve it again.

    A link that the relaxation has no use for is closed. Opening never makes the flows infeasible,
    which rounding both ways would. The dive ends early once it is well above `to_beat`.
    """
    bounds, ascent = (
        np.array([design.lower, design.upper], float),
        VolumeState(guide.u, None, guide.y),
    )
    lower, upper = bounds[:, design.links]
    preference = 1 + noise * random.standard_normal(len(lower))
    hopeless = to_beat + max(to_beat - guide.bound, 0) / 4
    while not stop():
        bound, ascent, y, _ = oracle.solve(bounds[0], bounds[1], ascent, hopeless, _STEPS)
        if bound >= hopeless:
            return
        free, y = lower < upper, y[design.links]
        if not len(wanted := np.flatnonzero(free & (y > _UNWANTED))):
            yield lower
            if bound < to_beat:  # The links that were barely wanted may be what it lacks.
                yield np.maximum(lower, upper * (y > 0.005))
            return
        order = wanted[np.argsort(-(y * preference)[wanted])]
        sure = np.count_nonzero(y[wanted] * np.minimum(preference[wanted], 1) > _SURE)
        lower[order[: max(sure, 1, len(wanted) // _SHARE)]] = 1
        upper[free & (y < _USELESS)] = 0
