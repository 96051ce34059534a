"""A program restated on link totals, wherever its rows treat the commodities alike."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, selection_matrix
from manyflow.program.finding.substitution import with_arguments
from manyflow.program.solution import Solution
from manyflow.solvers.balance import entry_rows
from manyflow.solvers.parallel_rows import parallel_rows
from manyflow.solvers.program import Program
from manyflow.tolerances import SUMMATION


@dataclass(frozen=True, eq=False)
class OnTotals:
    """The reduction of a program to the columns `others`, a total for each link, and some arcs.

    The rows keep their numbers, but a balance is left without entries or sides. The link rows
    follow them.
    """

    others: Ints
    link_count: int
    columns: sparse.csr_array
    constant: Floats
    """With `columns`: the earlier columns are `columns @ z + constant`."""
    balances: Ints

    @classmethod
    def of(
        cls, program: Program, by_flows: sparse.csr_array, links: int, balances: Ints
    ) -> OnTotals:
        """`by_flows` gives the columns that are flows from the totals and the arcs."""
        is_flow, is_fixed = np.zeros(len(program.cost), bool), program.lower == program.upper
        is_flow[program.matrix[balances].indices] = True
        is_fixed &= ~is_flow & ~program.integer
        is_fixed[program.nonlinear.combinations.indices] = False
        others = np.flatnonzero(~is_flow & ~is_fixed)
        columns = sparse.hstack([selection_matrix(others, len(is_flow)).T, by_flows], format="csr")
        return cls(others, links, columns, np.where(is_fixed, program.lower, 0.0), balances)

    @property
    def totals(self) -> Ints:
        return len(self.others) + np.arange(self.link_count)

    def apply(
        self, program: Program, on_flows: sparse.csr_array, bounds: Floats, link: Ints
    ) -> Program:
        """`on_flows` has what the totals and arcs add to each row, to each argument of a nonlinear
        term, and to the objective. `bounds` are their lower and upper ones, and `link` is that of
        each arc."""
        rows, others = program.row_count, self.others
        is_other, taken = np.ones(rows, bool), program.matrix @ self.constant
        is_other[self.balances] = False
        parts = [program.matrix[:, others], on_flows[:rows]]
        restated = Program(
            cost=np.r_[program.cost[others], on_flows[-1:].toarray()[0]],
            lower=np.r_[program.lower[others], bounds[0]],
            upper=np.r_[program.upper[others], bounds[1]],
            matrix=sparse.hstack(parts, format="csr"),
            row_lower=np.where(is_other, program.row_lower - taken, -np.inf),
            row_upper=np.where(is_other, program.row_upper - taken, np.inf),
            integer=np.r_[program.integer[others], np.zeros(on_flows.shape[1], bool)],
            nonlinear=program.nonlinear,
            offset=program.offset + float(program.cost @ self.constant),
        )
        parts = [program.nonlinear.combinations[:, others], on_flows[rows:-1]]
        combinations = sparse.hstack(parts, format="csr")
        restated = with_arguments(restated, combinations, np.zeros(combinations.shape[0]))
        links, nothing = self.link_count, np.zeros(self.link_count)
        loads = [(links, len(others)), sparse.eye_array(links), -selection_matrix(link, links).T]
        link_rows = sparse.hstack([sparse.csr_array(part) for part in loads], format="csr")
        return restated.with_rows(link_rows, nothing, nothing)

    def invert(self, solution: Solution) -> Solution:
        """The duals of the balances are left unknown."""
        assert solution.values is not None
        if (duals := solution.row_duals) is not None:
            duals = duals[: -self.link_count].copy()
            duals[self.balances] = np.nan
        values = self.columns @ solution.values + self.constant
        return replace(solution, values=values, row_duals=duals)


def on_links(entries: sparse.csr_array, link: Ints, link_count: int) -> sparse.csr_array:
    """Rows on arcs as rows on the links' totals and the arcs. A total gets the entry that most of
    its arcs have, and an arc keeps only its difference from that."""
    row, arc = entry_rows(entries), entries.indices
    cell = row * link_count + link[arc]
    order = np.lexsort((entries.data, cell))
    cell, entry = cell[order], entries.data[order]
    cells, first, number, count = np.unique(cell, True, True, True)
    middle = entry[first + count // 2]
    agrees = np.abs(entry - middle[number]) <= SUMMATION * np.abs(entry)
    users = np.bincount(link, minlength=link_count)[cells % link_count]
    is_common = 2 * np.bincount(number, agrees, len(cells)) > users
    places = np.divmod(cells[is_common], link_count)
    common = sparse.csr_array((middle[is_common], places), (entries.shape[0], link_count))
    snapped = np.where(agrees, middle[number], entry), (row[order], arc[order])
    own = sparse.csr_array(snapped, entries.shape) - common @ selection_matrix(link, link_count).T
    return sparse.hstack([common, own], format="csr")


@dataclass(frozen=True, eq=False)
class SumsAsColumns:
    """The reduction that gives a column to each sum of totals in a nonlinear term, such as that of
    two directions. A row on the same sum then bounds the column, which may make the term convex.

    The columns follow the totals, and the equations that define them are the last rows.
    """

    program: Program
    totals: Ints

    @cached_property
    def _combinations(self) -> Ints:
        combinations = self.program.nonlinear.combinations
        is_fit = np.isin(combinations.indices, self.totals) & (combinations.data > 0)
        unfit = np.bincount(entry_rows(combinations), ~is_fit, combinations.shape[0])
        return np.flatnonzero((np.diff(combinations.indptr) > 1) & (unfit == 0))

    @cached_property
    def _sums(self) -> tuple[sparse.csr_array, Ints, Ints, Floats]:
        """The distinct sums. Then, for the combinations and rows that are multiples of one: their
        places among those, the sum, and the multiple."""
        combinations = self.program.nonlinear.combinations
        patterns = combinations[self._combinations]
        own, rows = parallel_rows(patterns, patterns), parallel_rows(self.program.matrix, patterns)
        places = np.r_[self._combinations[own.row], combinations.shape[0] + rows.row]
        examples, number = np.unique(np.r_[own.pattern, rows.pattern], return_inverse=True)
        sums = patterns[examples].sorted_indices()
        first = sums.data[sums.indptr[:-1]]
        multiple = np.r_[own.multiple, rows.multiple] * first[number]
        return sparse.csr_array(sparse.diags_array(1 / first) @ sums), places, number, multiple

    @property
    def columns(self) -> Ints:
        return self.totals[-1] + 1 + np.arange(self._sums[0].shape[0])

    def __bool__(self) -> bool:
        return bool(len(self._combinations))

    def apply(self) -> Program:
        program, (sums, rows, number, multiple) = self.program, self._sums
        new, place = self.columns, self.columns[0]
        old = np.insert(np.arange(len(program.cost)), place, np.full(len(new), -1))
        spread, combinations = (
            selection_matrix(old, len(program.cost)).T,
            program.nonlinear.combinations,
        )
        both = sparse.vstack([combinations, program.matrix], format="csr")
        is_kept = ~np.isin(np.arange(both.shape[0]), rows)
        both = sparse.diags_array(is_kept.astype(float)) @ both @ spread
        both += sparse.csr_array((multiple, (rows, new[number])), both.shape)
        nothing, count = np.zeros(len(new)), combinations.shape[0]
        restated = replace(
            program,
            cost=np.insert(program.cost, place, nothing),
            lower=np.insert(program.lower, place, nothing),
            upper=np.insert(program.upper, place, nothing + np.inf),
            integer=np.insert(program.integer, place, nothing),
            matrix=sparse.csr_array(both[count:]),
            nonlinear=replace(program.nonlinear, combinations=sparse.csr_array(both[:count])),
        )
        return restated.with_rows(selection_matrix(new, len(old)) - sums @ spread, nothing, nothing)

    def invert(self, solution: Solution) -> Solution:
        assert solution.values is not None
        duals = None if solution.row_duals is None else solution.row_duals[: self.program.row_count]
        return replace(solution, values=np.delete(solution.values, self.columns), row_duals=duals)


@dataclass(frozen=True, eq=False)
class RowsAsLimits:
    """The reduction that scales linear rows with one side to read `... <= limit`, with flows at a
    coefficient of 1 where they all have the same."""

    program: Program
    is_flow: Bools

    @cached_property
    def factor(self) -> Floats:
        program, rows = self.program, self.program.row_count
        on_flows = program.matrix[:, self.is_flow]
        least, most = np.full(rows, np.inf), np.zeros(rows)
        np.minimum.at(least, entry_rows(on_flows), np.abs(on_flows.data))
        np.maximum.at(most, entry_rows(on_flows), np.abs(on_flows.data))
        size = np.where(np.abs(most - least) <= SUMMATION * most, most, 1.0)
        factor = np.where(np.isinf(program.row_upper), -1, 1) / size
        factor[program.nonlinear.row[program.nonlinear.row >= 0]] = 1
        return factor

    def apply(self) -> Program:
        program = self.program
        matrix = sparse.csr_array(sparse.diags_array(self.factor) @ program.matrix)
        is_one = self.is_flow[matrix.indices] & (np.abs(matrix.data - 1) <= 2 * SUMMATION)
        matrix.data[is_one] = 1
        lower, upper = np.sort(self.factor * [program.row_lower, program.row_upper], axis=0)
        return replace(program, matrix=matrix, row_lower=lower + 0.0, row_upper=upper + 0.0)

    def invert(self, solution: Solution) -> Solution:
        if solution.row_duals is None:
            return solution
        return replace(solution, row_duals=self.factor * solution.row_duals)
