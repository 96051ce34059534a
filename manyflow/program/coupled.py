"""A flow program as paths, whose flows fix some columns of any convex outer program.

An edited commodity is still paths, for as long as its balance rows say so. Its variables stay in
the outer program, with whatever costs, bounds and rows they have there. Its paths run on a copy of
the network, whose link flows are those variables. A further variable in one balance row, such as
demand that is lost, is a bypass from the origin to that node.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, first_of, first_true, offsets, selection_matrix
from manyflow.costs.link_costs import LinkCosts
from manyflow.graph.path_flows import PathFlows
from manyflow.program.commodities import Commodities
from manyflow.program.flow_block import EditedCommodity
from manyflow.program.layers import Bypasses, Layers, routing_over
from manyflow.program.obstacle import Cause, Refusal, refusal, refuse_if
from manyflow.program.outer import Outer
from manyflow.program.outer_routing import link_costs
from manyflow.program.program import FlowProgram, once_per_program
from manyflow.program.reduction import Reduction
from manyflow.program.routing import Routing
from manyflow.program.solution import Solution
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.lifting import lifted
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program

if TYPE_CHECKING:
    from manyflow.graph.paths import Paths


class OwnBlocks(NamedTuple):
    commodities: Commodities
    """With each edited one recognised, as a class of its own."""
    columns: Ints
    """Classes by links: the column of that class's flow, or -1."""
    bypasses: Bypasses
    bypass_columns: Ints
    bypass_weights: Floats
    """Each column's entry in its balance row."""
    rows: Ints
    """The balance rows, which the paths meet."""
    row_commodities: Ints
    row_nodes: Ints


def own_blocks(commodities: Commodities, outer: Outer) -> OwnBlocks:
    """Raises a `Refusal` if a block has been changed beyond that."""
    edited, links = sorted(commodities.refused), commodities.network.link_count
    columns = np.full((len(commodities.cost) + len(edited), links), -1)
    class_of, amount = commodities.class_of.copy(), commodities.pairs.amount.copy()
    extra = [sparse.coo_array((0, len(outer.program.cost)))]
    row_parts, owner_parts, node_parts = ([np.zeros(0, int)] for _ in range(3))
    for user_class, commodity in enumerate(edited, len(commodities.cost)):
        places = outer.edited.get(commodity)
        if places is None or (places.rows < 0).any():
            raise Refusal(commodities.refused[commodity])
        class_of[commodity], columns[user_class, places.links] = user_class, places.columns
        amount[commodities.pairs_of(commodity)] = _demand(commodities, commodity, outer, places)
        extra.append(_other_entries(commodities, commodity, outer, places))
        row_parts.append(places.rows)
        owner_parts.append(np.full(len(places.rows), commodity))
        node_parts.append(places.nodes)

    entries = sparse.vstack(extra).tocoo()
    rows, owner, nodes = (np.concatenate(parts) for parts in (row_parts, owner_parts, node_parts))
    is_flow = np.isin(
        entries.col, np.r_[columns.ravel(), outer.flow_columns, outer.unserved_columns]
    )
    faulty = is_flow | (np.bincount(entries.col, minlength=1)[entries.col] > 1)
    faulty |= (entries.data < 0) | (outer.program.lower[entries.col] < 0)
    if (row := first_of(rows[entries.row[faulty]])) is not None:
        raise refusal(Cause.EDITED, outer.compiled.name_rows([row]), "{} has been changed")
    bound = np.where(columns >= 0, np.inf, np.nan)
    bound[: len(commodities.cost)] = commodities.bound
    cost = np.zeros(columns.shape)
    cost[: len(commodities.cost)] = commodities.cost
    pairs = replace(commodities.pairs, amount=amount)
    return OwnBlocks(
        replace(commodities, pairs=pairs, class_of=class_of, cost=cost, bound=bound, refused={}),
        columns,
        Bypasses(owner[entries.row], nodes[entries.row]),
        entries.col,
        entries.data,
        rows,
        owner,
        nodes,
    )


def _demand(
    commodities: Commodities, commodity: int, outer: Outer, places: EditedCommodity
) -> Floats:
    """That of its pairs, as its balance rows now have it."""
    program, rows = outer.program, places.rows
    wanted = np.zeros(commodities.network.node_count)
    wanted[places.nodes] = side = program.row_lower[rows]
    destinations = commodities.pairs.destination[commodities.pairs_of(commodity)]
    changed = (side != program.row_upper[rows]) | np.isin(rows, program.nonlinear.row)
    changed |= (side < 0) | ((side != 0) & ~np.isin(places.nodes, destinations))
    if (row := first_of(rows[changed])) is not None:
        raise refusal(Cause.EDITED, outer.compiled.name_rows([row]), "{} has been changed")
    return wanted[destinations]


def _other_entries(
    commodities: Commodities, commodity: int, outer: Outer, places: EditedCommodity
) -> sparse.coo_array:
    """What its balance rows hold besides inflow less outflow, and the demand that is deterred."""
    network, program, free = commodities.network, outer.program, places.columns >= 0
    links, columns = places.links[free], places.columns[free]
    if (column := first_of(columns[program.lower[columns] < 0])) is not None:
        raise refusal(Cause.EDITED, outer.compiled.name_columns([column]), "{} may be negative")
    ends = (np.r_[network.head[links], network.tail[links]], np.tile(columns, 2))
    signs = np.repeat([1.0, -1.0], len(links))
    incidence = sparse.csr_array((signs, ends), (network.node_count, len(program.cost)))
    if (unserved := commodities.unserved) is not None:
        own = commodities.of_pair[unserved.links] == commodity
        ends = commodities.pairs.destination[unserved.links[own]], outer.unserved_columns[own]
        incidence += sparse.csr_array((np.ones(own.sum()), ends), incidence.shape)
    return sparse.coo_array(program.matrix[places.rows] - incidence[places.nodes])


@dataclass(frozen=True, eq=False)
class Coupled:
    """Minimise costs(z) + rest(z) within the rows and bounds of `rest`, where the columns z are
    `flow @ ties` for a routing of the demand, apart from those that are `free`.

    A solution has z as its `values`, and the price of each column as its `multipliers`.
    """

    paths: Routing
    """Its costs play no part."""
    ties: sparse.csr_array
    """Links by columns."""
    free: Ints
    costs: LinkCosts
    """Of single tied columns, within their upper bounds. The kernels take these as they are."""
    rest: Program
    norms: Ints
    """For each norm that has been lifted, its column and its row."""
    derive: Callable[[Floats], Floats]
    """The point with exact values in the columns that stand for a kink, a sum or a flow."""
    name: Callable[[Ints, Ints], str]
    """For some rows of `rest` and the upper bounds of some columns, in the model's words."""
    reductions: tuple[Reduction, ...]


@once_per_program
def coupled_of(flow_program: FlowProgram) -> Coupled:
    """Reduce a program to paths under any convex outer program, with or without integers."""
    commodities, outer = flow_program.require_commodities(), flow_program.outer
    refuse_if(None if commodities.supply is None else commodities.first_refusal)
    own = own_blocks(commodities, outer)
    if (link := first_true(outer.link_rows < 0)) is not None:
        raise refusal(Cause.EDITED, f"total_flow[{link}]", "{} is missing or not active")
    program, load_columns = _with_load_columns(outer, own)
    unchanged = load_columns == outer.flow_columns
    layers = None if own.commodities.are_plain else Layers(own.commodities, own.bypasses)
    program, paths, ties = _tied(program, load_columns, outer, own, layers)

    sums = _Sums.of(program, outer.flow_columns[unchanged])
    ties = sparse.csr_array(ties + ties @ sums.matrix.T)

    stated = np.r_[outer.link_rows[unchanged], own.rows, sums.rows]
    kept = np.setdiff1d(np.arange(program.row_count), stated)
    lifting, width = lifted(program.only_rows(kept)), len(program.cost)
    program = lifting.program
    tied = np.unique(np.r_[ties.indices, sums.columns, load_columns, own.columns[own.columns >= 0]])
    detached = np.intersect1d(tied, _unfit_for_paths(program))
    program, twin = _with_twins(program, detached)
    ties = ties @ selection_matrix(twin[:width], len(program.cost))
    is_tied = np.isin(np.arange(len(program.cost)), twin[tied])

    rows = np.full(program.row_count, -1)
    rows[: len(kept)] = kept
    costs, rest = _split(program, is_tied, outer, rows)
    followers = detached[~program.integer[detached]]
    changed_rows, flows = (
        np.searchsorted(kept, outer.link_rows[~unchanged]),
        outer.flow_columns[~unchanged],
    )
    defining = np.append(~program.integer, False)[flows]
    definitions, flows = program.only_rows(changed_rows[defining]), flows[defining]

    def derive(z: Floats) -> Floats:
        z = z.copy()
        z[followers] = z[twin[followers]]
        z[flows] -= definitions.matrix @ z - definitions.row_lower
        z[: len(twin)] = lifting.extend(z[:width])
        return z

    back = ColumnsTiedToPaths(
        commodities, outer, own, layers, ties, load_columns, rows, twin[:width], sums
    )
    return Coupled(
        paths,
        ties,
        np.flatnonzero(~is_tied),
        costs,
        rest,
        lifting.norms,
        derive,
        back.name,
        (back,),
    )


class _Sums(NamedTuple):
    """The columns with a curved cost that equations define as sums of link flows.

    Paths tie these too, so that a pole or a limit on one is as exact as on a link.
    """

    rows: Ints
    columns: Ints
    entries: Floats
    """Of each column in its row."""
    matrix: sparse.csr_array
    """Columns by columns: the weights of the flows in each."""

    @classmethod
    def of(cls, program: Program, flows: Ints) -> _Sums:
        width, nonlinear = len(program.cost), program.nonlinear
        is_other = ~np.isin(np.arange(width), flows)
        others = program.matrix @ sparse.diags_array(is_other.astype(float))
        is_equation = (program.row_lower == 0) & (program.row_upper == 0)
        rows = np.setdiff1d(
            np.flatnonzero(is_equation & (np.diff(others.indptr) == 1)), nonlinear.row
        )
        columns, first = np.unique(others.indices[others.indptr[rows]], return_index=True)
        rows, entries = rows[first], others.data[others.indptr[rows[first]]]
        weights = sparse.diags_array(-1 / entries) @ (program.matrix[rows] - others[rows])
        is_curved = (nonlinear.incidence.sum(axis=0) > 0) & ~program.integer
        fits = is_curved[columns] & ((weights < 0).sum(axis=1) == 0)
        matrix = selection_matrix(columns[fits], width).T @ weights[fits]
        return cls(rows[fits], columns[fits], entries[fits], sparse.csr_array(matrix))


def _unfit_for_paths(program: Program) -> Ints:
    """Paths start from empty links and carry any amount, which these columns cannot."""
    nonlinear = program.nonlinear
    with np.errstate(all="ignore"):
        undefined = ~np.isfinite(nonlinear.terms(np.zeros(len(program.cost))))
    alone = np.diff(nonlinear.incidence.indptr) == 1
    needs_flow = (undefined & alone) @ nonlinear.incidence > 0
    return np.flatnonzero(needs_flow | program.integer | (program.lower > 0))


def _with_twins(program: Program, columns: Ints) -> tuple[Program, Ints]:
    """Each of these gets a plain column that equals it. Returns every column's twin, or itself."""
    twin, zero = np.arange(len(program.cost)), np.zeros(len(columns))
    twin[columns] = len(twin) + np.arange(len(columns))
    nowhere = sparse.csr_array((program.row_count, len(columns)))
    program = program.with_columns(zero, zero, zero + np.inf, nowhere)
    equal = selection_matrix(columns, len(program.cost)) - selection_matrix(
        twin[columns], len(program.cost)
    )
    return program.with_rows(equal, zero, zero), twin


def _with_load_columns(outer: Outer, own: OwnBlocks) -> tuple[Program, Ints]:
    """For each link, the column that holds all of its load.

    That is `flow[a]`, unless it is fixed or its link row has been changed. Then the load gets a
    new column, in which the row is restated.
    """
    program, rows, columns = outer.program, outer.link_rows, outer.flow_columns.copy()
    width = len(program.cost)
    edited = sparse.csr_array((len(rows), width))
    for own_columns in own.columns:
        edited = edited + selection_matrix(own_columns, width)
    changed = abs(program.matrix[rows] + edited - selection_matrix(columns, width)).sum(axis=1) > 0
    changed |= (columns < 0) | (program.row_lower[rows] != 0) | np.isin(rows, program.nonlinear.row)
    if not changed.any():
        return program, columns
    place, zero = selection_matrix(rows[changed], program.row_count).T, np.zeros(changed.sum())
    row_upper = program.row_upper.copy()
    row_upper[rows] = program.row_lower[rows]
    matrix = sparse.csr_array(program.matrix + place @ edited[changed])
    columns[changed] = width + np.arange(len(zero))
    program = replace(program, matrix=matrix, row_upper=row_upper)
    return program.with_columns(zero, zero, zero + np.inf, -place), columns


def _tied(
    program: Program, load_columns: Ints, outer: Outer, own: OwnBlocks, layers: Layers | None
) -> tuple[Program, Routing, sparse.csr_array]:
    """The program with a column for the classes' own costs and for each flow that has a limit of
    its own, the paths, and what ties the two."""
    count = len(outer.unserved_columns) + len(load_columns)
    free = LinkCosts.linear(np.zeros(count), np.full(count, np.inf))
    if layers is None:
        return (
            program,
            routing_over(own.commodities, free),
            selection_matrix(load_columns, len(program.cost)),
        )
    links, routing, paid = layers.network.link_count, layers.routing(free), len(program.cost)
    limited = np.flatnonzero(np.isfinite(routing.limit[:links]))
    most = np.inf if own.commodities.cost.any() else 0.0
    program = program.with_columns(
        np.r_[1, np.zeros(len(limited))],
        np.r_[-most, np.zeros(len(limited))],
        np.r_[most, routing.limit[limited]],
        sparse.csr_array((program.row_count, 1 + len(limited))),
    )
    copies = np.arange(len(layers.original))
    own_columns = own.columns[layers.usable]
    parts: list[tuple[Ints, Ints, Floats | float]] = [
        (copies, load_columns[layers.original], 1.0),
        (copies[own_columns >= 0], own_columns[own_columns >= 0], 1.0),
        (copies, np.full(len(copies), paid), own.commodities.cost[layers.usable]),
        (limited, paid + 1 + np.arange(len(limited)), 1.0),
        (layers.added, own.bypass_columns, 1 / own.bypass_weights),
        (np.arange(layers.first_bypass, links), outer.unserved_columns, 1.0),
    ]
    link, column = (np.concatenate([part[i] for part in parts]) for i in range(2))
    weight = np.concatenate([np.broadcast_to(part[2], len(part[0])) for part in parts])
    ties = sparse.csr_array((weight, (link, column)), (links, len(program.cost)))
    ties.eliminate_zeros()
    return program, routing, ties


def _split(program: Program, is_tied: Bools, outer: Outer, rows: Ints) -> tuple[LinkCosts, Program]:
    """The objective's terms in single tied columns, and the rest, if each is convex alone.

    A term that joins columns may need some of their own terms to be convex, as x * y needs squares.
    """
    nonlinear, incidence = program.nonlinear, program.nonlinear.incidence
    in_objective, joint = nonlinear.row == OBJECTIVE, np.diff(incidence.indptr) > 1
    alone = in_objective & ~joint & (nonlinear.arity == 1) & (incidence @ is_tied > 0)
    joined = incidence @ ((in_objective & joint) @ incidence) > 0
    squares = [np.full(len(group.row), group.is_quadratic) for group in nonlinear.groups]
    is_square = np.concatenate([np.zeros(0, bool), *squares])
    curved_rows = np.setdiff1d(nonlinear.row, OBJECTIVE)  # The others are violated on the way.
    for exact in (alone, alone & ~(joined & is_square), alone & ~joined):
        own, rest = (program.only_terms(np.flatnonzero(terms)) for terms in (exact, ~exact))
        nonconvex = np.append(rows[curved_rows], OBJECTIVE)[
            nonconvex_rows(rest.only_rows(curved_rows))
        ]
        if not len(nonconvex) and not len(nonconvex_rows(own.only_rows(np.zeros(0, int)))):
            costs = link_costs(own, np.where(is_tied, np.arange(len(is_tied)), -1))
            return costs, replace(rest, cost=np.where(is_tied, 0, rest.cost))
    names = outer.compiled.name_rows(np.unique(nonconvex) if len(nonconvex) else [OBJECTIVE])
    raise refusal(Cause.NONCONVEX, names, "{} is not convex")


@dataclass(frozen=True, eq=False)
class ColumnsTiedToPaths:
    """The reduction of a flow program to a coupled one."""

    commodities: Commodities
    outer: Outer
    own: OwnBlocks
    layers: Layers | None
    ties: sparse.csr_array
    load_columns: Ints
    rows: Ints
    """Where each row came from in the outer program, or -1."""
    twin: Ints
    """For each column, the one that paths tie in its place, or itself."""
    sums: _Sums

    def name(self, rows: Ints, columns: Ints) -> str:
        compiled = self.outer.compiled
        rows, columns = np.unique(self.rows[rows]), columns[columns < len(compiled.variables)]
        parts = [compiled.name_rows(rows[rows >= 0])] if (rows >= 0).any() else []
        if len(columns):
            parts.append(f"the bounds on {compiled.name_columns(columns)}")
        return " and ".join(parts) or "the model's bounds and absolute values"

    def invert(self, solution: Solution) -> Solution:
        if solution.values is None or solution.paths is None or solution.multipliers is None:
            return Solution()
        paths, layers = solution.paths, self.layers
        values = solution.values[: len(self.outer.program.cost)]
        duals = self._duals(solution.row_duals, solution.multipliers)
        if layers is not None and not self.commodities.are_plain:
            solution = layers.invert(replace(solution, multipliers=duals[self.outer.link_rows]))
            solution = self._by_recognised_class(solution)
        elif layers is not None:
            solution = replace(solution, paths=self._of_recognised(paths, layers))
        return replace(solution, values=values, row_duals=duals, multipliers=None)

    def _duals(self, of_rows: Floats | None, column_prices: Floats) -> Floats:
        """That of an edited commodity's balance is its distance to the node."""
        from manyflow.graph.shortest_paths import NegativeCycleError

        duals, own, rows = np.full(self.outer.program.row_count, np.nan), self.own, self.rows
        if of_rows is not None:
            duals[rows[rows >= 0]] = of_rows[rows >= 0]
        prices, sums = column_prices[self.twin], self.sums
        duals[sums.rows] = prices[sums.columns] / sums.entries
        duals[self.outer.link_rows] = (prices + prices @ sums.matrix)[self.load_columns]
        if self.layers is not None and len(own.rows):
            with suppress(NegativeCycleError):  # Only a run that was cut short can end with one.
                price = self.ties @ column_prices
                distances = self.layers.distances(own.row_commodities, own.row_nodes, price)
                duals[own.rows] = np.where(np.isfinite(distances), distances, np.nan)
        return duals

    def _by_recognised_class(self, solution: Solution) -> Solution:
        """Without the classes and paths of the edited commodities, which have their variables."""
        commodities, split = self.commodities, solution.split
        if not commodities.refused or solution.by_commodity is None or split is None:
            return solution

        def recognised_paths() -> PathFlows:
            paths = split()
            return paths.take(np.flatnonzero(np.isin(paths.commodity, commodities.routed)))

        flows = solution.by_commodity[: len(commodities.cost)]
        return replace(solution, by_commodity=flows, split=recognised_paths)

    def _of_recognised(self, paths: Paths, layers: Layers) -> Paths:
        """On the user's links. The edited commodities have their variables in place of paths."""
        kept = np.isin(self.own.commodities.routed, self.commodities.routed)
        original, taken = np.append(layers.original, 0).astype(np.uint32), kept[paths.pair]
        return paths._replace(
            first_path=offsets(np.diff(paths.first_path)[kept]).astype(np.uint32),
            links=original.take(paths.links[: paths.used], mode="clip"),
            start=paths.start[taken],
            stop=paths.stop[taken],
            signature=paths.signature[taken],
            flow=paths.flow[taken],
        )
