"""Mutable Params in bulk. Through the checks of Pyomo, a demand would take most of a solve.

This is the one place that knows how a Param keeps its members.
"""

import math
from collections.abc import Hashable, Iterable

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.param import IndexedParam, ParamData
from pyomo.core.expr.numeric_expr import NPV_MinExpression
from pyomo.core.expr.numvalue import NumericValue

from manyflow.arrays import Floats


def mutable(index: Iterable[Hashable], values: Floats) -> IndexedParam:
    """With a value for each index, in order."""
    parameter = pyo.Param(index, mutable=True)
    parameter.construct()
    for key, value in zip(index, values.tolist(), strict=True):
        member = parameter._data[key] = ParamData(parameter)
        member._index, member._value = key, value
    return parameter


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
