"""The variants that change the subproblem, and so need the model's rows."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.algebra.expression import symbol
from manyflow.arrays import Floats
from manyflow.decomposition.frank_wolfe.directions import Plain
from manyflow.decomposition.frank_wolfe.program_space import ProgramSpace
from manyflow.decomposition.limits import solve_within
from manyflow.solvers.base import Request
from manyflow.solvers.nonlinear import OBJECTIVE, Nonlinear, Terms
from manyflow.solvers.program import Program
from manyflow.solvers.registry import solver_class


class Cyclic(Plain):
    """Linearise again after each block's step."""

    space: ProgramSpace

    def move(self, x: Floats, gradient: Floats, vertex: Floats) -> Floats:
        for block in range(self.space.blocks):
            gradient = self.space.prices(x)[0]
            x = self.along(x, gradient, self.space.block_direction(block, x, gradient))
        return x


class _Nonlinear(Plain):
    """Its target need not be a vertex, so the step may go on past it."""

    space: ProgramSpace

    def towards(self, x: Floats, gradient: Floats, z: Floats, vertex: Floats) -> Floats:
        """Where the subproblem's solution is too rough to descend, it takes the plain step."""
        direction = self.space.expand @ z - x
        moved = self.along(x, gradient, direction, max(self.space.reach(x, direction), 1))
        return moved if self.step else self.along(x, gradient, vertex - x)

    def solve(self, program: Program, start: Floats) -> Floats:
        for name in ("piqp", "ipopt") if program.is_quadratic else ("ipopt",):
            solver = solver_class(name)(program)
            solver.nonconvex = np.zeros(0, int)
            outcome = solve_within(
                self.space.tracker, solver, Request(1e-10, start=start), "a subproblem"
            )
            if outcome.x is not None:
                return outcome.x
        return start


class Partial(_Nonlinear):
    """Linearise only what joins the blocks: each minimises f with the others where they are."""

    def move(self, x: Floats, gradient: Floats, vertex: Floats) -> Floats:
        space, z = self.space, x[self.space.kept]
        terms, target = space.program.nonlinear, z.copy()
        nonlinear = Nonlinear(sparse.csr_array(terms.combinations @ space.expand), terms.groups)
        whole = replace(space.polytope, cost=space.program.cost @ space.expand, nonlinear=nonlinear)
        for block in range(space.blocks):
            own = space.block == block
            part = whole.only_rows(np.flatnonzero(space.row_block == block))
            lower, upper = np.where(own, part.lower, z), np.where(own, part.upper, z)
            target[own] = self.solve(replace(part, lower=lower, upper=upper), z)[own]
        return self.towards(x, gradient, target, vertex)


class Regularized(_Nonlinear):
    """Add a distance from x to the linear subproblem, sized by the Hessian's diagonal."""

    def __init__(self, space: ProgramSpace, rule: str, distance: str, weight: float) -> None:
        super().__init__(space, rule)
        self.distance, self.weight = distance, weight

    def move(self, x: Floats, gradient: Floats, vertex: Floats) -> Floats:
        space, polytope = self.space, self.space.polytope
        z, cost, scale = x[space.kept], gradient @ space.expand, polytope.column_scale
        diagonal = (space.expand * (space.hessian(x) @ space.expand)).sum(axis=0)
        diagonal = self.weight * np.maximum(diagonal, 1e-4 * (np.abs(cost).mean() or 1) / scale)
        identity = sparse.eye_array(len(z), format="csr")
        if self.distance == "entropy":
            # (u + e) * log((u + e) / (v + e)) - (u - v), with u and v above their lower bounds.
            shift = 1e-2 * scale - np.where(np.isfinite(polytope.lower), polytope.lower, z - scale)
            weight = np.full(len(z), (diagonal * (z + shift)).mean())
            shifted, rows = symbol("a0") + symbol("p0"), np.full(len(z), OBJECTIVE)
            shape = shifted * np.log(shifted / symbol("p1"))
            terms = Terms(shape, rows, weight, np.arange(len(z))[:, None], np.c_[shift, z + shift])
            cost, nonlinear = cost - weight, Nonlinear(identity, [terms])
        else:
            weight = diagonal if self.distance == "diagonal" else np.full(len(z), diagonal.mean())
            cost, nonlinear = cost - weight * z, Nonlinear.squares(identity, weight / 2)
        target = self.solve(replace(polytope, cost=cost, nonlinear=nonlinear), z)
        return self.towards(x, gradient, target, vertex)
