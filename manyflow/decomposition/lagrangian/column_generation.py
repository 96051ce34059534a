"""Column generation: the linear master prices the rows, and the blocks answer with pieces."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from manyflow.decomposition.lagrangian.dual import RAY, Ascent, Dual
from manyflow.decomposition.lagrangian.memory import resumed
from manyflow.decomposition.lagrangian.relaxation import Oracles, Relaxing
from manyflow.decomposition.lagrangian.restricted import Restricted
from manyflow.decomposition.limits import limited
from manyflow.plugins import Extend, Method, later_option
from manyflow.program.obstacle import Obstacle
from manyflow.program.program import FlowProgram
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Request

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel

    from manyflow.decomposition.lagrangian.restricted_block import RestrictedBlock

_GRACE = 8  # Iterations before violated rows are taken as a sign of infeasibility.
_WORTH = 0.5  # Of the mean saving. Pieces that save less wait for a later iteration.


@dataclass(frozen=True, eq=False)
class ColumnGeneration(Method):
    """Dantzig-Wolfe decomposition with a linear master, which suits linear models.

    Parameters
    ----------
    cuts : {"commodity", "origin", "aggregated"}
        Columns for each pair, for each origin, or for all demand together.
    dualise : constraints or their names, optional
        The linear rows that get prices. By default those that span Pyomo blocks, and those on link
        flows.
    oracles : list of pairs, optional
        A block or its variables, with a function from their costs to a minimiser, which then solves
        that block.
    shortcuts : bool
        If false, every oracle and master is solved as its Pyomo block.
    extend : function, optional
        Gets the master, a Pyomo block, once before the run.
    max_iterations : int
        The most iterations.
    separators, heuristics : functions, optional
        Your own cuts and solutions: see `Method`.

    Examples
    --------
    >>> mf.solve(mf.read("braess"), mf.ColumnGeneration(), gap=1e-4).status
    'optimal'
    """

    dualise: object = None
    oracles: Oracles = ()
    cuts: str = "commodity"
    shortcuts: bool = True
    max_iterations: int = 10_000
    extend: Extend | None = later_option(None)

    name = "column-generation"
    calls_blas = True

    @property
    def _relaxing(self) -> Relaxing:
        return Relaxing(self.cuts, True, self.dualise, self.oracles, self.shortcuts)

    @property
    def uses_shortcuts(self) -> bool:
        return self._relaxing.prices_paths

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        return self._relaxing.obstacle(program)

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        relaxing = self._relaxing
        if self.extend is None:
            return _run(resumed(relaxing.dual(program, tracker), tracker), self)
        from manyflow.decomposition.lagrangian.restricted_block import PrimalExtension

        program = tracker.declared(program, relaxing.prices_paths, **relaxing.form(program))
        extension = PrimalExtension(program.outer, self.extend)
        relaxing = replace(relaxing, master_rows=extension.rows)
        dual = relaxing.model_dual(extension.applied_to(program), tracker)
        return _run(resumed(dual, tracker), self, extension.block)


def _run(
    ascent: Ascent[Dual], options: ColumnGeneration, block: ConcreteModel | None = None
) -> Result:
    tracker, solver = ascent.tracker, ascent.tracker.settings.linear_solver
    _, pieces = ascent.evaluate(ascent.dual.start)
    # Penalties cap the prices, so they must leave room for those of an earlier run.
    earlier = np.abs(ascent.dual.start * ascent.dual.sizes).max(initial=0)
    penalty = 0.0 if ascent.recalled is None else 2 * earlier
    master = Restricted(ascent.dual, pieces.take(pieces.owner != RAY), solver, penalty)
    master.add(pieces.take(pieces.owner == RAY))
    if (recalled := ascent.recalled) is not None:
        master.add(recalled.take(recalled.new_beside(pieces)))
    ascent.bundle = master.pieces

    @cache
    def twin() -> RestrictedBlock:
        from manyflow.decomposition.lagrangian.restricted_block import RestrictedBlock

        return RestrictedBlock(master, tracker.settings.solver, block)

    tracker.master = lambda: twin().solved()
    solve = master.solve if options.shortcuts else twin().solve
    for iteration in range(options.max_iterations):
        if (best := solve(limited(tracker, Request()))) is None:
            return ascent.result(tracker.status or "time_limit")
        _, pieces = ascent.evaluate(best.u)
        ascent.offer(best.primal)
        if status := tracker.step():
            return ascent.result(status)

        saving = best.lowest[pieces.owner] - pieces.at(best.u)
        wanted = saving > 3e-9 * master.cost_unit
        if iteration >= _GRACE:
            ascent.check_feasible(best.u, best.primal)
        if not (master.raise_penalties(best.violated) or wanted.any()):
            return ascent.result("stalled", "no block has a better piece to offer")
        wanted &= saving >= _WORTH * saving[wanted].mean() if wanted.any() else wanted
        master.add(pieces.take(wanted))
    return ascent.result("iteration_limit")
