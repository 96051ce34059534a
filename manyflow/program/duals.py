"""The duals that a method on paths leaves unknown, worked out when someone asks for them."""

from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.solvers.base import Request
from manyflow.solvers.nonlinear import Nonlinear
from manyflow.solvers.program import Program
from manyflow.solvers.registry import open_solver
from manyflow.tolerances import MASTER


def completed_duals(program: Program, x: Floats, duals: Floats) -> Floats:
    """With a value in place of each NaN, where there is one.

    The rows with known duals are priced, and the rest is a linear program whose duals complete
    them. For balances that is each commodity's cheapest flow, and they are its node potentials.
    """
    is_known = ~np.isnan(duals)
    if is_known.all() or not is_known[program.nonlinear.row[program.nonlinear.row >= 0]].all():
        return duals
    rows, cost = np.flatnonzero(~is_known), program.reduced_costs(x, np.where(is_known, duals, 0.0))
    rest = replace(program, cost=cost, nonlinear=Nonlinear.none(len(x))).only_rows(rows)
    rest = rest.only_columns(np.unique(rest.matrix.indices))
    found = open_solver(replace(rest, integer=np.zeros_like(rest.integer))).solve(
        Request(tolerance=MASTER)
    )
    completed = duals.copy()
    completed[rows] = np.nan if found.status != "optimal" or found.duals is None else found.duals
    return completed
