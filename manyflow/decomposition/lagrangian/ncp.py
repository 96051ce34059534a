"""The Newton cutting-plane method of Lemarechal, Ouorou and Petrou.

The dual is Phi + Pi. The links' conjugates Phi are smooth, and are replaced by their second-order
expansion at the centre. The shortest paths Pi are polyhedral, and are replaced by cutting planes.
"""

from dataclasses import dataclass

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.lagrangian.dual import Ascent
from manyflow.decomposition.lagrangian.master import QuadraticMaster
from manyflow.decomposition.lagrangian.memory import resumed
from manyflow.decomposition.lagrangian.planes import CuttingPlanes
from manyflow.decomposition.lagrangian.relaxation import Relaxing, obstacle_to_smooth_dual
from manyflow.decomposition.lagrangian.routing_dual import RoutingDual
from manyflow.decomposition.method import Method
from manyflow.runs.result import Result
from manyflow.runs.tracker import Tracker
from manyflow.structure.obstacle import Obstacle
from manyflow.structure.program import FlowProgram

_ASCENT = _NULL = 0.1  # The paper's kappa and kappa prime.
_PATIENCE = 100


@dataclass(frozen=True, eq=False)
class Ncp(Method):
    """The Newton cutting-plane method, for routing without hard capacities."""

    cuts: str = "commodity"
    patience: int = 20
    shortcuts: bool = True
    max_iterations: int = 10_000

    name = "ncp"
    alternatives = "bundle, benders or monolith"
    calls_blas = True

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        return obstacle_to_smooth_dual(program)

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        dual = Relaxing(self.cuts).routing_dual(program, tracker)
        return _run(resumed(dual, tracker), dual, self)


def _run(ascent: Ascent, dual: RoutingDual, options: Ncp) -> Result:
    tracker, centre = ascent.tracker, dual.start
    paths, pieces = dual.path_pieces(centre)
    value = dual.conjugates(centre) + paths
    ascent.note(centre, value)
    model, gain = CuttingPlanes(pieces, dual.paths.components), abs(value) or dual.cost_size
    if ascent.recalled is not None:
        model.add(ascent.recalled.take(ascent.recalled.owner < model.components))
    ascent.bundle = lambda: model.pieces
    load = np.ones(model.components) @ pieces.slope

    for _ in range(options.max_iterations):
        flow = dual.response(centre)
        curvature, free = _curvature(dual, flow, load), np.full(len(centre), np.inf)
        master = QuadraticMaster(
            model.pieces, model.components, centre, -flow, curvature, -centre, free
        )
        tracker.master, solver = master.block, tracker.settings.solver
        h, weights = master.solve(solver, gain, options.shortcuts, tracker)
        load = weights @ model.pieces.slope
        ascent.offer(weights @ model.pieces.primal)
        planes = model.at(centre + h) - paths
        predicted = planes - float(flow @ h + curvature @ h**2 / 2)
        model.prune(weights, options.patience)

        for t in 0.5 ** np.arange(40):
            trial = np.maximum(centre + t * h, 0)
            trial_paths, pieces = dual.path_pieces(trial)
            reached = dual.conjugates(trial) + trial_paths
            ascent.note(trial, reached)
            if reached >= value + _ASCENT * t * predicted:
                centre, value, paths = trial, reached, trial_paths
                break
            if trial_paths <= paths + t * planes - _NULL * t * predicted or tracker.status:
                break
        model.add(pieces)
        gain = max(predicted, 1e-9 * abs(value)) or gain
        if status := tracker.step():
            return ascent.result(status)
        if tracker.stalled(_PATIENCE):
            return ascent.result("stalled", f"no progress in {_PATIENCE} iterations")
    return ascent.result("iteration_limit")


def _curvature(dual: RoutingDual, flow: Floats, load: Floats) -> Floats:
    """-Phi'' = 1 / f''(flow).

    BPR's f'' vanishes at zero flow, which would pin the price for good. So a cost without a pole
    is taken no lower than at half of the last load, or at a little flow.
    """
    whole = np.zeros(len(dual.base))
    least = np.maximum(load / 2, 1e-2 * np.abs(load).mean())
    whole[dual.curved] = np.where(
        np.isfinite(dual.routing.pole[dual.curved]), flow, np.maximum(flow, least)
    )
    bend = dual.costs.curvature(whole)[dual.curved]
    return 1 / np.maximum(bend, 1e-12 * (np.median(bend) or 1.0)) if len(bend) else bend
