"""A solution's time, distance and toll revenue, in all and by class."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.network import Network
from manyflow.program.outline import Outline
from manyflow.program.solution import Solution
from manyflow.program.turning import turn_flows_of

TOTALS = {"total_time": "time", "total_distance": "distance", "toll_revenue": "toll_revenue"}
"""Each figure of a result, and its column in the table by class."""


def turn_time(network: Network, turn_flow: sparse.csr_array | None) -> float:
    if turn_flow is None or not network.turns:
        return 0.0
    taken = turn_flow.tocoo()
    penalty = network.turns.penalty_of(taken.row, taken.col)
    return float(taken.data @ np.where(np.isfinite(penalty), penalty, 0))


def vehicles(solution: Solution) -> Floats:
    """Classes by links."""
    assert solution.flow is not None
    return solution.flow[None] if solution.by_commodity is None else solution.by_commodity


def lengths(network: Network) -> Floats | None:
    length = network.columns.get("length")
    return length if length is not None and np.isfinite(length).all() else None


def by_class(
    problem: Outline, solution: Solution, paths: Callable[[], PathFlows]
) -> dict[str, object]:
    """In vehicles. Only the paths tell which class pays a turn's penalty."""
    assert solution.times is not None and solution.tolls is not None
    network, flows, length = problem.network, vehicles(solution), lengths(problem.network)
    turning = np.array([turn_time(network, solution.turn_flow)])
    if turning[0] and len(flows) > 1:
        found = paths()
        parts = (found.take(np.flatnonzero(found.commodity == k)) for k in range(len(flows)))
        turning = np.array(
            [turn_time(network, turn_flows_of(p, network.link_count)) for p in parts]
        )
    return {
        "class": list(problem.class_names),
        "time": flows @ solution.times + turning / (problem.class_equivalents or 1),
        "distance": np.nan if length is None else flows @ length,
        "toll_revenue": (flows * solution.tolls).sum(axis=1),
    }
