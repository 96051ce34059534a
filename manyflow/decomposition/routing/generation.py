"""Path generation: the one loop that prices paths, certifies, adds them and equilibrates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.routing.share import Share
from manyflow.decomposition.routing.warm_start import WarmStart
from manyflow.errors import some_of
from manyflow.graph.shortest_paths import NegativeCycleError
from manyflow.program.obstacle import Cause, refusal
from manyflow.program.routing import Routing
from manyflow.program.solution import Excess, Infeasible, Solution
from manyflow.search.result import Basis, Status
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker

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
