"""The reduction of a flow program to routing: link costs, and rows that paths can be priced for."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, first_of, first_true, layers, selection_matrix
from manyflow.costs.compiled import CompiledCost, Power
from manyflow.costs.link_costs import TINY_FLOW, CostGroup, LinkCosts
from manyflow.program.commodities import Commodities
from manyflow.program.layers import routing_over
from manyflow.program.obstacle import Cause, Obstacle, refusal, refuse_if
from manyflow.program.outer import Outer, Separable
from manyflow.program.program import FlowProgram, once_per_program
from manyflow.program.routing import Routing, SideRows
from manyflow.program.solution import Solution
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.domains import domain_bounds
from manyflow.solvers.nonlinear import OBJECTIVE, Terms
from manyflow.solvers.program import Program


def link_costs(program: Program, columns: Ints, pole: Floats | float = np.inf) -> LinkCosts:
    """The objective's terms in each of these columns alone. A column of -1 costs nothing.

    A column has the given `pole`, or one at its upper bound if its cost is infinite there.
    """
    parts, places = _terms_by_column(program)
    places, limit, groups = places[columns], np.append(program.upper, np.inf)[columns], []
    patterns, pattern_of = np.unique(places >= 0, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        links = np.flatnonzero(pattern_of.ravel() == number)
        terms = [parts[i].take(places[links, i]) for i in np.flatnonzero(pattern)]
        shapes = tuple((term.shape, term.constants.shape[1]) for term in terms)
        numbers = [row for term in terms for row in (term.weight, *term.constants.T)]
        cost, names = CompiledCost(shapes), [f"n{i}" for i in range(len(numbers))]
        if shapes == Power.shapes and (numbers[1] > 0).all() and (numbers[2] > 1).all():
            cost, names = Power(), ["weight", "scale", "power"]
        parameters = dict(zip(names, numbers, strict=True))
        parameters |= {"limit": limit[links], "pole": np.full(len(links), np.inf)}
        groups.append(CostGroup(cost, links, parameters, "system"))
    costs = LinkCosts(groups, "system", np.append(program.cost, 0.0)[columns])
    singular = ~np.isfinite(costs.value(np.where(np.isfinite(limit), limit, 0)))
    for alike_links in groups:
        alike_links.parameters["pole"][:] = np.where(singular, limit, pole)[alike_links.links]
    return costs


def _terms_by_column(program: Program) -> tuple[list[Terms], Ints]:
    """Parts with at most one term in each column, and columns by parts: that term, or -1."""
    combinations, parts, owners = program.nonlinear.combinations, [], []
    for group in program.nonlinear.groups:
        single = np.diff(combinations.indptr)[group.arguments[:, 0]] == 1
        alone = group.take((group.row == OBJECTIVE) & single & (group.arity == 1))
        column = combinations.indices[combinations.indptr[alone.arguments[:, 0]]]
        for layer in layers(column):
            parts.append(alone.take(layer))
            owners.append(column[layer])
    places = np.full((len(program.cost) + 1, len(parts) + 1), -1)
    for part, column in enumerate(owners):
        places[column, part] = np.arange(len(column))
    return parts, places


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
