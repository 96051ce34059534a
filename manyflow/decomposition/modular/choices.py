"""The levels of capacity that each circuit can have, and the least that a design on them costs.

All of it is read from the program, so it holds under the user's edits. Any design has, on each
circuit, at most the capacity and at least the price of one level.
"""

from functools import cached_property
from itertools import islice

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, offsets, runs, selection_matrix
from manyflow.decomposition.relaxations.envelope import Ladders
from manyflow.program.catalogue import Level, levels
from manyflow.program.network_loading import NetworkLoading
from manyflow.rounding import round_down, round_up
from manyflow.solvers.program import Program, with_entries

_MOST_LEVELS = 20_000


class Choices:
    """A circuit's `levels` lie above the modules that it must have. They go up to the first with
    the `ample` capacity. A design is given by the number of each circuit's level."""

    def __init__(
        self, loading: NetworkLoading, program: Program, flow_columns: Ints, ample: float
    ) -> None:
        self.loading, self._program, self._flow_columns = loading, program, flow_columns
        self.unit_cost = np.append(program.cost, 0.0)[flow_columns]
        self.fewest = round_up(program.lower[loading.column])
        self._room = round_down(program.upper[loading.column]) - self.fewest
        self._offers = runs(loading.circuit, len(loading.first))
        self._is_exclusive, self._setup = _rules(loading, program)
        cost = np.append(program.cost, 0.0).clip(0)
        self.levels = [self._levels_of(c, cost, ample) for c in range(len(loading.first))]
        self.top = np.array([len(own) - 1 for own in self.levels])

    def _levels_of(self, circuit: int, cost: Floats, ample: float) -> list[Level]:
        own = self._offers[circuit]
        is_bare, exclusive = not self.fewest[own].any(), self._is_exclusive[circuit]
        price, most = cost[self.loading.column[own]], self._room[own] * (is_bare or not exclusive)
        setup, found = is_bare * cost[self._setup[circuit]], []
        for level in islice(levels(self.loading.size[own], price, most, exclusive), _MOST_LEVELS):
            found.append(level._replace(cost=level.cost + setup * any(level.counts)))
            if level.capacity >= ample:
                break
        return found if found[0].capacity == 0 else [Level(0, 0, (0,) * len(own)), *found]

    def counts(self, level: Ints) -> Floats:
        """Of each offer in a design."""
        counts = self.fewest.copy()
        for offers, own, step in zip(self._offers, self.levels, level, strict=True):
            counts[offers] += own[step].counts
        return counts

    def ladders(self, enough: float = np.inf) -> Ladders:
        """Up to the level that has `enough` capacity. Where a circuit could have more than its
        top level, and that is not enough, a last level holds anything at the last price."""
        loading, capacity, price, queues = self.loading, [], [], []
        most = loading.by_circuit(loading.size * self._room)
        for circuit, base in enumerate(loading.capacity(self.fewest)):
            own = self.levels[circuit]
            own = own[: 1 + sum(base + level.capacity < enough for level in own)]
            could = loading.size[self._offers[circuit]] * (self._room[self._offers[circuit]] > 0)
            could = could.max(initial=0) if self._is_exclusive[circuit] else most[circuit]
            has_more = bool(own[-1].capacity < min(could, enough - base))
            capacity.append([base + level.capacity for level in own] + [np.inf] * has_more)
            price.append([level.cost for level in own] + [own[-1].cost] * has_more)
            links = [*loading.catalogue.loaded_together(loading.first[circuit]), []][:2]
            queues.append([[*queue, -1, -1][:2] for queue in links])
        first = offsets(list(map(len, price)))
        return Ladders(first, np.concatenate(capacity), np.concatenate(price), np.array(queues))

    def counts_by_level(self, ladders: Ladders) -> sparse.csr_array:
        """Levels by offers. An endless level has the counts of the one before."""
        blocks = [
            self.fewest[offers] + np.array([level.counts for level in own])[steps.clip(0, top)]
            for offers, own, top, steps in zip(
                self._offers,
                self.levels,
                self.top,
                map(np.arange, np.diff(ladders.first)),
                strict=True,
            )
        ]
        order = np.concatenate(self._offers)
        return sparse.block_diag(list(map(sparse.csr_array, blocks)), "csr") @ selection_matrix(
            order, len(order)
        )

    @cached_property
    def outlay(self) -> sparse.csr_array:
        """Circuits by columns: what the program pays for each circuit's modules and set-up."""
        circuit = np.full(len(self._program.cost) + 1, -1)
        circuit[self._setup] = np.arange(len(self._setup))
        circuit[self.loading.column] = self.loading.circuit
        return sparse.csr_array(
            selection_matrix(circuit[:-1], len(self._setup)).T * self._program.cost
        )

    @cached_property
    def least_other_cost(self) -> float:
        """At most what a design costs besides its levels' prices and `unit_cost` times its flows.

        It is minus infinity if some module or flow earns money, or two circuits share a count.
        """
        program, columns = self._program, self.loading.column
        cost = np.append(program.cost, 0.0)
        cost[self._flow_columns] = 0
        cost, earns = cost[:-1], min(self.unit_cost.min(), self.outlay.min()) < 0
        if earns or len(np.unique(columns)) < len(columns):
            return -np.inf
        cheapest = np.where(cost > 0, program.lower, program.upper)
        return program.offset + float(cost[cost != 0] @ cheapest[cost != 0])


def _rules(loading: NetworkLoading, program: Program) -> tuple[Bools, Ints]:
    """For each circuit, whether a row allows it only one module, and the column of the set-up that
    each of its modules needs, or -1. A set-up is an integer from zero that one circuit has."""
    circuits, counted = len(loading.first), np.zeros(len(program.cost), bool)
    counted[loading.column] = True
    is_plain = abs(program.matrix) @ ~(program.integer & (program.lower >= 0)) == 0
    is_plain[program.nonlinear.row[program.nonlinear.row >= 0]] = False
    matrix, side = program.matrix[is_plain], program.row_upper[is_plain]
    negative = with_entries(matrix, matrix.data.clip(max=0))
    negative.eliminate_zeros()
    offers = sparse.coo_array(matrix[:, loading.column] >= 1)
    of_circuit = selection_matrix(loading.circuit, circuits)

    has_all = sparse.coo_array(offers.astype(float) @ of_circuit)
    is_tight = side - negative @ program.upper < 2
    is_found = is_tight[has_all.row] & (has_all.data == of_circuit.sum(axis=0)[has_all.col])
    is_exclusive = np.isin(np.arange(circuits), has_all.col[is_found])

    lone = np.append(negative.indices, -1)[negative.indptr[:-1]]
    is_forcing = (np.diff(negative.indptr) == 1) & (side <= 0)
    is_forcing &= ~counted[lone] & (program.lower[lone] == 0)
    needs = np.full(len(loading.column), -1)
    needs[offers.col[is_forcing[offers.row]]] = lone[offers.row[is_forcing[offers.row]]]
    setup = np.full(circuits, -1)
    setup[loading.circuit] = needs
    setup[loading.circuit[needs != setup[loading.circuit]]] = -1
    return is_exclusive, np.where(np.bincount(setup + 1)[setup + 1] == 1, setup, -1)
