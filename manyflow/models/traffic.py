"""Traffic with user classes, elastic demand and background flow.

Flows are in passenger-car units. With f the link costs of plain routing, b the background flow and
W a pair's inverse demand, the objective is

    sum of f(b + flow) - f(b)  +  sum of toll * class flow  -  sum of integrals of W up to demand
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from manyflow.algebra.numeric import evaluate
from manyflow.arrays import Bools, Floats, Ints, least_positive, offsets
from manyflow.costs.delays import FLOW, Columns
from manyflow.costs.link_costs import CostGroup, LinkCosts
from manyflow.costs.traffic import Deterred, WithBackground, with_background
from manyflow.errors import InputError
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.allowed import AllowedPaths
from manyflow.instances.assembly import dropped_pairs
from manyflow.instances.junctions import without_turns
from manyflow.instances.network import Demand, Network
from manyflow.instances.reach import check_connected
from manyflow.models import turns, verification
from manyflow.models.appraisal import appraised
from manyflow.models.base import BaseProblem, cost_identity, delays
from manyflow.models.change import Change
from manyflow.models.forms import Form
from manyflow.models.problem import columns_with_defaults, nonconvexity
from manyflow.models.user_class import UserClass
from manyflow.models.verification import Findings
from manyflow.program.commodities import Commodities
from manyflow.program.outer import Separable
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Solution

if TYPE_CHECKING:
    import pyomo.environ as pyo


@dataclass(frozen=True, eq=False, repr=False)
class Traffic(BaseProblem):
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
            **turns.summary(self.network),
            "cost": ", ".join(
                {getattr(g.cost, "cost", g.cost).name: None for g in self.costs.groups}
            ),
            "objective": self.costs.objective,
        }

    def network_of(self, users: UserClass) -> Network:
        return users.on(self.network)

    @cached_property
    def through_junctions(self) -> Traffic:
        """The same problem on a network whose turns are links."""
        if (junctions := self.junctions) is None:
            return self
        classes = [users.through(junctions) for users in self.classes]
        costs = turns.costs_through(junctions, self.costs)
        return replace(self, network=junctions.network, costs=costs, classes=classes)

    @property
    def delay_costs(self) -> LinkCosts:
        return self.costs

    @property
    def class_tolls(self) -> Floats:
        return np.array([np.where(users.allowed, users.toll, np.inf) for users in self.classes])

    @property
    def toll_weights(self) -> list[float]:
        """What a unit of a new toll costs each class."""
        if self._has_class_tolls:
            return [users.toll_weight for users in self.classes]
        return [self.costs.weights.get("toll") or 1.0] * len(self.classes)

    def toll_parameters(self, model: pyo.ConcreteModel) -> list[tuple[pyo.Param, float]]:
        """The Params by link that a new toll adds to, each with its weight."""
        if self._has_class_tolls:
            return [(model.users[users.name].toll, users.toll_weight) for users in self.classes]
        return [(model.parameters.surcharge, self.toll_weights[0])]

    @property
    def _has_class_tolls(self) -> bool:
        return any(users.toll_column or users.toll_weight != 1 for users in self.classes)

    @property
    def class_names(self) -> list[Hashable]:
        return [users.name for users in self.classes]

    @property
    def class_equivalents(self) -> list[float]:
        return [users.equivalent for users in self.classes]

    @property
    def columns_read(self) -> set[str]:
        tolls = {users.toll_column for users in self.classes if users.toll_column}
        return self.costs.columns_read(self.network) | tolls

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
        classes = [users.reachable(network) for users in classes]
        traffic = replace(self, network=network, costs=self._costs_on(network), classes=classes)
        traffic.require_paths()
        return traffic

    def close_in(self, model: pyo.ConcreteModel, closed: Bools) -> None:
        super().close_in(model, closed)
        for users in self.classes:
            lost = dropped_pairs(self.network_of(users).without(closed), users.demand)
            for pair in np.flatnonzero(lost).tolist():
                model.users[users.name].potential_demand[pair] = 0

    def _costs_on(self, network: Network) -> LinkCosts:
        groups = [
            replace(group, cost=group.cost.cost)
            if isinstance(group.cost, WithBackground)
            else group
            for group in self.costs.groups
        ]
        return with_background(network, replace(self.costs, groups=groups).rebound(network, {}))

    def _tolls_on(self, network: Network) -> list[Floats]:
        columns = Columns(network, np.arange(network.link_count))
        return [
            users.toll_weight * columns.amount("toll", users.toll_column)
            if users.toll_column
            else users.toll
            for users in self.classes
        ]

    def verify(self, solution: Solution, tolerance: float) -> Findings:
        if (junctions := self.junctions) is not None:
            free = replace(self, network=without_turns(self.network))
            checks = self.through_junctions.verify, free.verify
            return turns.verify_turning(
                junctions, solution, tolerance, self._smallest, *checks, self.class_equivalents
            )
        network, costs, flow = self.network, self.costs, solution.flow
        assert flow is not None
        faults = list(verification.pole_faults(network, costs, flow))
        if solution.by_commodity is None or solution.demand is None:
            return self._verify_totals(flow, faults, tolerance)
        verification.require_count(solution.by_commodity, len(self.classes), "classes")
        verification.require_count(solution.demand, self.row_count, "rows of demand")
        parts = solution.by_commodity * [[users.equivalent] for users in self.classes]
        served = [solution.demand[users.rows] * users.equivalent for users in self.classes]
        faults += verification.link_faults(
            network, flow, costs.limit, None, tolerance, self._smallest
        )
        faults += verification.sum_faults(network, parts, flow, tolerance, self._smallest)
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

    @property
    def _smallest(self) -> float:
        return least_positive(np.concatenate([users.demand.amount for users in self.classes]))

    def _verify_totals(self, flow: Floats, faults: list[str], tolerance: float) -> Findings:
        """They show neither the trips made nor who pays a toll."""
        network, classes = self.network, self.classes
        limit = np.where(np.any([users.allowed for users in classes], axis=0), self.costs.limit, 0)
        if len(self.curves.links):
            faults += verification.link_faults(
                network, flow, limit, None, tolerance, self._smallest
            )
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
                length = price + users.toll
                cost = verification.pair_distances(self.network_of(users), users.demand, length)
                served.append(self.deterred.demand(users.demand.amount, users.slope, cost))
                bound += float(cost @ served[-1])
            bounds.append(bound - self._benefit(served))
        return max(bounds, default=None)

    def model(self, form: Form) -> pyo.ConcreteModel:
        """minimise    sum of link_cost[a](flow[a]) + sum over classes of tolls - benefit
        subject to  flow[a] = sum over classes of users[name].flow[a]               total_flow[a]
                    each commodity delivers demand = potential_demand - deterred
        """
        import pyomo.environ as pyo

        from manyflow.models.link_terms import add_costed_flows
        from manyflow.program.declaration import Declaration
        from manyflow.program.declared_parts import mutable

        if form.paths is not None:
            raise InputError("given paths are for plain routing, and not for classes")
        commodities = self.through_junctions._commodities(form)
        declaration = Declaration(self, commodities)
        model = declaration.new_model("traffic")
        add_costed_flows(model, self.costs)
        model.users = pyo.Block([users.name for users in self.classes])
        blocks, by_class = list(model.users.values()), []
        for number, (users, block) in enumerate(zip(self.classes, blocks, strict=True)):
            self._add_demand(users, block)
            members = range(*np.searchsorted(commodities.class_of, [number, number + 1]))
            loads = declaration.add_commodities(block, block.demand.values(), members).loads()
            block.flow = pyo.Expression(model.links, initialize={a: loads[a] for a in model.links})
            by_class.append(loads)
            block.toll = mutable(model.links, users.toll)
            block.tolls = pyo.Expression(
                expr=pyo.sum_product(block.toll, block.flow, index=model.links)
            )
        declaration.add_total_flow(model, [sum(b.flow[a] for b in blocks) for a in model.links])
        turn_cost = turns.add_turns(model, declaration, list(map(sum, zip(*by_class, strict=True))))
        own = sum(block.tolls - block.benefit for block in blocks)
        model.cost = pyo.Objective(expr=pyo.quicksum(model.link_cost.values()) + own + turn_cost)
        return model

    def _add_demand(self, users: UserClass, block: pyo.Block) -> None:
        import pyomo.environ as pyo

        from manyflow.algebra.to_pyomo import to_pyomo
        from manyflow.program.declared_parts import mutable

        pairs, elastic = range(len(users.demand)), np.flatnonzero(users.slope).tolist()
        most = block.potential_demand = mutable(pairs, users.demand.amount)
        slope = block.slope = mutable(elastic, users.slope[elastic])
        deterred = block.deterred = pyo.Var(elastic, bounds={k: (0, most[k]) for k in elastic})
        block.demand = pyo.Expression(pairs)
        for k in pairs:
            block.demand[k] = most[k] - deterred[k] if k in deterred else most[k]
        block.benefit = pyo.Expression(
            expr=sum(
                self.deterred.benefit(most[k], slope[k])
                - to_pyomo(
                    self.curves.value, {FLOW: deterred[k], "most": most[k], "slope": slope[k]}
                )
                for k in elastic
            )
        )

    def _commodities(self, form: Form) -> Commodities:
        """Class by class. A pair's cost of unserved demand is the benefit that is lost."""
        network, classes = self.network, self.classes
        parts = [form.cut(network.without(~users.allowed), users.demand) for users in classes]
        tables = [(u.demand.origin, u.demand.destination, u.demand.amount) for u in classes]
        origin, destination, amount = map(np.concatenate, zip(*tables, strict=True))
        elastic = np.flatnonzero(np.concatenate([users.slope for users in classes]))
        paths = [part.paths for part in parts if part.paths is not None]
        return Commodities(
            network=network,
            pairs=Demand(origin, destination, amount),
            first_pair=offsets(np.concatenate([np.diff(part.first_pair) for part in parts])),
            class_of=np.repeat(np.arange(len(parts)), [len(part) for part in parts]),
            cost=np.array([users.toll for users in classes]),
            bound=np.where([users.allowed for users in classes], np.inf, np.nan),
            unserved=replace(self.curves, links=elastic) if len(elastic) else None,
            paths=AllowedPaths.join(paths) if paths else None,
        )

    def flow_program(self) -> FlowProgram:
        routed = self.through_junctions
        commodities, curves, costs = routed._commodities(Form()), self.curves, routed.costs
        links = costs.nonconvex_links(commodities.pairs.total)
        if len(curves.links):
            costs = LinkCosts([curves], "user", np.zeros(len(curves.links))).followed_by(costs)
        offset = -float(np.sum(self.deterred.benefit(**curves.parameters)))
        return self._program(
            commodities, Separable(costs, nonconvexity(self.network, links), offset)
        )

    def describe(self, solution: Solution, model: pyo.ConcreteModel | None) -> Solution:
        """From car units to vehicles, from pairs to the user's rows, and paths by class."""
        flow, classes = solution.flow, self.classes
        assert flow is not None
        flows, served = solution.by_commodity, solution.demand
        if flows is None or served is None:  # It was plain routing.
            flows, served = flow[None], classes[0].demand.amount
        class_of = np.repeat(np.arange(len(classes)), [len(users.rows) for users in classes])
        equivalent = np.array([users.equivalent for users in classes], float)
        demand = np.zeros(self.row_count)
        demand[np.concatenate([users.rows for users in classes])] = (
            served.clip(0) / equivalent[class_of]
        )
        solution = replace(
            solution,
            by_commodity=flows / equivalent[:, None],
            demand=demand,
            unit_costs=delays(self.costs, flow, model),
            split=solution.split and partial(_by_class, solution.split, class_of),
        )
        solution = appraised(solution, self.network, self.costs, model)
        own = np.array([self._own_toll(users) for users in classes])
        return replace(solution, tolls=np.asarray(solution.tolls) + own)

    def _own_toll(self, users: UserClass) -> Floats:
        """In money, beyond the column `toll`. A class pays that only if it weighs it."""
        columns, none = self.network.columns, 0 * users.toll
        stated = columns[users.toll_column] if users.toll_column else none
        own = users.toll / users.toll_weight if users.toll_weight else stated
        is_common = self.costs.weights.get("toll") and users.toll_column != "toll"
        return own if is_common else own - np.nan_to_num(columns.get("toll", none))

    def present(self, model: pyo.ConcreteModel) -> Traffic:
        from manyflow.models.link_terms import present_costs, present_values

        blocks, classes = dict(getattr(model, "users", {}).items()), []
        for users in self.classes:
            block = blocks.get(users.name)
            amount = present_values(block, "potential_demand", users.demand.amount)
            toll, slope = (
                present_values(block, "toll", users.toll),
                present_values(block, "slope", users.slope),
            )
            classes.append(
                replace(users, demand=replace(users.demand, amount=amount), toll=toll, slope=slope)
            )
        network = turns.present_turns(model, self.network, self.junctions)
        return replace(
            self, network=network, costs=present_costs(model, self.costs), classes=classes
        )


def _by_class(split: Callable[[], PathFlows], class_of: Ints) -> PathFlows:
    paths = split()
    return paths._replace(commodity=class_of[paths.commodity])
