"""Models in plain Pyomo and MPS files, in which the commodities have to be found."""

import csv
import gc
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

import manyflow as mf
from benchmarks import common
from benchmarks.common import Rows, Run, data, table, timed
from manyflow.models.base import flow_program
from manyflow.program.finding.blocks import with_found_blocks


def _balanced(problem: Any, by: str) -> pyo.ConcreteModel:
    """`flow[k, a]` and its balances. By pair, each flow is a share of `weight[k]`."""
    network, model = problem.network, pyo.ConcreteModel()
    pairs = problem if hasattr(problem, "destination") else problem.od_pairs
    amount = pairs.demand if pairs is problem else pairs.amount
    key = np.arange(len(amount)) if by == "pair" else getattr(pairs, by)
    owner = np.unique(key, return_inverse=True)[1]
    supply = np.zeros((owner.max() + 1, network.node_count))
    np.add.at(supply, (owner, pairs.origin), 1 if by == "pair" else amount)
    np.add.at(supply, (owner, pairs.destination), -1 if by == "pair" else -amount)
    model.weight = amount.tolist() if by == "pair" else [1] * len(supply)
    model.links = pyo.Set(initialize=range(network.link_count))
    model.flow = pyo.Var(range(len(supply)), model.links, bounds=(0, 1 if by == "pair" else None))
    model.balance = pyo.ConstraintList()
    for node in range(network.node_count):
        leave, enter = (
            np.flatnonzero(end == node).tolist() for end in (network.tail, network.head)
        )
        for k, sent in enumerate(supply[:, node].tolist()):
            net = sum(model.flow[k, a] for a in leave) - sum(model.flow[k, a] for a in enter)
            model.balance.add(net == sent)
    return model


def _loads(model: pyo.ConcreteModel) -> list[Any]:
    return [sum(w * model.flow[k, a] for k, w in enumerate(model.weight)) for a in model.links]


def _columns(problem: Any, *names: str) -> list[list[float]]:
    return [problem.network.columns[name].tolist() for name in names]


def equilibrium(problem: Any) -> pyo.ConcreteModel:
    model = _balanced(problem, "origin")
    time, capacity = _columns(problem, "free_flow_time", "capacity")
    model.volume = pyo.Var(model.links, bounds=(0, None))
    loads = _loads(model)
    model.adds_up = pyo.Constraint(model.links, rule=lambda _, a: model.volume[a] == loads[a])
    integrals = (
        t * (v + 0.03 * v**5 / c**4)
        for t, v, c in zip(time, model.volume.values(), capacity, strict=True)
    )
    model.objective = pyo.Objective(expr=sum(integrals))
    return model


def queueing(problem: Any) -> pyo.ConcreteModel:
    model, (capacity,) = _balanced(problem, "destination"), _columns(problem, "capacity")
    model.carried = load = pyo.Expression(model.links, initialize=dict(enumerate(_loads(model))))
    model.limit = pyo.Constraint(model.links, rule=lambda _, a: load[a] <= 0.9999 * capacity[a])
    model.objective = pyo.Objective(expr=sum(load[a] / (capacity[a] - load[a]) for a in load))
    return model


def least_cost(problem: Any) -> pyo.ConcreteModel:
    model, (cost, capacity) = _balanced(problem, "origin"), _columns(problem, "cost", "capacity")
    loads = _loads(model)
    model.limit = pyo.Constraint(model.links, rule=lambda _, a: loads[a] <= capacity[a])
    model.objective = pyo.Objective(expr=sum(cost[a] * x for (_, a), x in model.flow.items()))
    return model


def worst_utilisation(problem: Any) -> pyo.ConcreteModel:
    model, (capacity,) = _balanced(problem, "destination"), _columns(problem, "capacity")
    model.worst, loads = pyo.Var(), _loads(model)
    model.limit = pyo.Constraint(
        model.links, rule=lambda _, a: loads[a] <= capacity[a] * model.worst
    )
    model.objective = pyo.Objective(expr=model.worst)
    return model


def fixed_charge(problem: Any) -> pyo.ConcreteModel:
    """With the weak forcing rows alone."""
    model = _balanced(problem, "pair")
    fixed, cost, capacity = _columns(problem, "fixed_cost", "cost", "capacity")
    model.built, loads = pyo.Var(model.links, within=pyo.Binary), _loads(model)
    model.limit = pyo.Constraint(
        model.links, rule=lambda _, a: loads[a] <= capacity[a] * model.built[a]
    )
    costs = (fixed[a] * model.built[a] + cost[a] * loads[a] for a in model.links)
    model.objective = pyo.Objective(expr=sum(costs))
    return model


CASES = (
    (equilibrium, "tntp/Anaheim", {"through_zones": True}, 1e-6),
    (queueing, "pisa/planar150", {"cost": "kleinrock"}, 1e-6),
    (least_cost, "pisa/planar150", {"cost": "linear"}, 1e-4),
    (worst_utilisation, "repetita/rf6461_real_hard.graph", {"objective": "utilisation"}, 1e-4),
    (fixed_charge, "canad/c37.dow", {}, 0.03),
)


def _baseline(model: pyo.ConcreteModel, gap: float, run: Run) -> tuple[float, bool]:
    """The best time of several set-ups of Ipopt or HiGHS, and whether that run finished."""
    if model.objective.expr.polynomial_degree() != 1:
        if not pyo.SolverFactory("ipopt").available(exception_flag=False):
            raise common.Unavailable("it needs the program ipopt on the PATH")
        options = {"max_wall_time": run.seconds, "mu_strategy": "adaptive", "tol": gap}
        # One balance of each commodity is redundant, which makes the Jacobian singular.
        tries = [("ipopt", options | {"bound_relax_factor": 0, "perturb_always_cd": "yes"})]
        run.peers.add(f"Ipopt {'.'.join(map(str, pyo.SolverFactory('ipopt').version()[:3]))}")
    else:
        options = {"time_limit": run.seconds, "mip_rel_gap": gap, "run_crossover": "off"}
        kinds = ["choose"] if hasattr(model, "built") else ["simplex", "ipm"]
        tries = [("highs", options | {"solver": kind}) for kind in kinds]
    found = []
    for name, options in tries:
        solve = partial(pyo.SolverFactory(name).solve, options=options, load_solutions=False)
        seconds, results = timed(partial(solve, model))
        found.append((not pyo.check_optimal_termination(results), seconds))
    seconds, whole = common.solve(model, "monolith", gap=gap, time_limit=run.seconds)
    found.append((whole.status != "optimal", seconds))
    is_stopped, seconds = min(found)
    return (run.seconds, False) if is_stopped else (seconds, True)


@table
def own_models(run: Run) -> Rows:
    yield [
        *("Model", "Variables", "Gap", "Twin, s", "Writing, s", "manyflow, s"),
        *("Over twin and writing", "HiGHS or Ipopt, s", "Speed-up"),
    ]
    for write, name, options, gap in run.some(CASES, 1):
        problem = mf.read(data(name), **options)
        common.solve(write(problem), gap=gap)  # Each new shape of cost is compiled once.
        twin, expected = common.solve(problem, gap=gap, repeats=3)
        model = write(problem)
        ours, result = common.solve(model, gap=gap)
        if abs(result.objective - expected.objective) > 2 * gap * expected.objective:
            raise common.Wrong(f"{result} differs from its twin, {expected}")
        model = write(problem)
        with tempfile.TemporaryDirectory() as folder:
            writing = timed(partial(model.write, f"{folder}/model.nl"))[0]
        theirs, has_ended = _baseline(model, gap, run)
        over, label = "" if has_ended else "over ", Path(name).stem.partition("_")[0]
        yield [
            *(f"{write.__name__.replace('_', ' ')}, {label}", f"{model.nvariables():,}", gap),
            *(twin, writing, ours, ours / (twin + writing)),
            *(f"{over}{theirs:.3g}", f"{over}{theirs / ours:.3g}"),
        ]


def _traced(action: Callable[[], Any]) -> tuple[float, Any]:
    """The most megabytes that it holds at once, and what it returns."""
    gc.collect()
    tracemalloc.start()
    try:
        value = action()
        return tracemalloc.get_traced_memory()[1] / 1e6, value
    finally:
        tracemalloc.stop()


@table
def finding(run: Run) -> Rows:
    yield [
        *("Network", "Entries", "Reading the model, s", "Finding, s", "Microseconds an entry"),
        *("Model, MB", "Finding, MB"),
    ]
    for name in run.some(("city:12,24", "city:26,50", "city:50,130"), 1):
        problem = mf.read(name)
        held, model = _traced(partial(equilibrium, problem))
        reading, source = timed(partial(flow_program, model))
        seconds, found = timed(partial(with_found_blocks, source), 3)
        if found.commodities is None or found.commodities.refused:
            raise common.Wrong(f"the commodities of {name} were not found")
        entries = source.outer.program.matrix.nnz
        peak = _traced(partial(with_found_blocks, source))[0]
        yield [f"`{name}`", f"{entries:,}", reading, seconds, 1e6 * seconds / entries, held, peak]


@table
def model_files(run: Run) -> Rows:
    yield ["File", "Commodities", "Method", "auto, s", "Monolith, s", "Gap", "Monolith's gap"]
    with data("mps/values.csv").open() as file:
        values = {row["instance"]: float(row["objective"]) for row in csv.DictReader(file)}
    for name in run.some(sorted(values, key=lambda name: name != "egout"), 1):
        problem, limit = mf.read(data(f"mps/{name}.mps.gz")), run.seconds / 3
        (ours, result), (theirs, whole) = (
            common.solve(problem, method, time_limit=limit) for method in ("auto", "monolith")
        )
        slack = 1e-4 * abs(values[name])
        if not result.lower_bound - slack <= values[name] <= result.upper_bound + slack:
            raise common.Wrong(f"{result} does not bracket the optimum of {name}")
        gaps = (f"{max(each.gap, 0):.2%}" for each in (result, whole))
        yield [name, problem.summary()["commodities"], result.method, ours, theirs, *gaps]
