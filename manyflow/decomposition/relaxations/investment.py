"""A lower bound on continuous capacity design where the cost is not convex, from its envelope.

The cost of a link at its best capacity rises with its flow. So a staircase lies below it: each step
holds the flow at its right end, for the cost at its left end. The steps are a circuit's levels.
"""

from itertools import islice, pairwise

import numpy as np

from manyflow.algebra.box import Box
from manyflow.arrays import Floats
from manyflow.costs.delays import BPR, FLOW, Kleinrock
from manyflow.decomposition.relaxations.envelope import Envelope, Ladders
from manyflow.decomposition.relaxations.subgradient import volume
from manyflow.models.capacity import CapacityDesign
from manyflow.models.verification import pair_distances
from manyflow.program.outer import Investment
from manyflow.search.tracker import Tracker

_FLOW_STEPS, _CAPACITY_STEPS = 1500, 400
_MOST_CELLS = 3e8  # Pairs times links, over all iterations.
_MOST_ITERATIONS = 1500


def raise_to_envelope(design: Investment, tracker: Tracker) -> None:
    """Tell the tracker the bound. There is none for a delay of the user's own, which may fall."""
    assert isinstance(design, CapacityDesign)
    network, demand, costs = design.network, design.problem.demand, design.problem.costs
    is_known = all(type(group.cost) in (BPR, Kleinrock) for group in costs.groups)
    if not (is_known and len(demand)) or costs.surcharge.min() < 0:
        return
    links, total = network.link_count, demand.amount.sum()
    count = _FLOW_STEPS if design.price is not None else _CAPACITY_STEPS
    flow = np.r_[0, np.geomspace(demand.smallest / 100, total, count)]
    table = _least_costs(design, np.repeat(flow[:-1, None], links, axis=1))
    if not np.isfinite(table[0]).all():
        return
    # The first level is for a link without flow. A step beyond a pole is merely very dear.
    price = np.minimum(np.r_[table[:1], table], table[0] + 1e6 * table[np.isfinite(table)].max())
    queues = np.full((links, 2, 2), -1)
    queues[:, 0, 0] = np.arange(links)
    ladders = Ladders(
        len(flow) * np.arange(links + 1), np.tile(flow, links), price.T.ravel(), queues
    )
    oracle = Envelope(network, demand, ladders, np.zeros(links), np.zeros(links), 0.0)
    tracker.raise_bound(
        table[0].sum() + pair_distances(network, demand, oracle.rates()) @ demand.amount
    )
    if (most := min(int(_MOST_CELLS / (len(demand) * links)), _MOST_ITERATIONS)) > 100:
        oracle.start_from(0.0)
        for best in islice(volume(oracle, oracle.start), most):
            tracker.raise_bound(best.value)
            if tracker.limit_reached:
                break


def _least_costs(design: CapacityDesign, flow: Floats) -> Floats:
    """Steps by links: at most the cost of each flow, whatever capacity is added.

    With a price that is in closed form. Otherwise each range of capacities has the delay of its
    widest, and the least investment that interval arithmetic allows.
    """
    if design.price is not None:
        return design.projected.value(flow)
    top = np.minimum(design.most, 10 * design.problem.demand.total)
    ends = np.r_[
        np.multiply.outer(np.r_[0, np.geomspace(1e-5, 1, _CAPACITY_STEPS)], top), [design.most]
    ]
    least, outlay = np.full(flow.shape, np.inf), np.zeros(len(top))
    for low, high in pairwise(ends):
        for group in design.investment.groups:
            box = Box({FLOW: (low[group.links], high[group.links])}, group.parameters)
            outlay[group.links] = box.bounds(group.delay)[0]
        least = np.minimum(least, design.delay_cost(flow, np.minimum(high, 1e100)) + outlay)
    return least
