"""The extended models, from DataFrames or dictionaries of arrays."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from manyflow.errors import InputError, choose
from manyflow.instances.network import Demand, Network, Source, Trips
from manyflow.instances.reach import check_connected
from manyflow.instances.tables import amounts, frame, from_tables, network_of
from manyflow.models.capacity import CapacityDesign
from manyflow.models.costs import Columns, Kleinrock, Linear, Polynomial
from manyflow.models.link_costs import CostLike, LinkCosts
from manyflow.models.problem import Problem
from manyflow.models.supply import Intermediary, StochasticTransport
from manyflow.models.traffic import Deterred, Traffic, UserClass, with_background


def traffic(
    links: Any,
    demand: Any,
    classes: Mapping[Hashable, Mapping[str, Any]] | None = None,
    *,
    curve: str = "linear",
    cost: CostLike | Sequence[CostLike] | None = None,
    objective: str | None = None,
    closed_zones: Iterable[Hashable] = (),
) -> Traffic:
    """Routing with user classes, elastic demand and background flow.

    `links` may have a column `background`, and `demand` the columns `class` and `slope`. A class
    may have an `equivalent` in cars, a `toll` (a column or numbers) and `barred` link positions.
    """
    problem = Problem.of(from_tables(links, demand, closed_zones), cost=cost, objective=objective)
    network, costs, source = problem.network, problem.costs, Source("demand")
    if "background" in network.columns:
        costs = with_background(network, costs)
    table = frame(demand, source, ["class"] * (classes is not None))
    slope = amounts(table, "slope", source, default=0)
    kinds = table["class"] if "class" in table else pd.Series("all", table.index)
    for row in np.flatnonzero(~kinds.isin(list(classes)) if classes else kinds.isna())[:1]:
        raise InputError(f"{source.locate(row)}: unknown class {kinds.iloc[row]!r}")
    first, last = (table[end].to_numpy(object) for end in ("origin", "destination"))
    trips = Trips(first, last, amounts(table, "demand", source), source)
    origin, destination = trips.nodes(network)
    travels = (trips.amount > 0) & (origin != destination)
    repeated = pd.DataFrame([kinds.to_numpy(), origin, destination]).T.duplicated().to_numpy()
    for row in np.flatnonzero(repeated & travels)[:1]:
        raise InputError(f"{source.locate(row)}: this class has that pair twice")
    linear = choose({"linear": True, "exponential": False}, curve, "curve")
    described, columns = [], Columns(network, np.arange(network.link_count))
    for name, given in (classes or {name: {} for name in kinds.unique()}).items():
        for key in given:
            choose(
                dict.fromkeys(["equivalent", "toll", "barred"]), key, f"option of class {name!r}"
            )
        equivalent, barred = given.get("equivalent", 1), list(given.get("barred", ()))
        if not (isinstance(equivalent, int | float) and 0 < equivalent < np.inf):
            raise InputError(f"class {name!r}: the equivalent must be a positive number")
        if not set(barred) <= set(columns.links.tolist()):
            raise InputError(
                f"class {name!r}: barred links must be from 0 to {network.link_count - 1}"
            )
        rows = np.flatnonzero((kinds == name).to_numpy() & travels)
        rows = rows[np.lexsort((destination[rows], origin[rows]))]
        pairs = Demand(origin[rows], destination[rows], equivalent * trips.amount[rows])
        toll, allowed = (
            columns.amount("toll", given.get("toll", 0)),
            ~np.isin(columns.links, barred),
        )
        own_slope = slope[rows] * (equivalent if linear else 1)
        described.append(UserClass(name, equivalent, toll, allowed, pairs, own_slope, rows))
    whole = Traffic(network, costs, described, Deterred(curve.lower()), len(table))
    for users in described:
        try:
            check_connected(whole.network_of(users), users.demand)
        except InputError as error:
            raise InputError(f"class {users.name!r}: {error}") from None
    return whole


def capacity_design(
    links: Any,
    demand: Any,
    *,
    cost: CostLike | None = None,
    investment: Callable[..., Any] | None = None,
    bilevel: bool = False,
    closed_zones: Iterable[Hashable] = (),
) -> CapacityDesign:
    """Add up to `most_added` to each link's `capacity`, at its `capacity_price` per unit.

    `investment` is a cost of your own: a function of the capacity added and of link columns. With
    `bilevel`, travellers choose their routes.
    """
    instance = from_tables(links, demand, closed_zones)
    network = instance.network
    assert instance.demand is not None
    columns = Columns(network, np.arange(network.link_count))
    most = columns.read("most_added", None, default=np.inf)
    columns.require(most >= 0, "most_added is negative or not a number", most)
    capacity = np.maximum(columns.amount("capacity", None), 1e-9 * instance.demand.total)
    network = replace(network, columns={**network.columns, "capacity": capacity})
    problem = Problem.of(replace(instance, network=network), cost=cost, objective="system")
    for group in problem.costs.groups:
        custom_pole = "pole" in group.parameters
        if "capacity" not in group.parameters or isinstance(group.cost, Linear) or custom_pole:
            raise InputError(
                "the cost must be bpr, kleinrock, or a function of `capacity` with no pole"
            )
    price = columns.amount("capacity_price", None) if investment is None else None
    if price is not None:
        columns.require((price > 0) | (most < np.inf), "capacity is free and unlimited", price)
    outlay = LinkCosts.bind(network, investment or Polynomial([0, price]), "user", {})
    return CapacityDesign(network, problem, most, outlay, price, bool(bilevel))


def competing_customers(
    facilities: Any, routes: Any, customers: Any, *, objective: str = "system"
) -> Problem:
    """Customers choose among facilities with queues. It is routing from a node called `supply`.

    `facilities` has `facility, capacity, price`, `routes` has `facility, customer, cost`, and
    `customers` has `customer, demand`. The links are the routes, then one for each facility.
    """
    plants = _rows(facilities, "facilities", "facility", {"capacity": None, "price": 0})
    buyers = _rows(customers, "customers", "customer", {"demand": None})
    network = _routes(routes, plants, buyers)
    if "supply" in network.names.tolist():
        raise InputError("routes: no facility or customer may be called 'supply'")
    count = network.link_count
    links = {
        "tail": [*network.names[network.tail], *["supply"] * len(plants)],
        "head": [*network.names[network.head], *plants],
        "unit_cost": [*network.columns["cost"], *[0] * len(plants)],
        "fixed_delay": [*[0] * count, *(row["price"] for row in plants.values())],
        "capacity": [*[np.inf] * count, *(row["capacity"] for row in plants.values())],
    }
    demand = {
        "origin": "supply",
        "destination": list(buyers),
        "demand": [row["demand"] for row in buyers.values()],
    }
    cost = [Linear()] * count + [Kleinrock()] * len(plants)
    return Problem.of(from_tables(links, demand), cost=cost, objective=objective)


def stochastic_transport(facilities: Any, routes: Any, customers: Any) -> StochasticTransport:
    """`facilities` has `facility, capacity` and `routes` has `facility, customer, cost`.

    `customers` has `customer, shortage_cost, surplus_cost`, and a `distribution` of demand such as
    `scipy.stats.gamma(3, scale=10)`.
    """
    from scipy import stats

    plants = _rows(facilities, "facilities", "facility", {"capacity": None})
    buyers = _rows(customers, "customers", "customer", {"shortage_cost": None, "surplus_cost": 0})
    for position, row in enumerate(buyers.values()):
        family = getattr(row.get("distribution"), "dist", None)
        if not (
            isinstance(family, stats.rv_continuous) and np.isfinite(row["distribution"].mean())
        ):
            raise InputError(
                f"customers, row {position}: distribution must be a continuous one of SciPy's with "
                "a finite mean, such as scipy.stats.norm(50, 10)"
            )
    return StochasticTransport(_routes(routes, plants, buyers), plants, buyers)


def intermediary(
    facilities: Any,
    routes: Any,
    orders: Any,
    *,
    pricing: Mapping[Hashable, Callable[[Mapping[Hashable, Any]], Any]] | None = None,
) -> Intermediary:
    """`facilities` has `facility, producer, price, strain`, `routes` has `facility, customer,
    cost`, and `orders` has `customer, demand` and, with many buyers, `buyer`.

    A producer charges sum(price * output) + sum(strain * output) ** 2, unless `pricing` gives it a
    convex function of a dictionary of its facilities' outputs.
    """
    plants = _rows(
        frame(facilities, Source("facilities"), ["producer"]),
        "facilities",
        "facility",
        {"price": 0, "strain": 0},
    )
    for producer in set(pricing or ()) - {row["producer"] for row in plants.values()}:
        raise InputError(f"pricing: unknown producer {producer!r}")
    table = frame(orders, source := Source("orders"), ["customer"])
    network = _routes(routes, plants, dict.fromkeys(table["customer"].tolist()))
    for row in np.flatnonzero(~table["customer"].isin(network.names[network.head]))[:1]:
        raise InputError(f"{source.locate(row)}: no route leads to this customer")
    buyers = table["buyer"].tolist() if "buyer" in table else [None] * len(table)
    listed = zip(
        table["customer"].tolist(), buyers, amounts(table, "demand", source).tolist(), strict=True
    )
    return Intermediary(network, plants, list(listed), pricing or {})


def _rows(data: Any, name: str, key: str, numbers: Mapping[str, float | None]) -> dict[Any, Any]:
    """Each row by its key. `numbers` gives a default, or None, for each column of amounts."""
    table = frame(data, source := Source(name), [key])
    for row in np.flatnonzero(table[key].duplicated())[:1]:
        raise InputError(f"{source.locate(row)}: this {key} is listed twice")
    checked = {
        column: amounts(table, column, source, default) for column, default in numbers.items()
    }
    return dict(zip(table[key].tolist(), table.assign(**checked).to_dict("records"), strict=True))


def _routes(data: Any, facilities: Mapping[Any, Any], customers: Mapping[Any, Any]) -> Network:
    table = frame(data, source := Source("routes"), ["facility", "customer"])
    for name in facilities.keys() & customers.keys():
        raise InputError(f"{name!r} is both a facility and a customer; give them different names")
    for column, known in (("facility", facilities), ("customer", customers)):
        for row in np.flatnonzero(~table[column].isin(list(known)))[:1]:
            raise InputError(f"{source.locate(row)}: unknown {column} {table[column].iloc[row]!r}")
    links = {
        "tail": table["facility"],
        "head": table["customer"],
        "cost": amounts(table, "cost", source),
    }
    return network_of(links, source)
