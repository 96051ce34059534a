"""The search for a leader's best decision, by descent and on the tree."""

from collections.abc import Sequence

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.bilevel.descent import Descent
from manyflow.decomposition.bilevel.designs import Designs
from manyflow.decomposition.bilevel.equilibria import Equilibria, Response
from manyflow.program.stackelberg import Stackelberg
from manyflow.search.result import Status
from manyflow.search.tracker import Tracker


class LeaderSearch:
    """`given` is the user's decision, with NaN for no value, and `relaxed` the system optimum's."""

    def __init__(
        self,
        form: Stackelberg,
        tracker: Tracker,
        given: Floats,
        relaxed: Floats | None,
        resolution: float,
    ) -> None:
        self._form, self._tracker, self._resolution = form, tracker, resolution
        self.equilibria = Equilibria(form, tracker)
        self._given = np.nan_to_num(given)
        self._further = [] if relaxed is None else [relaxed]

    def run(self, most_nodes: int) -> Status:
        levels, tracker = self._form.levels, self._tracker
        lower, upper = levels.bounds
        if not levels.integer.any() and len(lower):
            self._descend(lower, upper)
            status = tracker.status if tracker.history else tracker.step()
        else:
            is_mixed = not levels.integer.all()
            designs = Designs(self.equilibria, self._descend if is_mixed else None)
            status = designs.search(self._given.clip(lower, upper), most_nodes)
            if status != "stalled":
                return status
        if status in (None, "optimal", "stalled"):
            return "stalled" if self.equilibria.best is None else "local"
        return status

    def _descend(self, lower: Floats, upper: Floats) -> Response | None:
        """From the better of the given decision and none, and from that of the system optimum."""
        groups = [[self._given, 0 * self._given], *([own] for own in self._further)]
        starts = [first for group in groups if (first := self._best_of(group, lower, upper))]
        if not starts and (first := self._best_of([self._form.levels.interior()], lower, upper)):
            starts = [first]
        found = [
            Descent(self.equilibria, lower, upper, self._resolution).run(start)
            for start in starts
            if not self._tracker.status
        ]
        return min(found, key=_rank, default=None)

    def _best_of(
        self, decisions: Sequence[Floats], lower: Floats, upper: Floats
    ) -> Response | None:
        distinct = np.unique(np.clip(decisions, lower, upper), axis=0)
        return min(filter(None, map(self.equilibria.at, distinct)), key=_rank, default=None)


def _rank(response: Response) -> tuple[bool, float]:
    return not response.is_feasible, response.objective
