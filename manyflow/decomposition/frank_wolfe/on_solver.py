"""Simplicial decomposition with its master on a solver: nonlinear Dantzig-Wolfe decomposition."""

from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.frank_wolfe.hull import Hull
from manyflow.decomposition.frank_wolfe.simplicial import LEFT, PATIENCE, Subproblem
from manyflow.decomposition.frank_wolfe.solver_master import SolverMaster
from manyflow.decomposition.frank_wolfe.space import Space, Vertices
from manyflow.program.outer import Outer
from manyflow.program.solution import Excess, Infeasible, Solution
from manyflow.search.result import Result


class OnSolver:
    """It keeps every column. The solutions that it offers are those of the extended `outer`."""

    def __init__(
        self, space: Space, master: SolverMaster, outer: Outer, subproblem: Subproblem | None
    ) -> None:
        self.space, self.master, self.outer, self.subproblem = space, master, outer, subproblem
        self.hull = Hull.of(space.start())
        space.tracker.way_back.reductions = ()
        master.begin(self.hull)

    def run(self, most: int) -> Result:
        tracker, master, hull = self.space.tracker, self.master, self.hull
        convex = not len(master.nonconvex)
        for _ in range(most):
            master.solve(hull)
            x, prices, penalty = hull.point, master.prices(), master.penalty()
            found, least = self.price(x, prices)
            value = self.outer.program.evaluate(master.values)[0]
            if not penalty:
                tracker.offer(value, self.solution(x, prices, least))
            if convex:
                tracker.raise_bound(master.bound(prices, least))
            if status := tracker.step():
                return tracker.result(status)

            saving = float(prices @ x - (found.points @ prices).sum())
            if not (convex or penalty) and saving <= tracker.settings.gap * abs(value):
                return tracker.result("local")
            if self.subproblem is not None:
                found = self.subproblem(x, prices)
            new = hull.improved_by(found, prices)
            if penalty and (saving <= LEFT * penalty or not new.any()):
                if convex:
                    self.try_farkas(x)
                if not master.raise_penalties():
                    return tracker.result("stalled", f"no point found meets {master.binding()}")
            elif not new.any() or tracker.stalled(PATIENCE):
                return tracker.result("stalled" if convex else "local")
            hull.add(found, new)
        return tracker.result("iteration_limit")

    def price(self, x: Floats, prices: Floats) -> tuple[Vertices, float]:
        """Each block's best column, and a bound on what any point costs."""
        found = self.space.columns_near(x, prices)
        return found, float((found.points @ prices).sum()) - found.error

    def try_farkas(self, x: Floats) -> None:
        prices = self.master.farkas_prices()
        if self.master.is_infeasible(prices, self.price(x, prices)[1]):
            raise Infeasible(f"no solution of the model meets {self.master.binding()}")

    def solution(self, x: Floats, prices: Floats, least: float) -> Solution:
        master, duals = self.master, np.full(self.outer.program.row_count, np.nan)
        duals[master.own_rows] = master.duals[: len(master.own_rows)]
        found = self.space.solution(x, self.hull.weights @ self.hull.primal)
        if found.prices is not None:
            duals[self.outer.link_rows] = prices
            found = replace(found, prices=prices, excess=Excess(float(prices @ x), least))
        return replace(found, values=master.values, row_duals=duals)
