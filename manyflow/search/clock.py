"""A run's clock: its time limit, Ctrl-C, and the deadline for steps that are too long to await."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from manyflow.deadline import limited_by
from manyflow.graph.compiling import compilation
from manyflow.search.result import Status

_GRACE = 0.5  # Seconds past the limit, so that a small model is read and has its first iteration.


class Clock:
    """The time since a run began, less that spent on compiling or loading kernels.

    A run within a run has the same clock.
    """

    def __init__(self, time_limit: float | None) -> None:
        self._limit = math.inf if time_limit is None else time_limit
        self._start = time.perf_counter() - compilation.seconds
        self._interrupted_at = math.inf
        self._is_abandonable = False

    @property
    def seconds(self) -> float:
        return max(time.perf_counter() - compilation.seconds - self._start, 0.0)

    @property
    def remaining(self) -> float:
        return max(self._limit - self.seconds, 0.0)

    @property
    def limit_reached(self) -> Status | None:
        """Whether Ctrl-C has come, or the time is up."""
        if self._interrupted_at < math.inf:
            return "interrupted"
        return "time_limit" if self.remaining == 0 else None

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn a first Ctrl-C into a request to stop. A second one raises as usual."""

        def handle(*_: object) -> None:
            if self._interrupted_at < math.inf or self._is_abandonable:
                raise KeyboardInterrupt
            self._interrupted_at = time.perf_counter()

        previous = signal.signal(signal.SIGINT, handle) if _in_main_thread() else None
        try:
            yield
        finally:
            if _in_main_thread():
                signal.signal(signal.SIGINT, signal.SIG_DFL if previous is None else previous)

    @contextmanager
    def abandonable(self) -> Iterator[None]:
        """Work with no iterations, such as building a model: Ctrl-C or the time limit ends it."""
        is_outermost = _in_main_thread() and not self._is_abandonable
        self._is_abandonable |= is_outermost
        try:
            with self.deadline():
                yield
        finally:
            if is_outermost:
                self._is_abandonable = False

    def deadline(self) -> AbstractContextManager[None]:
        """Within this, a long step is dropped soon after the time limit or Ctrl-C."""

        def remaining() -> float:
            until_interrupt = self._interrupted_at - time.perf_counter()
            return _GRACE + min(self._limit - self.seconds, until_interrupt)

        return limited_by(remaining)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
