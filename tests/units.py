"""Seeded draws of an instance, an edit, a method and units, each judged against plain units.

`python -m tests.units 10000` runs that many, and counts the verdicts.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import differentiate, identify_variables

import manyflow as mf
from tests.helpers import largest_scale, random_tables
from tests.verdicts import count_verdicts

METHODS = [
    *("auto", "auto", "monolith", "path-newton", "benders", "bundle", "column-generation"),
    *("ncp", "al-bundle", "frank-wolfe", "simplicial"),
]
GAP = 1e-5
EDITS = {}


class Units(NamedTuple):
    flow: float = 1.0
    cost: float = 1.0
    row: float = 1.0


class Scene(NamedTuple):
    """The two busiest links, their flows, and the optimum before the edit, all in the units."""

    a: int
    b: int
    x: float
    y: float
    optimum: float
    row: float


def edit(function):
    EDITS[function.__name__] = function


@edit
def nothing(m, s):
    pass


@edit
def corridor(m, s):
    m.cap = pyo.Constraint(expr=s.row * (m.flow[s.a] + m.flow[s.b]) <= s.row * 0.8 * (s.x + s.y))


@edit
def slack_row(m, s):
    m.far = pyo.Constraint(expr=s.row * m.flow[s.a] <= s.row * 1e9 * s.x)


@edit
def toll(m, s):
    m.cost.expr += 0.2 * s.optimum / s.x * m.flow[s.a]


@edit
def soft_cap(m, s):
    m.over = pyo.Var(within=pyo.NonNegativeReals)
    m.cap = pyo.Constraint(expr=s.row * m.flow[s.a] <= s.row * (0.5 * s.x + m.over))
    m.cost.expr += 0.1 * s.optimum / s.x * m.over


@edit
def worst_share(m, s):
    m.worst = pyo.Var(within=pyo.NonNegativeReals)
    m.within = pyo.Constraint(m.links)
    for a in m.links:
        m.within[a] = s.row * m.flow[a] / s.x <= s.row * m.worst
    m.cost.expr = s.optimum * m.worst


@edit
def convex_row(m, s):
    squares = (m.flow[s.a] / s.x) ** 2 + (m.flow[s.b] / s.y) ** 2
    m.noise = pyo.Constraint(expr=s.row * squares <= s.row * 1.6)


@edit
def joint_term(m, s):
    m.cost.expr += 0.1 * s.optimum * ((m.flow[s.a] + m.flow[s.b]) / (s.x + s.y)) ** 2


@edit
def deviation(m, s):
    m.cost.expr += 0.3 * s.optimum / s.x * abs(m.flow[s.a] - 0.8 * s.x)


@edit
def one_commodity(m, s):
    own = m.commodity[0]
    m.cost.expr += 0.05 * s.optimum / s.x * sum(own.flow[a] for a in own.links if a % 2)


@edit
def switch(m, s):
    m.use = pyo.Var(within=pyo.Binary)
    m.gate = pyo.Constraint(expr=s.row * m.flow[s.a] <= s.row * s.x * (0.7 + 1e6 * m.use))
    m.cost.expr += 0.01 * s.optimum * m.use


@edit
def starved(m, s):
    m.starve = pyo.Constraint(expr=s.row * sum(m.flow.values()) <= s.row * 0.01 * s.x)


@cache
def _tables(instance, cost):
    links, demand = random_tables(instance, nodes=5, extra_links=7, pairs=4)
    if cost != "bpr":
        demand["demand"] *= 0.6 * largest_scale(links, demand)
    return links.assign(free_flow_time=links.free_flow_time + 0.5), demand


def _problem(instance, cost, units):
    links, demand = _tables(instance, cost)
    links = links.assign(capacity=links.capacity * units.flow)
    links["free_flow_time"] *= units.cost / units.flow
    return mf.from_tables(links, demand, cost=cost, demand_scale=units.flow)


@cache
def _unedited(instance, cost):
    return mf.solve(_problem(instance, cost, Units()), gap=1e-9)


def model_of(instance, cost, name, units):
    model, plain = mf.formulate(_problem(instance, cost, units)), _unedited(instance, cost)
    if cost == "kleinrock":  # Its objective has no unit of its own.
        model.cost.expr *= units.cost
    a, b = np.argsort(-plain.flow)[:2].tolist()
    x, y = (plain.flow[[a, b]] * units.flow).tolist()
    EDITS[name](model, Scene(a, b, x, y, plain.objective * units.cost, units.row))
    return model


@cache
def _reference(instance, cost, name):
    return mf.solve(model_of(instance, cost, name, Units()), "monolith", gap=1e-7, threads=1)


def _violated(model, flow_unit):
    """By Pyomo alone: a row that misses by over 1e-6 of its terms, or 1e-8 of a unit of flow."""
    for row in model.component_data_objects(pyo.Constraint, active=True):
        if (miss := -row.slack()) > 0:
            variables = list(identify_variables(row.body))
            slopes = np.abs(differentiate(row.body, wrt_list=variables, mode="reverse_numeric"))
            noise = [0.1 * flow_unit * ("flow" in v.name) for v in variables]
            size = slopes @ (np.abs([v.value for v in variables]) + noise)
            if miss > 1e-6 * size:
                return row.name
    return None


def judge(seed):
    """`right`, `refused`, `unfinished` or `wrong`, and what was drawn and seen."""
    random = np.random.default_rng(seed)
    instance, cost = int(random.integers(20)), str(random.choice(["bpr", "linear", "kleinrock"]))
    name, method = str(random.choice(list(EDITS))), str(random.choice(METHODS))
    units = Units(*(10 ** random.uniform(-9, 9, 3)).tolist())
    drawn = f"seed {seed}: {method} on {cost} {instance} with {name}, {units}"
    reference, model = _reference(instance, cost, name), model_of(instance, cost, name, units)
    if reference.status not in ("optimal", "infeasible"):
        return "unfinished", f"{drawn}: the reference is {reference}"
    try:
        result = mf.solve(
            model, method, gap=GAP, threads=1, time_limit=5, callback=lambda p: p.iteration >= 300
        )
    except mf.UnsupportedError as error:
        return "refused", f"{drawn}: {error}"
    except mf.SolverError as error:
        return "unfinished", f"{drawn}: {error}"
    except mf.InputError as error:
        return "wrong", f"{drawn}: {error}"
    seen = f"{drawn}: {result}"
    if reference.status == "infeasible":
        verdict = "right" if result.status == "infeasible" else "unfinished"
        return "wrong" if result.objective is not None else verdict, seen
    optimum = reference.objective * units.cost
    slack = 1e-6 * abs(optimum)
    if result.status == "infeasible" or (result.lower_bound or -np.inf) > optimum + slack:
        return "wrong", f"{seen}, for {optimum}"
    if result.objective is not None:
        if (
            result.objective < optimum - slack
            or abs(pyo.value(model.cost) - result.objective) > slack
        ):
            return "wrong", f"{seen}, for {optimum}"
        if row := _violated(model, units.flow):
            return "wrong", f"{seen} violates {row}"
    if result.status != "optimal":
        return "unfinished", seen
    return "right" if result.objective <= optimum + 2 * GAP * abs(optimum) else "wrong", seen


if __name__ == "__main__":
    count_verdicts(judge)
