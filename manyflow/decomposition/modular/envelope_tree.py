"""The envelope as the tree's relaxation. A node is a range of levels for each circuit."""

import math
from collections.abc import Callable
from itertools import islice

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.relaxations.envelope import Envelope
from manyflow.decomposition.relaxations.subgradient import volume
from manyflow.search.anytime import Search
from manyflow.search.tree import Node, NodeBound, PseudoCosts, Tree, no_rows

_AT_ROOT, _AT_NODE = (1500, 0.1), (80, 0.015)  # The volume algorithm's steps and first factor.
_UPWARDS = 0.2  # What a plunge adds to the share above a split, since more capacity is safe.


class EnvelopeRelaxation:
    """One thread's. `offset` is the cost that the oracle leaves out.

    `settle` gets a level for each circuit, and returns a bound on the designs that have those.
    At each node, `guess` gets the relaxation's share of each level and its link flows.
    """

    def __init__(
        self,
        oracle: Envelope,
        offset: float,
        search: Search,
        settle: Callable[[Ints], float],
        guess: Callable[[Floats, Floats], None],
    ) -> None:
        self.oracle, self._offset, self._search = oracle, offset, search
        self._settle, self._guess = settle, guess

    def tree(self, ceiling: float = math.inf) -> Tree[tuple]:
        oracle, count = self.oracle, len(self.oracle.lowest)
        root = Node(-math.inf, oracle.lowest, oracle.highest, ())
        branching = PseudoCosts(np.ones(count))
        return Tree(root, self._search.tracker, branching, no_rows(count), ceiling=ceiling)

    def solve(self, node: Node[tuple], cutoff: float) -> NodeBound[tuple]:
        """The root's long ascent tells the tracker its bound, and ends as the oracle's start."""
        oracle, search, is_root = self.oracle, self._search, node.bound == -math.inf
        oracle.lowest, oracle.highest = node.lower, node.upper
        steps, factor = _AT_ROOT if is_root else _AT_NODE
        start = node.start[0].astype(float) if node.start else oracle.start
        for turn, best in enumerate(islice(volume(oracle, start, factor), steps)):
            if best.value + self._offset >= cutoff or (turn % 16 == 0 and search.must_stop()):
                break
            if is_root:
                search.tracker.raise_bound(min(best.value + self._offset, search.incumbents.best))
        if is_root:
            oracle.start[:] = best.u
        bound, excess = oracle.excesses(best.u)
        if (bound := bound + self._offset) >= cutoff:
            return NodeBound(bound, node.lower.astype(float), node.start)
        share, flow = np.split(best.primal, [len(excess)])
        self._guess(share, flow)
        lower, upper = self._levels_within(excess, cutoff - bound)
        values = self._split(share, lower, upper)
        return NodeBound(bound, values, (best.u.astype(np.float32),), box=(lower, upper))

    def settle(self, leaf: Node[tuple]) -> float:
        return self._settle(leaf.lower)

    def _levels_within(self, excess: Floats, room: float) -> tuple[Ints, Ints]:
        """The range of each circuit's levels that could be in a better design."""
        first = self.oracle.ladders.first
        level = np.arange(len(excess)) - np.repeat(first[:-1], np.diff(first))
        lower = np.minimum.reduceat(np.where(excess < room, level, len(excess)), first[:-1])
        return lower, np.maximum.reduceat(np.where(excess < room, level, 0), first[:-1])

    def _split(self, share: Floats, lower: Ints, upper: Ints) -> Floats:
        """Values at which the tree divides the circuit whose price varies most, at its mean."""
        ladders, values = self.oracle.ladders, lower.astype(float)
        first, count = ladders.first[:-1], np.diff(ladders.first)
        mean = np.add.reduceat(share * ladders.price, first)
        deviation = ladders.price - np.repeat(mean, count)
        spread = np.add.reduceat(share * np.abs(deviation), first)
        circuit = int(np.argmax(np.where(lower < upper, spread + 1e-9 * (upper - lower), -1)))
        prices = ladders.price[slice(*ladders.first[circuit : circuit + 2])]
        below = np.searchsorted(prices, mean[circuit], "right") - 1
        below = max(min(below, upper[circuit] - 1), lower[circuit])
        above = share[first[circuit] + below + 1 : ladders.first[circuit + 1]].sum()
        values[circuit] = below + (0.51 if above + _UPWARDS > 0.5 else 0.49)
        return values
