"""Links, demand and nodes from sheets, whether those were CSV files or parts of a workbook."""

from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.errors import InputError, notice
from manyflow.instances.assembly import both_ways, implied_cost, named_network, with_coordinates
from manyflow.instances.formats.numerals import is_number
from manyflow.instances.formats.sheets import TOP, TOTAL, Sheet, Table
from manyflow.instances.formats.text import TextFile
from manyflow.instances.names import report_lookalikes
from manyflow.instances.network import Instance, Network, Trips
from manyflow.instances.spellings import DEMAND, LINKS, NODES

NOT_NUMBERS = ("link_id", "directed", "two_way")
_PARAMETERS = [name for name in LINKS.spellings if name not in NOT_NUMBERS]
_ONLY_OF_LINKS = {"capacity", "free_flow_time", "fixed_cost", "a0", "a1"}


def has_links(sheet: Sheet) -> bool:
    """A table of demand may list a distance or a cost, and a table of links a flow."""
    found = sheet.found(LINKS)
    if sheet.found(DEMAND, "demand"):
        return bool(found & _ONLY_OF_LINKS)
    return bool(found) and bool(found.intersection(_PARAMETERS) or not has_trips(sheet))


def has_trips(sheet: Sheet) -> bool:
    if sheet.found(DEMAND, "demand"):
        return not sheet.found(LINKS) & _ONLY_OF_LINKS
    return _matrix_top(sheet) is not None


def has_nodes(sheet: Sheet) -> bool:
    return bool(sheet.found(NODES, "node", "x", "y"))


def is_network(file: TextFile) -> bool:
    return any(map(has_links, Sheet.glimpses(file)))


def is_trips(file: TextFile) -> bool:
    return any(map(has_trips, Sheet.glimpses(file))) and not is_network(file)


def is_unknown_table(file: TextFile) -> bool:
    """A table that lacks the usual headings, for which the reader can say what is missing."""
    glimpses = list(Sheet.glimpses(file))
    if any(sheet.found(LINKS) & {*_PARAMETERS} or has_trips(sheet) for sheet in glimpses):
        return False
    for sheet in glimpses:
        if sheet.separator != " " and len(sheet.rows) > 1:
            header = sheet.rows[sheet.widest()]
            if len(header) > 1 and not any(map(is_number, header)):
                return True
    return False


def read_network(file: TextFile) -> Instance:
    return instance_in(Sheet.of(file, has_links, lambda sheet: sheet.found(LINKS)))


def read_trips(file: TextFile) -> Trips:
    return trips_in(Sheet.of(file, has_trips, lambda sheet: sheet.found(DEMAND)))


def instance_in(sheet: Sheet) -> Instance:
    table = sheet.table(LINKS)
    network = network_in(table, table.others | table.numbers(*_PARAMETERS))
    cost, doubt = implied_cost({*network.columns, *sheet.options.fill}), ""
    if cost == "kleinrock" and (unused := network.columns.keys() - {"capacity", "fixed_delay"}):
        doubt = (
            f"{sheet.source.name}: no column is a time or a cost, so the cost is kleinrock; if "
            f"{min(unused)!r} or another is one, say so with --column free_flow_time=HEADING"
        )
    return Instance(directed(network, table), None, cost, is_matched=True, doubt=doubt)


def network_in(table: Table, columns: dict[str, Floats]) -> Network:
    if not table.rows:
        raise InputError(f"{table.source.name}: the table has a header but no rows")
    network = named_network(table.names("tail", "head"), columns, table.source)
    report_lookalikes(network.names, table.source.name)
    return replace(network, ids=table.names("link_id") if "link_id" in table else None)


def directed(network: Network, table: Table) -> Network:
    """Adds the way back for the links that go both ways, unless the user has said for all."""
    if table.sheet.options.two_way is not None:
        return network
    return both_ways(network, (table.truths("directed") == 0) | (table.truths("two_way") == 1))


def trips_in(sheet: Sheet) -> Trips:
    """From a list of pairs or from a matrix."""
    listed = sheet.found(DEMAND, "demand") or any(name in DEMAND for name in sheet.options.columns)
    if not listed and (top := _matrix_top(sheet)) is not None:
        return _matrix(sheet, top)
    table = sheet.table(DEMAND, "demand")
    if not table.rows:
        raise InputError(f"{table.source.name}: the table has a header but no rows")
    amount = table.numbers("demand")["demand"]
    empty = ~np.fromiter(map(bool, table.cells("demand")), bool)
    if empty.any():
        notice(
            f"{table.source.locate(np.argmax(empty))}: the demand is empty in {empty.sum():,} of "
            f"{len(empty):,} rows, which count as zero"
        )
    ends = table.names("origin", "destination")
    return Trips(ends[::2], ends[1::2], np.where(empty, 0.0, amount), table.source)


def _matrix_top(sheet: Sheet) -> int | None:
    """The row of destinations: its corner is empty or a word, or its ids come again as origins."""
    if sheet.separator == " " or len(sheet.rows) < 2:
        return None
    top = sheet.widest()
    if top and len(sheet.rows[top - 1]) == len(sheet.rows[top]) - 1 > 1:
        top -= all(sheet.rows[top - 1])  # R leaves out the corner cell.
    (corner, *destinations), body = sheet.rows[top], sheet.rows[top + 1 : top + TOP]
    origins = [row[0] for row in body]
    cells = [cell for row in body for cell in row[1:] if cell]
    mostly_numbers = 2 * sum(map(is_number, cells)) > len(cells)
    if not (any(destinations) and all(origins[:-1]) and mostly_numbers):
        return None
    if is_number(corner):
        labels = destinations if len(body[0]) == len(sheet.rows[top]) else sheet.rows[top]
        same = len(origins) > 1 and origins == labels[: len(origins)]
        return top if same and len(set(origins)) == len(origins) else None
    numbered = all(is_number(cell) or TOTAL.fullmatch(cell) for cell in destinations if cell)
    plausible = (not corner or numbered) and not sheet.found(DEMAND)
    return top if plausible or set(origins) & set(destinations) else None


def _matrix(sheet: Sheet, top: int) -> Trips:
    header, body = sheet.rows[top], sheet.rows[top + 1 :]
    if header[0] and header[0] == body[0][0] and len(header) == len(body[0]) - 1:
        header = ["", *header]
    columns = [i for i, cell in enumerate(header) if i and cell and not TOTAL.fullmatch(cell)]
    rows = [i for i, row in enumerate(body, top + 1) if not TOTAL.fullmatch(row[0])]
    if not (rows and columns):
        raise InputError(f"{sheet.source.locate(top)}: the matrix has no zones")
    unnamed = [i for i, cell in enumerate(header) if i and not cell]
    for position in rows:
        row, where = sheet.rows[position], sheet.source.locate(position)
        if len(row) <= columns[-1]:
            raise InputError(f"{where}: the row is shorter than the header; is the file truncated?")
        if not row[0] or any(row[len(header) :]) or any(row[i] for i in unnamed if i < len(row)):
            raise InputError(f"{where}: a value of the matrix has no origin or no destination")
    origins = [sheet.rows[position][0] for position in rows]
    destinations = [header[i] for i in columns]
    for kind, zones in (("origin", origins), ("destination", destinations)):
        if len(set(zones)) < len(zones):
            raise InputError(f"{sheet.source.locate(top)}: the matrix repeats a {kind}")
    if set(origins) < set(destinations):
        notice(f"{sheet.source.name}: the matrix has {len(rows)} origins for {len(columns)} zones")
    source = sheet.source.take(np.repeat(rows, len(columns)))
    cells = [sheet.rows[position][i] or "0" for position in rows for i in columns]
    names = sheet.names(origins + destinations)
    amount = sheet.numbers({"demand": cells}, source)["demand"]
    return Trips.of_matrix(names[: len(rows)], names[len(rows) :], amount, source)


def node_table(file: TextFile) -> Table:
    """A file of nodes. Without a header, its columns are the node, x and y."""
    sheet = Sheet.of(file, has_nodes, lambda sheet: sheet.found(NODES, "node"))
    first = [cell for row in sheet.rows[:1] for cell in row if cell != ";"]
    if len(first) == 3 and all(map(is_number, first)):
        source = sheet.source.take(np.r_[0, : len(sheet.rows)])
        header = ["node", "x", "y", ""][: len(sheet.rows[0])]
        sheet = replace(sheet, rows=[header, *sheet.rows], source=source)
    return sheet.table(NODES, "node")


def placed(network: Network, nodes: Table) -> Network:
    """With the coordinates in a table of nodes."""
    if not ("x" in nodes and "y" in nodes):
        raise InputError(f"{nodes.source.name}: no columns x and y; see --column x=HEADING")
    x, y = nodes.numbers("x", "y").values()
    return with_coordinates(network, nodes.names("node"), x, y, nodes.source.name)
