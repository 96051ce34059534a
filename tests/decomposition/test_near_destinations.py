"""A search that ends at its destinations gives the distances and flows of a whole one."""

import numpy as np
import pytest

import manyflow as mf
from manyflow.graph.shortest_paths import ShortestPaths
from manyflow.instances.reach import distances


@pytest.mark.parametrize("seed", range(4))
def test_trees_may_end_early_and_grow_again(seed):
    random, count = np.random.default_rng(seed), 600
    tail = np.tile(np.arange(count), 3)
    head = (tail + np.repeat([1, 2, 5], count)) % count
    ends = zip(random.permutation(count)[:30], random.choice([3, 20, 70, 300], 30), strict=True)
    demand = {(int(a), int(a + far) % count): 1.0 for a, far in ends}
    links = {"tail": tail, "head": head, "cost": np.ones(len(tail)), "capacity": tail * 0 + 99}
    problem = mf.from_tables(links, demand, closed_zones=[a for a, _ in list(demand)[:3]])
    network, pairs = problem.network, problem.demand
    oracle, sizes = ShortestPaths(network, pairs), []
    for power in (0, 1, 8, 0, 4):
        prices = random.integers(0, 4, len(tail)) ** float(power)
        ((_, table),) = distances(network, prices + 1e-300, pairs.origin)
        found, flow = oracle.loads(prices)
        assert found == pytest.approx(table[np.arange(len(pairs)), pairs.destination])
        assert flow @ prices == pytest.approx(found.sum())
        sizes += oracle.trees[1].tolist()
    assert min(sizes) < 20 and max(sizes) > 500
