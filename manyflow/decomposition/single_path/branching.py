"""The branching rule of Barnhart, Hane and Vance, with pseudo-costs to choose the pair.

Two paths of a split pair part at some node. Each child bars half of the links out of that node to
the pair, with one of the two among them. So at every node pricing is still a shortest path.
"""

from typing import NamedTuple

import numpy as np

from manyflow.arrays import Ints, pair_keys
from manyflow.decomposition.single_path.form import SinglePaths
from manyflow.decomposition.single_path.master import Point
from manyflow.search.tree import Branch, PseudoCosts
from manyflow.tolerances import WHOLE


class Rule(NamedTuple):
    barred: Ints
    """Links of one pair, numbered as the `uses` of `Columns`."""
    branch: Branch
    """The pair, and the share of it that must move: down keeps its fullest path."""


class Divergence:
    def __init__(self, form: SinglePaths) -> None:
        self._graph, self._tail = form.pairs.graph, form.commodities.network.tail
        self.costs = PseudoCosts(form.pairs.amount / form.pairs.amount.max())

    def rules(self, point: Point) -> list[Rule]:
        """Two for some split pair, or none if no pair is split."""
        columns, fullest = point.columns, np.zeros(len(point.missing))
        np.maximum.at(fullest, columns.owner, point.shares)
        rest = np.bincount(columns.owner, point.shares, len(fullest)) - fullest
        if rest.max() <= WHOLE:
            return []
        distances = np.array([rest, fullest])
        pair = int(np.argmax(np.where(rest > WHOLE, self.costs.scores(distances), -1)))
        own = np.flatnonzero(columns.owner == pair)
        two = columns.take(own[np.argsort(-point.shares[own])[:2]])
        halves = self._halves(*np.split(two.links, two.first_link[1:2]))
        return [
            Rule(
                pair_keys(np.full(len(half), pair), half), Branch(side, pair, distances[side, pair])
            )
            for side, half in enumerate(halves)
        ]

    def _halves(self, one: Ints, other: Ints) -> tuple[Ints, Ints]:
        """Of the links out of the node where two paths part. The first has that of the `other`."""
        first, second = next((a, b) for a, b in zip(one, other, strict=False) if a != b)
        graph, node = self._graph, self._tail[first]
        leaving = graph.leaving[graph.first[node] : graph.first[node + 1]]
        rest = leaving[(leaving != first) & (leaving != second)]
        return np.r_[second, rest[::2]], np.r_[first, rest[1::2]]
