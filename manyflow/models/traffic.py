"""Traffic with user classes, elastic demand and background flow.

Flows are in passenger-car units. With f the link costs of plain routing, b the background flow and
W a pair's inverse demand, the objective is

    sum of f(b + flow) - f(b)  +  sum of toll * class flow  -  sum of integrals of W up to demand
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from manyflow.algebra.expression import Expr, substitute, symbol
from manyflow.algebra.numeric import evaluate
from manyflow.arrays import Bools, Floats, Ints
from manyflow.costs.delays import FLOW, Columns, Cost
from manyflow.costs.link_costs import CostGroup, LinkCosts
from manyflow.errors import InputError, choose
from manyflow.instances.network import Demand, Network
from manyflow.instances.reach import check_connected
from manyflow.kernels.path_flows import PathFlows
from manyflow.models import verification
from manyflow.models.base import cost_identity
from manyflow.models.change import Change
from manyflow.models.extension import Extension, values_of
from manyflow.models.problem import Problem, columns_with_defaults
from manyflow.models.verification import Findings
from manyflow.structure.solution import Solution


@dataclass(frozen=True, eq=False)
class UserClass:
    name: Hashable
    equivalent: float
    """The passenger cars that one of its vehicles counts as."""
    toll: Floats
    allowed: Bools
    demand: Demand
    """At zero cost, in passenger-car units."""
    slope: Floats
    """Of each pair's demand curve. Zero makes the demand fixed."""
    rows: Ints
    """Each pair's row in the user's table."""
    toll_column: str | None = None
    """The link column that the toll was read from."""


@dataclass(frozen=True, eq=False)
class Deterred(Cost):
    """The cost at which x of a pair's `most` travellers stay at home: its inverse demand."""

    curve: str

    name = "deterred"

    def bind(self, columns: Columns) -> dict[str, Floats]:
        raise TypeError("a demand curve is bound by its traffic")

    def delay(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return (x if self.curve == "linear" else -np.log(1 - x / p["most"])) / p["slope"]

    def integral(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        if self.curve == "linear":
            return x**2 / (2 * p["slope"])
        return (x + (p["most"] - x) * np.log(1 - x / p["most"] + 1e-300)) / p["slope"]

    def pole(self, p: Mapping[str, Floats]) -> Floats | float:
        return np.inf if self.curve == "linear" else p["most"]

    limit = pole

    def benefit(self, most: Any, slope: Any) -> Any:
        """The whole integral of the inverse demand."""
        return most**2 / (2 * slope) if self.curve == "linear" else most / slope

    def demand(self, most: Floats, slope: Floats, cost: Floats) -> Floats:
        """The trips that are made at a cost."""
        if self.curve == "linear":
            return (most - slope * cost).clip(0)
        return most * np.exp(-slope * cost)


@dataclass(frozen=True, eq=False)
class _Loaded(Cost):
    """A cost on top of the parameter `background`."""

    cost: Cost

    name = "loaded"

    def bind(self, columns: Columns) -> dict[str, Floats]:
        return self.cost.bind(columns) | {"background": columns.amount("background", None)}

    def _at(self, function: str, x: Expr, p: Mapping[str, Expr]) -> Expr:
        own = {name: value for name, value in p.items() if name != "background"}
        return substitute(
            getattr(self.cost, function)(symbol(FLOW), own), {FLOW: x + p["background"]}
        )

    def delay(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return self._at("delay", x, p)

    def integral(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return self._at("integral", x, p) - self._at("integral", 0 * x, p)

    def total(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return self._at("total", x, p) - self._at("total", 0 * x, p)

    def limit(self, p: Mapping[str, Any]) -> Any:
        return self.cost.limit(p) - p["background"]

    def pole(self, p: Mapping[str, Floats]) -> Floats:
        return self.cost.pole(p) - p["background"]


def with_background(network: Network, costs: LinkCosts) -> LinkCosts:
    if "background" not in network.columns:
        return costs
    groups = []
    for group in costs.groups:
        columns, cost = Columns(network, group.links), _Loaded(group.cost)
        parameters = cost.bind(columns)
        fits = cost.limit(parameters) > 0
        columns.require(
            np.broadcast_to(fits, len(group.links)),
            "the background flow fills the link",
            parameters["background"],
        )
        groups.append(replace(group, cost=cost, parameters=parameters))
    return replace(costs, groups=groups)


@dataclass(frozen=True, eq=False, repr=False)
class Traffic(Extension):
    """Made by `manyflow.traffic`."""

    costs: LinkCosts
    classes: Sequence[UserClass]
    deterred: Deterred
    row_count: int

    def summary(self) -> dict[str, str | int | float]:
        return super().summary() | {
            "classes": len(self.classes),
            "pairs": sum(len(users.demand) for users in self.classes),
            "elastic_pairs": len(self.curves.links),
            "objective": self.costs.objective,
        }

    def network_of(self, users: UserClass) -> Network:
        """The links that a class may use, without their columns."""
        network = self.network
        tail, head = network.tail[users.allowed], network.head[users.allowed]
        return replace(network, tail=tail, head=head, columns={}, shut=None)

    def require_paths(self) -> None:
        for users in self.classes:
            try:
                check_connected(self.network_of(users), users.demand)
            except InputError as error:
                raise InputError(f"class {users.name!r}: {error}") from None

    @cached_property
    def curves(self) -> CostGroup:
        """The inverse demand of each elastic pair, class by class."""
        most = np.concatenate([users.demand.amount for users in self.classes])
        slope = np.concatenate([users.slope for users in self.classes])
        parameters = {"most": most[slope > 0], "slope": slope[slope > 0]}
        return CostGroup(self.deterred, np.arange(np.count_nonzero(slope)), parameters, "user")

    @property
    def link_columns(self) -> Mapping[str, Floats]:
        background = np.zeros(self.network.link_count)
        return {"background": background} | columns_with_defaults(self.network, self.costs)

    def varied(self, change: Change) -> Traffic:
        """The demand is scaled at every cost, and a closed link is barred to every class."""
        change.require_effect(lambda n: (cost_identity(self._costs_on(n)), self._tolls_on(n)))
        network, scale = change.new_network(), change.demand_scale
        slope_scale = scale if self.deterred.curve == "linear" else 1
        classes = [
            replace(
                users,
                toll=toll,
                allowed=users.allowed & ~change.closed,
                demand=users.demand.scaled(scale),
                slope=users.slope * slope_scale,
            )
            for users, toll in zip(self.classes, self._tolls_on(network), strict=True)
        ]
        traffic = replace(self, network=network, costs=self._costs_on(network), classes=classes)
        traffic.require_paths()
        return traffic

    def _costs_on(self, network: Network) -> LinkCosts:
        groups = [
            replace(group, cost=group.cost.cost) if isinstance(group.cost, _Loaded) else group
            for group in self.costs.groups
        ]
        return with_background(network, replace(self.costs, groups=groups).rebound(network, {}))

    def _tolls_on(self, network: Network) -> list[Floats]:
        columns = Columns(network, np.arange(network.link_count))
        return [columns.amount("toll", users.toll_column or users.toll) for users in self.classes]

    def verify(self, solution: Solution, tolerance: float) -> Findings:
        network, costs, flow = self.network, self.costs, solution.flow
        assert flow is not None
        faults = list(verification.pole_faults(network, costs, flow))
        if solution.by_commodity is None or solution.demand is None:
            return self._verify_totals(flow, faults, tolerance)
        verification.require_count(solution.by_commodity, len(self.classes), "classes")
        verification.require_count(solution.demand, self.row_count, "rows of demand")
        parts = solution.by_commodity * [[users.equivalent] for users in self.classes]
        served = [solution.demand[users.rows] * users.equivalent for users in self.classes]
        faults += verification.link_faults(network, flow, costs.limit, None, tolerance)
        faults += verification.sum_faults(network, parts, flow, tolerance)
        paths = verification.paths_in(solution)
        for k, users in enumerate(self.classes):
            own_paths = paths and paths._replace(flow=paths.flow * (paths.commodity == k))
            found = self._class_faults(users, parts[k], served[k], own_paths, tolerance)
            faults += [f"class {users.name!r}: {fault}" for fault in found]
        flow = flow.clip(0)
        tolls = np.sum(parts * [users.toll for users in self.classes])
        objective = costs.value(flow).sum() + tolls - self._benefit(served)
        bound = None if faults else self._lower_bound(flow, solution.prices)
        return Findings("classes" if paths is None else "paths", faults, objective, bound)

    def _verify_totals(self, flow: Floats, faults: list[str], tolerance: float) -> Findings:
        """They show neither the trips made nor who pays a toll."""
        network, classes = self.network, self.classes
        limit = np.where(np.any([users.allowed for users in classes], axis=0), self.costs.limit, 0)
        if len(self.curves.links):
            faults += verification.link_faults(network, flow, limit, None, tolerance)
            return Findings("link totals", faults, None)
        tables = [(u.demand.origin, u.demand.destination, u.demand.amount) for u in classes]
        demand = Demand.collect(*map(np.concatenate, zip(*tables, strict=True)))
        faults += verification.routing_faults(network, demand, flow, limit, None, tolerance)
        if any((users.toll != classes[0].toll).any() for users in classes):
            return Findings("link totals", faults, None)
        objective = self.costs.value(flow.clip(0)).sum() + classes[0].toll @ flow
        bound = None if faults else self._lower_bound(flow.clip(0), None)
        return Findings("link totals", faults, objective, bound)

    def _class_faults(
        self,
        users: UserClass,
        flow: Floats,
        served: Floats,
        paths: PathFlows | None,
        tolerance: float,
    ) -> Iterator[str]:
        network, wanted = self.network, users.demand
        least = np.where(users.slope > 0, 0, wanted.amount)
        outside = np.maximum(served - wanted.amount, least - served)
        for k in verification.worst(outside, tolerance * wanted.amount):
            pair = network.label(wanted.origin[k], wanted.destination[k])
            yield f"{pair} makes {served[k]:.9g} trips, for a demand of {wanted.amount[k]:.9g}"
        demand, limit = replace(wanted, amount=served), np.where(users.allowed, np.inf, 0)
        yield from verification.routing_faults(network, demand, flow, limit, paths, tolerance)

    def _benefit(self, served: Sequence[Floats]) -> float:
        """The integrals of the inverse demands, up to the trips that each class makes."""
        curves, elastic = self.curves, np.concatenate([users.slope > 0 for users in self.classes])
        deterred = (curves.parameters["most"] - np.concatenate(served)[elastic]).clip(0)
        lost = evaluate(curves.value, {**curves.parameters, FLOW: deterred})
        return float(np.sum(self.deterred.benefit(**curves.parameters) - lost))

    def _lower_bound(self, flow: Floats, claimed: Floats | None) -> float | None:
        """At link prices, each pair takes a shortest path, as often as its demand curve says."""
        total, bounds = sum(users.demand.total for users in self.classes), []
        if len(self.costs.nonconvex_links(total)):
            return None
        for price in verification.trial_prices(self.costs, flow, claimed):
            bound, served = verification.conjugates(self.costs, price, flow, total), []
            for users in self.classes:
                length = (price + users.toll)[users.allowed]
                cost = verification.pair_distances(self.network_of(users), users.demand, length)
                served.append(self.deterred.demand(users.demand.amount, users.slope, cost))
                bound += float(cost @ served[-1])
            bounds.append(bound - self._benefit(served))
        return max(bounds, default=None)

    def _build(self, form: str) -> Any:
        import pyomo.environ as pyo

        from manyflow.algebra.to_pyomo import to_pyomo

        by_path = choose({"arc": False, "path": True}, form, "form")
        model, costs, limit = (
            pyo.ConcreteModel(name="traffic"),
            self.costs,
            self.costs.limit.tolist(),
        )
        model.links = pyo.Set(initialize=range(self.network.link_count))
        model.flow = pyo.Var(model.links, bounds=lambda _, link: (0, limit[link]))
        model.users = pyo.Block([users.name for users in self.classes])
        for users, block in zip(self.classes, model.users.values(), strict=True):
            self._add_class(users, block, by_path)

        @model.Constraint(model.links)
        def total_flow(model: Any, link: int) -> Any:
            return model.flow[link] == sum(block.flow[link] for block in model.users.values())

        model.link_cost = pyo.Expression(model.links)
        for group in costs.groups:
            for i, link in enumerate(group.links.tolist()):
                values = {name: float(column[i]) for name, column in group.parameters.items()}
                own = to_pyomo(group.value, values | {FLOW: model.flow[link]})
                model.link_cost[link] = own + float(costs.surcharge[link]) * model.flow[link]
        others = sum(block.tolls - block.benefit for block in model.users.values())
        model.cost = pyo.Objective(expr=pyo.quicksum(model.link_cost.values()) + others)
        return model

    def _add_class(self, users: UserClass, block: Any, by_path: bool) -> None:
        import pyomo.environ as pyo

        from manyflow.algebra.to_pyomo import to_pyomo
        from manyflow.models.formulation import Formulation

        network, most, slope = (
            self.network_of(users),
            users.demand.amount.tolist(),
            users.slope.tolist(),
        )
        formulation = Formulation.choose(
            Problem(network, users.demand, self.costs), "path" if by_path else "arc"
        )
        link_of, elastic = np.flatnonzero(users.allowed).tolist(), np.flatnonzero(slope).tolist()
        block.deterred = pyo.Var(elastic, bounds=lambda _, pair: (0, most[pair]))
        block.demand = pyo.Expression(
            range(len(most)), rule=lambda b, k: most[k] - (b.deterred[k] if slope[k] else 0)
        )
        block.commodity = pyo.Block(range(formulation.commodity_count))
        carried = defaultdict(list)
        for k, commodity in block.commodity.items():
            uses = [(a, i if by_path else link_of[a]) for a, i in formulation.uses(k)]
            commodity.flow = pyo.Var(sorted({i for _, i in uses}), within=pyo.NonNegativeReals)
            inflow: dict[Any, Any] = defaultdict(int)
            for a, i in uses:
                carried[link_of[a]].append(commodity.flow[i])
                inflow[network.head[a]] += commodity.flow[i]
                inflow[network.tail[a]] -= commodity.flow[i]
            if by_path:
                commodity.balance = pyo.Constraint(
                    expr=sum(commodity.flow.values()) == block.demand[k]
                )
                continue
            wanted = {
                users.demand.destination[pair]: block.demand[pair] for pair in formulation.pairs(k)
            }
            del inflow[users.demand.origin[formulation.pairs(k).start]]
            commodity.balance = pyo.Constraint(network.names[list(inflow)].tolist())
            for name, node in zip(commodity.balance.index_set(), inflow, strict=True):
                commodity.balance[name] = inflow[node] == wanted.get(node, 0)
        links = range(self.network.link_count)
        block.flow = pyo.Expression(links, rule=lambda _, link: pyo.quicksum(carried[link]))
        block.toll = pyo.Param(links, initialize=users.toll.tolist(), mutable=True)
        block.tolls = pyo.Expression(
            expr=pyo.quicksum(block.toll[a] * block.flow[a] for a in links)
        )
        block.benefit = pyo.Expression(
            expr=sum(
                self.deterred.benefit(most[k], slope[k])
                - to_pyomo(
                    self.curves.value, {FLOW: block.deterred[k], "most": most[k], "slope": slope[k]}
                )
                for k in elastic
            )
        )

    def answer(self, model: Any) -> dict[str, Floats]:
        blocks = list(model.users.values())
        return self.described(
            *([values_of(b.component(name)) for b in blocks] for name in ("flow", "demand"))
        )

    def described(self, flows: Sequence[Floats], served: Sequence[Floats]) -> dict[str, Floats]:
        """From each class's link flows and served demand in car units, to vehicles."""
        demand, flow = np.zeros(self.row_count), np.sum(flows, axis=0)
        for users, amount in zip(self.classes, served, strict=True):
            demand[users.rows] = amount.clip(0) / users.equivalent
        vehicles = np.array(flows) / [[users.equivalent] for users in self.classes]
        return {
            "flow": flow,
            "by_commodity": vehicles,
            "demand": demand,
            "unit_costs": self.costs.delay(flow),
        }
