"""The suite of edits that every method must honour or refuse by name.

Each edits a solved model, and is made to bind at that solution.
"""

import itertools

import numpy as np
import pyomo.environ as pyo

import manyflow as mf

EDITS = {}


def edit(function):
    EDITS[function.__name__] = function
    return function


def solved_model(problem, **options):
    """It notes in `avoidable` the two busiest links that could both be shut, with their flow."""
    model = mf.formulate(problem, **options)
    flow, links = mf.solve(model, gap=1e-9).flow, []
    for link in np.argsort(-flow)[: np.count_nonzero(flow > 0.1)].tolist():
        trial = model.clone()
        trial.flow[link].fix(0)
        for other, _ in links:
            trial.flow[other].fix(0)
        if len(links) < 2 and mf.solve(trial).status == "optimal":
            links.append((link, float(flow[link])))
    model.avoidable = links
    return model


@edit
def nothing(model):
    pass


@edit
def cap_on_one_link(model):
    link, flow = model.avoidable[0]
    model.cap = pyo.Constraint(expr=model.flow[link] <= 0.6 * flow)


@edit
def tighter_bound(model):
    link, flow = model.avoidable[0]
    model.flow[link].setub(0.6 * flow)


@edit
def constraint_over_several_links(model):
    (a, x), (b, y) = model.avoidable
    model.corridor = pyo.Constraint(expr=model.flow[a] + 2 * model.flow[b] <= 0.7 * (x + 2 * y))


@edit
def tie_between_links(model):
    (a, x), (b, y) = model.avoidable
    model.tie = pyo.Constraint(expr=model.flow[a] / x == 0.8 * model.flow[b] / y)


@edit
def forced_flow(model):
    idle = min(model.links, key=lambda link: model.flow[link].value)
    model.floor = pyo.Constraint(expr=model.flow[idle] >= 1.5)


def _on_link(block, link):
    if hasattr(block, "paths"):
        return [block.flow[p] for p, path in enumerate(block.paths) if link in path]
    return [block.flow[link]] if link in block.links else []


def _main_user(model):
    link = model.avoidable[0][0]
    options = (_on_link(block, link) for block in model.commodity.values())
    return max(options, key=lambda flows: sum(flow.value for flow in flows))


@edit
def link_barred_to_one_commodity(model):
    for flow in _main_user(model):
        flow.fix(0)


@edit
def link_barred_by_a_constraint(model):
    model.barred = pyo.Constraint(expr=sum(_main_user(model)) == 0)


@edit
def cap_on_one_commodity(model):
    flows = _main_user(model)
    model.share = pyo.Constraint(expr=sum(flows) <= 0.5 * sum(flow.value for flow in flows))


@edit
def fixed_variable(model):
    link, flow = model.avoidable[0]
    model.flow[link].fix(0.5 * flow)


@edit
def shut_link(model):
    model.flow[model.avoidable[0][0]].fix(0)


@edit
def deactivated_balance(model):
    model.commodity[1].balance.deactivate()


@edit
def deactivated_link_row(model):
    model.total_flow[model.avoidable[0][0]].deactivate()


@edit
def background_flow(model):
    row = model.total_flow[model.avoidable[0][0]]
    row.set_value(row.body == 0.7)


@edit
def link_row_as_an_inequality(model):
    row = model.total_flow[model.avoidable[0][0]]
    row.set_value(row.body >= 0.7)


@edit
def changed_parameters(model):
    link, flow = model.avoidable[0]
    model.parameters.demand[0] = 0
    model.parameters.demand[1] = 1.1 * model.parameters.demand[1].value
    model.parameters.capacity[link] = 0.9 * flow


@edit
def own_parameter_changed_after_a_solve(model):
    link, flow = model.avoidable[0]
    model.allowed = pyo.Param(initialize=0.9 * flow, mutable=True)
    model.cap = pyo.Constraint(expr=model.flow[link] <= model.allowed)
    mf.solve(model, "benders")
    model.allowed = 0.3 * flow


@edit
def toll(model):
    link, flow = model.avoidable[0]
    model.cost.expr = model.cost.expr + 0.2 * pyo.value(model.cost) / flow * model.flow[link]


@edit
def subsidy(model):
    link, flow = model.avoidable[1]
    model.cost.expr = model.cost.expr - 0.3 * pyo.value(model.cost) / flow * model.flow[link]


@edit
def replaced_cost(model):
    link, flow = model.avoidable[0]
    model.link_cost[link] = 0.1 * pyo.value(model.cost) * pyo.exp(2 * model.flow[link] / flow)


@edit
def cost_that_joins_links(model):
    (a, x), (b, y) = model.avoidable
    p, q = model.flow[a] / x, model.flow[b] / y
    model.cost.expr = model.cost.expr + 0.1 * pyo.value(model.cost) * (p**2 + p * q + q**2)


@edit
def nonlinear_constraint(model):
    (a, x), (b, y) = model.avoidable
    model.noise = pyo.Constraint(expr=(model.flow[a] / x) ** 2 + (model.flow[b] / y) ** 2 <= 1)


@edit
def new_variable(model):
    link, flow = model.avoidable[0]
    price = 0.02 * pyo.value(model.cost)
    model.extra = pyo.Var(bounds=(0, None))
    model.cap = pyo.Constraint(expr=model.flow[link] <= 0.3 * flow + model.extra)
    model.cost.expr = model.cost.expr + price * (model.extra / flow) ** 2


@edit
def new_variable_in_a_nonlinear_row(model):
    link, flow = model.avoidable[0]
    price = 0.1 * pyo.value(model.cost)
    model.harm = pyo.Var()
    model.measure = pyo.Constraint(expr=model.harm >= (model.flow[link] / flow) ** 2)
    model.cost.expr = model.cost.expr + price * model.harm


@edit
def new_binary_variables(model):
    price = pyo.value(model.cost)
    model.use = pyo.Var([0, 1], within=pyo.Binary)
    model.gate = pyo.ConstraintList()
    for i, (link, flow) in enumerate(model.avoidable):
        model.gate.add(model.flow[link] <= 3 * flow * model.use[i])
    model.cost.expr = model.cost.expr + price * (0.001 * model.use[0] + 2 * model.use[1])


@edit
def maximised_objective(model):
    cap_on_one_link(model)
    model.cost.deactivate()
    model.welfare = pyo.Objective(expr=7 - 2 * model.cost.expr, sense=pyo.maximize)


@edit
def infeasible(model):
    model.starve = pyo.Constraint(expr=sum(model.flow.values()) <= 1)


def reference(model):
    """The monolith's result or, with binary variables, the best over every way to fix them."""
    model, results = model.clone(), []
    binaries = [v for v in model.component_data_objects(pyo.Var) if v.is_binary()]
    for values in itertools.product([0, 1], repeat=len(binaries)):
        for variable, value in zip(binaries, values, strict=True):
            variable.fix(value)
        results.append(mf.solve(model, "monolith", gap=1e-7))
    assert {result.status for result in results} <= {"optimal", "infeasible"}
    return min(results, key=lambda result: np.inf if result.objective is None else result.objective)


def assert_loaded_and_feasible(model, result, of_side=0.0):
    """Judged by Pyomo alone, from the values in the model."""
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    assert abs(pyo.value(objective) - result.objective) <= 1e-9 * abs(result.objective)
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        assert constraint.slack() >= -1e-6 - of_side * abs(constraint.ub or 0), constraint.name
    for variable in model.component_data_objects(pyo.Var):
        if variable.value is not None:
            assert variable.lb is None or variable.value >= variable.lb
            assert variable.ub is None or variable.value <= variable.ub
            assert variable.is_continuous() or variable.value == round(variable.value)
