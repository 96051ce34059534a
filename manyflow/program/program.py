"""The flow program: the one form in which a method sees a problem or a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from manyflow.arrays import Floats, least_positive
from manyflow.instances.network import Network
from manyflow.program.commodities import Commodities
from manyflow.program.compiled_costs import link_costs
from manyflow.program.coupled import Coupled, coupled_of
from manyflow.program.design_rows import fixed_charge_of
from manyflow.program.fixed_charge import FixedCharge
from manyflow.program.goals import MAXIMISED
from manyflow.program.layers import routing_over
from manyflow.program.monotone import obstacle_to_pricing
from manyflow.program.obstacle import Cause, Obstacle, Unproved, attempted
from manyflow.program.outer import Outer, Separable
from manyflow.program.outer_routing import routing_of
from manyflow.program.outline import Outline
from manyflow.program.routing import Routing
from manyflow.program.solution import Load

_NO_COMMODITIES = Obstacle(Cause.STRUCTURE, "commodity", "the model has no {} from mf.formulate")


@dataclass(frozen=True, eq=False)
class FlowProgram:
    """Commodities on a network, an outer program over their total flows, and the way back.

    `routing`, `coupled` and `fixed_charge` are the same program in the form that a shortcut needs,
    or else what stands in the way of that.
    """

    problem: Outline | None
    """What the result is about. For a model, it is at the present values of the parameters."""
    commodities: Commodities | None
    """None if there is no network to price paths on."""
    load: Load
    """From a solution to the user's problem or model."""
    declare: Callable[..., FlowProgram]
    """Reads the Pyomo model afresh, given `shortcuts` and any options of `formulate`."""
    separable: Separable | None = None
    """The outer program of an unedited problem, as `compiled` is that of a model."""
    compiled: Outer | None = None
    unproved: Unproved | None = None
    """A limit in the model's formulation that its edits may have outgrown."""

    @property
    def network(self) -> Network | None:
        return None if self.commodities is None else self.commodities.network

    @property
    def outer(self) -> Outer:
        """As matrices, over the variables of the Pyomo model."""
        return self.compiled or self._twin.outer

    @property
    def terms(self) -> Separable | Outer:
        """The outer program in whichever form is at hand."""
        return self.separable or self.outer

    @property
    def sign(self) -> int:
        """-1 for a maximised model: a flow program always minimises."""
        if self.compiled is not None:
            return self.compiled.compiled.sign
        return -1 if self.goal in MAXIMISED else 1

    @property
    def goal(self) -> str:
        """That of an unedited problem of traffic engineering, or else `cost`."""
        return "cost" if self.separable is None else self.separable.goal

    @property
    def objective_size(self) -> float:
        """Roughly how small the objective's terms can be without being zero, or else 1.

        Only an objective far below this counts as zero, where a relative gap means nothing.
        """
        if self.separable is not None:
            assert self.commodities is not None
            return self.separable.least_term(self.commodities)
        program = self.outer.program
        points = [program.interior(), np.clip(1.0, program.lower, program.upper)]
        sizes = [np.abs(program.cost * self.column_sizes(smallest=True))]
        for x in points:
            terms = np.abs(np.r_[program.offset, program.cost * x, program.nonlinear.terms(x)])
            sizes.append(terms[np.isfinite(terms)].sum(keepdims=True))
        return least_positive(np.concatenate(sizes))

    def column_sizes(self, smallest: bool = False) -> Floats:
        """The usual size of each column of the outer program.

        Commodities that were set aside count as a mean demand on each link, or the `smallest` one.
        """
        outer, commodities = self.outer, self.commodities
        matrices = outer.program
        if commodities is not None and self.has_shortcuts and commodities.pairs.amount.any():
            lower, upper = matrices.row_lower.copy(), matrices.row_upper.copy()
            rows, pairs = outer.link_rows[outer.link_rows >= 0], commodities.pairs
            lower[rows] = upper[rows] = pairs.smallest if smallest else pairs.amount.mean()
            matrices = replace(matrices, row_lower=lower, row_upper=upper)
        return np.where(matrices.integer, 1.0, matrices.column_scale)

    @property
    def has_shortcuts(self) -> bool:
        return self.commodities is not None and self.commodities.any_recognised

    def declared(self, shortcuts: bool = True, **form: str | None) -> FlowProgram:
        """The program of the Pyomo model. Without `shortcuts`, its outer program is all of it."""
        if self.compiled is None:
            return self._twin if shortcuts and not form else self.declare(shortcuts, **form)
        return self if shortcuts or not self.has_shortcuts else self.declare(False)

    def assumed_convex(self) -> FlowProgram:
        """With the user's word in place of a proof."""
        separable, outer, declare = self.separable, self.compiled, self.declare
        if separable is not None:
            separable = replace(separable, nonconvex_costs=None)
        if outer is not None:
            program = replace(outer.program, assumed_convex=True)
            outer = replace(outer, compiled=replace(outer.compiled, program=program))

        def declare_assumed(shortcuts: bool, **form: str | None) -> FlowProgram:
            return declare(shortcuts, **form).assumed_convex()

        return replace(self, separable=separable, compiled=outer, declare=declare_assumed)

    @cached_property
    def _twin(self) -> FlowProgram:
        return self.declare(True)

    @cached_property
    def routing(self) -> Routing | Obstacle:
        """Convex link costs, and linear rows on the link flows."""
        commodities, separable = self.commodities, self.separable
        if commodities is None:
            return _NO_COMMODITIES
        if separable is None:
            return attempted(lambda: routing_of(commodities, self.outer))
        if separable.investment is not None:
            return Obstacle(Cause.STRUCTURE, "added", "{} is not a link flow")
        if separable.goal != "cost":
            return Obstacle(
                Cause.STRUCTURE, "cost", f"{{}}, the {separable.goal}, is no link's cost"
            )
        return separable.integrality or separable.nonconvexity or self.capacitated

    @cached_property
    def capacitated(self) -> Routing:
        """An unedited problem's commodities, under the costs and limits of its links."""
        commodities, separable = self.commodities, self.separable
        assert commodities is not None and separable is not None
        routing = routing_over(commodities, separable.costs, separable.offset)
        return routing if separable.circuits is None else separable.circuits.limiting(routing)

    @cached_property
    def coupled(self) -> Coupled | Obstacle:
        """Any convex outer program, with or without integers, over paths."""
        commodities = self.commodities
        if commodities is None:
            return _NO_COMMODITIES
        return attempted(lambda: coupled_of(commodities, self.outer))

    @property
    def is_design(self) -> bool:
        """Whether links must be opened before they carry flow."""
        if self.compiled is not None:
            return bool(len(self.compiled.open_columns))
        return self.separable is not None and self.separable.fixed_cost is not None

    @property
    def is_modular(self) -> bool:
        """Whether capacity is bought in modules."""
        return self.problem is not None and self.problem.catalogue is not None

    @cached_property
    def fixed_charge(self) -> FixedCharge | Obstacle:
        """Linear design, with further rows on `open` alone."""
        commodities, separable = self.commodities, self.separable
        if commodities is None or not self.is_design:
            return Obstacle(Cause.STRUCTURE, "open", "the model is not a design, with links to {}")
        if separable is None or separable.fixed_cost is None:
            return attempted(lambda: fixed_charge_of(commodities, self.outer))
        if not separable.is_linear:
            return Obstacle(
                Cause.NONLINEAR, "link_cost", "{}, the cost of congestion, is not linear"
            )
        return FixedCharge.of(commodities, separable.costs.limit, separable.fixed_cost)

    @cached_property
    def priced(self) -> Routing:
        """The recognised commodities alone, under the objective's terms in single link flows."""
        assert self.commodities is not None
        return routing_over(
            self.commodities, link_costs(self.outer.program, self.outer.flow_columns)
        )

    @cached_property
    def obstacle_to_pricing(self) -> Obstacle | None:
        """Why a master needs the commodities' own variables in place of paths, if it does."""
        program = self.declared()
        return obstacle_to_pricing(program.commodities, program.outer)
