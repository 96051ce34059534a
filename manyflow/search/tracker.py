"""The tracker: a run's bounds and history, and the decision when it stops."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from manyflow.deadline import limited_by
from manyflow.errors import InputError, notice
from manyflow.graph.threads import threaded_map
from manyflow.program.outline import Outline
from manyflow.program.program import FlowProgram
from manyflow.program.reduction import Reduction
from manyflow.program.solution import Overload, Solution
from manyflow.search.clock import Clock
from manyflow.search.result import Basis, Progress, Result, Status
from manyflow.search.settings import Settings
from manyflow.search.starts import as_start
from manyflow.search.way_back import Audited, WayBack
from manyflow.tolerances import AUDIT, LAST_DIGITS, SUMMATION, ZERO_OBJECTIVE


class _Reduced(Protocol):
    @property
    def reductions(self) -> tuple[Reduction, ...]: ...


Form = TypeVar("Form", bound=_Reduced)


class Tracker:
    """A method offers solutions and bounds, calls `step` at each iteration, and returns `result`.

    Methods always minimise. For a maximised model `sign` is -1, and what the user sees is turned
    back. The `clock` keeps the time, and the `way_back` audits the solution and loads it.
    """

    def __init__(self, method: str, settings: Settings) -> None:
        self.method, self.settings = method, settings
        self.clock, self.way_back = Clock(settings.time_limit), WayBack()
        self.problem: Outline | None = None
        self.sign = 1
        self.objective, self.bound = math.inf, -math.inf
        self.solution = Solution()
        self.relaxed: Callable[[], Solution] | None = None
        """Gives the latest point of a relaxation, for the user's separators and heuristics."""
        self.proposal: Result | None = None
        """A solution from the user's heuristics, which the method may take up."""
        self.master: Callable[[], object] | None = None
        self.memory: Callable[[], Mapping[str, np.ndarray]] = dict
        self.basis: Basis | None = None
        self.history: list[Progress] = []
        self._brackets: list[tuple[float, float]] = []
        self._has_offer = self._is_handed_over = self._is_told_to_stop = self._outlasts = False
        self._outer: Tracker | None = None

    @property
    def seconds(self) -> float:
        return self.clock.seconds

    @property
    def remaining(self) -> float:
        """The seconds until the time limit."""
        return self.clock.remaining

    @property
    def gap(self) -> float:
        width = self.objective - self.bound
        if width <= 0:
            return 0.0
        # A relative gap means nothing at zero.
        if (
            abs(self.objective) <= 2 * width <= ZERO_OBJECTIVE
            and 2 * width <= ZERO_OBJECTIVE * self.unit
        ):
            return width / self.unit
        return width / abs(self.objective) if self.objective and width < math.inf else math.inf

    @cached_property
    def unit(self) -> float:
        """An objective counts as zero if it is a trace of this: 1, or its size if that is less."""
        if (program := self.way_back.program) is not None:
            return min(1.0, program.objective_size)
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
        return "interrupted" if self._is_told_to_stop else self.clock.limit_reached

    @property
    def cutoff(self) -> float:
        """What a node of a tree must be able to beat, for the gap to be wider than was asked."""
        best = self.objective
        return best - 0.999 * self.settings.gap * abs(best) if best < math.inf else best

    @cached_property
    def threaded(self) -> Callable:
        """A `map` over the run's threads."""
        return threaded_map(self.settings.workers)

    def declared(
        self, program: FlowProgram, shortcuts: bool = True, **form: str | None
    ) -> FlowProgram:
        """`program.declared`, for a method that goes on to offer solutions of that."""
        with self.clock.abandonable():
            program = program.declared(shortcuts, **form)
        self.way_back.program, self.way_back.reductions = program, ()
        return program

    def reduced(self, form: Form) -> Form:
        """Take note that the method goes on to offer solutions of this form of the program."""
        self.way_back.reductions = form.reductions
        return form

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
        inner.clock, inner._outer, inner._outlasts = self.clock, self, outlasts
        return inner

    def for_another_run(self, callback: Callable[[Progress], object]) -> Tracker:
        """A nested tracker with the same settings, for a method that solves for this run."""
        inner = self.nested()
        inner.settings = replace(self.settings, callback=callback)
        inner._is_handed_over = self._is_handed_over
        return inner

    def begin(self, method: str, program: FlowProgram) -> None:
        """The clock, the bound and the best audited solution of an earlier method all stay."""
        self.method, self.problem, self.sign = method, program.problem, program.sign
        self.way_back.program, self.way_back.reductions = program, ()
        if isinstance(start := self.settings.start, Result):
            self.settings = replace(self.settings, start=as_start(start, program))
        self.adopt(self.way_back.best)
        self.solution, self.relaxed = Solution(), None
        self._brackets.clear()
        self.master, self.memory, self.basis = None, dict, None

    def hand_over(self, result: Result) -> None:
        """Let the next method start from this one's result."""
        self.settings, self._is_handed_over = replace(self.settings, start=result), True

    def adopt(self, found: Audited | None) -> None:
        """Make a solution that was found and audited elsewhere the best, or give up the best."""
        self.way_back.best, self._has_offer = found, False
        self.objective = math.inf if found is None else found.verdict.objective

    def offer(self, objective: float, solution: Solution) -> bool:
        """Keep a feasible solution if it is the best. Within rounding, the later one is better."""
        better = (
            math.isfinite(objective) and objective - LAST_DIGITS * abs(objective) <= self.objective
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
        if self.bound - self.objective > AUDIT * abs(self.objective):  # The audit will judge.
            lower, gap = None, math.inf
        progress = Progress(len(self.history) + 1, self.seconds, objective, lower, _known(gap))
        self.history.append(progress)
        self._brackets.append((self.bound, self.objective))
        if self.settings.callback is not None:
            answer = self.settings.callback(progress)
            self._is_told_to_stop |= isinstance(answer, bool | np.bool_) and bool(answer)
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
        if status == "infeasible" and self.way_back.best is None:
            self.objective, self.bound, self.solution = math.inf, -math.inf, Solution()
            self._has_offer = False
        elif status == "infeasible":
            status, overload = "stalled", None
            message = f"{self.method} took the model for infeasible, although it has a solution"
        last = self.way_back.invert(self.solution)
        if self.way_back.program is not None:
            faults = self._audit(last)
            if faults or (status == "optimal" and self.status != "optimal"):
                stop = self.status
                status = stop if stop in ("optimal", "time_limit", "interrupted") else "stalled"
                message = "; ".join(faults) or "the audited objective leaves a wider gap"
        solution, violation = self.way_back.load(last)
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

    def _audit(self, solution: Solution) -> list[str]:
        """Replace what the method claims by what the audit finds. Returns what was withheld."""
        faults, is_final = [], self.status == "optimal"
        if self._has_offer and (
            fault := self.way_back.audit(solution, self.remaining, self.threaded, is_final)
        ):
            faults.append(fault)
        best, self._has_offer = self.way_back.best, False
        if best is None:
            self.objective = math.inf
            return faults
        if not abs(best.verdict.objective - self.objective) <= SUMMATION * best.verdict.size:
            self.objective = best.verdict.objective
        if (
            best.verdict.refutes(self.bound)
            and self.bound - self.objective > ZERO_OBJECTIVE * self.unit
        ):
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


def _known(value: float) -> float | None:
    return value + 0.0 if math.isfinite(value) else None
