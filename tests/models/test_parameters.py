"""Four routes to a changed number give one optimum, or a refusal that names what was changed.

They are: to set the Param, to vary the problem, a sweep's row on either, and to read changed data.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import manyflow as mf

ENDS = {"tail": list("abacbcbd"), "head": list("bacacbdb")}
"""Links 2i and 2i + 1 are opposite."""
TRIPS = {"origin": list("aab"), "destination": list("bda"), "demand": [3, 1, 2]}
ROADS = ENDS | {"free_flow_time": [3, 2, 1, 2, 1, 2, 1, 1], "capacity": [4, 5, 3, 6, 5, 4, 6, 6]}
ROADS |= {"b": [0.5] * 8, "power": [4] * 8, "toll": [0.5] * 8}
QUEUES = ENDS | {"capacity": [6, 5, 7, 6, 5, 4, 6, 6], "fixed_delay": [0.1] * 8, "epsilon": [0] * 8}
PIPES = ENDS | {"cost": [3, 2, 1, 2, 1, 2, 1, 1], "capacity": [9, 7, 0, 6, math.inf, 8, 6, 5]}
PLANS = PIPES | {"capacity": [4, 7, 0, 6, 9, 8, 6, 5], "fixed_cost": [4, 3, 1, 2, 1, 2, 1, 1]}
CABLES = ENDS | {"cost": [0.1] * 8, "capacity": [1, 0] * 4, "setup_cost": [2, 1] * 4}
CABLES |= {"module_capacity_0": [3] * 8, "module_cost_0": [2, 1, 1, 3, 1, 2, 1, 1]}
TWO_CABLES = {name: column[:2] for name, column in CABLES.items()} | {
    "tail": ["a", "a"],
    "head": ["b", "b"],
}
ONE_TRIP = {"origin": ["a"], "destination": ["b"], "demand": [3]}
ROUTES = {"facility": list("ffgg"), "customer": list("xyxy"), "cost": [1, 2, 3, 1]}
PLANTS = {"facility": ["f", "g"], "capacity": [8, 9], "price": [1, 2]}


class Kind(NamedTuple):
    make: object
    """From the tables `links` and `demand`, and any further numbers."""
    data: dict
    parameters: dict
    """Each Param's name, with the table and the column that it holds. None if no data has it."""


def read(**options):
    return lambda links, demand, **more: mf.from_tables(links, demand, **options, **more)


def routing(links, columns, **options):
    names = {f"parameters.{name}": ("links", columns.get(name, name)) for name in columns}
    names |= {"parameters.demand": ("demand", "demand"), "parameters.surcharge": None}
    return Kind(read(**options), {"links": links, "demand": TRIPS}, names)


def same(*names):
    return {name: name for name in names}


def with_parameters(kind, **names):
    own = {f"parameters.{name}": place for name, place in names.items()}
    return kind._replace(parameters=kind.parameters | own)


def design(**options):
    own = {"commodity": [0], "link": [0], "bound": [3]}
    kind = routing(PLANS, same("capacity", "fixed_cost"), commodity_links=own, **options)
    return kind._replace(parameters=kind.parameters | {"commodity.unit_cost": None})


def modular(modules, **options):
    columns = {"installed": "capacity", "unit_cost": "cost", "setup_cost": "setup_cost"}
    columns |= {"module_capacity": "module_capacity_0", "module_cost": "module_cost_0"}
    return routing(CABLES, columns, modules=modules, **options)


def weighted(kind):
    kind = kind._replace(data=kind.data | {"delay_weight": 1})
    return with_parameters(kind, delay_weight=("delay_weight", None))


def stochastic(links, facilities):
    customers = {"customer": ["x", "y"], "shortage_cost": [20, 30], "surplus_cost": [3, 4]}
    customers["distribution"] = [stats.expon(scale=5), stats.expon(scale=6)]
    return mf.stochastic_transport(facilities, links, customers)


BPR = same("free_flow_time", "capacity", "b", "power")
LINEAR = {"unit_cost": "cost", "capacity": "capacity"}
GOALS = ("utilisation", "concurrent", "throughput")
ELASTIC = {
    "users.potential_demand": ("demand", "demand"),
    "users.slope": ("demand", "slope"),
    "users.toll": None,
}
KINDS = {
    "bpr": with_parameters(routing(ROADS, BPR, toll_weight=1), surcharge=("links", "toll")),
    "kleinrock": routing(QUEUES, same("capacity", "fixed_delay", "epsilon"), cost="kleinrock"),
    "linear": routing(PIPES, LINEAR, cost="linear"),
    "linear, shared": routing(PIPES, LINEAR, cost="linear", shared_capacity=True),
    **{goal: routing(PIPES, LINEAR, objective=goal) for goal in GOALS},
    **{f"{g}, shared": routing(PIPES, LINEAR, objective=g, shared_capacity=True) for g in GOALS},
    "design": design(),
    "congested design": weighted(
        design(cost="kleinrock")._replace(
            data={"links": PLANS | {"capacity": [5, 7, 1, 6, 9, 8, 6, 5]}, "demand": TRIPS}
        )
    ),
    "any modules": modular("any"),
    "one module": modular("one"),
    "queues in modules": weighted(
        modular("any", cost="kleinrock")._replace(data={"links": TWO_CABLES, "demand": ONE_TRIP})
    ),
    "elastic": Kind(
        mf.traffic,
        {"links": ROADS | {"background": [1] * 8}, "demand": TRIPS | {"slope": [0.2] * 3}},
        routing(ROADS, BPR | same("background")).parameters | ELASTIC,
    ),
    "capacity design": with_parameters(
        routing(
            ROADS | {"capacity_price": [0.3] * 8, "most_added": [2] * 8}, BPR | same("most_added")
        ),
        **{"investment.capacity_price": ("links", "capacity_price")},
    )._replace(make=mf.capacity_design),
    "stochastic": Kind(
        stochastic,
        {"links": ROUTES, "facilities": PLANTS},
        {
            "parameters.unit_cost": ("links", "cost"),
            "parameters.capacity": ("facilities", "capacity"),
        },
    ),
    "intermediary": Kind(
        lambda links, demand: mf.intermediary(
            PLANTS | {"producer": list("pq"), "strain": [0.5, 0.2]}, links, demand
        ),
        {"links": ROUTES, "demand": {"customer": list("xy"), "buyer": [0, 0], "demand": [5, 2]}},
        {"parameters.unit_cost": ("links", "cost"), "parameters.demand": ("demand", "demand")},
    ),
}
GAP = 1e-4


def name_of(parameter):
    """Without the index of any block that holds it."""
    return ".".join(part.partition("[")[0] for part in parameter.name.split("."))


def outcome(make, *words):
    """The optimum, `infeasible`, or `refused` with one of these words in the message."""
    try:
        result = mf.solve(make(), gap=GAP, threads=1, time_limit=20)
    except (mf.InputError, mf.UnsupportedError) as error:
        return "refused" if any(word in str(error) for word in words) else str(error)
    assert result.status in ("optimal", "infeasible"), result
    return "infeasible" if result.objective is None else result.objective


def row_outcome(subject, row):
    (found,) = mf.sweep(subject, [row], gap=GAP, threads=1).itertuples()
    assert found.status in ("optimal", "infeasible", "failed"), found
    return {"optimal": found.objective, "failed": "refused"}.get(found.status, found.status)


def four_routes(kind, member, place, value):
    """The outcome of each route that exists for this Param."""
    (table, column), data = (
        kind.parameters[name_of(member.parent_component())],
        copy.deepcopy(kind.data),
    )
    problem, model = kind.make(**kind.data), member.model()
    if column is None:
        data[table] = value
    else:
        data[table][column] = [*data[table][column]]
        data[table][column][place] = value
    words = (
        member.parent_component().local_name,
        column or table.replace("_", " "),
        "unreachable",
        "unbounded",
        "free",
    )
    found = {"data": outcome(lambda: kind.make(**data), *words)}
    found["row on the model"] = row_outcome(model, {member.name: value})
    changes = {"links": {column: {place: value}}, "delay_weight": {table: value}}
    changes["facilities"] = {column: {member.index(): value}}
    if "demand" in problem.keywords:
        changes["demand"] = {"demand": data["demand"]}
    if table in changes:
        found["vary"] = outcome(lambda: mf.vary(problem, **changes[table]), *words)
    if table in ("links", "delay_weight"):
        found["row"] = row_outcome(problem, {f"{column}[{place}]" if column else table: value})
    member.set_value(value)
    found["Param"] = outcome(lambda: model, *words)
    return found


def draws(name, seed):
    """Each Param of a kind with a drawn member, at zero, infinity or an ordinary value."""
    kind, random = KINDS[name], np.random.default_rng([seed, list(KINDS).index(name)])
    parameters = mf.formulate(kind.make(**kind.data)).component_objects(pyo.Param)
    for number, parameter in enumerate(parameters):
        if kind.parameters[name_of(parameter)] is None:  # A new Param must be listed above.
            continue
        place = int(random.integers(len(parameter)))
        value = [0.0, math.inf, round(random.uniform(1.1, 12), 1)][(seed + number) % 3]
        model = mf.formulate(kind.make(**kind.data))
        member = list(model.find_component(parameter.name).values())[place]
        yield f"{member.name} = {value}", value, four_routes(kind, member, place, value)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", KINDS)
def test_every_route_gives_one_optimum(name, seed):
    for change, value, found in draws(name, seed):
        answers = [answer for answer in found.values() if answer != "refused"]
        if answers and answers[0] != "infeasible":
            assert answers == pytest.approx([answers[0]] * len(answers), 5 * GAP, 1e-7), (
                change,
                found,
            )
        else:
            assert set(answers) <= {"infeasible"}, (change, found)
        if 0 < value < math.inf:
            assert len(answers) == len(found), (change, found)
