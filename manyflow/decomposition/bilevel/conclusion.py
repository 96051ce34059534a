"""The result of a leader's run: the equilibrium at its decision, solved afresh and audited."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from pyomo.core.base import ConstraintData, VarData

from manyflow.arrays import Floats
from manyflow.deadline import limited_by
from manyflow.decomposition.bilevel.equilibria import EXACT, NEARLY_EXACT
from manyflow.decomposition.path_newton import engine
from manyflow.program.levels import Levels
from manyflow.program.obstacle import obstacle_to
from manyflow.program.outer_routing import routing_of
from manyflow.program.program import FlowProgram
from manyflow.program.recognition import recognise
from manyflow.program.solution import Solution
from manyflow.search.result import Result, Status
from manyflow.search.settings import Settings
from manyflow.search.tracker import Tracker
from manyflow.tolerances import AUDIT


@limited_by(lambda: math.inf)  # What has been found is returned, however late it is.
def equilibrium(
    levels: Levels,
    decision: Floats,
    settings: Settings,
    bounds: tuple[Sequence[ConstraintData], Sequence[tuple[VarData, float]]] = ((), ()),
    otherwise: Callable[[FlowProgram, Tracker], Result] | None = None,
) -> Result:
    """The model is read again at the decision, and its variables are set to the equilibrium.

    `bounds` are rows, and the upper bounds that take their place. A follower that is not routing is
    solved `otherwise`.
    """
    levels.load(decision)
    with levels.follower(*bounds):
        program = recognise(levels.model, finds=True)
        tracker = Tracker("path-newton", replace(settings, gap=EXACT))
        if otherwise is not None and obstacle_to(routing_of, program):
            tracker.settings = replace(settings, gap=NEARLY_EXACT / 10)
            return otherwise(program, tracker)
        tracker.begin(tracker.method, program)
        routing = tracker.reduced(routing_of(program))
        found = engine.run(routing.closing(routing.costs.limit <= 0), tracker, rounds=2000)
    if found.problem is None:
        return found
    network = found.problem.network
    limit = routing.costs.limit[-program.require_commodities().network.link_count :]
    if (is_closed := limit[: network.link_count] <= 0).any():
        return replace(found, problem=replace(found.problem, network=network.without(is_closed)))
    return found


def concluded(
    levels: Levels,
    found: Result,
    value: Callable[[], tuple[float, float]],
    status: Status,
    tracker: Tracker,
) -> Result:
    """`value` gives the leader's objective and its largest violation at the equilibrium `found`."""
    tracker.way_back.program, tracker.objective = None, math.inf
    if found.gap is None or found.gap > 10 * NEARLY_EXACT:
        return tracker.result("stalled", f"the decision's equilibrium was not found: {found}")
    objective, violation = value()
    if not violation <= AUDIT:
        fault = (
            f"a solution was withheld: its equilibrium violates a leader's row by {violation:.1e}"
        )
        return tracker.result("stalled", fault)
    if tracker.bound - objective > AUDIT * abs(objective):
        tracker.bound = -math.inf
    tracker.settle_for(objective, Solution())
    if status == "optimal" and tracker.gap > tracker.settings.gap + NEARLY_EXACT:
        status = "local"
    names = [variable.name for variable in levels.variables]
    decisions = {"variable": names, "value": np.asarray(levels.values()).tolist()}
    return replace(
        tracker.result(status),
        problem=found.problem,
        violation=max(found.violation or 0, violation),
        solution=replace(found.solution, tables={"decisions": decisions}),
        memory=found.memory,
        basis=found.basis,
    )
