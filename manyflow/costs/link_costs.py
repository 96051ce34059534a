"""The separable objective of a network: each link's cost, bound to its parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from manyflow.algebra.box import Box
from manyflow.algebra.curvature import proved_convex
from manyflow.algebra.expression import Expr, derivative, symbol
from manyflow.algebra.numeric import evaluate
from manyflow.arrays import Floats, Ints
from manyflow.costs.custom import CustomCost
from manyflow.costs.delays import (
    BPR,
    FLOW,
    Akcelik,
    Columns,
    Conical,
    Cost,
    Kleinrock,
    Linear,
    Polynomial,
)
from manyflow.errors import InputError, choose
from manyflow.instances.network import Network

CostLike: TypeAlias = str | Cost | Callable[..., object]

TINY_FLOW = 1e-100
"""Derivatives at zero flow are taken here, where x * x ** -0.5 is a number."""

COSTS: Mapping[str, type[Cost]] = {
    cost.name: cost for cost in (BPR, Kleinrock, Polynomial, Linear, Conical, Akcelik)
}

_USUAL = {
    "free_flow_time": ["cost"],
    "unit_cost": ["cost", "free_flow_time"],
    "alpha": ["b", "power"],
}
_OBJECTIVES = {"user": "integral", "system": "total"}


@dataclass(frozen=True, eq=False)
class CostGroup:
    """The links that share one cost, and that cost's expressions under the chosen objective."""

    cost: Cost
    links: Ints
    parameters: Mapping[str, Floats]
    objective: str

    @cached_property
    def delay(self) -> Expr:
        return self._express(self.cost.delay)

    @cached_property
    def value(self) -> Expr:
        return self._express(getattr(self.cost, _OBJECTIVES[self.objective]))

    @cached_property
    def total(self) -> Expr:
        """Flow times delay."""
        return self._express(self.cost.total)

    @cached_property
    def quick_value(self) -> Expr:
        return self._express(self.cost.quick_integral) if self.objective == "user" else self.value

    @cached_property
    def marginal(self) -> Expr:
        return self.delay if self.objective == "user" else derivative(self.value, FLOW)

    @cached_property
    def curvature(self) -> Expr:
        return derivative(self.marginal, FLOW)

    def _express(self, function: Callable[..., Expr]) -> Expr:
        return function(symbol(FLOW), {name: symbol(name) for name in self.parameters})


@dataclass(frozen=True, eq=False)
class LinkCosts:
    """The objective sum of f_a(x_a). Methods take flows with links along the last axis."""

    groups: Sequence[CostGroup]
    objective: str
    surcharge: Floats
    """A fixed cost per unit of flow on top of the delay, such as a weighted toll."""
    weights: Mapping[str, float] = field(default_factory=dict)
    """Of the link columns that make up the surcharge."""

    @classmethod
    def bind(
        cls,
        network: Network,
        cost: CostLike | Sequence[CostLike],
        objective: str | None,
        weights: Mapping[str, float],
    ) -> Self:
        shared = _share(cost, network.link_count)
        if objective is None:
            objective = _implied_objective([cost for cost, _ in shared])
        choose(_OBJECTIVES, objective, "objective")
        objective = objective.lower()
        groups = [
            CostGroup(cost, links, cost.bind(Columns(network, links)), objective)
            for cost, links in shared
        ]
        columns = Columns(network, np.arange(network.link_count))
        surcharge = np.zeros(network.link_count)
        for name, weight in weights.items():
            if weight:
                surcharge += weight * columns.amount(name, None)
        costs = cls(groups, objective, surcharge, weights)
        free = costs.delay(np.zeros(network.link_count))
        columns.require(np.isfinite(free), "the delay at zero flow is not a finite number", free)
        columns.require(free >= 0, "the delay at zero flow is negative", free)
        return costs

    @classmethod
    def linear(cls, unit_cost: Floats, capacity: Floats) -> Self:
        parameters = {"unit_cost": unit_cost, "capacity": capacity}
        group = CostGroup(Linear(), np.arange(len(unit_cost)), parameters, "user")
        return cls([group], "user", np.zeros(len(unit_cost)))

    def rebound(self, network: Network, weights: Mapping[str, float]) -> Self:
        """The same costs on other columns, with some weights replaced."""
        costs = [group.cost for group in self.groups]
        cost = costs[0] if len(costs) == 1 else [costs[group] for group in self.group_of]
        return self.bind(network, cost, self.objective, {**self.weights, **weights})

    def under(self, objective: str) -> Self:
        groups = [replace(group, objective=objective) for group in self.groups]
        return replace(self, groups=groups, objective=objective)

    def followed_by(self, other: Self) -> Self:
        """For these links and then the other's."""
        moved = [replace(g, links=len(self.surcharge) + g.links) for g in other.groups]
        surcharge = np.r_[self.surcharge, other.surcharge]
        return replace(other, groups=[*self.groups, *moved], surcharge=surcharge)

    def columns_read(self, network: Network) -> set[str]:
        """The link columns that the parameters and the surcharge came from."""
        read = {name for name, weight in self.weights.items() if weight}
        for group in self.groups:
            own = {name: column[group.links] for name, column in network.columns.items()}
            for name, values in group.parameters.items():
                same = [other for other in own if np.array_equal(own[other], values)]
                usual = [other for other in _USUAL.get(name, ()) if other in same]
                if name in own and (name in same or not same):
                    read.add(name)
                elif usual or values.min() < values.max():  # A constant may be a default.
                    read.update((usual or same)[:1])
        return read

    def delay(self, flow: Floats) -> Floats:
        return self._evaluate("delay", flow) + self.surcharge

    def value(self, flow: Floats) -> Floats:
        return self._evaluate("quick_value", flow) + self.surcharge * flow

    def marginal(self, flow: Floats) -> Floats:
        return self._evaluate("marginal", np.maximum(flow, TINY_FLOW)) + self.surcharge

    def curvature(self, flow: Floats) -> Floats:
        return self._evaluate("curvature", np.maximum(flow, TINY_FLOW))

    @cached_property
    def group_of(self) -> Ints:
        """Each link's position in `groups`."""
        return self._gather(self.groups.index, self.surcharge).astype(int)

    @cached_property
    def limit(self) -> Floats:
        """The most flow that each link may carry."""
        return self._gather(lambda group: group.cost.limit(group.parameters), self.surcharge)

    @cached_property
    def pole(self) -> Floats:
        """The flow at which each link's cost becomes infinite. It is at least the limit."""
        return self._gather(lambda group: group.cost.pole(group.parameters), self.surcharge)

    def nonconvex_links(self, most_flow: float) -> Ints:
        """The links whose cost is not proved finite and convex below this flow.

        The closed forms are convex by construction.
        """
        found = [np.zeros(0, dtype=int)]
        for group in self.groups:
            if isinstance(getattr(group.cost, "cost", group.cost), CustomCost | Polynomial):
                most = np.minimum(self.limit[group.links], most_flow)
                box = Box({FLOW: (np.zeros(len(most)), most)}, group.parameters)
                # The domain of a convex function has no holes, so its far end speaks for it.
                last = evaluate(group.delay, {**group.parameters, FLOW: most * (1 - 1e-9)})
                defined = ~np.isnan(last)
                found.append(group.links[~(defined & proved_convex(group.value, box))])
        return np.sort(np.concatenate(found))

    def _evaluate(self, expression: str, flow: Floats) -> Floats:
        def compute(group: CostGroup) -> Floats:
            values = {**group.parameters, FLOW: flow[..., group.links]}
            return evaluate(getattr(group, expression), values)

        return self._gather(compute, flow)

    def _gather(self, compute: Callable[[CostGroup], ArrayLike], like: Floats) -> Floats:
        result = np.empty(like.shape)
        for group in self.groups:
            result[..., group.links] = compute(group)
        return result


def _share(cost: CostLike | Sequence[CostLike], link_count: int) -> list[tuple[Cost, Ints]]:
    """Each distinct cost with its links, from one cost for all links or one for each."""
    if isinstance(cost, str | Cost) or callable(cost):
        return [(_as_cost(cost), np.arange(link_count))]
    if not hasattr(cost, "__len__") or isinstance(cost, Mapping) or len(cost) != link_count:
        raise InputError(f"cost must be one cost, or a list of {link_count}: one for each link")
    links: dict[CostLike, list[int]] = {}
    for link, entry in enumerate(cost):
        links.setdefault(entry, []).append(link)
    return [(_as_cost(entry), np.array(members)) for entry, members in links.items()]


def _as_cost(cost: CostLike) -> Cost:
    if isinstance(cost, Cost):
        return cost
    if isinstance(cost, type) and issubclass(cost, Cost):
        return cost()
    return CustomCost(cost) if callable(cost) else choose(COSTS, cost, "cost")()


def _implied_objective(costs: Sequence[Cost]) -> str:
    """Linear links have the same cost under both objectives, so they take no side."""
    implied = {cost.objective for cost in costs if cost.name != "linear"}
    if len(implied) > 1:
        raise InputError(
            "these costs imply different objectives; give objective='user' or 'system'"
        )
    return implied.pop() if implied else "system"
