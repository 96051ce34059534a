"""The proximal bundle method for any `Dual`: cutting planes, proximal parameter and recovery."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from manyflow.arrays import Floats, layers
from manyflow.decomposition.lagrangian.dual import RAY, Ascent, Dual, OneComponent, Pieces
from manyflow.decomposition.lagrangian.master import QuadraticMaster, Step
from manyflow.decomposition.lagrangian.masters import Masters
from manyflow.decomposition.lagrangian.memory import resumed
from manyflow.decomposition.lagrangian.relaxation import CUTS, Oracles, Relaxing, design_dual
from manyflow.decomposition.lagrangian.restricted import Restricted
from manyflow.decomposition.limits import limited
from manyflow.decomposition.relaxations import bounds
from manyflow.decomposition.relaxations.subgradient import Iterate
from manyflow.errors import InputError
from manyflow.plugins import Extend, Method, later_option
from manyflow.program.design_rows import fixed_charge_of
from manyflow.program.obstacle import Obstacle, obstacle_to
from manyflow.program.program import FlowProgram
from manyflow.search.pool import Pool
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Request


class CuttingPlanes:
    """The bundle's model of the dual: for each component, the least of its pieces."""

    def __init__(self, pieces: Pieces, components: int) -> None:
        self._pool, self.components = Pool(pieces), components

    @property
    def pieces(self) -> Pieces:
        return self._pool.members

    def at(self, u: Floats) -> float:
        return float(self.pieces.at(u)[self.pieces.lowest(u, self.components)].sum())

    def add(self, pieces: Pieces) -> None:
        self._pool.add(pieces.take(pieces.new_beside(self.pieces)))

    def prune(self, weights: Floats, patience: int, most: int | None = None) -> None:
        """Drop idle pieces, and make room for one more within `most` for each component.

        Where pieces with weight must go, their combination takes their place. That leaves the
        master's solution as it is, which is all that convergence needs.
        """
        owner, used = self.pieces.owner, weights > 1e-7
        self._pool.age(used | (owner == RAY))
        keep = self._pool.idle <= patience
        folded = self.pieces.take(np.zeros(0, int))
        if most is not None:
            order = np.lexsort((self._pool.idle, -weights * used, owner))
            rank = np.empty(len(owner), int)
            rank[order] = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
            crowded = np.unique(owner[used & (rank >= most - 1) & (owner != RAY)])
            fold = np.isin(owner, crowded) & (rank >= most - 2)
            keep &= ~fold & ((rank < most - 1) | (owner == RAY))
            into = np.searchsorted(crowded, owner[fold])
            shares = weights[fold] / np.bincount(into, weights[fold])[into]
            folded = self.pieces.take(fold).combined(into, shares, crowded)
        self._pool.keep(keep)
        self._pool.add(folded)


_LARGE_ERROR = 3.0  # A new piece with this many times the aggregate's error was found too far out.
_REASONABLE = 0.1  # Of the target, the least gain that should be predicted for a step.


@dataclass
class Proximity:
    """The heuristics fit a parabola along the last step and take t from its top.

    Left alone they let t dwindle. A long-term strategy keeps a `target`, the relative accuracy
    now aimed at, which falls only once it has been reached. When the predicted gain is small
    beside it, the `soft` strategy forbids a decrease of t and the `hard` one forces an increase.
    """

    t: float
    strategy: str
    target: float = 1e-2
    streak: int = 0
    """Serious steps in a row or, if negative, null steps."""

    def __post_init__(self) -> None:
        self._reference = self.t

    def measure(self, squared_norm: float, error: float) -> float:
        """What could still be gained, by the aggregate piece, within a generous step."""
        return 10 * max(self._reference, self.t) * squared_norm + error

    def update(
        self, serious: bool, ratio: float, new_error: float, norm: float, error: float, size: float
    ) -> None:
        """`ratio` is the actual gain over the predicted, and `size` that of the dual.

        The aggregate piece has a squared `norm` and an `error` at the centre, as the new piece has
        a `new_error`.
        """
        while self.measure(norm, error) <= self.target * size and self.target > 1e-16:
            self.target /= 10
        wanted = _REASONABLE * self.target * size
        timid = self.strategy != "heuristic" and self.t * norm + error < wanted
        top = self.t / (2 * max(1 - ratio, 0.05))
        self.streak = max(self.streak + 1, 1) if serious else min(self.streak - 1, -1)
        if serious:
            self.t = max(top, self.t * (2 if self.streak > 3 else 1))
            self._reference = (self._reference * self.t) ** 0.5
        elif new_error > _LARGE_ERROR * error and self.streak < -2 and not timid:
            self.t, self.streak = max(top, self.t / 5), 0
        if timid and self.strategy == "hard" and norm > 0:
            self.t = max(self.t, min((wanted - error) / norm, 10 * self.t))


class Recovery:
    """The master's combination meets the dualised rows only in the limit. Near the end, a linear
    program finds one that meets them exactly, or prices that lead to the pieces that it lacks."""

    def __init__(
        self, ascent: Ascent[Dual], model: CuttingPlanes, oracle: Callable[[Floats], Pieces]
    ) -> None:
        self._ascent, self._model, self._oracle = ascent, model, oracle
        self._calls = self._non_improving = 0

    @property
    def exhausted(self) -> bool:
        return self._non_improving > 30 or not self._calls

    def attempt(self, centre: Floats, primal: Floats, predicted_gain: float) -> None:
        ascent, model, tracker = self._ascent, self._model, self._ascent.tracker
        self._calls += 1
        if self._calls % 10 == 0:
            ascent.check_feasible(centre, primal)
        if predicted_gain > 10 * tracker.settings.gap + 1e-12 and self._calls % 20:
            return
        lowest = model.pieces.lowest(centre, model.components)
        penalty = 100 * np.abs(centre * ascent.dual.sizes).max(initial=0)
        master = Restricted(ascent.dual, model.pieces.take(lowest), "highs", penalty)
        master.expect(centre > 0)
        master.add(model.pieces.take(np.delete(np.arange(len(model.pieces.owner)), lowest)))
        before = tracker.objective
        best = master.solve(limited(tracker, Request()))
        if best is not None and not ascent.offer(best.primal) and best.violated.any():
            ascent.check_feasible(best.u, best.primal)
            model.add(self._oracle(best.u))
        self._non_improving = 0 if tracker.objective < before else self._non_improving + 1


_SERIOUS = 0.1
_PATIENCE = 200


@dataclass(frozen=True, eq=False)
class Bundle(Method):
    """The proximal bundle method, on the Lagrangian dual of any convex model.

    Parameters
    ----------
    cuts : {"auto", "commodity", "origin", "aggregated"}
        A model of the shortest paths for each pair, for each origin, or one for everything.
    split_links : bool
        A model for each link's conjugate, or one for their sum.
    strategy : {"soft", "hard", "heuristic"}
        When a step's predicted gain is too small, forbid a smaller t, force a larger one, or do
        neither.
    t : float
        The first proximal parameter. With 0 it is estimated.
    size : int
        The most pieces for each model, kept by aggregation. With 0 there is no cap.
    patience : int
        A piece that has had no weight for this many iterations is dropped.
    generate : bool
        Whether a multiplier enters the master only once its row is violated.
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
    >>> mf.solve(mf.read("braess"), mf.Bundle(cuts="origin"), gap=1e-4).status
    'optimal'
    """

    dualise: object = None
    oracles: Oracles = ()
    cuts: str = "auto"
    split_links: bool = True
    strategy: str = "soft"
    t: float = 0.0
    size: int = 0
    patience: int = 20
    generate: bool = True
    shortcuts: bool = True
    max_iterations: int = 10_000
    extend: Extend | None = later_option(None)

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
