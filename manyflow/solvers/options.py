"""The user's own options for a solver, which every solve of a run passes on after its own."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any


@dataclass
class SolverOptions:
    by_solver: Mapping[str, Mapping[str, Any]]
    are_used: bool = False
    """Whether one of those solvers has been opened."""


_present: ContextVar[SolverOptions | None] = ContextVar("solver_options", default=None)


@contextmanager
def passing_on(options: SolverOptions) -> Iterator[None]:
    token = _present.set(options)
    try:
        yield
    finally:
        _present.reset(token)


def options_for(solver: str) -> Mapping[str, Any]:
    if (options := _present.get()) is None or solver not in options.by_solver:
        return {}
    options.are_used = True
    return options.by_solver[solver]
