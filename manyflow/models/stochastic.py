"""Stochastic transportation: ship before the demand is known."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from manyflow.algebra.expression import Expr, slot, symbol
from manyflow.arrays import least_positive
from manyflow.models import verification
from manyflow.models.base import network_identity
from manyflow.models.change import Change
from manyflow.models.forms import Form
from manyflow.models.supply import Rows, Supply, varied_rows, with_scales
from manyflow.models.verification import Findings
from manyflow.program.solution import Solution

if TYPE_CHECKING:
    import pyomo.environ as pyo
    from pyomo.core.expr.numvalue import NumericValue
    from scipy.stats._distn_infrastructure import rv_frozen


@dataclass(frozen=True, eq=False, repr=False)
class StochasticTransport(Supply):
    """Ship before the demand is known. Made by `manyflow.stochastic_transport`."""

    customers: Rows

    keywords = with_scales("capacity", "shortage_cost", "surplus_cost")

    def varied(self, change: Change) -> StochasticTransport:
        facilities = varied_rows(self.facilities, change, "capacity")
        rows = varied_rows(self.customers, change, "shortage_cost", "surplus_cost")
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
        smallest = least_positive(
            np.array([r["distribution"].mean() for r in self.customers.values()])
        )
        faults = list(verification.link_faults(network, flow, np.inf, None, tolerance, smallest))
        capacity = np.array([row["capacity"] for row in self.facilities.values()], float)
        shipped = self._totals(network.tail, flow, names)
        allowed = tolerance * np.where(capacity > 0, capacity, smallest)
        for k in verification.worst(shipped - capacity, allowed):
            faults.append(f"{names[k]} ships {shipped[k]:.9g}, over its {capacity[k]:.9g}")
        delivered = self._totals(network.head, flow, self.customers)
        if solution.demand is not None:
            verification.require_count(solution.demand, len(delivered), "customers")
            allowed = tolerance * (delivered + smallest)
            for k in verification.worst(abs(solution.demand - delivered), allowed):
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

    def model(self, form: Form) -> pyo.ConcreteModel:
        import pyomo.environ as pyo

        model, leaving, entering = self._start(form)
        supply = {name: float(row["capacity"]) for name, row in self.facilities.items()}
        model.parameters.capacity = pyo.Param(list(supply), initialize=supply, mutable=True)
        model.flow = pyo.Var(model.links, within=pyo.NonNegativeReals)
        model.delivered = pyo.Var(list(self.customers), within=pyo.NonNegativeReals)
        for link in set(model.links) - set(self.network.usable.tolist()):
            model.flow[link].fix(0)
        model.supply = pyo.Constraint(list(leaving))
        model.delivery = pyo.Constraint(list(self.customers))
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

    def describe(self, solution: Solution, model: pyo.ConcreteModel) -> Solution:
        solution = super().describe(solution, model)
        assert solution.flow is not None
        return replace(
            solution, demand=self._totals(self.network.head, solution.flow, self.customers)
        )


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


def _expected_surplus(distribution: rv_frozen, x: NumericValue) -> NumericValue:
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
