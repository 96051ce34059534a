"""The Frank-Wolfe family beside its paper and AequilibraE, and every method on every model."""

import argparse
from collections.abc import Iterator
from typing import Any

import manyflow as mf
from benchmarks import common, peers

# Main iterations and line searches in the paper's Tables 4 to 6, by relative error.
PRINTED = {
    "Barcelona": {5e-3: "10, 28", 1e-3: "10, 59", 5e-4: "12, 83", 1e-6: ""},
    "Winnipeg": {5e-3: "12, 35", 1e-3: "11, 81", 5e-4: "15, 159", 1e-6: ""},
}
MODELS = [
    "bottleneck:20,5,20,perturb=0.2",
    "elastic:50,200,300",
    "classes:50,200,300",
    "capacity:50,200,300",
    "customers:25,200",
    "stochastic:25,200",
    "intermediary:25,200,buyers=2",
]
METHODS = {
    "path-newton": mf.PathNewton(),
    "simplicial": mf.Simplicial(),
    "biconjugate": mf.FrankWolfe("biconjugate"),
    "monolith": mf.Monolith(),
}


def dsd_rfw(_: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["Network", "Gap", "Iterations, line searches", "In the paper", "s"]
    for name, printed in PRINTED.items():
        problem = mf.read(common.DATA / "tntp" / name)
        for gap, counts in printed.items():
            seconds, result = common.solve(problem, mf.Simplicial(step="armijo"), gap=gap)
            yield [name, gap, f"{result.iterations}, {result.message.split()[0]}", counts, seconds]


def beside_aequilibrae(_: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["Chicago Sketch", "AequilibraE, s (iterations)", "manyflow", "Relative gap", "Speed-up"]
    problem = mf.read(common.DATA / "tntp" / "Chicago-Sketch", toll_weight=0, distance_weight=0)
    theirs, iterations = peers.aequilibrae(problem, 1e-4)
    gap = 1e-4
    while True:  # The run stops on the certified gap, and must meet the field's relative gap too.
        ours, result = common.solve(problem, METHODS["biconjugate"], gap=gap)
        if result.relative_gap <= 1e-4:
            break
        gap *= 0.8
    cells = f"{theirs:.3g} ({iterations})", f"{ours:.3g} ({result.iterations})"
    yield ["biconjugate", *cells, result.relative_gap, theirs / ours]


def which_method(arguments: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["To gap 1e-5, s", *METHODS]
    for name in MODELS:
        table = mf.compare(mf.read(name), METHODS.values(), gap=1e-5, time_limit=arguments.limit)
        solved = table[table.status == "optimal"]
        if solved.lower_bound.max() > solved.objective.min() + 1e-7 * abs(solved.objective.min()):
            raise SystemExit(f"the methods disagree on {name}:\n{table}")
        cells = {"optimal": "{0.seconds:.2g}", "failed": "refuses"}
        late = "gap {0.gap:.0e} at {0.seconds:.0f} s"
        yield [f"`{name}`", *(cells.get(r.status, late).format(r) for r in table.itertuples())]


TABLES = {table.__name__: table for table in (dsd_rfw, beside_aequilibrae, which_method)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES), help=", ".join(TABLES))
    parser.add_argument("--limit", type=float, default=5, help="seconds for each method and model")
    arguments = parser.parse_args()
    common.print_machine()
    common.warm_up("simplicial", "frank-wolfe")
    for name in arguments.tables:
        rows = TABLES[name](arguments)
        common.print_table(next(rows), rows)


if __name__ == "__main__":
    main()
