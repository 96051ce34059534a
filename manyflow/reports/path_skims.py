"""Time, distance and toll between the zones, along the paths that travellers take."""

from collections.abc import Hashable

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.errors import InputError
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.junctions import Junctions
from manyflow.instances.network import Network
from manyflow.instances.reach import distances
from manyflow.search.result import Result
from manyflow.search.totals import lengths

_NUDGE = 1e-7  # Of the costs: enough to show a measure, and too little to change a path.


def turn_penalties(network: Network, paths: PathFlows) -> Floats:
    """The sum along each path."""
    if network.turns is None or not len(paths.links):
        return np.zeros(len(paths.flow))
    penalty = network.turns.penalty_of(np.roll(paths.links, 1), paths.links)
    penalty[paths.first_link[:-1]] = 0
    return np.add.reduceat(penalty, paths.first_link[:-1])


def least_sums(network: Network, length: Floats, zones: Ints, penalised: float) -> Floats:
    """From each zone to each other, with the turn penalties at this weight."""
    if network.turns is not None:
        junctions = Junctions.of(network, zones)
        length = junctions.padded(length) + penalised * junctions.with_penalties(
            np.zeros(len(length))
        )
        network = junctions.network
    return np.vstack([block[:, zones] for _, block in distances(network, length, zones)])


def class_number(result: Result, users: Hashable | None) -> int:
    assert result.problem is not None
    names = list(result.problem.class_names)
    if users not in names and (users is not None or len(names) > 1):
        raise InputError(f"users must be one of the classes {', '.join(map(str, names))}")
    return 0 if users is None else names.index(users)


def measures(result: Result, number: int) -> dict[str, Floats]:
    """By link, for one class."""
    solution = result.solution
    if result.problem is None or solution.times is None or solution.tolls is None:
        raise InputError("skims along the used paths need a result of routing or traffic")
    length = lengths(result.problem.network)
    distance = {} if length is None else {"distance": length}
    return {"time": solution.times, **distance, "toll": solution.tolls[number]}


def along_paths(result: Result, measure: Floats, is_time: bool, number: int, zones: Ints) -> Floats:
    """The mean over each pair's paths, by their flows. A pair without trips takes its cheapest."""
    assert result.problem is not None
    network, paths, own = result.problem.network, result.path_flows, result.problem.class_tolls
    cost = result.unit_costs + (0 if own is None else own[number])
    nudge = _NUDGE * np.mean(cost[np.isfinite(cost)]) / (np.abs(measure).mean() or 1.0) or _NUDGE
    cheapest = least_sums(network, cost, zones, 1)
    with np.errstate(invalid="ignore"):
        nudged = least_sums(network, cost + nudge * measure, zones, 1 + nudge * is_time)
        table = np.where(np.isfinite(cheapest), (nudged - cheapest) / nudge, np.inf)
    if len(result.problem.class_names) > 1:
        paths = paths.take(np.flatnonzero(paths.commodity == number))
    sums = paths.incidence(network.link_count) @ measure + is_time * turn_penalties(network, paths)
    place = np.full(network.node_count, -1)
    nodes, zone = np.unique(zones, return_inverse=True)
    place[nodes] = np.arange(len(nodes))
    origin, destination = place[paths.origin], place[paths.destination]
    is_known, size = (origin >= 0) & (destination >= 0), len(nodes) ** 2
    cell = (origin * len(nodes) + destination)[is_known]
    trips, total = (
        np.bincount(cell, values[is_known], size).reshape(len(nodes), -1)[np.ix_(zone, zone)]
        for values in (paths.flow, paths.flow * sums)
    )
    return np.divide(total, trips, out=table, where=trips > 0)
