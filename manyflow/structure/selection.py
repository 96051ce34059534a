"""The variables and constraints that the user names, and those that couple a model's blocks."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from manyflow.arrays import Ints
from manyflow.errors import InputError
from manyflow.structure.reading import Reading


def _components(given: Any, model: Any, option: str) -> Iterator[Any]:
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


def variables_in(given: Any, model: Any, option: str) -> Iterator[Any]:
    """A block stands for all of its variables."""
    for component in _components(given, model, option):
        members = component.values() if component.is_indexed() else [component]
        if component.ctype is pyo.Var:
            yield from members
        elif component.ctype is pyo.Block:
            yield from (v for block in members for v in block.component_data_objects(pyo.Var))
        else:
            raise InputError(f"{option}: {component.name} is not a variable")


def rows_in(given: Any, reading: Reading, option: str) -> Ints:
    """The rows of the active constraints. Naming `total_flow` does not cause it to be built."""
    compiled, rows = reading.compiled, [np.zeros(0, int)]
    for component in _components(given, compiled.block, option):
        if component.ctype is not pyo.Constraint:
            raise InputError(f"{option}: {component.name} is not a constraint")
        if reading.has_links and component is compiled.block.total_flow:
            rows.append(reading.link_rows)
        else:
            rows.append(
                compiled.rows_of(component.values() if component.is_indexed() else [component])
            )
    found = np.concatenate(rows)
    return found[found >= 0]


def coupling_rows(reading: Reading) -> Ints:
    """The rows whose variables lie in several Pyomo blocks, and those on a network's link flows."""
    compiled, entries = reading.compiled, reading.compiled.program.matrix.tocoo()
    owner = np.array(
        [id(variable.parent_block()) for variable in compiled.variables], dtype=np.int64
    )
    first = np.zeros(entries.shape[0], np.int64)
    first[entries.row] = owner[entries.col]
    couples = owner[entries.col] != first[entries.row]
    if reading.has_links:
        couples |= np.isin(entries.col, reading.flow_columns)
    return np.unique(entries.row[couples])
