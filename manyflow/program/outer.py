"""The outer program: everything in a flow program but its recognised commodities.

A model's is compiled, as `Outer`. An unedited problem states it in closed form, as `Separable`,
with the same questions about structure. That special path stays because it is fast: to formulate,
compile and solve Chicago Sketch takes more than three times as long.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from manyflow.arrays import Floats, Ints, least_positive
from manyflow.costs.link_costs import LinkCosts
from manyflow.program.commodities import Commodities
from manyflow.program.flow_block import EditedCommodity, FlowBlock
from manyflow.program.goals import MAXIMISED, Circuits
from manyflow.program.obstacle import Cause, Obstacle
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.lifting import lifted
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program

if TYPE_CHECKING:
    import pyomo.environ as pyo

    from manyflow.solvers.compile import Compiled


_NOWHERE = np.zeros(0, int)
SINGLE_PATHS = Obstacle(Cause.INTEGER, "commodity", "each {} takes a single path")


class SmoothCosts(Protocol):
    """A function of each link's flow."""

    def value(self, flow: Floats) -> Floats: ...

    def marginal(self, flow: Floats) -> Floats: ...

    def curvature(self, flow: Floats) -> Floats: ...


class Investment(Protocol):
    """Capacity that may be added to each link."""

    @property
    def projected(self) -> SmoothCosts:
        """The cost of each link's flow, with the capacity that is best for it."""

    @property
    def most(self) -> Floats: ...

    def with_leader(self) -> pyo.ConcreteModel:
        """The equilibrium, under a leader who adds capacity where `most` allows any."""

    def total(self, flow: Floats, added: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Separable:
    """Minimise offset + a cost of each link's flow, within the limits of those costs."""

    costs: LinkCosts
    nonconvex_costs: Obstacle | None = None
    offset: float = 0.0
    fixed_cost: Floats | None = None
    """Of each link, if it must be opened to carry flow."""
    investment: Investment | None = None
    """With it, `costs` are those with the most capacity added."""
    bilevel: bool = False
    """Whether the flows must be the user equilibrium of the capacities."""
    is_linear: bool = False
    """False for a design with a cost of congestion, which only its model states."""
    goal: str = "cost"
    """Under one of the `GOALS`, the limits are the capacities and the costs only break ties."""
    circuits: Circuits | None = None
    """Of traffic engineering: the links whose capacity is one."""

    @property
    def sign(self) -> int:
        """-1 if the goal is maximised."""
        return -1 if self.goal in MAXIMISED else 1

    @property
    def has_forcing_rows(self) -> bool:
        """Whether a link carries flow only if it is opened."""
        return self.fixed_cost is not None

    def least_term(self, commodities: Commodities) -> float:
        """The least that the smallest pair adds to the objective on one link, if it adds any."""
        amount, limit = commodities.pairs.smallest, self.costs.limit
        if self.goal == "throughput":
            return amount
        if self.goal == "concurrent":
            return least_positive(limit) / (commodities.pairs.total or 1.0)
        if self.goal == "utilisation":
            return amount * least_positive(1 / limit[limit > 0])
        costs = self.costs.value(np.minimum(amount, limit / 2)), amount * commodities.cost.ravel()
        fixed = () if self.fixed_cost is None else self.fixed_cost
        return least_positive(np.abs(np.r_[*costs, fixed, self.offset]))

    @property
    def nonconvexity(self) -> Obstacle | None:
        if self.bilevel:
            return Obstacle(Cause.NONCONVEX, "equilibrium", "{} is not convex")
        return self.nonconvex_costs

    @property
    def integrality(self) -> Obstacle | None:
        if self.fixed_cost is None:
            return None
        return Obstacle(Cause.INTEGER, "open", "{} is an integer")

    @property
    def nonlinear_row(self) -> Obstacle | None:
        if not self.bilevel:
            return None
        return Obstacle(Cause.NONLINEAR, "equilibrium", "{} is not linear")


@dataclass(frozen=True, eq=False)
class Outer:
    """A compiled outer program, and where the flows of a block enter it."""

    compiled: Compiled
    block: FlowBlock | None = None
    """All of a program's blocks side by side, or None if it has no commodities."""

    @property
    def flow_columns(self) -> Ints:
        return _NOWHERE if self.block is None else self.block.flow_columns

    @property
    def link_rows(self) -> Ints:
        return _NOWHERE if self.block is None else self.block.link_rows

    @property
    def open_columns(self) -> Ints:
        return _NOWHERE if self.block is None else self.block.open_columns

    @property
    def unserved_columns(self) -> Ints:
        return _NOWHERE if self.block is None else self.block.unserved_columns

    @property
    def edited(self) -> Mapping[int, EditedCommodity]:
        return {} if self.block is None else self.block.edited

    @property
    def sign(self) -> int:
        return self.compiled.sign

    @property
    def has_forcing_rows(self) -> bool:
        return bool(len(self.open_columns))

    @property
    def program(self) -> Program:
        return self.compiled.program

    @property
    def has_links(self) -> bool:
        return bool(len(self.flow_columns))

    @property
    def is_linear(self) -> bool:
        return not self.program.nonlinear

    @cached_property
    def has_kinks(self) -> bool:
        return bool(lifted(self.program).kinks)

    @cached_property
    def nonconvexity(self) -> Obstacle | None:
        if not len(rows := nonconvex_rows(self.program)):
            return None
        return Obstacle(Cause.NONCONVEX, self.compiled.name_rows(rows), "{} is not convex")

    @property
    def integrality(self) -> Obstacle | None:
        if self.block is not None and self.block.commodities.take_single_paths:
            return SINGLE_PATHS
        if not len(columns := np.flatnonzero(self.program.undecided)):
            return None
        return Obstacle(Cause.INTEGER, self.compiled.name_columns(columns), "{} is an integer")

    @property
    def nonlinear_row(self) -> Obstacle | None:
        if not len(rows := np.setdiff1d(self.program.nonlinear.row, OBJECTIVE)):
            return None
        return Obstacle(Cause.NONLINEAR, self.compiled.name_rows(rows), "{} is not linear")
