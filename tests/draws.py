"""Seeded sequences of steps on a model, each step judged against the independent MILP of `twin`.

A draw changes Params, adds edits and hooks, and solves from the last result after each step.
`python -m tests.draws 10000` runs that many, and counts the verdicts.
"""

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

import manyflow as mf
from manyflow.decomposition.methods import as_method
from tests.twin import KINDS, draw_data, optimum, tenths, twin
from tests.verdicts import VERDICTS, count_verdicts

GAP = 1e-5
EDITS = []


def edit(*kinds):
    """An edit draws its numbers, and returns what applies them to a model under some name."""

    def register(function):
        EDITS.append((function, kinds or KINDS))

    return register


def add(model, name, **components):
    for part, component in components.items():
        model.add_component(f"{name}_{part}", component)


def charge(model, amount):
    model.cost.expr += int(model.cost.sense) * amount


def links_of(random, data, count):
    firsts = [circuit[0] for circuit in data.circuits()] if data.is_modular else range(data.count)
    return random.choice(firsts, count, replace=False).tolist()


@edit()
def corridor(random, data):
    (a, b), most = links_of(random, data, 2), tenths(random, 0, 4)
    return lambda m, name: add(m, name, row=pyo.Constraint(expr=m.flow[a] + m.flow[b] <= most))


@edit()
def closure(random, data):
    (a,) = links_of(random, data, 1)
    return lambda m, name: add(m, name, row=pyo.Constraint(expr=m.flow[a] <= 0))


@edit()
def lanes_on_a_budget(random, data):
    """The budget buys a whole number of lanes exactly, though floating point may not say so."""
    (a,), price, width = (
        links_of(random, data, 1),
        tenths(random, 0.1, 1.3),
        tenths(random, 0.1, 0.9),
    )
    budget, as_bound = round(price * int(random.integers(1, 8)), 1), random.random() < 0.3

    def apply(m, name):
        lanes = pyo.Var(
            within=pyo.NonNegativeIntegers, bounds=(0, budget / price if as_bound else None)
        )
        add(m, name, lanes=lanes)
        add(m, name, room=pyo.Constraint(expr=m.flow[a] <= width * lanes))
        if not as_bound:
            add(m, name, budget=pyo.Constraint(expr=price * lanes <= budget))

    return apply


@edit()
def crews_on_a_quota(random, data):
    (a, b), rates = links_of(random, data, 2), tenths(random, 0.1, 0.9, 2)
    quota, wage = round(rates[0] * int(random.integers(1, 8)), 1), tenths(random, 0.1, 0.5)

    def apply(m, name):
        add(m, name, crews=(crews := pyo.Var([0, 1], within=pyo.NonNegativeIntegers)))
        add(m, name, quota=pyo.Constraint(expr=rates[0] * crews[0] >= quota))
        add(
            m,
            name,
            room=pyo.Constraint(
                expr=m.flow[a] + m.flow[b] <= rates[0] * crews[0] + rates[1] * crews[1]
            ),
        )
        charge(m, 0.1 * wage * (crews[0] + crews[1]))

    return apply


@edit()
def switch(random, data):
    (a,), price = links_of(random, data, 1), tenths(random, 0.1, 2)

    def apply(m, name):
        add(m, name, on=(on := pyo.Var(within=pyo.Binary)))
        add(m, name, gate=pyo.Constraint(expr=m.flow[a] <= 0.3 + 30 * on))
        charge(m, 0.1 * price * on)

    return apply


@edit()
def soft_cap(random, data):
    (a,), most, price = links_of(random, data, 1), tenths(random, 0, 2), tenths(random, 0.1, 2)

    def apply(m, name):
        add(m, name, over=(over := pyo.Var(bounds=(0, None))))
        add(m, name, row=pyo.Constraint(expr=m.flow[a] <= most + over))
        charge(m, price * over)

    return apply


@edit("design")
def few_links(random, data):
    price = tenths(random, 0.1, 0.7)
    budget = round(price * int(random.integers(3, 8)), 1)
    return lambda m, name: add(
        m, name, row=pyo.Constraint(expr=price * sum(m.open.values()) <= budget)
    )


@edit("design")
def decided_links(random, data):
    links = links_of(random, data, int(random.choice([2, data.count])))
    values = {a: int(random.random() < 0.8) for a in links}
    return lambda m, name: [m.open[a].fix(value) for a, value in values.items()]


@edit("any", "one")
def reserve(random, data):
    links, factor = links_of(random, data, 3), float(random.choice([1.1, 2, 7]))
    return lambda m, name: add(
        m, name, rows=pyo.Constraint(links, rule=lambda _, a: m.added[a] >= factor * m.flow[a])
    )


@edit("any")
def promised_capacity(random, data):
    (a, b), least = links_of(random, data, 2), round(0.3 * int(random.integers(1, 200)), 1)
    return lambda m, name: add(m, name, row=pyo.Constraint(expr=m.added[a] + m.added[b] >= least))


@edit("any", "one")
def same_modules(random, data):
    a, b = links_of(random, data, 2)
    return lambda m, name: add(m, name, row=pyo.Constraint(expr=m.modules[a, 0] == m.modules[b, 0]))


@edit("any")
def modules_in_stock(random, data):
    (a,), count = links_of(random, data, 1), int(random.integers(0, 60))
    return lambda m, name: add(
        m, name, row=pyo.Constraint(expr=0.1 * m.modules[a, 0] >= round(0.1 * count, 1))
    )


def change_parameter(random, data, model):
    """In the data and in the model alike. Returns what was done."""
    parameters, (a,) = model.parameters, links_of(random, data, 1)
    value = float(random.choice([0, *tenths(random, 0.1, 9, 4)]))
    choices = ["demand", "capacity", "capacity", "cost"] + ["fixed_cost"] * (data.kind == "design")
    name = str(random.choice(choices + ["size", "price"] * data.is_modular))
    if name == "demand":
        k = int(random.integers(len(data.pairs)))
        data.demand[k] = parameters.demand[k] = value
    elif name in ("size", "price"):
        m, value = int(random.integers(2)), value + 0.3
        (data.sizes if name == "size" else data.prices)[m] = value
        for first in model.circuits:
            (parameters.module_capacity if name == "size" else parameters.module_cost)[first, m] = (
                value
            )
    elif name == "capacity" and data.is_modular:
        parameters.installed[a] = value
        data.links[name][a : a + 1 + data.shared] = [value] * (1 + data.shared)
    elif name == "cost" and data.kind == "design":
        data.links[name][a] = value
        for block in model.commodity.values():
            block.unit_cost[a] = value
    else:
        if name == "capacity" and data.kind != "design" and random.random() < 0.2:
            value = math.inf
        data.links[name][a] = parameters.component("unit_cost" if name == "cost" else name)[a] = (
            value
        )
    return f"{name} {a} = {value}"


def draw_hook(random, data, name, best):
    """A hook for this method, and the edit that it amounts to: none for a valid cut."""
    (a,), most = links_of(random, data, 1), tenths(random, 0, 2)
    if name in ("bundle", "ncp", "al-bundle"):  # No price of these networks is near so high.
        return lambda m: add(
            m, "own", cap=pyo.Constraint(range(len(m.h)), rule=lambda _, j: m.u[j] <= 1e4)
        ), None
    if name == "benders" and (data.kind == "design" or random.random() < 0.6):
        slack = tenths(random, 0.1, 3)
        floor = -1e3 if data.kind in ("concurrent", "throughput") else 0  # Of any subproblem.
        if random.random() < 0.5 and isinstance(best, float):
            return lambda m: add(
                m, "own", cut=pyo.Constraint(expr=m.cost.expr >= (-best if floor else best) - slack)
            ), None
        return lambda m: add(
            m,
            "own",
            cuts=pyo.Constraint(list(m.theta), rule=lambda _, i: m.theta[i] >= floor - slack),
        ), None
    if random.random() < 0.3:
        return lambda m: add(m, "own", cut=pyo.Constraint(expr=m.flow[a] <= 1e3)), None
    if random.random() < 0.7:
        return (lambda m: m.flow[a].setub(most),) * 2
    return (lambda m: m.flow[a].fix(0),) * 2


def draw_method(random, data, has_integers):
    own = {"design": ["design-search"], "any": ["modular"], "one": ["modular"]}
    others = ["column-generation", "bundle", "simplicial"] * (not has_integers)
    others += ["path-newton"] * 2 * (data.kind != "concurrent")
    return str(
        random.choice(
            ["auto"] * 4 + ["monolith", "benders", "benders", *own.get(data.kind, others)]
        )
    )


def verdict_on(model, method, start, best):
    """The verdict, what was seen, and the result if there is one."""
    try:
        result = mf.solve(model, method, gap=GAP, threads=1, time_limit=5, start=start)
    except mf.UnsupportedError as error:
        return "refused", error, None
    except mf.SolverError as error:
        return "unfinished", error, None
    except mf.InputError as error:
        return (
            "right" if best == "unbounded" and "unbounded" in str(error) else "wrong",
            error,
            None,
        )
    seen = f"{result}, for {best}"
    if isinstance(best, str):
        is_claimed = result.status == "optimal" or (
            best == "infeasible" and result.objective is not None
        )
        is_claimed |= best == "unbounded" and result.status == "infeasible"
        return (
            "wrong" if is_claimed else "right" if result.status == best else "unfinished",
            seen,
            result,
        )
    slack = 2e-6 * abs(best) + 1e-6
    below, above = result.lower_bound, result.upper_bound
    is_outside = (below is not None and below > best + slack) or (
        above is not None and above < best - slack
    )
    if is_outside or result.status == "infeasible":
        return "wrong", seen, result
    if result.status != "optimal":
        return "unfinished", seen, result
    return (
        "right" if abs(result.objective - best) <= slack + GAP * abs(best) else "wrong",
        seen,
        result,
    )


def judge(seed):
    """The worst verdict of a draw, and what led to it."""
    random = np.random.default_rng([seed, 22])
    data = draw_data(random, KINDS[seed % len(KINDS)])
    form = str(random.choice(["strong", "weak"] if data.kind == "design" else ["arc"]))
    model, edits, start, told, worst = (
        mf.formulate(data.problem(), form),
        [],
        None,
        [data.kind],
        ("right", ""),
    )

    def best_with(*further):
        own = twin(data)
        for number, apply in enumerate(edits):
            apply(own, f"edit{number}")
        for apply in further:
            apply(own)
        return optimum(own)

    for _ in range(random.integers(1, 4)):
        if random.random() < 0.45:
            told.append(change_parameter(random, data, model))
        else:
            suited = [function for function, kinds in EDITS if data.kind in kinds]
            chosen = suited[random.integers(len(suited))]
            edits.append(chosen(random, data))
            edits[-1](model, f"edit{len(edits) - 1}")
            told.append(chosen.__name__)
        has_integers = any(v.is_integer() for v in model.component_data_objects(pyo.Var))
        method, best = as_method(draw_method(random, data, has_integers)), best_with()
        if "extend" in method.options() and random.random() < 0.6:
            hook, narrows = draw_hook(random, data, method.name, best)
            method = replace(method, extend=hook)
            best = best_with(narrows) if narrows else best
        told.append(method.label())
        verdict, seen, result = verdict_on(model, method, start, best)
        start = result if result is not None and result.objective is not None else start
        if VERDICTS.index(verdict) > VERDICTS.index(worst[0]):
            worst = verdict, f"seed {seed}: {', '.join(told)}: {seen}"
    return worst


if __name__ == "__main__":
    count_verdicts(judge)
