"""The quadratic masters of one run, each solved by a shortcut or as its Pyomo block."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.decomposition.lagrangian.dual import DualDomain, Pieces
from manyflow.decomposition.lagrangian.master import QuadraticMaster, Step
from manyflow.errors import InputError
from manyflow.plugins import Extend
from manyflow.search.tracker import Tracker
from manyflow.solvers.program import Program

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel

    from manyflow.decomposition.lagrangian.master_block import MasterBlock

_SHORT_PATIENCE = 5


class Masters:
    def __init__(
        self,
        dual: DualDomain,
        components: int,
        tracker: Tracker,
        shortcuts: bool,
        extend: Extend | None,
    ) -> None:
        self._dual, self._components, self._tracker = dual, components, tracker
        self._shortcuts, self._solver = shortcuts, tracker.settings.solver
        if self._solver is None and not shortcuts:
            self._solver = "ipopt"
        self.is_extended = extend is not None
        self._compiled: tuple[Floats, Program] | None = None
        if extend is not None:
            self._block.extend(extend)

    @property
    def is_plain(self) -> bool:
        """Whether a method may use a QP solver of its own."""
        return self._solver is None and not self.is_extended

    @property
    def caveat(self) -> str:
        """For the message of a run that has stalled."""
        return "; the extension may exclude the optimal multipliers" if self.is_extended else ""

    def is_spent(self, predicted: float, value: float) -> bool:
        """Whether the centre is the best that an extension admits, which may leave a gap."""
        least = (1e-3 * self._tracker.settings.gap + 1e-8) * abs(value)
        return self.is_extended and predicted <= least

    def patience(self, usual: int, predicted: float, value: float) -> int:
        return _SHORT_PATIENCE if self.is_spent(predicted, value) else usual

    @cached_property
    def _block(self) -> MasterBlock:
        from manyflow.decomposition.lagrangian.master_block import MasterBlock

        return MasterBlock(self._dual.start, self._components, self._dual.legend())

    def _extension(self, centre: Floats) -> Program:
        if self._compiled is None or self._compiled[0] is not centre:
            self._compiled = centre, self._block.extension(centre)
        return self._compiled[1]

    def first_centre(self) -> Floats:
        """The dual's start, or the nearest multipliers that the extension admits."""
        dual, count = self._dual, self._components
        start, size = dual.start, len(dual.start)
        if not self.is_extended:
            return start
        rows = self._extension(start).without_objective()
        if rows.violation(np.zeros(len(rows.cost))) == 0:
            return start
        rows.cost[size : size + count] = -1
        level = sparse.csr_array((count, size))
        flat = Pieces(np.arange(count), np.zeros(count), level, sparse.csr_array((count, 1)))
        curvature, free = dual.sizes**2 / dual.cost_size, np.full(size, np.inf)
        nearest = QuadraticMaster(
            flat, count, start, 0 * start, curvature, dual.lower - start, free
        )
        try:
            step = nearest.solve_stated(*nearest.added_to(rows), self._solver, dual.cost_size)[0]
        except InputError:
            raise InputError(
                "the extension admits no multipliers within a step of the start. That of an "
                "inequality is never negative, and a link's price is at least its cost at zero flow"
            ) from None
        return start + step.h

    def solve(self, master: QuadraticMaster, gain: float) -> Step:
        """`gain` is roughly what the step will gain."""
        self.show(lambda: master, gain)
        if not self._shortcuts:
            self._block.state(master)
            stated = self._block.compiled()
        elif self.is_extended:
            stated = master.added_to(self._extension(master.centre))
        else:
            return master.solve(self._solver, gain, self._tracker)
        return master.solve_stated(*stated, self._solver, gain, self._tracker)[0]

    def show(self, last: Callable[[], QuadraticMaster], gain: float) -> None:
        """Let `result.master` be this one, with its solution, if someone asks for it."""

        def solved_block() -> ConcreteModel:
            block, master = self._block, last()
            block.state(master)
            block.load(master.solve_stated(*block.compiled(), self._solver, gain)[1])
            return block.block

        self._tracker.master = solved_block
