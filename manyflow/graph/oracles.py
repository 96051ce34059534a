"""The one place where a demand gets its oracle, so that no method strays from the allowed paths."""

from collections.abc import Callable

from manyflow.graph.bars import Bars
from manyflow.graph.cheapest_allowed import CheapestAllowed
from manyflow.graph.shortest_paths import PathOracle, ShortestPaths
from manyflow.instances.network import Demand, Network


def path_oracle(
    network: Network, demand: Demand, run: Callable = map, bars: Bars | None = None
) -> PathOracle:
    if demand.allowed is None:
        return ShortestPaths(network, demand, run, bars)
    assert bars is None, "only a commodity in arc form has barred links"
    return CheapestAllowed(network, demand, run)
