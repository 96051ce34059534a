"""What the benchmarks share: the data, the list of tables, timing and whole processes."""

import csv
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple, TypeVar

import manyflow as mf

DATA = Path(os.environ.get("MANYFLOW_DATA", Path(__file__).parents[2] / "shared" / "data"))
THREADS = 2
COMMAND = [sys.executable, "-m", "manyflow"]

T = TypeVar("T")
Rows = Iterator[Sequence[Any]]


class Unavailable(Exception):
    """The data or the peer of a table is not on this machine."""


class Wrong(Exception):
    """An answer missed its gap or its reference, so its time means nothing."""


@dataclass(frozen=True)
class Run:
    full: bool
    tap_b: Path | None
    seconds: float
    docs: Path | None
    """The checkout that is written to."""
    mcfcg: Sequence[Path] = ()
    release: Path | None = None
    """A checkout of an earlier release, to compare with."""
    peers: set[str] = field(default_factory=set)
    """Those that the present table has used, with their versions."""

    def some(self, items: Sequence[T], quick: int) -> Sequence[T]:
        return items if self.full else items[:quick]


TABLES: dict[str, Callable[[Run], Rows]] = {}


def table(rows: Callable[[Run], Rows]) -> Callable[[Run], Rows]:
    """A table yields its header, and then each row as it is measured."""
    TABLES[rows.__name__] = rows
    return rows


def cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.3g}" if abs(value) < 1000 else f"{value:,.0f}"


def log(*values: Any) -> None:
    print(*map(cell, values), file=sys.stderr, flush=True)


def data(name: str) -> Path:
    if not (DATA / name).exists():
        raise Unavailable(f"it needs {name} from the public data; set MANYFLOW_DATA")
    return DATA / name


class Process(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def run_process(command: Sequence[Any], folder: Path | None = None) -> Process:
    """Wall time and peak memory. A child inherits its parent's peak, so the parent is small."""
    launcher = (
        "import resource, subprocess, sys, time\n"
        "start = time.perf_counter()\n"
        "if code := subprocess.run(sys.argv[1:]).returncode: sys.exit(f'exit code {code}')\n"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    arguments = [sys.executable, "-c", launcher, *map(str, command)]
    done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise Wrong(f"{Path(command[0]).name} failed:\n{done.stdout[-500:]}{done.stderr[-1000:]}")
    output = done.stdout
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
        raise Wrong(f"{result} did not reach its gap")
    return seconds, result


def against_monolith(problem: Any, ours: float, gap: float, factor: float) -> list[Any]:
    """The monolith's time, ours, and the speed-up. It is stopped at a multiple of ours."""
    seconds, result = solve(problem, "monolith", gap=gap, time_limit=factor * ours)
    over = "" if result.status == "optimal" else "over "
    return [f"{over}{seconds:.3g}", ours, f"{over}{seconds / ours:.3g}"]


def warm_up() -> None:
    """Load every library and kernel, so that no table is charged for that."""
    mf.compile_kernels()
    methods = "auto monolith benders al-bundle ncp column-generation simplicial frank-wolfe"
    mf.compare(mf.read("bottleneck:4,2,4"), methods.split())
    mf.bound(mf.read("design:5,12,4"), "bundle", relaxation="projected")


def references(*folders: str) -> list[dict[str, str]]:
    with data("reference.csv").open() as file:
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
