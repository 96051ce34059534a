"""Benders beside the monolith: the paper's Table II, real networks, and edited models."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

import manyflow as mf
from benchmarks import common

TABLE_II = {"100,5,100": 48.182, "200,5,200": 94.935, "200,5,400": 131.299}
TOLERANCE = 1e-3  # The paper's, which is absolute.
NETWORKS = {
    "ndo148": "arc-demand-pairs/C148.txt",
    "planar100": "pisa/planar100",
    "Sioux Falls": "tntp/SiouxFalls",
}


def table_ii(sizes: list[str], suffix: str, limit: float) -> Iterator[list[Any]]:
    for size in sizes:
        problem = mf.read(f"bottleneck:{size}{suffix}")
        methods = {"Monolith, Ipopt": mf.Monolith(), "Benders, quadratic start": mf.Benders()}
        if size == sizes[0] and not suffix:
            methods["Benders, linear start"] = mf.Benders(start="linear")
        baseline = None
        for name, method in methods.items():
            seconds, result = common.solve(
                problem, method, gap=TOLERANCE / TABLE_II[size], time_limit=limit
            )
            baseline = baseline or seconds
            value = f"{result.objective:.3f}" if result.status == "optimal" else result.status
            yield [size, name, value, result.iterations, seconds, baseline / seconds]


def real_networks() -> Iterator[list[Any]]:
    for name, file in NETWORKS.items():
        for cost in ("kleinrock", "bpr"):
            scale = 0.5 if (name, cost) == ("Sioux Falls", "kleinrock") else 1
            problem = mf.read(common.DATA / file, cost=cost, demand_scale=scale)
            seconds, result = common.solve(problem, "benders", gap=1e-5)
            baseline, _ = common.solve(problem, "monolith", gap=1e-5)
            yield [
                f"{name}, {cost}",
                f"{result.objective:.8g}",
                result.gap,
                result.iterations,
                seconds,
                baseline,
            ]


def corridors() -> Iterator[list[Any]]:
    """A cap of 90% on the flow of the two busiest links that have a choice of route."""
    for name in ("Anaheim", "Chicago-Sketch"):
        problem = mf.read(common.DATA / "tntp" / name)
        free, heavy = (
            mf.solve(problem),
            mf.solve(mf.read(common.DATA / "tntp" / name, demand_scale=3)),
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
        seconds, result = common.solve(model)
        baseline = common.solve(edited(), "monolith")[0] if name == "Anaheim" else None
        ratio = (building + baseline) / (building + seconds) if baseline else ""
        yield [name, building, seconds, result.duals[model.corridor], baseline or "", ratio]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the smallest size")
    parser.add_argument("--time-limit", type=float, default=300)
    arguments = parser.parse_args()
    sizes = list(TABLE_II)[: 1 if arguments.quick else None]

    common.print_machine()
    common.warm_up("auto", "benders", "monolith")
    header = ["Size", "Method", "Objective", "Iterations", "s", "Speed-up"]
    common.print_table(header, table_ii(sizes, "", arguments.time_limit))
    common.print_table(header, table_ii(sizes[:1], ",perturb=0.2", arguments.time_limit))
    common.print_table(
        ["Network", "Objective", "Gap", "Iterations", "Benders, s", "Monolith, s"], real_networks()
    )
    common.print_table(
        ["Network", "formulate, s", "auto, s", "Dual", "Monolith, s", "Speed-up"], corridors()
    )


if __name__ == "__main__":
    main()
