"""Refuses an option of the wrong type, where Python would read 4 as true, or true as 1."""

import inspect
import math
from collections.abc import Callable, Iterable
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from manyflow.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")


def typed_options(function: Callable[P, T]) -> Callable[P, T]:
    """Check each argument that is annotated as a switch, a number or a text."""
    signature = inspect.signature(function)

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        given = signature.bind(*arguments, **keywords)
        for name, value in given.arguments.items():
            given.arguments[name] = typed(name, value, signature.parameters[name].annotation)
        return function(*given.args, **given.kwargs)

    return checked


def typed(name: str, value: Any, annotation: object) -> Any:
    """The value of an option as its annotation has it. Whether it may be None is for the caller."""
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    kind = text.removesuffix(" | None")
    if value is None:
        return None
    if kind == "bool":
        return _switch(name, value)
    if kind in ("int", "float"):
        return _number(name, value, is_whole=kind == "int")
    if kind == "str" and not isinstance(value, str):
        raise InputError(f"{name} must be a text, not {value!r:.60}")
    return value


def _switch(name: str, value: object) -> bool:
    if not (isinstance(value, Real | np.bool_) and value in (0, 1)):
        raise InputError(f"{name} is a switch, so it must be True or False, not {value!r:.60}")
    return bool(value)


def _number(name: str, value: Any, is_whole: bool) -> Any:
    """A count may be written as 1e4, or be infinite."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r:.60}")
    if not is_whole or isinstance(value, Integral) or not math.isfinite(value):
        return value
    if not float(value).is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}")
    return int(float(value))


def as_functions(given: object, name: str) -> tuple[Callable, ...]:
    """An option that is None, a function, or several functions."""
    several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    functions: tuple[Any, ...] = () if given is None else tuple(several)
    if not all(map(callable, functions)):
        raise InputError(f"{name} must be a function or a list of functions, not {given!r:.60}")
    return functions
