"""Recognises the models in which less flow is never worse, so that shortest paths are enough."""

from dataclasses import replace

import numpy as np

from manyflow.arrays import Ints, first_of
from manyflow.costs.link_costs import TINY_FLOW
from manyflow.program.obstacle import Cause, Obstacle
from manyflow.program.program import FlowProgram
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program


def obstacle_to_pricing(flow_program: FlowProgram) -> Obstacle | None:
    """Why a master needs the commodities' own variables in place of paths, if it does."""
    commodities, outer = flow_program.declared().commodities, flow_program.outer
    if commodities is None or not (commodities.any_recognised and commodities.are_plain):
        return Obstacle(Cause.STRUCTURE, "commodity", "no {} is a plain shortest-path problem")
    if outer.integrality is not None:
        return outer.integrality
    program, columns = outer.program, outer.flow_columns
    nonlinear = program.nonlinear
    entangled = (nonlinear.row != OBJECTIVE) | (np.diff(nonlinear.incidence.indptr) > 1)
    if len(joined := np.intersect1d(nonlinear.incidence[entangled].indices, columns)):
        names = outer.compiled.name_columns(joined)
        return Obstacle(Cause.NONLINEAR, names, "{} is in a nonlinear row or a joint term")
    nearly_empty = np.clip(TINY_FLOW, program.lower, program.upper)
    at_zero = replace(
        program, cost=program.reduced_costs(nearly_empty, np.zeros(program.row_count))
    )
    if (link := first_of(favours_flow(at_zero, columns, outer.link_rows))) is not None:
        fault = "the model may call for more {} than paths bring"
        return Obstacle(Cause.STRUCTURE, f"flow[{link}]", fault)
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
