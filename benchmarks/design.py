"""Bounds and designs on the Canad files, beside HiGHS and the best known values."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import Any

import manyflow as mf
from benchmarks import common
from benchmarks.checker import check_design
from manyflow.decomposition.design.task import DesignTask
from manyflow.solvers.base import Request
from manyflow.solvers.highs import Highs

CANAD = common.DATA / "canad"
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
    task = DesignTask.of(design)
    solver = Highs(task.program(task.bound > 0, strong=strong, integer=False))
    seconds, outcome = common.timed(lambda: solver.solve(Request(time_limit=limit)))
    return seconds, outcome.objective if outcome.status == "optimal" else None


def bounds(_: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["Files", "Mean gap", "Worst gap", "Least gap", "Slowest, s", "Found infeasible"]
    runs = [(mf.bound(mf.read(CANAD / name)), v) for name, v in values("strong_bound").items()]
    gaps = [1 - result.lower_bound / strong for result, strong in runs]
    found = [mf.bound(mf.read(CANAD / n)).status == "infeasible" for n in values("infeasible")]
    slowest = max(result.seconds for result, _ in runs)
    yield [len(gaps), fmean(gaps), max(gaps), min(gaps), slowest, f"{sum(found)} of {len(found)}"]


def beside_highs(arguments: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["File", "HiGHS, s", "`bound` to 1e-3, s", "Speed-up", "Peak, MB"]
    ratios, known = [], values("strong_bound")
    for name in ("c37", "c45", "c49", "c53", "c64", "r18.5"):
        design = mf.read(file := CANAD / f"{name}.dow")
        history = mf.bound(design).history
        strong = known.get(file.name, history.lower_bound.max())
        ours = history.seconds[history.lower_bound >= strong * (1 - 1e-3)].iloc[0]
        seconds, value = whole_lp(design, True, arguments.factor * ours)
        ratios.append(seconds / ours)
        over = "over " * (value is None)
        peak = common.run_process([*common.COMMAND, "bound", file]).megabytes
        yield [name, f"{over}{seconds:.3g}", ours, f"{over}{ratios[-1]:.3g}", peak]
    yield ["Geometric mean", "", "", geometric_mean(ratios), ""]


def seven_methods(arguments: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["Gap (s)", "CPXW", "CPXS", *LAGRANGIAN]
    known, histories = values("strong_bound"), {}
    for title in arguments.classes:
        (names, printed), gaps = CLASSES[title], []
        for name in names:
            design = mf.read(CANAD / f"{name}.dow")
            runs = {
                label: mf.bound(design, method, relaxation=relaxation)
                for label, (relaxation, method) in LAGRANGIAN.items()
            }
            found = [whole_lp(design, strong, arguments.lp_limit) for strong in (False, True)]
            found += [(run.seconds, run.lower_bound) for run in runs.values()]
            best = known.get(f"{name}.dow") or mf.bound(design).lower_bound
            gaps.append([1 - value / best for _, value in found[3:]])
            histories[f"Class {title}: {names[-1]}"] = best, runs
            cells = (f"{'-' if v is None else f'{1 - v / best:.1e}'} ({s:.2g})" for s, v in found)
            yield [name, *cells]
        means = (f"{fmean(column):.1e}" for column in zip(*gaps, strict=True))
        yield [f"Class {title}", "", "", "", *means]
        yield ["In the paper", "", "", "", *(f"{gap:.1e}" for gap in printed)]
    if arguments.plot:
        _plot(histories, arguments.plot)


def _plot(histories: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((1 + 4 * len(histories), 3.6), layout="constrained")
    for position, (name, (best, runs)) in enumerate(histories.items(), 1):
        axes = figure.add_subplot(1, len(histories), position)
        for label, run in runs.items():
            gap = (1 - run.history.lower_bound / best).clip(lower=1e-6)
            axes.loglog(run.history.seconds, gap, label=label, drawstyle="steps-post")
        axes.set(title=name, xlabel="seconds")
    figure.axes[0].set_ylabel("gap to the strong bound")
    figure.axes[0].legend()
    figure.savefig(path)


def designs(arguments: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["File", "Over best known, %", "Certified gap, %", "s", "Monolith over best known, %"]
    groups: dict[str, list[float]] = {"c33 to c64": [], "c25 and c100": []}
    for name, best in sorted((values("best_known") | values("objective")).items()):
        if name.endswith(".dow") and Path(name).match(arguments.files):
            design = mf.read(CANAD / name)
            seconds, result = common.solve(design, time_limit=arguments.seconds)
            check_design(design, result)
            excess, other = 100 * (result.objective / best - 1), ""
            groups["c25 and c100" if "_" in name else "c33 to c64"].append(excess)
            if not arguments.alone:
                found = common.solve(design, "monolith", time_limit=arguments.seconds)[1].objective
                other = "no design" if found is None else f"{100 * (found / best - 1):.2f}"
            yield [Path(name).stem, f"{excess:.2f}", 100 * result.gap, seconds, other]
    for title, excesses in groups.items():
        if excesses:
            yield [f"Mean, {title}", f"{fmean(excesses):.2f}", "", "", ""]


def optima(_: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["Proved optimal", "Worst error", "Slowest, s"]
    errors, times = [], []
    for name, optimum in values("objective").items():
        seconds, result = common.solve(design := mf.read(CANAD / name))
        check_design(design, result)
        errors.append(abs(result.objective / optimum - 1))
        times.append(seconds)
    yield [len(errors), max(errors), max(times)]


TABLES = {table.__name__: table for table in (bounds, beside_highs, seven_methods, designs, optima)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES), help=", ".join(TABLES))
    parser.add_argument("--factor", type=float, default=100, help="stop HiGHS at this multiple")
    parser.add_argument("--lp-limit", type=float, default=600, help="seconds for CPXW and CPXS")
    parser.add_argument("--classes", nargs="+", choices=list(CLASSES), default=list(CLASSES))
    parser.add_argument("--plot", type=Path, help="draw the seven methods here; needs Matplotlib")
    parser.add_argument("--seconds", type=float, default=60, help="for each design")
    parser.add_argument("--files", default="c*", help="a pattern for the files to design")
    parser.add_argument("--alone", action="store_true", help="design without the monolith")
    arguments = parser.parse_args()
    common.print_machine()
    small = mf.read("design:5,12,4")
    mf.solve(small)
    mf.bound(small, "bundle", relaxation="projected")
    for name in arguments.tables:
        rows = TABLES[name](arguments)
        common.print_table(next(rows), rows)


if __name__ == "__main__":
    main()
