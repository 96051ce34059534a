"""The one place that keeps bounds, history and the clock, and decides when a run stops."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from manyflow.deadline import limited_by
from manyflow.errors import InputError, notice
from manyflow.graph.compiling import compilation
from manyflow.graph.threads import threaded_map
from manyflow.program.outline import Outline
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Load, Overload, Solution, unchanged
from manyflow.search.audit.violation import TOLERANCE
from manyflow.search.repair import Audited, audited
from manyflow.search.result import Basis, Progress, Result, Status
from manyflow.search.settings import Settings
from manyflow.search.starts import as_start

_ROUNDING = 4e-15
_SUMMING = 1e-12  # Of the terms of a sum: what their order may change.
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
        self.program: FlowProgram | None = None
        """What the audit checks solutions against. A run within a run may have none."""
        self.load: Load = unchanged
        """From the terms in which the method offers solutions to those of the program."""
        self.master: Callable[[], object] | None = None
        self.memory: Callable[[], Mapping[str, np.ndarray]] = dict
        self.basis: Basis | None = None
        self.history: list[Progress] = []
        self._brackets: list[tuple[float, float]] = []
        self._audited: Audited | None = None
        """The best point that has passed the audit, which may be an earlier method's."""
        self._has_offer = self._is_handed_over = False
        self._outer: Tracker | None = None
        self._interrupted = self._abandonable = self._outlasts = False
        self._signalled = math.inf
        """When Ctrl-C came."""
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
        # A relative gap means nothing at zero.
        if abs(self.objective) <= 2 * width <= _ZERO and 2 * width <= _ZERO * self.unit:
            return width / self.unit
        return width / abs(self.objective) if self.objective and width < math.inf else math.inf

    @cached_property
    def unit(self) -> float:
        """An objective counts as zero if it is a trace of this: 1, or its size if that is less."""
        if self.program is not None:
            return min(1.0, self.program.objective_size)
        return 1.0 if self._outer is None else self._outer.unit

    @property
    def status(self) -> Status | None:
        """Why the run should stop now, if it should."""
        if self.gap <= self.settings.gap:
            return "optimal"
        if self._outer is not None and not self._outlasts and self._outer.status:
            return self._outer.status
        return self.limit_reached

    @property
    def limit_reached(self) -> Status | None:
        """Why it should stop even if there were more to gain."""
        if self._outer is not None and self._outer.limit_reached:
            return self._outer.limit_reached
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
        self.program, self.load = program, unchanged
        return program

    def earlier(self) -> Result | None:
        """The start, for a method that takes only a result as one."""
        start = self.settings.start
        if start is not None and not isinstance(start, Result):
            raise InputError(f"the start must be an earlier result or its file, not {start!r:.60}")
        return start

    def decline_start(self) -> None:
        if self.earlier() is not None and not self._is_handed_over:
            notice(f"{self.method} makes no use of a start here")

    def nested(
        self,
        gap: float = Settings.gap,
        start: Result | None = None,
        callback: Callable[[Progress], object] | None = None,
        outlasts: bool = False,
    ) -> Tracker:
        """A tracker for a run within this one, which ends when this one must.

        One that `outlasts` it goes on after this one's gap has closed.
        """
        settings = Settings(gap, threads=self.settings.threads, start=start, callback=callback)
        inner = Tracker(self.method, settings)
        inner._outer, inner._outlasts = self, outlasts
        return inner

    def begin(self, method: str, program: FlowProgram) -> None:
        """The clock, the bound and the best audited solution of an earlier method all stay."""
        self.method, self.program, self.load = method, program, unchanged
        self.problem, self.sign = program.problem, program.sign
        if isinstance(start := self.settings.start, Result):
            self.settings = replace(self.settings, start=as_start(start, program))
        self.objective = math.inf if self._audited is None else self._audited.verdict.objective
        self.solution, self._has_offer = Solution(), False
        self._brackets.clear()
        self.master, self.memory, self.basis = None, dict, None

    def hand_over(self, result: Result) -> None:
        """Let the next method start from this one's result."""
        if result.objective is not None:
            self.settings, self._is_handed_over = replace(self.settings, start=result), True

    def offer(self, objective: float, solution: Solution) -> bool:
        """Keep a feasible solution if it is the best. Within rounding, the later one is better."""
        better = (
            math.isfinite(objective) and objective - _ROUNDING * abs(objective) <= self.objective
        )
        if better:
            self.settle_for(objective, solution)
        return better

    def settle_for(self, objective: float, solution: Solution) -> None:
        """Keep this one in any case, such as a solver's last point, which has the duals."""
        self.objective, self.solution, self._has_offer = float(objective), solution, True

    def raise_bound(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = float(bound)

    def step(self) -> Status | None:
        """Record an iteration and tell the callback, which stops the run by returning True."""
        objective, lower, gap = _known(self.sign * self.objective), self._bracket()[0], self.gap
        if self.bound - self.objective > TOLERANCE * abs(self.objective):  # The audit will judge.
            lower, gap = None, math.inf
        progress = Progress(len(self.history) + 1, self.seconds, objective, lower, _known(gap))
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

    @limited_by(lambda: math.inf)  # What has been found is returned, however late it is.
    def result(self, status: Status, message: str = "", overload: Overload | None = None) -> Result:
        if status == "infeasible" and self._audited is None:
            self.objective, self.bound, self.solution = math.inf, -math.inf, Solution()
            self._has_offer = False
        elif status == "infeasible":
            status, overload = "stalled", None
            message = f"{self.method} took the model for infeasible, although it has a solution"
        solution, violation = self.load(self.solution), None
        if self.program is not None:
            faults = self._audit(self.program, solution)
            if faults or (status == "optimal" and self.status != "optimal"):
                stop = self.status
                status = stop if stop in ("optimal", "time_limit", "interrupted") else "stalled"
                message = "; ".join(faults) or "the audited objective leaves a wider gap"
            if (best := self._audited) is None:
                prices = Solution(prices=solution.prices, row_duals=solution.row_duals)
                solution = self.program.load(prices)
            else:
                solution, violation = (
                    best.program.load(best.solution),
                    best.verdict.violation.amount,
                )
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
            violation=violation,
            solution=solution,
            progress=tuple(self.history),
            overload=overload,
            make_master=self.master,
            memory=self.memory(),
            basis=self.basis,
        )

    def _audit(self, program: FlowProgram, solution: Solution) -> list[str]:
        """Replace what the method claims by what the audit finds. Returns what was withheld."""
        faults, best = [], self._audited
        if self._has_offer:
            found = audited(program, solution, self.remaining, self.threaded)
            amount, component = found.verdict.violation
            if not found.verdict.is_feasible:
                faults.append(f"a solution was withheld: it violates {component} by {amount:.1e}")
            elif (
                best is None
                or found.verdict.objective <= best.verdict.objective
                or self.status == "optimal"
            ):
                best = found
        self._audited, self._has_offer = best, False
        if best is None:
            self.objective = math.inf
            return faults
        if not abs(best.verdict.objective - self.objective) <= _SUMMING * best.verdict.size:
            self.objective = best.verdict.objective
        if best.verdict.refutes(self.bound) and self.bound - self.objective > _ZERO * self.unit:
            claimed = f"{self.sign * self.bound:.9g}"
            faults.append(f"the bound {claimed} was withheld: the solution is better than that")
            self.bound = -math.inf
        return faults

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
            self._interrupted, self._signalled = True, time.perf_counter()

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
            with self.deadline():
                yield
        finally:
            self._abandonable = before

    def deadline(self) -> AbstractContextManager[None]:
        """Within this, a long step is dropped soon after the time limit or Ctrl-C."""
        if self._outer is not None:
            return self._outer.deadline()
        limit = math.inf if self.settings.time_limit is None else self.settings.time_limit

        def remaining() -> float:
            return _GRACE + min(limit - self.seconds, self._signalled - time.perf_counter())

        return limited_by(remaining)


def _known(value: float) -> float | None:
    return value + 0.0 if math.isfinite(value) else None
