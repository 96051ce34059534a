"""HiGHS's own branch and cut on the whole model, as the relaxation of the one tree."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from manyflow.decomposition.modular.heuristics import Designs
from manyflow.errors import UnboundedError
from manyflow.rounding import round_down, round_up
from manyflow.search.tree import Node, NodeBound, PseudoCosts, Tree, rows_on_integers
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.registry import open_solver


class SolverRelaxation:
    """HiGHS as the tree's relaxation. It keeps the integers, so its own search closes a node.

    Under a convex cost this is outer approximation: the node is solved again whenever its design
    adds tangents.
    """

    def __init__(
        self, designs: Designs, most_nodes: int, objective: str, is_behind: Callable[[float], bool]
    ) -> None:
        """It gives up as soon as its bound `is_behind`."""
        self._is_behind, self.has_given_up = is_behind, False
        self._designs, self._most_nodes, self._objective = designs, most_nodes, objective
        self._columns = np.flatnonzero(designs.relaxation.integer)
        self.is_spent = False
        """Whether HiGHS has stopped at its limit of nodes."""

    def tree(self) -> Tree[tuple]:
        program, columns, tracker = (
            self._designs.relaxation,
            self._columns,
            self._designs.search.tracker,
        )
        root = Node(
            tracker.bound, round_up(program.lower[columns]), round_down(program.upper[columns]), ()
        )
        return Tree(root, tracker, PseudoCosts(np.ones(len(columns))), rows_on_integers(program))

    def solve(self, node: Node[tuple], cutoff: float) -> NodeBound[tuple]:
        designs, search, tracker = self._designs, self._designs.search, self._designs.search.tracker
        bound, values, is_root = node.bound, np.clip(0, node.lower, node.upper), node.branch is None

        def watch(best: Outcome) -> bool:
            if best.x is not None:
                designs.offer(best.x)
            if is_root:
                tracker.raise_bound(min(best.bound, tracker.objective))
            self.has_given_up |= self._is_behind(best.bound)
            return search.must_stop() or self.has_given_up

        while not search.must_stop():
            lower, upper = designs.relaxation.lower.copy(), designs.relaxation.upper.copy()
            lower[self._columns], upper[self._columns] = node.lower, node.upper
            solver = open_solver(replace(designs.relaxation, lower=lower, upper=upper))
            request = Request(
                0.9 * tracker.settings.gap, tracker.remaining, 1, designs.start(), watch
            )
            found = solver.solve(
                replace(request, node_limit=self._most_nodes, better=designs.start)
            )
            if found.status == "unbounded":
                raise UnboundedError(f"the model is unbounded: nothing limits {self._objective}")
            if found.status == "infeasible" and not (is_root and designs.incumbents.kept):
                return NodeBound(math.inf, values, ())
            bound, self.is_spent = max(bound, found.bound), found.status == "iteration_limit"
            if watch(found) or found.status != "optimal" or found.x is None:
                break
            values, counts = found.x[self._columns], np.round(found.x[designs.loading.column])
            if not designs.refine(found.x):
                break
            designs.solve_within(counts, counts, 1)
        return NodeBound(bound, values, ())

    def settle(self, leaf: Node[tuple]) -> float:
        return self.solve(leaf, math.inf).bound
