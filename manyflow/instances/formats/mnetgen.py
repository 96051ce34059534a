"""Mnetgen: four files that share a name, with costs, bounds and supplies for each commodity."""

import numpy as np

from manyflow.arrays import Bools, Floats, first_true
from manyflow.errors import InputError
from manyflow.instances.assembly import check_design_size
from manyflow.instances.formats.text import Row, TextFile, is_first
from manyflow.instances.network import CommodityRecords, Instance, Source, numbered_network

SUFFIXES = (".nod", ".arc", ".mut", ".sup")
_COUNTS = ("commodities", "nodes", "links", "shared capacities")


def is_network(file: TextFile) -> bool:
    """The files hold bare numbers, so here the name decides."""
    return file.path.suffix.lower() in SUFFIXES


def _sibling(file: TextFile, suffix: str) -> TextFile:
    suffix = suffix.upper() if file.path.suffix.isupper() else suffix
    return TextFile(file.path.with_suffix(suffix), file.options)


def _table(file: TextFile, names: list[str], *signed: str) -> tuple[dict[str, Floats], Source]:
    rows = file.rows()
    columns, source = file.table(rows, names, unchecked=signed), file.source(rows)
    for name in signed:
        source.check(np.abs(columns[name]), name)
    return columns, source


def read_network(file: TextFile) -> Instance:
    sizes, arcs, shared, supplies = (_sibling(file, suffix) for suffix in SUFFIXES)
    fields = [Row(row.line, [field]) for row in sizes.rows() for field in row.fields]
    if len(fields) != len(_COUNTS):
        raise sizes.error(1, f"expected the numbers of {', '.join(_COUNTS)}")
    kinds = ("commodities", "nodes", "links", "links")
    commodities, nodes, links, capacities = (
        sizes.count(row, "a count", kind) for row, kind in zip(fields, kinds, strict=True)
    )

    names = ["link", "tail", "head", "commodity", "cost", "bound", "shared"]
    rows, source = _table(arcs, names, "cost", "bound")
    highest = {"link": links, "tail": nodes, "head": nodes, "commodity": commodities}
    for name, most in highest.items():
        _check_range(rows[name], name, 1, most, source)
    _check_range(rows["shared"], "shared capacity", 0, capacities, source)
    source.require(_is_limit(rows["bound"]), "the bound is negative, and not -1")
    listed, first, link = np.unique(rows["link"], return_index=True, return_inverse=True)
    if len(listed) != links or not links:
        last = arcs.rows()[-1].line if len(link) else 1
        cause = f"the file has {len(listed)} of {links:.0f} links; it may be truncated"
        raise arcs.error(last, cause)
    for name in ("tail", "head", "shared"):
        same = rows[name] == rows[name][first][link]
        source.require(same, f"{name} differs from the link's first row")
    is_new = is_first(link * commodities + rows["commodity"])
    source.require(is_new, "the link and commodity are repeated")
    at_first = source.take(first)
    shared_id = rows["shared"][first].astype(int)
    is_own = is_first(shared_id) | (shared_id == 0)
    at_first.require(is_own, "another link has this shared capacity")

    limits, where = _table(shared, ["shared", "capacity"], "capacity")
    _check_range(limits["shared"], "shared capacity", 1, capacities, where)
    where.require(_is_limit(limits["capacity"]), "the capacity is negative")
    is_listed = np.isin(shared_id, np.r_[0, limits["shared"]])
    at_first.require(is_listed, f"{shared.path} lacks this capacity")
    capacity_of = dict(zip(limits["shared"], _unlimited(limits["capacity"]), strict=True))
    capacity = np.array([capacity_of.get(number, np.inf) for number in shared_id.tolist()])
    ends = {name: rows[name][first] for name in ("tail", "head")}
    network = numbered_network(ends | {"capacity": capacity}, at_first)

    given, where = _table(supplies, ["node", "commodity", "supply"], "supply")
    _check_range(given["commodity"], "commodity", 1, commodities, where)
    real = given["supply"] != 0
    where.require(np.isin(given["node"], network.names) | ~real, "unknown node: it is on no link")
    owner = given["commodity"].astype(int) - 1
    count = np.bincount(owner, minlength=commodities)
    net = np.bincount(owner, given["supply"], commodities)
    gross = np.bincount(owner, np.abs(given["supply"]), commodities)
    if (k := first_true((count == 0) | (np.abs(net) > 1e-9 * gross))) is not None:
        raise InputError(
            f"{supplies.path}: the supplies of commodity {k + 1} are missing or add up to "
            f"{net[k]:g}, not 0; the file may be truncated"
        )
    check_design_size(commodities, network)
    supply = np.zeros((commodities, network.node_count))
    node = np.searchsorted(network.names, given["node"][real])
    np.add.at(supply, (owner[real], node), given["supply"][real])
    commodity = rows["commodity"].astype(int) - 1
    table = CommodityRecords(commodity, link, rows["cost"], _unlimited(rows["bound"]), supply)
    return Instance(network, None, "linear", commodities=table)


def _is_limit(values: Floats) -> Bools:
    return (values >= 0) | (values == -1)


def _unlimited(values: Floats) -> Floats:
    return np.where(values == -1, np.inf, values)


def _check_range(values: Floats, name: str, least: float, most: float, source: Source) -> None:
    inside = (values >= least) & (values <= most) & (values == np.floor(values))
    source.require(inside, f"unknown {name}: it must be from {least} to {most:.0f}")
