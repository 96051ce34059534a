"""Routing as a Pyomo model, in node-arc or path form.

minimise    sum over a of link_cost[a](flow[a])
subject to  flow[a] = sum over k of what commodity k puts on link a       total_flow[a]
            commodity k delivers its demand                               commodity[k].balance
            0 <= flow[a] <= the limit of link a's cost
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from manyflow.algebra.to_pyomo import to_pyomo
from manyflow.arrays import Ints
from manyflow.errors import InputError, UnsupportedError, choose
from manyflow.instances.reach import Reach
from manyflow.models.costs import FLOW
from manyflow.models.enumeration import PathsByPair, all_paths, given_paths
from manyflow.models.problem import Problem

_MOST_VARIABLES = 20_000_000


@dataclass(frozen=True, eq=False)
class Formulation:
    """What a model was made from. Commodity k is the pairs `first_pair[k]` up to the next."""

    problem: Problem
    first_pair: Ints
    paths: PathsByPair | None = None

    @classmethod
    def of(cls, model: Any) -> Formulation | None:
        return getattr(model, "_formulation", None)

    def __deepcopy__(self, memo: Any) -> Formulation:
        return self  # A clone of the model shares it.

    def pairs(self, commodity: int) -> range:
        return range(self.first_pair[commodity], self.first_pair[commodity + 1])

    def usable_links(self, commodity: int) -> Ints:
        """The links that can help a commodity along, which excludes those out of closed zones."""
        pairs, demand = self.pairs(commodity), self.problem.demand
        return self._reach.links(demand.origin[pairs.start], demand.destination[pairs])

    @cached_property
    def _reach(self) -> Reach:
        return Reach(self.problem.network)

    @cached_property
    def carriers(self) -> dict[int, list[tuple[int, int]]]:
        """For each link, the k and i of every `commodity[k].flow[i]` that travels on it."""
        carriers = defaultdict(list)
        for k in range(len(self.first_pair) - 1):
            if self.paths is None:
                for link in self.usable_links(k).tolist():
                    carriers[link].append((k, link))
            else:
                for position, path in enumerate(self.paths[k]):
                    for link in path:
                        carriers[link].append((k, position))
        return carriers


def formulate(
    problem: Problem,
    form: str = "arc",
    *,
    commodities: str | None = None,
    paths: Iterable[Sequence[int]] | None = None,
    max_paths: int = 500_000,
) -> pyo.ConcreteModel:
    """The problem as a Pyomo model that is yours to edit.

    In `arc` form a commodity is the traffic of one `origin`, the default, or of one `pair`. In
    `path` form it is one pair. Its paths are all simple ones, up to `max_paths` in total, or else
    the given `paths`, each a sequence of link positions.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"formulate takes a problem from read or from_tables, not {problem!r}")
    by_path = choose({"arc": False, "path": True}, form, "form")
    groupings = {"origin": problem.demand.first_pair, "pair": np.arange(len(problem.demand) + 1)}
    if by_path and commodities not in (None, "pair"):
        raise InputError("in path form a commodity is a pair")
    first_pair = choose(groupings, commodities or ("pair" if by_path else "origin"), "commodities")
    if by_path:
        listed = all_paths(problem, max_paths) if paths is None else given_paths(problem, paths)
        return _model(Formulation(problem, first_pair, listed))
    if paths is not None:
        raise InputError("paths are for form='path'")
    if (len(first_pair) - 1) * problem.network.link_count > _MOST_VARIABLES:
        raise UnsupportedError(
            f"{len(first_pair) - 1:,} commodities on {problem.network.link_count:,} links are too "
            "many variables for a Pyomo model; solve the problem itself with path-newton"
        )
    return _model(Formulation(problem, first_pair))


def _model(formulation: Formulation) -> pyo.ConcreteModel:
    problem = formulation.problem
    model = pyo.ConcreteModel(name="routing")
    model._formulation = formulation
    model.links = pyo.Set(initialize=range(problem.network.link_count))
    model.pairs = pyo.Set(initialize=range(len(problem.demand)))
    model.commodities = pyo.Set(initialize=range(len(formulation.first_pair) - 1))
    model.parameters = pyo.Block(rule=_parameters)

    model.flow = pyo.Var(model.links, within=pyo.NonNegativeReals, bounds=_flow_bounds)
    rule = _arc_commodity if formulation.paths is None else _path_commodity
    model.commodity = pyo.Block(model.commodities, rule=rule)
    model.total_flow = pyo.Constraint(model.links, rule=_total_flow)
    model.link_cost = pyo.Expression(model.links, rule=_link_cost)
    model.cost = pyo.Objective(expr=pyo.quicksum(model.link_cost.values()))
    return model


def _parameters(block: Any) -> None:
    """The demand and every parameter of the costs, all mutable."""
    model = block.model()
    problem = model._formulation.problem
    values: dict[str, dict[int, float]] = defaultdict(dict)
    for group in problem.costs.groups:
        for name, column in group.parameters.items():
            values[name].update(zip(group.links.tolist(), column.tolist(), strict=True))
    block.demand = pyo.Param(model.pairs, initialize=problem.demand.amount.tolist(), mutable=True)
    block.surcharge = pyo.Param(
        model.links, initialize=problem.costs.surcharge.tolist(), mutable=True
    )
    for name, entries in values.items():
        if hasattr(block, name):
            raise InputError(f"a cost's parameter cannot be called {name!r} in Pyomo; rename it")
        block.add_component(name, pyo.Param(sorted(entries), initialize=entries, mutable=True))


def _cost_of(model: Any, link: int) -> tuple[Any, dict[str, Any]]:
    costs = model._formulation.problem.costs
    group = costs.groups[costs.group_of[link]]
    return group, {name: model.parameters.component(name)[link] for name in group.parameters}


def _flow_bounds(model: Any, link: int) -> tuple[float, Any]:
    group, parameters = _cost_of(model, link)
    return 0, group.cost.limit(parameters)


def _link_cost(model: Any, link: int) -> Any:
    group, parameters = _cost_of(model, link)
    flow = model.flow[link]
    return (
        to_pyomo(group.value, {**parameters, FLOW: flow}) + model.parameters.surcharge[link] * flow
    )


def _total_flow(model: Any, link: int) -> Any:
    carriers = model._formulation.carriers[link]
    return model.flow[link] == pyo.quicksum(model.commodity[k].flow[i] for k, i in carriers)


def _arc_commodity(block: Any, commodity: int) -> None:
    """What enters a node and does not leave is its demand. The origin's row follows from these."""
    model = block.model()
    formulation = model._formulation
    network, demand = formulation.problem.network, formulation.problem.demand
    pairs, links = formulation.pairs(commodity), formulation.usable_links(commodity)
    entering, leaving = defaultdict(list), defaultdict(list)
    ends = zip(
        network.names[network.tail[links]].tolist(),
        network.names[network.head[links]].tolist(),
        strict=True,
    )
    for link, (tail, head) in zip(links.tolist(), ends, strict=True):
        leaving[tail].append(link)
        entering[head].append(link)
    destinations = network.names[demand.destination[pairs]].tolist()
    wanted = {node: model.parameters.demand[k] for node, k in zip(destinations, pairs, strict=True)}

    block.origin = network.names[demand.origin[pairs]].tolist()[0]
    block.links = pyo.Set(initialize=links.tolist())
    block.nodes = pyo.Set(
        initialize=[node for node in entering if node != block.origin], dimen=None
    )
    block.flow = pyo.Var(block.links, within=pyo.NonNegativeReals)
    block.balance = pyo.Constraint(block.nodes)
    for node in block.nodes:
        inflow = pyo.quicksum(block.flow[a] for a in entering[node])
        outflow = pyo.quicksum(block.flow[a] for a in leaving[node])
        block.balance[node] = inflow - outflow == wanted.get(node, 0)


def _path_commodity(block: Any, pair: int) -> None:
    model = block.model()
    problem = model._formulation.problem
    ends = [problem.demand.origin[pair], problem.demand.destination[pair]]
    block.origin, block.destination = problem.network.names[ends].tolist()
    block.paths = tuple(model._formulation.paths[pair])
    block.flow = pyo.Var(range(len(block.paths)), within=pyo.NonNegativeReals)
    block.balance = pyo.Constraint(
        expr=pyo.quicksum(block.flow.values()) == model.parameters.demand[pair]
    )
