"""Recognises a model as linear design, with edits that concern only `open`, costs and bounds."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.errors import UnsupportedError
from manyflow.models.design import Design
from manyflow.runs.tracker import Tracker
from manyflow.solvers.compile import compile_block
from manyflow.solvers.program import Program
from manyflow.structure.fixed_charge import DesignTask
from manyflow.structure.reading import Reading
from manyflow.structure.solution import Solution


def read_design(model: Any, tracker: Tracker) -> DesignTask:
    """The model's rows must be those of the task's own program, with more only on `open`."""
    design = getattr(model, "_multiflow", None)
    names = ("open", "flow", "commodity", "parameters")
    if not isinstance(design, Design) or any(model.component(name) is None for name in names):
        raise UnsupportedError("the model is not a design from mf.formulate")
    table, links = design.commodities, design.network.link_count
    records = np.lexsort((table.link, table.commodity))
    commodity, link = table.commodity[records], table.link[records]
    flows = [
        model.commodity[k].flow[a] for k, a in zip(commodity.tolist(), link.tolist(), strict=True)
    ]
    with tracker.abandonable():
        compiled = compile_block(model, [*model.open.values(), *flows, *model.flow.values()])
    program, own = compiled.program, links + len(flows)
    if program.nonlinear:
        raise UnsupportedError(
            f"{compiled.name_rows(np.unique(program.nonlinear.row))} is not linear"
        )
    columns = np.arange(len(program.cost))
    capacity = np.array([model.parameters.capacity[a].value for a in range(links)], float)
    totals = slice(own, own + links)
    plain = (program.integer == (columns < links)) & (columns < own + links)
    plain[:links] &= (program.lower[:links] >= 0) & (program.upper[:links] <= 1)
    plain[links:] &= program.lower[links:] == 0
    plain[links:own] &= (program.cost[links:own] + program.cost[totals][link] >= 0) & np.isfinite(
        program.upper[links:own]
    )
    plain[totals] &= program.upper[totals] >= capacity
    if not plain.all():
        raise UnsupportedError(f"{compiled.name_columns(np.flatnonzero(~plain))} is new or changed")

    # With each flow[a] replaced by its sum, the rows of total_flow vanish.
    sums = sparse.csr_array(
        (np.ones(len(flows)), (link, links + np.arange(len(flows)))), (links, own)
    )
    expand = sparse.vstack([sparse.eye_array(own), sums], format="csr")
    matrix, cost = sparse.csr_array(program.matrix @ expand), program.cost @ expand
    matrix.eliminate_zeros()
    defining = _fingerprints(sparse.hstack([-sums, sparse.eye_array(links)], format="csr"), 0, 0)
    if not np.isin(
        defining, _fingerprints(program.matrix, program.row_lower, program.row_upper)
    ).all():
        raise UnsupportedError("a row of total_flow is missing or changed")
    task = DesignTask.of(design)
    costs, bounds, loosest = np.zeros((3, *task.cost.shape))
    costs[commodity, link], bounds[commodity, link] = cost[links:], program.upper[links:own]
    lower, upper = np.ceil(program.lower[:links]), np.floor(program.upper[:links])
    task = replace(task, cost=costs, capacity=capacity, fixed=cost[:links], offset=program.offset)
    loosest[commodity, link] = table.bound[records]
    for column in np.flatnonzero((bounds > loosest)[commodity, link])[:1]:
        raise UnsupportedError(f"{flows[column].name} has a looser bound")

    on_open = np.diff(matrix[:, links:].indptr) == 0
    found = _fingerprints(matrix, program.row_lower, program.row_upper)
    needed, allowed = (_of_program(task.program(loosest > 0, strong)) for strong in (False, True))
    for row in np.flatnonzero(~on_open & ~np.isin(found, allowed))[:1]:
        raise UnsupportedError(f"{compiled.name_rows([row])} is a new or changed row on flows")
    if not np.isin(needed, found).all():
        raise UnsupportedError("a row of forcing or of a commodity's balance is missing")
    rows = np.flatnonzero(
        on_open & (np.diff(matrix.indptr) + (program.row_lower != 0) + (program.row_upper != 0) > 0)
    )
    side = sparse.vstack([matrix[rows][:, :links], -matrix[rows][:, :links]], format="csr")
    limit = np.r_[program.row_upper[rows], -program.row_lower[rows]]

    def load(solution: Solution) -> Solution:
        if solution.open is None or solution.by_commodity is None:
            return solution
        values = expand @ np.r_[solution.open, solution.by_commodity[commodity, link]]
        return Reading(compiled).load(replace(solution, values=values))

    tracker.problem, tracker.sign, tracker.load = design, compiled.sign, load
    finite = np.isfinite(limit)
    return replace(
        task, bound=bounds, lower=lower, upper=upper, side=side[finite], limit=limit[finite]
    )


def _of_program(program: Program) -> np.ndarray:
    return _fingerprints(program.matrix, program.row_lower, program.row_upper)


def _fingerprints(
    matrix: sparse.csr_array, lower: Floats | float, upper: Floats | float
) -> np.ndarray:
    """Each row's value at a random point, with its bounds: equal only for equal rows."""
    point = np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    sides = np.pi * np.nan_to_num(lower, neginf=-0.377) + np.e * np.nan_to_num(upper, posinf=0.533)
    return matrix.sorted_indices() @ point + 1j * sides
