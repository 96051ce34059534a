"""Seeded instances of the extended models, such as `stochastic:25,200`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from manyflow.instances import generators
from manyflow.models import road_tables, supply_tables
from manyflow.models.base import BaseProblem

Table = dict[str, Any]
_MOST_ROUTES = 5_000_000


def _roads(
    nodes: float, links: float, pairs: float, seed: float
) -> tuple[Table, Table, np.random.Generator]:
    instance = generators.design(nodes, links, pairs, capacity=max(links / nodes, 2), seed=seed)
    assert instance.commodities is not None
    network, supply = instance.network, instance.commodities.supply
    table: Table = {"tail": network.tail + 1, "head": network.head + 1}
    table |= {
        "free_flow_time": 1 + network.columns["cost"] / 10,
        "capacity": network.columns["capacity"] / 2,
    }
    demand: Table = {"origin": supply.argmax(1) + 1, "destination": supply.argmin(1) + 1}
    return table, demand | {"demand": supply.max(axis=1)}, np.random.default_rng([int(seed), 1])


def elastic(
    nodes: float, links: float, pairs: float, *, exponential: float = 0, seed: float = 0
) -> BaseProblem:
    """elastic:N,A,K[,exponential=0,seed=0]"""
    table, demand, random = _roads(nodes, links, pairs, seed)
    demand["slope"] = random.uniform(0.01, 0.05, int(pairs)) * (
        1 if exponential else demand["demand"]
    )
    return road_tables.traffic(table, demand, curve="exponential" if exponential else "linear")


def classes(nodes: float, links: float, pairs: float, *, seed: float = 0) -> BaseProblem:
    """classes:N,A,K[,seed=0]"""
    table, demand, random = _roads(nodes, links, pairs, seed)
    table["background"] = random.uniform(0, 0.3, int(links)) * table["capacity"]
    chords = np.flatnonzero((table["head"] - table["tail"]) % nodes != 1)
    truck = {
        "equivalent": 2.5,
        "toll": random.uniform(0, 3, int(links)),
        "barred": chords[::4].tolist(),
    }
    both = {name: np.tile(column, 2) for name, column in demand.items()}
    both |= {
        "class": np.repeat(["car", "truck"], int(pairs)),
        "demand": np.r_[demand["demand"], demand["demand"] / 5],
    }
    return road_tables.traffic(table, both, {"car": {}, "truck": truck})


def capacity(
    nodes: float, links: float, pairs: float, *, bilevel: float = 0, seed: float = 0
) -> BaseProblem:
    """capacity:N,A,K[,bilevel=0,seed=0]"""
    table, demand, random = _roads(nodes, links, pairs, seed)
    table["capacity_price"] = random.uniform(0.1, 0.5, int(links)) * table["free_flow_time"]
    return road_tables.capacity_design(table, demand, bilevel=bool(bilevel))


def _market(
    facilities: float, customers: float, seed: float
) -> tuple[Table, Table, Table, np.random.Generator]:
    """Facilities and customers at random in a square, with routes that cost their length."""
    m, n = int(facilities), int(customers)
    if (m, n) != (facilities, customers) or min(m, n) < 1 or m * n > _MOST_ROUTES or seed < 0:
        raise ValueError(
            f"M and N must be whole numbers from 1, with at most {_MOST_ROUTES:,} routes"
        )
    random = np.random.default_rng(int(seed))
    plants, buyers = [f"f{i}" for i in range(m)], [f"c{j}" for j in range(n)]
    length = np.linalg.norm(
        random.uniform(0, 10, (m, 1, 2)) - random.uniform(0, 10, (n, 2)), axis=2
    )
    routes = {"facility": np.repeat(plants, n), "customer": buyers * m, "cost": length.ravel()}
    demand, share = random.uniform(10, 50, n), random.uniform(0.5, 1.5, m)
    sizes = {
        "facility": plants,
        "capacity": 1.2 * demand.sum() * share / share.sum(),
        "price": random.uniform(1, 3, m),
    }
    return sizes, routes, {"customer": buyers, "demand": demand}, random


def customers(facilities: float, buyers: float, *, user: float = 0, seed: float = 0) -> BaseProblem:
    """customers:M,N[,user=0,seed=0]"""
    return supply_tables.competing_customers(
        *_market(facilities, buyers, seed)[:3], objective="user" if user else "system"
    )


def stochastic(facilities: float, customers: float, *, seed: float = 0) -> BaseProblem:
    """stochastic:M,N[,seed=0]"""
    from scipy import stats

    plants, routes, buyers, random = _market(facilities, customers, seed)
    buyers["distribution"] = [stats.expon(scale=mean) for mean in buyers["demand"]]
    buyers["shortage_cost"] = random.uniform(20, 60, int(customers))
    buyers["surplus_cost"] = random.uniform(3, 6, int(customers))
    return supply_tables.stochastic_transport(plants, routes, buyers)


def intermediary(
    facilities: float, customers: float, *, buyers: float = 1, seed: float = 0
) -> BaseProblem:
    """intermediary:M,N[,buyers=1,seed=0]"""
    if buyers not in range(1, 101):
        raise ValueError("buyers must be a whole number from 1 to 100")
    plants, routes, wanted, random = _market(facilities, customers, seed)
    plants |= {"producer": np.arange(int(facilities)) // 2, "strain": plants["capacity"] ** -0.5}
    shares = random.dirichlet(np.ones(int(buyers)), int(customers))
    orders = {
        "customer": np.repeat(wanted["customer"], int(buyers)),
        "buyer": np.tile(np.arange(int(buyers)), int(customers)),
        "demand": (shares * wanted["demand"][:, None]).ravel(),
    }
    return supply_tables.intermediary(plants, routes, orders)


GENERATORS: Mapping[str, Callable[..., BaseProblem]] = {
    generator.__name__: generator
    for generator in (elastic, classes, capacity, customers, stochastic, intermediary)
}
