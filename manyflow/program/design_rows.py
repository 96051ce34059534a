"""The reduction of a flow program to fixed-charge design, which finds its forcing rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, selection_matrix
from manyflow.program.commodities import Commodities
from manyflow.program.fixed_charge import DesignRows, FixedCharge
from manyflow.program.obstacle import Cause, Refusal, refusal
from manyflow.program.outer import Outer
from manyflow.program.program import FlowProgram, once_per_program
from manyflow.program.solution import Solution
from manyflow.rounding import round_down, round_up
from manyflow.solvers.program import Program
from manyflow.solvers.tightening import without_idle_ranges


@once_per_program
def fixed_charge_of(program: FlowProgram) -> FixedCharge:
    """Reduce a program to links that must be opened, and any other linear rows and variables."""
    commodities, separable = program.commodities, program.separable
    if commodities is None or not program.terms.has_forcing_rows:
        raise refusal(Cause.STRUCTURE, "open", "the model is not a design, with links to {}")
    if separable is None or separable.fixed_cost is None:
        return _of_matrices(commodities, program.outer)
    if not separable.is_linear:
        raise refusal(Cause.NONLINEAR, "link_cost", "{}, the cost of congestion, is not linear")
    return FixedCharge.of(commodities, separable.costs.limit, separable.fixed_cost)


def _of_matrices(commodities: Commodities, outer: Outer) -> FixedCharge:
    """An edited commodity's variables become flows again, and its other rows side rows."""
    columns, program = DesignColumns.of(commodities, outer), outer.program
    _check_linear_design(outer, columns)
    is_balanced, stated = _plain_balances(commodities, outer)
    side = _side_rows(outer, columns, np.r_[outer.link_rows[outer.flow_columns >= 0], stated])
    capacity, bound, side = _without_forcing_rows(side, outer, columns)
    capacity = np.minimum(capacity, _implied_capacity(side))

    own_bound = np.where(commodities.recognised[:, None], np.nan_to_num(commodities.bound), 0)
    bound = np.minimum(np.where(columns.x >= 0, np.inf, own_bound), np.minimum(bound, capacity))
    cost_of = np.append(program.cost, 0.0)
    cost = np.where(commodities.recognised[:, None], commodities.cost, cost_of[columns.x])
    cost = np.where(bound > 0, cost + cost_of[outer.flow_columns], 0)
    assert commodities.supply is not None
    supply = commodities.supply * is_balanced[:, None]
    plain = replace(commodities, supply=supply, cost=cost, bound=bound)
    lower, upper = _bounds_on_y(outer, columns, capacity)
    design = replace(
        FixedCharge.of(plain, capacity, program.cost[columns.y], columns.opener),
        is_balanced=is_balanced,
        lower=lower,
        upper=upper,
        integer=program.integer[columns.y],
        side=side,
        offset=program.offset,
        reductions=(columns,),
    )
    # Failure states keep their idle rows, so that they differ only in their bounds.
    is_kept = _can_bind(design) | (side.has_flows & (design.part_count > 1))
    return replace(design, side=side.take(is_kept))


@dataclass(frozen=True, eq=False)
class DesignColumns:
    """The reduction of an outer program to a design: which columns are y, and which flows."""

    y: Ints
    opener: Ints
    """The place in y of each link's."""
    links: Ints
    x: Ints
    """Commodities by links, or -1. Only an edited commodity has columns."""
    is_recognised: Bools
    width: int

    @classmethod
    def of(cls, commodities: Commodities, outer: Outer) -> DesignColumns:
        x, width = np.full(commodities.cost.shape, -1), len(outer.program.cost)
        for commodity, obstacle in commodities.refused.items():
            if (edited := outer.edited.get(commodity)) is None:
                raise Refusal(obstacle)
            x[commodity, edited.links] = edited.columns
        added = np.setdiff1d(range(width), np.r_[outer.open_columns, outer.flow_columns, x.ravel()])
        _, first, which = np.unique(outer.open_columns, return_index=True, return_inverse=True)
        y, opener = (
            np.r_[outer.open_columns[np.sort(first)], added],
            np.argsort(np.argsort(first))[which],
        )
        return cls(y, opener, outer.flow_columns, x, commodities.recognised, width)

    def invert(self, solution: Solution) -> Solution:
        """The design's `open` is all of y."""
        if solution.open is None or solution.by_commodity is None:
            return solution
        values = np.zeros(self.width + 1)
        values[self.y], values[self.links] = solution.open, solution.flow
        values[self.x] = solution.by_commodity
        flows = solution.by_commodity * self.is_recognised[:, None]
        opened = solution.open[self.opener]
        return replace(solution, values=values[:-1], open=opened, by_commodity=flows)


def _check_linear_design(outer: Outer, columns: DesignColumns) -> None:
    compiled, program, opened = outer.compiled, outer.program, outer.open_columns
    if program.nonlinear:
        names = compiled.name_rows(np.unique(program.nonlinear.row))
        raise refusal(Cause.NONLINEAR, names, "{} is not linear")
    check_link_rows(outer)
    is_binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
    if len(changed := opened[~is_binary[opened]]):
        raise refusal(Cause.EDITED, compiled.name_columns(changed), "{} is not binary")
    own = columns.x[columns.x >= 0]
    if len(changed := own[program.lower[own] < 0]):
        raise refusal(Cause.EDITED, compiled.name_columns(changed), "{} may be negative")
    flows = np.r_[columns.links[columns.links >= 0], own]
    if len(changed := flows[program.integer[flows]]):
        raise refusal(Cause.INTEGER, compiled.name_columns(changed), "the flow {} is an integer")


def check_link_rows(outer: Outer) -> None:
    """Refuse a link row that does not say that `flow[a]`, or its fixed value, is the load."""
    program, rows, width = outer.program, outer.link_rows, len(outer.program.cost)
    expected = selection_matrix(outer.flow_columns, width)
    for edited in outer.edited.values():
        expected -= selection_matrix(edited.links, len(rows)).T @ selection_matrix(
            edited.columns, width
        )
    is_changed = (rows < 0) | (abs(program.matrix[rows] - expected).sum(axis=1) > 0)
    is_changed |= (program.row_lower[rows] != 0) & (outer.flow_columns >= 0)
    if is_changed.any():
        fault = "a row of total_flow is missing or changed: {}"
        raise refusal(Cause.EDITED, f"total_flow[{is_changed.argmax()}]", fault)


def _plain_balances(commodities: Commodities, outer: Outer) -> tuple[Bools, Ints]:
    """Which commodities have their declared balances, and those rows if they are outer rows."""
    program, network, supply = outer.program, commodities.network, commodities.supply
    assert supply is not None
    is_balanced, stated = np.ones(len(commodities), bool), [np.zeros(0, int)]
    for commodity, (links, columns, nodes, rows) in outer.edited.items():
        leaving, entering = (
            selection_matrix(e[links], network.node_count) for e in (network.tail, network.head)
        )
        outflow = (leaving - entering).T.tocsr()[nodes] @ selection_matrix(
            columns, len(program.cost)
        )
        sides = program.row_lower[rows], program.row_upper[rows]
        is_balanced[commodity] = (
            (rows >= 0).all()
            and not (program.matrix[rows] - outflow).count_nonzero()
            and all((side == supply[commodity, nodes]).all() for side in sides)
        )
        if is_balanced[commodity]:
            stated.append(rows)
    return is_balanced, np.concatenate(stated)


def _side_rows(outer: Outer, columns: DesignColumns, left_out: Ints) -> DesignRows:
    """Each finite side of the other rows, and of the bounds on flows, as an inequality."""
    program, width, links = outer.program, columns.width, len(columns.links)
    flows = np.r_[columns.links[columns.links >= 0], columns.x[columns.x >= 0]]
    rows = np.setdiff1d(np.arange(program.row_count), np.r_[left_out, outer.link_rows])
    matrix = sparse.vstack([program.matrix[rows], selection_matrix(flows, width)], format="csr")
    on_y, on_links, on_flows = (
        matrix @ selection_matrix(own, width).T
        for own in (columns.y, columns.links, columns.x.ravel())
    )
    lower = np.r_[
        program.row_lower[rows], np.where(program.lower > 0, program.lower, -np.inf)[flows]
    ]
    upper = np.r_[program.row_upper[rows], program.upper[flows]]

    held = np.flatnonzero(columns.links < 0)  # The link row of a fixed flow is 0 - load = -value.
    value = -program.row_lower[outer.link_rows[held]]
    on_links = sparse.vstack([on_links, selection_matrix(held, links)], format="csr")
    for other in (on_y, on_flows):
        other.resize(on_links.shape[0], other.shape[1])
    lower, upper = np.r_[lower, np.where(value > 0, value, -np.inf)], np.r_[upper, value]

    capped, floored = np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf)
    sides = sparse.vstack(
        [selection_matrix(capped, len(upper)), -selection_matrix(floored, len(upper))], format="csr"
    )
    parts = [sparse.csr_array(sides @ part) for part in (on_y, on_links, on_flows)]
    limit = np.r_[upper[capped], -lower[floored]]
    is_alone = np.bincount(on_y.indices, minlength=len(columns.y)) == 1
    return DesignRows._make([*parts, limit, _slack_prices(parts[0], is_alone, program, columns.y)])


def _slack_prices(on_y: sparse.csr_array, is_alone: Bools, program: Program, y: Ints) -> Floats:
    """The least that it costs to relax each row by a unit, with a variable that has no limit and
    that no other row holds back."""
    entries, cost = on_y.tocoo(), program.cost[y]
    tightens = np.isin(np.arange(len(y)), entries.col[entries.data > 0])
    is_slack = (is_alone | ~tightens) & np.isinf(program.upper[y]) & (cost >= 0)
    relaxing, prices = is_slack[entries.col] & (entries.data < 0), np.full(on_y.shape[0], np.inf)
    np.minimum.at(
        prices, entries.row[relaxing], cost[entries.col[relaxing]] / -entries.data[relaxing]
    )
    return prices


def _without_forcing_rows(
    side: DesignRows, outer: Outer, columns: DesignColumns
) -> tuple[Floats, Floats, DesignRows]:
    """The capacities and the commodities' bounds, and the rows that say more than those.

    `flow <= capacity * open` is a forcing row, and each link must have one. Beside it, a bound on
    one flow is as good as another forcing row.
    """
    links, count = len(columns.links), len(side.limit)
    flows = sparse.hstack([side.on_links, side.on_flows], format="csr")
    rows = np.flatnonzero(np.diff(flows.indptr) == 1)
    flow, weight = flows.indices[flows.indptr[rows]], flows.data[flows.indptr[rows]]
    room = -np.asarray(side.on_y[rows, columns.opener[flow % links]]) if len(rows) else weight
    has_only_its_link = abs(side.on_y[rows]).sum(axis=1) == np.abs(room)
    limit, is_upper = side.limit[rows], has_only_its_link & (weight > 0)
    forces, bounds = is_upper & (limit == 0) & (room >= 0), is_upper & (limit > 0) & (room == 0)

    most = np.full(flows.shape[1], np.inf)
    np.minimum.at(most, flow[forces | bounds], ((room + limit) / weight)[forces | bounds])
    is_always_open = outer.program.implied_bounds[0][outer.open_columns] > 0
    is_forced = np.isin(np.arange(links), flow[forces]) | (is_always_open & (most[:links] < np.inf))
    if not is_forced.all():
        raise refusal(
            Cause.EDITED, f"forcing[{is_forced.argmin()}]", "the forcing row {} is missing"
        )
    others = np.setdiff1d(np.arange(count), rows[forces | bounds])
    return most[:links], most[links:].reshape(columns.x.shape), side.take(others)


def _implied_capacity(side: DesignRows) -> Floats:
    """The most that each link may carry by the rows that only limit a sum of flows."""
    flows = sparse.hstack([side.on_links, side.on_flows], format="csr")
    is_limit = (np.diff(side.on_y.indptr) == 0) & ((flows < 0).sum(axis=1) == 0) & (side.limit >= 0)
    entries, most = side.on_links[is_limit].tocoo(), np.full(side.on_links.shape[1], np.inf)
    np.minimum.at(most, entries.col, side.limit[is_limit][entries.row] / entries.data)
    return most


def _bounds_on_y(outer: Outer, columns: DesignColumns, capacity: Floats) -> tuple[Floats, Floats]:
    """The added variables are narrowed to what the rows can ask of them."""
    program, added = outer.program, columns.y[columns.opener.max(initial=-1) + 1 :]
    lower, upper = program.lower.copy(), program.upper.copy()
    if len(added):
        present = columns.links >= 0
        limited = upper.copy()
        limited[columns.links[present]] = capacity[present]
        narrowed = without_idle_ranges(replace(program, upper=limited), added)
        lower[added], upper[added] = narrowed.lower[added], narrowed.upper[added]
    lower = np.where(program.integer, round_up(lower), lower)
    return lower[columns.y], np.where(program.integer, round_down(upper), upper)[columns.y]


def _can_bind(design: FixedCharge) -> Bools:
    """The side rows that some point within the bounds violates."""
    side, entries = design.side, design.side.on_y.tocoo()
    largest = np.where(entries.data > 0, design.upper[entries.col], design.lower[entries.col])
    most = np.bincount(entries.row, entries.data * largest, len(side.limit))
    most = most + side.on_links.maximum(0) @ design.capacity
    return most + side.on_flows.maximum(0) @ design.bound.ravel() > side.limit
