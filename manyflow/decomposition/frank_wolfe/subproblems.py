"""The variants that change the subproblem, and so need the model's rows."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.algebra.expression import symbol
from manyflow.arrays import Floats
from manyflow.decomposition.frank_wolfe.descent import ORDERS, Plain, Sweep
from manyflow.decomposition.frank_wolfe.program_space import ProgramSpace
from manyflow.solvers.nonlinear import OBJECTIVE, Nonlinear, Terms


class ByBlock(Plain):
    """Decomposition by block: a few steps on one block's problem while the others are held."""

    space: ProgramSpace

    def __init__(self, space: ProgramSpace, rule: str, sweep: Sweep) -> None:
        super().__init__(space, rule)
        self.sweep = sweep

    def move(self, x: Floats, gradient: Floats, vertex: Floats) -> Floats:
        space = self.space
        gaps = np.zeros(space.blocks)
        np.add.at(gaps, space.block, (gradient @ space.expand) * (x - vertex)[space.kept])
        for block in ORDERS[self.sweep.order](gaps):
            for _ in range(self.sweep.steps):
                gradient = space.prices(x)[0]
                direction = space.block_direction(block, x, gradient)
                gaps[block] = -gradient @ direction
                if self.sweep.projects:
                    direction = self.projected(block, x, gradient)
                x = self.along(x, gradient, direction)
                if not self.step:
                    gaps[block] = 0
                    break
        return x

    def projected(self, block: int, x: Floats, gradient: Floats) -> Floats:
        """The direction of gradient projection, in the metric of the Hessian's diagonal."""
        space, z, cost = self.space, x[self.space.kept], gradient @ self.space.expand
        return space.expand @ (space.nearest(z, cost, space.curvatures(x, cost), block) - z)


class _NonlinearSubproblem(Plain):
    """Its target need not be a vertex, so the step may go on past it."""

    space: ProgramSpace

    def towards(self, x: Floats, gradient: Floats, z: Floats, vertex: Floats) -> Floats:
        """Where the subproblem's solution is too rough to descend, it takes the plain step."""
        direction = self.space.expand @ z - x
        moved = self.along(x, gradient, direction, max(self.space.reach(x, direction), 1))
        return moved if self.step else self.along(x, gradient, vertex - x)


class Partial(_NonlinearSubproblem):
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
            target[own] = space.solve(replace(part, lower=lower, upper=upper), z)[own]
        return self.towards(x, gradient, target, vertex)


class Regularized(_NonlinearSubproblem):
    """Add a distance from x to the linear subproblem, sized by the Hessian's diagonal."""

    def __init__(self, space: ProgramSpace, rule: str, distance: str, weight: float) -> None:
        super().__init__(space, rule)
        self.distance, self.weight = distance, weight

    def move(self, x: Floats, gradient: Floats, vertex: Floats) -> Floats:
        space, polytope = self.space, self.space.polytope
        z, cost, scale = x[space.kept], gradient @ space.expand, polytope.column_scale
        diagonal = self.weight * space.curvatures(x, cost)
        if self.distance == "entropy":
            # (u + e) * log((u + e) / (v + e)) - (u - v), with u and v above their lower bounds.
            shift = 1e-2 * scale - np.where(np.isfinite(polytope.lower), polytope.lower, z - scale)
            weight = np.full(len(z), (diagonal * (z + shift)).mean())
            shifted, rows = symbol("a0") + symbol("p0"), np.full(len(z), OBJECTIVE)
            shape = shifted * np.log(shifted / symbol("p1"))
            terms = Terms(shape, rows, weight, np.arange(len(z))[:, None], np.c_[shift, z + shift])
            nonlinear = Nonlinear(sparse.eye_array(len(z), format="csr"), [terms])
            target = space.solve(replace(polytope, cost=cost - weight, nonlinear=nonlinear), z)
        else:
            weight = diagonal if self.distance == "diagonal" else np.full(len(z), diagonal.mean())
            target = space.nearest(z, cost, weight)
        return self.towards(x, gradient, target, vertex)
