"""The table of a result's turning flows."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse

from manyflow.errors import UnsupportedError
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.turns import Turns
from manyflow.program.outline import Outline
from manyflow.program.solution import Solution
from manyflow.program.turning import turn_flows_of

_COLUMNS = ("from_link", "to_link", "from", "via", "to", "flow", "penalty")


def turn_table(
    problem: Outline | None, solution: Solution, paths: Callable[[], PathFlows]
) -> dict[str, object]:
    if problem is None or solution.flow is None:
        return {name: [] for name in _COLUMNS}
    network, known = problem.network, solution.turn_flow
    if known is None:
        known = turn_flows_of(paths(), network.link_count)
    elif problem.junctions is not None:
        is_elsewhere = ~(problem.junctions.is_junction | network.closed)[network.head]
        with suppress(UnsupportedError):
            if (is_elsewhere & (solution.flow > 0)).any():
                known = known + turn_flows_of(paths(), network.link_count) * is_elsewhere[:, None]
    taken = sparse.coo_array(known)
    flows = Turns.collect(*(part[taken.data > 0] for part in (taken.row, taken.col, taken.data)))
    listed = network.turns or Turns.collect(*np.zeros((3, 0), int))
    rows = flows.over(listed)
    inbound, outbound = rows.inbound, rows.outbound
    nodes = network.names[[network.tail[inbound], network.head[inbound], network.head[outbound]]]
    values = flows.penalty_of(inbound, outbound), listed.penalty_of(inbound, outbound)
    return dict(zip(_COLUMNS, (inbound, outbound, *nodes, *values), strict=True))
