"""The relaxations in which the forcing rows have prices, and each commodity takes a shortest path.

shortest-path   prices on flow <= capacity * y and on x <= bound * y
projected       y is eliminated as flow / capacity; prices on flow <= capacity and x <= bound * y
weak            the projected relaxation without the prices on x <= bound * y
"""

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.decomposition.limits import limited
from manyflow.decomposition.relaxations.subgradient import Evaluation
from manyflow.graph.compiling import kernel
from manyflow.graph.trees import NO_ARC, Graph, new_labels, repair
from manyflow.program.fixed_charge import FixedCharge
from manyflow.program.obstacle import Cause, refusal
from manyflow.program.solution import Infeasible, Solution
from manyflow.rounding import round_up
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Request
from manyflow.solvers.registry import solver_class
from manyflow.tolerances import MASTER


class Trees:
    """A shortest-path tree for each commodity, at prices of its own."""

    def __init__(self, design: FixedCharge) -> None:
        self._design, self._graph = design, Graph.of(design.network)
        self._barred = np.where(design.usable, 0, np.inf)
        self._tree = np.empty((len(design.demand), design.network.node_count), np.uint32)
        self._size = np.zeros(len(design.demand), np.int64)

    def route(self, price: Floats) -> tuple[Floats, Floats]:
        """Distances by commodity and node, and flows by commodity and link."""
        design = self._design
        ends = (design.origin.astype(np.uint32), design.destination.astype(np.uint32))
        return _route(
            self._graph, price + self._barred, ends, design.demand, self._tree, self._size
        )

    def potentials(self, price: Floats) -> Floats:
        """The distances, where a node out of reach counts as the farthest within reach."""
        distance = self.route(price)[0]
        farthest = np.where(np.isfinite(distance), distance, 0).max(axis=1, initial=0)
        return np.minimum(distance, farthest[:, None])


@kernel
def _route(
    graph: Graph, price: Floats, ends: tuple[Ints, Ints], demand: Floats, tree: Ints, size: Ints
) -> tuple[Floats, Floats]:
    labels, by_arc = new_labels(tree.shape[1]), np.empty(len(graph.link))
    distance, flow = np.empty(tree.shape), np.zeros(price.shape)
    for k in range(len(demand)):
        for arc in range(len(by_arc)):
            by_arc[arc] = price[k, graph.link[arc]]
        size[k] = repair(graph, by_arc, ends[0][k], tree[k], size[k], labels)
        for node in range(tree.shape[1]):
            distance[k, node] = labels.distance[node]
        arc = labels.parent[ends[1][k]]
        while arc != NO_ARC:
            flow[k, graph.link[arc]], arc = demand[k], labels.parent[graph.tail[arc]]
    return distance, flow


class FlowRelaxation:
    """The multipliers are those of the links, of the side rows, and then of each commodity's links.

    Each is scaled by the root of its row's size.
    """

    def __init__(self, design: FixedCharge, kind: str) -> None:
        if (
            design.has_added
            or not design.is_plain
            or not design.is_balanced.all()
            or design.side.has_flows.any()
            or (design.cost < 0).any()
        ):
            fault = (
                f"the {kind} {{}} takes no scenario, added variable, row on flows or negative cost"
            )
            raise refusal(Cause.STRUCTURE, "relaxation", f"{fault}, as the knapsack one does")
        self.design, self._trees = design, Trees(design)
        self._projected, self._strong = kind != "shortest-path", kind != "weak"
        side = design.scaled_side()
        self._side, self._limit = side.on_y, side.limit
        self._capacity = np.where(design.capacity > 0, design.capacity, 1)
        self._link_scale = 1 / np.sqrt(np.minimum(self._capacity, design.demand.sum() or 1))
        self._scale = np.divide(
            1, np.sqrt(design.bound), out=0 * design.bound, where=design.bound > 0
        )
        self._cuts = np.cumsum([len(design.fixed), len(side.limit)])
        self.lower = np.zeros(self._cuts[-1] + design.cost.size * self._strong)
        self.start, self.upper = self.lower.copy(), self.lower + np.inf
        self.used = np.zeros(design.cost.shape, bool)
        """Commodities by links: where the weak relaxation's paths have gone."""
        if not self._projected:  # The same first bound as the others.
            self.start[: len(design.fixed)] = (
                design.fixed.clip(0) / self._capacity / self._link_scale
            )

    def __call__(self, u: Floats) -> Evaluation:
        design = self.design
        alpha, prices, beta = np.split(u, self._cuts)
        alpha = alpha * self._link_scale
        fixed = design.fixed + prices @ self._side
        price = design.cost
        if self._strong:
            beta = beta.reshape(design.cost.shape) * self._scale
            fixed, price = fixed - np.einsum("ka,ka->a", beta, design.bound), price + beta
        if not self._projected:
            fixed = fixed - alpha * design.capacity
        y = np.where(fixed < 0, design.upper, design.lower)
        shared = self._projected & (fixed >= 0) & (design.lower < design.upper)
        distance, x = self._trees.route(price + (alpha + shared * fixed / self._capacity))
        routing = distance[np.arange(len(x)), design.destination] * design.demand
        load, room = x.sum(axis=0), design.capacity * (1 if self._projected else y)
        value = routing.sum() + (fixed * y).sum() - (prices * self._limit).sum()
        value -= (alpha * design.capacity).sum() if self._projected else 0
        y = np.where(shared, load / self._capacity, y)
        slopes = [(load - room) * self._link_scale, self._side @ y - self._limit]
        if self._strong:
            slopes.append(((x - design.bound * y) * self._scale).ravel())
        else:
            self.used |= x > 0
        return Evaluation(design.offset + float(value), np.concatenate(slopes), y)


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
    y[design.opens] = np.maximum(y[design.opens], design.by_opener(x.any(axis=0)) > 0)
    if design.allows(y, x):
        tracker.offer(design.value(y, x), Solution(x.sum(axis=0), open=y, by_commodity=x))
