"""The modules of a design from a table of their own, or from the link columns."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

from manyflow.arrays import Floats
from manyflow.errors import InputError, notice
from manyflow.instances.formats.record_files import records_of
from manyflow.instances.formats.records import Measure, Records
from manyflow.instances.link_names import LinkNames
from manyflow.instances.modules import module_columns
from manyflow.instances.network import Network
from manyflow.instances.options import Options
from manyflow.instances.spellings import LINKS, Vocabulary, plain

_NUMBERED = re.compile(r"module_(capacity|cost)_\d+")
_COLUMNS = {"capacity": "size modulecapacity modulesize bandwidth", "cost": "price modulecost"}
_MODULES = Vocabulary((), "", _COLUMNS | {"link": "", "link_id": "edgeid arcid"})
_ENDS = Vocabulary(LINKS.ends, LINKS.end_spellings, {})


def with_modules(network: Network, table: object, options: Options) -> Network:
    """With the modules of a table or its file, or else those of the link columns."""
    columns = dict(network.columns)
    if table is not None:
        columns = {name: c for name, c in columns.items() if not _NUMBERED.fullmatch(name)}
        columns |= module_columns(_offers(network, table, options))
    elif "module_capacity_0" not in columns:
        if not columns.keys() >= {"module_capacity", "module_cost"}:
            raise InputError(
                f"{network.source.name} lists no modules; give their capacity and cost with "
                "--module-table, or in the link columns module_capacity and module_cost"
            )
        columns |= {f"{name}_0": columns[name] for name in ("module_capacity", "module_cost")}
    for name in ("module_capacity", "module_cost"):
        columns.pop(name, None)
    return replace(
        network, columns=columns, files=tuple(dict.fromkeys((*network.files, *options.files)))
    )


def _offers(network: Network, table: object, options: Options) -> list[list[tuple[float, float]]]:
    """Each link's modules. A row that names no link is for all. A link's way back is meant too."""
    layouts = [(_MODULES, tuple(_COLUMNS))]
    rows = records_of(table, "module_table", layouts, replace(options, columns={}))
    source, places = rows.source, rows.match(_MODULES, *_COLUMNS)
    places |= {end: own[0] for end, own in _ENDS.find(rows.header, {}).items()}
    if not len(rows):
        raise InputError(f"{source.name}: the table has no rows")
    measures = rows.measures({name: places[name] for name in _COLUMNS})
    size, price = _in_unit_of_links(measures["capacity"], rows), measures["cost"].values
    rows.note("modules", places)
    source.check(size, "capacity")
    source.check(price, "cost")
    source.require(size > 0, "a module's capacity must be positive")
    back = network.way_back().tolist()
    offers: list[list[tuple[float, float]]] = [[] for _ in back]
    for row, links in enumerate(_meant(network, rows, places)):
        for link in range(len(back)) if links is None else {*links, *(back[a] for a in links)}:
            offers[link].append((size[row], price[row]))
    return offers


def _meant(network: Network, rows: Records, places: Mapping[str, int]) -> list[list[int] | None]:
    """The column `link` has ids if the links have those, and positions if not."""
    names = LinkNames(network, rows)
    if "link_id" in places or ("link" in places and network.ids is not None):
        return names.by_id(places.get("link_id", places.get("link", 0)))
    if "link" in places:
        return names.by_position(places["link"])
    if "tail" in places:
        return names.by_ends(places["tail"], places["head"])
    if any(_ENDS.find([*rows.header, end], {}) for end in ("from", "to")):
        raise InputError(f"{rows.source.name}: a link needs both of its ends, as `from` and `to`")
    if "id" in map(plain, rows.header):
        notice(f"{rows.source.name}: 'id' is taken for the module's own; a link's is 'link_id'")
    return [None] * len(rows)


def _in_unit_of_links(size: Measure, rows: Records) -> Floats:
    """That of their capacities or, where those have none, of the demand."""
    notes = rows.options.notes
    unit = notes.capacity_unit or notes.units.get("demand")
    if size.unit is None or unit is None or size.unit[1:] == unit[1:]:
        return size.values
    if size.unit.dimension != unit.dimension:
        raise InputError(f"{rows.source.name}: {size.unit.name} does not go with {unit.name}")
    notes.remark(f"modules are converted from {size.unit.name} to {unit.name}")
    return size.values * (size.unit.size / unit.size)
