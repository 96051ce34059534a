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
    """s(x) = a0 + a1 * x + a2 * x ** 2 + ..., by default from the columns `a0`, `a1` and so on."""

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
