"""Edits of a road network's model, each sized so that it binds at the unedited equilibrium."""

import numpy as np
import pyomo.environ as pyo

import manyflow as mf

CONVEX = (
    "soft_caps",
    "one_origins_tolls",
    "unserved_demand",
    "emissions_cap",
    "widening_on_a_budget",
    "shared_junctions",
    "fit_to_counts",
    "worst_utilisation",
)


class Scenarios:
    """Most edits concern the `count` links with the most delay, and one `origin`."""

    def __init__(self, problem, count=20, origin=3, gap=1e-8):
        self.problem, self.origin, self.today = problem, origin, mf.solve(problem, gap=gap)
        usual = {"b": 0.15, "power": 4, "length": problem.network.columns["free_flow_time"]}
        self.links = links = self.today.links.assign(**{**usual, **problem.network.columns})
        delay = links.free_flow_time * links.b * (links.flow / links.capacity) ** links.power
        self.jammed = links.loc[delay.nlargest(count).index]

    def model(self, *names):
        model = mf.formulate(self.problem)
        for name in names:
            getattr(self, name)(model)
        return model

    def soft_caps(self, model):
        """Flow beyond 80% of today's is fined."""
        model.overflow = pyo.Var(self.jammed.index.tolist(), bounds=(0, None))
        model.soft_cap = pyo.ConstraintList()
        for a, today in self.jammed.flow.items():
            model.soft_cap.add(model.flow[a] - model.overflow[a] <= 0.8 * today)
        model.cost.expr += 2 * pyo.quicksum(model.overflow.values())

    def one_origins_tolls(self, model):
        """On every third link, half of the free-flow time."""
        flows, time = model.commodity[self.origin].flow, self.links.free_flow_time.tolist()
        model.cost.expr += pyo.quicksum(time[a] / 2 * flows[a] for a in flows if a % 3 == 0)

    def unserved_demand(self, model):
        """One origin may give up trips, at 10 each."""
        balance = model.commodity[self.origin].balance
        wanted = {node: row for node, row in balance.items() if row.ub > 0}
        model.given_up = pyo.Var(list(wanted), bounds=(0, None))
        for node, row in wanted.items():
            balance[node] = row.body + model.given_up[node] == row.upper
        model.cost.expr += 10 * pyo.quicksum(model.given_up.values())

    def emissions_cap(self, model):
        """One nonlinear row over all links."""
        model.emissions = pyo.Constraint(
            expr=self._emissions(model.flow.values()) <= 0.998 * self._emissions(self.links.flow)
        )

    def _emissions(self, flows):
        parts = zip(flows, self.links.length, self.links.capacity, strict=True)
        return pyo.quicksum(km * x * (1 + 0.05 * (x / capacity) ** 2) for x, km, capacity in parts)

    def widening_on_a_budget(self, model):
        """A fifth more capacity, to be shared out. No link more than doubles."""
        model.wider = pyo.Var(self.jammed.index.tolist(), bounds=(0, None))
        for link in self.jammed.itertuples():
            flow, wider = model.flow[link.Index], model.wider[link.Index]
            wider.setub(link.capacity)
            queue = flow ** (link.power + 1) / (link.capacity + wider) ** link.power
            model.link_cost[link.Index] = link.free_flow_time * (
                flow + link.b / (link.power + 1) * queue
            )
        most = self.jammed.capacity.sum() / 5
        model.budget = pyo.Constraint(expr=pyo.quicksum(model.wider.values()) <= most)

    def shared_junctions(self, model):
        """Pairs of links that delay each other."""
        for pair in np.reshape(self.jammed.index, (-1, 2)).tolist():
            together = sum(model.flow[a] for a in pair)
            model.cost.expr += together**2 / self.links.flow[pair].sum()

    def fit_to_counts(self, model):
        """The absolute deviation from 90% of today's flow."""
        counts = 0.9 * self.jammed.flow
        model.cost.expr += pyo.quicksum(abs(model.flow[a] - count) for a, count in counts.items())

    def worst_utilisation(self, model):
        """In place of the whole objective."""
        model.peak, model.below_peak = pyo.Var(bounds=(0, None)), pyo.ConstraintList()
        for a, capacity in self.links.capacity.items():
            model.below_peak.add(model.flow[a] / capacity <= model.peak)
        model.cost.expr = model.peak

    def ten_projects(self, model):
        """Without its project, a link takes 85% of today's flow."""
        sites = self.jammed.flow.head(10)
        model.project = pyo.Var(sites.index.tolist(), within=pyo.Binary)
        model.fits = pyo.ConstraintList()
        for a, today in sites.items():
            model.fits.add(model.flow[a] <= today * (0.85 + model.project[a]))
        model.cost.expr += 2e-5 * self.today.objective * pyo.quicksum(model.project.values())
