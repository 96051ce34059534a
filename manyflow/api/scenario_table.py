"""A table of scenarios: reading it, and applying a row to a problem."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from manyflow.api.varying import vary
from manyflow.arrays import Ints
from manyflow.errors import InputError
from manyflow.filenames import as_path
from manyflow.instances.formats import workbook
from manyflow.instances.formats.sheets import Sheet, Table
from manyflow.instances.formats.text import TextFile, is_number
from manyflow.instances.names import positions, read_names
from manyflow.instances.network import Demand, Network, Source
from manyflow.instances.options import Options
from manyflow.instances.spellings import plain
from manyflow.instances.tables import frame
from manyflow.models.base import BaseProblem

Row = Mapping[str, Any]
"""A scenario's cells, by heading."""

LABELS = ("scenario", "name", "id", "label", "note", "description")
"""Headings that change nothing."""

_TEXTS = (*LABELS, "close", "demand")
_ON_LINK = re.compile(r"\s*([^\[\]]*?)\s*(?:\[(.+)\])?\s*")


def read_scenarios(scenarios: object, heading: Callable[[str], str]) -> pd.DataFrame:
    """With each heading in its usual spelling. One that the subject does not have is an error."""
    if isinstance(scenarios, str | os.PathLike):
        table = _of_file(as_path(scenarios))
    else:
        table = frame(scenarios, Source("scenarios"), ())
        table = table.reset_index(drop=not any(table.index.names))
    if table.empty:
        raise InputError("the table of scenarios has no rows")
    return frame(table.rename(columns=lambda name: heading(str(name))), Source("scenarios"), ())


def _of_file(path: Path) -> pd.DataFrame:
    def has_header(sheet: Sheet) -> bool:
        """A cell may list links between semicolons, but a heading has no arrow outside brackets."""
        header = sheet.rows[sheet.widest()] if sheet.rows else []
        if any("->" in re.sub(r"\[.*", "", cell) and "]" not in cell for cell in header):
            return False
        return sheet.separator != " " and len(header) > 1 and not any(map(is_number, header))

    file = TextFile(path, Options())
    if workbook.is_workbook(file):
        sheets = workbook.sheets_in(file)
    else:
        is_split = any(map(has_header, Sheet.glimpses(file)))
        sheets = [Sheet.of(file, has_header) if is_split else Sheet.split(file, "\t")]
    sheet = next(
        (s for s in sheets if plain(s.title) == "scenarios"), sheets[0] if sheets else None
    )
    if sheet is None or not sheet.rows:
        raise InputError(f"{path}: the table is empty")
    top = sheet.widest()
    table = Table.below(sheet, top, {"first": 0}, ())
    cells = [(name, table.cells(place)) for place, name in enumerate(table.header) if name]
    if len(dict(cells)) < len(cells):
        raise InputError(f"{sheet.source.locate(top)}: a heading appears twice")
    columns: dict[str, Any] = dict(cells)
    texts = [name for name in columns if plain(name) in _TEXTS and "[" not in name]
    columns |= sheet.numbers({n: c for n, c in cells if n not in texts}, table.source)
    for name in filter(lambda name: plain(name) == "demand", texts):
        columns[name] = [cell and str(path.parent / cell) for cell in columns[name]]
    return pd.DataFrame(columns)


def changes_in(row: Row) -> Row:
    """The cells that ask for something. An empty one leaves the subject as it is."""

    def is_empty(value: object) -> bool:
        return pd.api.types.is_scalar(value) and (pd.isna(value) or value == "")

    return {name: v for name, v in row.items() if name not in LABELS and not is_empty(v)}


@dataclass(frozen=True)
class ProblemBaseline:
    """A problem, which each scenario varies."""

    problem: BaseProblem

    def heading(self, text: str) -> str:
        columns = list(self.problem.link_columns)
        keywords = ["demand_scale", "close", *self.problem.keywords]
        others = ", ".join(columns) + " (each also with _scale or [LINK]), demand[PAIR]"
        if re.match(r"\s*demand\s*\[", text, re.I):
            return spelled(text, [], ["demand"], others)
        return spelled(text, keywords, [c + end for c in columns for end in ("", "_scale")], others)

    def changed(self, changes: Row) -> BaseProblem:
        problem, of_pairs = self.problem, {}
        for name in sorted(changes, key=lambda name: "[" in name):  # Single links come last.
            column, _, link = name.removesuffix("]").partition("[")
            if column == "demand" and link:
                of_pairs[link] = changes[name]
            elif name not in ("demand_scale", "close"):
                value = dict.fromkeys(links_in(link), changes[name]) if link else changes[name]
                keyword: Row = {column: value}
                problem = vary(problem, **keyword)
        if of_pairs:
            problem = self._with_pairs(problem, of_pairs)
        closed = links_in(changes.get("close", []))
        return vary(problem, demand_scale=changes.get("demand_scale", 1), close=closed)

    def _with_pairs(self, problem: BaseProblem, given: Row) -> BaseProblem:
        if (pairs := problem.demand_in_model) is None:
            raise InputError(f"cannot vary the demand of one pair in {problem!r}")
        amount = pairs.amount.copy()
        for text, value in given.items():
            if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise InputError(f"demand[{text}] must be a number from zero, not {value!r}")
            amount[_pair(text, pairs, problem.network)] = value
        return problem.with_amounts(amount)

    def identity(self) -> object:
        return self.problem.identity()

    def hides(self, changes: Row) -> bool:
        return False


def spelled(text: str, keywords: list[str], columns: list[str], others: str) -> str:
    name, link = parts.groups() if (parts := _ON_LINK.fullmatch(text)) else (text, None)
    known = columns if link else [*columns, *keywords, *LABELS]
    spellings = {plain(heading): heading for heading in known}
    if plain(name) not in spellings:
        choices = ", ".join(["scenario", *keywords, others])
        raise InputError(f"scenarios: unknown heading {text!r}; choose from {choices}")
    return spellings[plain(name)] + (f"[{link.strip()}]" if link else "")


def _pair(text: str, pairs: Demand, network: Network) -> int:
    """The position of the pair `3` or `Oslo->Bergen`."""
    found: Ints = np.flatnonzero(np.arange(len(pairs)) == int(text) if text.isdigit() else [])
    if text.count("->") == 1:
        names = read_names([end.strip() for end in text.split("->")])
        origin, destination = positions(network.zone_names, names, network.source.name)
        found = np.flatnonzero((pairs.origin == origin) & (pairs.destination == destination))
    if len(found) > 1:
        raise InputError(f"demand[{text}] is ambiguous: name one of the positions {found.tolist()}")
    if not len(found):
        raise InputError(
            f"demand[{text}]: unknown pair; give a position from 0 to {len(pairs) - 1}, or "
            "ORIGIN->DESTINATION of a pair that has demand"
        )
    return int(found[0])


def links_in(cell: object) -> Any:
    """`3 7` is two positions, and `Oslo->Bergen; 4->5` two pairs of nodes."""
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    if not isinstance(cell, str):
        return cell
    if "->" not in cell:
        return read_names(re.findall(r"[^\s,;]+", cell)).tolist()
    pairs = [
        [end.strip() for end in link.split("->")] for link in re.split("[;,]", cell) if link.strip()
    ]
    return [tuple(read_names(ends).tolist()) for ends in pairs]
