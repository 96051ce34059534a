"""An independent MILP for each linear kind of problem: written by hand, and solved by SciPy.

It shares no code with the package. Its components have the names of the formulated model's, so
that one edit serves both.
"""

import copy
import math
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy.optimize import Bounds, LinearConstraint, milp

import manyflow as mf

KINDS = ("linear", "utilisation", "concurrent", "throughput", "design", "any", "one")
MOST_MODULES = 400  # Far more than any edit asks for.


@dataclass
class Data:
    """Links 2i and 2i + 1 are opposite, and the pairs are in the order of the model's."""

    kind: str
    links: dict
    pairs: list
    demand: list
    shared: bool = False
    own: dict = field(default_factory=dict)
    """A design's bounds, by commodity and link."""
    sizes: list = field(default_factory=list)
    prices: list = field(default_factory=list)

    @property
    def is_modular(self):
        return self.kind in ("any", "one")

    @property
    def count(self):
        return len(self.links["tail"])

    def circuits(self):
        return (
            [[a, a + 1] for a in range(0, self.count, 2)]
            if self.shared
            else [[a] for a in range(self.count)]
        )

    def copy(self):
        return copy.deepcopy(self)

    def problem(self):
        origin, destination = zip(*self.pairs, strict=True)
        demand = {"origin": origin, "destination": destination, "demand": self.demand}
        options = {"shared_capacity": self.shared}
        if self.is_modular:
            sizes = {"capacity": self.sizes, "cost": self.prices}
            options |= {"modules": self.kind, "module_table": sizes}
        elif self.kind == "design" and self.own:
            commodity, link = zip(*self.own, strict=True)
            own = {"commodity": commodity, "link": link, "bound": list(self.own.values())}
            options |= {"commodity_links": own}
        elif self.kind == "linear":
            options |= {"cost": "linear"}
        elif self.kind != "design":
            options |= {"objective": self.kind}
        return mf.from_tables(self.links, demand, **options)


def tenths(random, low, high, count=None):
    return (random.integers(round(10 * low), round(10 * high) + 1, count) / 10).tolist()


def draw_data(random, kind):
    """A two-way ring of four nodes with a chord, in decimal numbers."""
    edges = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
    tail, head = zip(*(link for u, v in edges for link in ((u, v), (v, u))), strict=True)
    every = [(u, v) for u in range(4) for v in range(4) if u != v]
    pairs = [every[i] for i in np.sort(random.choice(len(every), 3, replace=False))]
    links = {"tail": tail, "head": head, "cost": tenths(random, 0.1, 3, 10)}
    links["capacity"] = [
        [0, math.inf][random.integers(2)] if random.random() < 0.1 else own
        for own in tenths(random, 1, 8, 10)
    ]
    data = Data(kind, links, pairs, tenths(random, 0.3, 3, 3))
    data.shared = kind != "design" and bool(random.random() < 0.4)
    if kind == "design":
        links["capacity"] = [min(own, 9.0) for own in links["capacity"]]
        links["fixed_cost"] = tenths(random, 0, 6, 10)
        places = zip(
            random.integers(3, size=3).tolist(), random.integers(10, size=3).tolist(), strict=True
        )
        data.own = {(k, a): float(random.choice([data.demand[k], 0.7, 3.5])) for k, a in places}
    elif data.is_modular:
        for name, most in (("capacity", 1), ("setup_cost", 4)):
            column = np.array(tenths(random, 0.1, most, 10)) * (random.random(10) < 0.5)
            links[name] = (np.repeat(column[::2], 2) if data.shared else column).tolist()
        data.sizes = [0.3, 2.1] if kind == "any" else [2.1, 6.3]
        data.prices = sorted(tenths(random, 0.5, 5, 2))
    return data


def twin(data):
    """By pair and link, with nothing derived."""
    model, links, count = pyo.ConcreteModel(), data.links, data.count
    model.links, pairs = pyo.RangeSet(0, count - 1), range(len(data.pairs))
    model.x = pyo.Var(pairs, model.links, bounds=(0, None))
    model.flow, model.served = (
        pyo.Var(model.links, bounds=(0, None)),
        pyo.Var(pairs, bounds=(0, None)),
    )
    model.level, model.rows = pyo.Var(bounds=(0, None)), pyo.ConstraintList()
    for a in model.links:
        model.rows.add(model.flow[a] == sum(model.x[k, a] for k in pairs))
    for k, (origin, destination) in enumerate(data.pairs):
        for node in set(links["tail"]):
            net = sum(
                model.x[k, a] * ((links["tail"][a] == node) - (links["head"][a] == node))
                for a in model.links
            )
            model.rows.add(net == model.served[k] * ((node == origin) - (node == destination)))
        if data.kind == "throughput":
            model.served[k].setub(data.demand[k])
        else:
            model.rows.add(
                model.served[k]
                == data.demand[k] * (model.level if data.kind == "concurrent" else 1)
            )
    cost = sum(links["cost"][a] * model.flow[a] for a in model.links)
    if data.kind == "design":
        cost += _add_fixed_charges(model, data)
    elif data.is_modular:
        cost += _add_modules(model, data)
    else:
        for circuit in data.circuits():
            if (capacity := min(links["capacity"][a] for a in circuit)) < math.inf:
                share = model.level if data.kind == "utilisation" else 1
                model.rows.add(sum(model.flow[a] for a in circuit) <= capacity * share)
    goals = {
        "utilisation": model.level,
        "concurrent": model.level,
        "throughput": sum(model.served.values()),
    }
    sense = pyo.maximize if data.kind in ("concurrent", "throughput") else pyo.minimize
    model.cost = pyo.Objective(expr=goals.get(data.kind, cost), sense=sense)
    return model


def _add_fixed_charges(model, data):
    model.open = pyo.Var(model.links, within=pyo.Binary)
    for a in model.links:
        model.rows.add(model.flow[a] <= data.links["capacity"][a] * model.open[a])
    for (k, a), variable in model.x.items():
        variable.setub(min(data.demand[k], data.own.get((k, a), math.inf)))
    return sum(data.links["fixed_cost"][a] * model.open[a] for a in model.links)


def _add_modules(model, data):
    firsts, kinds, cost = [circuit[0] for circuit in data.circuits()], range(len(data.sizes)), 0
    model.modules = pyo.Var(firsts, kinds, within=pyo.NonNegativeIntegers)
    model.setup, model.added = pyo.Var(firsts, within=pyo.Binary), pyo.Expression(firsts)
    for circuit in data.circuits():
        counts, a = [model.modules[circuit[0], m] for m in kinds], circuit[0]
        model.added[a] = np.dot(data.sizes, counts)
        model.rows.add(
            sum(model.flow[b] for b in circuit) <= data.links["capacity"][a] + model.added[a]
        )
        model.rows.add(sum(counts) <= (1 if data.kind == "one" else MOST_MODULES) * model.setup[a])
        cost += np.dot(data.prices, counts) + data.links["setup_cost"][a] * model.setup[a]
    return cost


def optimum(model):
    """Of a linear Pyomo model: a number, `infeasible` or `unbounded`."""
    variables = list(model.component_data_objects(pyo.Var))
    place = {id(variable): i for i, variable in enumerate(variables)}

    def linear(expression):
        found, row = generate_standard_repn(expression), np.zeros(len(variables))
        row[[place[id(variable)] for variable in found.linear_vars]] = found.linear_coefs
        return row, found.constant

    def ends(lower, upper, shift=0):
        return (-np.inf if lower is None else lower - shift), (
            np.inf if upper is None else upper - shift
        )

    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    matrix, shifts = zip(*(linear(row.body) for row in rows), strict=True)
    sides = np.array([ends(row.lb, row.ub, shift) for row, shift in zip(rows, shifts, strict=True)])
    bounds = np.array([ends(*((v.value,) * 2 if v.fixed else v.bounds)) for v in variables])
    whole = np.array([variable.is_integer() for variable in variables])
    bounds[whole] = np.c_[np.ceil(bounds[whole, 0].round(9)), np.floor(bounds[whole, 1].round(9))]
    (cost, offset), sign = linear(model.cost.expr), int(model.cost.sense)
    given = {"constraints": LinearConstraint(matrix, *sides.T), "bounds": Bounds(*bounds.T)}
    given |= {"integrality": whole, "options": {"mip_rel_gap": 1e-7, "presolve": False}}
    if (found := milp(sign * cost, **given)).status == 0:
        return sign * found.fun + offset
    return "unbounded" if milp(0 * cost, **given).status == 0 else "infeasible"
