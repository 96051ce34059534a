"""The components that a block was declared with, and its mutable Params in bulk.

Rows go on using the members of a deleted Param or Var. Pyomo can neither name nor clone a member
once its component has been freed, so they are all kept.

This is the one place that knows how a Param keeps its members.
"""

import math
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
from pyomo.core.base import BlockData, Var, VarData
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import IndexedParam, ParamData
from pyomo.core.expr.numeric_expr import NPV_MinExpression
from pyomo.core.expr.numvalue import NumericValue

from manyflow.arrays import Floats
from manyflow.program.leader import TieableParam


def remember_parts(block: BlockData) -> list[Component]:
    """Clearing the block makes it forget them, so the caller must keep them too."""
    block._declared_parts = dict(block.component_map().items())
    return list(block._declared_parts.values())


def declared_part(block: BlockData | None, path: str) -> Component | None:
    """By a name such as `parameters.demand`."""
    part = block
    for name in path.split("."):
        if part is not None:
            declared = getattr(part, "_declared_parts", None)
            part = part.component(name) if declared is None else declared.get(name)
    return part


def remember_variables(block: BlockData) -> None:
    variables = block.component_map(Var).items()
    block._declared_variables = {name: dict(variable.items()) for name, variable in variables}


def declared_variables(block: BlockData, name: str) -> dict[int, VarData]:
    """The members that a Var had when the model was formulated."""
    return getattr(block, "_declared_variables", {}).get(name, {})


class DeclaredRow(NamedTuple):
    """A row with the expression that it was declared with."""

    row: ConstraintData
    expression: object

    @classmethod
    def of(cls, row: ConstraintData) -> "DeclaredRow":
        return cls(row, row.expr)

    @property
    def is_edited(self) -> bool:
        """Whether it has been rewritten, switched off or deleted."""
        row = self.row
        is_gone = row.parent_component() is None or row.parent_block() is None
        return is_gone or not row.active or row.expr is not self.expression


def mutable(index: Iterable[Hashable], values: Floats) -> IndexedParam:
    """With a value for each index, in order."""
    parameter = TieableParam(index, mutable=True)
    parameter.construct()
    for key, value in zip(index, values.tolist(), strict=True):
        member = parameter._data[key] = ParamData(parameter)
        member._index, member._value = key, value
    return parameter


def set_number(member: ParamData, number: float) -> None:
    """Without untying it."""
    member._value = number


def members_of(parameter: IndexedParam) -> list[ParamData]:
    return list(parameter._data.values())


def numbers_in(members: Iterable[ParamData]) -> Floats:
    return np.array([member._value for member in members], float)


def numbers_at(parameter: IndexedParam, index: Iterable[Hashable], otherwise: Floats) -> Floats:
    """A member that has been deleted gives the other value."""
    members, entries = parameter._data, zip(index, otherwise.tolist(), strict=True)
    return np.array([members[i]._value if i in members else other for i, other in entries], float)


def least(limits: Iterable[NumericValue | float]) -> NumericValue | float:
    """The smallest of some numbers and Params, which follows any change to the Params."""
    finite = [limit for limit in limits if not (isinstance(limit, float) and limit == math.inf)]
    if len(finite) > 1:
        return NPV_MinExpression(tuple(finite))
    return finite[0] if finite else math.inf
