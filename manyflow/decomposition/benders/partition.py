"""A model divided into the master's part and independent subproblems, and how those are solved.

A subproblem must be convex in its own columns x and the complicating ones v together. The tangent
of its Lagrangian at any point and multipliers, minimised over x, is then an affine minorant of its
value as a function of v. So the cuts need neither the P property nor an exact solution.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from pyomo.core.base.var import VarData
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints
from manyflow.deadline import check_deadline
from manyflow.decomposition.benders.cuts import FEASIBILITY_CUT, Answer, Cuts, Tangents
from manyflow.decomposition.limits import solve_within
from manyflow.decomposition.sizes import cost_size, row_sizes, usual_point
from manyflow.errors import UnboundedError
from manyflow.program.obstacle import Cause, refusal
from manyflow.program.partition import OUTSIDE, Blocks, variables_in
from manyflow.program.program import FlowProgram
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Outcome, Request, Solver
from manyflow.solvers.compile import Compiled
from manyflow.solvers.nonlinear import NOWHERE, OBJECTIVE
from manyflow.solvers.program import Program
from manyflow.solvers.registry import solver_class
from manyflow.tolerances import SUMMATION

_NEGLIGIBLE = 5e-9  # A relative violation up to this is one that the master cannot tell from none.
_INTERIOR = 1e-6  # The share of a row's size that counts as room to spare.
_STEEP = 1e7
_OFFSET, _FEASIBILITY_GAP = 1e-3, 1e-9
_FIRST_PENALTY, _PENALTY_GROWTH, _MOST_RISES = 100.0, 10.0, 12

Solve = Callable[[Solver], Outcome]
"""Solves at the present v, within the limits of the run."""


class Subproblem:
    """The program's first columns are its own. The others are the master's columns `linked`."""

    def __init__(
        self, name: str, program: Program, sizes: Floats, linked: Ints, master_columns: int
    ) -> None:
        """`sizes` are those of the program's columns."""
        self.name, self.is_linear = name, not program.nonlinear
        self.x = np.zeros(len(program.cost) - len(linked))
        """The own columns of the latest solution."""
        self.trouble = ""
        self._sizes, self._continuous = sizes, ~program.integer[len(self.x) :]
        self.program = program = replace(program, integer=np.zeros_like(program.integer))
        self.linked, self._width = linked, master_columns
        self._fixed = np.arange(len(self.x), len(program.cost))
        self._linking = np.union1d(
            program.matrix[:, self._fixed].tocoo().row,
            np.setdiff1d(program.nonlinear.row, OBJECTIVE),
        ).astype(int)
        self._solver = _open(program)
        self._rises, self._penalised_at = 0, np.full(len(linked), np.nan)

    def answer(self, v: Floats, request: Request, tracker: Tracker) -> Answer:
        v = v[self.linked]

        def solve(solver: Solver, gap: float = request.gap) -> Outcome:
            solver.set_bounds(self._fixed, v, v)
            return solve_within(tracker, solver, replace(request, gap=gap), self.name)

        # The simplex method reports infeasibility at once. Ipopt is not asked until it is known.
        outcome = solve(self._solver) if self.is_linear else None
        if outcome is None or (outcome.x is None and outcome.status in ("infeasible", "stalled")):
            violation, cut = self._least_violation(v, partial(solve, gap=_FEASIBILITY_GAP))
            if cut is not None:
                return cut
            if not self.is_linear and violation > -_INTERIOR and self._has_inequalities:
                return self._penalised(v, solve, request.gap) or self._no_cut(Outcome("stalled"))
            outcome = self._widened(solve, 2 * max(violation, 0.0))
        if outcome.status == "unbounded":
            raise UnboundedError(
                f"the model is unbounded, or infeasible: nothing limits {self.name}"
            )
        if outcome.x is not None:
            self.x = outcome.x[: len(self.x)]
        cut = self._cut(self._solver.program, outcome, outcome.objective, owner=0)
        if not self.is_linear and len(self._linking) and (cut is None or self._is_steep(cut, v)):
            cut = self._penalised(v, solve, request.gap, outcome.objective) or cut
        return cut or self._no_cut(outcome)

    def _no_cut(self, outcome: Outcome) -> Answer:
        self.trouble = f"{self.name} gave no cut: {outcome.message or outcome.status}"
        return self._answer(outcome.objective, [], [], np.zeros((0, len(self.linked))))

    def _widened(self, solve: Solve, violation: float) -> Outcome:
        if not violation:
            return solve(self._solver)
        rows = self._linking
        lower, upper = self.program.row_lower[rows], self.program.row_upper[rows]
        widening = violation * self._row_sizes[rows]
        self._solver.set_row_bounds(rows, lower - widening, upper + widening)
        outcome = solve(self._solver)
        self._solver.set_row_bounds(rows, lower, upper)
        return outcome

    def _least_violation(self, v: Floats, solve: Solve) -> tuple[float, Answer | None]:
        """A relative violation of the linking rows too small to matter, or a feasibility cut."""
        if not self.program.row_count:
            return -1.0, None
        solver = self._feasibility
        outcome = solve(solver)
        if outcome.status == "infeasible":  # Whatever v is.
            return np.inf, self._answer(np.inf, [FEASIBILITY_CUT], [1.0], np.zeros((1, len(v))))
        answer = self._cut(solver.program, outcome, np.inf, FEASIBILITY_CUT)
        if answer is None or outcome.duals is None:
            return 0.0, None
        constant, slope = answer.cuts.constant[0], answer.cuts.slope[:, self.linked].toarray()
        # The master holds integers exactly, so a big M excuses no violation.
        size = np.abs(slope[0]) @ (np.abs(v) + self._continuous * self._sizes[self._fixed])
        if constant + slope[0] @ v <= _NEGLIGIBLE * size + SUMMATION:
            return (0.0 if outcome.x is None else outcome.x[-1]), None
        # In the units of the rows, so that the cut reads as a mean of them.
        total = np.abs(outcome.duals[solver.program.matrix[:, [-1]].tocoo().row]).sum()
        return np.inf, self._answer(np.inf, [FEASIBILITY_CUT], [constant / total], slope / total)

    def _penalised(
        self, v: Floats, solve: Solve, gap: float, value: float = np.inf
    ) -> Answer | None:
        """The answer of the exact penalty problem, whose multipliers are at most the penalty.

        It serves where the rows leave no interior, or the value has a pole. There multipliers
        are unbounded or do not exist. The penalty rises until the rows are met. `value` is that
        of a solution that is known already.
        """
        solver, answer = self._penalty_problem, None
        is_repeat, self._penalised_at = np.allclose(v, self._penalised_at, 1e-6, 0), v
        for rise in range(min(self._rises, _MOST_RISES - 1), _MOST_RISES):
            penalty = _FIRST_PENALTY * _PENALTY_GROWTH**rise * self._cost_size
            solver.set_cost(np.r_[self.program.cost, penalty])
            outcome = solve(solver)
            if outcome.x is None:
                continue
            x, violation = outcome.x[:-1], outcome.x[-1]
            objective = self.program.evaluate(x)[0]
            accuracy = gap * max(abs(objective), self._cost_size)
            is_met = violation <= _NEGLIGIBLE and penalty * violation <= accuracy
            if is_met and objective < value:
                self.x, value = x[: len(self.x)], objective
            cut = self._cut(solver.program, outcome, value, owner=0)
            answer = cut or answer
            # At a new point the cut may move the master, and make a larger penalty needless.
            if cut is not None and (is_met or not is_repeat):
                self._rises = rise
                break
        return answer and answer._replace(values=np.array([value]))

    @cached_property
    def _has_inequalities(self) -> bool:
        return bool((self.program.row_lower < self.program.row_upper)[self._linking].any())

    @cached_property
    def _cost_size(self) -> float:
        return cost_size(self.program, self._sizes)

    @cached_property
    def _row_sizes(self) -> Floats:
        program, first = self.program, self.program.nonlinear.first
        in_rows = first.row != OBJECTIVE
        slopes = program.nonlinear.slopes(usual_point(program, self._sizes))
        entries = (slopes[in_rows], (first.row[in_rows], first.column[in_rows]))
        jacobian = abs(program.matrix) + abs(sparse.csr_array(entries, program.matrix.shape))
        return row_sizes(jacobian, self._sizes, np.r_[np.ones(len(self.x), bool), self._continuous])

    @cached_property
    def _feasibility(self) -> Solver:
        """Minimise alpha alone. That is often zero, where only an offset lets a gap close."""
        elastic = replace(self._elastic(least=-1.0), offset=_OFFSET)
        row = elastic.nonlinear.row
        rows_only = elastic.nonlinear.moved(np.where(row == OBJECTIVE, NOWHERE, row))
        return _open(replace(elastic, cost=np.r_[0 * self.program.cost, 1], nonlinear=rows_only))

    @cached_property
    def _penalty_problem(self) -> Solver:
        return _open(self._elastic(least=0.0))

    def _elastic(self, least: float) -> Program:
        """With a last column alpha: the share of its size by which a linking row may be broken."""
        program, linking, sizes = self.program, self._linking, self._row_sizes
        lower, upper = program.row_lower.copy(), program.row_upper
        capped = linking[np.isfinite(upper[linking])]
        both = capped[np.isfinite(lower[capped])]  # These are linear, and get a second row.
        second = (program.matrix[both], lower[both], np.full(len(both), np.inf))
        lower[both] = -np.inf
        alpha = np.r_[np.zeros(program.row_count), sizes[both]]
        alpha[linking], alpha[capped] = sizes[linking], -sizes[capped]
        split, one = replace(program, row_lower=lower).with_rows(*second), np.ones(1)
        return split.with_columns(0 * one, least * one, np.inf * one, alpha[:, None])

    def _cut(self, program: Program, outcome: Outcome, value: float, owner: int) -> Answer | None:
        if outcome.x is None or outcome.duals is None:
            return None
        duals = program.admissible(outcome.duals)
        slope = program.reduced_costs(outcome.x, duals)[self._fixed]
        with np.errstate(invalid="ignore"):
            bound = program.dual_bound(outcome.x, duals) - program.offset
            constant = bound - float(slope @ outcome.x[self._fixed])
        return (
            self._answer(value, [owner], [constant], slope[None]) if np.isfinite(constant) else None
        )

    def _is_steep(self, cut: Answer, v: Floats) -> bool:
        rise = abs(cut.cuts.slope[:, self.linked]) @ np.abs(v)
        return bool(rise[0] > _STEEP * max(abs(cut.values[0]), self._cost_size))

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


_WORTH_A_THREAD = 3e-3  # Seconds per subproblem. Below this, Python takes most of the time.


def complicating_columns(program: FlowProgram, given: object, analytic: bool = True) -> Bools:
    """The integer columns, with those of the given variables or else a choice that suits."""
    compiled, matrices = program.outer.compiled, program.outer.program
    chosen = matrices.integer.copy()
    if given is not None:
        columns = compiled.columns_of(variables_in(given, compiled.block, "complicating"))
        chosen[columns[columns >= 0]] = True
        return chosen
    nested = np.array([v.parent_block() is not compiled.block for v in compiled.variables], bool)
    if (
        program.terms.has_forcing_rows
    ):  # Under congestion the cuts are analytic, and need the flows.
        return chosen | bool(matrices.nonlinear and analytic)
    if program.commodities is None or program.commodities.supply is not None:
        return chosen if chosen.any() and not nested.any() else chosen | ~nested
    is_flow = np.isin(np.arange(len(chosen)), program.outer.flow_columns)
    nonlinear = matrices.nonlinear
    in_rows = nonlinear.row != OBJECTIVE
    curved = [nonlinear.incidence[in_rows], matrices.matrix[nonlinear.row[in_rows]]]
    in_curved_row = np.isin(np.arange(len(chosen)), np.concatenate([m.indices for m in curved]))
    return chosen | np.where(is_flow, analytic, nested | ~in_curved_row)


def convex_blocks(compiled: Compiled, complicating: Bools) -> Blocks:
    """The finest blocks that are convex. Raises a `Refusal` if there are none."""
    program = compiled.program
    blocks = Blocks.find(program, complicating)
    rows, terms = blocks.nonconvex()
    if terms.any():  # As in x * y + x ** 2 + y ** 2, the terms may be convex only together.
        together = program.nonlinear.incidence[terms].sum(axis=0) > 0
        blocks = Blocks.find(program, complicating, together=together)
        rows, terms = blocks.nonconvex()
    if len(rows) or terms.any():
        raise refusal(
            Cause.NONCONVEX,
            compiled.name_rows(rows if len(rows) else [OBJECTIVE]),
            "{} is not convex in all of its variables together, so cuts would not be valid",
        )
    return blocks


class Partition:
    """The analytic subproblems come first, then those that need a solver."""

    def __init__(self, compiled: Compiled, complicating: Bools, sizes: Floats) -> None:
        self._sizes = sizes
        lower, upper = compiled.program.implied_bounds  # No cut may be taken outside these.
        curved = compiled.program.nonlinear.incidence.sum(axis=0) > 0
        program = replace(
            compiled.program,
            lower=np.where(curved & (lower <= upper), lower, compiled.program.lower),
            upper=np.where(curved & (lower <= upper), upper, compiled.program.upper),
        )
        compiled = replace(compiled, program=program)
        blocks = convex_blocks(compiled, complicating)
        self.compiled, self.columns = compiled, np.flatnonzero(complicating)
        self.sizes = sizes[self.columns]
        """The usual size of each of the master's columns."""
        self.rows = np.flatnonzero(blocks.of_row == OUTSIDE)
        outside = np.flatnonzero(blocks.of_term == OUTSIDE)
        self.program = program.only_terms(outside).only_rows(self.rows).only_columns(self.columns)
        """The master's columns and rows, with the objective terms that only they are in."""
        self.tangents = Tangents(self.program)
        members = blocks.members()
        self._own = [columns for columns, _, _ in members]
        self.subproblems = [self._subproblem(*block) for block in members]
        self._threaded = False

    def __len__(self) -> int:
        return len(self.tangents) + len(self.subproblems)

    def arguments(self) -> list[list[VarData]]:
        """For each subproblem, the complicating variables that its value depends on."""
        combine, variables = self.tangents.combine, self.compiled.variables
        linked = np.split(combine.indices, combine.indptr[1:])[:-1]
        linked += [subproblem.linked for subproblem in self.subproblems]
        return [[variables[column] for column in self.columns[own]] for own in linked]

    def _subproblem(self, own: Ints, rows: Ints, terms: Ints) -> Subproblem:
        check_deadline("setting up the subproblems")
        compiled = self.compiled
        part = compiled.program.only_terms(terms).only_rows(rows)
        linked = np.setdiff1d(np.r_[part.matrix.indices, part.nonlinear.combinations.indices], own)
        part = part.only_columns(np.r_[own, linked])
        cost = np.r_[part.cost[: len(own)], np.zeros(len(linked))]
        part = replace(part, cost=cost, offset=0.0)
        name = compiled.name_columns(own) or compiled.name_rows(rows if len(rows) else [OBJECTIVE])
        positions = np.searchsorted(self.columns, linked)
        sizes = self._sizes[np.r_[own, linked]]
        return Subproblem(f"the subproblem of {name}", part, sizes, positions, len(self.columns))

    def answer(self, v: Floats, cost_unit: float, request: Request, tracker: Tracker) -> Answer:
        """Threads are for HiGHS alone: Ipopt's linear solver is not re-entrant."""
        linear = [subproblem for subproblem in self.subproblems if subproblem.is_linear]
        began = time.perf_counter()
        if self._threaded:
            solved = tracker.threaded(lambda s: s.answer(v, request, tracker), linear)
        else:
            solved = [s.answer(v, request, tracker) for s in linear]
        answers = dict(zip(linear, solved, strict=True))
        self._threaded |= time.perf_counter() - began > _WORTH_A_THREAD * len(linear)
        in_order = [answers.get(s) or s.answer(v, request, tracker) for s in self.subproblems]
        return Answer.join([self.tangents.answer(v, self.usual_slopes(cost_unit)), *in_order])

    def usual_slopes(self, cost_unit: float) -> Floats:
        """Of the analytic subproblems."""
        return cost_unit / (abs(self.tangents.combine) @ self.sizes)

    def values(self, v: Floats) -> Floats:
        """All of the model's columns, from the latest answer."""
        x = np.zeros(len(self.compiled.variables))
        x[self.columns] = v
        for own, subproblem in zip(self._own, self.subproblems, strict=True):
            x[own] = subproblem.x
        return x
