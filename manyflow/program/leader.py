"""The leader's block, and the Params that stand for expressions in its variables."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping

import pyomo.environ as pyo
from pyomo.core.base import BlockData, VarData
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.param import IndexedParam, ParamData
from pyomo.core.expr.numvalue import NumericValue, is_potentially_variable
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from manyflow.errors import InputError
from manyflow.program.deferred import unlisted


class Leader(ScalarBlock):
    """A block whose variables, rows and objective are a planner's.

    The rest of the model is the travellers' equilibrium, given those variables. They may be in its
    link costs and its rows, and any Param of a formulated model may be set to an expression in
    them. `solve` then optimises the leader's objective, with the rest in equilibrium.

    Parameters
    ----------
    rule : function, optional
        Fills the block, as for any of Pyomo's.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> model = mf.formulate(mf.read("braess"))
    >>> model.leader = mf.Leader()
    >>> model.leader.toll = pyo.Var(bounds=(0, 20))
    >>> model.link_cost[3] += model.leader.toll * model.flow[3]
    >>> model.leader.time = pyo.Objective(expr=mf.total_time(model))
    >>> round(mf.solve(model).objective)
    498
    """

    def __init__(self, rule: Callable[[Leader], object] | None = None) -> None:
        super().__init__(rule=rule)


def leader_of(model: BlockData) -> Leader | None:
    """The model's active leader, if it has one."""
    with unlisted():
        found = [b for b in model.component_objects(pyo.Block, True) if isinstance(b, Leader)]
    if len(found) > 1:
        raise InputError(f"a model has one leader, not both {found[0].name} and {found[1].name}")
    return found[0] if found else None


def is_decision(variable: VarData) -> bool:
    """Whether a variable was declared in a leader's block."""
    block = variable.parent_block()
    while block is not None and not isinstance(block, Leader):
        block = block.parent_block()
    return block is not None


def has_decisions(expression: object) -> bool:
    if not is_potentially_variable(expression):
        return False
    with unlisted():
        return any(map(is_decision, identify_variables(expression)))


def substituted(expression: NumericValue, parts: Mapping[int, object]) -> NumericValue:
    """With some Params or variables, given by their `id`, replaced."""
    return replace_expressions(expression, dict(parts)) if parts else expression


class TieableParam(IndexedParam):
    """A member that is set to an expression in a leader's variables is tied to that expression.

    It keeps its number until a solve gives it that of the decision. Another number unties it.
    """

    def __init__(self, *index: object, **options: object) -> None:
        super().__init__(*index, **options)
        self.ties: dict[Hashable, NumericValue] = {}

    def _setitem_impl(self, index: Hashable, member: ParamData, value: object) -> ParamData:
        if has_decisions(value):
            before = self.ties.get(index, member.value)
            self.ties[index] = substituted(value, {id(member): before})
            return member
        self.ties.pop(index, None)
        return super()._setitem_impl(index, member, value)
