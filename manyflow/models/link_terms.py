"""Link costs in Pyomo: a mutable Param for each of their parameters, and expressions in those."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.param import ParamData

from manyflow.algebra.to_pyomo import to_pyomo
from manyflow.arrays import Floats
from manyflow.costs.delays import FLOW
from manyflow.costs.link_costs import CostGroup, LinkCosts
from manyflow.errors import InputError
from manyflow.structure.declaration import Declaration
from manyflow.structure.declared_parts import declared_part


def add_costed_flows(model: pyo.ConcreteModel, costs: LinkCosts) -> None:
    """`flow[a]` within the limit of its cost, and that cost as `link_cost[a]`."""
    surcharge = model.parameters.surcharge = mutable(model.links, costs.surcharge)
    add_parameters(model.parameters, costs)
    model.flow = pyo.Var(model.links, within=pyo.NonNegativeReals, bounds=(0, None))
    model.link_cost = pyo.Expression(model.links)
    for link, group, parameters in by_link(model.parameters, costs):
        flow = model.flow[link]
        flow.setub(group.cost.limit(parameters))
        own = to_pyomo(group.value, {**parameters, FLOW: flow})
        model.link_cost[link] = own + surcharge[link] * flow


def mutable(index: Iterable[int], values: Floats) -> pyo.Param:
    return pyo.Param(index, initialize=dict(zip(index, values.tolist(), strict=True)), mutable=True)


def add_parameters(block: pyo.Block, costs: LinkCosts) -> None:
    values: dict[str, dict[int, float]] = defaultdict(dict)
    for group in costs.groups:
        for name, column in group.parameters.items():
            values[name].update(zip(group.links.tolist(), column.tolist(), strict=True))
    for name, entries in values.items():
        if hasattr(block, name):
            raise InputError(f"a cost's parameter cannot be called {name!r} in Pyomo; rename it")
        block.add_component(name, pyo.Param(sorted(entries), initialize=entries, mutable=True))


def by_link(
    block: pyo.Block, costs: LinkCosts
) -> Iterator[tuple[int, CostGroup, dict[str, ParamData]]]:
    """Each link with its cost, and the parameters of that in this block."""
    columns = [{name: block.component(name) for name in group.parameters} for group in costs.groups]
    for link, group in enumerate(costs.group_of.tolist()):
        yield link, costs.groups[group], {name: own[link] for name, own in columns[group].items()}


def present_costs(
    model: pyo.ConcreteModel, costs: LinkCosts, block: str = "parameters"
) -> LinkCosts:
    """The costs at the present values of their parameters."""
    groups = []
    for group in costs.groups:
        parameters = {
            name: present_values(model, f"{block}.{name}", column, group.links.tolist())
            for name, column in group.parameters.items()
        }
        groups.append(replace(group, parameters=parameters))
    surcharge = present_values(model, f"{block}.surcharge", costs.surcharge)
    return replace(costs, groups=groups, surcharge=surcharge)


def present_values(
    block: pyo.Block, path: str, declared: Floats, index: Iterable[int] | None = None
) -> Floats:
    """Those of a parameter, such as `parameters.demand`: the one that the rows were made with,
    even if it has been replaced. A deleted member keeps the declared value."""
    parameter = declared_part(block, path)
    values = {} if parameter is None else parameter.extract_values_sparse()
    entries = zip(range(len(declared)) if index is None else index, declared.tolist(), strict=True)
    return np.array([values.get(i, value) for i, value in entries], float)


def present_own_costs(model: pyo.ConcreteModel, costs: Floats) -> Floats:
    """Commodities by links, with the `unit_cost` of each block that was built."""
    declaration, costs = Declaration.of(model), costs.copy()
    for k, built in declaration.built().items() if declaration else ():
        costs[k] = present_values(built.block, "unit_cost", costs[k])
    return costs
