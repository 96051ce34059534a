"""The pricer of a flow program: its cheapest paths at any link prices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from manyflow.arrays import Floats, Ints
from manyflow.costs.link_costs import LinkCosts
from manyflow.errors import InputError
from manyflow.graph.oracles import path_oracle
from manyflow.graph.paths import NewPaths, PathPool, link_flows
from manyflow.graph.shortest_paths import NegativeCycleError
from manyflow.program.layers import routing_over
from manyflow.program.obstacle import Cause, refusal, refuse_if
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class Cheapest:
    """All demand on its cheapest paths.

    Attributes
    ----------
    loads : array
        The flow on each link.
    cost : float
        What the demand pays, with any costs of its own. It is infinite if a pair has no path.
    distances : array
        What a unit pays, for each pair that has demand.
    paths : list of tuples
        The links of each such pair's path, from its origin to its destination.
    """

    loads: Floats
    cost: float
    distances: Floats
    _found: NewPaths
    _own_link: Ints
    """For each link that the paths run on, the one that the prices were given for, or -1."""

    @cached_property
    def paths(self) -> list[tuple[int, ...]]:
        found, paths = self._found, [tuple[int, ...]()] * len(self.distances)
        for pair, links in zip(
            found.pair, np.split(found.links, found.first_link[1:-1]), strict=False
        ):
            paths[pair] = tuple(link for link in self._own_link[links[::-1]].tolist() if link >= 0)
        return paths

    def __repr__(self) -> str:
        return f"<Cheapest paths of {len(self.distances):,} pairs: cost {self.cost:.12g}>"


class Pricer:
    """A function from link prices to the cheapest paths. `mf.pricer` makes one."""

    def __init__(self, program: FlowProgram) -> None:
        self._program, commodities = program, program.require_commodities()
        refuse_if(commodities.first_refusal)
        has_sources = (
            commodities.supply is not None and (commodities.supply > 0).sum(axis=1).max() > 1
        )
        if has_sources or commodities.unserved is not None:
            fault = (
                "a {} has several sources or elastic demand, so no one path is its cheapest flow"
            )
            raise refusal(Cause.STRUCTURE, "commodity", fault)
        self.link_count: int = commodities.network.link_count
        """With turns, the links of a program include one for each turn."""
        nothing = np.zeros(self.link_count)
        self._routing = routing = routing_over(
            commodities, LinkCosts.linear(nothing, nothing + np.inf)
        )
        self._oracle = path_oracle(routing.network, routing.demand, bars=routing.bars).forgo_loads()
        self._own_cost = routing.costs.marginal(np.zeros(len(routing.costs.limit)))[
            : routing.network.link_count
        ]
        self._own_link: Ints = np.arange(self.link_count)
        if routing.shared is not None:  # The paths run on each class's copy of the links.
            self._own_link = routing.shared.usage.indices

    def __call__(self, prices: ArrayLike) -> Cheapest:
        """The cheapest paths at a price for each link. A negative price must close no cycle."""
        given = self._checked(prices)
        priced, own_link = given, self._own_link
        if (
            len(given) < self.link_count
            and (problem := self._program.problem)
            and problem.junctions
        ):
            priced, own_link = (
                problem.junctions.with_penalties(given),
                np.where(own_link < len(given), own_link, -1),
            )
        try:
            distances, found = self._oracle.paths(self._own_cost + priced[self._own_link])
        except NegativeCycleError:
            raise InputError("the prices add up to less than zero around a cycle") from None
        amount = self._routing.demand.amount
        carried = np.repeat(amount[found.pair], np.diff(found.first_link))
        loads = np.bincount(self._own_link[found.links], carried, self.link_count)[: len(given)]
        return Cheapest(loads.astype(float), float(distances @ amount), distances, found, own_link)

    def _checked(self, prices: ArrayLike) -> Floats:
        problem = self._program.problem
        count = self.link_count if problem is None else problem.network.link_count
        try:
            given = np.asarray(prices, float)
        except (TypeError, ValueError):
            given = np.zeros(0)
        if given.shape not in ((count,), (self.link_count,)) or not (given > -np.inf).all():
            raise InputError(f"give a price for each of the {count:,} links, not {prices!r:.60}")
        return given

    def combine(self, answers: Sequence[Cheapest], weights: ArrayLike) -> Solution:
        """A solution for `tracker.offer`: some answers in these shares, which must add up to 1.

        It has the paths, so the audit can prove that it is a routing of the demand.
        """
        pool, demand = PathPool(), self._routing.demand
        found = NewPaths.join([answer._found for answer in answers])
        shares = np.repeat(np.asarray(weights, float), [len(a._found.pair) for a in answers])
        flow = np.bincount(pool.add(found), shares * demand.amount[found.pair]).astype(float)
        paths = pool.with_flows(flow, len(demand))
        return Solution(link_flows(paths, self._routing.network.link_count), paths)
