"""Paths priced into the master, in place of the commodity blocks that were recognised.

Two changes of variables turn most of that master's rows into bounds, which the dual simplex method
passes many at a time. Neither changes its value.

- Key paths, as in generalised upper bounding. One path of each pair carries whatever the others
  leave. A pair then needs a row only if it has two other paths or more. Pairs whose other paths
  differ from their key paths by the same links are one, and share its flows in proportion.
- Segments, as in separable programming. The cuts on a function of one column are a convex broken
  line. The column becomes a sum of bounded segments, each at the slope of one cut.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, selection_matrix
from manyflow.decomposition.benders.master import Master
from manyflow.graph.paths import NewPaths, PathPool, Paths
from manyflow.graph.shortest_paths import PathOracle
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.program import Program
from manyflow.tolerances import MASTER


class Substitution(NamedTuple):
    """Some of the master's columns as origin + matrix @ y, for lower <= y <= upper."""

    origin: Floats
    matrix: sparse.csc_array
    lower: Floats
    upper: Floats
    units: Floats
    columns: Ints
    """Those that it replaces."""
    rows: Ints
    """Those that it makes needless."""
    share_out: Callable[[Floats], Floats] | None = None
    """What y adds to the columns, where `matrix` has only the same effect on the other rows."""


class PathColumns(NamedTuple):
    """The paths that may have flow. Those of a pair are together, with its key path first."""

    column: Ints
    pair_row: Ints
    signature: Ints


def solve_compactly(
    master: Master,
    paths: PathColumns,
    held: Ints,
    arguments: Ints,
    prices: Floats,
    request: Request,
) -> Outcome:
    """With the columns `held` at zero. The search starts from `prices` for the first rows.

    `arguments` has the one column that each theta is a function of, or -1.
    """
    program = master.program
    (swaps, shares, most), (segments, lowest) = _swaps(master, paths), _segments(master, arguments)
    parts = [swaps, segments, _unchanged(master, np.r_[swaps.columns, segments.columns, held])]
    origin = np.sum([part.origin for part in parts], axis=0)
    change = sparse.hstack([part.matrix for part in parts], "csc")
    lower, upper, units = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("lower", "upper", "units")
    )
    rows = np.delete(np.arange(program.row_count), np.r_[swaps.rows, segments.rows])
    kept = program.matrix[rows]
    matrix, taken = kept @ change, kept @ origin
    row_lower, row_upper = program.row_lower[rows] - taken, program.row_upper[rows] - taken

    # A multiple of an equation in the objective changes no solution, and moves its dual's zero.
    shift = np.pad(prices, (0, program.row_count - len(prices)))[rows] * (row_lower == row_upper)
    offset = program.evaluate(origin)[0] + shift[shift != 0] @ row_lower[shift != 0]
    cost = program.cost @ change - shift @ matrix
    compact = Program.of(cost, (lower, upper), matrix, (row_lower, row_upper))
    shares.resize((len(most), len(cost)))
    compact = replace(compact, offset=offset).with_rows(shares, np.full(len(most), -np.inf), most)

    outcome = master.open(compact, units).solve(replace(request, afresh=False, presolve=False))
    if outcome.x is None or outcome.duals is None:
        return Outcome(outcome.status, message=outcome.message)
    values = np.split(outcome.x, np.cumsum([len(part.lower) for part in parts[:-1]]))
    x = origin + sum(
        part.matrix @ y if part.share_out is None else part.share_out(y)
        for part, y in zip(parts, values, strict=True)
    )
    duals = np.zeros(program.row_count)
    duals[rows], duals[lowest] = outcome.duals[: len(rows)] + shift, 1.0
    length = program.reduced_costs(x, duals)[paths.column]
    keys = np.flatnonzero(_firsts(paths.pair_row))
    duals[paths.pair_row[keys]] = np.minimum.reduceat(length, keys)
    return replace(outcome, x=x, duals=duals)


def _swaps(master: Master, paths: PathColumns) -> tuple[Substitution, sparse.csr_array, Floats]:
    """Flow moved off the key paths. Also the rows, with upper bounds, that share out a demand."""
    width, is_key = len(master.program.cost), _firsts(paths.pair_row)
    key, other, rows = paths.column[is_key], paths.column[~is_key], paths.pair_row[is_key]
    pair, demand = np.cumsum(is_key)[~is_key] - 1, master.program.row_upper[rows]
    origin = np.zeros(width)
    origin[key] = demand
    difference = paths.signature[~is_key] - paths.signature[is_key][pair]
    kinds = np.zeros(len(key), np.uint64)
    np.add.at(kinds, pair, difference * (difference >> np.uint64(29)))  # It must not be linear.
    group = np.unique(kinds, return_inverse=True)[1]
    _, example, swap = np.unique(difference + kinds[pair] * np.uint64(3), True, True)
    total, owner = np.bincount(group, demand).astype(float), group[pair[example]]

    def share_out(y: Floats) -> Floats:
        moved = y[swap] * demand[pair] / total[group[pair]]
        return np.bincount(np.r_[other, key[pair]], np.r_[moved, -moved], width).astype(float)

    matrix = _two_entries(other[example], key[pair[example]], np.full(len(example), -1.0), width)
    bounds, units = (np.zeros(len(owner)), total[owner]), master.solver.units[other[example]]
    swaps = Substitution(origin, matrix, *bounds, units, paths.column, rows, share_out)
    several = np.bincount(owner, minlength=len(total)) > 1
    row_of = np.where(several, np.cumsum(several) - 1, -1)
    return swaps, selection_matrix(row_of[owner], several.sum()).T, total[several]


def _segments(master: Master, arguments: Ints) -> tuple[Substitution, Ints]:
    """Also the rows of the cuts that hold at each column's lower bound."""
    program, cuts = master.program, master.cuts
    width = len(program.cost)
    which, column = _broken_lines(master, arguments)
    order = np.lexsort((cuts.point[which], column))
    cut, column = which[order], column[order]
    constant, slope, point = (
        cuts.constant[cut],
        (cuts.slope @ np.ones(cuts.slope.shape[1]))[cut],
        cuts.point[cut],
    )

    # Two tangents meet between the points where they touch, whatever rounding says.
    with np.errstate(all="ignore"):
        meeting = (np.roll(constant, 1) - constant) / (slope - np.roll(slope, 1))
    first = _firsts(column)
    start = np.where(first, -np.inf, np.fmin(np.fmax(meeting, np.roll(point, 1)), point))
    stop = np.where(np.roll(first, -1), np.inf, np.roll(start, -1))
    start, stop = np.maximum(start, program.lower[column]), np.minimum(stop, program.upper[column])
    inside = (start < stop) | ((start == stop) & (start == program.lower[column]))
    cut, column, slope, start, stop = (a[inside] for a in (cut, column, slope, start, stop))

    theta, first = master.theta[cuts.owner[cut]], _firsts(column)
    origin = np.zeros(width)
    origin[column[first]] = start[first]
    origin[theta[first]] = (cuts.constant[cut] + slope * start)[first]
    matrix = _two_entries(column, theta, slope, width)
    units, rows = master.solver.units[column], master.first_cut + which
    segments = Substitution(
        origin, matrix, np.zeros(len(cut)), stop - start, units, np.r_[column, theta], rows
    )
    return segments, master.first_cut + cut[first]


def _broken_lines(master: Master, column: Ints) -> tuple[Ints, Ints]:
    """The cuts that can become segments, and the column of each.

    Their estimate must be a function of one column with a lower bound, and be used nowhere else.
    """
    program, theta, owner = master.program, master.theta, master.cuts.owner
    in_rows = np.zeros(len(program.cost), bool)
    in_rows[program.matrix.indices[: program.matrix.indptr[master.first_cut]]] = True
    free = np.isinf(program.lower[theta]) & np.isinf(program.upper[theta])
    fits = (column >= 0) & np.isfinite(program.lower[column]) & free & ~in_rows[theta]
    fits &= (program.cost[theta] == 1) & (np.bincount(column + 1)[column + 1] == 1)
    which = np.flatnonzero((owner >= 0) & fits[owner])
    return which, column[owner[which]]


def _unchanged(master: Master, replaced: Ints) -> Substitution:
    program, width = master.program, len(master.program.cost)
    columns = np.delete(np.arange(width), replaced)
    bounds, units = (program.lower[columns], program.upper[columns]), master.solver.units[columns]
    return Substitution(
        np.zeros(width), selection_matrix(columns, width).T, *bounds, units, columns, columns[:0]
    )


def _two_entries(one: Ints, other: Ints, entry: Floats, height: int) -> sparse.csc_array:
    """Each column has a 1 in `one` row, and its `entry` in the `other`."""
    entries, rows = np.c_[np.ones(len(one)), entry].ravel(), np.c_[one, other].ravel()
    return sparse.csc_array((entries, rows, 2 * np.arange(len(one) + 1)), (height, len(one)))


def _firsts(values: Ints) -> Bools:
    """Where each run of equal values begins."""
    return np.diff(values, prepend=-1) != 0


_RETIREMENT = 1  # The rises of the bound through which a path may stay empty.


class Pricing:
    """Adds a row for each pair's demand, and a column for each path that is worth having."""

    def __init__(
        self,
        master: Master,
        demand: Floats,
        oracle: PathOracle,
        flow_columns: Ints,
        link_rows: Ints,
        arguments: Ints,
    ) -> None:
        """`arguments` has the one column that each theta is a function of, or -1."""
        self._arguments = arguments
        self._master, self.oracle, self._demand = master, oracle.forgo_loads(), demand
        self._flow_columns, self._link_rows = flow_columns, link_rows
        solver, pairs = master.solver, len(self._demand)
        self.pair_rows = solver.program.row_count + np.arange(pairs)
        empty = sparse.csr_array((pairs, len(solver.program.cost)))
        solver.add_rows(empty, self._demand, self._demand, np.full(pairs, master.units.column))
        self.columns, self._idle = np.zeros((2, 0), int)
        self._flow, self._duals = np.zeros(0), np.zeros(master.first_cut)
        self._pool = PathPool()
        self._unserved: Ints | None = None

    @property
    def pair(self) -> Ints:
        """Of each of the `columns`."""
        return self._pool.paths.pair

    def seed(self, paths: Paths) -> Floats:
        """Add the paths that have flow, and return the master's point that routes it so."""
        used = np.flatnonzero(paths.flow > 0)
        self._add(paths.without_flows(used))
        point = np.zeros(len(self._master.program.cost))
        point[self.columns] = self._flow = paths.flow[used]
        return self.settle(point)

    def seed_shortest(self, prices: Floats) -> None:
        """Add each pair's shortest path."""
        self._add(self.oracle.paths(np.maximum(prices, 0))[1])

    def solve(self, request: Request) -> Outcome:
        """Over the paths that have not retired. A pair's key path is its fullest of last time."""
        working = np.flatnonzero(self._idle <= _RETIREMENT)
        order = working[np.lexsort((-self._flow[working], self.pair[working]))]
        paths = PathColumns(
            self.columns[order], self.pair_rows[self.pair[order]], self._pool.paths.signature[order]
        )
        held = np.delete(self.columns, working)
        outcome = solve_compactly(self._master, paths, held, self._arguments, self._duals, request)
        if outcome.x is not None and outcome.duals is not None:
            self._flow = outcome.x[self.columns]
            self._duals[self._link_rows] = outcome.duals[self._link_rows]
        return outcome

    def retire(self) -> None:
        """A path that stays empty is left out until it is priced in again."""
        self._idle = np.where(self._flow > 0, 0, self._idle + 1)

    def link_flows(self, point: Floats) -> Floats:
        return np.append(point, 0.0)[self._flow_columns]

    def settle(self, point: Floats) -> Floats:
        """The point with each link's flow equal to its load."""
        present, settled = self._flow_columns >= 0, point.copy()
        surplus = (self._master.program.matrix @ point)[self._link_rows[present]]
        settled[self._flow_columns[present]] -= surplus
        return settled

    def price(self, outcome: Outcome) -> tuple[float, int]:
        """Add the paths that would save cost. Returns a bound over all paths, and how many."""
        assert outcome.x is not None and outcome.duals is not None
        master, duals = self._master, outcome.duals
        # An empty link's price may rise by its flow's reduced cost at no loss to the bound.
        reduced = np.append(master.program.reduced_costs(outcome.x, duals), 0.0)[self._flow_columns]
        empty = self.link_flows(outcome.x) <= 0
        prices = np.maximum(duals[self._link_rows] + empty * np.maximum(reduced, 0), 0)
        closed = np.append(master.program.upper, 0.0)[self._flow_columns] <= 0
        prices[closed] = max(2 * prices.sum(), np.max(duals[self.pair_rows], initial=0))
        distance, new = self.oracle.paths(prices)
        saving = duals[self.pair_rows] - distance
        wanted = saving[new.pair] > 3 * MASTER * master.units.slope
        self._add(new.take(np.flatnonzero(wanted)))
        return outcome.bound - float(np.maximum(saving, 0) @ self._demand), int(wanted.sum())

    def find_feasible(self, request: Callable[[], Request]) -> Outcome:
        """Phase one: minimise the demand that is not served. `optimal` means that all of it is."""
        master, solver, pairs = self._master, self._master.solver, len(self._demand)
        zeros, cost = np.zeros(pairs), solver.program.cost
        if self._unserved is None:
            self._unserved = len(cost) + np.arange(pairs)
            entries = (np.ones(pairs), (self.pair_rows, np.arange(pairs)))
            columns = sparse.csr_array(entries, shape=(solver.program.row_count, pairs))
            solver.add_columns(zeros, zeros, zeros, columns, master.units.column)
        penalty = np.zeros(len(solver.program.cost))
        penalty[self._unserved] = master.units.slope
        solver.set_cost(penalty)
        solver.set_bounds(self._unserved, zeros, self._demand)
        negligible, offset = MASTER * master.units.cost, solver.program.offset
        while (outcome := solver.solve(replace(request(), tolerance=MASTER))).status == "optimal":
            if outcome.objective - offset <= negligible:
                break
            bound, added = self.price(outcome)
            if bound - offset > negligible * (pairs if added else 1):
                outcome = Outcome("infeasible")
                break
            if not added:
                outcome = Outcome("stalled", message="no path serves the rest of the demand")
                break
        self._idle[:] = 0  # Phase one may have used any path.
        solver.set_bounds(self._unserved, zeros, zeros)
        solver.set_cost(master.widened(cost))
        return outcome

    def _add(self, found: NewPaths) -> None:
        """A new path gets a column, and one that has retired comes back."""
        solver, known = self._master.solver, len(self._pool)
        numbers, count = self._pool.add(found), len(self._pool) - known
        self._master.changes += len(numbers)
        self._idle, self._flow = np.pad(self._idle, (0, count)), np.pad(self._flow, (0, count))
        self._idle[numbers] = 0
        if not count:
            return
        new = self._pool.paths.take(known + np.arange(count))
        ends, first = new.first_link[1:], new.first_link + np.arange(count + 1)
        rows = np.insert(self._link_rows[new.links], ends, self.pair_rows[new.pair])
        entries = np.full(len(rows), -1.0)
        entries[first[1:] - 1] = 1.0
        matrix = sparse.csc_array((entries, rows, first), (solver.program.row_count, count)).tocsr()
        self.columns = np.r_[self.columns, len(solver.program.cost) + np.arange(count)]
        solver.add_columns(
            np.zeros(count),
            np.zeros(count),
            np.full(count, np.inf),
            matrix,
            self._master.units.column,
        )

    def routes(self) -> list[tuple[int, ...]]:
        """The links of each column, from origin to destination."""
        parts = np.split(self._pool.paths.links, self._pool.paths.first_link[1:])[:-1]
        return [tuple(part[::-1].tolist()) for part in parts]

    def paths(self, point: Floats) -> Paths:
        return self._pool.with_flows(point[self.columns], len(self._demand))
