"""From a model to a search: the partition, the master, the paths and the start."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.benders import memory, starts
from manyflow.decomposition.benders.cuts import Units
from manyflow.decomposition.benders.declaration import Declaration
from manyflow.decomposition.benders.master import Master, with_estimates
from manyflow.decomposition.benders.partition import Partition, complicating_columns
from manyflow.decomposition.benders.pricing import Pricing
from manyflow.decomposition.benders.search import Search
from manyflow.decomposition.path_newton.engine import overload_of
from manyflow.kernels.shortest_paths import ShortestPaths
from manyflow.kernels.threads import threaded_map
from manyflow.models.formulation import Formulation
from manyflow.models.problem import Problem
from manyflow.models.pyomo_model import declare
from manyflow.routing.carry import Carry
from manyflow.runs.result import Result
from manyflow.runs.tracker import Tracker
from manyflow.structure.monotone import favours_flow, obstacle_to_pricing
from manyflow.structure.reading import Reading, read_model
from manyflow.structure.task import Task

if TYPE_CHECKING:
    from manyflow.decomposition.benders.method import Benders

ORDERS = {"linear": 1, "quadratic": 2}


class _NeedsBlocks(Exception):
    """The user's extension rules out pricing."""


def solve(options: Benders, subject: Any, tracker: Tracker) -> Result:
    if isinstance(subject, Problem):
        tracker.problem = subject
        if not len(subject.nonconvex_links) and (proof := overload_of(Task(subject), tracker)):
            return tracker.infeasible(proof)
        with tracker.abandonable():
            listed = options.form == "path" and not options.shortcuts
            subject = declare(Formulation.choose(subject, "path" if listed else "arc"))
    by_paths = options.shortcuts and options.form == "path" and options.complicating is None
    reading = read_model(subject, tracker, by_paths)
    threaded = threaded_map(tracker.settings.workers)
    with suppress(_NeedsBlocks):
        if reading.routed is None or obstacle_to_pricing(reading) is None:
            return _run(options, reading, tracker, threaded)
    return _run(options, read_model(reading, tracker, shortcuts=False), tracker, threaded)


def _run(options: Benders, reading: Reading, tracker: Tracker, threaded: Callable) -> Result:
    with tracker.abandonable():
        complicating = complicating_columns(reading, options.complicating, options.shortcuts)
        partition = Partition(reading.compiled, complicating)
    count = len(partition) if options.split else 1
    plain = program = with_estimates(partition.program, count)
    declaration = None
    rows: Ints = np.arange(program.row_count)
    if options.extend is not None:
        declaration = Declaration(partition, plain, count)
        program, rows = declaration.extend(options.extend)
    solver = tracker.settings.linear_solver
    master = Master(program, len(partition.columns), count, solver, _units(reading))

    pricing = _pricing(reading, partition, master, rows, threaded)
    search = Search(options, partition, master, pricing, tracker, threaded)
    tracker.master = lambda: (declaration or Declaration(partition, plain, count)).write_back(
        master, pricing, search.best.point
    )
    earlier = getattr(tracker.settings.start, "memory", {})
    if (cuts := memory.recall(partition, earlier, options.split)) is not None:
        master.add(cuts)
    tracker.memory = lambda: memory.remember(partition, master.cuts, search.best.point)
    start = _start(options, reading, search)
    if isinstance(start, Result):
        return tracker.result(start.status, start.message, start.overload)
    status = search.run(start)
    troubles = [search.trouble, *(subproblem.trouble for subproblem in partition.subproblems)]
    reason = next(filter(None, troubles), "the cuts no longer move the master")
    return tracker.result(status, reason if status == "stalled" else "")


def _pricing(
    reading: Reading, partition: Partition, master: Master, rows: Ints, threaded: Callable
) -> Pricing | None:
    """`rows` says where the partition's rows are in the master, after any extension."""
    routed, program = reading.routed, master.program
    if routed is None or reading.problem is None:
        return None
    present = reading.flow_columns >= 0
    columns = np.where(present, np.searchsorted(partition.columns, reading.flow_columns), -1)
    link_rows = rows[np.searchsorted(partition.rows, routed.link_rows)]
    extension = replace(program, cost=program.cost - master.widened(partition.program.cost))
    if program.integer.any() or len(favours_flow(extension, columns, link_rows)):
        raise _NeedsBlocks
    oracle = ShortestPaths(reading.problem.network, routed.demand, threaded, routed.bars)
    return Pricing(master, routed, oracle, columns, link_rows)


def _units(reading: Reading) -> Units:
    program = reading.compiled.program
    scale = program.column_scale[~program.integer]
    unit = float(np.median(scale)) if len(scale) else 1.0
    if reading.problem is not None and reading.problem.demand.amount.any():
        unit = float(reading.problem.demand.amount.mean())
    gradient = program.reduced_costs(program.interior(), np.zeros(program.row_count))
    costs = np.abs(gradient) * np.where(program.integer, 1, unit)
    costs = costs[(costs > 0) & (costs < np.inf)]
    return Units(unit, float(np.median(costs)) if len(costs) else 1.0)


def _start(options: Benders, reading: Reading, search: Search) -> Floats | Result | None:
    """The master's first point, or a result that makes the search needless."""
    pricing, partition, tracker = search.pricing, search.partition, search.tracker
    start = options.start if tracker.settings.start is None else tracker.settings.start
    order = ORDERS.get(start) if isinstance(start, str) else None
    if pricing is None and order is None:
        return search.master.widened(starts.given(reading, partition, start))
    if pricing is None:
        v = starts.approximate(reading, partition, order or 2, tracker)
        return None if v is None else search.master.widened(v)

    assert reading.problem is not None and reading.routed is not None
    routed = replace(reading.problem, demand=reading.routed.demand)
    task = Task(
        routed,
        bars=reading.routed.bars,
        capacity=np.append(reading.compiled.program.upper, np.inf)[reading.flow_columns],
    )
    if isinstance(start, Result) and start.flow is not None and (carry := Carry.of(start, task)):
        paths = carry.completed(pricing.oracle, routed.costs.marginal)
        if np.diff(paths.first_path).all():
            return pricing.seed(paths)
    found = starts.approximate_by_paths(reading, order or 2, tracker)
    if found.status in ("infeasible", "interrupted", "time_limit"):
        return found
    if not order:  # Link flows alone give cuts, and the paths come from the approximation.
        search.visit_flows(starts.given(reading, partition, start))
    return None if found.solution.paths is None else pricing.seed(found.solution.paths)
