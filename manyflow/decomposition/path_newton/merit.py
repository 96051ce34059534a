"""The augmented Lagrangian of an outer program, and its local model in the kernels' terms.

The model's resources are the columns, the inequalities, and the directions in which the rest of the
Lagrangian curves. A column has its exact cost. An inequality is linearised and keeps its penalty.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, selection_matrix
from manyflow.decomposition.routing.penalties import Multipliers, Penalties
from manyflow.graph.loads import CONSTANT, QUADRATIC, Loads, Marginals, reprice
from manyflow.program.coupled import Coupled
from manyflow.program.obstacle import Cause, refusal
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program
from manyflow.tolerances import FEASIBILITY


class Expansion:
    """The objective and the rows of a program, linearised at a point in their domain."""

    def __init__(self, program: Program, point: Floats) -> None:
        self.program, self.point = program, point
        self.gradient, self.jacobian = program.cost, program.matrix
        with np.errstate(all="ignore"):
            self.objective, self.rows = program.evaluate(point)
            slopes = program.nonlinear.slopes(point) if program.nonlinear else np.zeros(0)
        self.is_finite = bool(np.isfinite(np.r_[self.objective, self.rows, slopes]).all())
        if program.nonlinear and self.is_finite:
            first = program.nonlinear.first
            own = first.row == OBJECTIVE
            self.gradient = self.gradient + np.bincount(first.column[own], slopes[own], len(point))
            if not own.all():
                entries = (slopes[~own], (first.row[~own], first.column[~own]))
                self.jacobian = self.jacobian + sparse.csr_array(entries, self.jacobian.shape)

    def rows_at(self, z: Floats) -> Floats:
        return self.rows + self.jacobian @ (z - self.point)

    def squares(self, weights: Floats) -> tuple[sparse.csr_array, Floats]:
        """Directions V and curvatures h >= 0, for the Hessian V' diag(h) V of the objective plus
        the weighted rows.

        Terms in one combination of columns are added up. A term in several is taken apart by its
        eigenvalues. Leaving out the negative ones can only shorten a step.
        """
        nonlinear, weight = self.program.nonlinear, np.append(weights, 1.0)
        combinations = nonlinear.combinations
        combined, count = combinations @ self.point, combinations.shape[0]
        single, mixes, curvatures = np.zeros(count), [sparse.eye_array(count, format="csr")], []
        for group in nonlinear.groups:
            group = group.take(weight[group.row] != 0)
            arguments, arity = combined[group.arguments.T], group.arity
            hessians = np.zeros((len(group.row), arity, arity))
            for i, j in product(range(arity), repeat=2):
                hessians[:, i, j] = weight[group.row] * _finite(group.at(arguments, i, j))
            if arity == 1:
                single += np.bincount(group.arguments[:, 0], hessians[:, 0, 0], count)
                continue
            # With a unit diagonal, rounding does not depend on the units of the arguments.
            scale = np.sqrt(np.abs(np.diagonal(hessians, axis1=1, axis2=2)))
            scale = np.where(scale > 0, scale, 1)[:, None, :]
            values, vectors = np.linalg.eigh(hessians / scale / scale.transpose(0, 2, 1))
            entries = (vectors.transpose(0, 2, 1) * scale).ravel()
            columns = np.repeat(group.arguments, arity, axis=0).ravel()
            starts = np.arange(0, len(entries) + 1, arity)
            mixes.append(sparse.csr_array((entries, columns, starts), (values.size, count)))
            curvatures.append(np.where(values > 1e-10, values, 0).ravel())
        curvature = np.concatenate([single, *curvatures])
        curved = np.flatnonzero(curvature > 0)
        return sparse.vstack(mixes, format="csr")[curved] @ combinations, curvature[curved]


def _finite(curvature: Floats) -> Floats:
    """At the edge of a domain there is none to use, and the line search takes over."""
    return np.where(np.isfinite(curvature), curvature, 0)


class Sizes(NamedTuple):
    flow: float
    """Of a link that is used."""
    price: float
    """Of a unit of flow on a link."""
    columns: Floats
    rows: Floats
    row_units: Floats
    """What a unit of flow, or its like in a free column, changes a row by."""

    @property
    def cost(self) -> float:
        return self.flow * self.price


def measure(
    flow: Floats,
    cost: float,
    z: Floats,
    widths: Floats,
    is_tied: Bools,
    jacobian: sparse.csr_array,
    constants: Floats,
) -> Sizes:
    """From a first routing, its cost, and the rows `jacobian @ z + constants` near it.

    The flows give the rows their sizes, and the rows give the free columns theirs.
    """
    usual_flow = flow[flow > 0].mean() if flow.any() else 1.0
    entries = abs(jacobian)
    on_flows = entries @ sparse.diags_array(is_tied.astype(float))
    steepest = _largest(on_flows)
    rows = np.max([on_flows @ np.abs(z), np.abs(constants), steepest * usual_flow], axis=0)

    on_free = sparse.coo_array(entries - on_flows)
    known = (rows[on_free.row] > 0) & (on_free.data > 0)
    column, logs = on_free.col[known], np.log(rows[on_free.row[known]] / on_free.data[known])
    counts = np.bincount(column, minlength=len(z))
    by_rows = np.exp(np.bincount(column, logs, len(z)) / np.maximum(counts, 1))
    columns = np.where(counts > 0, by_rows, np.where(np.isfinite(widths), widths, np.abs(z)))
    columns = np.where(widths > 0, np.minimum(columns, widths), columns)
    columns = np.where(columns > 0, columns, usual_flow)

    by_columns = _largest(entries @ sparse.diags_array(columns / usual_flow))
    units = np.where(steepest > 0, steepest, np.where(by_columns > 0, by_columns, 1))
    price = (cost or 1.0) / (flow.sum() or 1.0)
    return Sizes(usual_flow, price, columns, np.maximum(rows, units * usual_flow), units)


def _largest(matrix: sparse.csr_array) -> Floats:
    return matrix.max(axis=1).toarray() if matrix.shape[0] else np.zeros(0)


_STIFFNESS = 10.0  # What a row's first penalty charges for twice its size, in typical prices.
_MOST_GROWTH = 20.0
_MOST_MARGIN = 1e-4  # Of a row's size.
_NEARLY_EMPTY = 1e-12  # Of the demand. Where x * log(x) and its kin have a slope.

Bounds: TypeAlias = tuple[Floats, Floats]
"""Of the free columns."""


class RowSides(Multipliers):
    """Each finite side of a program's rows, as an inequality with a multiplier."""

    def __init__(self, program: Program) -> None:
        capped, floored = (
            np.flatnonzero(np.isfinite(b)) for b in (program.row_upper, program.row_lower)
        )
        self.row, count = np.r_[capped, floored], program.row_count
        self.signs = sparse.vstack(
            [selection_matrix(capped, count), -selection_matrix(floored, count)], format="csr"
        )
        """Inequalities by rows."""
        self.side = np.r_[program.row_upper[capped], -program.row_lower[floored]]
        self._has_room = (program.row_lower < program.row_upper)[self.row]
        super().__init__(np.ones(len(self.row)), FEASIBILITY / 10, _MOST_GROWTH)

    def excess(self, rows: Floats) -> Floats:
        return self.signs @ rows - self.side

    def set_margins(self, affordable: float) -> None:
        """Aim as far inside the inequalities as costs this much at the present multipliers."""
        stake = float(self.multiplier @ self.size)
        share = min(affordable / stake, _MOST_MARGIN) if stake > 0 else 0.0
        self.margin = np.where(self._has_room, share * self.size, 0)


class Merit:
    """It is kept at the point `z`, where its gradient is `gradient`."""

    def __init__(self, coupled: Coupled) -> None:
        self.coupled, self.rest = coupled, coupled.rest
        self.columns = Penalties(replace(coupled.paths, costs=coupled.costs, shared=None))
        self.rows = RowSides(self.rest)
        self._is_tied = np.ones(len(self.rest.cost), bool)
        self._is_tied[coupled.free] = False
        empty = _NEARLY_EMPTY * coupled.paths.demand.amount.sum()
        self._floor = np.where(self._is_tied & (self.rest.lower == 0), empty, -np.inf)
        self._usage: sparse.csr_array | None = None
        for y in (np.clip(0, self.rest.lower, self.rest.upper), self.rest.interior()):
            z = np.where(self._is_tied, 0.0, y)
            self.expansion = Expansion(self.rest, self._within_bounds(z))
            if self.expansion.is_finite:
                self.move_to(z)
                return
        raise refusal(Cause.STRUCTURE, "flow", "the model is undefined where each {} is 0")

    def size_up(self, flow: Floats) -> None:
        """Measure the program at a first routing, and set the penalties from that."""
        expansion, rows, z = self.expansion, self.rows, self.z
        cost = float(np.abs(self.columns.loads.price + expansion.gradient) @ np.abs(z))
        jacobian = rows.signs @ expansion.jacobian
        self.sizes = sizes = measure(
            flow,
            cost or abs(expansion.objective),
            z,
            self.rest.upper - self.rest.lower,
            self._is_tied,
            jacobian,
            self.excess - jacobian @ z,
        )
        rows.size = sizes.rows
        rows.penalty = _STIFFNESS * sizes.price / (sizes.row_units * sizes.rows)
        self.columns.price_limits_at(sizes.price)
        self.move_to(z)

    def box(self, bounds: Bounds) -> Floats:
        """These bounds for the free columns, and none for the others."""
        box = np.outer([-np.inf, np.inf], np.ones(len(self.z)))
        box[:, self.coupled.free] = bounds
        return box

    def _within_bounds(self, z: Floats) -> Floats:
        """Convexity was proved only there. Beyond, the terms go on along their tangents."""
        return np.minimum(np.maximum(z, self._floor), self.rest.upper) if self.rest.nonlinear else z

    def move_to(self, z: Floats, leave_domain: bool = True) -> bool:
        """Returns whether the terms are defined at z.

        If not, they are expanded halfway from the last such point to the edge of their domain.
        """
        last, target = self.expansion.point, self._within_bounds(z)
        expansion = Expansion(self.rest, target)
        if not (inside := expansion.is_finite):
            if not leave_domain:
                return False
            for share in 0.5 ** np.arange(1, 60):
                if Expansion(self.rest, last + share * (target - last)).is_finite:
                    expansion = Expansion(self.rest, last + share / 2 * (target - last))
                    break
        if expansion.is_finite:
            self.expansion = expansion
        self.z, self.inside = z, inside
        self.columns.loads.flow[:] = z
        reprice(self.columns.loads)
        self.reprice()
        return inside

    def reprice(self) -> None:
        """After the multipliers have changed."""
        expansion, rows = self.expansion, self.rows
        self.excess = rows.excess(expansion.rows_at(self.z))
        self.prices = rows.prices(self.excess)
        self.rest_gradient = expansion.gradient + (self.prices @ rows.signs) @ expansion.jacobian
        self.gradient = self.columns.loads.price + self.rest_gradient

    def model(self) -> tuple[sparse.csr_array, Loads]:
        """Columns by resources, and the resources."""
        expansion, rows, own = self.expansion, self.rows, self.columns.loads
        curvature, usage = np.zeros(0), self._usage
        if usage is None:
            parts = [sparse.eye_array(len(self.z), format="csr"), rows.signs @ expansion.jacobian]
            if self.rest.nonlinear:
                directions, curvature = expansion.squares(self.prices @ rows.signs)
                parts.append(directions)
            usage = sparse.vstack(parts, format="csr").T.tocsr()
            self._usage = None if self.rest.nonlinear else usage

        spare, first = len(rows.row) + len(curvature), len(self.z) + len(rows.row)
        form = np.r_[
            own.marginals.form, np.full(len(rows.row), CONSTANT), np.full(len(curvature), QUADRATIC)
        ]
        parameters = np.pad(own.marginals.parameters, ((0, spare), (0, 0)))
        parameters[: len(self.z), 0] += expansion.gradient
        parameters[first:, 1] = curvature
        unpriced = np.full(len(rows.row), np.inf)
        shifted = np.divide(-rows.multiplier, rows.penalty, out=unpriced, where=rows.penalty > 0)
        flat = np.zeros(len(curvature))
        loads = Loads(
            flow=np.r_[self.z, self.excess + rows.margin, flat],
            price=np.empty(len(form)),
            curvature=np.empty(len(form)),
            marginals=Marginals(form, parameters),
            threshold=np.r_[own.threshold, np.full(spare, np.inf)],
            shifted_limit=np.r_[own.shifted_limit, shifted, flat + np.inf],
            penalty=np.r_[own.penalty, rows.penalty, flat],
        )
        reprice(loads)
        return usage, loads

    def advance(self, direction: Floats) -> float:
        """Go along a step of the model for about as long as the merit falls. Returns how far."""
        z, initial = self.z, float(self.gradient @ direction)
        if not (self.rest.nonlinear and self.inside and initial < 0):
            self.move_to(z + direction)
            return 1.0
        low, high, length, at_low = 0.0, 1.0, 1.0, initial
        for _ in range(20):
            defined = self.move_to(z + length * direction, leave_domain=False)
            slope = float(self.gradient @ direction) if defined else np.inf
            if slope <= -0.3 * initial and (length == 1 or slope >= 0.5 * initial):
                return length
            if slope < 0:
                low, at_low, length = length, slope, (length + high) / 2
            else:
                secant = at_low / (at_low - slope) if defined else 0.5
                high, length = length, low + (length - low) * min(max(secant, 0.1), 0.9)
        self.move_to(z + low * direction)
        return low
