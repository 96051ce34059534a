"""Finds the inequalities that a fractional design violates."""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import product

import numpy as np

from manyflow.arrays import Floats, Ints, pair_keys
from manyflow.costs.delays import Linear
from manyflow.costs.link_costs import LinkCosts
from manyflow.deadline import check_deadline
from manyflow.decomposition.modular.inequalities import Families, Inequalities
from manyflow.decomposition.path_newton.method import PathNewton
from manyflow.models.engineering import Engineering
from manyflow.program.network_loading import NetworkLoading
from manyflow.search.tracker import Tracker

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
