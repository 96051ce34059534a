"""A flow program whose pairs take single paths, as branch and price sees it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, first_true, pair_keys
from manyflow.decomposition.single_path.pricing import Columns, Pairs, Surcharges
from manyflow.graph.path_flows import PathFlows
from manyflow.program.commodities import Commodities
from manyflow.program.finding.designs import forcing_rows
from manyflow.program.obstacle import Cause, refusal, refuse_if
from manyflow.program.outer import Outer
from manyflow.program.program import FlowProgram, once_per_program
from manyflow.program.solution import Solution
from manyflow.solvers.base import Request
from manyflow.solvers.epigraph import nonconvex_terms
from manyflow.solvers.feasibility import broken_rows
from manyflow.solvers.program import Program
from manyflow.solvers.registry import open_solver
from manyflow.solvers.tightening import tightened
from manyflow.tolerances import SUMMATION

_NODES = 100  # Of HiGHS's tree, for the other integers beside given paths.


@dataclass(frozen=True, eq=False)
class SinglePaths:
    """The pairs' loads are the slacks of the link rows of the `outer` program."""

    commodities: Commodities
    outer: Outer
    pairs: Pairs

    @cached_property
    def skip_columns(self) -> Ints:
        """For each pair, the column of its demand that goes unserved, or -1."""
        commodities, columns = self.commodities, np.full(len(self.commodities.pairs), -1)
        if commodities.unserved is not None:
            columns[commodities.unserved.links] = self.outer.unserved_columns
        return columns[commodities.routed]

    @cached_property
    def switches(self) -> Ints:
        """For each link, the binary column without which it carries nothing, or -1."""
        _, flow, binary, _ = forcing_rows(self.outer.program)
        switch = np.full(len(self.outer.program.cost) + 1, -1)
        switch[flow] = binary
        return switch[self.outer.flow_columns]

    @cached_property
    def has_link_costs(self) -> bool:
        """If not, as under the worst utilisation, paths matter only by whether they fit."""
        program, columns = self.outer.program, np.r_[self.outer.flow_columns, self.switches]
        is_paid = np.append(program.cost, 0.0)[np.r_[columns, self.skip_columns]].any()
        return bool(is_paid or program.nonlinear or self.pairs.cost.any())

    @cached_property
    def barred(self) -> Ints:
        """The links that the model bars to single pairs, numbered as the `uses` of `Columns`."""
        commodities, found = self.commodities, list[Ints]([np.zeros(0, np.int64)])
        for commodity, links in commodities.barred.items():
            own = np.flatnonzero(commodities.of_pair[commodities.routed] == commodity)
            found += [pair_keys(np.full(len(links), pair), links) for pair in own]
        return np.concatenate(found)

    @cached_property
    def bars(self) -> Surcharges:
        return Surcharges.of(self.barred, np.full(len(self.barred), np.inf), len(self.pairs.amount))

    def room(self, cutoff: float = np.inf) -> Floats:
        """The most load that each link can have in a solution that costs no more than this."""
        program = self.outer.program
        if cutoff < np.inf and not program.nonlinear:
            cost = sparse.csr_array(program.cost[None])
            program = program.with_rows(cost, *np.array([[-np.inf], [cutoff - program.offset]]))
        upper = program.upper
        is_flow = np.isin(np.arange(len(upper)), self.outer.flow_columns)
        # Bounds that the rows only nearly reach are kept, so the flows' own come in as rows.
        loose = replace(program, upper=np.where(is_flow, np.inf, upper))
        upper = np.minimum(upper, tightened(loose, np.arange(program.row_count)).upper)
        rows = program.matrix[self.outer.link_rows].tocoo()
        most = rows.data * np.where(rows.data > 0, upper[rows.col], program.lower[rows.col])
        most = np.bincount(rows.row, most, rows.shape[0]) - program.row_lower[self.outer.link_rows]
        most, amount = (1 + SUMMATION) * most, self.pairs.amount
        if (amount == np.round(amount)).all() and amount.max() < 2**53:
            unit = np.gcd.reduce(amount.astype(np.int64))  # Every load is a multiple of it.
            most = np.minimum(most, (1 + SUMMATION) * unit * np.floor(most / unit))
        return most

    def stranded(self) -> Ints:
        """The pairs that must be served, and fit on none of their paths even alone."""
        free = np.zeros(self.commodities.network.link_count)
        paid = self.pairs.cheapest(free, self.room(), self.bars)[0]
        return np.flatnonzero(np.isinf(paid) & (self.skip_columns < 0))

    def admits(self, columns: Columns) -> Bools:
        """Which of some paths on these links lead their pairs where they may go."""
        pairs, network, path = self.pairs, self.commodities.network, columns.path
        demand, owner, links = self.commodities.demand, columns.owner[path], columns.links
        is_out = pairs.amount[owner] > pairs.bound[pairs.class_of[owner], links]
        is_out |= np.isin(columns.uses, self.barred)
        is_out |= network.closed[network.tail[links]] & (
            network.tail[links] != demand.origin[owner]
        )
        is_in = np.bincount(path, is_out, len(columns.owner)) == 0
        is_in &= network.tail[links[columns.first_link[:-1]]] == demand.origin[columns.owner]
        is_in &= (
            network.head[links[columns.first_link[1:] - 1]] == demand.destination[columns.owner]
        )
        return is_in if demand.allowed is None else is_in & demand.allowed.admits(*columns)

    def completed(self, chosen: Columns, seconds: float) -> tuple[float, Solution] | None:
        """The best solution in which each pair has its `chosen` path, if there is one.

        A pair whose path has no links is not served.
        """
        outer, program, amount = self.outer, self.outer.program, self.pairs.amount
        load = chosen.loads(amount, len(outer.link_rows))
        is_served = np.diff(chosen.first_link) > 0
        has_skip, sides = self.skip_columns >= 0, program.row_lower.copy()
        if not (is_served | has_skip).all():
            return None
        lower, upper, skips = (
            program.lower.copy(),
            program.upper.copy(),
            self.skip_columns[has_skip],
        )
        lower[skips] = np.maximum(lower[skips], (amount * ~is_served)[has_skip])
        upper[skips] = np.minimum(upper[skips], (amount * ~is_served)[has_skip])
        sides[outer.link_rows] += load
        row_upper = program.row_upper.copy()
        row_upper[outer.link_rows] = sides[outer.link_rows]
        fixed = replace(program, lower=lower, upper=upper, row_lower=sides, row_upper=row_upper)
        if (x := self._without_choice(fixed, load)) is None:
            x = open_solver(fixed).solve(Request(time_limit=seconds, node_limit=_NODES)).x
        if x is None or not np.isfinite(objective := program.evaluate(x)[0]):
            return None
        own = float(self.pairs.own_costs(chosen).sum())
        return objective + own, self.solution(chosen, amount * is_served, x)

    def _without_choice(self, fixed: Program, load: Floats) -> Floats | None:
        """The point of an outer program that has only flows and links to open, if it holds."""
        outer, x = self.outer, np.append(fixed.lower, 0.0)
        x[outer.flow_columns] = load
        opens = self.switches
        np.maximum.at(x, opens, (load > 0) | (np.append(fixed.cost, 0)[opens] < 0))
        x, is_settled = x[:-1], np.append(fixed.lower == fixed.upper, True)
        is_settled[outer.flow_columns] = is_settled[opens] = True
        if not is_settled.all() or (x > (1 + SUMMATION) * fixed.upper).any():
            return None
        return None if (x < fixed.lower).any() or broken_rows(fixed, x, np.abs(x)).any() else x

    def solution(self, columns: Columns, flow: Floats, x: Floats) -> Solution:
        """With this `flow` on each of some paths, and `x` for the outer program."""
        commodities, used = self.commodities, np.flatnonzero(flow > 0)
        used = used[np.argsort(columns.owner[used], kind="stable")]
        columns, flow, by_class = columns.take(used), flow[used], None
        served = np.bincount(commodities.routed[columns.owner], flow, len(commodities.pairs))
        if not commodities.are_plain:
            by_class, path = np.zeros(commodities.cost.shape), columns.path
            places = self.pairs.class_of[columns.owner[path]], columns.links
            np.add.at(by_class, places, flow[path])
        split = partial(_path_flows, commodities, columns, flow)
        return Solution(values=x, split=split, demand=served.astype(float), by_commodity=by_class)


def _path_flows(commodities: Commodities, columns: Columns, flow: Floats) -> PathFlows:
    demand, owner = commodities.demand, columns.owner
    ends, links = (demand.origin[owner], demand.destination[owner]), columns.links.astype(np.int32)
    return PathFlows(commodities.routed[owner], *ends, flow, columns.first_link, links)


@once_per_program
def single_paths_of(program: FlowProgram) -> SinglePaths:
    """Raises a `Refusal` unless pricing is a shortest path, and the outer program is convex."""
    commodities = program.require_commodities()
    if not commodities.pairs.single_path:
        raise refusal(Cause.STRUCTURE, "commodity", "a {} may be split over several paths")
    refuse_if(None if commodities.any_recognised else commodities.first_refusal)
    outer = program.outer
    matrices, compiled = outer.program, outer.compiled
    if (link := first_true(outer.link_rows < 0)) is not None:
        raise refusal(Cause.EDITED, f"total_flow[{link}]", "{} is missing or not active")
    if commodities.cost.min() < 0:
        raise refusal(Cause.STRUCTURE, "commodity", "a {} has a negative cost")
    columns = outer.flow_columns[outer.flow_columns >= 0]
    if len(rewarded := columns[(matrices.lower[columns] > 0) | (matrices.cost[columns] < 0)]):
        name = compiled.name_columns(rewarded)
        raise refusal(Cause.STRUCTURE, name, "{} has a lower bound or a negative cost")
    refuse_if(outer.nonconvexity)
    if matrices.nonlinear and nonconvex_terms(matrices):
        raise refusal(Cause.NONLINEAR, compiled.objective.name, "a term of {} is not convex alone")
    return SinglePaths(commodities, outer, Pairs.of(commodities))
