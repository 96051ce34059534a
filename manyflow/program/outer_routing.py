"""Recognises an outer program as separable costs and linear rows on the link flows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, first_of, first_true, selection_matrix
from manyflow.costs.link_costs import LinkCosts
from manyflow.program.commodities import Commodities
from manyflow.program.compiled_costs import link_costs
from manyflow.program.layers import routing_over
from manyflow.program.obstacle import Cause, refusal, refuse_if
from manyflow.program.outer import Outer, Separable
from manyflow.program.program import FlowProgram, once_per_program
from manyflow.program.routing import Routing, SideRows
from manyflow.program.solution import Solution
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.domains import domain_bounds


@once_per_program
def routing_of(program: FlowProgram) -> Routing:
    """Reduce a program to convex link costs, and linear rows on the link flows."""
    commodities, separable = program.require_commodities(), program.separable
    if separable is None:
        return _routing_of_matrices(commodities, program.outer)
    if separable.investment is not None:
        raise refusal(Cause.STRUCTURE, "added", "{} is not a link flow")
    if separable.goal != "cost":
        raise refusal(Cause.STRUCTURE, "cost", f"{{}}, the {separable.goal}, is no link's cost")
    refuse_if(separable.integrality or separable.nonconvexity)
    return routing_within_limits(commodities, separable)


def routing_within_limits(commodities: Commodities, separable: Separable) -> Routing:
    """Routing under the costs and limits of the links, whatever the goal."""
    routing = routing_over(commodities, separable.costs, separable.offset)
    return routing if separable.circuits is None else separable.circuits.limiting(routing)


@once_per_program
def pricing_of(program: FlowProgram) -> Routing:
    """The recognised commodities alone, under the objective's terms in single link flows."""
    costs = link_costs(program.outer.program, program.outer.flow_columns)
    return routing_over(program.require_commodities(), costs)


def _routing_of_matrices(commodities: Commodities, outer: Outer) -> Routing:
    refuse_if(commodities.first_refusal)
    # Demand that is left unserved takes a link of its own, and those links come first.
    columns = np.r_[outer.unserved_columns, outer.flow_columns]
    _check_separable(outer, columns)
    costs = _costs(commodities, outer, columns)
    side, origins = _side_rows(outer, columns)
    reduction = ColumnsAsLinks(commodities, outer, columns, origins)
    return routing_over(commodities, costs, outer.program.offset, side, (reduction,))


@dataclass(frozen=True, eq=False)
class ColumnsAsLinks:
    """The reduction of an outer program whose columns are all flows, and whose rows are linear."""

    commodities: Commodities
    outer: Outer
    columns: Ints
    origins: sparse.csr_array
    """Side rows by compiled rows."""

    def invert(self, solution: Solution) -> Solution:
        if solution.flow is None:
            return solution
        commodities, columns, flows = self.commodities, self.columns, solution.flow
        if commodities.unserved is not None and solution.demand is not None:
            unserved = commodities.pairs.amount - solution.demand
            flows = np.r_[unserved[commodities.unserved.links], flows]
        values = np.zeros(len(self.outer.program.cost))
        values[columns[columns >= 0]] = flows[columns >= 0]
        side_rows, rows = self.origins.shape
        if solution.prices is None or (side_rows and solution.multipliers is None):
            return replace(solution, values=values)
        duals = -(solution.multipliers @ self.origins) if side_rows else np.zeros(rows)
        duals[self.outer.link_rows] = solution.prices
        return replace(solution, values=values, row_duals=duals)


def _check_separable(outer: Outer, columns: Ints) -> None:
    compiled, program = outer.compiled, outer.program
    if len(others := np.setdiff1d(np.arange(len(program.cost)), columns)):
        raise refusal(Cause.STRUCTURE, compiled.name_columns(others), "{} is not a link flow")
    refuse_if(outer.integrality or outer.nonlinear_row)
    terms, objective = program.nonlinear.incidence, compiled.objective.name
    if (term := first_true(np.diff(terms.indptr) > 1)) is not None:
        names = compiled.name_columns(terms[[term]].indices)
        raise refusal(Cause.NONLINEAR, objective, f"{{}} has a term that joins {names}")
    # The engine starts from empty links and violates rows on its way, so none narrows the range.
    unconstrained = replace(program.only_rows(np.zeros(0, int)), lower=0 * program.cost)
    if len(nonconvex_rows(unconstrained)):
        raise refusal(Cause.NONCONVEX, objective, "{} is not convex in the link flows")


def _costs(commodities: Commodities, outer: Outer, columns: Ints) -> LinkCosts:
    program, pole = outer.program, np.full(len(columns), np.inf)
    if (unserved := commodities.unserved) is not None:
        # No more than its demand can go unserved, so a bound that says so needs no price.
        own, most = outer.unserved_columns, commodities.pairs.amount[unserved.links]
        steep = np.isfinite(unserved.cost.pole(unserved.parameters)) & (most > 0)
        pole[: len(own)] = np.where(steep, most, np.inf)
        upper = program.upper.copy()
        upper[own] = np.where(upper[own] < most, upper[own], pole[: len(own)])
        program = replace(program, upper=upper)
    program = replace(program, upper=domain_bounds(program)[1])  # A barrier is a pole.
    costs = link_costs(program, columns, pole)
    if (column := first_of(columns[~np.isfinite(costs.value(np.zeros(len(columns))))])) is not None:
        fault = f"{{}} is undefined where {outer.compiled.name_columns([column])} is 0"
        raise refusal(Cause.STRUCTURE, outer.compiled.objective.name, fault)
    return costs


def _side_rows(outer: Outer, columns: Ints) -> tuple[SideRows, sparse.csr_array]:
    """Every row other than `flow = load`, and every positive lower bound, as rows with one side.

    The matrix that follows is side rows by compiled rows: how each bound moves with the other.
    """
    compiled, program, link_rows = outer.compiled, outer.program, outer.link_rows
    on_links = program.matrix @ selection_matrix(columns, len(program.cost)).T
    identity, first_link = sparse.eye_array(len(columns), format="csr"), len(outer.unserved_columns)
    present, level = outer.flow_columns >= 0, program.row_lower[link_rows]
    expected = sparse.diags_array(present.astype(float)) @ identity[first_link:]
    changed = (abs(on_links[link_rows] - expected).sum(axis=1) > 0) | (present & (level != 0))
    if (row := first_of(link_rows[changed])) is not None:
        raise refusal(Cause.EDITED, compiled.name_rows([row]), "{} has been changed")

    # A fixed flow leaves its link row as 0 - load = level.
    lower: Floats = np.append(program.lower, 0.0)[columns]
    lower[first_link:][~present] = -level[~present]
    fixed = columns < 0
    bounded = np.flatnonzero(fixed | (lower > 0))
    rows = np.setdiff1d(np.arange(program.row_count), link_rows)
    matrix = sparse.vstack([on_links[rows], identity[bounded]], "csr")
    low = np.r_[program.row_lower[rows], lower[bounded]]
    high = np.r_[program.row_upper[rows], np.where(fixed, lower, np.inf)[bounded]]
    names = [compiled.name_rows([row]) for row in rows]
    names += [
        f"flow[{i - first_link}]" if fixed[i] else compiled.name_columns([columns[i]])
        for i in bounded
    ]

    capped, floored = np.flatnonzero(np.isfinite(high)), np.flatnonzero(np.isfinite(low))
    source, sign = np.r_[capped, floored], np.repeat([1.0, -1.0], [len(capped), len(floored)])
    largest = abs(matrix).max(axis=1).toarray()[source] if len(source) else sign
    factor = sign / np.where(largest > 0, largest, 1)
    pick = sparse.csr_array((factor, (np.arange(len(source)), source)), (len(source), len(low)))
    upper = factor * np.r_[high[capped], low[floored]]
    side = SideRows(pick @ matrix, upper, [names[i] for i in source])
    return side, pick[:, : len(rows)] @ sparse.eye_array(program.row_count, format="csr")[rows]
