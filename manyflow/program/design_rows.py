"""Recognises an outer program as linear design, with further rows on `open` alone."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.program.commodities import Commodities
from manyflow.program.fixed_charge import FixedCharge
from manyflow.program.obstacle import Cause, Refusal, refusal
from manyflow.program.outer import Outer
from manyflow.program.solution import Solution
from manyflow.rounding import round_down, round_up


def fixed_charge_of(commodities: Commodities, outer: Outer) -> FixedCharge:
    """Raises a `Refusal` with the first thing that stands in the way."""
    compiled, program = outer.compiled, outer.program
    flow, opened = outer.flow_columns, outer.open_columns
    if program.nonlinear:
        names = compiled.name_rows(np.unique(program.nonlinear.row))
        raise refusal(Cause.NONLINEAR, names, "{} is not linear")
    check_link_rows(outer)
    for obstacle in commodities.refused.values():
        raise Refusal(obstacle)
    rows = np.setdiff1d(np.arange(program.row_count), outer.link_rows)
    on_flows = np.diff(program.matrix[rows][:, flow].indptr) > 0
    capacity = _capacity(outer, rows[on_flows])

    cost = np.where(commodities.listed, commodities.cost + program.cost[flow], 0)
    for commodity, link in np.argwhere(cost < 0)[:1]:
        name = f"commodity[{commodity}].flow[{link}]"
        raise refusal(Cause.EDITED, name, "{} has a negative cost")
    plain = np.zeros(len(program.cost), bool)
    plain[opened] = (program.integer & (program.lower >= 0) & (program.upper <= 1))[opened]
    plain[flow] = (~program.integer & (program.lower == 0))[flow] & (
        program.upper[flow] >= capacity
    )
    if not plain.all():
        names = compiled.name_columns(np.flatnonzero(~plain))
        raise refusal(Cause.EDITED, names, "{} is new or changed")

    def load_columns(solution: Solution) -> Solution:
        if solution.open is None:
            return solution
        values = np.zeros(len(program.cost))
        values[opened], values[flow] = solution.open, solution.flow
        return replace(solution, values=values)

    on_open = program.matrix[rows[~on_flows]][:, opened]
    side = sparse.vstack([on_open, -on_open], format="csr")
    limit = np.r_[program.row_upper[rows[~on_flows]], -program.row_lower[rows[~on_flows]]]
    return replace(
        FixedCharge.of(replace(commodities, cost=cost), capacity, program.cost[opened]),
        lower=round_up(program.lower[opened]),
        upper=round_down(program.upper[opened]),
        side=side[np.isfinite(limit)],
        limit=limit[np.isfinite(limit)],
        offset=program.offset,
        load=load_columns,
    )


def check_link_rows(outer: Outer) -> None:
    """Each must be flow[a] = load."""
    program, rows, flow = outer.program, outer.link_rows, outer.flow_columns
    for link in np.flatnonzero(flow < 0)[:1]:
        raise refusal(Cause.EDITED, f"flow[{link}]", "{} is new or changed")
    changed = rows < 0
    if not changed.any():
        own = program.matrix[rows]
        changed = (own[:, flow].diagonal() != 1) | (program.row_lower[rows] != 0)
        changed |= (np.diff(own.indptr) != 1) & np.isinf(program.row_upper[rows])
    for link in np.flatnonzero(changed)[:1]:
        fault = "a row of total_flow is missing or changed: {}"
        raise refusal(Cause.EDITED, f"total_flow[{link}]", fault)


def _capacity(outer: Outer, rows: Ints) -> Floats:
    """From the rows on link flows, each of which must be flow[a] <= capacity * open[a]."""
    program = outer.program
    matrix = program.matrix[rows]
    flows = matrix[:, outer.flow_columns]
    link, weight = flows.indices[flows.indptr[:-1]], flows.data[flows.indptr[:-1]]
    room = (
        -np.asarray(matrix[np.arange(len(rows)), outer.open_columns[link]]) if len(rows) else weight
    )
    forces = (weight > 0) & (room >= 0) & (np.diff(matrix.indptr) == 1 + (room != 0))
    forces &= (program.row_lower[rows] == -np.inf) & (program.row_upper[rows] == 0)
    for row in rows[~forces][:1]:
        name = outer.compiled.name_rows([row])
        raise refusal(Cause.EDITED, name, "{} is a new or changed row on flows")
    capacity = np.full(len(outer.flow_columns), np.inf)
    np.minimum.at(capacity, link, room / weight)
    for missing in np.flatnonzero(np.isinf(capacity))[:1]:
        raise refusal(Cause.EDITED, f"forcing[{missing}]", "the forcing row {} is missing")
    return capacity
