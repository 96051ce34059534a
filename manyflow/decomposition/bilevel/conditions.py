"""A model with a leader as one program, with the follower's optimality conditions as rows.

The follower's Lagrangian is stationary in its variables, and the products of its multipliers and
slacks add up to at most a small number. That number falls from one solve to the next, as in
Scholtes's regularisation. The conditions are not convex, so a relaxation of them bounds nothing,
and the tree enumerates any integers.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base import VarData
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.visitor import identify_variables
from scipy import linalg

from manyflow.arrays import Floats
from manyflow.decomposition.bilevel.conclusion import concluded, equilibrium
from manyflow.program.levels import Levels, Row
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Solution
from manyflow.search.result import Result, Status
from manyflow.search.settings import Settings
from manyflow.search.tracker import Tracker
from manyflow.search.tree import Node, NodeBound, PseudoCosts, Tree, rows_on_integers
from manyflow.solvers.base import Request
from manyflow.solvers.program import Program
from manyflow.solvers.registry import open_solver

_COMPLEMENTARITIES = 1, 1e-2, 1e-4, 1e-6, 1e-8  # Of the follower's objective. The first is free.
_NEARLY = 1e-4
_MOST_ENTRIES = 5e6  # Of a dense matrix.
# Where the multipliers are not unique Ipopt wanders, so a solve may take only so long.
_PATIENCE, _LEAST_TIME = 50, 0.5  # Times the first solve, and seconds.


def solve_by_conditions(
    levels: Levels, tracker: Tracker, solve: Callable[[FlowProgram, Tracker], Result]
) -> Result:
    """`solve` finds the equilibrium at the decision, where the follower is not routing."""
    conditions = Conditions(levels, tracker)
    if (status := conditions.search()) == "infeasible":
        return tracker.infeasible("no values of the integer variables meet the leader's rows")
    if conditions.best is None:
        return tracker.result(status, "no point was found that meets the optimality conditions")
    found = equilibrium(levels, conditions.best, Settings(), otherwise=solve)

    def value() -> tuple[float, float]:
        leader = levels.compiled(levels.objective, levels.rows(levels.leader_rows), [])
        point = np.nan_to_num(leader.values())
        return leader.program.evaluate(point)[0], leader.program.violation(point)

    return concluded(levels, found, value, status, tracker)


class Conditions:
    def __init__(self, levels: Levels, tracker: Tracker) -> None:
        self._levels, self._tracker = levels, tracker
        self.best: Floats | None = None
        rows = list(levels.rows(levels.follower_rows))
        cost = levels.untied(levels.follower_objective.expr) * int(levels.follower_objective.sense)
        decisions = set(map(id, levels.variables))
        every = identify_variables(pyo.quicksum([cost, *(row.expr for row in rows)]), False)
        flows = [own for own in every if id(own) not in decisions]
        rows = _independent(rows, levels.compiled(levels.follower_objective, rows, flows).program)
        conditions, bounds = _conditions(levels, cost, rows, flows)
        rows = [*levels.rows(levels.leader_rows), *rows, *conditions]
        compiled = levels.compiled(levels.objective, rows, flows)
        upper = compiled.program.upper.copy()
        upper[compiled.columns_of(bounds)] = np.inf
        self._program = replace(compiled.program, upper=upper, integer=np.zeros(len(upper), bool))
        self._rows = rows_on_integers(compiled.program)
        self._columns = len(flows) + np.arange(len(levels.variables))
        self._cost = levels.compiled(levels.follower_objective, [], flows).program

    def search(self) -> Status:
        lower, upper = self._levels.integer_bounds()
        root = Node(-math.inf, lower, upper, ())
        branching = PseudoCosts(np.ones(len(lower)))
        status = Tree(root, self._tracker, branching, self._rows).search(self, 2**62)
        return "local" if status == "stalled" and self.best is not None else status

    def solve(self, node: Node, cutoff: float) -> NodeBound:
        return NodeBound(-math.inf, (node.lower + node.upper) / 2, ())

    def settle(self, leaf: Node) -> float:
        program, tracker = self._program, self._tracker
        lower, upper, sides = program.lower.copy(), program.upper.copy(), program.row_upper.copy()
        integers = self._columns[self._levels.integer]
        lower[integers] = upper[integers] = leaf.lower
        x, best, size, seconds = None, None, math.inf, math.inf
        for share in _COMPLEMENTARITIES:
            sides[-1], began = share * size, tracker.seconds
            program = replace(program, lower=lower, upper=upper, row_upper=sides.copy())
            request = Request(time_limit=min(tracker.remaining, seconds), start=x)
            if (found := open_solver(program, tracker.settings.solver).solve(request)).x is None:
                break
            if x is None:
                seconds = max(_PATIENCE * (tracker.seconds - began), _LEAST_TIME)
            x, point = found.x, found.x[: len(self._cost.cost)]
            slopes = self._cost.reduced_costs(point, np.zeros(0))
            size = float(np.abs(slopes * point)[: len(point) - len(self._columns)].sum()) or 1.0
            if share <= _NEARLY:
                best = found
        if best is not None and best.x is not None and tracker.offer(best.objective, Solution()):
            self.best = np.clip(best.x[self._columns], *self._levels.bounds)
        return -math.inf


def _independent(rows: list[Row], program: Program) -> list[Row]:
    """Without the linear equations that others imply, such as a commodity's last balance."""
    is_equation = program.row_lower == program.row_upper
    equations = np.setdiff1d(np.flatnonzero(is_equation), program.nonlinear.row)
    if not 0 < len(equations) * len(program.cost) <= _MOST_ENTRIES:
        return rows
    matrix = np.c_[program.matrix[equations].toarray(), program.row_upper[equations]]
    triangle, order = linalg.qr(matrix.T, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    implied = set(equations[order[np.count_nonzero(pivots > 1e-11 * pivots[0]) :]].tolist())
    return [row for place, row in enumerate(rows) if place not in implied]


def _conditions(
    levels: Levels, cost: object, rows: list[Row], flows: list[VarData]
) -> tuple[list[Row], list[VarData]]:
    """The rows, with complementarity last, and the flows whose upper bounds they state."""
    block = pyo.ConcreteModel()
    block.multiplier = pyo.VarList()
    moving = list(levels.moving_bounds(flows))
    is_moving = {id(own) for own, _ in moving}
    limits = [Row(x.name, x, x.lb, None if id(x) in is_moving else x.ub) for x in flows]
    terms, products = [cost], []
    for row in (*rows, *(row for _, row in moving), *limits):
        if row.lower is not None and row.lower == row.upper:
            terms.append(block.multiplier.add() * (row.expr - row.lower))
            continue
        for side, sign in ((row.lower, 1), (row.upper, -1)):
            if side is not None:
                (multiplier := block.multiplier.add()).setlb(0)
                products.append(multiplier * (sign * (row.expr - side)))
    lagrangian = pyo.quicksum([*terms, *(-product for product in products)])
    slopes = differentiate(lagrangian, wrt_list=flows, mode=Modes.reverse_symbolic)
    stationary = [
        Row(f"stationarity in {x.name}", s, 0, 0) for x, s in zip(flows, slopes, strict=True)
    ]
    last = Row("complementarity", pyo.quicksum(products), None, 0)
    return [*(row for _, row in moving), *stationary, last], [own for own, _ in moving]
