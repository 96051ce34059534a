"""What a point and its duals prove, whatever the solver says of them."""

import math

import numpy as np

from manyflow.arrays import Floats
from manyflow.solvers.base import Outcome
from manyflow.solvers.feasibility import feasible_point
from manyflow.solvers.program import Program
from manyflow.tolerances import SOLVER_GAP

"""A gap below this is not asked of floating-point solvers."""


def assess(program: Program, claim: Outcome, units: Floats, gap: float, convex: bool) -> Outcome:
    """The claim's status and message, with only the point and the bound that stand a check."""
    x, duals = claim.x, claim.duals
    if x is None or not np.isfinite(x).all():
        return Outcome(claim.status, message=claim.message)
    x = np.minimum(np.maximum(x, program.lower), program.upper)
    if program.nonlinear and not program.is_quadratic:
        x = np.clip(x, *program.implied_bounds)
    bound = program.dual_bound(x, duals, units) if convex and duals is not None else -math.inf
    pointless = Outcome(claim.status, bound=bound, message=claim.message)
    if (x := feasible_point(program, x, units)) is None:
        return pointless
    objective, rows = program.evaluate(x)
    if not math.isfinite(objective):
        return pointless
    if duals is not None:
        # Near a pole even a tiny violation buys a visible gain, so it is weighed at the duals too.
        violation = np.maximum(np.maximum(program.row_lower - rows, rows - program.row_upper), 0)
        gain = (np.abs(duals) * violation).sum()
        allowed = max(gap, SOLVER_GAP) * abs(objective) / 10
        if gain > allowed and gain > 1e-13 * (np.abs(duals) * program.row_sizes(x)).sum():
            return pointless
    return Outcome(claim.status, x, objective, min(bound, objective), duals, claim.message)


def is_closed(program: Program, outcome: Outcome, gap: float) -> bool:
    """Whether the gap is as small as was asked, or as the rounding of its terms allows."""
    if outcome.x is None:
        return False
    width = outcome.objective - outcome.bound
    if width <= max(gap, SOLVER_GAP) * abs(outcome.objective):
        return True
    terms = np.abs(program.cost * outcome.x).sum() + abs(program.offset)
    if outcome.duals is not None:
        terms += (np.abs(outcome.duals) * program.term_sizes(outcome.x)).sum()
    return bool(width <= 1e-13 * terms)
