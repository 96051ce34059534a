"""Commodities in arc form, from their graphs to a flow block's commodities and standard rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, gather, offsets, pair_keys, selection_matrix
from manyflow.instances.network import Demand, Network, Source
from manyflow.program.block_check import Layout
from manyflow.program.commodities import Commodities
from manyflow.program.finding.graphs import Graphs
from manyflow.program.finding.supplies import rooted
from manyflow.solvers.program import Program
from manyflow.tolerances import SUMMATION

_MOST_BLOAT, _LEAST_CELLS = 20, 100_000  # Cells of a table for each arc, and in any case.
_MOST_TREE_NODES = 200_000_000  # Origins times nodes, since each origin keeps a tree.
_NOISY_BITS = 20  # The last ones of a cost, which do not set classes apart.


def arc_form(
    graphs: Graphs, node: Ints, key: Ints, cost: Floats, is_thrifty: bool
) -> tuple[Graphs, ArcForm, Floats]:
    """The graphs as `rooted` makes them, those on a network, and the limits of the added arcs.

    `node` is each node's number in that network, and `key` and `cost` tell its links apart.
    """
    link = _link_numbers(graphs, node, key, cost)
    is_own = (key < 0) & (np.bincount(link)[link] == 1)
    leaves_shared_node = (np.bincount(node)[node] > 1)[graphs.tail]
    graphs, origin, demand, limit = rooted(graphs, is_thrifty, is_own & leaves_shared_node)
    if len(limit):
        node = np.r_[node, node.max() + 1 + np.arange(len(graphs.owner) - len(node))]
        key, cost = np.pad(key, (0, len(limit)), constant_values=-1), np.pad(cost, (0, len(limit)))
        link = _link_numbers(graphs, node, key, cost)
    return graphs, ArcForm.of(graphs, origin, demand, node, link), limit


def link_and_arc_bounds(form: ArcForm, of_arcs: Floats, is_curved: bool) -> Floats:
    """Lower and upper. A link with one arc takes over that arc's, if they can bind or may be what
    keeps a cost convex."""
    link, of_links = form.link, np.repeat([[0], [np.inf]], form.network.link_count, axis=1)
    is_alone = np.bincount(link)[link] == 1
    is_moved = is_alone & (is_curved | can_bind(form, of_arcs[1]) | (of_arcs[1] <= 0))
    of_links[0, link[is_alone]], of_links[1, link[is_moved]] = (
        of_arcs[0, is_alone],
        of_arcs[1, is_moved],
    )
    return np.c_[
        of_links, [np.where(is_alone, 0, of_arcs[0]), np.where(is_moved, np.inf, of_arcs[1])]
    ]


def in_classes(
    program: Program, form: ArcForm, totals: Ints
) -> tuple[Program, ArcForm, Ints | None]:
    """For a program whose last columns are the arcs: the class of each commodity by its own costs,
    or None if most have bounds of their own. A bound that the link's implies is dropped."""
    upper = program.upper.copy()
    of_arcs = upper[-len(form.link) :]
    of_arcs[of_arcs >= upper[totals][form.link]] = np.inf
    binds = can_bind(form, of_arcs)
    if 2 * len(np.unique(form.owner[binds])) > len(form):
        of_arcs[~binds & (of_arcs > 0)] = np.inf
        return replace(program, upper=upper), form, None
    return replace(program, upper=upper), *form.in_order(
        form.classes(program.cost[-len(form.link) :])
    )


def _link_numbers(graphs: Graphs, node: Ints, key: Ints, cost: Floats) -> Ints:
    """Arcs with the same ends and key are one link. A commodity's parallel ones go by cost."""
    ends = np.unique(pair_keys(node[graphs.tail], node[graphs.head]), return_inverse=True)[1]
    alike = np.unique(pair_keys(ends, key + 1), return_inverse=True)[1]
    own = pair_keys(alike, graphs.arc_owner)
    order, rank = np.lexsort((cost, own)), np.empty(len(own), int)
    rank[order] = np.arange(len(own)) - np.searchsorted(own[order], own[order])
    return np.unique(pair_keys(alike, rank), return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class ArcForm:
    """Commodity k has the arcs whose `owner` it is. It sends from `origin[k]` to its sinks."""

    network: Network
    origin: Ints
    owner: Ints
    link: Ints
    """Of each arc."""
    sink_owner: Ints
    sink: Ints
    amount: Floats

    @classmethod
    def of(cls, graphs: Graphs, origin: Ints, demand: Floats, node: Ints, link: Ints) -> ArcForm:
        """`origin` and `demand` are in the graphs' own nodes, whose common ones are `node`."""
        owner, sinks = graphs.arc_owner, np.flatnonzero(demand > 0)
        is_idle = graphs.by_commodity(demand) == 0
        origin = np.where(is_idle, graphs.tail[np.unique(owner, return_index=True)[1]], origin)
        used = np.unique(node[np.r_[graphs.tail, graphs.head, origin, sinks]])
        node, example = np.searchsorted(used, node), np.unique(link, return_index=True)[1]
        tail, head = (node[end[example]].astype(np.int32) for end in (graphs.tail, graphs.head))
        network = numbered(len(used), tail, head)
        return cls(
            network, node[origin], owner, link, graphs.owner[sinks], node[sinks], demand[sinks]
        )

    def __len__(self) -> int:
        return len(self.origin)

    @cached_property
    def total(self) -> Floats:
        """Each commodity's demand."""
        return np.bincount(self.sink_owner, self.amount, len(self)).astype(float)

    def by_pair(self) -> tuple[ArcForm, Ints]:
        """With a commodity for each sink. Also the arc that each new one is a copy of."""
        pairs, first = len(self.sink), offsets(np.bincount(self.owner, minlength=len(self)))
        spans = first[self.sink_owner], first[self.sink_owner + 1]
        copied, first = gather(np.argsort(self.owner, kind="stable"), *spans)
        owner, each = np.repeat(np.arange(pairs), np.diff(first)), np.arange(pairs)
        origin, link = self.origin[self.sink_owner], self.link[copied]
        return replace(self, origin=origin, owner=owner, link=link, sink_owner=each), copied

    def classes(self, cost: Floats) -> Ints:
        """The commodities whose arcs have the same own costs are one class."""
        bits = (cost.view(np.uint64) + np.uint64(2 ** (_NOISY_BITS - 1))) >> np.uint64(_NOISY_BITS)
        keys = np.random.PCG64(1).random_raw(self.network.link_count) | np.uint64(1)
        digest = np.zeros(len(self), np.uint64)
        np.add.at(digest, self.owner, bits * keys[self.link])
        return np.unique(digest, return_inverse=True)[1]

    def is_compact(self, class_of: Ints | None, is_design: bool) -> bool:
        """Whether the tables by class, the barred links and the trees stay in proportion."""
        network, classes = self.network, len(self) if class_of is None else class_of.max() + 1
        leaving = np.bincount(network.tail, minlength=network.node_count)
        cells = max((self._has_node @ leaving).sum(), classes * network.link_count)
        is_dense = cells <= _MOST_BLOAT * len(self.link) + _LEAST_CELLS
        trees = len(self) * classes * network.node_count
        return is_design or (is_dense and trees <= _MOST_TREE_NODES)

    @cached_property
    def _has_node(self) -> sparse.csr_array:
        """Commodities by nodes."""
        network, each = self.network, np.arange(len(self))
        owner = np.r_[self.owner, self.owner, self.sink_owner, each]
        node = np.r_[network.tail[self.link], network.head[self.link], self.sink, self.origin]
        entries = np.ones(len(node), bool), (owner, node)
        return sparse.csr_array(entries, (len(self), network.node_count)).astype(int)

    def in_order(self, class_of: Ints) -> tuple[ArcForm, Ints]:
        """Sorted by class and origin, so that one tree serves neighbours. Also their classes."""
        first_sink = np.zeros(len(self), int)
        np.maximum.at(first_sink, self.sink_owner, self.sink)
        order = np.lexsort((first_sink, self.origin, class_of))
        place = np.argsort(order)
        owners: dict = {"owner": place[self.owner], "sink_owner": place[self.sink_owner]}
        return replace(self, origin=self.origin[order], **owners), class_of[order]

    def commodities(self, cost: Floats, class_of: Ints | None) -> Commodities:
        """Without classes, each has supplies and is a class of its own, with its own bounds."""
        network, idle = self.network, np.flatnonzero(self.total == 0)
        owner, sink = np.r_[self.sink_owner, idle], np.r_[self.sink, self.origin[idle]]
        order = np.lexsort((sink, owner))
        ends = self.origin[owner[order]].astype(np.int32), sink[order].astype(np.int32)
        pairs = Demand(*ends, np.r_[self.amount, np.zeros(len(idle))][order])
        first_pair, supply = offsets(np.bincount(owner, minlength=len(self))), None
        if class_of is None:
            class_of, supply = np.arange(len(self)), np.zeros((len(self), network.node_count))
            supply[class_of, self.origin] = self.total
            supply[self.sink_owner, self.sink] = -self.amount
        own_cost = np.zeros((class_of.max() + 1, network.link_count))
        bound = np.full(own_cost.shape, np.nan)
        own_cost[class_of[self.owner], self.link] = cost
        bound[class_of[self.owner], self.link] = np.inf
        found = Commodities(network, pairs, first_pair, class_of, own_cost, bound, supply)
        return found if supply is not None else replace(found, barred=self._barred(found))

    def _barred(self, commodities: Commodities) -> dict[int, Ints]:
        """The links of its class that leave a commodity's nodes, and that it lacks."""
        network = self.network
        leaving = self._has_node @ selection_matrix(network.tail, network.node_count).T
        own = sparse.csr_array((np.ones(len(self.link)), (self.owner, self.link)), leaving.shape)
        lacking = sparse.csr_array(leaving - own)
        barred = {}
        for commodity in np.flatnonzero(np.diff(lacking.indptr)).tolist():
            links = lacking.indices[slice(*lacking.indptr[commodity : commodity + 2])]
            if len(links := links[commodities.listed[commodities.class_of[commodity], links]]):
                barred[commodity] = np.sort(links)
        return barred

    def with_balances(self, program: Program, commodities: Commodities) -> tuple[Program, Layout]:
        """A program whose last columns are the arcs, with the balances that a formulated model
        would have. Also where the commodities are in it."""
        network, width = self.network, len(program.cost)
        column = np.arange(width - len(self.link), width)
        arcs = selection_matrix(column, width)
        owner, node = self._has_node.tocoo().coords
        has_row = (node != self.origin[owner]) | (commodities.supply is not None)
        keys = np.sort(pair_keys(owner[has_row], node[has_row]))
        owner, node = keys >> 32, keys & 0xFFFFFFFF

        def rows_at(owners: Ints, nodes: Ints) -> sparse.csr_array:
            wanted = pair_keys(owners, nodes)
            place = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
            return selection_matrix(np.where(keys[place] == wanted, place, -1), len(keys)).T

        entering, leaving = (
            rows_at(self.owner, e[self.link]) for e in (network.head, network.tail)
        )
        balances, side = (
            (entering - leaving) @ arcs,
            rows_at(self.sink_owner, self.sink) @ self.amount,
        )
        if commodities.supply is not None:
            balances, side = -balances, commodities.supply[owner, node]
        rows = program.row_count + np.arange(len(keys))
        layout = Layout(self.owner, column, self.link, np.arange(len(column)), owner, node, rows)
        return program.with_rows(balances, side, side), layout


def numbered(nodes: int, tail: Ints, head: Ints) -> Network:
    """A network that was found, whose nodes have no names."""
    return Network(np.arange(nodes), tail, head, {}, np.zeros(nodes, bool), Source("the model"))


def can_bind(form: ArcForm, upper: Floats) -> Bools:
    """The arcs whose bounds some flow on paths would exceed, but for those that are held at 0."""
    return (upper > 0) & (upper < form.total[form.owner] * (1 - SUMMATION))
