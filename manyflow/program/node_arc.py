"""Linear multiflow with supplies, as one LP that is built from arrays."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.program.commodities import Commodities
from manyflow.program.fixed_charge import balanced_nodes, balances
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Solution
from manyflow.solvers.program import Program


class NodeArc:
    """The twin of the Pyomo model, with the total flows substituted out.

    A column is one commodity's flow on one link. The rows are the finite capacities, and then the
    balances.
    """

    def __init__(self, commodities: Commodities, capacity: Floats) -> None:
        self._commodities, self._capacity = commodities, capacity
        self.commodity_count = len(commodities)
        self._used = np.nonzero(commodities.bound > 0)
        self._limited = np.flatnonzero(np.isfinite(capacity))

    @classmethod
    def of(cls, program: FlowProgram) -> NodeArc | None:
        """For an unedited problem whose only costs are the commodities' own."""
        commodities, separable = program.commodities, program.separable
        if commodities is None or commodities.supply is None or separable is None:
            return None
        if program.terms.has_forcing_rows or not separable.is_linear:
            return None
        return cls(commodities, separable.costs.limit)

    @cached_property
    def program(self) -> Program:
        commodities, (commodity, link) = self._commodities, self._used
        assert commodities.supply is not None
        shape, capacity = (len(self._capacity), len(link)), self._capacity[self._limited]
        loads = sparse.csr_array((np.ones(len(link)), (link, np.arange(len(link)))), shape)
        balance, supply = balances(commodities.network, commodities.supply, commodity, link)
        return Program.of(
            commodities.cost[self._used],
            (0, commodities.bound[self._used]),
            sparse.vstack([loads[self._limited], balance], format="csr"),
            (np.r_[np.full(len(capacity), -np.inf), supply], np.r_[capacity, supply]),
        )

    def solution(self, x: Floats, duals: Floats | None) -> Solution:
        network, supply = self._commodities.network, self._commodities.supply
        assert supply is not None
        flows, prices, potentials = np.zeros(self._commodities.cost.shape), None, None
        flows[self._used] = x.clip(0)
        if duals is not None:
            prices = np.zeros(len(self._capacity))
            prices[self._limited] -= duals[: len(self._limited)]
            potentials = np.full(supply.shape, np.nan)
            potentials.put(
                balanced_nodes(network, supply, *self._used), duals[len(self._limited) :]
            )
        return Solution(flows.sum(axis=0), prices=prices, by_commodity=flows, potentials=potentials)
