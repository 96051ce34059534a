"""The paths among which an equilibrium may be split: its own, and all that tie with those."""

import numpy as np

from manyflow.arrays import Floats, Ints, offsets
from manyflow.errors import UnsupportedError
from manyflow.graph.path_flows import PathFlows
from manyflow.graph.tied_paths import tied_paths
from manyflow.graph.trees import link_keys
from manyflow.instances.network import Demand, Network
from manyflow.models.verification import pair_distances

_LEAST_TIE, _MOST_TIE = 1e-9, 1e-3  # Of the mean cost of a trip.


def equilibrium_paths(
    network: Network, paths: PathFlows, user_class: Ints, lengths: Floats
) -> tuple[PathFlows, Ints]:
    """`lengths` are classes by links. The new paths have no flow. Also numbers each path's pair."""
    parts = []
    for k, length in enumerate(lengths):
        if len(own := np.flatnonzero((user_class == k) & (paths.flow > 0))):
            parts.append(_with_ties(network, paths.take(own), length))
    shifts = offsets([pair.max() + 1 for _, pair in parts])
    pairs = [pair + shift for (_, pair), shift in zip(parts, shifts, strict=False)]
    return _joined([own for own, _ in parts]), np.concatenate(pairs)


def _with_ties(network: Network, own: PathFlows, length: Floats) -> tuple[PathFlows, Ints]:
    pairs = Demand.collect(own.origin, own.destination, own.flow)
    pair = pairs.find(own.origin, own.destination)
    length = length.copy()
    length[own.links[np.isinf(length[own.links])]] = 0  # Rounding has left a trace on these.
    shortest = pair_distances(network, pairs, length)
    excess = own.incidence(len(length)) @ length - shortest[pair]
    tolerance = _tolerance(excess, own.flow, float(shortest @ pairs.amount) / pairs.total)
    tied = tied_paths(network, pairs, length, tolerance)

    commodity = np.zeros(len(pairs), own.commodity.dtype)
    commodity[pair] = own.commodity
    both = _joined([own, tied._replace(commodity=commodity[tied.commodity])])
    pair = np.r_[pair, tied.commodity]
    signature = np.add.reduceat(link_keys(len(length))[both.links], both.first_link[:-1])
    _, first, same = np.unique(signature, return_index=True, return_inverse=True)
    order = np.argsort(pair[first], kind="stable")
    flow = np.bincount(same, both.flow)[order].astype(float)
    return both.take(first[order])._replace(flow=flow), pair[first[order]]


def _tolerance(excess: Floats, flow: Floats, mean_cost: float) -> float:
    """Ten times the excess over the shortest path within which nearly all of the flow stays."""
    if flow @ excess > 10 * _MOST_TIE * mean_cost * flow.sum():
        raise UnsupportedError("a proportional split needs an equilibrium; solve to a smaller gap")
    order = np.argsort(excess)
    usual = excess[order][np.searchsorted(np.cumsum(flow[order]), 0.9999 * flow.sum())]
    return float(np.clip(10 * usual, _LEAST_TIE * mean_cost, _MOST_TIE * mean_cost))


def _joined(parts: list[PathFlows]) -> PathFlows:
    whole = PathFlows(*map(np.concatenate, zip(*parts, strict=True)))
    return whole._replace(
        first_link=offsets(np.concatenate([np.diff(p.first_link) for p in parts]))
    )
