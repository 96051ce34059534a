"""One network for all commodities: which of their arcs are the same link, and in what units.

The rows that join commodities name the links, and the links name the nodes. Any naming is valid
that keeps one commodity's nodes apart, since a commodity is barred from the links that it lacks.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, Reals, components, pair_keys, runs
from manyflow.deadline import check_deadline
from manyflow.graph.spanning import products_along_forest
from manyflow.program.finding.graphs import Graphs
from manyflow.solvers.balance import medians
from manyflow.solvers.program import Program
from manyflow.tolerances import SUMMATION

_ALONG, _AGAINST = 3, 2  # The votes of a link for the end of an arc that runs with or against it.
_MOST_HOPS = 30  # Over which nodes are matched by links that no row names.


def shared_entries(program: Program, graphs: Graphs) -> sparse.csr_array:
    """What a unit of flow on each arc adds to each row but the balances, and then to each argument
    of a nonlinear term."""
    is_other = np.ones(program.row_count)
    is_other[graphs.balances] = 0
    rows = [sparse.diags_array(is_other) @ program.matrix, program.nonlinear.combinations]
    return sparse.csr_array(sparse.vstack(rows, format="csr") @ columns_by_arcs(program, graphs))


def columns_by_arcs(program: Program, graphs: Graphs) -> sparse.csr_array:
    """The program's columns as a matrix times the flows on the arcs."""
    arcs = np.flatnonzero(graphs.column >= 0)
    entries = 1 / graphs.scale[arcs], (graphs.column[arcs], arcs)
    return sparse.csr_array(entries, (len(program.cost), len(graphs.column)))


class Keys(NamedTuple):
    """For each arc, the number of the row or variable that names its link, or -1."""

    key: Ints
    entry: Floats
    """The size of its entry in that row, or NaN."""

    @classmethod
    def of(cls, program: Program, graphs: Graphs) -> Keys:
        """A row of many commodities names a link, and so does an integer that opens it."""
        entries = shared_entries(program, graphs)
        key, entry = _link_rows(entries, graphs)
        short = np.flatnonzero(np.diff(program.matrix.indptr) <= 3)
        on_integers = abs(program.matrix[short][:, program.integer])
        opening = _link_rows(sparse.csr_array(on_integers.T @ abs(entries[short])), graphs)[0]
        is_opened = (key < 0) & (opening >= 0)
        return cls(np.where(is_opened, entries.shape[0] + opening, key), entry)


def _link_rows(entries: sparse.csr_array, graphs: Graphs) -> tuple[Ints, Floats]:
    """Each arc's row with the most commodities, among those whose arcs in any one commodity join
    the same two nodes. Also the size of its entry there."""
    rows, (row, arc) = entries.shape[0], entries.tocoo().coords
    ends = pair_keys(np.minimum(graphs.tail, graphs.head), np.maximum(graphs.tail, graphs.head))
    cells = pair_keys(row, graphs.arc_owner[arc])
    _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
    commodities = np.bincount(row[first], minlength=rows)
    is_link = (commodities > 1) & (np.bincount(row, ends[arc] != ends[arc[first]][cell], rows) == 0)
    rank = np.argsort(np.lexsort((np.diff(entries.indptr), -commodities)))
    best = np.full(len(ends), rows)
    np.minimum.at(best, arc[is_link[row]], rank[row[is_link[row]]])
    key, entry, is_best = np.full(len(ends), -1), np.full(len(ends), np.nan), rank[row] == best[arc]
    key[arc[is_best]], entry[arc[is_best]] = row[is_best], np.abs(entries.data[is_best])
    return key, entry


def weights(commodity: Ints, key: Ints, entry: Floats, count: int) -> Floats:
    """The weight of each of so many commodities, such that an entry is its commodity's weight times
    a number that depends on its key alone. That number is 1 for the median key."""
    if not len(key):
        return np.ones(count)
    keys, key = np.unique(key, return_inverse=True)
    weight = products_along_forest(count + len(keys), commodity, count + key, 1 / entry)[0][:count]
    for _ in range(2):  # Medians undo what an odd entry on the forest has done.
        of_key = medians(key, entry / weight[commodity], len(keys))
        of_key /= np.sort(of_key)[len(keys) // 2]
        of_key[np.abs(of_key - 1) <= SUMMATION] = 1
        weight = np.nan_to_num(medians(commodity, entry / of_key[key], count), nan=1.0)
    return weight


def common_nodes(graphs: Graphs, key: Ints, cost: Floats) -> tuple[Ints, Bools]:
    """Each node's number in the common network, and the commodities that run against it.

    `cost` is that of a unit on each arc, which tells links apart where their keys do not.
    """
    count, owner, has_key = graphs.count, graphs.arc_owner, key >= 0
    network, ones = _GrowingNetwork(graphs, key, cost), np.ones(has_key.sum())
    vertices = count + int(key.max(initial=0)) + 1
    order = products_along_forest(vertices, owner[has_key], count + key[has_key], ones)[1]
    arcs, nodes = runs(owner, count), runs(graphs.owner, count)
    is_reversed = np.zeros(count, bool)
    for commodity in order[order < count].tolist():
        check_deadline("finding the commodities")
        is_reversed[commodity] = network.add(nodes[commodity], arcs[commodity])
    return network.without_twins(), is_reversed


class _GrowingNetwork:
    """The commodities join it one by one. The links that they share vote for their nodes."""

    def __init__(self, graphs: Graphs, key: Ints, cost: Floats) -> None:
        self._graphs, self._key, self._cost = graphs, key, cost.astype(np.float32)
        self._node, self._count = np.full(len(graphs.owner), -1), 0
        self._ends = np.full((2, int(key.max(initial=0)) + 2), -1)
        """The tail and head of the first link with each key. The last is for no key."""
        self._first_cost = np.zeros(self._ends.shape[1], np.float32)
        self._unnamed: dict[tuple[int, int, float], set[int]] = defaultdict(set)
        """By a node, which end it is, and a cost: the other ends of the links with no key."""

    def add(self, nodes: Ints, arcs: Ints) -> bool:
        """Returns whether the commodity runs against the network."""
        ends, key = np.array([self._graphs.tail[arcs], self._graphs.head[arcs]]), self._key[arcs]
        is_known, is_reversed = self._ends[0, key] >= 0, False
        if is_known.any():
            own, links = ends[:, is_known], self._ends[:, key[is_known]]
            is_alike = self._cost[arcs[is_known]] == self._first_cost[key[is_known]]
            fits = [self._match(nodes, way, links, is_alike) for way in (own[::-1], own)]
            if is_reversed := fits[0] > fits[1]:
                ends = ends[::-1]
                self._match(nodes, own[::-1], links, is_alike)
            self._spread(nodes, ends[:, key < 0], self._cost[arcs[key < 0]])
        new = nodes[self._node[nodes] < 0]
        self._node[new], self._count = self._count + np.arange(len(new)), self._count + len(new)
        is_new = ~is_known & (key >= 0)
        self._ends[:, key[is_new]] = self._node[ends[:, is_new]]
        self._first_cost[key[is_new]] = self._cost[arcs[is_new]]
        if (key >= 0).any():
            unnamed = *self._node[ends[:, key < 0]].tolist(), self._cost[arcs[key < 0]].tolist()
            for tail, head, cost in zip(*unnamed, strict=True):
                self._unnamed[tail, 0, cost].add(head)
                self._unnamed[head, 1, cost].add(tail)
        return is_reversed

    def _match(self, nodes: Ints, ends: Ints, links: Ints, is_alike: Bools) -> tuple[int, int]:
        """Returns how many arcs then lie along their links, and how many of those cost the same."""
        self._node[nodes] = -1
        votes = np.repeat([_ALONG, _AGAINST], ends.size)
        self._elect(
            nodes, np.tile(ends.ravel(), 2), np.r_[links.ravel(), links[::-1].ravel()], votes
        )
        is_along = (self._node[ends] == links).all(axis=0)
        return int(is_along.sum()), int((is_along & is_alike).sum())

    def _elect(self, nodes: Ints, voter: Ints, candidate: Ints, votes: Ints) -> bool:
        """The most votes first, a node takes a number that no other of its commodity has. Returns
        whether any did."""
        pairs, pair = np.unique(pair_keys(voter, candidate), return_inverse=True)
        pairs = pairs[np.argsort(-np.bincount(pair, votes), kind="stable")]
        taken, chosen = set(self._node[nodes].tolist()), dict[int, int]()
        for node, number in zip((pairs >> 32).tolist(), (pairs & 0xFFFFFFFF).tolist(), strict=True):
            if node not in chosen and number not in taken:
                chosen[node] = number
                taken.add(number)
        self._node[list(chosen)] = list(chosen.values())
        return bool(chosen)

    def _spread(self, nodes: Ints, ends: Ints, cost: Reals) -> None:
        """Match further nodes over the arcs that have no key, by their costs."""
        for _ in range(_MOST_HOPS):
            known = self._node[ends]
            ballots = [
                (ends[1 - end, arc], other)
                for end, arc in np.argwhere((known >= 0) & (known[::-1] < 0)).tolist()
                for other in self._unnamed.get((known[end, arc], end, float(cost[arc])), ())
            ]
            if not ballots:
                return
            voter, candidate = np.array(ballots).T
            if not self._elect(nodes, voter, candidate, np.ones(len(voter), int)):
                return

    def without_twins(self) -> Ints:
        """A node gets two numbers if it is first met by links that no one commodity has together.
        A later commodity's arc, with one end on its link, shows that the other ends are one."""
        graphs, node, has_key = self._graphs, self._node, self._key >= 0
        own = node[np.array([graphs.tail[has_key], graphs.head[has_key]])]
        links = self._ends[:, self._key[has_key]]
        links = np.where((own == links[::-1]).any(axis=0), links[::-1], links)
        touches = (own == links).any(axis=0)
        merged = components(self._count, own[:, touches].ravel(), links[:, touches].ravel())[node]
        are_apart = len(np.unique(pair_keys(graphs.owner, merged))) == len(node)
        return merged if are_apart else node
