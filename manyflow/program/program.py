"""The flow program: the one form in which a method sees a problem or a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from manyflow.arrays import Floats, least_positive
from manyflow.instances.network import Network
from manyflow.program.commodities import Commodities
from manyflow.program.flow_block import FlowBlock, SideBySide
from manyflow.program.obstacle import Cause, Obstacle, Refusal, Unproved, refusal
from manyflow.program.outer import Outer, Separable
from manyflow.program.outline import Outline
from manyflow.program.reduction import Reduction, inverted
from manyflow.program.solution import Solution
from manyflow.solvers.program import Program

if TYPE_CHECKING:
    from manyflow.program.levels import Levels
    from manyflow.solvers.compile import Compiled

Form = TypeVar("Form")


@dataclass(frozen=True, eq=False)
class FlowProgram:
    """Any number of flow blocks, one outer program over their flows, and the way back.

    A shortcut needs it in some form, which a function such as `routing_of`, `coupled_of` or
    `fixed_charge_of` reduces it to. Where the structure is not there, that raises a `Refusal`.
    """

    problem: Outline | None
    """What the result is about. For a model, it is at the present values of the parameters."""
    blocks: Sequence[FlowBlock]
    reductions: tuple[Reduction, ...]
    """Those that lead here from the user's problem or model."""
    declare: Callable[..., FlowProgram]
    """Reads the Pyomo model afresh, given `shortcuts` and any options of `formulate`."""
    separable: Separable | None = None
    """The outer program of an unedited problem, as `compiled` is that of a model."""
    compiled: Compiled | None = None
    unproved: Unproved | None = None
    """A limit in the model's formulation that its edits may have outgrown."""
    source: FlowProgram | None = None
    """If the blocks were found in a program's rows, that program. The last reduction is from it."""
    whole: FlowProgram | None = None
    """With such blocks' own variables and rows, for a modular design."""
    leader: Levels | None = None
    """If the model has one, the rest of this program is its follower at some decision."""
    is_unedited: bool = False
    """True if it is known to be that of a problem's model, just as that was formulated."""

    @cached_property
    def block(self) -> FlowBlock | None:
        """The blocks side by side, or None if there is no network to price paths on."""
        return SideBySide(self.blocks).block() if self.blocks else None

    @property
    def commodities(self) -> Commodities | None:
        return None if self.block is None else self.block.commodities

    @property
    def network(self) -> Network | None:
        return None if self.commodities is None else self.commodities.network

    def require_commodities(self) -> Commodities:
        """Those of all blocks. Raises a `Refusal` if there are none."""
        if self.commodities is None:
            raise refusal(Cause.STRUCTURE, "commodity", "the model has no {} from mf.formulate")
        return self.commodities

    @cached_property
    def outer(self) -> Outer:
        """The outer program as matrices, over the variables of the Pyomo model."""
        return self._twin.outer if self.compiled is None else Outer(self.compiled, self.block)

    @property
    def terms(self) -> Separable | Outer:
        """The outer program in whichever form is at hand, for questions about its structure."""
        return self.separable or self.outer

    @property
    def sign(self) -> int:
        """-1 for a maximised model: a flow program always minimises."""
        return (self.leader or self.terms).sign

    def load(self, solution: Solution) -> Solution:
        """A solution in the user's terms. A model's variables are set to it."""
        program, solution = self.as_written(solution)
        return inverted(program.reductions, solution)

    def as_written(self, solution: Solution) -> tuple[FlowProgram, Solution]:
        """The program with the user's own rows, and a solution in its terms."""
        if self.source is None:
            return self, solution
        return self.source, self.reductions[-1].invert(solution)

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

    @property
    def has_single_paths(self) -> bool:
        return self.commodities is not None and self.commodities.take_single_paths

    def declared(self, shortcuts: bool = True, **form: str | None) -> FlowProgram:
        """The program of the Pyomo model. Without `shortcuts`, its outer program is all of it."""
        if self.compiled is None:
            return self._twin if shortcuts and not form else self.declare(shortcuts, **form)
        if self.source is not None and not shortcuts:
            return self.source
        return self if shortcuts or not self.has_shortcuts else self.declare(False)

    def assumed_convex(self) -> FlowProgram:
        """With the user's word in place of a proof."""
        program = self
        if self.separable is not None:
            program = replace(self, separable=replace(self.separable, nonconvex_costs=None))
        return program.changed(lambda compiled: replace(compiled.program, assumed_convex=True))

    def changed(self, change: Callable[[Compiled], Program]) -> FlowProgram:
        """With a change to the matrices that keeps their columns, however the model is read."""

        def declare(shortcuts: bool, **form: str | None) -> FlowProgram:
            return self.declare(shortcuts, **form).changed(change)

        compiled = self.compiled and replace(self.compiled, program=change(self.compiled))
        source, whole = (own and own.changed(change) for own in (self.source, self.whole))
        return replace(
            self, compiled=compiled, declare=declare, source=source, whole=whole, is_unedited=False
        )

    @cached_property
    def _twin(self) -> FlowProgram:
        return self.declare(True)


def once_per_program(reduce: Callable[[FlowProgram], Form]) -> Callable[[FlowProgram], Form]:
    """Decorates a reduction to some form, so that a program keeps the form or the refusal."""

    @wraps(reduce)
    def remembered(program: FlowProgram) -> Form:
        known = vars(program).setdefault("_forms", {})
        if reduce not in known:
            try:
                known[reduce] = reduce(program)
            except Refusal as refused:
                known[reduce] = refused.obstacle
        if isinstance(known[reduce], Obstacle):
            raise Refusal(known[reduce])
        return known[reduce]

    return remembered
