"""Which links are open to cars, and OpenStreetMap's tags as OSMnx leaves them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from manyflow.arrays import Bools
from manyflow.errors import InputError, notice, some_of
from manyflow.instances.formats.links.table import GMNS, LinkTable
from manyflow.instances.formats.records import Records
from manyflow.instances.spellings import plain

_AGAINST_CARS = {
    **dict.fromkeys(("access", "vehicle", "motorvehicle", "motorcar"), "no private"),
    "highway": "footway cycleway path steps pedestrian bridleway corridor platform busway "
    "construction proposed",
}
_MERGED = {"lanes", "maxspeed", "freespeed", "oneway", *_AGAINST_CARS}
_LIST = re.compile(r"\[\s*['\"]?([^,'\"\]]*).*\]")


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
            cells = np.array(records.text(place))
            is_tagged |= (is_against := np.isin(cells, values))
            tags += [f"{heading}={value}" for value in np.unique(cells[is_against])]
    if tags:
        notice(
            f"{records.source.name}: {is_tagged.sum():,} links are open although they are tagged "
            f"{some_of(tags, len(tags), most=4)}; take them out if cars cannot use them"
        )


_CARS = re.compile(r"\b(all|auto|a|car|sov|hov\d?|p|passenger|drive)\b", re.I)


def admit_cars(uses: Sequence[str], groups: Mapping[str, str]) -> Bools:
    """For cells of `allowed_uses`. `groups` has the uses of each group, which may be groups."""

    def admits(cell: str, within: tuple[str, ...]) -> bool:
        for use in map(str.strip, re.split("[,;|]", cell.casefold())):
            if use not in groups or use in within:
                if _CARS.search(use):
                    return True
            elif len(within) < 20 and admits(groups[use], (*within, use)):
                return True
        return False

    verdicts = {cell: not cell or admits(cell, ()) for cell in set(uses)}
    return np.array([verdicts[cell] for cell in uses], bool)


def for_cars(table: LinkTable, groups: Mapping[str, str]) -> Bools:
    """The rows to keep, by the rules of GMNS."""
    kept, name = np.ones(len(table), bool), table.records.source.name
    if "allowed_uses" in table:
        kept = admit_cars(table.text("allowed_uses"), groups)
        if not kept.all():
            notice(f"{name}: left out {(~kept).sum():,} links whose allowed_uses exclude cars")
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


def closed_to_cars(table: LinkTable, mode: str) -> Bools | None:
    """By AequilibraE's modes, each of which is a letter."""
    if "modes" not in table:
        return None
    closed = np.array([bool(modes) and mode not in modes for modes in table.text("modes")])
    if closed.all():
        notice(
            f"{table.records.source.name}: no link has the mode {mode!r}, so all are open to cars"
        )
        return None
    if closed.any():
        table.records.options.notes.remark(
            f"{closed.sum():,} links are closed, since their modes lack cars"
        )
    return closed if closed.any() else None
