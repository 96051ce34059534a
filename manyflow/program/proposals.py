"""A user's own solution, in any of its usual forms, as values for some variables of a model."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from manyflow.errors import InputError
from manyflow.program.declaration import Declaration
from manyflow.program.declared_parts import declared_variables
from manyflow.program.deferred import unlisted
from manyflow.solvers.compile import Compiled
from manyflow.solvers.program import Program

Values = list[tuple[VarData, float]]
_FORMS = (
    "give 0 or 1 for each link, a table such as result.links or result.modules, or a mapping from "
    "variables or their names to values"
)


def values_in(given: Any, model: BlockData, source: str) -> Values:
    """The values that a proposal names. The model itself stands for those that it holds.

    `source` says in an error where the proposal came from.
    """
    if given is model:
        with unlisted():
            variables = list(model.component_data_objects(pyo.Var))
        return [
            (v, v.value)
            for v in variables
            if v.value is not None and not _is_fractional(v, v.value)
        ]
    try:
        values = [(variable, float(value)) for variable, value in _pairs(given, model)]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source} is no solution ({error!s:.100}); {_FORMS}") from None
    for variable, value in values:
        if not np.isfinite(value) or _is_fractional(variable, value):
            raise InputError(
                f"{source} gives {variable.name} the value {value:g}, which it cannot take"
            )
    return values


def _is_fractional(variable: VarData, value: float) -> bool:
    return variable.is_integer() and abs(value - round(value)) > 1e-6


def _pairs(given: Any, model: BlockData) -> Iterator[tuple[VarData, Any]]:
    if isinstance(given, pd.DataFrame):
        yield from _of_table(given, model)
        return
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"it is {given!r:.40}")
    items = list(given.items() if isinstance(given, Mapping) else given)
    if not items or not all(isinstance(item, tuple) and _names_variable(item[0]) for item in items):
        yield from _members(
            _design_variables(model, "open"), given if isinstance(given, Mapping) else items
        )
        return
    for key, value in items:
        variable = model.find_component(key) if isinstance(key, str) else key
        if getattr(variable, "ctype", None) is not pyo.Var or variable.model() is not model.model():
            raise ValueError(f"the model has no variable {key}")
        yield from (
            _members(dict(variable.items()), value)
            if variable.is_indexed()
            else [(variable, value)]
        )


def _names_variable(key: object) -> bool:
    return isinstance(key, str) or hasattr(key, "ctype")


def _members(variables: Mapping[Any, VarData], values: Any) -> Iterator[tuple[VarData, Any]]:
    """From values by index, or a value for each in order."""
    if isinstance(values, Mapping):
        for index, value in values.items():
            if index not in variables:
                raise ValueError(f"there is no index {index!r}")
            yield variables[index], value
    elif len(values) != len(variables):
        raise ValueError(f"it has {len(values):,} values for {len(variables):,} variables")
    else:
        yield from zip(variables.values(), values, strict=True)


def _of_table(table: pd.DataFrame, model: BlockData) -> Iterator[tuple[VarData, Any]]:
    """A link or a module that has no row is not built."""
    links = table["link"] if "link" in table else range(len(table))
    if "open" in table:
        variables, given = _design_variables(model, "open"), zip(links, table["open"], strict=True)
    elif {"module", "count"} <= set(table):
        offers = zip(links, table["module"], strict=True)
        variables, given = (
            _design_variables(model, "modules"),
            zip(offers, table["count"], strict=True),
        )
    else:
        raise ValueError("it has no column `open`, nor `module` and `count`")
    return _members(variables, dict.fromkeys(variables, 0) | dict(given))


def _design_variables(model: BlockData, name: str) -> Mapping[Any, VarData]:
    found = [
        own
        for block, _ in Declaration.within(model).values()
        if (own := declared_variables(block, name))
    ]
    if len(found) != 1:
        raise ValueError(f"the model has {len(found) or 'no'} variables called {name}")
    return found[0]


def held_at(values: Values, compiled: Compiled) -> Program:
    """The program with its integers held at these values or, if it has none, every variable."""
    program, columns = compiled.program, compiled.columns_of(variable for variable, _ in values)
    is_held = (columns >= 0) & (program.integer[columns] | ~program.integer.any())
    columns, numbers = columns[is_held], np.array([value for _, value in values])[is_held]
    numbers = np.where(program.integer[columns], np.round(numbers), numbers)
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[columns], upper[columns] = (
        np.maximum(lower[columns], numbers),
        np.minimum(upper[columns], numbers),
    )
    return replace(program, lower=lower, upper=upper)
