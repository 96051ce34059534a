"""Link costs in Pyomo: a mutable Param for each of their parameters, and expressions in those."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numvalue import NumericValue

from manyflow.algebra.to_pyomo import to_pyomo
from manyflow.arrays import Floats, runs
from manyflow.costs.delays import FLOW
from manyflow.costs.link_costs import TINY_FLOW, CostGroup, LinkCosts
from manyflow.deadline import check_deadline
from manyflow.errors import InputError
from manyflow.instances.network import Network
from manyflow.program.declaration import Declaration
from manyflow.program.declared_parts import declared_part, mutable, numbers_at
from manyflow.solvers.compile import compile_expressions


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
    remember_link_costs(model)


def remember_link_costs(model: pyo.ConcreteModel) -> None:
    """So that `present_delays` can tell which have been edited."""
    model._formulated_link_costs = [(cost, cost.expr) for cost in model.link_cost.values()]


def edited_links(model: pyo.ConcreteModel) -> list[int]:
    formulated = getattr(model, "_formulated_link_costs", ())
    return [a for a, (cost, expression) in enumerate(formulated) if cost.expr is not expression]


def present_delays(model: pyo.ConcreteModel, costs: LinkCosts, flow: Floats) -> Floats:
    """Each link's delay at the solution that the model holds.

    An edited `link_cost[a]` is read as the formulated one is: as the integral of the delay at user
    equilibrium, and as flow times delay at the system optimum.
    """
    delays, declaration = costs.delay(flow), Declaration.of(model)
    formulated, edited = getattr(model, "_formulated_link_costs", ()), edited_links(model)
    if declaration is None or not edited:
        return delays
    flows = [declaration.flow[a] for a in edited]
    compiled = compile_expressions([formulated[a][0] for a in edited], flows)
    program, x, count = compiled.program, np.nan_to_num(compiled.values()), len(edited)
    x[:count] = np.maximum(flow[edited], TINY_FLOW)
    totals = program.evaluate(x)[1] - program.row_lower
    slopes = program.reduced_costs(x, -np.ones(count))[:count]
    averaged = (costs.objective == "system") & (flow[edited] > 0)
    delays[edited] = np.where(averaged, totals / x[:count], slopes)
    return delays


def add_parameters(block: pyo.Block, costs: LinkCosts) -> None:
    values: dict[str, dict[int, float]] = defaultdict(dict)
    for group in costs.groups:
        for name, column in group.parameters.items():
            values[name].update(zip(group.links.tolist(), column.tolist(), strict=True))
    for name, entries in values.items():
        if hasattr(block, name):
            raise InputError(f"a cost's parameter cannot be called {name!r} in Pyomo; rename it")
        links = sorted(entries)
        block.add_component(name, mutable(links, np.array([entries[a] for a in links])))


def by_link(
    block: pyo.Block, costs: LinkCosts
) -> Iterator[tuple[int, CostGroup, dict[str, ParamData]]]:
    """Each link with its cost, and the parameters of that in this block."""
    columns = [{name: block.component(name) for name in group.parameters} for group in costs.groups]
    for link, group in enumerate(costs.group_of.tolist()):
        check_deadline("building the model")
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
    present = replace(costs, groups=groups, surcharge=surcharge)
    require_defined(model, present, block)
    return present


def require_defined(model: pyo.ConcreteModel, costs: LinkCosts, block: str = "parameters") -> None:
    """Refuse Params at which a link that has its formulated cost has none at zero flow."""
    with np.errstate(all="ignore"):
        is_defined = np.isfinite(costs.delay(np.zeros(len(costs.surcharge)))) & (costs.pole > 0)
    if undefined := set(np.flatnonzero(~is_defined).tolist()) - set(edited_links(model)):
        link = min(undefined)
        group = costs.groups[costs.group_of[link]]
        values = {name: own[group.links == link][0] for name, own in group.parameters.items()}
        values["surcharge"] = costs.surcharge[link]
        named = ", ".join(f"{block}.{name}[{link}] = {value:g}" for name, value in values.items())
        raise InputError(
            f"link {link} has no finite cost at {named}; to close it, use flow[{link}].setub(0)"
        )


def present_values(
    block: pyo.Block, path: str, declared: Floats, index: Iterable[Hashable] | None = None
) -> Floats:
    """Those of a parameter, such as `parameters.demand`: the one that the rows were made with,
    even if it has been replaced. A deleted member keeps the declared value."""
    parameter = declared_part(block, path)
    if parameter is None:
        return declared.astype(float)
    return numbers_at(parameter, range(len(declared)) if index is None else index, declared)


def present_value(block: pyo.Block, path: str) -> float:
    """That of a parameter which has no index, as `present_values` finds it."""
    return float(pyo.value(declared_part(block, path)))


def present_own_costs(model: pyo.ConcreteModel, costs: Floats) -> Floats:
    """Commodities by links, with the `unit_cost` of each block that was built."""
    declaration, costs = Declaration.of(model), costs.copy()
    for k, built in declaration.built().items() if declaration else ():
        costs[k] = present_values(built.block, "unit_cost", costs[k])
    return costs


def add_delay_limit(model: pyo.ConcreteModel, delay: NumericValue, max_delay: float) -> None:
    """By Little's law, the mean delay of a packet is the total `delay` over the total demand."""
    model.parameters.max_delay = pyo.Param(initialize=max_delay, mutable=True)
    demand = pyo.quicksum(model.parameters.demand.values())
    model.delay_limit = pyo.Constraint(expr=delay <= model.parameters.max_delay * demand)


def add_node_capacities(model: pyo.ConcreteModel, network: Network) -> None:
    """The rows `node_inflow[v]` and `node_outflow[v]`, within `parameters.node_capacity[v]`."""
    assert network.node_capacity is not None
    nodes = np.flatnonzero(np.isfinite(network.node_capacity))
    names = network.names[nodes].tolist()
    most = model.parameters.node_capacity = mutable(names, network.node_capacity[nodes])
    for name, end in (("node_inflow", network.head), ("node_outflow", network.tail)):
        model.add_component(name, rows := pyo.Constraint(names))
        links = runs(end, network.node_count)
        for node, own in zip(nodes.tolist(), names, strict=True):
            if len(links[node]):
                rows[own] = pyo.quicksum(model.flow[a] for a in links[node].tolist()) <= most[own]
