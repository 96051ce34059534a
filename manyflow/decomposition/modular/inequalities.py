"""Inequalities on the counts of modules, many at a time.

Each says that weights on the circuits times their new capacity reach some need. The weights are
whole numbers, so mixed-integer rounding applies, as in Achterberg and Raack.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from manyflow.arrays import Bools, Floats, Ints
from manyflow.models.verification import pair_distances
from manyflow.program.network_loading import NetworkLoading
from manyflow.rounding import round_up, rounding_function
from manyflow.tolerances import CANCELLATION


class Inequalities(NamedTuple):
    """The sum over offers of weight[i, its circuit] * worth[i, its size] * count >= least[i]."""

    weight: Floats
    worth: Floats
    least: Floats


class Families:
    """`divisors` are the capacities by which an inequality is rounded, each in turn."""

    def __init__(self, loading: NetworkLoading) -> None:
        # A need is lowered by the slack before it is rounded up.
        self._loading, self._slack = loading, CANCELLATION * loading.demand.amount.sum()
        self.sizes, self.size_of = np.unique(loading.size, return_inverse=True)
        self._is_undirected = loading.catalogue.shared and (loading.first != loading.second).all()
        part = connected_components(loading.traffic, directed=False)[1]
        self._terminals = part == np.bincount(part).argmax()

    def rows(self, found: Inequalities) -> Floats:
        """Inequalities by offers."""
        return found.weight[:, self._loading.circuit] * found.worth[:, self.size_of]

    def cut_sets(self, inside: Bools, divisors: Floats) -> Iterator[Inequalities]:
        """For sets of nodes: the links that leave a set must hold the demand that does."""
        loading, network = self._loading, self._loading.network
        if not self._is_undirected:
            inside = np.r_[inside, ~inside]
        leaves = inside[:, network.tail] & ~inside[:, network.head]
        weight = loading.weights(leaves.astype(float))
        return self._rounded(weight, self._leaving(inside), divisors)

    def metrics(self, lengths: Floats, divisors: Floats) -> Iterator[Inequalities]:
        """For whole lengths of the links: capacity must be worth what shortest paths cost."""
        network, demand = self._loading.network, self._loading.demand
        shortest = np.array([pair_distances(network, demand, length) for length in lengths])
        paid = np.where(np.isfinite(shortest), shortest, 0) @ demand.amount
        return self._rounded(self._loading.weights(lengths), paid, divisors)

    def partitions(self, part: Ints, divisors: Floats) -> Iterator[Inequalities]:
        """For the nodes' parts, three kinds on the circuits between different parts."""
        loading, (tail, head) = self._loading, self._loading.ends
        between = (part[:, tail] != part[:, head]).astype(float)
        members = part[:, None, :] == np.arange(part.max() + 1)[:, None]
        which, number = np.nonzero(members.any(axis=2))
        inside = members[which, number]

        def summed(values: Floats) -> Floats:
            return np.bincount(which, values, len(part)).astype(float)

        # They carry all demand between the parts, half of it each way at the least.
        leaving = self._leaving(inside)
        ways = 2 if self._is_undirected or not loading.catalogue.shared else 1
        yield from self._rounded(between, summed(leaving) / ways, divisors)

        # Each is in the cut-sets of two parts, so half of the sum of those can be rounded up.
        if not self._is_undirected:
            leaving = np.maximum(leaving, self._leaving(~inside))
        need = leaving - (inside[:, tail] != inside[:, head]) @ loading.installed - self._slack
        for divisor in divisors:
            least = round_up(summed(round_up(need / divisor).clip(0)) / 2)
            yield Inequalities(
                between, np.minimum(round_up(self.sizes / divisor), least[:, None]), least
            )

        # They join the parts that demand joins, which takes a tree.
        joined = summed((inside & self._terminals).any(axis=1))
        bare = between * (loading.installed <= 0)
        least = joined - 1 - (between - bare).sum(axis=1)
        yield Inequalities(bare, np.ones((len(part), len(self.sizes))), least)

    def _leaving(self, inside: Bools) -> Floats:
        """The demand that leaves each set and, where it shares the capacity, that enters it."""
        traffic = self._loading.traffic
        traffic = traffic + traffic.T if self._is_undirected else traffic
        return ((inside.astype(float) @ traffic) * ~inside).sum(axis=1)

    def _rounded(self, weight: Floats, need: Floats, divisors: Floats) -> Iterator[Inequalities]:
        need = need - weight @ self._loading.installed - self._slack
        for divisor in divisors:
            least, ratio = round_up(need / divisor), self.sizes / divisor
            worth = rounding_function(ratio, need[:, None] / divisor)
            yield Inequalities(weight, np.minimum(worth, least[:, None]), least)
