"""Summaries as fixed-width text, which reads the same in a terminal and in a log."""

from collections.abc import Mapping, Sequence
from typing import Any

_LAYOUTS = {
    "gap": ".2e",
    "relative_gap": ".2e",
    "average_excess_cost": ".2e",
    "seconds": ".3f",
    "speedup": ".1f",
}
_COMPARED = ("method", "status", "objective", "lower_bound", "gap", "seconds", "speedup")


def figure(name: str, value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or "-"
    return f"{value:,}" if isinstance(value, int) else format(value, _LAYOUTS.get(name, ".12g"))


def listing(summary: Mapping[str, Any]) -> str:
    """A line for each known figure."""
    shown = {name: v for name, v in summary.items() if isinstance(v, str | int | float) and v != ""}
    width = max(map(len, shown)) + 2
    return "\n".join(f"{_title(name):{width}}{figure(name, v)}" for name, v in shown.items())


def table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> str:
    """Text is set to the left and numbers to the right."""
    aligned = []
    for name in columns:
        cells = [_title(name), *(figure(name, row[name]) for row in rows)]
        align = str.ljust if all(isinstance(row[name], str) for row in rows) else str.rjust
        aligned.append([align(cell, max(map(len, cells))) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*aligned, strict=True))


def comparison(rows: Sequence[Mapping[str, Any]]) -> str:
    notes = [f"\n{row['method']}: {row['message']}" for row in rows if row["message"]]
    return "\n".join([table(rows, _COMPARED), *notes])


def _title(name: str) -> str:
    return "speed-up" if name == "speedup" else name.replace("_", " ")
