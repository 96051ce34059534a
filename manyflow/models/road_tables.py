"""Traffic and capacity design, from DataFrames or dictionaries of arrays."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from manyflow.arrays import first_true
from manyflow.costs.delays import Linear
from manyflow.costs.link_costs import CostLike
from manyflow.costs.traffic import Deterred, with_background
from manyflow.errors import InputError, choose
from manyflow.filenames import PathLike
from manyflow.instances.network import Demand, Source, Trips
from manyflow.instances.options import Options
from manyflow.instances.tables import amounts, frame, from_tables
from manyflow.models.base import Table
from manyflow.models.capacity import CapacityDesign, with_trace_of_capacity
from manyflow.models.problem import Problem
from manyflow.models.traffic import Traffic
from manyflow.models.user_class import UserClass
from manyflow.option_types import typed_options


@typed_options
def traffic(
    links: Table,
    demand: Table,
    classes: Mapping[Hashable, Mapping[str, Any]] | None = None,
    *,
    curve: str = "linear",
    cost: CostLike | Sequence[CostLike] | None = None,
    objective: str | None = None,
    closed_zones: Iterable[Hashable] = (),
    turns: Table | PathLike | None = None,
    ban_u_turns: bool = False,
) -> Traffic:
    """Routing with user classes, elastic demand and background flow.

    Parameters
    ----------
    links : table
        As for `from_tables`. It may have a column `background`.
    demand : table
        It may have the columns `class` and `slope`.
    classes : dict, optional
        For each class any `equivalent` in cars, `toll` (a column or numbers) with its
        `toll_weight`, and `barred` link positions.
    curve : {"linear", "exponential"}
        How elastic demand falls with its cost.
    cost, objective, closed_zones, turns, ban_u_turns : optional
        As for `from_tables`.

    Returns
    -------
    problem
        For `solve` and `formulate`.

    Examples
    --------
    >>> links = {"tail": "a", "head": ["b", "b"], "free_flow_time": [10, 15], "capacity": [40, 80]}
    >>> demand = {"origin": ["a"], "destination": ["b"], "demand": [50], "slope": [4]}
    >>> mf.solve(mf.traffic(links, demand)).demand.round().tolist()
    [10.0]
    """
    options = Options(turns=turns, ban_u_turns=ban_u_turns, has_cost=cost is not None)
    instance = from_tables(links, demand, closed_zones, options)
    problem = Problem.of(instance, cost=cost, objective=objective)
    network, source = problem.network, Source("demand")
    costs = with_background(network, problem.costs)
    table = frame(demand, source, ["origin", "destination", *["class"] * (classes is not None)])
    slope = amounts(table, "slope", source, default=0)
    kinds = table["class"] if "class" in table else pd.Series("all", table.index)
    if (row := first_true(~kinds.isin(list(classes)) if classes else kinds.isna())) is not None:
        raise InputError(f"{source.locate(row)}: unknown class {kinds.iloc[row]!r}")
    first, last = (table[end].to_numpy(object) for end in ("origin", "destination"))
    trips = Trips(first, last, amounts(table, "demand", source), source)
    origin, destination = trips.nodes(network)
    travels = (trips.amount > 0) & (origin != destination)
    repeated = pd.DataFrame([kinds.to_numpy(), origin, destination]).T.duplicated().to_numpy()
    if (row := first_true(repeated & travels)) is not None:
        raise InputError(f"{source.locate(row)}: this class has that pair twice")
    linear = choose({"linear": True, "exponential": False}, curve, "curve")
    described = []
    for name, given in (classes or {name: {} for name in kinds.unique()}).items():
        rows = np.flatnonzero((kinds == name).to_numpy() & travels)
        rows = rows[np.lexsort((destination[rows], origin[rows]))]
        pairs = Demand(origin[rows], destination[rows], trips.amount[rows])
        described.append(UserClass.of(name, given, network, pairs, slope[rows], rows, linear))
    whole = Traffic(network, costs, described, Deterred(curve.lower()), len(table))
    whole.require_paths()
    return whole


@typed_options
def capacity_design(
    links: Table,
    demand: object,
    *,
    cost: CostLike | None = None,
    investment: Callable[..., object] | None = None,
    bilevel: bool = False,
    closed_zones: Iterable[Hashable] = (),
) -> CapacityDesign:
    """Continuous capacity design: add capacity to links at a price, and route over them.

    Parameters
    ----------
    links : table
        Each link may gain up to `most_added` of `capacity`, at its `capacity_price` a unit.
    demand, cost, closed_zones
        As for `from_tables`.
    investment : function, optional
        A cost of your own, of the capacity added and of link columns.
    bilevel : bool
        Whether travellers choose their routes.

    Returns
    -------
    problem
        For `solve` and `formulate`.

    Examples
    --------
    >>> links = {"tail": "a", "head": ["b", "b"], "free_flow_time": [10, 15], "capacity": [40, 80]}
    >>> links["capacity_price"] = [0.1, 0.1]
    >>> mf.solve(mf.capacity_design(links, {("a", "b"): 150}), gap=1e-4).status
    'optimal'
    """
    instance = from_tables(links, demand, closed_zones)
    assert instance.demand is not None
    network = with_trace_of_capacity(instance.network, instance.demand)
    problem = Problem.of(replace(instance, network=network), cost=cost, objective="system")
    for group in problem.costs.groups:
        custom_pole = "pole" in group.parameters
        if "capacity" not in group.parameters or isinstance(group.cost, Linear) or custom_pole:
            raise InputError(
                "the cost must be bpr, kleinrock, or a function of `capacity` with no pole"
            )
    return CapacityDesign.of(problem, investment, bool(bilevel))
