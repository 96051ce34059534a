"""Where a link can be taken to carry no more than all the demand.

Only flow in cycles could exceed that. So it holds on a link that is on no cycle, and on every link
if cancelling a cycle never breaks a row or raises the objective.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from manyflow.arrays import Bools, Floats
from manyflow.costs.link_costs import TINY_FLOW
from manyflow.instances.network import Network
from manyflow.program.commodities import Commodities
from manyflow.program.declaration import Declaration
from manyflow.program.outer import Outer
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.nonlinear import OBJECTIVE


def within_demand(commodities: Commodities, outer: Outer) -> Bools:
    """The links that carry no more than all the demand, in some optimal solution."""
    if commodities.refused:
        return np.zeros(len(outer.flow_columns), bool)
    limited = _plain_links(outer)
    if (
        len(commodities)
        and commodities.paths is None
        and not (limited.all() and _cycles_never_help(commodities, outer))
    ):
        limited &= ~_on_cycles(commodities.network)
    return limited


def limited_by_demand(outer: Outer) -> Floats:
    """An upper bound for each column. `outer` has the rows of all disjuncts as if they all held."""
    upper = outer.program.upper.copy()
    if outer.block is not None:
        commodities = outer.block.commodities
        columns = outer.flow_columns[within_demand(commodities, outer) & (outer.flow_columns >= 0)]
        upper[columns] = np.minimum(upper[columns], commodities.pairs.amount.sum())
    return upper


def commodity_limits(
    declaration: Declaration, commodities: Commodities, outer: Outer, upper: Floats
) -> dict[int, float]:
    """By its id, a bound for each flow that has been set aside: that of the links it loads."""
    by_link = np.where(_plain_links(outer), np.append(upper, 0.0)[outer.flow_columns], np.inf)
    limits: dict[int, float] = {}
    for commodity, built in declaration.built().items():
        if commodity not in commodities.refused:
            links, indices = commodities.uses(commodity)
            for limit, index in zip(by_link[links].tolist(), indices.tolist(), strict=True):
                key = id(built.flow[index])
                limits[key] = min(limit, limits.get(key, np.inf))
    return limits


def _plain_links(outer: Outer) -> Bools:
    """Those whose row still says that `flow[a]` is the load, or that a fixed one is zero."""
    program, plain = outer.program, outer.link_rows >= 0
    rows, columns = outer.link_rows[plain], outer.flow_columns[plain]
    matrix = program.matrix[rows].tocoo()
    foreign = (matrix.col != columns[matrix.row]) | (matrix.data != 1)
    as_declared = (program.row_lower[rows] == 0) & ~np.isin(rows, program.nonlinear.row)
    as_declared &= np.bincount(matrix.row, minlength=len(rows)) == (columns >= 0)
    as_declared[matrix.row[foreign]] = False
    plain[plain] = as_declared
    return plain


def _on_cycles(network: Network) -> Bools:
    ends, nodes = (network.tail, network.head), network.node_count
    graph = sparse.csr_array((np.ones(network.link_count), ends), (nodes, nodes))
    component = connected_components(graph, connection="strong")[1]
    return component[network.tail] == component[network.head]


def _cycles_never_help(commodities: Commodities, outer: Outer) -> bool:
    program, nonlinear = outer.program, outer.program.nonlinear
    flows = outer.flow_columns[outer.flow_columns >= 0]
    if (commodities.cost < 0).any() or ((program.lower > 0) | program.integer)[flows].any():
        return False

    # A row may limit flow from above. From below it may only ask for what zero flow gives.
    rows = np.setdiff1d(np.arange(program.row_count), outer.link_rows)
    entries = program.matrix[rows].tocoo()
    row, is_flow = rows[entries.row], np.isin(entries.col, flows)
    for sign, side in ((1, program.row_lower), (-1, -program.row_upper)):
        weight = sign * entries.data  # Each row now reads: the sum of weight * x is at least side.
        least = np.where(weight > 0, program.lower[entries.col], program.upper[entries.col])
        least = np.where(is_flow & (weight > 0), 0.0, least)
        can_break = np.bincount(row, weight * least, program.row_count) < side
        can_break |= np.isfinite(side) & np.isin(np.arange(len(side)), nonlinear.row)
        if (can_break[row] & is_flow & (weight > 0)).any():
            return False

    # A convex function of one flow that rises at zero rises everywhere.
    terms = np.flatnonzero(nonlinear.incidence[:, flows].sum(axis=1))
    is_joint = np.diff(nonlinear.incidence.indptr)[terms] > 1
    if (is_joint | (nonlinear.row[terms] != OBJECTIVE)).any():
        return False
    costs = replace(program.only_terms(terms), integer=np.zeros_like(program.integer))
    if len(nonconvex_rows(costs.only_rows(np.zeros(0, int)))):
        return False
    nearly_empty = np.clip(TINY_FLOW, program.lower, program.upper)
    return bool((costs.reduced_costs(nearly_empty, np.zeros(program.row_count))[flows] >= 0).all())
