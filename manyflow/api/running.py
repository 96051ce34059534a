"""One run of a method on a problem or a model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from manyflow.arrays import Floats
from manyflow.deadline import Stopped
from manyflow.decomposition.methods import as_method
from manyflow.errors import InputError, UnsupportedError, notice
from manyflow.graph.path_flows import PathFlows
from manyflow.models.base import Subject, flow_program
from manyflow.plugins import Method
from manyflow.program.program import FlowProgram
from manyflow.search.conflicts import with_conflict
from manyflow.search.result import Result
from manyflow.search.settings import Settings
from manyflow.search.tracker import Tracker
from manyflow.solvers.options import passing_on
from manyflow.solvers.registry import checked_options


def run(method: Method, subject: Subject, settings: Settings) -> Result:
    return tracked(method, subject, settings)[0]


def tracked(method: Method, subject: Subject, settings: Settings) -> tuple[Result, Tracker]:
    """A run's result, and the tracker that knows what it worked on."""
    if settings.has_foreign_solver and method.name == "auto":
        method = replace(
            as_method("monolith"), separators=method.separators, heuristics=method.heuristics
        )
    elif settings.has_foreign_solver and method.name != "monolith":
        raise InputError(f"{method.name} cannot use {settings.solver}; only the monolith can")
    tracker = Tracker(method.name, settings)
    return _run(method, subject, tracker), tracker


def _run(method: Method, subject: Subject, tracker: Tracker) -> Result:
    settings = tracker.settings
    options = checked_options(settings.solver, settings.solver_options)
    try:
        with tracker.clock.catching_interrupts(), passing_on(options):
            with tracker.clock.abandonable():
                program = flow_program(subject, method.uses_shortcuts, method.finds_blocks)
            if settings.assume_convex:
                program = program.assumed_convex()
            result, program = _attempt(method, program, tracker)
    except KeyboardInterrupt:
        return tracker.result("interrupted")
    except Stopped as reason:
        return tracker.result("time_limit", str(reason))
    if settings.solver_options and not options.are_used:
        notice(f"solver_options had no effect: {result.method} did not call their solver")
    result = _within_proof(replace(result, edits=_edits(program)), program)
    has_rows = program.compiled is not None and not (program.leader or program.has_single_paths)
    if result.status == "infeasible" and has_rows:
        return with_conflict(result, program, tracker)
    solution = result.solution
    if solution.flow is None or solution.split is not None:
        return result
    if program.separable is None or not method.runs_alone:  # It is not routing, or has other ranks.
        return result
    start = settings.start
    if isinstance(start, Result) and start.solution.retraced:
        # With its own way to retrace, it would keep every run before it alive.
        start = replace(start, solution=replace(start.solution, split=None))
    again = replace(settings, time_limit=None, callback=None, keep_paths=True, start=start)
    split = partial(_retrace, method, subject, again, result.iterations, solution.flow)
    return replace(result, solution=replace(solution, split=split, retraced=True))


def _attempt(method: Method, program: FlowProgram, tracker: Tracker) -> tuple[Result, FlowProgram]:
    """The result, and the program that it is of. Only what the user steers needs Pyomo."""
    settings = tracker.settings
    has_plug_ins = any(own.separators or own.heuristics for own in (method, settings))
    if program.leader is not None:
        if has_plug_ins:
            raise UnsupportedError("a model with a leader takes no separators or heuristics")
        return method.attempt(program, tracker), program
    has_own_start = _is_own_start(settings.start, method, program)
    if settings.callback is not None and program.compiled is not None:
        from manyflow.decomposition.steering import warning_of_rows

        callback = warning_of_rows(settings.callback, program.compiled.block, "the callback")
        tracker.settings = replace(settings, callback=callback)
    is_extended = method.extends_outer_program and getattr(method, "extend", None) is not None
    if not (is_extended or has_own_start or has_plug_ins):
        return method.attempt(program, tracker), program
    from manyflow.decomposition.steering import SteeredRun

    steered = SteeredRun(method, program, tracker)
    return steered.solve(has_own_start), steered.program


def _is_own_start(start: object, method: Method, program: FlowProgram) -> bool:
    """Whether a start is the user's own solution. Benders reads "values" and link flows itself."""
    if start is None or isinstance(start, Result):
        return False
    if isinstance(start, str):
        return start == "values" and method.name != "benders"
    if isinstance(start, Mapping) or hasattr(start, "columns"):
        return True
    if method.name == "benders" and not np.isin(np.asarray(start), (0, 1)).all():
        return False
    return program.terms.has_forcing_rows


def _within_proof(result: Result, program: FlowProgram) -> Result:
    """Without a bound, or a verdict of infeasibility, that rests on an unproved limit."""
    if program.unproved is None:
        return result
    least_beyond, message = program.unproved
    if result.status == "infeasible":
        return replace(result, status="stalled", message=message)
    name = "lower_bound" if program.sign > 0 else "upper_bound"
    if (bound := getattr(result, name)) is None or program.sign * bound <= least_beyond:
        return result
    withheld: dict[str, Any] = {name: None, "gap": None, "message": message}
    return replace(
        result, status="local" if result.status == "optimal" else result.status, **withheld
    )


def _edits(program: FlowProgram) -> Literal["none", "links", "commodities"]:
    if program.separable is not None:
        return "none"
    own = program.commodities
    is_alike = own is not None and own.are_plain and not (own.barred or own.refused)
    return "links" if is_alike else "commodities"


def _retrace(
    method: Method, problem: Subject, settings: Settings, iterations: int, flow: Floats
) -> PathFlows:
    """Link totals do not tell the paths, but the same iterations with the paths kept do."""
    result = run(
        method, problem, replace(settings, callback=lambda now: now.iteration >= iterations)
    )
    differs = result.flow is None or np.abs(result.flow - flow).max() > 1e-7 * flow.max()
    if differs or result.solution.retraced:
        raise UnsupportedError(f"{method.name} could not retrace its paths; use path-newton")
    return result.path_flows
