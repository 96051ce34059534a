"""Designs for many scenarios and for failures, beside HiGHS on the strong extensive form."""

import csv
import gzip
import sys
import tempfile
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.optimize import linprog

import manyflow as mf
from benchmarks import common
from benchmarks.common import Rows, Run, Wrong, data, table
from benchmarks.scale import mpiexec
from manyflow.models.base import flow_program
from manyflow.program.design_rows import fixed_charge_of
from manyflow.solvers.base import Request
from manyflow.solvers.highs import HighsBackend


def forecasts(group: str, count: int) -> pd.DataFrame:
    """The published scenarios. More than 64 are those again, each demand up to a tenth lower."""
    with gzip.open(data(f"scenarios/r/{group}-0.2-{min(count, 64)}.gz")) as file:
        demand = np.abs(np.loadtxt(file, skiprows=1))[np.arange(count) % 64, 1:]
    if count > 64:
        demand *= np.random.default_rng(0).uniform(0.9, 1, demand.shape)
    return pd.DataFrame(demand, columns=[f"demand[{k}]" for k in range(demand.shape[1])])


def _ours(subject: Any, seconds: float) -> tuple[Any, float]:
    """The result, and when it had its first design."""
    result = common.solve(subject, time_limit=seconds)[1]
    if result.objective is None:
        raise Wrong(f"{result} has no design")
    return result, float(result.history.dropna(subset="objective").seconds.min())


def _highs_gap(subject: Any, seconds: float, strong: bool = True) -> float:
    """On arrays, whose building is not timed. Without a design the gap counts as 100%."""
    design = fixed_charge_of(flow_program(subject, finds=True))
    request = Request(1e-4, seconds, common.THREADS)
    found = HighsBackend(design.program(design.usable, strong)).solve(request)
    return 1.0 if found.x is None else min(1 - found.bound / found.objective, 1.0)


@table
def scenario_designs(run: Run) -> Rows:
    yield [
        f"After {run.seconds:g} s",
        *("Scenarios", "First design, s", "Proved", "Mean gap", "Worst gap", "HiGHS's mean gap"),
    ]
    every = []
    for group in run.some([f"r{number:02}" for number in range(4, 11)], 1):
        for count in run.some((16, 64), 1):
            rows = []
            for suffix in (1, 5, 9):
                file = data(f"canad/{group}.{suffix}.dow")
                problem = mf.read(file, scenarios=forecasts(group, count))
                result, first = _ours(problem, run.seconds)
                rows.append((first, result.gap, _highs_gap(problem, run.seconds)))
            every += rows
            yield [group, count, *_figures(rows)]
    yield ["**all**", "", *_figures(every)]


def _figures(rows: list[tuple[float, float, float]]) -> list[Any]:
    first, ours, theirs = zip(*rows, strict=True)
    proved = f"{sum(gap <= 1e-4 for gap in ours)} of {len(ours)}"
    return [max(first), proved, *(f"{gap:.2%}" for gap in (mean(ours), max(ours), mean(theirs)))]


def netdes_model(path: Path) -> pyo.ConcreteModel:
    """One commodity with several sources, as a user would write it."""
    with gzip.open(path, "rt") as file:
        lines = [line.strip() for line in file]
    lines = [line for line in lines[lines.index("+") + 4 :] if line and not line.startswith("--")]
    adjacent, fixed, _, (weights,), *rest = (
        np.array([row.split(",") for row in line.split(";")], float) for line in lines
    )
    links, model = list(map(tuple, np.argwhere(adjacent).tolist())), pyo.ConcreteModel()
    model.open = pyo.Var(links, within=pyo.Binary)
    model.scenario, total = pyo.Block(range(len(weights))), 0
    for s, block in model.scenario.items():
        cost, capacity, (supply,) = rest[3 * s : 3 * s + 3]
        block.flow, block.rows = pyo.Var(links, bounds=(0, None)), pyo.ConstraintList()
        sent = [0] * len(supply)
        for (i, j), flow in block.flow.items():
            block.rows.add(flow <= capacity[i, j] * model.open[i, j])
            sent[i], sent[j], total = (
                sent[i] + flow,
                sent[j] - flow,
                total + weights[s] * cost[i, j] * flow,
            )
        for net, amount in zip(sent, supply, strict=True):
            block.rows.add(net == amount)
    model.cost = pyo.Objective(expr=total + sum(fixed[a] * model.open[a] for a in links))
    return model


@table
def netdes(run: Run) -> Rows:
    yield [
        f"Nodes, after {run.seconds:g} s",
        "Files",
        "Proved",
        "Over the published design",
        "Worst",
        "Mean gap",
    ]
    with data("scenarios/netdes/solutions.csv").open() as file:
        published = {row["Instance Name"]: float(row["Best UB"]) for row in csv.DictReader(file)}
    found: dict[Any, list[tuple[float, float]]] = {}
    for path in run.some(sorted(data("scenarios/netdes").glob("*.dat.gz")), 3):
        result, name = _ours(netdes_model(path), run.seconds)[0], path.name.removesuffix(".dat.gz")
        for group in (name.split("-")[1], "**all**"):
            found.setdefault(group, []).append((result.objective / published[name] - 1, result.gap))
    for group in sorted(found, key=lambda group: not group.isdigit()):
        excess, gaps = zip(*found[group], strict=True)
        shares = (f"{share:.2%}" for share in (mean(excess), max(excess), mean(gaps)))
        yield [group, len(gaps), sum(gap <= 1e-4 for gap in gaps), *shares]


def _confirm(problem: Any, result: Any) -> None:
    """Failure by failure, by a linear program of its own."""
    design = fixed_charge_of(flow_program(problem))
    added = result.links.added.to_numpy() + problem.capacity
    for (part, *_), state in zip(design.parts, problem.states, strict=True):
        program, links = part.program(part.usable, strong=False), len(added)
        matrix = program.matrix[:, len(part.fixed) :]
        balances = np.flatnonzero(program.row_lower == program.row_upper)
        given = matrix[:links], added, matrix[balances], program.row_lower[balances]
        if not linprog(np.ones(matrix.shape[1]), *given).success:
            raise Wrong(f"the design breaks in {state}")


@table
def failures(run: Run) -> Rows:
    yield [f"After {run.seconds:g} s", "Failures", "First design, s", "Cost", "Gap", "HiGHS's gap"]
    for name in run.some(("polska", "nobel-germany", "cost266", "germany50"), 1):
        problem = mf.read(data(f"sndlib/{name}.txt"), modules="any", survive_failures=True)
        result, first = _ours(problem, run.seconds)
        _confirm(problem, result)
        theirs = _highs_gap(problem, run.seconds, strong=False)
        count = len(problem.failing_links)
        yield [name, count, first, result.objective, f"{result.gap:.2%}", f"{theirs:.2%}"]


@table
def many_scenarios(run: Run) -> Rows:
    yield ["r04.5, scenarios", "Ranks", "Seconds an iteration", "Peak, MB"]
    options = ["--method", "benders", "--set", "split=false", "--set", "max_iterations=25"]
    for count, ranks in run.some([(100, 1), (1000, 1), (1000, 2)], 1):
        with tempfile.TemporaryDirectory() as folder:
            forecasts("r04", count).to_csv(file := Path(folder) / "table.csv", index=False)
            command = [*mpiexec(run, ranks), sys.executable, "-m", "manyflow", "solve"]
            given = [
                data("canad/r04.5.dow"),
                "--scenarios",
                file,
                *options,
                "--threads",
                1,
                "--save",
                saved := Path(folder) / "saved",
            ]
            done = common.run_process([*command, *given])
            seconds = mf.load(saved).history.seconds
        yield [f"{count:,}", ranks, float(seconds.diff().mean()), done.megabytes]
