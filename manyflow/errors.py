"""The errors and notices that manyflow gives on purpose, and the wording that they share."""

import logging
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from itertools import islice
from types import ModuleType
from typing import TypeVar

T = TypeVar("T")


class ManyflowError(Exception):
    """Base class. The message is written for the user, so a traceback adds nothing.

    Examples
    --------
    >>> try:
    ...     mf.read("no such file.csv")
    ... except mf.ManyflowError:
    ...     print("caught")
    caught
    """


class InputError(ManyflowError, ValueError):
    """A file, table or option is wrong. The message says where and why.

    Examples
    --------
    >>> try:
    ...     mf.read("braess", cost="magic")
    ... except mf.InputError:
    ...     print("caught")
    caught
    """


class UnboundedError(InputError):
    """Nothing limits a model's objective.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> model = pyo.ConcreteModel()
    >>> model.x = pyo.Var()
    >>> model.cost = pyo.Objective(expr=model.x)
    >>> try:
    ...     mf.solve(model)
    ... except mf.UnboundedError:
    ...     print("caught")
    caught
    """


class UnsupportedError(ManyflowError):
    """A method or solver cannot take this model. The message names the part and what can.

    Examples
    --------
    >>> try:
    ...     mf.solve(mf.read("braess"), "design-search")
    ... except mf.UnsupportedError:
    ...     print("caught")
    caught
    """


class SolverError(ManyflowError):
    """A solver is missing, or it failed on a model that it should be able to take.

    Examples
    --------
    >>> issubclass(mf.SolverError, mf.ManyflowError)
    True
    """


class MissingSolverError(SolverError, InputError):
    """The solver that the user asked for is not installed."""


def notice(text: str) -> None:
    """Something that the user should know, although the work goes on."""
    logging.getLogger("manyflow").warning(text)


@contextmanager
def silenced() -> Iterator[None]:
    """For a trial, whose notices would mislead."""

    def reject(record: logging.LogRecord) -> bool:
        return record.thread != thread

    thread, logger = threading.get_ident(), logging.getLogger("manyflow")
    logger.addFilter(reject)
    try:
        yield
    finally:
        logger.removeFilter(reject)


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a library that comes with an extra, or say how to get it."""
    try:
        return import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise InputError(
            f"{purpose} needs {library}, from manyflow's extra [{extra}]: pip install {library}"
        ) from None


def choose(table: Mapping[str, T], name: str, kind: str) -> T:
    """Look up a name that the user gave, listing the alternatives if it is unknown."""
    if not isinstance(name, str) or name.lower() not in table:
        raise InputError(f"unknown {kind} {name!r}; choose from {', '.join(table)}")
    return table[name.lower()]


def some_of(names: Iterable[str], count: int, most: int = 10) -> str:
    """The first few of `count` names, and how many more there are."""
    shown = ", ".join(islice(names, most))
    return shown if count <= most else f"{shown} and {count - most:,} more"
