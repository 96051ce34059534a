"""The interface that every solver adapter offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, Matrix
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.program import Program

FEASIBILITY = 1e-9
"""The `Program.violation` up to which a point from an interior-point method is a solution."""

WATCH_INTERVAL = 0.1
"""The seconds between two calls of `Request.watch`, for a solver whose steps are much shorter."""

Termination = Literal[
    "optimal",
    "local",
    "infeasible",
    "unbounded",
    "time_limit",
    "iteration_limit",
    "interrupted",
    "stalled",
]


@dataclass(frozen=True, eq=False)
class Outcome:
    """`x` is present only if it is feasible, and `bound` is finite only if it is valid."""

    status: Termination
    x: Floats | None = None
    objective: float = math.inf
    bound: float = -math.inf
    duals: Floats | None = None
    message: str = ""


@dataclass(frozen=True)
class Request:
    gap: float = 1e-9
    time_limit: float = math.inf
    threads: int | None = None
    start: Floats | None = None
    """A hint, with NaN for the columns that have none."""
    watch: Callable[[Outcome], bool] | None = None
    """Sees the best so far at intervals, and stops the solver by returning True."""
    tolerance: float = 1e-7
    """The simplex method's, on rows and on reduced costs."""
    better: Callable[[float], Floats | None] | None = None
    """For HiGHS's integer search: a solution from elsewhere that beats this objective, if any."""
    afresh: bool = False
    """So much has changed that an interior-point method should beat the kept basis."""


class Solver(ABC):
    """Holds one program through any number of edits and solves.

    An adapter needs only `_solve`. One whose solver keeps state, such as a basis, also passes
    each edit on.
    """

    name: ClassVar[str]
    takes: ClassVar[frozenset[str]]
    """Which of `integer`, `quadratic`, `integer quadratic` and `nonlinear` programs it solves."""

    def __init__(self, program: Program) -> None:
        self.program = program

    @cached_property
    def nonconvex(self) -> Ints:
        """The nonconvex rows, judged once, over the bounds that the first solve sees."""
        return nonconvex_rows(self.program)

    @property
    def convex(self) -> bool:
        return not len(self.nonconvex)

    def solve(self, request: Request | None = None) -> Outcome:
        program = self.program
        # Solvers differ over crossed bounds and empty programs, so those are settled here.
        if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
            return Outcome("infeasible")
        if len(program.cost):
            return self._solve(request or Request())
        if program.violation(program.cost) > FEASIBILITY:
            return Outcome("infeasible")
        duals = np.zeros(program.row_count)
        return Outcome("optimal", np.zeros(0), program.offset, program.offset, duals)

    @abstractmethod
    def _solve(self, request: Request) -> Outcome: ...

    def set_cost(self, cost: Floats) -> None:
        self.program = replace(self.program, cost=cost)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        lowers, uppers = self.program.lower.copy(), self.program.upper.copy()
        lowers[columns], uppers[columns] = lower, upper
        self.program = replace(self.program, lower=lowers, upper=uppers)

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        lowers, uppers = self.program.row_lower.copy(), self.program.row_upper.copy()
        lowers[rows], uppers[rows] = lower, upper
        self.program = replace(self.program, row_lower=lowers, row_upper=uppers)

    def set_integer(self, integer: Bools) -> None:
        self.program = replace(self.program, integer=integer)

    def add_rows(self, matrix: Matrix, lower: Floats, upper: Floats) -> None:
        self.program = self.program.with_rows(matrix, lower, upper)

    def add_columns(self, cost: Floats, lower: Floats, upper: Floats, matrix: Matrix) -> None:
        self.program = self.program.with_columns(cost, lower, upper, matrix)

    def delete_rows(self, rows: Ints) -> None:
        self.program = self.program.only_rows(np.delete(np.arange(self.program.row_count), rows))

    def assess(self, status: Termination, x: Floats, duals: Floats, gap: float) -> Outcome:
        """What a point and its duals prove, whatever the solver says of them."""
        program = self.program
        x = np.clip(x, program.lower, program.upper)
        if not program.is_quadratic:
            x = np.clip(x, *program.implied_bounds)
        bound = program.dual_bound(x, duals) if self.convex else -math.inf
        objective, rows = program.evaluate(x)
        if program.violation(x) > FEASIBILITY or not math.isfinite(objective):
            return Outcome(status, bound=bound)
        # Near a pole even a tiny violation buys a visible gain, so it is weighed at the duals too.
        violation = np.abs(rows - np.clip(rows, program.row_lower, program.row_upper))
        rounding = 1e-13 * np.abs(duals) @ program.row_sizes(x)
        if np.abs(duals) @ violation > max(gap * abs(objective) / 10, rounding):
            return Outcome(status, bound=bound)
        return Outcome(status, x, objective, min(bound, objective), duals)
