"""The bounds of a design's commodities, which follow its Params and give way to its edits."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from manyflow.arrays import Floats, selection_matrix
from manyflow.program.commodities import Commodities
from manyflow.program.declared_parts import DeclaredRow, least, members_of
from manyflow.program.flow_block import FlowBlock
from manyflow.program.outer import Outer


class _DeclaredFlow(NamedTuple):
    link: int
    variable: VarData
    bound: NumericValue | float | None
    forcing: DeclaredRow | None


class ImpliedBounds:
    """A commodity's flow on a link is at most its own bound, its demand and the link's capacity.

    The last two only repeat what other rows say. So the demand rises as far as the commodity's
    edited balance allows, and the capacity stops counting once the link's bound and its forcing
    row are both edited.
    """

    def __init__(self, model: pyo.ConcreteModel, own: Floats) -> None:
        """`own` is commodities by links."""
        self._own, self._open = own, list(model.open.values())
        self._declared_demand = members_of(model.parameters.demand)
        self._demand: list[NumericValue | float] = [*self._declared_demand]
        self._capacity: list[NumericValue | float] = [*members_of(model.parameters.capacity)]
        self._links = [(model.flow[a], DeclaredRow.of(model.forcing[a])) for a in model.links]
        self._balances: dict[int, dict[int, DeclaredRow]] = {}
        self._flows: dict[int, list[_DeclaredFlow]] = {}

    def bound(self, commodity: int, link: int) -> NumericValue | float:
        own = float(self._own[commodity, link])
        return least([own, self._demand[commodity], self._capacity[link]])

    def present(self) -> Floats:
        """Commodities by links, at the present values of the Params."""
        demand = np.array([pyo.value(amount) for amount in self._demand], float)
        capacity = np.array([pyo.value(amount) for amount in self._capacity], float)
        return np.minimum(self._own, np.minimum(demand[:, None], capacity))

    def remember(
        self, commodity: int, block: BlockData, balance: dict[int, ConstraintData]
    ) -> None:
        """A block as it was built, with its balance rows by node."""
        forcing: dict[int, ConstraintData] = dict(getattr(block, "forcing", {}).items())
        self._balances[commodity] = {node: DeclaredRow.of(row) for node, row in balance.items()}
        self._flows[commodity] = [
            _DeclaredFlow(a, flow, flow.upper, DeclaredRow.of(forcing[a]) if forcing else None)
            for a, flow in block.flow.items()
        ]

    def refit(self, read: Callable[[], tuple[FlowBlock, Outer]]) -> None:
        before = [*self._demand, *self._capacity]
        edited = [
            k for k, rows in self._balances.items() if any(r.is_edited for r in rows.values())
        ]
        for commodity, demand in enumerate(self._declared_demand):
            self._demand[commodity] = demand
        if edited:
            block, whole = read()
            commodities, outer = block.commodities, Outer(whole.compiled, block)
            for commodity in edited:
                most = self._most_sent(commodity, commodities, outer)
                if most > self._declared_demand[commodity].value:
                    self._demand[commodity] = most
        for link, (flow, forcing) in enumerate(self._links):
            if forcing.is_edited and (flow.ub is None or flow.ub > pyo.value(self._capacity[link])):
                self._capacity[link] = math.inf
        after = [*self._demand, *self._capacity]
        if any(old is not new for old, new in zip(before, after, strict=True)):
            for commodity, flows in self._flows.items():
                flows[:] = [self._restated(commodity, flow) for flow in flows]

    def _most_sent(self, commodity: int, commodities: Commodities, outer: Outer) -> float:
        """What its balance rows let the nodes send out, its destination apart."""
        compiled, program, network = outer.compiled, outer.program, commodities.network
        flows, balances = self._flows[commodity], self._balances[commodity]
        columns = compiled.columns_of(flow.variable for flow in flows)
        links, columns = (
            np.array([flow.link for flow in flows])[columns >= 0],
            columns[columns >= 0],
        )
        nodes, rows = np.array(list(balances)), compiled.rows_of(r.row for r in balances.values())
        forcing = compiled.rows_of(flow.forcing.row for flow in flows if flow.forcing)
        others = np.setdiff1d(
            program.matrix[:, columns].tocoo().row, np.r_[rows, forcing, outer.link_rows]
        )
        if (rows < 0).any() and len(others):  # One of those may stand in for a missing row.
            return math.inf

        is_source = (rows >= 0) & (nodes != commodities.pairs.destination[commodity])
        nodes, rows = nodes[is_source], rows[is_source]
        leaving, entering = (
            selection_matrix(end[links], network.node_count) for end in (network.tail, network.head)
        )
        outflow = (leaving - entering).T[nodes] @ selection_matrix(columns, len(program.cost))
        rest = sparse.coo_array(program.matrix[rows] - outflow)
        rest.eliminate_zeros()
        if np.isin(rest.col, columns).any() or np.isin(rows, program.nonlinear.row).any():
            return math.inf
        least = rest.data * np.where(
            rest.data > 0, program.lower[rest.col], program.upper[rest.col]
        )
        sent = program.row_upper[rows] - np.bincount(rest.row, least, len(rows))
        return float(sent.clip(0).sum())

    def _restated(self, commodity: int, declared: _DeclaredFlow) -> _DeclaredFlow:
        """With its present bound, wherever the user has not set another."""
        link, variable, old, forcing = declared
        bound = self.bound(commodity, link)
        if variable.upper is old:
            variable.setub(bound)
            old = variable.upper
        if forcing is not None and not forcing.is_edited:
            is_free = bound is math.inf
            forcing.row.set_value(
                variable >= 0 if is_free else variable <= bound * self._open[link]
            )
            forcing = DeclaredRow.of(forcing.row)
        return _DeclaredFlow(link, variable, old, forcing)
