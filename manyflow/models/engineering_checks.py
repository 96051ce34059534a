"""The arithmetic that verifies a solution of traffic engineering, and the bound of its prices."""

from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.costs.link_costs import LinkCosts
from manyflow.instances.network import Demand, Network
from manyflow.models import verification
from manyflow.models.verification import Findings
from manyflow.program.goals import MAXIMISED, Circuits
from manyflow.program.solution import Solution


def verify(
    goal: str,
    network: Network,
    demand: Demand,
    costs: LinkCosts,
    circuits: Circuits,
    solution: Solution,
    tolerance: float,
) -> Findings:
    flow, paths, capacity = solution.flow, verification.paths_in(solution), circuits.link_capacity
    assert flow is not None
    evidence = "link totals" if paths is None else "paths"
    limit = np.where(capacity > 0, np.inf, 0) if goal == "utilisation" else capacity
    carried = circuits.carried(flow)
    faults = list(
        verification.link_faults(network, carried, limit, None, tolerance, demand.smallest)
    )
    served = demand.amount
    if goal in MAXIMISED:
        if solution.demand is None:
            return Findings(evidence, faults, None)
        served = solution.demand
        verification.require_count(served, len(demand), "pairs")
    routed = replace(demand, amount=served)
    faults += verification.routing_faults(network, routed, flow, np.inf, None, tolerance)
    if paths is not None and not faults:  # What is left over goes in circles, which may be a tie.
        on_paths = np.minimum(paths.flow @ paths.incidence(network.link_count), flow)
        faults += verification.routing_faults(network, routed, on_paths, np.inf, paths, tolerance)

    if goal == "throughput":
        for k in verification.worst(served - demand.amount, tolerance * demand.amount):
            label = network.label(demand.origin[k], demand.destination[k])
            faults.append(f"{label} is served {served[k]:.9g}, more than its demand")
        objective = float(served.sum())
    elif goal == "concurrent":
        objective = float((served / demand.amount).min())
    elif goal == "utilisation":
        limited = capacity > 0
        objective = float((carried[limited] / capacity[limited]).max(initial=0))
    else:
        objective = float(costs.value(flow).sum())
    if faults or solution.prices is None:
        return Findings(evidence, faults, objective)
    bound = _bound(goal, network.without(capacity == 0), demand, costs, circuits, solution.prices)
    if goal in MAXIMISED:
        return Findings(evidence, faults, objective, upper_bound=bound)
    return Findings(evidence, faults, objective, lower_bound=bound)


def _bound(
    goal: str,
    network: Network,
    demand: Demand,
    costs: LinkCosts,
    circuits: Circuits,
    prices: Floats,
) -> float:
    """From lengths on the capacities: what these are worth, and what the demand must pay."""
    base = costs.marginal(0 * prices) if goal == "cost" else 0 * prices
    capacity = circuits.link_capacity
    length = np.where(np.isfinite(capacity), np.nan_to_num(prices - base).clip(0), 0)
    length = np.maximum(length, length[circuits.opposite])
    worth = float((length * np.where(length > 0, capacity, 0))[circuits.leaders].sum())
    distance = verification.pair_distances(network, demand, base + length)
    if goal == "throughput":
        return worth + float(demand.amount @ np.maximum(1 - distance, 0))
    paid = float(demand.amount @ distance)
    if goal == "cost":
        return paid - worth
    if goal == "utilisation":
        return paid / worth if worth else 0.0
    return worth / paid if paid else np.inf
