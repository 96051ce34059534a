"""The way back to a Pyomo model: set its variables, and complete the solution from them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from manyflow.arrays import Floats
from manyflow.program.commodities import Commodities
from manyflow.program.declaration import Declaration
from manyflow.program.duals import completed_duals
from manyflow.program.flow_block import FlowBlock, SideBySide
from manyflow.program.routes import Routes, by_class, decomposed
from manyflow.program.solution import LazyDuals, Solution
from manyflow.solvers.compile import Compiled


@dataclass(frozen=True, eq=False)
class ModelAsMatrices:
    """The reduction of a Pyomo model to blocks and matrices. Its inverse sets the variables."""

    compiled: Compiled
    blocks: Sequence[FlowBlock]
    declarations: Sequence[Declaration]
    """Of those blocks."""

    def invert(self, solution: Solution) -> Solution:
        """Only the solution of a single block keeps its flows and paths."""
        if len(self.blocks) == 1 and solution.row_duals is not None:
            prices = np.append(solution.row_duals, 0.0)[self.blocks[0].link_rows]
            solution = replace(solution, prices=None if np.isnan(prices).any() else prices)
        if solution.values is None:
            return solution if len(self.blocks) == 1 else Solution(row_duals=solution.row_duals)
        self.compiled.load(solution.values, solution.is_relaxed)
        self.compiled.load_duals(duals := self._duals(solution))
        solution = replace(solution, duals=duals)
        if not self.blocks:
            return replace(solution, names=self.compiled.column_names)
        joined = SideBySide(self.blocks)
        solution = joined.block().commodities.invert(solution)
        parts = [
            _with_commodities(declaration, block.commodities, joined.part_of(solution, number))
            for number, (block, declaration) in enumerate(
                zip(self.blocks, self.declarations, strict=True)
            )
        ]
        if len(parts) == 1:
            return parts[0]
        opened = [part.open for part in parts if part.open is not None]
        return Solution(
            open=np.concatenate(opened) if opened else None,
            values=solution.values,
            row_duals=solution.row_duals,
            duals=duals,
        )

    def _duals(self, solution: Solution) -> Mapping:
        compiled, duals = self.compiled, solution.row_duals
        if duals is None:
            return {}
        if solution.lacks_potentials and solution.values is not None:
            return LazyDuals(partial(_completed, compiled, solution.values, duals))
        return compiled.by_constraint(duals)


def _completed(compiled: Compiled, x: Floats, duals: Floats) -> Mapping:
    return compiled.by_constraint(completed_duals(compiled.program, x, duals))


def _with_commodities(
    declaration: Declaration, commodities: Commodities, solution: Solution
) -> Solution:
    """The recognised commodities get values from the solution. The others add theirs to it."""
    declaration.load_routes(Routes(commodities, solution.split, solution.by_commodity))
    opened = values_of(declaration.open) if declaration.open else None
    solution = replace(solution, flow=values_of(declaration.flow), open=opened)
    if not commodities.refused:
        return solution
    values = {
        k: {index: flow.value for index, flow in built.flow.items() if (flow.value or 0) > 0}
        for k, built in declaration.built().items()
        if k in commodities.refused
    }
    served = commodities.pairs.amount
    if commodities.supply is None:
        served = values_of(pair for family in declaration.families for pair in family.demand)
    split = partial(decomposed, commodities, served, values, solution.split)
    solution = replace(solution, paths=None, split=split)
    if commodities.are_plain:
        return solution
    flows = by_class(commodities, values)
    if commodities.any_recognised and solution.by_commodity is not None:
        flows += solution.by_commodity
    return replace(solution, demand=served, by_commodity=flows)


def values_of(members: Iterable[NumericValue]) -> Floats:
    """An unused variable counts as zero."""
    return np.array([member(exception=False) or 0.0 for member in members], float)
