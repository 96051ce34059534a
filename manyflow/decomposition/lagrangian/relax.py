"""A model's Lagrangian dual as a function that the user can call."""

import numpy as np
from numpy.typing import ArrayLike

from manyflow.arrays import Floats
from manyflow.decomposition.lagrangian.dual import RAY
from manyflow.decomposition.lagrangian.relaxation import Oracles, Relaxing
from manyflow.errors import InputError
from manyflow.models.base import Subject, flow_program
from manyflow.program.obstacle import refuse_if
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Infeasible
from manyflow.search.settings import Settings
from manyflow.search.tracker import Tracker


class LagrangianDual:
    """Call it with a multiplier for each of `constraints`, at least `lower`.

    It returns the dual's value and a supergradient, which is how far the blocks' solution violates
    each constraint. The value bounds the model's minimum, or minus its maximum, from below.
    """

    def __init__(self, program: FlowProgram, relaxing: Relaxing) -> None:
        refuse_if(relaxing.obstacle(program))
        self._dual = relaxing.model_dual(program, Tracker("relax", Settings(threads=1)))
        self.constraints: list[str] = self._dual.names()
        self.lower: Floats = self._dual.lower.copy()
        self.blocks: int = self._dual.components

    def __call__(self, multipliers: ArrayLike) -> tuple[float, Floats]:
        u = np.asarray(multipliers, dtype=float)
        if u.shape != self.lower.shape or not (np.isfinite(u) & (u >= self.lower)).all():
            raise InputError(f"give {len(self.lower)} multipliers, none below its entry in `lower`")
        try:
            value, pieces = self._dual.evaluate(u)
        except Infeasible as error:
            raise InputError(f"the model is infeasible: {error.proof}") from None
        return value, self._dual.linear + (pieces.owner != RAY) @ pieces.slope


def relax(model: Subject, dualise: object = None, oracles: Oracles = ()) -> LagrangianDual:
    """The dual of a Pyomo model with some constraints dualised. The options are as for `Bundle`."""
    relaxing = Relaxing("origin", dualise=dualise, oracles=oracles)
    return LagrangianDual(flow_program(model, relaxing.prices_paths), relaxing)
