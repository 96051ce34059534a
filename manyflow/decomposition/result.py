"""What a method returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from manyflow.arrays import Floats
from manyflow.models.extension import Extension
from manyflow.models.multiflow import Multiflow
from manyflow.models.problem import Problem

if TYPE_CHECKING:
    import pandas as pd

    from manyflow.decomposition.infeasibility import Overload
    from manyflow.decomposition.oracles.paths import Paths

AnyProblem = Problem | Multiflow | Extension
Status = Literal[
    "optimal", "local", "time_limit", "iteration_limit", "stalled", "interrupted", "infeasible"
]


class Progress(NamedTuple):
    """The best values after an iteration, as a callback gets them. None stands for unknown."""

    iteration: int
    seconds: float
    objective: float | None
    lower_bound: float | None
    gap: float | None


class Excess(NamedTuple):
    """What travellers pay at the link prices, and what they would pay on shortest paths."""

    paid: float
    least: float


@dataclass(frozen=True, eq=False)
class Solution:
    """A feasible point, in as much detail as the method has."""

    flow: Floats | None = None
    paths: Paths | None = None
    excess: Excess | None = None
    prices: Floats | None = None
    """Of the links, with the `multipliers` of the side rows included."""
    multipliers: Floats | None = None
    open: Floats | None = None
    added: Floats | None = None
    """Capacity, by link."""
    demand: Floats | None = None
    by_commodity: Floats | None = None
    """Flows, commodities by links."""
    unit_costs: Floats | None = None
    """Of the links, where they depend on more than the total flow."""
    values: Floats | None = None
    """Of the columns of a compiled model, as `row_duals` are of its rows."""
    row_duals: Floats | None = None
    duals: Mapping[Any, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best solution found, and bounds that bracket the optimum. None stands for unknown.

    One of the bounds is the objective itself: the upper one or, for a maximised model, the lower.
    """

    status: Status
    method: str
    objective: float | None
    lower_bound: float | None
    upper_bound: float | None
    gap: float | None
    iterations: int
    seconds: float
    message: str
    problem: AnyProblem | None
    _solution: Solution = field(default_factory=Solution)
    _history: Sequence[Progress] = ()
    _overload: Overload | None = None
    _master: Callable[[], Any] | None = None

    @property
    def duals(self) -> Mapping[Any, float]:
        """By Pyomo constraint, where the method knows it: the optimum's slope in its bound."""
        return self._solution.duals

    @cached_property
    def master(self) -> Any:
        """The master problem as a Pyomo block, with its cuts, if the method has one."""
        return None if self._master is None else self._master()

    @property
    def flow(self) -> Floats | None:
        """The flow on each link, in input order."""
        return self._solution.flow

    @property
    def commodity_flows(self) -> Floats | None:
        """Commodities by links, where the commodities or classes have their own costs."""
        return self._solution.by_commodity

    @property
    def demand(self) -> Floats | None:
        """The trips made, or the amount delivered, for each row of the table that asked for it."""
        return self._solution.demand

    @property
    def total_cost(self) -> float | None:
        """The sum of flow times delay, whichever objective was minimised."""
        return None if self.flow is None else float((self.flow * self._unit_costs).sum())

    @cached_property
    def _unit_costs(self) -> Any:
        if isinstance(self.problem, Problem) and self.flow is not None:
            return self.problem.costs.delay(self.flow)
        return self._solution.unit_costs

    @property
    def prices(self) -> Floats | None:
        """What one more unit of flow on each link would add to the optimum, where that is known."""
        return self._solution.prices

    @property
    def relative_gap(self) -> float | None:
        """The share of the cost paid that shortest paths would save."""
        if (excess := self._solution.excess) is None:
            return None
        return max(1 - excess.least / excess.paid, 0.0) if excess.paid > 0 else 0.0

    @property
    def average_excess_cost(self) -> float | None:
        """What a shortest path would save the average traveller."""
        if (excess := self._solution.excess) is None or not isinstance(self.problem, Problem):
            return None
        return max(excess.paid - excess.least, 0.0) / (self.problem.demand.total or 1.0)

    @cached_property
    def links(self) -> pd.DataFrame:
        """`link, tail, head, flow, cost`, and a design's `open`. Without a flow it has no rows."""
        if self.problem is None or self.flow is None:
            return _frame([], columns=["link", "tail", "head", "flow", "cost"])
        cost = self._unit_costs
        table = _link_table(self.problem, np.arange(len(cost)), flow=self.flow, cost=cost)
        if self._solution.added is not None:
            table["added"] = self._solution.added
        opened = self._solution.open
        return table if opened is None else table.assign(open=np.round(opened).astype(int))

    @cached_property
    def history(self) -> pd.DataFrame:
        """`iteration, seconds, objective, lower_bound, gap` after each iteration."""
        table = _frame(list(self._history), columns=list(Progress._fields), dtype=float)
        return table.astype({"iteration": int})

    @cached_property
    def certificate(self) -> pd.DataFrame | None:
        """For demand that does not fit: the links that bind, with the lengths that prove it."""
        if self.problem is None or self._overload is None:
            return None
        proof = self._overload
        return _link_table(self.problem, proof.links, capacity=proof.capacity, length=proof.length)

    def summary(self) -> dict[str, Any]:
        """The figures as plain Python values, as `--json` prints them."""
        names = ["status", "method", "objective", "lower_bound", "gap", "iterations", "seconds"]
        names += ["relative_gap", "average_excess_cost", "total_cost", "message"]
        summary = {name: getattr(self, name) for name in names}
        if self._overload is not None:
            summary["binding_links"] = self._overload.links.tolist()
        return summary

    def __repr__(self) -> str:
        figures = {"objective": ".12g", "gap": ".2g", "seconds": ".3g"}
        known = [(name, getattr(self, name), layout) for name, layout in figures.items()]
        shown = [f"{name} {value:{layout}}" for name, value, layout in known if value is not None]
        note = f"; {self.message}" if self.message else ""
        return f"<Result {self.status} by {self.method}: {', '.join(shown)}{note}>"


def _link_table(problem: AnyProblem, links: Any, **columns: Floats) -> pd.DataFrame:
    network = problem.network
    tail, head = network.names[network.tail[links]], network.names[network.head[links]]
    return _frame({"link": links, "tail": tail, "head": head, **columns}).infer_objects()


def _frame(data: Any, **options: Any) -> pd.DataFrame:
    import pandas as pd  # Only here: it would add a fifth to the command line's start-up.

    return pd.DataFrame(data, **options)
