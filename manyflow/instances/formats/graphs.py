"""NetworkX graphs as tables, and through them the GraphML of OSMnx and the Topology Zoo."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from manyflow.errors import InputError, optional
from manyflow.instances.formats.links.reading import Context, read_links
from manyflow.instances.formats.records import Records
from manyflow.instances.formats.text import TextFile
from manyflow.instances.names import read_names
from manyflow.instances.network import Instance, Source
from manyflow.instances.options import Options
from manyflow.instances.spellings import NODES, plain

_OF_DIRECTION = ("directed", "twoway", "bidirectional", "undirected")


def records_of(
    graph: Any, name: str, options: Options, names: Mapping[Hashable, Hashable] | None = None
) -> tuple[Records, Records | None]:
    """The links and, if anything is known of them, the nodes. `names` renames those.

    The graph itself says which way an edge leads: an undirected one is a two-way row.
    """
    if not all(hasattr(graph, member) for member in ("edges", "nodes", "is_directed")):
        raise InputError(f"expected a NetworkX graph, not {graph!r:.60}")
    names = names or {node: node for node in graph.nodes}
    way = {} if graph.is_directed() else {"two_way": 1}
    links = [
        {
            str(key): value
            for key, value in data.items()
            if not (way and plain(key) in _OF_DIRECTION)
        }
        | {"tail": names[tail], "head": names[head], **way}
        for tail, head, data in graph.edges(data=True)
    ]
    if not links:
        raise InputError(f"{name}: the graph has no edges")
    nodes = [_node(data) for _, data in graph.nodes(data=True)]
    named = [own | {"node": names[node]} for node, own in zip(graph.nodes, nodes, strict=True)]
    return (
        Records.of_rows(links, Source(name), options),
        Records.of_rows(named, Source("nodes"), options) if any(nodes) else None,
    )


def _node(data: dict[Hashable, object]) -> dict[str, object]:
    values = list(data.values())
    known = {name: values[at] for name, (at, *_) in NODES.find(list(data), {}).items()}
    known.pop("node", None)
    position: Any = data.get("pos")
    if hasattr(position, "__len__") and len(position) >= 2 and not isinstance(position, str):
        known |= {"x": position[0], "y": position[1]}
    return known


def is_network(file: TextFile) -> bool:
    return file.head.text.lstrip().startswith("<") and "<graphml" in file.head.text


def read_network(file: TextFile) -> Instance:
    networkx = optional("networkx", "graphml", f"reading the GraphML file {file.path}")
    if "<!ENTITY" in file.text:
        raise InputError(f"{file.path}: XML entities are not allowed")
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = networkx.parse_graphml(file.text.lstrip(), force_multigraph=True)
    except Exception as error:  # A damaged file raises whatever its parser meets first.
        raise InputError(f"{file.path}: the GraphML is malformed ({error!r:.100})") from None
    if not graph.number_of_edges():
        raise InputError(f"{file.path}: the GraphML has no edges")
    defaults = graph.graph.get("edge_default", {})
    for *_, data in graph.edges(data=True):
        data.update(defaults | data)
    ids, label = list(graph), file.options.columns.get("node")
    if label is not None:
        ids = [str(graph.nodes[node].get(label, "")) for node in graph]
        if len(set(ids) - {""}) < len(ids):
            raise InputError(f"{file.path}: not every node has a {label!r} of its own")
    names = dict(zip(graph, read_names(ids).tolist(), strict=True))
    chosen = {name: heading for name, heading in file.options.columns.items() if name != "node"}
    links, nodes = records_of(graph, str(file.path), replace(file.options, columns=chosen), names)
    return read_links(links, nodes, Context(crs=str(graph.graph.get("crs", ""))))
