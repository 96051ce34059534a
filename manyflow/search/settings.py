"""What the user asks of a run."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real

from numpy.typing import ArrayLike

from manyflow.errors import InputError, choose
from manyflow.search.result import Progress, Result
from manyflow.solvers import SOLVERS

RELAXATIONS = ("knapsack", "shortest-path", "projected", "weak")
STARTS = ("quadratic", "linear", "values")
"""The starts that have a name."""


@dataclass(frozen=True)
class Settings:
    gap: float = 1e-6
    time_limit: float | None = None
    threads: int | None = None
    solver: str | None = None
    start: Result | ArrayLike | None = None
    callback: Callable[[Progress], object] | None = None
    relaxation: str | None = None
    """Of a design, when only a bound is wanted."""
    keep_paths: bool = False
    """Asks a method that needs only link flows to keep its paths too."""
    assume_convex: bool = False
    separators: tuple[Callable, ...] = ()
    heuristics: tuple[Callable, ...] = ()
    """Besides those of the method."""
    solver_options: Mapping[str, object] = field(default_factory=dict)

    def __post_init__(self) -> None:
        gap, limit, threads = self.gap, self.time_limit, self.threads
        if not (isinstance(gap, Real) and 0 <= gap < math.inf):
            raise InputError(f"the gap must be zero or a positive number, not {gap!r}")
        if limit is not None and not (isinstance(limit, Real) and limit >= 0):
            raise InputError(f"the time limit must be a number of seconds, not {limit!r}")
        if threads is not None and not (isinstance(threads, Integral) and threads >= 1):
            raise InputError(f"threads must be a whole number from 1, not {threads!r}")
        if not isinstance(self.solver_options, Mapping):
            raise InputError(
                f"solver_options must be a dictionary, not {self.solver_options!r:.60}"
            )
        if self.has_foreign_solver:
            from manyflow.solvers.foreign import installed_solver

            installed_solver(str(self.solver))
        if self.relaxation is not None:
            choose(dict.fromkeys(RELAXATIONS), self.relaxation, "relaxation")
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"the callback must be a function, not {self.callback!r}")

    @property
    def has_foreign_solver(self) -> bool:
        """Whether the solver is one that only Pyomo can call."""
        return self.solver is not None and str(self.solver).lower() not in SOLVERS

    @property
    def linear_solver(self) -> str:
        """For a linear master, which needs a solver that keeps its basis."""
        return "gurobi" if (self.solver or "").lower() == "gurobi" else "highs"

    @property
    def workers(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return int(self.threads or cores or 1)
