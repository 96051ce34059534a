"""A table of links, and what each of its columns means."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from manyflow.arrays import Ints
from manyflow.errors import InputError
from manyflow.instances.formats.records import Measure, Records
from manyflow.instances.spellings import FURTHER, GMNS_LINKS, LINKS, plain
from manyflow.instances.units import is_per_lane, split_heading

TEXTS = (
    *("link_id", "directed", "two_way", "direction", "one_way"),
    *("allowed_uses", "modes", "geometry", "geometry_id", "commodity"),
)
GMNS, OSM, AEQUILIBRAE = "GMNS", "OpenStreetMap", "AequilibraE"
_OF_GMNS = {"freespeed", "lanes", "vdffftt1", "vdffftt", "alloweduses"}


@dataclass(frozen=True)
class LinkTable:
    records: Records
    places: Mapping[str, int]
    """The column of each meaning."""
    named: Mapping[str, int]
    """Those among them whose headings the dialect's own vocabulary has."""
    dialect: str
    """Whose conventions settle what the table leaves open, if anyone's."""

    @classmethod
    def of(cls, records: Records, dialect: str) -> LinkTable:
        named = records.match(GMNS_LINKS if dialect == GMNS else LINKS)
        places = dict(named)
        if "capacity" in places and is_per_lane(records.header[places["capacity"]]):
            places["lane_capacity"] = places.pop("capacity")
        keys = [plain(heading) for heading in records.header]
        for name, heading in records.options.columns.items():
            if name in FURTHER and name not in named:
                if plain(heading) not in keys and name == "commodity":  # That of the demand.
                    continue
                if plain(heading) not in keys:
                    raise InputError(
                        f"{records.source.name}: no column {heading!r}; its columns are "
                        f"{', '.join(records.header[:20])}"
                    )
                place = keys.index(plain(heading))
                places = {other: own for other, own in places.items() if own != place}
                places[name] = place
        stems = [plain(split_heading(heading)[0]) for heading in records.header]
        for name, spellings in FURTHER.items():
            if name == "free_flow_time" and ("cost" in places or dialect == GMNS):
                continue
            for spelling in (plain(name), *spellings.split()):
                for place, key in (*enumerate(keys), *enumerate(stems)):
                    if key == spelling and name not in places and place not in places.values():
                        places[name] = place
        if "link_id" not in named and "link_id" in places and not _are_distinct(records, places):
            del places["link_id"]
        if dialect != AEQUILIBRAE:  # Its modes are letters, and others' may be anything.
            places.pop("modes", None)
        return cls(records, places, named, dialect)

    def __contains__(self, name: str) -> bool:
        return name in self.places

    def __len__(self) -> int:
        return len(self.records)

    def take(self, rows: Ints) -> LinkTable:
        return replace(self, records=self.records.take(rows))

    def without(self, name: str) -> LinkTable:
        """For a column whose cells turn out to mean something else."""
        return replace(self, places={n: place for n, place in self.places.items() if n != name})

    def heading(self, name: str) -> str:
        return self.records.header[self.places[name]]

    def text(self, name: str) -> list[str]:
        return self.records.text(self.places[name])

    @property
    def fill(self) -> dict[str, float]:
        """By meaning. A fill may go by the table's own heading, or say `capacity_per_lane`."""
        meanings = dict.fromkeys(FURTHER["lane_capacity"].split(), "lane_capacity")
        meanings |= {
            plain(self.heading(name)): name for name in self.measures if name not in self.named
        }
        given = self.records.options.fill
        return {meanings.get(plain(name), name): value for name, value in given.items()} | dict(
            given
        )

    @cached_property
    def measures(self) -> dict[str, Measure]:
        places = {n: p for n, p in self.places.items() if n not in (*LINKS.ends, *TEXTS)}
        lenient = [name for name, place in places.items() if place not in self.named.values()]
        return self.records.measures(places, lenient)


def _are_distinct(records: Records, places: Mapping[str, int]) -> bool:
    """Whether a column such as `id` tells the links apart. In a multigraph it may be their key."""
    ids = records.text(places["link_id"])
    return len(set(ids) - {""}) == len(ids)


def has_gmns_ends(header: Iterable[str]) -> bool:
    """A table that has been a shapefile has ten letters of each heading: `from_node_`."""
    keys = set(map(plain, header))
    return "fromnodeid" in keys or keys >= {"fromnode", "tonodeid"}


def dialect_of(records: Records, has_zones: bool) -> str:
    """`has_zones` says whether a table of nodes gives their zones."""
    keys = set(map(plain, records.header))
    if has_gmns_ends(records.header) and (has_zones or keys & _OF_GMNS):
        return GMNS
    if keys >= {"anode", "bnode", "direction", "modes"}:
        return AEQUILIBRAE
    return OSM if keys & {"osmid", "highway"} and keys & {"oneway", "maxspeed", "junction"} else ""
