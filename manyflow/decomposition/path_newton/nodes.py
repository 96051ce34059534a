"""The outer engine as the tree's relaxation. It keeps its paths from node to node."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.path_newton import certificate
from manyflow.decomposition.path_newton.outer_engine import EngineState, OuterEngine
from manyflow.rounding import round_down, round_up
from manyflow.search.anytime import Incumbent, Incumbents
from manyflow.search.result import Progress, Status
from manyflow.search.tracker import Tracker
from manyflow.search.tree import Node, NodeBound, PseudoCosts, Tree, propagated, rows_on_integers
from manyflow.tolerances import WHOLE

_NODE_ROUNDS = 200
_ROUNDING_EVERY = 10  # Nodes.


def branch_and_bound(engine: OuterEngine, tracker: Tracker, most_nodes: int) -> Status:
    """Solve a coupled program with integer columns. An iteration is a node."""
    relaxation = EngineRelaxation(engine, tracker)
    root, branching = relaxation.root, PseudoCosts(np.ones(len(relaxation.integers)))
    if engine.earlier is not None:
        relaxation.attempt(np.round(engine.earlier.free[relaxation.integers]), root)
    tree = Tree(root, tracker, branching, relaxation.rows, [relaxation.round_off])
    return tree.search(relaxation, most_nodes)


class EngineRelaxation:
    """A node's bound is the Lagrangian's, so it holds however roughly the node was solved. A
    solution always comes from a solve with every integer fixed."""

    def __init__(self, engine: OuterEngine, tracker: Tracker) -> None:
        self._engine, self._tracker, coupled = engine, tracker, engine.coupled
        self.integers = np.flatnonzero(coupled.rest.integer[coupled.free])
        """Among the free columns."""
        self._bounds, self.rows = engine.bounds, rows_on_integers(coupled.rest)
        self._incumbents, self._solved = Incumbents(tracker), 0
        lower, upper = (bound[self.integers] for bound in engine.bounds)
        self.root = Node(-math.inf, round_up(lower), round_down(upper), engine.state())

    def solve(self, node: Node[EngineState], cutoff: float) -> NodeBound[EngineState]:
        engine, bound = self._engine, self._converge(node, self._is_decided).bound
        self._solved += 1
        if bound < cutoff:
            self._tracker.relaxed = partial(replace, engine.point(), is_relaxed=True)
        state, (height, reduced) = engine.state(), engine.tangent
        return NodeBound(bound, state.free[self.integers], state, (height, reduced[self.integers]))

    def settle(self, leaf: Node[EngineState]) -> float:
        return self.attempt(leaf.lower, leaf)

    def round_off(self, node: Node[EngineState], values: Floats) -> None:
        """Try the values if they are whole. Now and then try the nearest integers too, and the
        best that the present flows allow."""
        if np.abs(values - np.round(values)).max() <= WHOLE:
            self.attempt(np.round(values), node)
        elif self._solved % _ROUNDING_EVERY == 1:
            merit, seconds = self._engine.merit, min(self._tracker.remaining, 1.0)
            fitting = certificate.completed(merit, self._engine.bounds, whole_within=seconds)
            if fitting is not None:
                self.attempt(np.round(fitting[merit.coupled.free][self.integers]), node)
            self.attempt(np.round(values), node)

    def attempt(self, values: Floats, node: Node[EngineState]) -> float:
        """Offer the best solution with these integers, and return a bound on it."""
        if self._tracker.status:
            return -math.inf
        values = np.clip(values, node.lower, node.upper)
        leaf = replace(node, lower=values, upper=values)
        bound = self._incumbents.once(values, partial(self._solve_leaf, leaf))
        return math.inf if bound is None else bound

    def _solve_leaf(self, leaf: Node[EngineState]) -> float | None:
        if propagated(leaf, *self.rows) is None:
            return None
        engine, tracker, run = self._engine, self._tracker, self._converge(leaf, self._is_cut_off)
        found = run.solution.values
        if found is not None and self._incumbents.add(
            Incumbent(run.objective, leaf.lower, found), run.solution
        ):
            tracker.memory, tracker.basis = engine.state()._asdict, engine.basis()
        return run.bound

    def _converge(self, node: Node[EngineState], is_enough: Callable[[Progress], bool]) -> Tracker:
        """The bound that it returns is infinite if the node is infeasible."""
        lower, upper = (bound.copy() for bound in self._bounds)
        lower[self.integers], upper[self.integers] = node.lower, node.upper
        run = self._tracker.nested(self._tracker.settings.gap / 4, callback=is_enough)
        self._engine.restrict((lower, upper), node.start, run)
        if self._engine.converge(_NODE_ROUNDS) == "infeasible":
            run.raise_bound(math.inf)
        return run

    def _is_cut_off(self, now: Progress) -> bool:
        return now.lower_bound is not None and now.lower_bound >= self._tracker.cutoff

    def _is_decided(self, now: Progress) -> bool:
        """Whether the node is cut off, or cannot be and is near enough to branch on."""
        if now.objective is None or now.lower_bound is None:
            return self._is_cut_off(now)
        room = min(self._tracker.cutoff - now.objective, 1e-4 * abs(now.objective))
        return self._is_cut_off(now) or now.objective - now.lower_bound <= room / 10
