"""A leader's integer variables on the tree. A leaf is an equilibrium, or a descent over several."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.bilevel.budget_bound import BudgetBound, Knapsack
from manyflow.decomposition.bilevel.equilibria import Equilibria, Response
from manyflow.rounding import round_down, round_up
from manyflow.search.anytime import Incumbents
from manyflow.search.result import Result, Status
from manyflow.search.tree import Node, NodeBound, PseudoCosts, Tree, propagated, rows_on_integers

import os
_ROOT_CUTS, _NODE_CUTS = 8, int(os.environ.get("NC",3))
_DOUBT = 0.2
_ROUNDING_EVERY = 10  # Nodes.


class Start(NamedTuple):
    design: Floats
    """Fractional, and for all of the leader's variables."""
    relaxed: Result | None = None
    links: Ints | None = None
    """Those of its paths, by which the tree counts its memory."""


class Designs:
    """`descend` optimises the continuous variables within a box, if there are any."""

    def __init__(
        self, equilibria: Equilibria, descend: Callable[[Floats, Floats], Response | None] | None
    ) -> None:
        self._equilibria, self._descend, self._tracker = equilibria, descend, equilibria.tracker
        form = equilibria.form
        self._bounds, self._integers = form.levels.bounds, np.flatnonzero(form.levels.integer)
        self._rows = matrix, sides = rows_on_integers(form.leader.program)
        entries = np.zeros((len(sides), self._bounds.shape[1]))
        entries[:, self._integers] = matrix.toarray()
        self._knapsack, self._bound = Knapsack(entries, sides), BudgetBound.of(form, self._tracker)
        lower, upper = self._bounds[:, self._integers]
        first = Start(form.levels.interior())
        self._root = Node(self._tracker.bound, round_up(lower), round_down(upper), first)
        self._known, self._solved = Incumbents(self._tracker), 0
        self._improved = math.inf
        """The objective whose neighbours were last tried."""

    def search(self, start: Floats, most_nodes: int) -> Status:
        self._attempt(np.round(start[self._integers]))
        branching = PseudoCosts(np.ones(len(self._integers)))
        tree = Tree(self._root, self._tracker, branching, self._rows, [self._round_off])
        return tree.search(self, most_nodes)

    def solve(self, node: Node[Start], cutoff: float) -> NodeBound[Start]:
        """A few cuts in turn, for as long as the next may reach the cutoff."""
        lower, upper = self._box(node.lower, node.upper)
        start, integers = node.start, self._integers
        best = NodeBound(-math.inf, (node.lower + node.upper) / 2, start)
        self._solved += 1
        design = np.clip(start.design, np.minimum(upper, np.maximum(lower, 0.03)), upper)
        for _ in range((_NODE_CUTS if start.relaxed else _ROOT_CUTS) if self._bound else 0):
            assert self._bound is not None
            cut, relaxed = self._bound.cut(design, start.relaxed)
            if cut is None or relaxed.basis is None:
                is_cut_off = relaxed.status == "infeasible" and relaxed.overload is None
                return replace(best, bound=math.inf) if is_cut_off else best
            bound, reduced = self._knapsack.least(cut, lower, upper)
            design = self._knapsack.next_design(cut, design, lower, upper)
            start = Start(design, relaxed, relaxed.basis.paths.links)
            if bound > best.bound:
                best = NodeBound(bound, design[integers], start, (bound, reduced[integers]))
            hope = cut.constant + cut.slope @ design
            if bound >= cutoff or (node.start.relaxed and hope < cutoff):
                break
        values = np.clip(design[integers], node.lower + 0.05, node.upper - 0.05)
        return replace(best, values=values, start=start) if self._bound else best

    def settle(self, leaf: Node[Start]) -> float:
        value = self._attempt(leaf.lower)
        return value if self._descend is None else leaf.bound

    def _box(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        lower, upper = self._bounds.copy()
        lower[self._integers], upper[self._integers] = low, high
        return lower, upper

    def _attempt(self, values: Floats) -> float:
        """The objective with these integers, or something above the best that it is no less than."""
        leaf = replace(self._root, lower=values, upper=values)
        is_outside = (values < self._root.lower).any() or (values > self._root.upper).any()
        if is_outside or propagated(leaf, *self._rows) is None:
            return math.inf
        found = self._known.once(values, lambda: self._value(*self._box(values, values)))
        assert found is not None
        return found

    def _value(self, lower: Floats, upper: Floats) -> float:
        equilibria = self._equilibria
        response = self._descend(lower, upper) if self._descend else equilibria.at(lower, self._loses)
        if response is None:
            return math.inf if equilibria.has_none else -math.inf
        if self._loses(response):
            return self._tracker.objective
        return response.objective if response.is_feasible else math.inf

    def _loses(self, rough: Response) -> bool:
        """The flows of a rough equilibrium are out by about the square root of its gap."""
        doubt = math.sqrt(rough.result.gap or 0) * _DOUBT * rough.swing
        return rough.objective - doubt > self._tracker.objective

    def _round_off(self, node: Node[Start], values: Floats) -> None:
        """Now and then, the largest shares that fit. Then the neighbours of any new best."""
        if self._bound is not None and self._solved % _ROUNDING_EVERY == 1:
            if (rounded := self._rounded(node, node.start.design[self._integers])) is not None:
                self._attempt(rounded)
            self._improve()

    def _rounded(self, node: Node[Start] | None, shares: Floats) -> Floats | None:
        for integer in np.argsort(-shares, kind="stable"):
            if node is not None and node.lower[integer] < node.upper[integer]:
                lower, upper = node.lower.copy(), node.upper.copy()
                lower[integer] = upper[integer] = np.clip(shares[integer] > 0.1, lower[integer], upper[integer])
                node = propagated(replace(node, lower=lower, upper=upper), *self._rows)
        return None if node is None else node.lower

    def _improve(self) -> None:
        """Change one binary, or exchange two, for as long as that gains."""
        tracker, steps = self._tracker, np.eye(len(self._integers))
        while (best := self._equilibria.best) is not None and tracker.objective < self._improved:
            self._improved, values = tracker.objective, best.decision[self._integers]
            on, off = steps[values > 0], steps[values == 0]
            for step in (*off, *-on, *(added - dropped for dropped in on for added in off)):
                if tracker.status or tracker.objective < self._improved:
                    break
                self._attempt(values + step)
