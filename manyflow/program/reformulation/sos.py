"""A special ordered set of type n by binaries: one for each window of n neighbours.

sum of window[w] <= 1
lower[i] * allowed[i] <= x[i] <= upper[i] * allowed[i],  allowed[i] = sum of the windows over i
"""

import math

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base import BlockData
from pyomo.core.base.sos import SOSConstraintData

from manyflow.errors import UnsupportedError
from manyflow.program.reformulation.bounds import Bounds


def restate_sos(sos: SOSConstraintData, bounds: Bounds) -> BlockData:
    """Deactivates it, and returns the new block beside it."""
    members = [member for member, _ in sorted(sos.get_items(), key=lambda item: item[1])]
    block, parent = pyo.Block(), sos.parent_block()
    parent.add_component(unique_component_name(parent, "_sos"), block)
    sos.deactivate()
    if len(members) <= sos.level:
        return block
    windows = range(len(members) - sos.level + 1)
    block.window = pyo.Var(windows, within=pyo.Binary)
    block.rows = pyo.ConstraintList()
    block.rows.add(pyo.quicksum(block.window.values()) <= 1)
    for position, member in enumerate(members):
        lower, upper = bounds.of(member)
        for bound, side in ((upper, "an upper"), (lower, "a lower")):
            if math.isinf(bound):
                raise UnsupportedError(
                    f"{sos.name} is a SOSConstraint, which needs {side} bound on {member.name}"
                )
        over = windows[max(position - sos.level + 1, 0) : position + 1]
        allowed = pyo.quicksum(block.window[window] for window in over)
        if upper > 0:
            block.rows.add(member <= upper * allowed)
        if lower < 0:
            block.rows.add(member >= lower * allowed)
    return block
