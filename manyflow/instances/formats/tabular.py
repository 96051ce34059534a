"""Links, demand and nodes from sheets, whether those were CSV files or parts of a workbook."""

import re
from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.errors import InputError, notice
from manyflow.instances.allowed import HOPS
from manyflow.instances.formats import beside, features, gmns
from manyflow.instances.formats.links.reading import Context, read_links
from manyflow.instances.formats.links.table import GMNS, dialect_of, has_gmns_ends
from manyflow.instances.formats.records import Records
from manyflow.instances.formats.sheets import TOP, TOTAL, Sheet
from manyflow.instances.formats.supply_tables import amount_columns, listed_supplies
from manyflow.instances.formats.text import TextFile, is_number
from manyflow.instances.network import Instance, Limit, Supplies, Trips
from manyflow.instances.spellings import DEMAND, FURTHER, GMNS_LINKS, LINKS, NODES, SUPPLIES, plain
from manyflow.instances.units import split_heading

_PARAMETERS = [name for name in LINKS.spellings if name not in ("link_id", "directed", "two_way")]
_LIMIT = re.compile(r"max(?:imum)?[\W_]*(\w.*)|(.*[^\W_])[\W_]*limit", re.I)
_EQUIVALENTS = ("pce", "pcu", "pcefactor", "passengercarequivalent", "passengercarequivalents")
_DASHES = " -\N{EN DASH}\N{EM DASH}\N{MINUS SIGN}"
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
    return has_supplies(sheet) or (_matrix_top(sheet) is not None and not _is_of_nodes(sheet))


def has_supplies(sheet: Sheet) -> bool:
    """A matrix may have `node` in its corner and a zone called B, but then as an origin too."""
    if (top := sheet.header(SUPPLIES, "node")) is None or sheet.found(DEMAND):
        return False
    found, origins = (
        SUPPLIES.find(sheet.rows[top], sheet.options.columns),
        {row[0] for row in sheet.rows[top + 1 :]},
    )
    headings = {sheet.rows[top][found[name][0]] for name in amount_columns(found)}
    return bool(headings) and not headings & origins


def _is_of_nodes(sheet: Sheet) -> bool:
    """A matrix may have zones called x and y, but then as origins too."""
    is_placed = bool(sheet.found(NODES, "node", "x", "y"))
    return is_placed and not any(plain(row[0]) in "xy" for row in sheet.rows[:TOP] if row[0])


def has_nodes(sheet: Sheet) -> bool:
    found = sheet.found(NODES, "node")
    return found >= {"x", "y"} or ("node_capacity" in found and not sheet.found(LINKS))


def is_network(file: TextFile) -> bool:
    return any(map(has_links, Sheet.glimpses(file)))


def is_trips(file: TextFile) -> bool:
    return any(map(has_trips, Sheet.glimpses(file))) and not is_network(file)


def is_nodes(file: TextFile) -> bool:
    return any(map(_is_of_nodes, Sheet.glimpses(file)))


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
    sheet = Sheet.of(file, has_links, lambda sheet: sheet.found(LINKS))
    links = links_in(sheet)
    is_gmns = has_gmns_ends(links.header)
    nodes = nodes_beside(file, is_gmns)
    is_gmns = dialect_of(links, nodes is not None and "zone" in nodes.match(NODES)) == GMNS
    if is_gmns:
        links, nodes = links.without_nan(), nodes and nodes.without_nan()
    instance = read_links(links, nodes, gmns.context_of(file) if is_gmns else Context())
    if not is_gmns:
        return instance
    if (
        nodes is None
        and file.options.zones is None
        and "freeflowtime" not in map(plain, links.header)
    ):
        raise InputError(
            f"{file.path}: no node.csv beside it says where the zones are; give it with "
            "--nodes FILE, or use --zones nodes if the demand is between nodes"
        )
    return replace(instance, movements=beside.named(file.path, "movement"))


def links_in(sheet: Sheet) -> Records:
    top = sheet.header(LINKS)
    is_gmns = top is not None and has_gmns_ends(sheet.rows[top])
    return Records.of_sheet(sheet, GMNS_LINKS if is_gmns else LINKS)


def nodes_beside(file: TextFile, is_gmns: bool = False) -> Records | None:
    """Outside GMNS, a file that the user did not name is a courtesy, so its faults stop nothing."""
    path = file.options.nodes or (beside.named(file.path, "node") if is_gmns else None)
    if path is not None:
        nodes = node_table(TextFile(path, file.options))
        nodes.match(NODES, "node")
        return nodes
    if (path := next(iter(beside.partners(file.path, ("nodes?",))), None)) is not None:
        try:
            nodes = node_table(TextFile(path, file.options))
            places = nodes.match(NODES, "node")
            nodes.measures({axis: places[axis] for axis in "xy" if axis in places})
        except InputError as error:
            notice(f"no coordinates were read: {error}")
        else:
            return nodes
    return None


def read_trips(file: TextFile) -> Trips | Supplies:
    return trips_in(Sheet.of(file, has_trips, lambda sheet: sheet.found(DEMAND)))


def trips_in(sheet: Sheet) -> Trips | Supplies:
    """From a list of pairs, a matrix, or a list of supplies."""
    if has_supplies(sheet):
        return listed_supplies(Records.of_sheet(sheet, SUPPLIES, "node"))
    listed = sheet.found(DEMAND, "demand") or any(name in DEMAND for name in sheet.options.columns)
    if not listed and (top := _matrix_top(sheet)) is not None:
        return _matrix(sheet, top)
    return listed_trips(Records.of_sheet(sheet, DEMAND, "demand"))


def listed_trips(records: Records) -> Trips:
    places, source = records.match(DEMAND, "demand"), records.source
    if not len(records) and records.sheet is not None:
        raise InputError(f"{source.name}: the table has a header but no rows")
    amount, unit = records.measures({"demand": places["demand"]})["demand"]
    empty = np.zeros(len(amount), bool)
    if np.isnan(amount).any() and (empty := records.is_empty(places["demand"])).any():
        notice(
            f"{source.locate(np.argmax(empty))}: the demand is empty in {empty.sum():,} of "
            f"{len(empty):,} rows, which count as zero"
        )
    ends, commodity = records.ends(places, *DEMAND.ends), None
    chosen = records.options.columns.get("commodity")
    spellings = [plain(chosen)] if chosen else ["commodity", *FURTHER["commodity"].split()]
    for place, heading in enumerate(records.header):
        if plain(heading) in spellings and commodity is None:
            places["commodity"], commodity = place, records.names(place)
    limits = _limits_in(records, places)
    if (cars := records.place_of(*_EQUIVALENTS)) is not None and cars not in places.values():
        amount, places["pce"] = amount * _equivalents_in(records, cars), cars
    records.note("demand", places)
    records.options.notes.units |= {"demand": unit} if unit else {}
    amount = np.where(empty, 0.0, amount)
    return Trips(ends[::2], ends[1::2], amount, source, commodity, unit, limits)


def _equivalents_in(records: Records, place: int) -> Floats:
    """The passenger cars that a vehicle of each row counts as. An empty cell is 1."""
    values = np.where(records.is_empty(place), 1.0, records.measures({"pce": place})["pce"].values)
    records.source.check(values, records.header[place])
    if (values != 1).any():
        notice(
            f"{records.source.name}: the demand is multiplied by {records.header[place]!r}, "
            "so flows are in cars"
        )
    return values


def without_dashes(cell: str) -> str:
    """In a matrix, an empty cell or a dash is zero."""
    return cell if cell.strip(_DASHES) else "0"


def _limits_in(records: Records, places: dict[str, int]) -> dict[str, Limit]:
    """The columns such as `max_hops`, which join the `places` of the known ones."""
    limits = {}
    for place, heading in enumerate(records.header):
        stem, unit = split_heading(heading)
        if place in places.values() or not (named := _LIMIT.fullmatch(stem.strip())):
            continue
        name = HOPS if plain(named[1] or named[2]) in ("hop", HOPS) else named[1] or named[2]
        if name == HOPS or records.numbers(place) is not None:
            most = records.measures({heading: place})[heading].values
            is_read = ~np.isnan(most) | records.is_empty(place)
            records.source.require(is_read, f"{heading} is not a number")
            places[f"max_{name}"], limits[name] = place, Limit(heading, most, unit)
    return limits


def _matrix_top(sheet: Sheet) -> int | None:
    """The row of destinations: its corner is empty or a word, or its ids come again as origins."""
    if sheet.separator == " " or len(sheet.rows) < 2:
        return None
    top = sheet.widest()
    if top and len(sheet.rows[top - 1]) == len(sheet.rows[top]) - 1 > 1:
        top -= all(sheet.rows[top - 1])  # R leaves out the corner cell.
    (corner, *destinations), body = sheet.rows[top], sheet.rows[top + 1 : top + TOP]
    origins = [row[0] for row in body]
    cells = [
        without_dashes(cell)
        for row in body
        for cell, destination in zip(row[1:], [*destinations, ""], strict=False)
        if cell and (destination != row[0] or is_number(cell))
    ]
    mostly_numbers = 2 * sum(map(is_number, cells)) > len(cells)
    if not (any(destinations) and all(origins[:-1]) and mostly_numbers):
        return None
    if is_number(corner):
        labels = destinations if len(body[0]) == len(sheet.rows[top]) else sheet.rows[top]
        same = len(origins) > 1 and origins == labels[: len(origins)]
        return top if same and len(set(origins)) == len(origins) else None
    numbered = all(is_number(cell) or TOTAL.fullmatch(cell) for cell in destinations if cell)
    plausible = not corner or (numbered and not sheet.found(DEMAND))
    plausible = plausible and not sheet.found(DEMAND, "demand")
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
            doubt = "; is the file truncated?" * (position == len(sheet.rows) - 1)
            raise InputError(f"{where}: the row is shorter than the header{doubt}")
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
    cells = [
        "0" if header[i] == row[0] and not is_number(row[i]) else without_dashes(row[i])
        for row in map(sheet.rows.__getitem__, rows)
        for i in columns
    ]
    names = sheet.names(origins + destinations)
    amount = sheet.numbers({"demand": cells}, source)["demand"]
    return Trips.of_matrix(names[: len(rows)], names[len(rows) :], amount, source)


def node_table(file: TextFile) -> Records:
    """A file of nodes. Without a header, its columns are the node, x and y."""
    if features.is_geojson(file):
        return features.read_nodes(file)
    sheet = Sheet.of(file, _places_nodes, has_nodes, lambda sheet: sheet.found(NODES, "node"))
    first = [cell for row in sheet.rows[:1] for cell in row if cell != ";"]
    if len(first) == 3 and all(map(is_number, first)):
        source = sheet.source.take(np.r_[0, : len(sheet.rows)])
        header = ["node", "x", "y", ""][: len(sheet.rows[0])]
        sheet = replace(sheet, rows=[header, *sheet.rows], source=source)
    return Records.of_sheet(sheet, NODES, "node")


def _places_nodes(sheet: Sheet) -> bool:
    """Whether numbers stand under x and y. Padding may double a separator, and shift them."""
    if (top := sheet.header(NODES, "node", "x", "y")) is None:
        return False
    places = NODES.find(sheet.rows[top], sheet.options.columns)
    rows, axes = sheet.rows[top + 1 : top + 10], [places[axis][0] for axis in "xy"]
    return any(all(at < len(row) and is_number(row[at]) for at in axes) for row in rows)
