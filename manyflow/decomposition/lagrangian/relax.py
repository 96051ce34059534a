"""A model's Lagrangian dual as a function that the user can call."""

from typing import Any

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.lagrangian.dual import RAY
from manyflow.decomposition.lagrangian.relaxation import Relaxing
from manyflow.decomposition.methods import check_subject
from manyflow.errors import InputError
from manyflow.models.problem import Problem
from manyflow.runs.tracker import Settings, Tracker
from manyflow.structure.reading import read_model
from manyflow.structure.solution import Infeasible


class Relaxation:
    """Call it with a multiplier for each of `constraints`, at least `lower`.

    It returns the dual's value and a supergradient, which is how far the blocks' solution breaks
    each constraint. The value bounds the model's minimum, or minus its maximum, from below.
    """

    def __init__(self, model: Any, dualise: Any, oracles: Any) -> None:
        tracker = Tracker("relax", Settings())
        reading = read_model(model, tracker, shortcuts=not oracles)
        self._dual = Relaxing("origin", dualise=dualise, oracles=oracles).model_dual(
            reading, tracker
        )
        self.constraints: list[str] = self._dual.names()
        self.lower: Floats = self._dual.lower.copy()
        self.blocks: int = self._dual.components

    def __call__(self, multipliers: Any) -> tuple[float, Floats]:
        u = np.asarray(multipliers, dtype=float)
        if u.shape != self.lower.shape or not (np.isfinite(u) & (u >= self.lower)).all():
            raise InputError(f"give {len(self.lower)} multipliers, none below its entry in `lower`")
        try:
            value, pieces = self._dual.evaluate(u)
        except Infeasible as error:
            raise InputError(f"the model is infeasible: {error.proof}") from None
        return value, self._dual.linear + (pieces.owner != RAY) @ pieces.slope


def relax(model: Any, dualise: Any = None, oracles: Any = ()) -> Relaxation:
    """The dual of a Pyomo model with some constraints dualised. The options are as for `Bundle`."""
    model = check_subject(model)
    if isinstance(model, Problem):
        raise InputError("relax takes a Pyomo model; make one with formulate")
    return Relaxation(model, dualise, oracles)
