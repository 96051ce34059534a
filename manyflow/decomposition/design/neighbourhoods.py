"""Small mixed-integer programs around a design."""

from dataclasses import replace

import numpy as np

from manyflow.arrays import Bools
from manyflow.decomposition.design.flows import Incumbent
from manyflow.decomposition.design.guidance import Guidance
from manyflow.program.fixed_charge import FixedCharge
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.highs import Highs


def solve_part(
    design: FixedCharge, usable: Bools, incumbent: Incumbent | None, request: Request
) -> Outcome:
    """The strong program over some of the flows, started from an incumbent if there is one."""
    usable = usable & (design.bound > 0) & (design.upper > 0)
    start = None if incumbent is None else np.r_[incumbent.y, incumbent.x[usable]]
    return Highs(design.program(usable)).solve(replace(request, start=start))


def reroute(
    design: FixedCharge,
    incumbent: Incumbent,
    guide: Guidance,
    random: np.random.Generator,
    size: float,
    request: Request,
) -> Outcome:
    """Free the commodities on some neighbouring links. The others keep their flows and links."""
    network, uses = design.network, incumbent.x > 0
    free, order = np.zeros(len(design.demand), bool), np.flatnonzero(uses.any(axis=0))
    doubt = (1.05 - guide.y) * (1 + design.fixed.clip(0)) / uses.sum(axis=0).clip(1)
    near = np.zeros(network.node_count)
    while len(order) and free.sum() < size:
        weight = doubt[order] * (1 + 10 * (near[network.tail[order]] + near[network.head[order]]))
        link = random.choice(order, p=weight / weight.sum())
        free |= uses[:, link]
        near[[network.tail[link], network.head[link]]] = 1
        order = order[order != link]
    load, part = incumbent.x[~free].sum(axis=0), design.only(np.flatnonzero(free))
    capacity = np.maximum(design.capacity - load, 0)
    part = replace(
        part,
        capacity=capacity,
        lower=np.maximum(design.lower, load > 0),
        upper=np.maximum(design.upper, incumbent.y),
    )
    links = (incumbent.y > 0) | (guide.y > 0.02) | (random.random(len(load)) < 20 / len(load))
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
    guide: Guidance,
    random: np.random.Generator,
    size: float,
    request: Request,
) -> Outcome:
    """Decide about `size` links on which two designs, or a design and the relaxation, differ.

    A commodity may use the links that either design or the relaxation gives it.
    """
    doubt = np.abs(incumbent.y - guide.y) + np.abs(incumbent.y - other.y)
    chosen = np.argsort(-doubt * random.uniform(0.3, 1, len(doubt)))[: int(size)]
    free = np.isin(np.arange(len(doubt)), chosen)
    lower = np.where(free, np.minimum(design.lower, incumbent.y), incumbent.y)
    upper = np.where(free, np.maximum(design.upper, incumbent.y), incumbent.y)
    usable = (incumbent.x > 0) | (other.x > 0) | (guide.x > 0)
    return solve_part(replace(design, lower=lower, upper=upper), usable, incumbent, request)
