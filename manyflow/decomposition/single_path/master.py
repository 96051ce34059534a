"""The restricted master: the outer program, with a column for each known path of each pair.

    minimise    the outer objective + the sum over paths p of own cost[p] * share[p]
    subject to  the outer rows, with flow[a] >= the sum of demand[k] * share[p] over the paths on a
                the shares of pair k, and any that is unserved, add up to 1
                the cuts

An artificial column lets a pair go without a path, at a penalty. So every master has a solution,
and its duals give a Lagrangian bound over all paths.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, selection_matrix
from manyflow.decomposition.single_path.cuts import Cuts
from manyflow.decomposition.single_path.form import SinglePaths
from manyflow.decomposition.single_path.pricing import Columns, Surcharges
from manyflow.search.pool import Pool
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.epigraph import Epigraph
from manyflow.solvers.program import Program
from manyflow.solvers.registry import open_solver

_IDLE = 30  # Solves, after which an unused path or cut may be forgotten.


@dataclass(frozen=True, eq=False)
class Point:
    """A solution of the master, with its duals."""

    objective: float
    bound: float
    """On the master with the paths that it has."""
    x: Floats
    """Of the outer program's relaxation, in which what is unserved is a share."""
    missing: Floats
    """The share of each pair that is on its artificial column."""
    columns: Columns
    shares: Floats
    prices: Floats
    """Of a unit on each link."""
    values: Floats
    """The dual of each pair's row."""
    reduced: Floats
    """Of the columns of `x`."""
    charged: tuple[Ints, Floats]
    """The pairs and links on which the cuts put a price, and that price."""

    @cached_property
    def fullest(self) -> Columns:
        return self.columns.fullest(self.shares, len(self.missing))


class Master:
    """Its columns are the outer ones, the artificial ones and the paths, in that order."""

    def __init__(self, form: SinglePaths, penalty: float) -> None:
        self._form, self._count = form, len(form.pairs.amount)
        self.epigraph = Epigraph(form.outer.program)
        outer, skips = self.epigraph.relaxation(), form.skip_columns
        self._width, self._outer_rows = len(outer.cost), outer.row_count
        self.unit = np.ones(self._width)
        """Of the outer columns. That of an unserved demand is the whole of it."""
        self.unit[skips[skips >= 0]] = form.pairs.amount[skips >= 0]
        self.integers = np.union1d(np.flatnonzero(outer.integer), skips[skips >= 0])
        outer = replace(
            outer,
            cost=outer.cost * self.unit,
            lower=outer.lower / self.unit,
            upper=outer.upper / self.unit,
            matrix=outer.matrix @ sparse.diags_array(self.unit).tocsr(),
            integer=np.zeros(self._width, bool),
        )
        ones, nothing = np.ones(self._count), np.zeros(self._count)
        outer = outer.with_rows(selection_matrix(skips, self._width), ones, ones)
        self._pair_rows = self._outer_rows + np.arange(self._count)
        artificial = selection_matrix(self._pair_rows, outer.row_count).T
        self._base = outer.with_columns(penalty * ones, nothing, ones + np.inf, artificial)
        self.paths, self.cuts = Pool(Columns.none()), Pool(Cuts.none())
        self._cut_rows, self._known = np.zeros(0, int), set[tuple[int, bytes]]()
        self._solver = open_solver(self._base)
        is_alone = np.diff(outer.matrix.indptr) == 1
        is_alone = (is_alone & (outer.row_lower == 0))[form.outer.link_rows]
        self._loaded_alone = np.flatnonzero(is_alone & (form.outer.flow_columns >= 0))
        """The links whose flow is the load of these pairs, and nothing else."""

    @property
    def program(self) -> Program:
        return self._solver.program

    @property
    def first_path(self) -> int:
        """The column of the first path."""
        return len(self._base.cost)

    def add_paths(self, columns: Columns) -> int:
        """Those that are new, and have links. Returns how many."""
        new = {key: p for p, key in enumerate(columns.keys()) if key[1] and key not in self._known}
        if not new:
            return 0
        self._known.update(new)
        columns, form, rows = (
            columns.take(np.array([*new.values()])),
            self._form,
            self.program.row_count,
        )
        path, each, in_cuts = (
            columns.path,
            np.arange(len(new)),
            self.cuts.members.on(columns).tocoo(),
        )
        entries = np.r_[-form.pairs.amount[columns.owner[path]], np.ones(len(new)), in_cuts.data]
        places = (
            np.r_[
                form.outer.link_rows[columns.links],
                self._pair_rows[columns.owner],
                self._cut_rows[in_cuts.row],
            ],
            np.r_[path, each, in_cuts.col],
        )
        matrix, zeros = sparse.csr_array((entries, places), (rows, len(new))), np.zeros(len(new))
        self._solver.add_columns(form.pairs.own_costs(columns), zeros, zeros + np.inf, matrix)
        self.paths.add(columns)
        return len(new)

    def add_cuts(self, cuts: Cuts) -> int:
        """Returns how many."""
        if not (count := len(cuts.owner)):
            return 0
        switch = self._form.switches[cuts.owner]
        on_open = sparse.diags_array(-cuts.most) @ selection_matrix(switch, self.first_path)
        matrix = sparse.hstack([on_open, cuts.on(self.paths.members)], format="csr")
        self._cut_rows = np.r_[self._cut_rows, self.program.row_count + np.arange(count)]
        self._solver.add_rows(matrix, np.full(count, -np.inf), cuts.most * (switch < 0))
        self.cuts.add(cuts)
        return count

    def add_tangents(self, point: Point) -> int:
        """To the convex terms that a point underrates. Returns how many."""
        rows = self.program.row_count
        for matrix, lower, upper in self.epigraph.tangents(point.x * self.unit):
            matrix = sparse.csr_array(matrix @ sparse.diags_array(self.unit))
            matrix.resize((len(lower), len(self.program.cost)))
            self._solver.add_rows(matrix, lower, upper)
        return self.program.row_count - rows

    def restrict(self, lower: Floats, upper: Floats, barred: Ints, room: Floats) -> None:
        """To a box for the integers, and to the paths that fit and have no `barred` use."""
        columns, amount = self.paths.members, self._form.pairs.amount
        path = columns.path
        is_out = np.isin(columns.uses, barred) | (amount[columns.owner[path]] > room[columns.links])
        most = np.where(np.bincount(path, is_out, len(self.paths)) > 0, 0, np.inf)
        flows = self._form.outer.flow_columns[links := self._loaded_alone]
        every = np.r_[self.integers, flows, self.first_path + np.arange(len(most))]
        lower = np.r_[lower, np.zeros(len(flows) + len(most))]
        upper = np.r_[upper, np.minimum(self._base.upper[flows], room[links]), most]
        moved = (lower != self.program.lower[every]) | (upper != self.program.upper[every])
        if moved.any():
            self._solver.set_bounds(every[moved], lower[moved], upper[moved])

    def set_costs(self, penalty: float, weight: float = 1.0) -> None:
        """Of the artificial columns, and the `weight` of all other costs."""
        own = self._form.pairs.own_costs(self.paths.members)
        outer = self._base.cost[: self._width]
        self._solver.set_cost(np.r_[weight * outer, np.full(self._count, penalty), weight * own])

    def solve(self, request: Request) -> Point | Outcome:
        """The solver's own outcome, unless that is an optimum."""
        found = self._solver.solve(request)
        if found.status != "optimal" or found.x is None or found.duals is None:
            return found
        program, x = self.program, found.x
        duals, cuts = program.admissible(found.duals), self.cuts.members
        shares, of_cuts = x[self.first_path :], -duals[self._cut_rows]
        self.paths.age(shares > 0)
        self.cuts.age(of_cuts > 0)
        charges = of_cuts[cuts.cut] * cuts.weight
        return Point(
            found.objective,
            found.bound,
            x[: self._width],
            x[self._width : self.first_path],
            self.paths.members,
            shares,
            duals[self._form.outer.link_rows],
            duals[self._pair_rows],
            program.reduced_costs(x, duals)[: self._width],
            (cuts.uses[charges > 0], charges[charges > 0]),
        )

    def surcharges(self, point: Point, barred: Ints) -> Surcharges:
        uses, prices = point.charged
        prices = np.r_[prices, np.full(len(barred), np.inf)]
        return Surcharges.of(np.r_[uses, barred], prices, self._count)

    def as_mip(self) -> tuple[Program, Columns]:
        """The master of the root with whole shares, and the paths that are its last columns."""
        program, count = self.program, len(self.paths)
        lower = np.r_[self._base.lower, np.zeros(count)]
        upper = np.r_[self._base.upper[: self._width], np.zeros(self._count), np.ones(count)]
        integer = np.arange(len(lower)) >= self.first_path
        integer[self.integers] = True
        return replace(program, lower=lower, upper=upper, integer=integer), self.paths.members

    def forget(self) -> None:
        """The idle cuts and paths, once they are many."""
        is_idle = self.cuts.idle > _IDLE
        if is_idle.sum() > 20 + len(is_idle) / 4:
            gone = self._cut_rows[is_idle]
            self._solver.delete_rows(gone)
            self._cut_rows = (self._cut_rows - np.searchsorted(gone, self._cut_rows))[~is_idle]
            self.cuts.keep(~is_idle)
        is_idle = self.paths.idle > 10 * _IDLE
        if is_idle.sum() > 500 + len(is_idle) / 2:
            self._keep_paths(~is_idle)

    def _keep_paths(self, kept: Bools) -> None:
        columns = np.r_[: self.first_path, self.first_path + np.flatnonzero(kept)]
        self._solver = open_solver(self.program.only_columns(columns))
        self.paths.keep(kept)
        self._known = set(self.paths.members.keys())
