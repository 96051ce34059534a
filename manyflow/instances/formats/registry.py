"""The table of formats, those that are known but not read, and how a file's format is told."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

from manyflow.errors import InputError, silenced
from manyflow.instances.formats import (
    aequilibrae,
    canad,
    dimacs,
    geojson,
    graphml,
    graphs,
    mnetgen,
    omx,
    pairs,
    pisa,
    registry,
    repetita,
    sndlib,
    tabular,
    tntp,
    workbook,
)
from manyflow.instances.formats.text import TextFile
from manyflow.instances.network import Instance, Supplies, Trips
from manyflow.instances.notes import Notes

_COLUMNS = "from, to, length, speed and capacity"


class Foreign(NamedTuple):
    name: str
    sign: bytes
    """A pattern in its first bytes. A format that has none is known by its `suffix`."""
    advice: str
    suffix: str | None = None

    def fits(self, start: bytes, suffix: str) -> bool:
        return bool(re.search(self.sign, start, re.S)) if self.sign else suffix == self.suffix


FOREIGN = (
    Foreign(
        "a MATSim file",
        rb"<!DOCTYPE (network|population|plans)[^>]*matsim|<network\b(?![^>]*sndlib)[^>]*>\s*"
        rb"(<!--.{0,200}?-->\s*)*(<attributes>.*?</attributes>\s*)?(<!--.{0,200}?-->\s*)*"
        rb"<nodes>\s*<node [^>]*\bx=",
        "read it with matsim-tools, and pass its table of links to from_tables or save it as CSV",
    ),
    Foreign(
        "a Visum file",
        rb"\A\W{0,4}\$(VISION|V[MRN;\s]|O[MRN;\s])",
        f"in Visum, export the list of links with {_COLUMNS} as CSV, and matrices as OMX",
    ),
    Foreign(
        "an EMME transaction file",
        rb"(?m)^t +(nodes|links|matrices|turns)( +init)?\s*$",
        f"in EMME, export the table of links with {_COLUMNS} as CSV, and matrices as OMX",
    ),
    Foreign(
        "a SUMO network",
        rb"<net [^>]*>\s*<location ",
        "convert it with netconvert --plain-output-prefix, and its edges with xml2csv.py",
    ),
    Foreign(
        "OpenStreetMap data",
        rb"<osm [^>]*version=|\A.{0,8}OSMHeader",
        "convert it to GMNS with osm2gmns, or to GraphML with OSMnx",
    ),
    Foreign(
        "a shapefile",
        rb"\A'\n.{1,4}\xe8\x03",
        "convert it with ogr2ogr -f GeoJSON, or from a GIS",
    ),
    Foreign(
        "a pyNTM model",
        rb"(?m)^INTERFACES_TABLE\s*$",
        "save its tables of interfaces and demands as two files, and name their ends with --column",
    ),
    Foreign("an AequilibraE matrix", b"", "export it as OMX from AequilibraE", suffix=".aem"),
)


def foreign(file: TextFile) -> Foreign | None:
    start = file.head.data[:8000].replace(b"\0", b"")
    return next((known for known in FOREIGN if known.fits(start, file.path.suffix.lower())), None)


def refuse_foreign(file: TextFile) -> None:
    if (known := foreign(file)) is not None:
        raise InputError(f"{file.path}: this is {known.name}, which is not read; {known.advice}")


T = TypeVar("T")


@dataclass(frozen=True)
class Format(Generic[T]):
    name: str
    recognises: Callable[[TextFile], bool]
    read: Callable[[TextFile], T]
    options: Sequence[str] = ()
    """Those that only some formats take."""


_OF_TABLES = ("zones", "length_unit")
NETWORK_FORMATS: Sequence[Format[Instance]] = (
    Format("Excel", workbook.is_workbook, workbook.read_network, ("sheet", "matrix", *_OF_TABLES)),
    Format("SQLite", aequilibrae.is_network, aequilibrae.read_network, _OF_TABLES),
    Format("GeoJSON", geojson.is_network, geojson.read_network, _OF_TABLES),
    Format("GraphML", graphml.is_network, graphml.read_network, _OF_TABLES),
    Format("node-link JSON", graphs.is_node_link, graphs.read_node_link, _OF_TABLES),
    Format("GML", graphs.is_gml, graphs.read_gml, _OF_TABLES),
    Format("Mnetgen", mnetgen.is_network, mnetgen.read_network),
    Format("TNTP", tntp.is_network, tntp.read_network),
    Format("SNDlib", sndlib.is_native, sndlib.read_native, ("admissible_paths", "hop_limits")),
    Format("SNDlib XML", sndlib.is_xml, sndlib.read_xml, ("admissible_paths", "hop_limits")),
    Format("Repetita", repetita.is_network, repetita.read_network),
    Format("DIMACS", dimacs.is_network, dimacs.read_network),
    Format("table", tabular.is_network, tabular.read_network, _OF_TABLES),
    Format("Canad", canad.is_canad, canad.read_canad),
    Format("Mulgen", canad.is_mulgen, canad.read_mulgen),
    Format("Pisa", pisa.is_network, pisa.read_network),
    Format("C/D pair", pairs.is_network, pairs.read_network, ("cost_first",)),
)
DEMAND_FORMATS: Sequence[Format[Trips | Supplies]] = (
    Format("OMX", omx.is_trips, omx.read_trips, ("matrix",)),
    Format("Excel", workbook.is_workbook, workbook.read_trips, ("matrix",)),
    Format("TNTP", tntp.is_trips, tntp.read_trips),
    Format("Repetita", repetita.is_trips, repetita.read_trips),
    Format("table", tabular.is_trips, tabular.read_trips),
    Format("C/D pair", pairs.is_trips, pairs.read_trips),
)
ROLES: dict[str, Sequence[Format]] = {"network": NETWORK_FORMATS, "demand": DEMAND_FORMATS}


def identify(file: TextFile, role: str) -> Format:
    registry.refuse_foreign(file)
    if found := format_of(file, ROLES[role]):
        return found
    head = file.head
    line, text = next(((i, text) for i, text in enumerate(head.lines, 1) if text.strip()), (1, ""))
    if not text:
        raise head.error(1, "the file is empty")
    (other,) = ROLES.keys() - {role}
    found = format_of(file, ROLES[other])
    if found is None and (kind := _markup(text)):
        raise head.error(line, f"this is {kind}, in none of the {role} formats that are read")
    if (found is None or found.name == "table") and tabular.is_unknown_table(file):
        return next(known for known in ROLES[role] if known.name == "table")
    if found and _reads_as(found, file):
        raise head.error(
            line,
            f"this is a {found.name} {other} file where a {role} file is needed; are the two "
            "swapped? Give the network as the input and the demand with --demand",
        )
    raise head.error(
        line,
        f"{text.strip()[:40]!r} does not start a {role} file in a known format "
        f"({', '.join(known.name for known in ROLES[role])}); a table needs a header",
    )


def _markup(first_line: str) -> str:
    """What a file is, if that is plainly no table."""
    kinds = {"JSON": r'[{]|\[\s*([\[{"\d]|$)', "XML": r"<[?!]|<\w+[^>]*=", "YAML": r"---\s*$|%YAML"}
    kinds |= {
        "a DOT graph": r"(strict\s+)?(di)?graph\b[^,;]*\{",
        "a Pajek network": r"\*[Vv]ertices",
    }
    return next(
        (kind for kind, sign in kinds.items() if re.match(sign, first_line.strip()[:200])), ""
    )


def _reads_as(known: Format, file: TextFile) -> bool:
    """A file that merely begins like one of the other role is not called swapped."""
    try:
        with silenced():
            known.read(TextFile(file.path, replace(file.options, files=[], notes=Notes())))
    except InputError as error:
        return "--" in str(error)  # It only asks for an option.
    return True


def format_of(file: TextFile, formats: Sequence[Format[T]]) -> Format[T] | None:
    return next((known for known in formats if known.recognises(file)), None)
