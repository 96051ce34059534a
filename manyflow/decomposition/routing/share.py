"""One process's origins, with their trees and paths. Together the shares are the whole demand."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.graph.oracles import path_oracle
from manyflow.graph.paths import NewPaths, Paths, link_flows, merge
from manyflow.program.routing import Routing
from manyflow.search.team import Team

_IMBALANCE = 0.05  # Of two neighbours' time together. Less is not worth a transfer.

_Part: TypeAlias = tuple[int, int, Paths, list[Ints]]
"""The origins from a first up to a last, with their paths and trees."""


class Share:
    """The origins from `first` up to `last`. Methods that return totals wait for the whole team."""

    def __init__(self, routing: Routing, threaded: Callable, team: Team) -> None:
        self._routing, self._threaded, self._team = routing, threaded, team
        origins = len(routing.demand.first_pair) - 1
        self._hold(*(origins * rank // team.size for rank in (team.rank, team.rank + 1)))
        self.paths = Paths.none(len(self.demand), routing.network.link_count)
        self._found: list[NewPaths] = []

    def _hold(self, first: int, last: int) -> None:
        routing = self._routing
        self.first, self.last, self.demand = first, last, routing.demand
        if self._team.size > 1:
            self.demand = routing.demand.take(slice(*routing.demand.first_pair[[first, last]]))
        self.oracle = path_oracle(routing.network, self.demand, self._threaded, routing.bars)

    def flows(self) -> Floats:
        links = self._routing.network.link_count
        return self._team.sum(link_flows(self.paths, links, self._threaded))

    def search(self, price: Floats) -> float:
        """Find the shortest paths, and return what the demand would pay on them."""
        self._distance, self._found = self.oracle.new_paths(price, self.paths)
        return self._total(self._distance)

    def least(self, price: Floats) -> float:
        """The same total, without the paths."""
        return self._total(self.oracle.distances(price))

    def paid_above(self, level: float) -> float:
        """The last search's total, with each pair's distance less this level, but not below 0."""
        return self._total(np.maximum(self._distance - level, 0))

    def _total(self, distance: Floats) -> float:
        return float(self._team.sum((distance * self.demand.amount).sum(keepdims=True))[0])

    def cut_off(self) -> Bools:
        """The pairs of the whole demand for which the last search found no path."""
        return np.concatenate(self._team.gather(np.isinf(self._distance)))

    def extend(self) -> None:
        """Each pair gains the path that the last search found, and loses its empty ones."""
        found, self._found = self._found, []
        if found:
            self.paths = merge(self.paths, found, self.demand.amount, self._threaded)

    def rebalance(self, turn: int) -> None:
        """Neighbours pair up, to the left and to the right in turn, and compare their times. The
        slower one hands over enough of the origins at their border to even these out."""
        team = self._team
        partner = team.rank + (1 if (team.rank + turn) % 2 == 0 else -1)
        ours, count = team.busy(), self.last - self.first
        if not 0 <= partner < team.size:
            return
        theirs = team.exchange(ours, partner)
        uneven = ours - theirs > _IMBALANCE * (ours + theirs)
        given = min(round(count * (ours - theirs) / (2 * ours)), count // 4) if uneven else 0
        cut = count - given if partner > team.rank else given
        parts: list[_Part | None] = [None, None]
        if given:
            parts = [self._part(0, cut), self._part(cut, count)]
        outer = 1 if partner > team.rank else 0
        received = team.exchange(parts[outer], partner)
        if given or received:
            parts[1 - outer] = parts[1 - outer] or self._part(0, count)
            parts[outer] = received
            self._assemble([part for part in parts if part])

    def _part(self, first: int, last: int) -> _Part:
        paths = self.paths.of_pairs(*self.demand.first_pair[[first, last]])
        trees = [array[first:last] for array in self.oracle.trees]
        return self.first + first, self.first + last, paths, trees

    def _assemble(self, parts: list[_Part]) -> None:
        self._hold(parts[0][0], parts[-1][1])
        self.paths = Paths.join([paths for _, _, paths, _ in parts])
        tree, size = map(np.concatenate, zip(*(trees for *_, trees in parts), strict=True))
        self.oracle.plant(tree, size)
