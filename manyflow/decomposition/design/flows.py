"""The cheapest flows over given links: the linear program that values a design."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints
from manyflow.graph.compiling import kernel
from manyflow.graph.trees import Graph
from manyflow.program.fixed_charge import FixedCharge, balances
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.highs import Highs
from manyflow.solvers.program import Program


class Incumbent(NamedTuple):
    """A feasible design: its value, its open links, and flows by commodity and link."""

    value: float
    y: Floats
    x: Floats


class Flows:
    """Commodities with the same origin, costs and barred links share one flow, unless a bound of
    their own could bind. That makes the program many times smaller."""

    def __init__(self, design: FixedCharge) -> None:
        self._design, self._graph = design, Graph.of(design.network)
        special = design.has_own_bounds
        keys = np.c_[
            design.origin, special * np.arange(1, len(special) + 1), design.cost, design.bound > 0
        ]
        _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self._group, self._cost = group.ravel(), design.cost[first]
        self._bound = np.where(
            special[first, None] | (design.bound[first] == 0), design.bound[first], np.inf
        )
        self._supply = np.zeros((len(first), design.network.node_count))
        np.add.at(self._supply, self._group, design.supply)

    def _optimise(self, allowed: Bools, surcharge: Floats | float, time_limit: float) -> Outcome:
        design = self._design
        group, link = np.nonzero((self._bound > 0) & allowed)
        balance, supply = balances(design.network, self._supply, group, link)
        loads = sparse.csr_array(
            (np.ones(len(link)), (link, np.arange(len(link)))), (len(allowed), len(link))
        )
        sides = (np.r_[supply, np.full(len(allowed), -np.inf)], np.r_[supply, design.capacity])
        cost, rows = (self._cost + surcharge)[group, link], sparse.vstack([balance, loads])
        program = Program.of(cost, (0, self._bound[group, link]), rows, sides)
        return Highs(program).solve(Request(time_limit=time_limit, threads=1, tolerance=1e-9))

    def solve(self, allowed: Bools, surcharge: Floats | float, time_limit: float) -> Floats | None:
        """The groups' flows over the allowed links, with a surcharge per unit on each."""
        if (x := self._optimise(allowed, surcharge, time_limit).x) is None:
            return None
        flows = np.zeros(self._cost.shape)
        flows[(self._bound > 0) & allowed] = np.maximum(x, 0)
        return flows

    def bound(self, y: Floats, time_limit: float) -> float:
        """On the cost of a design. It is infinite if its flows are proved not to fit."""
        outcome, design = self._optimise(y > 0.5, 0.0, time_limit), self._design
        flows = np.inf if outcome.status == "infeasible" else outcome.bound
        return design.offset + float(design.fixed @ y) + flows

    def evaluate(self, y: Floats, time_limit: float, to_beat: float = np.inf) -> Incumbent | None:
        """The design with its cheapest flows and no idle links, if it is feasible and better."""
        design = self._design
        if (flows := self.solve(y > 0.5, 0.0, time_limit)) is None:
            return None
        lean = np.maximum(y * ((flows.sum(axis=0) > 0) | (design.fixed < 0)), design.lower)
        y = lean if design.allows(lean) else y
        if (
            not design.allows(y)
            or design.offset + design.fixed @ y + (self._cost * flows).sum() >= to_beat
        ):
            return None
        x = _separate(
            self._graph, flows, self._group, design.origin, design.destination, design.demand
        )
        return Incumbent(design.value(y, x), y, x)


@kernel
def _separate(
    graph: Graph, flows: Floats, group: Ints, origin: Ints, destination: Ints, demand: Floats
) -> Floats:
    """Peel each commodity's demand off its group's flow, one path at a time."""
    x, nodes = np.zeros((len(demand), flows.shape[1])), len(graph.first)
    for k in range(len(demand)):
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
