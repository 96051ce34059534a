"""Fixed-charge design instances, in the Canad format and in the Mulgen format."""

from collections.abc import Sequence

import numpy as np

from manyflow.arrays import Floats, Ints, first_true
from manyflow.instances.assembly import check_design_size, design_instance
from manyflow.instances.formats.pairs import trips_in
from manyflow.instances.formats.text import Row, TextFile
from manyflow.instances.limits import check_limit
from manyflow.instances.network import Instance, Network, Source, Trips, numbered_network


def _starts_with(file: TextFile, link_fields: int) -> bool:
    return [len(row.fields) for row in file.head.rows()[:2]] == [3, link_fields]


def is_canad(file: TextFile) -> bool:
    return _starts_with(file, 7) or "MULTIGEN" in file.head.text[:200].upper()


def is_mulgen(file: TextFile) -> bool:
    return _starts_with(file, 5)


def _counts(file: TextFile, rows: list[Row], begins: Sequence[int]) -> tuple[int, int, int]:
    """The rows below them must begin with so many fields, or the file is of another format."""
    for row, count in zip(rows[1:-1], begins, strict=False):
        if len(row.fields) != count:
            raise file.error(row.line, f"expected {count} fields but found {len(row.fields)}")
    if len(rows) < 2:
        raise file.error(len(file.lines), "the file ends before its links; it may be truncated")
    counts = file.table(rows[:1], ["nodes", "links", "commodities"])
    nodes, links, commodities = (int(column[0]) for column in counts.values())
    for count, kind in ((nodes, "nodes"), (links, "links"), (commodities, "commodities")):
        check_limit(count, kind, f"{file.path}, line {rows[0].line}")
    if not (0 < links < len(rows) and 0 < commodities < len(rows)):
        raise file.error(
            rows[-1].line,
            f"{links} links and {commodities} commodities are declared; the file may be truncated",
        )
    return nodes, links, commodities


def _network(file: TextFile, rows: list[Row], names: list[str], nodes: int) -> Network:
    table = file.table(rows, names)
    columns = {name: column for name, column in table.items() if not name.startswith("unused")}
    file.check_nodes(rows, columns, nodes)
    return numbered_network(columns, file.source(rows))


def read_canad(file: TextFile) -> Instance:
    rows = file.rows()
    nodes, links, commodities = _counts(file, rows, [7])
    names = ["tail", "head", "cost", "capacity", "fixed_cost", "unused", "unused_too"]
    network = _network(file, rows[1 : 1 + links], names, nodes)
    trips = trips_in(file, rows[1 + links :])
    if len(trips.amount) != commodities:
        found = f"the file has {len(trips.amount)} commodities but declares {commodities}"
        hint = "; it may be truncated" if len(trips.amount) < commodities else ""
        raise file.error(rows[-1].line, found + hint)
    return design_instance(network, trips, network.columns["cost"])


def read_mulgen(file: TextFile) -> Instance:
    rows = file.rows()
    nodes, links, commodities = _counts(file, rows, [5, 3] * (rows[1].fields[-1] != "0"))
    link_rows, use_rows, link_of, position = list[Row](), list[Row](), list[int](), 1
    for link in range(links):
        if position >= len(rows):
            cause = f"the file has {link} of {links} links; it may be truncated"
            raise file.error(rows[-1].line, cause)
        link_rows.append(rows[position])
        last = Row(rows[position].line, rows[position].fields[-1:])
        count = file.count(last, "the number of commodities", "commodities")
        uses = rows[position + 1 : position + 1 + count]
        use_rows += uses
        link_of += [link] * len(uses)
        position += 1 + count
    network = _network(file, link_rows, ["tail", "head", "fixed_cost", "capacity", "unused"], nodes)
    uses_table = file.table(use_rows, ["commodity", "cost", "bound"])
    check_design_size(commodities, network)
    cost, bound = np.zeros((2, commodities, links))
    place = (_commodity(uses_table, commodities, file.source(use_rows)), np.array(link_of, int))
    cost[place], bound[place] = uses_table["cost"], uses_table["bound"]

    supply_rows = rows[position:]
    supplies = file.table(supply_rows, ["commodity", "node", "supply"], ("supply",))
    source = file.source(supply_rows)
    owner, amount = _commodity(supplies, commodities, source), supplies["supply"]
    source.check(np.abs(amount), "supply")
    ends = [np.flatnonzero(sign * amount > 0) for sign in (1, -1)]
    first, second = (end[np.argsort(owner[end], kind="stable")] for end in ends)
    sound = np.bincount(owner, amount, commodities) == 0
    for listed in ends:
        sound &= np.bincount(owner[listed], minlength=commodities) == 1
    if (k := first_true(~sound)) is not None:
        raise file.error(
            rows[-1].line,
            f"commodity {k + 1} needs one origin and one destination with opposite supplies; "
            "the file may be truncated",
        )
    named = supplies["node"].astype(np.int64)
    trips = Trips(named[first], named[second], amount[first], source.take(first))
    # The format cannot leave a bound out, so it writes what the demand and capacity imply.
    is_implied = bound == np.minimum(trips.amount[:, None], network.columns["capacity"])
    is_listed = np.zeros(bound.shape, bool)
    is_listed[place] = True
    return design_instance(network, trips, cost, np.where(is_implied & is_listed, np.inf, bound))


def _commodity(table: dict[str, Floats], count: int, source: Source) -> Ints:
    known = np.isin(table["commodity"], np.arange(1, count + 1))
    source.require(known, f"unknown commodity: it must be from 1 to {count}")
    return table["commodity"].astype(int) - 1
