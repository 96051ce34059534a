"""The paths that each pair may use, in flat arrays."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Bools, Floats, Ints, gather, offsets
from manyflow.digest import LATER

UNLIMITED = 2**31 - 1
"""As a hop limit."""
HOPS = "hops"
"""The name of that limit, beside those of link columns."""
_SUMMED = 1 + 1e-12  # A sum may exceed its limit by this factor, as 0.1 + 0.2 exceeds 0.3.


class SumLimit(NamedTuple):
    """A limit on the sum of a link column along each pair's paths."""

    column: str
    use: Floats
    """By link."""
    most: Floats
    """By pair."""
    default: float = np.inf
    """That of a pair that a new demand table brings in."""


@dataclass(frozen=True, eq=False)
class AllowedPaths:
    """Pair k may use its listed paths, and any other path of at most `hops[k]` links that keeps
    within the `sums`.

    It lists the paths `first_path[k]` up to `first_path[k + 1]`. Path p is
    `links[first_link[p]:first_link[p + 1]]`, from the origin to the destination.
    """

    first_path: Ints
    first_link: Ints
    links: Ints
    hops: Ints
    """Zero for a pair that has only its list."""
    shortest: int = 0
    """How many of its shortest paths a pair gets if a new demand table brings it in."""
    default_hops: int = 0
    """The hop limit of such a pair."""
    sums: tuple[SumLimit, ...] = field(default=(), metadata={LATER: True})

    @classmethod
    def unlimited(cls, count: int) -> AllowedPaths:
        """For so many pairs that may use any path."""
        bare = cls.counted([0] * count, [], np.zeros(0, int))
        return replace(bare, hops=np.full(count, UNLIMITED), default_hops=UNLIMITED)

    @classmethod
    def of(cls, lists: Sequence[Sequence[Sequence[int]]]) -> AllowedPaths:
        """From each pair's paths."""
        paths = list(chain.from_iterable(lists))
        links = np.fromiter(chain.from_iterable(paths), np.int32)
        return cls.counted(list(map(len, lists)), list(map(len, paths)), links)

    @classmethod
    def counted(
        cls, counts: Ints | list[int], lengths: Ints | list[int], links: Ints
    ) -> AllowedPaths:
        """From the number of paths of each pair, and of links of each path."""
        hops = np.zeros(len(counts), np.int64)
        return cls(offsets(counts), offsets(lengths), links.astype(np.int32, copy=False), hops)

    @classmethod
    def join(cls, parts: Iterable[AllowedPaths]) -> AllowedPaths:
        """The pairs of one part after those of another. Limits on sums are left behind."""
        arrays = [(part.counts, part.lengths, part.links, part.hops) for part in parts]
        counts, lengths, links, hops = map(np.concatenate, zip(*arrays, strict=True))
        return replace(cls.counted(counts, lengths, links), hops=hops)

    def __deepcopy__(self, memo: object) -> AllowedPaths:
        return self  # It never changes, so a clone of a model shares it.

    def of_pair(self, pair: int) -> list[tuple[int, ...]]:
        """Its listed paths."""
        ends = self.first_link[self.first_path[pair] : self.first_path[pair + 1] + 1]
        return [tuple(self.links[start:stop].tolist()) for start, stop in pairwise(ends)]

    @property
    def path_count(self) -> int:
        return len(self.first_link) - 1

    @property
    def counts(self) -> Ints:
        return np.diff(self.first_path)

    @property
    def lengths(self) -> Ints:
        return np.diff(self.first_link)

    @property
    def pair(self) -> Ints:
        """The pair of each listed path."""
        return np.repeat(np.arange(len(self.hops)), self.counts)

    def take(self, pairs: Ints | slice) -> AllowedPaths:
        start, stop = self.first_path[:-1][pairs], self.first_path[1:][pairs]
        first_path = offsets(stop - start)
        paths = np.arange(first_path[-1]) + np.repeat(start - first_path[:-1], stop - start)
        sums = tuple(own._replace(most=own.most[pairs]) for own in self.sums)
        return replace(self._only(paths, first_path), hops=self.hops[pairs], sums=sums)

    def within_hops(self, most: Floats | Ints | float) -> AllowedPaths:
        """Under a further limit, for each pair or, as a number, for any pair."""
        hops = np.minimum(np.broadcast_to(most, len(self.hops)), UNLIMITED).astype(np.int64)
        default = self.default_hops if np.ndim(most) else int(min(self.default_hops, most))
        kept = self._keeping(self.lengths <= hops[self.pair])
        return replace(kept, hops=np.minimum(self.hops, hops), default_hops=default)

    def within_sum(self, column: str, use: Floats, most: Floats | float) -> AllowedPaths:
        """Under a further limit on a link column, for each pair or, as a number, for any pair."""
        sums = {own.column: own for own in self.sums}
        old = sums.get(column) or SumLimit(column, use, np.full(len(self.hops), np.inf))
        default = old.default if np.ndim(most) else min(old.default, float(most))
        sums[column] = new = SumLimit(column, use, np.minimum(old.most, most), default)
        kept = self._keeping(self.totals(use) <= _SUMMED * new.most[self.pair])
        return replace(kept, sums=tuple(sums.values()))

    def on_columns(self, columns: Mapping[str, Floats]) -> AllowedPaths:
        """With new values for some of the link columns that it limits."""
        for own in filter(lambda own: own.column in columns, self.sums):
            self = self.within_sum(own.column, columns[own.column], own.most)
        return self

    def resources(self, link_count: int) -> tuple[Floats, Floats]:
        """Links by resources, and the most that each pair may use of them. The first is hops.

        Any links beyond those of the columns use nothing else.
        """
        use = [np.pad(own.use, (0, link_count - len(own.use))) for own in self.sums]
        most = [_SUMMED * own.most for own in self.sums]
        hops = np.where(self.hops < UNLIMITED, self.hops, np.inf)
        return np.column_stack([np.ones(link_count), *use]), np.column_stack([hops, *most])

    def without(self, links: Bools) -> AllowedPaths:
        """Less the listed paths through these links."""
        return self._keeping(self.totals(links.astype(float)) == 0)

    def _keeping(self, paths: Bools) -> AllowedPaths:
        return self._only(np.flatnonzero(paths), offsets(paths)[self.first_path])

    def with_one_more(self, first_link: Ints, links: Ints) -> AllowedPaths:
        """With `links[first_link[k]:first_link[k + 1]]` as the last listed path of each pair k."""
        pairs = np.arange(len(self.hops))
        both = replace(
            self,
            first_link=np.r_[self.first_link[:-1], len(self.links) + first_link],
            links=np.r_[self.links, links].astype(np.int32),
        )
        order = np.argsort(np.r_[self.pair, pairs], kind="stable")
        return both._only(order, offsets(self.counts + 1))

    def _only(self, paths: Ints, first_path: Ints) -> AllowedPaths:
        links, first_link = gather(self.links, self.first_link[paths], self.first_link[paths + 1])
        return replace(self, first_path=first_path, first_link=first_link, links=links)

    def totals(self, values: Floats) -> Floats:
        """The sum of some link values over each listed path."""
        return np.add.reduceat(values[self.links], self.first_link[:-1])

    def unused(self, link_count: int) -> Bools:
        """The links that are known to be on no allowed path."""
        return (np.bincount(self.links, minlength=link_count) == 0) & ~self.hops.any()

    def admits(self, pair: Ints, first_link: Ints, links: Ints) -> Bools:
        """Which of some paths their pairs may use. The links of a path may be in any order."""
        known, asked = self._fingerprints, _fingerprints(pair, first_link, links)
        listed = np.searchsorted(known, asked) < np.searchsorted(known, asked, "right")
        is_within = np.diff(first_link) <= self.hops[pair]
        for own in self.sums:
            path = np.repeat(np.arange(len(pair)), np.diff(first_link))
            used = np.bincount(path, own.use.take(links, mode="clip"), len(pair))
            is_within &= used <= _SUMMED**2 * own.most[pair]
        return listed | is_within

    @cached_property
    def _fingerprints(self) -> Ints:
        return np.sort(_fingerprints(self.pair, self.first_link, self.links))


def _fingerprints(pair: Ints, first_link: Ints, links: Ints) -> Ints:
    """The pair plus a random number for each link, modulo 2**64."""
    keys = np.random.PCG64(1).random_raw(int(links.max(initial=0)) + 1)
    # The further entry lets the last path end where it should, even if it is empty.
    return np.add.reduceat(keys[np.append(links, links.dtype.type(0))], first_link)[
        :-1
    ] + pair.astype(np.uint64)
