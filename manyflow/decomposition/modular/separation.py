"""Cut-set, partition and metric inequalities on the counts of modules, and their separation.

Each says that weights on the circuits times their new capacity reach some need. The weights are
whole numbers, so mixed-integer rounding applies, as in Achterberg and Raack.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from manyflow.arrays import Bools, Floats, Ints, pair_keys
from manyflow.costs.delays import Linear
from manyflow.costs.link_costs import LinkCosts
from manyflow.deadline import check_deadline
from manyflow.decomposition.path_newton.method import PathNewton
from manyflow.models.engineering import Engineering
from manyflow.models.verification import pair_distances
from manyflow.program.network_loading import NetworkLoading
from manyflow.rounding import round_up, rounding_function
from manyflow.search.tracker import Tracker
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


_SHRINKINGS = 12
_IN_TWO, _IN_THREE = 10, 6  # Groups of nodes, of which every such partition is tried.
_MOST_PARTS = 60
_DIVISORS = 6
_MOST_CUTS = 120
_VIOLATION = 1e-3
_PARALLEL = 0.95  # The cosine beyond which one round takes only the deeper of two cuts.

Cuts = tuple[Floats, Floats]
"""Cuts by offers, and what each must reach."""


class CutSetSeparator:
    def __init__(self, loading: NetworkLoading, random: np.random.Generator) -> None:
        self._loading, self._random, self._families = loading, random, Families(loading)
        self._offered = self._by_size(np.ones(len(loading.size)))

    def by_shrinking(self, counts: Floats, flow: Floats) -> Cuts:
        """Cut-sets and partitions of networks in which the well-equipped circuits are shrunk."""
        loading, divisors = self._loading, self._divisors(counts)
        capacity, load = loading.capacity(counts), loading.catalogue.load(flow)
        number = loading.by_circuit(counts) + (loading.installed > 0)
        spare = capacity - np.maximum(load[loading.first], load[loading.second])
        measures = number, capacity, spare.clip(0) / self._families.sizes[0] + 0.1 * number

        def candidates() -> Iterator[Inequalities]:
            for turn in range(_SHRINKINGS):
                check_deadline("separating inequalities")
                noise = self._random.lognormal(0, 0.08 * turn, len(number))
                inside, triples, chain = self._shrunk(measures[turn % 3] * noise)
                yield from self._families.cut_sets(inside, divisors)
                yield from self._families.partitions(triples, divisors)
                yield from self._families.partitions(chain, divisors)

        return self._deepest(candidates(), counts)

    def by_routing(self, counts: Floats, tracker: Tracker) -> Cuts:
        """Metric inequalities, from the lengths that certify the least worst utilisation of the
        design and of its roundings. Each is scaled to small whole numbers in several ways."""
        loading, lengths = self._loading, []
        for share in (0.0, 0.5, 0.9):
            capacity = loading.capacity(counts + share * (np.floor(counts + 0.2) - counts))
            capacity = capacity.clip(1e-4 * capacity.max())[loading.circuit_of_link]
            costs = LinkCosts.bind(loading.network, Linear(1.0, capacity), "system", {})
            shared = loading.catalogue.shared
            problem = Engineering(loading.network, loading.demand, costs, "utilisation", shared)
            prices = PathNewton().attempt(problem.flow_program(), tracker.nested(gap=1e-2)).prices
            if prices is not None and np.isfinite(prices).all() and prices.max() > 0:
                lengths += [np.round(top * prices.clip(0) / prices.max()) for top in range(1, 7)]
        found = self._families.metrics(np.array(lengths), self._divisors(counts)) if lengths else ()
        return self._deepest(found, counts)

    def _shrunk(self, strength: Floats) -> tuple[np.ndarray, Ints, Ints]:
        """Merges the two groups of nodes with the strongest tie, again and again. Returns the sets
        of nodes, the partitions in three and the larger partitions that it meets on the way."""
        nodes = self._loading.network.node_count
        ends, ties = np.array(self._loading.ends), strength + 1e-9
        group, size = np.arange(nodes), np.ones(nodes)
        power = self._random.choice([0, 0.5, 1])
        sets, triples, chain = [np.eye(nodes, dtype=bool)], [], []
        for left in range(nodes, 1, -1):
            part = np.unique(group, return_inverse=True)[1]
            if left <= _MOST_PARTS:
                chain.append(part)
            if left == min(_IN_TWO, nodes):
                sets.append(_labellings(left, 2)[:, part] == 1)
            if left == min(_IN_THREE, nodes):
                triples.append(_labellings(left, 3)[:, part])
            check_deadline("separating inequalities")
            kept, gone = _most_tied(group, size**power, ends, ties)
            triples.append(((group == kept) + 2 * (group == gone))[None])
            group[group == gone] = kept
            sets.append((group == kept)[None])
            size[kept] += size[gone]
        return np.vstack(sets), np.vstack(triples), np.array(chain)

    def _by_size(self, values: Floats) -> Floats:
        """Circuits by sizes."""
        table = np.zeros((len(self._loading.first), len(self._families.sizes)))
        np.add.at(table, (self._loading.circuit, self._families.size_of), values)
        return table

    def _divisors(self, counts: Floats) -> Floats:
        """The sizes that are used most, with the smallest and the largest."""
        use, sizes = self._by_size(counts).sum(axis=0), self._families.sizes
        most = np.argsort(-use, kind="stable")[:_DIVISORS]
        return np.unique(np.r_[sizes[most[use[most] > 0]], sizes[[0, -1]]])

    def _deepest(self, candidates: Iterable[Inequalities], counts: Floats) -> Cuts:
        by_size, violated, depths = self._by_size(counts), [], []
        for weight, worth, least in candidates:
            check_deadline("separating inequalities")
            lack = least - ((weight @ by_size) * worth).sum(axis=1)
            cut = np.flatnonzero((lack > _VIOLATION) & (least > 0))
            violated.append((weight[cut], worth[cut], least[cut]))
            square = ((weight[cut] ** 2 @ self._offered) * worth[cut] ** 2).sum(axis=1)
            depths.append(lack[cut] / np.sqrt(square.clip(1e-12)))
        if not violated:
            return np.zeros((0, len(counts))), np.zeros(0)
        order = np.argsort(-np.concatenate(depths), kind="stable")[: 30 * _MOST_CUTS]
        found = Inequalities(*(np.concatenate(part)[order] for part in zip(*violated, strict=True)))
        rows = self._families.rows(found)
        unit = rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-12)
        free, taken = np.ones(len(rows), bool), list[int]()
        while free.any() and len(taken) < _MOST_CUTS:
            taken.append(int(free.argmax()))
            free &= unit @ unit[taken[-1]] < _PARALLEL
            free[taken[-1]] = False
        return rows[taken], found.least[taken]


def _most_tied(group: Ints, weight: Floats, ends: Ints, ties: Floats) -> tuple[int, int]:
    """The two groups whose circuits' ties add up to the most, over the product of their weights."""
    first, second = np.sort(group[ends], axis=0)
    if not (between := first != second).any():
        first, second = np.unique(group)[:2]
        return first, second
    keys, pair = np.unique(pair_keys(first[between], second[between]), return_inverse=True)
    first, second = np.divmod(keys, 2**32)
    best = np.argmax(np.bincount(pair, ties[between]) / (weight[first] * weight[second]))
    return first[best], second[best]


@cache
def _labellings(groups: int, parts: int) -> Ints:
    """Each way to put some groups into at most so many parts, once."""
    every = np.array([(0, *rest) for rest in product(range(parts), repeat=groups - 1)])
    highest = np.maximum.accumulate(every, axis=1)
    return every[(np.diff(highest, axis=1) <= 1).all(axis=1)]
