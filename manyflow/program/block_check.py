"""Which of the blocks that were built are still as they were declared.

A block's columns and rows in the compiled model must be exactly the declared ones, apart from links
that have been barred to it. Where it has costs and bounds of its own, their values may differ.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints
from manyflow.program.commodities import Commodities
from manyflow.program.declaration import Built
from manyflow.program.obstacle import Cause, Obstacle
from manyflow.program.outer import Outer


class BlockCheck:
    """The flows of all built blocks are numbered together, and so are their balance rows."""

    def __init__(
        self, outer: Outer, commodities: Commodities, built: Mapping[int, Built], names: list[str]
    ) -> None:
        """`commodities` has the costs that each class pays through its sums, and `names` the name
        of each commodity's block."""
        self._outer, self._program, self._commodities = outer, outer.program, commodities
        self._names, compiled, network = names, outer.compiled, commodities.network
        self.refused: dict[int, Obstacle] = {}

        self._variables = [variable for block in built.values() for variable in block.flow.values()]
        self._column = compiled.columns_of(self._variables)
        self._owner = np.repeat(list(built), [len(block.flow) for block in built.values()])
        self._forcing = compiled.rows_of(b.forcing.get(i) for b in built.values() for i in b.flow)
        self._row = compiled.rows_of(row for b in built.values() for row in b.balance.values())
        self._row_owner = np.repeat(list(built), [len(block.balance) for block in built.values()])
        nodes = np.array([node for block in built.values() for node in block.balance], int)
        self._row_key = self._row_owner * network.node_count + nodes

        # Each use puts one of the flows on one link. In arc form, use i is flow i.
        uses = [commodities.uses(commodity) for commodity in built]
        self._link = np.concatenate([links for links, _ in uses])
        self._flow = np.arange(len(self._link))
        if commodities.paths is not None:
            firsts = np.searchsorted(self._owner, list(built))
            self._flow = np.concatenate([f + i for f, (_, i) in zip(firsts, uses, strict=True)])

        self._lengths = np.diff(self._program.matrix.indptr)
        self._curved_rows = np.isin(np.arange(self._program.row_count), self._program.nonlinear.row)
        self._bound = np.append(self._program.upper, 0.0)[self._column]
        self._extra_rows, self._extra_owner = np.zeros((2, 0), int)
        self._check_presence()
        self._check_entries()
        self._check_columns()

    def recognised(self) -> tuple[Commodities, Ints, Ints]:
        """The commodities as they now are, and the rows and columns of the recognised ones."""
        commodities, refused = self._commodities, list(self.refused)
        kept = ~np.isin(self._owner, refused)
        rows = np.r_[self._row, self._extra_rows]
        rows = rows[~np.isin(np.r_[self._row_owner, self._extra_owner], refused)]
        columns = self._column[kept & (self._column >= 0)]
        if commodities.supply is not None:
            cost, bound = commodities.cost.copy(), commodities.bound.copy()
            cost[self._owner, self._link] = np.append(self._program.cost, 0.0)[self._column]
            bound[self._owner, self._link] = self._bound
            return replace(commodities, cost=cost, bound=bound, refused=self.refused), rows, columns
        closed = kept & (self._bound == 0)
        owners = np.unique(self._owner[closed]).tolist()
        barred = {k: self._link[closed & (self._owner == k)] for k in owners}
        return replace(commodities, barred=barred, refused=self.refused), rows, columns

    def _refuse(self, owners: Ints, faulty: Bools, name: Callable[[int], str], fault: str) -> None:
        """Each commodity is refused for its first fault."""
        places = np.flatnonzero(faulty)
        for place in places[np.unique(owners[places], return_index=True)[1]].tolist():
            if (commodity := int(owners[place])) not in self.refused:
                self.refused[commodity] = Obstacle(Cause.EDITED, name(place), fault)

    def _refuse_flows(self, faulty: Bools, fault: str) -> None:
        self._refuse(self._owner, faulty, lambda flow: self._variables[flow].name, fault)

    def _check_presence(self) -> None:
        self._refuse(
            self._row_owner,
            self._row < 0,
            lambda row: f"{self._names[self._row_owner[row]]}.balance",
            "a row of {} is missing or not active",
        )
        absent = self._column < 0
        for flow in np.flatnonzero(absent):
            absent[flow] = not self._variables[flow].fixed or self._variables[flow].value != 0
        self._refuse_flows(absent, "{} is fixed or unused")
        self._refuse(
            self._owner[self._flow],
            self._outer.link_rows[self._link] < 0,
            lambda use: f"total_flow[{self._link[use]}]",
            "{} is missing or not active",
        )

    def _check_entries(self) -> None:
        program, compiled = self._program, self._outer.compiled
        expected, wanted = self._expected()
        flow_of = np.full(len(program.cost) + 1, -1)
        flow_of[self._column] = np.arange(len(self._column))
        difference = sparse.coo_array(program.matrix - expected)
        on_flows = flow_of[difference.col] >= 0
        row, flow = difference.row[on_flows], flow_of[difference.col[on_flows]]
        bound = self._as_bounds(row, flow, difference.data[on_flows])
        is_bound = ~np.isnan(bound) & ~np.isin(row, np.r_[self._row, self._outer.link_rows])
        np.minimum.at(self._bound, flow[is_bound], bound[is_bound])
        self._extra_rows, self._extra_owner = row[is_bound], self._owner[flow[is_bound]]

        def entry(place: int) -> str:
            return f"{self._variables[flow[place]].name} is in {compiled.name_rows([row[place]])}"

        self._refuse(self._owner[flow], ~is_bound, entry, "{}")
        changed, rows = self._row >= 0, self._row
        present, wanted = rows[changed], wanted[changed]
        moved = (program.row_lower[present] != wanted) | (program.row_upper[present] != wanted)
        changed[changed] = moved | np.isin(present, difference.row) | self._curved_rows[present]
        self._refuse(
            self._row_owner, changed, lambda i: compiled.name_rows([rows[i]]), "{} has been changed"
        )

    def _as_bounds(self, row: Ints, flow: Ints, entry: Floats) -> Floats:
        """The bound that each extra entry sets, or NaN if its row says more than that.

        A whole row `x <= 0` or `x == 0` is one. So is the block's own `x <= bound * open`, since
        the outer program's forcing rows keep a closed link empty.
        """
        program = self._program
        lower, upper = program.row_lower[row], program.row_upper[row]
        bars = (np.where(entry > 0, upper, lower) == 0) & (lower <= 0) & (upper >= 0)
        bound = np.where(bars & (self._lengths[row] == 1), 0.0, np.nan)
        forces = (row == self._forcing[flow]) & (self._lengths[row] == 2) & (entry > 0)
        if len(places := np.flatnonzero(forces & (lower == -np.inf) & (upper == 0))):
            room = -program.matrix[row[places], self._outer.open_columns[self._link[flow[places]]]]
            bound[places] = np.where(room > 0, room / entry[places], np.nan)
        return np.where(self._curved_rows[row], np.nan, bound)

    def _expected(self) -> tuple[sparse.csr_array, Floats]:
        """The declared entries of the balance rows and the flows, and each balance row's side."""
        commodities, network, pairs = (
            self._commodities,
            self._commodities.network,
            self._commodities.pairs,
        )
        order = np.argsort(self._row_key)

        def balance_at(commodity: Ints, node: Ints) -> Ints:
            """The number of each balance row, or -1."""
            key = commodity * network.node_count + node
            place = order[
                np.searchsorted(self._row_key, key, sorter=order).clip(max=len(order) - 1)
            ]
            return np.where(self._row_key[place] == key, place, -1)

        row = np.append(self._row, -1)
        of_pair = balance_at(commodities.of_pair, pairs.destination)
        if commodities.supply is None:
            inward, wanted = 1.0, np.zeros(len(row))
            wanted[of_pair] = pairs.amount
        else:
            inward, wanted = -1.0, np.append(commodities.supply.ravel()[self._row_key], 0.0)
        entries = [(self._outer.link_rows[self._link], self._column[self._flow], -1.0)]
        if commodities.paths is None:
            for end, sign in ((network.head, inward), (network.tail, -inward)):
                entries.append((row[balance_at(self._owner, end[self._link])], self._column, sign))
        else:
            entries.append((row[of_pair[self._owner]], self._column, 1.0))
        if commodities.unserved is not None:
            entries.append(
                (row[of_pair[commodities.unserved.links]], self._outer.unserved_columns, 1.0)
            )

        rows, columns = (np.concatenate([part[i] for part in entries]) for i in range(2))
        values = np.concatenate([np.full(len(part[0]), part[2]) for part in entries])
        present = (rows >= 0) & (columns >= 0)
        places = (rows[present], columns[present])
        return sparse.csr_array((values[present], places), self._program.matrix.shape), wanted[:-1]

    def _check_columns(self) -> None:
        program, commodities, present = self._program, self._commodities, self._column >= 0

        def of_flows(values: Floats | Bools) -> Floats:
            return np.append(values, 0)[self._column]

        faults = {"has a bound": (of_flows(program.lower) != 0) | (self._bound < 0)}
        faults["is an integer"] = of_flows(program.integer) > 0
        if commodities.supply is None:
            faults["has a bound"] |= ~np.isin(self._bound, (0, np.inf))
            paid = commodities.cost[commodities.class_of[self._owner[self._flow]], self._link]
            expected = np.bincount(self._flow, paid, len(present))
            faults["is in the objective"] = ~np.isclose(of_flows(program.cost), expected, 1e-13, 0)
        faults["is in a nonlinear term"] = of_flows(program.nonlinear.incidence.sum(axis=0)) > 0
        for fault, faulty in faults.items():
            self._refuse_flows(faulty & present, f"{{}} {fault}")
        if commodities.paths is not None:
            self._refuse_flows(self._bound == 0, "{} is held at zero")
