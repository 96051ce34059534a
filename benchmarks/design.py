"""Bounds on the Canad files, beside HiGHS and the published ones."""

from concurrent.futures import ProcessPoolExecutor
from itertools import repeat
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import manyflow as mf
from benchmarks import common, highs
from benchmarks.common import Rows, Run, data, table
from manyflow.program.design_rows import fixed_charge_of

STEPS = 500
RELAXATIONS = {
    "WB": "weak",
    "SS": "projected",
    "SB": "projected",
    "KS": "knapsack",
    "KB": "knapsack",
}
_HIGHS_LIMIT = 20  # Times ours.


class Class(NamedTuple):
    """A class of instances, with what the paper prints for it."""

    patterns: tuple[str, ...]
    files: int
    knapsack_factor: float
    gaps: tuple[float, ...]


CLASSES = {
    "I": Class(("c??",), 31, 1.0, (1.6e-1, 8.0e-4, 3.4e-4, 5.0e-4, 6.1e-4)),
    "II": Class(("c25_*", "c100_*"), 12, 0.7, (2.5e-1, 7.6e-4, 5.1e-4, 1.3e-3, 1.2e-3)),
    "III-A": Class(("r0?.?",), 72, 0.3, (1.5e-1, 6.6e-4, 2.9e-4, 5.9e-4, 3.4e-4)),
    "III-B": Class(("r1?.?",), 81, 0.3, (2.3e-1, 4.1e-3, 3.6e-3, 2.4e-3, 2.4e-3)),
}


def values(quantity: str) -> dict[str, float]:
    """A quantity of `reference.csv`, by file name."""
    rows = [row for row in common.references("canad") if row["quantity"] == quantity]
    return {Path(row["file"]).name: float(row["value"] or "nan") for row in rows}


@table
def design_bounds(run: Run) -> Rows:
    yield ["Files", "Mean gap", "Worst gap", "Least gap", "Slowest, s", "Found infeasible"]
    strong = run.some(list(values("strong_bound").items()), 5)
    runs = [(mf.bound(mf.read(data(f"canad/{name}"))), value) for name, value in strong]
    gaps = [1 - result.lower_bound / strong for result, strong in runs]
    found = [
        mf.bound(mf.read(data(f"canad/{n}"))).status == "infeasible" for n in values("infeasible")
    ]
    slowest = max(result.seconds for result, _ in runs)
    yield [len(gaps), fmean(gaps), max(gaps), min(gaps), slowest, f"{sum(found)} of {len(found)}"]


@table
def design_highs(run: Run) -> Rows:
    yield ["File", "Gap to the strong LP", "HiGHS, s", "`bound`, s", "Speed-up", "Peak, MB"]
    known = values("strong_bound")
    for name in run.some(("r10.5", "c49", "c37", "c45", "c53", "c64", "r18.5"), 2):
        design, strong = mf.read(file := data(f"canad/{name}.dow")), known[f"{name}.dow"]
        ours, result = common.timed(lambda design=design: mf.bound(design), repeats=3)
        gap, arrays = 1 - result.lower_bound / strong, fixed_charge_of(design.flow_program())
        program = arrays.program(arrays.usable, integer=False)
        theirs = highs.fastest(program, strong, gap, _HIGHS_LIMIT * ours)
        peak = common.run_process([*common.COMMAND, "bound", file]).megabytes
        yield [name, f"{gap:.1e}", theirs, ours, theirs.over(ours), peak]


def _settings(knapsack_factor: float) -> dict[str, dict[str, Any]]:
    """By the paper's labels. Its Section 4.1 selects the first settings."""
    steps, rule = {"max_iterations": STEPS}, "modified-camerini"
    small = steps | {"size": 10, "strategy": "hard"}
    return {
        "the paper's": {
            "WB": mf.Bundle(**small),
            "SS": mf.Subgradient(rule, factor=1.0, **steps),
            "SB": mf.Bundle(**small),
            "KS": mf.Subgradient(rule, factor=knapsack_factor, **steps),
            "KB": mf.Bundle(generate=False, **small),
        },
        "defaults": {
            label: (mf.Bundle if label[1] == "B" else mf.Subgradient)(**steps)
            for label in RELAXATIONS
        },
    }


class Ascent(NamedTuple):
    bound: float
    history: Any
    timed_out: bool


def _ascents(
    file: Path, knapsack_factor: float, seconds: float
) -> tuple[float, dict[tuple[str, str], Ascent]]:
    """The strong bound or else the best one found, and the runs by settings and label."""
    design, runs = mf.read(file), {}
    for settings, methods in _settings(knapsack_factor).items():
        for label, method in methods.items():
            result = mf.bound(
                design, method, relaxation=RELAXATIONS[label], threads=1, time_limit=seconds
            )
            runs[settings, label] = Ascent(
                result.lower_bound, result.history, result.status == "time_limit"
            )
    reached = [run.bound for run in runs.values()]
    best = values("strong_bound").get(file.name) or max(mf.bound(design).lower_bound, *reached)
    common.log(file.stem, *(f"{1 - bound / best:.1e}" for bound in reached))
    return best, runs


@table
def seven_methods(run: Run) -> Rows:
    """It counts iterations and not seconds, so the files share the cores. Each goes to the log."""
    yield ["Class", "Settings", "Files", *RELAXATIONS, f"Runs stopped at {run.seconds:g} s"]
    infeasible, examples = values("infeasible"), {}
    with ProcessPoolExecutor(common.THREADS, get_context("spawn")) as pool:
        for title, (patterns, count, factor, printed) in CLASSES.items():
            files = [file for p in patterns for file in sorted(data("canad").glob(f"{p}.dow"))]
            files = run.some([file for file in files if file.name not in infeasible], 1)
            found = list(pool.map(_ascents, files, repeat(factor), repeat(run.seconds)))
            yield [title, "*as printed*", count, *(f"*{gap:.1e}*" for gap in printed), ""]
            for settings in _settings(factor):
                means = (
                    fmean(1 - runs[settings, label].bound / best for best, runs in found)
                    for label in RELAXATIONS
                )
                stopped = sum(
                    runs[settings, label].timed_out for _, runs in found for label in RELAXATIONS
                )
                yield ["", settings, len(files), *(f"{gap:.1e}" for gap in means), stopped]
            examples[title] = files[0].stem, *found[0]
    if run.docs is not None:
        _plot(examples, run.docs / "docs" / "bounds.png")


def _plot(histories: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((1 + 3 * len(histories), 3), layout="constrained")
    for position, (title, (name, best, runs)) in enumerate(histories.items(), 1):
        axes = figure.add_subplot(1, len(histories), position)
        for label in RELAXATIONS:
            history = runs["defaults", label].history
            gap = (1 - history.lower_bound / best).clip(lower=1e-6)
            axes.loglog(history.seconds, gap, label=label, drawstyle="steps-post")
        axes.set(title=f"Class {title}: {name}", xlabel="seconds")
    figure.axes[0].set_ylabel("gap to the strong bound")
    figure.axes[0].legend()
    figure.savefig(path, dpi=75)
