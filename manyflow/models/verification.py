"""The arithmetic by which the kinds of problem verify a solution. It uses no method or solver."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from manyflow.arrays import Floats, Ints, first_true
from manyflow.costs.link_costs import LinkCosts
from manyflow.errors import InputError, UnsupportedError
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.network import Demand, Network
from manyflow.instances.reach import allowed_distances, distances
from manyflow.program.solution import Solution

LACKS_PATHS = "link totals cannot show single paths; store the result with --save"


@dataclass(frozen=True)
class Findings:
    """Every figure is recomputed, and None where it cannot be."""

    evidence: str
    faults: list[str]
    """The ways in which the solution is infeasible."""
    objective: float | None
    lower_bound: float | None = None
    relative_gap: float | None = None
    average_excess_cost: float | None = None
    upper_bound: float | None = None
    """Of a maximised objective."""


def worst(excess: Floats, allowed: ArrayLike) -> Ints:
    """The place of the largest excess, if it is not allowed."""
    over = np.nan_to_num(excess - np.asarray(allowed), nan=np.inf)
    if over.size and over.max() > 0:
        return np.argmax(over, keepdims=True).ravel()
    return np.zeros(0, int)


def at_nodes(network: Network, nodes: Ints, amounts: Floats) -> Floats:
    return np.bincount(nodes, amounts, network.node_count).astype(float)


def require_count(values: Floats, count: int, what: str) -> None:
    if len(values) != count:
        raise InputError(f"the result has {len(values)} {what}, and the problem {count}")


def paths_in(solution: Solution) -> PathFlows | None:
    try:
        return None if solution.split is None else solution.split()
    except UnsupportedError:
        return None


class Building(NamedTuple):
    """What a design has `bought` for each link: whether it is open, or its added capacity."""

    bought: Floats
    cost: float
    faults: list[str]


def link_faults(
    network: Network,
    flow: Floats,
    limit: ArrayLike,
    supply: Floats | None,
    tolerance: float,
    smallest: float,
) -> Iterator[str]:
    """Signs, limits and closed links and, if the nodes' net supplies are known, conservation.

    A link is judged by its own limit and a node by its own flow. Zero is judged by the `smallest`
    demand.
    """
    most = np.zeros(network.link_count)
    most[network.usable] = np.broadcast_to(np.minimum(limit, 1e300), len(most))[network.usable]
    for link in worst(-flow, tolerance * smallest):
        yield f"{network.describe(link)} has the flow {flow[link]:.9g}"
    for link in worst(flow - most, tolerance * np.where(most > 0, most, smallest)):
        yield f"{network.describe(link)} carries {flow[link]:.9g}, over its {most[link]:.9g}"
    if supply is None:
        return
    leaving, entering = (at_nodes(network, end, flow) for end in (network.tail, network.head))
    surplus = leaving - entering - supply
    for node in worst(np.abs(surplus), tolerance * (np.abs(leaving + entering) + smallest)):
        yield f"flow is not conserved at node {network.names[node]}, by {surplus[node]:.9g}"


def node_faults(network: Network, flow: Floats, tolerance: float) -> Iterator[str]:
    if (most := network.node_capacity) is not None:
        passing = np.maximum(
            at_nodes(network, network.tail, flow), at_nodes(network, network.head, flow)
        )
        for node in worst(
            passing - np.minimum(most, 1e300),
            tolerance * np.minimum(most + flow.max() * (most == 0), 1e300),
        ):
            name = network.names[node]
            yield f"node {name} handles {passing[node]:.9g}, over its {most[node]:.9g}"


def sum_faults(
    network: Network, parts: Floats, flow: Floats, tolerance: float, smallest: float
) -> Iterator[str]:
    for link in worst(np.abs(parts.sum(axis=0) - flow), tolerance * (np.abs(flow) + smallest)):
        yield f"the commodities do not add up to the flow on {network.describe(link)}"


def pole_faults(network: Network, costs: LinkCosts, flow: Floats) -> Iterator[str]:
    if (link := first_true(flow >= costs.pole)) is not None:
        yield f"{network.describe(link)} is full, so its delay is infinite"


def delay_faults(
    flow: Floats, waits: Floats | None, demand: float, most: float | None, tolerance: float
) -> Iterator[str]:
    if waits is not None and most is not None and flow @ waits > (1 + tolerance) * most * demand:
        yield f"the mean delay is {flow @ waits / demand:.9g}, over its limit of {most:.9g}"


def routing_faults(
    network: Network,
    demand: Demand,
    flow: Floats,
    limit: ArrayLike,
    paths: PathFlows | None,
    tolerance: float,
) -> Iterator[str]:
    """How link flows, and their paths if those are known, fail to serve a table of demand."""
    sent = at_nodes(network, demand.origin, demand.amount)
    received = at_nodes(network, demand.destination, demand.amount)
    yield from link_faults(network, flow, limit, sent - received, tolerance, demand.smallest)
    flow = flow.clip(0)
    entering = at_nodes(network, network.head, flow)
    passing, allowed = entering - received, tolerance * (entering + demand.smallest)
    for node in worst(-passing, allowed):
        yield f"node {network.names[node]} gets {-passing[node]:.9g} less than its demand"
    for node in worst(passing * network.closed, allowed):
        yield f"{passing[node]:.9g} passes through the closed zone {network.names[node]}"
    if paths is not None:
        yield from _path_faults(network, demand, paths, flow, tolerance)
    elif demand.single_path:
        raise InputError(LACKS_PATHS)
    elif demand.allowed is not None:
        for link in worst(flow * demand.allowed.unused(len(flow)), tolerance * demand.smallest):
            yield f"{network.describe(link)} carries {flow[link]:.9g}, but is on no allowed path"


def faults_apart_from_circles(
    network: Network, demand: Demand, flow: Floats, paths: PathFlows | None, tolerance: float
) -> list[str]:
    """As `routing_faults`, where flow that is on no path may go in circles at no cost."""
    if paths is None:
        return list(routing_faults(network, demand, flow, np.inf, None, tolerance))
    split = replace(demand, single_path=False)
    faults = list(routing_faults(network, split, flow, np.inf, None, tolerance))
    used = np.minimum(paths.flow @ paths.incidence(network.link_count), flow)
    return faults or list(routing_faults(network, demand, used, np.inf, paths, tolerance))


def _path_faults(
    network: Network,
    demand: Demand,
    paths: PathFlows,
    flow: Floats,
    tolerance: float,
) -> Iterator[str]:
    first, tails, heads = paths.first_link, network.tail[paths.links], network.head[paths.links]
    broken = np.r_[False, (tails[1:] != heads[:-1]) | network.closed[tails[1:]]][: len(tails)]
    broken[first[:-1]] = tails[first[:-1]] != paths.origin
    broken[first[:-1]] |= heads[first[1:] - 1] != paths.destination
    if broken.any() or (paths.flow < 0).any():
        yield "a path is broken, crosses a closed zone or has negative flow"
    origins = np.r_[paths.origin, demand.origin].astype(np.int64)
    ends = origins << 32 | np.r_[paths.destination, demand.destination]
    pairs, pair = np.unique(ends, return_inverse=True)
    surplus = np.bincount(pair, np.r_[paths.flow, -demand.amount])
    wanted = np.bincount(pair[len(paths.flow) :], demand.amount, len(pairs))
    for k in worst(np.abs(surplus), tolerance * (wanted + demand.smallest)):
        label = network.label(*divmod(pairs[k], 2**32))
        yield f"the paths of {label} miss its demand by {surplus[k]:.9g}"
    if demand.single_path:
        fullest = np.zeros(len(pairs))
        np.maximum.at(fullest, pair[: len(paths.flow)], paths.flow)
        for k in worst(wanted + surplus - fullest, tolerance * (wanted + demand.smallest)):
            yield f"{network.label(*divmod(pairs[k], 2**32))} is split over several paths"
    if demand.allowed is not None and len(demand):
        own = demand.find(paths.origin, paths.destination)
        off = paths.flow * ~demand.allowed.admits(own, first, paths.links)
        astray = np.bincount(own[own >= 0], off[own >= 0], len(demand)).astype(float)
        for k in worst(astray, tolerance * demand.amount):
            label = network.label(demand.origin[k], demand.destination[k])
            yield f"{label} sends {astray[k]:.9g} on paths that are not allowed"
    load = paths.flow @ paths.incidence(network.link_count)
    for link in worst(np.abs(load - flow), tolerance * (flow + demand.smallest)):
        yield f"the paths put {load[link]:.9g} on {network.describe(link)}, not {flow[link]:.9g}"


def pair_distances(network: Network, demand: Demand, length: Floats) -> Floats:
    """The length of each pair's shortest path, among those that it may use."""
    if demand.allowed is not None:
        return allowed_distances(network, demand, length)
    first, found = demand.first_pair, np.zeros(len(demand))
    for rows, table in distances(network, length, demand.origin[first[:-1]]):
        pairs = slice(first[rows.start], first[rows.stop])
        row = np.repeat(range(len(table)), np.diff(first[rows.start : rows.stop + 1]))
        found[pairs] = table[row, demand.destination[pairs]]
    return found


def trial_prices(costs: LinkCosts, flow: Floats, claimed: Floats | None) -> list[Floats]:
    """For Lagrangian bounds: the marginal costs and, under hard limits, the claimed ones."""
    prices = [costs.marginal(flow)]
    if claimed is not None and (costs.limit < costs.pole).any():
        prices.append(claimed)
    return [price for price in prices if (np.isfinite(price) & (price >= 0)).all()]


def conjugates(costs: LinkCosts, price: Floats, flow: Floats, most_flow: float) -> float:
    """A lower bound on the sum of min f(x) - price * x, from a tangent near each minimum."""
    most = np.minimum(np.minimum(costs.limit, (1 - 1e-12) * costs.pole), most_flow)
    is_minimum = costs.marginal(flow) == price
    low, high = np.where(is_minimum, flow, 0), np.where(is_minimum, flow, most)
    for _ in range(0 if is_minimum.all() else 70):
        middle = (low + high) / 2
        below = costs.marginal(middle) < price
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    slope = costs.marginal(low) - price
    fall = np.minimum(-slope * low, slope * (most - low))
    return float((costs.value(low) - price * low + fall).sum())
