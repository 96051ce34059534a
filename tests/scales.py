"""Seeded draws of a small problem beside a giant pair, or with a tiny objective.

The giant travels for free on links of its own, so the optimum is that of `twin` without it.
`python -m tests.scales 2000` runs that many, and counts the verdicts.
"""

import math
from itertools import pairwise

import numpy as np

import manyflow as mf
from tests.draws import draw_method
from tests.twin import draw_data, optimum, twin
from tests.verdicts import count_verdicts

KINDS = ("linear", "linear", "utilisation", "design", "any")
ROUTES = ([8, 9], [0, 9], [8, 0], [8, 0, 9])
"""Apart from the small network, from it, into it, and through it."""


def add_giant(data, amount, route):
    room = math.inf if data.kind == "utilisation" else 2 * amount
    for tail, head in pairwise(route):
        link = {"tail": tail, "head": head, "capacity": room}
        data.links = {name: [*own, link.get(name, 0)] for name, own in data.links.items()}
    data.pairs, data.demand = [*data.pairs, (route[0], route[-1])], [*data.demand, amount]


def shrink_objective(data, factor):
    def scaled(values, by):
        return [by * value for value in values]

    if data.kind == "utilisation":
        data.links["capacity"] = scaled(data.links["capacity"], 1 / factor)
    for name in {"cost", "fixed_cost", "setup_cost"} & set(data.links):
        data.links[name] = scaled(data.links[name], factor)
    data.prices = scaled(data.prices, factor)


def judge(seed):
    random = np.random.default_rng([seed, 3])
    data = draw_data(random, KINDS[seed % len(KINDS)])
    best, count, factor = optimum(twin(data)), data.count, 1.0
    if random.random() < 0.75:
        change = 10.0 ** random.integers(4, 13), ROUTES[random.integers(len(ROUTES))]
        add_giant(data, *change)
    else:
        shrink_objective(data, change := (factor := 10.0 ** -random.integers(9, 16)))
    is_model = random.random() < 0.5
    method = draw_method(random, data, has_integers=False)
    told = f"seed {seed}: {method} on {data.kind} {'model' if is_model else 'problem'}, {change}"
    problem = data.problem()
    try:
        result = mf.solve(
            mf.formulate(problem) if is_model else problem,
            method,
            gap=1e-5,
            threads=1,
            time_limit=3,
        )
    except mf.UnsupportedError as error:
        return "refused", f"{told}: {error}"
    except mf.SolverError as error:
        return "unfinished", f"{told}: {error}"
    seen = f"{told}: {result}, for {best}"
    if best == "infeasible":
        verdict = "right" if result.status == "infeasible" else "unfinished"
        return "wrong" if result.objective is not None else verdict, seen
    slack = 1e-4 * best + 1e-9
    if result.status == "infeasible" or (result.lower_bound or 0) / factor > best + slack:
        return "wrong", seen
    if result.objective is not None:
        closed = np.array(data.links["capacity"][:count]) + data.is_modular == 0
        if result.objective / factor < best - slack or (result.flow[:count][closed] > 1e-5).any():
            return "wrong", seen
    if result.status != "optimal":
        return "unfinished", seen
    if result.objective / factor > best + slack:
        return "wrong", seen
    found = mf.check(problem, result)
    return "right" if found.passed else "unfinished", f"{seen}: {found.faults}"


if __name__ == "__main__":
    count_verdicts(judge)
