"""Instances made from a short description, such as `bottleneck:100,5,100` or `braess`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from manyflow.errors import InputError
from manyflow.instances.assembly import design_instance
from manyflow.instances.limits import LIMITS
from manyflow.instances.network import Demand, Instance, Network, Source, Trips, numbered_network

_MOST_PAIRS = LIMITS["pairs"]


def bottleneck(
    producers: float,
    bottlenecks: float,
    customers: float,
    *,
    access: float = 20,
    middle: float = 6,
    egress: float = 30,
    perturb: float = 0,
    seed: float = 0,
) -> Instance:
    """bottleneck:P,N,C[,access=20,middle=6,egress=30,perturb=0,seed=0]

    Every producer p sends p*c/(P*C) to every customer c, through any of N bottleneck links.
    A link to, in or from bottleneck n has capacity factor * (demand that could use it) /
    (n * (N + 1 - n)), times a uniform draw from 1 - perturb to 1 + perturb.
    """
    sizes = (producers, bottlenecks, customers)
    if any(size < 1 or size != int(size) for size in sizes):
        raise ValueError("P, N and C must be whole numbers from 1")
    if max(producers * customers, bottlenecks * (producers + customers)) > _MOST_PAIRS:
        raise ValueError(f"it would have more than {_MOST_PAIRS:,} pairs or links")
    if min(access, middle, egress) <= 0 or not 0 <= perturb < 1 or seed < 0:
        raise ValueError("factors must be positive, perturb in [0, 1) and seed not negative")
    p, n, c = (np.arange(1, int(size) + 1) for size in sizes)
    demand = np.outer(p, c) / (len(p) * len(c))
    share = 1 / (n * (len(n) + 1 - n))
    into = access * np.outer(demand.sum(axis=1), share).ravel()
    out_of = egress * np.outer(share, demand.sum(axis=0)).ravel()
    capacity = np.concatenate([into, middle * demand.sum() * share, out_of])
    capacity *= np.random.default_rng(int(seed)).uniform(1 - perturb, 1 + perturb, len(capacity))

    layers = {"p": p, "in": n, "out": n, "c": c}
    names = np.array([f"{layer}{i}" for layer, items in layers.items() for i in items], object)
    nodes = np.arange(len(names), dtype=np.int32)
    producer, entry, exit_, customer = np.split(nodes, np.cumsum([len(p), len(n), len(n)]))
    network = Network(
        names,
        tail=np.concatenate([np.repeat(producer, len(n)), entry, np.repeat(exit_, len(c))]),
        head=np.concatenate([np.tile(entry, len(p)), exit_, np.tile(customer, len(n))]),
        columns={"capacity": capacity},
        closed=np.zeros(len(names), dtype=bool),
        source=Source(f"bottleneck:{len(p)},{len(n)},{len(c)}"),
    )
    pairs = Demand(np.repeat(producer, len(c)), np.tile(customer, len(p)), demand.ravel())
    return Instance(network, pairs, "kleinrock")


def braess(*, middle: float = 1) -> Instance:
    """braess[:middle=0]

    Six travellers go from node 1 to node 2. The middle link, 3 -> 4, makes all of them slower.
    """
    if middle not in (0, 1):
        raise ValueError("middle must be 0 or 1")
    links = [(1, 3, 0, 10), (1, 4, 50, 1), (3, 2, 50, 1), (3, 4, 10, 1), (4, 2, 0, 10)]
    table = np.array([link for link in links if middle or link[:2] != (3, 4)], dtype=float)
    columns = dict(zip(("tail", "head", "a0", "a1"), table.T, strict=True))
    demand = Demand.collect(np.array([0]), np.array([1]), np.array([6.0]))
    return Instance(numbered_network(columns, Source("braess")), demand, "polynomial")


def design(
    nodes: float,
    links: float,
    commodities: float,
    *,
    capacity: float = 2,
    fixed: float = 0.05,
    seed: float = 0,
) -> Instance:
    """design:N,A,K[,capacity=2,fixed=0.05,seed=0]

    A ring with random chords, and random commodities. With T the total demand, the capacities
    are scaled to make the ratio A * T / sum(capacity) as given, and the fixed costs to make
    K * sum(fixed cost) / (T * sum over commodities and links of unit cost) as given.
    """
    n, a, k = int(nodes), int(links), int(commodities)
    pair_count = n * (n - 1)
    in_range = 2 <= n <= a <= pair_count and 1 <= k <= pair_count
    if (n, a, k) != (nodes, links, commodities) or not in_range:
        raise ValueError(
            "N, A and K must be whole, with 2 <= N <= A, and A and K at most N * (N - 1)"
        )
    if max(n * n, a * k) > _MOST_PAIRS or capacity <= 0 or fixed < 0 or seed < 0:
        raise ValueError("it is too large, or a ratio or the seed is out of range")
    random = np.random.default_rng(int(seed))
    # A pair is its tail and a distance round the ring. The first n of them are the ring itself.
    chosen = np.r_[:n, n + random.choice(n * (n - 2), a - n, replace=False)]
    pairs = random.choice(pair_count, k, replace=False)
    tail, head = chosen % n + 1, (chosen % n + chosen // n + 1) % n + 1
    origin, destination = pairs % n + 1, (pairs % n + pairs // n + 1) % n + 1
    demand, cost = random.integers(5, 26, k).astype(float), random.integers(1, 101, a).astype(float)
    sizes, charges = random.uniform(0.5, 1.5, (2, a))
    columns = {
        "tail": tail,
        "head": head,
        "cost": cost,
        "capacity": sizes * a * demand.sum() / (capacity * sizes.sum()),
        "fixed_cost": charges * fixed * demand.sum() * cost.sum() / charges.sum(),
    }
    source = Source(f"design:{n},{a},{k}")
    trips = Trips(origin, destination, demand, source)
    return design_instance(numbered_network(columns, source), trips, cost)


def city(side: float, zones: float, *, load: float = 1, seed: float = 0) -> Instance:
    """city:N,Z[,load=1,seed=0]

    N by N crossings of two-way streets, of which every fifth is a main road. Z of the crossings are
    zones, with trips between every two that fall off with distance. Their total depends on N alone.
    """
    n, z = int(side), int(zones)
    if (n, z) != (side, zones) or not 2 <= z <= n * n or n < 2:
        raise ValueError("N and Z must be whole, with 2 <= Z <= N * N")
    if z * z > _MOST_PAIRS or 4 * n * n > LIMITS["links"] or load <= 0 or seed < 0:
        raise ValueError("it is too large, or the load or the seed is out of range")
    random, grid = np.random.default_rng(int(seed)), np.arange(n * n).reshape(n, n)
    place = np.column_stack(np.divmod(grid.ravel(), n)) + random.uniform(-0.2, 0.2, (n * n, 2))
    start = np.r_[grid[:, :-1].ravel(), grid.T[:, :-1].ravel()]
    end = np.r_[grid[:, 1:].ravel(), grid.T[:, 1:].ravel()]
    tail, head = np.r_[start, end], np.r_[end, start]
    main = np.tile(np.repeat(np.arange(n) % 5 == 2, n - 1), 4)
    length = np.linalg.norm(place[tail] - place[head], axis=1)
    columns = {
        "tail": tail + 1,
        "head": head + 1,
        "capacity": np.where(main, 3000.0, 800.0),
        "free_flow_time": length * np.where(main, 1, 2),
        "length": length,
    }
    network = replace(numbered_network(columns, Source(f"city:{n},{z}")), coordinates=place)
    nodes, size = np.sort(random.choice(n * n, z, replace=False)), random.uniform(0.2, 1, z)
    distance = np.linalg.norm(place[nodes, None] - place[nodes], axis=2)
    trips = np.outer(size, size) * np.exp(-4 * distance / n)
    np.fill_diagonal(trips, 0)
    trips *= load * 4000 * n / trips.sum()
    demand = Demand.collect(np.repeat(nodes, z), np.tile(nodes, z), trips.ravel())
    return Instance(network, demand, "bpr")


GENERATORS: dict[str, Callable[..., Instance]] = {
    "bottleneck": bottleneck,
    "braess": braess,
    "city": city,
    "design": design,
}


def is_generator(description: str) -> bool:
    return description.partition(":")[0].lower() in GENERATORS


def generate(description: str, table: Mapping[str, Callable[..., Any]] = GENERATORS) -> Any:
    name, _, listed = description.partition(":")
    generator = table[name.lower()]
    usage = (generator.__doc__ or name).splitlines()[0]
    arguments = [item.rpartition("=") for item in listed.split(",") if listed]
    try:
        values = [(key.strip(), float(value)) for key, _, value in arguments]
        if not np.isfinite([value for _, value in values]).all():
            raise ValueError("its arguments must be finite")
        return generator(*(v for key, v in values if not key), **{k: v for k, v in values if k})
    except TypeError:
        raise InputError(f"{description}: wrong arguments; write {usage}") from None
    except ValueError as error:
        raise InputError(f"{description}: {error}; write {usage}") from None
