"""Bounds for a big M: each holds at some optimal solution, if there is one.

They are the variables' own, tightened by the linear rows and by what all the disjuncts of a
disjunction have in common. This is feasibility-based bound tightening.

A link carries more than all the demand only in cycles. So that bound holds on a link that is on no
cycle, and on every link if cancelling a cycle never breaks a row or raises the objective.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyomo.core.base import BlockData, VarData
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from manyflow.arrays import Bools, Floats, Ints
from manyflow.costs.link_costs import TINY_FLOW
from manyflow.instances.network import Network
from manyflow.program.commodities import Commodities
from manyflow.program.declaration import Declaration
from manyflow.program.outer import Outer
from manyflow.solvers.compile import Compiled
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program
from manyflow.solvers.tightening import tightened

Limits = Mapping[int, tuple[float, float]]
"""The lower and upper bounds of some columns."""


@dataclass(frozen=True, eq=False)
class Bounds:
    compiled: Compiled
    """With the tightened bounds on its columns."""
    set_aside: Mapping[int, float]
    """Upper bounds of variables that have no column, by their ids."""
    otherwise: Mapping[int, Limits]
    """By the id of a disjunct, the bounds that hold when another one is chosen."""

    def of(self, variable: VarData, unless: BlockData | None = None) -> tuple[float, float]:
        """They need not hold when the disjunct `unless` is chosen."""
        if variable.fixed and variable.value is not None:
            return variable.value, variable.value
        (column,) = self.compiled.columns_of([variable])
        if column in self.otherwise.get(id(unless), ()):
            return self.otherwise[id(unless)][column]
        if column >= 0:
            program = self.compiled.program
            return float(program.lower[column]), float(program.upper[column])
        lower, upper = variable.bounds
        limit = self.set_aside.get(id(variable), np.inf)
        return -np.inf if lower is None else lower, limit if upper is None else min(upper, limit)


def tightened_by_disjunctions(
    program: Program, common: Ints, disjunctions: Iterable[Sequence[Ints]]
) -> Program:
    """The `common` rows hold, and so do those of at least one disjunct in each disjunction."""
    for disjuncts in disjunctions:
        columns = program.matrix[np.concatenate(disjuncts)].indices
        if np.isfinite(program.upper[columns] - program.lower[columns]).all():
            continue
        cases = [tightened(program, np.r_[common, rows]) for rows in disjuncts]
        lower = np.min([case.lower for case in cases], axis=0)
        upper = np.max([case.upper for case in cases], axis=0)
        program = replace(program, lower=lower, upper=upper)
    return program


def limits_otherwise(program: Program, disjuncts: Sequence[Ints]) -> list[Limits]:
    """For each of two or more disjuncts, given as rows, the bounds that all the others keep."""
    rows = np.concatenate(disjuncts)
    curved = program.nonlinear.incidence[np.isin(program.nonlinear.row, rows)]
    columns = np.union1d(program.matrix[rows].indices, curved.indices)
    lower, upper = np.zeros((2, len(disjuncts), len(columns)))
    for number, own in enumerate(disjuncts):
        case = tightened(program, own)
        lower[number], upper[number] = case.lower[columns], case.upper[columns]
    limits: list[Limits] = []
    for number in range(len(disjuncts)):
        least = np.delete(lower, number, axis=0).min(axis=0).tolist()
        most = np.delete(upper, number, axis=0).max(axis=0).tolist()
        limits.append(dict(zip(columns.tolist(), zip(least, most, strict=True), strict=True)))
    return limits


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
