"""Supply chains in which each link is a route from a facility to a customer."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from manyflow.algebra.expression import Expr, slot, symbol
from manyflow.arrays import Floats
from manyflow.errors import choose
from manyflow.models.extension import Extension, values_of


@dataclass(frozen=True, eq=False, repr=False)
class Supply(Extension):
    facilities: Mapping[Hashable, Mapping[str, Any]]
    """Each one's row of the user's table."""

    def _start(self, form: str) -> tuple[Any, dict[Any, list[int]], dict[Any, list[int]]]:
        """A model with the routes' costs, and the routes by facility and by customer."""
        import pyomo.environ as pyo

        choose({"arc": None}, form, "form")
        network, leaving, entering = self.network, defaultdict(list), defaultdict(list)
        for link in range(network.link_count):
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

    customers: Mapping[Hashable, Mapping[str, Any]]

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


def _expected_surplus(distribution: Any, x: Any) -> Any:
    """E max(x - demand, 0), which is the integral of the distribution function up to x."""
    from scipy import integrate, stats

    from manyflow.algebra.to_pyomo import IntegralExpression

    family = distribution.dist
    if type(known := getattr(stats, family.name, None)) is type(family):
        family = known  # Customers of one family then share a shape, and are evaluated together.
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {
        "loc": 0,
        "scale": 1,
        **dict(zip(names, distribution.args, strict=False)),
        **distribution.kwds,
    }
    cdf = Expr("cdf", tuple(symbol(slot(i)) for i in range(len(names) + 1)), family)
    lowest = float(distribution.ppf(1e-16))
    below = integrate.quad(distribution.cdf, lowest, 0)[0] if lowest < 0 else 0.0
    return below + IntegralExpression([x, *(float(given[name]) for name in names)], cdf)


@dataclass(frozen=True, eq=False, repr=False)
class Intermediary(Supply):
    """Buy from producers and deliver to buyers. Made by `manyflow.intermediary`."""

    orders: Sequence[tuple[Hashable, Hashable, float]]
    """Each customer, buyer and amount."""
    pricing: Mapping[Hashable, Callable[[Mapping[Hashable, Any]], Any]]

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
