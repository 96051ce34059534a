"""The anytime search: threads take turns at heuristics and the tree, and share what they find."""

import hashlib
import math
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Floats, Reals
from manyflow.deadline import in_this_run
from manyflow.program.solution import Solution
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker

_KEPT = 6
_REMEMBERED = 10_000
_PAYING = 0.3  # A move that improves the solution is charged this share of its time.
BRANCH = "branch"
"""The name of the move that works on the tree, which is not expected to improve the solution."""

Move = Callable[[], float | None]
"""A heuristic, or some nodes of the tree. It may return a weight, to be charged more or less."""


class Incumbent(NamedTuple):
    """A feasible point: its cost, its decisions y, and the rest x in the search's own terms."""

    value: float
    y: Floats
    x: Floats


class Incumbents:
    """The best few solutions with distinct decisions, and what has been tried for them."""

    def __init__(self, tracker: Tracker) -> None:
        self._tracker, self._lock = tracker, threading.Lock()
        self.kept: list[Incumbent] = []
        """Best first."""
        self._tried: dict[bytes, float | None] = {}

    @property
    def best(self) -> float:
        return self.kept[0].value if self.kept else math.inf

    def add(self, new: Incumbent, solution: Solution) -> bool:
        """Keep it if it is among the best. Returns whether the tracker takes it as the best."""
        with self._lock:
            same = [old for old in self.kept if np.array_equal(new.y, old.y)]
            if not same or new.value < same[0].value:
                others = [old for old in self.kept if not same or old is not same[0]]
                self.kept = sorted([*others, new], key=lambda kept: kept.value)[:_KEPT]
            return self._tracker.offer(new.value, solution)

    def once(self, decisions: Reals, attempt: Callable[[], float | None]) -> float | None:
        """What an attempt returns, or what it returned for the same decisions before."""
        key = hashlib.blake2b(decisions.astype(float) + 0.0, digest_size=16).digest()
        if key in (tried := self._tried):
            return tried[key]
        found = attempt()
        with self._lock:
            self._tried = self._tried if len(self._tried) < _REMEMBERED else {}
            self._tried[key] = found
        return found


class Schedule:
    """How the threads' time is divided between the moves: the one charged least goes next."""

    def __init__(self) -> None:
        self._charged: dict[str, float] = defaultdict(float)
        self._last: dict[str, float] = defaultdict(lambda: 1e-3)
        self._lock = threading.Lock()
        self.moves = self.non_improving = 0
        """How many have ended, and how many heuristics since the solution last improved."""

    def take(self, moves: Iterable[str]) -> tuple[str, float]:
        """One of these moves, and what it is charged in advance, so that threads spread out."""
        with self._lock:
            move = min(moves, key=self._charged.__getitem__)
            self._charged[move] += self._last[move]
            return move, self._last[move]

    def charge(self, move: str, advance: float, cost: float, improved: bool) -> None:
        with self._lock:
            self._last[move] = cost * (_PAYING if improved else 1)
            self._charged[move] += self._last[move] - advance
            self.moves += 1
            self.non_improving = 0 if improved else self.non_improving + (move != BRANCH)


class Search:
    """Workers make moves, while the calling thread keeps the record.

    In a search that `is_counted` each move is charged alike, so that the clock decides nothing.
    `take_up` gets each result that the user's heuristics propose.
    """

    def __init__(
        self, tracker: Tracker, is_counted: bool, take_up: Callable[[Result], object]
    ) -> None:
        self.tracker, self.is_counted, self._take_up = tracker, is_counted, take_up
        self.incumbents, self.schedule = Incumbents(tracker), Schedule()
        self.done = threading.Event()
        """Set it to end the search."""

    def must_stop(self) -> bool:
        return self.done.is_set() or self.tracker.status is not None

    @contextmanager
    def workers(self) -> Iterator[Callable[[Callable[[], None]], None]]:
        """Gives a function that starts a worker. On leaving, it keeps the record until they end."""
        running: list[Future] = []
        with ThreadPoolExecutor(self.tracker.settings.workers) as pool:
            try:
                yield lambda work: running.append(pool.submit(in_this_run(work)))
                while not self.must_stop():
                    ended, going = wait(running, 0.05, FIRST_EXCEPTION)
                    if not going or any(worker.exception() for worker in ended):
                        break
                    self.record()
            finally:
                self.done.set()
        for worker in running:
            worker.result()

    def record(self) -> None:
        """An iteration, if the gap has changed or a second has passed."""
        tracker = self.tracker
        last = tracker.history[-1] if tracker.history else None
        if (
            last is None
            or tracker.seconds > last.seconds + 1
            or (last.gap or math.inf) != tracker.gap
        ):
            tracker.step()
        if (proposal := tracker.proposal) is not None:
            tracker.proposal = None
            self._take_up(proposal)

    def make_move(self, moves: Mapping[str, Move]) -> None:
        """The one whose turn it is."""
        tracker = self.tracker
        name, advance = self.schedule.take(moves)
        began, before = tracker.seconds, tracker.objective
        weight = moves[name]() or 1.0
        spent = 1.0 if self.is_counted else tracker.seconds - began
        self.schedule.charge(name, advance, weight * spent, tracker.objective < before)
