"""Rounds of path generation whose flow moves by line searches in the links."""

from scipy import sparse

from manyflow.arrays import Floats
from manyflow.decomposition.frank_wolfe.steps import RULES
from manyflow.decomposition.routing.rounds import Rounds
from manyflow.graph.loads import advance, line_search
from manyflow.program.routing import Routing
from manyflow.search.result import Result, Status
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker


class Searching(Rounds):
    def __init__(self, routing: Routing, tracker: Tracker, team: Team, rule: str) -> None:
        super().__init__(routing, tracker, team)
        self.rule, self.searches = rule, 0

    def move(self, flow: Floats, target: Floats, direction: Floats, share: float = 1.0) -> bool:
        """Move the path flows towards their target, which changes the link flows by `direction`.

        It takes this `share` of the rule's step, and returns whether that descends.
        """
        loads = self.loads
        if not (slope := float(loads.price @ direction)) < 0:
            return False
        if self.rule == "exact":
            step = line_search(loads, direction, 1e-6)
        else:
            step = RULES[self.rule](self, loads.flow, direction, slope, 1.0)
        step *= share
        advance(loads, direction, step)
        flow[:] = target if step == 1 else flow + step * (target - flow)
        self.searches += step > 0
        return step > 0

    def value(self, x: Floats) -> float:
        return self.penalties.value(x)

    def hessian(self, x: Floats) -> sparse.dia_array:
        return sparse.diags_array(self.loads.curvature)

    def result(self, status: Status, message: str = "") -> Result:
        note = f"{self.searches} line searches"
        return super().result(status, f"{note}; {message}" if message else note)
