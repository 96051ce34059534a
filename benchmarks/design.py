"""Bounds and designs on the Canad files, beside HiGHS and the best known values."""

from math import inf
from pathlib import Path
from statistics import fmean, geometric_mean, median
from typing import Any

import manyflow as mf
from benchmarks import common
from benchmarks.common import Rows, Run, Wrong, data, table
from manyflow.solvers.base import Request
from manyflow.solvers.highs import Highs

STEPS = 500
# The paper's Lagrangian methods. HiGHS stands in for CPLEX in the other two, CPXW and CPXS.
LAGRANGIAN = {
    "WB": ("weak", mf.Bundle(max_iterations=STEPS)),
    "SS": ("projected", mf.Subgradient(max_iterations=STEPS)),
    "SB": ("projected", mf.Bundle(max_iterations=STEPS)),
    "KS": ("knapsack", mf.Subgradient(max_iterations=STEPS)),
    "KB": ("knapsack", mf.Bundle(max_iterations=STEPS)),
}
# For each class, a file of each size, and the paper's average gaps for SS, SB, KS and KB.
CLASSES = {
    "I": ([f"c{number}" for number in range(33, 62, 4)], (8.0e-4, 3.4e-4, 5.0e-4, 6.1e-4)),
    "II": (
        ["c25_100_10_F_L_5", "c25_100_30_F_L_5", "c100_400_10_F_L_10", "c100_400_30_F_L_10"],
        (7.6e-4, 5.1e-4, 1.3e-3, 1.2e-3),
    ),
    "III-A": ([f"r{number:02}.5" for number in range(1, 10)], (6.6e-4, 2.9e-4, 5.9e-4, 3.4e-4)),
    "III-B": ([f"r{number}.5" for number in range(10, 19)], (4.1e-3, 3.6e-3, 2.4e-3, 2.4e-3)),
}


def values(quantity: str) -> dict[str, float]:
    """A quantity of `reference.csv`, by file name."""
    rows = [row for row in common.references("canad") if row["quantity"] == quantity]
    return {Path(row["file"]).name: float(row["value"] or "nan") for row in rows}


def whole_lp(design: Any, strong: bool, limit: float) -> tuple[float, float | None]:
    """HiGHS's own time on a linear relaxation, and its value if it finished."""
    arrays = design.flow_program().fixed_charge
    solver = Highs(arrays.program(arrays.bound > 0, strong=strong, integer=False))
    seconds, outcome = common.timed(lambda: solver.solve(Request(time_limit=limit)))
    return seconds, outcome.objective if outcome.status == "optimal" else None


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
    yield ["File", "HiGHS on the strong LP, s", "`bound` to 1e-3, s", "Speed-up", "Peak, MB"]
    ratios, known = [], values("strong_bound")
    for name in run.some(("c49", "c37", "c45", "c53", "c64", "r18.5"), 1):
        design = mf.read(file := data(f"canad/{name}.dow"))
        history = mf.bound(design).history
        strong = known.get(file.name, history.lower_bound.max())
        ours = history.seconds[history.lower_bound >= strong * (1 - 1e-3)].iloc[0]
        seconds, value = whole_lp(design, True, 100 * ours)
        ratios.append(seconds / ours)
        over = "over " * (value is None)
        peak = common.run_process([*common.COMMAND, "bound", file]).megabytes
        yield [name, f"{over}{seconds:.3g}", ours, f"{over}{ratios[-1]:.3g}", peak]
    yield ["Geometric mean", "", "", geometric_mean(ratios), ""]


@table
def seven_methods(run: Run) -> Rows:
    """Each file's gaps and times go to the log, with those of the weak bounds and HiGHS."""
    yield ["Class", *list(LAGRANGIAN)[1:]]
    known, histories = values("strong_bound"), {}
    for title, (names, printed) in CLASSES.items():
        gaps = []
        for name in run.some(names, 1):
            design = mf.read(data(f"canad/{name}.dow"))
            runs = {
                label: mf.bound(design, method, relaxation=relaxation)
                for label, (relaxation, method) in LAGRANGIAN.items()
            }
            found = [whole_lp(design, strong, run.seconds) for strong in (False, True)]
            found += [(bound.seconds, bound.lower_bound) for bound in runs.values()]
            best = known.get(f"{name}.dow") or mf.bound(design).lower_bound
            gaps.append([1 - value / best for _, value in found[3:]])
            histories[title] = name, best, runs
            cells = (f"{'-' if v is None else f'{1 - v / best:.1e}'} ({s:.2g} s)" for s, v in found)
            common.log(name, *map(" ".join, zip(["CPXW", "CPXS", *LAGRANGIAN], cells, strict=True)))
        means = zip(map(fmean, zip(*gaps, strict=True)), printed, strict=True)
        yield [title, *(f"{gap:.1e} ({gap / theirs:.2g})" for gap, theirs in means)]
    if run.docs is not None:
        _plot(histories, run.docs / "docs" / "bounds.png")


def _plot(histories: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((1 + 3 * len(histories), 3), layout="constrained")
    for position, (title, (name, best, runs)) in enumerate(histories.items(), 1):
        axes = figure.add_subplot(1, len(histories), position)
        for label, run in runs.items():
            gap = (1 - run.history.lower_bound / best).clip(lower=1e-6)
            axes.loglog(run.history.seconds, gap, label=label, drawstyle="steps-post")
        axes.set(title=f"Class {title}: {name}", xlabel="seconds")
    figure.axes[0].set_ylabel("gap to the strong bound")
    figure.axes[0].legend()
    figure.savefig(path, dpi=75)


@table
def designs(run: Run) -> Rows:
    yield [
        f"After {run.seconds:g} s",
        "Files",
        "Over best known: mean",
        "Worst",
        "Monolith: median",
        "Most over the monolith",
        "Longest overrun, s",
    ]
    best_known = values("best_known") | values("objective")
    for title, pattern in (("c33 to c64", "c??.dow"), ("c25 and c100", "c*_*.dow")):
        found = []
        for name in run.some(sorted(name for name in best_known if Path(name).match(pattern)), 3):
            design = mf.read(data(f"canad/{name}"))
            seconds, result = common.solve(design, time_limit=run.seconds)
            _verify(design, result)
            other = common.solve(design, "monolith", time_limit=run.seconds)[1].objective or inf
            found.append(
                (
                    result.objective / best_known[name] - 1,
                    other / best_known[name] - 1,
                    result.objective / other - 1,
                    seconds - run.seconds,
                )
            )
            common.log(name, *(f"{excess:.2%}" for excess in found[-1][:2]))
        ours, theirs, beyond, overrun = zip(*found, strict=True)
        shares = fmean(ours), max(ours), median(theirs), max(beyond)
        yield [title, len(found), *(f"{share:.2%}" for share in shares), max(0.0, *overrun)]


@table
def optima(run: Run) -> Rows:
    yield ["Recorded optima proved", "Worst error", "Slowest, s"]
    errors, times = [], []
    for name, optimum in run.some(list(values("objective").items()), 4):
        seconds, result = common.solve(design := mf.read(data(f"canad/{name}")))
        _verify(design, result)
        errors.append(abs(result.objective / optimum - 1))
        times.append(seconds)
    yield [len(errors), max(errors), max(times)]


def _verify(design: Any, result: mf.Result) -> None:
    if not (found := mf.check(design, result)):
        raise Wrong(f"{design}: {found.faults}")
