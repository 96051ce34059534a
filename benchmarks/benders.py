"""Benders beside the monolith: the paper's Table II, real networks, and edited models."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

import manyflow as mf
from benchmarks import common
from benchmarks.common import Rows, Run, data, table

TABLE_II = {"100,5,100": 48.182, "200,5,200": 94.935, "200,5,400": 131.299}
TOLERANCE = 1e-3  # The paper's, which is absolute.
NETWORKS = {
    "ndo148": "arc-demand-pairs/C148.txt",
    "Sioux Falls": "tntp/SiouxFalls",
    "planar100": "pisa/planar100",
}


@table
def benders(run: Run) -> Rows:
    yield [
        "`bottleneck:`",
        "Start",
        "Objective",
        "Iterations",
        "Monolith, s",
        "Benders, s",
        "Speed-up",
    ]
    for size in run.some([*TABLE_II, "100,5,100,perturb=0.2"], 1):
        problem, gap = mf.read(f"bottleneck:{size}"), TOLERANCE / TABLE_II[size[:9]]
        baseline, _ = common.solve(problem, "monolith", gap=gap)
        for start in ("quadratic", "linear")[: 1 + (run.full and size == "100,5,100")]:
            seconds, result = common.solve(problem, mf.Benders(start=start), gap=gap)
            yield [
                f"`{size}`",
                start,
                f"{result.objective:.3f}",
                result.iterations,
                baseline,
                seconds,
                baseline / seconds,
            ]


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
