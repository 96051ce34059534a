"""The first point: the optimum under a linear or quadratic cost, or one from the user."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from manyflow.arrays import Floats
from manyflow.costs.delays import Polynomial
from manyflow.costs.link_costs import CostGroup, LinkCosts
from manyflow.decomposition import path_newton
from manyflow.decomposition.benders.memory import recall_point
from manyflow.decomposition.benders.partition import Partition
from manyflow.decomposition.benders.tangents import Tangents
from manyflow.decomposition.limits import solve_within
from manyflow.decomposition.routing.warm_start import WarmStart
from manyflow.errors import InputError, notice
from manyflow.program.obstacle import obstacle_to
from manyflow.program.outer_routing import pricing_of, routing_of
from manyflow.program.program import FlowProgram
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Request
from manyflow.solvers.registry import solver_class


def approximate(
    program: FlowProgram, partition: Partition, order: int, tracker: Tracker, shortcuts: bool
) -> Floats | None:
    """The complicating columns that minimise the Maclaurin approximation, by an LP or QP solver.

    For routing that is of the whole model. Otherwise it is of the master, as the subproblems are
    what is too large to solve at once.
    """
    whole = program.commodities is not None and program.commodities.supply is None
    tangents = Tangents(program.outer.program) if whole else partition.tangents
    if not len(tangents):
        return None
    approximation = tangents.approximation(order)
    name = tracker.settings.solver
    solver = solver_class(name or "highs")
    if approximation.nonlinear and solver.name == "highs":  # Its active-set method is far slower.
        solver = solver_class("piqp" if shortcuts else name or "ipopt")
    x = solve_within(tracker, solver(approximation), Request(), "for a start").x
    return x[partition.columns] if x is not None and whole else x


def approximate_by_paths(program: FlowProgram, order: int, tracker: Tracker) -> Result:
    """The same start for the recognised commodities, whose paths are not listed, by the engine."""
    approximation = Tangents(program.outer.program).approximation(order)
    hessian, slope, _ = approximation.quadratic()
    columns = program.outer.flow_columns
    a0, a1, limit = (
        np.append(values, 0.0)[columns]
        for values in (slope, hessian.diagonal(), approximation.upper)
    )
    group = CostGroup(Polynomial(), np.arange(len(columns)), {"a0": a0, "a1": a1}, "user")
    # Without the side rows it is still a source of paths.
    routing = pricing_of(program) if obstacle_to(routing_of, program) else routing_of(program)
    routing = replace(routing, costs=LinkCosts([group], "user", 0 * a0), offset=0.0, capacity=limit)
    return path_newton.run(routing, tracker.nested(gap=min(tracker.settings.gap, 1e-6)), rounds=200)


def given(program: FlowProgram, partition: Partition, start: Result | ArrayLike) -> Floats:
    """The complicating columns from the variables' values, an earlier result or link flows.

    What is left open is taken from the variables' values too, or else is zero.
    """
    compiled, columns = program.outer.compiled, program.outer.flow_columns
    commodities = program.commodities
    x = compiled.values()
    if isinstance(start, str) and len(missing := partition.columns[np.isnan(x[partition.columns])]):
        raise InputError(f"start='values' needs a value for {compiled.name_columns(missing)}")
    flow = None if isinstance(start, str | Result) else start
    if (
        isinstance(start, Result)
        and start.flow is not None
        and commodities
        and commodities.are_plain
    ):
        warm = WarmStart.of(start, pricing_of(program))
        flow = None if warm is None else warm.moved(start.flow, np.zeros(len(columns)))
    if flow is not None:
        try:
            flow = np.asarray(flow, dtype=float).reshape(len(columns))
        except (TypeError, ValueError):
            raise InputError(
                "the start must be a name, a result, or a flow for each link"
            ) from None
        x[columns[columns >= 0]] = flow[columns >= 0]
        if not np.isin(columns, partition.columns).any():
            notice("benders makes no use of the start's link flows: they are not complicating")
    v = np.nan_to_num(x[partition.columns])
    return recall_point(partition, start.memory, v) if isinstance(start, Result) else v
