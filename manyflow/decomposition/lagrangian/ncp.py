"""The Newton cutting-plane method of Lemarechal, Ouorou and Petrou.

The dual is Phi + Pi. The links' conjugates Phi are smooth, and are replaced by their second-order
expansion at the centre. The shortest paths Pi are polyhedral, and are replaced by cutting planes.
"""

from dataclasses import dataclass

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.lagrangian.bundle import CuttingPlanes
from manyflow.decomposition.lagrangian.dual import Ascent, SmoothDual
from manyflow.decomposition.lagrangian.master import QuadraticMaster
from manyflow.decomposition.lagrangian.masters import Masters
from manyflow.decomposition.lagrangian.memory import resumed
from manyflow.decomposition.lagrangian.relaxation import CUTS, Oracles, Relaxing
from manyflow.errors import InputError
from manyflow.plugins import Extend, Method, later_option
from manyflow.program.obstacle import Obstacle
from manyflow.program.program import FlowProgram
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker

_ASCENT = _NULL = 0.1  # The paper's kappa and kappa prime.
_PATIENCE = 100


@dataclass(frozen=True, eq=False)
class Ncp(Method):
    """The Newton cutting-plane method of Lemarechal, Ouorou and Petrou.

    It takes a separable convex term plus an oracle, such as routing without hard capacities.

    Parameters
    ----------
    cuts : {"commodity", "origin", "aggregated"}
        A model of the shortest paths for each pair, for each origin, or one for everything.
    patience : int
        A piece that has had no weight for this many iterations is dropped.
    size : int
        The most pieces for each model. With 0 there is no cap.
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
    >>> mf.solve(mf.read("braess"), mf.Ncp(), gap=1e-4).status
    'optimal'
    """

    cuts: str = "commodity"
    patience: int = 20
    shortcuts: bool = True
    max_iterations: int = 10_000
    size: int = later_option(0)
    dualise: object = later_option(None)
    oracles: Oracles = later_option(())
    extend: Extend | None = later_option(None)

    name = "ncp"
    alternatives = "bundle, benders or monolith"
    calls_blas = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("cuts", CUTS)
        if self.size == 1:
            raise InputError("ncp: size must leave room for two pieces")

    @property
    def _relaxing(self) -> Relaxing:
        return Relaxing(self.cuts, True, self.dualise, self.oracles, self.shortcuts)

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        return self._relaxing.obstacle_to_smooth_dual(program)

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        return _run(resumed(self._relaxing.smooth_dual(program, tracker), tracker), self)


def _run(ascent: Ascent[SmoothDual], options: Ncp) -> Result:
    dual, tracker, components = ascent.dual, ascent.tracker, ascent.dual.oracle_components
    masters = Masters(dual, components, tracker, options.shortcuts, options.extend)
    centre = masters.first_centre()
    paths, pieces = dual.oracle_pieces(centre)
    value = dual.conjugates(centre) + paths
    ascent.note(centre, value)
    model, gain = CuttingPlanes(pieces, components), abs(value) or dual.cost_size
    if ascent.recalled is not None:
        model.add(ascent.recalled.take(ascent.recalled.owner < components))
    ascent.bundle = lambda: model.pieces
    load, free = np.ones(components) @ pieces.slope, np.full(len(centre), np.inf)

    for iteration in range(1, options.max_iterations + 1):
        flow = dual.response(centre)
        curvature = _curvature(dual, flow, load)
        master = QuadraticMaster(
            model.pieces, components, centre, -flow, curvature, dual.lower - centre, free
        )
        h, weights = masters.solve(master, gain)
        load, primal = weights @ model.pieces.slope, weights @ model.pieces.primal
        if not ascent.offer(primal) and iteration % 10 == 0:
            ascent.check_feasible(centre, primal)
        planes = model.at(centre + h) - paths
        predicted = planes - float(flow @ h + curvature @ h**2 / 2)
        model.prune(weights, options.patience, options.size or None)

        for t in 0.5 ** np.arange(40):
            trial = np.maximum(centre + t * h, dual.lower)
            trial_paths, pieces = dual.oracle_pieces(trial)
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
        if tracker.stalled(patience := masters.patience(_PATIENCE, predicted, value)):
            return ascent.result("stalled", f"no progress in {patience} iterations{masters.caveat}")
    return ascent.result("iteration_limit")


def _curvature(dual: SmoothDual, flow: Floats, load: Floats) -> Floats:
    """-Phi'' = 1 / f''(flow).

    BPR's f'' vanishes at zero flow, which would pin the price for good. So a cost without a pole
    is taken no lower than at half of the last load, or at a little flow.
    """
    least = np.maximum(load / 2, 1e-2 * np.abs(load).mean())
    curvature = dual.curvatures(
        np.where(dual.has_pole | np.isinf(dual.lower), flow, np.maximum(flow, least))
    )
    return (
        1 / np.maximum(curvature, 1e-12 * (np.median(curvature) or 1.0))
        if len(curvature)
        else curvature
    )
