"""path-newton beside tap-b and the monolith; start-up and reading."""

import re
import sys
from statistics import geometric_mean, median

import manyflow as mf
from benchmarks import common, pages, peers
from benchmarks.common import Rows, Run, Wrong, data, table
from manyflow.graph.paths import Paths
from manyflow.graph.shortest_paths import ShortestPaths
from manyflow.graph.threads import threaded_map

NETWORKS = ("Anaheim", "Barcelona", "Winnipeg", "Chicago-Sketch", "Berlin-Center")
SATURATED = {
    "Winnipeg": {"cost": "kleinrock", "through_zones": True, "demand_scale": 0.0005},
    "Terrassa-Asymmetric": {},
}
GAP = 1e-10


@table
def routing(run: Run) -> Rows:
    peer, ratios = peers.assigner(run), []
    yield [
        "Network",
        f"{peer}, s",
        "manyflow, s",
        "Speed-up",
        f"{peer} process, s",
        "manyflow process, s",
        "Peak, MB",
    ]
    for name in run.some(NETWORKS, 4):
        problem = mf.read(folder := data(f"tntp/{name}"))
        rounds = []
        for _ in range(
            1 if name == "Berlin-Center" else 3
        ):  # In turns, as the machine's speed drifts.
            ours, result = common.solve(problem, gap=GAP, repeats=3)
            theirs = peers.assign(run, problem, GAP)
            if result.relative_gap > GAP or abs(result.objective / theirs.objective - 1) > 1e-8:
                raise Wrong(f"{name}: {result} does not match the peer's {theirs.objective}")
            whole = common.run_process(
                [*common.COMMAND, "solve", folder, "--gap", GAP, "--threads", common.THREADS]
            )
            rounds.append(
                [
                    theirs.solving,
                    ours,
                    theirs.solving / ours,
                    theirs.process,
                    whole.seconds,
                    whole.megabytes,
                ]
            )
        medians = [median(column) for column in zip(*rounds, strict=True)]
        ratios.append(medians[2])
        yield [name, *medians]
    yield ["Geometric mean", "", "", geometric_mean(ratios), "", "", ""]


@table
def saturated(run: Run) -> Rows:
    yield ["To gap 1e-8", "manyflow, s", f"Over {peers.assigner(run)} on BPR Winnipeg to 1e-10"]
    yardstick = peers.assign(run, mf.read(data("tntp/Winnipeg")), GAP)
    for name, options in SATURATED.items():
        seconds, _ = common.solve(mf.read(data(f"tntp/{name}"), **options), gap=1e-8, repeats=3)
        yield [f"{name}, {options.get('cost', 'bpr')}", seconds, seconds / yardstick.solving]


@table
def readme(_: Run) -> Rows:
    yield ["method", "status", "objective", "gap", "seconds", "speedup"]
    example = re.findall(
        r"```python\n(.*?)\n(?:results = |print\()",
        (pages.ROOT / "README.md").read_text("utf-8"),
        re.S,
    )
    exec(example[0], scope := {})
    mf.solve(scope["model"], gap=1e-2)  # Each new shape of cost is compiled once.
    for row in mf.compare(scope["model"], ["monolith", "path-newton"], time_limit=60).itertuples():
        yield [
            row.method,
            row.status,
            f"{row.objective:,.1f}",
            f"{row.gap:.0e}",
            row.seconds,
            row.speedup,
        ]


@table
def overheads(run: Run) -> Rows:
    yield ["", "s", "Beside", "s", "Ratio"]
    imports = "import numba, pandas, scipy.sparse"
    commands = [[*common.COMMAND, "solve", "braess"], [sys.executable, "-c", imports]]
    turns = [[common.run_process(c).seconds for c in commands] for _ in range(9 if run.full else 3)]
    ours, theirs = map(median, zip(*turns, strict=True))
    yield ["`manyflow solve braess`", ours, f"`{imports}`", theirs, ours / theirs]
    if run.full:
        reading, problem = common.timed(lambda: mf.read(data("tntp/Philadelphia")), repeats=3)
        free, threaded = (
            problem.costs.marginal(0 * problem.costs.surcharge),
            threaded_map(common.THREADS),
        )
        search, _ = common.timed(
            lambda: (
                ShortestPaths(problem.network, problem.demand, threaded)
                .forgo_loads()
                .new_paths(free, Paths.none(len(problem.demand), len(free)))
            ),
            repeats=3,
        )
        yield [
            "reading Philadelphia",
            reading,
            "one round of its shortest paths",
            search,
            reading / search,
        ]
