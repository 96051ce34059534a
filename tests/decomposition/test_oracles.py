import numpy as np
import pytest

import manyflow as mf
from manyflow.graph.paths import Paths, least_along, link_flows, merge
from manyflow.graph.shortest_paths import ShortestPaths
from tests.helpers import assert_conserves_flow, random_tables, shortest_distances, two_roads


@pytest.mark.parametrize("seed", range(10))
def test_repaired_trees_stay_shortest_through_ties_and_zeros(seed):
    random = np.random.default_rng(seed)
    problem = mf.from_tables(*random_tables(seed, 40, 400, 200), closed_zones=range(5))
    oracle, demand = ShortestPaths(problem.network, problem.demand), problem.demand.amount
    prices = np.ones(problem.network.link_count)
    for _ in range(20):
        drawn = random.choice([0, 0.1, 0.3, 1, 1 + 2e-16, 7], len(prices))
        prices = np.where(random.random(len(prices)) < 0.2, drawn, prices)
        distances, new = oracle.paths(prices)
        assert distances == pytest.approx(shortest_distances(problem, prices), abs=1e-12)
        paths = merge(Paths.none(len(demand)), [new], demand)
        flow = link_flows(paths, len(prices))
        assert_conserves_flow(problem, flow)
        assert flow @ prices == pytest.approx(distances @ demand)
        assert len(oracle.paths(prices, known=paths)[1].pair) == 0


def test_an_empty_path_that_has_lost_its_links_has_no_room():
    problem = two_roads(cost="linear", free_flow_time=[1, 2], capacity=[20, 20])
    oracle, demand = ShortestPaths(problem.network, problem.demand), problem.demand.amount
    paths = Paths.none(1)
    for prices in ([1.0, 2.0], [2.0, 1.0]):
        paths = merge(paths, [oracle.paths(np.array(prices))[1]], demand)
    assert least_along(paths, np.array([0.5, 0.25])).tolist() == [0.5, 0.25]
    assert least_along(paths.of_pairs(0, 1), np.array([0.5, 0.25])).tolist() == [0.5, 0]


@pytest.mark.parametrize("seed", range(3))
def test_shortest_paths_equal_their_pyomo_twin(seed):
    problem = mf.from_tables(
        *random_tables(seed, 12, 80), cost=mf.Linear(capacity=np.inf), closed_zones=[0]
    )
    prices = problem.network.columns["free_flow_time"]
    distances = ShortestPaths(problem.network, problem.demand).distances(prices)
    twin = mf.solve(mf.formulate(problem), "monolith")
    assert distances @ problem.demand.amount == pytest.approx(twin.objective)
