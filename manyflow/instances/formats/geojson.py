"""GeoJSON: lines are links, with their properties as columns, and points are nodes."""

import re
from dataclasses import replace
from itertools import permutations

import numpy as np

from manyflow.arrays import Floats, Ints, first_true
from manyflow.errors import InputError, notice
from manyflow.instances.formats import tabular
from manyflow.instances.formats.features import features_in, is_geojson
from manyflow.instances.formats.links.reading import Context, read_links
from manyflow.instances.formats.records import Records
from manyflow.instances.formats.text import TextFile
from manyflow.instances.names import objects, read_names
from manyflow.instances.network import Instance
from manyflow.instances.spellings import LINKS, NODES, is_known, words_of

_DIGITS = 7  # Of a coordinate. In degrees, that is a centimetre.
_MOST_CANDIDATES = 12  # Properties that are tried as the ends of the lines.
_OF_AN_END = re.compile(r"node|\b(from|start|begin|source|src|orig\w*|to|end|target|dst|dest\w*)\b")
_ADVICE = "--column tail=NAME --column head=NAME"


def is_network(file: TextFile) -> bool:
    """Points alone are nodes."""
    data = file.data.replace(b"\0", b"") if is_geojson(file) else None
    return data is not None and (b"LineString" in data or b'"Point"' not in data)


def read_network(file: TextFile) -> Instance:
    links, points, crs = features_in(file)
    if not len(links):
        raise InputError(f"{file.path}: the GeoJSON has no lines, and so no links")
    nodes = points if len(points) else tabular.nodes_beside(file)
    if nodes is not None and "node" not in NODES.find(nodes.header, file.options.columns):
        nodes = None
    chosen, invented = file.options.columns, set[str]()
    if not (
        LINKS.find(links.header, chosen).keys() >= set(LINKS.ends) or chosen.keys() & LINKS.ends
    ):
        links, invented = _with_ends(links, nodes)
    return read_links(links, nodes, Context(crs=crs, invented=invented))


def _with_ends(links: Records, nodes: Records | None) -> tuple[Records, set[str]]:
    """For lines whose properties name no ends in a known way. They meet where their ends do.

    Also returns the numbers that nodes without a point were given, beside the user's own ids.
    """
    lines, name = links.columns[links.header.index("geometry")], links.source.name
    if (row := first_true([line is None or len(line) < 2 for line in lines])) is not None:
        raise InputError(
            f"{links.source.locate(row)}: it has neither a line nor properties for ends; "
            f"name those with {_ADVICE}"
        )
    ends = _spots(np.array([line[[0, -1]] for line in lines]).reshape(-1, 2))
    spots, first, spot = np.unique(ends, return_index=True, return_inverse=True)
    if (headings := _properties_of_ends(links, spot.reshape(-1, 2))) is not None:
        notice(f"{name}: {headings[0]!r} and {headings[1]!r} are read as the ends of the lines")
        chosen = {**links.options.columns, **dict(zip(LINKS.ends, headings, strict=True))}
        return replace(links, options=replace(links.options, columns=chosen)), set()
    names = _names_at(spots, nodes)
    given = read_names([own for own in names if own is not None]).tolist()
    last = max(
        (int(own) for own in map(str, given) if own.isdecimal() and len(own) < 18), default=0
    )
    bare = [at for at in np.argsort(first).tolist() if names[at] is None]
    for number, at in enumerate(bare, last + 1):
        names[at] = str(number)
    if len(bare) == len(names):
        _refuse_possible_ends(links)
        notice(f"{name}: it names no nodes, so they are numbered from 1 as the lines reach them")
    links.options.notes.remark("lines meet where their ends do")
    _report_crossings(lines, ends.reshape(-1, 2), name)
    tail, head = objects(names)[spot].reshape(-1, 2).T
    invented = {names[at] for at in bare if len(bare) < len(names)}
    return links.with_column("tail", tail).with_column("head", head), invented


def _spots(points: Floats) -> np.ndarray:
    """One complex number for each point, the same for points that are as good as equal."""
    points = np.round(points, _DIGITS) + 0.0
    return points[:, 0] + 1j * points[:, 1]


def _names_at(spots: np.ndarray, nodes: Records | None) -> list:
    """The name of the node at each spot, or None."""
    if nodes is None:
        return [None] * len(spots)
    places = nodes.match(NODES, "node", "x", "y")
    points = np.column_stack(
        [own.values for own in nodes.measures({a: places[a] for a in "xy"}).values()]
    )
    known = dict(zip(_spots(points).tolist(), nodes.text(places["node"]), strict=True))
    return [known.get(spot) or None for spot in spots.tolist()]


def _properties_of_ends(links: Records, spot: Ints) -> tuple[str, str] | None:
    """Two properties whose values are the same just where the ends of the lines meet, if any."""
    counts = [len(np.unique(side)) for side in spot.T]
    if not len(np.intersect1d(*spot.T)):
        return None
    unknown = (place for place, heading in enumerate(links.header) if not is_known(heading))
    cells = {place: own for place in unknown if len(set(own := links.text(place)) - {""}) in counts}
    sides = spot.T.ravel().tolist()
    for tail, head in permutations(list(cells)[:_MOST_CANDIDATES], 2):
        names = cells[tail] + cells[head]
        if len(set(zip(names, sides, strict=True))) == len(set(names)) == spot.max() + 1:
            return links.header[tail], links.header[head]
    return None


def _refuse_possible_ends(links: Records) -> None:
    headings = [heading for heading in links.header if _OF_AN_END.search(words_of(heading))]
    if len(headings) > 1:
        raise InputError(
            f"{links.source.name}: {headings[0]!r} and {headings[1]!r} may be the nodes of the "
            f"lines; if so, say {_ADVICE}. If not, give the nodes as points with --nodes"
        )


def _report_crossings(lines: np.ndarray, ends: np.ndarray, name: str) -> None:
    inner = _spots(np.concatenate([line[1:-1] for line in lines]))
    own = np.repeat(ends, [len(line) - 2 for line in lines], axis=0)
    if missed := len(np.intersect1d(inner[(inner[:, None] != own).all(axis=1)], ends)):
        notice(
            f"{name}: at {missed:,} places a line ends in the middle of another, which it "
            "does not join; split the lines at their junctions"
        )
