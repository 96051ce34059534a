"""Which nodes and links the traffic of an origin can get to."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from manyflow.arrays import Bools, Ints
from manyflow.errors import InputError, some_of
from manyflow.instances.network import Demand, Network


class Reach:
    """Searches over a network in which closed zones are dead ends.

    The links out of a closed zone leave from a copy of it, where only its own traffic starts.
    """

    def __init__(self, network: Network) -> None:
        nodes = np.arange(network.node_count, dtype=np.int32)
        self._network = network
        self._exit = np.where(network.closed, nodes + len(nodes), nodes)
        self._tail = self._exit[network.tail]
        entries = (np.ones(network.link_count), (self._tail, network.head))
        self._forward = csr_array(entries, shape=(2 * len(nodes), 2 * len(nodes)))
        self._backward = self._forward.T.tocsr()

    def nodes(self, origin: int) -> Bools:
        return _search(self._forward, np.array([self._exit[origin]]))

    def links(self, origin: int, destinations: Ints) -> Ints:
        """The links on some walk from the origin to one of the destinations."""
        useful = _search(self._backward, destinations)
        return np.flatnonzero(self.nodes(origin)[self._tail] & useful[self._network.head])


def _search(graph: csr_array, starts: Ints) -> Bools:
    found = np.zeros(graph.shape[0], dtype=bool)
    while len(starts):
        found[breadth_first_order(graph, starts[0], return_predecessors=False)] = True
        starts = starts[~found[starts]]
    return found


def check_connected(network: Network, demand: Demand) -> None:
    """Refuse demand that has no path, naming its pairs."""
    cut_off = _cut_off(network, demand)
    if len(cut_off):
        pairs = (network.label(demand.origin[k], demand.destination[k]) for k in cut_off)
        zones_to_blame = len(_cut_off(network.opened(), demand)) == 0
        raise InputError(
            f"{network.source.name}: unreachable demand: no path serves {len(cut_off):,} of "
            f"{len(demand):,} pairs: {some_of(pairs, len(cut_off))}"
            + (". Their paths cross closed zones; see --through-zones" if zones_to_blame else "")
        )


def _cut_off(network: Network, demand: Demand) -> Ints:
    reach = Reach(network)
    served = np.ones(len(demand), dtype=bool)
    for first, last in zip(demand.first_pair, demand.first_pair[1:], strict=False):
        served[first:last] = reach.nodes(demand.origin[first])[demand.destination[first:last]]
    return np.flatnonzero(~served)
