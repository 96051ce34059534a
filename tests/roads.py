"""Small road networks of each kind that a leader can decide over."""

import numpy as np

import manyflow as mf

KINDS = ("plain", "weighted", "turns", "classes", "linear", "exponential", "queues", "limited")


def grid(seed):
    """The links of a 3 by 3 grid, and a demand table."""
    random = np.random.default_rng(seed)
    ends = [(n, n + 1) for n in range(9) if n % 3 < 2] + [(n, n + 3) for n in range(6)]
    tail, head = np.array([*ends, *(own[::-1] for own in ends)]).T
    links = {"tail": tail, "head": head, "b": 0.15 + 0 * tail, "power": 4 + 0 * tail}
    for name, low, high in (("free_flow_time", 1, 3), ("capacity", 4, 9), ("length", 1, 5)):
        links[name] = random.uniform(low, high, len(tail))
    links["toll"] = random.uniform(0.5, 1, len(tail))
    trips = {"origin": [0, 0, 2, 6, 8], "destination": [5, 8, 6, 2, 0]}
    return links, {name: np.array(own) for name, own in trips.items()} | {
        "demand": random.uniform(8, 14, 5)
    }


def made(kind, links, trips):
    if kind == "plain":
        return mf.from_tables(links, trips, cost="bpr")
    if kind == "weighted":
        return mf.from_tables(links, trips, cost="bpr", toll_weight=0.4, distance_weight=0.1)
    if kind == "turns":
        turns = {"from": [0, 1, 3], "via": [1, 4, 4], "to": [4, 5, 7], "penalty": [0.5, np.inf, 1]}
        return mf.from_tables(links, trips, cost="bpr", turns=turns)
    if kind == "queues":
        wide = links | {"capacity": 3 * links["capacity"]}
        return mf.from_tables(wide, trips, cost="kleinrock", objective="user")
    if kind == "limited":
        costs = ["linear" if link in (0, 7) else "bpr" for link in range(len(links["tail"]))]
        return mf.from_tables(links | {"cost": links["free_flow_time"] / 2}, trips, cost=costs)
    if kind == "classes":
        classes = {
            "car": {"toll": "toll", "toll_weight": 1.5},
            "truck": {"equivalent": 2, "toll": "toll", "toll_weight": 0.3, "barred": [2]},
        }
        rows = trips | {"class": ["car", "truck", "car", "truck", "car"]}
        return mf.traffic(links, rows, classes=classes, cost="bpr")
    slope = np.array([1, 0, 1, 1, 1]) * (0.2 if kind == "linear" else 0.02)
    return mf.traffic(links, trips | {"slope": slope}, curve=kind, cost="bpr")


def roads(kind, seed=0):
    return made(kind, *grid(seed))


def exact(problem):
    result = mf.solve(problem, gap=1e-13)
    assert result.gap < 1e-11
    return result
