"""Sweeps over a contraction hierarchy, against SciPy's Dijkstra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.csgraph import csgraph_from_dense, dijkstra

import manyflow as mf
from manyflow.graph import phast, shortest_paths
from manyflow.graph.paths import Paths, merge
from manyflow.graph.shortest_paths import ShortestPaths
from manyflow.graph.trees import link_keys
from manyflow.instances.network import Demand

NODES = 70


def drawn(random):
    """With parallel links, loops, one-way links, closed zones and pairs that have no path."""
    tail = np.r_[np.arange(NODES), random.integers(NODES, size=200)].astype(np.int32)
    head = ((tail + random.integers(-4, 5, len(tail))) % NODES).astype(np.int32)
    network = mf.read("braess").network
    closed = random.random(NODES) < 0.15
    network = replace(
        network, names=np.arange(NODES), tail=tail, head=head, closed=closed, columns={}
    )
    origin, destination = np.nonzero(random.random((NODES, NODES)) < 0.3)
    return network, Demand(origin, destination, random.uniform(1, 2, len(origin)))


def scipys(network, demand, prices):
    table = np.empty((NODES, NODES))
    for origin in range(NODES):
        usable = ~network.closed[network.tail] | (network.tail == origin)
        matrix = np.full((NODES, NODES), np.inf)
        np.minimum.at(matrix, (network.tail[usable], network.head[usable]), prices[usable])
        table[origin] = dijkstra(csgraph_from_dense(matrix, np.inf), indices=origin)
    return table[demand.origin, demand.destination]


@pytest.mark.parametrize("seed", range(4))
def test_paths_are_shortest_and_simple_even_among_free_links(seed, monkeypatch):
    monkeypatch.setattr(shortest_paths, "_LEAST_CONTRACTED", 0)
    monkeypatch.setattr(phast, "_USUAL_LINKS", seed)  # So that it runs out of room.
    random = np.random.default_rng(seed)
    network, demand = drawn(random)
    oracle, links = ShortestPaths(network, demand).forgo_loads(), network.link_count
    for values in (
        [0.1, 0.2, 0.3, 1.7],
        [0, 0, 1, 1, 2],
        [0, 0, 0, 1],
        [0],
        [1e-20, 0.1, 0.3, np.inf],
    ):
        prices = random.choice(values, links).astype(float)
        distance, new = oracle.paths(prices)
        assert distance == pytest.approx(scipys(network, demand, prices))
        has_path = np.isfinite(distance) & (demand.origin != demand.destination)
        assert new.pair.tolist() == np.flatnonzero(has_path).tolist()
        paths = np.split(new.links, new.first_link[1:-1])
        for pair, path, signature in zip(new.pair, paths, new.signature, strict=True):
            nodes = [demand.destination[pair], *network.tail[path]]
            assert network.head[path].tolist() == nodes[:-1] and nodes[-1] == demand.origin[pair]
            assert len(set(nodes)) == len(nodes) and not network.closed[nodes[1:-1]].any()
            assert prices[path].sum() == pytest.approx(distance[pair])
            assert link_keys(links)[path].sum() == signature
        known = merge(Paths.none(len(demand)), [new], demand.amount)
        assert not len(oracle.paths(prices, known)[1].pair)
        assert not oracle.trees[1].any(), "it has fallen back on trees"


def test_paths_add_up_to_the_flow_of_a_method_that_loads_trees():
    """On a grid many paths tie, and a hierarchy would choose others than the trees do."""
    result = mf.solve(mf.read("city:16,64"), mf.FrankWolfe(), gap=0.02)
    paths = result.path_flows
    loads = np.bincount(
        paths.links, np.repeat(paths.flow, np.diff(paths.first_link)), len(result.flow)
    )
    assert loads == pytest.approx(result.flow)


def test_a_dense_network_keeps_its_trees():
    random, count = np.random.default_rng(0), 400
    tail = np.r_[np.arange(count), random.integers(count, size=2000)]
    head = np.r_[(tail[:count] + 1) % count, random.integers(count, size=2000)]
    links = {"tail": tail[tail != head], "head": head[tail != head]}
    demand = {(a, b): 1 for a in range(40) for b in range(50, 60)}
    problem = mf.from_tables(links, demand, fill={"cost": 1, "capacity": 999})
    oracle = ShortestPaths(problem.network, problem.demand).forgo_loads()
    oracle.distances(np.ones(problem.network.link_count))
    assert oracle.trees[1].all()
