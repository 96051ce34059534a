"""The relaxations of a design on its Pyomo model: the twins of the compiled oracles."""

import numpy as np

from manyflow.decomposition.lagrangian.model_dual import ModelDual
from manyflow.errors import InputError
from manyflow.program.program import FlowProgram
from manyflow.search.tracker import Tracker


def design_dual(program: FlowProgram, tracker: Tracker) -> ModelDual:
    """The knapsack relaxation prices the balances and the rows that join links, which leaves a
    block for each link. The shortest-path relaxation prices everything but the balances."""
    from manyflow.program.declaration import Declaration

    kind = (tracker.settings.relaxation or "knapsack").lower()
    if kind not in ("knapsack", "shortest-path"):
        raise InputError(
            f"the {kind} relaxation eliminates open, so the model has no blocks for it; with "
            "shortcuts=False use knapsack or shortest-path"
        )
    program = tracker.declared(program, shortcuts=False)
    outer, matrices = program.outer, program.outer.program
    declared = Declaration.within(outer.compiled.block).values()
    built = (block for _, declaration in declared for block in declaration.built().values())
    rows = (row for block in built for row in block.balance.values())
    balances = outer.compiled.rows_of(rows)
    is_balance = np.isin(np.arange(matrices.row_count), balances)
    opens = matrices.matrix[:, outer.open_columns[outer.open_columns >= 0]]
    joins_links = np.diff(opens.indptr) > 1
    dualised = is_balance | joins_links if kind == "knapsack" else ~is_balance
    return ModelDual(outer, program.column_sizes(), dualised, tracker, shortcuts=False)
