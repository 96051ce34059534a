"""Turns from a table of the user's, from the movements of GMNS, and from a ban on U-turns."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import reduce

import numpy as np

from manyflow.arrays import Floats, Ints, first_true
from manyflow.errors import InputError, notice
from manyflow.instances.formats.links.uses import CARS, admitted, spelled_out, uses_of
from manyflow.instances.formats.record_files import records_of
from manyflow.instances.formats.records import Records
from manyflow.instances.link_names import LinkNames
from manyflow.instances.names import objects, positions
from manyflow.instances.network import Instance, Network
from manyflow.instances.options import Options
from manyflow.instances.spellings import Vocabulary, plain
from manyflow.instances.turns import Turns, possible_turns
from manyflow.instances.units import MINUTE, SECOND, Unit

NO_TURNS = "none"
_PENALTY = {"penalty": "turnpenalty cost turncost delay time"}
_BY_LINKS = Vocabulary(
    (), "", {"from_link": "inlink inbound", "to_link": "outlink outbound", **_PENALTY}
)
_BY_IDS = Vocabulary((), "", {"from_link_id": "inlinkid", "to_link_id": "outlinkid", **_PENALTY})
_BY_NODES = Vocabulary(
    (),
    "",
    {
        "from": "fromnode fromnodeid a anode",
        "via": "vianode vianodeid at atnode node nodeid through b bnode",
        "to": "tonode tonodeid c cnode",
        **_PENALTY,
    },
)
_MOVEMENTS = Vocabulary(
    (), "", dict.fromkeys(("ib_link_id", "ob_link_id", "node_id", "penalty", "allowed_uses"), "")
)
_LAYOUTS = (
    (_MOVEMENTS, ("ib_link_id", "ob_link_id")),
    (_BY_LINKS, ("from_link", "to_link", "penalty")),
    (_BY_IDS, ("from_link_id", "to_link_id", "penalty")),
    (_BY_NODES, ("from", "via", "to", "penalty")),
)
_BANS = {"inf", "infinity", "ban", "banned", "prohibited", "forbidden"}


def with_turns(instance: Instance, options: Options) -> Instance:
    """A ban on U-turns comes before the user's table, and that before the network's own turns."""
    network, given, tables = instance.network, options.turns, [instance.movements]
    if isinstance(given, str | os.PathLike) and str(given).lower() == NO_TURNS:
        given, tables = None, []
    elif not options.takes_turns or "fixed_cost" in network.columns:
        tables = []
    if isinstance(instance.movements, Records) and not tables:
        options.notes.unused_files.append("the table turn_restrictions")
    none = Turns.collect(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    by_class = dict.fromkeys(options.classes or [CARS], none)
    for table in (own for own in (*tables, given) if own is not None):
        by_class = {
            name: own.over(by_class[name]) for name, own in _read(table, instance, options).items()
        }
    if options.ban_u_turns:
        inbound, outbound = possible_turns(network.tail, network.head, ~network.closed)
        back = network.head[outbound] == network.tail[inbound]
        u_turns = Turns(inbound[back], outbound[back], np.full(back.sum(), np.inf))
        by_class = {name: u_turns.over(own) for name, own in by_class.items()}
    if not (listed := reduce(Turns.over, by_class.values())):
        return instance
    penalty = np.array(
        [own.penalty_of(listed.inbound, listed.outbound) for own in by_class.values()]
    )
    turns = replace(listed, penalty=penalty.min(axis=0))
    if (np.isfinite(penalty) & (penalty > turns.penalty)).any():
        notice(
            f"{network.source.name}: where classes have different turn penalties, the least counts"
        )
    bans = {
        name: Turns(turns.inbound[banned], turns.outbound[banned], own[banned])
        for name, own in zip(by_class, penalty, strict=True)
        if (banned := np.isinf(own) & np.isfinite(turns.penalty)).any()
    }
    return replace(instance, network=replace(network, turns=turns), class_bans=bans)


def _read(table: object, instance: Instance, options: Options) -> dict[Hashable, Turns]:
    """Those of each class, or of cars."""
    plain_options = replace(options, columns={})
    if isinstance(table, Records):
        records = replace(table, options=plain_options)
    else:
        records = records_of(table, "turns", _LAYOUTS, plain_options)
    fitting = [own for own in _LAYOUTS if own[0].find(records.header, {}).keys() >= set(own[1])]
    if not fitting:
        raise InputError(
            f"{records.source.name}: turns need the columns from_link, to_link and penalty, or "
            f"from, via, to and penalty; its columns are {', '.join(records.header[:20])}"
        )
    vocabulary, needed = fitting[0]
    records = records.without_nan() if vocabulary is _MOVEMENTS else records
    places, cells = records.match(vocabulary, *needed), [""] * len(records)
    if (place := records.place_of("alloweduses", *["modes"] * records.is_file)) is not None:
        places["allowed_uses"], cells = place, records.text(place)
        cells = spelled_out(cells) if records.header[place] == "modes" else cells
    records.note("turns", places)
    groups = instance.use_groups
    uses = uses_of(options.classes or {CARS: None}, cells, groups)
    uses |= {name: use for name, use in options.uses.items() if use != CARS}
    by_use = {
        use: _turns(
            records.take(np.flatnonzero(admitted(cells, use, groups))),
            vocabulary,
            places,
            instance.network,
        )
        for use in set(uses.values())
    }
    return {name: by_use[use] for name, use in uses.items()}


def _turns(
    records: Records, vocabulary: Vocabulary, places: Mapping[str, int], network: Network
) -> Turns:
    if not len(records):
        return Turns.collect(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    if vocabulary is _MOVEMENTS:
        return _of_movements(records, places, network)
    penalty = _penalties(records, places["penalty"], None)
    records.source.require(~np.isnan(penalty), "the penalty is missing; write inf to ban a turn")
    names = LinkNames(network, records)
    if vocabulary is _BY_NODES:
        records.ends(places, "from", "via", "to")
        legs = (
            names.by_ends(places["from"], places["via"]),
            names.by_ends(places["via"], places["to"]),
        )
    elif vocabulary is _BY_IDS:
        legs = names.by_id(places["from_link_id"]), names.by_id(places["to_link_id"])
    else:
        legs = names.by_position(places["from_link"]), names.by_position(places["to_link"])
    row, inbound, outbound = _joined(*legs, network)
    if (lost := first_true(np.bincount(row, minlength=len(records)) == 0)) is not None:
        before, after = (
            network.describe(own[0]) if (own := leg[lost]) else "no link" for leg in legs
        )
        advice = "; links are positions from 0, and not ids" * (vocabulary is _BY_LINKS)
        raise InputError(
            f"{records.source.locate(lost)}: {before} does not lead to {after}{advice}"
        )
    if vocabulary is _BY_LINKS and network.ids is not None:
        notice(
            f"{records.source.name}: from_link and to_link are positions from 0; for ids, "
            "head them from_link_id and to_link_id"
        )
    turns = Turns.collect(inbound, outbound, penalty[row])
    agrees = turns.penalty_of(inbound, outbound) == penalty[row]
    records.source.take(row).require(agrees, "this turn is listed before, with another penalty")
    return turns


def _joined(
    before: list[list[int] | None], after: list[list[int] | None], network: Network
) -> Ints:
    """The row and the two links of each turn, from a row's links `before` to those `after`."""
    found = [
        (row, a, b)
        for row, (first, second) in enumerate(zip(before, after, strict=True))
        for a in first or ()
        for b in second or ()
        if network.head[a] == network.tail[b]
    ]
    return np.array(found, int).reshape(-1, 3).T


def _penalties(records: Records, place: int, usual: Unit | None) -> Floats:
    """In the unit of the links' times. Without a unit, they are in that already."""
    cells = records.text(place)
    columns = [objects(["" if plain(cell) in _BANS else cell for cell in cells])]
    values, unit = replace(records, header=[records.header[place]], columns=columns).measures(
        {"penalty": 0}
    )["penalty"]
    is_banned = np.array([plain(cell) in _BANS and cell[0] != "-" for cell in cells])
    is_given = np.array(list(map(bool, cells))) & ~is_banned
    records.source.check(np.where(is_given, values, 0), "the penalty")
    if (unit := unit or usual) is not None:
        values = values * (
            unit.size / records.options.notes.units.get("free_flow_time", MINUTE).size
        )
    return np.where(is_banned, np.inf, values)


def _of_movements(records: Records, places: Mapping[str, int], network: Network) -> Turns:
    """At a node that has movements, they are the only turns."""
    penalty, names = np.zeros(len(records)), LinkNames(network, records)
    before, after = (names.by_id(places[leg], False) for leg in ("ib_link_id", "ob_link_id"))
    found = row, inbound, _ = _joined(before, after, network)
    if "penalty" in places:
        penalty = np.nan_to_num(_penalties(records, places["penalty"], SECOND), posinf=np.inf)
    if "node_id" in places:  # It tells apart the two ends at which two-way links may meet.
        is_there = (
            positions(network.names, records.names(places["node_id"]), "")[row]
            == network.head[inbound]
        )
        found = found[:, is_there | ~np.isin(row, row[is_there])]
    if unused := len(records) - len(np.unique(row)):
        records.options.notes.remark(f"{unused:,} movements join no two links for cars")
    row, inbound, outbound = found[:, np.argsort(penalty[found[0]], kind="stable")]
    has_movements = np.isin(np.arange(network.node_count), network.head[inbound])
    possible = possible_turns(network.tail, network.head, has_movements)
    records.options.notes.remark("at a node with movements, other turns are banned")
    unlisted = Turns(*possible, np.full(len(possible[0]), np.inf))
    return Turns.collect(inbound, outbound, penalty[row]).over(unlisted)
