"""A problem with other demand, other link data or closed links, and the same link positions."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.costs.link_costs import LinkCosts
from manyflow.errors import InputError, UnsupportedError
from manyflow.instances.assembly import with_trips
from manyflow.instances.loading import read_trips
from manyflow.instances.names import objects, positions
from manyflow.instances.network import Instance, Link, Network
from manyflow.instances.options import Options
from manyflow.instances.reach import check_connected
from manyflow.models.design import Design
from manyflow.models.multiflow import Multiflow
from manyflow.models.problem import WEIGHTS, Problem, checked_scale, checked_weight


def vary(
    problem: Problem | Multiflow,
    *,
    demand: Any = None,
    demand_scale: float = 1.0,
    close: Link | Iterable[Link] = (),
    **changes: Any,
) -> Problem | Multiflow:
    """A changed copy of a problem, such as `vary(problem, close=[7], capacity={3: 900})`.

    A link column takes a number, a number for each link, or a dictionary by link. With `_scale`
    after its name, these are factors. A link is its position, or a tuple of its tail and head.
    `demand` is a new table or file, and `toll_weight` and `distance_weight` are as in `read`.
    """
    if not isinstance(problem, Problem | Multiflow):
        raise UnsupportedError("vary takes a routing, multiflow or design problem")
    network, scale, known = problem.network, checked_scale(demand_scale), columns_of(problem)
    weights = {WEIGHTS[n]: checked_weight(n, changes.pop(n)) for n in WEIGHTS if n in changes}
    columns = dict[str, Floats]()
    for key, given in changes.items():
        name = key if key in known else key.removesuffix("_scale")
        if name not in known:
            raise InputError(f"cannot vary {key!r}; the link columns are {', '.join(known)}")
        columns[name] = _changed(network, columns.get(name, known[name]), given, key, key != name)
    columns = {n: c for n, c in columns.items() if not np.array_equal(c, known[n], equal_nan=True)}
    shut = np.any([np.zeros(network.link_count, bool), *network.meant(close)], axis=0)
    if isinstance(problem, Multiflow):
        if demand is not None or weights:
            raise InputError("a design or multiflow takes no new demand table and no weights")
        return _multiflow(problem, columns, scale, shut)

    costs, pairs = problem.costs, problem.demand
    if columns or weights:
        for name, column in columns.items():
            alone = replace(network, columns={**network.columns, name: column})
            if _same(costs.rebound(alone, weights), costs.rebound(network, weights)):
                raise InputError(
                    f"varying {name!r} would change nothing: the cost does not read it"
                )
        network = replace(network, columns={**network.columns, **columns})
        costs = costs.rebound(network, weights)
    if shut.any():
        network = replace(network, shut=shut if network.shut is None else shut | network.shut)
    if demand is not None:
        instance = _with_demand(network, demand)
        assert instance.demand is not None
        network, pairs = instance.network, instance.demand
    if shut.any() or demand is not None:
        check_connected(network, pairs)
    return Problem(network, pairs.scaled(scale), costs)


def columns_of(problem: Problem | Multiflow) -> dict[str, Floats]:
    """The network's, and the parameters that its cost has by default."""
    columns = dict(problem.network.columns)
    if isinstance(problem, Problem) and len(problem.costs.groups) == 1:
        return {**problem.costs.groups[0].parameters, **columns}
    return columns


def _changed(network: Network, old: Floats, given: Any, name: str, is_factor: bool) -> Floats:
    new = old.copy()
    for link, value in given.items() if isinstance(given, Mapping) else [(None, given)]:
        where = slice(None) if link is None else network.meant(link)[0]
        try:
            values = np.asarray(value, float)
            new[where] = old[where] * values if is_factor else values
        except (TypeError, ValueError):
            raise InputError(f"{name} takes a number, one for each link, or a dictionary") from None
    return new


def _same(one: LinkCosts, other: LinkCosts) -> bool:
    pairs = zip(one.groups, other.groups, strict=True)
    return np.array_equal(one.surcharge, other.surcharge) and all(
        np.array_equal(a.parameters[name], b.parameters.get(name, ()))
        for a, b in pairs
        for name in a.parameters
    )


def _with_demand(network: Network, demand: Any) -> Instance:
    """Where the zones have ids of their own, as in GMNS, the new demand is by those too."""
    from manyflow.instances.tables import trips_of

    options = Options()
    trips = (
        read_trips(demand, options)
        if isinstance(demand, str | os.PathLike)
        else trips_of(demand, {})
    )
    zones, nodes = objects(list(network.zones)), np.array(list(network.zones.values()), int)
    instance = Instance(replace(network, files=[*network.files, *options.files]), None, "")
    if (zones == network.names[nodes]).all():
        return with_trips(instance, trips)
    ends = [
        positions(zones, names, trips.source.name) for names in (trips.origin, trips.destination)
    ]
    for record in np.flatnonzero((np.minimum(*ends) < 0) & (trips.amount > 0))[:1]:
        raise InputError(f"{trips.source.locate(record)}: unknown zone")
    origin, destination = network.names[nodes[ends]]
    located = replace(trips, origin=origin, destination=destination)
    return with_trips(replace(instance, locate=lambda *_: located), trips)


def _multiflow(
    problem: Multiflow, columns: dict[str, Floats], scale: float, shut: Bools
) -> Multiflow:
    network, table = (
        replace(problem.network, columns={**problem.network.columns, **columns}),
        problem.commodities,
    )
    for name, column in columns.items():
        network.source.check(np.where(column == np.inf, 0, column), name)
    if "cost" in columns:
        if not np.array_equal(table.cost, problem.network.columns["cost"][table.link]):
            raise InputError("cannot vary 'cost': the commodities have costs of their own")
        table = replace(table, cost=columns["cost"][table.link])
    kept = ~shut[table.link]
    table = replace(
        table,
        **{name: getattr(table, name)[kept] for name in ("commodity", "link", "cost", "bound")},
    )
    if isinstance(problem, Design):
        check_connected(replace(network, shut=shut), problem.pairs)
        return replace(problem, commodities=table).resized(network, scale)
    return Multiflow(network, replace(table, supply=scale * table.supply))
