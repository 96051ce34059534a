"""Whether a point is feasible, what it costs, and whether a bound can be true beside it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.program.commodities import Commodities
from manyflow.program.goals import MAXIMISED
from manyflow.program.outer import Outer, Separable
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Solution
from manyflow.search.audit.flows import audit_commodities
from manyflow.search.audit.violation import Violation, worst
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.tolerances import AUDIT, AUDIT_FLOOR

_NEGLIGIBLE = 1e-4  # Of its row. A smaller term may be nothing but a solver's rounding.
_MOST_FLOW = 1e4  # Times the smallest demand: the largest size that a flow may take on.
_MOST_HOPS = 200
_MOST_RAISES = 3  # Or rows that go round in a circle could raise each other without end.


def audit_outer(
    outer: Outer, x: Floats, load: Floats | None, smallest: float
) -> tuple[Floats, Violation]:
    """The terms of the objective, and the largest violation.

    `load` is what the recognised commodities put on each link, if there are any, and `smallest` is
    the smallest demand.
    """
    program, compiled = outer.program, outer.compiled
    terms, row = program.nonlinear.terms(x), program.nonlinear.row
    in_rows, count = row != OBJECTIVE, program.row_count
    objective = np.r_[program.offset, program.cost * x, terms[~in_rows]]

    lower, upper, magnitudes = program.row_lower, program.row_upper, abs(program.matrix)
    value = program.matrix @ x + np.bincount(row[in_rows], terms[in_rows], count)
    size = magnitudes @ np.abs(x) + np.bincount(row[in_rows], np.abs(terms[in_rows]), count)
    if load is not None:
        rows, upper = outer.link_rows[outer.link_rows >= 0], upper.copy()
        value[rows] -= load[outer.link_rows >= 0]
        size[rows] += load[outer.link_rows >= 0] + AUDIT_FLOOR * smallest
        upper[rows] = lower[rows]
    with np.errstate(invalid="ignore"):
        excess = np.where(np.isfinite(value), np.maximum(lower - value, value - upper), np.inf)
    side = np.abs(np.where(value < lower, lower, np.where(value > upper, upper, 0.0)))
    size = np.maximum(size, side)
    if (excess > 1e-3 * AUDIT * size).any():
        tight = excess > -AUDIT * size
        size = size + _noise(outer, x, size, tight, side == 0, smallest)

    def name_column(column: int) -> str:
        return compiled.name_columns([column])

    outside = np.maximum(program.lower - x, x - program.upper)
    found = [
        worst(excess, size, lambda row: compiled.name_rows([row])),
        worst(outside, np.abs(x) + np.abs(np.clip(x, program.lower, program.upper)), name_column),
        worst(program.integer * np.abs(x - np.round(x)), 1.0, name_column),
    ]
    if not np.isfinite(objective).all():
        found.append(Violation(np.inf, compiled.objective.name))
    return objective, max(found)


def _noise(
    outer: Outer,
    x: Floats,
    size: Floats,
    tight: Bools,
    homogeneous: Bools,
    smallest: float,
) -> Floats:
    """What to add to the size of rows whose terms are themselves rounding errors.

    A solver leaves traces where a value should be zero, as large as rounding is in the tight rows
    that the value was worked out from. So a negligible continuous term takes on the size of its
    tight row, and hands that on. An integer is exact, and so a big M never counts. Nor does a
    giant pair make a trace of the `smallest` one.
    """
    program = outer.program
    entries, most = abs(program.matrix).tocoo(), np.full(len(x), np.inf)
    most[program.matrix[outer.link_rows[outer.link_rows >= 0]].indices] = _MOST_FLOW * smallest
    row, column, entry = entries.row, entries.col, entries.data
    if program.nonlinear:  # A nonlinear term moves with its slope.
        first, slopes = program.nonlinear.first, np.abs(program.nonlinear.slopes(x))
        kept = (first.row != OBJECTIVE) & np.isfinite(slopes)
        row, column = np.r_[row, first.row[kept]], np.r_[column, first.column[kept]]
        entry = np.r_[entry, slopes[kept]]
    kept = (entry > 0) & (~program.integer & (program.lower < program.upper))[column]
    row, column, entry = row[kept], column[kept], entry[kept]

    inherited, beside, raised = np.zeros(len(x)), np.zeros(len(size)), np.zeros(len(x), int)
    for _ in range(_MOST_HOPS):
        offered = np.minimum(
            np.where(tight, np.maximum(size, beside), 0)[row] / entry, most[column]
        )
        new = (np.abs(x[column]) < _NEGLIGIBLE * offered) & (offered > 10 * inherited[column])
        new &= raised[column] < _MOST_RAISES
        if not new.any():
            break
        np.maximum.at(inherited, column[new], offered[new])
        raised[column[new]] += 1
        np.maximum.at(beside, row, entry * inherited[column])
    # A row with a number on its side has a size of its own, which only rounding may blur.
    return AUDIT_FLOOR * beside * np.where(homogeneous, 1, _NEGLIGIBLE)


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
