"""Link costs. Each is written once, as the delay s(x) that one unit suffers at link flow x."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np

from manyflow.algebra.expression import ZERO, Expr, integral
from manyflow.arrays import Bools, Floats, Ints, first_true
from manyflow.errors import InputError
from manyflow.instances.network import Network
from manyflow.instances.units import HOUR, MINUTE

T = TypeVar("T")

FLOW = "x"
"""The name of the flow in every cost expression."""

Parameter: TypeAlias = float | str | Sequence[float] | Floats | None
"""One number, a column name, or a number for each link of the network. None: the usual column."""


class Columns(NamedTuple):
    """Reads and checks the parameters of the links that share a cost."""

    network: Network
    links: Ints

    def read(
        self, name: str, given: Parameter, *usual: str, default: float | None = None
    ) -> Floats:
        """The parameter as given, or else from the column of its name or a `usual` one."""
        columns = self.network.columns
        if given is None:
            fallback = name if default is None else default
            given = next((column for column in (name, *usual) if column in columns), fallback)
        if isinstance(given, str):
            if given not in columns:
                raise self.network.lacks(given)
            given = columns[given]
        try:
            values = np.broadcast_to(np.asarray(given, dtype=float), self.network.link_count)
        except (TypeError, ValueError):
            raise InputError(
                f"{name} must be a number, a column name or {self.network.link_count} numbers, "
                "one for each link"
            ) from None
        return values[self.links]

    def amount(
        self, name: str, given: Parameter, *usual: str, default: float | None = None
    ) -> Floats:
        """A parameter that must be finite and not negative."""
        values = self.read(name, given, *usual, default=default)
        self.require(np.isfinite(values), f"{name} is not a finite number", values, fill=name)
        self.require(values >= 0, f"{name} is negative", values)
        return values

    def require(self, holds: Bools, cause: str, values: Floats, fill: str = "") -> None:
        """`fill` is the column in which a value from the user would mend it."""
        if (position := first_true(~holds)) is not None:
            link = self.links[position]
            raise InputError(
                f"{self.network.source.locate(link)}: {cause} ({values[position]:g}) on "
                f"{self.network.describe(link)}"
                + (f"; supply a value with --fill {fill}=VALUE" if fill else "")
            )


class Cost(ABC):
    """A delay function. The parameters of its methods are symbols, named as `bind` names them."""

    name: ClassVar[str]
    objective: ClassVar[str] = "user"
    """The objective that this cost implies."""

    @abstractmethod
    def bind(self, columns: Columns) -> dict[str, Floats]:
        """The value of each parameter on each link."""

    @abstractmethod
    def delay(self, x: Expr, p: Mapping[str, Expr]) -> Expr: ...

    def integral(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        """A link's part of the user objective."""
        return integral(self.delay(x, p), FLOW)

    def quick_integral(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        """The same, in a form that is only evaluated, and so need not show that it is convex."""
        return self.integral(x, p)

    def total(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        """A link's part of the system objective."""
        return x * self.delay(x, p)

    def limit(self, p: Mapping[str, Any]) -> Any:
        """The most flow that a link may carry. `p` may hold arrays or Pyomo parameters."""
        return np.inf

    def pole(self, p: Mapping[str, Floats]) -> Floats | float:
        """The flow at which the delay becomes infinite."""
        return np.inf


@dataclass(frozen=True, eq=False)
class BPR(Cost):
    """s(x) = free_flow_time * (1 + b * (x / capacity) ** power). Flow may exceed capacity.

    Where the network has no such columns, `b` is 0.15, `power` is 4 and the free-flow time is
    the column `cost`.

    Parameters
    ----------
    free_flow_time, capacity, b, power : number, array or column name, optional
        By default the link columns of these names.

    Examples
    --------
    >>> links = {"tail": "a", "head": ["b", "b"], "free_flow_time": [10, 15], "capacity": [40, 80]}
    >>> problem = mf.from_tables(links, {("a", "b"): 50}, cost=mf.BPR(b=0.5, power=2))
    >>> mf.solve(problem).status
    'optimal'
    """

    free_flow_time: Parameter = None
    capacity: Parameter = None
    b: Parameter = None
    power: Parameter = None

    name = "bpr"

    def bind(self, columns: Columns) -> dict[str, Floats]:
        time = columns.amount("free_flow_time", self.free_flow_time, "cost")
        capacity = columns.amount("capacity", self.capacity)
        b = columns.amount("b", self.b, default=0.15)
        power = columns.amount("power", self.power, default=4)
        constant = time * b * power == 0
        columns.require(
            constant | (capacity > 0), "BPR needs a positive capacity", capacity, "capacity"
        )
        capacity = np.where(capacity > 0, capacity, 1.0)
        return {"free_flow_time": time, "capacity": capacity, "b": b, "power": power}

    def delay(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return p["free_flow_time"] * (1 + p["b"] * (x / p["capacity"]) ** p["power"])

    def integral(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return self.total(x, {**p, "b": p["b"] / (p["power"] + 1)})

    def total(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        congestion = p["b"] * p["capacity"] * (x / p["capacity"]) ** (p["power"] + 1)
        return p["free_flow_time"] * (x + congestion)


@dataclass(frozen=True, eq=False)
class Kleinrock(Cost):
    """s(x) = fixed_delay + 1 / (capacity + epsilon - x), the wait in an M/M/1 queue.

    Flow stays below capacity or, with a positive epsilon, may reach it.

    Parameters
    ----------
    capacity, fixed_delay, epsilon : number, array or column name, optional
        By default the link columns of these names.

    Examples
    --------
    >>> links = {"tail": "a", "head": ["b", "b"], "free_flow_time": [10, 15], "capacity": [40, 80]}
    >>> problem = mf.from_tables(links, {("a", "b"): 50}, cost=mf.Kleinrock())
    >>> mf.solve(problem).status
    'optimal'
    """

    capacity: Parameter = None
    fixed_delay: Parameter = None
    epsilon: Parameter = None

    name = "kleinrock"
    objective = "system"

    def bind(self, columns: Columns) -> dict[str, Floats]:
        capacity = columns.amount("capacity", self.capacity)
        epsilon = columns.amount("epsilon", self.epsilon, default=0)
        columns.require(
            capacity + epsilon > 0, "Kleinrock needs a positive capacity", capacity, "capacity"
        )
        fixed_delay = columns.amount("fixed_delay", self.fixed_delay, default=0)
        return {"capacity": capacity, "fixed_delay": fixed_delay, "epsilon": epsilon}

    def delay(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return p["fixed_delay"] + 1 / (p["capacity"] + p["epsilon"] - x)

    def integral(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return p["fixed_delay"] * x - np.log(1 - x / (p["capacity"] + p["epsilon"]))

    def total(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return p["fixed_delay"] * x + x / (p["capacity"] + p["epsilon"] - x)

    def limit(self, p: Mapping[str, T]) -> T | float:
        return p["capacity"]

    def pole(self, p: Mapping[str, Floats]) -> Floats | float:
        return p["capacity"] + p["epsilon"]


@dataclass(frozen=True, eq=False)
class Polynomial(Cost):
    """s(x) = a0 + a1 * x + a2 * x ** 2 + ..., by default from the columns `a0`, `a1` and so on.

    Parameters
    ----------
    coefficients : list, optional
        From a0 upwards. Each is a number, an array or a column name.

    Examples
    --------
    >>> links = {"tail": "a", "head": ["b", "b"], "free_flow_time": [10, 15], "capacity": [40, 80]}
    >>> problem = mf.from_tables(links, {("a", "b"): 50}, cost=mf.Polynomial([1, 0, 2]))
    >>> mf.solve(problem).status
    'optimal'
    """

    coefficients: Sequence[Parameter] | None = None

    name = "polynomial"

    def bind(self, columns: Columns) -> dict[str, Floats]:
        given = self.coefficients
        if given is None:
            orders = [int(c[1:]) for c in columns.network.columns if re.fullmatch(r"a\d\d?", c)]
            orders = orders or [0]  # Without any, it is `a0` that is reported as missing.
            given = [None if k in orders else 0 for k in range(max(orders) + 1)]
        if not len(given):
            raise InputError("a polynomial cost needs at least one coefficient")
        values = {f"a{k}": columns.read(f"a{k}", entry) for k, entry in enumerate(given)}
        for name, column in values.items():
            columns.require(np.isfinite(column), f"{name} is not a finite number", column)
        return values

    def delay(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return sum((p[f"a{k}"] * x**k for k in range(len(p))), ZERO)

    def integral(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return sum((p[f"a{k}"] / (k + 1) * x ** (k + 1) for k in range(len(p))), ZERO)

    def total(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return sum((p[f"a{k}"] * x ** (k + 1) for k in range(len(p))), ZERO)


@dataclass(frozen=True, eq=False)
class Linear(Cost):
    """s(x) = unit_cost, up to a hard capacity, which may be infinite.

    The unit cost is by default the column `unit_cost`, `cost` or `free_flow_time`.

    Parameters
    ----------
    unit_cost, capacity : number, array or column name, optional
        By default the link columns.

    Examples
    --------
    >>> links = {"tail": "a", "head": ["b", "b"], "free_flow_time": [10, 15], "capacity": [40, 80]}
    >>> problem = mf.from_tables(links, {("a", "b"): 50}, cost=mf.Linear("free_flow_time"))
    >>> mf.solve(problem).status
    'optimal'
    """

    unit_cost: Parameter = None
    capacity: Parameter = None

    name = "linear"
    objective = "system"

    def bind(self, columns: Columns) -> dict[str, Floats]:
        unit_cost = columns.amount("unit_cost", self.unit_cost, "cost", "free_flow_time")
        capacity = columns.read("capacity", self.capacity, default=np.inf)
        columns.require(capacity >= 0, "capacity is negative or not a number", capacity, "capacity")
        return {"unit_cost": unit_cost, "capacity": capacity}

    def delay(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return p["unit_cost"]

    def integral(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return self.total(x, p)

    def limit(self, p: Mapping[str, T]) -> T | float:
        return p["capacity"]


def _time_and_capacity(cost: "Conical | Akcelik", columns: Columns) -> dict[str, Floats]:
    time = columns.amount("free_flow_time", cost.free_flow_time, "cost")
    capacity = columns.amount("capacity", cost.capacity)
    columns.require(capacity > 0, f"{cost.name} needs a positive capacity", capacity, "capacity")
    return {"free_flow_time": time, "capacity": capacity}


@dataclass(frozen=True, eq=False)
class Conical(Cost):
    """s(x) = free_flow_time * (2 + sqrt(r ** 2 + beta ** 2) - r - beta)

    with r = alpha * (1 - x / capacity) and beta = (2 * alpha - 1) / (2 * alpha - 2), so that the
    delay doubles at capacity. `alpha` is over 1, and plays the part of BPR's power. By default it
    is the table's own alpha if that is over 1, or else the column `power`, or else 4.

    Parameters
    ----------
    free_flow_time, capacity, alpha : number, array or column name, optional
        By default the link columns of these names.

    Examples
    --------
    >>> links = {"tail": "a", "head": ["b", "b"], "free_flow_time": [10, 15], "capacity": [40, 80]}
    >>> problem = mf.from_tables(links, {("a", "b"): 50}, cost=mf.Conical(alpha=4))
    >>> mf.solve(problem).status
    'optimal'
    """

    free_flow_time: Parameter = None
    capacity: Parameter = None
    alpha: Parameter = None

    name = "conical"

    def bind(self, columns: Columns) -> dict[str, Floats]:
        known, given = columns.network.columns, self.alpha
        if given is None:
            own = [name for name in ("alpha", "b") if name in known and (known[name] > 1).any()]
            given = own[0] if own else "power" if "power" in known else 4
        alpha = columns.amount("alpha", given)
        columns.require(alpha > 1, "conical needs an alpha over 1; see --column alpha=", alpha)
        return _time_and_capacity(self, columns) | {"alpha": alpha}

    def delay(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        room, beta = (
            p["alpha"] * (1 - x / p["capacity"]),
            (2 * p["alpha"] - 1) / (2 * p["alpha"] - 2),
        )
        return p["free_flow_time"] * (2 + np.sqrt(room**2 + beta**2) - room - beta)


@dataclass(frozen=True, eq=False)
class Akcelik(Cost):
    """s(x) = free_flow_time + hour * T / 4 * (z + sqrt(z ** 2 + 8 * J * x / (c ** 2 * T)))

    with z = x / c - 1, where c is the hourly capacity and J the `delay_parameter`, by default 0.1.
    T is the `period` of the demand in hours, by default 1. `hour` is one in the unit of the times,
    which is the minute unless their table says otherwise.

    Parameters
    ----------
    free_flow_time, capacity, delay_parameter, period, hour : number, array or column name, optional
        By default the link columns of these names.

    Examples
    --------
    >>> links = {"tail": "a", "head": ["b", "b"], "free_flow_time": [10, 15], "capacity": [40, 80]}
    >>> problem = mf.from_tables(links, {("a", "b"): 50}, cost=mf.Akcelik(delay_parameter=0.4))
    >>> mf.solve(problem).status
    'optimal'
    """

    free_flow_time: Parameter = None
    capacity: Parameter = None
    delay_parameter: Parameter = None
    period: Parameter = None
    hour: Parameter = None

    name = "akcelik"

    def bind(self, columns: Columns) -> dict[str, Floats]:
        units = columns.network.notes.units
        hour = HOUR.size / units.get("free_flow_time", MINUTE).size
        values = {
            "delay_parameter": columns.amount("delay_parameter", self.delay_parameter, default=0.1),
            "period": columns.amount("period", self.period, default=1),
            "hour": columns.amount("hour", hour if self.hour is None else self.hour),
        }
        if self.period is None and "period" in units:
            values["period"] = values["period"] * (units["period"].size / HOUR.size)
        for name, column in values.items():
            columns.require(column > 0, f"akcelik needs a positive {name}", column)
        return _time_and_capacity(self, columns) | values

    def delay(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        load, period = x / p["capacity"], p["period"]
        random = 8 * p["delay_parameter"] * load / (p["capacity"] * period)
        queue = load - 1 + np.sqrt((load - 1) ** 2 + random)
        return p["free_flow_time"] + p["hour"] * period / 4 * queue

    def quick_integral(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        """Quadrature is slow at the knee. With u = z + k / 2 and m = k - k ** 2 / 4, the queue is
        w - k / 2 for w = u + sqrt(u ** 2 + m), whose integral is (u * w + m * log(w)) / 2."""
        capacity, period = p["capacity"], p["period"]
        k = 8 * p["delay_parameter"] / (capacity * period)
        m = k - k**2 / 4

        def primitive(u: Expr) -> Expr:
            w = m / (np.sqrt(u**2 + m) + abs(u)) + (u + abs(u))  # No digits cancel in this form.
            return (u * w + m * np.log(w)) / 2

        queue = (
            capacity * (primitive(x / capacity + (k / 2 - 1)) - primitive(k / 2 - 1)) - k / 2 * x
        )
        return p["free_flow_time"] * x + p["hour"] * period / 4 * queue
