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
    """Good designs soon and, given time, a proof of optimality."""

    seed: int = 0
    max_iterations: int = later_option(0)
    """The most moves, as `max_nodes` is the most nodes of the tree. With 0 there is no limit."""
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
    """A bound by the volume algorithm."""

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
    """A bound by the subgradient method."""

    rule: str = "crowder"
    project: bool = True
    """Whether a direction loses the parts that would leave the multipliers' bounds."""
    warm_start: bool = True
    """Whether the knapsack relaxation starts from shortest-path potentials, or from zero."""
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
