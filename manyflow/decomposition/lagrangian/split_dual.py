"""The dual of a separable convex term plus an oracle, as Phi + Pi, and how a program is split so.

With y = A x + b priced at p, Phi(p) = min f(y) - p @ (y - b) and Pi(p) = min g(x) + p @ A x.
Where X keeps y above the least of its range, a price below f' there never raises the dual. So
p = base + u with u >= 0, as in routing. Where f is linear p is its slope, and there is no u.

An argument of f is either a column that one equation defines, such as a link's flow, or any
combination of columns. A defining row leaves X with its column, which lets X fall into blocks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints
from manyflow.decomposition.lagrangian.block_oracles import Scalars, scalars_of
from manyflow.decomposition.lagrangian.dual import RAY, Legend, Pieces
from manyflow.decomposition.lagrangian.model_dual import ModelDual
from manyflow.decomposition.sizes import cost_size, usual_point
from manyflow.program.flow_block import FlowBlock
from manyflow.program.obstacle import Cause, refusal
from manyflow.program.outer import Outer
from manyflow.program.solution import Solution
from manyflow.search.tracker import Tracker
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.nonlinear import NOWHERE, OBJECTIVE, Nonlinear
from manyflow.solvers.program import Program

STEEP = 1e4
"""A cost has a pole at a bound if it is this many times as steep there as well inside."""


class Named(NamedTuple):
    """Stands for the constraint of an argument that has none."""

    name: str


@dataclass(frozen=True, eq=False)
class Separation:
    """The defined columns are the first arguments."""

    smooth: Program
    """f, with a column for each argument, within the range of that."""
    matrix: sparse.csr_array
    shift: Floats
    """With `matrix`, A and b. The load of the recognised commodities is added to a link's."""
    floored: Bools
    """Where all of X keeps the argument from falling below its range."""
    rest: Outer
    """g and X, followed by a row -A x = 0 for each argument."""
    columns: Ints
    """Those of the program that x stands for."""
    defined: Ints
    defining: Ints
    """The defined columns, and their rows."""

    @classmethod
    def of(cls, outer: Outer, loaded: bool, named: Ints | None = None) -> Separation:
        """`loaded` says that the link rows have a load as their slack. `named` are the rows that
        the user wants dualised. Raises a `Refusal` if the program is not of this form."""
        program = outer.program
        terms = (program.nonlinear.row == OBJECTIVE) & (program.nonlinear.arity == 1)
        separable = program.nonlinear.moved(np.where(terms, OBJECTIVE, NOWHERE))
        others = program.nonlinear.moved(np.where(terms, NOWHERE, program.nonlinear.row))
        defined, defining = _definitions(outer, separable, others, loaded, named)
        if not separable:
            name = outer.compiled.name_rows([OBJECTIVE])
            raise refusal(Cause.STRUCTURE, name, "{} has no nonlinear term in one argument")

        arguments, combinations = _arguments(separable, defined)
        by_row, shift, low, high = _solved_for(outer, defined, defining, loaded)
        matrix = sparse.vstack([by_row, arguments[len(defined) :]], format="csr")
        lower, upper = Nonlinear(arguments).ranges(program.lower, program.upper)
        floored = np.r_[low >= lower[: len(low)], np.ones(len(lower) - len(low), bool)]
        lower[: len(low)] = np.maximum(lower[: len(low)], low)
        upper[: len(low)] = np.minimum(upper[: len(low)], high)
        spare = np.zeros(len(lower) - len(low))
        smooth = Program.of(
            np.r_[program.cost[defined], spare], (lower, upper), np.zeros((0, len(lower))), (0, 0)
        )
        smooth = replace(
            smooth,
            nonlinear=Nonlinear(combinations, separable.groups),
            assumed_convex=program.assumed_convex,
        )
        if len(nonconvex_rows(smooth)):
            name = outer.compiled.name_rows([OBJECTIVE])
            raise refusal(Cause.NONCONVEX, name, "{} is not convex in each argument on its own")

        columns = np.delete(np.arange(len(program.cost)), defined)
        rest = _rest(outer, others, defined, defining, matrix, columns)
        shift, floored = np.r_[shift, spare], floored & np.isfinite(lower)
        return cls(smooth, matrix[:, columns], shift, floored, rest, columns, defined, defining)


def _definitions(
    outer: Outer, separable: Nonlinear, others: Nonlinear, loaded: bool, named: Ints | None
) -> tuple[Ints, Ints]:
    """The columns that can leave X, each with the one row that it is in."""
    program, compiled = outer.program, outer.compiled
    entries, widths = program.matrix.tocoo(), np.diff(separable.combinations.indptr)
    alone = np.bincount(entries.col, minlength=len(program.cost)) == 1
    alone[others.combinations.indices] = False
    alone[separable.combinations[widths > 1].indices] = False
    priced = np.isin(entries.col, np.r_[separable.combinations.indices, outer.flow_columns])
    equation = program.row_lower == program.row_upper
    if loaded:
        equation[outer.link_rows[outer.link_rows >= 0]] = True
    equation[others.row[others.row != OBJECTIVE]] = False
    found = alone[entries.col] & priced & equation[entries.row] & ~program.integer[entries.col]
    defining, first = np.unique(entries.row[found], return_index=True)
    defined = entries.col[found][first]

    if named is None:
        keep = _never_binds(outer, defined, defining, loaded)
    elif len(missed := np.setdiff1d(named, defining)):
        fault = "{} does not define a variable that is only there and in a nonlinear cost"
        raise refusal(Cause.STRUCTURE, compiled.name_rows(missed), fault)
    else:
        keep = np.isin(defining, named)
    if len(links := np.flatnonzero(~np.isin(outer.flow_columns, defined[keep]))):
        flow, column = f"flow[{links[0]}]", outer.flow_columns[links[0]]
        if len(rows := np.setdiff1d(entries.row[entries.col == column], outer.link_rows)):
            raise refusal(
                Cause.STRUCTURE, compiled.name_rows(rows), f"{{}} is a constraint on {flow}"
            )
        raise refusal(Cause.STRUCTURE, flow, "{} has a hard limit, a joint term or a changed row")
    return defined[keep], defining[keep]


def _solved_for(
    outer: Outer, defined: Ints, defining: Ints, loaded: bool
) -> tuple[sparse.csr_array, Floats, Floats, Floats]:
    """Each defined column as matrix @ x + shift, and the least and the most that this can be."""
    program = outer.program
    rows = program.matrix[defining].tocoo()
    own = rows.col == defined[rows.row]
    pivot = rows.data[own]
    entries = (-rows.data[~own] / pivot[rows.row[~own]], (rows.row[~own], rows.col[~own]))
    matrix, shift = sparse.csr_array(entries, rows.shape), program.row_lower[defining] / pivot
    low, high = Nonlinear(matrix).ranges(program.lower, program.upper)
    high[loaded & np.isin(defining, outer.link_rows)] = np.inf
    return matrix, shift, low + shift, high + shift


def _never_binds(outer: Outer, defined: Ints, defining: Ints, loaded: bool) -> Bools:
    """Whether each column's bounds follow from its row, or its cost has a pole there."""
    program, none = outer.program, np.zeros(outer.program.row_count)
    low, high = _solved_for(outer, defined, defining, loaded)[2:]
    point = usual_point(program, program.column_scale)

    def slopes(values: Floats) -> Floats:
        x = point.copy()
        x[defined] = values
        return np.abs(program.reduced_costs(x, none)[defined])

    lower, upper = program.lower[defined], program.upper[defined]
    safe = np.ones(len(defined), bool)
    for bound, implied in ((lower, low >= lower), (upper, high <= upper)):
        end = np.where(implied, point[defined], bound)
        safe &= implied | ~(slopes(end) <= STEEP * slopes((point[defined] + end) / 2))
    return safe


def _arguments(separable: Nonlinear, defined: Ints) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The arguments by the program's columns, and the terms' combinations by the arguments.

    All terms in multiples of one column share an argument.
    """
    combinations = separable.combinations
    count, width = combinations.shape
    single, first = np.diff(combinations.indptr) == 1, combinations.indptr[:-1]
    columns = np.r_[defined, np.setdiff1d(combinations.indices[first[single]], defined)]
    place = np.zeros(width, int)
    place[columns] = np.arange(len(columns))
    identity = sparse.eye_array(width, format="csr")
    arguments = sparse.vstack([identity[columns], combinations[~single]], format="csr")
    argument = np.where(
        single, place[combinations.indices[first]], len(columns) + np.cumsum(~single) - 1
    )
    entries = (np.where(single, combinations.data[first], 1.0), (np.arange(count), argument))
    return arguments, sparse.csr_array(entries, (count, arguments.shape[0]))


def _rest(
    outer: Outer,
    others: Nonlinear,
    defined: Ints,
    defining: Ints,
    matrix: sparse.csr_array,
    columns: Ints,
) -> Outer:
    whole, zeros = outer.compiled, np.zeros(matrix.shape[0])
    rest = replace(whole, program=replace(whole.program, nonlinear=others))
    rest = rest.without(defining, defined)
    names = [whole.name_rows([row]) for row in defining]
    names += [whole.name_columns(matrix[[j]].indices) for j in range(len(defined), len(zeros))]
    compiled = replace(
        rest,
        program=rest.program.with_rows(-matrix[:, columns], zeros, zeros),
        constraints=[*rest.constraints, *map(Named, names)],
    )
    link_rows = rest.program.row_count + np.searchsorted(defining, outer.link_rows)
    if outer.block is None:
        return Outer(compiled)
    return Outer(
        compiled, FlowBlock(outer.block.commodities, np.full(len(link_rows), -1), link_rows)
    )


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
