"""The search for designs: annealing, and integer programs over parts of the best designs."""

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.decomposition.modular.annealing import Annealing
from manyflow.decomposition.modular.designs import Designs
from manyflow.search.branching import WHOLE

_FIRST_EFFORT, _MOST_EFFORT = 100, 1600
_NODES = 200
_REGION = 15, 35  # Circuits.
_MEMORY = 0.6  # The share of a move's record that outlives its next turn.


class Search:
    """No decision reads the clock, so a seed gives the same rounds until something stops them."""

    def __init__(self, designs: Designs, annealing: Annealing | None, seed: int) -> None:
        self._designs, self._loading, self._annealing = designs, designs.loading, annealing
        self._random, self._tried = np.random.default_rng(seed), set[bytes]()
        self._effort = _FIRST_EFFORT
        self._rounded: Floats | None = None

    def rounds(self) -> Iterator[None]:
        """Each makes one move. Those that have lately found better designs are likelier."""
        moves: list[Callable[[], None]] = [self._anneal, self._cross, self._free_region]
        record = np.ones(len(moves))
        for turn in count():
            before, chance = self._designs.best[0], 0.15 + record
            if turn < 2:
                self._anneal()
            elif self._designs.fractional is not self._rounded:
                self._round()
            else:
                move = self._random.choice(len(moves), p=chance / chance.sum())
                moves[move]()
                record[move] = _MEMORY * record[move] + (self._designs.best[0] < before)
            yield

    def _anneal(self) -> None:
        """Under a cost of delay, the demand is inflated so that some capacity stays spare."""
        if self._annealing is None:
            return
        margin = self._random.uniform(1.02, 1.4) if self._designs.program.nonlinear else 1.0
        counts = self._annealing.propose(self._random, self._effort, margin, self._designs.stopped)
        self._effort = min(2 * self._effort, _MOST_EFFORT)
        if counts is not None:
            self._solve(counts, counts)

    def _round(self) -> None:
        """Each count of the linear relaxation goes down or up."""
        counts = self._rounded = self._designs.fractional
        assert counts is not None
        self._solve(np.floor(counts + 0.1), np.ceil(counts - WHOLE), narrow=True)

    def _cross(self) -> None:
        """Frees the circuits on which the best design differs from two other good ones."""
        elite = np.array([counts for _, counts in self._designs.elite])
        if len(elite) > 1:
            others = elite[1:][self._random.permutation(len(elite) - 1)[:2]]
            differs = (others != elite[0]).any(axis=0).astype(float)
            self._free(self._loading.by_circuit(differs) > 0)

    def _free_region(self) -> None:
        """Frees the circuits within a random connected set of nodes."""
        tail, head = self._loading.ends
        inside = np.zeros(self._loading.network.node_count, bool)
        inside[self._random.choice(tail)] = True
        wanted = self._random.integers(*_REGION)
        while (inside[tail] & inside[head]).sum() < wanted:
            if not len(border := np.flatnonzero(inside[tail] != inside[head])):
                break
            circuit = self._random.choice(border)
            inside[[tail[circuit], head[circuit]]] = True
        self._free(inside[tail] & inside[head])

    def _free(self, circuits: Bools) -> None:
        """Their counts may move by one from those of the best design."""
        if self._designs.elite:
            best, free = np.array(self._designs.elite[0][1]), circuits[self._loading.circuit]
            self._solve(best - free, best + free, narrow=True)

    def _solve(self, lower: Floats, upper: Floats, narrow: bool = False) -> None:
        if (key := np.r_[lower, upper].tobytes()) not in self._tried:
            self._tried.add(key)
            self._designs.solve_within(lower, upper, _NODES, narrow)
