"""A leader's integer variables on the tree. A leaf is an equilibrium, or a descent over several."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import chain

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.bilevel.equilibria import Equilibria, Response
from manyflow.decomposition.bilevel.node_bounds import NodeBounds, Start
from manyflow.search.anytime import Incumbents
from manyflow.search.result import Status
from manyflow.search.tree import Node, NodeBound, PseudoCosts, Tree, propagated, rows_on_integers

_DOUBT = 0.2
_ROUNDING_EVERY = 10  # Nodes.
_WANTED = 0.1  # The least share that is rounded up, if it fits.


class Designs:
    """`descend` optimises the continuous variables within a box, if there are any."""

    def __init__(
        self, equilibria: Equilibria, descend: Callable[[Floats, Floats], Response | None] | None
    ) -> None:
        self._equilibria, self._descend, self._tracker = equilibria, descend, equilibria.tracker
        form = equilibria.form
        self._levels, self._integers = form.levels, np.flatnonzero(form.levels.integer)
        self._rows = matrix, sides = rows_on_integers(form.leader.program)
        entries = np.zeros((len(sides), len(form.levels.variables)))
        entries[:, self._integers] = matrix.toarray()
        self._bounds = NodeBounds(form, self._tracker, (entries, sides), self._attempt)
        first = Start(form.levels.interior())
        self._root = Node(self._tracker.bound, *form.levels.integer_bounds(), first)
        self._known, self._solved = Incumbents(self._tracker), 0
        self._improved = math.inf
        """The objective whose neighbours were last tried."""

    def search(self, start: Floats, most_nodes: int) -> Status:
        self._attempt(np.round(start[self._integers]))
        branching = PseudoCosts(np.ones(len(self._integers)))
        tree = Tree(self._root, self._tracker, branching, self._rows, [self._round_off])
        return tree.search(self, most_nodes)

    def solve(self, node: Node[Start], cutoff: float) -> NodeBound[Start]:
        """Only the project that is worth most is fractional, so the tree branches there."""
        if not self._bounds.ladder:
            return NodeBound(-math.inf, (node.lower + node.upper) / 2, node.start)
        found = self._bounds.solve(*self._box(node.lower, node.upper), node.start, cutoff)
        self._solved += 1
        integers, values = self._integers, node.lower.astype(float)
        values[np.argmax(np.where(node.lower < node.upper, found.values[integers], -1))] += 0.5
        tangent = found.tangent and (found.tangent[0], found.tangent[1][integers])
        return replace(found, values=values, tangent=tangent)

    def settle(self, leaf: Node[Start]) -> float:
        value = self._attempt(leaf.lower)
        return value if self._descend is None else leaf.bound

    def _box(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        lower, upper = self._levels.bounds.copy()
        lower[self._integers], upper[self._integers] = low + 0.0, high
        return lower, upper

    def _attempt(self, values: Floats) -> float:
        """The objective with these integers or, if that is sure to be worse, the best so far."""
        leaf = replace(self._root, lower=values, upper=values)
        is_outside = (values < self._root.lower).any() or (values > self._root.upper).any()
        if is_outside or propagated(leaf, *self._rows) is None:
            return math.inf
        found = self._known.once(values, lambda: self._value(*self._box(values, values)))
        assert found is not None
        return found

    def _value(self, lower: Floats, upper: Floats) -> float:
        equilibria = self._equilibria
        found = self._descend(lower, upper) if self._descend else equilibria.at(lower, self._loses)
        if found is None:
            return math.inf if equilibria.has_none else -math.inf
        self._bounds.learn(found)
        if self._loses(found):
            return self._tracker.objective
        return found.objective if found.is_feasible else math.inf

    def _loses(self, rough: Response) -> bool:
        """The objective at a rough equilibrium is out by at most about the root of its gap."""
        doubt = _DOUBT * math.sqrt(rough.result.gap or 0) * rough.swing
        return rough.objective - doubt > self._tracker.objective

    def _round_off(self, node: Node[Start], values: Floats) -> None:
        """Now and then, the largest shares that fit. Then the neighbours of any new best."""
        if self._solved % _ROUNDING_EVERY == 1:
            if (rounded := self._rounded(node, node.start.design[self._integers])) is not None:
                self._attempt(rounded)
            self._improve()

    def _rounded(self, node: Node[Start], shares: Floats) -> Floats | None:
        for integer in np.argsort(-shares, kind="stable"):
            lower, upper = node.lower.copy(), node.upper.copy()
            value = np.clip(float(shares[integer] > _WANTED), lower[integer], upper[integer])
            lower[integer] = upper[integer] = value
            if (fixed := propagated(replace(node, lower=lower, upper=upper), *self._rows)) is None:
                return None
            node = fixed
        return node.lower

    def _improve(self) -> None:
        """Change one binary, or exchange two, for as long as that gains."""
        tracker, steps = self._tracker, np.eye(len(self._integers))
        while (best := self._equilibria.best) is not None and tracker.objective < self._improved:
            self._improved, values = tracker.objective, best.decision[self._integers]
            on, off = steps[values > 0], steps[values == 0]
            for step in chain(off, -on, (added - dropped for dropped in on for added in off)):
                if tracker.status or tracker.objective < self._improved:
                    break
                self._attempt(values + step)
