"""What the benchmarks share: the data, repeated timing, whole processes and Markdown tables."""

import csv
import os
import platform
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import manyflow as mf

DATA = Path(os.environ.get("MANYFLOW_DATA", Path(__file__).parents[2] / "shared" / "data"))
THREADS = 2
COMMAND = [sys.executable, "-m", "manyflow"]


class Process(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def run_process(command: Sequence[Any], folder: Path | None = None) -> Process:
    """Wall time and peak memory. A child inherits its parent's peak, so the parent is small."""
    launcher = (
        "import resource, subprocess, sys, time\n"
        "start = time.perf_counter()\n"
        "subprocess.run(sys.argv[1:], check=True)\n"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    arguments = [sys.executable, "-c", launcher, *map(str, command)]
    output = subprocess.run(
        arguments, cwd=folder, capture_output=True, text=True, check=True
    ).stdout
    seconds, peak = output.split()[-2:]
    return Process(float(seconds), int(peak) / (1e6 if sys.platform == "darwin" else 1e3), output)


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time of some calls, and what the last one returned."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        value = function()
        seconds.append(time.perf_counter() - start)
    return median(seconds), value


def solve(
    subject: Any, method: Any = "auto", repeats: int = 1, **options: Any
) -> tuple[float, Any]:
    seconds, result = timed(lambda: mf.solve(subject, method, threads=THREADS, **options), repeats)
    if result.status != "optimal" and "time_limit" not in options:
        raise SystemExit(f"{result} did not reach its gap")
    return seconds, result


def warm_up(*methods: Any) -> None:
    mf.compare(mf.read("bottleneck:4,2,4"), methods)


def references(*folders: str) -> list[dict[str, str]]:
    with (DATA / "reference.csv").open() as file:
        return [row for row in csv.DictReader(file) if row["file"].startswith(folders)]


def read_reference(row: dict[str, str]) -> mf.Problem:
    """The problem of a row of `reference.csv`, whose options are command-line flags."""
    options: dict[str, Any] = {}
    for name, *values in (shlex.split(flag) for flag in row["options"].split("--")[1:]):
        value = values[0] if values else True
        options[name.replace("-", "_")] = (
            float(value) if name.endswith(("weight", "scale")) else value
        )
    return mf.read(DATA / row["file"], **options)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Each row is printed as soon as it has been measured."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) and cell < 1000 else cell for cell in row)
        shown = (f"{cell:.0f}" if isinstance(cell, float) else str(cell) for cell in cells)
        print(f"| {' | '.join(shown)} |", flush=True)


def print_machine() -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in ("numba", "pyomo", "highspy"))
    machine = f"{platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}; Python {platform.python_version()}, {packages}")
