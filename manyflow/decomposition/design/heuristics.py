"""Heuristics that the knapsack relaxation guides: slope scaling, dives and sub-MIPs."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.decomposition.design.flows import Flows
from manyflow.decomposition.design.node_bounds import CompiledVolume, VolumeState
from manyflow.decomposition.relaxations.knapsack import Knapsack
from manyflow.decomposition.relaxations.subgradient import volume
from manyflow.program.fixed_charge import FixedCharge
from manyflow.program.solution import Solution
from manyflow.search.anytime import Incumbent
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.highs import Highs
from manyflow.solvers.program import Program

# In a dive: the shares of opening at which a link is unwanted, sure and useless. A step opens at
# least one in so many of the wanted links, and takes so many steps of the volume algorithm.
_UNWANTED, _SURE, _USELESS, _SHARE, _STEPS = 0.1, 0.95, 1e-4, 20, 150


_PRICE_STEP, _PRICE_GROWTH = 0.05, 1.2  # The step is a share of a link's mean fixed cost.
_FEW_LINKS = 8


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
            values[design.opens] for values in (design.lower, design.upper, self.gain)
        )
        decided = (self.bound + np.abs(gain) >= to_beat) & (lower < upper)
        return design.with_open(
            np.where(decided & (gain < 0), 1, lower), np.where(decided & (gain > 0), 0, upper)
        )

    def point(self) -> Solution:
        return Solution(self.x.sum(axis=0), open=self.y, by_commodity=self.x, is_relaxed=True)

    def prices(self, design: FixedCharge) -> Floats:
        """Those of the design's own side rows, as `scaled_side` has them."""
        return self.u[design.supply.size :][: len(design.side.limit)]


class PricedRows:
    """A design's side rows, for a heuristic that knows only costs and capacities.

    The rows are charged for, at first at the relaxation's prices. A price rises each time that the
    heuristic breaks its row, and falls back each time that it does not.
    """

    def __init__(self, design: FixedCharge, prices: Floats) -> None:
        self._design, self._side = design, design.scaled_side()
        self._least, self._prices = prices, prices
        mean_fixed = np.abs(design.fixed[design.opens]).mean()
        self._step = _PRICE_STEP * mean_fixed / np.sqrt(design.demand.mean() or 1.0)

    def design(self, start: Incumbent | None = None) -> FixedCharge:
        """With the prices in its costs. From a `start`, a row that limits only a few links also
        gives each of them a capacity, with an equal share of what it has to spare."""
        design, side, prices = self._design, self._side, self._prices
        cost, fixed = design.cost + side.flow_prices(prices), design.fixed + prices @ side.on_y
        capacity = design.capacity.copy()
        if start is not None:
            spare = (side.limit - side.on_y @ start.y - side.flow_terms(start.x)).clip(0)
            entries, count = side.on_links.tocoo(), np.diff(side.on_links.indptr)
            is_on_open = np.diff(side.on_y[:, design.opens].indptr) > 0
            is_few = (entries.data > 0) & ((count <= _FEW_LINKS) & ~is_on_open)[entries.row]
            row, link, weight = entries.row[is_few], entries.col[is_few], entries.data[is_few]
            room = start.x.sum(axis=0)[link] + spare[row] / (count[row] * weight)
            np.minimum.at(capacity, link, room)
        return replace(design, cost=cost, fixed=fixed, capacity=capacity)

    def learn(self, opened: Floats, x: Floats) -> None:
        """From what the heuristic has found. A row with an added variable keeps its price."""
        design, side = self._design, self._side
        is_broken = ~side.hold(np.r_[opened, design.lower[design.added]], x)
        is_broken &= np.diff(side.on_y[:, design.added].indptr) == 0
        raised = _PRICE_GROWTH * self._prices + self._step
        self._prices = np.where(
            is_broken, raised, np.maximum(self._least, self._prices / _PRICE_GROWTH)
        )


def consult(oracle: Knapsack, start: Floats, factor: float, iterations: int) -> RelaxedDesign:
    """Run the volume algorithm a little further, and average the flows over its later steps."""
    x, count = np.zeros_like(oracle.x), 0
    for iteration, best in enumerate(islice(volume(oracle, start, factor), iterations)):  # noqa: B007
        if iteration % 2 == 0:
            opened = np.flatnonzero(oracle.y[oracle.design.opener])
            x[opened] += oracle.x[opened]
            count += 1
    oracle(best.u)
    return RelaxedDesign(best.value, best.u, best.primal, x.T / count, oracle.gain.copy())


def slope_scaling(
    design: FixedCharge, flows: Flows, y: Floats, remaining: Callable[[], float]
) -> Iterator[Floats]:
    """Spread each fixed cost over the flow that its link had last time, starting from y."""
    y, fixed, lower = (values[design.opens] for values in (y, design.fixed, design.lower))
    load = np.maximum(y, 0.01) * design.by_opener(np.minimum(design.capacity, design.demand.sum()))
    charged = np.maximum(fixed, 0) * (1 - lower)
    for _ in range(4):
        surcharge = (charged / np.maximum(load, 1e-9))[design.opener]
        if (used := flows.loads(surcharge, remaining())) is None:
            return
        used = design.by_opener(used)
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
    lower, upper = bounds[:, design.opens]
    preference = 1 + noise * random.standard_normal(len(lower))
    hopeless = to_beat + max(to_beat - guide.bound, 0) / 4
    while not stop():
        bound, ascent, y, _ = oracle.solve(bounds[0], bounds[1], ascent, hopeless, _STEPS)
        if bound >= hopeless:
            return
        free, y = lower < upper, y[design.opens]
        if not len(wanted := np.flatnonzero(free & (y > _UNWANTED))):
            yield lower
            if bound < to_beat:  # The links that were barely wanted may be what it lacks.
                yield np.maximum(lower, upper * (y > 0.005))
            return
        order = wanted[np.argsort(-(y * preference)[wanted])]
        sure = np.count_nonzero(y[wanted] * np.minimum(preference[wanted], 1) > _SURE)
        lower[order[: max(sure, 1, len(wanted) // _SHARE)]] = 1
        upper[free & (y < _USELESS)] = 0


def solve_part(
    design: FixedCharge,
    usable: Bools,
    incumbent: Incumbent | None,
    request: Request,
    cuts: Program | None = None,
) -> Outcome:
    """The strong program over some of the flows, started from an incumbent if there is one."""
    usable = usable & design.usable
    start = None if incumbent is None else np.r_[incumbent.y, incumbent.x[usable]]
    program = design.program(usable)
    if cuts is not None:
        program = program.with_rows(cuts.matrix, cuts.row_lower, cuts.row_upper)
    return Highs(program).solve(replace(request, start=start))


def reroute(
    design: FixedCharge,
    incumbent: Incumbent,
    guide: RelaxedDesign,
    random: np.random.Generator,
    size: float,
    request: Request,
) -> Outcome:
    """Free the commodities on some neighbouring links. The others keep their flows and links."""
    network, uses = design.network, incumbent.x > 0
    free, order = np.zeros(len(design.demand), bool), np.flatnonzero(uses.any(axis=0))
    opened, relaxed, fixed = (y[design.opens] for y in (incumbent.y, guide.y, design.fixed))
    doubt = (1.05 - relaxed) * (1 + fixed.clip(0)) / uses.sum(axis=0).clip(1)
    near = np.zeros(network.node_count)
    while len(order) and free.sum() < size:
        weight = doubt[order] * (1 + 10 * (near[network.tail[order]] + near[network.head[order]]))
        link = random.choice(order, p=weight / weight.sum())
        free |= uses[:, link]
        near[[network.tail[link], network.head[link]]] = 1
        order = order[order != link]
    held, part = incumbent.x * ~free[:, None], design.only(np.flatnonzero(free))
    load, side = (
        held.sum(axis=0),
        part.side._replace(limit=part.side.limit - design.side.flow_terms(held)),
    )
    part = replace(part, capacity=np.maximum(design.capacity - load, 0), side=side)
    part = part.with_open(
        np.maximum(design.lower[design.opens], load > 0), design.upper[design.opens]
    )
    links = (opened > 0) | (relaxed > 0.02) | (random.random(len(load)) < 20 / len(load))
    return solve_part(
        part,
        np.tile(links, (len(part.demand), 1)),
        incumbent._replace(x=incumbent.x[free]),
        request,
    )


def recombine(
    design: FixedCharge,
    incumbent: Incumbent,
    other: Incumbent,
    guide: RelaxedDesign,
    random: np.random.Generator,
    size: float,
    request: Request,
) -> Outcome:
    """Decide about `size` links on which two designs, or a design and the relaxation, differ.

    A commodity may use the links that either design or the relaxation gives it.
    """
    opened, lower, upper = (y[design.opens] for y in (incumbent.y, design.lower, design.upper))
    doubt = (np.abs(incumbent.y - guide.y) + np.abs(incumbent.y - other.y))[design.opens]
    chosen = np.argsort(-doubt * random.uniform(0.3, 1, len(doubt)))[: int(size)]
    free = np.isin(np.arange(len(doubt)), chosen)
    part = design.with_open(np.where(free, lower, opened), np.where(free, upper, opened))
    usable = (incumbent.x > 0) | (other.x > 0) | (guide.x > 0)
    return solve_part(part, usable, incumbent, request)
