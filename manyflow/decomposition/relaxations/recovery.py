"""The flows of the weak relaxation, and the design that opens every link that they use."""

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.decomposition.limits import limited
from manyflow.decomposition.relaxations.flow_relaxation import Trees
from manyflow.program.fixed_charge import FixedCharge
from manyflow.program.solution import Infeasible, Solution
from manyflow.rounding import round_up
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Request
from manyflow.solvers.registry import solver_class
from manyflow.tolerances import MASTER


def recover(design: FixedCharge, used: Bools, tracker: Tracker) -> None:
    """Solve the weak program over the links that each commodity has `used` in the ascent.

    Shortest paths at its duals add any link that is missing, so the flows are optimal.
    """
    links, trees = len(design.fixed), Trees(design)
    capacity = np.where(design.capacity > 0, design.capacity, np.inf)
    # A shortest path cannot price a commodity whose own bounds may bind.
    used = design.usable & (used | design.needs_own_flows[:, None])
    while True:
        program = design.program(used, strong=False, integer=False)
        solver = solver_class(tracker.settings.linear_solver)(program)
        outcome = solver.solve(limited(tracker, Request(tolerance=MASTER)))
        if outcome.status == "infeasible":
            if np.array_equal(used, design.usable):
                raise Infeasible("the linear relaxation has no solution")
            used = design.usable
            continue
        if outcome.status != "optimal" or outcome.x is None or outcome.duals is None:
            return None
        # On a closed link, the forcing row's price may rise by the reduced cost of opening it.
        opening = (program.cost - outcome.duals @ program.matrix)[:links].clip(0)
        price = (design.lower == 0) * opening / capacity - outcome.duals[:links]
        entering = (trees.route(design.cost + price.clip(0))[1] > 0) & ~used
        if not entering.any():
            return offer_rounded(design, used, outcome.x, tracker)
        used = used | entering


def offer_rounded(design: FixedCharge, usable: Bools, point: Floats, tracker: Tracker) -> None:
    """Round up the y of a point of `design.program(usable)`, if the side rows allow that."""
    width, x = len(design.fixed), np.zeros(design.cost.shape)
    x[usable] = point[width:]
    x[x < MASTER * design.demand[:, None]] = 0
    y = np.where(design.integer, round_up(point[:width]), point[:width])
    y[design.links] = np.maximum(y[design.links], x.any(axis=0))
    if design.allows(y, x):
        tracker.offer(design.value(y, x), Solution(x.sum(axis=0), open=y, by_commodity=x))
