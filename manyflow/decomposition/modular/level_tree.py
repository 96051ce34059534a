"""Branch and bound on the circuits' levels, with the envelope and the root's cuts as its bound.

The envelope knows that a small pair cannot fill a large module, which the linear relaxation by
origin does not. It leaves out the user's rows, so the model itself settles each leaf.
"""

import math
import threading
from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, selection_matrix
from manyflow.decomposition.modular.choices import Choices
from manyflow.decomposition.modular.envelope_tree import EnvelopeRelaxation
from manyflow.decomposition.modular.heuristics import Designs
from manyflow.decomposition.relaxations.envelope import Envelope
from manyflow.solvers.base import Request
from manyflow.solvers.registry import open_solver

_MOST_CELLS = 2e6  # Pairs times links, and levels times cuts.
_FEWEST_CELLS, _FEW_CELLS = 500, 30_000  # With the fewest, HiGHS is done at once.
_NARROW = 0.01  # A gap that HiGHS is left to close.
_WORTHWHILE = 1 / 3  # The share of the gap that the root must close.
_CELLS_PER_MOVE, _MOST_NODES_PER_MOVE = 2e6, 100
_AHEAD = 1.2  # Another tree's gap over this one's.
_PLUNGING = 0.2  # The share of the nodes that go to plunges.
_SLIGHT = 0.15  # A share of a level that a guess leaves out.
_STALLED = 0.02  # The least share of the gap that twice the nodes must close.
_FEW_LEAVES, _NODES_PER_LEAF = 30, 10


class LevelTree:
    """Any thread may branch."""

    def __init__(self, choices: Choices, designs: Designs, most_nodes: int) -> None:
        loading = choices.loading
        self._choices, self._designs, self._most_nodes = choices, designs, most_nodes
        self._search, self._tracker = designs.search, designs.search.tracker
        self._ladders = ladders = choices.ladders(enough=loading.demand.amount.sum())
        self._counts = choices.counts_by_level(ladders)
        network, demand, no_delay = loading.network, loading.demand, 0 * choices.unit_cost
        self._oracle = Envelope(
            network, demand, ladders, choices.unit_cost, no_delay, 0.0, rows=self._rows()
        )
        self._oracle.start_from(0.0)
        self._own, self._cells = threading.local(), len(demand) * network.link_count
        self._leaves = self._plunged = self._next_guess = 0
        self._tree = self._relaxation.tree()
        self._checkpoint, self._has_stalled = (_MOST_NODES_PER_MOVE // 2, -math.inf), False

    @staticmethod
    def suits(choices: Choices, designs: Designs) -> bool:
        """Whether the envelope is a bound, and is cheap enough to try for the gap that is left."""
        loading, tracker = choices.loading, designs.search.tracker
        cells = len(loading.demand) * loading.network.link_count
        fits = (
            cells > _FEWEST_CELLS
            and max(cells, choices.top.sum() * designs.cuts.row_count) < _MOST_CELLS
        )
        is_bound = choices.least_other_cost > -math.inf and not designs.program.nonlinear
        return is_bound and fits and _NARROW < tracker.gap < math.inf

    def _rows(self) -> sparse.csr_array:
        """The cuts by levels. An endless level meets any cut that its circuit is in."""
        cuts, loading, ladders = self._designs.cuts, self._choices.loading, self._ladders
        by_offer = cuts.matrix[:, loading.column].toarray() / cuts.row_lower[:, None]
        by_circuit = by_offer @ selection_matrix(loading.circuit, len(loading.first))
        is_in = np.repeat(by_circuit > 0, np.diff(ladders.first), axis=1)
        by_level = np.where(np.isinf(ladders.capacity), is_in, by_offer @ self._counts.T)
        return sparse.csr_array(by_level[by_level.any(axis=1)].clip(0, 1))

    @property
    def _relaxation(self) -> EnvelopeRelaxation:
        """This thread's."""
        if not hasattr(self._own, "relaxation"):
            oracle, offset = copy(self._oracle), self._choices.least_other_cost
            self._own.relaxation = EnvelopeRelaxation(
                oracle, offset, self._search, self._settle, self._guess
            )
        return self._own.relaxation

    def solve_root(self) -> bool:
        """Returns whether it is so far above the bound so far that its tree will be too."""
        before = self._tracker.bound
        self._tree.visit(self._relaxation)
        self._tree.raise_bound()
        return self._tree.bound - before > _WORTHWHILE * (self._tracker.objective - before)

    @property
    def is_spent(self) -> bool:
        return self._tree.nodes >= self._most_nodes

    @property
    def is_of_use(self) -> bool:
        """A tree that keeps reaching leaves is blind to some row that matters."""
        is_blind = self._leaves > _FEW_LEAVES + self._tree.nodes / _NODES_PER_LEAF
        return not (is_blind or self._has_stalled or self.is_spent or self._tree.is_done)

    def branch(self) -> float:
        """A move of some nodes, or a plunge for a design. It is charged less as that settles."""
        search, tree, before = self._search, self._tree, self._tree.nodes
        if self._plunged < _PLUNGING * before:
            tree.plunge(self._relaxation, search.must_stop)
            self._plunged += tree.nodes - before
        for _ in range(min(math.ceil(_CELLS_PER_MOVE / self._cells), _MOST_NODES_PER_MOVE)):
            if search.must_stop() or not (self.is_of_use and tree.visit(self._relaxation)):
                break
            tree.raise_bound()
        nodes, bound = self._checkpoint
        if tree.nodes >= 2 * nodes:
            self._has_stalled = tree.bound - bound < _STALLED * (self._tracker.objective - bound)
            self._checkpoint = tree.nodes, tree.bound
        return 1 / (1 + search.schedule.non_improving / 3)

    @property
    def has_room_for_threads(self) -> bool:
        """A small oracle spends its time in Python, where two threads only hold each other up."""
        return self._cells > _FEW_CELLS

    def is_ahead_of(self, bound: float) -> bool:
        """Whether another tree's bound leaves a much wider gap."""
        best = self._tracker.objective
        return self.is_of_use and best - bound > _AHEAD * (best - self._tree.bound)

    def _guess(self, share: Floats, flow: Floats) -> None:
        """Try the levels that a node nearly settles on, if they would be the best design.

        The heuristics round its counts at the root, and at ever fewer of the later nodes.
        """
        designs, ladders, choices = self._designs, self._ladders, self._choices
        if self._tree.nodes >= self._next_guess:
            designs.fractional, self._next_guess = share @ self._counts, 8 * self._tree.nodes
        level = np.arange(len(share)) * (share > _SLIGHT)
        place = np.maximum(np.maximum.reduceat(level, ladders.first[:-1]), ladders.first[:-1])
        cost = choices.least_other_cost + ladders.price[place].sum() + choices.unit_cost @ flow
        if cost < self._tracker.cutoff:
            counts = self._counts[place].sum(axis=0)
            designs.incumbents.once(
                np.r_[counts, counts], lambda: designs.solve_within(counts, counts, 1)
            )

    def _settle(self, level: Ints) -> float:
        """A bound on the designs that have at most these levels' capacities, and at least their
        prices. The best of them is offered."""
        choices, designs, loading = self._choices, self._designs, self._choices.loading
        place, program = self._ladders.first[:-1] + level, designs.relaxation
        self._leaves += 1
        offers = selection_matrix(loading.circuit, len(place)).T * loading.size
        added = sparse.csr_array(offers) @ selection_matrix(loading.column, len(program.cost))
        capacity, unlimited = self._ladders.capacity[place], np.full(len(place), np.inf)
        most = np.where(
            capacity < loading.demand.amount.sum(), capacity - loading.installed, np.inf
        )
        least = self._ladders.price[place] + choices.outlay @ program.lower
        part = program.with_rows(added, -unlimited, most).with_rows(
            choices.outlay, least, unlimited
        )
        request = Request(0.9 * self._tracker.settings.gap, self._tracker.remaining, 1)
        found = open_solver(part).solve(replace(request, watch=lambda _: self._search.must_stop()))
        if found.x is not None:
            designs.offer(found.x)
        return math.inf if found.status == "infeasible" else found.bound
