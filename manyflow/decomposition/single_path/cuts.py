"""Cuts on which pairs use a link. Their duals are surcharges, so pricing stays a shortest path."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, gather, offsets, pair_keys, runs
from manyflow.decomposition.single_path.pricing import Columns
from manyflow.tolerances import WHOLE

_VIOLATION = 0.02


class Cuts(NamedTuple):
    """Cut i, on the link `owner[i]`, has the entries from `first[i]` up to the next:

    the sum of weight * (the pair uses the link) <= most[i] * (the link is open)
    """

    owner: Ints
    most: Floats
    first: Ints
    pair: Ints
    weight: Floats

    @classmethod
    def none(cls) -> Cuts:
        nothing = np.zeros(0, np.int64)
        return cls(nothing, np.zeros(0), np.zeros(1, np.int64), nothing, np.zeros(0))

    @classmethod
    def join(cls, parts: Sequence[Cuts]) -> Cuts:
        arrays = [(p.owner, p.most, np.diff(p.first), p.pair, p.weight) for p in parts]
        owner, most, lengths, pair, weight = map(np.concatenate, zip(*arrays, strict=True))
        return cls(owner, most, offsets(lengths), pair, weight)

    def take(self, which: Ints | Bools) -> Cuts:
        kept, first = gather(
            np.arange(len(self.pair)), self.first[:-1][which], self.first[1:][which]
        )
        return Cuts(self.owner[which], self.most[which], first, self.pair[kept], self.weight[kept])

    @property
    def cut(self) -> Ints:
        """That of each entry."""
        return np.repeat(np.arange(len(self.owner)), np.diff(self.first))

    @property
    def uses(self) -> Ints:
        """The pair and link of each entry, as `Columns` numbers them."""
        return pair_keys(self.pair, self.owner[self.cut])

    def on(self, columns: Columns) -> sparse.csr_array:
        """Cuts by paths."""
        known, place = np.unique(columns.uses, return_inverse=True)
        uses = self.uses
        found = np.searchsorted(known, uses)
        is_used = np.append(known, -1)[found] == uses
        entries = self.weight[is_used], (self.cut[is_used], found[is_used])
        by_use = sparse.csr_array(entries, (len(self.owner), len(known)))
        shape = len(known), len(columns.owner)
        return by_use @ sparse.csr_array((np.ones(len(place)), (place, columns.path)), shape)


class Shares(NamedTuple):
    """The share of each of some pairs that a fractional solution sends over a link."""

    pair: Ints
    link: Ints
    share: Floats

    @classmethod
    def of(cls, columns: Columns, weights: Floats) -> Shares:
        used = weights > WHOLE
        columns = columns.take(used)
        uses, place = np.unique(columns.uses, return_inverse=True)
        share = np.bincount(place, weights[used][columns.path]).astype(float)
        return cls(uses >> 32, uses & 0xFFFFFFFF, share)


def strong_forcing(shares: Shares, opened: Floats) -> Cuts:
    """The violated rows that say: a pair uses a link no more than it is `opened`."""
    violated = shares.share > opened[shares.link] + _VIOLATION
    ones = np.ones(violated.sum())
    return Cuts(shares.link[violated], ones, offsets(ones.astype(int)), shares.pair[violated], ones)


def lifted_covers(shares: Shares, opened: Floats, amount: Floats, room: Floats) -> Cuts:
    """For each link the most violated of a few: the pairs of a cover do not all fit in its room."""
    found = [Cuts.none()]
    load = np.bincount(shares.link, amount[shares.pair], len(room))
    by_link = runs(shares.link, len(room))
    for link in np.flatnonzero((load > room) & (opened > WHOLE)).tolist():
        pairs, share = shares.pair[by_link[link]], shares.share[by_link[link]] / opened[link]
        best, deepest = None, _VIOLATION / opened[link]
        for cover in _minimal_covers(amount[pairs], share, room[link]):
            weight = _lifted(amount, pairs[cover], room[link])
            if (depth := weight[pairs] @ share - (len(cover) - 1)) > deepest:
                best, deepest = (weight, len(cover) - 1.0), depth
        if best is not None:
            own = np.flatnonzero(best[0] * (amount <= room[link]))
            sides = np.array([link]), np.array([best[1]]), np.array([0, len(own)])
            found.append(Cuts(*sides, own, best[0][own]))
    return Cuts.join(found)


def _minimal_covers(size: Floats, share: Floats, room: float) -> Iterator[Ints]:
    """Greedy ones, from the pairs that are nearest to being wholly on the link."""
    for rank in ((1 - share) / size, -share, -share * size):
        order = np.lexsort((-size, np.round(rank, 9)))
        cover = order[: np.searchsorted(np.cumsum(size[order]), room, "right") + 1]
        excess, kept = size[cover].sum() - room, []
        for item in cover[np.lexsort((size[cover], np.round(share[cover], 9)))].tolist():
            if size[item] < excess:
                excess -= size[item]
            else:
                kept.append(item)
        if excess > 0:
            yield np.array(kept)


def _lifted(amount: Floats, cover: Ints, room: float) -> Floats:
    """Each pair's weight in a cover inequality, by the lifting of Letchford and Souli.

    The cover's sizes are cut down to the level at which they just fill the room. A pair counts as
    many of those, largest first, as its own size exceeds.
    """
    sizes = np.sort(amount[cover])[::-1]
    rest = np.r_[np.cumsum(sizes[::-1])[::-1][1:], 0.0]
    level = ((room - rest) / np.arange(1, len(sizes) + 1)).max()
    weight = np.searchsorted(np.cumsum(np.minimum(sizes, level)), amount).astype(float)
    weight[cover] = np.maximum(weight[cover], 1)
    return weight
