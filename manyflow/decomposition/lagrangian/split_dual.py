"""The dual of any separable convex term plus an oracle, as Phi + Pi.

With y = A x + b priced at p, Phi(p) = min f(y) - p @ (y - b) and Pi(p) = min g(x) + p @ A x.
Where X keeps y above the least of its range, a price below f' there never raises the dual. So
p = base + u with u >= 0, as in routing. Where f is linear p is its slope, and there is no u.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.decomposition.lagrangian.block_oracles import Scalars, scalars_of
from manyflow.decomposition.lagrangian.dual import RAY, Legend, Pieces
from manyflow.decomposition.lagrangian.model_dual import ModelDual
from manyflow.decomposition.lagrangian.separation import STEEP, Separation
from manyflow.decomposition.sizes import cost_size, usual_point
from manyflow.program.obstacle import Cause, refusal
from manyflow.program.outer import Outer
from manyflow.program.solution import Solution
from manyflow.search.tracker import Tracker
from manyflow.solvers.nonlinear import NOWHERE, OBJECTIVE, Nonlinear
from manyflow.solvers.program import Program

_NO_ROWS = np.zeros(0)


class SplitDual:
    """`inner` is Pi, as the dual of the separation's `rest`. A flow is A x, without b."""

    def __init__(
        self,
        outer: Outer,
        separation: Separation,
        inner: ModelDual,
        sizes: Floats,
        tracker: Tracker,
        shortcuts: bool,
        summed: bool,
    ) -> None:
        """`sizes` are those of f's arguments. With `summed`, Pi is one component."""
        self._outer, self._separation, self.inner = outer, separation, inner
        self._tracker, self._shortcuts, self.is_summed = tracker, shortcuts, summed
        self.oracle_components = 1 if summed else inner.components
        smooth = separation.smooth
        usual = usual_point(smooth, sizes)
        slope = smooth.reduced_costs(usual, _NO_ROWS)
        low = np.where(np.isinf(smooth.lower), usual - 1e3 * sizes, smooth.lower)
        high = np.where(np.isinf(smooth.upper), usual + 1e3 * sizes, smooth.upper)
        least, most = smooth.reduced_costs(low, _NO_ROWS), smooth.reduced_costs(high, _NO_ROWS)
        is_linear = (least == slope) & (slope == most)
        floored = separation.floored & np.isfinite(least)
        self._base = np.where(is_linear | floored, least, 0.0)
        self._curved = curved = np.flatnonzero(~is_linear)
        if not len(curved):
            name = outer.compiled.name_rows([OBJECTIVE])
            raise refusal(Cause.STRUCTURE, name, "{} has no nonlinear term in one argument")

        in_linear = is_linear[smooth.nonlinear.incidence.indices]
        terms = smooth.nonlinear.moved(np.where(in_linear, NOWHERE, OBJECTIVE))
        tilted = replace(smooth, cost=smooth.cost - self._base, nonlinear=terms)
        self._tilted, self.sizes = tilted.only_columns(curved), sizes[curved]
        """f less base @ y."""
        self._shift = separation.shift[curved]
        self._conjugates = self._scalars(self._tilted)
        self._proximal = (0.0, self._conjugates)
        level = smooth.evaluate(usual)[0] - self._base @ usual
        level -= self._tilted.evaluate(usual[curved])[0]
        self.constant = inner.constant + float(level + self._base @ separation.shift)

        pole = np.isfinite(smooth.upper) & ~(np.abs(most) <= STEEP * np.abs(slope))
        self.has_pole, self.lower = pole[curved], np.where(floored, 0.0, -np.inf)[curved]
        self.start = np.where(floored & ~pole, 0.0, slope - self._base)[curved]
        self.cost_size = cost_size(smooth, sizes)
        inner.start = self.prices(self.start)

    def _scalars(self, program: Program) -> Scalars:
        return scalars_of(program, self.sizes, self._tracker, self._shortcuts)

    def prices(self, u: Floats) -> Floats:
        """Of all arguments. They are the multipliers of `inner`."""
        prices = self._base.copy()
        prices[self._curved] += u
        return prices

    def multipliers(self, prices: Floats) -> Floats:
        return np.maximum((prices - self._base)[self._curved], self.lower)

    def legend(self) -> Legend:
        of_all = self.inner.legend()
        names = [of_all.names[j] for j in self._curved.tolist()]
        base = self._base[self._curved]
        return Legend(of_all.usage @ self._base, of_all.usage[:, self._curved], names, base)

    def oracle_pieces(self, u: Floats) -> tuple[float, Pieces]:
        value, pieces = self.inner.evaluate(self.prices(u))
        if value == -np.inf:
            names = self._outer.compiled.name_rows([OBJECTIVE])
            fault = "with the nonlinear terms of {} priced, the rest of the model is unbounded"
            raise refusal(Cause.STRUCTURE, names, fault)
        pieces = self.pieces_of(pieces)
        return value - self.inner.constant, pieces.summed() if self.is_summed else pieces

    def pieces_of(self, inner: Pieces) -> Pieces:
        points = inner.take(inner.owner != RAY)
        return points._replace(cost=points.at(self._base), slope=points.slope[:, self._curved])

    def conjugates(self, u: Floats) -> float:
        least = self._conjugates.minimise(-u).bound
        return self.constant + least + float(u @ self._shift)

    def response(self, u: Floats) -> Floats:
        return self._conjugates.minimise(-u).points.diagonal() - self._shift

    def values(self, flow: Floats) -> Floats:
        return self._conjugates.costs(self._argument(flow))

    def curvatures(self, flow: Floats) -> Floats:
        terms = self._tilted.nonlinear
        entries = terms.curvatures(self._argument(flow))
        return np.bincount(terms.second.column, entries, len(flow)).astype(float)

    def _argument(self, flow: Floats) -> Floats:
        return np.clip(flow + self._shift, self._tilted.lower, self._tilted.upper)

    def proximal_response(self, centre: Floats, t: float, x: Floats, z: Floats) -> Floats:
        if t != self._proximal[0]:
            squares = Nonlinear.squares(sparse.eye_array(len(x)), np.full(len(x), t / 2))
            program = replace(self._tilted, nonlinear=self._tilted.nonlinear + squares)
            self._proximal = t, self._scalars(program)
        y = self._proximal[1].minimise(-centre - t * (x + self._shift)).points.diagonal()
        return np.minimum(y - self._shift, x + (centre - self.lower) / t)

    def recover(self, primal: Floats) -> tuple[float, Solution] | None:
        separation, program, paths = self._separation, self._outer.program, None
        x, defined = primal[: len(separation.columns)], separation.defined
        y = separation.matrix @ x + separation.shift
        if self.inner.paths is not None:
            load, paths = self.inner.paths.unpack(primal[len(x) :])
            y[np.searchsorted(separation.defining, self._outer.link_rows)] += load
        values = np.zeros(len(program.cost))
        values[separation.columns], values[defined] = x, y[: len(defined)]
        within = np.clip(values, program.lower, program.upper)
        if (np.abs(within - values) > 1e-9 * (np.abs(values) + program.column_scale)).any():
            return None
        return program.evaluate(within)[0], Solution(paths=paths, values=within)

    def priced(self, solution: Solution, u: Floats) -> Solution:
        separation, program = self._separation, self._outer.program
        rows, duals = separation.defining, np.full(program.row_count, np.nan)
        if len(rows):
            duals[rows] = self.prices(u)[: len(rows)] / program.matrix[rows, separation.defined]
        return replace(solution, row_duals=duals)

    def refutes(self, u: Floats, primal: Floats) -> str | None:
        """All of X may press the arguments beyond the top of their range."""
        separation, multipliers = self._separation, np.zeros(len(self._base))
        room = separation.smooth.upper - separation.shift
        multipliers[self._curved] = np.maximum(u, 0)
        multipliers[np.isinf(room)] = 0
        most = float(multipliers @ np.where(multipliers > 0, room, 0))
        if not multipliers.any() or self.inner.evaluate(multipliers, 0.0)[0] <= most + 1e-8 * abs(
            most
        ):
            return None
        name = self.legend().names[int(np.argmax(multipliers[self._curved] * self.sizes))]
        return f"no solution of the blocks stays within the limits, such as that of {name}"
