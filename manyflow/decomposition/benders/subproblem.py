"""A subproblem that is solved by HiGHS or Ipopt.

It must be convex in its own columns x and the complicating ones v together. The tangent of its
Lagrangian at any point and multipliers, minimised over x, is then an affine minorant of its value
as a function of v. So the cuts need neither the P property nor an exact solution.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.benders.cuts import FEASIBILITY, Answer, Cuts
from manyflow.errors import InputError
from manyflow.solvers.base import Outcome, Request, Solver
from manyflow.solvers.nonlinear import NOWHERE, OBJECTIVE
from manyflow.solvers.program import Program
from manyflow.solvers.registry import solver_class

_NEGLIGIBLE = 5e-9  # A relative violation up to this is one that the master cannot tell from none.
_STEEP = 1e7


class Subproblem:
    """The program's first columns are its own. The others are the master's columns `linked`."""

    def __init__(self, name: str, program: Program, linked: Ints, master_columns: int) -> None:
        self.name, self.is_linear = name, not program.nonlinear
        self.x = np.zeros(len(program.cost) - len(linked))
        """The own columns of the latest solution."""
        self.trouble = ""
        self.program, self.linked, self._width = program, linked, master_columns
        self._fixed = np.arange(len(self.x), len(program.cost))
        self._linking = np.union1d(
            program.matrix[:, self._fixed].tocoo().row,
            np.setdiff1d(program.nonlinear.row, OBJECTIVE),
        ).astype(int)
        self._solver = _open(program)
        self._room = 0.1

    def answer(self, v: Floats, unit: float, request: Request) -> Answer:
        v = v[self.linked]
        self._solver.set_bounds(self._fixed, v, v)
        # The simplex method reports infeasibility at once. Ipopt is not asked until it is known.
        outcome = self._solver.solve(request) if self.is_linear else None
        if outcome is None or outcome.status == "infeasible":
            violation, cut = self._least_violation(v, unit, request)
            if cut is not None:
                return cut
            outcome = self._solve(request, widening=2 * violation)
        if outcome.status == "unbounded":
            raise InputError(f"the model is unbounded: nothing limits {self.name}")
        value = outcome.objective
        if outcome.x is not None:
            self.x = outcome.x[: len(self.x)]
        cut = self._cut(self._solver.program, outcome, value, owner=0)
        if not self.is_linear and (cut is None or self._is_steep(cut, v)):
            # The value may have a pole here. Looser rows give multipliers of a usable size.
            self._room /= 4
            sizes = self._solver.program.row_sizes(self._solver.program.interior())
            outcome = self._solve(request, widening=self._room * sizes[self._linking])
            cut = self._cut(self._solver.program, outcome, value, owner=0) or cut
        if cut is None:
            self.trouble = f"{self.name} gave no cut: {outcome.message or outcome.status}"
        return cut or self._answer(value, [], [], np.zeros((0, len(v))))

    def _solve(self, request: Request, widening: float | Floats) -> Outcome:
        rows = self._linking
        lower, upper = self.program.row_lower[rows], self.program.row_upper[rows]
        if not np.any(widening):
            return self._solver.solve(request)
        self._solver.set_row_bounds(rows, lower - widening, upper + widening)
        outcome = self._solver.solve(request)
        self._solver.set_row_bounds(rows, lower, upper)
        return outcome

    def _least_violation(
        self, v: Floats, unit: float, request: Request
    ) -> tuple[float, Answer | None]:
        """A violation of the linking rows too small to matter, or else a feasibility cut."""
        if not len(self._linking) and not self.program.row_count:
            return 0.0, None
        solver = self._feasibility
        solver.set_bounds(self._fixed, v, v)
        outcome = solver.solve(request)
        if outcome.status == "infeasible":  # Whatever v is.
            return np.inf, self._answer(np.inf, [FEASIBILITY], [1.0], np.zeros((1, len(v))))
        cut = self._cut(solver.program, outcome, np.inf, FEASIBILITY)
        if cut is None:
            return 0.0, None
        size = abs(cut.cuts.slope[:, self.linked]) @ (np.abs(v) + unit)
        if outcome.objective > _NEGLIGIBLE * size[0] + 1e-12:
            return outcome.objective, cut
        return max(outcome.objective, 0.0), None

    @cached_property
    def _feasibility(self) -> Solver:
        """Minimise alpha, by which each side of each linking row may be violated."""
        program, linking = self.program, self._linking
        nonlinear = program.nonlinear
        rows_only = nonlinear.moved(np.where(nonlinear.row == OBJECTIVE, NOWHERE, nonlinear.row))
        lower, upper = program.row_lower.copy(), program.row_upper
        capped = linking[np.isfinite(upper[linking])]
        both = capped[np.isfinite(lower[capped])]  # These are linear, and get a second row.
        second = (program.matrix[both], lower[both], np.full(len(both), np.inf))
        lower[both] = -np.inf
        split = replace(program, cost=0 * program.cost, row_lower=lower, nonlinear=rows_only)
        alpha = np.r_[np.zeros(program.row_count), np.ones(len(both))]
        alpha[linking], alpha[capped] = 1, -1
        one = np.ones(1)
        return _open(split.with_rows(*second).with_columns(one, -one, np.inf * one, alpha[:, None]))

    def _cut(self, program: Program, outcome: Outcome, value: float, owner: int) -> Answer | None:
        if outcome.x is None or outcome.duals is None:
            return None
        duals = program.admissible(outcome.duals)
        slope = program.reduced_costs(outcome.x, duals)[self._fixed]
        with np.errstate(invalid="ignore"):
            constant = program.dual_bound(outcome.x, duals) - float(slope @ outcome.x[self._fixed])
        return (
            self._answer(value, [owner], [constant], slope[None]) if np.isfinite(constant) else None
        )

    def _is_steep(self, cut: Answer, v: Floats) -> bool:
        rise = abs(cut.cuts.slope[:, self.linked]) @ np.abs(v)
        return bool(rise[0] > _STEEP * max(abs(cut.values[0]), 1))

    def _answer(
        self, value: float, owner: list[int], constant: list[float], slope: Floats
    ) -> Answer:
        rows, columns = np.nonzero(slope)
        entries = (slope[rows, columns], (rows, self.linked[columns]))
        wide = sparse.csr_array(entries, shape=(len(owner), self._width))
        return Answer(np.array([value]), Cuts.of(owner, constant, wide))


def _open(program: Program) -> Solver:
    solver = solver_class("ipopt" if program.nonlinear else "highs")(program)
    solver.nonconvex = np.zeros(0, int)  # That was settled for the model as a whole.
    return solver
