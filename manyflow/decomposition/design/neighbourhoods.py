"""Small mixed-integer programs around a design."""

from dataclasses import replace

import numpy as np

from manyflow.arrays import Bools
from manyflow.decomposition.design.guidance import RelaxedDesign
from manyflow.program.fixed_charge import FixedCharge
from manyflow.search.anytime import Incumbent
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.highs import Highs


def solve_part(
    design: FixedCharge, usable: Bools, incumbent: Incumbent | None, request: Request
) -> Outcome:
    """The strong program over some of the flows, started from an incumbent if there is one."""
    usable = usable & design.usable
    start = None if incumbent is None else np.r_[incumbent.y, incumbent.x[usable]]
    return Highs(design.program(usable)).solve(replace(request, start=start))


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
    opened, relaxed, fixed = (y[design.links] for y in (incumbent.y, guide.y, design.fixed))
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
        np.maximum(design.lower[design.links], load > 0), design.upper[design.links]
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
    opened, lower, upper = (y[design.links] for y in (incumbent.y, design.lower, design.upper))
    doubt = (np.abs(incumbent.y - guide.y) + np.abs(incumbent.y - other.y))[design.links]
    chosen = np.argsort(-doubt * random.uniform(0.3, 1, len(doubt)))[: int(size)]
    free = np.isin(np.arange(len(doubt)), chosen)
    part = design.with_open(np.where(free, lower, opened), np.where(free, upper, opened))
    usable = (incumbent.x > 0) | (other.x > 0) | (guide.x > 0)
    return solve_part(part, usable, incumbent, request)
