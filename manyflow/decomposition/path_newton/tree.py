"""Branch and bound over the outer engine, which keeps its paths from node to node."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.decomposition.path_newton import certificate
from manyflow.decomposition.path_newton.outer_engine import OuterEngine, State
from manyflow.rounding import round_down, round_up
from manyflow.search.branching import WHOLE, Frontier, Node, PseudoCosts, propagated
from manyflow.search.result import Progress, Status
from manyflow.search.tracker import Tracker
from manyflow.solvers.program import Program

_NODE_ROUNDS = 200
_ROUNDING_EVERY = 10  # Nodes.


class Tree:
    """Best bound first, after a dive for the first solution. It branches by pseudo-costs.

    A node's bound is the Lagrangian's, so it holds however roughly the node was solved. A solution
    always comes from a solve with every integer fixed.
    """

    def __init__(self, engine: OuterEngine, tracker: Tracker) -> None:
        self.engine, self.tracker, coupled = engine, tracker, engine.coupled
        self.integers = np.flatnonzero(coupled.rest.integer[coupled.free])
        """Among the free columns."""
        self._bounds, self._rows = engine.bounds, _rows_on_integers(coupled.rest)
        self._tried: dict[bytes, float] = {}
        self._costs, self._frontier = PseudoCosts(np.ones(len(self.integers))), Frontier[State]()
        lower, upper = (bound[self.integers] for bound in engine.bounds)
        self._root = Node(-math.inf, round_up(lower), round_down(upper), engine.state())

    def search(self, most_nodes: int) -> Status:
        tracker, frontier = self.tracker, self._frontier
        dive: Node[State] | None = self._root
        if self.engine.earlier is not None:
            self._try(np.round(self.engine.earlier.free[self.integers]), self._root)
        for turn in range(most_nodes):
            children = self._visit(dive or frontier.pop(), rounds_off=turn % _ROUNDING_EVERY == 0)
            dive = children.pop(0) if children and tracker.objective == math.inf else None
            for child in children:
                frontier.push(child)
            bound = min(frontier.bound, tracker.objective, dive.bound if dive else math.inf)
            if bound == math.inf:
                return "infeasible"
            tracker.raise_bound(bound)
            if status := tracker.step():
                return status
            if not (frontier or dive):
                return "stalled"
        return "iteration_limit"

    @property
    def _cutoff(self) -> float:
        best = self.tracker.objective
        return best - 0.999 * self.tracker.settings.gap * abs(best) if best < math.inf else best

    def _visit(self, node: Node, rounds_off: bool) -> list[Node]:
        """Its children, the more promising first."""
        if (narrowed := propagated(node, *self._rows)) is None:
            return []
        node = narrowed
        if node.bound >= self._cutoff:
            return self._close(node.bound)
        if node.is_leaf:
            return self._close(max(node.bound, self._try(node.lower, node)))

        bound = max(node.bound, self._solve(node, self._is_decided).bound)
        self._costs.learn(node, min(bound, self._cutoff))
        if bound >= self._cutoff:
            return self._close(bound)
        node, values = replace(node, bound=bound, start=self.engine.state()), self._values()
        node = self._without_dear_values(node)
        if _fractionality(values).max() <= WHOLE:
            self._try(np.round(values), node)
        elif rounds_off:
            self._round_off(values, node)
        if node.is_leaf:
            return [replace(node, branch=None)]
        return self._costs.children(node, values)

    def _close(self, bound: float) -> list[Node]:
        self._frontier.close(bound)
        return []

    def _values(self) -> Floats:
        return self.engine.state().free[self.integers]

    def _solve(self, node: Node, is_enough: Callable[[Progress], bool]) -> Tracker:
        """The bound that it returns is infinite if the node is infeasible."""
        lower, upper = (bound.copy() for bound in self._bounds)
        lower[self.integers], upper[self.integers] = node.lower, node.upper
        run = self.tracker.nested(self.tracker.settings.gap / 4, callback=is_enough)
        self.engine.restrict((lower, upper), node.start, run)
        if self.engine.converge(run, _NODE_ROUNDS) == "infeasible":
            run.raise_bound(math.inf)
        return run

    def _is_cut_off(self, now: Progress) -> bool:
        return now.lower_bound is not None and now.lower_bound >= self._cutoff

    def _is_decided(self, now: Progress) -> bool:
        """Or else it cannot be cut off, and more accuracy would hardly change the branching."""
        if now.objective is None or now.lower_bound is None:
            return self._is_cut_off(now)
        room = min(self._cutoff - now.objective, 1e-4 * abs(now.objective))
        return self._is_cut_off(now) or now.objective - now.lower_bound <= room / 10

    def _try(self, values: Floats, node: Node) -> float:
        """Offer the best solution with these integers, and return a bound on it."""
        values = np.clip(values, node.lower, node.upper) + 0.0
        if (key := values.tobytes()) not in self._tried:
            if self.tracker.status:
                return -math.inf
            self._tried[key] = math.inf
            if propagated(leaf := replace(node, lower=values, upper=values), *self._rows):
                run = self._solve(leaf, self._is_cut_off)
                self._tried[key] = run.bound
                if self.tracker.offer(run.objective, run.solution):
                    self.tracker.memory = self.engine.state()._asdict
                    self.tracker.basis = self.engine.basis()
        return self._tried[key]

    def _round_off(self, values: Floats, node: Node) -> None:
        """Try the nearest integers, and the best that the present flows allow."""
        merit, seconds = self.engine.merit, min(self.tracker.remaining, 1.0)
        fitting = certificate.completed(merit, self.engine.bounds, whole_within=seconds)
        if fitting is not None:
            self._try(np.round(fitting[merit.coupled.free][self.integers]), node)
        self._try(np.round(values), node)

    def _without_dear_values(self, node: Node) -> Node:
        """By the Lagrangian's tangent."""
        bound, reduced = self.engine.tangent
        narrowed = node.without_dear_values(reduced[self.integers], self._cutoff - bound)
        if (narrowed.upper < node.upper).any() or (narrowed.lower > node.lower).any():
            self._close(self._cutoff)
        return narrowed


def _fractionality(values: Floats) -> Floats:
    return np.abs(values - np.round(values))


def _rows_on_integers(program: Program) -> tuple[sparse.coo_array, Floats]:
    """The linear rows that hold nothing else, as matrix @ integers <= sides."""
    pure = abs(program.matrix) @ ~program.integer == 0
    pure[program.nonlinear.row[program.nonlinear.row >= 0]] = False
    matrix = program.matrix[pure][:, program.integer]
    matrix = sparse.vstack([matrix, -matrix], format="csr")
    sides = np.r_[program.row_upper[pure], -program.row_lower[pure]]
    matrix.eliminate_zeros()
    return matrix[np.isfinite(sides)].tocoo(), sides[np.isfinite(sides)]
