"""Which links are open to cars, and OpenStreetMap's tags as OSMnx leaves them."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.errors import InputError, notice, some_of
from manyflow.instances.formats.links.table import GMNS, LinkTable
from manyflow.instances.formats.links.uses import (
    CARS,
    admitted,
    barred_column,
    spelled_out,
    uses_of,
)
from manyflow.instances.formats.records import Records
from manyflow.instances.spellings import plain

_AGAINST_CARS = {
    **dict.fromkeys(("access", "vehicle", "motorvehicle", "motorcar"), "no private"),
    "highway": "footway cycleway path steps pedestrian bridleway corridor platform busway "
    "construction proposed",
}
_ONE_WAY = {"junction": ("roundabout", "circular"), "highway": ("motorway",)}
_MERGED = {"lanes", "maxspeed", "freespeed", "oneway", "junction", *_AGAINST_CARS}
_LIST = re.compile(r"\[\s*['\"]?([^,'\"\]]*+).*\]")


def with_single_values(records: Records) -> Records:
    """Where OSMnx has merged ways that differ, it lists their values. The first is taken."""
    columns = list(records.columns)
    for place, heading in enumerate(records.header):
        if plain(heading) not in _MERGED or columns[place].dtype.kind != "O":
            continue
        lists = {row: _LIST.fullmatch(cell) for row, cell in enumerate(records.text(place))}
        if firsts := {row: found[1] for row, found in lists.items() if found}:
            columns[place] = columns[place].copy()
            columns[place][list(firsts)] = list(firsts.values())
            records.options.notes.remark(f"where {heading} is a list, its first value is taken")
    return replace(records, columns=columns)


def report_tags_against_cars(records: Records) -> None:
    """These tags have exceptions that an extract drops, so they close no link."""
    is_tagged, tags = np.zeros(len(records), bool), []
    for place, heading in enumerate(records.header):
        if values := _AGAINST_CARS.get(plain(heading), "").split():
            cells = records.text(place)
            is_tagged |= np.array([cell in values for cell in cells])
            tags += [f"{heading}={value}" for value in sorted(set(values).intersection(cells))]
    if tags:
        notice(
            f"{records.source.name}: {is_tagged.sum():,} links are open although they are tagged "
            f"{some_of(tags, len(tags), most=4)}; take them out if cars cannot use them"
        )


def with_implied_one_ways(records: Records) -> Records:
    """In OpenStreetMap a way without a `oneway` tag leads both ways, unless its kind says not."""
    place = records.place_of("oneway", "isoneway")
    if place is None and records.place_of("directed", "twoway", "direction", "dir") is not None:
        return records
    cells = np.array([""] * len(records) if place is None else records.text(place), object)
    is_implied = np.zeros(len(records), bool)
    for tag, values in _ONE_WAY.items():
        if (own := records.place_of(tag)) is not None:
            is_implied |= np.array([cell in values for cell in records.text(own)])
    if place is not None and not (is_implied & (cells == "")).any():
        return records
    records.options.notes.remark(
        "a way without a oneway tag leads both ways, but for motorways and roundabouts"
    )
    heading = "oneway" if place is None else records.header[place]
    return records.with_column(heading, np.where(is_implied & (cells == ""), "yes", cells))


def open_to(table: LinkTable, column: str, groups: Mapping[str, str]) -> dict[Hashable, Bools]:
    """The rows that each class may use by `allowed_uses` or `modes`. By default, cars."""
    options, cells = table.records.options, table.text(column)
    cells = spelled_out(cells) if column == "modes" else cells
    uses = options.uses or uses_of(options.classes or {CARS: None}, cells, groups)
    options.uses.update(uses)
    return {name: admitted(cells, use, groups) for name, use in uses.items()}


def for_cars(table: LinkTable, groups: Mapping[str, str]) -> Bools:
    """The rows to keep, by the rules of GMNS."""
    kept, name = np.ones(len(table), bool), table.records.source.name
    if "allowed_uses" in table:
        kept = np.any([*open_to(table, "allowed_uses", groups).values()], axis=0)
        whom = "every class" if table.records.options.classes else "cars"
        if not kept.all():
            notice(f"{name}: left out {(~kept).sum():,} links whose allowed_uses exclude {whom}")
    if table.dialect == GMNS and "lanes" in table:
        places = {n: table.places[n] for n in ("lanes", "total_capacity") if n in table}
        found = table.records.measures(places, lenient=places)
        has_none = kept & (found["lanes"].values == 0)
        if "total_capacity" in found:
            has_none &= ~(found["total_capacity"].values > 0)
        if has_none.any():
            notice(f"{name}: left out {has_none.sum():,} links with no lanes for motor vehicles")
        kept &= ~has_none
    if not kept.any():
        raise InputError(f"{name}: no link is open to cars")
    return kept


def closed_to_cars(table: LinkTable, groups: Mapping[str, str]) -> Bools | None:
    """By AequilibraE's modes, each of which is a letter."""
    if "modes" not in table:
        return None
    closed = ~np.any([*open_to(table, "modes", groups).values()], axis=0)
    if closed.all():
        notice(f"{table.records.source.name}: no link has the mode 'c', so all are open to cars")
        return None
    if closed.any():
        table.records.options.notes.remark(
            f"{closed.sum():,} links are closed, since their modes lack cars"
        )
    return closed if closed.any() else None


def barred_by_class(table: LinkTable, groups: Mapping[str, str]) -> dict[str, Floats]:
    """For each class that may not use some link of the others, a link column that says where."""
    options, barred = table.records.options, dict[Hashable, Bools]()
    for column in filter(table.__contains__, ("allowed_uses", "modes") * bool(options.classes)):
        by_class = open_to(table, column, groups)
        is_open = np.any([*by_class.values()], axis=0)
        barred |= {name: own < is_open for name, own in by_class.items() if (own < is_open).any()}
        as_cars = [
            repr(n)
            for n, use in options.uses.items()
            if use == CARS and str(n).lower() not in (CARS, "car", "cars")
        ]
        if as_cars and any(table.text(column)):
            notice(
                f"{table.records.source.name}: {column} does not name the class "
                f"{', '.join(as_cars)}, which therefore goes where cars do; see its option use"
            )
    return {barred_column(name): own.astype(float) for name, own in barred.items()}
