"""The binaries and rows by which a formulated commodity takes a single path.

    flow[i] = demand * uses[i], for a binary uses[i]                      commodity[k].whole[i]
    the sum of uses[a], or of a link column times it, is within a limit    commodity[k].limit[name]

Where they stand as declared, a block's `single_path` and `allowed` say all that they do.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base import BlockData, VarData
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from manyflow.arrays import Ints
from manyflow.instances.allowed import HOPS, UNLIMITED, AllowedPaths
from manyflow.program.declared_parts import DeclaredRow
from manyflow.program.obstacle import Cause, Obstacle
from manyflow.solvers.compile import Compiled


class WholeRows(NamedTuple):
    """Of one commodity."""

    uses: dict[int, VarData]
    rows: list[DeclaredRow]
    """One for each of the `uses`, and then the limits."""

    @classmethod
    def add_to(
        cls, block: BlockData, demand: NumericValue | float, allowed: AllowedPaths | None, pair: int
    ) -> WholeRows:
        """For a block that has its `flow`. One in path form needs no limits."""
        block.uses = pyo.Var(list(block.flow), within=pyo.Binary)
        block.whole = pyo.Constraint(list(block.flow))
        for index, flow in block.flow.items():
            block.whole[index] = flow == demand * block.uses[index]
        limits = {}
        if allowed is not None and len(block.uses):
            if allowed.hops[pair] < UNLIMITED:
                limits[HOPS] = pyo.quicksum(block.uses.values()) <= int(allowed.hops[pair])
            for own in filter(lambda own: own.most[pair] < np.inf, allowed.sums):
                if terms := [float(own.use[a]) * x for a, x in block.uses.items() if own.use[a]]:
                    limits[own.column] = pyo.quicksum(terms) <= float(own.most[pair])
        block.limit = pyo.Constraint(list(limits), rule=limits)
        rows = [*block.whole.values(), *block.limit.values()]
        return cls(dict(block.uses.items()), list(map(DeclaredRow.of, rows)))


class WholeParts:
    """Where the `WholeRows` of some commodities are in a program, and which have been edited."""

    def __init__(self, compiled: Compiled, parts: Mapping[int, WholeRows]) -> None:
        self._compiled, program = compiled, compiled.program
        self._rows: dict[int, Ints] = {}
        self._columns: dict[int, Ints] = {}
        self.refused: dict[int, Obstacle] = {}
        by_column = sparse.csc_array(program.matrix)
        is_plain = program.integer & (program.lower == 0) & (program.upper == 1)
        is_plain &= (program.cost == 0) & (program.nonlinear.incidence.sum(axis=0) == 0)
        for k, (uses, declared) in parts.items():
            rows = compiled.rows_of(own.row for own in declared)
            columns = compiled.columns_of(uses.values())
            is_kept = np.zeros(len(rows), bool)  # A fixed binary leaves a row on the flow alone.
            is_kept[: len(uses)] = [variable.fixed for variable in uses.values()]
            rows, columns = rows[(rows >= 0) & ~is_kept], columns[columns >= 0]
            entries = by_column[:, columns].tocoo()
            elsewhere = columns[entries.col[~np.isin(entries.row, rows)]]
            faulty = np.r_[columns[~is_plain[columns]], elsewhere]
            if (edited := next((own.row for own in declared if own.is_edited), None)) is not None:
                self.refused[k] = Obstacle(Cause.EDITED, edited.name, "{} has been changed")
            elif len(faulty):
                name = compiled.name_columns(faulty[:1])
                self.refused[k] = Obstacle(Cause.EDITED, name, "{} is in an edit")
            else:
                self._rows[k], self._columns[k] = rows, columns

    def emptied(self) -> Compiled:
        """The program with no entries in the unedited rows, so that it shows split commodities."""
        program, is_kept = self._compiled.program, np.ones(self._compiled.program.row_count)
        is_kept[self.of_all_but({})[0]] = 0
        matrix = sparse.csr_array(sparse.diags_array(is_kept) @ program.matrix)
        matrix.eliminate_zeros()
        return replace(self._compiled, program=replace(program, matrix=matrix))

    def of_all_but(self, refused: Mapping[int, Obstacle]) -> tuple[Ints, Ints]:
        """The rows and the columns of the other commodities."""
        rows, columns = (
            np.concatenate([np.zeros(0, int), *(own[k] for k in own if k not in refused)])
            for own in (self._rows, self._columns)
        )
        return rows, columns
