"""From rows that may lead both ways, with values for each, to a row for each directed link."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from manyflow.arrays import Bools, Ints, first_true
from manyflow.errors import InputError, notice
from manyflow.instances.formats.links.table import GMNS, LinkTable
from manyflow.instances.formats.records import Records
from manyflow.instances.formats.text import is_number
from manyflow.instances.spellings import LINKS, plain

BOTH, FORWARD, BACKWARD, UNKNOWN = 0, 1, -1, 2

_SIDED = (
    re.compile(r"(?P<side>(?i:ab|ba))[\s_.]+(?P<stem>.+)"),
    re.compile(r"(?P<side>AB|BA)(?P<stem>[A-Z][a-z].*)"),
    re.compile(
        r"(?P<stem>.+?)([\s_.]+|(?<=[a-z])(?=[AB]))(?P<side>(?i:ab|ba))(?P<unit> ?[(\[].*)?"
    ),
)


def _words(both: str, forward: str, backward: str = "") -> dict[str, int]:
    ways = {BOTH: both, FORWARD: forward, BACKWARD: backward}
    return {word: way for way, words in ways.items() for word in words.split(",")}


_YES, _NO = "1,true,yes,t,y", "0,false,no,f,n"
_TWO_WAY, _ONE_WAY = "b,both,twoway,bothways,bidirectional", "oneway,ab,ft,forward"
_REVERSED = "-1,ba,tf,backward,reverse"
_WORDS: Mapping[str, Mapping[str, int]] = {
    "directed": _words(_NO, _YES) | {"": FORWARD},
    "two_way": _words(_YES, _NO) | {"": FORWARD},
    "direction": _words(f"0,{_TWO_WAY}", f"1,{_ONE_WAY}", _REVERSED) | {"": FORWARD},
    "one_way": _words(f"{_NO},{_TWO_WAY},reversible,alternating", f"{_YES},{_ONE_WAY}", _REVERSED)
    | {"": BOTH},
}


def with_sides_joined(records: Records) -> tuple[Records, dict[int, tuple[int, int]]]:
    """`capacity_ab` and `capacity_ba` get a column `capacity`, which so far is the first.

    Returns the places of the two sides of each such column.
    """
    sides: dict[str, dict[str, int]] = {}
    titles = {}
    for place, heading in enumerate(records.header):
        if found := next(filter(None, (form.fullmatch(heading[:200]) for form in _SIDED)), None):
            title = found["stem"] + (found.groupdict().get("unit") or "")
            sides.setdefault(plain(title), {})[found["side"].lower()] = place
            titles[plain(title)] = title
    header, columns, joined = list(records.header), list(records.columns), {}
    chosen, keys = (
        dict(records.options.columns),
        {plain(h): at for at, h in reversed([*enumerate(header)])},
    )
    for key, places in sides.items():
        if "ab" not in places:
            continue
        if key not in keys:
            header.append(titles[key])
            columns.append(columns[places["ab"]])
        place = keys.get(key, len(header) - 1)
        joined[place] = places["ab"], places.get("ba", places["ab"])
        forward = plain(header[places["ab"]])
        chosen |= {name: header[place] for name, text in chosen.items() if plain(text) == forward}
    options = replace(records.options, columns=chosen)
    return replace(records, header=header, columns=columns, options=options), joined


def directed(
    table: LinkTable, sides: Mapping[int, tuple[int, int]]
) -> tuple[LinkTable, Bools, Bools]:
    """The ways back come after all of the table's own rows.

    Also returns which links run against their row, and which are part of a two-way street.
    """
    table, ways = _ways(table, sides)
    is_two_way, asked = ways == BOTH, table.records.options.two_way
    doubled = is_two_way if asked is None else np.full(len(ways), asked)
    if asked is None and is_two_way.any() and _lists_both_ways(table, is_two_way):
        name = table.records.source.name
        if "one_way" in table and not {"directed", "two_way", "direction"} & set(table.places):
            table.records.options.notes.remark("two-way streets are listed once in each direction")
            doubled = np.zeros(len(ways), bool)
        else:
            notice(f"{name}: most two-way links are listed in both directions too; see --one-way")
    rows = np.r_[: len(ways), np.flatnonzero(doubled)]
    is_reversed = np.r_[ways == BACKWARD, ways[doubled] != BACKWARD]
    if not (is_reversed.any() or doubled.any() or sides):
        return table, is_reversed, is_two_way
    records = table.records.take(rows)
    columns = list(records.columns)
    for place, (forward, backward) in sides.items():
        own = _either(is_reversed, records.columns[backward], records.columns[forward])
        is_empty = np.where(is_reversed, records.is_empty(backward), records.is_empty(forward))
        is_for_both = table.records.columns[place] is not table.records.columns[forward]
        columns[place] = _either(is_empty & is_for_both, records.columns[place], own)
    tail, head = (records.columns[table.places[end]] for end in LINKS.ends)
    columns[table.places["tail"]] = _either(is_reversed, head, tail)
    columns[table.places["head"]] = _either(is_reversed, tail, head)
    return replace(table, records=replace(records, columns=columns)), is_reversed, is_two_way[rows]


def _either(which: Bools, these: np.ndarray, others: np.ndarray) -> np.ndarray:
    if these.dtype != others.dtype:
        these, others = these.astype(object), others.astype(object)
        for cells in (these, others):
            cells[cells != cells] = None
    return np.where(which, these, others)


def _ways(table: LinkTable, sides: Mapping[int, tuple[int, int]]) -> tuple[LinkTable, Ints]:
    """Without any column that turns out to hold no directions."""
    records, said = table.records, []
    for name in filter(table.__contains__, _WORDS):
        cells = table.text(name)
        meaning = {cell: _way(name, cell) for cell in set(cells)}
        ways = np.array([meaning[cell] for cell in cells], int)
        must_be_known = name != "direction" or name in records.options.columns
        if must_be_known and (row := first_true(ways == UNKNOWN)) is not None:
            raise InputError(
                f"{records.source.locate(row)}: {table.heading(name)} {cells[row][:40]!r} is "
                "neither yes nor no, nor a direction"
            )
        if (ways == UNKNOWN).any():  # Such as the points of the compass.
            table = table.without(name)
            continue
        if name == "one_way" and {"ft", "tf"} & set(map(plain, meaning)):
            is_closed = np.array([plain(cell) == "n" for cell in cells])
            records.source.require(~is_closed, "beside FT and TF, N closes a link; leave it out")
        said.append(ways)
    backs = [back for forward, back in sides.values() if back != forward]
    if not said and backs:
        records.options.notes.remark("a link leads back if it has values for that direction")
        has_value = [[cell not in ("", "0", "0.0") for cell in records.text(b)] for b in backs]
        said.append(np.where(np.any(has_value, axis=0), BOTH, FORWARD))
    if not said and table.dialect == GMNS:
        _doubt_dir_flag(records)
    ways = np.array([np.full(len(table), FORWARD), *said])
    return table, np.where((ways == BACKWARD).any(axis=0), BACKWARD, ways.min(axis=0))


def _way(name: str, cell: str) -> int:
    word = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").casefold()
    word = re.sub(r"[.,]0+(e\+?0+)?$|(?<=\d)e\+?0+$|^\+|(?<=[a-z])[\s_-]+", "", word)
    if word in ("-", "na", "n/a", "nan", "null", "none"):
        word = ""
    if name in ("directed", "two_way") and word not in _WORDS[name] and is_number(cell):
        return FORWARD
    return _WORDS[name].get(word, UNKNOWN)


def _lists_both_ways(table: LinkTable, is_two_way: Bools) -> bool:
    tails, heads = (np.array(table.text(end), object)[is_two_way] for end in LINKS.ends)
    rows = {(tail, head) for tail, head in zip(tails, heads, strict=True) if tail != head}
    return 2 * sum((head, tail) in rows for tail, head in rows) > len(rows)


def _doubt_dir_flag(records: Records) -> None:
    for place, heading in enumerate(records.header):
        if plain(heading) == "dirflag" and "0" in records.text(place):
            notice(
                f"{records.source.name}: in GMNS, dir_flag only describes geometry; if 0 means "
                "two-way here, say so with --column direction=dir_flag"
            )
