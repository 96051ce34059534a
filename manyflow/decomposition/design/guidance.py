"""What the knapsack relaxation says about a design, and two ways to build one from that."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.design.flows import Flows
from manyflow.decomposition.design.node_bounds import Ascent, NodeBounds
from manyflow.decomposition.relaxations.knapsack import Knapsack
from manyflow.decomposition.relaxations.subgradient import volume
from manyflow.program.fixed_charge import FixedCharge


class Guidance(NamedTuple):
    bound: float
    u: Floats
    y: Floats
    """An estimate of the relaxation's design, as `x` is of its flows, by commodity and link."""
    x: Floats
    gain: Floats
    """At least what opening a link adds to the bound or, if negative, what closing it does."""

    def fixings(self, design: FixedCharge, to_beat: float) -> tuple[Floats, Floats]:
        """The bounds on y that every better design must keep to."""
        decided = (self.bound + np.abs(self.gain) >= to_beat) & (design.lower < design.upper)
        return np.where(decided & (self.gain < 0), 1, design.lower), np.where(
            decided & (self.gain > 0), 0, design.upper
        )


def consult(oracle: Knapsack, start: Floats, factor: float, iterations: int) -> Guidance:
    """Run the volume algorithm a little further, and average the flows over its later steps."""
    x, count = np.zeros_like(oracle.x), 0
    for iteration, best in enumerate(islice(volume(oracle, start, factor), iterations)):  # noqa: B007
        if iteration % 2 == 0:
            opened = np.flatnonzero(oracle.y)
            x[opened] += oracle.x[opened]
            count += 1
    oracle(best.u)
    return Guidance(best.value, best.u, best.primal, x.T / count, oracle.gain.copy())


def slope_scaling(
    design: FixedCharge, flows: Flows, y: Floats, remaining: Callable[[], float]
) -> Iterator[Floats]:
    """Spread each fixed cost over the flow that its link had last time, starting from y."""
    load = np.maximum(y, 0.01) * np.minimum(design.capacity, design.demand.sum())
    charged = np.maximum(design.fixed, 0) * (1 - design.lower)
    for _ in range(4):
        if (
            found := flows.solve(design.upper > 0, charged / np.maximum(load, 1e-9), remaining())
        ) is None:
            return
        used = found.sum(axis=0)
        yield np.maximum(used > 0, design.lower)
        load = np.where(used > 0, used, load / 2)


def dive(
    oracle: NodeBounds,
    guide: Guidance,
    bounds: tuple[Floats, Floats],
    to_beat: float,
    random: np.random.Generator,
    noise: float,
    stop: Callable[[], bool],
) -> Iterator[Floats]:
    """Open the links that the relaxation wants most, a few at a time, and solve it again.

    A link that the relaxation has no use for is closed. Opening never makes the flows infeasible,
    which rounding both ways would. The dive ends early once it is well above `to_beat`.
    """
    (lower, upper), ascent = (
        (bound.astype(float) for bound in bounds),
        Ascent(guide.u, None, guide.y),
    )
    preference = 1 + noise * random.standard_normal(len(guide.y))
    hopeless = to_beat + max(to_beat - guide.bound, 0) / 4
    while not stop():
        bound, ascent, y, _ = oracle.solve(lower, upper, ascent, hopeless, _STEPS)
        if bound >= hopeless:
            return
        free = lower < upper
        if not len(wanted := np.flatnonzero(free & (y > _UNWANTED))):
            yield lower
            if bound < to_beat:  # The links that were barely wanted may be what it lacks.
                yield np.maximum(lower, upper * (y > 0.005))
            return
        order = wanted[np.argsort(-(y * preference)[wanted])]
        sure = np.count_nonzero(y[wanted] * np.minimum(preference[wanted], 1) > _SURE)
        lower[order[: max(sure, 1, len(wanted) // _SHARE)]] = 1
        upper[free & (y < _USELESS)] = 0


_UNWANTED, _SURE, _USELESS, _SHARE, _STEPS = 0.1, 0.95, 1e-4, 20, 150
