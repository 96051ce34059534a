"""A bound on a box of a leader's binaries, which knows of the budget and of the equilibrium.

The least of a cut under the leader's linear rows is a bound. For one budget that is a fractional
knapsack. Alone it lets the leader choose the routes, and so stays below the equilibrium. But
travellers minimise their own objective B, and B is at most its value at the flows of the node's
narrowest design. So for any weight w, a bound on the leader's objective plus w B, less w times that
value, is a bound too. The weight climbs a ladder as the box shrinks.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.bilevel.cuts import Cut, Cuts
from manyflow.decomposition.bilevel.equilibria import Response
from manyflow.program.obstacle import Refusal
from manyflow.program.stackelberg import Stackelberg
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.search.tree import NodeBound

_WEIGHTS = 0, 1, 3, 9
_ROOT_CUTS, _NODE_CUTS = 8, 3
_AJAR = 0.03  # The least share of an undecided project, so that its links have prices.
_STEP = 0.4  # The power of its gain over its price by which a share grows. At 1 the shares swing.
_LOSS = 0.003  # Of the bound: what the weight must be costing, for it to fall.


class Start(NamedTuple):
    design: Floats
    """Fractional, and for all of the leader's variables."""
    rung: int = 0
    relaxed: Result | None = None
    links: Ints | None = None
    """Those of its paths, by which the tree counts its memory."""


class NodeBounds:
    """The leader's linear rows are `matrix @ y <= sides`. `visit` has a design valued, which comes
    back through `learn`."""

    def __init__(
        self,
        form: Stackelberg,
        tracker: Tracker,
        rows: tuple[Floats, Floats],
        visit: Callable[[Floats], object],
    ) -> None:
        self._form, (self._matrix, self._sides), self._visit = form, rows, visit
        self.ladder: list[Cuts] = []
        """Empty if the leader's objective has no cuts."""
        has_weights = form.levels.integer.all() and form.is_limit.all()
        with suppress(Refusal):
            for weight in _WEIGHTS if has_weights else _WEIGHTS[:1]:
                self.ladder.append(Cuts(form, tracker, weight))
        self._closes = form.excess.slopes(form.levels.interior()).maximum(0).sum(axis=0) > 0
        self._most: dict[bytes, float] = {}

    def learn(self, response: Response) -> None:
        """The most that the follower pays for these flows, in any design that has this one."""
        form, loads, values = self._form, response.point[: self._form.count], []
        if len(self.ladder) < 2:
            return
        for corner in self.ladder[1].corners(response.decision, form.levels.bounds[1]):
            limit = form.limit(corner)
            value = form.routing(form.costs, corner, limit).costs.value(loads)
            values.append(np.where(loads > limit * (1 + 1e-9) + 1e-90, np.inf, value))
        self._most[response.decision.tobytes()] = float(np.max(values, axis=0).sum())

    def solve(self, lower: Floats, upper: Floats, start: Start, cutoff: float) -> NodeBound[Start]:
        """A few cuts in turn, for as long as the next may reach the cutoff. Its `values` are what
        each project is worth to the fractional design."""
        if len(self.ladder) > 1 and lower.tobytes() not in self._most:
            self._visit(lower)
        most, is_root = self._most.get(lower.tobytes(), math.inf), start.relaxed is None
        start = start._replace(rung=start.rung if most < math.inf else 0)
        bound, tangent, worth = -math.inf, None, np.ones(len(lower))
        for _ in range(_ROOT_CUTS if is_root else _NODE_CUTS):
            cuts, design = self.ladder[start.rung], self._ajar(start.design, lower, upper)
            cut, relaxed = cuts.at(design, (lower, upper), start.relaxed)
            if relaxed and relaxed.status == "infeasible" and relaxed.overload is None:
                bound = math.inf  # Some pair has no path.
            if cut is None or relaxed is None or relaxed.basis is None:
                break
            cut = cut._replace(constant=cut.constant - (cuts.weight and cuts.weight * most))
            least, reduced = self._least(cut, lower, upper)
            if least > bound:
                bound, tangent = least, (least, reduced)
            design = self._next_design(cut, design, lower, upper)
            rise, rung = cut.follower - most, start.rung
            if rise > 0:
                rung = min(rung + 1, len(self.ladder) - 1)
            elif rise * (cuts.weight + 1) < -_LOSS * abs(least):
                rung = max(rung - 1, 0)
            hope = cut.constant + cut.slope @ design
            hope += max(rise, 0) * (self.ladder[rung].weight - cuts.weight)
            start = Start(design, rung, relaxed, relaxed.basis.paths.links)
            worth = np.abs(cut.slope) * design
            if bound >= cutoff or (hope < cutoff and not is_root):
                break
        return NodeBound(bound, worth, start, tangent)

    def _ajar(self, design: Floats, lower: Floats, upper: Floats) -> Floats:
        margin = _AJAR * (lower < upper) * self._form.levels.integer
        return np.clip(design, lower + margin, upper - margin * self._closes)

    def _least(self, cut: Cut, lower: Floats, upper: Floats) -> tuple[float, Floats]:
        """A bound on the cut within the rows and a box, and the reduced costs that go with it.

        Each row's price is set at its best in turn, which for one row is the optimum.
        """

        def within(slopes: Floats) -> Floats:
            return (slopes * np.where(slopes > 0, lower, np.where(slopes < 0, upper, 0))).sum(-1)

        prices, reduced = np.zeros(len(self._sides)), cut.slope
        for _ in range(min(len(prices), 3)):
            for row, (entries, side) in enumerate(zip(self._matrix, self._sides, strict=True)):
                reduced = reduced - prices[row] * entries
                trials = np.r_[0, (-reduced[entries != 0] / entries[entries != 0]).clip(0)]
                values = within(reduced + trials[:, None] * entries) - trials * side
                prices[row] = trials[np.argmax(values)]
                reduced = reduced + prices[row] * entries
        return float(cut.constant + within(reduced) - prices @ self._sides), reduced

    def _next_design(self, cut: Cut, design: Floats, lower: Floats, upper: Floats) -> Floats:
        """Each share grows with its gain over its price. The budgets set the prices."""
        gain = (-cut.slope).clip(0)
        size = gain.max() or 1.0
        price = cut.slope.clip(0) + 1e-9 * size

        def shares(prices: Floats) -> Floats:
            return self._ajar(design * (gain / prices) ** _STEP, lower, upper)

        trials = np.r_[0, np.geomspace(1e-4, 1e2, 150)][:, None] * size
        for entries, side in zip(self._matrix, self._sides, strict=True):
            if (entries >= 0).all() and entries.any():
                prices = price + trials * entries / entries.max()
                too_low = np.count_nonzero(shares(prices) @ entries > side)
                price = prices[min(too_low, len(trials) - 1)]
        return shares(price)
