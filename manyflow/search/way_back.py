"""The way back from a method's solution to the user's: the inverses, the audit and any repair."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats
from manyflow.program.program import FlowProgram
from manyflow.program.reduction import Reduction, inverted
from manyflow.program.solution import Solution
from manyflow.search.audit.verdict import Verdict, audit
from manyflow.solvers.base import Request
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program
from manyflow.solvers.registry import open_solver

_LEAST_TIME = 1.0  # Seconds for a repair, even after the time limit.
_TRACE = 1e-7  # Of a column's usual size.
_MOST_CLEARINGS = 20


class Audited(NamedTuple):
    program: FlowProgram
    solution: Solution
    verdict: Verdict


def audited(
    program: FlowProgram, solution: Solution, seconds: float, threaded: Callable
) -> Audited:
    """The point is first put within its bounds and rounded, as the user's variables will be.

    If it then fails, traces are cleared from it, or its integers are fixed and the rest is solved
    again.
    """
    program, solution = program.as_written(solution)
    if solution.values is None:
        return Audited(program, solution, audit(program, solution, threaded))
    failed = []
    for x in _attempts(program, solution.values, seconds):
        attempt = replace(solution, values=x)
        found = Audited(program, attempt, audit(program, attempt, threaded))
        if found.verdict.is_feasible:
            return found
        failed.append(found)
    return failed[0]


def _attempts(program: FlowProgram, x: Floats, seconds: float) -> Iterator[Floats]:
    matrices = program.outer.program
    x = np.clip(x, matrices.lower, matrices.upper)
    x = np.where(matrices.integer, np.round(x) + 0.0, x)
    yield x
    yield _without_traces(matrices, x)
    if matrices.integer.any() and not program.has_shortcuts:
        lower, upper = (np.where(matrices.integer, x, b) for b in (matrices.lower, matrices.upper))
        fixed = replace(matrices, lower=lower, upper=upper, integer=np.zeros(len(x), bool))
        again = open_solver(fixed).solve(Request(time_limit=max(seconds, _LEAST_TIME), start=x)).x
        if again is not None:
            yield np.clip(again, lower, upper)


def _without_traces(program: Program, x: Floats) -> Floats:
    """Zero in place of what an interior-point method leaves in rows that hold nothing else."""
    movable = ~program.integer & (program.lower <= 0) & (program.upper >= 0)
    magnitudes = abs(program.matrix)
    for _ in range(_MOST_CLEARINGS):
        value = program.matrix @ x
        excess = np.maximum(program.row_lower - value, value - program.row_upper)
        violated = excess > 0.1 * (magnitudes @ np.abs(x))
        violated[program.nonlinear.row[program.nonlinear.row != OBJECTIVE]] = False
        traces = (
            movable & (violated @ magnitudes > 0) & (np.abs(x) <= _TRACE * program.column_scale)
        )
        if not x[traces].any():
            break
        x = np.where(traces, 0.0, x)
    return x


class WayBack:
    """A solution goes through `reductions` to the flow program, is audited there, and goes on to
    the user's problem or model."""

    def __init__(self) -> None:
        self.program: FlowProgram | None = None
        """What the audit checks solutions against. A run within a run may have none."""
        self.reductions: tuple[Reduction, ...] = ()
        """From the program to the form in which the method offers solutions."""
        self.best: Audited | None = None
        """The best point that has passed the audit, which may be an earlier method's."""

    def invert(self, solution: Solution) -> Solution:
        """A method's solution in the terms of the program."""
        return inverted(self.reductions, solution)

    def audit(self, solution: Solution, seconds: float, threaded: Callable, is_final: bool) -> str:
        """Keep a solution of the program if it passes and is the best, or `is_final`.

        Returns why it was withheld, if it was.
        """
        assert self.program is not None
        found = audited(self.program, solution, seconds, threaded)
        if not found.verdict.is_feasible:
            amount, component = found.verdict.violation
            return f"a solution was withheld: it violates {component} by {amount:.1e}"
        if self.best is None or is_final or found.verdict.objective <= self.best.verdict.objective:
            self.best = found
        return ""

    def load(self, last: Solution) -> tuple[Solution, float | None]:
        """The best solution in the user's terms, and its violation.

        Without one there are still the prices of the method's `last` point.
        """
        if self.program is None:
            return last, None
        if self.best is None:
            return self.program.load(Solution(prices=last.prices, row_duals=last.row_duals)), None
        return self.best.program.load(self.best.solution), self.best.verdict.violation.amount
