"""The proximal bundle method, for any `Dual`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from manyflow.arrays import Floats, layers
from manyflow.decomposition.lagrangian.design_dual import design_dual
from manyflow.decomposition.lagrangian.dual import RAY, Ascent, Dual, OneComponent, Pieces
from manyflow.decomposition.lagrangian.master import QuadraticMaster, Step
from manyflow.decomposition.lagrangian.masters import Masters
from manyflow.decomposition.lagrangian.memory import resumed
from manyflow.decomposition.lagrangian.planes import CuttingPlanes
from manyflow.decomposition.lagrangian.proximity import Proximity
from manyflow.decomposition.lagrangian.recovery import Recovery
from manyflow.decomposition.lagrangian.relaxation import CUTS, Oracles, Relaxing
from manyflow.decomposition.relaxations import bounds
from manyflow.decomposition.relaxations.subgradient import Iterate
from manyflow.errors import InputError
from manyflow.plugins import Extend, Method, later_option
from manyflow.program.design_rows import fixed_charge_of
from manyflow.program.obstacle import Obstacle, obstacle_to
from manyflow.program.program import FlowProgram
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker

_SERIOUS = 0.1
_PATIENCE = 200


@dataclass(frozen=True, eq=False)
class Bundle(Method):
    """The proximal bundle method, on the dual of any convex model."""

    dualise: object = None
    """Constraints or their names. By default, those that join blocks."""
    oracles: Oracles = ()
    """Pairs of some variables and a function that minimises given costs over their block."""
    cuts: str = "auto"
    """A model for each `commodity`, for each `origin`, or one for everything: `aggregated`."""
    split_links: bool = True
    strategy: str = "soft"
    t: float = 0.0
    """The first proximal parameter. With 0 it is estimated."""
    size: int = 0
    """The most pieces for each component. With 0 there is no cap."""
    patience: int = 20
    generate: bool = True
    shortcuts: bool = True
    max_iterations: int = 10_000
    extend: Extend | None = later_option(None)
    """Gets the master, a Pyomo block, before the run."""

    name = "bundle"
    calls_blas = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("strategy", ("heuristic", "soft", "hard"))
        self._check_choice("cuts", CUTS)
        if self.size == 1:
            raise InputError("bundle: size must leave room for two pieces")

    @property
    def aggregated(self) -> bool:
        return self.cuts == "aggregated"

    @property
    def _relaxing(self) -> Relaxing:
        return Relaxing(self.cuts, self.split_links, self.dualise, self.oracles, self.shortcuts)

    @property
    def uses_shortcuts(self) -> bool:
        return self._relaxing.prices_paths or self.dualise is None

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        if program.terms.has_forcing_rows and self.dualise is None:
            return obstacle_to(fixed_charge_of, program)
        return self._relaxing.obstacle(program)

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        if program.terms.has_forcing_rows and self.dualise is None:
            return self._bound_design(program, tracker)
        dual = self._relaxing.dual(program, tracker, named=self.extend is not None)
        return ProximalBundle(resumed(dual, tracker, self.aggregated), self).run()

    def _bound_design(self, program: FlowProgram, tracker: Tracker) -> Result:
        """On one of its relaxations, with a small bundle unless a size is asked for."""
        dual: Dual
        oracle = None
        if self.shortcuts:
            design = bounds.design_of(program, tracker)
            dual = OneComponent(oracle := bounds.relaxation_of(design, tracker))
        else:
            design, dual = fixed_charge_of(program), design_dual(program, tracker)
        options = replace(self, size=self.size or 20)
        bundle = ProximalBundle(Ascent(dual, tracker), options, recovers=False)
        return bounds.follow(bundle.iterates(), design, oracle, tracker, self.max_iterations)


class ProximalBundle:
    """Maximise the model, less |u - centre| ** 2 / 2t. Move the centre if the dual rose enough."""

    def __init__(self, ascent: Ascent[Dual], options: Bundle, recovers: bool = True) -> None:
        self.ascent, self.options, self.dual = ascent, options, ascent.dual
        dual = self.dual
        components = 1 if options.aggregated else dual.components
        self.masters = Masters(dual, components, ascent.tracker, options.shortcuts, options.extend)
        self.centre = self.masters.first_centre()
        self.value, pieces = self.oracle(self.centre)
        self.model = CuttingPlanes(pieces, components)
        if (recalled := ascent.recalled) is not None:
            self.model.add(_completed(recalled, dual) if options.aggregated else recalled)
        ascent.bundle = lambda: self.model.pieces
        self.recovery = Recovery(ascent, self.model, self.pieces_at)
        self.recovers = recovers

        usual = float(np.median(dual.sizes)) if len(dual.sizes) else 1.0
        self.metric = dual.sizes / usual
        """A step is measured as metric * h, so that no row's units count."""

        # The first step should gain about a tenth of the dual's size.
        points, inside = pieces.owner != RAY, self.centre > dual.lower
        slope = dual.linear + points @ pieces.slope
        rising = np.where(inside, slope, np.maximum(slope, 0)) / self.metric
        self.gain = 0.1 * float(np.abs(pieces.at(self.centre)[points]).sum() or dual.cost_size)
        t = options.t or self.gain / float(rising @ rising or usual**2)
        self.proximity = Proximity(t, options.strategy)
        self.moves_all = not options.generate or self.masters.is_extended
        self.generated = inside | (rising > 0) | self.moves_all
        """The multipliers that the master may move. The others stay at zero."""

    def oracle(self, u: Floats) -> tuple[float, Pieces]:
        value, pieces = self.ascent.evaluate(u)
        return value, pieces.summed() if self.options.aggregated else pieces

    def pieces_at(self, u: Floats) -> Pieces:
        """For the recovery. Prices that an extension may not admit stay out of the result."""
        pieces = (self.dual if self.masters.is_extended else self.ascent).evaluate(u)[1]
        return pieces.summed() if self.options.aggregated else pieces

    def run(self) -> Result:
        ascent, tracker = self.ascent, self.ascent.tracker
        for _ in range(self.options.max_iterations):
            converged = self.iterate()
            if status := tracker.step():
                return ascent.result(status)
            if (converged and self.recovery.exhausted) or tracker.stalled(_PATIENCE):
                reason = f"the dual has converged, but no solution meets it{self.masters.caveat}"
                return ascent.result("stalled", reason)
        return ascent.result("iteration_limit")

    def iterates(self) -> Iterator[Iterate]:
        """For a bound alone: the best value after each iteration, until the dual has converged."""
        while not (self.iterate() or self.ascent.tracker.stalled(_PATIENCE)):
            yield Iterate(self.ascent.tracker.bound, self.ascent.best, np.zeros(0))

    def iterate(self) -> bool:
        """Returns whether the dual has converged."""
        dual, model, options = self.dual, self.model, self.options
        h, weights = self.propose()
        trial = np.maximum(self.centre + h, dual.lower)
        predicted = dual.constant + float(dual.linear @ trial) + model.at(trial) - self.value
        size = abs(self.value) if 0 < abs(self.value) < np.inf else self.gain
        primal = weights @ model.pieces.primal
        violation = dual.linear + weights @ model.pieces.slope
        joining = ~self.generated & (violation > 0)
        self.generated |= joining

        # Opposite rays can have any weights, so a combination with rays is left to the recovery.
        feasible = RAY not in model.pieces.owner and self.ascent.offer(primal)
        reached, pieces = self.oracle(trial)
        model.prune(weights, options.patience, options.size or None)
        model.add(pieces)
        if not feasible and self.recovers:
            self.recovery.attempt(self.centre, primal, predicted / size)
        if np.isinf(self.value):  # No centre yet: rays are closing in on the dual's domain.
            self.centre, self.value = trial, reached
            return False

        t = self.proximity.t
        step = self.metric * h
        norm = float(step @ step) / t**2
        error = max(predicted - t * norm, 0.0)
        ratio = (reached - self.value) / predicted if predicted > 0 else 0.0
        serious = ratio >= _SERIOUS
        if np.isfinite(reached):
            self.proximity.update(serious, ratio, self.error_of(pieces), norm, error, size)
            if self.masters.is_extended and t * norm < 1e-3 * predicted:
                self.proximity.t = min(self.proximity.t, t)  # The extension holds the step back.
        if serious:
            self.centre, self.value = trial, reached
            inside = trial > dual.lower + 1e-9 * np.abs(step).max() / self.metric
            self.generated = inside | (violation >= 0) | self.moves_all
        self.gain = max(predicted, 1e-9 * size)
        enough = (1e-3 if self.recovers else 0.1) * self.ascent.tracker.settings.gap * size
        return not joining.any() and self.proximity.measure(norm, error) <= enough

    def propose(self) -> Step:
        model, dual, centre = self.model, self.dual, self.centre
        # A ray may bar every point at which its multipliers are held.
        self.generated[model.pieces.slope[model.pieces.owner == RAY].indices] = True
        curvature = self.metric**2 / self.proximity.t
        bounds = (dual.lower - centre, np.where(self.generated, np.inf, 0))
        master = QuadraticMaster(
            model.pieces, model.components, centre, dual.linear, curvature, *bounds
        )
        return self.masters.solve(master, self.gain)

    def error_of(self, pieces: Pieces) -> float:
        """How far the new pieces lie above the dual at the centre."""
        height = pieces.at(self.centre)[pieces.owner != RAY].sum() + self.dual.linear @ self.centre
        return float(self.dual.constant + height - self.value)


def _completed(recalled: Pieces, dual: Dual) -> Pieces:
    """Pieces of single components as pieces of their sum: the first of each, the second, and so
    on, with a fresh piece for any component that has run out."""
    sums, fresh = [recalled.take(np.zeros(0, int))], dual.evaluate(dual.start)[1]
    for layer in layers(recalled.owner):
        others = fresh.take(~np.isin(fresh.owner, [RAY, *recalled.owner[layer]]))
        sums.append(Pieces.join([recalled.take(layer), others]).summed())
    return Pieces.join(sums)
