"""What a method returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, cast

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.display import html_listing, html_table
from manyflow.errors import InputError, UnsupportedError
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.modules import stacked
from manyflow.instances.network import Demand
from manyflow.instances.turns import Turns
from manyflow.program.catalogue import in_words
from manyflow.program.goals import Circuits
from manyflow.program.outline import Outline
from manyflow.program.scenario_flows import FIGURES, INTACT
from manyflow.program.solution import Overload, Solution
from manyflow.program.turning import turn_flows_of
from manyflow.search.totals import TOTALS, by_class, lengths, turn_time, vehicles

if TYPE_CHECKING:
    import pandas as pd
    import pyomo.environ as pyo

    from manyflow.graph.paths import Paths
    from manyflow.program.routing import Routing


_COLUMNS = ("from_link", "to_link", "from", "via", "to", "flow", "penalty")


def turn_table(
    problem: Outline | None, solution: Solution, paths: Callable[[], PathFlows]
) -> dict[str, object]:
    if problem is None or solution.flow is None:
        return {name: [] for name in _COLUMNS}
    network, known = problem.network, solution.turn_flow
    if known is None:
        known = turn_flows_of(paths(), network.link_count)
    elif problem.junctions is not None:
        is_elsewhere = ~(problem.junctions.is_junction | network.closed)[network.head]
        with suppress(UnsupportedError):
            if (is_elsewhere & (solution.flow > 0)).any():
                known = known + turn_flows_of(paths(), network.link_count) * is_elsewhere[:, None]
    taken = sparse.coo_array(known)
    flows = Turns.collect(*(part[taken.data > 0] for part in (taken.row, taken.col, taken.data)))
    listed = network.turns or Turns.collect(*np.zeros((3, 0), int))
    rows = flows.over(listed)
    inbound, outbound = rows.inbound, rows.outbound
    nodes = network.names[[network.tail[inbound], network.head[inbound], network.head[outbound]]]
    values = flows.penalty_of(inbound, outbound), listed.penalty_of(inbound, outbound)
    return dict(zip(_COLUMNS, (inbound, outbound, *nodes, *values), strict=True))


Status = Literal[
    "optimal",
    "local",
    "time_limit",
    "iteration_limit",
    "stalled",
    "interrupted",
    "infeasible",
    "unknown",
]


class Progress(NamedTuple):
    """The best values after an iteration, as a callback gets them. None stands for unknown.

    Attributes
    ----------
    iteration : int
        Counted from 1.
    seconds : float
        Since the run began.
    objective, lower_bound, gap : float or None
        As in a `Result`.

    Examples
    --------
    >>> seen = []
    >>> result = mf.solve(mf.read("braess"), callback=seen.append)
    >>> seen[0].iteration, seen[-1].gap < 1e-6
    (1, True)
    """

    iteration: int
    seconds: float
    objective: float | None
    lower_bound: float | None
    gap: float | None


class Basis(NamedTuple):
    """Where path generation ended, for a later run to take up as it is. It is not stored."""

    routing: Routing
    paths: Paths
    trees: tuple[Ints, Ints]
    is_whole: bool = False
    """Whether the routing is all of the problem, with no outer program beside it."""


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best solution found, and bounds that bracket the optimum. None stands for unknown.

    Attributes
    ----------
    status, message : str
        Such as "optimal", "time_limit" or "infeasible", and the cause of an unusual end.
    method : str
        The one that ran, also when `auto` was asked for.
    objective : float
        The value of the feasible solution that is returned.
    lower_bound, upper_bound : float
        The objective is the upper one or, for a maximised model, the lower.
    gap : float
        Their difference, relative to the objective.
    iterations, seconds
        The seconds cover building and solving, but not reading or loading kernels.
    violation : float
        The largest that the audit found, relative to the size of that row's terms.
    flow, links, prices, duals, history, master
        The solution by link as an array and a table, its prices and duals, the figures by
        iteration, and the method's master as a Pyomo block.
    values : Series
        By the names of the variables, for an MPS or LP file or a model of your own.
    mean_delay
        That of a packet, where links are queues.
    total_time, total_distance, toll_revenue, totals
        Of routing and traffic, in all and as a table by class.
    decisions, counts, rmse, geh
        A leader's decisions as a table, and how an estimated demand fits its counts.
    scenarios, scenario_flows
        For a design with scenarios, a table of their figures and an array of their link flows.
    conflict : tuple of str
        For a model that is infeasible, the names of a few rows that cannot hold together.

    Examples
    --------
    >>> result = mf.solve(mf.read("braess"), gap=1e-10)
    >>> result.status, round(result.objective), result.flow.round().tolist()
    ('optimal', 386, [4.0, 2.0, 2.0, 2.0, 4.0])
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
    problem: Outline | None
    violation: float | None = None
    solution: Solution = field(default_factory=Solution)
    progress: Sequence[Progress] = ()
    overload: Overload | None = None
    make_master: Callable[[], pyo.Block] | None = None
    memory: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Arrays for a warm start, such as cuts and multipliers, under the method's own names."""
    basis: Basis | None = None
    split: Literal["solver", "proportional"] = "solver"
    """Whose paths these are: those that the method kept, or the most likely ones."""
    edits: Literal["none", "links", "commodities"] = "links"
    """How far its subject may differ from `problem`: a model's rows may be on link totals, or also
    on single commodities."""
    conflict: tuple[str, ...] = ()
    """For a model that is infeasible: the names of some rows that cannot hold together."""

    @property
    def duals(self) -> Mapping[object, float]:
        """By Pyomo constraint, where the method knows it: the optimum's slope in its bound."""
        return self.solution.duals

    @cached_property
    def values(self) -> pd.Series | None:
        """The value of each variable by its name, for an MPS or LP file or a model of your own."""
        if self.solution.names is None or self.solution.values is None:
            return None
        table = _frame({"name": self.solution.names(), "value": self.solution.values})
        return table.set_index("name")["value"]

    @cached_property
    def decisions(self) -> pd.DataFrame | None:
        """A leader's: `variable, value`, after any columns that a recipe names them by."""
        return self._table("decisions")

    @cached_property
    def counts(self) -> pd.DataFrame | None:
        """For an estimated demand: `link, tail, head, count, prior_flow, flow, geh`."""
        return self._table("counts")

    @property
    def rmse(self) -> float | None:
        """The root of the mean squared error on the `counts`."""
        return self._fit().get("rmse")

    @property
    def geh(self) -> float | None:
        """The mean GEH statistic of the `counts`."""
        return self._fit().get("geh")

    def _fit(self) -> dict[str, float]:
        if (counts := self.solution.tables.get("counts")) is None:
            return {}
        count, prior, flow, geh = np.array(
            [counts[name] for name in ("count", "prior_flow", "flow", "geh")], float
        )
        errors = np.sqrt(np.mean(np.square([prior - count, flow - count]), axis=1)).tolist()
        figures = *errors, float(geh.mean()), float(np.mean(geh < 5))
        return dict(zip(("prior_rmse", "rmse", "geh", "geh_under_5"), figures, strict=True))

    def _table(self, name: str) -> pd.DataFrame | None:
        return _frame(self.solution.tables[name]) if name in self.solution.tables else None

    @cached_property
    def master(self) -> pyo.Block | None:
        """The master problem as a Pyomo block, with its cuts, if the method has one."""
        return None if self.make_master is None else self.make_master()

    def __getstate__(self) -> dict[str, object]:
        """A copy goes without the master, which holds on to the whole run."""
        return vars(self) | {"make_master": None, "master": None}

    @property
    def flow(self) -> Floats | None:
        """The flow on each link, in input order."""
        return self.solution.flow

    @property
    def commodity_flows(self) -> Floats | None:
        """Commodities by links, where the commodities or classes have their own costs."""
        return self.solution.by_commodity

    @property
    def demand(self) -> Floats | None:
        """The trips made, or the amount delivered, for each row of the table that asked for it."""
        return self.solution.demand

    @property
    def total_cost(self) -> float | None:
        """The sum of flow times delay and turn penalty, whichever objective was minimised."""
        if self.flow is None:
            return None
        return float((self.flow * self.unit_costs).sum()) + self._turn_time

    @property
    def _turn_time(self) -> float:
        return turn_time(self.problem.network, self.solution.turn_flow) if self.problem else 0.0

    @property
    def total_time(self) -> float | None:
        """The sum of flow times delay and turn penalty, without tolls or distance."""
        if self.flow is None or self.solution.times is None:
            return None
        return float((self.flow * self.solution.times).sum()) + self._turn_time

    @property
    def mean_delay(self) -> float | None:
        """The mean delay of a packet, where links are queues: flow times delay, over the demand."""
        waits = self.solution.times if self.solution.waits is None else self.solution.waits
        if self.flow is None or waits is None or self.problem is None:
            return None
        summary = self.problem.summary()
        if "kleinrock" not in str(summary.get("cost")):
            return None
        demand = summary["total_demand"] if self._pairs is None else self._pairs.amount.sum()
        return float(self.flow @ waits) / (cast(float, demand) or 1.0)

    @property
    def total_distance(self) -> float | None:
        """The sum of vehicles times the column `length`."""
        if self.solution.times is None or self.problem is None:
            return None
        length = lengths(self.problem.network)
        return None if length is None else float((vehicles(self.solution) * length).sum())

    @property
    def toll_revenue(self) -> float | None:
        """The sum of vehicles times the tolls that they pay, in money."""
        tolls = self.solution.tolls
        return None if tolls is None else float((vehicles(self.solution) * tolls).sum())

    @cached_property
    def totals(self) -> pd.DataFrame | None:
        """The `time`, `distance` and `toll_revenue` of each class's vehicles, by its name."""
        if self.problem is None or self.solution.times is None:
            return None
        table = _frame(by_class(self.problem, self.solution, lambda: self.path_flows))
        return table.set_index("class")

    @property
    def unit_costs(self) -> Floats:
        """What a unit pays on each link, for a result that has a flow."""
        assert self.solution.unit_costs is not None
        return self.solution.unit_costs

    @property
    def prices(self) -> Floats | None:
        """What one more unit of flow on each link would add to the optimum, where that is known."""
        return self.solution.prices

    @property
    def relative_gap(self) -> float | None:
        """The share of the cost paid that shortest paths would save."""
        if (excess := self.solution.excess) is None:
            return None
        return max(1 - excess.least / excess.paid, 0.0) if excess.paid > 0 else 0.0

    @property
    def average_excess_cost(self) -> float | None:
        """What a shortest path would save the average traveller."""
        if (excess := self.solution.excess) is None or self._pairs is None:
            return None
        return max(excess.paid - excess.least, 0.0) / (self._pairs.total or 1.0)

    @property
    def _pairs(self) -> Demand | None:
        return None if self.problem is None else self.problem.od_pairs

    @cached_property
    def path_flows(self) -> PathFlows:
        if self.solution.split is not None:
            return self.solution.split()
        raise UnsupportedError(
            "link totals do not say which paths were taken. A result keeps its paths when it is "
            f"stored with --save or mf.save, unless {self.method} left them on its ranks"
        )

    @property
    def capacity(self) -> Floats | None:
        assert self.problem is not None
        capacity = self.problem.capacity.copy()
        return capacity if np.isfinite(capacity).any() else None

    @cached_property
    def links(self) -> pd.DataFrame:
        """`link, tail, head, flow, cost`, and then those of `open, modules, added, utilisation,
        price, id` that are known, and each class's vehicles as `flow_NAME`. Without a flow it has
        no rows."""
        if self.problem is None or self.flow is None:
            return _frame([], columns=["link", "tail", "head", "flow", "cost"])
        network, flow, solution = self.problem.network, self.flow, self.solution
        columns: dict[str, object] = {"flow": flow, "cost": self.unit_costs}
        columns["open"] = None if solution.open is None else np.round(solution.open).astype(int)
        if solution.modules is not None:
            columns["modules"] = in_words(self._offered("capacity"), solution.modules)
        columns["added"] = solution.added
        if (capacity := self.capacity) is not None:
            capacity = capacity if solution.added is None else capacity + solution.added
            if self.problem.shares_capacity:
                flow = Circuits.of(network, capacity, shared=True).carried(flow)
            unknown = np.where(flow > 1e-9 * flow.max(), np.nan, 0.0)
            columns["utilisation"] = np.divide(flow, capacity, out=unknown, where=capacity > 0)
        columns |= {"price": self.prices, "id": network.ids}
        if self.problem.class_equivalents and solution.by_commodity is not None:
            by_class = zip(self.problem.class_names, solution.by_commodity, strict=True)
            columns |= {f"flow_{name}": own for name, own in by_class}
        known = {name: column for name, column in columns.items() if column is not None}
        return _frame(network.listing(np.arange(len(flow))) | known).infer_objects()

    @cached_property
    def turns(self) -> pd.DataFrame:
        """`from_link, to_link, from, via, to, flow, penalty` for each used or listed turn.

        Away from the nodes with listed turns, the flows come from the paths, if there are any.
        """
        return _frame(
            turn_table(self.problem, self.solution, lambda: self.path_flows)
        ).infer_objects()

    @cached_property
    def modules(self) -> pd.DataFrame | None:
        """What to install where: `link, tail, head, module, capacity, count, cost`.

        The capacity and the cost are those of one module. A two-way link is listed once.
        """
        if self.solution.modules is None:
            return None
        names = ["link", "tail", "head", "module", "capacity", "count", "cost"]
        return _frame(self._installed(), columns=names)

    def _installed(self) -> list[dict[str, Any]]:
        assert self.problem is not None and self.solution.modules is not None
        links, kinds = np.nonzero(self.solution.modules.T)
        count = self.solution.modules[kinds, links]
        columns: dict[str, np.ndarray] = self.problem.network.listing(links) | {
            "module": kinds,
            "capacity": self._offered("capacity")[kinds, links],
            "count": count if (count % 1).any() else count.astype(int),
            "cost": self._offered("cost")[kinds, links],
        }
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    def _offered(self, name: str) -> Floats:
        assert self.problem is not None
        return np.array(stacked(self.problem.network.columns, name))

    @cached_property
    def scenarios(self) -> pd.DataFrame | None:
        """`scenario, probability, cost, unserved, utilisation`: for each scenario of a design, the
        cost of its routing and unserved demand, that demand, and its worst utilisation."""
        if (found := self.solution.scenarios) is None:
            return None
        return _frame({"scenario": found.names} | dict(zip(FIGURES, found.figures.T, strict=True)))

    @cached_property
    def scenario_flows(self) -> Floats | None:
        """Scenarios by links. `flow` is their expected value."""
        return None if self.solution.scenarios is None else self.solution.scenarios.loads()

    def flows_in(self, scenario: int, failed: int | None = None) -> Floats:
        """The flows of one scenario of a design, as an array of commodities by links.

        Parameters
        ----------
        scenario : int
            Its position.
        failed : int, optional
            A link that has failed, in a design that survives failures.
        """
        found, link = self.solution.scenarios, INTACT if failed is None else failed
        flows = None if found is None else found.in_state(scenario, link)
        if flows is None and found is not None and failed is not None and self.problem is not None:
            flows = found.in_state(scenario, int(self.problem.network.way_back()[failed]))
        if flows is None:
            where = "" if failed is None else f" in which link {failed} fails"
            raise InputError(f"the result has no scenario {scenario!r}{where}")
        return flows

    @cached_property
    def history(self) -> pd.DataFrame:
        """`iteration, seconds, objective, lower_bound, gap` after each iteration."""
        table = _frame(list(self.progress), columns=list(Progress._fields), dtype=float)
        return table.astype({"iteration": int})

    @cached_property
    def certificate(self) -> pd.DataFrame | None:
        """For demand that does not fit: the links that bind, with the lengths that prove it."""
        if self.problem is None or self.overload is None:
            return None
        proof = self.overload
        columns = {"capacity": proof.capacity, "length": proof.length}
        return _frame(self.problem.network.listing(proof.links) | columns).infer_objects()

    def summary(self) -> dict[str, Any]:
        """The figures as plain Python values, as `--json` prints them."""
        names = ["status", "method", "objective", "lower_bound", "gap", "iterations", "seconds"]
        names += ["relative_gap", "average_excess_cost", "total_cost", "violation", "message"]
        if self.problem is not None and self.problem.maximises:
            names.insert(names.index("gap"), "upper_bound")
        summary = {name: getattr(self, name) for name in names}
        if self.solution.times is not None:
            summary |= {name: getattr(self, name) for name in TOTALS} | self._fit()
        if (delay := self.mean_delay) is not None:
            summary["mean_delay"] = delay
        if (pairs := self._pairs) is not None:
            unassigned = {"intrazonal_demand": pairs.intrazonal, "dropped_demand": pairs.dropped}
            summary |= {name: amount for name, amount in unassigned.items() if amount}
        if self.split != "solver":
            summary["split"] = self.split
        if self.overload is not None:
            summary["binding_links"] = self.overload.links.tolist()
        if self.conflict:
            summary["conflict"] = list(self.conflict)
        if self.solution.modules is not None:
            summary["modules"] = self._installed()
        return summary

    def __repr__(self) -> str:
        figures = {"objective": ".12g", "gap": ".2g", "seconds": ".3g"}
        known = [(name, getattr(self, name), layout) for name, layout in figures.items()]
        shown = [f"{name} {value:{layout}}" for name, value, layout in known if value is not None]
        note = f"; {self.message}" if self.message else ""
        return f"<Result {self.status} by {self.method}: {', '.join(shown)}{note}>"

    def _repr_html_(self) -> str:
        listing, links = html_listing("Result", self.summary()), self.links
        if links.empty:
            return listing
        busiest = links.nlargest(5, "utilisation" if "utilisation" in links else "flow")
        table = html_table(busiest.to_dict("records"), list(links.columns))
        return f"{listing}<p>The busiest {len(busiest)} of {len(links):,} links:</p>{table}"


def _frame(data: object, **options: object) -> pd.DataFrame:
    import pandas as pd  # Only here: it would add a fifth to the command line's start-up.

    return pd.DataFrame(data, **options)
