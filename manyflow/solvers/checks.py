"""What a point and its duals prove, whatever the solver says: a bound, or no optimum."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.solvers.base import Outcome
from manyflow.solvers.feasibility import broken_rows, feasible_point
from manyflow.solvers.program import Program
from manyflow.solvers.units import Units
from manyflow.tolerances import SOLVER_GAP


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


def has_broken_constant_row(program: Program, units: Units) -> bool:
    """Whether a row is broken in which every column is fixed."""
    free = (program.lower < program.upper).astype(float)
    varies = np.append(program.magnitudes @ free > 0, True)
    first = program.nonlinear.first
    varies[first.row[free[first.column] > 0]] = True
    if varies.all():
        return False
    return bool((broken_rows(program, program.interior(), units.columns) & ~varies[:-1]).any())


def is_farkas_ray(program: Program, duals: Floats, units: Units, at: Floats | None = None) -> bool:
    """Whether this combination of convex rows, or its tangent at a point, cannot be met."""
    if program.nonlinear:
        program = program.without_objective()
    else:
        program = program.with_vectors(cost=np.zeros(len(program.cost)), offset=0.0)
    x = np.clip(0 if at is None else at, program.lower, program.upper)
    duals = program.admissible(duals)
    sides = np.where(duals > 0, program.row_lower, np.where(duals < 0, program.row_upper, 0))
    rounding = 1e-13 * (np.abs(duals) * (np.abs(sides) + program.term_sizes(x))).sum()
    return bool(program.dual_bound(x, duals, units.columns) > rounding)


def elastic(program: Program, units: Units) -> tuple[Program, Units]:
    """Phase one: the least total violation of the rows. Its duals are a Farkas ray, if any is."""
    floored, capped = (
        np.flatnonzero(np.isfinite(b)) for b in (program.row_lower, program.row_upper)
    )
    rows = np.r_[floored, capped]
    entries = np.r_[units.rows[floored], -units.rows[capped]]
    slacks = sparse.csr_array(
        (entries, (rows, np.arange(len(rows)))), (program.row_count, len(rows))
    )
    ones = np.ones(len(rows))
    relaxed = replace(program.without_objective(), integer=np.zeros_like(program.integer))
    phase_one = relaxed.with_columns(ones, 0 * ones, np.inf * ones, slacks)
    return phase_one, Units(np.r_[units.columns, ones], units.rows, 1.0)


def directions(program: Program, units: Units) -> Program:
    """The directions of unit size that no bound or row limits and no nonlinear term notices."""
    arguments = program.nonlinear.combinations
    still = np.zeros(arguments.shape[0])
    sides = (program.row_lower, program.row_upper)
    low, high = (np.r_[np.where(np.isinf(side), side, 0), still] for side in sides)
    bounds = -units.columns * np.isinf(program.lower), units.columns * np.isinf(program.upper)
    return Program.of(program.cost, bounds, sparse.vstack([program.matrix, arguments]), (low, high))


def is_descent_ray(cone: Program, direction: Floats, units: Units) -> bool:
    """Whether the cost falls along a point of `directions`, which meets its rows to rounding."""
    ray = feasible_point(cone, direction, units.columns)
    if ray is None:
        return False
    rows = cone.matrix @ ray
    excess = np.maximum(cone.row_lower - rows, rows - cone.row_upper)
    exact = (excess <= 1e-13 * (cone.magnitudes @ np.where(ray != 0, units.columns, 0))).all()
    return bool(exact and (cone.cost * ray).sum() < -1e-10 * np.abs(cone.cost * ray).sum())


def has_diverged(program: Program, x: Floats, units: Units) -> bool:
    """Whether a feasible point lies so far past every number in the program that none can matter,
    with an objective that has fallen as far."""
    bounds = np.abs([program.lower, program.upper]) / units.columns
    sides = np.abs([program.row_lower, program.row_upper]) / units.rows
    numbers = np.r_[bounds.ravel(), sides.ravel(), abs(program.offset) / units.cost]
    far = 1e15 * numbers[np.isfinite(numbers)].max(initial=1)
    return (
        bool((np.abs(x) / units.columns).max() > far)
        and program.evaluate(x)[0] < -far * units.cost
        and feasible_point(program, x, units.columns) is not None
    )
