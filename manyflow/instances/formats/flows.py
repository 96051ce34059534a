"""Link flows: a `links.csv`, any table with a column of flows, or a TNTP flow file."""

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from manyflow.arrays import Names
from manyflow.errors import InputError
from manyflow.instances.assembly import named_network
from manyflow.instances.formats.sheets import Sheet
from manyflow.instances.formats.text import TextFile, is_number
from manyflow.instances.network import Network
from manyflow.instances.spellings import LINKS, Vocabulary

_RESULTS = ("cost", "open", "added", "utilisation", "price")
_NUMBERS = {"flow": "volume vol load"} | dict.fromkeys(_RESULTS, "")
_FLOWS = Vocabulary(LINKS.ends, LINKS.end_spellings, _NUMBERS | {"id": ""})
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")


def as_text(name: Hashable) -> Hashable:
    """A name that a spreadsheet would run as a formula gets an apostrophe, which keeps it text."""
    return f"'{name}" if isinstance(name, str) and _FORMULA.match(name) else name


def _original(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell


def read_flows(file: TextFile) -> Network:
    """The links, with their flows as a column."""
    sheet = Sheet.of(file, lambda sheet: sheet.separator != " " and sheet.found(_FLOWS, "flow"))
    if sheet.separator == " " or not sheet.found(_FLOWS, "flow") or "<END OF" in file.head.text:
        sheet = _bare(file)
    table = sheet.table(_FLOWS, "flow")

    def names(*columns: str) -> Names:
        return sheet.names([_original(row[table.places[c]]) for row in table.rows for c in columns])

    network = named_network(names("tail", "head"), table.numbers(*_NUMBERS), table.source)
    table.source.check(np.abs(network.columns["flow"]), "flow")
    return replace(network, ids=names("id") if "id" in table else None)


def _bare(file: TextFile) -> Sheet:
    """Lines of `tail head flow`, with the punctuation of one tool or another."""
    rows, lines = [["tail", "head", "flow"]], [1]
    for line, text in enumerate(file.lines, 1):
        bare = re.sub(r"^\s*\((\d+),\s*(\d+)\)", r"\1 \2", text.partition("~")[0])
        fields = bare.replace(":", " ").replace(";", " ").split()
        if fields and (len(rows) > 1 or all(map(is_number, fields))):
            rows.append(fields[:3])
            lines.append(line)
        elif (found := _FLOWS.find(fields, {}).get("flow")) and found != [2]:
            return Sheet.split(file, " ")
    if len(rows) == 1:
        raise InputError(f"{file.path}: this is neither a result nor a file of link flows")
    return Sheet(rows, replace(file.source([]), lines=np.array(lines)), file.options)
