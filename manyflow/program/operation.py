"""The second stage of a design: how one scenario is routed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, selection_matrix
from manyflow.instances.network import Network
from manyflow.program.commodities import Commodities


@dataclass(frozen=True, eq=False)
class Operation:
    """Commodities with supplies, on links whose capacity is `installed + factor * bought`.

    Any links beyond those are bypasses, which carry a pair's unserved demand.
    """

    commodities: Commodities
    """Their costs are what each pays besides the network's column `cost`."""
    installed: Floats
    factor: Floats
    partner: Ints
    """The link with which each shares its capacity, or else itself."""

    @classmethod
    def of(
        cls,
        network: Network,
        supply: Floats,
        own: tuple[Floats, Floats],
        capacity: tuple[Floats, Floats, Ints],
    ) -> Operation:
        """`own` has the costs and the bounds, commodities by links. NaN bars a link."""
        (cost, bound), sent = own, supply.clip(0).sum(axis=1, keepdims=True)
        least = np.where(np.isnan(bound), np.inf, cost).min(axis=0, initial=np.inf)
        least[np.isinf(least)] = 0
        ends, nothing = (network.tail, network.head), np.zeros(network.node_count, bool)
        bare = Network(network.names, *ends, {"cost": least}, nothing, network.source)
        extra = np.where(np.isnan(bound), 0, cost - least)
        return cls(
            Commodities.with_supplies(bare, supply, extra, np.minimum(bound, sent)), *capacity
        )

    @property
    def supply(self) -> Floats:
        assert self.commodities.supply is not None
        return self.commodities.supply

    @property
    def unit_cost(self) -> Floats:
        return self.commodities.network.columns["cost"]

    @property
    def bypasses(self) -> slice:
        return slice(len(self.installed), None)

    @cached_property
    def most(self) -> Floats:
        """The most that each link could be asked to carry."""
        return np.nansum(self.commodities.bound, axis=0)

    @property
    def leaders(self) -> Ints:
        """A link for each capacity."""
        return np.flatnonzero(self.partner >= np.arange(len(self.partner)))

    def without(self, links: Bools) -> Operation:
        if not links.any():
            return self
        bound = np.where(links, np.nan, self.commodities.bound)
        return replace(self, commodities=replace(self.commodities, bound=bound))

    def with_bypasses(self, price: float) -> Operation:
        own = self.commodities
        network, pairs, each = own.network, own.pairs, np.arange(len(own.pairs))
        network = replace(
            network,
            tail=np.r_[network.tail, pairs.origin].astype(np.int32),
            head=np.r_[network.head, pairs.destination].astype(np.int32),
            columns={"cost": np.r_[self.unit_cost, np.full(len(pairs), price)]},
        )
        bound = np.full((len(own), len(pairs)), np.nan)
        bound[own.of_pair, each] = pairs.amount
        cost, bound = np.c_[own.cost, np.zeros(bound.shape)], np.c_[own.bound, bound]
        return replace(self, commodities=replace(own, network=network, cost=cost, bound=bound))

    def with_unserved(self, flows: Floats) -> Floats:
        """From the flows on the links alone: what does not arrive takes its bypass."""
        own = self.commodities
        network, real = own.network, slice(len(self.installed))
        if network.link_count == len(self.installed):
            return flows
        entering, leaving = (
            selection_matrix(end[real], network.node_count) for end in (network.head, network.tail)
        )
        arrived = (flows @ (entering - leaving))[own.of_pair, own.pairs.destination]
        unserved = np.zeros((len(own), len(own.pairs)))
        unserved[own.of_pair, np.arange(len(arrived))] = (own.pairs.amount - arrived).clip(0)
        return np.c_[flows, unserved]

    def capacity(self, bought: Floats) -> Floats:
        """Of every link, given what has been bought for each that is no bypass."""
        return np.r_[self.installed + self.factor * bought, self.most[self.bypasses]]

    def carried(self, load: Floats) -> Floats:
        """What each link's capacity must hold."""
        shared = np.flatnonzero(self.partner != np.arange(len(self.partner)))
        return load + np.bincount(shared, load[self.partner[shared]], len(load))

    def figures(self, flows: Floats, bought: Floats) -> tuple[float, float, float]:
        """The cost, the unserved demand and the worst utilisation of some commodities' flows."""
        load, real = flows.sum(axis=0), slice(len(self.installed))
        cost = self.unit_cost @ load + (self.commodities.cost * flows).sum()
        carried, capacity = self.carried(load)[real], self.capacity(bought)[real]
        worst = (carried[capacity > 0] / capacity[capacity > 0]).max(initial=0)
        return float(cost), float(load[self.bypasses].sum()), float(worst)
