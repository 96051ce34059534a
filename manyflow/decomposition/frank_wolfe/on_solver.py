"""Simplicial decomposition with its master on a solver: nonlinear Dantzig-Wolfe decomposition."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, selection_matrix
from manyflow.deadline import Stopped
from manyflow.decomposition.frank_wolfe.simplicial import LEFT, PATIENCE, Hull, Subproblem
from manyflow.decomposition.frank_wolfe.space import Space, Vertices, coordinates, solver_for
from manyflow.decomposition.limits import solve_within
from manyflow.errors import InputError
from manyflow.program.outer import Outer
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Excess, Infeasible, Solution
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Request
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.lifting import lifted
from manyflow.solvers.program import Program

_FEASIBLE = 2e-8  # Of a row's terms.
_TRACE = 1e-9  # What an interior-point method leaves on a column that it does not use.
_MOST_RAISES = 12


class SolverMaster:
    """Minimise `head` over its columns z, where the coordinates among them lie in the hull.

    The rows of `head` are the user's. They are elastic, under an exact penalty, so the master has
    a solution even before the hull meets them.
    """

    def __init__(
        self, outer: Outer, extended: FlowProgram, on_links: bool, tracker: Tracker
    ) -> None:
        self._tracker, self._compiled = tracker, extended.outer.compiled
        plain, whole, columns = outer.program, extended.outer.program, coordinates(outer, on_links)
        self.own_rows = np.arange(plain.row_count, whole.row_count)
        self._lifting = lifted(_bounds_as_rows(whole.only_rows(self.own_rows), plain))
        self.head = head = self._lifting.program
        self.nonconvex = nonconvex_rows(head)
        self.place = sparse.csr_array(selection_matrix(columns, len(head.cost)))
        """Coordinates by columns."""
        self._tied = columns[columns >= 0]
        self._idle = np.setdiff1d(
            self._tied,
            np.r_[np.flatnonzero(head.cost), head.matrix.indices, head.nonlinear.incidence.indices],
        )
        sizes = extended.column_sizes()
        self._sizes = np.r_[sizes, head.column_scale[len(sizes) :]]
        self._row_sizes = head.magnitudes @ self._sizes
        self._row_sizes[self._row_sizes == 0] = 1
        self._penalties, self._raises = np.zeros(head.row_count), 0
        self.z, self.duals = head.interior(), np.zeros(head.row_count)

    def begin(self, hull: Hull) -> None:
        """At first, a row that is violated by its own size costs as much as everything else."""
        self.z[self._tied] = (hull.point @ self.place)[self._tied]
        self.z = self._lifting.extend(self.values)
        paid = float(np.abs(self.prices()) @ np.abs(hull.point)) or 1.0
        self._penalties = paid / (self._row_sizes + self.head.term_sizes(self.z))

    @property
    def values(self) -> Floats:
        """Of the extended program's columns."""
        return self.z[: len(self._compiled.variables)]

    def solve(self, hull: Hull) -> None:
        """Set the hull's weights, `z` and the `duals` of the user's rows."""
        tracker, head, name = self._tracker, self.head, self._compiled.objective.name
        start = np.r_[self.z, np.zeros(2 * head.row_count), hull.weights]
        while True:
            solver = solver_for(self._program(hull), tracker.settings.solver)
            solver.nonconvex = self.nonconvex
            request = Request(start=start, tolerance=1e-10)
            outcome = solve_within(tracker, solver, request, "the master")
            if outcome.status != "unbounded":
                break
            if not self.raise_penalties():
                raise InputError(f"the master is unbounded: nothing limits {name}")
        if outcome.x is None or outcome.duals is None:
            raise Stopped(f"the master was not solved: {outcome.message or outcome.status}")
        weights = outcome.x[-len(hull.weights) :]
        hull.weights = hull.normalised(np.where(weights > _TRACE, weights, 0))
        self.z = outcome.x[: len(head.cost)].copy()
        self.z[self._tied] = (hull.point @ self.place)[self._tied]
        self.z = np.clip(self.z, head.lower, head.upper)
        self.duals = head.admissible(outcome.duals[: head.row_count])

    def _program(self, hull: Hull) -> Program:
        head, count, rows = self.head, len(hull.weights), self.head.row_count
        points = sparse.csr_array((hull.points @ self.place).T)
        # A coordinate that the hull holds at a bound would leave Ipopt no interior.
        centre = points @ hull.normalised(np.ones(count))
        at_upper = (centre >= head.upper) & (self.z >= head.upper)  # Columns may pass a pole.
        held = np.union1d(self._tied[((centre <= head.lower) | at_upper)[self._tied]], self._idle)
        lower, upper = head.lower.copy(), head.upper.copy()
        lower[held] = upper[held] = np.clip(centre, lower, upper)[held]
        moved, identity = np.setdiff1d(self._tied, held), sparse.eye_array(rows)

        cost = np.r_[self._penalties, self._penalties, np.zeros(count)]
        most = np.where(np.isfinite(np.r_[head.row_lower, head.row_upper]), np.inf, 0)
        elastic = sparse.hstack([identity, -identity, sparse.csr_array((rows, count))])
        program = replace(head, lower=lower, upper=upper).with_columns(
            cost, 0 * cost, np.r_[most, np.full(count, np.inf)], elastic
        )
        width = len(program.cost)
        weights = selection_matrix(np.arange(width - count, width), width)
        combination = selection_matrix(moved, width) - points[moved] @ weights
        convexity = selection_matrix(hull.owner, hull.blocks).T @ weights
        sides = np.r_[np.zeros(len(moved)), np.ones(hull.blocks)]
        return program.with_rows(sparse.vstack([combination, convexity], "csr"), sides, sides)

    def penalty(self) -> float:
        """What the violated rows cost. It is zero if they all hold."""
        head = self.head
        rows = head.evaluate(self.z)[1]
        excess = np.maximum(head.row_lower - rows, rows - head.row_upper)
        violated = excess > _FEASIBLE * (head.term_sizes(self.z) + 1e-2 * self._row_sizes)
        return float(self._penalties[violated] @ excess[violated])

    def raise_penalties(self) -> bool:
        self._penalties, self._raises = 10 * self._penalties, self._raises + 1
        return self._raises <= _MOST_RAISES

    def prices(self) -> Floats:
        """The Lagrangian's gradient in the coordinates, from just inside where it is infinite."""
        head = self.head
        gradient = head.reduced_costs(self.z, self.duals)
        if not (finite := np.isfinite(gradient)).all():
            inside = head.reduced_costs(head.interior(self.z), self.duals)
            gradient = np.where(finite, gradient, inside)
        return self.place @ gradient

    def bound(self, prices: Floats, least: float) -> float:
        """From the Lagrangian's tangent at z. No point of the polytope costs less than `least`."""
        return least + self._rest(self.head, prices)

    def farkas_prices(self) -> Floats:
        """The rows' share of the prices or, where a pole may be what binds, all of them."""
        of_rows = self.place @ self.head.without_objective().reduced_costs(self.z, self.duals)
        has_limit = self.place @ np.isfinite(self.head.upper) > 0
        return np.where(has_limit, np.maximum(self.prices(), of_rows), of_rows)

    def is_infeasible(self, prices: Floats, least: float) -> bool:
        """Whether the same bound, with no objective, is above zero."""
        rounding = 1e-7 * float(np.abs(self.duals) @ self.head.term_sizes(self.z))
        return least + self._rest(self.head.without_objective(), prices) > rounding

    def _rest(self, program: Program, prices: Floats) -> float:
        unpriced = program.with_vectors(cost=program.cost - prices @ self.place)
        return unpriced.dual_bound(self.z, self.duals, self._sizes)

    def binding(self) -> str:
        """The names of the user's rows with the largest stakes."""
        stakes = np.abs(self.duals) * self._row_sizes
        rows = self.own_rows[(stakes > 1e-3 * stakes.max())[: len(self.own_rows)]]
        return self._compiled.name_rows(rows) if len(rows) else "the master's bounds"


def _bounds_as_rows(program: Program, plain: Program) -> Program:
    """The bounds that the user has tightened become rows, and so get multipliers too."""
    count, lower, upper = len(plain.cost), program.lower.copy(), program.upper.copy()
    tighter = np.flatnonzero((lower[:count] > plain.lower) | (upper[:count] < plain.upper))
    low = np.where(lower[tighter] > plain.lower[tighter], lower[tighter], -np.inf)
    high = np.where(upper[tighter] < plain.upper[tighter], upper[tighter], np.inf)
    lower[:count], upper[:count] = plain.implied_bounds
    program = replace(program, lower=lower, upper=upper)
    return program.with_rows(selection_matrix(tighter, len(lower)), low, high)


class OnSolver:
    """It keeps every column. The solutions that it offers are those of the extended `outer`."""

    def __init__(
        self, space: Space, master: SolverMaster, outer: Outer, subproblem: Subproblem | None
    ) -> None:
        self.space, self.master, self.outer, self.subproblem = space, master, outer, subproblem
        self.hull = Hull.of(space.start())
        space.tracker.way_back.reductions = ()
        master.begin(self.hull)

    def run(self, most: int) -> Result:
        tracker, master, hull = self.space.tracker, self.master, self.hull
        convex = not len(master.nonconvex)
        for _ in range(most):
            master.solve(hull)
            x, prices, penalty = hull.point, master.prices(), master.penalty()
            found, least = self.price(x, prices)
            value = self.outer.program.evaluate(master.values)[0]
            if not penalty:
                tracker.offer(value, self.solution(x, prices, least))
            if convex:
                tracker.raise_bound(master.bound(prices, least))
            if status := tracker.step():
                return tracker.result(status)

            saving = float(prices @ x - (found.points @ prices).sum())
            if not (convex or penalty) and saving <= tracker.settings.gap * abs(value):
                return tracker.result("local")
            if self.subproblem is not None:
                found = self.subproblem(x, prices)
            new = hull.improved_by(found, prices)
            if penalty and (saving <= LEFT * penalty or not new.any()):
                if convex:
                    self.try_farkas(x)
                if not master.raise_penalties():
                    return tracker.result("stalled", f"no point found meets {master.binding()}")
            elif not new.any() or tracker.stalled(PATIENCE):
                return tracker.result("stalled" if convex else "local")
            hull.add(found, new)
        return tracker.result("iteration_limit")

    def price(self, x: Floats, prices: Floats) -> tuple[Vertices, float]:
        """Each block's best column, and a bound on what any point costs."""
        found = self.space.columns_near(x, prices)
        return found, float((found.points @ prices).sum()) - found.error

    def try_farkas(self, x: Floats) -> None:
        prices = self.master.farkas_prices()
        if self.master.is_infeasible(prices, self.price(x, prices)[1]):
            raise Infeasible(f"no solution of the model meets {self.master.binding()}")

    def solution(self, x: Floats, prices: Floats, least: float) -> Solution:
        master, duals = self.master, np.full(self.outer.program.row_count, np.nan)
        duals[master.own_rows] = master.duals[: len(master.own_rows)]
        found = self.space.solution(x, self.hull.weights @ self.hull.primal)
        if found.prices is not None:
            duals[self.outer.link_rows] = prices
            found = replace(found, prices=prices, excess=Excess(float(prices @ x), least))
        return replace(found, values=master.values, row_duals=duals)
