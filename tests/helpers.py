"""Data for the tests, and checks that share no code with the package."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import manyflow as mf
from benchmarks.common import DATA


def public(name):
    if not (DATA / name).exists():
        pytest.skip(f"needs {name} from the public data; set MANYFLOW_DATA")
    return DATA / name


def random_tables(seed, nodes=7, extra_links=14, pairs=6):
    """A ring with chords, some of them parallel, and awkward BPR parameters."""
    random = np.random.default_rng(seed)
    ring = np.arange(nodes)
    chords = np.array([random.choice(nodes, 2, replace=False) for _ in range(extra_links)])
    count = nodes + extra_links
    links = pd.DataFrame(
        {
            "tail": np.r_[ring, chords[:, 0]],
            "head": np.r_[np.roll(ring, -1), chords[:, 1]],
            "free_flow_time": random.uniform(1, 10, count) * (random.random(count) > 0.1),
            "capacity": random.uniform(4, 20, count),
            "b": random.uniform(0, 2, count),
            "power": random.choice([0, 0.5, 1, 2, 4, 4, 6.5], count),
        }
    )
    ends = np.array([random.choice(nodes, 2, replace=False) for _ in range(pairs)])
    amounts = random.uniform(1, 8, pairs)
    return links, pd.DataFrame({"origin": ends[:, 0], "destination": ends[:, 1], "demand": amounts})


def largest_scale(links, demand):
    """The largest multiple of the demand that fits: maximum concurrent flow, by SciPy's LP."""
    nodes = np.unique(links[["tail", "head"]])[:, None]
    incidence = 1.0 * (nodes == links["head"].to_numpy()) - (nodes == links["tail"].to_numpy())
    signs = 1.0 * (nodes == demand.destination.to_numpy()) - (nodes == demand.origin.to_numpy())
    wanted = (signs * demand.demand.to_numpy()).T.reshape(-1, 1)
    shared = np.hstack([np.tile(np.eye(len(links)), len(demand)), np.zeros((len(links), 1))])
    balance = np.hstack([np.kron(np.eye(len(demand)), incidence), -wanted])
    cost = np.r_[np.zeros(shared.shape[1] - 1), -1]
    return -linprog(cost, shared, links.capacity, balance, np.zeros(len(balance))).fun


def random_problem(seed, cost="bpr", load=0.8, **options):
    """With hard capacities, the demand is `load` times the most that fits."""
    links, demand = random_tables(seed)
    scale = 1 if cost == "bpr" else load * largest_scale(links, demand)
    return mf.from_tables(links, demand, cost=cost, demand_scale=scale, **options)


def two_roads(demand=10, cost=None, objective=None, **columns):
    links = {"tail": ["a", "a"], "head": ["b", "b"], **columns}
    trips = {"origin": ["a"], "destination": ["b"], "demand": [demand]}
    return mf.from_tables(links, trips, cost=cost, objective=objective)


def shortest_distances(problem, lengths):
    """Each pair's distance by Floyd and Warshall's algorithm, never via a closed zone."""
    network = problem.network
    distance = np.full((network.node_count,) * 2, np.inf)
    np.minimum.at(distance, (network.tail, network.head), lengths)
    for via in np.flatnonzero(~network.closed):
        distance = np.minimum(distance, distance[:, [via]] + distance[[via]])
    return distance[problem.demand.origin, problem.demand.destination]


def assert_conserves_flow(problem, flow):
    network, demand = problem.network, problem.demand
    net = np.zeros(network.node_count)
    for nodes, amounts in [
        (network.head, flow),
        (network.tail, -flow),
        (demand.destination, -demand.amount),
        (demand.origin, demand.amount),
    ]:
        np.add.at(net, nodes, amounts)
    assert flow.min() >= 0
    assert np.abs(net).max() <= 1e-8 * demand.total


def assert_agree(result, reference, gap):
    """Both are optimal, and neither's bound passes the other's objective."""
    assert (result.status, reference.status) == ("optimal", "optimal")
    assert result.objective == pytest.approx(reference.objective, rel=gap)
    slack = 2e-8 * abs(reference.objective)  # Either may use its tolerance on constraints.
    assert result.lower_bound <= reference.upper_bound + slack
    assert reference.lower_bound <= result.upper_bound + slack
