"""Limits on the hops of a pair's paths, and on the sum of a link column along them."""

import math
from collections.abc import Mapping
from numbers import Real

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.errors import InputError, notice
from manyflow.instances.allowed import HOPS, AllowedPaths
from manyflow.instances.network import Network, Trips
from manyflow.instances.spellings import plain
from manyflow.instances.units import split_heading


def link_column(network: Network, name: str) -> str | None:
    """`HOPS`, or the link column that a user's name or heading stands for, if there is one."""
    headings = {own.heading: own.feeds for own in network.notes.columns if own.table == "links"}
    meanings = headings | {column: column for column in network.columns}
    known = {plain(text): column for text, column in meanings.items() if column in network.columns}
    return HOPS if plain(name) == HOPS else known.get(plain(name))


def common_limits(
    network: Network, max_hops: int | None, path_limits: Mapping[str, float]
) -> dict[str, float]:
    """The limits that the options set for every pair, by link column."""
    limits: dict[str, float] = {}
    for name, most in [*path_limits.items(), *([] if max_hops is None else [(HOPS, max_hops)])]:
        if (column := link_column(network, name)) is None:
            raise network.lacks(name)
        if column == HOPS and not (isinstance(most, Real) and most >= 1 and most % 1 == 0):
            raise InputError(f"the most hops must be a whole number from 1, not {most!r}")
        if not (isinstance(most, Real) and float(most) >= 0):
            raise InputError(f"the limit on {name} must be zero or more, not {most!r}")
        limits[column] = min(float(most), limits.get(column, math.inf))
    return limits


def own_limits(network: Network, trips: Trips, pair: Ints, count: int) -> dict[str, Floats]:
    """Those of the demand's own columns, by link column, for so many pairs.

    `pair` is that of each record, or -1. A repeated pair takes the least, and a gap is no limit.
    """
    limits, travels = dict[str, Floats](), (pair >= 0) & (trips.amount > 0)
    for name, (heading, most, unit) in trips.limits.items():
        if (column := link_column(network, name)) is None:
            notice(f"{trips.source.name}: not used: {heading!r}, as the links have no {name!r}")
            continue
        trips.source.check(np.where(np.isnan(most) | (most == np.inf), 0, most), heading)
        if column == HOPS:
            is_whole = ~np.isfinite(most) | ((most == np.round(most)) & (most > 0))
            trips.source.require(is_whole, f"{heading} must be a whole number from 1")
        headings = (own.heading for own in network.notes.columns if own.feeds == column)
        theirs = network.notes.units.get(column) or split_heading(next(headings, column))[1]
        if unit is not None and theirs is not None and unit.dimension == theirs.dimension:
            most = most * (unit.size / theirs.size)
        np.fmin.at(limits.setdefault(column, np.full(count, np.inf)), pair[travels], most[travels])
    return limits


def limited(
    network: Network,
    allowed: AllowedPaths | None,
    count: int,
    limits: Mapping[str, Floats] | Mapping[str, float],
) -> AllowedPaths | None:
    """What so many pairs are allowed under further limits. A number is for all pairs, and also for
    any that a new demand table brings in."""
    for column, most in limits.items():
        if np.isinf(most).all():
            continue
        if network.turns is not None:
            raise InputError(
                f"{network.source.name}: a limit on {column} does not go with turns; leave those "
                "out with --turns none"
            )
        allowed = allowed or AllowedPaths.unlimited(count)
        if column == HOPS:
            allowed = allowed.within_hops(most)
        else:
            network.require(column)
            allowed = allowed.within_sum(column, network.columns[column], most)
    return allowed
