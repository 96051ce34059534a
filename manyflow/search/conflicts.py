"""A small set of rows that cannot hold together, for a model that has no solution.

The rows of a Farkas ray are a first such set, if the linear relaxation is infeasible. Junker's
QuickXplain then drops rows for as long as the rest stay infeasible, and there is time.
"""

import re
import time
from collections import defaultdict
from dataclasses import replace

import numpy as np

from manyflow.arrays import Ints
from manyflow.deadline import Stopped
from manyflow.errors import ManyflowError, some_of
from manyflow.program.program import FlowProgram
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.solvers import checks
from manyflow.solvers.base import Request
from manyflow.solvers.program import Program
from manyflow.solvers.registry import open_solver
from manyflow.solvers.units import Units
from manyflow.tolerances import MASTER

_LARGE = 50_000  # Commodity variables, beyond which a linear program takes many seconds.
_LEAST_TIME = 2.0
_MOST_NAMED = 6  # Of one component's rows.


def with_conflict(result: Result, program: FlowProgram, tracker: Tracker) -> Result:
    """An infeasible model's result, with the names of some rows that conflict.

    In a large model those are the limits of the method's own proof, if it has one.
    """
    has_proof = result.method == "path-newton" or result.overload or "no path" in result.message
    if program.source is None and has_proof:  # It names the rows, links or pairs already.
        return result
    commodities, rows = program.commodities, None
    is_large = program.has_shortcuts and commodities is not None and commodities.size > _LARGE
    written = program.block and program.block.written
    if is_large and written and program.source is not None and result.overload is not None:
        rows, whole = written.limits[result.overload.links], program.source
        rows = rows[rows >= 0]
    if (rows is None or not len(rows)) and not (is_large and (result.message or result.overload)):
        try:
            with tracker.clock.abandonable():
                whole = program.declared(shortcuts=False)
        except (Stopped, KeyboardInterrupt, ManyflowError):
            return result
        seconds = min(tracker.remaining, max(_LEAST_TIME, 3 * result.seconds))
        rows = conflicting_rows(whole.outer.program, seconds)
    if rows is None:
        return result
    compiled = whole.outer.compiled
    if len(crossed := np.flatnonzero(compiled.program.lower > compiled.program.upper)):
        return replace(result, message=f"the bounds of {compiled.name_columns(crossed)} cross")
    names = tuple(dict.fromkeys(compiled.name_rows([row]) for row in rows))
    message = f"within the variables' bounds, these rows conflict: {_in_words(names)}"
    if is_large and result.overload is not None:
        message = f"the demand does not fit within {_in_words(names)}"
    elif program.source is None and result.message:
        message = f"{result.message}; {message}"
    return replace(result, message=message, conflict=names) if names else result


def conflicting_rows(program: Program, seconds: float) -> Ints | None:
    """Rows that no point within the bounds meets. None if there was no time to leave out any."""
    search, every = _ConflictSearch(program, seconds), np.arange(program.row_count)
    if (program.lower > program.upper).any():
        return every[:0]
    rows = search.ray()
    rows = search.needed(every[:0], every if rows is None else rows, has_grown=False)
    return rows if len(rows) < len(every) or search.has_time else None


class _ConflictSearch:
    def __init__(self, program: Program, seconds: float) -> None:
        self._program, self._deadline = program.without_objective(), time.perf_counter() + seconds

    @property
    def has_time(self) -> bool:
        return time.perf_counter() < self._deadline

    def ray(self) -> Ints | None:
        """The rows that have a price in phase one of the linear rows, if those are infeasible."""
        program = self._program
        rows = np.setdiff1d(np.arange(program.row_count), program.nonlinear.row)
        linear = program.linear_relaxation()
        phase_one = checks.elastic(linear, Units.of(linear, linear.column_scale))[0]
        duals = open_solver(phase_one).solve(Request(tolerance=MASTER).until(self._deadline)).duals
        if duals is None or not duals.any():
            return None
        priced = rows[np.abs(duals) > 1e-12 * np.abs(duals).max()]
        return priced if self._is_infeasible(priced) else None

    def needed(self, kept: Ints, rows: Ints, has_grown: bool) -> Ints:
        """Those of the rows that are infeasible together with the `kept` ones, as all are."""
        if has_grown and self._is_infeasible(kept):
            return rows[:0]
        if len(rows) <= 1 or not self.has_time:
            return rows
        first, second = np.array_split(rows, 2)
        second = self.needed(np.r_[kept, first], second, True)
        return np.r_[self.needed(np.r_[kept, second], first, len(second) > 0), second]

    def _is_infeasible(self, rows: Ints) -> bool:
        if not self.has_time:
            return False
        part = self._program.only_rows(rows)
        part = part.only_columns(
            np.unique(np.r_[part.matrix.indices, part.nonlinear.combinations.indices])
        )
        try:
            return (
                open_solver(part).solve(Request(1.0, threads=1).until(self._deadline)).status
                == "infeasible"
            )
        except ManyflowError:
            return False


def _in_words(names: tuple[str, ...]) -> str:
    """Components with few rows first, and only the first few rows of any."""
    members = defaultdict(list)
    for name in names:
        members[re.sub(r"\[.*?\]", "", name)].append(name)
    parts = [
        some_of(own, len(own), _MOST_NAMED)
        for _, own in sorted(members.items(), key=lambda entry: len(entry[1]))
    ]
    return some_of(parts, len(parts), most=12)
