"""The components that a block was declared with, whatever has been deleted or replaced since.

Rows go on using the members of a deleted Param or Var. Pyomo can neither name nor clone a member
once its component has been freed, so they are all kept.
"""

from typing import NamedTuple

from pyomo.core.base import BlockData, Var, VarData
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import ConstraintData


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
