"""A class of traffic, and how the user's options describe one."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.costs.delays import Columns
from manyflow.digest import LATER
from manyflow.errors import InputError, choose
from manyflow.instances.assembly import dropped_pairs
from manyflow.instances.formats.links.uses import barred_column
from manyflow.instances.junctions import Junctions
from manyflow.instances.network import Demand, Network
from manyflow.instances.turns import Turns
from manyflow.models.problem import checked_weight

_OPTIONS = ("equivalent", "toll", "toll_weight", "barred", "use")


@dataclass(frozen=True, eq=False)
class UserClass:
    name: Hashable
    equivalent: float
    """The passenger cars that one of its vehicles counts as."""
    toll: Floats
    allowed: Bools
    demand: Demand
    """At zero cost, in passenger-car units."""
    slope: Floats
    """Of each pair's demand curve. Zero makes the demand fixed."""
    rows: Ints
    """Each pair's row in the user's table."""
    toll_column: str | None = None
    """The link column that the toll was read from."""
    toll_weight: float = field(default=1.0, metadata={LATER: True})
    """What a unit of that column costs it."""
    bans: Turns | None = field(default=None, metadata={LATER: True})
    """The turns that other classes may take, and it may not."""

    @classmethod
    def of(
        cls,
        name: Hashable,
        given: Mapping[str, Any],
        network: Network,
        vehicles: Demand,
        slope: Floats,
        rows: Ints,
        is_linear: bool = True,
    ) -> UserClass:
        """From the user's options, and a demand curve in vehicles."""
        for key in given:
            choose(dict.fromkeys(_OPTIONS), key, f"option of class {name!r}")
        equivalent, barred = given.get("equivalent", 1), list(given.get("barred", ()))
        if not (isinstance(equivalent, int | float) and 0 < equivalent < np.inf):
            raise InputError(f"class {name!r}: the equivalent must be a positive number")
        columns = Columns(network, np.arange(network.link_count))
        if not set(barred) <= set(columns.links.tolist()):
            raise InputError(
                f"class {name!r}: barred links must be from 0 to {network.link_count - 1}"
            )
        # As for a cost's parameter, None means the column of its name.
        priced = given.get("toll", None if "toll_weight" in given else 0)
        priced = "toll" if priced is None else priced
        weight = cls.toll_weight
        if "toll_weight" in given:
            weight = checked_weight(f"toll_weight of class {name!r}", given["toll_weight"])
        return cls(
            name=name,
            equivalent=equivalent,
            toll=weight * columns.amount("toll", priced),
            allowed=~np.isin(columns.links, barred)
            & (network.columns.get(barred_column(name), 0) == 0),
            demand=vehicles.scaled(equivalent),
            slope=slope * (equivalent if is_linear else 1),
            rows=rows,
            toll_column=priced if isinstance(priced, str) else None,
            toll_weight=weight,
        )

    def on(self, network: Network) -> Network:
        """As this class may use it."""
        network = network.without(~self.allowed)
        return (
            network if self.bans is None else replace(network, turns=self.bans.over(network.turns))
        )

    def through(self, junctions: Junctions) -> UserClass:
        """On the network whose turns are links."""
        allowed = junctions.padded(self.allowed, True)
        if self.bans is not None:
            turns = junctions.turns
            allowed[junctions.turn_links] = self.bans.find(turns.inbound, turns.outbound) < 0
        return replace(self, toll=junctions.padded(self.toll), allowed=allowed, bans=None)

    def reachable(self, network: Network) -> UserClass:
        """Less the pairs that are dropped for want of a path."""
        lost = dropped_pairs(self.on(network), self.demand)
        demand = self.demand.without(lost)
        return replace(self, demand=demand, slope=self.slope[~lost], rows=self.rows[~lost])
