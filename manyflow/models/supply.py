"""Supply chains in which each link is a route from a facility to a customer."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np

from manyflow.algebra.expression import Expr, slot, symbol
from manyflow.arrays import Floats, Ints
from manyflow.errors import InputError, choose
from manyflow.kernels.path_flows import PathFlows
from manyflow.models import verification
from manyflow.models.base import network_identity
from manyflow.models.change import Change
from manyflow.models.extension import Extension, values_of
from manyflow.models.verification import Findings
from manyflow.structure.solution import Solution

if TYPE_CHECKING:
    from scipy.stats._distn_infrastructure import rv_frozen

Rows: TypeAlias = Mapping[Hashable, Mapping[str, Any]]
Pricing: TypeAlias = Mapping[Hashable, Callable[[Mapping[Hashable, Any]], Any]]


def _varied_rows(rows: Rows, change: Change, *columns: str) -> Rows:
    """Each option is a number or a dictionary by name, and with `_scale` these are factors."""
    varied = {name: dict(row) for name, row in rows.items()}
    for key, given in change.options.items():
        if (column := key.removesuffix("_scale")) not in columns:
            continue
        values = given if isinstance(given, Mapping) else dict.fromkeys(rows, given)
        for name, value in values.items():
            if name not in rows:
                raise InputError(f"cannot vary {key!r} of {name!r}, which has none")
            if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
                raise InputError(f"{key} must be zero or more, not {value!r}")
            varied[name][column] = value if key == column else value * varied[name][column]
    return varied


def _with_scales(*columns: str) -> tuple[str, ...]:
    return tuple(column + ending for column in columns for ending in ("", "_scale"))


@dataclass(frozen=True, eq=False, repr=False)
class Supply(Extension):
    facilities: Rows
    """Each one's row of the user's table."""

    def varied(self, change: Change) -> Self:
        network = change.new_network()
        network.source.check(network.columns["cost"], "cost")
        return replace(self, network=network)

    def path_flows(self, solution: Solution) -> PathFlows:
        """Each route in use is a path. Its commodity is the order, where there are orders."""
        parts = solution.flow if solution.by_commodity is None else solution.by_commodity
        assert parts is not None
        parts = np.atleast_2d(parts)
        used = np.argwhere(parts > 1e-10 * parts.max(initial=0)).tolist()
        return PathFlows.of(self.network, [(k, [link], parts[k, link]) for k, link in used])

    def _totals(self, ends: Ints, flow: Floats, names: Iterable[Hashable]) -> Floats:
        """The flow at some facilities or customers, which need not have a route."""
        at_nodes = verification.at_nodes(self.network, ends, flow)
        totals = dict(zip(self.network.names.tolist(), at_nodes, strict=True))
        return np.array([totals.get(name, 0.0) for name in names])

    def _on_routes(self, ends: Ints, values: Mapping[Hashable, float]) -> Floats:
        return np.array([values[name] for name in self.network.names[ends].tolist()])

    def _least(self, ends: Ints, price: Floats) -> dict[Hashable, float]:
        """The least price of an open route at each facility or customer that has one."""
        links = self.network.usable[np.argsort(-price[self.network.usable])]
        return dict(zip(self.network.names[ends[links]].tolist(), price[links], strict=True))

    def _start(self, form: str) -> tuple[Any, dict[Any, list[int]], dict[Any, list[int]]]:
        """A model with the routes' costs, and the routes by facility and by customer."""
        import pyomo.environ as pyo

        choose({"arc": None}, form, "form")
        network, leaving, entering = self.network, defaultdict(list), defaultdict(list)
        for link in network.usable.tolist():
            leaving[network.names[network.tail[link]]].append(link)
            entering[network.names[network.head[link]]].append(link)
        model = pyo.ConcreteModel(name=type(self).__name__)
        model.links = pyo.Set(initialize=range(network.link_count))
        model.parameters = pyo.Block()
        costs = network.columns["cost"].tolist()
        model.parameters.unit_cost = pyo.Param(model.links, initialize=costs, mutable=True)
        return model, leaving, entering

    def _transport(self, model: Any) -> Any:
        return sum(model.parameters.unit_cost[a] * model.flow[a] for a in model.links)

    def answer(self, model: Any) -> dict[str, Floats]:
        return {"flow": values_of(model.flow), "unit_costs": values_of(model.parameters.unit_cost)}


@dataclass(frozen=True, eq=False, repr=False)
class StochasticTransport(Supply):
    """Ship before the demand is known. Made by `manyflow.stochastic_transport`."""

    customers: Rows

    keywords = _with_scales("capacity", "shortage_cost", "surplus_cost")

    def varied(self, change: Change) -> StochasticTransport:
        facilities = _varied_rows(self.facilities, change, "capacity")
        rows = _varied_rows(self.customers, change, "shortage_cost", "surplus_cost")
        customers = {
            name: {**row, "distribution": _scaled(row["distribution"], change.demand_scale)}
            for name, row in rows.items()
        }
        return replace(super().varied(change), facilities=facilities, customers=customers)

    def identity(self) -> object:
        """Quantiles tell apart the user's own families, which may share a name."""
        customers = []
        for name, row in self.customers.items():
            demand = row["distribution"]
            law = demand.dist.name, _arguments(demand), demand.ppf(np.linspace(0, 1, 33))
            customers.append((name, row["shortage_cost"], row["surplus_cost"], law))
        return network_identity(self.network), self.facilities, customers

    def verify(self, solution: Solution, tolerance: float) -> Findings:
        network, flow, names = self.network, solution.flow, list(self.facilities)
        assert flow is not None
        faults = list(verification.link_faults(network, flow, np.inf, None, tolerance))
        capacity = np.array([row["capacity"] for row in self.facilities.values()], float)
        shipped = self._totals(network.tail, flow, names)
        allowed = tolerance * np.where(capacity > 0, capacity, flow.max())
        for k in verification.worst(shipped - capacity, allowed):
            faults.append(f"{names[k]} ships {shipped[k]:.9g}, over its {capacity[k]:.9g}")
        delivered = self._totals(network.head, flow, self.customers)
        if solution.demand is not None:
            verification.require_count(solution.demand, len(delivered), "customers")
            for k in verification.worst(abs(solution.demand - delivered), tolerance * flow.max()):
                name = list(self.customers)[k]
                faults.append(f"{name} gets {delivered[k]:.9g}, not {solution.demand[k]:.9g}")

        objective, slopes = float(network.columns["cost"] @ flow), dict[Hashable, float]()
        for (name, row), x in zip(self.customers.items(), delivered, strict=True):
            demand, under, over = row["distribution"], row["shortage_cost"], row["surplus_cost"]
            enough = demand.cdf(x)
            surplus = x * enough - demand.expect(ub=x) if enough > 0 else 0.0
            objective += over * surplus + under * (surplus + demand.mean() - x)
            slopes[name] = (under + over) * enough - under
        # Along the tangent, a facility ships all that it has on its best route, or nothing.
        price = network.columns["cost"] + self._on_routes(network.head, slopes)
        best = self._least(network.tail, price)
        least = capacity @ [min(best.get(name, 0.0), 0.0) for name in names]
        return Findings("routes", faults, objective, objective + float(least - price @ flow))

    def _build(self, form: str) -> Any:
        import pyomo.environ as pyo

        model, leaving, entering = self._start(form)
        supply = {name: float(row["capacity"]) for name, row in self.facilities.items()}
        model.parameters.capacity = pyo.Param(list(supply), initialize=supply, mutable=True)
        model.flow = pyo.Var(model.links, within=pyo.NonNegativeReals)
        model.delivered = pyo.Var(list(self.customers), within=pyo.NonNegativeReals)
        model.supply, model.delivery = (
            pyo.Constraint(list(leaving)),
            pyo.Constraint(list(self.customers)),
        )
        model.penalty = pyo.Expression(list(self.customers))
        for name, links in leaving.items():
            model.supply[name] = (
                sum(model.flow[a] for a in links) <= model.parameters.capacity[name]
            )
        for name, row in self.customers.items():
            x = model.delivered[name]
            model.delivery[name] = x == sum(model.flow[a] for a in entering[name])
            surplus = _expected_surplus(row["distribution"], x)
            shortage = surplus + float(row["distribution"].mean()) - x
            model.penalty[name] = row["shortage_cost"] * shortage + row["surplus_cost"] * surplus
        model.cost = pyo.Objective(expr=self._transport(model) + sum(model.penalty.values()))
        return model

    def answer(self, model: Any) -> dict[str, Floats]:
        return super().answer(model) | {"demand": values_of(model.delivered)}


def _arguments(distribution: rv_frozen) -> dict[str, float]:
    """Its shapes, `loc` and `scale`, in that order."""
    names = [*(distribution.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(names, distribution.args, strict=False))}
    given |= distribution.kwds
    return {name: float(given[name]) for name in names}


def _scaled(distribution: rv_frozen, factor: float) -> rv_frozen:
    if factor == 1:
        return distribution
    *shapes, loc, scale = _arguments(distribution).values()
    return distribution.dist(*shapes, loc=factor * loc, scale=factor * scale)


def _expected_surplus(distribution: rv_frozen, x: Any) -> Any:
    """E max(x - demand, 0), which is the integral of the distribution function up to x."""
    from scipy import integrate, stats

    from manyflow.algebra.to_pyomo import IntegralExpression

    family = distribution.dist
    if type(known := getattr(stats, family.name, None)) is type(family):
        family = known  # Customers of one family then share a shape, and are evaluated together.
    given = _arguments(distribution)
    cdf = Expr("cdf", tuple(symbol(slot(i)) for i in range(len(given) + 1)), family)
    lowest = float(distribution.ppf(1e-16))
    below = integrate.quad(distribution.cdf, lowest, 0)[0] if lowest < 0 else 0.0
    return below + IntegralExpression([x, *given.values()], cdf)


@dataclass(frozen=True, eq=False, repr=False)
class Intermediary(Supply):
    """Buy from producers and deliver to buyers. Made by `manyflow.intermediary`."""

    orders: Sequence[tuple[Hashable, Hashable, float]]
    """Each customer, buyer and amount."""
    pricing: Pricing

    keywords = _with_scales("price", "strain")

    def varied(self, change: Change) -> Intermediary:
        facilities = _varied_rows(self.facilities, change, "price", "strain")
        for name, row in facilities.items():
            old = self.facilities[name]
            for column in ("price", "strain"):
                if row["producer"] in self.pricing and row[column] != old[column]:
                    raise InputError(f"cannot vary {column!r} of {name!r}: it has its own pricing")
        scale = change.demand_scale
        orders = [(customer, buyer, scale * amount) for customer, buyer, amount in self.orders]
        varied = replace(super().varied(change), facilities=facilities, orders=orders)
        network = varied.network
        reached = set(network.names[network.head[network.usable]].tolist())
        for customer, _, _ in orders:
            if customer not in reached:
                raise InputError(f"unreachable demand: no open route leads to {customer!r}")
        return varied

    def _by_producer(self, outputs: Iterable[object]) -> dict[Hashable, dict[Hashable, Any]]:
        owned: dict[Hashable, dict[Hashable, Any]] = defaultdict(dict)
        for (name, row), output in zip(self.facilities.items(), outputs, strict=True):
            owned[row["producer"]][name] = output
        return owned

    def identity(self) -> object:
        """A pricing function counts by the expression that it builds."""
        import pyomo.environ as pyo
        from pyomo.core.expr import expression_to_string

        outputs = pyo.Var(range(len(self.facilities)))
        outputs.construct()
        owned = self._by_producer(outputs.values())
        pricing = {
            producer: expression_to_string(charge(owned[producer]), compute_values=True)
            for producer, charge in self.pricing.items()
        }
        return network_identity(self.network), self.facilities, self.orders, pricing

    def verify(self, solution: Solution, tolerance: float) -> Findings:
        network, flow, parts = self.network, solution.flow, solution.by_commodity
        assert flow is not None
        faults = list(verification.link_faults(network, flow, np.inf, None, tolerance))
        wanted: dict[Hashable, float] = defaultdict(float)
        for customer, _, amount in self.orders:
            wanted[customer] += amount
        allowed = tolerance * max(wanted.values(), default=0)
        delivered = self._totals(network.head, flow, wanted)
        for k in verification.worst(np.abs(delivered - list(wanted.values())), allowed):
            name = list(wanted)[k]
            faults.append(f"{name} gets {delivered[k]:.9g}, not {wanted[name]:.9g}")
        if parts is not None:
            verification.require_count(parts, len(self.orders), "orders")
            faults += verification.sum_faults(network, parts, flow, tolerance)
            heads = network.names[network.head]
            for k, (customer, _, amount) in enumerate(self.orders):
                arrives = parts[k, heads == customer].clip(0).sum()
                if not max(abs(arrives - amount), np.abs(parts[k]).sum() - arrives) <= allowed:
                    faults.append(f"the flows of order {k} do not bring {amount:.9g} to {customer}")
                    break

        objective, slopes = float(network.columns["cost"] @ flow), dict[Hashable, float]()
        owned = self._by_producer(self._totals(network.tail, flow.clip(0), self.facilities))
        for producer, outputs in owned.items():
            charge = self.pricing.get(producer, self._quadratic)(outputs)
            objective += charge() if callable(charge) else charge  # Pyomo's functions may be used.
            rows = {name: self.facilities[name] for name in outputs}
            strain = sum(row["strain"] * outputs[name] for name, row in rows.items())
            slopes |= {name: r["price"] + 2 * strain * r["strain"] for name, r in rows.items()}
        if self.pricing:
            return Findings("routes", faults, objective)
        # Along the tangent, each customer is served on its best route.
        price = network.columns["cost"] + self._on_routes(network.tail, slopes)
        best = self._least(network.head, price)
        least = sum(best[name] * amount for name, amount in wanted.items())
        return Findings("routes", faults, objective, objective + float(least - price @ flow))

    def _build(self, form: str) -> Any:
        import pyomo.environ as pyo

        model, leaving, entering = self._start(form)
        amounts = [amount for *_, amount in self.orders]
        model.parameters.demand = pyo.Param(range(len(amounts)), initialize=amounts, mutable=True)
        model.commodity, carried = pyo.Block(range(len(amounts))), defaultdict(list)
        for k, (customer, buyer, _) in enumerate(self.orders):
            order = model.commodity[k]
            order.customer, order.buyer = customer, buyer
            order.flow = pyo.Var(entering[customer], within=pyo.NonNegativeReals)
            order.balance = pyo.Constraint(
                expr=sum(order.flow.values()) == model.parameters.demand[k]
            )
            for link, flow in order.flow.items():
                carried[link].append(flow)
        model.flow = pyo.Expression(model.links, rule=lambda _, link: sum(carried[link]))
        model.output = pyo.Var(list(self.facilities), within=pyo.NonNegativeReals)
        model.production = pyo.Constraint(list(self.facilities))
        owned: dict[Hashable, dict[Hashable, Any]] = defaultdict(dict)
        for name, row in self.facilities.items():
            model.production[name] = model.output[name] == sum(model.flow[a] for a in leaving[name])
            owned[row["producer"]][name] = model.output[name]
        model.producer_cost = pyo.Expression(list(owned))
        for producer, outputs in owned.items():
            model.producer_cost[producer] = self.pricing.get(producer, self._quadratic)(outputs)
        model.cost = pyo.Objective(expr=self._transport(model) + sum(model.producer_cost.values()))
        return model

    def _quadratic(self, outputs: Mapping[Hashable, Any]) -> Any:
        rows = [(self.facilities[name], output) for name, output in outputs.items()]
        strain = sum(row["strain"] * output for row, output in rows)
        return sum(row["price"] * output for row, output in rows) + strain**2

    def answer(self, model: Any) -> dict[str, Floats]:
        flows = np.zeros((len(self.orders), self.network.link_count))
        for k, order in model.commodity.items():
            flows[k, list(order.flow)] = values_of(order.flow)
        return super().answer(model) | {"by_commodity": flows}
