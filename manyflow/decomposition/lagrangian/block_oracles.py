"""The blocks of a relaxed model. Each minimises its own objective plus a given linear term."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.deadline import Stopped
from manyflow.decomposition.limits import must_stop, solve_within
from manyflow.decomposition.sizes import cost_size, usual_point
from manyflow.errors import InputError, SolverError, UnsupportedError
from manyflow.program.solution import Infeasible
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Outcome, Request, Solver
from manyflow.solvers.nonlinear import NOWHERE, OBJECTIVE
from manyflow.solvers.program import Program
from manyflow.solvers.registry import open_solver

_REQUEST = Request(gap=1e-10, tolerance=1e-9)
_MOST_STEPS = 150
_FAR = 1e6
"""Times a column's size: where the search for a minimum ends, and gives a piece but no bound."""


class Minimum(NamedTuple):
    """`bound` is at most the least value. `points` has a row for each component."""

    bound: float
    points: sparse.csr_array
    costs: Floats
    """The block's own objective at each point."""
    rays: sparse.csr_array


def _one_point(program: Program, bound: float, x: Floats, *rays: Floats) -> Minimum:
    directions = sparse.csr_array(np.reshape(rays, (len(rays), len(x))))
    return Minimum(bound, sparse.csr_array(x[None]), np.array([program.evaluate(x)[0]]), directions)


def _within_reach(program: Program, sizes: Floats) -> tuple[Floats, Floats]:
    """The bounds, with far ones in place of those that are missing."""
    centre, reach = np.clip(0, program.lower, program.upper), _FAR * sizes
    reach = np.maximum(reach, np.abs(centre))
    return (
        np.where(np.isinf(program.lower), centre - reach, program.lower),
        np.where(np.isinf(program.upper), centre + reach, program.upper),
    )


class Scalars:
    """All of the columns that are blocks on their own, each a component. They need no solver."""

    def __init__(self, program: Program, sizes: Floats) -> None:
        self.program, self.components = program, len(program.cost)
        self._curved = program.nonlinear.incidence.sum(axis=0) > 0
        self._column_of_term = program.nonlinear.incidence.indices
        self._low, self._high = _within_reach(program, sizes)
        self._slope_at_low, self._slope_at_high = self._slopes(self._low), self._slopes(self._high)
        self._last = usual_point(program, sizes)
        steps = sparse.vstack([sparse.diags_array(sizes), sparse.diags_array(-sizes)], "csr")
        endless = np.isinf(np.r_[program.upper, program.lower])
        self._all_rays, self._rays = steps[endless], steps[endless & ~np.tile(self._curved, 2)]

    def _slopes(self, x: Floats) -> Floats:
        return self.program.reduced_costs(x, np.zeros(0))

    def rays(self, weight: float) -> sparse.csr_array:
        """The directions without end in which the objective, at this weight, is linear."""
        return self._rays if weight else self._all_rays

    def minimise(self, charge: Floats, weight: float = 1.0) -> Minimum:
        """`weight` is that of the block's own objective: 1, or 0 in a test of feasibility."""
        program, curved = self.program, self._curved & bool(weight)
        slope = weight * program.cost + charge
        end = np.where(slope > 0, program.lower, program.upper)
        x = np.where(np.isfinite(end), end, np.clip(0, program.lower, program.upper))
        unbounded = np.isinf(end) & (slope != 0)
        error = 0.0
        if curved.any():
            minimiser, error = self._search(charge)
            x = np.where(curved, minimiser, x)
            above, below = self._slope_at_high + charge, self._slope_at_low + charge
            beyond = np.isinf(program.upper) & (above < 0) | np.isinf(program.lower) & (below > 0)
            unbounded = np.where(curved, beyond, unbounded)
        costs = self.costs(x)
        bound = -np.inf if unbounded.any() else float((costs.sum() if weight else 0) + charge @ x)
        return Minimum(bound - error, sparse.diags_array(x, format="csr"), costs, self._rays)

    def costs(self, x: Floats) -> Floats:
        terms = np.bincount(self._column_of_term, self.program.nonlinear.terms(x), len(x))
        return self.program.cost * x + terms

    def at(self, x: Floats) -> tuple[sparse.csr_array, Floats]:
        """A row and a cost for each component. The cost is infinite if x is not feasible there."""
        inside = (self.program.lower <= x) & (x <= self.program.upper)
        return sparse.diags_array(x, format="csr"), np.where(inside, self.costs(x), np.inf)

    def _search(self, charge: Floats) -> tuple[Floats, float]:
        """The curved columns' minimiser, and by how much its value may exceed the least.

        Newton's method from the last one, within a bracket whose ends may be poles.
        """
        terms, low, high = self.program.nonlinear, self._low, self._high
        low = np.where(self._slope_at_high + charge <= 0, high, low)
        high = np.where(self._slope_at_low + charge >= 0, low, high)
        x = np.where((low < self._last) & (self._last < high), self._last, (low + high) / 2)
        move = before = high - low
        for _ in range(_MOST_STEPS):
            slope = self._slopes(x) + charge
            rising = ~(slope < 0)
            low, high = np.where(rising, low, x), np.where(rising, x, high)
            with np.errstate(all="ignore"):
                curvature = np.bincount(terms.second.column, terms.curvatures(x), len(x))
                newton = x - slope / curvature
            is_good = (low < newton) & (newton < high) & (np.abs(newton - x) <= before / 2)
            is_final = (np.abs(newton - x) <= 1e-15 * np.abs(x)) & np.isfinite(curvature) | (
                slope == 0
            )
            after = np.where(is_good, newton, (low + high) / 2)
            after = np.where((low < after) & (after < high) & ~is_final, after, x)
            before, move, x = move, np.abs(after - x), after
            if (move <= 1e-22 * (self._high - self._low))[self._curved].all():
                break
        self._last = x
        return x, 0.0


class SolvedScalars(Scalars):
    """The twin of `Scalars`, in which a solver takes the place of the search."""

    def __init__(self, program: Program, sizes: Floats, tracker: Tracker) -> None:
        super().__init__(program, sizes)
        curved, name = np.flatnonzero(self._curved), "the blocks of one variable"
        self._solved = SolverBlock(
            name, program.only_columns(curved), sizes[curved], tracker, False
        )

    def _search(self, charge: Floats) -> tuple[Floats, float]:
        x, least = np.zeros(len(charge)), self._solved.minimise(charge[self._curved])
        x[self._curved] = least.points.toarray()[0]
        return x, float(least.costs[0] + charge @ x - least.bound)


def scalars_of(program: Program, sizes: Floats, tracker: Tracker, shortcuts: bool) -> Scalars:
    return Scalars(program, sizes) if shortcuts else SolvedScalars(program, sizes, tracker)


class _Block:
    """One component."""

    components = 1
    program: Program

    def at(self, x: Floats) -> tuple[sparse.csr_array, Floats]:
        whole = np.abs(x - np.round(x))[self.program.integer].max(initial=0) <= 1e-9
        feasible = whole and self.program.violation(x) <= 1e-9
        return sparse.csr_array(x[None]), np.array(
            [self.program.evaluate(x)[0] if feasible else np.inf]
        )


class SolverBlock(_Block):
    """A block for HiGHS or Ipopt."""

    def __init__(
        self, name: str, program: Program, sizes: Floats, tracker: Tracker, shortcuts: bool
    ) -> None:
        """Without `shortcuts`, the run's own solver gets the block if it takes its kind."""
        self.name, self.program, self._sizes, self._tracker = name, program, sizes, tracker
        self._chosen = None if shortcuts else tracker.settings.solver
        self._solvers: dict[float, Solver] = {}
        # At low prices the minimum is often zero, where Ipopt could close no relative gap.
        self._offset = cost_size(program, sizes) if program.nonlinear else 0.0

    def minimise(self, charge: Floats, weight: float = 1.0) -> Minimum:
        program, offset = self.program, weight * self._offset
        if weight not in self._solvers:
            row = program.nonlinear.row
            terms = program.nonlinear.moved(
                np.where((row == OBJECTIVE) & (not weight), NOWHERE, row)
            )
            self._solvers[weight] = self._open(replace(program, nonlinear=terms, offset=offset))
        solver, cost = self._solvers[weight], weight * program.cost + charge
        solver.set_cost(cost)
        outcome = self._solve(solver)
        if outcome.status == "infeasible":
            raise Infeasible(f"{self.name} has no feasible point")
        if outcome.x is not None:
            return _one_point(program, outcome.bound - offset, outcome.x)
        # Unbounded. A far point gives a steep piece or, in a linear block, a ray bars these costs.
        if program.nonlinear:
            lower, upper = _within_reach(program, self._sizes)
            plain = replace(solver.program, lower=lower, upper=upper)
        else:
            plain = program.linear_relaxation()
        if (x := self._solve(open_solver(plain)).x) is None:
            raise SolverError(
                f"{self.name} could not be solved: {outcome.message or outcome.status}"
            )
        if program.nonlinear:
            return _one_point(program, -np.inf, x)
        return _one_point(program, -np.inf, x, self._ray(cost))

    def _open(self, program: Program) -> Solver:
        try:
            return open_solver(program, self._chosen)
        except UnsupportedError:
            return open_solver(program)

    def _ray(self, cost: Floats) -> Floats:
        program = self.program
        bounds = (-self._sizes * np.isinf(program.lower), self._sizes * np.isinf(program.upper))
        sides = tuple(np.where(np.isinf(b), b, 0) for b in (program.row_lower, program.row_upper))
        cone = Program.of(cost, bounds, program.matrix, (sides[0], sides[1]))
        ray = self._solve(open_solver(cone)).x
        return np.zeros(len(cost)) if ray is None else ray

    def _solve(self, solver: Solver) -> Outcome:
        return solve_within(self._tracker, solver, _REQUEST, self.name)


class Supplied(_Block):
    """A block with a linear objective that the user's function minimises, given its costs."""

    def __init__(
        self, name: str, program: Program, function: Callable[[Floats], ArrayLike], tracker: Tracker
    ) -> None:
        if (program.nonlinear.row == OBJECTIVE).any():
            raise InputError(f"{name} has a nonlinear objective, so it cannot have an oracle")
        self.name, self.program, self._function, self._tracker = name, program, function, tracker

    def minimise(self, charge: Floats, weight: float = 1.0) -> Minimum:
        if must_stop(self._tracker):
            raise Stopped(f"it stopped before solving {self.name}")
        cost = weight * self.program.cost + charge
        x = np.asarray(self._function(cost.copy()), dtype=float)
        if x.shape != cost.shape or self.program.violation(x) > 1e-7:
            raise InputError(
                f"the oracle of {self.name} must return {len(cost)} values that are feasible"
            )
        return _one_point(self.program, float(cost @ x), x)
