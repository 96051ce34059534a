"""GraphML, read as a stream. Edges keep their order, their ends, their ids and their directions."""

from dataclasses import dataclass, field, replace
from xml.parsers import expat

import numpy as np

from manyflow.errors import InputError, notice
from manyflow.instances.formats.graphs import edge_row, node_row, with_names_from
from manyflow.instances.formats.links.reading import Context, read_links
from manyflow.instances.formats.rows import Rows
from manyflow.instances.formats.text import TextFile
from manyflow.instances.limits import check_limit
from manyflow.instances.network import Instance, Source
from manyflow.instances.spellings import plain

_CHUNK = 1 << 20
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}


def is_network(file: TextFile) -> bool:
    return file.head.text.lstrip().startswith("<") and "graphml" in file.head.text[:5000].lower()


def read_network(file: TextFile) -> Instance:
    graph = _Parser(file)
    if not len(graph.edges):
        raise InputError(f"{file.path}: the GraphML has no edges")
    options = file.options
    options = replace(options, columns={n: h for n, h in options.columns.items() if n != "node"})
    links, nodes = (
        rows.records(Source(str(file.path), np.array(lines, np.int64)), options)
        for rows, lines in ((graph.edges, graph.edge_lines), (graph.nodes, graph.node_lines))
    )
    links, nodes = with_names_from(file.options.columns.get("node"), links, nodes)
    return read_links(links, nodes if len(nodes) else None, Context(crs=graph.crs))


@dataclass
class _Key:
    name: str
    scope: str
    kind: str
    default: object = None

    def value(self, text: str) -> object:
        """Text that is not of the key's type stays text, for the table's reader to judge."""
        try:
            if self.kind == "boolean":
                return _TRUTHS[text.lower()]
            return float(text) if self.kind in ("float", "double") else text or None
        except (KeyError, ValueError):
            return text or None


@dataclass
class _Element:
    """A graph, node or edge that is open."""

    tag: str
    line: int
    attributes: dict[str, str]
    data: dict[str, object] = field(default_factory=dict)


class _Parser:
    """Nested graphs are part of the first graph, and each has its own default direction."""

    def __init__(self, file: TextFile) -> None:
        self._file, self._keys, self._open = file, dict[str, _Key](), list[_Element]()
        self._defaults: dict[str, dict[str, object]] = {"node": {}, "edge": {}}
        self._key: _Key | None = None
        self._text: list[str] | None = None
        self._depth = self._skipped_from = self._graphs = self._cells = 0
        self.edges, self.nodes, self.crs = Rows(), Rows(), ""
        self.edge_lines, self.node_lines = list[int](), list[int]()
        self._parser = parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.EntityDeclHandler = self._characters, self._entity
        parser.buffer_text, text = True, file.text
        try:
            for start in range(len(text) - len(text.lstrip()), len(text), _CHUNK):
                parser.Parse(text[start : start + _CHUNK])
            parser.Parse("", True)
        except expat.ExpatError as error:
            cause = f"the GraphML is malformed ({expat.errors.messages[error.code]})"
            raise file.error(error.lineno, cause) from None

    def _error(self, cause: str) -> InputError:
        return self._file.error(self._parser.CurrentLineNumber, cause)

    def _entity(self, *_: object) -> None:
        raise InputError(f"{self._file.path}: XML entities are not allowed")

    def _characters(self, text: str) -> None:
        if self._text is not None and not self._skipped_from:
            self._text.append(text)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag, self._depth = name.rpartition(":")[2], self._depth + 1
        if self._skipped_from:
            return
        is_further = tag == "graph" and not self._open and self._graphs > 0
        if is_further and self._graphs == 1:
            notice(f"{self._file.path}: not used: the graphs after the first")
        self._graphs += tag == "graph" and not self._open
        if self._text is not None or is_further or tag == "port":  # Such as a drawing of yEd's.
            self._skipped_from = self._depth
        elif tag in ("graph", "node", "edge"):
            self._open.append(_Element(tag, self._parser.CurrentLineNumber, attributes))
        elif tag == "key":
            key, scope = attributes.get("id", ""), attributes.get("for", "all")
            own = _Key(attributes.get("attr.name", key), scope, attributes.get("attr.type", ""))
            self._key = self._keys[key] = own
        elif tag == "data":
            if attributes.get("key") not in self._keys:
                raise self._error(f"the key {attributes.get('key')!r} is not declared")
            self._key, self._text = self._keys[attributes["key"]], []
        elif tag == "default":
            self._text = []
        elif tag == "hyperedge":
            raise self._error("a hyperedge has no tail and head; replace it by a node and edges")

    def _end(self, name: str) -> None:
        tag, self._depth = name.rpartition(":")[2], self._depth - 1
        if self._skipped_from:
            self._skipped_from *= self._depth >= self._skipped_from
        elif self._text is not None:
            self._take(tag, "".join(self._text).strip())
        elif tag in ("graph", "node", "edge"):
            self._close(self._open.pop())

    def _take(self, tag: str, text: str) -> None:
        key, self._text = self._key, None
        if key is not None and tag == "default":
            # A default capacity for all elements is meant for the edges.
            is_of_links = plain(key.name) in ("capacity", "cap")
            both = ["edge"] if is_of_links else ["node", "edge"]
            for scope in self._defaults.keys() & (both if key.scope == "all" else [key.scope]):
                self._defaults[scope][key.name] = key.value(text)
        elif key is not None and self._open:
            self._open[-1].data[key.name] = key.value(text)

    def _close(self, element: _Element) -> None:
        attributes, data = element.attributes, self._defaults.get(element.tag, {}) | element.data
        self._cells += len(data)
        check_limit(self._cells, "sheet cells", self._file.path)
        try:
            if element.tag == "graph":
                self.crs = str(data.get("crs", self.crs))
            elif element.tag == "node":
                self.nodes.add(node_row(attributes["id"], data))
                self.node_lines.append(element.line)
            else:
                ends, is_directed = (
                    (attributes["source"], attributes["target"]),
                    self._is_directed(element),
                )
                self.edges.add(edge_row(*ends, data, is_directed, attributes.get("id")))
                self.edge_lines.append(element.line)
        except KeyError as error:
            raise self._file.error(
                element.line, f"the {element.tag} has no {error.args[0]}"
            ) from None

    def _is_directed(self, edge: _Element) -> bool:
        if (own := edge.attributes.get("directed")) is None:
            graph = next((e for e in reversed(self._open) if e.tag == "graph"), edge)
            return graph.attributes.get("edgedefault") == "directed"
        if own.lower() not in _TRUTHS:
            raise self._file.error(edge.line, f"directed is true or false, and not {own!r:.40}")
        return _TRUTHS[own.lower()]
