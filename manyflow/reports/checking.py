"""Checks a result against its problem by arithmetic and SciPy's shortest paths, with no solver."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.display import Summarised
from manyflow.errors import InputError, UnsupportedError
from manyflow.filenames import PathLike
from manyflow.instances.names import positions
from manyflow.instances.network import Network
from manyflow.instances.reach import distances
from manyflow.kernels.path_flows import PathFlows
from manyflow.models.design import Design
from manyflow.models.multiflow import Multiflow
from manyflow.models.problem import Problem
from manyflow.reports.stored import load, on_network
from manyflow.reports.tables import solved
from manyflow.runs.result import Result
from manyflow.structure.solution import Solution


@dataclass(frozen=True)
class Check(Summarised):
    """What was found. Every figure is recomputed, and None where it cannot be."""

    passed: bool
    feasible: bool
    evidence: str
    """`paths` or `commodities`, which prove feasibility, or `link totals`, which can refute it."""
    faults: list[str]
    objective: float | None
    lower_bound: float | None = None
    gap: float | None = None
    relative_gap: float | None = None
    average_excess_cost: float | None = None

    def __bool__(self) -> bool:
        return self.passed

    def summary(self) -> dict[str, Any]:
        return asdict(self) | {"message": "; ".join(self.faults)}


def check(
    problem: Problem | Multiflow,
    result: Result | PathLike,
    *,
    gap: float | None = None,
    tolerance: float = 1e-6,
) -> Check:
    """Verify a result, or a file that `load` takes, and recompute its objective and gap.

    It passes if it is feasible, if what it claims is true, and if it meets the `gap`, when one is
    given. `tolerance` is relative: to the largest flow for a balance, and to a capacity or value.
    """
    if not isinstance(problem, Problem | Multiflow):
        raise UnsupportedError("check takes a routing, multiflow or design problem from read")
    for name, value in (("gap", gap or 0), ("tolerance", tolerance)):
        if not (isinstance(value, Real) and value >= 0):
            raise InputError(f"the {name} must be zero or more, not {value!r}")
    result = result if isinstance(result, Result) else load(result)
    own, _ = solved(result)
    solution, place = on_network(result, problem.network)
    if isinstance(problem, Problem):
        paths = None
        with suppress(UnsupportedError):
            node, found = positions(problem.network.names, own.names, "check"), result.path_flows
            origin, destination = node[found.origin], node[found.destination]
            paths = found._replace(origin=origin, destination=destination, links=place[found.links])
        evidence = "link totals" if paths is None else "paths"
        faults, figures = _routing(problem, solution, paths, tolerance)
    else:
        evidence = "link totals" if solution.by_commodity is None else "commodities"
        faults, figures = _multiflow(problem, solution, tolerance)
    feasible, objective = not faults, figures["objective"]
    if objective is None and feasible and result.objective is not None:
        faults.append("the objective depends on each commodity's flows; store them with --save")
    if objective is not None:
        slack = tolerance * abs(objective)
        if result.objective is not None and not abs(result.objective - objective) <= slack:
            faults.append(f"the objective is {objective:.12g}, not {result.objective:.12g}")
        if feasible and (result.lower_bound or -np.inf) > objective + slack:
            faults.append(f"the lower bound {result.lower_bound:.12g} is above the objective")
    if gap is not None and feasible and not figures.get("gap", np.inf) <= gap:
        faults.append(f"a gap of {gap:g} is not shown")
    return Check(not faults, feasible, evidence, faults, **figures)


def _worst(excess: Floats, allowed: Any) -> Ints:
    """The place of the largest excess, if it is not allowed."""
    over = np.nan_to_num(excess - allowed, nan=np.inf)
    return (
        np.argmax(over, keepdims=True).ravel() if over.size and over.max() > 0 else np.zeros(0, int)
    )


def _link_faults(
    network: Network, flow: Floats, limit: Floats, supply: Floats, tolerance: float
) -> Iterator[str]:
    allowed = tolerance * max(np.abs(flow).max(), np.abs(supply).max())
    for link in _worst(-flow, allowed):
        yield f"{network.describe(link)} has the flow {flow[link]:.9g}"
    for link in _worst(
        flow - np.minimum(limit, 1e300),
        np.where(limit > 0, tolerance * np.minimum(limit, 1e300), allowed),
    ):
        yield f"{network.describe(link)} carries {flow[link]:.9g}, over its {limit[link]:.9g}"
    out, into = (np.bincount(end, flow, network.node_count) for end in (network.tail, network.head))
    surplus = out - into - supply
    for node in _worst(np.abs(surplus), allowed):
        yield f"flow is not conserved at node {network.names[node]}, by {surplus[node]:.9g}"


def _routing(
    problem: Problem, solution: Solution, paths: PathFlows | None, tolerance: float
) -> tuple[list[str], dict[str, Any]]:
    network, demand, costs, flow = problem.network, problem.demand, problem.costs, solution.flow
    assert flow is not None
    sent, received = (
        np.bincount(end, demand.amount, network.node_count).astype(float)
        for end in (demand.origin, demand.destination)
    )
    limit = costs.limit if network.shut is None else np.where(network.shut, 0, costs.limit)
    faults = list(_link_faults(network, flow, limit, sent - received, tolerance))
    flow = flow.clip(0)
    allowed = tolerance * max(flow.max(), sent.max())
    passing = np.bincount(network.head, flow, network.node_count).astype(float) - received
    for node in _worst(-passing, allowed):
        faults.append(f"node {network.names[node]} gets {-passing[node]:.9g} less than its demand")
    for node in _worst(passing * network.closed, allowed):
        faults.append(f"{passing[node]:.9g} passes through the closed zone {network.names[node]}")
    for link in np.flatnonzero(flow >= costs.pole)[:1]:
        faults.append(f"{network.describe(link)} is full, so its delay is infinite")
    if paths is not None:
        faults += _path_faults(problem, paths, flow, allowed)
    objective = float(costs.value(flow).sum())
    if not (np.isfinite(objective) and (flow < costs.pole).all()):
        return faults or ["the objective is not finite"], {"objective": None}

    # Whatever the prices, a routing of the demand pays at least what shortest paths cost.
    marginal, bounds, figures = costs.marginal(flow), [], {"objective": objective}
    limited = (flow >= 0.999 * costs.limit) & (costs.limit < costs.pole)
    given = [solution.prices] if solution.prices is not None and limited.any() else []
    for price in (marginal, *given):
        if not (np.isfinite(price) & (price >= 0)).all():
            continue
        paid, least = float(price @ flow), _least(problem, price)
        if least > paid * (1 + tolerance) and not faults:
            faults.append("the flows cost less than shortest paths would, so they miss some demand")
        bounds.append(least + _conjugates(problem, price, flow, marginal))
        figures["relative_gap"] = max(1 - least / paid, 0.0) if paid else 0.0
        figures["average_excess_cost"] = max(paid - least, 0.0) / (demand.total or 1.0)
    if faults or not bounds or len(problem.nonconvex_links):
        return faults, {"objective": objective}
    bound = min(max(bounds), objective)
    return faults, figures | {
        "lower_bound": bound,
        "gap": (objective - bound) / (abs(objective) or 1),
    }


def _least(problem: Problem, price: Floats) -> float:
    demand, total = problem.demand, 0.0
    first = demand.first_pair
    for rows, table in distances(problem.network, price, demand.origin[first[:-1]]):
        pairs = slice(first[rows.start], first[rows.stop])
        row = np.repeat(range(len(table)), np.diff(first[rows.start : rows.stop + 1]))
        total += table[row, demand.destination[pairs]] @ demand.amount[pairs]
    return float(total)


def _conjugates(problem: Problem, price: Floats, flow: Floats, marginal: Floats) -> float:
    """A lower bound on the sum of min f(x) - price * x, from a tangent near each minimum."""
    costs = problem.costs
    most = np.minimum(np.minimum(costs.limit, (1 - 1e-12) * costs.pole), problem.demand.total)
    low, high = np.where(marginal == price, flow, 0), np.where(marginal == price, flow, most)
    for _ in range(70 * (price is not marginal)):
        middle = (low + high) / 2
        below = costs.marginal(middle) < price
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    slope = costs.marginal(low) - price
    return float(
        (costs.value(low) - price * low + np.minimum(-slope * low, slope * (most - low))).sum()
    )


def _path_faults(problem: Problem, paths: PathFlows, flow: Floats, allowed: float) -> Iterator[str]:
    network, demand, first = problem.network, problem.demand, paths.first_link
    tails, heads = network.tail[paths.links], network.head[paths.links]
    broken = np.r_[False, (tails[1:] != heads[:-1]) | network.closed[tails[1:]]][: len(tails)]
    broken[first[:-1]] = (tails[first[:-1]] != paths.origin) | (
        heads[first[1:] - 1] != paths.destination
    )
    if broken.any() or (paths.flow < 0).any():
        yield "a path is broken, crosses a closed zone or has negative flow"
    ends = (
        np.r_[paths.origin, demand.origin].astype(np.int64) << 32
        | np.r_[paths.destination, demand.destination]
    )
    pairs, pair = np.unique(ends, return_inverse=True)
    surplus = np.bincount(pair, np.r_[paths.flow, -demand.amount])
    for k in _worst(np.abs(surplus), allowed):
        label = network.label(*divmod(pairs[k], 2**32))
        yield f"the paths of {label} miss its demand by {surplus[k]:.9g}"
    load = paths.flow @ paths.incidence(network.link_count)
    for link in _worst(np.abs(load - flow), allowed):
        yield f"the paths put {load[link]:.9g} on {network.describe(link)}, not {flow[link]:.9g}"


def _multiflow(
    problem: Multiflow, solution: Solution, tolerance: float
) -> tuple[list[str], dict[str, Any]]:
    network, table, flow, parts = (
        problem.network,
        problem.commodities,
        solution.flow,
        solution.by_commodity,
    )
    assert flow is not None
    objective: Any = 0.0
    limit, faults = network.columns["capacity"], []
    if isinstance(problem, Design):
        opened = flow > 0 if solution.open is None else solution.open > 0.5
        if solution.open is not None and np.abs(solution.open - opened).max() > 100 * tolerance:
            faults.append("a link is neither open nor closed")
        limit, objective = np.where(opened, limit, 0), network.columns["fixed_cost"] @ opened
        if problem.delay is not None:
            limit = np.minimum(limit, problem.delay.limit)
            objective += (
                problem.delay_weight * problem.delay.value(flow.clip(0, problem.delay.pole)).sum()
            )
    faults += _link_faults(network, flow, limit, table.supply.sum(axis=0), tolerance)
    if parts is None:
        unit = np.zeros(network.link_count)
        unit[table.link] = table.cost
        objective += unit @ flow if np.array_equal(unit[table.link], table.cost) else np.nan
    elif len(parts) != len(table.supply):
        raise InputError(
            f"the result has {len(parts)} commodities, and the problem {len(table.supply)}"
        )
    else:
        bounds = np.zeros(parts.shape)
        bounds[table.commodity, table.link] = table.bound
        own = (
            f"commodity {k}: {fault}"
            for k in range(len(parts))
            for fault in _link_faults(network, parts[k], bounds[k], table.supply[k], tolerance)
        )
        faults += [fault for fault, _ in zip(own, range(3), strict=False)]
        for link in _worst(np.abs(parts.sum(axis=0) - flow), tolerance * flow.max()):
            faults.append(f"the commodities do not add up to the flow on {network.describe(link)}")
        objective += table.cost @ parts[table.commodity, table.link]
    return faults, {"objective": float(objective) if np.isfinite(objective) else None}
