"""Instances made from a short description, such as `bottleneck:100,5,100` or `braess`."""

from collections.abc import Callable

import numpy as np

from manyflow.errors import InputError
from manyflow.instances.network import Demand, Instance, Network, Source, numbered_network

_MOST_PAIRS = 50_000_000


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
    capacity = np.concatenate(
        [
            access * np.outer(demand.sum(axis=1), share).ravel(),
            middle * demand.sum() * share,
            egress * np.outer(share, demand.sum(axis=0)).ravel(),
        ]
    )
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


GENERATORS: dict[str, Callable[..., Instance]] = {"bottleneck": bottleneck, "braess": braess}


def is_generator(description: str) -> bool:
    return description.partition(":")[0].lower() in GENERATORS


def generate(description: str) -> Instance:
    name, _, listed = description.partition(":")
    generator = GENERATORS[name.lower()]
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
