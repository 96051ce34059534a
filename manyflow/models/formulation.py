"""How a problem is cut into commodities, and how a Pyomo model of it maps back to arrays."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.errors import InputError, choose
from manyflow.instances.reach import Reach
from manyflow.models.enumeration import PathsByPair, all_paths, given_paths
from manyflow.models.problem import Problem

MAX_PATHS = 500_000
_COMPONENTS = ("links", "parameters", "flow", "commodity", "total_flow")


class _Shared:
    def __deepcopy__(self, memo: Any) -> Any:
        return self  # It never changes, so a clone of the model shares it.


@dataclass(frozen=True, eq=False)
class Formulation(_Shared):
    """Commodity k is the pairs `first_pair[k]` up to the next."""

    problem: Problem
    first_pair: Ints
    paths: PathsByPair | None = None
    every_route: bool = True
    """False if only some paths were given."""

    @classmethod
    def choose(
        cls,
        problem: Problem,
        form: str = "arc",
        commodities: str | None = None,
        paths: Iterable[Sequence[int]] | None = None,
        max_paths: int = MAX_PATHS,
    ) -> Formulation:
        if not isinstance(problem, Problem):
            raise InputError(f"formulate takes a problem from read or from_tables, not {problem!r}")
        each_pair = np.arange(len(problem.demand) + 1)
        if not choose({"arc": False, "path": True}, form, "form"):
            if paths is not None:
                raise InputError("paths are for form='path'")
            groupings = {"origin": problem.demand.first_pair, "pair": each_pair}
            return cls(problem, choose(groupings, commodities or "origin", "commodities"))
        if commodities not in (None, "pair"):
            raise InputError("in path form a commodity is a pair")
        listed = all_paths(problem, max_paths) if paths is None else given_paths(problem, paths)
        return cls(problem, each_pair, listed, every_route=paths is None)

    @classmethod
    def of(cls, model: Any) -> Formulation | None:
        """What a model was made from, if it still has the components that were made for it."""
        formulation = getattr(model, "_formulation", None)
        kept = formulation and all(model.component(name) is not None for name in _COMPONENTS)
        deferred = (
            kept and hasattr(model.commodity, "unbuilt") and hasattr(model.total_flow, "unbuilt")
        )
        return formulation if deferred else None

    @property
    def commodity_count(self) -> int:
        return len(self.first_pair) - 1

    @cached_property
    def size(self) -> int:
        """At most how many variables the commodities have."""
        if self.paths is None:
            return self.commodity_count * self.problem.network.link_count
        return sum(map(len, self.paths))

    def pairs(self, commodity: int) -> range:
        return range(self.first_pair[commodity], self.first_pair[commodity + 1])

    def usable_links(self, commodity: int) -> Ints:
        """The links that can help a commodity along, which excludes those out of closed zones."""
        pairs, demand = self.pairs(commodity), self.problem.demand
        return self._reach.links(demand.origin[pairs.start], demand.destination[pairs])

    @cached_property
    def _reach(self) -> Reach:
        return Reach(self.problem.network)

    def uses(self, commodity: int) -> list[tuple[int, int]]:
        """Each link a and index i such that `commodity[k].flow[i]` travels on a."""
        if self.paths is None:
            return [(link, link) for link in self.usable_links(commodity).tolist()]
        return [(link, i) for i, path in enumerate(self.paths[commodity]) for link in path]

    @cached_property
    def carriers(self) -> dict[int, list[tuple[int, int]]]:
        """For each link, the k and i of every `commodity[k].flow[i]` that travels on it."""
        carriers = defaultdict(list)
        for commodity in range(self.commodity_count):
            for link, index in self.uses(commodity):
                carriers[link].append((commodity, index))
        return carriers

    def present(self, model: Any) -> Problem:
        """The problem at the present values of the model's parameters."""
        problem = self.problem

        def read(name: str, indices: Iterable[int]) -> Floats:
            parameter = model.parameters.component(name)
            return np.array([parameter[index].value for index in indices], dtype=float)

        amount = read("demand", range(len(problem.demand)))
        for pair in np.flatnonzero(~(np.isfinite(amount) & (amount >= 0)))[:1]:
            raise InputError(f"parameters.demand[{pair}] must be zero or more, not {amount[pair]}")
        groups = [
            replace(g, parameters={name: read(name, g.links.tolist()) for name in g.parameters})
            for g in problem.costs.groups
        ]
        surcharge = read("surcharge", range(problem.network.link_count))
        costs = replace(problem.costs, groups=groups, surcharge=surcharge)
        return replace(problem, demand=replace(problem.demand, amount=amount), costs=costs)


@dataclass(frozen=True, eq=False)
class Routes(_Shared):
    """Flows on paths, sorted by pair. Path p is `links[start[p]:stop[p]]`, listed backwards."""

    formulation: Formulation
    commodities: frozenset[int]
    pair: Ints
    start: Ints
    stop: Ints
    links: Ints
    flow: Floats

    def flows(self, commodity: int) -> dict[int, float] | None:
        """The values of `commodity[k].flow` that are not zero, or None if it has no routes."""
        if commodity not in self.commodities:
            return None
        formulation = self.formulation
        flows: dict[int, float] = defaultdict(float)
        first, last = np.searchsorted(self.pair, formulation.first_pair[commodity : commodity + 2])
        for path in range(first, last):
            indices = self.links[self.start[path] : self.stop[path]].tolist()
            if formulation.paths is not None:
                indices = [formulation.paths[commodity].index(tuple(reversed(indices)))]
            for index in indices:
                flows[index] += float(self.flow[path])
        return flows
