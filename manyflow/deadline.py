"""The time limit, for long work that knows nothing of the run it is part of."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_MANY_ENTRIES = 1_000_000
_remaining: ContextVar[Callable[[], float]] = ContextVar("remaining", default=lambda: math.inf)


class Stopped(Exception):
    """Ends a run from deep within it, with the best so far and this message."""


@contextmanager
def limited_by(remaining: Callable[[], float]) -> Iterator[None]:
    token = _remaining.set(remaining)
    try:
        yield
    finally:
        _remaining.reset(token)


def check_deadline(doing: str) -> None:
    """Call it a few times a second, wherever the work can be dropped with nothing half done."""
    if _remaining.get()() <= 0:
        raise Stopped(f"the time ran out while {doing}")


def check_deadline_before(entries: int, doing: str) -> None:
    """Before a pass over so many entries. A short pass may run late, to finish a solution."""
    if entries >= _MANY_ENTRIES:
        check_deadline(doing)


def in_this_run(task: Callable[P, T]) -> Callable[P, T]:
    """The task, for another thread, with the deadline of this one."""
    return partial(copy_context().run, task)
