"""A table of scenarios: reading it, checking its headings, and applying one of its rows."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from manyflow.api.varying import columns_of, vary
from manyflow.errors import InputError, UnsupportedError
from manyflow.filenames import as_path
from manyflow.instances.formats import workbook
from manyflow.instances.formats.numerals import is_number
from manyflow.instances.formats.sheets import Sheet, Table
from manyflow.instances.formats.text import TextFile
from manyflow.instances.names import read_names
from manyflow.instances.network import Source
from manyflow.instances.options import Options
from manyflow.instances.spellings import plain
from manyflow.instances.tables import frame
from manyflow.models.extension import Extension
from manyflow.models.multiflow import Multiflow
from manyflow.models.problem import WEIGHTS, Problem, checked_scale

LABELS = ("scenario", "name", "id", "label", "note", "description")
"""Headings that change nothing."""

_TEXTS = (*LABELS, "close", "demand")
_ON_LINK = re.compile(r"\s*([^\[\]]*?)\s*(?:\[(.+)\])?\s*")


def read_scenarios(scenarios: Any, subject: Any) -> pd.DataFrame:
    """With each heading in its usual spelling. One that the subject does not have is an error."""
    if isinstance(scenarios, str | os.PathLike):
        table = _of_file(as_path(scenarios))
    else:
        table = frame(scenarios, Source("scenarios"), ())
        table = table.reset_index(drop=not any(table.index.names))
    if table.empty:
        raise InputError("the table of scenarios has no rows")
    return frame(
        table.rename(columns=lambda name: _heading(str(name), subject)), Source("scenarios"), ()
    )


def _of_file(path: Path) -> pd.DataFrame:
    def has_header(sheet: Sheet) -> bool:
        header = sheet.rows[sheet.widest()] if sheet.rows else []
        return sheet.separator != " " and len(header) > 1 and not any(map(is_number, header))

    file = TextFile(path, Options())
    if workbook.is_workbook(file):
        sheets = workbook.sheets_in(file)
    else:
        fitting = filter(has_header, Sheet.glimpses(file))
        sheets = [Sheet.split(file, next((sheet.separator for sheet in fitting), "\t"))]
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
    columns |= sheet.numbers({n: c for n, c in cells if plain(n) not in _TEXTS}, table.source)
    for name in filter(lambda name: plain(name) == "demand", columns):
        columns[name] = [cell and str(path.parent / cell) for cell in columns[name]]
    return pd.DataFrame(columns)


def _heading(text: str, subject: Any) -> str:
    if isinstance(subject, Extension):
        raise UnsupportedError("sweep over this problem's model, mf.formulate(problem), instead")
    is_problem = isinstance(subject, Problem | Multiflow)
    if not is_problem and _parameter(subject, text) is not None:
        return text
    links = (
        [f"{c}{end}" for c in columns_of(subject) for end in ("", "_scale")] if is_problem else []
    )
    whole = [
        "demand_scale",
        "close",
        *(["demand", *WEIGHTS] if isinstance(subject, Problem) else []),
    ]
    whole = whole if is_problem or hasattr(subject, "_formulation") else []
    name, link = parts.groups() if (parts := _ON_LINK.fullmatch(text)) else (text, None)
    spelled = {plain(known): known for known in (links if link else [*links, *whole, *LABELS])}
    if plain(name) not in spelled:
        others = (
            ", ".join(links[::2]) + " (each also with _scale or [LINK])"
            if is_problem
            else "mutable parameters"
        )
        choices = ", ".join(["scenario", *whole, others])
        raise InputError(f"scenarios: unknown heading {text!r}; choose from {choices}")
    return spelled[plain(name)] + (f"[{link.strip()}]" if link else "")


def _parameter(model: Any, name: str) -> Any:
    try:
        found = model.find_component(name)
    except Exception:  # Pyomo's parser of names raises errors of several kinds.
        return None
    mutable = found is not None and getattr(found.parent_component(), "mutable", False)
    return found if mutable and not found.is_indexed() else None


def changes_in(row: Mapping[Any, Any]) -> dict[str, Any]:
    """The cells that ask for something. An empty one leaves the subject as it is."""

    def is_empty(value: Any) -> bool:
        return pd.api.types.is_scalar(value) and (pd.isna(value) or value == "")

    return {name: v for name, v in row.items() if name not in LABELS and not is_empty(v)}


def apply(subject: Any, changes: Mapping[str, Any]) -> Any:
    """A changed copy of a problem or model."""
    if not isinstance(subject, Problem | Multiflow):
        return _of_model(subject.clone(), changes)
    for name in sorted(changes, key=lambda name: "[" in name):  # Single links have the last word.
        column, _, link = name.removesuffix("]").partition("[")
        value = _links(changes[name]) if name == "close" else changes[name]
        if name not in ("demand_scale", "close"):
            change: dict[str, Any] = {column: dict.fromkeys(_links(link), value) if link else value}
            subject = vary(subject, **change)
    return vary(
        subject, demand_scale=changes.get("demand_scale", 1), close=_links(changes.get("close", []))
    )


def _of_model(model: Any, changes: Mapping[str, Any]) -> Any:
    for name, value in changes.items():
        if (parameter := _parameter(model, name)) is not None:
            parameter.set_value(value)
        elif name == "close":
            for link in np.nonzero(model._formulation.problem.network.meant(_links(value)))[-1]:
                model.flow[link].setub(0)
        else:
            for amount in model.parameters.demand.values():
                amount.set_value(amount.value * checked_scale(value))
    return model


def _links(cell: Any) -> Any:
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
