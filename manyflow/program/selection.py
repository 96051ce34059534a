"""The variables and constraints that the user names, and those that couple a model's blocks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from manyflow.arrays import Ints
from manyflow.errors import InputError
from manyflow.program.outer import Outer

if TYPE_CHECKING:
    import pyomo.environ as pyo
    from pyomo.core.base.component import ComponentBase


def _components(given: Any, model: pyo.Block, option: str) -> Iterator[ComponentBase]:
    """From a component or its name, or any nesting of lists of them."""
    if isinstance(given, str):
        if (found := model.find_component(given)) is None:
            raise InputError(f"{option}: the model has no component {given!r}")
        yield found
    elif not hasattr(given, "ctype"):
        if not isinstance(given, Iterable):
            raise InputError(f"{option} takes components or their names, not {given!r}")
        for item in given:
            yield from _components(item, model, option)
    elif given.model() is not model.model():
        raise InputError(f"{option}: {given.name} belongs to another model")
    else:
        yield given


def _members(component: ComponentBase) -> Iterable[ComponentBase]:
    return component.values() if component.is_indexed() else [component]


def variables_in(given: object, model: pyo.Block, option: str) -> Iterator[ComponentBase]:
    """A block stands for all of its variables."""
    from pyomo.environ import Block, Var

    for component in _components(given, model, option):
        members = _members(component)
        if component.ctype is Var:
            yield from members
        elif component.ctype is Block:
            yield from (v for block in members for v in block.component_data_objects(Var))
        else:
            raise InputError(f"{option}: {component.name} is not a variable")


def rows_in(given: object, outer: Outer, option: str) -> Ints:
    """The rows of the active constraints."""
    from pyomo.environ import Constraint

    compiled, rows = outer.compiled, [np.zeros(0, int)]
    for component in _components(given, compiled.block, option):
        if component.ctype is not Constraint:
            raise InputError(f"{option}: {component.name} is not a constraint")
        rows.append(compiled.rows_of(_members(component)))
    found = np.concatenate(rows)
    return found[found >= 0]


def coupling_rows(outer: Outer) -> Ints:
    """The rows whose variables lie in several Pyomo blocks, and those on a network's link flows."""
    compiled, entries = outer.compiled, outer.compiled.program.matrix.tocoo()
    owner = np.array(
        [id(variable.parent_block()) for variable in compiled.variables], dtype=np.int64
    )
    first = np.zeros(entries.shape[0], np.int64)
    first[entries.row] = owner[entries.col]
    couples = owner[entries.col] != first[entries.row]
    if outer.has_links:
        couples |= np.isin(entries.col, outer.flow_columns)
    return np.unique(entries.row[couples])
