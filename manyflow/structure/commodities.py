"""Recognises the commodity blocks that are shortest-path problems.

A block that was never built cannot have been edited. One that was is compiled, and its columns
and rows must be exactly those of the formulation, apart from links that have been barred to it.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.models.deferred import only_built
from manyflow.models.formulation import Formulation
from manyflow.models.problem import Problem
from manyflow.solvers.compile import Compiled, compile_block


class _Edited(Exception):
    """Says how a block differs from the formulation."""


class _LinkRow(NamedTuple):
    """An unbuilt `total_flow[a]`, over the commodities that exist."""

    name: str
    body: Any

    def to_bounded_expression(self, evaluate_bounds: bool) -> tuple[int, Any, int]:
        return 0, self.body, 0


@dataclass
class Recognition:
    compiled: Compiled
    """The model without the recognised blocks. Their flow is missing from the link rows, whose
    upper sides are therefore gone too."""
    link_rows: Ints
    is_plain: bool = True
    """Whether every link row was an equation."""
    barred: dict[int, Ints] = field(default_factory=dict)
    refused: dict[int, str] = field(default_factory=dict)


def recognise(model: Any, formulation: Formulation, problem: Problem) -> Recognition:
    with only_built():
        blocks = dict(model.commodity.items())
        link_rows = _link_rows(model, formulation, blocks)
        compiled = compile_block(model, rows=[r for r in link_rows if isinstance(r, _LinkRow)])
    check = _Check(compiled, formulation, problem, compiled.rows_of(link_rows))
    found = Recognition(compiled, check.link_rows)
    known_rows, columns = [np.zeros(0, int)], [np.zeros(0, int)]
    for commodity, block in blocks.items():
        try:
            own_rows, own_columns, barred = check.block(commodity, block)
        except _Edited as reason:
            found.refused[commodity] = str(reason)
        else:
            known_rows.append(own_rows)
            columns.append(own_columns)
            if len(barred):
                found.barred[commodity] = barred
    found.compiled = compiled.without(np.concatenate(known_rows), np.concatenate(columns))
    found.link_rows = found.compiled.rows_of(link_rows)
    program, rows = found.compiled.program, found.link_rows[found.link_rows >= 0]
    found.is_plain = bool((program.row_lower[rows] == program.row_upper[rows]).all())
    program.row_upper[rows] = np.inf
    return found


def _link_rows(model: Any, formulation: Formulation, blocks: dict[int, Any]) -> list[Any]:
    rows, carriers = model.total_flow, defaultdict(list)
    if rows.unbuilt:
        for commodity, block in blocks.items():
            for link, index in formulation.uses(commodity):
                carriers[link].append(block.flow[index])
    return [
        _LinkRow(f"total_flow[{link}]", model.flow[link] - pyo.quicksum(carriers[link]))
        if link in rows.unbuilt
        else (rows[link] if link in rows else None)  # noqa: SIM401
        for link in range(formulation.problem.network.link_count)
    ]


class _Check:
    def __init__(
        self, compiled: Compiled, formulation: Formulation, problem: Problem, link_rows: Ints
    ) -> None:
        self._compiled, self._formulation, self._problem = compiled, formulation, problem
        self.link_rows = link_rows
        program = compiled.program
        self._by_column, self._lengths = program.matrix.tocsc(), np.diff(program.matrix.indptr)
        self._curved_rows = np.isin(np.arange(program.row_count), program.nonlinear.row)
        self._curved = program.nonlinear.incidence.sum(axis=0) > 0

    def block(self, commodity: int, block: Any) -> tuple[Ints, Ints, Ints]:
        """The block's rows and columns, and its barred links."""
        compiled, program = self._compiled, self._compiled.program
        if not block.active:
            raise _Edited(f"{block.name} is not active")
        indices, balances, wanted, signs, links = self._expected(commodity, block)
        variables = [block.flow[index] for index in indices]
        columns, rows = compiled.columns_of(variables), compiled.rows_of(balances)
        shut = columns < 0
        for position in np.flatnonzero(shut):
            if not variables[position].fixed or variables[position].value != 0:
                raise _Edited(f"{variables[position].name} is fixed or unused")
        if (rows < 0).any():
            raise _Edited(f"a row of {block.name}.balance is missing or not active")
        for link in links.row[self.link_rows[links.row] < 0][:1]:
            raise _Edited(f"total_flow[{link}] is missing or not active")

        free, columns = np.flatnonzero(~shut), columns[~shut]
        places = (np.r_[rows[signs.row], self.link_rows[links.row]], np.r_[signs.col, links.col])
        shape = (program.row_count, len(indices))
        expected = sparse.csc_array((np.r_[signs.data, -links.data], places), shape=shape)[:, free]
        expected.eliminate_zeros()
        difference = (self._by_column[:, columns] - expected).tocoo()
        bars = self._bars(difference) & ~np.isin(difference.row, np.r_[rows, self.link_rows])
        for entry in np.flatnonzero(~bars)[:1]:
            variable, row = columns[difference.col[entry]], difference.row[entry]
            raise _Edited(f"{compiled.name_columns([variable])} is in {compiled.name_rows([row])}")
        changed = (program.row_lower[rows] != wanted) | (program.row_upper[rows] != wanted)
        changed |= self._lengths[rows] != np.bincount(expected.indices, minlength=shape[0])[rows]
        for row in rows[changed | self._curved_rows[rows]][:1]:
            raise _Edited(f"{compiled.name_rows([row])} has been changed")

        upper = program.upper[columns]
        for fault, cause in (
            ((program.lower[columns] != 0) | ~np.isin(upper, (0, np.inf)), "has a bound"),
            (program.integer[columns], "is an integer"),
            (program.cost[columns] != 0, "is in the objective"),
            (self._curved[columns], "is in a nonlinear term"),
        ):
            if fault.any():
                raise _Edited(f"{compiled.name_columns(columns[fault][:1])} {cause}")
        shut[free[upper == 0]] = shut[free[difference.col]] = True
        if shut.any() and self._formulation.paths is not None:
            raise _Edited(f"{variables[np.argmax(shut)].name} is held at zero")
        return np.r_[rows, difference.row], columns, np.array(indices)[shut]

    def _bars(self, difference: sparse.coo_array) -> Any:
        """Which extra entries are whole rows that say `x <= 0` or `x == 0`."""
        program, rows = self._compiled.program, difference.row
        lower, upper = program.row_lower[rows], program.row_upper[rows]
        shuts = np.where(difference.data > 0, upper, lower) == 0
        alone = (self._lengths[rows] == 1) & ~self._curved_rows[rows]
        return alone & shuts & (lower <= 0) & (upper >= 0)

    def _expected(
        self, commodity: int, block: Any
    ) -> tuple[list[int], list[Any], Floats, Any, Any]:
        """The block's flow indices, balance rows and their demands, and the entries of the flows
        in those rows and on the links."""
        formulation, network, demand = (
            self._formulation,
            self._problem.network,
            self._problem.demand,
        )
        link, index = np.array(formulation.uses(commodity)).T
        indices, position = np.unique(index, return_inverse=True)
        links = sparse.coo_array((np.ones(len(link)), (link, position)))
        pairs, balance = formulation.pairs(commodity), block.component("balance")
        if formulation.paths is not None:
            signs = sparse.coo_array(np.ones((1, len(indices))))
            return indices.tolist(), [balance], demand.amount[pairs], signs, links
        nodes = np.setdiff1d(network.head[link], demand.origin[pairs.start])
        ends = (np.r_[network.head[link], network.tail[link]], np.r_[position, position])
        entries = (np.repeat([1.0, -1.0], len(link)), ends)
        signs = sparse.csr_array(entries, shape=(network.node_count, len(link)))[nodes].tocoo()
        wanted = np.bincount(demand.destination[pairs], demand.amount[pairs], network.node_count)
        names = network.names[nodes].tolist()
        rows = [
            balance[name] if balance is not None and name in balance else None for name in names
        ]
        return indices.tolist(), rows, wanted[nodes], signs, links
