"""Graphs as tables: those of NetworkX and, through it, node-link JSON and GML."""

import json
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from itertools import count
from typing import Any

import numpy as np

from manyflow.errors import InputError, optional
from manyflow.instances.formats.links.reading import GRAPH_NODES, Context, read_links
from manyflow.instances.formats.records import Records
from manyflow.instances.formats.rows import Rows
from manyflow.instances.formats.tabular import listed_trips
from manyflow.instances.formats.text import TextFile
from manyflow.instances.names import objects
from manyflow.instances.network import Instance, Source, Trips
from manyflow.instances.options import Options
from manyflow.instances.spellings import LINKS, NODES, plain

_OF_DIRECTION = ("directed", "twoway", "bidirectional", "undirected")
_PLACE = "placeInTheFile"  # NetworkX lists edges by their tails, so each is numbered first.


@lru_cache(1000)
def _role(name: Hashable) -> str:
    """That of an attribute which would clash with what the graph itself says."""
    if plain(name) in _OF_DIRECTION:
        return "direction"
    return "node" if "node" in NODES.find([name], {}) else ""


def edge_row(
    tail: Hashable, head: Hashable, data: Mapping, is_directed: bool, name: object = None
) -> dict[str, object]:
    """The graph itself says which way an edge leads: an undirected one is a two-way row."""
    row = {str(k): v for k, v in data.items() if is_directed or _role(k) != "direction"}
    row |= {"tail": tail, "head": head} | ({} if is_directed else {"two_way": 1})
    return row if name is None else row | {"element_id": name}


def node_row(name: Hashable, data: Mapping) -> dict[str, object]:
    row = {f"its {k}" if _role(k) == "node" else str(k): value for k, value in data.items()}
    position: Any = row.get("pos")
    if hasattr(position, "__len__") and len(position) >= 2 and not isinstance(position, str):
        row |= {"x_coord": position[0], "y_coord": position[1]}
    return row | {"node": name}


def records_of(graph: Any, options: Options) -> tuple[Records, Records | None]:
    """The links of a NetworkX graph and, if anything is known of them, its nodes."""
    if not all(hasattr(graph, member) for member in ("edges", "nodes", "is_directed")):
        raise InputError(f"expected a NetworkX graph, not {graph!r:.60}")
    links = Rows(edge_row(a, b, data, graph.is_directed()) for a, b, data in graph.edges(data=True))
    if not len(links):
        raise InputError("links: the graph has no edges")
    nodes = Rows(node_row(*node) for node in graph.nodes(data=True))
    known = nodes.records(Source(GRAPH_NODES), options, is_file=False)
    return links.records(Source("links"), options, is_file=False), known if len(
        known.header
    ) > 1 else None


def with_names_from(label: str | None, links: Records, nodes: Records) -> tuple[Records, Records]:
    """With each node named by this attribute, in place of its id."""
    if label is None or (label == "id" and "its id" not in nodes.header):
        return links, nodes
    heading = label if label in nodes.header else f"its {label}"
    labels = nodes.text(nodes.header.index(heading)) if heading in nodes.header else [""]
    if len(set(labels) - {""}) < len(labels):
        raise InputError(f"{nodes.source.name}: not every node has a {label!r} of its own")
    names = dict(zip(nodes.text(nodes.header.index("node")), labels, strict=True))

    def renamed(records: Records, headings: Iterable[str]) -> Records:
        columns = list(records.columns)
        for place in map(records.header.index, headings):
            columns[place] = objects([names.get(cell) for cell in records.text(place)])
        return replace(records, columns=columns)

    return renamed(links, LINKS.ends), renamed(nodes, ["node"])


def _read(file: TextFile, graph: Any, is_directed: bool, label: str | None) -> Instance:
    """A directed multigraph whose edges have their `_PLACE`."""
    edges = sorted(graph.edges(data=True), key=lambda edge: edge[2].pop(_PLACE))
    if not edges:
        raise InputError(f"{file.path}: the graph has no edges")
    options = file.options
    options = replace(options, columns={n: h for n, h in options.columns.items() if n != "node"})
    links, nodes = (
        rows.records(Source(str(file.path), 1 + np.arange(len(rows)), unit), options)
        for rows, unit in (
            (Rows(edge_row(a, b, data, is_directed) for a, b, data in edges), "edge"),
            (Rows(node_row(*node) for node in graph.nodes(data=True)), "node"),
        )
    )
    return read_links(*with_names_from(label, links, nodes), Context())


def is_node_link(file: TextFile) -> bool:
    is_json = file.head.text.lstrip().startswith("{")
    return is_json and bool(re.search(r'"(nodes|links|edges)"\s*:\s*\[', file.text))


def read_node_link(file: TextFile) -> Instance:
    """TopoHub keeps its demand in the graph's attribute `demands`, by origin and destination."""
    networkx = optional("networkx", "graphml", f"reading the node-link file {file.path}")
    try:
        data = json.loads(file.text)
        edges = data["links" if "links" in data else "edges"]
        numbered = [{**edge, "key": place, _PLACE: place} for place, edge in enumerate(edges)]
        plain_data = {"nodes": data.get("nodes", []), "links": numbered, "edges": numbered}
        graph = networkx.node_link_graph(plain_data, directed=True, multigraph=True)
        demands = dict(data.get("graph") or {}).get("demands") or {}
        pairs = [(a, b, amount) for a, row in demands.items() for b, amount in row.items()]
    except json.JSONDecodeError as error:
        raise file.error(error.lineno, f"the JSON is malformed ({error.msg})") from None
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(
            f"{file.path}: this JSON is not in NetworkX's node-link form, whose links each have a "
            f"source and a target ({error!r:.60})"
        ) from None
    label = file.options.columns.get("node")
    instance = _read(file, graph, bool(data.get("directed")), label)
    names = {str(node): own.get(label, node) for node, own in graph.nodes(data=True)}
    return replace(instance, trips=partial(_trips, file, pairs, names) if pairs else None)


def _trips(file: TextFile, pairs: list[tuple], names: Mapping[str, object]) -> Trips:
    rows = Rows(
        {"origin": names.get(a, a), "destination": names.get(b, b), "demand": d}
        for a, b, d in pairs
    )
    return listed_trips(
        rows.records(Source(f"{file.path}, demands"), replace(file.options, columns={}))
    )


_GML_TOKEN = re.compile(r'"[^"]*"|#.*|\b(graph|edge)\s*\[|\b(directed|multigraph|key)\s+([-\d]+)')


def is_gml(file: TextFile) -> bool:
    return bool(
        re.match(r'(\s*+(#.*+|\w++[ \t]++("[^"]*+"|[\d.]++)))*+\s*graph\s*\[', file.head.text)
    )


def read_gml(file: TextFile) -> Instance:
    """Nodes are named by their labels, as NetworkX has them, if each has one of its own."""
    networkx = optional("networkx", "graphml", f"reading the GML file {file.path}")
    places, said = count(), dict[str, str]()

    def rewritten(token: re.Match) -> str:
        if token[1] == "graph":
            return f"{token[0]} directed 1 multigraph 1 "
        if token[1] == "edge":
            return f"{token[0]} {_PLACE} {next(places)} "
        if token[2]:
            said.setdefault(token[2], token[3])
        return "" if token[2] else token[0]

    try:
        graph = networkx.parse_gml(_GML_TOKEN.sub(rewritten, file.text), label=None)
    except (networkx.NetworkXError, AttributeError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{file.path}: the GML is malformed ({error!s:.100})") from None
    labels = [str(label) for _, label in graph.nodes(data="label") if label is not None]
    label = file.options.columns.get("node", "label" if len(set(labels)) == len(graph) else "id")
    file.options.notes.remark(f"nodes are named by their {label}; see --column node=")
    return _read(file, graph, said.get("directed") == "1", label)
