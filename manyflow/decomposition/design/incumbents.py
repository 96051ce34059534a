"""The best few designs, which all threads share."""

import threading

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.design.flows import Flows, Incumbent
from manyflow.program.fixed_charge import FixedCharge
from manyflow.program.solution import Solution
from manyflow.search.tracker import Tracker

_KEPT = 6
_REMEMBERED = 10_000


class Incumbents:
    def __init__(self, design: FixedCharge, tracker: Tracker) -> None:
        self.flows, self._tracker, self._lock = Flows(design), tracker, threading.Lock()
        self.kept: list[Incumbent] = []
        """Best first."""
        self._tried: set[bytes] = set()

    @property
    def best(self) -> float:
        return self.kept[0].value if self.kept else np.inf

    def offer(self, y: Floats) -> None:
        """Value a design by its cheapest flows, and keep it if it is among the best."""
        y, tracker = np.round(y) + 0.0, self._tracker
        if (key := np.packbits(y > 0).tobytes()) in self._tried:
            return
        worst = self.kept[-1].value if len(self.kept) == _KEPT else np.inf
        new = self.flows.evaluate(y, max(tracker.remaining, 0.2), worst)
        with self._lock:
            self._tried = self._tried if len(self._tried) < _REMEMBERED else set()
            self._tried.add(key)
            if new is not None and not any(np.array_equal(new.y, old.y) for old in self.kept):
                self.kept = sorted([*self.kept, new], key=lambda kept: kept.value)[:_KEPT]
                tracker.offer(
                    new.value, Solution(new.x.sum(axis=0), open=new.y, by_commodity=new.x)
                )

    def settle(self, y: Floats) -> float:
        """Offer it, and return a lower bound on its cost."""
        self.offer(y)
        return self.flows.bound(y, max(self._tracker.remaining, 0.2))
