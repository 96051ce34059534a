"""path-newton for routing: rounds of path generation, with its own shifts and restoration."""

import numpy as np

from manyflow.decomposition.path_newton.equilibration import Equilibration
from manyflow.decomposition.path_newton.restoration import Restoration
from manyflow.decomposition.routing.rounds import Rounds
from manyflow.graph.paths import Paths
from manyflow.program.obstacle import obstacle_to
from manyflow.program.outer_routing import routing_of
from manyflow.program.program import FlowProgram
from manyflow.program.routing import Routing
from manyflow.program.solution import Infeasible
from manyflow.search.result import Result
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker


def run(routing: Routing, tracker: Tracker, coupled: bool = True, rounds: int = 10_000) -> Result:
    return Engine(routing, tracker, coupled).run(rounds)


def check_fits(program: FlowProgram, tracker: Tracker) -> None:
    """For an unedited problem that is routing: raises `Infeasible` if its demand does not fit."""
    plain = program.separable is not None and program.commodities and program.commodities.are_plain
    if plain and not obstacle_to(routing_of, program):
        require_fit(routing_of(program), tracker)


def require_fit(routing: Routing, tracker: Tracker) -> None:
    """Run only until the demand is seen to fit. Raises `Infeasible` with a proof that it cannot."""
    if np.isfinite(routing.limit).any() and (proof := first_fit(routing, tracker).overload):
        raise Infeasible(proof)


def first_fit(routing: Routing, tracker: Tracker) -> Result:
    return run(routing, tracker.nested(callback=lambda now: now.objective is not None))


class Engine(Rounds):
    def __init__(
        self, routing: Routing, tracker: Tracker, coupled: bool, paths: Paths | None = None
    ) -> None:
        """`paths` take the place of the tracker's start."""
        super().__init__(routing, tracker, Team())
        if paths is not None:
            self.share.paths = paths
        self._equilibration = Equilibration(routing, self.share, self.loads, tracker, coupled)
        self._restoration = Restoration(routing, self.share, self.penalties, tracker)

    def equilibrate(self, excess: float | None) -> None:
        self._equilibration.run()

    def restore(self, distance: float) -> None:
        self._restoration.consider(distance)
