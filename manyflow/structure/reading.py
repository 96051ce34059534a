"""A model as the methods see it: compiled rows, and a network in place of recognised blocks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.instances.network import Demand
from manyflow.kernels.path_flows import PathFlows, decompose
from manyflow.kernels.paths import Paths
from manyflow.kernels.shortest_paths import Bars
from manyflow.models.deferred import only_built
from manyflow.models.design import is_design
from manyflow.models.formulation import Formulation, Routes
from manyflow.models.multiflow import Multiflow
from manyflow.models.problem import Problem
from manyflow.models.pyomo_model import load_routes
from manyflow.runs.tracker import Tracker
from manyflow.solvers.compile import Compiled, compile_block
from manyflow.structure.commodities import recognise
from manyflow.structure.solution import Solution


@dataclass(frozen=True, eq=False)
class Routed:
    """The demand of the recognised blocks. Its load on link a is the slack of `link_rows[a]`."""

    commodities: frozenset[int]
    pairs: Ints
    demand: Demand
    bars: Bars | None
    link_rows: Ints


@dataclass(frozen=True, eq=False)
class Reading:
    compiled: Compiled
    formulation: Formulation | None = None
    problem: Problem | None = None
    """At the present values of the parameters."""
    routed: Routed | None = None
    refused: Mapping[int, str] = field(default_factory=dict)
    """Why each of the other commodities is not a shortest-path problem."""

    @classmethod
    def of(cls, model: Any, shortcuts: bool = True) -> Reading:
        formulation = Formulation.of(model)
        if formulation is None:
            return cls(compile_block(model))
        problem, every = formulation.present(model), range(formulation.commodity_count)
        if not (shortcuts and formulation.every_route and len(model.commodity) == len(every)):
            reason = (
                "a commodity has been deleted" if formulation.every_route else "its paths are given"
            )
            refused = dict.fromkeys(every, reason if shortcuts else "shortcuts are off")
            return cls(compile_block(model), formulation, problem, None, refused)

        found, demand = recognise(model, formulation, problem), problem.demand
        if not found.is_plain:
            refused = dict.fromkeys(every, "a row of total_flow is not an equation")
            return cls(compile_block(model), formulation, problem, None, refused)
        commodity = np.repeat(every, np.diff(formulation.first_pair))
        pairs = np.flatnonzero((demand.amount > 0) & ~np.isin(commodity, list(found.refused)))
        part = demand.take(pairs)
        bars = Bars.of(part, commodity[pairs], found.barred) if found.barred else None
        commodities = frozenset(every).difference(found.refused)
        routed = Routed(commodities, pairs, part, bars, found.link_rows)
        return cls(found.compiled, formulation, problem, routed, found.refused)

    @cached_property
    def multiflow(self) -> Multiflow | None:
        model = self.compiled.block
        whole = all(
            model.component(name) is not None for name in ("flow", "total_flow", "commodity")
        )
        return getattr(model, "_multiflow", None) if whole else None

    @property
    def has_links(self) -> bool:
        return self.formulation is not None or self.multiflow is not None

    @cached_property
    def link_rows(self) -> Ints:
        """The row of each `total_flow[a]`, or -1 if it is missing or not active."""
        if self.routed is not None:
            return self.routed.link_rows
        rows = dict(self.compiled.block.total_flow.items())
        return self.compiled.rows_of(rows.get(link) for link in self.compiled.block.flow)

    @cached_property
    def flow_columns(self) -> Ints:
        """The column of each `flow[a]`, or -1 if it is fixed or unused."""
        return self.compiled.columns_of(self.compiled.block.flow.values())

    def load(self, solution: Solution) -> Solution:
        """Set the model's variables, and complete the solution with its link flows and duals."""
        if self.has_links and solution.row_duals is not None:
            prices = np.append(solution.row_duals, 0.0)[self.link_rows]
            solution = replace(solution, prices=None if np.isnan(prices).any() else prices)
        if solution.values is None:
            return solution
        model = self.compiled.block
        solution = replace(solution, duals=self.compiled.load(solution.values, solution.row_duals))
        if (extension := getattr(model, "_extension", None)) is not None:
            if self.formulation is not None:
                solution = self._with_routes(solution)
            return replace(solution, **extension.answer(model))
        if not self.has_links:
            return solution
        flow: Floats = np.array([variable.value for variable in model.flow.values()], dtype=float)
        if self.multiflow is not None:
            opened = (
                np.array([v.value for v in model.open.values()], float)
                if is_design(model)
                else None
            )
            by_commodity, unit_costs = self.multiflow.flows_in(model)
            return replace(
                solution, flow=flow, open=opened, by_commodity=by_commodity, unit_costs=unit_costs
            )
        return replace(self._with_routes(solution), flow=flow)

    def _with_routes(self, solution: Solution) -> Solution:
        """Set the commodities' flows. Those that have no paths are kept, to be decomposed."""
        model, routes = self.compiled.block, self._routes(solution.paths)
        assert self.formulation is not None and self.problem is not None
        load_routes(model, routes)
        if routes and self.routed and len(self.routed.pairs) == len(self.problem.demand):
            return solution
        with only_built():
            values = {
                k: {index: v.value for index, v in block.flow.items() if (v.value or 0) > 0}
                for k, block in model.commodity.items()
                if routes is None or k not in routes.commodities
            }
        split = partial(_decomposed, self.formulation, self.problem.demand, routes, values)
        return replace(solution, paths=None, split=split)

    def _routes(self, paths: Paths | None) -> Routes | None:
        if self.formulation is None or self.routed is None or paths is None:
            return None
        pair = self.routed.pairs[paths.pair]
        parts = (paths.start, paths.stop, paths.links, paths.flow)
        return Routes(self.formulation, self.routed.commodities, pair, *parts)


def _decomposed(
    formulation: Formulation, demand: Demand, routes: Routes | None, values: Mapping[int, Any]
) -> PathFlows:
    network, found = formulation.problem.network, []
    if routes is not None:
        for pair, start, stop, flow in zip(
            routes.pair, routes.start, routes.stop, routes.flow, strict=True
        ):
            found += [(pair, routes.links[start:stop][::-1].tolist(), flow)] * int(flow > 0)
    for k, flows in values.items():
        if formulation.paths is not None:
            found += [(k, list(formulation.paths[k][i]), flow) for i, flow in flows.items()]
            continue
        pairs = formulation.pairs(k)
        pair_to = dict(zip(demand.destination[pairs].tolist(), pairs, strict=True))
        supply = {node: -demand.amount[pair] for node, pair in pair_to.items()}
        for links, flow in decompose(network, flows, supply | {demand.origin[pairs.start]: np.inf}):
            found.append((pair_to[network.head[links[-1]]], links, flow))
    return PathFlows.of(network, found)


def read_model(subject: Any, tracker: Tracker, shortcuts: bool = True) -> Reading:
    """Read a model for a run, whose result will then load it. An earlier reading may serve."""
    if isinstance(subject, Reading) and (shortcuts or subject.routed is None):
        reading = subject
    else:
        model = subject.compiled.block if isinstance(subject, Reading) else subject
        with tracker.abandonable():
            reading = Reading.of(model, shortcuts)
    extension = getattr(reading.compiled.block, "_extension", None)
    tracker.problem = extension or reading.problem or reading.multiflow
    tracker.sign, tracker.load = reading.compiled.sign, reading.load
    return reading
