"""Traffic engineering: linear routing under another goal than cost, or with shared capacities."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.costs.delays import Linear
from manyflow.costs.link_costs import LinkCosts
from manyflow.errors import InputError, notice, some_of
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.network import Demand, Instance, Network
from manyflow.models import verification
from manyflow.models.base import BaseProblem
from manyflow.models.change import Change
from manyflow.models.forms import Form
from manyflow.models.problem import Problem, checked_scale, weights_of
from manyflow.models.verification import Findings
from manyflow.program.commodities import Commodities
from manyflow.program.goals import GOALS, MAXIMISED, Circuits
from manyflow.program.outer import Separable
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Solution

if TYPE_CHECKING:
    import pyomo.environ as pyo


def verify(
    goal: str,
    network: Network,
    demand: Demand,
    costs: LinkCosts,
    circuits: Circuits,
    solution: Solution,
    tolerance: float,
) -> Findings:
    flow, paths, capacity = solution.flow, verification.paths_in(solution), circuits.link_capacity
    assert flow is not None
    evidence = "link totals" if paths is None else "paths"
    limit = np.where(capacity > 0, np.inf, 0) if goal == "utilisation" else capacity
    carried = circuits.carried(flow)
    faults = list(
        verification.link_faults(network, carried, limit, None, tolerance, demand.smallest)
    )
    served = demand.amount
    if goal in MAXIMISED:
        if solution.demand is None:
            return Findings(evidence, faults, None)
        served = solution.demand
        verification.require_count(served, len(demand), "pairs")
    routed = replace(demand, amount=served)
    faults += verification.faults_apart_from_circles(network, routed, flow, paths, tolerance)

    if goal == "throughput":
        for k in verification.worst(served - demand.amount, tolerance * demand.amount):
            label = network.label(demand.origin[k], demand.destination[k])
            faults.append(f"{label} is served {served[k]:.9g}, more than its demand")
        part = np.minimum(served, demand.amount - served) * demand.single_path
        for k in verification.worst(part, tolerance * demand.amount):
            label = network.label(demand.origin[k], demand.destination[k])
            faults.append(f"{label} is served {served[k]:.9g}, which is only part of its demand")
        objective = float(served.sum())
    elif goal == "concurrent":
        objective = float((served / demand.amount).min())
    elif goal == "utilisation":
        limited = capacity > 0
        objective = float((carried[limited] / capacity[limited]).max(initial=0))
    else:
        objective = float(costs.value(flow).sum())
    if faults or solution.prices is None:
        return Findings(evidence, faults, objective)
    bound = _bound(goal, network.without(capacity == 0), demand, costs, circuits, solution.prices)
    if goal in MAXIMISED:
        return Findings(evidence, faults, objective, upper_bound=bound)
    return Findings(evidence, faults, objective, lower_bound=bound)


def _bound(
    goal: str,
    network: Network,
    demand: Demand,
    costs: LinkCosts,
    circuits: Circuits,
    prices: Floats,
) -> float:
    """From lengths on the capacities: what these are worth, and what the demand must pay."""
    base = costs.marginal(0 * prices) if goal == "cost" else 0 * prices
    capacity = circuits.link_capacity
    length = np.where(np.isfinite(capacity), np.nan_to_num(prices - base).clip(0), 0)
    length = np.maximum(length, length[circuits.opposite])
    worth = float((length * np.where(length > 0, capacity, 0))[circuits.leaders].sum())
    distance = verification.pair_distances(network, demand, base + length)
    if goal == "throughput":
        return worth + float(demand.amount @ np.maximum(1 - distance, 0))
    paid = float(demand.amount @ distance)
    if goal == "cost":
        return paid - worth
    if goal == "utilisation":
        return paid / worth if worth else 0.0
    return worth / paid if paid else np.inf


_COST_COLUMNS = {"unit_cost", "cost", "free_flow_time"}


@dataclass(frozen=True, eq=False, repr=False)
class Engineering(Problem):
    """Its costs are linear, and their limits are the capacities."""

    goal: str = "cost"
    shared_capacity: bool = False

    @classmethod
    def towards(
        cls,
        instance: Instance,
        cost: object,
        objective: str | None,
        shared_capacity: bool,
        demand_scale: float,
        weights: Mapping[str, float | None],
    ) -> Engineering:
        """`objective` is one of `GOALS`, or else the goal is the least cost."""
        assert instance.demand is not None
        network, goal = instance.network, str(objective).lower()
        if goal in GOALS:
            linear, objective = _linear(network, cost, f"--objective {goal}"), None
        else:
            linear, goal = _linear(network, cost or instance.cost, "--shared-capacity"), "cost"
        costs = LinkCosts.bind(network, linear, objective, weights_of(instance, weights))
        demand = instance.demand.scaled(checked_scale(demand_scale))
        problem = cls(network, demand, costs, goal, bool(shared_capacity))
        problem._check_circuits()
        problem.require_paths()
        return problem

    def _check_circuits(self) -> None:
        if not self.shared_capacity:
            return
        network, opposite, limit = self.network, self.circuits.opposite, self.costs.limit
        if (opposite == np.arange(len(limit))).all():
            raise InputError(
                f"{network.source.name}: no link has one in the other direction to share its "
                "capacity with; see --two-way"
            )
        if len(larger := np.flatnonzero(limit > limit[opposite])):
            names = some_of(map(network.describe, larger), len(larger), most=3)
            notice(f"two directions share the smaller of their capacities, which lowers {names}")

    def on_single_paths(self) -> Engineering:
        if self.goal == "concurrent":
            raise InputError(
                "with --single-path use --objective utilisation: the concurrent factor is 1 over it"
            )
        return super().on_single_paths()

    def require_paths(self) -> None:
        """Under a goal, a pair without a path is part of the answer."""
        if self.goal == "cost":
            super().require_paths()

    @cached_property
    def circuits(self) -> Circuits:
        return Circuits.of(self.network, self.costs.limit, self.shared_capacity)

    @property
    def capacity(self) -> Floats:
        return self.circuits.link_capacity

    @property
    def shares_capacity(self) -> bool:
        return self.shared_capacity

    @property
    def class_tolls(self) -> Floats | None:
        return super().class_tolls if self.goal == "cost" else None

    @property
    def maximises(self) -> bool:
        return self.goal in MAXIMISED

    def model(self, form: Form, owner: BaseProblem | None = None) -> pyo.ConcreteModel:
        from manyflow.models.engineering_model import engineering_model

        return engineering_model(self.in_form(form), self.goal, self.circuits, form)

    @property
    def delay_costs(self) -> None:
        return None

    def flow_program(self) -> FlowProgram:
        separable = Separable(self.costs, goal=self.goal, circuits=self.circuits)
        return self._program(Commodities.of(self.network, self.demand), separable)

    def describe(self, solution: Solution, model: pyo.ConcreteModel | None) -> Solution:
        if model is not None and self.goal != "cost":
            served = None
            if (expressions := model.component("served")) is not None:
                served = np.array([part(exception=False) or 0.0 for part in expressions.values()])
            split = solution.split and partial(_by_pair, self.demand, solution.split)
            solution = replace(solution, demand=served, split=split, by_commodity=None, excess=None)
        return super().describe(solution, model)

    def varied(self, change: Change) -> Engineering:
        """Where two directions have one and the same capacity, a change to either changes both."""
        columns = dict(change.columns)
        if "capacity" in columns:
            old = self.link_columns["capacity"]
            columns["capacity"] = self.circuits.changed_together(old, columns["capacity"])
        return super().varied(replace(change, columns=columns))

    def closed_with(self, links: Bools) -> Bools:
        return links | links[self.circuits.opposite]

    def present(self, model: pyo.ConcreteModel) -> Engineering:
        problem = super().present(model)
        if not np.array_equal(problem.costs.limit, self.costs.limit):
            problem._check_circuits()
        return problem

    def under(self, objective: str) -> Engineering:
        return (
            BaseProblem.under(self, objective) if self.goal != "cost" else super().under(objective)
        )

    def identity(self) -> object:
        return super().identity(), self.goal, self.shared_capacity

    def identity_beside_model(self) -> object:
        return self.identity()

    def verify(self, solution: Solution, tolerance: float) -> Findings:
        return verify(
            self.goal, self.network, self.demand, self.costs, self.circuits, solution, tolerance
        )

    def summary(self) -> dict[str, str | int | float]:
        summary = super().summary()
        if self.goal != "cost":
            summary["objective"] = self.goal
        return summary | ({"shared_capacity": True} if self.shared_capacity else {})


def _linear(network: Network, cost: object, flag: str) -> Linear:
    """Without a column of costs, each link counts 1."""
    if isinstance(cost, Linear):
        return cost
    if cost is not None and cost is not Linear and str(cost).lower() != "linear":
        raise InputError(f"{flag} is for linear costs with hard capacities; use --cost linear")
    if "capacity" not in network.columns:
        raise network.lacks("capacity")
    return Linear() if _COST_COLUMNS & network.columns.keys() else Linear(1.0)


def _by_pair(demand: Demand, split: Callable[[], PathFlows]) -> PathFlows:
    """A model has no commodities for the pairs that are cut off, so its own numbers differ."""
    paths = split()
    return paths._replace(commodity=demand.find(paths.origin, paths.destination))
