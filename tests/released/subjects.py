"""The problems and models behind the stored results and sweeps, and what a user sees of a result.

The data are literal, so that they depend on no random stream and on no platform's rounding.
"""

from contextlib import chdir, suppress
from pathlib import Path

import pyomo.environ as pyo
from scipy import stats

import manyflow as mf

HERE = Path(__file__).parent

ENDS = {"tail": ["a", "a", "b", "b", "c", "a"], "head": ["b", "c", "c", "d", "d", "d"]}
ROADS = ENDS | {"free_flow_time": [1, 3, 1, 4, 2, 7], "capacity": [6, 5, 4, 5, 7, 9]}
PIPES = ENDS | {"cost": [1, 3, 1, 4, 2, 7], "capacity": [6, 5, 4, 5, 7, 9]}
PLANS = PIPES | {"fixed_cost": [9, 14, 6, 11, 8, 30]}
TRIPS = {"origin": ["a", "a", "b"], "destination": ["d", "c", "d"], "demand": [7, 2, 3]}

PLANTS = {"facility": ["f", "g"], "capacity": [8, 9], "price": [1, 2]}
ROUTES = {"facility": ["f", "f", "g", "g"], "customer": ["x", "y", "x", "y"], "cost": [1, 2, 3, 1]}
CUSTOMERS = {"customer": ["x", "y"], "demand": [5, 6]}


def roads():
    return mf.from_tables(ROADS, TRIPS, cost="bpr")


def queues():
    return mf.from_tables(PIPES, TRIPS, cost="kleinrock")


def pipes():
    return mf.from_tables(PIPES, TRIPS, cost="linear")


def multiflow():
    with chdir(HERE / "mnetgen"):  # A saved result holds the path as it was given.
        return mf.read("small.nod")


def design():
    return mf.from_tables(PLANS, TRIPS)


def classes():
    links = ROADS | {"background": [1, 0, 0, 2, 0, 0]}
    kinds = {"car": {}, "truck": {"equivalent": 2.5, "toll": [2, 0, 0, 1, 0, 0], "barred": [2]}}
    return mf.traffic(links, TRIPS | {"class": ["car", "truck", "truck"]}, kinds)


def stochastic():
    customers = {"customer": ["x", "y"], "shortage_cost": [20, 30], "surplus_cost": [3, 4]}
    customers["distribution"] = [stats.expon(scale=5), stats.gamma(3, scale=2)]
    return mf.stochastic_transport(PLANTS, ROUTES, customers)


def intermediary():
    plants = PLANTS | {"producer": ["p", "q"], "strain": [0.5, 0.25]}
    orders = {"customer": ["x", "y", "y"], "buyer": [0, 0, 1], "demand": [5, 2, 4]}
    return mf.intermediary(plants, ROUTES, orders)


def capacity(**options):
    return mf.capacity_design(ROADS | {"capacity_price": [0.25] * 6}, TRIPS, **options)


def edited():
    model = mf.formulate(roads())
    model.limit = pyo.Param(initialize=8, mutable=True)
    model.corridor = pyo.Constraint(expr=model.flow[0] + model.flow[4] <= model.limit)
    return model


def plain():
    """A model that has no network."""
    model = pyo.ConcreteModel()
    model.need = pyo.Param(initialize=4, mutable=True)
    model.x = pyo.Var([0, 1], bounds=(0, 3))
    model.enough = pyo.Constraint(expr=model.x[0] + model.x[1] >= model.need)
    model.cost = pyo.Objective(expr=2 * model.x[0] + 5 * model.x[1])
    return model


BOTH_WAYS = PIPES | {"two_way": [1] * 6}
SIZES = {"capacity": [4, 10], "cost": [5, 9]}


def goal(objective, **options):
    return mf.from_tables(BOTH_WAYS, TRIPS, objective=objective, **options)


def modular(**options):
    links = ENDS | {"two_way": [1] * 6, "setup_cost": [2, 0, 1, 0, 3, 0]}
    return mf.from_tables(links, TRIPS, modules="any", module_table=SIZES, **options)


def turning():
    turns = {"from_link": [0, 1], "to_link": [2, 4], "penalty": [float("inf"), 0.5]}
    return mf.from_tables(ROADS, TRIPS, cost="bpr", turns=turns)


def model_of(make, **options):
    return lambda: mf.formulate(make(**options))


# Each stored result: what makes its subject, and the method that was asked for.
SAVED = {
    "bpr": (roads, "auto"),
    "bpr-benders": (roads, "benders"),
    "kleinrock": (queues, "auto"),
    "kleinrock-al-bundle": (queues, "al-bundle"),
    "linear": (pipes, "auto"),
    "linear-column-generation": (pipes, "column-generation"),
    "infeasible": (lambda: mf.vary(pipes(), demand_scale=4), "auto"),
    "multiflow": (multiflow, "auto"),
    "multiflow-bundle": (multiflow, "bundle"),
    "design": (design, "auto"),
    "design-bound": (design, "volume"),
    "congested-design": (
        lambda: mf.from_tables(PLANS, TRIPS, cost="kleinrock", delay_weight=5),
        "auto",
    ),
    "classes": (classes, "auto"),
    "elastic": (lambda: mf.traffic(ROADS, TRIPS | {"slope": [0.25, 0.125, 0]}), "auto"),
    "capacity": (capacity, "auto"),
    "capacity-bilevel": (lambda: capacity(bilevel=True), "auto"),
    "customers": (lambda: mf.competing_customers(PLANTS, ROUTES, CUSTOMERS), "auto"),
    "stochastic": (stochastic, "auto"),
    "intermediary": (intermediary, "auto"),
    "edited-model": (edited, "auto"),
    "plain-model": (plain, "auto"),
}

# Each stored sweep: what makes its subject, and its scenarios.
BASE = {"scenario": "base"}
SWEPT = {
    "problem": (
        roads,
        [BASE, {"scenario": "works", "demand_scale": 1.5, "close": "2", "capacity[0]": 3}],
    ),
    "multiflow": (multiflow, [BASE, {"scenario": "narrow", "capacity[2]": 6}]),
    "design": (design, [BASE, {"scenario": "dear", "fixed_cost_scale": 2}]),
    "edited-model": (
        edited,
        [BASE, {"scenario": "tight", "limit": 6, "parameters.capacity[1]": 4}],
    ),
    "plain-model": (plain, [BASE, {"scenario": "more", "need": 5}]),
}

# What 515f794 stored besides.
SAVED_515F794 = {
    "utilisation": (lambda: goal("utilisation", shared_capacity=True), "auto"),
    "concurrent": (lambda: goal("concurrent"), "auto"),
    "throughput": (lambda: mf.vary(goal("throughput"), demand_scale=4), "auto"),
    "modular": (modular, "auto"),
    "modular-queues": (lambda: modular(cost="kleinrock", shared_capacity=True), "auto"),
    "turns": (turning, "auto"),
    "allowed-paths": (lambda: roads().on_paths(2), "auto"),
    "design": (design, "auto"),
    "classes": (classes, "auto"),
    "edited-model": (edited, "auto"),
}
MORE = {"scenario": "more", "demand_scale": 1.25}
SWEPT_515F794 = {
    "classes": (classes, [BASE, MORE]),
    "capacity": (capacity, [BASE, MORE]),
    "turns": (turning, [BASE, MORE]),
    "stochastic": (stochastic, [BASE, MORE]),
    "utilisation": (lambda: goal("utilisation", shared_capacity=True), [BASE, MORE]),
    "modular": (modular, [BASE, MORE]),
    "classes-model": (model_of(classes), [BASE, {"scenario": "shut", "close": "1"}]),
    "design-model": (
        model_of(design),
        [BASE, {"scenario": "dear", "parameters.fixed_cost[0]": 40}],
    ),
    "multiflow-model": (
        model_of(multiflow),
        [BASE, {"scenario": "narrow", "parameters.capacity[2]": 6}],
    ),
    "utilisation-model": (
        model_of(goal, objective="utilisation", shared_capacity=True),
        [BASE, MORE],
    ),
    "modular-model": (model_of(modular), [BASE, MORE]),
    "modular-queues-model": (
        model_of(modular, cost="kleinrock", shared_capacity=True),
        [BASE, {"scenario": "dear", "parameters.unit_cost[0]": 2}],
    ),
}


def seen(result):
    """All that a result shows, as flat lists by name. What it does not have is left out."""
    shown = {f"summary.{name}": value for name, value in result.summary().items()}
    shown |= {"upper_bound": result.upper_bound}
    shown |= {f"duals.{row}": dual for row, dual in result.duals.items()}
    for name in ("flow", "prices", "demand", "commodity_flows"):
        if (array := getattr(result, name)) is not None:
            shown |= {name: array.ravel().tolist(), f"{name}.shape": list(array.shape)}
    tables = {name: getattr(result, name) for name in ("links", "history", "certificate")}
    for function in (mf.paths, mf.commodity_flows, mf.skims):
        with suppress(mf.ManyflowError):
            tables[f"{function.__name__}()"] = function(result)
    for name, table in tables.items():
        for column in () if table is None or table.empty else table:
            cells = table[column].tolist()
            shown[f"{name}.{column}"] = [
                " ".join(map(str, cell)) if isinstance(cell, list | tuple) else cell
                for cell in cells
            ]
    return {
        name: value if isinstance(value, list) else [value]
        for name, value in shown.items()
        if value is not None
    }
