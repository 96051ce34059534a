"""The rows of a program that are balances, read as one directed graph for each commodity.

As in Achterberg and Raack, rows are ranked by how much they look like balances, and reflected so
that each column leaves one node and enters another. A column that is in only one balance joins its
node to the commodity's root, which stands for a balance that was left out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, components
from manyflow.graph.spanning import products_along_forest
from manyflow.solvers.balance import medians
from manyflow.solvers.program import Program
from manyflow.tolerances import SUMMATION

_LEVELS_OF_TOTALS = 2  # Totals by class, and their sum.
_LEAST_NODES = 3  # Of a commodity that has no demand.


@dataclass(frozen=True, eq=False)
class Graphs:
    """The commodities' graphs side by side. An arc's flow is its `scale` times its column."""

    count: int
    owner: Ints
    """The commodity of each node."""
    row: Ints
    """Each node's balance, or -1. The last `count` nodes are the roots, until others are added."""
    least: Floats
    most: Floats
    """The range of each node's outflow less its inflow."""
    tail: Ints
    head: Ints
    column: Ints
    """Of each arc, or -1 for one that was added."""
    scale: Floats

    @property
    def arc_owner(self) -> Ints:
        return self.owner[self.tail]

    @property
    def balances(self) -> Ints:
        return self.row[self.row >= 0]

    def by_commodity(self, values: Floats | Bools) -> Floats:
        """The sum over each commodity's nodes."""
        return np.bincount(self.owner, values, self.count).astype(float)

    def reversed(self, which: Bools) -> Graphs:
        """With the arcs of some commodities turned round, so that their sinks are sources."""
        nodes, arcs = which[self.owner], which[self.arc_owner]
        least, most = np.where(nodes, [-self.most, -self.least], [self.least, self.most])
        tail, head = np.where(arcs, [self.head, self.tail], [self.tail, self.head])
        return replace(self, least=least, most=most, tail=tail, head=head)

    def in_units(self, weight: Floats) -> Graphs:
        """With each commodity's flows and supplies multiplied by its weight."""
        least, most = weight[self.owner] * [self.least, self.most]
        return replace(self, least=least, most=most, scale=self.scale * weight[self.arc_owner])

    def only(self, kept: Bools) -> Graphs:
        """Some of the commodities."""
        nodes, arcs = kept[self.owner], kept[self.arc_owner]
        node, commodity = np.cumsum(nodes) - 1, np.cumsum(kept) - 1
        return Graphs(
            int(kept.sum()),
            commodity[self.owner[nodes]],
            self.row[nodes],
            self.least[nodes],
            self.most[nodes],
            node[self.tail[arcs]],
            node[self.head[arcs]],
            self.column[arcs],
            self.scale[arcs],
        )

    def with_arcs(self, tail: Ints, head: Ints) -> Graphs:
        """With further arcs, which are no columns of the program."""
        return replace(
            self,
            tail=np.r_[self.tail, tail],
            head=np.r_[self.head, head],
            column=np.r_[self.column, np.full(len(tail), -1)],
            scale=np.r_[self.scale, np.ones(len(tail))],
        )


def find_graphs(program: Program) -> Graphs:
    """The commodities that have a demand, or that look like those that do."""
    rows = _Candidates(program)
    is_balance = rows.chosen()
    while True:
        graphs, faulty = _read(program, rows, is_balance)
        if not len(faulty):
            break
        is_balance[faulty] = False
    has_demand = graphs.by_commodity((graphs.least > 0) | (graphs.most < 0)) > 0
    return graphs.only(has_demand | (graphs.by_commodity(graphs.row >= 0) >= _LEAST_NODES))


class _Candidates:
    """The entries of the rows that could be balances, each divided by its row's `unit`.

    Such a row is linear, and its columns cannot be negative. They have one coefficient but for its
    sign, apart from those that are in no third row, as a slack in other units may be.
    """

    def __init__(self, program: Program) -> None:
        self._program, entries, count = program, program.matrix.tocoo(), program.row_count
        row, column, entry = (
            a[entries.data != 0] for a in (entries.row, entries.col, entries.data)
        )
        uses = np.bincount(column, minlength=len(program.cost))
        is_shared, size = uses[column] > 2, np.abs(entry)
        self.unit = np.zeros(count)
        np.maximum.at(self.unit, row[is_shared], size[is_shared])
        is_own = self.unit[row] == 0
        self.unit = np.where(self.unit > 0, self.unit, medians(row[is_own], size[is_own], count))

        is_unit = np.abs(size - self.unit[row]) <= SUMMATION * size
        is_unfit = (is_shared & ~is_unit) | (program.lower[column] < 0)
        length, whole = (
            np.bincount(row, None, count),
            np.bincount(row, program.integer[column], count),
        )
        is_candidate = (np.bincount(row, is_unfit, count) == 0) & ((whole == 0) | (whole == length))
        is_candidate[program.nonlinear.row[program.nonlinear.row >= 0]] = False
        kept = is_candidate[row]
        self.row, self.column = row[kept], column[kept]
        self.entry = np.where(is_unit, np.sign(entry), entry / self.unit[row])[kept]
        is_curved = program.nonlinear.incidence.sum(axis=0) > 0
        self._is_slack = (uses == 1) & (program.cost == 0) & ~is_curved

    def _count(self, holds: Bools | None = None) -> Floats:
        """By row: of how many entries this holds."""
        return np.bincount(self.row, holds, self._program.row_count).astype(float)

    def _uses(self, rows: Bools) -> Ints:
        """By entry: in how many of these rows its column is."""
        return np.bincount(self.column[rows[self.row]], None, len(self._is_slack))[self.column]

    def chosen(self) -> Bools:
        """Rows among which no column comes more than twice.

        The likely ones are those with both signs, and those that zero flow would violate. Others,
        which may as well be capacities or totals, join only a commodity that is there already.
        """
        lower, upper = self._program.row_lower, self._program.row_upper
        length, rising = self._count(), self._count(self.entry > 0)
        fewer, is_equation = np.minimum(rising, length - rising), lower == upper
        is_demand = ((lower > 0) | (upper < 0)) & (self._count(self._is_slack[self.column]) == 0)
        is_likely = (length > 0) & (is_equation | is_demand | (fewer > 1))
        is_likely &= (fewer > 0) | is_demand | (lower == 0)
        is_odd_one = (fewer == 1)[self.row] & (
            np.where(self.entry > 0, rising[self.row], (length - rising)[self.row]) == 1
        )
        for _ in range(_LEVELS_OF_TOTALS):  # A total is the odd one out, and in no other such row.
            is_likely &= self._count(is_odd_one & (self._uses(is_likely) == 1)) == 0

        uncontested = self._count(self._uses(is_likely) <= 2) / length.clip(1)
        rank = 4.0 * (fewer > 0) + 2 * (is_equation | (fewer > 1)) + uncontested
        chosen = self._with(np.zeros(len(length), bool), is_likely, rank)
        chosen = self._with(chosen, is_likely, rank)
        for _ in range(_LEVELS_OF_TOTALS):
            chosen = self._with(chosen, (length > 1) & self._within_one_commodity(chosen), rank)
        return chosen

    def _with(self, chosen: Bools, others: Bools, rank: Floats) -> Bools:
        """Each column gives the places that it has left to the others of the highest rank. A row
        that gets a place from all of its columns is added."""
        room = 2 - self._uses(chosen)
        others = others & ~chosen & (self._count(room == 0) == 0)
        asking = np.flatnonzero(others[self.row])
        asking = asking[np.lexsort((-rank[self.row[asking]], self.column[asking]))]
        column = self.column[asking]
        place = np.arange(len(asking)) - np.searchsorted(column, column)
        others[self.row[asking[place >= room[asking]]]] = False
        return chosen | others

    def _within_one_commodity(self, chosen: Bools) -> Bools:
        """The rows that meet just one connected set of the chosen rows, which is not a lone row."""
        count, is_chosen = len(chosen), chosen[self.row]
        ends = self.row[is_chosen], count + self.column[is_chosen]
        label = components(count + len(self._is_slack), *ends)
        rows_in = np.bincount(label[:count], chosen, len(label))
        met = label[count + self.column]
        row, met = self.row[rows_in[met] > 0], met[rows_in[met] > 0]
        lowest, highest = np.full(count, len(label) - 1), np.full(count, -1)
        np.minimum.at(lowest, row, met)
        np.maximum.at(highest, row, met)
        return (lowest == highest) & (rows_in[lowest] > 1)


def _read(program: Program, rows: _Candidates, is_balance: Bools) -> tuple[Graphs, Ints]:
    """The graphs, and the balances that spoil them: where an arc gains, or has the wrong sign."""
    balances, own = np.flatnonzero(is_balance), np.flatnonzero(is_balance[rows.row])
    own = own[np.argsort(rows.column[own], kind="stable")]
    node, entry = (np.cumsum(is_balance) - 1)[rows.row[own]], rows.entry[own]
    column, first, ends = np.unique(rows.column[own], return_index=True, return_counts=True)
    one, other = first[ends == 2], first[ends == 2] + 1

    opposed = -np.sign(entry[one] * entry[other])
    sign = products_along_forest(len(balances), node[one], node[other], opposed)[0]
    entry = sign[node] * entry
    is_faulty = np.abs(entry[one] + entry[other]) > SUMMATION * np.abs(entry[one])
    faulty = balances[node[np.where(np.abs(entry[one]) == 1, other, one)[is_faulty]]]

    owner = components(len(balances), node[one], node[other])
    count = int(owner.max(initial=-1)) + 1
    near = node[first]
    far = np.where(ends == 2, np.append(node, 0)[first + 1], len(balances) + owner[near])
    tail, head = np.where(entry[first] > 0, [near, far], [far, near])
    sides = np.array([program.row_lower, program.row_upper])[:, balances]
    least, most = np.sort(sides * sign / rows.unit[balances], axis=0)
    at_root = np.where(np.bincount(owner[near[ends == 1]], minlength=count) > 0, np.inf, 0)
    graphs = Graphs(
        count,
        np.r_[owner, np.arange(count)],
        np.r_[balances, np.full(count, -1)],
        np.r_[least, -at_root],
        np.r_[most, at_root],
        tail,
        head,
        column,
        np.abs(entry[first]),
    )
    return graphs, faulty
