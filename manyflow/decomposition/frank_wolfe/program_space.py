"""Any model with linear rows as a space, with HiGHS as the oracle."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from manyflow.arrays import Bools, Floats, Ints
from manyflow.decomposition.frank_wolfe.simplicial import cheapest, knapsacks
from manyflow.decomposition.frank_wolfe.space import Space, Vertices, longest, solver_for
from manyflow.decomposition.limits import solve_within
from manyflow.errors import SolverError
from manyflow.program.obstacle import Cause, Refusal, refusal
from manyflow.program.outer import Outer
from manyflow.program.solution import Infeasible, Solution
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Outcome, Request, Solver
from manyflow.solvers.nonlinear import Nonlinear
from manyflow.solvers.program import Program
from manyflow.solvers.registry import solver_class
from manyflow.tolerances import FEASIBILITY


@dataclass(frozen=True, eq=False)
class Simplices:
    """Row b says that its columns add up to at most `supply[b]`. Its slack is one more column.

    With their slacks the columns are laid out by row, from `first[b]` up to the next.
    """

    supply: Floats
    first: Ints
    place: Ints
    """Of each column in that layout."""

    @classmethod
    def of(cls, polytope: Program) -> Self | None:
        matrix, supply = polytope.matrix, polytope.row_upper
        once = (np.bincount(matrix.indices, minlength=matrix.shape[1]) == 1).all()
        free = (polytope.lower == 0).all() and np.isinf(polytope.upper).all()
        at_most = ((polytope.row_lower <= 0) & (supply > 0) & (supply < np.inf)).all()
        if not (matrix.nnz and once and free and at_most and (matrix.data == 1).all()):
            return None
        rows = np.arange(len(supply) + 1)
        place = np.arange(matrix.nnz) + np.repeat(rows[:-1], np.diff(matrix.indptr))
        return cls(supply, matrix.indptr + rows, place[np.argsort(matrix.indices)])

    def vertex(self, cost: Floats) -> Floats:
        """Each supply goes to its cheapest column, if that pays."""
        z = np.zeros(self.first[-1])
        z[cheapest(self.first, self._laid_out(cost))] = self.supply
        return z[self.place]

    def nearest(self, z: Floats, cost: Floats, curvature: Floats) -> Floats:
        """Minimise cost @ (y - z) + curvature @ (y - z) ** 2 / 2."""
        amounts, curvatures, slacks = (
            self._laid_out(z),
            self._laid_out(curvature),
            self.first[1:] - 1,
        )
        amounts[slacks] = (self.supply - np.add.reduceat(amounts, self.first[:-1])).clip(0)
        curvatures[slacks] = 1e-3 * curvature.min()  # The kernel divides by it.
        return knapsacks(self.first, amounts, self._laid_out(cost), curvatures)[self.place]

    def _laid_out(self, values: Floats) -> Floats:
        laid_out = np.zeros(self.first[-1])
        laid_out[self.place] = values
        return laid_out


class ProgramSpace(Space):
    """A column that is only a sum of others, such as a total flow, would join their blocks. So the
    `polytope` is over the `kept` columns alone, and a point of it is `expand`ed to them all."""

    def __init__(self, outer: Outer, tracker: Tracker, split: bool, shortcuts: bool) -> None:
        self._compiled, self._shortcuts = outer.compiled, shortcuts
        self.program = program = outer.program
        tracker.decline_start()
        super().__init__(tracker)
        self.convex = outer.nonconvexity is None
        rows, self.kept, self.expand = _eliminate_sums(program)
        linear = replace(program.linear_relaxation(), offset=0.0)
        self.polytope = linear.only_rows(rows).only_columns(self.kept)
        self.block, self.row_block = _blocks(self.polytope.matrix, split)
        self.blocks = int(self.block.max(initial=0)) + 1
        self._solver = solver_class(tracker.settings.linear_solver)(self.polytope)
        self._of_block: dict[int, Solver] = {}
        self._simplices = Simplices.of(self.polytope) if shortcuts else None

    def value(self, x: Floats) -> float:
        with np.errstate(all="ignore"):
            return self.program.evaluate(self._clipped(x))[0]

    def gradient(self, x: Floats) -> Floats:
        return self.program.reduced_costs(self._clipped(x), np.zeros(self.program.row_count))

    def prices(self, x: Floats) -> tuple[Floats, bool]:
        gradient = self.gradient(x)
        if (finite := np.isfinite(gradient)).all():
            return gradient, self.convex
        return np.where(finite, gradient, self.gradient(self.program.interior(x))), False

    def hessian(self, x: Floats) -> sparse.csr_array:
        nonlinear = self.program.nonlinear
        row, column = nonlinear.second.column, nonlinear.second.other_column
        values = np.nan_to_num(nonlinear.curvatures(self._clipped(x)), posinf=0, neginf=0)
        entries = np.r_[values, values * (row != column)], (np.r_[row, column], np.r_[column, row])
        return sparse.csr_array(entries, shape=(len(x), len(x)))

    def _clipped(self, x: Floats) -> Floats:
        return np.clip(x, self.program.lower, self.program.upper)

    def start(self) -> Vertices:
        """The variables' values if they will do, or else a vertex, pulled in from any pole."""
        program, polytope, x = self.program, self.polytope, self._compiled.values()
        if np.isfinite(x).all() and self.is_feasible(x) and np.isfinite(self.value(x)):
            return self._split(x[self.kept])
        cost = np.nan_to_num(self.gradient(program.interior()), posinf=0, neginf=0) @ self.expand
        curved = np.isin(self.kept, program.nonlinear.incidence.indices)
        width = np.where(curved, np.nan_to_num(polytope.upper - polytope.lower, posinf=0), 0)
        for margin in (0, 0.25, 0.05, 1e-2, 1e-4, 1e-7):
            floor = np.where(curved & (width == 0), polytope.column_scale / 100, width / 100)
            for lower in (polytope.lower, np.fmin(polytope.lower + margin * floor, polytope.upper)):
                inner = replace(polytope, lower=lower, upper=polytope.upper - margin * width)
                solver = type(self._solver)(inner)
                z = self._minimise(solver, cost, needed=margin == 0).x
                if z is not None and np.isfinite(self.value(self.expand @ z)):
                    return self._split(z)
        fault = "no start with a finite {} was found; give the variables one"
        raise refusal(Cause.STRUCTURE, self._compiled.objective.name, fault)

    def columns(self, gradient: Floats) -> Vertices:
        cost = gradient @ self.expand
        if self._simplices is not None:
            return self._split(self._simplices.vertex(cost))
        return self._priced(cost, *self._best_vertex(self._solver, cost))

    def columns_near(self, x: Floats, gradient: Floats) -> Vertices:
        with suppress(Refusal, SolverError):  # A ray within rounding leaves HiGHS in doubt.
            return self.columns(gradient)
        polytope, z, cost = self.polytope, x[self.kept], gradient @ self.expand
        radius = 10 * (np.abs(z) + polytope.column_scale)
        lower, upper = np.fmax(polytope.lower, z - radius), np.fmin(polytope.upper, z + radius)
        boxed = self._minimise(
            type(self._solver)(replace(polytope, lower=lower, upper=upper)), cost
        )
        assert boxed.x is not None and boxed.duals is not None
        bound = polytope.with_vectors(cost=cost).dual_bound(boxed.x, boxed.duals)
        return self._priced(cost, boxed.x, bound)

    def _priced(self, cost: Floats, z: Floats, bound: float) -> Vertices:
        return self._split(z)._replace(error=max(float(cost @ z) - bound, 0.0))

    def curvatures(self, x: Floats, cost: Floats) -> Floats:
        """The Hessian's diagonal in the kept columns, made positive."""
        diagonal = (self.expand * (self.hessian(x) @ self.expand)).sum(axis=0)
        return np.maximum(diagonal, 1e-4 * (np.abs(cost).mean() or 1) / self.polytope.column_scale)

    def regularized_columns(self, x: Floats, gradient: Floats) -> Vertices:
        """Each block's minimum of the tangent plus the diagonal of the second-order term."""
        cost = gradient @ self.expand
        return self._split(self.nearest(x[self.kept], cost, self.curvatures(x, cost)))

    def nearest(
        self, z: Floats, cost: Floats, curvature: Floats, block: int | None = None
    ) -> Floats:
        """Minimise cost @ (y - z) + curvature @ (y - z) ** 2 / 2, in one block or in all."""
        if self._simplices is not None and block is None:
            return self._simplices.nearest(z, cost, curvature)
        columns, part = (slice(None), self.polytope) if block is None else self._part(block)
        squares = Nonlinear.squares(sparse.eye_array(len(part.cost)), curvature[columns] / 2)
        part, y = replace(part, cost=(cost - curvature * z)[columns], nonlinear=squares), z.copy()
        y[columns] = self.solve(part, z[columns])
        return y

    def solve(self, program: Program, start: Floats) -> Floats:
        """A nonlinear subproblem, taken to be convex. If no solver finds a point, the start."""
        names: list[str | None] = [self.tracker.settings.solver]
        if program.is_quadratic and self._shortcuts and not names[0]:
            names.insert(0, "piqp")
        for name in names:
            solver = solver_for(program, name)
            solver.nonconvex = np.zeros(0, int)
            x = solve_within(self.tracker, solver, Request(1e-10, start=start), "a subproblem").x
            if x is not None:
                return x
        return start

    def _part(self, block: int) -> tuple[Ints, Program]:
        columns, rows = np.flatnonzero(self.block == block), np.flatnonzero(self.row_block == block)
        return columns, self.polytope.only_rows(rows).only_columns(columns)

    def block_direction(self, block: int, x: Floats, gradient: Floats) -> Floats:
        """From x to the best vertex of one block, with the others where they are."""
        columns, change = np.flatnonzero(self.block == block), np.zeros(len(self.kept))
        if block not in self._of_block:
            self._of_block[block] = type(self._solver)(self._part(block)[1])
        best, _ = self._best_vertex(self._of_block[block], (gradient @ self.expand)[columns])
        change[columns] = best - x[self.kept[columns]]
        return self.expand @ change

    def _best_vertex(self, solver: Solver, cost: Floats) -> tuple[Floats, float]:
        """With a lower bound on the cost of every vertex."""
        outcome = self._minimise(solver, cost)
        assert outcome.x is not None
        return outcome.x, outcome.bound

    def _minimise(self, solver: Solver, cost: Floats, needed: bool = True) -> Outcome:
        solver.set_cost(cost)
        request = Request(tolerance=1e-10)
        outcome = solve_within(self.tracker, solver, request, "the linear subproblem")
        if needed and outcome.status == "infeasible":
            raise Infeasible("no point meets the linear constraints")
        if outcome.status == "unbounded":
            free = self._compiled.name_columns(
                self.kept[np.isinf(self.polytope.upper - self.polytope.lower)]
            )
            raise refusal(Cause.STRUCTURE, free, "the feasible set is unbounded; bound {}")
        if needed and outcome.x is None:
            raise SolverError(f"the linear subproblem failed: {outcome.message}")
        return outcome

    def _split(self, z: Floats) -> Vertices:
        used = np.flatnonzero(z)
        rows = sparse.csr_array((z[used], (self.block[used], used)), shape=(self.blocks, len(z)))
        return Vertices(points := sparse.csr_array(rows @ self.expand.T), points)

    def is_feasible(self, x: Floats, tolerance: float = FEASIBILITY) -> bool:
        return self.program.violation(x) <= tolerance

    def reach(self, x: Floats, direction: Floats) -> float:
        program = self.program
        at, rate = (np.r_[v, program.matrix @ v] for v in (x, direction))
        lower = np.r_[program.lower, program.row_lower]
        upper = np.r_[program.upper, program.row_upper]
        rate = np.where((lower == upper) | (np.abs(rate) < 1e-12 * np.abs(at)), 0, rate)
        most = min(longest(upper - at, rate), longest(at - lower, -rate), 10)
        # Going far along an equation also magnifies its rounding error.
        return most if self.is_feasible(x + most * direction, FEASIBILITY / 100) else min(most, 1)

    def solution(self, x: Floats, primal: Floats | None) -> Solution:
        return Solution(values=x)


def _eliminate_sums(program: Program) -> tuple[Ints, Ints, sparse.csr_array]:
    """The rows and columns that remain without each `total = sum of columns that are >= 0`."""
    matrix, size = program.matrix, len(program.cost)
    entries, rows = matrix.tocoo(), np.arange(program.row_count)
    row, column, rising = entries.row, entries.col, entries.data > 0
    alike = np.where(rising, *(np.bincount(row, s, len(rows))[row] for s in (rising, ~rising)))
    plain = (program.row_lower == 0) & (program.row_upper == 0)
    plain &= np.bincount(row, program.lower[column] < 0, len(rows)) == 0
    free: Bools = (np.bincount(column, minlength=size) == 1) & (program.lower == 0)
    found = np.flatnonzero(plain[row] & (alike == 1) & (free & np.isinf(program.upper))[column])
    found = found[np.unique(row[found], return_index=True)[1]]
    place = (-1 / entries.data[found], (column[found], row[found]))
    kept = np.delete(np.arange(size), column[found])
    expand = sparse.eye_array(size) + sparse.csr_array(place, shape=(size, len(rows))) @ matrix
    return np.delete(rows, row[found]), kept, sparse.csr_array(expand)[:, kept]


def _blocks(matrix: sparse.csr_array, split: bool) -> tuple[Ints, Ints]:
    """The block of each column and of each row."""
    columns = matrix.shape[1]
    if not split:
        return np.zeros(columns, int), np.zeros(matrix.shape[0], int)
    label = connected_components(sparse.block_array([[None, matrix.T], [matrix, None]]))[1]
    return label[:columns], label[columns:]
