"""From a problem or a model to its dual: which rows are dualised, and which shortcuts apply."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from manyflow.arrays import Bools
from manyflow.decomposition.lagrangian.dual import Dual
from manyflow.decomposition.lagrangian.routing_dual import RoutingDual
from manyflow.errors import UnsupportedError, some_of
from manyflow.kernels.shortest_paths import ShortestPaths
from manyflow.models.problem import Problem
from manyflow.routing.path_pieces import PathPieces
from manyflow.routing.subjects import task_of
from manyflow.runs.tracker import Tracker
from manyflow.structure.task import Task

if TYPE_CHECKING:
    from manyflow.structure.reading import Reading


@dataclass(frozen=True)
class Relaxing:
    """How to relax. `run` is a map over threads."""

    cuts: str = "auto"
    split_links: bool = True
    dualise: Any = None
    oracles: Iterable[tuple[Any, Callable]] = ()
    shortcuts: bool = True
    run: Callable = map

    def routing_dual(self, subject: Any, tracker: Tracker) -> RoutingDual:
        """Raises `UnsupportedError` unless all of the subject is routing, at prices from zero."""
        task = task_of(subject, tracker)
        free = task.problem.costs.marginal(np.zeros(task.problem.network.link_count))
        if len(links := np.flatnonzero(free < 0)):
            names = some_of((f"flow[{link}]" for link in links), len(links), most=3)
            raise UnsupportedError(f"the objective rewards {names}")
        if task.side is not None and len(rows := np.unique((task.side.matrix < 0).nonzero()[0])):
            raise UnsupportedError(f"{task.side.names[rows[0]]} may call for more flow on a link")
        paths = self._paths(task, tracker.settings.keep_paths or not isinstance(subject, Problem))
        return RoutingDual(task, paths, self.split_links)

    def dual(self, subject: Any, tracker: Tracker) -> Dual:
        plain = self.shortcuts and self.dualise is None and not self.oracles
        if plain and isinstance(subject, Problem):
            return self.routing_dual(subject, tracker)
        from manyflow.models.pyomo_model import formulate
        from manyflow.structure.reading import read_model

        subject = formulate(subject) if isinstance(subject, Problem) else subject
        reading = read_model(subject, tracker, self.shortcuts and not self.oracles)
        if plain:
            with suppress(UnsupportedError):
                return self.routing_dual(reading, tracker)
        return self.model_dual(reading, tracker)

    def model_dual(self, reading: Reading, tracker: Tracker) -> Any:
        from manyflow.decomposition.lagrangian.model_dual import ModelDual
        from manyflow.structure.monotone import obstacle_to_pricing
        from manyflow.structure.reading import read_model
        from manyflow.structure.selection import variables_in

        dualised, paths = self._dualised(reading), None
        if (routed := reading.routed) is not None and reading.problem is not None:
            if obstacle_to_pricing(reading) is None and dualised[routed.link_rows].all():
                problem = Problem(reading.problem.network, routed.demand, reading.problem.costs)
                paths = self._paths(Task(problem, bars=routed.bars), keep_paths=True)
            else:
                reading = read_model(reading, tracker, shortcuts=False)
                dualised = self._dualised(reading)
        compiled = reading.compiled
        oracles = [
            (compiled.require_columns(variables_in(v, compiled.block, "oracles")), f)
            for v, f in self.oracles
        ]
        return ModelDual(reading, dualised, paths, oracles)

    def _paths(self, task: Task, keep_paths: bool) -> PathPieces:
        oracle = ShortestPaths(task.problem.network, task.problem.demand, self.run, task.bars)
        return PathPieces(task, oracle, self.cuts, keep_paths)

    def _dualised(self, reading: Reading) -> Bools:
        from manyflow.structure.selection import coupling_rows, rows_in

        compiled, program = reading.compiled, reading.compiled.program
        if self.dualise is None:
            if program.integer.any():
                names = compiled.name_columns(np.flatnonzero(program.integer))
                raise UnsupportedError(
                    f"{names} is an integer, so the dual may leave a gap; use benders or monolith, "
                    "or name the constraints to dualise for a bound"
                )
            rows = np.setdiff1d(coupling_rows(reading), program.nonlinear.row)
        else:
            rows = rows_in(self.dualise, reading, "dualise")
        if not len(rows):
            raise UnsupportedError("there is nothing to dualise; name constraints with dualise=")
        return np.isin(np.arange(program.row_count), rows)
