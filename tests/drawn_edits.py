"""Seeded combinations of edits on small networks, and the engine's answer beside the monolith's.

python -m tests.drawn_edits [FIRST] LAST
"""

import sys

import numpy as np
import pyomo.environ as pyo

import manyflow as mf
from tests.edits import reference
from tests.helpers import largest_scale, random_tables

KINDS = []


def kind(function):
    KINDS.append(function)
    return function


class Draw:
    """Each edit gets a block of its own, and links that carry flow."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        links, demand = random_tables(seed, *random.choice([(7, 14, 6), (12, 36, 20)]))
        cost = random.choice(["bpr", "kleinrock"], p=[0.75, 0.25])
        scale = 1 if cost == "bpr" else 0.5 * largest_scale(links, demand)
        problem = mf.from_tables(links, demand, cost=str(cost), demand_scale=scale)
        self.model, today = mf.formulate(problem), mf.solve(problem)
        self.flow, self.cost = today.flow.tolist(), today.objective
        self.used = np.flatnonzero(today.flow > 0.02 * today.flow.max())
        self.kinds = [KINDS[i] for i in random.choice(len(KINDS), random.integers(1, 4), False)]
        for edit in self.kinds:
            self.model.add_component(edit.__name__, block := pyo.Block())
            self.model.cost.expr += self.cost * edit(self, block)

    def loads(self, count):
        """Some links' flows, each as a share of what it was."""
        links = self.random.choice(self.used, min(count, len(self.used)), False).tolist()
        return [self.model.flow[a] / self.flow[a] for a in links]

    def commodity(self):
        return self.model.commodity[int(self.random.integers(len(self.model.commodity)))]

    def share(self, low=0.5, high=1.0):
        return float(self.random.uniform(low, high))

    def price(self):
        return float(10 ** self.random.uniform(-2, 0))


@kind
def slacks(draw, block):
    loads = draw.loads(3)
    block.over, block.rows = pyo.Var(range(len(loads)), bounds=(0, None)), pyo.ConstraintList()
    for load, over in zip(loads, block.over.values(), strict=True):
        block.rows.add(load <= draw.share() + over)
    return sum(
        draw.price() * over ** int(draw.random.integers(1, 3)) for over in block.over.values()
    )


@kind
def defined_variable(draw, block):
    block.total = pyo.Var()
    block.row = pyo.Constraint(expr=block.total == sum(draw.loads(3)))
    return draw.price() * pyo.exp(block.total - 3)


@kind
def peak(draw, block):
    block.peak, block.rows = pyo.Var(), pyo.ConstraintList()
    for load in draw.loads(6):
        block.rows.add(load <= block.peak)
    return 3 * draw.price() * block.peak


@kind
def disc(draw, block):
    loads = draw.loads(4)
    block.row = pyo.Constraint(expr=sum(x**2 for x in loads) <= len(loads) * draw.share(0.8))
    return 0


@kind
def norm(draw, block):
    return draw.price() * pyo.sqrt(sum((x - draw.share()) ** 2 for x in draw.loads(3)))


@kind
def soft_maximum(draw, block):
    return draw.price() * pyo.log(sum(pyo.exp(3 * x) for x in draw.loads(3)))


@kind
def deviations(draw, block):
    return draw.price() * sum(abs(x - draw.share()) for x in draw.loads(3))


@kind
def deviations_in_a_row(draw, block):
    block.row = pyo.Constraint(
        expr=sum(abs(x - 0.8) for x in draw.loads(3)) <= draw.share(0.3, 0.6)
    )
    return 0


@kind
def barrier(draw, block):
    return -0.1 * draw.price() * pyo.log(draw.share(1.8, 2.2) - sum(draw.loads(2)))


@kind
def perspective(draw, block):
    loads = draw.loads(3)
    block.added = pyo.Var(range(len(loads)), bounds=(0, 2))
    block.budget = pyo.Constraint(expr=sum(block.added.values()) <= draw.share())
    parts = zip(loads, block.added.values(), strict=True)
    return draw.price() * sum(x**3 / (1 + added) ** 2 for x, added in parts)


@kind
def own_tolls(draw, block):
    flows = list(draw.commodity().flow.values())[::2]
    return sum(0.1 * draw.price() * flow for flow in flows) / max(draw.flow)


@kind
def own_congestion(draw, block):
    return draw.price() * sum(x**2 for x in draw.commodity().flow.values()) / max(draw.flow) ** 2


@kind
def own_row(draw, block):
    flows, block.over = draw.commodity().flow, pyo.Var(bounds=(0, None))
    most = draw.share() * max(draw.flow)
    block.row = pyo.Constraint(expr=sum(flows.values()) <= most * (1 + block.over))
    return draw.price() * block.over


@kind
def lost_demand(draw, block):
    rows = [row for row in draw.commodity().balance.values() if row.ub > 0]
    block.lost = pyo.Var(range(len(rows)), bounds=(0, None))
    for row, lost in zip(rows, block.lost.values(), strict=True):
        row.set_value(row.body + lost == row.upper)
    shares = [lost / row.ub for row, lost in zip(rows, block.lost.values(), strict=True)]
    return 0.3 * sum(draw.price() * x + draw.price() * x**2 for x in shares)


@kind
def background(draw, block):
    block.detour = pyo.Var(bounds=(0, 1))
    for a in draw.random.choice(draw.used, 2, False).tolist():
        row = draw.model.total_flow[a]
        row.set_value(row.body == 0.1 * draw.flow[a] * (1 - block.detour))
    return 0.1 * draw.price() * block.detour**2


@kind
def gates(draw, block):
    loads = draw.loads(3)
    block.open, block.rows = pyo.Var(range(len(loads)), within=pyo.Binary), pyo.ConstraintList()
    for load, gate in zip(loads, block.open.values(), strict=True):
        block.rows.add(load <= draw.random.choice([0, 0.7]) + 5 * gate)
    block.few = pyo.Constraint(expr=sum(block.open.values()) <= 2)
    return sum(0.1 * draw.price() * gate for gate in block.open.values())


@kind
def lanes(draw, block):
    (load,), block.built = draw.loads(1), pyo.Var([0, 1], within=pyo.Binary)
    block.lanes = pyo.Var(within=pyo.NonNegativeReals)
    block.count = pyo.Constraint(expr=block.lanes == block.built[0] + 2 * block.built[1])
    return 0.2 * load**2 / (1 + block.lanes) + 0.1 * draw.price() * block.lanes


def fault(seed):
    """What is wrong with the engine's answer, if anything."""
    model = Draw(seed).model
    expected = reference(model)
    try:
        result = mf.solve(model, "path-newton", time_limit=60)
    except mf.UnsupportedError as error:
        return None if "circles" in str(error) else str(error)
    if result.status != expected.status:
        return f"{result.status} with a gap of {result.gap}, not {expected.status}"
    if result.status == "optimal":
        size = abs(expected.objective)
        if abs(result.objective - expected.objective) > 2e-6 * size:
            return f"wrong objective {result.objective}, not {expected.objective}"
        if result.lower_bound > expected.objective + 1e-7 * size:
            return f"wrong bound {result.lower_bound}, over {expected.objective}"
    return None


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        if found := fault(seed):
            print(seed, [edit.__name__ for edit in Draw(seed).kinds], found, flush=True)
