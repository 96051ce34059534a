"""Summaries as fixed-width text, which reads the same in a terminal and in a log."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from manyflow.display import figure, known, title

if TYPE_CHECKING:
    import pandas as pd

_COMPARED = ("method", "status", "objective", "lower_bound", "gap", "seconds", "speedup")
_SIZES = ("variables", "constraints")


def listing(summary: Mapping[str, object]) -> str:
    """A line for each known figure, and then any modules to install."""
    shown = known(summary)
    width = max(map(len, shown)) + 2
    lines = [f"{name:{width}}{text}" for name, text in shown.items()]
    if isinstance(modules := summary.get("modules"), list) and modules:
        lines += ["", table(modules, list(modules[0]))]
    return "\n".join(lines)


def table(rows: Sequence[Mapping[str, object]], columns: Sequence[str]) -> str:
    """Text is set to the left and numbers to the right."""
    aligned = []
    for name in columns:
        cells = [title(name), *(figure(name, row[name]) for row in rows)]
        align = str.ljust if all(isinstance(row[name], str) for row in rows) else str.rjust
        aligned.append([align(cell, max(map(len, cells))) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*aligned, strict=True))


def decisions(table: pd.DataFrame) -> pd.DataFrame:
    """In a recipe's own words, if it has any, without the model's."""
    return (
        table.drop(columns=["variable", "value"], errors="ignore") if table.shape[1] > 2 else table
    )


def comparison(rows: Sequence[Mapping[str, object]]) -> str:
    rows = [{**row, "method": row.get("label", row["method"])} for row in rows]
    notes = [f"\n{row['method']}: {row['message']}" for row in rows if row["message"]]
    return "\n".join([table(rows, _COMPARED + _SIZES), *notes])
