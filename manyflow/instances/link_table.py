"""A table whose rows are about links of a network: tolls, projects or counts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, offsets
from manyflow.errors import InputError
from manyflow.instances.formats.record_files import records_of
from manyflow.instances.formats.records import Records
from manyflow.instances.link_names import LinkNames
from manyflow.instances.network import Network, Source
from manyflow.instances.options import Options
from manyflow.instances.spellings import LINKS, Vocabulary


@dataclass(frozen=True, eq=False)
class LinkTable:
    """A row names its link by `link`, by `id`, or by `tail` and `head`.

    A `link` is a position, or its ends as a tuple or as `tail->head`. Ends mean all parallel links.
    """

    records: Records
    places: Mapping[str, int]
    links: sparse.csr_array
    """Rows by links."""

    @classmethod
    def read(
        cls, table: object, name: str, network: Network, columns: Mapping[str, str], *needed: str
    ) -> LinkTable:
        """`columns` gives the other spellings of each further column."""
        layouts = [
            (Vocabulary((), "", {"link": "", **columns}), ("link", *needed)),
            (Vocabulary((), "", {"id": "linkid", **columns}), ("id", *needed)),
            (Vocabulary(LINKS.ends, LINKS.end_spellings, columns), needed),
        ]
        records = records_of(table, name, layouts, Options())
        keys = (
            own
            for own in layouts
            if {*own[0].ends, *own[1][:1]} - set(needed) <= own[0].find(records.header, {}).keys()
        )
        vocabulary, wanted = next(keys, layouts[0])
        places = records.match(vocabulary, *wanted)
        if not len(records):
            raise InputError(f"{records.source.name}: the table has no rows")
        names = LinkNames(network, records)
        if "tail" in places:
            named = names.by_ends(places["tail"], places["head"])
        else:
            named = (
                names.by_id(places["id"]) if "id" in places else names.by_position(places["link"])
            )
        records.source.require(np.array([own is not None for own in named]), "the link is missing")
        meant = [own or [] for own in named]
        first, links = offsets([len(own) for own in meant]), np.concatenate(meant)
        shape = len(meant), network.link_count
        return cls(records, places, sparse.csr_array((np.ones(len(links)), links, first), shape))

    @property
    def source(self) -> Source:
        return self.records.source

    @property
    def first_links(self) -> Ints:
        return self.links.indices[self.links.indptr[:-1]]

    def links_of(self, row: int) -> list[int]:
        return self.links.indices[slice(*self.links.indptr[row : row + 2])].tolist()

    def numbers(self, name: str, default: float | None = None) -> Floats:
        """An empty cell, or no column, is the default. Without one, none may be empty."""
        if name not in self.places:
            return np.full(len(self.records), default, float)
        values = self.records.measures({name: self.places[name]})[name].values
        is_empty = self.records.is_empty(self.places[name])
        self.source.require(~np.isnan(values) | is_empty, f"{name} is not a number")
        self.source.require(~is_empty | (default is not None), f"{name} is missing")
        return np.where(is_empty, np.nan if default is None else default, values)

    def require_distinct(self) -> None:
        row = np.repeat(np.arange(len(self.records)), np.diff(self.links.indptr))
        is_first = np.zeros(len(row), bool)
        is_first[np.unique(self.links.indices, return_index=True)[1]] = True
        self.source.take(row).require(is_first, "this link is listed before")
