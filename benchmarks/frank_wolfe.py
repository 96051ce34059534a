"""The Frank-Wolfe family beside its paper and AequilibraE, and every method on every model."""

import manyflow as mf
from benchmarks import common, peers
from benchmarks.common import Rows, Run, Wrong, data, table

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


@table
def dsd_rfw(run: Run) -> Rows:
    yield ["Network", "Gap", "Iterations, line searches", "In the paper", "s"]
    for name, printed in PRINTED.items():
        problem = mf.read(data(f"tntp/{name}"))
        for gap, counts in run.some(list(printed.items()), 3):
            seconds, result = common.solve(problem, mf.Simplicial(step="armijo"), gap=gap)
            yield [name, gap, f"{result.iterations}, {result.message.split()[0]}", counts, seconds]


@table
def aequilibrae(run: Run) -> Rows:
    run.peers.add(peers.installed("aequilibrae"))
    yield ["Chicago Sketch", "AequilibraE, s (iterations)", "manyflow", "Relative gap", "Speed-up"]
    problem = mf.read(data("tntp/Chicago-Sketch"), toll_weight=0, distance_weight=0)
    theirs, iterations = peers.aequilibrae(problem, 1e-4)
    gap = 1e-4
    while True:  # The run stops on the certified gap, and must meet the field's relative gap too.
        ours, result = common.solve(problem, METHODS["biconjugate"], gap=gap)
        if result.relative_gap <= 1e-4:
            break
        gap *= 0.8
    cells = f"{theirs:.3g} ({iterations})", f"{ours:.3g} ({result.iterations})"
    yield ["biconjugate", *cells, result.relative_gap, theirs / ours]


@table
def which_method(run: Run) -> Rows:
    yield ["Speed-up to gap 1e-5", *list(METHODS)[:-1], "`monolith`, s"]
    for name in run.some(MODELS, 2):
        runs = mf.compare(mf.read(name), METHODS.values(), gap=1e-5, time_limit=3)
        solved = runs[runs.status == "optimal"]
        if solved.lower_bound.max() > solved.objective.min() + 1e-7 * abs(solved.objective.min()):
            raise Wrong(f"the methods disagree on {name}:\n{runs}")
        cells = {"optimal": "{0.speedup:.3g}", "failed": "refuses"}
        late = "over 3 s"
        *ours, whole = runs.itertuples()
        yield [f"`{name}`", *(cells.get(r.status, late).format(r) for r in ours), whole.seconds]
