"""A link cost of the modeller's own, read from one Python expression."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from manyflow.algebra.expression import Expr, lift, substitute, symbol
from manyflow.algebra.numeric import evaluate
from manyflow.arrays import Floats
from manyflow.costs.delays import FLOW, Columns, Cost, Parameter
from manyflow.errors import InputError

T = TypeVar("T")

_POLE = "pole"


class CustomCost(Cost):
    """The delay `function(x, a, b, ...)` at flow x, as a link cost.

    Parameters
    ----------
    function : callable
        It may use arithmetic, and NumPy's or Pyomo's functions. Each argument after x is a link
        parameter.
    pole : optional
        The flow at which the delay becomes infinite. It is found without help when it is one of the
        parameters.
    **parameters
        Values for the link parameters. One that is not given is the link column of its name, or
        else the argument's default.

    Examples
    --------
    >>> cost = mf.CustomCost(lambda x, free_flow_time, capacity: free_flow_time + x / capacity)
    >>> links = {"tail": "a", "head": ["b", "b"], "free_flow_time": [10, 15], "capacity": [40, 80]}
    >>> problem = mf.from_tables(links, {("a", "b"): 50}, cost=cost)
    >>> mf.solve(problem).status
    'optimal'
    """

    name = "custom"

    def __init__(
        self, function: Callable[..., object], *, pole: Parameter = None, **parameters: Parameter
    ) -> None:
        self._label = f"the cost {getattr(function, '__name__', 'function')}"
        arguments = list(inspect.signature(function).parameters.values())
        if not arguments or any(a.kind in (a.VAR_POSITIONAL, a.VAR_KEYWORD) for a in arguments):
            raise InputError(f"{self._label} must take the flow, then link parameters by name")
        self._arguments = arguments[1:]
        names = [argument.name for argument in self._arguments]
        for name in parameters.keys() - names:
            raise InputError(f"{self._label} has no parameter {name!r}")
        for name in {FLOW, _POLE}.intersection(names):
            raise InputError(f"{self._label} cannot call a parameter {name!r}; rename it")
        self._given, self._pole = parameters, pole
        try:
            self._delay = _trace(function, names)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{self._label} is not one expression of its arguments ({error}). Use NumPy's or "
                "Pyomo's functions, not math's, and np.maximum in place of max or if"
            ) from error

    def bind(self, columns: Columns) -> dict[str, Floats]:
        values = {}
        for argument in self._arguments:
            name = argument.name
            default = None if argument.default is argument.empty else argument.default
            values[name] = column = columns.read(name, self._given.get(name), default=default)
            columns.require(np.isfinite(column), f"{name} is not a finite number", column)
        if self._pole is None:
            pole = np.full(len(columns.links), np.inf)
            for column in values.values():
                infinite = np.isinf(evaluate(self._delay, {**values, FLOW: column}))
                finite_below = np.isfinite(evaluate(self._delay, {**values, FLOW: column * 0.999}))
                pole = np.where(infinite & finite_below & (column > 0), np.fmin(pole, column), pole)
        else:
            pole = columns.read(_POLE, self._pole)
            columns.require(pole > 0, "the pole is not positive", pole)
        return {**values, _POLE: pole} if np.isfinite(pole).any() else values

    def delay(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return substitute(self._delay, {**p, FLOW: x})

    def limit(self, p: Mapping[str, T]) -> T | float:
        return p.get(_POLE, np.inf)

    def pole(self, p: Mapping[str, Floats]) -> Floats | float:
        return self.limit(p)


def _trace(function: Callable[..., object], names: Sequence[str]) -> Expr:
    """Call the function on symbols. Pyomo's functions take only Pyomo's, so those come second."""
    try:
        return lift(function(symbol(FLOW), **{name: symbol(name) for name in names}))
    except TypeError as error:
        try:
            return _trace_with_pyomo(function, names)
        except Exception:
            raise error from None


def _trace_with_pyomo(function: Callable[..., object], names: Sequence[str]) -> Expr:
    import pyomo.environ as pyo

    from manyflow.algebra.from_pyomo import Reader

    symbols = [symbol(name) for name in (FLOW, *names)]
    variables = pyo.Var(range(len(symbols)))
    variables.construct()
    reader = Reader()
    parameters = {name: variables[i] for i, name in enumerate(names, 1)}
    total = reader.split(function(variables[0], **parameters))

    def combination(linear: Mapping[int, float]) -> Expr | float:
        return sum(c * symbols[reader.variables[column].index()] for column, c in linear.items())

    delay = lift(total.constant) + combination(total.linear)
    for weight, node in total.nonlinear:
        shape, arguments, constants = reader.term(node)
        slots = {f"a{i}": combination(argument) for i, argument in enumerate(arguments)}
        delay += weight * substitute(shape, slots | {f"p{i}": c for i, c in enumerate(constants)})
    return delay
