"""The cheapest flows over given links: the linear program that values a design."""

from dataclasses import replace

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, selection_matrix
from manyflow.graph.compiling import kernel
from manyflow.graph.trees import Graph
from manyflow.program.fixed_charge import FixedCharge
from manyflow.search.anytime import Incumbent
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.highs import Highs
from manyflow.solvers.program import Program
from manyflow.tolerances import DESIGN_ROW

_NODES = 50  # For the added integers of one design.


class ByOrigin:
    """The reduction in which commodities with the same origin, costs and barred links share one
    flow, unless they need their own. That makes a linear program many times smaller."""

    def __init__(self, design: FixedCharge) -> None:
        self._design, self._graph = design, Graph.of(design.network)
        self._is_alone = alone = design.needs_own_flows | (design.part_count > 1)
        keys = np.c_[
            design.origin, alone * np.arange(1, len(alone) + 1), design.cost, design.bound > 0
        ]
        known = dict[bytes, int]()
        self.group = np.array([known.setdefault(key.tobytes(), len(known)) for key in keys], int)
        first = np.unique(self.group, return_index=True)[1]
        leaders = design.only(first)
        bound = np.where(alone[first, None] | (leaders.bound == 0), leaders.bound, np.inf)
        supply = selection_matrix(self.group, len(first)).T @ design.supply
        self.design = replace(leaders, bound=bound, supply=supply)

    def invert(self, flows: Floats, y: Floats) -> Floats | None:
        """Each commodity's flows, from those of the groups.

        A demand below the solver's tolerance takes any open path. None if it has none.
        """
        design, alone = self._design, self._is_alone
        if alone.all():
            return flows[self.group]
        ends, demand = (design.origin, design.destination), np.where(alone, 0.0, design.demand)
        x = _separate(self._graph, flows.copy(), self.group, *ends, demand)
        x[alone] = flows[self.group[alone]]
        network, each = design.network, np.arange(len(x))
        left = demand - (x * (network.tail == design.origin[:, None])).sum(axis=1)
        if (is_short := (left > DESIGN_ROW * demand) & ~alone).any():
            is_open = (design.bound > 0) & (y[design.opener] > 0)
            rest = _separate(self._graph, is_open * left[:, None], each, *ends, left * is_short)
            return x + rest if rest[is_short].any(axis=1).all() else None
        return x


class Flows:
    """Values designs by their cheapest flows, and the best values of any added variables."""

    def __init__(self, design: FixedCharge) -> None:
        self._design, self._by_origin = design, ByOrigin(design)
        self._grouped = self._by_origin.design
        # Flows are first found without the rows on `open`, since those tell which links are idle.
        side = design.side
        on_open, has_added = (
            np.diff(side.on_y[:, part].indptr) > 0 for part in (design.opens, design.added)
        )
        self._routing_rows = (side.has_flows | has_added) & ~on_open & side.has_flows.any()
        self._has_mixed_rows = (
            on_open & (side.has_flows | (has_added & side.has_flows.any()))
        ).any()

    def loads(self, surcharge: Floats, seconds: float) -> Floats | None:
        """The link flows with every link open that may be, at a surcharge per unit on each."""
        design = replace(self._grouped, cost=self._grouped.cost + surcharge)
        opened, side = design.upper[design.opens], design.side.take(self._routing_rows)
        found = _cheapest(replace(design.with_open(opened, opened), side=side), seconds)[1]
        return None if found is None else found.x.sum(axis=0)

    def without_rows(self, seconds: float) -> Incumbent | None:
        """The cheapest flows with every link open that may be, whatever the side rows say."""
        upper, no_rows = self._design.upper, np.zeros(len(self._routing_rows), bool)
        return self._within(upper, upper, no_rows, seconds)[1]

    def evaluate(self, opened: Floats, seconds: float) -> Incumbent | None:
        """A design with its cheapest flows and no idle links, if it is feasible."""
        design, links = self._design, self._design.opens
        chosen = design.with_open(opened, opened)
        if (
            found := self._within(chosen.lower, chosen.upper, self._routing_rows, seconds)[1]
        ) is None:
            return None
        is_wanted = (design.by_opener(found.x.any(axis=0)) > 0) | (design.fixed[links] < 0)
        lean = np.maximum(opened * is_wanted, design.lower[links])
        choices = [lean, opened] if len(design.side.limit) and (lean < opened).any() else [lean]
        points = [found.y, *(self._with_best_added(y, found.x, seconds) for y in choices)]
        allowed = [y for y in points if y is not None and design.allows(y, found.x)]
        if not allowed and self._has_mixed_rows:
            chosen = design.with_open(lean, lean)
            return self.settle(chosen.lower, chosen.upper, seconds)[1]
        if not allowed:
            return None
        best = min(reversed(allowed), key=lambda y: float(design.fixed @ y))
        return Incumbent(design.value(best, found.x), best, found.x)

    def settle(
        self, lower: Floats, upper: Floats, seconds: float
    ) -> tuple[float, Incumbent | None]:
        """A bound on the cost within these bounds on y, which is infinite if nothing fits, and the
        cheapest solution."""
        return self._within(lower, upper, np.ones(len(self._routing_rows), bool), seconds)

    def _within(
        self, lower: Floats, upper: Floats, rows: Bools, seconds: float
    ) -> tuple[float, Incumbent | None]:
        grouped, design = (
            replace(own, lower=lower, upper=upper, side=own.side.take(rows))
            for own in (self._grouped, self._design)
        )
        bound, found = _cheapest(grouped, seconds)
        if found is None:
            return bound, None
        x = self._by_origin.invert(found.x, found.y)
        if x is None:
            return bound, None
        if design.side.hold(found.y, x).all():
            return bound, Incumbent(design.value(found.y, x), found.y, x)
        return _cheapest(design, seconds)  # The rows call for flow in cycles, which paths drop.

    def _with_best_added(self, opened: Floats, x: Floats, seconds: float) -> Floats | None:
        """All of y, with the cheapest values of the added variables for these links and flows."""
        design, side = self._design, self._design.side
        if not design.has_added:
            return opened
        matrix, added = side.on_y[:, design.added], design.added
        rows = np.flatnonzero(np.diff(matrix.indptr))
        room = side.limit - side.on_y[:, design.opens] @ opened - side.flow_terms(x)
        bounds = design.lower[added], design.upper[added]
        program = Program.of(design.fixed[added], bounds, matrix[rows], (-np.inf, room[rows]))
        values = solved(replace(program, integer=design.integer[added]), seconds).x
        return None if values is None else np.r_[opened, values]


def _cheapest(design: FixedCharge, seconds: float) -> tuple[float, Incumbent | None]:
    """A bound and the cheapest solution, for a design whose links are decided."""
    program, width = design.program(design.usable, strong=False), len(design.fixed)
    is_in_rows = np.isin(np.arange(len(program.cost)), design.side.on_y.indices)
    outcome = solved(replace(program, integer=program.undecided & is_in_rows), seconds)
    if outcome.x is None:
        return np.inf if outcome.status == "infeasible" else outcome.bound, None
    y, x = outcome.x[:width], np.zeros(design.cost.shape)
    x[design.usable] = outcome.x[width:]
    return outcome.bound, Incumbent(outcome.objective, np.where(design.integer, np.round(y), y), x)


def solved(program: Program, seconds: float) -> Outcome:
    """With its point put within the bounds."""
    request = Request(1e-6, seconds, threads=1, tolerance=1e-9, node_limit=_NODES)
    outcome = Highs(program).solve(request)
    if outcome.x is None:
        return outcome
    x = np.clip(outcome.x, program.lower, program.upper)
    return replace(outcome, x=np.where(program.integer, np.round(x), x))


def _separate(
    graph: Graph, flows: Floats, group: Ints, origin: Ints, destination: Ints, demand: Floats
) -> Floats:
    """Each commodity's part of its group's flow. The large ones come last, since they can bear the
    rounding errors."""
    group, origin, destination = np.array([group, origin, destination], np.int64)
    order, flows = np.argsort(demand, kind="stable"), np.ascontiguousarray(flows)
    return _peel(graph, flows, order, group, origin, destination, demand)


@kernel
def _peel(
    graph: Graph,
    flows: Floats,
    order: Ints,
    group: Ints,
    origin: Ints,
    destination: Ints,
    demand: Floats,
) -> Floats:
    """Peel each commodity's demand off its group's flow, one path at a time."""
    x, nodes = np.zeros((len(demand), flows.shape[1])), len(graph.first)
    for k in order:
        left, flow = demand[k], flows[group[k]]
        while left > 0:
            parent, queue = np.full(nodes, -1), [np.int64(origin[k])]
            for node in queue:
                for arc in range(graph.first[node], graph.last[node]):
                    head = np.int64(graph.head[arc])
                    if flow[graph.link[arc]] > 0 and parent[head] < 0 and head != origin[k]:
                        parent[head] = arc
                        queue.append(head)
            path, arc = [], parent[destination[k]]
            while arc >= 0:
                path.append(graph.link[arc])
                arc = parent[graph.tail[arc]]
            if not path:  # What is left is rounding error.
                break
            amount = min([flow[link] for link in path] + [left])
            for link in path:
                flow[link] -= amount
                x[k, link] += amount
            left -= amount
    return x
