"""The way back to a Pyomo model: set its variables, and complete the solution from them."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from manyflow.arrays import Floats
from manyflow.program.commodities import Commodities
from manyflow.program.declaration import Declaration
from manyflow.program.outer import Outer
from manyflow.program.outline import Outline
from manyflow.program.routes import Routes, by_class, decomposed
from manyflow.program.solution import Solution
from manyflow.program.turning import on_streets


def load_model(
    outer: Outer, commodities: Commodities | None, problem: Outline | None, solution: Solution
) -> Solution:
    if outer.has_links and solution.row_duals is not None:
        prices = np.append(solution.row_duals, 0.0)[outer.link_rows]
        solution = replace(solution, prices=None if np.isnan(prices).any() else prices)
    junctions = None if problem is None else problem.junctions
    if solution.values is None:
        return on_streets(junctions, solution)
    model = outer.compiled.block
    solution = replace(solution, duals=outer.compiled.load(solution.values, solution.row_duals))
    if commodities is not None and (declaration := Declaration.of(model)) is not None:
        solution = _with_commodities(declaration, commodities, solution)
    return solution if problem is None else problem.describe(on_streets(junctions, solution), model)


def _with_commodities(
    declaration: Declaration, commodities: Commodities, solution: Solution
) -> Solution:
    """The recognised commodities get values from the solution. The others add theirs to it."""
    solution = commodities.with_split(solution)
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
    return replace(solution, demand=served, by_commodity=by_class(commodities, values))


def values_of(members: Iterable[NumericValue]) -> Floats:
    """An unused variable counts as zero."""
    return np.array([member(exception=False) or 0.0 for member in members], float)
