"""The modules of a design from a table of their own, or from the link columns."""

from __future__ import annotations

import re
from dataclasses import replace

from manyflow.arrays import Floats
from manyflow.errors import InputError
from manyflow.instances.formats.record_files import records_of
from manyflow.instances.modules import module_columns
from manyflow.instances.network import Network, Source
from manyflow.instances.options import Options
from manyflow.instances.spellings import Vocabulary

_NUMBERED = re.compile(r"module_(capacity|cost)_\d+")
_MODULES = Vocabulary(
    (),
    "",
    {"capacity": "size modulecapacity modulesize", "cost": "price modulecost", "link": "linkid id"},
)


def with_modules(network: Network, table: object, options: Options) -> Network:
    """With the modules of a table or its file, or else those of the link columns."""
    columns = dict(network.columns)
    if table is not None:
        columns = {name: c for name, c in columns.items() if not _NUMBERED.fullmatch(name)}
        columns |= module_columns(_offers(network, *_records(table, options)))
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


def _records(table: object, options: Options) -> tuple[Source, Floats, Floats, list[object]]:
    """The capacities, the costs, and the link of each, which is None for all links."""
    layouts = [(_MODULES, ("capacity", "cost"))]
    rows = records_of(table, "module_table", layouts, replace(options, columns={}))
    source, places = rows.source, rows.match(_MODULES, "capacity", "cost")
    size, price = (
        own.values for own in rows.measures({n: places[n] for n in ("capacity", "cost")}).values()
    )
    links = [cell or None for cell in rows.text(places["link"])] if "link" in places else None
    rows.note("modules", places)
    if not len(size):
        raise InputError(f"{source.name}: the table has no rows")
    source.check(size, "capacity")
    source.check(price, "cost")
    source.require(size > 0, "a module's capacity must be positive")
    return source, size, price, list(links or [None] * len(size))


def _offers(
    network: Network, source: Source, size: Floats, price: Floats, links: list[object]
) -> list[list[tuple[float, float]]]:
    """A link is named by its id or, without ids, its position. Its way back is meant too."""
    names = range(network.link_count) if network.ids is None else network.ids.tolist()
    back, meant = network.way_back().tolist(), dict[str, set[int]]()
    for link, name in enumerate(names):
        meant.setdefault(_key(name), set()).update((link, back[link]))
    offers: list[list[tuple[float, float]]] = [[] for _ in names]
    for row, name in enumerate(links):
        if name is not None and _key(name) not in meant:
            way = "position" if network.ids is None else "id"
            raise InputError(f"{source.locate(row)}: no link has the {way} {name!r}")
        for link in range(len(offers)) if name is None else meant[_key(name)]:
            offers[link].append((size[row], price[row]))
    return offers


def _key(name: object) -> str:
    return str(int(name) if isinstance(name, float) and name.is_integer() else name)
