"""An intermediary, who buys from producers and delivers to buyers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from manyflow.arrays import least_positive
from manyflow.errors import InputError
from manyflow.models import verification
from manyflow.models.base import network_identity
from manyflow.models.change import Change
from manyflow.models.forms import Form
from manyflow.models.supply import Supply, varied_rows, with_scales
from manyflow.models.verification import Findings
from manyflow.program.solution import Solution

if TYPE_CHECKING:
    import pyomo.environ as pyo

Pricing: TypeAlias = Mapping[Hashable, Callable[[Mapping[Hashable, Any]], Any]]


@dataclass(frozen=True, eq=False, repr=False)
class Intermediary(Supply):
    """Buy from producers and deliver to buyers. Made by `manyflow.intermediary`."""

    orders: Sequence[tuple[Hashable, Hashable, float]]
    """Each customer, buyer and amount."""
    pricing: Pricing

    keywords = with_scales("price", "strain")

    def varied(self, change: Change) -> Intermediary:
        facilities = varied_rows(self.facilities, change, "price", "strain")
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
        smallest = least_positive(np.array([amount for *_, amount in self.orders]))
        faults = list(verification.link_faults(network, flow, np.inf, None, tolerance, smallest))
        wanted: dict[Hashable, float] = defaultdict(float)
        for customer, _, amount in self.orders:
            wanted[customer] += amount
        allowed = tolerance * (np.array(list(wanted.values())) + smallest)
        delivered = self._totals(network.head, flow, wanted)
        for k in verification.worst(np.abs(delivered - list(wanted.values())), allowed):
            name = list(wanted)[k]
            faults.append(f"{name} gets {delivered[k]:.9g}, not {wanted[name]:.9g}")
        if parts is not None:
            verification.require_count(parts, len(self.orders), "orders")
            faults += verification.sum_faults(network, parts, flow, tolerance, smallest)
            heads = network.names[network.head]
            for k, (customer, _, amount) in enumerate(self.orders):
                arrives = parts[k, heads == customer].clip(0).sum()
                missed = max(abs(arrives - amount), np.abs(parts[k]).sum() - arrives)
                if not missed <= tolerance * (amount + smallest):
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

    def model(self, form: Form) -> pyo.ConcreteModel:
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
        model.flow = pyo.Expression(
            model.links, initialize={a: sum(carried[a]) for a in model.links}
        )
        model.output = pyo.Var(list(self.facilities), within=pyo.NonNegativeReals)
        model.production = pyo.Constraint(list(self.facilities))
        for name in self.facilities:
            model.production[name] = model.output[name] == sum(model.flow[a] for a in leaving[name])
        owned = self._by_producer(model.output.values())
        model.producer_cost = pyo.Expression(list(owned))
        for producer, outputs in owned.items():
            model.producer_cost[producer] = self.pricing.get(producer, self._quadratic)(outputs)
        model.cost = pyo.Objective(expr=self._transport(model) + sum(model.producer_cost.values()))
        return model

    def _quadratic(self, outputs: Mapping[Hashable, Any]) -> Any:
        rows = [(self.facilities[name], output) for name, output in outputs.items()]
        strain = sum(row["strain"] * output for row, output in rows)
        return sum(row["price"] * output for row, output in rows) + strain**2

    def describe(self, solution: Solution, model: pyo.ConcreteModel) -> Solution:
        from manyflow.program.declared_parts import declared_part, declared_variables

        flows = np.zeros((len(self.orders), self.network.link_count))
        for k, order in (declared_part(model, "commodity") or {}).items():
            for link, flow in declared_variables(order, "flow").items():
                flows[k, link] = flow.value or 0.0
        return super().describe(replace(solution, by_commodity=flows), model)
