"""The designs that the threads share, and the heuristics that improve them."""

import math
import threading
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.decomposition.modular.annealing import Annealing
from manyflow.instances.assembly import matching
from manyflow.program.network_loading import NetworkLoading
from manyflow.program.outer import Outer
from manyflow.program.solution import Solution
from manyflow.search.anytime import Incumbent, Move, Search
from manyflow.search.result import Result
from manyflow.solvers.base import Request
from manyflow.solvers.epigraph import Epigraph
from manyflow.solvers.registry import open_solver
from manyflow.tolerances import DESIGN_ROW, WHOLE

_REFINEMENTS = 12  # Of the tangents, in one restricted solve.
NO_DESIGN = "no choice of modules carries the demand"


def counts_in(result: Result, loading: NetworkLoading, columns: int) -> Floats | None:
    """Of each offer in an earlier design, or in a solution of a program with so many columns."""
    values, counts = result.solution.values, 0 * loading.size
    if result.problem is None or result.modules is None:
        return (
            np.round(values[loading.column])
            if values is not None and len(values) == columns
            else None
        )
    place = matching(result.problem.network, loading.network)
    for link, size, number in result.modules[["link", "capacity", "count"]].to_numpy():
        if (own := place[int(link)]) >= 0:
            same = (loading.circuit == loading.circuit_of_link[own]) & (loading.size == size)
            counts[np.flatnonzero(same)[:1]] += number
    return counts


class Designs:
    """An incumbent's y is the counts of the offers, and its x is the whole point."""

    def __init__(self, loading: NetworkLoading, outer: Outer, search: Search) -> None:
        program, self.search, self.incumbents = outer.program, search, search.incumbents
        self.loading, self.program, self.epigraph = loading, program, Epigraph(program)
        self.relaxation = self.epigraph.relaxation()
        """Linear, with the integers, and with the cuts and tangents that were found."""
        self.fractional: Floats | None = None
        """The counts in the linear relaxation."""
        self.cuts = self.relaxation.only_rows(np.zeros(0, int))
        """The inequalities on the counts that bind there."""
        self._lock = threading.Lock()
        self._useful = np.ones(len(self.relaxation.cost), bool)
        self._useful[np.setdiff1d(program.matrix[outer.link_rows].indices, outer.flow_columns)] = (
            False
        )

    def offer(self, x: Floats) -> None:
        """A whole and feasible point of the relaxation, which may yet break a nonlinear row."""
        x = self.epigraph.point(x)
        self.note(x)
        if (rows := self.program.nonlinear.row).max(initial=-1) >= 0:
            rows, values = rows[rows >= 0], self.program.evaluate(x)[1]
            if not (values - self.program.row_upper <= DESIGN_ROW * self.program.term_sizes(x))[
                rows
            ].all():
                return
        found = Incumbent(self.program.evaluate(x)[0], np.round(x[self.loading.column]), x)
        self.incumbents.add(found, Solution(values=x))

    def start(self, beating: float = math.inf) -> Floats | None:
        """The best design as a point of the relaxation, if it costs less than this."""
        best = next(iter(self.incumbents.kept), None)
        if best is None or best.value + 1e-9 * abs(best.value) >= beating:
            return None
        return self.epigraph.lifted(best.x)

    def add_rows(self, *rows: object) -> None:
        with self._lock:
            self.relaxation = self.relaxation.with_rows(*rows)  # type: ignore[arg-type]

    def refine(self, x: Floats) -> bool:
        """Adds the tangents that this point violates, if there are any."""
        for rows in (found := self.epigraph.tangents(x)):
            self.add_rows(*rows)
        return bool(found)

    def note(self, x: Floats) -> None:
        """Keeps in mind which columns a solution, whole or not, has found useful."""
        self._useful[: len(self.program.cost)] |= x[: len(self.program.cost)] > 0

    def solve_within(self, lower: Floats, upper: Floats, nodes: int, narrow: bool = False) -> None:
        """Offers the best design whose counts are within these bounds, as far as it is found.

        A `narrow` solve lets each commodity use only the links that it has used in some solution.
        """
        columns, start = self.loading.column, self.start()
        if start is not None:
            counts = np.round(start[columns])
            start = start if ((lower <= counts) & (counts <= upper)).all() else None
        for _ in range(_REFINEMENTS):
            program = self.relaxation
            low, high = program.lower.copy(), program.upper.copy()
            low[columns] = np.fmax(low[columns], lower)
            high[columns] = np.fmin(high[columns], upper)
            if narrow:
                high[~self._useful] = low[~self._useful]
            part = replace(program, lower=low, upper=high, integer=program.integer & (low < high))
            limit = self.search.tracker.remaining
            request = Request(
                1e-4, limit, 1, start, lambda _: self.search.must_stop(), node_limit=nodes
            )
            if (found := open_solver(part).solve(request)).x is None:
                return
            self.offer(found.x)
            if (
                self.search.must_stop()
                or found.objective > self.incumbents.best
                or not self.refine(found.x)
            ):
                return
            lower = upper = np.round(found.x[columns])
            start, narrow = None, False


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

    def make_move(self, on_tree: Mapping[str, Move]) -> None:
        """Anneal twice, round the relaxation once it is there, and then go by the schedule."""
        moves: dict[str, Move] = {"anneal": self._anneal}
        if self.moves >= 2 and self._designs.fractional is not self._rounded:
            moves = {"round": self._round}
        elif self.moves >= 2:
            moves |= {"cross": self._cross, "region": self._free_region, **on_tree}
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
