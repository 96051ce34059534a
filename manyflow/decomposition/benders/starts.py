"""The first point: the optimum under a linear or quadratic cost, or one from the user."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from manyflow.arrays import Floats
from manyflow.costs.delays import Polynomial
from manyflow.costs.link_costs import CostGroup, LinkCosts
from manyflow.decomposition.benders.memory import recall_point
from manyflow.decomposition.benders.partition import Partition
from manyflow.decomposition.benders.tangents import Tangents
from manyflow.decomposition.path_newton import engine
from manyflow.errors import InputError, UnsupportedError
from manyflow.models.problem import Problem
from manyflow.routing.carry import Carry
from manyflow.runs.result import Result
from manyflow.runs.tracker import Tracker
from manyflow.solvers.base import Request
from manyflow.solvers.registry import solver_class
from manyflow.structure.reading import Reading
from manyflow.structure.routing import Routing
from manyflow.structure.task import Task


def approximate(
    reading: Reading, partition: Partition, order: int, tracker: Tracker
) -> Floats | None:
    """The complicating columns that minimise the Maclaurin approximation, by an LP or QP solver.

    For routing that is of the whole model. Otherwise it is of the master, as the subproblems are
    what is too large to solve at once.
    """
    whole = reading.formulation is not None
    tangents = Tangents(reading.compiled.program) if whole else partition.tangents
    if not len(tangents):
        return None
    program = tangents.approximation(order)
    solver = solver_class(tracker.settings.solver or "highs")
    if program.nonlinear and solver.name == "highs":  # Its active-set method is far slower here.
        solver = solver_class("piqp")
    x = solver(program).solve(Request(time_limit=tracker.remaining)).x
    return x[partition.columns] if x is not None and whole else x


def approximate_by_paths(reading: Reading, order: int, tracker: Tracker) -> Result:
    """The same start for the recognised commodities, whose paths are not listed, by the engine."""
    assert reading.problem is not None and reading.routed is not None
    program = Tangents(reading.compiled.program).approximation(order)
    hessian, slope, _ = program.quadratic()
    columns, links = reading.flow_columns, np.arange(len(reading.flow_columns))
    a0, a1, limit = (np.append(v, 0.0)[columns] for v in (slope, hessian.diagonal(), program.upper))
    group = CostGroup(Polynomial(), links, {"a0": a0, "a1": a1}, "user")
    problem = Problem(
        reading.problem.network, reading.routed.demand, LinkCosts([group], "user", 0 * a0)
    )
    task = Task(problem, bars=reading.routed.bars, capacity=limit)
    with suppress(UnsupportedError):  # Without the side rows it is still a source of paths.
        task = replace(task, side=Routing.of(reading).task.side)
    return engine.run(task, tracker.nested(gap=min(tracker.settings.gap, 1e-6)), rounds=200)


def given(reading: Reading, partition: Partition, start: Any) -> Floats:
    """The complicating columns from the variables' values, an earlier result or link flows.

    What is left open is taken from the variables' values too, or else is zero.
    """
    x = reading.compiled.values()
    if isinstance(start, str) and len(missing := partition.columns[np.isnan(x[partition.columns])]):
        raise InputError(
            f"start='values' needs a value for {reading.compiled.name_columns(missing)}"
        )
    flow = None if isinstance(start, str | Result) else start
    if (
        isinstance(start, Result)
        and reading.problem
        and (carry := Carry.of(start, Task(reading.problem)))
    ):
        flow = (
            start.flow
            if start.flow is None
            else carry.moved(start.flow, np.zeros(len(reading.flow_columns)))
        )
    if flow is not None:
        columns = reading.flow_columns if reading.formulation else np.zeros(0, int)
        try:
            flow = np.asarray(flow, dtype=float).reshape(len(columns))
        except (TypeError, ValueError):
            raise InputError(
                "the start must be a name, a result, or a flow for each link"
            ) from None
        x[columns[columns >= 0]] = flow[columns >= 0]
    v = np.nan_to_num(x[partition.columns])
    return recall_point(partition, start.memory, v) if isinstance(start, Result) else v
