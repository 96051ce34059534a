"""A program in the form that `formulate` gives, as a flow program, and the way back from that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base import ConstraintData, VarData
from pyomo.core.base.component import ComponentData
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, find_pairs, pair_keys
from manyflow.program.block_check import BlockCheck, Layout, set_aside
from manyflow.program.commodities import Commodities
from manyflow.program.flow_block import FlowBlock
from manyflow.program.obstacle import Cause, Obstacle
from manyflow.program.outer import Outer
from manyflow.program.program import FlowProgram
from manyflow.program.reduction import Reduction, inverted
from manyflow.program.solution import Solution
from manyflow.solvers.compile import Compiled, ExpressionRow
from manyflow.solvers.program import Program

_KEPT = Obstacle(Cause.STRUCTURE, "shortcuts", "{} are off")


@dataclass(frozen=True, eq=False)
class StandardForm:
    """The `source` after some `steps`, with a total and a row for each link, and new balances."""

    source: FlowProgram
    compiled: Compiled
    steps: Sequence[Reduction]
    known_rows: int
    """So many of the first rows are those that the steps know of."""
    idle_rows: Ints
    """Those that were left without sides."""

    @classmethod
    def of(
        cls,
        source: FlowProgram,
        program: Program,
        steps: Sequence[Reduction],
        columns: Ints,
        examples: Ints,
        known_rows: int,
    ) -> StandardForm:
        """`columns` has the source's column for each of the program's, or -1 for a new one. The
        first new ones are the totals of the links that have the source's columns `examples`."""
        own, new = (
            source.outer.compiled,
            pyo.Var(range(int((columns < 0).sum())), name="link_total"),
        )
        new.construct()
        unused = iter(new.values())
        variables = [own.variables[c] if c >= 0 else next(unused) for c in columns.tolist()]
        added = range(len(own.constraints), program.row_count)
        rows = [*own.constraints, *(ExpressionRow(f"flow_row[{row}]", None) for row in added)]
        is_idle = (program.row_lower == -np.inf) & (program.row_upper == np.inf)
        matrix = sparse.csr_array(sparse.diags_array((~is_idle).astype(float)) @ program.matrix)
        program, names = replace(program, matrix=matrix), _UserNames(own, new, examples)
        compiled = Compiled(own.block, program, variables, rows, own.objective, own.sign, names)
        return cls(source, compiled, steps, known_rows, np.flatnonzero(is_idle))

    def with_block(self, block: FlowBlock, layout: Layout | None) -> FlowProgram:
        """Those of the commodities in the `layout` that pass the check are set aside."""
        rows, columns, whole = self.idle_rows, np.zeros(0, int), None
        if block.catalogue is not None:
            kept = replace(
                block.commodities, refused=dict.fromkeys(range(len(block.commodities)), _KEPT)
            )
            whole = self._without(replace(block, commodities=kept), None, rows, columns)
        if layout is not None:
            check = BlockCheck(Outer(self.compiled, block), block.commodities, layout)
            commodities, balances, columns = check.recognised()
            block, rows = replace(block, commodities=commodities), np.r_[rows, balances]
        return replace(self._without(block, layout, rows, columns), whole=whole)

    def _without(
        self, block: FlowBlock, layout: Layout | None, rows: Ints, columns: Ints
    ) -> FlowProgram:
        source, (compiled, blocks) = (
            self.source,
            set_aside(self.compiled, [(block, layout)], rows, columns),
        )
        height, width = self.compiled.program.matrix.shape
        is_outer_row, is_outer_column = np.ones(height, bool), np.ones(width, bool)
        is_outer_row[rows] = is_outer_column[columns] = False
        back = BlocksFound(
            self.steps, self.known_rows, block.commodities, layout, is_outer_row, is_outer_column
        )
        reductions = (*source.reductions, back)
        return replace(
            source, blocks=blocks, reductions=reductions, compiled=compiled, source=source
        )


@dataclass(frozen=True, eq=False)
class BlocksFound:
    """The reduction of a program as it was written to a block and an outer program."""

    steps: Sequence[Reduction]
    known_rows: int
    commodities: Commodities
    layout: Layout | None
    is_outer_row: Bools
    is_outer_column: Bools
    """Of the standard form."""

    def invert(self, solution: Solution) -> Solution:
        if solution.values is None:
            return Solution()
        values, duals = np.zeros(len(self.is_outer_column)), None
        if self.layout is not None and self.commodities.any_recognised:
            values[self.layout.column] = self._arc_flows(solution, self.layout)
        values[self.is_outer_column] = solution.values
        if solution.row_duals is not None:
            duals = np.zeros(len(self.is_outer_row))
            duals[self.is_outer_row] = solution.row_duals
            duals = duals[: self.known_rows]
        whole = Solution(values=values, row_duals=duals, is_relaxed=solution.is_relaxed)
        return inverted(self.steps, replace(whole, open=solution.open, lacks_potentials=True))

    def _arc_flows(self, solution: Solution, layout: Layout) -> Floats:
        commodities = self.commodities
        if commodities.supply is not None and solution.by_commodity is not None:
            return solution.by_commodity[layout.owner, layout.link]
        if (split := commodities.invert(solution).split) is None:
            return np.zeros(len(layout.link))
        paths, order = split(), np.argsort(pair_keys(layout.owner, layout.link))
        length = np.diff(paths.first_link)
        steps = np.repeat(commodities.of_pair[paths.commodity], length), paths.links
        place = find_pairs((layout.owner[order], layout.link[order]), steps)
        arc, flow = np.append(order, len(order))[place], np.repeat(paths.flow, length)
        return np.bincount(arc, flow, len(order) + 1)[:-1].astype(float)


@dataclass(frozen=True, eq=False)
class _UserNames:
    """A link's total is named after one of the user's variables on that link."""

    compiled: Compiled
    new: pyo.Var
    examples: Ints

    def name(self, part: ComponentData) -> str:
        if isinstance(part, ExpressionRow):
            return "the balances"
        if not (isinstance(part, VarData) and part.parent_component() is self.new):
            return self.compiled.source.name(part) if self.compiled.source else part.name
        if (link := part.index()) >= len(self.examples) or self.examples[link] < 0:
            return "a sum of flows"
        return f"the flow on the link of {self.compiled.name_columns([self.examples[link]])}"

    def origin(self, row: ConstraintData) -> ConstraintData | None:
        return self.compiled.source.origin(row) if self.compiled.source else row

    def load_booleans(self) -> None:
        """Solutions are loaded by the program as it was written."""
