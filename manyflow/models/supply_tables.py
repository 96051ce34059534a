"""The supply-chain models, from DataFrames or dictionaries of arrays."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np

from manyflow.arrays import first_true
from manyflow.costs.delays import Kleinrock, Linear
from manyflow.errors import InputError
from manyflow.instances.network import Network, Source
from manyflow.instances.tables import amounts, frame, from_tables, network_of
from manyflow.models.base import Table
from manyflow.models.intermediary import Intermediary, Pricing
from manyflow.models.problem import Problem
from manyflow.models.stochastic import StochasticTransport
from manyflow.models.supply import Rows
from manyflow.option_types import typed_options


@typed_options
def competing_customers(
    facilities: Table, routes: Table, customers: Table, *, objective: str = "system"
) -> Problem:
    """Customers choose among facilities with queues.

    It is routing from a node called `supply`. The links are the routes, then one for each facility.

    Parameters
    ----------
    facilities : table
        With `facility, capacity, price`.
    routes : table
        With `facility, customer, cost`.
    customers : table
        With `customer, demand`.
    objective : {"system", "user"}
        Whether they are assigned, or each chooses.

    Returns
    -------
    problem
        For `solve` and `formulate`.

    Examples
    --------
    >>> routes = {"facility": ["f", "g"], "customer": "c", "cost": [1, 2]}
    >>> facilities = {"facility": ["f", "g"], "capacity": [5, 9], "price": [0, 0]}
    >>> customers = {"customer": ["c"], "demand": [6]}
    >>> mf.solve(mf.competing_customers(facilities, routes, customers)).status
    'optimal'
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


def stochastic_transport(facilities: Table, routes: Table, customers: Table) -> StochasticTransport:
    """Stochastic transportation: ship before the demand is known.

    Parameters
    ----------
    facilities : table
        With `facility, capacity`.
    routes : table
        With `facility, customer, cost`.
    customers : table
        With `customer, shortage_cost, surplus_cost`, and a `distribution` of demand such as
        `scipy.stats.gamma(3, scale=10)`.

    Returns
    -------
    problem
        For `solve` and `formulate`.

    Examples
    --------
    >>> from scipy.stats import gamma
    >>> routes = {"facility": ["f", "g"], "customer": "c", "cost": [1, 2]}
    >>> facilities = {"facility": ["f", "g"], "capacity": [5, 9]}
    >>> customers = {"customer": ["c"], "distribution": [gamma(3, scale=2)]}
    >>> customers |= {"shortage_cost": [9], "surplus_cost": [1]}
    >>> mf.solve(mf.stochastic_transport(facilities, routes, customers)).status
    'optimal'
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
    facilities: Table,
    routes: Table,
    orders: Table,
    *,
    pricing: Pricing | None = None,
) -> Intermediary:
    """An intermediary buys from producers, and delivers to buyers.

    Parameters
    ----------
    facilities : table
        With `facility, producer, price, strain`.
    routes : table
        With `facility, customer, cost`.
    orders : table
        With `customer, demand` and, with many buyers, `buyer`.
    pricing : dict, optional
        For a producer, a convex function of a dictionary of its facilities' outputs. Any other
        charges sum(price * output) + sum(strain * output) ** 2.

    Returns
    -------
    problem
        For `solve` and `formulate`.

    Examples
    --------
    >>> routes = {"facility": ["f", "g"], "customer": "c", "cost": [1, 2]}
    >>> facilities = {"facility": ["f", "g"], "producer": 0, "price": 1, "strain": 0.1}
    >>> orders = {"customer": ["c"], "buyer": [0], "demand": [6]}
    >>> mf.solve(mf.intermediary(facilities, routes, orders)).status
    'optimal'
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
    if (row := first_true(~table["customer"].isin(network.names[network.head]))) is not None:
        raise InputError(f"{source.locate(row)}: no route leads to this customer")
    buyers = table["buyer"].tolist() if "buyer" in table else [None] * len(table)
    listed = zip(
        table["customer"].tolist(), buyers, amounts(table, "demand", source).tolist(), strict=True
    )
    return Intermediary(network, plants, list(listed), pricing or {})


def _rows(data: Table, name: str, key: str, numbers: Mapping[str, float | None]) -> Rows:
    """Each row by its key. `numbers` gives a default, or None, for each column of amounts."""
    table = frame(data, source := Source(name), [key])
    if (row := first_true(table[key].duplicated())) is not None:
        raise InputError(f"{source.locate(row)}: this {key} is listed twice")
    checked = {
        column: amounts(table, column, source, default) for column, default in numbers.items()
    }
    return dict(zip(table[key].tolist(), table.assign(**checked).to_dict("records"), strict=True))


def _routes(
    data: Table, facilities: Mapping[Hashable, object], customers: Mapping[Hashable, object]
) -> Network:
    table = frame(data, source := Source("routes"), ["facility", "customer"])
    for name in facilities.keys() & customers.keys():
        raise InputError(f"{name!r} is both a facility and a customer; give them different names")
    for column, known in (("facility", facilities), ("customer", customers)):
        if (row := first_true(~table[column].isin(list(known)))) is not None:
            raise InputError(f"{source.locate(row)}: unknown {column} {table[column].iloc[row]!r}")
    links = {
        "tail": table["facility"],
        "head": table["customer"],
        "cost": amounts(table, "cost", source),
    }
    return network_of(links, source)
