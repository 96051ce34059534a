"""A problem with other demand, other link data or closed links, and the same link positions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from manyflow.arrays import Floats
from manyflow.errors import InputError
from manyflow.instances.assembly import with_allowed_paths, with_trips, without
from manyflow.instances.demand_tables import trips_of
from manyflow.instances.names import objects, positions
from manyflow.instances.network import Instance, Link, Network
from manyflow.instances.options import Options
from manyflow.models.base import BaseProblem, as_problem
from manyflow.models.change import Change
from manyflow.models.problem import WEIGHTS, checked_scale
from manyflow.option_types import typed_options

Kind = TypeVar("Kind", bound=BaseProblem)


@typed_options
def vary(
    problem: Kind,
    *,
    demand: object = None,
    demand_scale: float = 1.0,
    close: Link | Iterable[Link] = (),
    **changes: object,
) -> Kind:
    """A changed copy of a problem, with the same link positions.

    A link is its position, or a tuple of its tail and head. Each kind of problem refuses the
    keywords that it has no use for.

    Parameters
    ----------
    problem : problem
        It is left as it is.
    demand : table or file, optional
        In place of its own.
    demand_scale : float
        Multiplies all demand.
    close : links
        They carry no flow.
    **changes
        A link column takes a number, a number for each link, or a dictionary by link. With `_scale`
        after its name, these are factors. `toll_weight` and `distance_weight` are as in `read`.

    Returns
    -------
    problem
        Of the same kind.

    Examples
    --------
    >>> round(mf.solve(mf.vary(mf.read("braess"), close=[3])).total_cost)
    498
    """
    network, known = as_problem(problem, "vary").network, problem.link_columns
    scale = checked_scale(demand_scale)
    for key in [*changes] if demand is None else ["demand", *changes]:
        if key in ("demand", *WEIGHTS) and key not in problem.keywords:
            raise InputError(
                f"cannot vary {key!r}: {problem.noun} takes no new demand table and no weights"
            )
    options = {key: changes.pop(key) for key in problem.keywords if key in changes}
    columns = dict[str, Floats]()
    for key, given in changes.items():
        name = key if key in known else key.removesuffix("_scale")
        if name not in known:
            others = ", ".join(["demand_scale", "close", *problem.keywords])
            raise InputError(
                f"cannot vary {key!r}; the link columns are {', '.join(known)}, "
                f"and the other keywords {others}"
            )
        columns[name] = _changed(network, columns.get(name, known[name]), given, key, key != name)
    columns = {n: c for n, c in columns.items() if not np.array_equal(c, known[n], equal_nan=True)}
    closed = problem.closed_with(network.any_of(close))
    pairs = None
    if demand is not None:
        instance = with_allowed_paths(_with_demand(network, demand), {})
        network, pairs = instance.network, instance.demand
    return problem.varied(Change(network, columns, closed, scale, pairs, options))


def _changed(network: Network, old: Floats, given: object, name: str, is_factor: bool) -> Floats:
    new = old.copy()
    for link, value in given.items() if isinstance(given, Mapping) else [(None, given)]:
        where = slice(None) if link is None else network.meant(link)[0]
        try:
            values = np.asarray(value, float)
            new[where] = old[where] * values if is_factor else values
        except (TypeError, ValueError):
            raise InputError(f"{name} takes a number, one for each link, or a dictionary") from None
    return new


def _with_demand(network: Network, demand: object) -> Instance:
    """Where the zones have ids of their own, as in GMNS, the new demand is by those too."""
    options = Options()
    trips = trips_of(demand, options)
    zones, nodes = objects(list(network.zones)), np.array(list(network.zones.values()), int)
    instance = Instance(replace(network, files=[*network.files, *options.files]), None, "")
    if (zones == network.names[nodes]).all():
        return with_trips(instance, trips, network.drops_unreachable)
    ends = [
        positions(zones, names, trips.source.name) for names in (trips.origin, trips.destination)
    ]
    unknown = (np.minimum(*ends) < 0) & (trips.amount > 0)
    if network.drops_unreachable:
        trips = without(trips, unknown, "their zones are unknown")
    else:
        trips.source.require(~unknown, "unknown zone")
    origin, destination = network.names[nodes[ends]]
    located = replace(trips, origin=origin, destination=destination)
    return with_trips(
        replace(instance, locate=lambda *_: located), trips, network.drops_unreachable
    )
