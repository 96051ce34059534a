"""Branch and bound over the knapsack relaxation. Any number of threads may work on one tree."""

import math
import threading
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from manyflow.decomposition.design.guidance import Guidance
from manyflow.decomposition.design.incumbents import Incumbents
from manyflow.decomposition.design.node_bounds import Ascent, NodeBounds
from manyflow.program.fixed_charge import FixedCharge
from manyflow.search.branching import Frontier, Node, PseudoCosts, propagated

MEMORY = 400e6
"""Bytes for the open nodes: half for their multipliers, and half for the nodes themselves."""
_NODE_BYTES = 600  # Besides its bounds.
_NEARLY_WHOLE = 0.1
_MOST_STEPS = 600


class Tree:
    """Best bound first. When the memory is used up, each thread goes depth first instead.

    `cutoff` gives the value that a node must be able to beat.
    """

    def __init__(
        self,
        design: FixedCharge,
        guide: Guidance,
        cutoff: Callable[[], float],
        incumbents: Incumbents,
    ) -> None:
        self._design, self._cutoff, self._incumbents = design, cutoff, incumbents
        self._root, self._rows = (
            Ascent(guide.u.astype(np.float32), None, guide.y),
            design.side.tocoo(),
        )
        self._frontier, self._lock = Frontier[Ascent](), threading.Lock()
        lower, upper = design.lower.astype(np.int8), design.upper.astype(np.int8)
        self._frontier.push(Node(guide.bound, lower, upper, self._root))
        prior = np.abs(design.fixed)
        self._costs = PseudoCosts(prior + (0.01 * prior.mean() or 1.0))
        self._taken: dict[int, list[Node[Ascent]]] = {}
        """What each thread is working on, the next node last."""
        self._most_nodes = MEMORY / 2 / (_NODE_BYTES + 2 * len(lower))
        self._most_starts = MEMORY / 2 / (2 * self._root.u.nbytes + 8 * len(lower))
        self._starts = self.nodes = 0

    @property
    def bound(self) -> float:
        with self._lock:
            taken = (node.bound for stack in self._taken.values() for node in stack)
            return min([self._frontier.bound, *taken])

    @property
    def is_done(self) -> bool:
        with self._lock:
            return not (self._frontier or any(self._taken.values()))

    def visit(self, oracle: NodeBounds) -> bool:
        """Solve one node. Returns False if there is none for this thread."""
        with self._lock:
            stack = self._taken.setdefault(threading.get_ident(), [])
            if not stack and not self._frontier:
                return False
            if not stack:
                stack.append(self._frontier.pop())
            self.nodes += 1
        children, closed = self._expand(stack[-1], oracle)
        with self._lock:
            self._frontier.close(closed)
            stack[-1:] = reversed(children)
            while stack and len(self._frontier) < self._most_nodes:
                self._frontier.push(stack.pop())
            self._starts += bool(children)
            if self._starts > self._most_starts:
                self._starts = int(self._most_starts / 2)
                self._frontier.restart_from(self._root, kept=self._starts)
        return True

    def _expand(self, node: Node[Ascent], oracle: NodeBounds) -> tuple[list[Node[Ascent]], float]:
        """Its children, and the least bound of what it has cut off."""
        cutoff = self._cutoff()
        if node.bound >= cutoff:
            return [], node.bound
        if (narrowed := propagated(node, self._rows, self._design.limit)) is None:
            return [], math.inf
        if narrowed.is_leaf:
            return [], max(node.bound, self._incumbents.settle(narrowed.lower.astype(float)))
        found = oracle.solve(narrowed.lower, narrowed.upper, node.start, cutoff, _MOST_STEPS)
        bound = max(node.bound, found.bound)
        self._costs.learn(node, min(bound, cutoff))
        if bound >= cutoff:
            return [], bound
        solved = replace(narrowed, bound=bound, start=found.ascent, branch=None)
        solved = solved.without_dear_values(found.gain, cutoff - found.bound)
        if np.abs(found.y - np.round(found.y)).max() < _NEARLY_WHOLE:
            self._incumbents.offer(np.clip(np.round(found.y), solved.lower, solved.upper))
        if solved.is_leaf:
            return [solved], cutoff
        return self._costs.children(solved, np.clip(found.y, 0.001, 0.999)), cutoff
