"""Benders beside the monolith: the paper's Table II, real networks, and edited models."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

import manyflow as mf
from benchmarks import common
from benchmarks.common import Rows, Run, data, table
from benchmarks.scenarios import Scenarios

TOLERANCE = 1e-3  # The paper's, which is absolute.
NETWORKS = {
    "ndo148": "arc-demand-pairs/C148.txt",
    "Sioux Falls": "tntp/SiouxFalls",
    "planar100": "pisa/planar100",
}
DEFAULT = {"default": mf.Benders()}
LINEAR = {"linear start": mf.Benders(start="linear")}
PRINTED = {"printed": mf.Benders(printed=True)}
PRINTED_LINEAR = {"printed, linear start": mf.Benders(start="linear", printed=True)}
VARIANTS = {
    "100,5,100": DEFAULT | LINEAR | PRINTED | PRINTED_LINEAR,
    "200,5,200": DEFAULT,
    "200,5,400": DEFAULT,
    "100,5,100,perturb=0.2": DEFAULT | LINEAR | PRINTED,
    "200,5,200,perturb=0.2": DEFAULT,
}
_MONOLITH_SECONDS = 60
_LIMIT = 2  # Times the monolith's.


@table
def benders(run: Run) -> Rows:
    yield [
        "`bottleneck:`",
        "Benders",
        "Objective",
        "Iterations",
        "Monolith, s",
        "Benders, s",
        "Speed-up",
        "The monolith over `auto`",
    ]
    quick = {"30,5,30,perturb=0.2": VARIANTS["100,5,100"]}
    for size, variants in (VARIANTS if run.full else quick).items():
        problem = mf.read(f"bottleneck:{size}")
        gap = TOLERANCE / mf.solve(problem).objective
        baseline, whole = common.solve(problem, "monolith", gap=gap, time_limit=_MONOLITH_SECONDS)
        over = "" if whole.status == "optimal" else "over "
        engine = f"{over}{baseline / common.solve(problem, gap=gap, repeats=3)[0]:.0f}"
        for name, method in variants.items():
            seconds, result = common.solve(problem, method, gap=gap, time_limit=_LIMIT * baseline)
            if result.status == "optimal":
                outcome = [f"{result.objective:.3f}", result.iterations]
                times = [seconds, f"{over}{baseline / seconds:.3g}"]
            elif result.status == "time_limit":
                outcome = ["", f"over {result.iterations}"]
                times = [f"over {seconds:.3g}", f"under {baseline / seconds:.2g}"]
            else:
                raise common.Wrong(f"{result} did not reach its gap")
            yield [f"`{size}`", name, *outcome, f"{over}{baseline:.3g}", *times, engine]
            engine = ""


@table
def benders_networks(run: Run) -> Rows:
    yield ["To gap 1e-5", "Iterations", "Monolith, s", "Benders, s", "Speed-up"]
    for name, file in run.some(list(NETWORKS.items()), 2):
        for cost in ("kleinrock", "bpr"):
            scale = 0.5 if (name, cost) == ("Sioux Falls", "kleinrock") else 1
            problem = mf.read(data(file), cost=cost, demand_scale=scale)
            seconds, result = common.solve(problem, "benders", gap=1e-5)
            baseline, _ = common.solve(problem, "monolith", gap=1e-5)
            yield [f"{name}, {cost}", result.iterations, baseline, seconds, baseline / seconds]


@table
def benders_soft_caps(run: Run) -> Rows:
    yield ["Soft caps, to gap 1e-6", "Iterations", "Benders, s", "`path-newton`, s"]
    for name in run.some(("Anaheim", "Chicago-Sketch"), 1):
        edits = Scenarios(mf.read(data(f"tntp/{name}")))
        seconds, result = common.solve(edits.model("soft_caps"), "benders")
        engine, _ = common.solve(edits.model("soft_caps"), "path-newton")
        yield [name, result.iterations, seconds, engine]


@table
def corridors(run: Run) -> Rows:
    """A cap of 90% on the flow of the two busiest links that have a choice of route."""
    yield ["Network", "`formulate`, s", "auto, s", "Monolith, s", "Speed-up"]
    for name in ("Anaheim", "Chicago-Sketch") if run.full else ("SiouxFalls",):
        problem = mf.read(data(f"tntp/{name}"))
        free, heavy = (
            mf.solve(problem),
            mf.solve(mf.read(data(f"tntp/{name}"), demand_scale=3)),
        )
        links = np.argsort(-free.flow * (heavy.flow < 2.7 * free.flow))[:2].tolist()

        def edited(
            problem: mf.Problem = problem, links: list[int] = links, free: Any = free
        ) -> Any:
            model = mf.formulate(problem)
            total = sum(model.flow[link] for link in links)
            model.corridor = pyo.Constraint(expr=total <= 0.9 * free.flow[links].sum())
            return model

        building, model = common.timed(edited)
        seconds, _ = common.solve(model)
        baseline = common.solve(edited(), "monolith")[0] if name != "Chicago-Sketch" else None
        ratio = (building + baseline) / (building + seconds) if baseline else ""
        yield [name, building, seconds, baseline or "", ratio]
