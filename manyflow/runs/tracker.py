"""The one place that keeps bounds, history and the clock, and decides when a run stops."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from manyflow.deadline import Stopped as Stopped
from manyflow.deadline import limited_by
from manyflow.errors import InputError, notice
from manyflow.kernels.compiling import compilation
from manyflow.kernels.threads import threaded_map
from manyflow.runs.result import Basis, Progress, Result, Status
from manyflow.runs.settings import Settings
from manyflow.structure.outline import Outline
from manyflow.structure.program import FlowProgram
from manyflow.structure.solution import Load, Overload, Solution, unchanged

_ROUNDING = 4e-15
_ZERO = 1e-9
_GRACE = 0.5  # Seconds past the limit, so that a small model is read and has its first iteration.


class Tracker:
    """A method offers solutions and bounds, and calls `step` after each iteration.

    Methods always minimise. For a maximised model they set `sign` to -1, and what the user sees is
    turned back. Time spent compiling or loading kernels is not on the clock.
    """

    def __init__(self, method: str, settings: Settings) -> None:
        self.method, self.settings = method, settings
        self.problem: Outline | None = None
        self.sign = 1
        self.objective, self.bound = math.inf, -math.inf
        self.solution = Solution()
        self.load: Load = unchanged
        """Maps the best solution back to the user's model, however the run ends."""
        self.master: Callable[[], object] | None = None
        self.memory: Callable[[], Mapping[str, np.ndarray]] = dict
        self.basis: Basis | None = None
        self.history: list[Progress] = []
        self._brackets: list[tuple[float, float]] = []
        self._outer: Tracker | None = None
        self._interrupted = self._abandonable = False
        self._start = time.perf_counter() - compilation.seconds

    @property
    def seconds(self) -> float:
        return max(time.perf_counter() - compilation.seconds - self._start, 0.0)

    @property
    def remaining(self) -> float:
        limit = self.settings.time_limit
        return math.inf if limit is None else max(limit - self.seconds, 0.0)

    @property
    def gap(self) -> float:
        width = self.objective - self.bound
        if width <= 0:
            return 0.0
        if abs(self.objective) <= 2 * width <= _ZERO:  # A relative gap means nothing at zero.
            return width
        return width / abs(self.objective) if self.objective and width < math.inf else math.inf

    @property
    def status(self) -> Status | None:
        """Why the run should stop now, if it should."""
        if self.gap <= self.settings.gap:
            return "optimal"
        if self._outer is not None and self._outer.status:
            return self._outer.status
        if self._interrupted:
            return "interrupted"
        return "time_limit" if self.remaining == 0 else None

    @cached_property
    def threaded(self) -> Callable:
        """A `map` over the run's threads."""
        return threaded_map(self.settings.workers)

    def declared(
        self, program: FlowProgram, shortcuts: bool = True, **form: str | None
    ) -> FlowProgram:
        """`program.declared`, for a method that goes on to offer solutions of that."""
        with self.abandonable():
            program = program.declared(shortcuts, **form)
        self.load = program.load
        return program

    def earlier(self) -> Result | None:
        """The start, for a method that takes only a result as one."""
        start = self.settings.start
        if start is not None and not isinstance(start, Result):
            raise InputError(f"the start must be an earlier result or its file, not {start!r:.60}")
        return start

    def decline_start(self) -> None:
        if self.earlier() is not None:
            notice(f"{self.method} makes no use of a start here")

    def nested(
        self,
        gap: float = Settings.gap,
        start: Result | None = None,
        callback: Callable[[Progress], object] | None = None,
    ) -> Tracker:
        """A tracker for a run within this one, which ends when this one must."""
        settings = Settings(gap, threads=self.settings.threads, start=start, callback=callback)
        inner = Tracker(self.method, settings)
        inner._outer = self
        return inner

    def restart(self) -> None:
        """Forget the bounds and the solution, before another attempt. The clock runs on."""
        self.objective, self.bound, self.solution = math.inf, -math.inf, Solution()
        self._brackets.clear()
        self.master, self.memory, self.basis = None, dict, None

    def offer(self, objective: float, solution: Solution) -> bool:
        """Keep a feasible solution if it is the best. Within rounding, the later one is better."""
        better = (
            math.isfinite(objective) and objective - _ROUNDING * abs(objective) <= self.objective
        )
        if better:
            self.objective, self.solution = float(objective), solution
        return better

    def raise_bound(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = float(bound)

    def step(self) -> Status | None:
        """Record an iteration and tell the callback, which stops the run by returning True."""
        lower = self._bracket()[0]
        objective = _known(self.sign * self.objective)
        progress = Progress(len(self.history) + 1, self.seconds, objective, lower, _known(self.gap))
        self.history.append(progress)
        self._brackets.append((self.bound, self.objective))
        if self.settings.callback is not None:
            answer = self.settings.callback(progress)
            self._interrupted |= isinstance(answer, bool | np.bool_) and bool(answer)
        return self.status

    def stalled(self, patience: int) -> bool:
        """Whether the last so many iterations have closed less than a thousandth of the gap."""
        if len(self._brackets) <= patience:
            return False
        bound, objective = self._brackets[-patience - 1]
        if objective - bound < math.inf:
            return self.objective - self.bound >= 0.999 * (objective - bound)
        moved = (bound, self.bound), (objective, self.objective)
        return all(math.isclose(old, new, rel_tol=1e-12) for old, new in moved)

    def result(self, status: Status, message: str = "", overload: Overload | None = None) -> Result:
        if status == "infeasible":
            self.objective, self.bound, self.solution = math.inf, -math.inf, Solution()
        lower_bound, upper_bound = self._bracket()
        return Result(
            status=status,
            method=self.method,
            objective=_known(self.sign * self.objective),
            lower_bound=lower_bound,
            upper_bound=upper_bound,
            gap=_known(self.gap),
            iterations=len(self.history),
            seconds=self.seconds,
            message=message,
            problem=self.problem,
            solution=self.load(self.solution),
            progress=tuple(self.history),
            overload=overload,
            make_master=self.master,
            memory=self.memory(),
            basis=self.basis,
        )

    def infeasible(self, proof: str | Overload) -> Result:
        if isinstance(proof, str):
            return self.result("infeasible", proof)
        return self.result("infeasible", proof.message, proof)

    def _bracket(self) -> tuple[float | None, float | None]:
        ends = (self.sign * min(self.bound, self.objective), self.sign * self.objective)
        lower, upper = ends[:: self.sign]
        return _known(lower), _known(upper)

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn a first Ctrl-C into a request to stop. A second one raises as usual."""

        def handle(*_: object) -> None:
            if self._interrupted or self._abandonable:
                raise KeyboardInterrupt
            self._interrupted = True

        main = threading.current_thread() is threading.main_thread()
        previous = signal.signal(signal.SIGINT, handle) if main else None
        try:
            yield
        finally:
            if main:
                signal.signal(signal.SIGINT, signal.SIG_DFL if previous is None else previous)

    @contextmanager
    def abandonable(self) -> Iterator[None]:
        """Work with no iterations, such as building a model: Ctrl-C or the time limit ends it."""
        before, self._abandonable = self._abandonable, True
        try:
            with limited_by(lambda: self.remaining + _GRACE):
                yield
        finally:
            self._abandonable = before


def _known(value: float) -> float | None:
    return value + 0.0 if math.isfinite(value) else None
