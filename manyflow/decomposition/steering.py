"""A run that the user steers: with `extend`, a start of their own, separators or heuristics.

A separator's rows join the model through an `Extension`, so every method, bound and audit sees
them. When one cuts off the current point, the method starts again on the larger model from where it
was. Its bound so far still holds, since it was one for fewer rows. A solution counts only once it
has passed the audit and every separator.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression

from manyflow.decomposition.methods import as_method
from manyflow.errors import InputError, UnsupportedError, notice
from manyflow.plugins import Method
from manyflow.program.deferred import unlisted
from manyflow.program.extension import Extension, apply_extension, count_rows
from manyflow.program.program import FlowProgram
from manyflow.program.proposals import held_at, values_in
from manyflow.program.solution import Solution
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.search.way_back import Audited, audited
from manyflow.solvers.compile import compile_block
from manyflow.tolerances import AUDIT

_MOST_CUT_ROUNDS = 10  # Fresh starts for rows that cut off only a relaxation's point.
_SHARE = 0.25  # Of the time: the most for visits to points that need not be visited.


def warning_of_rows(function: Callable, model: pyo.Block, where: str) -> Callable:
    """The user's function, with a notice the first time that it adds a row to the model itself."""
    has_warned = False

    def watched(argument: object) -> object:
        nonlocal has_warned
        before = count_rows(model)
        answer = function(argument)
        answer = list(answer) if isinstance(answer, Iterator) else answer
        if not has_warned and count_rows(model) > before:
            has_warned = True
            notice(
                f"a row that {where} adds to the model is not part of this run; "
                "return it from a function in separators= instead"
            )
        return answer

    return watched


class SteeredRun:
    """`program` is the one with every row so far."""

    def __init__(self, method: Method, program: FlowProgram, tracker: Tracker) -> None:
        if not method.runs_alone:
            raise UnsupportedError("over several ranks, a run takes no separators or heuristics")
        self._method, self.program, self._tracker = method, program, tracker
        with tracker.clock.abandonable():
            self._extension = Extension(program)
        settings, model = tracker.settings, self._extension.model
        self._model, self._rows = model, _Rows(self._extension.block)
        self._separators = [
            warning_of_rows(f, model, "a separator")
            for f in (*method.separators, *settings.separators)
        ]
        self._heuristics = [
            warning_of_rows(f, model, "a heuristic")
            for f in (*method.heuristics, *settings.heuristics)
        ]
        if self._separators or self._heuristics:  # Its points must reach the model's variables.
            self.program = program.declared()
        self._tried: set[bytes] = set()
        self._seen: dict[str, object] = {}
        self._must_restart, self._cut_rounds, self._visits, self._seconds = False, 0, 0, 0.0

    def solve(self, has_own_start: bool) -> Result:
        method, tracker = self._method, self._tracker
        extend = getattr(method, "extend", None) if method.extends_outer_program else None
        if extend is not None:
            apply_extension(extend, self._extension.block, self._model)
            self._read_again()
        with unlisted():
            before = [(v, v.value) for v in self._model.component_data_objects(pyo.Var)]
        tracker.begin(method.name, self.program)
        if has_own_start:
            self._take_start()
        is_plain = not (self._separators or self._heuristics)
        result = method.attempt(self.program, tracker) if is_plain else self._rounds()
        for variable, value in before if result.objective is None else ():
            variable.set_value(value, skip_validation=True)
        return (
            result if extend is None else replace(result, make_master=lambda: self._extension.block)
        )

    def _read_again(self) -> None:
        with self._tracker.clock.abandonable():
            self.program = self._extension.program(self._method.uses_shortcuts)
        self._rows.pending.clear()
        self._must_restart = False

    def _take_start(self) -> None:
        tracker, start = self._tracker, self._tracker.settings.start
        tracker.settings = replace(tracker.settings, start=None)
        self._propose(self._model if isinstance(start, str) else start, "the start")
        if tracker.way_back.best is not None:
            tracker.hand_over(tracker.result("unknown"))
        elif not tracker.limit_reached:
            notice("the start cannot be completed to a solution, so it is not used")

    def _rounds(self) -> Result:
        """Run the method, and again each time that new rows cut off its point."""
        tracker, last = self._tracker, None
        while True:
            if self._rows.pending:
                self._read_again()
            run = tracker.for_another_run(lambda _: self._watch(run))  # noqa: B023
            if last is not None:
                run.hand_over(last)
            self._share_best(run)
            last = self._method.attempt(self.program, run)
            tracker.method = last.method
            tracker.raise_bound(run.bound)
            if (found := run.way_back.best) is not None:
                self._consider(found, is_final=True)
                if not self._visits and not self._must_restart:
                    self._visit(found.program, found.solution)
            if tracker.status or not self._must_restart:
                break
        if not self._visits and last.status != "infeasible" and not tracker.limit_reached:
            notice(f"{last.method} had no point for the separators or heuristics")
        tracker.master, tracker.basis, memory = last.make_master, last.basis, last.memory
        tracker.memory, tracker.solution = lambda: memory, Solution(prices=last.prices)
        status = last.status if last.status == "infeasible" else tracker.status or last.status
        return tracker.result(status, last.message if status == last.status else "", last.overload)

    def _watch(self, run: Tracker) -> bool:
        """After each of the method's iterations. Returns whether it must start again."""
        tracker, back, began = self._tracker, run.way_back, self._tracker.seconds
        assert back.program is not None
        tracker.method = run.method
        has_time = self._seconds <= _SHARE * began
        is_new = run.objective < tracker.objective and run.objective != self._seen.get("objective")
        if is_new and (has_time or back.program.terms.integrality):
            self._seen["objective"] = run.objective
            found = audited(back.program, back.invert(run.solution), run.remaining, run.threaded)
            if (
                found.verdict.is_feasible
                and self._consider(found)
                and run.relaxed is None
                and has_time
            ):
                self._visit(found.program, found.solution, separates=False)
        relaxed, is_first = run.relaxed, self._seen.get("run") is not run
        if relaxed not in (None, self._seen.get("relaxed")) and (has_time or is_first):
            assert relaxed is not None
            self._seen |= {"relaxed": relaxed, "run": run}
            self._visit(back.program, back.invert(relaxed()))
        self._share_best(run)
        self._seconds += tracker.seconds - began
        tracker.raise_bound(run.bound)
        tracker.step()
        return self._must_restart

    def _share_best(self, run: Tracker) -> None:
        best = self._tracker.way_back.best
        if best is not None and best.verdict.objective < run.objective - 1e-9 * abs(
            best.verdict.objective
        ):
            run.adopt(best)
            run.proposal = self._tracker.result("unknown")

    def _visit(self, program: FlowProgram, point: Solution, separates: bool = True) -> None:
        """Show the user's functions a point that need not be a solution."""
        tracker = self._tracker
        self._visits += 1
        is_early = self._cut_rounds < _MOST_CUT_ROUNDS and 2 * tracker.seconds < tracker.remaining
        if separates and is_early and self._separators and not self._must_restart:
            self._must_restart |= self._is_cut_off(program, point)
            self._cut_rounds += self._must_restart
        for heuristic in self._heuristics:
            program.load(point)
            if (proposal := heuristic(self._model)) is not None:
                self._propose(proposal, "a heuristic's answer")

    def _consider(self, found: Audited, is_final: bool = False) -> bool:
        """Keep an audited solution if it is the best and no separator objects. A method's final one
        wins a tie, since it has the duals. Returns whether it was kept."""
        tracker, objective = self._tracker, found.verdict.objective
        if not objective < tracker.objective + is_final * AUDIT * found.verdict.size:
            return False
        if self._is_cut_off(found.program, found.solution):
            self._must_restart = True
            return False
        tracker.adopt(found)
        return True

    def _is_cut_off(self, program: FlowProgram, point: Solution) -> bool:
        """Show the separators a point. Returns whether it violates a row that the program lacks."""
        if not self._separators:
            return False
        program.load(point)
        rows, known = self._rows, len(self._rows.pending)
        for separator in self._separators:
            rows.add(separator(self._model))
        is_cut_off, best = rows.are_violated(), self._tracker.way_back.best
        if best is not None and len(rows.pending) > known:
            best.program.load(best.solution)
            if rows.are_violated():
                self._tracker.adopt(None)
                self._must_restart = True
        return is_cut_off

    def _propose(self, given: object, source: str) -> None:
        """Complete a proposal to a solution, and consider that."""
        if isinstance(given, Result):
            given = given.links if given.modules is None else given.modules
        values = values_in(given, self._model, source)
        program = self.program.declared().changed(partial(held_at, values))
        matrices = program.outer.program
        key = np.r_[matrices.lower, matrices.upper].tobytes()
        if key in self._tried or (matrices.lower > matrices.upper).any():
            return
        self._tried.add(key)
        is_whole = not matrices.undecided.any()
        run = self._tracker.for_another_run(lambda now: not is_whole and now.objective is not None)
        run.settings = replace(run.settings, start=None, relaxation=None)
        _completing(program).attempt(program, run)
        if (found := run.way_back.best) is not None:
            self._consider(found)


def _completing(program: FlowProgram) -> Method:
    """The method that solves for the rest once some variables are held."""
    names = (
        ("design-search", "modular", "path-newton") if program.outer.program.integer.any() else ()
    )
    return next((m for m in map(as_method, names) if not m.obstacle(program)), as_method("auto"))


class _Rows:
    """What the separators have returned, as the list `separated` of an extension's block."""

    def __init__(self, block: pyo.ConcreteModel) -> None:
        self._block, self._known = block, set[str]()
        self._list: pyo.ConstraintList | None = None
        self.pending: list[ConstraintData] = []
        """Those that the program does not have yet."""

    def add(self, answer: Any) -> None:
        """A separator's answer: None, a row, or several. A known row is left out."""
        is_several = (
            isinstance(answer, Iterable) and not _is_row(answer) and not isinstance(answer, str)
        )
        for row in answer if is_several else [answer]:
            if row is None or row is True or row is np.True_ or row is pyo.Constraint.Skip:
                continue
            if not _is_row(row):
                raise InputError(
                    f"a separator must return Pyomo rows such as x + y <= 1, not {row!r:.60}"
                )
            if (
                key := str(tuple(map(str, row))) if isinstance(row, tuple) else str(row)
            ) not in self._known:
                if self._list is None:
                    self._list = pyo.ConstraintList()
                    self._block.add_component(
                        unique_component_name(self._block, "separated"), self._list
                    )
                self._known.add(key)
                self.pending.append(self._list.add(row))

    def are_violated(self) -> bool:
        """Whether the model's values violate a pending row, by the audit's measure."""
        empty = pyo.ConcreteModel()
        empty.nothing = pyo.Objective(expr=0)
        compiled = compile_block(empty, rows=self.pending)
        program, x = compiled.program, compiled.values()
        with np.errstate(all="ignore"):
            value = program.evaluate(x)[1]
            excess = np.maximum(program.row_lower - value, value - program.row_upper)
            return not (excess <= AUDIT * program.term_sizes(x)).all()


def _is_row(given: object) -> bool:
    """A relation, or Pyomo's tuple (lower, body, upper)."""
    if isinstance(given, tuple):
        return len(given) == 3 and isinstance(given[1], NumericValue) and not _is_row(given[0])
    return isinstance(given, RelationalExpression)
