"""Single paths, hop limits and queueing design, beside HiGHS and SCIP."""

import csv
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import PackageNotFoundError, version
from itertools import repeat
from math import inf, isclose
from statistics import fmean
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np
import pandas as pd

import manyflow as mf
from benchmarks import common
from benchmarks.common import Rows, Run, Unavailable, Wrong, data, table
from manyflow.models.verification import pair_distances

_MANY_COMMODITIES = [f"c{first + i}" for first in (37, 45, 53, 61) for i in range(4)]
_QUEUES = {"polska": 50, "nobel-germany": 300, "germany50": 1000}
"""The weight of the delay on each network, about a tenth to a third of its smallest module."""


def _canad(name: str, model: str = "routing") -> Any:
    """For routing, every link is open at no cost."""
    problem = mf.read(data(f"canad/{name}.dow"), single_path=True)
    return problem if model == "design" else mf.vary(problem, fixed_cost=0)


def _rocketfuel(name: str, **options: Any) -> Any:
    return mf.read(data(f"repetita/{name}_real_hard.graph"), **options)


def _both(problem: Any, gap: float, limit: float) -> list[tuple[float, Any]]:
    """Ours and HiGHS's. Its time leaves out the building and reading of its model."""
    seconds, ours = common.solve(problem, gap=gap, time_limit=limit)
    if ours.objective is not None and not mf.check(problem, ours):
        raise Wrong(f"{ours} fails its check")
    model = mf.formulate(problem)
    if problem.summary().get("pairs", 0) * problem.network.link_count > 1e6:
        return [(seconds, ours), (inf, None)]
    mf.solve(model, "monolith", callback=lambda _: True)  # The model keeps what was read.
    return [(seconds, ours), common.solve(model, "monolith", gap=gap, time_limit=limit)]


def _cells(seconds: float, result: Any) -> list[Any]:
    if result is None or result.status == "infeasible":
        return ["too large" if result is None else "infeasible", seconds if result else ""]
    return ["none" if result.gap is None else f"{result.gap:.2%}", seconds]


@table
def single_paths_proved(run: Run) -> Rows:
    """The cases that HiGHS has proved, given more time."""
    limit = min(run.seconds, 10)
    yield ["Case", "Value", "Gap", "Seconds", "HiGHS's gap", "HiGHS's seconds"]
    common.solve(_canad("c33"))
    with data("single-paths.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["status"] in ("Optimal", "Infeasible")]
    for row in run.some(rows, 3):
        (seconds, ours), theirs = _both(_canad(row["instance"], row["model"]), 1e-4, limit)
        if not isclose(ours.objective or inf, float(row["upper"]), rel_tol=1e-4):
            raise Wrong(f"{row['instance']}: {ours}, and not {row['upper']}")
        value = f"{ours.objective:,.0f}" if ours.objective else ""
        yield [f"{row['instance']} {row['model']}", value, *_cells(seconds, ours), *_cells(*theirs)]


@table
def single_paths(run: Run) -> Rows:
    """To a gap of 1%."""
    limit = min(run.seconds, 30)
    yield ["Case", "Pairs", "Gap", "Seconds", "HiGHS's gap", "HiGHS's seconds"]
    common.solve(_canad("c33"))
    for name in run.some(["rf1755", "rf6461"], 1):
        problem = _rocketfuel(name, objective="utilisation", single_path=True)
        ours, theirs = _both(problem, 1e-2, min(limit, 10))
        yield [f"{name}, worst utilisation", len(problem.demand), *_cells(*ours), *_cells(*theirs)]
    times = []
    for name in run.some(_MANY_COMMODITIES, 1):
        ours, theirs = _both(problem := _canad(name), 1e-2, limit)
        times.append((ours[0], theirs[0]))
        yield [f"{name} routing", len(problem.demand), *_cells(*ours), *_cells(*theirs)]
    mean = list(map(fmean, zip(*times, strict=True)))
    yield ["Mean of the Canad files", "", "", mean[0], "", mean[1]]


@table
def hop_limits(run: Run) -> Rows:
    """On rf6461, each pair may take two hops more than its fewest."""
    yield ["Objective", "Any path, s", "Limited, s", "Ratio"]
    for options in ({"objective": "utilisation"}, {"cost": "kleinrock"}, {"cost": "linear"}):
        free = _rocketfuel("rf6461", **options)
        network, pairs = free.network, free.demand
        ends = {
            "origin": network.names[pairs.origin],
            "destination": network.names[pairs.destination],
        }
        fewest = pair_distances(network, pairs, np.ones(network.link_count))
        demand = pd.DataFrame(ends | {"demand": pairs.amount, "max_hops": fewest + 2})
        # The limited pairs fit only with less demand.
        problems = [
            mf.vary(free, demand=own, demand_scale=0.7) for own in (demand.iloc[:, :3], demand)
        ]
        times = [common.solve(problem, repeats=5)[0] for problem in problems]
        yield [*options.values(), *times, times[1] / times[0]]


def _queues(name: str, form: str) -> Any:
    """Under a limit, the mean delay is that of two packets for each circuit."""
    options = {"modules": "any", "shared_capacity": True, "cost": "kleinrock"}
    problem = mf.read(data(f"sndlib/{name}.txt"), delay_weight=_QUEUES[name], **options)
    most = 2 * len(problem.catalogue.circuits.leaders) / problem.demand.total
    return (
        problem
        if form == "weight"
        else mf.read(data(f"sndlib/{name}.txt"), max_delay=most, **options)
    )


@table
def queueing_designs(run: Run) -> Rows:
    """SCIP is sequential, so it gets two formulations at once, and the better gap counts."""
    try:
        run.peers.add(f"pyscipopt {version('pyscipopt')}")
    except PackageNotFoundError:
        raise Unavailable("it needs SCIP: pip install pyscipopt") from None
    yield ["Network", "Form", "First design, s", "Design", "Gap", "SCIP's design", "SCIP's gap"]
    common.solve(_queues("polska", "weight"), gap=0.05)
    for name in run.some(list(_QUEUES), 1):
        for form in ("weight", "limit"):
            _, ours = common.solve(problem := _queues(name, form), time_limit=run.seconds)
            with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
                found = list(
                    pool.map(_scip, repeat(name), repeat(form), (True, False), repeat(run.seconds))
                )
            upper, lower = min(own[0] for own in found), max(own[1] for own in found)
            if (
                not mf.check(problem, ours)
                or ours.lower_bound > upper * (1 + 1e-4)
                or lower > ours.objective * (1 + 1e-4)
            ):
                raise Wrong(f"{name}: {ours} fails its check, or disagrees with SCIP's {found}")
            theirs = ["none"] * 2 if upper == inf else [f"{upper:,.0f}", f"{1 - lower / upper:.2%}"]
            first = ours.history.dropna(subset="objective").seconds.min()
            yield [name, form, first, f"{ours.objective:,.0f}", f"{ours.gap:.2%}", *theirs]


def _scip(name: str, form: str, is_conic: bool, limit: float) -> tuple[float, float]:
    """Its design and bound, with flows by origin. A queue is delay * slack >= load or, with the
    counts in binary digits, the cone (delay + equipped) * slack >= capacity."""
    from pyscipopt import Model, quicksum

    problem, model = _queues(name, form), Model()
    network, demand, catalogue = problem.network, problem.demand, problem.catalogue
    links, total, flows, cost, delays = range(network.link_count), demand.total, [], [], []
    for origin in np.unique(demand.origin):
        own = demand.origin == origin
        wanted = np.bincount(demand.destination[own], demand.amount[own], network.node_count)
        flows.append(x := [model.addVar(ub=wanted.sum()) for _ in links])
        for node in set(range(network.node_count)) - {origin}:
            into, out = (
                quicksum(x[a] for a in np.flatnonzero(end == node))
                for end in (network.head, network.tail)
            )
            model.addCons(into - out == wanted[node])
    for a in catalogue.circuits.leaders:
        load = quicksum(x[b] for x in flows for b in catalogue.loaded_together(a)[0])
        equipped, slack, delay, squares, capacity = (
            model.addVar(vtype="B"),
            model.addVar(),
            model.addVar(),
            [],
            [],
        )
        for m in catalogue.offered(a):
            size, price = catalogue.size[m, a], catalogue.price[m, a]
            most = int(2 * total / size) + 1
            digits = [(2**i, model.addVar(vtype="B")) for i in range(most.bit_length())]
            for worth, count in digits if is_conic else [(1, model.addVar(vtype="I", ub=most))]:
                model.addCons(count <= count.getUbOriginal() * equipped)
                capacity.append(worth * size * count)
                squares.append(worth * size * count * count)
                cost.append(worth * price * count)
        model.addCons(slack == quicksum(capacity) - load)
        if is_conic:
            model.addCons((waiting := model.addVar()) == delay + equipped)
            model.addCons(quicksum(squares) <= waiting * slack)
            model.addCons(equipped <= quicksum(capacity))
        else:
            model.addCons(delay * slack >= load)
        cost.append(catalogue.setup_cost[a] * equipped + catalogue.sunk_cost[a])
        delays.append(delay)
    cost += [network.columns["cost"][a] * x[a] for x in flows for a in links]
    model.setObjective(quicksum(cost) + problem.delay_weight * quicksum(delays))
    if problem.max_delay is not None:
        model.addCons(quicksum(delays) <= problem.max_delay * total)
    model.hideOutput()
    model.setParams({"limits/time": limit, "limits/gap": 1e-4})
    with NamedTemporaryFile("w") as options:  # Its Ipopt crashes in the ordering of METIS.
        print("mumps_pivot_order 0", file=options, flush=True)
        model.setParam("nlpi/ipopt/optfile", options.name)
        model.optimize()
    return model.getPrimalbound() if model.getNSols() else inf, model.getDualbound()
