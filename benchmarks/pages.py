"""Tables as Markdown, and their places in the docs: between `<!-- NAME -->` and `<!-- end -->`."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks import common

ROOT = Path(__file__).parents[1]
_PACKAGES = ("numba", "pyomo", "highspy", "cyipopt-wheels")


def render(rows: Iterable[Sequence[Any]], run: common.Run) -> str:
    """The first row is the header."""
    lines = []
    for row in rows:
        lines.append(f"| {' | '.join(map(common.cell, row))} |")
        common.log(lines[-1])
        if len(lines) == 1:
            lines.append("|" + "---|" * len(row))
    versions = [f"Python {platform.python_version()}", *map(_version, _PACKAGES), *run.peers]
    mode, listed = "Full" if run.full else "Quick", ", ".join(filter(None, versions))
    about = f"{mode} run on {_machine()}; {listed}."
    return "\n".join([*lines, "", f"<sub>{about}</sub>"])


def pages(root: Path) -> list[Path]:
    return [root / "README.md", *sorted((root / "docs").glob("*.md"))]


def write(root: Path, name: str, text: str) -> None:
    place = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.S)
    for page in pages(root):
        if place.search(old := page.read_text("utf-8")):
            page.write_text(place.sub(lambda _: text + "\n", old, count=1), "utf-8")


def _version(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except ModuleNotFoundError:
        return ""


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}"
