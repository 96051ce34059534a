"""The flow program of a model that may have a leader."""

from dataclasses import replace

import pyomo.environ as pyo

from manyflow.models.travel_time import refresh_total_time
from manyflow.program.leader import leader_of
from manyflow.program.levels import Levels
from manyflow.program.program import FlowProgram
from manyflow.program.recognition import recognise


def model_program(model: pyo.ConcreteModel, shortcuts: bool, finds: bool) -> FlowProgram:
    """With a leader it is that of the follower, at a decision that leaves its structure whole."""
    if (leader := leader_of(model)) is None:
        return recognise(model, shortcuts, finds=finds)
    refresh_total_time(model)
    levels = Levels(model, leader)
    with levels.restored():
        levels.load(levels.interior())
        with levels.follower(levels.moving_rows):
            return replace(recognise(model, shortcuts, finds=finds), leader=levels)
