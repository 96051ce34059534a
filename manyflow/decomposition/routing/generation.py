"""Path generation: the one loop that prices paths, certifies, adds them and equilibrates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.decomposition.routing.warm_start import WarmStart
from manyflow.errors import some_of
from manyflow.graph.oracles import path_oracle
from manyflow.graph.paths import NewPaths, Paths, link_flows, merge
from manyflow.graph.shortest_paths import NegativeCycleError
from manyflow.program.obstacle import Cause, refusal
from manyflow.program.routing import Routing
from manyflow.program.solution import Excess, Infeasible, Solution
from manyflow.search.result import Basis, Status
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker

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
        self.oracle.forgo_loads()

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


PATIENCE = 60
"""The rounds without progress after which a run has stalled."""
_MOST_CYCLIC_ROUNDS = 25


class PathGeneration(ABC):
    """Minimises a merit function over flows on paths, whose multipliers it updates as it goes.

    A subclass says what that function is. In a team, each member has its `share` of the paths, and
    all have the same link flows.
    """

    def __init__(self, routing: Routing, tracker: Tracker, team: Team) -> None:
        self.routing, self.tracker, self.team = routing, tracker, team
        self.share = Share(routing, tracker.threaded, team)
        self.cyclic_rounds = 0
        """For how many rounds the prices have had a negative cycle. Then they give no bound."""

    @abstractmethod
    def load(self) -> Floats:
        """Bring the merit function up to date with the paths, and return their link flows."""

    @abstractmethod
    def link_prices(self) -> Floats:
        """The merit function's gradient."""

    @abstractmethod
    def certify(self, found: Solution) -> None:
        """Raise the bound, and offer what is feasible, given the flows, `prices` and `excess`."""

    @abstractmethod
    def update_multipliers(self, found: Solution) -> Status | None:
        """Do so if the flows have caught up with them. Returns a status if the run cannot go on."""

    @abstractmethod
    def equilibrate(self, excess: float | None) -> None:
        """Shift flow among the known paths.

        `excess` is what shortest paths would have saved, or None for paths from an earlier run,
        which may be all that is needed.
        """

    def converge(self, rounds: int) -> Status:
        """Run until the tracker says to stop, or for at most so many rounds."""
        tracker, share = self.tracker, self.share
        for turn in range(rounds):
            flow = self.load()
            price, least = self.price()
            excess = Excess(float((price * flow).sum()), least)
            self.certify(found := Solution(flow, None, excess, price))
            if status := self.team.first(tracker.step()):
                return status
            if status := "stalled" if tracker.stalled(PATIENCE) else self.update_multipliers(found):
                return status
            share.extend()
            self.equilibrate(excess.paid - least)
            if self.team.size > 1:
                share.rebalance(turn)
        return "iteration_limit"

    def take_over(self) -> WarmStart | None:
        """Begin with the paths and trees of the tracker's start, if it has one."""
        share, warm = self.share, WarmStart.of(self.tracker.earlier(), self.routing)
        if warm is not None:
            share.paths = warm.paths(share.demand)
            if trees := warm.trees(share.demand):
                share.oracle.plant(*trees)
        return warm

    def serve_every_pair(self, first_prices: Callable[[], Floats]) -> None:
        """Give each pair without a path its shortest. Raises `Infeasible` if one has none."""
        share, paths = self.share, self.share.paths
        is_served = len(paths.flow) and np.diff(paths.first_path).all()
        if self.team.first(not is_served or None):
            if np.isinf(self.price(first_prices())[1]):
                raise Infeasible(self.routing.cut_off(share.cut_off()))
            share.extend()

    def price(self, price: Floats | None = None) -> tuple[Floats, float]:
        """Find shortest paths. Returns the link prices, and what the demand pays on those paths.

        While the prices have a negative cycle, the negative ones count as zero.
        """
        price = self.link_prices() if price is None else price
        try:
            least, self.cyclic_rounds = self.share.search(price), 0
        except NegativeCycleError:
            self.cyclic_rounds += 1
            if self.cyclic_rounds > _MOST_CYCLIC_ROUNDS:
                links, shared = np.flatnonzero(price < 0), self.routing.shared
                links = links if shared is None else np.unique(shared.usage[links].indices)
                names = some_of((f"flow[{link}]" for link in links), len(links), most=3)
                fault = "the model rewards {} so much that flow would go round in circles"
                raise refusal(Cause.STRUCTURE, names or "flow", fault) from None
            price = np.maximum(price, 0)
            least = self.share.search(price)
        return price, least

    def basis(self) -> Basis:
        """Where it stands, for a later run to take up."""
        return Basis(
            replace(self.routing, reductions=()), self.share.paths, self.share.oracle.trees
        )
