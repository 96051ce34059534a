"""Classes and elastic demand as plain routing, for the engine.

Each class has its own copy of the network, on which a link costs the class's toll. The copies of a
link share one resource, which has the link's cost. An elastic pair ends at a node of its own, which
it can also reach by a link for staying at home: Gartner's excess-demand form.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from manyflow.arrays import offsets
from manyflow.costs.delays import Linear
from manyflow.costs.link_costs import CostGroup, LinkCosts
from manyflow.instances.network import Demand, Network
from manyflow.kernels.path_flows import PathFlows
from manyflow.models.problem import Problem
from manyflow.models.traffic import Traffic
from manyflow.structure.solution import Solution
from manyflow.structure.task import Task


class Layers:
    """The links are the classes' copies, the elastic pairs' last links, and their home links."""

    def __init__(self, traffic: Traffic) -> None:
        self._traffic, network, curves = traffic, traffic.network, traffic.curves
        # Traffic enters a closed zone at a second node, which no copy of a link leaves.
        size, classes = network.node_count + int(network.closed.sum()), traffic.classes
        entry = np.arange(network.node_count)
        entry[network.closed] = np.arange(network.node_count, size)
        parts = [
            (
                size * layer + network.tail[users.allowed],
                size * layer + entry[network.head[users.allowed]],
                size * layer + users.demand.origin,
                size * layer + entry[users.demand.destination],
                np.flatnonzero(users.allowed),
                users.toll[users.allowed],
                users.demand.amount,
                users.slope > 0,
            )
            for layer, users in enumerate(classes)
        ]
        tail, head, origin, destination, original, toll, self._most, self._elastic = map(
            np.concatenate, zip(*parts, strict=True)
        )
        ends = size * len(classes) + curves.links
        tail = np.r_[tail, destination[self._elastic], origin[self._elastic]].astype(np.int32)
        head = np.r_[head, ends, ends].astype(np.int32)
        destination[self._elastic] = ends
        nodes = np.arange(size * len(classes) + len(ends))
        layered = Network(nodes, tail, head, {}, nodes < 0, network.source)

        self._size, self._original = size, original
        self._copies, self._homes = len(original), len(original) + len(ends)
        tolled = {"unit_cost": np.r_[toll, 0 * ends], "capacity": np.full(self._homes, np.inf)}
        groups = [
            CostGroup(Linear(), np.arange(self._homes), tolled, "user"),
            *[replace(curves, links=self._homes + curves.links)] * bool(len(ends)),
            *(replace(group, links=len(tail) + group.links) for group in traffic.costs.groups),
        ]
        surcharge = np.r_[np.zeros(len(tail)), traffic.costs.surcharge]
        costs = LinkCosts(groups, traffic.costs.objective, surcharge)
        copies = (np.ones(len(original)), (np.arange(len(original)), original))
        self.task = Task(
            Problem(layered, Demand.collect(origin, destination, self._most), costs),
            offset=-float(np.sum(traffic.deterred.benefit(**curves.parameters))),
            shared=sparse.csr_array(copies, shape=(len(tail), network.link_count)),
        )

    def load(self, solution: Solution) -> Solution:
        if solution.flow is None:
            return solution
        classes, served = self._traffic.classes, self._most.copy()
        served[self._elastic] = solution.flow[self._copies : self._homes]
        flows = np.zeros((len(classes), self._traffic.network.link_count))
        flows[np.array([users.allowed for users in classes])] = solution.flow[: self._copies]
        by_class = np.split(served, offsets([len(users.demand) for users in classes])[1:-1])
        described: dict = self._traffic.described(list(flows), by_class)
        split = partial(self._path_flows, solution.paths)
        return Solution(
            excess=solution.excess, prices=solution.multipliers, split=split, **described
        )

    def _path_flows(self, paths: Any) -> PathFlows:
        """In passenger-car units, on the user's links, with the class as the commodity."""
        layered, network = paths.flows(self.task.problem.demand), self._traffic.network
        found = [
            (origin // self._size, self._original[links[links < self._copies]].tolist(), flow)
            for origin, flow, links in zip(
                layered.origin,
                layered.flow,
                np.split(layered.links, layered.first_link[1:-1]),
                strict=True,
            )
            if links[0] < self._copies
        ]
        return PathFlows.of(network, found)
