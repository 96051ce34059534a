"""Paths priced into the master, in place of the commodity blocks that were recognised."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.benders.compact import PathColumns, solve_compactly
from manyflow.decomposition.benders.master import Master
from manyflow.graph.paths import NewPaths, PathPool, Paths
from manyflow.graph.shortest_paths import PathOracle
from manyflow.solvers.base import Outcome, Request
from manyflow.tolerances import MASTER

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
        self._master, self.oracle, self._demand = master, oracle, demand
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
        paths = PathColumns(self.columns[order], self.pair_rows[self.pair[order]])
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
        surplus = self._master.program.matrix[self._link_rows[present]] @ point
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
        path = np.repeat(np.arange(count), np.diff(new.first_link))
        rows = np.r_[self._link_rows[new.links], self.pair_rows[new.pair]]
        entries = (
            np.repeat([-1.0, 1.0], [len(path), count]),
            (rows, np.r_[path, np.arange(count)]),
        )
        matrix = sparse.csr_array(entries, shape=(solver.program.row_count, count))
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
