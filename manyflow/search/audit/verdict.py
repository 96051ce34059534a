"""Whether a point is feasible, what it costs, and whether a bound can be true beside it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from manyflow.arrays import Floats
from manyflow.program.commodities import Commodities
from manyflow.program.goals import MAXIMISED
from manyflow.program.outer import Separable
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Solution
from manyflow.search.audit.flows import audit_commodities
from manyflow.search.audit.goals import audit_goal
from manyflow.search.audit.rows import audit_outer
from manyflow.search.audit.violation import Violation, worst
from manyflow.tolerances import AUDIT, AUDIT_FLOOR


@dataclass(frozen=True)
class Verdict:
    objective: float
    size: float
    """The sum of the sizes of the objective's terms, which is what its rounding depends on."""
    violation: Violation

    @property
    def is_feasible(self) -> bool:
        return self.violation.amount <= AUDIT

    def refutes(self, bound: float) -> bool:
        """A feasible point that costs less than a lower bound shows that bound to be wrong."""
        return self.is_feasible and bound - self.objective > AUDIT * self.size


def audit(program: FlowProgram, solution: Solution, threaded: Callable = map) -> Verdict:
    """`solution` is in the terms of the program, before its way back."""
    commodities, load, own, found = program.commodities, None, np.zeros(0), Violation()
    if commodities is not None and commodities.any_recognised:
        is_served_in_part = program.separable is not None and program.separable.goal in MAXIMISED
        served = solution.demand if is_served_in_part else None
        flows, found = audit_commodities(commodities, solution, threaded, served)
        load, own = flows.sum(axis=0), (commodities.cost * flows).sum(axis=0)
    if program.separable is not None and program.separable.circuits is not None:
        assert commodities is not None and load is not None
        terms, of_outer = audit_goal(program.separable, commodities, solution, load)
    elif program.separable is not None:
        assert commodities is not None and load is not None
        terms, of_outer = _audit_separable(program.separable, commodities, solution, load)
    elif solution.values is not None:
        smallest = math.inf if commodities is None else commodities.pairs.smallest
        terms, of_outer = audit_outer(program.outer, solution.values, load, smallest)
    else:
        terms, of_outer = np.array([np.inf]), Violation(np.inf, "a point without values")
    terms = np.r_[terms, own]
    return Verdict(float(terms.sum()), float(np.abs(terms).sum()), max(found, of_outer))


def _audit_separable(
    separable: Separable, commodities: Commodities, solution: Solution, load: Floats
) -> tuple[Floats, Violation]:
    network, costs, pairs = commodities.network, separable.costs, commodities.pairs
    flow = np.full(len(load), np.nan) if solution.flow is None else solution.flow
    noise = AUDIT_FLOOR * pairs.smallest
    found = [worst(np.abs(flow - load), load + noise, lambda link: f"total_flow[{link}]")]
    limit, fixed = costs.limit[-len(flow) :], np.zeros(0)
    if separable.fixed_cost is not None:
        opened = np.zeros(len(flow)) if solution.open is None else solution.open
        found.append(worst(np.minimum(abs(opened), abs(opened - 1)), 1, lambda a: f"open[{a}]"))
        limit, fixed = limit * opened, separable.fixed_cost * opened

    def name(link: int) -> str:
        return f"the capacity of {network.describe(link)}"

    found.append(worst(flow - limit, np.where(limit > 0, limit, noise), name))
    found.append(worst(flow >= costs.pole[-len(flow) :], 0.0, name))
    if (investment := separable.investment) is None:
        if commodities.unserved is not None and solution.demand is not None:
            flow = np.r_[(pairs.amount - solution.demand)[commodities.unserved.links], flow]
        terms = costs.value(flow.clip(0))
    elif solution.added is None:
        terms = investment.projected.value(flow)
    else:
        added = solution.added
        outside = np.maximum(-added, added - investment.most)
        found.append(worst(outside, np.abs(added), lambda link: f"added[{link}]"))
        terms = investment.total(flow, added)
    found.append(worst(~np.isfinite(terms), 0.0, lambda _: "cost"))
    return np.r_[separable.offset, terms, fixed], max(found)
