"""Links that are listed once for each commodity, with that commodity's cost and bound."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from manyflow.arrays import Floats, Ints, Names, first_true
from manyflow.errors import InputError, notice
from manyflow.instances.assembly import check_design_size, design_instance
from manyflow.instances.formats.links.table import LinkTable
from manyflow.instances.names import objects, positions
from manyflow.instances.network import CommodityRecords, Instance, Network, Trips


def is_by_commodity(table: LinkTable, listed: Network) -> bool:
    """Whether some link comes again for another commodity. Otherwise the column is a label."""
    if "commodity" not in table:
        return False
    ends = list(zip(listed.tail.tolist(), listed.head.tolist(), strict=True))
    return len(set(zip(table.text("commodity"), ends, strict=True))) > len(set(ends))


def by_commodity(table: LinkTable, listed: Network) -> Instance:
    """`listed` has a link for each row. A commodity without a row for a link may not use it."""
    source, owner = listed.source, table.records.names(table.places["commodity"])
    source.require(~table.records.is_empty(table.places["commodity"]), "commodity is missing")
    if "cost" not in listed.columns:
        raise InputError(
            f"{source.name}: links listed by commodity need a column of linear costs; name "
            "it with --column cost=HEADING or, for congestion, list them once and see --class"
        )
    source.check(np.abs(listed.columns["cost"]), "cost")
    link, first = _links(listed, owner)
    capacity = np.fmin(listed.columns.get("capacity", np.full(len(link), np.inf)), np.inf)
    source.require(capacity >= 0, "capacity is negative")
    shared, bound = capacity, np.full(len(link), np.inf)
    if "total_capacity" in table:
        shared = np.fmin(table.measures["total_capacity"].values, np.inf)
        bound = capacity if "capacity" in table else bound
    elif (capacity != capacity[first][link]).any():
        shared, bound = bound, capacity
    if "total_capacity" not in table and np.isfinite(capacity).any():
        whose = "shared by all" if shared is capacity else "each one's own"
        notice(
            f"{source.name}: links are listed by commodity, and a capacity is {whose}; for both "
            "kinds, add a column shared_capacity"
        )
    columns = {"capacity": shared} | {
        n: c for n, c in listed.columns.items() if n in ("fixed_cost", "lower_bound")
    }
    for name, column in columns.items():
        source.require(column == column[first][link], f"{name} differs between the commodities")
    network = replace(listed, columns=columns).take(first)
    rows = owner, link, listed.columns["cost"], bound
    instance = Instance(network, None, "linear", is_matched=True)
    return replace(
        instance, with_commodities=partial(_with_trips, *rows), own_terms=partial(_terms, *rows)
    )


def _terms(owner: Names, link: Ints, cost: Floats, bound: Floats, names: Names) -> Floats:
    """The costs and the bounds of these commodities, by link. Without a row the bound is zero."""
    terms, kind = np.zeros((2, len(names) + 1, link.max() + 1)), positions(names, owner, "links")
    if (lost := first_true(~np.isin(np.arange(len(names)), kind))) is not None:
        raise InputError(f"no link is listed for the commodity {names[lost]!r}")
    terms[:, kind, link] = cost, bound
    return terms[:, :-1]


def _links(listed: Network, owner: Names) -> tuple[Ints, Ints]:
    """The link of each row, and the first row of each link. Parallel links pair up in order."""
    seen, numbers, link = Counter[tuple](), dict[tuple, int](), []
    for commodity, *ends in zip(owner.tolist(), listed.tail, listed.head, strict=True):
        seen[commodity, *ends] += 1
        link.append(numbers.setdefault((*ends, seen[commodity, *ends]), len(numbers)))
    return np.array(link), np.unique(link, return_index=True)[1]


def _with_trips(
    owner: Names, link: Ints, cost: Floats, bound: Floats, network: Network, trips: Trips
) -> Instance:
    """The trips of one commodity from one origin travel together, except in a design."""
    if trips.commodity is None:
        raise InputError(
            f"{trips.source.name}: the links are listed by commodity, so the demand needs a column "
            "commodity too; name it with --column commodity=HEADING"
        )
    names = objects(list(dict.fromkeys(owner.tolist())))
    kind = positions(names, trips.commodity, trips.source.name)
    trips.source.require(kind >= 0, "no link is listed for this commodity")
    costs, bounds = _terms(owner, link, cost, bound, names)
    if "fixed_cost" in network.columns:
        network.source.check(costs.min(axis=0), "cost")
        network = replace(network, columns={**network.columns, "cost": costs.max(axis=0)})
        kinds = kind
    else:
        origin, destination = trips.nodes(network)
        (kinds, _), group = np.unique([kind, origin], axis=1, return_inverse=True)
    is_bounded = ((bounds > 0) & (bounds < np.inf)).any(axis=1)
    if (
        split := first_true(is_bounded & (np.bincount(kinds, minlength=len(names)) > 1))
    ) is not None:
        raise InputError(
            f"{trips.source.name}: the commodity {names[split]!r} has capacities of its own, so it "
            "needs a single origin or, in a design, a single row of demand"
        )
    if "fixed_cost" in network.columns:
        return design_instance(network, trips, costs[kinds], bounds[kinds])
    check_design_size(len(kinds), network)
    supply = np.zeros((len(kinds), network.node_count))
    np.add.at(supply, (group, origin), trips.amount)
    np.add.at(supply, (group, destination), -trips.amount)
    used = np.nonzero(bounds[kinds])
    table = CommodityRecords(used[0], used[1], costs[kinds][used], bounds[kinds][used], supply)
    return Instance(network, None, "linear", commodities=table)
