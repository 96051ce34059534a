"""The routing problem: send every pair's demand at the least total link cost."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Self

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.costs.link_costs import CostLike, LinkCosts
from manyflow.errors import InputError, notice, some_of
from manyflow.instances.junctions import without_turns
from manyflow.instances.network import Demand, Instance, Network
from manyflow.instances.reach import check_connected
from manyflow.models import restriction, turns, verification
from manyflow.models.appraisal import appraised
from manyflow.models.base import BaseProblem, cost_identity, delays, network_identity
from manyflow.models.change import Change
from manyflow.models.forms import Form
from manyflow.models.restriction import PathChoice
from manyflow.models.verification import Findings
from manyflow.program.commodities import Commodities
from manyflow.program.obstacle import Cause, Obstacle
from manyflow.program.outer import Separable
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Solution

if TYPE_CHECKING:
    import pyomo.environ as pyo

WEIGHTS = {"distance_weight": "length", "toll_weight": "toll"}
"""Each option, and the link column that it prices."""


def checked_weight(name: str, weight: object) -> float:
    if not (isinstance(weight, Real) and 0 <= float(weight) < math.inf):
        raise InputError(f"the {name.replace('_', ' ')} must be zero or more, not {weight!r}")
    return float(weight)


def checked_delay(max_delay: object, has_queues: bool) -> float:
    if not has_queues:
        raise InputError("--max-delay needs the cost kleinrock")
    if not (isinstance(max_delay, Real) and 0 < float(max_delay) < math.inf):
        raise InputError(f"the most delay must be a positive number, not {max_delay!r}")
    return float(max_delay)


def weights_of(instance: Instance, given: Mapping[str, float | None]) -> dict[str, float]:
    """By link column: those of the file, unless the user has given others."""
    chosen = {WEIGHTS[name]: checked_weight(name, w) for name, w in given.items() if w is not None}
    return {**instance.weights, **chosen}


def checked_scale(demand_scale: float) -> float:
    if not (isinstance(demand_scale, Real) and 0 < demand_scale < math.inf):
        raise InputError(f"the demand scale must be a positive number, not {demand_scale!r}")
    return float(demand_scale)


def nonconvexity(network: Network, links: Ints) -> Obstacle | None:
    if not len(links):
        return None
    names = some_of(map(network.describe, links), len(links), most=3)
    return Obstacle(Cause.NONCONVEX, names, "the cost is not convex on {}")


def columns_with_defaults(network: Network, costs: LinkCosts) -> dict[str, Floats]:
    """The network's columns, and the parameters that its one cost has by default."""
    defaults = costs.groups[0].parameters if len(costs.groups) == 1 else {}
    return {**defaults, **network.columns}


@dataclass(frozen=True, eq=False, repr=False)
class Problem(BaseProblem):
    """Routing of origin-destination demand at the least total link cost.

    `read` and `from_tables` make one, and `vary` makes a changed copy.

    Attributes
    ----------
    network
        The links in input order, with their `tail`, `head` and `columns`.
    demand
        The pairs, with their `origin`, `destination` and `amount`.
    costs
        Each link's cost.
    reading
        What was understood of the input.

    Examples
    --------
    >>> problem = mf.read("braess")
    >>> problem.network.link_count, len(problem.demand)
    (5, 1)
    """

    demand: Demand
    costs: LinkCosts

    keywords = ("demand", *WEIGHTS)

    @classmethod
    def of(
        cls,
        instance: Instance,
        *,
        cost: CostLike | Sequence[CostLike] | None = None,
        objective: str | None = None,
        demand_scale: float = 1.0,
        distance_weight: float | None = None,
        toll_weight: float | None = None,
    ) -> Problem:
        """Apply the user's options to an instance, whose format supplies the defaults."""
        assert instance.demand is not None
        given = {"distance_weight": distance_weight, "toll_weight": toll_weight}
        weights = weights_of(instance, given)
        network = instance.network
        if cost is None and instance.doubt:
            notice(instance.doubt)
        costs = LinkCosts.bind(network, instance.cost if cost is None else cost, objective, weights)
        problem = cls(network, instance.demand.scaled(checked_scale(demand_scale)), costs)
        problem.require_paths()
        return problem

    def require_paths(self) -> None:
        check_connected(self.network, self.demand)

    def on_paths(self, paths: PathChoice) -> Self:
        """With only each pair's K shortest paths, or only these sequences of link positions."""
        if self.junctions is not None:
            raise InputError(
                "allowed paths do not go with turns; leave those out with --turns none"
            )
        return replace(
            self, demand=restriction.restricted(self.network, self.demand, self.costs, paths)
        )

    def on_single_paths(self) -> Self:
        if self.junctions is not None:
            raise InputError("single paths do not go with turns; leave those out with --turns none")
        return replace(self, demand=replace(self.demand, single_path=True))

    def without_listed_paths(self) -> Self:
        allowed = self.demand.allowed
        if allowed is None or allowed.shortest or allowed.hops.any():
            return self
        return replace(self, demand=replace(self.demand, allowed=None))

    def in_form(self, form: Form) -> Self:
        """With the paths that the form chooses, if it does."""
        return self if form.paths is None or form.form != "path" else self.on_paths(form.paths)

    @cached_property
    def nonconvex_links(self) -> Ints:
        return self.costs.nonconvex_links(self.demand.total)

    @cached_property
    def through_junctions(self) -> Self:
        """The same problem on a network whose turns are links."""
        if (junctions := self.junctions) is None:
            return self
        return replace(
            self, network=junctions.network, costs=turns.costs_through(junctions, self.costs)
        )

    def model(self, form: Form, owner: BaseProblem | None = None) -> pyo.ConcreteModel:
        """minimise    sum over a of link_cost[a](flow[a]) + any turn_cost
        subject to  flow[a] = sum over k of what commodity k puts on link a       total_flow[a]
                    commodity k delivers its demand                        commodity[k].balance
                    0 <= flow[a] <= the limit of link a's cost

        An `owner` is a problem that goes on to extend this model.
        """
        import pyomo.environ as pyo

        from manyflow.models.link_terms import add_costed_flows
        from manyflow.program.declaration import Declaration
        from manyflow.program.declared_parts import members_of, mutable

        problem = self.in_form(form)
        commodities = form.cut(self.through_junctions.network, problem.demand)
        declaration = Declaration(owner or problem, commodities)
        model = declaration.new_model("routing")
        model.pairs = pyo.Set(initialize=range(len(self.demand)))
        demand = model.parameters.demand = mutable(model.pairs, self.demand.amount)
        add_costed_flows(model, self.costs)
        loads = declaration.add_commodities(model, members_of(demand)).loads()
        declaration.add_total_flow(model, loads)
        turn_cost = turns.add_turns(model, declaration, loads)
        model.cost = pyo.Objective(expr=pyo.quicksum(model.link_cost.values()) + turn_cost)
        return model

    def flow_program(self) -> FlowProgram:
        routed = self.through_junctions
        separable = Separable(routed.costs, nonconvexity(self.network, self.nonconvex_links))
        return self._program(Commodities.of(routed.network, self.demand), separable)

    def describe(self, solution: Solution, model: pyo.ConcreteModel | None) -> Solution:
        assert solution.flow is not None
        solution = replace(solution, unit_costs=delays(self.costs, solution.flow, model))
        return (
            appraised(solution, self.network, self.costs, model) if self.delay_costs else solution
        )

    def present(self, model: pyo.ConcreteModel) -> Self:
        from manyflow.models.link_terms import present_costs, present_values

        amount = present_values(model, "parameters.demand", self.demand.amount)
        demand, costs = replace(self.demand, amount=amount), present_costs(model, self.costs)
        network = turns.present_turns(model, self.network, self.junctions)
        return replace(self, network=network, demand=demand, costs=costs)

    @property
    def od_pairs(self) -> Demand:
        return self.demand

    @property
    def delay_costs(self) -> LinkCosts | None:
        return self.costs

    @property
    def toll_weights(self) -> list[float]:
        """What a unit of a new toll costs each class."""
        return [self.costs.weights.get("toll") or 1.0]

    def toll_parameters(self, model: pyo.ConcreteModel) -> list[tuple[pyo.Param, float]]:
        """The Params by link that a new toll adds to, each with its weight."""
        return [(model.parameters.surcharge, self.toll_weights[0])]

    @property
    def class_tolls(self) -> Floats | None:
        is_free = self.demand.allowed is None and not self.single_path
        return np.zeros((1, self.network.link_count)) if is_free else None

    @property
    def columns_read(self) -> set[str]:
        return self.costs.columns_read(self.network) | restriction.limited_columns(self.demand)

    @property
    def capacity(self) -> Floats:
        """As the costs have it, since a model's parameters may have been changed."""
        capacity = super().capacity.copy()
        for group in self.costs.groups:
            own = group.parameters.get("capacity", capacity[group.links])
            capacity[group.links] = np.where((capacity[group.links] == 0) & (own == 1), 0, own)
        return capacity

    @property
    def link_columns(self) -> Mapping[str, Floats]:
        return columns_with_defaults(self.network, self.costs)

    def with_amounts(self, amount: Floats) -> Self:
        return replace(self, demand=self.demand.with_amounts(amount))

    def varied(self, change: Change) -> Self:
        weights = {WEIGHTS[name]: checked_weight(name, w) for name, w in change.options.items()}
        limited = sorted(restriction.limited_columns(self.demand))
        change.require_effect(
            lambda network: (
                cost_identity(self.costs.rebound(network, weights)),
                [network.columns[name] for name in limited],
            )
        )
        network, costs = change.new_network(), self.costs
        demand = restriction.varied(self.demand, self.costs, change)
        if change.columns or weights:
            costs = costs.rebound(network, weights)
        varied = replace(
            self, network=network, demand=demand.scaled(change.demand_scale), costs=costs
        )
        if restriction.may_disconnect(demand, change):
            varied.require_paths()
        return varied

    def under(self, objective: str) -> Self:
        return replace(self, costs=self.costs.under(objective))

    def identity(self) -> object:
        # The names of the files in released sweeps depend on this very layout.
        return network_identity(self.network), self.demand, *cost_identity(self.costs), None

    identity_beside_model = identity

    def verify(self, solution: Solution, tolerance: float) -> Findings:
        if (junctions := self.junctions) is not None:
            free = replace(self, network=without_turns(self.network))
            checks = self.through_junctions.verify, free.verify
            return turns.verify_turning(
                junctions, solution, tolerance, self.demand.smallest, *checks
            )
        network, demand, costs, flow = self.network, self.demand, self.costs, solution.flow
        assert flow is not None
        paths = verification.paths_in(solution)
        evidence = "link totals" if paths is None else "paths"
        faults = [
            *verification.routing_faults(network, demand, flow, costs.limit, paths, tolerance),
            *verification.pole_faults(network, costs, flow),
        ]
        flow = flow.clip(0)
        objective = float(costs.value(flow).sum())
        if not (np.isfinite(objective) and (flow < costs.pole).all()):
            return Findings(evidence, faults or ["the objective is not finite"], None)

        # Whatever the prices, a routing of the demand pays at least what shortest paths cost.
        bounds = []
        for price in verification.trial_prices(costs, flow, solution.prices):
            paid = float(price @ flow)
            least = float(verification.pair_distances(network, demand, price) @ demand.amount)
            if least > paid * (1 + tolerance) and not faults:
                faults = ["the flows cost less than shortest paths would, so they miss some demand"]
            bounds.append(least + verification.conjugates(costs, price, flow, demand.total))
        if faults or not bounds:
            return Findings(evidence, faults, objective)
        return Findings(
            evidence,
            faults,
            objective,
            lower_bound=None if len(self.nonconvex_links) else max(bounds),
            relative_gap=max(1 - least / paid, 0.0) if paid else 0.0,
            average_excess_cost=max(paid - least, 0.0) / (demand.total or 1.0),
        )

    def summary(self) -> dict[str, str | int | float]:
        network, demand = self.network, self.demand
        return {
            "name": network.source.name,
            "nodes": network.node_count,
            "links": network.link_count,
            "closed_zones": int(network.closed.sum()),
            "origins": len(demand.first_pair) - 1,
            "pairs": len(demand),
            "total_demand": demand.total,
            "intrazonal_demand": demand.intrazonal,
            **({"dropped_demand": demand.dropped} if demand.dropped else {}),
            **restriction.summary(demand),
            **turns.summary(network),
            "cost": ", ".join(
                dict.fromkeys(getattr(g.cost, "cost", g.cost).name for g in self.costs.groups)
            ),
            "objective": self.costs.objective,
        }

    def __repr__(self) -> str:
        layout = (
            "<Problem {name}: {links:,} links, {pairs:,} pairs, {cost} cost, {objective} optimum>"
        )
        return layout.format(**self.summary())
