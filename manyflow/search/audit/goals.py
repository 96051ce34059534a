"""The audit of traffic engineering's capacities and goals."""

import numpy as np

from manyflow.arrays import Floats
from manyflow.program.commodities import Commodities
from manyflow.program.outer import Separable
from manyflow.program.solution import Solution
from manyflow.search.audit.violation import Violation, worst
from manyflow.tolerances import AUDIT_FLOOR


def audit_goal(
    separable: Separable, commodities: Commodities, solution: Solution, load: Floats
) -> tuple[Floats, Violation]:
    """The terms of the objective, which is minimised, and the largest violation."""
    assert separable.circuits is not None
    goal, amount, capacity = (
        separable.goal,
        commodities.pairs.amount,
        separable.circuits.link_capacity,
    )
    flow = np.full(len(load), np.nan) if solution.flow is None else solution.flow
    served = amount if solution.demand is None else solution.demand
    noise, carried = AUDIT_FLOOR * commodities.pairs.smallest, separable.circuits.carried(flow)
    found = [worst(np.abs(flow - load), load + noise, lambda link: f"total_flow[{link}]")]
    limit = np.where(capacity > 0, np.inf, 0) if goal == "utilisation" else capacity
    found.append(
        worst(carried - limit, np.where(limit > 0, limit, noise), lambda a: f"capacity[{a}]")
    )
    if goal == "utilisation":
        terms = (carried[capacity > 0] / capacity[capacity > 0]).max(initial=0, keepdims=True)
    elif goal == "concurrent":
        terms = -(served / amount).min(keepdims=True)
    elif goal == "throughput":
        terms = -served
        found.append(worst(served - amount, amount, lambda pair: f"unserved[{pair}]"))
    else:
        terms = separable.costs.value(flow)
    return terms, max(found)
