"""Where a run begins: its first point, and the cuts that an earlier run has kept.

A solver's cut holds for as long as its subproblem is the same, which a digest shows. An analytic
cut is a tangent, and is taken again at the same point, so it survives any change of cost.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from manyflow.arrays import Floats, Ints, packed, selection_matrix, unpacked
from manyflow.costs.delays import Polynomial
from manyflow.costs.link_costs import CostGroup, LinkCosts
from manyflow.decomposition import path_newton
from manyflow.decomposition.benders.cuts import ALL, FEASIBILITY_CUT, Cuts, Tangents
from manyflow.decomposition.benders.partition import Partition
from manyflow.decomposition.limits import solve_within
from manyflow.decomposition.routing.warm_start import WarmStart
from manyflow.digest import digest
from manyflow.errors import InputError, notice
from manyflow.instances.names import positions
from manyflow.program.obstacle import obstacle_to
from manyflow.program.outer_routing import pricing_of, routing_of
from manyflow.program.program import FlowProgram
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Request
from manyflow.solvers.registry import solver_class


def remember(partition: Partition, cuts: Cuts, best: Floats | None) -> dict[str, np.ndarray]:
    named = np.union1d(cuts.slope.indices, np.flatnonzero(partition.program.integer))
    memory = {name: getattr(cuts, name) for name in ("owner", "constant", "source", "point")}
    memory |= {"keys": _keys(partition), "names": _names(partition, named)}
    memory |= packed("slope", cuts.slope[:, named])
    if best is not None:
        memory["best"] = best[named]
    return {f"benders.{name}": array for name, array in memory.items()}


def recall(partition: Partition, memory: Mapping[str, np.ndarray], split: bool) -> Cuts | None:
    """The cuts that are still valid."""
    if not (own := _own(memory)):
        return None
    keys, width = _keys(partition), len(partition.columns)
    source = positions(keys, own["keys"], "start", exactly=True)[own["source"]]
    source = np.where(source == len(keys) - 1, ALL, np.where(source < 0, len(keys), source))
    column = _columns(partition, own)
    slope, feasibility = unpacked("slope", own), own["owner"] == FEASIBILITY_CUT
    owner = np.where(feasibility, FEASIBILITY_CUT, np.maximum(source, 0))
    cuts = Cuts(
        owner, own["constant"], slope @ selection_matrix(column, width), source, own["point"]
    )
    valid = (source < len(keys)) & (abs(slope) @ (column < 0) == 0)
    valid &= feasibility | ((source != ALL) == split)
    analytic = valid & ~np.isnan(cuts.point)
    return Cuts.join([cuts.take(valid & ~analytic), *partition.tangents.again(cuts.take(analytic))])


def recall_point(partition: Partition, memory: Mapping[str, np.ndarray], v: Floats) -> Floats:
    """`v`, with the earlier best value in each column that has one."""
    if "best" in (own := _own(memory)):
        column = _columns(partition, own)
        v[column[column >= 0]] = own["best"][column >= 0]
    return v


def _own(memory: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name[8:]: array for name, array in memory.items() if name.startswith("benders.")}


def _columns(partition: Partition, own: Mapping[str, np.ndarray]) -> Ints:
    return positions(_names(partition, slice(None)), own["names"], "start", exactly=True)


def _names(partition: Partition, columns: Ints | slice) -> np.ndarray:
    return np.array([partition.compiled.variables[c].name for c in partition.columns[columns]], str)


def _keys(partition: Partition) -> np.ndarray:
    """What identifies each subproblem from run to run and, last, all of them together."""
    program, combine = partition.program, partition.tangents.combine
    terms = [
        f"{c:g}*{n}" for c, n in zip(combine.data, _names(partition, combine.indices), strict=True)
    ]
    keys = ["+".join(terms[a:b]) for a, b in zip(combine.indptr, combine.indptr[1:], strict=False)]
    keys += [digest(part.program, _names(partition, part.linked)) for part in partition.subproblems]
    ranges = program.lower[combine.indices], program.upper[combine.indices]
    return np.array([*keys, digest(keys, program.nonlinear.groups, ranges)], str)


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
