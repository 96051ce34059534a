"""Turns from a table of the user's, from the movements of GMNS, and from a ban on U-turns."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats, Ints, first_true
from manyflow.errors import InputError
from manyflow.instances.formats.links.streets import admit_cars
from manyflow.instances.formats.record_files import records_of
from manyflow.instances.formats.records import Records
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
    (_BY_NODES, ("from", "via", "to", "penalty")),
)
_BANS = {"inf", "infinity", "ban", "banned", "prohibited", "forbidden"}


def with_turns(instance: Instance, options: Options) -> Instance:
    """A ban on U-turns comes before the user's table, and that before the movements."""
    network, turns, given = instance.network, None, options.turns
    if isinstance(given, str | os.PathLike) and str(given).lower() == NO_TURNS:
        given = None
    elif (
        instance.movements is not None
        and options.takes_turns
        and "fixed_cost" not in network.columns
    ):
        turns = _read(instance.movements, instance, options)
    if given is not None:
        turns = _read(given, instance, options).over(turns)
    if options.ban_u_turns:
        inbound, outbound = possible_turns(network.tail, network.head, ~network.closed)
        back = network.head[outbound] == network.tail[inbound]
        turns = Turns(inbound[back], outbound[back], np.full(back.sum(), np.inf)).over(turns)
    if not turns:
        return instance
    return replace(instance, network=replace(network, turns=turns))


def _read(table: object, instance: Instance, options: Options) -> Turns:
    records, network = (
        records_of(table, "turns", _LAYOUTS, replace(options, columns={})),
        instance.network,
    )
    fitting = [own for own in _LAYOUTS if own[0].find(records.header, {}).keys() >= set(own[1])]
    if not fitting:
        raise InputError(
            f"{records.source.name}: turns need the columns from_link, to_link and penalty, or "
            f"from, via, to and penalty; its columns are {', '.join(records.header[:20])}"
        )
    vocabulary, needed = fitting[0]
    places = records.match(vocabulary, *needed)
    records.note("turns", places)
    if not len(records):
        return Turns.collect(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    if vocabulary is _MOVEMENTS:
        return _of_movements(records, places, network, instance.use_groups)
    penalty = _penalties(records, places["penalty"], None)
    records.source.require(~np.isnan(penalty), "the penalty is missing; write inf to ban a turn")
    find = _of_links if vocabulary is _BY_LINKS else _of_nodes
    row, inbound, outbound = find(records, places, network)
    turns = Turns.collect(inbound, outbound, penalty[row])
    agrees = turns.penalty_of(inbound, outbound) == penalty[row]
    records.source.take(row).require(agrees, "this turn is listed before, with another penalty")
    return turns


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


def _of_links(records: Records, places: Mapping[str, int], network: Network) -> tuple[Ints, ...]:
    """Each turn's row and its two links."""
    links, count = [], network.link_count
    for name, measure in records.measures({n: places[n] for n in ("from_link", "to_link")}).items():
        is_link = np.isin(measure.values, range(count))
        records.source.require(is_link, f"{name} must be a position from 0 to {count - 1}")
        links.append(measure.values.astype(int))
    inbound, outbound = links
    if (row := first_true(network.head[inbound] != network.tail[outbound])) is not None:
        raise InputError(
            f"{records.source.locate(row)}: {network.describe(inbound[row])} does not lead to "
            f"{network.describe(outbound[row])}; links are positions from 0, and not ids"
        )
    return np.arange(len(records)), inbound, outbound


def _of_nodes(records: Records, places: Mapping[str, int], network: Network) -> tuple[Ints, ...]:
    """Parallel links are all meant."""
    names = records.ends(places, "from", "via", "to")
    nodes = positions(network.names, names, records.source.name).reshape(-1, 3).tolist()
    between, found = defaultdict(list), []
    for link, ends in enumerate(zip(network.tail.tolist(), network.head.tolist(), strict=True)):
        between[ends].append(link)
    for row, (start, via, end) in enumerate(nodes):
        for leg, ends in enumerate([(start, via), (via, end)]):
            if ends not in between:
                tail, head = names[3 * row + leg : 3 * row + leg + 2]
                raise InputError(f"{records.source.locate(row)}: there is no link {tail} -> {head}")
        found += [(row, a, b) for a in between[start, via] for b in between[via, end]]
    return tuple(np.array(found).T)


def _of_movements(
    records: Records, places: Mapping[str, int], network: Network, groups: Mapping[str, str]
) -> Turns:
    """At a node that has movements for cars, they are the only turns."""
    source = records.source
    if network.ids is None:
        raise InputError(
            f"{source.name}: movements name links by id, and the links have no link_id"
        )
    with_id = defaultdict(list)
    for link, name in enumerate(network.ids.tolist()):
        with_id[str(name)].append(link)
    kept, penalty = np.ones(len(records), bool), np.zeros(len(records))
    if "allowed_uses" in places:
        kept = admit_cars(records.text(places["allowed_uses"]), groups)
    if "penalty" in places:
        penalty = np.nan_to_num(_penalties(records, places["penalty"], SECOND), posinf=np.inf)
    links = records.ends(places, "ib_link_id", "ob_link_id").reshape(-1, 2).tolist()
    nodes = records.text(places["node_id"]) if "node_id" in places else [""] * len(records)
    found = []
    for row in np.flatnonzero(kept).tolist():
        before, after = (with_id.get(str(name), ()) for name in links[row])
        joined = [(a, b) for a in before for b in after if network.head[a] == network.tail[b]]
        there = [(a, b) for a, b in joined if str(network.names[network.head[a]]) == nodes[row]]
        found += [(row, a, b) for a, b in there or joined]
    if unused := len(records) - len({row for row, *_ in found}):
        records.options.notes.remark(f"{unused:,} movements join no two links for cars")
    row, inbound, outbound = (
        np.array(sorted(found, key=lambda t: penalty[t[0]]), int).reshape(-1, 3).T
    )
    has_movements = np.isin(np.arange(network.node_count), network.head[inbound])
    possible = possible_turns(network.tail, network.head, has_movements)
    records.options.notes.remark("at a node with movements, other turns are banned")
    unlisted = Turns(*possible, np.full(len(possible[0]), np.inf))
    return Turns.collect(inbound, outbound, penalty[row]).over(unlisted)
