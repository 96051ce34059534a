"""The Lagrangian methods beside their papers, the monolith and HiGHS."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean
from typing import Any
from unittest.mock import patch

import manyflow as mf
from benchmarks import common
from manyflow.decomposition.oracles.shortest_paths import ShortestPaths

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
}
# fmt: on
NEWTON = {
    "ncp": mf.Ncp(),
    "bfull": mf.Bundle(cuts="commodity"),
    "bhalf": mf.Bundle(cuts="commodity", split_links=False),
}
PISA = common.DATA / "pisa"


def kiwiel(arguments: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["Instance", "Cost", "Iterations", "In the paper", "Error", "s"]
    ratios = []
    for row in common.references("tntp", "pisa", "arc-demand-pairs"):
        name, options = Path(row["file"]).stem.removesuffix("_net"), row["options"]
        if (
            name not in KIWIEL
            or "linear" in options
            or (name == "planar2500" and not arguments.full)
        ):
            continue
        cost = "kleinrock" if "kleinrock" in options else "bpr"
        seconds, result = common.solve(common.read_reference(row), "al-bundle", gap=1e-5)
        error = abs(result.objective / float(row["value"]) - 1)
        if error > max(float(row["rel_tol"]), 1e-5):
            raise SystemExit(f"{name} {options}: {result} misses {row['value']}")
        # The paper lets traffic through zones, and has no weights and no system optimum for BPR.
        other = any(flag in options for flag in ("weight", "system")) or (
            name == "Barcelona" and not options
        )
        printed = "" if other else KIWIEL[name][cost == "bpr"]
        ratios += [result.iterations / printed] if printed else []
        yield [name, cost + ", other options" * other, result.iterations, printed, error, seconds]
    yield ["Geometric mean of the ratio", "", geometric_mean(ratios), "", "", ""]


def beside_monolith(arguments: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["To gap 1e-5", "Monolith, s", "al-bundle, s", "Speed-up"]
    for name in ("planar150", "grid7"):
        for cost in ("kleinrock", "bpr"):
            problem = mf.read(PISA / name, cost=cost)
            ours, _ = common.solve(problem, "al-bundle", gap=1e-5)
            yield [f"{name}, {cost}", *_against(problem, ours, 1e-5, arguments)]


def _against(
    problem: mf.Problem, ours: float, gap: float, arguments: argparse.Namespace
) -> list[Any]:
    """The monolith's time, ours, and the speed-up. It is stopped at a multiple of ours."""
    seconds, result = common.solve(problem, "monolith", gap=gap, time_limit=arguments.factor * ours)
    over = "" if result.status == "optimal" else "over "
    return [f"{over}{seconds:.3g}", ours, f"{over}{seconds / ours:.3g}"]


def oracle_share(arguments: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["planar1000", "s", "Share in the oracle", "Peak, MB"]
    loads = ShortestPaths.loads
    for cost in ("kleinrock", "bpr"):
        spent: list[float] = []

        def timed_loads(*given: Any, spent: list[float] = spent) -> Any:
            seconds, value = common.timed(lambda: loads(*given))
            spent.append(seconds)
            return value

        with patch.object(ShortestPaths, "loads", timed_loads):
            seconds, _ = common.solve(
                mf.read(PISA / "planar1000", cost=cost), "al-bundle", gap=1e-5
            )
        flags = ["--cost", cost, "--method", "al-bundle", "--gap", 1e-5]
        peak = common.run_process([*common.COMMAND, "solve", PISA / "planar1000", *flags]).megabytes
        yield [cost, seconds, sum(spent) / seconds, peak]


def newton(arguments: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["Kleinrock, to gap 1e-6", "Objective", *(f"{name}, QPs (s)" for name in NEWTON)]
    small = {
        "ndo22": "arc-demand-pairs/C22.txt",
        "ndo148": "arc-demand-pairs/C148.txt",
        "Sioux Falls": "tntp/SiouxFalls",
    }
    files = small | {f"planar{size}": f"pisa/planar{size}" for size in (30, 50, 80, 100, 150, 300)}
    for position, (name, file) in enumerate(files.items()):
        problem = mf.read(
            common.DATA / file, cost="kleinrock", demand_scale=0.5 if "Sioux" in name else 1
        )
        methods = list(NEWTON.values())[: None if position < 4 else 1]
        runs = [
            common.solve(problem, method, time_limit=10 if i else 600)
            for i, method in enumerate(methods)
        ]
        cells = [f"{'over ' * (r.status != 'optimal')}{r.iterations} ({s:.3g})" for s, r in runs]
        yield [name, f"{runs[0][1].objective:.8g}", *cells, *[""] * (len(NEWTON) - len(cells))]


def masters(arguments: argparse.Namespace) -> Iterator[list[Any]]:
    solvers = [None, "piqp", "ipopt", "highs"]
    yield ["ndo148, Kleinrock, s", "default", *solvers[1:]]
    problem = mf.read(common.DATA / "arc-demand-pairs/C148.txt", cost="kleinrock")
    for method in ("al-bundle", "ncp", "bundle"):
        rows = [
            mf.compare(problem, method, gap=1e-5, solver=s, time_limit=20).iloc[0] for s in solvers
        ]
        yield [method, *(row.seconds if row.status == "optimal" else row.status for row in rows)]


def linear(arguments: argparse.Namespace) -> Iterator[list[Any]]:
    yield [f"Linear, by {arguments.method}", "Error", "s"]
    for row in common.references("pisa", "arc-demand-pairs"):
        if "linear" in row["options"] and ("2500" not in row["file"] or arguments.full):
            problem, gap = common.read_reference(row), float(row["rel_tol"]) / 2
            seconds, result = common.solve(
                problem, arguments.method, gap=gap, time_limit=arguments.limit
            )
            met = result.status == "optimal"
            error = abs(result.objective / float(row["value"]) - 1) if met else result.status
            yield [Path(row["file"]).stem, error, seconds]


def beside_highs(arguments: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["Linear", "HiGHS, s", f"{arguments.method}, s", "Speed-up"]
    for name in ("planar300", "grid10"):
        problem = mf.read(PISA / name)
        ours, _ = common.solve(problem, arguments.method)
        yield [name, *_against(problem, ours, 1e-6, arguments)]


TABLES = {
    table.__name__: table
    for table in (kiwiel, beside_monolith, oracle_share, newton, masters, linear, beside_highs)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES), help=", ".join(TABLES))
    parser.add_argument("--full", action="store_true", help="include planar2500")
    parser.add_argument(
        "--factor", type=float, default=12, help="stop the monolith at this multiple"
    )
    parser.add_argument("--limit", type=float, default=600, help="seconds for each linear instance")
    parser.add_argument("--method", default="auto", help="for the linear instances")
    arguments = parser.parse_args()
    common.print_machine()
    common.warm_up("auto", "monolith", "al-bundle", "ncp", "column-generation")
    for name in arguments.tables:
        rows = TABLES[name](arguments)
        common.print_table(next(rows), rows)


if __name__ == "__main__":
    main()
