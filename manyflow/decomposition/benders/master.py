"""The master problem, on a solver that keeps its basis from one iteration to the next."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, selection_matrix
from manyflow.decomposition.benders.cuts import FEASIBILITY_CUT, Cuts, MasterUnits
from manyflow.errors import UnboundedError
from manyflow.search.pool import Pool
from manyflow.solvers.balance import entry_rows
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.checked import Scaled
from manyflow.solvers.nonlinear import Nonlinear
from manyflow.solvers.program import Program
from manyflow.solvers.registry import solver_class
from manyflow.tolerances import MASTER

_MANY_CHANGES = 3000
_FAR, _FARTHEST = 1e6, 1e12

Solve = Callable[[Request], Outcome]


def with_estimates(program: Program, count: int) -> Program:
    """The linear part of a program, and a free column theta for the value of each subproblem."""
    linear = replace(program, nonlinear=Nonlinear.none(len(program.cost)))
    free, unused = np.full(count, np.inf), sparse.csr_array((program.row_count, count))
    return linear.with_columns(np.ones(count), -free, free, unused)


class Master:
    """Minimise cost @ v + sum of theta over the master's rows and the cuts, which come last.

    The columns are v, then `theta`, then any others.
    """

    def __init__(
        self, program: Program, usual: Floats, estimates: int, solver: str, units: MasterUnits
    ) -> None:
        """`usual` has the size of each column of v."""
        width = len(usual)
        self.theta = theta = width + np.arange(estimates)
        self.units = units
        sizes = np.r_[usual, np.full(estimates, units.cost), _added_sizes(program, usual, theta)]
        sizes = np.where(program.integer, 1.0, sizes)
        self._adapter = solver_class(solver)
        self.solver = self.open(program, sizes)
        self.integer = np.flatnonzero(program.integer)
        self._pool = Pool(Cuts.of([], [], sparse.csr_array((0, width))))
        self.changes = 0
        """The cuts and paths added since the last solve."""
        self._radius, self._purged_at = 10.0, -np.inf
        self._waiting = np.isinf(program.lower[theta])
        """The estimates that have neither a cut nor a lower bound. The master proves no bound
        while there are any, and leaves them out of its objective."""

    @property
    def program(self) -> Program:
        return self.solver.program

    @property
    def cuts(self) -> Cuts:
        return self._pool.members

    @property
    def first_cut(self) -> int:
        return self.program.row_count - len(self._pool)

    def open(self, program: Program, sizes: Floats) -> Scaled:
        return Scaled(program, self._adapter, sizes, self.units.cost)

    def solve(self, request: Request, solve: Solve | None = None) -> Outcome:
        """`solve` is a way to solve the program as it stands, in place of the kept basis."""
        solve = solve or self.solver.solve
        request = replace(request, tolerance=MASTER, afresh=self.changes > _MANY_CHANGES)
        is_unchanged, self.changes = not self.changes, 0
        with self._without_waiting():
            outcome = solve(request)
            if outcome.status == "unbounded":
                return replace(self._solve_in_a_box(solve, request, is_unchanged), bound=-np.inf)
        return replace(outcome, bound=-np.inf) if self._waiting.any() else outcome

    def _solve_in_a_box(self, solve: Solve, request: Request, is_unchanged: bool) -> Outcome:
        """While the cuts leave a direction open, look along it, further each time.

        Far out the box grows only if the master `is_unchanged`: its last point met every cut.
        """
        if is_unchanged and self._radius >= _FARTHEST:
            raise UnboundedError(
                "the model is unbounded, or its optimum is beyond 1e12 times its scale"
            )
        if is_unchanged or self._radius < _FAR:
            self._radius *= 4
        program = self.program
        columns = np.setdiff1d(np.flatnonzero(np.isinf(program.upper - program.lower)), self.theta)
        lower, upper = program.lower[columns], program.upper[columns]
        while True:
            centre, radius = np.clip(0, lower, upper), self._radius * self.solver.units[columns]
            with self._bounded(
                columns, np.fmax(lower, centre - radius), np.fmin(upper, centre + radius)
            ):
                outcome = solve(request)
            if outcome.status not in ("infeasible", "unbounded"):
                return outcome
            if self._radius >= _FARTHEST:
                return Outcome("stalled", message="the master has no point within reach")
            self._radius *= 4

    def add(
        self, cuts: Cuts, violated_at: Floats | None = None, margin: float = 0.0, idle: int = 0
    ) -> int:
        """Add the cuts or, given a point, those that cut it off. Returns how many.

        They count as having been `idle` for so many iterations.
        """
        optimality = cuts.owner != FEASIBILITY_CUT
        width = cuts.slope.shape[1]
        steepness, entries = np.zeros(len(optimality)), cuts.slope
        sizes = np.abs(entries.data) * self.solver.units[entries.indices]
        np.maximum.at(steepness, entry_rows(entries), sizes)
        # Halfway between theta's entry and a steep slope, so that neither looks negligible.
        balanced = np.sqrt(self.units.cost * np.maximum(steepness, self.units.cost))
        units = np.where(optimality, balanced, np.where(steepness > 0, steepness, 1))
        keep = np.ones(len(units), bool)
        if violated_at is not None:
            estimate = np.append(np.where(self._waiting, -np.inf, violated_at[self.theta]), 0.0)
            violation = cuts.at(violated_at[:width]) - estimate[cuts.owner]
            keep = violation > np.maximum(2 * MASTER * units, margin * optimality)
        if not keep.any():
            return 0
        cuts, owned = cuts if keep.all() else cuts.take(keep), np.flatnonzero(optimality[keep])
        shape = (len(cuts.owner), len(self.program.cost))
        rows = selection_matrix(np.append(self.theta, -1)[cuts.owner], shape[1])
        rows -= sparse.csr_array((cuts.slope.data, cuts.slope.indices, cuts.slope.indptr), shape)
        self.solver.add_rows(rows, cuts.constant, np.full(shape[0], np.inf), units[keep])
        self._pool.add(cuts)
        self._pool.idle[-shape[0] :] = idle
        self.changes += shape[0]
        self._waiting[cuts.owner[owned]] = False
        return shape[0]

    def estimates(self, points: Floats) -> Floats:
        """For each row of `points`, the least value that the cuts allow each theta."""
        least, cuts = np.full((len(points), len(self.theta) + 1), -np.inf), self.cuts
        for own, heights in zip(least, (cuts.slope @ points.T).T, strict=True):
            np.maximum.at(own, cuts.owner, cuts.constant + heights)
        return least[:, :-1]

    def remove_stale(self, outcome: Outcome, bound: float, patience: int) -> None:
        """Drop the cuts that have long been slack, but only as the bound rises, so none cycles."""
        assert outcome.x is not None
        first, program = self.first_cut, self.program
        slack = (program.matrix @ self.widened(outcome.x) - program.row_lower)[first:]
        self._pool.age(slack <= 100 * MASTER * self.solver.row_units[first:])
        stale = self._pool.idle > patience
        if stale.any() and bound > self._purged_at:
            self._purged_at = bound
            self.solver.delete_rows(first + np.flatnonzero(stale))
            self._pool.keep(~stale)

    def admits(self, point: Floats) -> bool:
        """Whether the point meets the master's rows, other than the cuts."""
        program, first = self.program, self.first_cut
        activity = (program.matrix @ point)[:first]
        size = (program.magnitudes @ np.abs(point))[:first] + self.solver.row_units[:first]
        violation = np.abs(
            activity - np.clip(activity, program.row_lower[:first], program.row_upper[:first])
        )
        return bool((violation <= 2 * MASTER * size).all())

    def widened(self, point: Floats) -> Floats:
        """A point with zeros for the columns that have been added since."""
        return np.r_[point, np.zeros(len(self.program.cost) - len(point))]

    @contextmanager
    def continuous(self, fixed_at: Floats | None = None) -> Iterator[None]:
        """Relax the integer columns or, given a point, hold them at its values."""
        program, columns = self.program, self.integer
        bounds = (program.lower, program.upper) if fixed_at is None else (np.round(fixed_at),) * 2
        self.solver.set_integer(np.zeros_like(program.integer))
        with self._bounded(columns, bounds[0][columns], bounds[1][columns]):
            yield
        self.solver.set_integer(program.integer)

    @contextmanager
    def _without_waiting(self) -> Iterator[None]:
        if not self._waiting.any():
            yield
            return
        cost = self.program.cost
        self.solver.set_cost(
            np.where(np.isin(range(len(cost)), self.theta[self._waiting]), 0, cost)
        )
        yield
        self.solver.set_cost(cost)

    @contextmanager
    def _bounded(self, columns: Ints, lower: Floats, upper: Floats) -> Iterator[None]:
        before = self.program
        self.solver.set_bounds(columns, lower, upper)
        yield
        self.solver.set_bounds(columns, before.lower[columns], before.upper[columns])


def _added_sizes(program: Program, usual: Floats, theta: Ints) -> Floats:
    """The sizes of the columns that an extension has added, in proportion to those of v."""
    first = len(usual) + len(theta)
    if first == len(program.cost):
        return np.zeros(0)
    known = sparse.eye_array(len(usual), len(program.cost), format="csr")
    return program.with_rows(known, usual, usual).column_scale[first:]
