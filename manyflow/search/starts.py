"""An earlier result as a start, where it or the present problem has turns."""

from dataclasses import replace
from functools import partial

import numpy as np

from manyflow.arrays import Ints, selection_matrix
from manyflow.errors import InputError
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.assembly import matching
from manyflow.instances.junctions import Junctions
from manyflow.instances.names import positions
from manyflow.instances.network import Network
from manyflow.program.outline import Outline
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Solution
from manyflow.program.turning import flows_through, paths_through
from manyflow.search.result import Result


def as_start(start: Result, program: FlowProgram) -> Result:
    """On the network that the methods see. What they remember holds only for the same junctions."""
    earlier, present, network = start.problem, program.problem, program.network
    if earlier is None or present is None or network is None or earlier.network is network:
        return start
    old, new = earlier.junctions, present.junctions
    is_same = old is not None and new is not None and _agree(old.network, new.network)
    if old is not new and not is_same:
        start = replace(start, basis=None, memory={})
    if new is None:
        return start
    place = matching(earlier.network, new.streets)
    if 2 * np.count_nonzero(place >= 0) < min(len(place), new.streets.link_count):
        raise InputError(f"the start is for another network, {earlier.network.source.name}")
    solution, moved = start.solution, selection_matrix(place, new.streets.link_count)
    flow = None if solution.flow is None else new.padded(solution.flow @ moved)
    if is_same and solution.flow is not None and solution.turn_flow is not None:
        flow = flows_through(new, solution.flow, solution.turn_flow)
    lifted = Solution(
        flow=flow,
        prices=None if solution.prices is None else new.with_penalties(solution.prices @ moved),
        split=solution.split and partial(_paths, start, place, new),
        retraced=solution.retraced,
    )
    return replace(start, problem=Outline(network), solution=lifted)


def _agree(old: Network, new: Network) -> bool:
    return all(np.array_equal(getattr(old, n), getattr(new, n)) for n in ("tail", "head", "names"))


def _paths(start: Result, place: Ints, junctions: Junctions) -> PathFlows:
    """Those that have all of their links still, and take no banned turn."""
    assert start.problem is not None
    paths = start.path_flows
    node = positions(junctions.streets.names, start.problem.network.names, "start")
    is_whole = paths.incidence(len(place)) @ (place < 0).astype(float) == 0
    paths = paths.take(np.flatnonzero(is_whole))
    paths = paths._replace(origin=node[paths.origin], destination=node[paths.destination])
    paths, is_banned = paths_through(junctions, paths._replace(links=place[paths.links]))
    network, first = junctions.network, paths.first_link
    is_joined = network.tail[paths.links[first[:-1]]] == paths.origin
    is_joined &= network.head[paths.links[first[1:] - 1]] == paths.destination
    return paths.take(np.flatnonzero(is_joined & ~is_banned))
