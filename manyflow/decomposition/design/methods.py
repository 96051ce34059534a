"""The methods for design, and their options."""

import math
from dataclasses import dataclass

from manyflow.decomposition.design.search import FixedChargeSearch, Limits
from manyflow.decomposition.relaxations import bounds
from manyflow.decomposition.relaxations.subgradient import subgradient, volume
from manyflow.plugins import Extend, Method, later_option
from manyflow.program.design_rows import fixed_charge_of
from manyflow.program.obstacle import Obstacle, obstacle_to
from manyflow.program.program import FlowProgram
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker


@dataclass(frozen=True)
class _ForDesign(Method):
    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        return obstacle_to(fixed_charge_of, program)


@dataclass(frozen=True)
class DesignSearch(_ForDesign):
    """Fixed-charge design: good designs soon and, given time, a proof of optimality.

    It branches on the knapsack relaxation, beside dives, annealing and sub-MIPs, under any linear
    rows and added variables. On one thread, a run with either limit repeats itself.

    Parameters
    ----------
    seed : int
        Of the heuristics' random numbers.
    max_iterations, max_nodes : int
        The most moves, and the most nodes of the tree. With 0 there is no limit.
    extend : function, optional
        Gets the outer program, a Pyomo block, once before the run. What it adds is part of the
        problem.
    separators, heuristics : functions, optional
        Your own cuts and solutions: see `Method`.

    Examples
    --------
    >>> mf.solve(mf.read("design:5,12,4"), mf.DesignSearch(seed=1), gap=1e-4).status
    'optimal'
    """

    seed: int = 0
    max_iterations: int = later_option(0)
    max_nodes: int = later_option(0)
    extend: Extend | None = later_option(None)

    name = "design-search"
    extends_outer_program = True
    calls_blas = True

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        design = bounds.design_of(program, tracker)
        limits = Limits(self.max_iterations or math.inf, self.max_nodes or math.inf)
        return FixedChargeSearch(design, tracker, self.seed, limits).run()


@dataclass(frozen=True)
class Volume(_ForDesign):
    """A bound on a fixed-charge design by the volume algorithm of Barahona and Anbil.

    Parameters
    ----------
    max_iterations : int
        The most iterations.
    separators, heuristics : functions, optional
        Your own cuts and solutions: see `Method`.

    Examples
    --------
    >>> mf.bound(mf.read("design:5,12,4"), mf.Volume()).lower_bound > 0
    True
    """

    max_iterations: int = 20_000

    name = "volume"

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        design = bounds.design_of(program, tracker)
        oracle = bounds.relaxation_of(design, tracker)
        return bounds.follow(
            volume(oracle, oracle.start), oracle.design, oracle, tracker, self.max_iterations
        )


@dataclass(frozen=True)
class Subgradient(_ForDesign):
    """A bound on a fixed-charge design by the deflected subgradient method.

    Parameters
    ----------
    rule : {"crowder", "plain", "camerini", "modified-camerini"}
        How much of the last direction is added to the subgradient.
    project : bool
        Whether a direction loses the parts that would leave the multipliers' bounds.
    warm_start : bool
        Whether the knapsack relaxation starts from shortest-path potentials, or from zero.
    factor : float
        The first factor on Polyak's step.
    max_iterations : int
        The most iterations.
    separators, heuristics : functions, optional
        Your own cuts and solutions: see `Method`.

    Examples
    --------
    >>> mf.bound(mf.read("design:5,12,4"), mf.Subgradient("camerini")).lower_bound > 0
    True
    """

    rule: str = "crowder"
    project: bool = True
    warm_start: bool = True
    factor: float = 0.3
    max_iterations: int = 20_000

    name = "subgradient"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("rule", ("plain", "crowder", "camerini", "modified-camerini"))

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        design = bounds.design_of(program, tracker)
        oracle = bounds.relaxation_of(design, tracker)
        if not self.warm_start:
            oracle.start = 0 * oracle.start
        iterates = subgradient(oracle, self.rule, self.project, self.factor)
        return bounds.follow(iterates, oracle.design, oracle, tracker, self.max_iterations)


@dataclass(frozen=True)
class Lp(_ForDesign):
    """The exact bound of the strong linear program or, with that relaxation, of the weak one."""

    name = "lp"

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        design = bounds.design_of(program, tracker)
        tracker.decline_start()
        return bounds.linear_program(design, tracker)
