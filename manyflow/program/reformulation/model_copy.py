"""A copy of the user's model, and the way back from what was compiled of it."""

from __future__ import annotations

from dataclasses import replace

import pyomo.environ as pyo
from pyomo.core.base import BlockData, ConstraintData
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.base.component import ComponentData
from pyomo.gdp import Disjunct

from manyflow.program.declaration import Declaration
from manyflow.program.deferred import unlisted
from manyflow.solvers.compile import Compiled


class ModelCopy:
    """`model` may be changed at will. A commodity that was not built stays so in both."""

    def __init__(self, original: BlockData) -> None:
        self._original = original
        copies: dict = {}
        with unlisted():
            self.model = original.clone(copies)
            members = _members(original)
        self._own: dict[int, ComponentData] = {}
        self._copies: list[ComponentData] = []  # While they live, their ids are theirs.
        self._added: dict[int, tuple[ComponentData, ComponentData]] = {}
        for member in members:
            self._pair(copies.get(id(member), member), member)
        self.booleans: list[BooleanVarData] = [
            member for member in self._copies if isinstance(member, BooleanVarData)
        ]

    def _pair(self, copy: ComponentData, own: ComponentData) -> None:
        self._copies.append(copy)
        self._own[id(copy)] = own

    def note_added(self, part: ComponentData, cause: ComponentData) -> None:
        """A new row or variable of the copy is there to state `cause`."""
        self._added[id(part)] = part, cause

    def in_own_terms(self, compiled: Compiled) -> Compiled:
        """With the user's variables and constraints in place of their copies."""
        self._pair_commodities()
        return replace(
            compiled,
            block=self._original,
            variables=[self._own.get(id(part), part) for part in compiled.variables],
            constraints=[self._own.get(id(part), part) for part in compiled.constraints],
            objective=self._own.get(id(compiled.objective), compiled.objective),
            source=self,
        )

    def _pair_commodities(self) -> None:
        """Those that the copy had to build are built in the original too, to take their values."""
        for block in [member for member in self._copies if isinstance(member, BlockData)]:
            copied, own = Declaration.of(block), Declaration.of(self._own[id(block)])
            if copied is None or own is None:
                continue
            for family, own_family in zip(copied.families, own.families, strict=True):
                for commodity, built in family.built.items():
                    twins = own_family.require(commodity).members()
                    for member, twin in zip(built.members(), twins, strict=True):
                        self._pair(member, twin)

    def _cause(self, part: ComponentData) -> ComponentData:
        while id(part) in self._added:
            part = self._added[id(part)][1]
        return part

    def origin(self, row: ConstraintData) -> ConstraintData | None:
        cause = self._cause(row)
        if not isinstance(cause, ConstraintData):
            return None
        if id(cause) in self._own:
            return self._own[id(cause)]
        return None if cause.model() is self.model else cause

    def name(self, part: ComponentData) -> str:
        cause = self._cause(part)
        return self._own.get(id(cause), cause).name

    def load_booleans(self) -> None:
        for boolean in self.booleans:
            binary = boolean.get_associated_binary()
            value = None if binary is None else self._own.get(id(binary), binary).value
            if value is not None and not boolean.fixed:
                self._own[id(boolean)].set_value(bool(round(value)))


def _members(model: BlockData) -> list[ComponentData]:
    """The parts that a solution is about, with those that only a declaration still holds."""
    inside = (pyo.Block, Disjunct)
    kinds = (pyo.Var, pyo.BooleanVar, pyo.Constraint, pyo.Objective)
    blocks = list(model.block_data_objects(descend_into=inside))
    members = [*blocks, *model.component_data_objects(kinds, descend_into=inside)]
    for block in blocks:
        if (declaration := Declaration.of(block)) is not None:
            members += [*declaration.flow, *declaration.open, *declaration.link_rows]
    return members
