"""The Pyomo formulations of traffic engineering."""

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue

from manyflow.costs.link_costs import LinkCosts
from manyflow.instances.reach import unserved_pairs
from manyflow.models.forms import Form
from manyflow.models.link_terms import add_costed_flows
from manyflow.models.problem import Problem
from manyflow.program.declaration import Declaration
from manyflow.program.declared_parts import least, mutable
from manyflow.program.goals import Circuits


def engineering_model(
    problem: Problem, goal: str, circuits: Circuits, form: Form
) -> pyo.ConcreteModel:
    """Each has flow[a] = the commodities' load (`total_flow`), and a row `capacity[a]` for each
    link, or for the first of two that share one. With load[a] the flow that it counts:

    utilisation  minimise utilisation         load[a] <= capacity * utilisation
    concurrent   maximise factor              load[a] <= capacity, served[k] = factor * demand[k]
    throughput   maximise the sum of served   load[a] <= capacity, served[k] = demand - unserved[k]
    cost         minimise routing_cost        load[a] <= capacity

    A pair without a path has no commodity, and is served nothing (`cut_off`).
    """
    network, lost = problem.network, unserved_pairs(problem.network, problem.demand)
    routed = np.flatnonzero(~lost)
    commodities = form.cut(network, problem.demand.take(routed))
    if goal == "throughput" and (commodities.pairs.allowed is None or problem.single_path):
        free = LinkCosts.linear(np.zeros(len(routed)), commodities.pairs.amount)
        commodities = replace(commodities, unserved=free.groups[0])
    declaration = Declaration(problem, commodities)
    model = declaration.new_model(goal)
    model.pairs = pyo.Set(initialize=range(len(problem.demand)))
    demand = model.parameters.demand = mutable(model.pairs, problem.demand.amount)
    add_costed_flows(model, problem.costs)
    model.routing_cost = pyo.Expression(expr=pyo.quicksum(model.link_cost.values()))

    served = demand
    if goal == "utilisation":
        model.utilisation = pyo.Var(within=pyo.NonNegativeReals)
        model.cost = pyo.Objective(expr=model.utilisation)
    elif goal == "concurrent":
        model.factor = pyo.Var(within=pyo.NonNegativeReals)
        shares = {k: model.factor * demand[k] for k in model.pairs}
        served = model.served = pyo.Expression(model.pairs, initialize=shares)
        model.cost = pyo.Objective(expr=model.factor, sense=pyo.maximize)
    elif goal == "throughput":
        model.unserved = pyo.Var(model.pairs, bounds={k: (0, demand[k]) for k in model.pairs})
        rests = {k: demand[k] - model.unserved[k] for k in model.pairs}
        served = model.served = pyo.Expression(model.pairs, initialize=rests)
        model.cost = pyo.Objective(expr=pyo.quicksum(served.values()), sense=pyo.maximize)
    else:
        model.cost = pyo.Objective(expr=pyo.quicksum(model.link_cost.values()))

    family = declaration.add_commodities(model, [served[k] for k in routed.tolist()])
    family.offered = [demand[k] for k in routed.tolist()]
    declaration.add_total_flow(model, family.loads())
    model.capacity = pyo.Constraint(model.links)
    capacity = model.parameters.capacity
    model.flow.setub(None)
    for a in circuits.leaders.tolist():
        links = sorted({a, int(circuits.opposite[a])})
        load, smaller = (
            pyo.quicksum(model.flow[b] for b in links),
            least(capacity[b] for b in links),
        )
        if goal == "utilisation":
            model.capacity[a] = _within_share(load, smaller, model.utilisation)
        else:
            model.capacity[a] = load <= smaller
    model.cut_off = pyo.Constraint(model.pairs)
    for k in np.flatnonzero(lost).tolist():
        model.cut_off[k] = served[k] + 0 * model.flow[0] == 0
    return model


def _within_share(load: NumericValue, capacity: NumericValue, share: pyo.Var) -> NumericValue:
    """load <= capacity * share, in a form that reads 0 <= 0 while the capacity is infinite."""
    is_finite = capacity < math.inf
    return pyo.Expr_if(is_finite, 1, 0) * load <= pyo.Expr_if(is_finite, capacity, 0) * share
