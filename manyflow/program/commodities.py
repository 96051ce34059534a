"""The commodities of a flow program, as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, offsets
from manyflow.costs.link_costs import CostGroup
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.allowed import AllowedPaths
from manyflow.instances.network import Demand, Network
from manyflow.instances.reach import Reach
from manyflow.program.obstacle import Cause, Obstacle
from manyflow.program.solution import Solution

if TYPE_CHECKING:
    from manyflow.graph.paths import Paths

_MOST_VARIABLES = 20_000_000


@dataclass(frozen=True, eq=False)
class Commodities:
    """Commodity k serves the pairs from `first_pair[k]` up to the next, which share an origin.

    The commodities of one class pay the same costs, and may use the same links.
    """

    network: Network
    pairs: Demand
    """With the paths that they are allowed, if that is not all."""
    first_pair: Ints
    class_of: Ints
    cost: Floats
    """Classes by links: what a unit pays besides the outer objective."""
    bound: Floats
    """Classes by links: the most that one commodity may send. NaN where it has no variable."""
    supply: Floats | None = None
    """Commodities by nodes, if each is a class of its own and may have several sources."""
    unserved: CostGroup | None = None
    """The cost of the demand that is left unserved. Its `links` are the pairs that allow that."""
    paths: AllowedPaths | None = None
    """Each pair's paths, if its variables are on those."""
    barred: Mapping[int, Ints] = field(default_factory=dict)
    """Further links that single commodities may not use."""
    refused: Mapping[int, Obstacle] = field(default_factory=dict)
    """The commodities that were not recognised, whose rows are in the outer program."""

    @classmethod
    def of(cls, network: Network, pairs: Demand, first_pair: Ints | None = None) -> Commodities:
        """One class with no costs of its own and, by default, a commodity for each origin, or
        for each pair if those have allowed paths or take one each."""
        if first_pair is None:
            is_by_origin = pairs.allowed is None and not pairs.single_path
            first_pair = pairs.first_pair if is_by_origin else np.arange(len(pairs) + 1)
        free = np.zeros((1, network.link_count))
        return cls(
            network, pairs, first_pair, np.zeros(len(first_pair) - 1, int), free, free + np.inf
        )

    @classmethod
    def with_supplies(
        cls, network: Network, supply: Floats, cost: Floats, bound: Floats
    ) -> Commodities:
        """Each is a class of its own, with a pair for each sink. One without demand has one too."""
        count, is_lowest = len(supply), np.arange(supply.shape[1]) == supply.argmin(axis=1)[:, None]
        commodity, sink = np.nonzero((supply < 0) | is_lowest)
        pairs = Demand(supply.argmax(axis=1)[commodity], sink, np.abs(supply[commodity, sink]))
        first_pair = offsets(np.bincount(commodity, minlength=count))
        return cls(network, pairs, first_pair, np.arange(count), cost, bound, supply)

    def __deepcopy__(self, memo: object) -> Commodities:
        return self  # It never changes, so a clone of its model shares it.

    def __len__(self) -> int:
        return len(self.first_pair) - 1

    @property
    def any_recognised(self) -> bool:
        return not self.refused or len(self.refused) < len(self)

    @property
    def take_single_paths(self) -> bool:
        """Whether some that are out of the outer program may not be split."""
        return self.pairs.single_path and self.any_recognised

    def split(self) -> Commodities:
        """The same, where a pair may take several paths."""
        return replace(self, pairs=replace(self.pairs, single_path=False))

    @property
    def first_refusal(self) -> Obstacle | None:
        """Why some commodity was not recognised, if any was not."""
        return next(iter(self.refused.values()), None)

    @cached_property
    def recognised(self) -> Bools:
        """For each commodity, whether its rows are as declared, and so out of the outer program."""
        return ~np.isin(np.arange(len(self)), list(self.refused))

    @cached_property
    def are_plain(self) -> bool:
        """Whether its cheapest path at the link prices is all that any pair needs."""
        alike = len(self.cost) == 1 and not self.cost.any() and np.isinf(self.bound).all()
        return bool(alike and self.supply is None and self.unserved is None)

    @cached_property
    def size(self) -> int:
        """At most how many variables they have."""
        paths = self.paths or self.pairs.allowed
        if paths is None or paths.hops.any():
            return len(self) * self.network.link_count
        return paths.path_count

    @property
    def too_large(self) -> Obstacle | None:
        """What stands in the way of building them all."""
        if self.size <= _MOST_VARIABLES:
            return None
        fault = f"{{}} has about {self.size:,} variables, too many to build in Pyomo"
        return Obstacle(Cause.SIZE, "commodity", fault)

    def pairs_of(self, commodity: int) -> range:
        return range(self.first_pair[commodity], self.first_pair[commodity + 1])

    @cached_property
    def of_pair(self) -> Ints:
        return np.repeat(np.arange(len(self)), np.diff(self.first_pair))

    @cached_property
    def routed(self) -> Ints:
        """The pairs that have demand, and whose commodity was recognised."""
        wanted = self.pairs.amount > 0
        if self.refused:
            wanted &= self.recognised[self.of_pair]
        return np.flatnonzero(wanted)

    @cached_property
    def demand(self) -> Demand:
        """That of the routed pairs. A method's `Paths` are for these."""
        all_routed = not self.refused and self.pairs.amount.all()
        return self.pairs if all_routed else self.pairs.take(self.routed)

    def invert(self, solution: Solution) -> Solution:
        """A method's paths, which are those of the `routed` pairs, as users see them."""
        if solution.split is not None or solution.paths is None:
            return solution
        return replace(solution, split=partial(self._path_flows, solution.paths))

    def _path_flows(self, paths: Paths) -> PathFlows:
        found = paths.flows(self.demand)
        return found._replace(commodity=self.routed[found.commodity])

    def uses(self, commodity: int) -> tuple[Ints, Ints]:
        """Each link a and index i such that `commodity[k].flow[i]` travels on a."""
        if self.paths is not None:
            first, last = self.paths.first_path[commodity : commodity + 2]
            ends = self.paths.first_link[first : last + 1]
            links = self.paths.links[ends[0] : ends[-1]]
            return links.astype(int), np.repeat(np.arange(last - first), np.diff(ends))
        user_class = self.class_of[commodity]
        if self.supply is not None:
            links = np.flatnonzero(self.listed[user_class])
        else:  # Only the links that can help it along, which excludes those out of closed zones.
            pairs = self.pairs_of(commodity)
            origin, destinations = self.pairs.origin[pairs.start], self.pairs.destination[pairs]
            links = self._reaches[user_class].links(origin, destinations)
        return links, links

    @cached_property
    def listed(self) -> Bools:
        return ~np.isnan(self.bound)

    @cached_property
    def _reaches(self) -> list[Reach]:
        return [Reach(self.network.without(~listed)) for listed in self.listed]
