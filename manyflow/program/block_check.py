"""Which commodities of a program are in the standard form, and so can be set aside in a block.

A commodity's columns and rows must be exactly those that `formulate` declares, apart from links
that have been barred to it. Where it has costs and bounds of its own, their values may differ.
Where to look is known from the declaration of a formulated model, and found in any other's rows.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, runs
from manyflow.program.commodities import Commodities
from manyflow.program.flow_block import EditedCommodity, FlowBlock
from manyflow.program.obstacle import Cause, Obstacle
from manyflow.program.outer import Outer
from manyflow.solvers.compile import Compiled
from manyflow.tolerances import SUMMATION

if TYPE_CHECKING:
    from manyflow.program.declaration import Built


class Layout(NamedTuple):
    """Where some commodities' flows and balances are in a program, or -1 for one that is not."""

    owner: Ints
    column: Ints
    """Of each flow."""
    link: Ints
    flow: Ints
    """Each use puts one of the flows on one link. In arc form, use i is flow i."""
    row_owner: Ints
    node: Ints
    row: Ints
    """Of each balance."""
    forcing: Ints | None = None
    """The row of each flow that keeps it off a closed link."""
    missing: Mapping[int, Obstacle] = {}
    """The commodities that have lost a balance, or a flow that is not fixed at zero."""
    held: Sequence[int] = ()
    """Those of the second kind."""

    @classmethod
    def of_declared(
        cls,
        compiled: Compiled,
        commodities: Commodities,
        built: Mapping[int, Built],
        names: list[str],
    ) -> Layout:
        """That of the blocks that were built. `names` has one for each commodity."""
        blocks = built.values()
        variables = [variable for block in blocks for variable in block.flow.values()]
        owner = np.repeat(list(built), [len(block.flow) for block in blocks])
        row_owner = np.repeat(list(built), [len(block.balance) for block in blocks])
        column = compiled.columns_of(variables)
        row = compiled.rows_of(row for block in blocks for row in block.balance.values())
        uses = [commodities.uses(commodity) for commodity in built]
        link = np.concatenate([links for links, _ in uses])
        flow = np.arange(len(link))
        if commodities.paths is not None:
            firsts = np.searchsorted(owner, list(built))
            flow = np.concatenate([f + i for f, (_, i) in zip(firsts, uses, strict=True)])

        fault = "a row of {} is missing or not active"
        missing = {
            k: Obstacle(Cause.EDITED, f"{names[k]}.balance", fault)
            for k in np.unique(row_owner[row < 0]).tolist()
        }
        held = set[int]()
        for absent in np.flatnonzero(column < 0):
            variable, k = variables[absent], int(owner[absent])
            if k not in held and not (variable.fixed and variable.value == 0):
                held.add(k)
                missing.setdefault(
                    k, Obstacle(Cause.EDITED, variable.name, "{} is fixed or unused")
                )
        node = np.array([node for block in blocks for node in block.balance], int)
        forcing = compiled.rows_of(block.forcing.get(i) for block in blocks for i in block.flow)
        return cls(owner, column, link, flow, row_owner, node, row, forcing, missing, sorted(held))


def set_aside(
    whole: Compiled, blocks: Sequence[tuple[FlowBlock, Layout | None]], rows: Ints, columns: Ints
) -> tuple[Compiled, list[FlowBlock]]:
    """The outer program that is left without some rows and columns, and the blocks in its terms."""
    compiled = whole.without(rows, columns)
    row_of, column_of = (
        _places_without(gone, count)
        for gone, count in zip((rows, columns), whole.program.matrix.shape, strict=True)
    )
    moved = [
        replace(
            block,
            flow_columns=column_of[block.flow_columns],
            link_rows=row_of[block.link_rows],
            open_columns=column_of[block.open_columns],
            unserved_columns=column_of[block.unserved_columns],
            edited=_edited(block.commodities, layout, row_of, column_of),
        )
        for block, layout in blocks
    ]
    if any(block.commodities.any_recognised for block in moved):
        for block in moved:  # The flow of recognised commodities is missing from the link rows.
            compiled.program.row_upper[block.link_rows[block.link_rows >= 0]] = np.inf
    return compiled, moved


def _places_without(gone: Ints, count: int) -> Ints:
    """The new place of each of so many things, and -1 for those that are gone, and for -1."""
    is_kept = np.append(np.ones(count, bool), False)
    is_kept[gone] = False
    return np.where(is_kept, np.cumsum(is_kept) - 1, -1)


def _edited(
    commodities: Commodities, layout: Layout | None, row_of: Ints, column_of: Ints
) -> dict[int, EditedCommodity]:
    """The refused commodities in arc form, but for any with a flow that is held at some number."""
    if layout is None or commodities.paths is not None or not commodities.refused:
        return {}
    flows, rows = (runs(owner, len(commodities)) for owner in (layout.owner, layout.row_owner))
    return {
        k: EditedCommodity(
            layout.link[flows[k]],
            column_of[layout.column[flows[k]]],
            layout.node[rows[k]],
            row_of[layout.row[rows[k]]],
        )
        for k in commodities.refused
        if k not in layout.held and len(flows[k]) + len(rows[k])
    }


class BlockCheck:
    """The flows of all commodities in a layout are numbered together, and so are their balances."""

    def __init__(self, outer: Outer, commodities: Commodities, layout: Layout) -> None:
        """`commodities` has the costs that each class pays through its sums."""
        self._outer, self._program, self._commodities = outer, outer.program, commodities
        self.refused = dict(layout.missing)
        self._owner, self._column, self._link, self._flow = layout[:4]
        self._row_owner, self._row = layout.row_owner, layout.row
        self._row_key = self._row_owner * commodities.network.node_count + layout.node
        self._forcing = np.full(len(layout.owner), -1) if layout.forcing is None else layout.forcing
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
        closed = np.flatnonzero(kept & (self._bound == 0))
        barred = {k: links for k, links in commodities.barred.items() if k not in self.refused}
        for k, own in enumerate(runs(self._owner[closed], len(commodities)) if len(closed) else ()):
            if len(own):
                barred[k] = np.union1d(barred.get(k, own[:0]), self._link[closed[own]])
        return replace(commodities, barred=barred, refused=self.refused), rows, columns

    def _refuse(self, owners: Ints, faulty: Bools, name: Callable[[int], str], fault: str) -> None:
        """Each commodity is refused for its first fault."""
        places = np.flatnonzero(faulty)
        for place in places[np.unique(owners[places], return_index=True)[1]].tolist():
            if (commodity := int(owners[place])) not in self.refused:
                self.refused[commodity] = Obstacle(Cause.EDITED, name(place), fault)

    def _refuse_flows(self, faulty: Bools, fault: str) -> None:
        self._refuse(self._owner, faulty, self._name_flow, fault)

    def _name_flow(self, flow: int) -> str:
        column = self._column[flow]
        return "a flow that is fixed" if column < 0 else self._outer.compiled.name_columns([column])

    def _check_presence(self) -> None:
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
            return f"{self._name_flow(flow[place])} is in {compiled.name_rows([row[place]])}"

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
            # No flow on paths exceeds its commodity's demand.
            demand = np.bincount(commodities.of_pair, commodities.pairs.amount)[self._owner]
            faults["has a bound"] |= (self._bound != 0) & (self._bound < demand * (1 - SUMMATION))
            paid = commodities.cost[commodities.class_of[self._owner[self._flow]], self._link]
            expected = np.bincount(self._flow, paid, len(present))
            faults["is in the objective"] = ~np.isclose(
                of_flows(program.cost), expected, SUMMATION, 0
            )
        faults["is in a nonlinear term"] = of_flows(program.nonlinear.incidence.sum(axis=0)) > 0
        for fault, faulty in faults.items():
            self._refuse_flows(faulty & present, f"{{}} {fault}")
        if commodities.paths is not None:
            self._refuse_flows(self._bound == 0, "{} is held at zero")
