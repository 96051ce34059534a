"""The Lagrangian methods beside their papers, the monolith and HiGHS."""

import sys
from pathlib import Path
from statistics import geometric_mean

import manyflow as mf
from benchmarks import common, highs
from benchmarks.common import Rows, Run, Wrong, data, table

# Iterations in Kiwiel's Tables 8.2 and 8.3, for Kleinrock and BPR.
# fmt: off
KIWIEL = {
    "planar30": (125, 75), "planar50": (214, 105), "planar80": (308, 150),
    "planar100": (312, 108), "planar150": (979, 194), "planar300": (303, 97),
    "planar500": (253, 50), "planar800": (341, 108), "planar1000": (648, 209),
    "planar2500": (1530, 264), "grid1": (92, 48), "grid2": (185, 61),
    "grid3": (222, 43), "grid4": (247, 59), "grid5": (290, 86),
    "grid6": (453, 150), "grid7": (646, 108), "grid8": (940, 143),
    "grid9": (900, 183), "grid10": (730, 200), "grid11": (424, 120),
    "grid12": (458, 122), "grid13": (423, 140), "grid14": (470, 111),
    "grid15": (451, 115), "C148": (94, 14), "C904": (240, 116),
    "SiouxFalls": (497, 105), "Barcelona": (2611, 92), "ChicagoSketch": (375, 129),
    "Winnipeg": (1298, 127),
}
# fmt: on
NEWTON = {
    "ncp": mf.Ncp(),
    "bfull": mf.Bundle(cuts="commodity"),
    "bhalf": mf.Bundle(cuts="commodity", split_links=False),
}
COSTS = ("kleinrock", "bpr")
_QUICK = ("planar30", "planar50", "grid1", "grid2", "grid3", "C148", "SiouxFalls")
_FACTOR = 12  # The monolith is stopped at this multiple of our time.
_LINEAR_LIMIT = 20  # Seconds.


@table
def kiwiel(run: Run) -> Rows:
    """planar2500 takes longer than all the rest, and is left to `references`."""
    yield [
        "al-bundle to gap 1e-5",
        "Instances",
        "Iterations over the paper's: mean",
        "Worst",
        "Slowest, s",
        f"Over {run.seconds:g} s, and not counted",
    ]
    found: dict[str, list[tuple[float, float]]] = {cost: [] for cost in COSTS}
    unfinished: dict[str, list[str]] = {cost: [] for cost in COSTS}
    for row in common.references("tntp", "pisa", "arc-demand-pairs"):
        name, options = Path(row["file"]).stem.removesuffix("_net"), row["options"]
        if name not in (KIWIEL if run.full else _QUICK) or "linear" in options or "2500" in name:
            continue
        # The paper lets traffic through zones, and has no weights and no system optimum for BPR.
        closed = name in ("Barcelona", "Winnipeg") and "through-zones" not in options
        if closed or "weight" in options or "system" in options:
            continue
        cost, problem = "kleinrock" if "kleinrock" in options else "bpr", common.read_reference(row)
        seconds, result = common.solve(problem, "al-bundle", gap=1e-5, time_limit=run.seconds)
        printed = KIWIEL[name][cost == "bpr"]
        common.log(name, cost, result.iterations, f"(the paper: {printed})", result.gap, seconds)
        if result.status == "time_limit":
            unfinished[cost].append(name)
            continue
        tolerance = max(float(row["rel_tol"]), 1e-5)
        if (
            result.status != "optimal"
            or abs(result.objective / float(row["value"]) - 1) > tolerance
        ):
            raise Wrong(f"{name} {options}: {result} misses {row['value']}")
        found[cost].append((result.iterations / printed, seconds))
    for cost, rows in found.items():
        ratios, times = zip(*rows, strict=True)
        over = ", ".join(unfinished[cost]) or "none"
        yield [cost, len(rows), geometric_mean(ratios), max(ratios), max(times), over]


@table
def bundle_monolith(run: Run) -> Rows:
    yield ["To gap 1e-5", "Monolith, s", "al-bundle, s", "Speed-up"]
    for name in ("planar150", "grid7") if run.full else ("planar50",):
        for cost in COSTS:
            problem = mf.read(data(f"pisa/{name}"), cost=cost)
            ours, _ = common.solve(problem, "al-bundle", gap=1e-5)
            yield [f"{name}, {cost}", *common.against_monolith(problem, ours, 1e-5, _FACTOR)]


@table
def oracle_share(run: Run) -> Rows:
    file = data("pisa/planar1000" if run.full else "pisa/planar300")
    yield [f"al-bundle on {file.name}", "s", "Share in the oracle", "Peak, MB"]
    for cost in COSTS:
        done = common.run_process([sys.executable, "-c", _TIMED_ORACLE, file, cost, common.THREADS])
        seconds, spent = map(float, done.output.split()[:2])
        yield [cost, seconds, f"{spent / seconds:.0%}", done.megabytes]


_TIMED_ORACLE = """
import sys, time, manyflow as mf
from manyflow.graph.shortest_paths import ShortestPaths
mf.solve(mf.read("braess"), "al-bundle")
loads, spent = ShortestPaths.loads, []
def timed(*given):
    began, value = time.perf_counter(), loads(*given)
    spent.append(time.perf_counter() - began)
    return value
ShortestPaths.loads = timed
problem = mf.read(sys.argv[1], cost=sys.argv[2])
print(mf.solve(problem, "al-bundle", gap=1e-5, threads=int(sys.argv[3])).seconds, sum(spent))
"""


@table
def newton(run: Run) -> Rows:
    yield ["Kleinrock to gap 1e-6", *(f"{name}, QPs (s)" for name in NEWTON), "Speed-up over bfull"]
    files = {
        "C22": "arc-demand-pairs/C22.txt",
        "ndo148": "arc-demand-pairs/C148.txt",
        "Sioux Falls": "tntp/SiouxFalls",
    }
    files |= {f"planar{size}": f"pisa/planar{size}" for size in (30, 300)}
    for name, file in run.some(list(files.items()), 2):
        problem = mf.read(data(file), cost="kleinrock", demand_scale=0.5 if "Sioux" in name else 1)
        methods = list(NEWTON.values())[: 1 if name == "planar300" else None]
        runs = [
            common.solve(problem, m, time_limit=10 if i else 600) for i, m in enumerate(methods)
        ]
        cells = [f"{'over ' * (r.status != 'optimal')}{r.iterations} ({s:.2g})" for s, r in runs]
        yield [name, *cells, *([runs[1][0] / runs[0][0]] if runs[1:] else [""] * 3)]


@table
def masters(run: Run) -> Rows:
    solvers = run.some(["piqp", "ipopt", "highs"], 1)
    yield ["QP masters on ndo148", "Default, s", *(f"`{name}` over that" for name in solvers)]
    problem = mf.read(data("arc-demand-pairs/C148.txt"), cost="kleinrock")
    for method in ("al-bundle", "ncp", "bundle"):
        own, *rows = (
            mf.compare(problem, method, gap=1e-5, solver=s, time_limit=20).iloc[0]
            for s in (None, *solvers)
        )
        yield [
            f"`{method}`",
            own.seconds,
            *(r.seconds / own.seconds if r.status == "optimal" else r.status for r in rows),
        ]


@table
def linear(run: Run) -> Rows:
    methods = ("auto", "column-generation")
    headers = (
        f"{start}`{m}`{end}" for m in methods for start, end in (("", ", s"), ("Speed-up of ", ""))
    )
    yield ["To gap 1e-6", "HiGHS, s", *headers]
    for name in run.some(("grid3", "planar100", "grid7", "planar300", "grid10"), 2):
        problem = mf.read(data(f"pisa/{name}"))
        runs = [common.solve(problem, methods[0])]
        runs.append(common.solve(problem, methods[1], time_limit=_LINEAR_LIMIT))
        theirs = highs.fastest(
            highs.by_origin(problem), runs[0][1].lower_bound, 1e-6, _LINEAR_LIMIT
        )
        cells = []
        for seconds, result in runs:
            if result.status == "optimal":
                cells += [seconds, theirs.over(seconds)]
            elif result.status == "time_limit":
                most = f"under {theirs.over(seconds)}" if theirs.algorithm else ""
                cells += [f"over {seconds:.3g}", most]
            else:
                raise Wrong(f"{name}: {result} did not reach its gap")
        yield [name, theirs, *cells]
