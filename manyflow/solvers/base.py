"""The interface that every solver adapter offers."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, Matrix
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.options import options_for
from manyflow.solvers.program import Program
from manyflow.tolerances import FEASIBILITY

WATCH_INTERVAL = 0.1
"""The seconds between two calls of `Request.watch`, for a solver whose steps are much shorter."""

Namer = Callable[[Iterable[int]], str]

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
    presolve: bool = True
    """False for a program on which HiGHS's presolve costs more than it saves."""
    node_limit: int | None = None
    """For HiGHS's integer search, which then ends with `iteration_limit`."""

    def until(self, deadline: float) -> Self:
        """With the time that is left until this reading of `time.perf_counter`."""
        if deadline == math.inf:
            return self
        return replace(self, time_limit=max(deadline - time.perf_counter(), 0))


class Solver(ABC):
    """Holds one program through any number of edits and solves.

    Callers get a `Checked` one, which drives a `Backend`.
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
        self.program = self.program.with_vectors(cost=cost)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        lowers, uppers = self.program.lower.copy(), self.program.upper.copy()
        lowers[columns], uppers[columns] = lower, upper
        self.program = self.program.with_vectors(lower=lowers, upper=uppers)

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        lowers, uppers = self.program.row_lower.copy(), self.program.row_upper.copy()
        lowers[rows], uppers[rows] = lower, upper
        self.program = self.program.with_vectors(row_lower=lowers, row_upper=uppers)

    def set_integer(self, integer: Bools) -> None:
        self.program = replace(self.program, integer=integer)

    def add_rows(self, matrix: Matrix, lower: Floats, upper: Floats) -> None:
        self.program = self.program.with_rows(matrix, lower, upper)

    def add_columns(self, cost: Floats, lower: Floats, upper: Floats, matrix: Matrix) -> None:
        self.program = self.program.with_columns(cost, lower, upper, matrix)

    def delete_rows(self, rows: Ints) -> None:
        self.program = self.program.only_rows(np.delete(np.arange(self.program.row_count), rows))


class Backend(Solver):
    """One solver's own answer to a scaled program. Nothing in it is believed until it is checked.

    So `x` may be infeasible, and with `infeasible` the duals are a Farkas ray, if there is one.
    `bound` is that of a search tree, or else comes from `Program.dual_bound`. Only what `watch`
    sees of a continuous program must have been checked already.
    """

    keeps_basis: ClassVar[bool] = False
    """If so it passes each edit on to its solver. If not, it is opened anew for each solve."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.user_options = options_for(self.name)

    @classmethod
    def check_option(cls, name: str, value: object) -> bool:
        """Whether the solver has this option, and takes this value for it."""
        return False


class Guard:
    """Holds an exception back while the solver is asked to stop, and raises it afterwards."""

    def __init__(self) -> None:
        self.error: BaseException | None = None

    @contextmanager
    def catching(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:  # Ctrl-C too.
            self.error = self.error or error

    def reraise(self) -> None:
        if self.error is not None:
            raise self.error
