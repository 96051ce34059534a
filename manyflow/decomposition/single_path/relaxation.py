"""A node of branch and price: column generation, with cuts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.deadline import Stopped, check_deadline
from manyflow.decomposition.single_path.branching import Divergence
from manyflow.decomposition.single_path.cuts import Shares, lifted_covers, strong_forcing
from manyflow.decomposition.single_path.form import SinglePaths
from manyflow.decomposition.single_path.master import Master, Point
from manyflow.decomposition.single_path.pricing import Columns
from manyflow.errors import UnboundedError
from manyflow.rounding import round_down, round_up
from manyflow.search.anytime import Search
from manyflow.search.tree import Node, NodeBound, PseudoCosts, Tree, rows_on_integers
from manyflow.solvers.base import Request
from manyflow.tolerances import MASTER, WHOLE

_ROOT_ROUNDS, _NODE_ROUNDS = 50, 2  # Of cuts.
_TAILING_OFF = 0.01  # Of the gap, in three rounds of cuts.
_DEARER = 100.0  # How much the penalty rises when it has proved too low.


class PathRelaxation:
    """The linear program over all paths that a node allows. `offer` gets a path for each pair."""

    def __init__(
        self,
        form: SinglePaths,
        search: Search,
        penalty: float,
        has_cuts: bool,
        offer: Callable[[Columns], object],
    ) -> None:
        self._form, self._search, self._tracker = form, search, search.tracker
        self._penalty, self._has_cuts, self._offer = penalty, has_cuts, offer
        self.master = Master(form, penalty)
        self._divergence = Divergence(form)
        self.root: Point | None = None
        self.latest: Point | None = None
        self._whole_room = form.room()
        self._room, self._room_for = self._whole_room, math.inf

    def tree(self) -> Tree[tuple]:
        program, integers = self.master.program, self.master.integers
        lower, upper = round_up(program.lower[integers]), round_down(program.upper[integers])
        is_integer = np.isin(np.arange(len(program.cost)), integers)
        rows = rows_on_integers(replace(program, integer=is_integer))
        cost = np.abs(program.cost[integers])
        branching = PseudoCosts(cost + 0.1 * cost.max(initial=0) + (not cost.any()))
        return Tree(
            Node(self._tracker.bound, lower, upper, (), rules=()), self._tracker, branching, rows
        )

    def solve(self, node: Node[tuple], cutoff: float) -> NodeBound[tuple]:
        found = self._bounded(node, cutoff)
        if node.rules and node.branch is None:
            self._divergence.costs.learn(
                node.rules[-1].branch, min(found.bound, cutoff) - node.bound
            )
        return found

    def _bounded(self, node: Node[tuple], cutoff: float) -> NodeBound[tuple]:
        master, is_root = self.master, self.root is None
        barred = np.concatenate([self._form.barred, *(rule.barred for rule in node.rules or ())])
        room = self._room_below(cutoff)
        # A solution that needs more room than that costs at least the cutoff.
        most = cutoff if (room < self._whole_room).any() else math.inf
        master.forget()
        master.restrict(node.lower, node.upper, barred, room)
        bounds = [node.bound]
        for turn in range(1 + (_ROOT_ROUNDS if is_root else _NODE_ROUNDS)):
            bound, point = self._generate(barred, room, cutoff, most if is_root else -math.inf)
            if point is None:
                return NodeBound(min(bound, most), node.lower, ())
            bounds.append(max(bound, bounds[-1]))
            self.latest = point
            left = min(cutoff - bounds[-1], 0.05 * abs(bounds[-1]))
            is_tailing = turn > 2 and bounds[-1] - bounds[-4] < _TAILING_OFF * left
            if is_tailing or not self._cut(point, room):
                break
        assert point is not None
        self.root = self.root or point
        values, rules = point.x[master.integers], None
        if np.abs(values - np.round(values)).max(initial=0) <= WHOLE:
            rules = self._divergence.rules(point)
        if rules == []:
            self._offer(point.fullest)
        tangent = bound, point.reduced[master.integers]
        return NodeBound(min(bounds[-1], most), values, (), tangent, rules)

    def settle(self, leaf: Node[tuple]) -> float:
        return self.solve(leaf, math.inf).bound

    def _room_below(self, cutoff: float) -> Floats:
        if cutoff < self._room_for:
            self._room, self._room_for = self._form.room(cutoff), cutoff
        return self._room

    def _generate(
        self, barred: Ints, room: Floats, cutoff: float, most_told: float
    ) -> tuple[float, Point | None]:
        """Column generation: a bound and, unless that reaches the cutoff, the master's solution.

        The tracker hears of each bound, up to `most_told`.
        """
        master, bound, has_phase_one = self.master, -math.inf, True
        while (point := self._solved()) is not None:
            gain, columns = self._priced(point, barred, room)
            if np.isinf(gain[self._form.skip_columns < 0]).any():
                break
            bound = max(bound, point.bound + gain.clip(max=0).sum())
            self._tracker.raise_bound(min(bound, most_told, self._tracker.objective))
            if bound >= cutoff:
                return bound, None
            slack = max(0.05 * self._tracker.settings.gap, MASTER) * abs(point.objective)
            is_open = point.objective - bound > slack
            added = is_open and master.add_paths(columns.take(gain < -slack / len(gain)))
            if master.epigraph.shortfall(point.x * master.unit) > slack:
                added += master.add_tangents(point)
            if added:
                continue
            if point.missing.max() <= WHOLE:
                return bound, point
            if has_phase_one and self._is_infeasible(barred, room):
                break
            self._penalty, has_phase_one = _DEARER * self._penalty, False
            master.set_costs(self._penalty)
        return math.inf, None

    def _is_infeasible(self, barred: Ints, room: Floats) -> bool:
        """Phase one: whether the least share on the artificial columns is more than none."""
        master = self.master
        master.set_costs(1.0, weight=0.0)
        try:
            while (point := self._solved()) is not None:
                gain, columns = self._priced(point, barred, room, has_costs=False)
                if point.bound - master.program.offset + gain.clip(max=0).sum() > WHOLE:
                    break
                if point.missing.sum() <= WHOLE or not master.add_paths(columns.take(gain < 0)):
                    return False
            return True
        finally:
            master.set_costs(self._penalty)

    def _solved(self) -> Point | None:
        """None if the outer program has no solution even without any flow."""
        check_deadline("generating paths")
        request = Request(time_limit=self._tracker.remaining, threads=1, presolve=False)
        found = self.master.solve(request)
        if isinstance(found, Point) and not self._search.must_stop():
            return found
        if not isinstance(found, Point) and found.status == "infeasible":
            return None
        if not isinstance(found, Point) and found.status == "unbounded":
            name = self._form.outer.compiled.objective.name
            raise UnboundedError(f"the model is unbounded: nothing limits {name}")
        raise Stopped("" if isinstance(found, Point) else found.message)

    def _priced(
        self, point: Point, barred: Ints, room: Floats, has_costs: bool = True
    ) -> tuple[Floats, Columns]:
        """The reduced cost of each pair's cheapest path, and those paths."""
        pairs = self._form.pairs
        pairs = pairs if has_costs else pairs._replace(cost=np.zeros(pairs.cost.shape))
        paid, columns = pairs.cheapest(point.prices, room, self.master.surcharges(point, barred))
        return paid - point.values, columns

    def _cut(self, point: Point, room: Floats) -> bool:
        """Returns whether it has added any cuts."""
        if not self._has_cuts:
            return False
        form, shares = self._form, Shares.of(point.columns, point.shares)
        opened = np.append(point.x, 1.0)[form.switches]
        added = self.master.add_cuts(strong_forcing(shares, opened))
        return bool(
            added + self.master.add_cuts(lifted_covers(shares, opened, form.pairs.amount, room))
        )
