"""Large networks, threads, growth with the pairs, warm starts and MPI ranks."""

import json
import math
import os
import shutil
import sys
from contextlib import ExitStack
from functools import wraps
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np

import manyflow as mf
from benchmarks import common, peers
from benchmarks.common import Rows, Run, Wrong, data, table
from manyflow.decomposition.frank_wolfe import on_paths
from manyflow.decomposition.routing import generation
from manyflow.graph.shortest_paths import PathOracle
from manyflow.search.team import Team

LARGE = {"Austin": 1e-6, "Philadelphia": 1e-4}
_ALLREDUCE = """
import sys, time, numpy as np
from mpi4py import MPI
values, total, times = *np.ones((2, int(sys.argv[1]))), []
for _ in range(2000):
    began = time.perf_counter()
    MPI.COMM_WORLD.Allreduce(values, total)
    times.append(time.perf_counter() - began)
if MPI.COMM_WORLD.rank == 0:
    print(np.median(times))
"""


def _process(*arguments: Any, launcher: tuple[Any, ...] = ()) -> tuple[dict[str, Any], float]:
    """The summary of a solve in a process of its own, and its peak memory."""
    done = common.run_process([*launcher, *common.COMMAND, "solve", *arguments, "--json"])
    return json.loads(done.output[: done.output.rindex("}") + 1]), done.megabytes


@table
def large(run: Run) -> Rows:
    yield [
        "Network",
        "Relative gap",
        f"{peers.assigner(run)}, s",
        "manyflow, s",
        "Speed-up",
        "One thread, s",
        "Two threads over one",
        "Peak, MB",
    ]
    for name, gap in (LARGE if run.full else {"Chicago-Sketch": 1e-6}).items():
        folder = data(f"tntp/{name}")
        (two, peak), (one, _) = (_process(folder, "--gap", gap, "--threads", n) for n in (2, 1))
        theirs = peers.assign(run, mf.read(folder), gap)
        if two["relative_gap"] > gap or abs(two["objective"] / theirs.objective - 1) > 2 * gap:
            raise Wrong(f"{name}: {two} does not match the peer's {theirs}")
        ours = two["seconds"]
        yield [
            name,
            gap,
            theirs.solving,
            ours,
            theirs.solving / ours,
            one["seconds"],
            one["seconds"] / ours,
            peak,
        ]


@table
def growth(run: Run) -> Rows:
    yield [
        "Generator",
        "Pairs",
        "Seconds a round",
        "Over the row above",
        "MB beyond start-up",
        "Over the row above",
    ]
    idle, before = _process("braess")[1], None
    for zones in run.some((101, 317, 1001), 2):
        summary, peak = _process(source := f"city:60,{zones}", "--gap", 1e-4)
        now = summary["seconds"] / summary["iterations"], peak - idle
        time, memory = np.divide(now, before).tolist() if before else ("", "")
        yield [f"`{source}`", f"{zones * (zones - 1):,}", now[0], time, now[1], memory]
        before = now


def working_day(snapshots: int = 100) -> Any:
    """Demand factors from 0.6 to 1.15, with peaks in the morning, at noon and in the evening."""
    hours = np.linspace(0, 1, snapshots)[:, None]
    return 0.6 + np.exp(-(((hours - (0.15, 0.5, 0.83)) / 0.1) ** 2)) @ (0.5, 0.25, 0.55)


@table
def snapshots(run: Run) -> Rows:
    yield [
        "100 snapshots to gap 1e-6",
        "Mean step",
        "Cold, s",
        "Warm, s",
        "Speed-up",
        "Rounds, cold",
        "Rounds, warm",
    ]
    for name in ("Barcelona", "Winnipeg"):
        base = mf.read(data(f"tntp/{name}"))
        mf.solve(mf.vary(base, demand_scale=0.5), start=mf.solve(base))  # Loads every kernel.
        for factors in run.some([working_day(), (1 + working_day()) / 2], 1):
            result, rows = None, []
            for factor in factors:  # In turns, as the machine's speed drifts.
                problem = mf.vary(base, demand_scale=factor)
                cold_seconds, cold = common.solve(problem)
                warm_seconds, result = common.solve(problem, start=result)
                if abs(result.objective / cold.objective - 1) > 1e-6:
                    raise Wrong(f"{name}: warm {result}, but cold {cold}")
                rows.append([cold_seconds, warm_seconds, cold.iterations, result.iterations])
            cold_total, warm_total, *rounds = np.sum(rows, axis=0).tolist()
            step = f"{np.abs(np.diff(np.log(factors))).mean():.1%}"
            yield [
                name,
                step,
                cold_total,
                warm_total,
                cold_total / warm_total,
                *(count / 100 for count in rounds),
            ]


def mpiexec(run: Run, ranks: int) -> tuple[Any, ...]:
    found = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    if found is None:
        raise common.Unavailable("it needs mpiexec; pip install mpi4py mpich")
    run.peers.add(peers.installed("mpi4py"))
    return found, "-n", ranks


@table
def ranks(run: Run) -> Rows:
    gap = 1e-6 if run.full else 1e-4
    yield [f"Chicago Sketch to gap {gap:g}", "s", "Speed-up", "Of which messages, s"]
    folder = data("tntp/Chicago-Sketch")
    turns = [
        [
            _process(folder, "--method", "simplicial", "--gap", gap, launcher=mpiexec(run, n))[0]
            for n in (1, 2)
        ]
        for _ in range(3)
    ]
    if any(abs(two["objective"] / one["objective"] - 1) > gap for one, two in turns):
        raise Wrong(f"the ranks disagree: {turns}")
    one, two = (
        median(summary["seconds"] for summary in column) for column in zip(*turns, strict=True)
    )
    yield ["1 rank, measured", one, 1.0, ""]
    yield ["2 ranks, measured", two, one / two, ""]

    problem = mf.read(folder)
    shared, sizes = _profile(problem, gap)
    latency = {
        size: float(
            common.run_process(
                [*mpiexec(run, 2), sys.executable, "-c", _ALLREDUCE, size]
            ).output.split()[0]
        )
        for size in set(sizes)
    }
    origins = len(problem.demand.first_pair) - 1
    for count in (2, 8, 64):
        messages = math.log2(count) * sum(latency[size] for size in sizes)
        seconds = one * (1 - shared + shared * math.ceil(origins / count) / origins) + messages
        yield [f"{count} ranks, *projected*", seconds, one / seconds, messages]
    traffic = f"{len(sizes)} all-reduces of up to {8 * max(sizes) / 1000:.0f} kB"
    yield [f"From {shared:.1%} divisible work and {traffic}", "", "", ""]


def _profile(problem: mf.Problem, gap: float) -> tuple[float, list[int]]:
    """The share of a one-rank run that more ranks would divide, and the length of each message."""
    spent, sizes = [], []

    def timing(function: Any) -> Any:
        @wraps(function)
        def timed(*arguments: Any) -> Any:
            seconds, value = common.timed(lambda: function(*arguments))
            spent.append(seconds)
            return value

        return timed

    def counted(_: Team, values: Any) -> Any:
        sizes.append(len(values))
        return values

    divided = [(generation, "link_flows"), (generation, "merge"), (PathOracle, "new_paths")]
    with ExitStack() as stack:
        for home, name in [*divided, (on_paths, "_choices"), (on_paths, "_propose")]:
            stack.enter_context(patch.object(home, name, timing(getattr(home, name))))
        stack.enter_context(patch.object(Team, "sum", counted))
        result = mf.solve(problem, "simplicial", gap=gap, threads=1)
    return sum(spent) / result.seconds, sizes
