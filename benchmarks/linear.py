"""Linear multiflow beside mcfcg and HiGHS: the published instances, the least worst utilisation,
and where `auto` changes method."""

import csv
import json
import sys
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

import manyflow as mf
from benchmarks import common, highs, pages, peers
from benchmarks.common import Rows, Run, Wrong, cell, data, table
from manyflow.instances.network import CommodityRecords, Source, numbered_network
from manyflow.models.multiflow import Multiflow
from manyflow.program.node_arc import NodeArc

GAP = 1e-4
_LONGEST = 1800  # Seconds for one of our own solves.
_QUICK = ("planar300", "planar500", "ChicagoSketch")
_FOLDERS = {"ChicagoSketch": "Chicago-Sketch", "BerlinCenter": "Berlin-Center"}
_OTHER_NETWORKS = ("Austin",)  # The one at hand is not the published one, whose name it has.
_SMALL = ("repetita/Abilene.graph", "pisa/grid1", "pisa/planar30", "mnetgen/64-4-1.nod")
_GENERATED = (
    *((64, 8, 1), (64, 16, 1), (64, 32, 4), (64, 32, 32), (128, 64, 1), (128, 32, 64)),
    *((128, 64, 64), (128, 128, 16), (256, 64, 128)),
)
"""Nodes, commodities, and the sources of each."""
# The least worst utilisations that come with the data, or the interval that is known to hold one.
UTILISATIONS = {
    "Abilene": (0.8999992465,),
    "Geant2012": (0.8999944136,),
    "rf1755_real_hard": (0.8999788839,),
    "rf6461_real_hard": (0.8999737166,),
    "Cogentco": (0.898492,),
    "rf1239_real_hard": (0.899912, 0.900085),
}


@table
def linear_published(run: Run) -> Rows:
    peers.name_mcfcg(run)
    yield [
        "To gap 1e-4",
        "manyflow, s",
        "Off the reference",
        "Peak, MB",
        "Over BPR to 1e-6",
        "mcfcg, s",
        "Speed-up",
    ]
    ratios, is_stopped = [], False
    for name, row in _published().items():
        if not (run.full or name in _QUICK):
            continue
        ours, reference = _in_own_process(name), float(row["reference"])
        if name in _OTHER_NETWORKS:
            reference = ours["objective"]
        error = ours["objective"] / reference - 1
        if not ours["is_certified"] or abs(error) > 2 * GAP:  # The reference has that gap too.
            raise Wrong(f"{name}: {ours} is not certified at {reference}")
        seconds = ours["seconds"]
        limit = min(30 * seconds, run.seconds)
        theirs = peers.mcfcg(run, _read(name, "linear"), reference, limit)
        ratios.append(theirs.seconds / seconds)
        is_stopped |= theirs.algorithm is None
        own = [seconds, f"{error:.0e}", ours["megabytes"], seconds / ours["bpr_seconds"]]
        if name in _OTHER_NETWORKS:
            own[1] = "another network"
        yield [name, *own, theirs, theirs.over(seconds)]
    yield ["Geometric mean", *[""] * 5, "over " * is_stopped + cell(geometric_mean(ratios))]


@table
def linear_times(run: Run) -> Rows:
    yield [
        "To gap 1e-4",
        "The published best over our time",
        "First feasible flow, share of the run",
    ]
    for name, row in _published().items():
        if name in _OTHER_NETWORKS or not (run.full or name in _QUICK):
            continue
        seconds, result = _solve(_read(name, "linear"), gap=GAP)
        if result.status != "optimal":
            raise Wrong(f"{name}: {result} did not reach its gap")
        first = next(now.seconds for now in result.progress if now.objective is not None)
        yield [name, float(row["best_s"]) / seconds, f"{first / result.seconds:.0%}"]


def _published() -> dict[str, dict[str, str]]:
    """The rows whose data is at hand."""
    with data("linear-times.csv").open() as file:
        rows = {row["instance"]: row for row in csv.DictReader(file)}
    return {name: row for name, row in rows.items() if (common.DATA / _place(row)).exists()}


def _place(row: dict[str, str]) -> str:
    name = row["instance"]
    return f"tntp/{_FOLDERS.get(name, name)}" if row["demand_divisor"] else f"pisa/{name}"


def _read(name: str, cost: str) -> Any:
    row = _published()[name]
    return mf.read(
        data(_place(row)),
        cost=cost,
        demand_scale=1 / float(row["demand_divisor"] or 1),
        through_zones=True,
        toll_weight=0,
        distance_weight=0,
    )


def _in_own_process(name: str) -> dict[str, Any]:
    script = f"from benchmarks.linear import measure; measure({name!r})"
    output = common.run_process([sys.executable, "-c", script], pages.ROOT).output
    return json.loads(output.splitlines()[0])


def measure(name: str) -> None:
    """Print our figures for a published row. The peak is that of reading and the linear solve."""
    import resource  # Windows lacks it.

    problem = _read(name, "linear")
    seconds, result = _solve(problem, gap=GAP)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    figures = {
        "seconds": seconds,
        "objective": result.objective or np.inf,
        "megabytes": peak / (1e6 if sys.platform == "darwin" else 1e3),
        "is_certified": result.status == "optimal" and mf.check(problem, result).passed,
    }
    del problem, result
    bpr_seconds, bpr = _solve(_read(name, "bpr"), gap=1e-6)
    figures["is_certified"] &= bpr.status == "optimal"
    print(json.dumps(figures | {"bpr_seconds": bpr_seconds}))


def _solve(problem: Any, method: Any = "auto", **options: Any) -> tuple[float, Any]:
    """A long run counts at once, by the clock that leaves out loading kernels. A short one is
    repeated, for a median."""
    options.setdefault("time_limit", _LONGEST)
    _, result = common.solve(problem, method, **options)
    if result.seconds > 3:
        return result.seconds, result
    return common.solve(problem, method, repeats=3, **options)


@table
def utilisation(run: Run) -> Rows:
    yield [
        "To gap 1e-4",
        "Pairs",
        "Utilisation",
        "HiGHS, s",
        "manyflow, s",
        "Speed-up",
        "Over PDLP",
    ]
    for name in run.some(list(UTILISATIONS), 3):
        path, known = data(f"repetita/{name}.graph"), UTILISATIONS[name]
        problem = mf.read(path, objective="utilisation")
        seconds, result = _solve(problem, gap=GAP)
        if result.status != "optimal" or not mf.check(problem, result):
            raise Wrong(f"{name}: {result} is not certified")
        if result.lower_bound > max(known) + 1e-6 or result.objective < min(known) - 1e-6:
            raise Wrong(f"{name}: {result} does not match {known}")
        routing, limit = mf.read(path), max(min(40 * seconds, run.seconds), 30 * seconds)
        fastest = partial(highs.fastest, highs.least_utilisation(routing), result.lower_bound, GAP)
        theirs, pdlp = fastest(limit, ["ipm", "simplex"]), fastest(limit, ["hipdlp"])
        sizes = [name.partition("_")[0], f"{len(routing.demand):,}", f"{result.objective:.5f}"]
        yield [*sizes, theirs, seconds, theirs.over(seconds), pdlp.over(seconds)]


@table
def linear_choice(run: Run) -> Rows:
    yield [
        "To gap 1e-6",
        "Variables",
        "HiGHS, s",
        "`path-newton`, s",
        "`auto` picks",
        "`auto`, s",
        "Speed-up",
    ]
    files = {Path(name).stem: mf.read(data(name)) for name in _SMALL}
    generated = {
        ", ".join(map(str, sizes)): mnetgen(*sizes, degree=8) for sizes in run.some(_GENERATED, 4)
    }
    for name, problem in (files | generated).items():
        node_arc = NodeArc.of(problem.flow_program())
        program = node_arc.program if node_arc else highs.by_origin(problem)
        seconds, result = _solve(problem)
        if result.status != "optimal":
            raise Wrong(f"{name}: {result} did not reach its gap")
        limit, engine = min(max(20 * seconds, 2), 5 + seconds), cell(seconds)
        if result.method != "path-newton":
            spent, other = _solve(problem, "path-newton", time_limit=limit)
            engine = "over " * (other.status != "optimal") + cell(spent)
        theirs = highs.fastest(program, result.lower_bound, 1e-6, limit)
        picked = [f"`{result.method}`", seconds, theirs.over(seconds)]
        yield [name, f"{len(program.cost):,}", theirs, engine, *picked]


def mnetgen(
    nodes: int, commodities: int, sources: int = 0, degree: int = 3, seed: int = 0
) -> Multiflow:
    """Like Mnetgen's instances: random links, with costs and bounds that differ by commodity, and a
    costly skeleton that has room for all of the supply.

    Half of the nodes are sinks, and by default each commodity starts at all of the others.
    """
    random, half, links = np.random.default_rng(seed), nodes // 2, degree * nodes
    owner = np.arange(half) % (sources or half)  # The source of each sink.
    chain = np.argsort(owner, kind="stable")
    is_first = np.diff(owner[chain], prepend=-1) > 0
    skeleton = np.where(is_first, owner[chain], half + np.roll(chain, 1)), half + chain
    tail = np.r_[skeleton[0], random.integers(nodes, size=links - half)]
    head = np.r_[skeleton[1], (tail[half:] + random.integers(1, nodes, links - half)) % nodes]
    wanted = random.integers(1, 64, (commodities, half)).astype(float)
    supply = np.c_[np.zeros((commodities, half)), -wanted]
    np.add.at(supply.T, owner, wanted.T)
    is_free = np.arange(links) >= half
    cost = np.where(is_free, random.uniform(1, 100, (commodities, links)), 100.0)
    bound = np.where(is_free & (random.random(cost.shape) < 0.3), 32, np.inf)
    capacity = np.where(is_free & (random.random(links) < 0.8), 8.0 * commodities, np.inf)
    columns = {"tail": tail, "head": head, "capacity": capacity}
    network = numbered_network(columns, Source("mnetgen"))
    used = np.nonzero(~is_free | (random.random(cost.shape) < 0.9))
    return Multiflow(
        network, CommodityRecords(*used, cost[used], bound[used], supply[:, network.names])
    )
