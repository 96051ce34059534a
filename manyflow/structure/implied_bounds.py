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

from manyflow.arrays import Floats
from manyflow.structure.declared_parts import DeclaredRow
from manyflow.structure.parameters import least, members_of


class _DeclaredFlow(NamedTuple):
    link: int
    variable: VarData
    bound: NumericValue | float | None
    forcing: DeclaredRow | None


class ImpliedBounds:
    """A commodity's flow on a link is at most its own bound, its demand and the link's capacity.

    The last two only repeat what other rows say. So the demand stops counting once the commodity's
    balance is edited, and the capacity once the link's bound and its forcing row both are.
    """

    def __init__(self, model: pyo.ConcreteModel, own: Floats) -> None:
        """`own` is commodities by links."""
        self._own, self._open = own, list(model.open.values())
        self._demand: list[NumericValue | float] = [*members_of(model.parameters.demand)]
        self._capacity: list[NumericValue | float] = [*members_of(model.parameters.capacity)]
        self._links = [(model.flow[a], DeclaredRow.of(model.forcing[a])) for a in model.links]
        self._balances: dict[int, list[DeclaredRow]] = {}
        self._flows: dict[int, list[_DeclaredFlow]] = {}

    def bound(self, commodity: int, link: int) -> NumericValue | float:
        own = float(self._own[commodity, link])
        return least([own, self._demand[commodity], self._capacity[link]])

    def present(self) -> Floats:
        """Commodities by links, at the present values of the Params."""
        demand = np.array([pyo.value(amount) for amount in self._demand], float)
        capacity = np.array([pyo.value(amount) for amount in self._capacity], float)
        return np.minimum(self._own, np.minimum(demand[:, None], capacity))

    def remember(self, commodity: int, block: BlockData) -> None:
        """A block as it was built."""
        forcing: dict[int, ConstraintData] = dict(getattr(block, "forcing", {}).items())
        self._balances[commodity] = [DeclaredRow.of(row) for row in block.balance.values()]
        self._flows[commodity] = [
            _DeclaredFlow(a, flow, flow.upper, DeclaredRow.of(forcing[a]) if forcing else None)
            for a, flow in block.flow.items()
        ]

    def refit(self, read: Callable[[], object]) -> None:
        before = [*self._demand, *self._capacity]
        for commodity, rows in self._balances.items():
            if any(row.is_edited for row in rows):
                self._demand[commodity] = math.inf
        for link, (flow, forcing) in enumerate(self._links):
            if forcing.is_edited and (flow.ub is None or flow.ub > pyo.value(self._capacity[link])):
                self._capacity[link] = math.inf
        after = [*self._demand, *self._capacity]
        if any(old is not new for old, new in zip(before, after, strict=True)):
            for commodity, flows in self._flows.items():
                flows[:] = [self._restated(commodity, flow) for flow in flows]

    def _restated(self, commodity: int, declared: _DeclaredFlow) -> _DeclaredFlow:
        """With its present bound, wherever the user has not set another."""
        link, variable, old, forcing = declared
        bound = self.bound(commodity, link)
        if variable.upper is old:
            variable.setub(bound)
            old = variable.upper
        if forcing is not None and not forcing.is_edited:
            if bound is math.inf:
                forcing.row.deactivate()
            else:
                forcing.row.set_value(variable <= bound * self._open[link])
            forcing = DeclaredRow.of(forcing.row)
        return _DeclaredFlow(link, variable, old, forcing)
