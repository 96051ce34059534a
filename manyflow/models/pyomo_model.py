"""Routing as a Pyomo model, in node-arc or path form.

minimise    sum over a of link_cost[a](flow[a])
subject to  flow[a] = sum over k of what commodity k puts on link a       total_flow[a]
            commodity k delivers its demand                               commodity[k].balance
            0 <= flow[a] <= the limit of link a's cost
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import pyomo.environ as pyo

from manyflow.algebra.to_pyomo import to_pyomo
from manyflow.costs.delays import FLOW
from manyflow.errors import InputError, UnsupportedError
from manyflow.models.deferred import DeferredBlock, DeferredConstraint, only_built
from manyflow.models.design import Design
from manyflow.models.extension import Extension
from manyflow.models.formulation import MAX_PATHS, Formulation, Routes
from manyflow.models.multiflow import Multiflow
from manyflow.models.problem import Problem

_BUILT_AT_ONCE = 20_000  # In larger models, commodities and `total_flow` wait to be touched.
_MOST_VARIABLES = 20_000_000


def formulate(
    problem: Problem | Multiflow | Extension,
    form: str = "arc",
    *,
    commodities: str | None = None,
    paths: Iterable[Sequence[int]] | None = None,
    max_paths: int = MAX_PATHS,
) -> pyo.ConcreteModel:
    """The problem as a Pyomo model that is yours to edit.

    In `arc` form a commodity is the traffic of one `origin`, the default, or of one `pair`. In
    `path` form it is one pair. Its paths are all simple ones, up to `max_paths` in total, or else
    the given `paths`, each a sequence of link positions. A design is `strong` or `weak`.
    """
    if isinstance(problem, Design | Extension) and (commodities, paths) == (None, None):
        return problem.model(form)
    if isinstance(problem, Multiflow | Extension):
        if (form, commodities, paths) != ("arc", None, None):
            raise InputError("this problem has only its own form, without options")
        return problem.model()
    formulation = Formulation.choose(problem, form, commodities, paths, max_paths)
    model = declare(formulation)
    if formulation.size <= _BUILT_AT_ONCE:
        model.commodity.build()
        model.total_flow.build()
    return model


def declare(formulation: Formulation) -> pyo.ConcreteModel:
    """The model, with none of its commodities built yet."""
    problem = formulation.problem
    model = pyo.ConcreteModel(name="routing")
    model._formulation, model._routes = formulation, None
    model.links = pyo.Set(initialize=range(problem.network.link_count))
    model.pairs = pyo.Set(initialize=range(len(problem.demand)))
    model.commodities = pyo.Set(initialize=range(formulation.commodity_count))
    model.parameters = pyo.Block(rule=_parameters)

    model.flow = pyo.Var(model.links, within=pyo.NonNegativeReals, bounds=_flow_bounds)
    rule = _arc_commodity if formulation.paths is None else _path_commodity
    model.commodity = DeferredBlock(model.commodities, rule, _check_size)
    model.total_flow = DeferredConstraint(model.links, _total_flow, _check_size)
    model.link_cost = pyo.Expression(model.links, rule=_link_cost)
    model.cost = pyo.Objective(expr=pyo.quicksum(model.link_cost.values()))
    return model


def _check_size(model: Any) -> None:
    if (size := model._formulation.size) > _MOST_VARIABLES:
        raise UnsupportedError(
            f"the whole model has about {size:,} variables, too many to build in Pyomo; "
            "path-newton and benders solve it without building its commodities"
        )


def load_routes(model: Any, routes: Routes | None) -> None:
    """Set the flows of the commodities that have routes, now or when they are built."""
    model._routes = routes
    with only_built():
        for commodity, block in model.commodity.items():
            _set_flows(block, commodity)


def _set_flows(block: Any, commodity: int) -> None:
    routes = block.parent_block()._routes
    if routes is not None and (flows := routes.flows(commodity)) is not None:
        for index, variable in block.flow.items():
            variable.set_value(flows.get(index, 0.0), skip_validation=True)


def _parameters(block: Any) -> None:
    """The demand and every parameter of the costs, all mutable."""
    model = block.parent_block()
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
    model = block.parent_block()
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
    _set_flows(block, commodity)


def _path_commodity(block: Any, pair: int) -> None:
    model = block.parent_block()
    problem = model._formulation.problem
    ends = [problem.demand.origin[pair], problem.demand.destination[pair]]
    block.origin, block.destination = problem.network.names[ends].tolist()
    block.paths = tuple(model._formulation.paths[pair])
    block.flow = pyo.Var(range(len(block.paths)), within=pyo.NonNegativeReals)
    block.balance = pyo.Constraint(
        expr=pyo.quicksum(block.flow.values()) == model.parameters.demand[pair]
    )
    _set_flows(block, pair)
