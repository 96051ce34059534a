"""Solutions between the user's links and the network in which turns are links too."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, offsets
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.junctions import Junctions
from manyflow.program.solution import Solution

_BY_LINK = ("flow", "prices", "by_commodity")


@dataclass(frozen=True, eq=False)
class TurnsAsLinks:
    """The reduction of a network with turns to that of its `junctions`, if it has any."""

    junctions: Junctions | None

    def invert(self, solution: Solution) -> Solution:
        """On the streets, with the flows on the turns set aside."""
        if (junctions := self.junctions) is None:
            return solution
        count, turns = junctions.streets.link_count, junctions.turns
        own: dict = {
            name: values[..., :count]
            for name in _BY_LINK
            if (values := getattr(solution, name)) is not None
        }
        if solution.flow is not None:
            entries = solution.flow[junctions.turn_links], (turns.inbound, turns.outbound)
            own["turn_flow"] = sparse.csr_array(entries, (count, count))
        split = solution.split and partial(_split_on_streets, junctions, solution.split)
        return replace(solution, **own, paths=None, split=split)


def _split_on_streets(junctions: Junctions, split: Callable[[], PathFlows]) -> PathFlows:
    return paths_on_streets(junctions, split())


def paths_on_streets(junctions: Junctions, paths: PathFlows) -> PathFlows:
    is_street = paths.links < junctions.streets.link_count
    first_link = offsets(is_street)[paths.first_link]
    return paths._replace(first_link=first_link, links=paths.links[is_street])


def paths_through(junctions: Junctions, paths: PathFlows) -> tuple[PathFlows, Bools]:
    """With the turns and connectors that they take. Also returns which take a banned turn."""
    streets, links, first = junctions.streets, paths.links, paths.first_link
    if not len(links):
        return paths, np.zeros(0, bool)
    start, end = np.full((2, streets.link_count), -1)
    start[junctions.starting] = junctions.turn_links.stop + np.arange(len(junctions.starting))
    end[junctions.ending] = (
        junctions.network.link_count - len(junctions.ending) + np.arange(len(junctions.ending))
    )
    turn = junctions.turns.find(np.roll(links, 1), links)
    before, after = np.where(turn < 0, -1, streets.link_count + turn), np.full(len(links), -1)
    is_banned = junctions.is_junction[streets.tail[links]] & (turn < 0)
    before[first[:-1]], is_banned[first[:-1]] = start[links[first[:-1]]], False
    after[first[1:] - 1] = end[links[first[1:] - 1]]
    steps = np.c_[before, links, after]
    first_link = offsets((steps >= 0).sum(axis=1))[first]
    through = paths._replace(first_link=first_link, links=steps[steps >= 0].astype(np.int32))
    return through, np.logical_or.reduceat(is_banned, first[:-1])


def flows_through(junctions: Junctions, flow: Floats, turn_flow: sparse.csr_array) -> Floats:
    """What enters or leaves a link by no turn takes its connector."""
    turns, count = junctions.turns, len(flow)
    turning = np.asarray(turn_flow[turns.inbound, turns.outbound]) if len(turns) else np.zeros(0)
    starting = flow - np.bincount(turns.outbound, turning, count)
    ending = flow - np.bincount(turns.inbound, turning, count)
    return np.r_[flow, turning, starting[junctions.starting], ending[junctions.ending]]


def turn_flows_of(paths: PathFlows, link_count: int) -> sparse.csr_array:
    """Inbound by outbound links."""
    goes_on = np.ones(len(paths.links), bool)
    goes_on[paths.first_link[1:] - 1] = False
    steps, flow = np.flatnonzero(goes_on), np.repeat(paths.flow, np.diff(paths.first_link))
    entries = flow[steps], (paths.links[steps], paths.links[steps + 1])
    return sparse.csr_array(entries, (link_count, link_count))
