"""Flow models in plain Pyomo, in the many styles that people write them, on random networks."""

from collections import defaultdict
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
import pyomo.environ as pyo

CHOICES = {
    "by": ("pair", "origin", "destination", "several"),
    "shares": (False, True),
    "variables": ("indexed", "list", "blocks"),
    "scrambled": (False, True),
    "left_out": (None, "source", "first node"),
    "at_least": (False, False, True),
    "maximised": (False, True),
    "totals": ("variable", "expression", "written"),
    "weighted": (False, True),
    "two_way": (False, False, True),
    "subsets": (False, True),
    "own_costs": (False, False, True),
    "own_bounds": (False, False, False, True),
    "unmet": (None, None, "slack", "served"),
}
GOALS = ("cost", "bpr", "queue", "utilisation")
DESIGNS = ("weak", "strong", "strong alone", "big M", "modules")
MISSES = ("gain", "lower bound", "negative cycle", "row between two", "wrong sign")


@dataclass(frozen=True)
class Style:
    goal: str = "cost"
    by: str = "origin"
    shares: bool = False
    variables: str = "indexed"
    scrambled: bool = False
    left_out: str | None = None
    at_least: bool = False
    maximised: bool = False
    totals: str = "written"
    weighted: bool = False
    two_way: bool = False
    subsets: bool = False
    own_costs: bool = False
    own_bounds: bool = False
    unmet: str | None = None
    miss: str | None = None

    @classmethod
    def drawn(cls, seed, **given):
        random = np.random.default_rng([seed, 1])
        style = cls(**{name: own[random.integers(len(own))] for name, own in CHOICES.items()})
        return replace(style, **given)


def network(random, nodes):
    """A ring with chords, each in both directions."""
    edges = {frozenset((i, (i + 1) % nodes)) for i in range(nodes)}
    edges |= {frozenset(random.choice(nodes, 2, replace=False).tolist()) for _ in range(nodes)}
    return [link for u, v in sorted(map(sorted, edges)) for link in ((u, v), (v, u))]


def supplies(random, nodes, count, by):
    found = []
    for _ in range(count):
        ends, supply = random.choice(nodes, 5, replace=False).tolist(), defaultdict(float)
        trips = {"pair": [(0, 1)], "origin": [(0, 1), (0, 2), (0, 3)]}
        trips |= {"destination": [(1, 0), (2, 0), (3, 0)], "several": [(0, 1), (0, 2), (3, 4)]}
        for source, sink in trips[by]:
            amount = float(random.integers(1, 9))
            supply[ends[source]] += amount
            supply[ends[sink]] -= amount
        found.append(dict(supply))
    return found


def own_model(seed, style, nodes=8, commodities=5):
    return _Writer(np.random.default_rng(seed), style, nodes, commodities).model


class _Writer:
    def __init__(self, random, style, nodes, count):
        self.random, self.style, self.nodes = random, style, nodes
        self.model, self.rows, self.terms = pyo.ConcreteModel(), [], []
        self.links, self.supply = network(random, nodes), supplies(random, nodes, count, style.by)
        self.size = [sum(s for s in own.values() if s > 0) for own in self.supply]
        self.unit = self.size if style.shares else [1.0] * count
        self.weight = random.choice([1.0, 1.5, 2.5], count) if style.weighted else np.ones(count)
        self.add_flows()
        for k in range(count):
            self.add_balances(k)
        self.add_links()
        self.add_miss()
        self.finish()

    def add_flows(self):
        random, style, model = self.random, self.style, self.model
        on_ring = [(u - v) % self.nodes in (1, self.nodes - 1) for u, v in self.links]
        keys = [
            (k, a)
            for k in range(len(self.supply))
            for a in range(len(self.links))
            if on_ring[a] or not style.subsets or random.random() < 0.6
        ]
        keys = [keys[i] for i in random.permutation(len(keys))] if style.scrambled else keys
        if style.variables == "indexed":
            model.x = pyo.Var(keys, within=pyo.NonNegativeReals)
            self.x = {key: model.x[key] for key in keys}
        elif style.variables == "list":
            model.x = pyo.VarList(within=pyo.NonNegativeReals)
            self.x = {key: model.x.add() for key in keys}
        else:
            model.good = pyo.Block(range(len(self.supply)))
            for k, block in model.good.items():
                block.x = pyo.Var([a for own, a in keys if own == k], bounds=(0, None))
            self.x = {(k, a): model.good[k].x[a] for k, a in keys}
        for (k, _), x in self.x.items():
            if style.shares:
                x.setub(1)
            if style.own_bounds and random.random() < 0.5:
                x.setub(0.8 * self.size[k] / self.unit[k])
        model.unmet = pyo.VarList(within=pyo.NonNegativeReals)

    def add_balances(self, k):
        style, supply, unit = self.style, self.supply[k], self.unit[k]
        net = {i: supply.get(i, 0.0) / unit for i in range(self.nodes)}
        source, sink = max(supply, key=supply.get), min(supply, key=supply.get)
        if style.unmet:
            most, slack = min(net[source], -net[sink]), self.model.unmet.add()
            slack.setub(most)
            lost = slack if style.unmet == "slack" else most - slack
            net[source], net[sink] = net[source] - lost, net[sink] + lost
            price = 0.02 if style.goal == "utilisation" else 0.3 if style.goal == "queue" else 14
            self.terms.append(price * unit * lost)
        left_out = {"source": source, "first node": 0}.get(style.left_out)
        for i in set(range(self.nodes)) - {left_out}:
            leaving = sum(self.flows(k, i, 0)) - sum(self.flows(k, i, 1))
            if style.at_least and supply.get(i, 0) < 0 and style.left_out != "first node":
                self.rows.append((None, leaving - net[i], 0))
            else:
                self.rows.append((0, leaving - net[i], 0))

    def flows(self, k, node, end):
        for a, link in enumerate(self.links):
            if link[end] == node and (k, a) in self.x:
                is_odd = (k, a, end) == (0, 0, 1)
                factor = {"gain": 0.9, "wrong sign": -1}.get(self.style.miss, 1) if is_odd else 1
                yield factor * self.x[k, a]

    def add_links(self):
        random, style, model = self.random, self.style, self.model
        step = 2 if style.two_way else 1
        circuits = [range(a, a + step) for a in range(0, len(self.links), step)]
        self.ample = float(self.weight @ self.size)
        model.total = pyo.VarList(within=pyo.NonNegativeReals)
        model.carried = pyo.Expression(range(len(circuits)))
        model.worst, model.build = pyo.Var(), pyo.VarList(within=pyo.NonNegativeIntegers)
        for number, links in enumerate(circuits):
            flows = {(k, a): x for (k, a), x in self.x.items() if a in links}
            load = sum(self.weight[k] * self.unit[k] * x for (k, _), x in flows.items())
            if not flows:
                continue
            if style.totals == "variable":
                total = model.total.add()
                self.rows.append((0, total - load, 0))
                load = total
            elif style.totals == "expression":
                model.carried[number] = load
                load = model.carried[number]
            capacity, cost = self.ample * random.uniform(0.35, 0.7), float(random.integers(1, 6))
            if style.own_costs and style.goal != "utilisation":
                price = 0.01 if style.goal == "queue" else 1
                own = (price * random.integers(4) * self.unit[k] * x for (k, _), x in flows.items())
                self.terms.append(sum(own))
            self.add_link(load, capacity, cost, flows)
        if style.goal == "utilisation":
            self.terms.append(model.worst)

    def add_link(self, load, capacity, cost, flows):
        goal, model = self.style.goal, self.model
        if goal == "bpr":
            self.terms.append(cost * (load + 0.03 * load**5 / (capacity / 3) ** 4))
        elif goal == "queue":
            self.rows.append((None, load, 0.999 * 1.5 * capacity))
            self.terms.append(load / (1.5 * capacity - load))
        elif goal == "utilisation":
            self.rows.append((None, load - capacity * model.worst, 0))
        elif goal == "cost":
            self.rows.append((None, load, capacity))
            self.terms.append(cost * load)
        elif goal == "modules":
            small, large = model.build.add(), model.build.add()
            self.rows.append((None, load - 6 * small - 20 * large, 0))
            self.terms.append(cost * (5 * small + 11 * large) + 0.1 * load)
        else:
            (y := model.build.add()).setub(1)
            self.terms.append(float(self.random.integers(10, 40)) * y + cost * load)
            if goal != "strong alone":
                self.rows.append((None, load - (1e4 if goal == "big M" else capacity) * y, 0))
            for (k, _), x in flows.items() if goal.startswith("strong") else ():
                self.rows.append((None, x - self.size[k] / self.unit[k] * y, 0))

    def add_miss(self):
        x, unit, miss = self.x, self.unit, self.style.miss
        if miss == "lower bound":
            x[0, 0].setlb(0.5 / unit[0])
        elif miss == "negative cycle":
            for a in (0, 1):
                x[0, a].setub(0.7 * self.size[0] / unit[0])
                self.terms.append(-30 * unit[0] * x[0, a])
        elif miss == "row between two":
            first, second = (sum(unit[k] * x[k, a] for a in (0, 1)) for k in (0, 1))
            self.model.between = pyo.Constraint(expr=first == second + 0.5)

    def finish(self):
        random, style, model = self.random, self.style, self.model
        model.rows = pyo.ConstraintList()
        order = random.permutation(len(self.rows)) if style.scrambled else range(len(self.rows))
        for lower, body, upper in (self.rows[i] for i in order):
            factor = float(random.choice([1, -1, 0.3, -7])) if style.scrambled else 1
            if lower == upper:
                model.rows.add(factor * body == factor * upper)
            elif factor > 0:
                model.rows.add(factor * body <= factor * upper)
            else:
                model.rows.add(factor * body >= factor * upper)
        sign, sense = (-1, pyo.maximize) if style.maximised else (1, pyo.minimize)
        model.goal = pyo.Objective(expr=sign * sum(self.terms), sense=sense)


def path_model(seed, style, nodes=8, pairs=6, most=4):
    """Each pair has a variable for each of its few shortest paths."""
    writer = _Writer.__new__(_Writer)
    random, model = np.random.default_rng(seed), pyo.ConcreteModel()
    links, trips = network(random, nodes), supplies(random, nodes, pairs, "pair")
    vars(writer).update(random=random, style=style, model=model, rows=[], terms=[], links=links)
    writer.size = [max(trip.values()) for trip in trips]
    writer.unit = writer.size if style.shares else [1.0] * pairs
    writer.weight = random.choice([1.0, 2.5], pairs) if style.weighted else np.ones(pairs)
    model.f, graph, writer.x = pyo.VarList(within=pyo.NonNegativeReals), nx.DiGraph(links), {}
    for k, trip in enumerate(trips):
        paths, own = nx.shortest_simple_paths(graph, *trip), []
        for _, path in zip(range(most), paths, strict=False):
            own.append(model.f.add())
            for link in nx.utils.pairwise(path):
                writer.x[k, links.index(link)] = writer.x.get((k, links.index(link)), 0) + own[-1]
        if style.unmet:
            own.append(model.f.add())
            writer.terms.append(9 * writer.unit[k] * own[-1])
        short = writer.size[k] / writer.unit[k] - sum(own)
        writer.rows.append((None if style.at_least else 0, short, 0))
    writer.add_links()
    writer.finish()
    return model
