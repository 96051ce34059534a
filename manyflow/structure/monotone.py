"""Recognises the models in which less flow is never worse, so that shortest paths are enough."""

from dataclasses import replace

import numpy as np

from manyflow.arrays import Ints
from manyflow.costs.link_costs import TINY_FLOW
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program
from manyflow.structure.reading import Reading


def obstacle_to_pricing(reading: Reading) -> str | None:
    """Why the commodities' own variables are needed in place of paths, if they are."""
    compiled, program, routed = reading.compiled, reading.compiled.program, reading.routed
    if routed is None or not routed.commodities:
        return "no commodity is a shortest-path problem"
    if program.integer.any():
        return f"{compiled.name_columns(np.flatnonzero(program.integer))} is an integer"
    nonlinear, columns = program.nonlinear, reading.flow_columns
    entangled = (nonlinear.row != OBJECTIVE) | (np.diff(nonlinear.incidence.indptr) > 1)
    if len(joined := np.intersect1d(nonlinear.incidence[entangled].indices, columns)):
        return f"{compiled.name_columns(joined)} is in a nonlinear row or a joint term"
    nearly_empty = np.clip(TINY_FLOW, program.lower, program.upper)
    at_zero = replace(
        program, cost=program.reduced_costs(nearly_empty, np.zeros(program.row_count))
    )
    for link in favours_flow(at_zero, columns, routed.link_rows)[:1]:
        return f"the model may call for more flow[{link}] than paths bring"
    return None


def favours_flow(program: Program, flow_columns: Ints, link_rows: Ints) -> Ints:
    """The links on which the rows or bounds may call for more flow than the paths bring.

    Where there are none, a link row can stay `flow >= load`, its price is never negative, and flow
    in circles is never of use. Then paths are enough.
    """
    entries = program.matrix.tocoo()
    helps = np.isfinite(
        np.where(
            entries.data > 0, *(b[entries.row] for b in (program.row_lower, program.row_upper))
        )
    )
    own_row = np.full(len(program.cost) + 1, -1)
    own_row[flow_columns] = link_rows
    own = (entries.row == own_row[entries.col]) & (entries.data == 1)
    wanted = np.append((program.lower > 0) | (program.cost < 0), False)
    wanted[entries.col[helps & ~own]] = True
    tied = np.append(np.isin(np.arange(len(program.cost)), entries.col[own]), True)
    plain = (np.append(program.row_lower, np.nan) == 0) & np.isinf(np.append(program.row_upper, 0))
    return np.flatnonzero(wanted[flow_columns] | ~tied[flow_columns] | ~plain[link_rows])
