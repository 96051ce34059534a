"""What the threads share: the strengthened program, and the best designs so far."""

import math
import threading
from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.modular.epigraph import Epigraph
from manyflow.program.network_loading import NetworkLoading
from manyflow.program.outer import Outer
from manyflow.program.solution import Solution
from manyflow.search.anytime import Incumbent, Search
from manyflow.solvers.base import Request
from manyflow.solvers.registry import open_solver

_REFINEMENTS = 12  # Of the tangents, in one restricted solve.


class Designs:
    """An incumbent's y is the counts of the offers, and its x is the whole point."""

    def __init__(self, loading: NetworkLoading, outer: Outer, search: Search) -> None:
        program, self.search, self.incumbents = outer.program, search, search.incumbents
        self.loading, self.program, self.epigraph = loading, program, Epigraph(program)
        self.relaxation = self.epigraph.relaxation()
        """Linear, with the integers, and with the cuts and tangents that were found."""
        self.fractional: Floats | None = None
        """The counts in the linear relaxation."""
        self._lock = threading.Lock()
        self._useful = np.ones(len(self.relaxation.cost), bool)
        self._useful[np.setdiff1d(program.matrix[outer.link_rows].indices, outer.flow_columns)] = (
            False
        )

    def offer(self, x: Floats) -> None:
        """A whole and feasible point of the relaxation."""
        x = self.epigraph.point(x)
        self.note(x)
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
