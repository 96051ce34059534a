"""What a point of the augmented Lagrangian proves: a lower bound, and a solution nearby."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.path_newton.merit import Bounds, Merit
from manyflow.decomposition.routing.infeasibility import farkas_test
from manyflow.solvers.base import Request
from manyflow.solvers.program import Program
from manyflow.solvers.registry import open_solver
from manyflow.tolerances import CANCELLATION, FEASIBILITY, POLE_MARGIN

_NOISE = 1e-12  # Of a column's size.


class Conflict(NamedTuple):
    """Rows, and columns with limits, that are proved not to hold together."""

    rows: Ints
    columns: Ints


def lagrangian(merit: Merit, response: Floats, bounds: Bounds) -> float:
    """The Lagrangian dual at the present prices, but for what the demand pays on shortest paths.

    A column with a cost of its own takes its best `response`. The rest is convex, and so lies above
    its tangent, which is least at a corner of the free columns' bounds.
    """
    own, expansion = merit.columns.loads, merit.expansion
    value = float((merit.coupled.costs.value(response) - own.price * response).sum())
    parts = np.abs(expansion.gradient)
    return value + expansion.objective + _least_of_tangent(merit, merit.prices, 1.0, parts, bounds)


def conflict(merit: Merit, bounds: Bounds, least: Callable[[Floats], float]) -> Conflict | None:
    """Try the prices of the violated rows and limits as a Farkas certificate.

    `least` is what the demand pays on shortest paths at some link prices.
    """
    own = merit.columns
    multipliers = np.zeros(len(merit.z))
    penalised = own.penalised()
    multipliers[penalised] = (
        own.loads.price[penalised] - merit.coupled.costs.marginal(multipliers)[penalised]
    )
    stakes = merit.prices * merit.rows.size, multipliers * np.abs(merit.z)
    most = max(stake.max(initial=0) for stake in stakes)
    for level in (0.1, 1e-3, 0) if most > 0 else ():
        prices = np.where(stakes[0] > level * most, merit.prices, 0)
        limit_prices = np.where(stakes[1] > level * most, multipliers, 0)
        value, gradient = _farkas(merit, prices, limit_prices, bounds)
        gradient[merit.coupled.free] = 0
        margin = 1e-9 * (np.abs(gradient) @ np.abs(merit.z) + prices @ np.abs(merit.rows.side))
        may_prove = value + gradient @ merit.z > margin  # The best paths cost no more than these.
        if (
            may_prove
            and farkas_test(least, merit.coupled.ties @ gradient, margin - value) is not None
        ):
            return Conflict(merit.rows.row[prices > 0], np.flatnonzero(limit_prices))
    return None


def _farkas(
    merit: Merit, prices: Floats, limit_prices: Floats, bounds: Bounds
) -> tuple[float, Floats]:
    """The Lagrangian bound with a zero objective, and the prices of the columns. If it is positive
    with what the demand pays on shortest paths, no point meets the rows."""
    on_limits = limit_prices[limit_prices > 0] @ merit.coupled.costs.limit[limit_prices > 0]
    value = _least_of_tangent(merit, prices, 0.0, np.zeros(len(merit.z)), bounds) - on_limits
    return float(value), limit_prices + (prices @ merit.rows.signs) @ merit.expansion.jacobian


def _least_of_tangent(
    merit: Merit, prices: Floats, weight: float, parts: Floats, bounds: Bounds
) -> float:
    expansion, free, duals = merit.expansion, merit.coupled.free, prices @ merit.rows.signs
    slope = weight * expansion.gradient + duals @ expansion.jacobian
    value = prices @ merit.rows.excess(expansion.rows) - slope @ expansion.point
    y, reduced = expansion.point[free], slope[free]
    reach = np.abs(np.where(reduced > 0, *bounds) - y)
    # Where a column has no bound, a reduced cost of rounding size is charged for a long move.
    parts = (parts + np.abs(duals) @ abs(expansion.jacobian))[free]
    long_move = 100 * (np.abs(y) + merit.sizes.columns[free])
    rounding = np.abs(reduced) <= CANCELLATION * np.maximum(
        parts, merit.sizes.cost / merit.sizes.columns[free]
    )
    reach = np.where(rounding & np.isinf(reach), long_move, reach)
    with np.errstate(invalid="ignore"):
        return float(value + reduced @ y - np.where(reduced != 0, np.abs(reduced) * reach, 0).sum())


def objective_if_feasible(merit: Merit, z: Floats) -> float | None:
    """A row may be missed by 1e-9 of the size of its terms."""
    costs, rest, rows = merit.coupled.costs, merit.rest, merit.rows
    scale = np.where(costs.limit > 0, costs.limit, merit.coupled.paths.demand.smallest)
    if (z - costs.limit > FEASIBILITY * scale).any() or (z >= (1 - POLE_MARGIN) * costs.pole).any():
        return None
    z = np.clip(z, rest.lower, rest.upper)
    with np.errstate(all="ignore"):
        objective, values = rest.evaluate(z)
    size = np.maximum((abs(merit.expansion.jacobian) @ np.abs(z))[rows.row], np.abs(rows.side))
    if not (rows.excess(values) <= FEASIBILITY * size).all():
        return None
    objective += float(costs.value(z).sum())
    return objective if np.isfinite(objective) else None


def without_noise(merit: Merit, z: Floats) -> Floats:
    """Free columns that are zero but for rounding are made zero. A row with no other term that is
    not zero could not be met to any share of its size."""
    free, cleaned = merit.coupled.free, z.copy()
    cleaned[free[np.abs(z[free]) <= _NOISE * merit.sizes.columns[free]]] = 0.0
    return cleaned


def completed(merit: Merit, bounds: Bounds, whole_within: float | None = None) -> Floats | None:
    """The point with the best values for the present flows of the free columns that are in no
    nonlinear term, such as slacks. That is a small linear program.

    Given `whole_within`, a time limit, the integers among them stay whole.
    """
    rest, z, free = merit.rest, merit.z, merit.coupled.free
    linear = (rest.nonlinear.incidence.sum(axis=0) == 0)[free] & (bounds[0] < bounds[1])
    columns = free[linear]
    matrix = sparse.csr_array(rest.matrix[:, columns])
    if not (merit.inside and len(rows := np.flatnonzero(np.diff(matrix.indptr)))):
        return None
    others = (merit.expansion.rows_at(z) - matrix @ z[columns])[rows]
    sides = rest.row_lower[rows] - others, rest.row_upper[rows] - others
    program = Program.of(
        rest.cost[columns], (bounds[0][linear], bounds[1][linear]), matrix[rows], sides
    )
    if whole_within is not None:
        program = replace(program, integer=rest.integer[columns])
        y = open_solver(program).solve(Request(1e-3, whole_within, threads=1)).x
    elif (np.diff(program.matrix.indptr) == 1).all():  # Each row is only a bound.
        y = _best_within(program, z[columns])
    else:
        y = open_solver(program).solve(Request(tolerance=1e-10, threads=1)).x
    if y is None:
        return None
    z = z.copy()
    z[columns] = y
    return z


def _best_within(program: Program, y: Floats) -> Floats | None:
    lower, upper = program.implied_bounds
    best = np.where(
        program.cost > 0, lower, np.where(program.cost < 0, upper, np.clip(y, lower, upper))
    )
    return best if (lower <= upper).all() and np.isfinite(best).all() else None
