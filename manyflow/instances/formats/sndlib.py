"""SNDlib, the telecommunication networks of the Zuse Institute, in its native form and as XML."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from xml.parsers import expat

import numpy as np

from manyflow.arrays import Floats, first_true
from manyflow.errors import InputError, notice
from manyflow.instances.allowed import UNLIMITED, AllowedPaths
from manyflow.instances.assembly import both_ways, named_network
from manyflow.instances.formats.text import Row, TextFile, names_in, read_numbers
from manyflow.instances.given_paths import sorted_by_pair
from manyflow.instances.modules import module_columns
from manyflow.instances.names import positions, read_names
from manyflow.instances.network import Demand, Instance, Network, Trips


def requested_paths(
    file: TextFile, trips: Trips, demands: list[Row], paths: list[Row]
) -> Callable[[Network, Demand], AllowedPaths] | None:
    """Demands are `a b value id hop_limit`, and paths `demand_id path_id link_id ...`."""
    options = file.options
    has_limits = any(row.fields[4].upper() != "UNLIMITED" for row in demands)
    for what, flag, is_there, is_wanted in (
        ("admissible paths", "--admissible-paths", bool(paths), options.admissible_paths),
        ("hop limits", "--hop-limits", has_limits, options.hop_limits),
    ):
        if is_there and not is_wanted:
            notice(f"{file.path}: its {what} are not applied; see {flag}")
        elif is_wanted and not is_there:
            notice(f"{file.path}: it has no {what}, so {flag} changes nothing")
    paths = paths if options.admissible_paths else []
    if not (paths or (has_limits and options.hop_limits)):
        return None
    return partial(_allowed, file, trips, demands, paths)


def _allowed(
    file: TextFile,
    trips: Trips,
    demands: list[Row],
    paths: list[Row],
    network: Network,
    demand: Demand,
) -> AllowedPaths:
    """A demand without a list may take any path within its limit."""
    ends = [
        positions(network.names, end, str(file.path)) for end in (trips.origin, trips.destination)
    ]
    lists: dict[str, list[Row]] = {row.fields[3]: [] for row in demands}
    for path in paths:
        if path.fields[0] not in lists:
            raise file.error(path.line, f"a path is for the unknown demand {path.fields[0]!r}")
        lists[path.fields[0]].append(path)
    links = _LinksById(file, network)
    hops, listed, names = np.full(len(demand), UNLIMITED), list[list[int]](), list[str]()
    rules: dict[int, object] = {}
    pairs = demand.find(*ends)
    sends = np.isin(pairs, pairs[trips.amount > 0])  # An empty demand has no say beside others.
    for record in np.flatnonzero((pairs >= 0) & ((trips.amount > 0) | ~sends)):
        row, pair = demands[record], int(pairs[record])
        limit, own = _hop_limit(file, row), lists[row.fields[3]]
        routes = [
            (path, links.along(path, demand.origin[pair], demand.destination[pair])) for path in own
        ]
        routes = [(path, route) for path, route in routes if len(route) <= limit]
        rule = {tuple(route) for _, route in routes} if own else limit
        if pair not in rules:
            rules[pair], hops[pair] = rule, 0 if own else limit
            listed += [route for _, route in routes]
            names += [f"{file.path}, line {path.line}: path {path.fields[1]}" for path, _ in routes]
        elif rules[pair] != rule:
            label = network.label(demand.origin[pair], demand.destination[pair])
            raise file.error(row.line, f"an earlier demand for {label} allows other paths")
    allowed = sorted_by_pair(network, demand, listed, names.__getitem__)
    return replace(allowed, hops=hops.astype(np.int64), default_hops=UNLIMITED)


def _hop_limit(file: TextFile, row: Row) -> int:
    text = row.fields[4]
    if not file.options.hop_limits or text.upper() == "UNLIMITED":
        return UNLIMITED
    if not (text.isdecimal() and len(text) < 10):
        raise file.error(row.line, f"a hop limit is a whole number or UNLIMITED, not {text[:40]!r}")
    return int(text)


class _LinksById:
    """Both directions of a link have its id."""

    def __init__(self, file: TextFile, network: Network) -> None:
        assert network.ids is not None
        self._file, self._network = file, network
        self._with_id: dict[Hashable, list[int]] = defaultdict(list)
        for link, name in enumerate(network.ids.tolist()):
            self._with_id[name].append(link)

    def along(self, path: Row, node: int, destination: int) -> list[int]:
        """The links of a path from this node, each in the direction of travel."""
        network, route, (_, name, *ids) = self._network, [], path.fields
        for text, number in zip(ids, read_names(ids).tolist(), strict=True):
            if not (links := self._with_id.get(text) or self._with_id.get(number)):
                raise self._file.error(path.line, f"path {name} has the unknown link {text!r}")
            if not (onward := [link for link in links if network.tail[link] == node]):
                fault = f"path {name}: link {text} does not leave {network.names[node]}"
                raise self._file.error(path.line, fault)
            route.append(onward[0])
            node = network.head[onward[0]]
        if node != destination:
            fault = f"path {name} does not end at {network.names[destination]}"
            raise self._file.error(path.line, fault)
        return route


_LINK_COLUMNS = ("capacity", "capacity_cost", "cost", "setup_cost")
_NATIVE = re.compile(r"\?SNDlib|^[ \t]*(NODES|LINKS)[ \t]*\([ \t]*$", re.I | re.M)
_SHAPES = {
    "NODES": (re.compile(r"w(\((ww)?\))?(\(\))*"), "id ( x y )"),
    "LINKS": (
        re.compile(r"w\(ww\)wwww\((ww)*+\)"),
        "id ( a b ) capacity its_cost routing_cost setup_cost ( module_capacity module_cost ... )",
    ),
    "DEMANDS": (re.compile(r"w\(ww\)www"), "id ( a b ) unit value hop_limit"),
}
_PATH_LAYOUT = "demand_id ( path_id ( link_id ... ) ... )"


@dataclass
class _Sections:
    """Nodes are `id x y`, links `id a b` with the `_LINK_COLUMNS` and their modules, and demands
    `a b value id hop_limit unit`. Paths are `demand_id path_id link_id ...`."""

    nodes: list[Row] = field(default_factory=list)
    links: list[Row] = field(default_factory=list)
    demands: list[Row] = field(default_factory=list)
    paths: list[Row] = field(default_factory=list)


def is_native(file: TextFile) -> bool:
    return bool(_NATIVE.search(file.head.text))


def is_xml(file: TextFile) -> bool:
    """One that is cut off or malformed before its first element gets the parser's error here."""
    if not re.match(r"\s*+<(\?xml|!DOCTYPE|!--|network\b)", file.head.text, re.I):
        return False
    tags = re.findall(r"<(?:\w+:)?(\w+)", file.head.text)
    return not tags or "network" in tags or "networkStructure" in tags


def read_native(file: TextFile) -> Instance:
    records, listing = _Sections(), list[Row]()
    for section, (line, tokens) in _sections(file):
        if section == "ADMISSIBLE_PATHS":
            listing.append(Row(line, tokens))
        if section not in _SHAPES:
            continue
        shape, layout = _SHAPES[section]
        if not shape.fullmatch("".join(token if token in "()" else "w" for token in tokens)):
            raise file.error(line, f"expected '{layout}' in the section {section}")
        words = [token for token in tokens if token not in "()"]
        if section == "NODES":
            records.nodes.append(Row(line, [*words, "", ""][:3]))
        elif section == "LINKS":
            records.links.append(Row(line, words))
        else:
            records.demands.append(Row(line, [*words[1:3], words[4], words[0], words[5], words[3]]))
    # Only those who ask for the paths need them to be well formed.
    records.paths = list(_paths_in(file, listing)) if file.options.admissible_paths else listing
    return _instance(file, records, file.is_guessed)


def _paths_in(file: TextFile, listing: list[Row]) -> Iterator[Row]:
    """From `demand_id ( path_id ( link_id ... ) ... )`, with line breaks anywhere."""
    names, words = list[str](), list[str]()
    for line, tokens in listing:
        for token in tokens:
            if token not in "()":
                words.append(token)
                continue
            if token == "(" and len(words) == 1 and len(names) < 2:
                names.append(words[0])
            elif token == ")" and names and bool(words) == (len(names) == 2):
                if words:
                    yield Row(line, names + words)
                names.pop()
            else:
                raise file.error(line, f"expected '{_PATH_LAYOUT}' in ADMISSIBLE_PATHS")
            words = []
    if names or words:
        raise file.error(listing[-1].line, f"expected '{_PATH_LAYOUT}' in ADMISSIBLE_PATHS")


def _sections(file: TextFile) -> Iterator[tuple[str, Row]]:
    """Each line within a section, as words and brackets."""
    section, depth = "", 0
    for line, text in enumerate(file.lines, 1):
        tokens = re.findall(r"[()]|[^\s()]+", text.partition("#")[0])
        if not section:
            if tokens[1:] == ["("]:
                section, depth = tokens[0].upper(), 1
            elif tokens.count("(") > 1:
                raise file.error(line, "this line is in no section")
        elif tokens == [")"] and depth == 1:
            section = ""
        elif tokens:
            if section == "ADMISSIBLE_PATHS":
                depth += tokens.count("(") - tokens.count(")")
            yield section, Row(line, tokens)
    if section:
        raise file.error(len(file.lines), f"{section} is not closed; the file may be truncated")


def read_xml(file: TextFile) -> Instance:
    records, path = _Sections(), list[str]()
    record: dict[str, Any] = {}
    parser = expat.ParserCreate(namespace_separator=" ")

    def start(tag: str, attributes: dict[str, str]) -> None:
        path.append(tag.rpartition(" ")[2].lower())
        if path[-1] in ("node", "link", "demand"):
            record.clear()
            record.update(line=parser.CurrentLineNumber, id=attributes.get("id", ""), modules=[])
        record["text"] = []
        if path[-1] == "admissiblepath":
            names = [record.get("id", ""), attributes.get("id", "")]
            records.paths.append(Row(parser.CurrentLineNumber, names))

    def end(_: str) -> None:
        tag, text = path.pop(), "".join(record.pop("text", ())).strip()

        def row(*fields: str) -> Row:
            return Row(record.get("line", 1), [field.strip() for field in fields])

        ends = [record.get(f"{tag} {name}", "") for name in ("source", "target")]
        if tag == "node":
            place = (record.get(f"coordinates {axis}", "") for axis in "xy")
            records.nodes.append(row(record.get("id", ""), *place))
        elif tag == "link":
            names = ["preinstalledmodule capacity", "preinstalledmodule cost"]
            names += ["link routingcost", "link setupcost"]
            numbers = [record.get(name, "0") for name in names] + record.get("modules", [])
            records.links.append(row(record.get("id", ""), *ends, *numbers))
        elif tag == "demand":
            value, limit = record.get("demand demandvalue", ""), record.get("demand maxpathlength")
            name, unit = record.get("id", ""), record.get("demand routingunit", "1")
            records.demands.append(row(*ends, value, name, limit or "UNLIMITED", unit))
        elif tag == "linkid" and path[-1:] == ["admissiblepath"]:
            records.paths[-1].fields.append(text)
        elif tag == "addmodule":
            module = [record.pop(f"addmodule {name}", "") for name in ("capacity", "cost")]
            record.setdefault("modules", []).extend(module)
        elif path:
            record[f"{path[-1]} {tag}"] = text

    def refuse(*_: object) -> None:
        raise file.error(parser.CurrentLineNumber, "XML entities are not allowed")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda text: record.setdefault("text", []).append(text)
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    text = _as_declared(file)
    try:
        parser.Parse((text or file.text).lstrip(), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise file.error(error.lineno, f"the XML is malformed or truncated ({cause})") from None
    return _instance(file, records, file.is_guessed and text is None)


def _as_declared(file: TextFile) -> str | None:
    """Editors save as UTF-8 or UTF-16 without changing the declaration, so that comes second."""
    declared = re.match(r"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", file.text[:200])
    if declared and file.is_guessed:
        with suppress(LookupError, UnicodeError):
            return file.data.decode(declared[1])
    return None


def _columns(links: list[Floats], is_modular: bool) -> dict[str, Floats]:
    """Routing has no use for the cost of installed capacity, or any module but the largest."""
    columns = dict(zip(_LINK_COLUMNS, np.array([own[:4] for own in links]).T.copy(), strict=True))
    offers = [own[4:].reshape(-1, 2).tolist() for own in links]
    if is_modular:
        return columns | module_columns(offers)
    del columns["capacity_cost"]
    size, price = np.array([max(own, default=(0.0, 0.0)) for own in offers]).T.copy()
    return columns | {"module_capacity": size, "module_cost": price}


def _instance(file: TextFile, records: _Sections, is_guessed: bool) -> Instance:
    options, links, demands = file.options, records.links, records.demands
    if not links:
        raise file.error(1, "this is no SNDlib network: it has no links")
    for rows, ends in ((links, slice(1, 3)), (demands, slice(2))):
        for line, fields in rows:
            if not all(fields[ends]):
                raise file.error(line, "the source or the target is missing")
    source, counts = file.source(links), [len(row.fields) - 3 for row in links]
    cells = {"a link's number": [cell for row in links for cell in row.fields[3:]]}
    by_cell = source.take(np.repeat(range(len(links)), counts))
    (numbers,) = read_numbers(cells, by_cell, options.decimal).values()
    columns = _columns(np.split(numbers, np.cumsum(counts)[:-1]), options.modules is not None)
    for name, column in columns.items():
        source.check(column, name)
    bare = np.flatnonzero(columns["capacity"] == 0)
    if (
        len(bare)
        and options.modules is None
        and "capacity" not in {*options.columns, *options.fill}
    ):
        raise InputError(
            f"{source.locate(bare[0])}: {len(bare)} of {len(links)} links have no installed "
            "capacity. Plan what to install with --modules any or --modules one, give them a "
            "capacity with --fill capacity=VALUE, or use each link's largest module with "
            "--column capacity=module_capacity"
        )
    names = names_in([name for row in links for name in row.fields[1:3]], file.path, is_guessed)
    network = named_network(names, columns, source)
    network = replace(network, ids=read_names([row.fields[0] for row in links]))
    if records.nodes:
        place = {axis: [row.fields[i] for row in records.nodes] for i, axis in enumerate("xy", 1)}
        listed = read_names([row.fields[0] for row in records.nodes])
        row_of = positions(listed, network.names, source.name)
        if (
            link := first_true((row_of[network.tail] < 0) | (row_of[network.head] < 0))
        ) is not None:
            raise InputError(f"{source.locate(link)}: unknown node on {network.describe(link)}")
        axes = read_numbers(place, file.source(records.nodes), options.decimal)
        network = replace(network, coordinates=np.column_stack(list(axes.values()))[row_of])
    if options.two_way is None:
        if options.modules is None:
            notice(
                f"{file.path}: each link has its full capacity in both directions; see --one-way"
            )
        network = both_ways(network, np.ones(len(links), bool))
    where = file.source(demands)
    cells = {
        name: [row.fields[at] for row in demands]
        for name, at in (("demand", 2), ("routing unit", 5))
    }
    value, unit = read_numbers(cells, where, options.decimal).values()
    where.require(unit > 0, "the routing unit must be positive")
    if (unit != 1).any():
        options.notes.remark("a demand is its value times its routing unit")
    pairs = read_names([name for row in demands for name in row.fields[:2]])
    trips = Trips(pairs[::2], pairs[1::2], value * unit, where)
    instance = Instance(network, None, "kleinrock", trips=(lambda: trips) if demands else None)
    return replace(instance, allowed=requested_paths(file, trips, demands, records.paths))
