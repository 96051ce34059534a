"""The heuristics for modular designs: annealing, and integer programs over parts of the best."""

from functools import partial

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.decomposition.modular.annealing import Annealing
from manyflow.decomposition.modular.designs import Designs
from manyflow.search.anytime import Move
from manyflow.tolerances import WHOLE

_FIRST_EFFORT, _MOST_EFFORT = 100, 1600
_NODES = 200
_REGION = 15, 35  # Circuits.


class Heuristics:
    """One thread's. None reads the clock, so a seed gives the same moves until they are stopped."""

    def __init__(self, designs: Designs, annealing: Annealing | None, seed: int) -> None:
        self._designs, self._loading, self._annealing = designs, designs.loading, annealing
        self._random, self._effort = np.random.default_rng(seed), _FIRST_EFFORT
        self._rounded: Floats | None = None
        self.moves = 0

    def make_move(self) -> None:
        """Anneal twice, round the relaxation once it is there, and then go by the schedule."""
        moves: dict[str, Move] = {"anneal": self._anneal}
        if self.moves >= 2 and self._designs.fractional is not self._rounded:
            moves = {"round": self._round}
        elif self.moves >= 2:
            moves |= {"cross": self._cross, "region": self._free_region}
        self._designs.search.make_move(moves)
        self.moves += 1

    def _anneal(self) -> None:
        """Under a cost of delay, the demand is inflated so that some capacity stays spare."""
        if self._annealing is None:
            return
        margin = self._random.uniform(1.02, 1.4) if self._designs.program.nonlinear else 1.0
        counts = self._annealing.propose(
            self._random, self._effort, margin, self._designs.search.must_stop
        )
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
        elite = np.array([incumbent.y for incumbent in self._designs.incumbents.kept])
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
        if kept := self._designs.incumbents.kept:
            best, free = kept[0].y, circuits[self._loading.circuit]
            self._solve(best - free, best + free, narrow=True)

    def _solve(self, lower: Floats, upper: Floats, narrow: bool = False) -> None:
        solve = partial(self._designs.solve_within, lower, upper, _NODES, narrow)
        self._designs.incumbents.once(np.r_[lower, upper], solve)
